"""The trust files, decoded: TALs, pinned anchors, loose certificates and CRLs."""

import os
from collections.abc import Iterator
from typing import NamedTuple

from ..asn1.reader import fields
from ..errors import ConfigurationError
from ..inputs import armor
from ..profile.certificate import UnverifiedCertificate
from ..profile.file_types import FileType, file_type_of
from ..profile.roles import Role, apparent_role, check_anchor_resources, check_role
from ..profile.tal import Tal, parse_tal
from ..repository.blobs import Blob, Origin, blob_of
from ..rules.catalogue import Rule
from ..rules.policy import Policy
from ..rules.violations import ValidationError, Violation
from .examiner import ExaminedCrl
from .files import Bundle, TrustFile, TrustFiles, blaming
from .registries import REGISTRIES


class Pinned(NamedTuple):
    blob: Blob
    certificate: UnverifiedCertificate
    warnings: tuple[Violation, ...]


class CrlCopy(NamedTuple):
    blob: Blob
    examined: ExaminedCrl


class Pool:
    """Untrusted CA certificates and CRLs, by key id: loose files, or those embedded in one RTA."""

    def __init__(self) -> None:
        self._certificates: dict[bytes, dict[bytes, Blob]] = {}
        self._crls: dict[bytes | None, dict[bytes, CrlCopy]] = {}

    def __bool__(self) -> bool:
        return bool(self._certificates or self._crls)

    def add_certificate(self, blob: Blob, certificate: UnverifiedCertificate) -> None:
        self._certificates.setdefault(certificate.key_id, {}).setdefault(blob.digest, blob)

    def add_crl(self, blob: Blob, violations: list[Violation]) -> CrlCopy:
        examined = ExaminedCrl(blob.data, blob.digest)
        own = self._crls.setdefault(examined.decoding.replay(violations).aki, {})
        return own.setdefault(blob.digest, CrlCopy(blob, examined))

    # Both are in an order that does not depend on the one in which they were given.

    def certificates(self, key_id: bytes) -> list[Blob]:
        return sorted(self._certificates[key_id].values()) if key_id in self._certificates else []

    def crls(self, key_id: bytes | None) -> list[CrlCopy]:
        return sorted(self._crls[key_id].values()) if key_id in self._crls else []


class Material:
    """Raises ConfigurationError if the files cannot be used."""

    def __init__(self, files: TrustFiles, registries: bool, policy: Policy) -> None:
        self.tals: list[Tal] = []
        self.pinned: list[Pinned] = []
        self.roots: list[Pinned] = []  # registry roots of two-tier anchors
        self.anchor_objects: list[Blob] = []
        self.loose = Pool()
        for file in (file for bundle in files.tals for file in bundle):
            with blaming(file.label):
                self.tals.append(parse_tal(file.data, os.path.basename(file.label).removesuffix(".tal")))
        self.tals += REGISTRIES if registries else ()
        for bundle in files.anchors:
            self._add_anchors(bundle, policy)
        for blob in (blob for bundle in files.certificates for blob in self._blobs(bundle, FileType.CERTIFICATE)):
            with blaming(blob.location):
                self.loose.add_certificate(blob, UnverifiedCertificate(blob.data, []))
        for blob in (blob for bundle in files.crls for blob in self._blobs(bundle, FileType.CRL)):
            with blaming(blob.location):
                self.loose.add_crl(blob, [])
                if self.loose.crls(None):
                    raise ValidationError(Rule.CRL_EXT, "the CRL has no authority key identifier to say whose it is")
        self.anchor_keys = {tal.key_id for tal in self.tals} | {one.certificate.key_id for one in self.pinned}

    def _blobs(self, bundle: Bundle, wanted: FileType) -> Iterator[Blob]:
        for file in bundle:
            with blaming(file.label):
                ders = _unwrap(file)
            shaped = [(file_type_of(der), blob_of(der, file.label, Origin.LOOSE)) for der in ders]
            objects = [b for shape, b in shaped if shape is FileType.CMS and wanted is FileType.CERTIFICATE]
            self.anchor_objects += objects
            matching = [blob for shape, blob in shaped if shape is wanted]
            if file.named and not (matching or objects):
                raise ConfigurationError(Rule.CONFIG_TRUST, f"{file.label}: the file does not hold {wanted.value}")
            yield from matching

    def _add_anchors(self, bundle: Bundle, policy: Policy) -> None:
        """A certificate whose issuer is in the same bundle is no anchor, for that issuer may have revoked it."""
        read = []
        for blob in self._blobs(bundle, FileType.CERTIFICATE):
            with blaming(blob.location):
                violations: list[Violation] = []
                read.append((blob, UnverifiedCertificate(blob.data, violations), violations))
        key_ids = {certificate.key_id for _, certificate, _ in read}
        subjects = {certificate.subject for _, certificate, _ in read}
        for blob, certificate, violations in read:
            aki = certificate.extensions.aki
            has_issuer = certificate.issuer in subjects if aki is None else aki != certificate.key_id and aki in key_ids
            if has_issuer and not certificate.self_issued:
                self.loose.add_certificate(blob, certificate)
                continue
            if not certificate.self_issued and (damaged := next(filter(_is_damaged_certificate, bundle), None)):
                message = f"{damaged.label}: the file holds no certificate, but may be the issuer of {blob.location}"
                raise ConfigurationError(Rule.CONFIG_TRUST, message)
            with blaming(blob.location):
                self._pin(blob, certificate, violations, policy)

    def _pin(self, blob: Blob, certificate: UnverifiedCertificate, violations: list[Violation], policy: Policy) -> None:
        role = apparent_role(certificate)
        if not certificate.extensions.is_ca:
            raise ValidationError(Rule.PATH_ISSUER_CA, "a trust anchor must be a CA certificate")
        check_role(certificate, role, violations)
        if role is Role.CA:
            check_anchor_resources(certificate, violations)
        policy.enforce(
            [violation.reclassify(Rule.TAO_ROOT) for violation in violations]
            if role is Role.REGISTRY_ROOT
            else violations
        )
        warnings = tuple(violation.with_context(f"the trust anchor {blob.location}") for violation in violations)
        (self.roots if role is Role.REGISTRY_ROOT else self.pinned).append(Pinned(blob, certificate, warnings))


def _is_damaged_certificate(file: TrustFile) -> bool:
    named_as_one = file.label.lower().endswith((".cer", ".crt", ".der", ".pem"))
    return named_as_one and b"-----END " not in file.data and not any(map(file_type_of, _unwrap(file)))


def _unwrap(file: TrustFile) -> list[bytes]:
    """A directory may hold other files, but a damaged CRL or root must not be passed over for what it overrules."""
    try:
        ders = [der for _, der in armor.blocks(file.data)]
    except ValidationError:
        armoured = b"-----BEGIN X509 CRL" in file.data or b"-----BEGIN CERTIFICATE-" in file.data
        if file.named or armoured or file.label.endswith(".crl"):
            raise
        return []
    if any(der[:2] in (b"0\x82", b"0\x83") and not fields(der) for der in ders):
        raise ValidationError(Rule.DER_SYNTAX, "the file is cut short or damaged")
    return ders
