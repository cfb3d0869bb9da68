"""CAs that have been validated, and what one of them demands of a certificate it issued."""

from dataclasses import dataclass
from hashlib import sha256
from typing import NamedTuple

from .._ossl.crypto import Store
from ..profile import keys, rfc3779
from ..profile.certificate import UnverifiedCertificate
from ..profile.cms import signature_fault
from ..profile.names import same_name, spell_name
from ..resources import Sets, difference, spell, within
from ..rules.catalogue import Rule
from ..rules.faults import Fault, Refusal
from ..support.text import some
from ..support.times import rfc3339
from ..verdict import Certificate, Chain
from .material import Blob, Origin


@dataclass(slots=True, eq=False)
class Authority:
    """A CA with a valid path to an anchor."""

    certificate: UnverifiedCertificate
    origin: Origin
    store: Store
    resources: Sets  # with inherit resolved
    parent: "Issuer | None"
    chain: Chain
    end: int
    warnings: tuple[Fault, ...]

    def __str__(self) -> str:
        return f"{self.certificate} ({self.chain.certificates[0].location})"


class ManifestMark(NamedTuple):
    number: int
    this_update: int
    digest: bytes


@dataclass(slots=True, eq=False)
class Publication:
    """A CA's current CRL, and its current manifest if one was used."""

    revoked: frozenset[int]
    crl: Blob  # keeps its bytes only if embedded
    crl_hash: bytes
    end: int
    warnings: tuple[Fault, ...]
    listed: frozenset[bytes] | None = None  # the hashes on the manifest
    crl_uri: str | None = None  # of the CRL on the manifest
    manifest: ManifestMark | None = None


class Issuer:
    """A valid CA together with its current CRL: all that is needed to judge what it issued."""

    __slots__ = ("authority", "end", "manifests_checked", "publication", "warnings")

    def __init__(self, authority: Authority, publication: Publication) -> None:
        self.authority, self.publication = authority, publication
        self.end = min(authority.end, publication.end)
        self.warnings = authority.warnings + publication.warnings
        above = authority.parent is None or authority.parent.manifests_checked
        self.manifests_checked: bool = above and publication.listed is not None


def new_store(certificate: UnverifiedCertificate) -> Store:
    try:
        return Store(certificate.der)
    except ValueError as error:
        raise Refusal(Rule.DER_SYNTAX, f"libcrypto cannot read the {certificate} ({error})") from None


def new_authority(
    blob: Blob,
    certificate: UnverifiedCertificate,
    store: Store,
    above: Issuer | str,
    resources: Sets,
    warnings: tuple[Fault, ...],
) -> Authority:
    """`above` is the issuer, or for an anchor its name."""
    own = Certificate(blob.data, spell_name(certificate.subject), certificate.key_id.hex(), blob.location)
    warnings += blob.notes
    if isinstance(above, str):
        chain = Chain((own,), above)
        return Authority(certificate, blob.origin, store, resources, None, chain, certificate.not_after, warnings)
    chain = Chain((own, *above.authority.chain.certificates), above.authority.chain.anchor)
    end = min(certificate.not_after, above.end)
    return Authority(certificate, blob.origin, store, resources, above, chain, end, above.warnings + warnings)


def date_fault(certificate: UnverifiedCertificate, at: int) -> Fault:
    """For a certificate known to be out of date."""
    if certificate.not_after < at:
        return Fault(Rule.PATH_EXPIRED, f"the {certificate} expired at {rfc3339(certificate.not_after)}")
    return Fault(Rule.PATH_NOTYETVALID, f"the {certificate} is not valid until {rfc3339(certificate.not_before)}")


def check_issued(certificate: UnverifiedCertificate, issuer: Issuer, found: list[Fault]) -> Sets:
    """Everything between a certificate and its issuer but dates and signature. Gives its resources."""
    authority, publication = issuer.authority, issuer.publication
    if not same_name(certificate.issuer, authority.certificate.subject):
        named = spell_name(certificate.issuer)
        found.append(Fault(Rule.PATH_ISSUER_NAME, f"the {certificate} names {named} as issuer, not the {authority}"))
    if certificate.serial in publication.revoked:
        message = f"the {certificate}, serial {certificate.serial:x}, is revoked by {publication.crl.location}"
        found.append(Fault(Rule.PATH_REVOKED, message))
    crl_uris = certificate.extensions.crl_uris
    if publication.crl_uri and crl_uris and publication.crl_uri not in crl_uris:
        message = f"the {certificate} points to {crl_uris[0]}, but the manifest lists {publication.crl_uri}"
        found.append(Fault(Rule.MFT_CRL, message))
    resources = rfc3779.effective(certificate.holdings, authority.resources)
    if not within(resources, authority.resources):
        excess = some(spell(difference(resources, authority.resources)))
        found.append(Fault(Rule.PATH_RESOURCES, f"the {certificate} claims {excess}, which the {authority} lacks"))
    return resources


def is_unlisted(der: bytes, issuer: Issuer) -> bool:
    listed = issuer.publication.listed
    return listed is not None and sha256(der).digest() not in listed


def check_published(certificate: UnverifiedCertificate, issuer: Issuer, found: list[Fault]) -> None:
    if is_unlisted(certificate.der, issuer):
        message = f"the {certificate} is not on the manifest of the {issuer.authority}, or has another hash there"
        found.append(Fault(Rule.MFT_CERT_LISTED, message))


def check_chain(certificate: UnverifiedCertificate, authority: Authority, found: list[Fault]) -> None:
    if failure := authority.store.verify_certificate(certificate.der, keys.rsa_problem(certificate.spki) is None):
        found.append(signature_fault(failure, f"the {authority}", f"the {certificate}"))
