"""Two-tier anchors: a registry root vouches, through a signed object, for the RPKI anchor proper."""

from ..profile import cms, uris
from ..profile.access import rsync_uris
from ..profile.anchor_object import read_anchor_object
from ..profile.certificate import UnverifiedCertificate
from ..profile.file_types import FileType, file_type_of
from ..repository.blobs import Blob, blob_of
from ..repository.supplier import Supply
from ..rules.catalogue import Rule
from ..rules.violations import ValidationError, Violation
from ..support import oids
from .inquiry import Inquiry
from .material import Pinned
from .publication import crl_publication
from .validated import Authority, Link, ValidIssuer, new_anchor

_MOST_FILES = 64  # a root publishes one CRL and one object


def root_authority(inquiry: Inquiry, root: Pinned) -> Authority:
    certificate = root.certificate
    if not inquiry.note_dates(certificate.not_before, certificate.not_after):
        raise ValidationError.of(certificate.date_violation(inquiry.at).reclassify(Rule.TAO_ROOT))
    return new_anchor(root.blob, certificate, root.blob.location, root.warnings)


def enclosed_anchors(inquiry: Inquiry, failures: list[Violation]) -> list[Authority]:
    """All that the configured roots vouch for. `failures` learns why a root vouches for none."""
    anchors = []
    for root in inquiry.material.roots:
        try:
            anchors += inquiry.remember(("root", root.blob.digest), _under, root, shared=True)
        except ValidationError as error:
            failures.append(error.violation)
    return anchors


def _under(inquiry: Inquiry, root: Pinned) -> list[Authority]:
    authority = root_authority(inquiry, root)
    sought = rsync_uris(root.certificate.sia, oids.SIGNED_OBJECT)
    supply = inquiry.read(sought)
    published = supply.blobs or [b for uri in _listing(inquiry, root) for b in inquiry.read([uri], fetch=False).blobs]
    anchors, violations = [], []
    for blob in published + inquiry.material.anchor_objects:
        if file_type_of(blob.data) is FileType.CMS:
            try:
                anchors.append((blob, _open(inquiry, authority, blob)))
            except ValidationError as error:
                violations.append(error.violation.with_context(f"the trust anchor object {blob.location}"))
    if anchors:
        inquiry.rely_on(anchors[0][0], supply)
        return [anchor for _, anchor in anchors]
    if violations:
        raise ValidationError.of(min(violations, key=lambda violation: violation.rule is Rule.TAO_TYPE))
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
    violations: list[Violation] = []
    try:
        signed = cms.UnverifiedObject(blob.data, violations)
    except ValidationError as error:
        raise ValidationError.of(error.violation.reclassify(Rule.TAO_CMS)) from None
    violations = [violation.reclassify(Rule.TAO_CMS) for violation in violations]
    ee, anchor = read_anchor_object(signed, violations)
    inquiry.policy.enforce(violations)
    end = check_anchor_object(inquiry, root, signed, ee, anchor, violations)
    inquiry.policy.enforce(violations)
    enclosed = new_anchor(blob_of(anchor.der, blob.location, blob.origin), anchor, root.chain.anchor, tuple(violations))
    enclosed.end = min(enclosed.end, end)
    return enclosed


def check_anchor_object(
    inquiry: Inquiry,
    root: Authority,
    signed: cms.UnverifiedObject,
    ee: UnverifiedCertificate,
    anchor: UnverifiedCertificate,
    violations: list[Violation],
) -> int:
    """The rules that need the root. Gives the time at which the object lapses."""
    if ee.extensions.aki != root.certificate.key_id:
        raise ValidationError(Rule.TAO_EE, f"the {ee} was not issued by the {root}")
    if failure := root.store.verify_cms(signed.der, signed.content):
        violation = cms.signature_violation(failure, f"the {root}")
        violations.append(violation.reclassify(Rule.TAO_EE if violation.rule is Rule.PATH_SIGNATURE else Rule.TAO_CMS))
    for certificate, rule in (ee, Rule.TAO_EE), (anchor, Rule.TAO_CONTENT):
        if not inquiry.note_dates(certificate.not_before, certificate.not_after):
            violations.append(certificate.date_violation(inquiry.at).reclassify(rule))
    try:  # a root has no manifest, and no object may supply its CRL
        issuer = ValidIssuer(root, crl_publication(inquiry, root, ee.extensions.crl_uris, may_embed=False))
    except ValidationError as error:
        raise ValidationError.of(
            inquiry.policy.cause(violations) or error.violation.as_indeterminate().reclassify(Rule.TAO_CRL)
        ) from None
    for violation in Link(ee, issuer).violations:
        violations.append(violation.reclassify(Rule.TAO_CRL if violation.rule is Rule.PATH_REVOKED else Rule.TAO_EE))
    violations += issuer.warnings
    return min(issuer.end, ee.not_after, anchor.not_after)
