"""Compares a caller's file with what was signed."""

from ..inputs.demands import Demands
from ..inputs.signed_files import SignedFile
from ..rules.catalogue import Rule
from ..rules.faults import Fault, Refusal
from ..verdict import FileOutcome


def outcome(file: SignedFile, digest: bytes | None, fault: Fault | None, found: list[Fault]) -> FileOutcome:
    shown = digest.hex() if digest else None
    if fault is None:
        return FileOutcome(file.label, file.name, True, None, "matches", shown)
    found.append(fault.about(file.label))
    return FileOutcome(file.label, file.name, False, fault.rule.id, fault.message, shown)


def match_one(demands: Demands, signed: bytes, form: str, rule: Rule, found: list[Fault]) -> tuple[FileOutcome, ...]:
    """For content that signs a single file, whose name plays no part."""
    if demands.folders:
        raise Refusal(
            Rule.JOB_FILES, "only a checklist names files that can be sought in a folder; give the file itself"
        )
    if len(demands.files) > 1:
        raise Refusal(Rule.JOB_FILES, f"the object signs one file, but {len(demands.files)} were given")
    for file in demands.files:
        digest = fault = None
        try:
            if (digest := file.digest(form)) != signed:
                other = file.form_matching(signed) if rule is Rule.RTA_DIGEST else None
                hint = f"; it would match with --canon {other}" if other else file.explain_mismatch([signed])
                fault = Fault(rule, f"is not the data that was signed{hint}")
        except Refusal as refusal:
            fault = refusal.fault
        return (outcome(file, digest, fault, found),)
    return ()
