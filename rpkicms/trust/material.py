"""The trust files that a user names: TALs, pinned anchors, loose certificates and CRLs."""

import os
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from enum import Enum, auto
from typing import Any, NamedTuple

from ..asn1.reader import fields
from ..errors import ConfigurationError
from ..inputs import armor, sources
from ..profile.certificate import UnverifiedCertificate, read_certificate
from ..profile.crl import UnverifiedCrl, read_crl
from ..profile.roles import Role, apparent_role, check_anchor_resources, check_role
from ..profile.shapes import Shape, shape_of
from ..profile.tal import Tal, parse_tal
from ..rules import limits
from ..rules.catalogue import Rule
from ..rules.faults import Fault, Refusal
from ..rules.policy import Policy


class Origin(Enum):
    CACHE = auto()
    FETCHED = auto()
    STORED = auto()  # fetched in an earlier run
    LOOSE = auto()
    EMBEDDED = auto()


class Blob(NamedTuple):
    """Bytes that may be a certificate, CRL or manifest."""

    data: bytes
    location: str
    origin: Origin
    notes: tuple[Fault, ...] = ()  # warnings earned by relying on it


class Given(NamedTuple):
    """One trust input: a path that can be read again, or contents."""

    label: str
    path: str | None
    data: bytes = b""
    named: bool = True  # False for a file met in a directory, which may be something else


class TrustFiles(NamedTuple):
    tals: tuple[Given, ...]
    anchors: tuple[Given, ...]
    certificates: tuple[Given, ...]
    crls: tuple[Given, ...]

    def contents(self) -> "TrustFiles":
        """The same with every path read, which is what travels to another machine."""
        return TrustFiles(
            tuple(file for given in self.tals for file in _expand(given, ".tal")),
            *(tuple(file for given in group for file in _expand(given, "")) for group in self[1:]),
        )


@contextmanager
def _blaming(label: str) -> Iterator[None]:
    try:
        yield
    except Refusal as refusal:
        reason, message, _ = refusal.fault
        general = reason.id.startswith(("input.", "job."))
        raise ConfigurationError(Rule.CONFIG_TRUST if general else reason, f"{label}: {message}") from None


def given(named: Any, what: str) -> tuple[Given, ...]:
    result = []
    for number, source in enumerate(sources.listed(named), 1):
        if (label := sources.label_of(source)) is not None:
            result.append(Given(label, os.path.abspath(label) if label else label))
        else:
            with _blaming(f"{what} {number}"):
                result.append(Given(f"{what} {number}", None, sources.read(source, limits.REPOSITORY_FILE_BYTES)))
    return tuple(result)


def _expand(one: Given, suffix: str) -> Iterator[Given]:
    if one.path is None:
        yield one
    elif not os.path.isdir(one.path):
        with _blaming(one.label):
            yield Given(one.label, None, sources.read(one.path, limits.REPOSITORY_FILE_BYTES))
    else:
        for path in sources.walk(one.path):
            if path.endswith(suffix):
                label = os.path.join(one.label, os.path.relpath(path, one.path))
                with _blaming(label):
                    yield Given(label, None, sources.read(path, limits.REPOSITORY_FILE_BYTES), named=False)


class Pinned(NamedTuple):
    blob: Blob
    certificate: UnverifiedCertificate
    warnings: tuple[Fault, ...]


class LooseCrl(NamedTuple):
    blob: Blob
    crl: UnverifiedCrl
    faults: tuple[Fault, ...]


class Pool:
    """Untrusted CA certificates and CRLs, by key id: loose files, or those embedded in one RTA."""

    def __init__(self) -> None:
        self.certificates: dict[bytes | None, list[Blob]] = defaultdict(list)
        self.crls: dict[bytes | None, list[LooseCrl]] = defaultdict(list)
        self._seen: set[bytes] = set()

    def __bool__(self) -> bool:
        return bool(self._seen)

    def add_certificate(self, blob: Blob, certificate: UnverifiedCertificate) -> None:
        if blob.data not in self._seen:
            self._seen.add(blob.data)
            self.certificates[certificate.key_id].append(blob)

    def add_crl(self, blob: Blob) -> None:
        if blob.data not in self._seen:
            self._seen.add(blob.data)
            faults: list[Fault] = []
            crl = read_crl(blob.data, faults)
            self.crls[crl.aki].append(LooseCrl(blob, crl, tuple(faults)))


class Material:
    """The trust files, decoded. Raises ConfigurationError if they cannot be used."""

    def __init__(self, files: TrustFiles, policy: Policy) -> None:
        self.tals: list[Tal] = []
        self.pinned: list[Pinned] = []
        self.roots: list[Pinned] = []  # registry roots of two-tier anchors
        self.anchor_objects: list[Blob] = []
        self.loose = Pool()
        for file in files.tals:
            with _blaming(file.label):
                self.tals.append(parse_tal(file.data, os.path.basename(file.label).removesuffix(".tal")))
        for blob in self._blobs(files.anchors, Shape.CERTIFICATE):
            with _blaming(blob.location):
                self._pin(blob, policy)
        for blob in self._blobs(files.certificates, Shape.CERTIFICATE):
            with _blaming(blob.location):
                self.loose.add_certificate(blob, read_certificate(blob.data, []))
        for blob in self._blobs(files.crls, Shape.CRL):
            with _blaming(blob.location):
                self.loose.add_crl(blob)
                if None in self.loose.crls:
                    raise Refusal(Rule.CRL_EXT, "the CRL has no authority key identifier to say whose it is")

    def _blobs(self, files: tuple[Given, ...], wanted: Shape) -> Iterator[Blob]:
        for file in files:
            with _blaming(file.label):
                ders = _unwrap(file)
            shaped = [(shape_of(der), Blob(der, file.label, Origin.LOOSE)) for der in ders]
            objects = [b for shape, b in shaped if shape is Shape.CMS and wanted is Shape.CERTIFICATE]
            self.anchor_objects += objects
            matching = [blob for shape, blob in shaped if shape is wanted]
            if file.named and not (matching or objects):
                raise ConfigurationError(Rule.CONFIG_TRUST, f"{file.label}: the file does not hold {wanted.value}")
            yield from matching

    def _pin(self, blob: Blob, policy: Policy) -> None:
        found: list[Fault] = []
        certificate = read_certificate(blob.data, found)
        role = apparent_role(certificate)
        if not certificate.extensions.is_ca:
            raise Refusal(Rule.PATH_ISSUER_CA, "a trust anchor must be a CA certificate")
        check_role(certificate, role, found)
        if role is Role.CA:
            check_anchor_resources(certificate, found)
        policy.enforce([fault.under(Rule.TAO_ROOT) for fault in found] if role is Role.REGISTRY_ROOT else found)
        warnings = tuple(fault.about(f"the trust anchor {blob.location}") for fault in found)
        (self.roots if role is Role.REGISTRY_ROOT else self.pinned).append(Pinned(blob, certificate, warnings))


def _unwrap(file: Given) -> list[bytes]:
    """A directory may hold other files, but a damaged CRL must not be passed over for an older one."""
    try:
        ders = [der for _, der in armor.blocks(file.data)]
    except Refusal:
        if file.named or b"-----BEGIN X509 CRL" in file.data or file.label.endswith(".crl"):
            raise
        return []
    if any(der[:2] in (b"0\x82", b"0\x83") and not fields(der) for der in ders):
        raise Refusal(Rule.DER_SYNTAX, "the file is cut short or damaged")
    return ders
