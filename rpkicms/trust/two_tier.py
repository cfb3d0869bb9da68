"""Two-tier anchors: a registry root vouches, through a signed object, for the RPKI anchor proper."""

from itertools import islice

from ..profile import cms, rfc3779, uris
from ..profile.anchor_object import read_anchor_object
from ..profile.certificate import UnverifiedCertificate
from ..profile.shapes import Shape, shape_of
from ..resources import NOTHING
from ..rules.catalogue import Rule
from ..rules.faults import Fault, Refusal
from ..support import oids
from .inquiry import Inquiry
from .material import Blob, Pinned
from .publication import crl_without_manifest
from .validated import Authority, Issuer, check_issued, date_fault, new_authority, new_store

_MOST_FILES = 64  # a root publishes one CRL and one object


def root_authority(inquiry: Inquiry, root: Pinned) -> Authority:
    certificate = root.certificate
    if not inquiry.within(certificate.not_before, certificate.not_after):
        raise Refusal.of(date_fault(certificate, inquiry.at).under(Rule.TAO_ROOT))
    return new_authority(root.blob, certificate, new_store(certificate), root.blob.location, NOTHING, root.warnings)


def anchors_under(inquiry: Inquiry, root: Pinned) -> list[Authority]:
    authority = root_authority(inquiry, root)
    sought = root.certificate.extensions.rsync(oids.SIGNED_OBJECT)
    published = inquiry.read(sought) or [
        blob for uri in islice(_listing(inquiry, root), _MOST_FILES) for blob in inquiry.read([uri], fetch=False)
    ]
    anchors, refusals = [], []
    for blob in published + inquiry.trust.material.anchor_objects:
        if shape_of(blob.data) is Shape.CMS:
            try:
                anchors.append(_open(inquiry, authority, blob))
            except Refusal as refusal:
                refusals.append(refusal.fault.about(f"the trust anchor object {blob.location}"))
    if anchors:
        return anchors
    if refusals:
        raise Refusal.of(min(refusals, key=lambda fault: fault.rule == Rule.TAO_TYPE))
    sought = sought or root.certificate.extensions.rsync(oids.CA_REPOSITORY)
    raise inquiry.missing(Rule.TAO_CMS, f"the trust anchor object of the {authority}", sought, "--cert")


def _listing(inquiry: Inquiry, root: Pinned) -> list[str]:
    """The draft gives the object no name, only a publication point."""
    candidates = (
        f"{folder.rstrip('/')}/{name}"
        for folder in root.certificate.extensions.rsync(oids.CA_REPOSITORY)
        for cache in inquiry.trust.caches
        for name in cache.names(uris.segments(folder), inquiry.result.files)
    )
    return [uri for uri in candidates if uris.problem(uri) is None]


def _open(inquiry: Inquiry, root: Authority, blob: Blob) -> Authority:
    inquiry.step()
    found: list[Fault] = []
    try:
        signed = cms.read_object(blob.data, found)
    except Refusal as refusal:
        raise Refusal.of(refusal.fault.under(Rule.TAO_CMS)) from None
    found = [fault.under(Rule.TAO_CMS) for fault in found]
    ee, anchor = read_anchor_object(signed, found)
    inquiry.policy.enforce(found)
    end = check_anchor_object(inquiry, root, signed, ee, anchor, found)
    inquiry.policy.enforce(found)
    inquiry.keep(blob)
    resources = rfc3779.effective(anchor.holdings, NOTHING)
    enclosed = blob._replace(data=anchor.der)
    result = new_authority(enclosed, anchor, new_store(anchor), root.chain.anchor, resources, tuple(found))
    result.end = min(result.end, end)
    return result


def check_anchor_object(
    inquiry: Inquiry,
    root: Authority,
    signed: cms.UnverifiedObject,
    ee: UnverifiedCertificate,
    anchor: UnverifiedCertificate,
    found: list[Fault],
) -> int:
    """The rules that need the root. Gives the time at which the object lapses."""
    if ee.extensions.aki != root.certificate.key_id:
        raise Refusal(Rule.TAO_EE, f"the {ee} was not issued by the {root}")
    if failure := root.store.verify_cms(signed.der, signed.content):
        fault = cms.signature_fault(failure, f"the {root}")
        found.append(fault.under(Rule.TAO_EE if fault.rule == Rule.PATH_SIGNATURE else Rule.TAO_CMS))
    for certificate, rule in (ee, Rule.TAO_EE), (anchor, Rule.TAO_CONTENT):
        if not inquiry.within(certificate.not_before, certificate.not_after):
            found.append(date_fault(certificate, inquiry.at).under(rule))
    try:
        issuer = Issuer(root, crl_without_manifest(inquiry, root, ee.extensions.crl_uris))
    except Refusal as refusal:
        raise Refusal.of(refusal.fault.under(Rule.TAO_CRL)) from None
    faults: list[Fault] = []
    check_issued(ee, issuer, faults)
    found += (fault.under(Rule.TAO_CRL if fault.rule == Rule.PATH_REVOKED else Rule.TAO_EE) for fault in faults)
    found += issuer.warnings
    return min(issuer.end, ee.not_after, anchor.not_after)
