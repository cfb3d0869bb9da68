"""Two-tier anchors: a registry root vouches, through a signed object, for the RPKI anchor proper."""

from typing import NamedTuple

from ..profile import cms
from ..profile.access import rsync_uris
from ..profile.anchor_object import read_anchor_object
from ..profile.certificate import UnverifiedCertificate
from ..repository.files import Copies, File, Unusable
from ..rules.catalogue import Rule
from ..rules.violations import ValidationError, Violation
from ..support import oids
from .context import StoreContext
from .crls import from_crls_alone
from .selection import Version, is_from_another_ca, latest_anchor, select
from .store import Pinned
from .validated import Issuer, ValidatedCa, anchor_ca, link_to

_OTHER_FILES = (".cer", ".crl", ".mft", ".roa", ".asa", ".gbr")

EnclosedCopy = Version[ValidatedCa] | Unusable


class AnchorObjectCheck(NamedTuple):
    violations: list[Violation]
    valid_until: int
    is_retired: bool  # whether it is soundly signed, but out of date or revoked


class EnclosedAnchors:
    """All the anchors that the configured roots vouch for."""

    def __init__(self, context: StoreContext) -> None:
        self._context = context
        self._copies: list[EnclosedCopy] = []
        self.failures: list[Violation] = []  # why a root vouches for none, or may vouch for more
        for root in context.store.roots:
            try:
                copies = _open_objects(context, root)
                self._copies += copies
                if select(copies, latest_anchor, context.clock, Rule.TAO_CMS) is None:
                    raise _no_object(context, root)
            except ValidationError as error:
                self.failures.append(error.violation.as_indeterminate())

    def with_key(self, key_id: bytes) -> ValidatedCa | None:
        """The issue that counts. Raises ValidationError if a later one may be hidden in an object that is unusable."""
        copies = [one for one in self._copies if isinstance(one, Unusable) or one.value.certificate.key_id == key_id]
        if not any(isinstance(copy, Version) for copy in copies):
            return None
        latest = select(copies, latest_anchor, self._context.clock, Rule.TAO_CMS)
        if latest is None:
            return None
        self._context.repository.keep(latest.file, [latest.file.location])
        return latest.value


def validate_root(context: StoreContext, root: Pinned) -> ValidatedCa:
    certificate, file = root.parsed.certificate, root.file
    if not context.clock.is_current(certificate.not_before, certificate.not_after):
        raise ValidationError.of(certificate.date_violation(context.clock.at).reclassify(Rule.TAO_ROOT))
    return anchor_ca(root.parsed, file.location, file.origin, file.location, root.warnings)


def _open_objects(context: StoreContext, root: Pinned) -> list[EnclosedCopy]:
    ca = validate_root(context, root)
    files = _published_objects(context, ca.certificate) + context.store.anchor_objects
    copies = [_open(context, ca, file) if isinstance(file, File) else file for file in files]
    # If none can be used, the first is named. An object of another type says the least.
    return sorted(copies, key=lambda copy: isinstance(copy, Unusable) and copy.rule is Rule.TAO_TYPE)


def _published_objects(context: StoreContext, root: UnverifiedCertificate) -> Copies:
    """The draft gives the object no name, so unless the root points to it, it is any file of its publication point."""
    copies = list(context.repository.lookup(rsync_uris(root.sia, oids.SIGNED_OBJECT)))
    if copies:
        return copies
    for folder in rsync_uris(root.sia, oids.CA_REPOSITORY):
        for uri in context.repository.list_files(folder):
            if isinstance(uri, Unusable):
                copies.append(uri)
            elif not uri.endswith(_OTHER_FILES):
                copies += context.repository.read_held([uri])
    return copies


def _no_object(context: StoreContext, root: Pinned) -> ValidationError:
    certificate = root.parsed.certificate
    sought = rsync_uris(certificate.sia, oids.SIGNED_OBJECT) or rsync_uris(certificate.sia, oids.CA_REPOSITORY)
    what = f"the trust anchor object of the {certificate} ({root.file.location})"
    return context.not_found(Rule.TAO_CMS, what, sought, "--cert")


def _open(context: StoreContext, root: ValidatedCa, file: File) -> EnclosedCopy:
    is_unrelated = False
    try:
        violations: list[Violation] = []
        signed = cms.UnverifiedObject(file.der, violations)
        violations = [violation.reclassify(Rule.TAO_CMS) for violation in violations]
        if len(signed.certificates) == 1:
            signer = UnverifiedCertificate(signed.certificates[0], [])
            is_unrelated = is_from_another_ca(signer.der, signer.extensions.aki, root.certificate)
        ee, anchor = read_anchor_object(signed, violations)
        context.policy.enforce(violations)
        check = check_anchor_object(context, root, signed, ee, anchor)
        is_unrelated = check.is_retired
        violations += check.violations
        context.policy.enforce(violations)
        parsed = context.parse_cache.certificate(File.of(anchor.der, file.location, file.origin), [])
        enclosed = anchor_ca(parsed, file.location, file.origin, root.chain.anchor, tuple(violations))
    except ValidationError as error:
        violation = error.violation
        if violation.rule.group != "tao":
            violation = violation.reclassify(Rule.TAO_CMS)
        problem = f"the trust anchor object {file.location}: {violation.message}"
        return Unusable(file.location, file.origin, problem, violation.rule, is_unrelated)
    enclosed.valid_until = min(enclosed.valid_until, check.valid_until)
    return Version(file, enclosed, anchor.not_before, anchor.not_after)


def check_anchor_object(
    context: StoreContext,
    root: ValidatedCa,
    signed: cms.UnverifiedObject,
    ee: UnverifiedCertificate,
    anchor: UnverifiedCertificate,
) -> AnchorObjectCheck:
    """The rules that need the root."""
    if ee.extensions.aki != root.certificate.key_id:
        raise ValidationError(Rule.TAO_EE, f"the {ee} was not issued by the {root}")
    violations = []
    failure = root.store.verify_cms(signed.der, signed.content)
    if failure:
        violation = cms.signature_violation(failure, f"the {root}")
        violations.append(violation.reclassify(Rule.TAO_EE if violation.rule is Rule.PATH_SIGNATURE else Rule.TAO_CMS))

    is_retired = False
    for certificate, rule in (ee, Rule.TAO_EE), (anchor, Rule.TAO_CONTENT):
        if not context.clock.is_current(certificate.not_before, certificate.not_after):
            violations.append(certificate.date_violation(context.clock.at).reclassify(rule))
            is_retired = True
    try:  # a root has no manifest, and no object may supply its CRL
        issuer = Issuer(root, from_crls_alone(context, root, ee.extensions.crl_uris, may_embed=False))
    except ValidationError as error:
        no_crl = error.violation.as_indeterminate().reclassify(Rule.TAO_CRL)
        raise ValidationError.of(context.policy.cause(violations) or no_crl) from None
    for violation in link_to(ee, issuer).violations:
        is_revoked = violation.rule is Rule.PATH_REVOKED
        violations.append(violation.reclassify(Rule.TAO_CRL if is_revoked else Rule.TAO_EE))
        is_retired = is_retired or is_revoked
    return AnchorObjectCheck(
        violations=[*violations, *issuer.warnings],
        valid_until=min(issuer.valid_until, ee.not_after, anchor.not_after),
        is_retired=is_retired and failure is None,
    )
