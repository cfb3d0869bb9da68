"""Trust anchors: pinned certificates, and those that TALs point to."""

from collections.abc import Sequence
from typing import NamedTuple

from ..profile import keys, uris
from ..profile.certificate import UnverifiedCertificate
from ..profile.roles import Role, check_role
from ..profile.tal import Tal
from ..repository.files import Copies, File, Origin, Unusable
from ..repository.lookup import read_places
from ..rules.catalogue import Rule
from ..rules.violations import ValidationError, Violation
from .context import StoreContext
from .parsed import ParsedCertificate
from .registries import REGISTRIES
from .selection import Version, latest_anchor, may_be_newest, select
from .validated import ValidatedCa, anchor_ca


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
    context.repository.keep(file, [uri for tal in context.store.tals if tal.name == name for uri in tal.uris])
    return anchor_ca(parsed, file.location, file.origin, name, warnings)


def _copies_for(context: StoreContext, tal: Tal, aia_uris: Sequence[str], at_hand: bool) -> list[AnchorCopy]:
    """Every copy at hand of a certificate with the TAL's key, wherever it lies: it is the key that confers trust."""
    repository = context.repository

    def related(files: Copies, location: str | None = None) -> list[AnchorCopy]:
        copies = [_authenticate(context, tal, file, location) for file in files]
        return [copy for copy in copies if isinstance(copy, Version) or not copy.is_unrelated]

    # HTTPS is tried first, and the next URI only if the last did not give the key (RFC 8630 §3).
    by_preference = sorted(tal.uris, key=lambda uri: not uri.startswith("https:"))
    at_its_uris = repository.read(by_preference, accept=lambda file: _any_version(related([file])))
    copies = [_authenticate(context, tal, file) for file in at_its_uris]
    copies += related(repository.anchor_files(), tal.uris[0])
    copies += related(repository.read_held([uri for uri in aia_uris if uri not in tal.uris]))

    unknown: Copies = []
    if context.has_repository and not _any_version(copies):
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
    # If nothing can be used, the first is named. One that is damaged says more than one that is another anchor.
    return sorted(copies, key=lambda copy: isinstance(copy, Unusable) and not may_be_newest(copy))


def _any_version(copies: list[AnchorCopy]) -> bool:
    return any(isinstance(copy, Version) for copy in copies)


def _authenticate(context: StoreContext, tal: Tal, file: File | Unusable, location: str | None = None) -> AnchorCopy:
    """`location` is the URI under which a verdict shows a file that was not found by its URI."""
    if isinstance(file, Unusable):
        return file
    try:
        parsed = context.parse_cache.certificate(file, [])
    except ValidationError as error:
        if file.origin is Origin.FETCHED:
            return _without_the_key(tal, file, is_unrelated=True)
        return Unusable(file.location, file.origin, f"{file.location} is damaged: {error.violation.message}")
    certificate = parsed.certificate
    is_subordinate = bool(certificate.extensions.issuer_uris) and not certificate.self_issued
    # A certificate states its key twice, so damage to one of the two cannot make it pass for another's.
    if is_subordinate or tal.key_id not in (certificate.key_id, certificate.ski):
        return _without_the_key(tal, file, is_unrelated=True)
    if not tal.has_key(certificate.spki):
        return _without_the_key(tal, file, is_unrelated=False)
    if not keys.signed_by(certificate.der, certificate.spki):
        problem = f"the trust anchor {file.location}: the signature was not made with the certificate's own key"
        return Unusable(file.location, file.origin, problem, Rule.TA_SELFSIGNED)
    return anchor_version(file._replace(location=location or file.location), parsed, tal.name)


def _without_the_key(tal: Tal, file: File, is_unrelated: bool) -> Unusable:
    problem = f"{file.location} is not a self-signed certificate with the key of the TAL {tal.name}"
    return Unusable(file.location, file.origin, problem, Rule.TAL_KEY, is_unrelated)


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
            advice = "add --registries, or its TAL with --tal"
            return Violation(Rule.PATH_ANCHOR, f"{message}; {advice}", indeterminate=True)
    return None
