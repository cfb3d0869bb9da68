"""Validates a CA's CRLs."""

from collections.abc import Sequence

from ..profile.crl import UnverifiedCrl
from ..repository.blobs import Blob, Origin
from ..rules.catalogue import Rule
from ..rules.violations import ValidationError, Violation
from ..support.times import rfc3339
from . import currency
from .currency import IsCurrent, Issue
from .examiner import MEMBER_BYTES
from .inquiry import Inquiry
from .ledger import FOREVER
from .material import CrlCopy
from .validated import Authority, Publication, check_crl_issuer


def lifetime_fault(start: int, end: int, at: int, premature: Rule, stale: Rule) -> Violation:
    """For a CRL or manifest known to be out of date."""
    if end < at:
        return Violation(stale, f"it was due to be replaced at {rfc3339(end)}")
    return Violation(premature, f"it was not issued until {rfc3339(start)}")


def check_crl_dates(crl: UnverifiedCrl, at: int, is_current: IsCurrent, violations: list[Violation]) -> None:
    end = FOREVER if crl.next_update is None else crl.next_update
    if not is_current(crl.this_update, end):
        violations.append(lifetime_fault(crl.this_update, end, at, Rule.CRL_PREMATURE, Rule.CRL_STALE))


def decode_crl(inquiry: Inquiry, blob: Blob) -> CrlCopy:
    examined = inquiry.examiner.crl(blob.data, blob.digest)
    try:
        examined.decoding.replay([])
    except ValidationError as error:
        raise ValidationError.of(error.violation.with_context(f"the CRL {blob.location}")) from None
    return CrlCopy(blob, examined)


def _issue(copy: CrlCopy) -> Issue:
    crl = copy.examined.decoding.replay([])
    return Issue(crl.number or 0, crl.this_update, crl.next_update or FOREVER, copy.blob)


def _signed(inquiry: Inquiry, ca: Authority, copies: Sequence[CrlCopy], notes: list[Violation]) -> list[CrlCopy]:
    signed = []
    inquiry.entry.steps += sum(copy.blob.origin is Origin.EMBEDDED for copy in copies)
    for copy in copies:
        violations: list[Violation] = []
        check_crl_issuer(copy.examined, ca, violations)
        if violations:
            notes.append(Violation(Rule.CRL_IGNORED, f"{copy.blob.location} was not used: {violations[0].message}"))
        else:
            signed.append(copy)
    return signed


def validate_crl(inquiry: Inquiry, ca: Authority, copy: CrlCopy) -> Publication:
    """The CRL that counts."""
    blob, examined = copy
    violations: list[Violation] = []
    crl = examined.decoding.replay(violations)
    check_crl_issuer(examined, ca, violations)
    check_crl_dates(crl, inquiry.at, inquiry.note_dates, violations)
    embedded = blob.origin is Origin.EMBEDDED
    if embedded:
        violations = [violation.with_context(f"the embedded CRL of the {ca}") for violation in violations]
        inquiry.policy.enforce(
            [
                violation._replace(fatal=True).reclassify(Rule.RTA_CRL_CURRENT)
                for violation in violations
                if inquiry.policy.rejects(violation)
            ]
        )
    warnings = (
        tuple(violations) if embedded or not violations else inquiry.accept(violations, f"the CRL {blob.location}")
    )
    inquiry.entry.weight += MEMBER_BYTES * len(crl.revoked)
    where = "an embedded CRL" if embedded else blob.location
    return Publication(crl.revoked, where, blob.origin, blob.digest, crl.next_update or 0, warnings)


def newest_crl(inquiry: Inquiry, ca: Authority, copies: list[CrlCopy]) -> tuple[Blob, Publication]:
    """Where there is no manifest to name it."""
    notes: list[Violation] = []
    signed = _signed(inquiry, ca, copies, notes)
    newest = currency.by_precedence(signed or copies[:1], _issue, inquiry.note_dates)[0]
    current = validate_crl(inquiry, ca, newest)
    current.warnings += tuple(notes)
    _add_revocations(inquiry, current, [copy for copy in signed if copy.blob.origin is Origin.LOOSE], newest)
    return newest.blob, current


def add_given_revocations(inquiry: Inquiry, ca: Authority, current: Publication) -> None:
    """A user who hands us a CRL expects it to count, even if the cache has yet to catch up with it."""
    if given := inquiry.material.loose.crls(ca.certificate.key_id):
        notes: list[Violation] = []
        _add_revocations(inquiry, current, _signed(inquiry, ca, given, notes), None)
        current.warnings += tuple(notes)


def _add_revocations(inquiry: Inquiry, current: Publication, given: list[CrlCopy], newest: CrlCopy | None) -> None:
    for copy in currency.revoking_crls(given, _issue, inquiry.note_dates, inquiry.validation_time.live):
        revoked = copy.examined.decoding.replay([]).revoked
        if copy is not newest and not revoked <= current.revoked:
            current.revoked |= revoked
            current.revoked_by += f" or {copy.blob.location}"
            inquiry.entry.weight += MEMBER_BYTES * len(revoked)
