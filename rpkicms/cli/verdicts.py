"""Verdicts as text: what was shown, and what was not."""

from collections.abc import Iterable, Iterator
from datetime import datetime
from functools import partial

from ..objects import describe_payload
from ..objects.checklist import Checklist
from ..pipeline import Validation
from ..rules.catalogue import Rule
from ..support.times import rfc3339
from ..verdict import Finding, Outcome, Verdict
from .advice import Situation, advice_for, checking_command
from .common import NO_VERDICT, laid_out, show
from .reports import Advice, Report, Row, Tone, field, pasted

_NO_FILE = (Rule.RSC_ENTRY_UNUSED.id, Rule.RTA_DIGEST_UNCHECKED.id)


class Reports:
    """Each piece of advice is given once: with the first verdict that earns it, or in a `long` run at the end."""

    def __init__(self, situation: Situation, long: bool) -> None:
        self.finish = partial(_finish_report, situation)
        self._long = long
        self._advised: dict[str, str] = {}  # with the rule that first called for it

    def text(self, records: Iterable[Report]) -> str:
        return laid_out(map(self._advising_once, records))

    def _advising_once(self, report: Report) -> Report:
        if report.advice is None:
            return report
        given = report.advice.text in self._advised
        self._advised.setdefault(report.advice.text, report.advice.reason)
        return report._replace(advice=None) if given or self._long else report

    def close(self) -> None:
        if self._long and self._advised:
            rows = (Row("  ", f"{reason}: {text}") for text, reason in self._advised.items())
            show([Report(None, "What to try", Tone.HELPFUL, tuple(rows))])


def _finish_report(situation: Situation, validation: Validation) -> tuple[Outcome, str | None, Report]:
    return validation.verdict.outcome, validation.verdict.reason, report_of(validation, situation)


def report_of(validation: Validation, situation: Situation) -> Report:
    verdict = validation.verdict
    name = verdict.object or "(data)"
    if verdict.id is not None:
        name += f" (id {verdict.id})"
    if verdict.valid and verdict.path_checked and verdict.type in ("rsc", "rta") and not verdict.files:
        return _without_file(name, validation, situation)
    result = [field("Result", verdict.message)] if verdict.valid else []
    told = _NO_FILE if not verdict.valid and _each_entry_was_tried(validation) else ()
    rows = *result, *_rows(verdict), *_warnings(verdict, told)
    text = advice_for(validation, situation)
    advice = Advice(verdict.reason, text) if verdict.reason and text else None
    return Report(name, *_headline(validation, situation), rows, advice)


def _each_entry_was_tried(validation: Validation) -> bool:
    """Whether a file was given with the name or the hash of each entry."""
    files = validation.verdict.files
    names, digests = {file.name for file in files}, {file.digest for file in files}
    entries = validation.rpki_object.entries if isinstance(validation.rpki_object, Checklist) else ()
    return all((name and name.decode("latin-1") in names) or hash.hex() in digests for name, hash in entries)


def _headline(validation: Validation, situation: Situation) -> tuple[str, Tone]:
    verdict = validation.verdict
    if verdict.valid:
        if verdict.path_checked or (situation.with_path and not validation.rpki_object.has_path):
            return "VALID", Tone.GOOD
        return "VALID IN FORM ONLY: not verified, so it proves nothing", Tone.DOUBTFUL
    if verdict.reason in NO_VERDICT:
        return "NO VERDICT", Tone.BAD
    if verdict.outcome == "undetermined":
        return "UNDETERMINED: could not be verified", Tone.DOUBTFUL
    if verdict.object in situation.strays:
        return "INVALID as a signature, and not checked as a signed file", Tone.BAD
    return "INVALID", Tone.BAD


def _without_file(name: str, validation: Validation, situation: Situation) -> Report:
    verdict, names, advice = validation.verdict, None, None
    if isinstance(validation.rpki_object, Checklist):
        entries = validation.rpki_object.entries
        names = [None if entry is None else entry.decode("latin-1") for entry, _ in entries]
        shown = [one or f"a nameless file ({hash.hex()[:16]})" for one, (_, hash) in zip(names, entries, strict=True)]
        rows = [field("Checklist", shown, Tone.DOUBTFUL)]
    else:
        rows = [field("Attests", "one file, whose name it does not give", Tone.DOUBTFUL)]
    rows += *_rows(verdict), *_warnings(verdict, _NO_FILE)
    if situation.verifying and situation.kept is None:
        advice = Advice("no file checked", 'give the job "files", "files_in" or "nameless"')
    elif situation.kept is not None and not situation.mended:
        rows.append(field("Try", f"to check the file{'s' * (len(names or ()) > 1)}, run:", Tone.HELPFUL))
        rows.append(pasted(checking_command(verdict.object, names, situation.kept)))
    return Report(name, "VALID signature, but no file was checked", Tone.DOUBTFUL, tuple(rows), advice)


def _rows(verdict: Verdict) -> Iterator[Row]:
    for number, error in enumerate(verdict.errors):
        yield field(
            "Also" if number else "Cause", _cited(error), Tone.BAD if verdict.outcome == "invalid" else Tone.DOUBTFUL
        )
    told = {error.reason for error in verdict.errors}
    for file in verdict.files:
        if file.reason not in told:
            yield field("File", f"{file.file}: {file.message}")
    if content := verdict.content:
        yield field("Content", describe_payload(content))
    if verdict.resources:
        yield field("Resources", list(verdict.resources))
    if verdict.purpose:
        yield field("Purpose", verdict.purpose)
        yield field("Audience", str(verdict.audience))
    for signer in verdict.signers:
        yield field("Key", signer.key_id)
        yield field("  serial", f"{signer.serial:x}")
        for certificate in signer.path:
            yield field("  issued by", f"{certificate.subject} ({certificate.location})")
        yield field("  anchor", signer.trust_anchor)
    if verdict.valid_until:
        yield field("Manifests", "checked" if verdict.manifests_checked else "not checked")
    if verdict.expires:
        whose = "certificate" if verdict.type and verdict.type.endswith(("-cert", "-root")) else "signature"
        yield field("Expires", f"{_time(verdict.expires)}, the end of the {whose} itself")
    if verdict.valid_until:
        yield field("Check again", f"{_time(verdict.valid_until)}, when the data behind this verdict lapses")


def _warnings(verdict: Verdict, told: tuple[str, ...]) -> Iterator[Row]:
    """Leaves out the rules whose warning would say again what has been `told`."""
    return (field("Warning", _cited(one), Tone.DOUBTFUL) for one in verdict.warnings if one.reason not in told)


def _cited(finding: Finding) -> str:
    return f"{finding.message} [{finding.reason}, {finding.source}]"


def _time(validation_time: datetime) -> str:
    return rfc3339(int(validation_time.timestamp()))
