"""Builds paths upward from a certificate, and validates them downward from an anchor."""

from dataclasses import dataclass
from functools import partial

from ..profile import uris
from ..profile.certificate import UnverifiedCertificate, read_certificate
from ..profile.roles import Role, check_role
from ..resources import Sets
from ..rules import limits
from ..rules.catalogue import Rule
from ..rules.faults import Fault, Refusal
from .anchors import anchors_with_key, two_tier_anchors
from .inquiry import Inquiry
from .material import Blob, Origin
from .publication import publication_of
from .validated import (
    Authority,
    Issuer,
    check_chain,
    check_issued,
    check_published,
    date_fault,
    new_authority,
    new_store,
)

_CA_BYTES = 15_000  # as measured: a decoded certificate and its store, beyond its size and its resources
_RANGE_BYTES = 400  # in Python and in libcrypto
_TOO_LONG = f"the path has more than {limits.PATH_CAS} CAs"
_DEAD_ENDS = (Rule.PATH_ANCHOR, Rule.PATH_ISSUER_MISSING)


@dataclass(slots=True)
class Link:
    """A certificate's place below a validated issuer."""

    issuer: Issuer
    resources: Sets
    faults: list[Fault]


def issuers_key(certificate: UnverifiedCertificate) -> tuple[object, ...]:
    extensions = certificate.extensions
    return "issuers", extensions.aki, extensions.issuer_uris, extensions.crl_uris


def issuers_of(inquiry: Inquiry, certificate: UnverifiedCertificate) -> list[Issuer]:
    """Every valid way up from the key that this certificate names as its issuer's; never empty."""
    extensions = certificate.extensions

    def compute() -> list[Issuer]:
        issuers, failures = [], []
        for authority in authorities(inquiry, extensions.aki or b"", extensions.issuer_uris):
            try:
                issuers.append(Issuer(authority, publication_of(inquiry, authority, extensions.crl_uris)))
            except Refusal as refusal:
                failures.append(refusal)
        inquiry.result.weight += sum(map(len, extensions.issuer_uris + extensions.crl_uris))
        if not issuers:
            raise failures[0]
        return issuers

    return inquiry.remember(issuers_key(certificate), compute)


def best_link(certificate: UnverifiedCertificate, issuers: list[Issuer]) -> Link:
    """The first issuer under which the certificate holds, or failing that the one with the fewest faults."""
    best = None
    for issuer in issuers:
        faults: list[Fault] = []
        link = Link(issuer, check_issued(certificate, issuer, faults), faults)
        if not faults:
            return link
        if best is None or len(faults) < len(best.faults):
            best = link
    if best is None:
        raise ValueError("no issuers")
    return best


def authorities(inquiry: Inquiry, key_id: bytes, located_at: tuple[str, ...]) -> list[Authority]:
    """The valid CAs that have this key; never empty."""
    failures: list[Fault] = []
    roots: list[Fault] = []
    valid = anchors_with_key(inquiry, key_id, failures) or two_tier_anchors(inquiry, key_id, roots)
    if valid:
        return valid[: limits.PATH_ALTERNATIVES]

    pools = inquiry.trust.material.loose, inquiry.embedded
    blobs = inquiry.read(located_at) + [blob for pool in pools for blob in pool.certificates.get(key_id, ())]
    tried = set()
    for blob in blobs:
        if blob.data in tried or (valid and blob.origin is Origin.STORED):
            continue
        tried.add(blob.data)
        try:
            inquiry.step()
            key = "ca", blob, key_id
            valid += inquiry.remember(key, partial(_validate_ca, inquiry, blob, key_id))
        except Refusal as refusal:
            failures.append(refusal.fault)
        if len(valid) >= limits.PATH_ALTERNATIVES:
            break
    if valid:
        return valid[: limits.PATH_ALTERNATIVES]
    specific = [fault for fault in failures if fault.rule not in _DEAD_ENDS]
    # A failed registry root is to blame only if it could have vouched for where the path ended.
    material = inquiry.trust.material
    blamed = any(fault.rule == Rule.PATH_ANCHOR for fault in failures) or not (material.tals or material.pinned)
    if causes := specific + (roots if blamed else []) + failures:
        raise Refusal.of(causes[0])
    raise inquiry.missing(Rule.PATH_ISSUER_MISSING, f"the issuer with key id {key_id.hex()}", located_at, "--cert")


def _read_ca(inquiry: Inquiry, blob: Blob, key_id: bytes, found: list[Fault]) -> UnverifiedCertificate:
    try:
        certificate = read_certificate(blob.data, found)
    except Refusal as refusal:
        raise Refusal.of(refusal.fault.about(f"the issuer {blob.location}").under(Rule.PATH_ISSUER_CA)) from None
    if certificate.key_id != key_id:
        message = f"{blob.location} has key id {certificate.key_id.hex()}, not the issuer's, {key_id.hex()}"
        raise Refusal(Rule.PATH_ISSUER_MISSING, message)
    if not certificate.extensions.is_ca:
        raise Refusal(Rule.PATH_ISSUER_CA, f"the issuer {blob.location} is not a CA certificate")
    if certificate.self_issued:
        raise Refusal.of(untrusted_anchor(inquiry, certificate, blob.location))
    check_role(certificate, Role.CA, found)
    return certificate


def untrusted_anchor(inquiry: Inquiry, certificate: UnverifiedCertificate, location: str) -> Fault:
    for tal in inquiry.trust.material.tals:
        at_its_uri = any(uris.segments(uri) == location.split("/")[2:] for uri in tal.uris)
        if at_its_uri and tal.spki != certificate.spki:
            return Fault(Rule.TAL_KEY, f"{location} does not have the key of the TAL {tal.name}")
    return Fault(Rule.PATH_ANCHOR, f"the path ends at the {certificate} ({location}), which is not a trust anchor")


def _validate_ca(inquiry: Inquiry, blob: Blob, key_id: bytes) -> list[Authority]:
    """One Authority for each distinct set of resources that a path gives this certificate."""
    inquiry.result.weight += len(blob.data)
    certificate, warnings = inquiry.decoded.get(blob.data) or (None, ())
    if certificate is None or certificate.key_id != key_id:
        found: list[Fault] = []
        certificate = _read_ca(inquiry, blob, key_id, found)
        warnings = inquiry.accept(found, f"the {certificate} ({blob.location})")
        inquiry.decoded[blob.data] = certificate, warnings
    if blob.data in inquiry.above:
        raise inquiry.give_up(f"the path loops at the {certificate} ({blob.location})")
    if len(inquiry.above) >= limits.PATH_CAS:
        raise inquiry.give_up(_TOO_LONG)
    inquiry.above.append(blob.data)
    try:
        issuers = issuers_of(inquiry, certificate)
    finally:
        inquiry.above.pop()

    links = [link_published(inquiry, certificate, [issuer]) for issuer in issuers]
    valid = {link.resources: link.issuer for link in reversed(links) if not link.faults}
    if not valid:
        raise Refusal.of(min((link.faults for link in links), key=len)[0].about(blob.location))
    inquiry.keep(blob)
    store = new_store(certificate)
    ranges = sum(len(held or ()) for held in certificate.holdings)
    inquiry.result.weight += _CA_BYTES + 2 * len(blob.data) + _RANGE_BYTES * ranges
    return [
        new_authority(blob, certificate, store, issuer, resources, warnings)
        for resources, issuer in reversed(valid.items())
    ]


def link_published(inquiry: Inquiry, certificate: UnverifiedCertificate, issuers: list[Issuer]) -> Link:
    """For a certificate that is a file of its own in a repository, with its dates and signature."""
    link = best_link(certificate, issuers)
    if not inquiry.within(certificate.not_before, certificate.not_after):
        link.faults.insert(0, date_fault(certificate, inquiry.at))
    if not any(fault.rule == Rule.PATH_ISSUER_NAME for fault in link.faults):
        check_chain(certificate, link.issuer.authority, link.faults)
    if certificate.extensions.is_ca or certificate.extensions.purposes:
        check_published(certificate, link.issuer, link.faults)
    if certificate.extensions.is_ca and len(link.issuer.authority.chain.certificates) >= limits.PATH_CAS:
        link.faults.append(Fault(Rule.PATH_DEPTH, _TOO_LONG))
    return link
