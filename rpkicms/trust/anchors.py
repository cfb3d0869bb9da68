"""Trust anchors: pinned certificates, those that TALs point to, and those that a registry root vouches for."""

from collections.abc import Sequence
from typing import NamedTuple

from ..profile import cms, keys, uris
from ..profile.certificate import Role, UnverifiedCertificate, check_role
from ..profile.cms import read_anchor_object
from ..profile.tal import REGISTRIES, Tal
from ..repository.files import Copies, File, Origin, Unusable, without_armor
from ..repository.lookup import read_places
from ..rules.catalogue import Rule
from ..rules.violations import ValidationError, Violation
from ..support.options import option
from .context import StoreContext
from .crls import from_crls_alone
from .parsed import ParsedCertificate
from .selection import Version, is_from_another_ca, latest_anchor, may_be_newest, select, without_strangers
from .store import Pinned
from .validated import ValidatedCa, ValidatedIssuer, anchor_ca, link_to


class Anchor(NamedTuple):
    parsed: ParsedCertificate
    name: str  # of its TAL, or of the file in which it was pinned
    role: Role


AnchorCopy = Version[Anchor] | Unusable


def anchor_version(file: File, parsed: ParsedCertificate, name: str, role: Role = Role.ANCHOR) -> Version[Anchor]:
    return Version(file, Anchor(parsed, name, role), parsed.certificate.not_before, parsed.certificate.not_after)


def select_anchor(
    context: StoreContext, key_id: bytes, aia_uris: Sequence[str], at_hand: Version[Anchor] | None = None
) -> Version[Anchor]:
    """The issue that counts, for a key that is configured. `at_hand` is one more, which is being checked."""
    copies: list[AnchorCopy] = []
    for pinned in context.store.pinned:
        certificate = pinned.parsed.certificate
        if certificate.key_id == key_id:
            role = Role.ANCHOR if certificate.self_issued else Role.CA
            copies.append(anchor_version(pinned.file, pinned.parsed, pinned.file.location, role))
    tals = [tal for tal in context.store.tals if tal.key_id == key_id]
    for tal in tals:
        copies += _copies_for(context, tal, aia_uris, at_hand is not None)
    if at_hand:
        copies.append(at_hand)
    latest = select(copies, latest_anchor, context.clock, Rule.PATH_ISSUER_MISSING)
    if latest is None:
        tal = tals[0]
        raise context.not_found(Rule.PATH_ISSUER_MISSING, f"the anchor of the TAL {tal.name}", tal.uris, "--cert")
    return latest


def validate_anchor(context: StoreContext, key_id: bytes, aia_uris: Sequence[str]) -> ValidatedCa:
    latest = select_anchor(context, key_id, aia_uris)
    file, (parsed, name, role) = latest.file, latest.value
    violations = list(parsed.violations)
    check_role(parsed.certificate, role, violations)
    warnings = context.accept(violations, f"the trust anchor {file.location}")
    if not context.clock.is_current(latest.start, latest.end):
        violation = parsed.certificate.date_violation(context.clock.at)
        raise ValidationError.of(violation.with_context(f"the trust anchor {name}"))
    context.repository.keep(file)
    tal_uris = [uri for tal in context.store.tals if tal.key_id == key_id for uri in tal.uris]
    warnings += context.repository.staleness(tal_uris, file.digest)
    return anchor_ca(parsed, file.location, file.origin, name, warnings)


def _copies_for(context: StoreContext, tal: Tal, aia_uris: Sequence[str], at_hand: bool) -> list[AnchorCopy]:
    """Every copy at hand of a certificate with the TAL's key, wherever it lies: it is the key that confers trust."""
    repository = context.repository

    def related(files: Copies, location: str | None = None) -> list[AnchorCopy]:
        copies = [_authenticate(context, tal, file, location) for file in files]
        return [copy for copy in copies if isinstance(copy, Version) or not copy.is_unrelated]

    at_its_uris = repository.read(tal.preferred_uris, accept=lambda file: _any_version(related([file])))
    copies = [_authenticate(context, tal, file) for file in at_its_uris]
    copies += related(repository.anchor_files(), tal.uris[0])
    copies += related(repository.read_held([uri for uri in aia_uris if uri not in tal.uris]))

    unknown: Copies = []
    if not repository.is_empty and not _any_version(copies):
        # It may lie at a URI that we do not know. Then any file that the index could not read may be a later issue.
        index = context.trust.ski_index
        index.renew(context.trust.generation)
        copies += related(read_places(index.places(tal.key_id), Origin.CACHE), tal.uris[0])
        unknown = index.read_unknown()
    copies += related([*context.store.untrusted.certificates_with(tal.key_id)])
    if not copies:  # the signer's choice comes last
        copies = related([*context.embedded.certificates_with(tal.key_id)])
    if at_hand or _any_version(copies):
        copies += related(unknown, tal.uris[0])
    if sound := next((copy for copy in copies if isinstance(copy, Version)), None):
        copies = without_strangers(copies, sound.value.parsed.certificate)
    # If nothing can be used, the first is named. One that is damaged says more than one that is another anchor.
    return sorted(copies, key=lambda copy: isinstance(copy, Unusable) and not may_be_newest(copy))


def _any_version(copies: list[AnchorCopy]) -> bool:
    return any(isinstance(copy, Version) for copy in copies)


def _authenticate(context: StoreContext, tal: Tal, file: File | Unusable, location: str | None = None) -> AnchorCopy:
    """`location` is the URI under which a verdict shows a file that was not found by its URI."""
    if isinstance(file, Unusable):
        return file
    if file.origin is Origin.CACHE:  # people put anchors there by hand
        file = without_armor(file)
    try:
        parsed = context.parse_cache.certificate(file, [])
    except ValidationError as error:
        if file.origin is Origin.SOURCE:
            return _without_the_key(tal, file, is_unrelated=False)
        return file.unusable(f"{file.location} is damaged: {error.violation.message}")
    certificate = parsed.certificate
    is_subordinate = bool(certificate.aia_uris) and not certificate.self_issued
    # A certificate states its key twice, so damage to one of the two cannot make it pass for another's.
    if is_subordinate or tal.key_id not in (certificate.key_id, certificate.ski):
        return _without_the_key(tal, file, is_unrelated=True)
    if not tal.has_key(certificate.spki):
        return _without_the_key(tal, file, is_unrelated=False)
    if not keys.signed_by(certificate.der, certificate.spki):
        problem = f"the trust anchor {file.location}: the signature was not made with the certificate's own key"
        return file.unusable(problem, Rule.TA_SELFSIGNED)
    return anchor_version(file._replace(location=location or file.location), parsed, tal.name)


def _without_the_key(tal: Tal, file: File, is_unrelated: bool) -> Unusable:
    problem = f"{file.location} is not a self-signed certificate with the key of the TAL {tal.name}"
    return file.unusable(problem, Rule.TAL_KEY, is_unrelated)


def untrusted_anchor(context: StoreContext, certificate: UnverifiedCertificate, location: str) -> Violation:
    """For a self-signed certificate at which a path ends."""
    for tal in context.store.tals:
        is_at_its_uri = any(uris.segments(uri) == location.split("/")[2:] for uri in tal.uris)
        if is_at_its_uri and not tal.has_key(certificate.spki):
            return Violation(Rule.TAL_KEY, f"{location} does not have the key of the TAL {tal.name}")
    message = f"the path ends at the {certificate} ({location}), which is not a trust anchor"
    return untrusted_registry(certificate.key_id) or Violation(Rule.PATH_ANCHOR, message)


def untrusted_registry(key_id: bytes) -> Violation | None:
    for tal in REGISTRIES:
        if tal.key_id == key_id:
            message = f"the path ends at the anchor of the registry {tal.name.upper()}, which is not configured"
            advice = f"add {option('--registries')}, or its TAL with {option('--tal')}"
            return Violation(Rule.PATH_ANCHOR, f"{message}; {advice}", indeterminate=True, lasting=True)
    return None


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
        self._context.repository.keep(latest.file)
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
    copies = list(context.repository.lookup(root.sia.signed_objects))
    if copies:
        return copies
    for folder in root.sia.repositories:
        for uri in context.repository.list_files(folder):
            if isinstance(uri, Unusable):
                copies.append(uri)
            elif not uri.endswith(_OTHER_FILES):
                copies += context.repository.read_held([uri])
    return copies


def _no_object(context: StoreContext, root: Pinned) -> ValidationError:
    certificate = root.parsed.certificate
    sought = certificate.sia.signed_objects or certificate.sia.repositories
    what = f"the trust anchor object of the {certificate} ({root.file.location})"
    return context.not_found(Rule.TAO_CMS, what, sought, "--cert")


def _open(context: StoreContext, root: ValidatedCa, file: File) -> EnclosedCopy:
    is_unrelated = False
    try:
        violations: list[Violation] = []
        signed = cms.UnverifiedSignedData(file.der, violations)
        violations = [violation.reclassify(Rule.TAO_CMS) for violation in violations]
        if len(signed.certificates) == 1:
            signer = UnverifiedCertificate(signed.certificates[0], [])
            is_unrelated = is_from_another_ca(signer.der, signer.aki, root.certificate)
        ee, anchor = read_anchor_object(signed, violations)
        context.policy.enforce(violations)
        check = check_anchor_object(context, root, signed, ee, anchor)
        is_unrelated = check.is_retired
        violations += check.violations
        context.policy.enforce(violations)
        parsed = context.parse_cache.certificate(File.of(anchor.der, file.location, file.origin), [])
        enclosed = anchor_ca(parsed, file.location, file.origin, root.anchor_name, tuple(violations))
    except ValidationError as error:
        violation = error.violation
        if violation.rule.group != "tao":
            violation = violation.reclassify(Rule.TAO_CMS)
        problem = f"the trust anchor object {file.location}: {violation.message}"
        return file.unusable(problem, violation.rule, is_unrelated)
    enclosed.warnings += context.repository.staleness(root.certificate.sia.signed_objects, file.digest)
    enclosed.valid_until = min(enclosed.valid_until, check.valid_until)
    return Version(file, enclosed, anchor.not_before, anchor.not_after)


def check_anchor_object(
    context: StoreContext,
    root: ValidatedCa,
    signed: cms.UnverifiedSignedData,
    ee: UnverifiedCertificate,
    anchor: UnverifiedCertificate,
) -> AnchorObjectCheck:
    """The rules that need the root."""
    if ee.aki != root.certificate.key_id:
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
        issuer = ValidatedIssuer(root, from_crls_alone(context, root, ee.crl_uris, may_embed=False))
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
