"""CAs that have been validated, and what one of them demands of a certificate or CRL that it issued."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

from .._ossl.crypto import Failure, Store, store_of
from ..profile import rfc3779
from ..profile.certificate import UnverifiedCertificate
from ..profile.names import same_name
from ..repository.blobs import Blob, Origin
from ..resources import NOTHING, Sets, difference, spell, within
from ..rules.catalogue import Rule
from ..rules.violations import ValidationError, Violation
from ..support.names import spell_name
from ..support.text import some
from ..verdict import Chain
from .examiner import ExaminedCrl


@dataclass(slots=True, eq=False)
class Authority:
    """A CA with a valid path to an anchor."""

    certificate: UnverifiedCertificate
    blob: Blob
    store: Store
    resources: Sets  # with inherit resolved
    parent: ValidIssuer | None
    chain: Chain
    end: int
    warnings: tuple[Violation, ...]

    def __str__(self) -> str:
        return f"{self.certificate} ({self.blob.location})"


class ManifestMark(NamedTuple):
    uri: str
    number: int
    this_update: int
    digest: bytes


@dataclass(slots=True, eq=False)
class Publication:
    """A CA's current CRL, and its current manifest if one was used."""

    revoked: frozenset[int]
    revoked_by: str  # for messages
    crl_origin: Origin
    crl_digest: bytes
    end: int
    warnings: tuple[Violation, ...]
    listed: frozenset[bytes] | None = None  # the hashes on the manifest
    names: bytes = b""  # those on it, each between slashes; only a refusal needs them
    crl_uri: str | None = None  # of the CRL on the manifest
    manifest: ManifestMark | None = None


class ValidIssuer:
    """A valid CA together with its current CRL: all that is needed to judge what it issued."""

    __slots__ = ("authority", "end", "manifests_checked", "publication", "warnings")

    def __init__(self, authority: Authority, publication: Publication) -> None:
        self.authority, self.publication = authority, publication
        self.end = min(authority.end, publication.end)
        self.warnings = authority.warnings + publication.warnings
        above = authority.parent is None or authority.parent.manifests_checked
        self.manifests_checked: bool = above and publication.listed is not None

    def lists(self, digest: bytes) -> bool:
        """Whether its manifest has a file with this hash. Without a manifest, any file will do."""
        listed = self.publication.listed
        return listed is None or digest in listed


class Link:
    """A certificate's place below a validated issuer: all that stands between them but dates and signature."""

    __slots__ = ("issuer", "resources", "violations")

    def __init__(self, certificate: UnverifiedCertificate, issuer: ValidIssuer) -> None:
        authority, publication = issuer.authority, issuer.publication
        self.issuer = issuer
        self.resources = resources = rfc3779.effective(certificate.holdings, authority.resources)
        self.violations: list[Violation] = []
        if not same_name(certificate.issuer, authority.certificate.subject):
            message = f"the {certificate} names {spell_name(certificate.issuer)} as issuer, not the {authority}"
            self.violations.append(Violation(Rule.PATH_ISSUER_NAME, message))
        if certificate.serial in publication.revoked:
            message = f"the {certificate}, serial {certificate.serial:x}, is revoked by {publication.revoked_by}"
            self.violations.append(Violation(Rule.PATH_REVOKED, message))
        crl_uris = certificate.extensions.crl_uris
        if publication.crl_uri not in crl_uris and publication.crl_uri and crl_uris:
            message = f"the {certificate} points to {crl_uris[0]}, but the manifest lists {publication.crl_uri}"
            self.violations.append(Violation(Rule.MFT_CRL, message))
        if not within(resources, authority.resources):
            excess = some(spell(difference(resources, authority.resources)))
            message = f"the {certificate} claims {excess}, which the {authority} lacks"
            self.violations.append(Violation(Rule.PATH_RESOURCES, message))


def best_link(certificate: UnverifiedCertificate, issuers: list[ValidIssuer]) -> Link:
    """Under the first issuer with which the certificate holds, or failing that the one with the fewest faults."""
    link = Link(certificate, issuers[0])
    if link.violations:
        return min(link, *(Link(certificate, other) for other in issuers), key=lambda link: len(link.violations))
    return link


def new_anchor(blob: Blob, certificate: UnverifiedCertificate, name: str, warnings: tuple[Violation, ...]) -> Authority:
    store = store_of(certificate.der)
    if isinstance(store, Failure):
        raise ValidationError(Rule.DER_SYNTAX, f"libcrypto cannot read the {certificate} ({store.words})")
    chain = Chain(certificate.der, certificate.subject, certificate.key_id, blob.location, name)
    resources = rfc3779.effective(certificate.holdings, NOTHING)
    return Authority(certificate, blob, store, resources, None, chain, certificate.not_after, warnings)


def new_authority(
    blob: Blob, certificate: UnverifiedCertificate, store: Store, link: Link, warnings: tuple[Violation, ...]
) -> Authority:
    above = link.issuer
    chain = Chain(certificate.der, certificate.subject, certificate.key_id, blob.location, above.authority.chain)
    end = min(certificate.not_after, above.end)
    return Authority(certificate, blob, store, link.resources, above, chain, end, above.warnings + warnings)


def check_crl_issuer(examined: ExaminedCrl, authority: Authority, violations: list[Violation]) -> None:
    crl, ca = examined.decoding.replay([]), authority.certificate
    if crl.aki not in (None, ca.key_id):
        violations.append(Violation(Rule.CRL_AKI, f"the CRL is for another key than that of {ca}"))
    if not same_name(crl.issuer, ca.subject):
        violations.append(
            Violation(Rule.CRL_ISSUER, f"the CRL's issuer is {spell_name(crl.issuer)}, not the subject of {ca}")
        )
    if not examined.is_signed_by(authority.store):
        violations.append(Violation(Rule.CRL_SIGNATURE, f"the CRL was not signed with the key of {ca}"))
