"""From what the stages found to a verdict. This is the one place where a verdict becomes valid."""

from collections.abc import Iterable
from functools import lru_cache
from typing import NamedTuple

from ..objects.base import Context, RpkiObject
from ..resources import resources_from_set
from ..rules.catalogue import Rule
from ..rules.violations import LENIENT, Policy, Violation
from ..support.times import FOREVER
from ..verdict import FileOutcome, Finding, Signer, Verdict
from .validation import Validation

# libcrypto refuses an object with one of these flaws whether or not its signature is sound.
_HIDE_THE_SIGNATURE = frozenset(
    {
        *(rule for rule in Rule if rule.id.startswith("cms.attrs.")),
        *(Rule.CMS_SIGNER_COUNT, Rule.CMS_SIGNER_SID, Rule.CMS_SIGNER_DIGESTALG, Rule.CMS_SIGNER_SIGALG),
        *(Rule.CMS_DIGESTALGS, Rule.CMS_UNSIGNEDATTRS, Rule.CERT_KEY),
    }
)
_PROFILE_ONLY = "; profile only: no issuer, path or revocation was checked"
_NO_PATH = Violation(Rule.PATH_ISSUER_MISSING, "no issuer is named, so there is no path")


class _Findings(NamedTuple):
    errors: tuple[Finding, ...] = ()  # with the cause first
    warnings: tuple[Finding, ...] = ()
    conclusive: bool = False


def _sort(policy: Policy, *violations: Violation) -> _Findings:
    cause = policy.cause(violations)
    errors = _distinct(violation for violation in (cause, *violations) if violation and policy.rejects(violation))
    return _Findings(
        errors, _distinct(f for f in violations if not policy.rejects(f)), bool(cause and cause.conclusive)
    )


_sort_few = lru_cache(maxsize=256)(_sort)  # most objects of a batch earn the same warnings
_NO_FINDINGS = _Findings()


def _distinct(violations: Iterable[Violation]) -> tuple[Finding, ...]:
    first: dict[tuple[Rule, str], Violation] = {}
    for violation in violations:
        first.setdefault((violation.rule, violation.topic or violation.message), violation)
    return tuple(Finding(violation.rule.id, violation.message) for violation in first.values())


def _without_echoes(violations: list[Violation], policy: Policy) -> list[Violation]:
    """Leaves out libcrypto's refusal where an error that explains it is already named."""
    errors = {violation.rule for violation in violations if policy.rejects(violation) and violation.conclusive}
    echoes = {Rule.CERT_UNUSABLE} if errors - {Rule.CERT_UNUSABLE, Rule.CMS_SIGNATURE} else set()
    if errors & _HIDE_THE_SIGNATURE:
        echoes.add(Rule.CMS_SIGNATURE)
    return [violation for violation in violations if violation.rule not in echoes]


def conclude(validation: Validation, context: Context) -> None:
    violations, policy = validation.violations, context.policy
    if validation.failure:
        failure = f"{type(validation.failure).__name__}: {validation.failure}"
        violations = [Violation(Rule.JOB_INTERNAL, f"rpkicms failed, so there is no verdict: {failure}")]
    elif len(violations) > 1 and not context.verifying:
        violations = _without_echoes(violations, policy)
    findings = (_sort_few if len(violations) < 8 else _sort)(policy, *violations) if violations else _NO_FINDINGS
    if not findings.errors:
        subject = validation.rpki_object
        if validation.finished and (subject.links or subject.vouched or not (context.with_path and subject.has_path)):
            validation.verdict = _valid(validation, subject, findings.warnings, context)
            return
        findings = _sort(policy, *violations, _NO_PATH)  # some rule should have said so; fail closed all the same
    validation.verdict = _not_valid(validation, findings, policy)


def refused(validation: Validation, violation: Violation) -> Verdict:
    return _not_valid(validation, _sort(LENIENT, violation), LENIENT)


def _valid(validation: Validation, subject: RpkiObject, warnings: tuple[Finding, ...], context: Context) -> Verdict:
    message = f"valid {subject.summary(context)}"
    links, vouched = subject.links, subject.vouched
    if not (links or vouched):
        message += _PROFILE_ONLY * subject.has_path
        return Verdict(
            validation.label,
            validation.id,
            subject.type,
            True,
            None,
            message,
            (),
            warnings,
            outcome="valid",
            _payload=subject.payload,
        )
    until, manifests = vouched or (subject.until or FOREVER, True)
    expires = None
    signers = []
    for number, own in enumerate(subject.certificates):
        if expires is None or own.not_after < expires:
            expires = own.not_after
        if links:
            issuer = links[number].issuer
            signers.append(Signer(own.key_id.hex(), own.serial, own.der, own.subject, issuer.ca.chain))
            until = min(until, expires, issuer.valid_until)
            manifests = manifests and issuer.manifests_checked
    return Verdict(
        validation.label, validation.id, subject.type, True, None, message, (), warnings,
        resources_from_set(subject.resources), subject.files, tuple(signers), manifests,
        subject.purpose, subject.audience, until,
        "valid", True, expires, subject.payload,
    )  # fmt: skip


def _not_valid(validation: Validation, findings: _Findings, policy: Policy) -> Verdict:
    subject, cause = validation.rpki_object, findings.errors[0]
    about_path = validation.violations[validation.before_path : validation.after_path]
    path_checked = bool(subject.links or subject.vouched) and not validation.failure and not policy.cause(about_path)
    files = subject.files if path_checked or any(not file.valid and file.digest for file in subject.files) else ()
    if not path_checked:  # a match with content that is not authentic shows nothing
        files = tuple(_unchecked(file.file, file.name) if file.valid else file for file in files)
    return Verdict(
        object=validation.label,
        id=validation.id,
        type=subject.type or validation.type,
        reason=cause.reason,
        message=cause.message,
        errors=findings.errors,
        warnings=findings.warnings,
        files=files or tuple(_unchecked(file.label, file.name) for file in validation.expected.files),
        outcome="invalid" if findings.conclusive else "undetermined",
        path_checked=path_checked,
    )


def _unchecked(label: str, name: str | None) -> FileOutcome:
    return FileOutcome(label, name, False, None, "not checked", None)
