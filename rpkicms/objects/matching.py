"""Compares a caller's file with what was signed."""

from ..inputs.demands import Demands
from ..inputs.signed_files import SignedFile
from ..rules.catalogue import Rule
from ..rules.violations import ValidationError, Violation
from ..verdict import FileOutcome


def outcome(
    file: SignedFile, digest: bytes | None, violation: Violation | None, violations: list[Violation]
) -> FileOutcome:
    shown = digest.hex() if digest else None
    if violation is None:
        return FileOutcome(file.label, file.name, True, None, "matches", shown)
    violations.append(violation.with_context(file.label))
    return FileOutcome(file.label, file.name, False, violation.rule.id, violation.message, shown)


def match_one(
    demands: Demands, signed: bytes, form: str, rule: Rule, violations: list[Violation]
) -> tuple[FileOutcome, ...]:
    """For content that signs a single file, whose name plays no part."""
    if demands.folders:
        raise ValidationError(
            Rule.JOB_FILES, "only a checklist names files that can be sought in a folder; give the file itself"
        )
    if len(demands.files) > 1:
        raise ValidationError(Rule.JOB_FILES, f"the object signs one file, but {len(demands.files)} were given")
    for file in demands.files:
        digest = violation = None
        try:
            if (digest := file.digest(form)) != signed:
                other = file.form_matching(signed) if rule is Rule.RTA_DIGEST else None
                hint = f"; it would match with --canon {other}" if other else file.explain_mismatch([signed])
                violation = Violation(rule, f"is not the data that was signed{hint}")
        except ValidationError as error:
            violation = error.violation
        return (outcome(file, digest, violation, violations),)
    return ()
