"""From what the stages gave to a verdict. This is the one place where a verdict becomes valid."""

from collections.abc import Iterable
from functools import lru_cache, partial
from typing import NamedTuple

from ..objects.base import Context
from ..resources import resources_from_set
from ..rules.catalogue import Rule
from ..rules.violations import LENIENT, Policy, Violation
from ..trust.validated import public_certificate
from ..verdict import FileOutcome, Finding, Signer, Verdict
from .validation import Validation

# libcrypto may refuse an object that breaks one of these rules even if its signature is sound. So `check` does not also
# report that refusal as a bad signature.
_RULES_THAT_HIDE_THE_SIGNATURE = frozenset(
    {
        *(rule for rule in Rule if rule.id.startswith("cms.attrs.")),
        *(Rule.CMS_SIGNER_COUNT, Rule.CMS_SIGNER_SID, Rule.CMS_SIGNER_DIGESTALG, Rule.CMS_SIGNER_SIGALG),
        *(Rule.CMS_DIGESTALGS, Rule.CMS_UNSIGNEDATTRS, Rule.CERT_KEY),
    }
)
_NO_PATH = Violation(Rule.PATH_ISSUER_MISSING, "no issuer is named, so there is no path", lasting=True)
_MOST_VIOLATIONS_TO_MEMOISE = 7


class _Findings(NamedTuple):
    errors: tuple[Finding, ...]  # with the cause first
    warnings: tuple[Finding, ...]
    is_conclusive: bool  # whether the cause shows the object to be bad
    is_retryable: bool  # whether each error may pass


def verdict_for(validation: Validation, context: Context) -> Verdict:
    violations, policy = validation.violations, context.policy
    if validation.internal_error:
        error = f"{type(validation.internal_error).__name__}: {validation.internal_error}"
        violations = [Violation(Rule.JOB_INTERNAL, f"rpkicms failed, so there is no verdict: {error}")]
    elif len(violations) > 1 and not context.is_verifying:
        violations = _without_consequences(violations, policy)
    if violations and "fresh" in context.task.required and not policy.rejects_any(violations):
        violations = _demanding_freshness(violations)

    if len(violations) <= _MOST_VIOLATIONS_TO_MEMOISE:
        findings = _memoised_findings(policy, *violations)
    else:
        findings = _findings(policy, *violations)
    if findings.errors:
        return _not_valid(validation, findings)

    rpki_object = validation.rpki_object
    if validation.passed_every_stage and rpki_object is not None:
        needs_path = context.task.with_path and rpki_object.has_path
        if validation.is_authenticated or not needs_path:
            return _valid(validation, rpki_object.summary(validation.files, context), findings.warnings)
    # Some rule should have said what is wrong. Fail closed all the same.
    return _not_valid(validation, _findings(policy, *violations, _NO_PATH))


def verdict_without_running(validation: Validation, violation: Violation) -> Verdict:
    return _not_valid(validation, _findings(LENIENT, violation))


def _findings(policy: Policy, *violations: Violation) -> _Findings:
    """Sorts the violations into errors and warnings."""
    cause = policy.cause(violations)
    errors = [violation for violation in violations if policy.rejects(violation)]
    warnings = [violation for violation in violations if not policy.rejects(violation)]
    if cause is None:
        return _Findings(errors=(), warnings=_distinct(warnings), is_conclusive=False, is_retryable=False)
    return _Findings(
        errors=_distinct([cause, *errors]),
        warnings=_distinct(warnings),
        is_conclusive=cause.conclusive,
        is_retryable=all(error.is_transient for error in errors),
    )


_memoised_findings = lru_cache(maxsize=256)(_findings)  # most objects of a batch earn the same warnings


def _distinct(violations: Iterable[Violation]) -> tuple[Finding, ...]:
    first: dict[tuple[Rule, str], Violation] = {}
    for violation in violations:
        first.setdefault((violation.rule, violation.topic or violation.message), violation)
    return tuple(Finding(violation.rule.id, violation.message) for violation in first.values())


def _without_consequences(violations: list[Violation], policy: Policy) -> list[Violation]:
    """Leaves out libcrypto's refusal where an error that explains it is already named."""
    broken = {violation.rule for violation in violations if policy.rejects(violation) and violation.conclusive}
    consequences = set()
    if broken - {Rule.CERT_UNUSABLE, Rule.CMS_SIGNATURE}:
        consequences.add(Rule.CERT_UNUSABLE)
    if broken & _RULES_THAT_HIDE_THE_SIGNATURE:
        consequences.add(Rule.CMS_SIGNATURE)
    return [violation for violation in violations if violation.rule not in consequences]


def _demanding_freshness(violations: list[Violation]) -> list[Violation]:
    """Embedded CRLs give way to published ones only if a fetch succeeds, so else it is of no use to try again."""
    has_failed_fetch = any(violation.rule is Rule.FETCH_FAILED for violation in violations)
    demanding = []
    for violation in violations:
        if violation.rule in (Rule.FETCH_FAILED, Rule.RTA_CRL_EMBEDDED):
            violation = violation._replace(
                fatal=True, indeterminate=True, lasting=violation.lasting or not has_failed_fetch
            )
        demanding.append(violation)
    return demanding


def _valid(validation: Validation, summary: str, warnings: tuple[Finding, ...]) -> Verdict:
    claims, path = validation.claims, validation.path
    assert claims is not None and validation.rpki_object is not None
    if path is None:  # only its form was checked, so the verdict names no resources and no signer
        if validation.rpki_object.has_path:
            summary += "; profile only: no issuer, path or revocation was checked"
        return Verdict(
            object=validation.label,
            id=validation.id,
            type=validation.type,
            valid=True,
            outcome="valid",
            message=f"valid {summary}",
            warnings=warnings,
            _content_json=claims.content_json,
        )

    own = validation.certificates.own
    expires = min([certificate.not_after for certificate in own], default=None)
    valid_until = min(path.valid_until, claims.valid_until)
    signers = []
    # An anchor has a certificate but no link, and a CRL has a link but no certificate. Neither has a signer.
    for certificate, link in zip(own, path.links, strict=False):
        signer = Signer(
            key_id=certificate.key_id.hex(),
            serial=certificate.serial,
            _make_certificate=partial(public_certificate, certificate, "embedded"),
            _path=link.issuer.ca.path,
            _trust_anchor=link.issuer.ca.anchor_name,
        )
        signers.append(signer)
    return Verdict(
        object=validation.label,
        id=validation.id,
        type=validation.type,
        valid=True,
        outcome="valid",
        message=f"valid {summary}",
        warnings=warnings,
        resources=resources_from_set(claims.resources),
        files=validation.files,
        signers=tuple(signers),
        path_checked=True,
        manifests_checked=path.manifests_checked,
        purpose=claims.purpose,
        audience=claims.audience,
        _valid_until=valid_until if expires is None else min(valid_until, expires),
        _expires=expires,
        _content_json=claims.content_json,
    )


def _not_valid(validation: Validation, findings: _Findings) -> Verdict:
    cause = findings.errors[0]
    path_checked = validation.is_authenticated and not validation.internal_error
    return Verdict(
        object=validation.label,
        id=validation.id,
        type=validation.type,
        valid=False,
        outcome="invalid" if findings.is_conclusive else "undetermined",
        retryable=findings.is_retryable,
        reason=cause.reason,
        message=cause.message,
        errors=findings.errors,
        warnings=findings.warnings,
        files=_files_of_a_refusal(validation, path_checked),
        path_checked=path_checked,
    )


def _files_of_a_refusal(validation: Validation, path_checked: bool) -> tuple[FileOutcome, ...]:
    """A match with content that is not authentic shows nothing, so then only a mismatch is reported."""
    files = validation.files
    if files and path_checked:
        return files
    has_a_mismatch = any(not file.valid and file.digest for file in files)  # one with no digest was unreadable
    if has_a_mismatch:
        return tuple(_unchecked(file.file, file.name) if file.valid else file for file in files)
    return tuple(_unchecked(file.label, file.name) for file in validation.expected.files)


def _unchecked(label: str, name: str | None) -> FileOutcome:
    return FileOutcome(file=label, name=name, valid=False, reason=None, message="not checked", digest=None)
