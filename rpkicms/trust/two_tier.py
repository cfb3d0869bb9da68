"""Two-tier anchors: a registry root vouches, through a signed object, for the RPKI anchor proper."""

from ..profile import cms, uris
from ..profile.access import rsync_uris
from ..profile.anchor_object import read_anchor_object
from ..profile.certificate import UnverifiedCertificate
from ..profile.shapes import Shape, shape_of
from ..repository.blobs import Blob, blob_of
from ..repository.supplier import Supply
from ..rules.catalogue import Rule
from ..rules.faults import Fault, Refusal
from ..support import oids
from .inquiry import Inquiry
from .material import Pinned
from .publication import crl_publication
from .validated import Authority, Link, ValidIssuer, new_anchor

_MOST_FILES = 64  # a root publishes one CRL and one object


def root_authority(inquiry: Inquiry, root: Pinned) -> Authority:
    certificate = root.certificate
    if not inquiry.note_dates(certificate.not_before, certificate.not_after):
        raise Refusal.of(certificate.date_fault(inquiry.at).under(Rule.TAO_ROOT))
    return new_anchor(root.blob, certificate, root.blob.location, root.warnings)


def enclosed_anchors(inquiry: Inquiry, failures: list[Fault]) -> list[Authority]:
    """All that the configured roots vouch for. `failures` learns why a root vouches for none."""
    anchors = []
    for root in inquiry.material.roots:
        try:
            anchors += inquiry.remember(("root", root.blob.digest), _under, root, shared=True)
        except Refusal as refusal:
            failures.append(refusal.fault)
    return anchors


def _under(inquiry: Inquiry, root: Pinned) -> list[Authority]:
    authority = root_authority(inquiry, root)
    sought = rsync_uris(root.certificate.sia, oids.SIGNED_OBJECT)
    supply = inquiry.read(sought)
    published = supply.blobs or [b for uri in _listing(inquiry, root) for b in inquiry.read([uri], fetch=False).blobs]
    anchors, faults = [], []
    for blob in published + inquiry.material.anchor_objects:
        if shape_of(blob.data) is Shape.CMS:
            try:
                anchors.append((blob, _open(inquiry, authority, blob)))
            except Refusal as refusal:
                faults.append(refusal.fault.about(f"the trust anchor object {blob.location}"))
    if anchors:
        inquiry.rely_on(anchors[0][0], supply)
        return [anchor for _, anchor in anchors]
    if faults:
        raise Refusal.of(min(faults, key=lambda fault: fault.rule is Rule.TAO_TYPE))
    sought = sought or rsync_uris(root.certificate.sia, oids.CA_REPOSITORY)
    raise inquiry.missing(Rule.TAO_CMS, f"the trust anchor object of the {authority}", sought, supply, "--cert")


def _names(inquiry: Inquiry, folder: str) -> Supply:
    return inquiry.supplier.names(folder)


def _listing(inquiry: Inquiry, root: Pinned) -> list[str]:
    """The draft gives the object no name, only a publication point."""
    folders = rsync_uris(root.certificate.sia, oids.CA_REPOSITORY)
    candidates = (f"{folder.rstrip('/')}/{name}" for folder in folders for name in inquiry.ask(_names, folder).names)
    return [uri for uri in candidates if uris.problem(uri) is None][:_MOST_FILES]


def _open(inquiry: Inquiry, root: Authority, blob: Blob) -> Authority:
    found: list[Fault] = []
    try:
        signed = cms.UnverifiedObject(blob.data, found)
    except Refusal as refusal:
        raise Refusal.of(refusal.fault.under(Rule.TAO_CMS)) from None
    found = [fault.under(Rule.TAO_CMS) for fault in found]
    ee, anchor = read_anchor_object(signed, found)
    inquiry.policy.enforce(found)
    end = check_anchor_object(inquiry, root, signed, ee, anchor, found)
    inquiry.policy.enforce(found)
    enclosed = new_anchor(blob_of(anchor.der, blob.location, blob.origin), anchor, root.chain.anchor, tuple(found))
    enclosed.end = min(enclosed.end, end)
    return enclosed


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
        found.append(fault.under(Rule.TAO_EE if fault.rule is Rule.PATH_SIGNATURE else Rule.TAO_CMS))
    for certificate, rule in (ee, Rule.TAO_EE), (anchor, Rule.TAO_CONTENT):
        if not inquiry.note_dates(certificate.not_before, certificate.not_after):
            found.append(certificate.date_fault(inquiry.at).under(rule))
    try:  # a root has no manifest, and no object may supply its CRL
        issuer = ValidIssuer(root, crl_publication(inquiry, root, ee.extensions.crl_uris, may_embed=False))
    except Refusal as refusal:
        raise Refusal.of(inquiry.policy.cause(found) or refusal.fault.in_doubt().under(Rule.TAO_CRL)) from None
    for fault in Link(ee, issuer).faults:
        found.append(fault.under(Rule.TAO_CRL if fault.rule is Rule.PATH_REVOKED else Rule.TAO_EE))
    found += issuer.warnings
    return min(issuer.end, ee.not_after, anchor.not_after)
