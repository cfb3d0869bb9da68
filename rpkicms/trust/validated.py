"""CAs that have been validated, and what one of them demands of a certificate that it issued (RFC 6487 §7.2)."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import NamedTuple

from .._ossl.crypto import X509Store
from ..profile import rfc3779, uris
from ..profile.certificate import UnverifiedCertificate
from ..profile.cms import signature_violation
from ..profile.extensions import IssuerRef
from ..profile.manifest import UnverifiedManifest
from ..profile.names import same_name
from ..repository.files import Origin
from ..resources import NOTHING, ResourceSet, difference, format_resources, within
from ..rules import limits
from ..rules.catalogue import Rule
from ..rules.violations import Violation
from ..support.names import format_name
from ..support.text import join_first
from ..support.times import FOREVER, rfc3339
from ..verdict import Certificate
from .parsed import ParsedCertificate

# These are topics of violations.
WITHDRAWN = "withdrawn"  # A manifest shows that a file is no longer published.
GONE = "gone"  # All that is known is that the server has no such file.

_ISSUER_BYTES = 2300

IssuerAndSerial = tuple[bytes | None, int]  # names a certificate by the key id of its issuer


class UsedCrl(NamedTuple):
    digest: bytes
    origin: Origin
    number: int
    this_update: int
    der: bytes  # empty unless it is kept as evidence


class UsedManifest(NamedTuple):
    uri: str
    crl_uri: str
    der: bytes  # likewise


@dataclass(slots=True, eq=False, kw_only=True)
class ValidatedCa:
    """A CA with a valid path to an anchor. Of the CAs above, it keeps only the little that a verdict shows."""

    certificate: UnverifiedCertificate
    location: str
    origin: Origin
    store: X509Store
    size: int  # in memory
    resources: ResourceSet  # with inherit resolved
    path: tuple[Certificate, ...]  # from itself up to the anchor
    anchor_name: str  # that of the TAL, or the file in which the anchor was given
    digests: tuple[bytes, ...]  # of each certificate on the path, its own first
    valid_until: int
    warnings: tuple[Violation, ...]
    manifests: tuple[UsedManifest | None, ...] = ()  # of the CAs above; None for one that does without
    crls: tuple[UsedCrl, ...] = ()  # the current ones of the CAs above
    revocable: tuple[IssuerAndSerial, ...] = ()  # the certificates on the path, and those of the manifests above
    moved_by: int = 0  # how far the certificates on the path lie from where their children say; 0 if none has moved

    def __str__(self) -> str:
        return f"{self.certificate} ({self.location})"


class CurrentManifest(NamedTuple):
    uri: str
    digest: bytes
    content: UnverifiedManifest
    ee_serial: int
    der: bytes  # empty unless it is kept as evidence

    def listed_name(self, digest: bytes, likely_name: str) -> str | None:
        """The name under which it lists the file with this hash."""
        if self.hash_of(likely_name) == digest:
            return likely_name
        if digest not in self.content.hashes:
            return None
        return min(name for name, listed in self.content.files.items() if listed == digest).decode()

    def hash_of(self, name: str) -> bytes | None:
        return self.content.files.get(name.encode(errors="replace"))

    @property
    def folder(self) -> str:
        return uris.directory(self.uri)


class Revocations(NamedTuple):
    serials: frozenset[int]
    source: str  # for messages


@dataclass(slots=True, eq=False, kw_only=True)
class PublicationPoint:
    """What a CA says of the certificates that it issued: its CRLs, and its current manifest if one is used."""

    revocations: tuple[Revocations, ...]  # those of the current CRL first
    crl: UsedCrl | None  # the current one; None only where the CA's CRL is itself being checked
    crl_uri: str | None = None  # as the manifest gives it
    newer_crl: str | None = None  # where one is at hand that came after the current one
    manifest: CurrentManifest | None = None
    valid_until: int = FOREVER
    warnings: tuple[Violation, ...] = ()
    size: int = 0  # in memory

    def lists(self, digest: bytes) -> bool:
        """Whether the manifest has a file with this hash. Without a manifest, any file will do."""
        return self.manifest is None or digest in self.manifest.content.hashes


class ValidatedIssuer:
    """A validated CA with its publication point: all that is needed to judge what it issued."""

    __slots__ = (
        "ca",
        "crls",
        "manifests",
        "manifests_checked",
        "point",
        "preference",
        "size",
        "staleness",
        "valid_until",
        "warnings",
    )

    def __init__(self, ca: ValidatedCa, point: PublicationPoint) -> None:
        self.ca, self.point = ca, point
        self.valid_until = min(ca.valid_until, point.valid_until)
        self.warnings = ca.warnings + point.warnings
        manifest = point.manifest and UsedManifest(point.manifest.uri, point.crl_uri or "", point.manifest.der)
        self.manifests = (manifest, *ca.manifests)
        self.manifests_checked = all(self.manifests)
        self.crls = (point.crl, *ca.crls) if point.crl else ca.crls
        self.size = _ISSUER_BYTES + ca.size + point.size
        # Why the files of this very path may not be fresh, if they may not.
        self.staleness = [one for one in self.warnings if one.rule is Rule.FETCH_FAILED] if self.warnings else []
        is_unfit = bool(self.staleness) and any(one.fatal for one in self.staleness)
        # Of several with one key, the least is the best. No two paths tie, so the choice never depends on order.
        self.preference = (
            (ca.moved_by, is_unfit, bool(self.staleness), not self.manifests_checked),
            (-self.valid_until, len(ca.digests), ca.digests),
        )

    @property
    def is_as_published(self) -> bool:
        """Whether each CA on the path has a manifest, and lies where its child says."""
        return self.manifests_checked and not self.ca.moved_by

    @property
    def revocable(self) -> tuple[IssuerAndSerial, ...]:
        """Every certificate whose revocation would make this issuer invalid."""
        manifest = self.point.manifest
        return ((self.ca.certificate.key_id, manifest.ee_serial), *self.ca.revocable) if manifest else self.ca.revocable

    def is_stranger_to(self, claimed: ResourceSet) -> bool:
        """Whether this is a path that a certificate did not point to, and that holds nothing which it claims.

        Any CA can certify any key. That must not make it the issuer of what was signed with the key.
        """
        return self.ca.moved_by > 0 and holds_none_of(self.ca.resources, claimed)


def holds_none_of(held: ResourceSet, claimed: ResourceSet) -> bool:
    return any(claimed) and difference(claimed, held) == claimed


def listed_resources(certificate: UnverifiedCertificate) -> ResourceSet:
    """Those that it does not inherit."""
    return rfc3779.resolve_inherit(certificate.resources, NOTHING)


class Claim(NamedTuple):
    """What an object asks of one of its issuers."""

    ref: IssuerRef
    resources: ResourceSet = NOTHING
    signed_at: int = FOREVER

    @classmethod
    def of(cls, certificate: UnverifiedCertificate) -> Claim:
        return cls(certificate.issuer_ref, listed_resources(certificate), certificate.not_before)


class Link(NamedTuple):
    """A certificate's place below an issuer. It holds if there are no violations."""

    issuer: ValidatedIssuer
    resources: ResourceSet  # the certificate's, with inherit resolved
    violations: list[Violation]


LinkMaker = Callable[[UnverifiedCertificate, ValidatedIssuer], Link]


def link_to(certificate: UnverifiedCertificate, issuer: ValidatedIssuer) -> Link:
    """The conditions that need the issuer, but for the signature, which for an EE certificate is CMS_verify's."""
    ca, point = issuer.ca, issuer.point
    violations = []

    # Condition 7: the issuer's subject is the certificate's issuer.
    if not same_name(certificate.issuer, ca.certificate.subject):
        message = f"the {certificate} names {format_name(certificate.issuer)} as issuer, not the {ca}"
        violations.append(Violation(Rule.PATH_ISSUER_NAME, message))

    # Condition 5: the issuer has not revoked it. Its CRL is the one on the issuer's manifest (RFC 9829 §2).
    for serials, source in point.revocations:
        if certificate.serial in serials:
            message = f"the {certificate}, serial {certificate.serial:x}, is revoked by {source}"
            violations.append(Violation(Rule.PATH_REVOKED, message))
            break
    crl_uris = certificate.crl_uris
    if point.crl_uri and crl_uris and point.crl_uri not in crl_uris:
        message = f"the {certificate} points to {crl_uris[0]}, but the manifest lists {point.crl_uri}"
        violations.append(Violation(Rule.MFT_CRL, message))

    # Condition 6: the issuer's resources encompass its own.
    resources = rfc3779.resolve_inherit(certificate.resources, ca.resources)
    if not within(resources, ca.resources):
        excess = join_first(format_resources(difference(resources, ca.resources)))
        violations.append(Violation(Rule.PATH_RESOURCES, f"the {certificate} claims {excess}, which the {ca} lacks"))
    return Link(issuer, resources, violations)


def link_published(parsed: ParsedCertificate, issuer: ValidatedIssuer) -> Link:
    """Like `link_to`, for a certificate that is a file of its own in a repository."""
    certificate, ca = parsed.certificate, issuer.ca
    link = link_to(certificate, issuer)

    # Condition 1: the issuer's key signed it. libcrypto would not even try under another name.
    if not link.violations or link.violations[0].rule is not Rule.PATH_ISSUER_NAME:
        failure = parsed.verify(ca.digests[0], ca.store)
        if failure:
            link.violations.append(signature_violation(failure, f"the {ca}", f"the {certificate}"))

    # RFC 9286 §6: a CA or router certificate counts only while the issuer's manifest lists it.
    extensions, manifest = certificate.extensions, issuer.point.manifest
    if manifest and (extensions.is_ca or extensions.purposes) and parsed.digest not in manifest.content.hashes:
        link.violations.append(unlisted(Rule.MFT_CERT_LISTED, f"the {certificate}", certificate.not_before, manifest))
    if extensions.is_ca and len(ca.digests) >= limits.PATH_CAS:
        link.violations.append(Violation(Rule.PATH_DEPTH, f"the path has more than {limits.PATH_CAS} CAs"))
    return link


def unlisted(rule: Rule, what: str, issued_by: int, manifest: CurrentManifest) -> Violation:
    """For a file that existed by the given time. It shows nothing for certain, since our manifest may lag."""
    issued = manifest.content.this_update
    current = f"the current manifest {manifest.uri}, of {rfc3339(issued)},"
    if issued < issued_by:
        return Violation(rule, f"{current} is older than {what}, and does not list it", indeterminate=True)
    message = f"{what} is no longer published: {current} does not list it"
    return Violation(rule, message, indeterminate=True, topic=WITHDRAWN)


def best_link(
    certificate: UnverifiedCertificate, issuers: Iterable[ValidatedIssuer], make_link: LinkMaker
) -> Link | None:
    """One valid path is enough. Failing that, gives the link with the fewest violations, or None if there is none."""
    best = None
    for issuer in issuers:
        if issuer.ca.moved_by and issuer.is_stranger_to(listed_resources(certificate)):
            continue
        link = make_link(certificate, issuer)
        if not link.violations:
            return link
        if best is None or len(link.violations) < len(best.violations):
            best = link
    return best


def public_certificate(certificate: UnverifiedCertificate, location: str) -> Certificate:
    """Gives the certificate as a verdict shows it."""
    return Certificate(certificate.der, format_name(certificate.subject), certificate.key_id.hex(), location)


def anchor_ca(
    parsed: ParsedCertificate, location: str, origin: Origin, name: str, warnings: tuple[Violation, ...]
) -> ValidatedCa:
    """`name` is that of its TAL, or the file in which it was given."""
    certificate = parsed.certificate
    return ValidatedCa(
        certificate=certificate,
        location=location,
        origin=origin,
        store=parsed.store(),
        size=parsed.size,
        resources=listed_resources(certificate),
        path=(public_certificate(certificate, location),),
        anchor_name=name,
        digests=(parsed.digest,),
        valid_until=certificate.not_after,
        warnings=warnings,
    )
