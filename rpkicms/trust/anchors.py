"""Trust anchors: pinned certificates, those that TALs point to, and two-tier ones."""

from functools import partial

from ..profile import rfc3779
from ..profile.certificate import UnverifiedCertificate, read_certificate
from ..profile.roles import Role, check_role
from ..profile.tal import Tal
from ..resources import NOTHING
from ..rules.catalogue import Rule
from ..rules.faults import Fault, Refusal
from .inquiry import Inquiry
from .material import Blob, Origin, Pinned
from .two_tier import anchors_under
from .validated import Authority, date_fault, new_authority, new_store


def anchors_with_key(inquiry: Inquiry, key_id: bytes, failures: list[Fault]) -> list[Authority]:
    """The valid anchors that have this key. `failures` learns why any others with it are not."""
    material = inquiry.trust.material
    attempts = [partial(_pinned, inquiry, p) for p in material.pinned if p.certificate.key_id == key_id]
    attempts += [partial(_located, inquiry, tal) for tal in material.tals if tal.key_id == key_id]
    anchors = []
    for attempt in attempts:
        try:
            anchors += attempt()
        except Refusal as refusal:
            failures.append(refusal.fault)
    return anchors


def two_tier_anchors(inquiry: Inquiry, key_id: bytes, failures: list[Fault]) -> list[Authority]:
    anchors = []
    for root in inquiry.trust.material.roots:
        try:
            under = inquiry.remember(("root", root.blob.data), partial(anchors_under, inquiry, root), shared=True)
            anchors += [anchor for anchor in under if anchor.certificate.key_id == key_id]
        except Refusal as refusal:
            failures.append(refusal.fault)
    return anchors


def _anchor(
    inquiry: Inquiry, blob: Blob, certificate: UnverifiedCertificate, name: str, warnings: tuple[Fault, ...]
) -> Authority:
    if not inquiry.within(certificate.not_before, certificate.not_after):
        raise Refusal.of(date_fault(certificate, inquiry.at).about(f"the trust anchor {name}"))
    resources = rfc3779.effective(certificate.holdings, NOTHING)
    return new_authority(blob, certificate, new_store(certificate), name, resources, warnings)


def _pinned(inquiry: Inquiry, pinned: Pinned) -> list[Authority]:
    return [_anchor(inquiry, pinned.blob, pinned.certificate, pinned.blob.location, pinned.warnings)]


def _has_key(blob: Blob, tal: Tal) -> bool:
    try:
        return read_certificate(blob.data, []).spki == tal.spki
    except Refusal:
        return False


def _located(inquiry: Inquiry, tal: Tal) -> list[Authority]:
    at_uris: list[Blob] = []
    for uri in sorted(tal.uris, key=lambda uri: not uri.startswith("https:")):
        have = any(blob.origin is Origin.FETCHED and _has_key(blob, tal) for blob in at_uris)
        at_uris += inquiry.read([uri], fetch=not have)
    elsewhere = [
        Blob(data, tal.uris[0], Origin.CACHE)
        for cache in inquiry.trust.caches
        for data in cache.anchors(inquiry.result.files)
    ]
    elsewhere += inquiry.trust.material.loose.certificates.get(tal.key_id, ())
    blobs = [blob for blob in at_uris + elsewhere if _has_key(blob, tal)]
    if not blobs and at_uris:
        raise Refusal(Rule.TAL_KEY, f"{at_uris[0].location} is not a certificate with the key of the TAL {tal.name}")
    # It is the TAL's key that confers trust, so an embedded copy will do when there is no other.
    blobs = blobs or [b for b in inquiry.embedded.certificates.get(tal.key_id, ()) if _has_key(b, tal)]
    if not blobs:
        raise inquiry.missing(Rule.PATH_ISSUER_MISSING, f"the anchor of the TAL {tal.name}", tal.uris, "--cert")

    anchors: dict[bytes, Authority] = {}
    refusals = []
    for blob in sorted(blobs, key=lambda blob: blob.origin is Origin.STORED):
        if blob.data in anchors or (anchors and blob.origin is Origin.STORED):
            continue
        try:
            inquiry.step()
            found: list[Fault] = []
            certificate = read_certificate(blob.data, found)
            check_role(certificate, Role.ANCHOR, found)
            warnings = inquiry.accept(found, f"the trust anchor {blob.location}")
            anchors[blob.data] = _anchor(inquiry, blob, certificate, tal.name, warnings)
            inquiry.keep(blob)
        except Refusal as refusal:
            refusals.append(refusal)
    if not anchors:
        raise refusals[0]
    return list(anchors.values())
