"""Validates a CA's CRLs. One of them is the current one, but the revocations of all of them count."""

from collections.abc import Sequence
from typing import NamedTuple

from ..profile.crl import UnverifiedCrl
from ..profile.names import same_name
from ..repository.files import Copies, File, Origin, Unusable
from ..rules.catalogue import Rule
from ..rules.violations import ValidationError, Violation
from ..support.names import format_name
from ..support.times import FOREVER
from .context import StoreContext
from .parsed import ParsedCrl
from .selection import Clock, Version, highest_number, is_from_another_ca, select, without_strangers
from .validated import PublicationPoint, Revocations, UsedCrl, ValidatedCa

CrlCopy = Version[ParsedCrl] | Unusable


class ListedCrl(NamedTuple):
    """What a manifest says of its CRL."""

    uri: str
    digest: bytes
    manifest_uri: str


def check_crl_dates(crl: UnverifiedCrl, clock: Clock, violations: list[Violation]) -> None:
    next_update = FOREVER if crl.next_update is None else crl.next_update
    clock.check_updates(crl.this_update, next_update, Rule.CRL_PREMATURE, Rule.CRL_STALE, violations)


def check_crl_issuer(parsed: ParsedCrl, ca: ValidatedCa, violations: list[Violation]) -> None:
    crl, certificate = parsed.crl, ca.certificate
    if crl.aki not in (None, certificate.key_id):
        violations.append(Violation(Rule.CRL_AKI, f"the CRL is for another key than that of {certificate}"))
    if not same_name(crl.issuer, certificate.subject):
        message = f"the CRL's issuer is {format_name(crl.issuer)}, not the subject of {certificate}"
        violations.append(Violation(Rule.CRL_ISSUER, message))
    if not parsed.is_signed_by(certificate.spki, ca.store):
        violations.append(Violation(Rule.CRL_SIGNATURE, f"the CRL was not signed with the key of {certificate}"))


def authenticate_crls(context: StoreContext, ca: ValidatedCa, published: Copies, may_embed: bool) -> list[CrlCopy]:
    """Sorts the published copies, and those that were given or embedded, into the CA's own and the unusable."""
    files = published + context.store.untrusted.crls_of(ca.certificate)
    if may_embed and context.embedded:
        embedded = context.embedded.crls_of(ca.certificate)
        context.spend(0 if ca.moved_by else len(embedded))  # anyone can plant CAs that seem to have moved
        files += embedded
    judged = [_authenticate(context, ca, file) if isinstance(file, File) else file for file in files]
    if signed := [copy for copy in judged[: len(published)] if isinstance(copy, Version)]:
        context.repository.keep_crl(max(signed, key=lambda one: (one.end >= context.clock.at, one.number)).file)
    return without_strangers(judged, ca.certificate)


def _authenticate(context: StoreContext, ca: ValidatedCa, file: File) -> CrlCopy:
    try:
        parsed = context.parse_cache.crl(file, [])
    except ValidationError as error:
        return _unusable(file, error.violation, is_unrelated=False)
    crl = parsed.crl
    if parsed.is_signed_by(ca.certificate.spki, ca.store):
        return Version(file, parsed, crl.this_update, crl.next_update or FOREVER, crl.number or 0)
    violations: list[Violation] = []
    check_crl_issuer(parsed, ca, violations)
    return _unusable(file, violations[0], is_from_another_ca(crl.der, crl.aki, ca.certificate))


def _unusable(file: File, violation: Violation, is_unrelated: bool) -> Unusable:
    if file.origin is Origin.EMBEDDED:
        violation = violation.reclassify(Rule.RTA_CRL_CURRENT)
    problem = f"the CRL {file.location}: {violation.message}"
    return file.unusable(problem, violation.rule, is_unrelated)


def select_listed_crl(
    context: StoreContext, ca: ValidatedCa, listed: ListedCrl, copies: list[CrlCopy]
) -> Version[ParsedCrl]:
    """The CRL that a manifest names is the current one (RFC 9829 §2)."""

    def with_its_hash(versions: list[Version[ParsedCrl]], _: Clock) -> Version[ParsedCrl] | None:
        for version in versions:
            if version.file.digest == listed.digest and version.file.origin is not Origin.EMBEDDED:
                return version
        return None

    at_its_uri = [copy.digest for copy in context.repository.lookup([listed.uri]) if isinstance(copy, File)]
    if at_its_uri and listed.digest not in at_its_uri:
        given = context.store.untrusted.crls_of(ca.certificate)
        if listed.digest not in [file.digest for file in given]:
            message = f"the CRL {listed.uri} does not have the hash that the manifest {listed.manifest_uri} gives it"
            raise ValidationError(Rule.MFT_CRL, message)
    current = select(copies, with_its_hash, context.clock, Rule.PATH_CRL_MISSING)
    if current is None:
        raise context.not_found(Rule.PATH_CRL_MISSING, f"the CRL of the {ca}", [listed.uri], "--crl")
    return current


def from_crls_alone(
    context: StoreContext, ca: ValidatedCa, crl_uris: Sequence[str], may_embed: bool
) -> PublicationPoint:
    """For a CA that does without a manifest. The signer chose the embedded CRLs, so any published one beats them."""
    published = context.repository.lookup(crl_uris)
    copies = authenticate_crls(context, ca, published, may_embed)
    eligible = [copy for copy in copies if not published or _origin_of(copy) is not Origin.EMBEDDED]
    current = select(eligible, highest_number, context.clock, Rule.PATH_CRL_MISSING)
    if current is None:
        rule = Rule.RTA_CA_CRL if ca.origin is Origin.EMBEDDED else Rule.PATH_CRL_MISSING
        raise context.not_found(rule, f"the CRL of the {ca}", crl_uris, "--crl")
    point = validate_crl(context, ca, current, copies)
    point.warnings += context.repository.staleness(crl_uris, current.file.digest)
    context.repository.keep(current.file)
    return point


def _origin_of(copy: CrlCopy) -> Origin:
    return copy.origin if isinstance(copy, Unusable) else copy.file.origin


def validate_crl(
    context: StoreContext, ca: ValidatedCa, current: Version[ParsedCrl], copies: list[CrlCopy]
) -> PublicationPoint:
    """The current CRL must be sound and in date. The other `copies` only add their revocations."""
    file, parsed = current.file, current.value
    violations = list(parsed.violations)
    check_crl_issuer(parsed, ca, violations)
    check_crl_dates(parsed.crl, context.clock, violations)
    if violations and file.origin is Origin.EMBEDDED:
        violations = [
            violation._replace(fatal=True).reclassify(Rule.RTA_CRL_CURRENT)
            if context.policy.rejects(violation)
            else violation
            for violation in violations
        ]
    warnings = list(context.accept(violations, f"the CRL {file.location}")) if violations else []

    counted = {file.digest: current}
    for copy in copies:
        if isinstance(copy, Version):
            # Clocks differ, so on a live one a CRL that is dated ahead has been issued all the same.
            if context.clock.live or context.clock.has_begun(copy.start):
                counted.setdefault(copy.file.digest, copy)
        elif copy.origin in (Origin.GIVEN, Origin.EMBEDDED):
            warnings.append(Violation(Rule.CRL_IGNORED, f"{copy.problem}, so it was not used"))

    revocations, size, newer = [], 0, None
    for version in counted.values():
        source = "an embedded CRL" if version.file.origin is Origin.EMBEDDED else version.file.location
        revocations.append(Revocations(version.value.crl.revoked, source))
        size += version.value.size
        # A higher number on one that has expired shows nothing, because a CA may restart its numbers.
        if version.start > current.start or (version.number > current.number and version.end >= context.clock.at):
            newer = source
    return PublicationPoint(
        revocations=tuple(revocations),
        crl=UsedCrl(file.digest, file.origin, current.number, current.start, context.kept(file)),
        newer_crl=newer,
        valid_until=parsed.crl.next_update or 0,
        warnings=tuple(warnings),
        size=size,
    )


def later_crl(context: StoreContext, ca: ValidatedCa, file: File, crl_uris: Sequence[str]) -> File | None:
    """For a CRL that is being checked where there is no manifest: the one that counts instead, if any does."""
    own = _authenticate(context, ca, file)
    if isinstance(own, Unusable):  # that is among its own violations
        return None
    copies = [own, *authenticate_crls(context, ca, context.repository.lookup(crl_uris), may_embed=False)]
    newest = select(copies, highest_number, context.clock, Rule.PATH_CRL_MISSING)
    return newest.file if newest and (newest.number, newest.start) > (own.number, own.start) else None
