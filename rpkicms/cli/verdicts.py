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
from .advice import ReportContext, advice_for, checking_command
from .common import NO_VERDICT, format_reports, print_reports
from .reports import Advice, Line, Report, Tone, command_line, field

_NO_FILE = (Rule.RSC_ENTRY_UNUSED.id, Rule.RTA_DIGEST_UNCHECKED.id)


class TextReports:
    """Each piece of advice is given once: with the first verdict that earns it, or in a `long` run at the end."""

    def __init__(self, context: ReportContext, advice_at_end: bool) -> None:
        self.finish = partial(_finish_report, context)
        self._advice_at_end = advice_at_end
        self._advised: dict[str, str] = {}  # with the rule that first called for it

    def text(self, records: Iterable[Report]) -> str:
        return format_reports(map(self._advising_once, records))

    def _advising_once(self, report: Report) -> Report:
        if report.advice is None:
            return report
        is_repeat = report.advice.text in self._advised
        self._advised.setdefault(report.advice.text, report.advice.reason)
        return report._replace(advice=None) if is_repeat or self._advice_at_end else report

    def close(self) -> None:
        if self._advice_at_end and self._advised:
            lines = (Line("  ", f"{reason}: {text}") for text, reason in self._advised.items())
            print_reports([Report(None, "What to try", Tone.HELPFUL, tuple(lines))])


def _finish_report(context: ReportContext, validation: Validation) -> tuple[Outcome, str | None, Report]:
    return validation.verdict.outcome, validation.verdict.reason, report_of(validation, context)


def report_of(validation: Validation, context: ReportContext) -> Report:
    verdict = validation.verdict
    name = verdict.object or "(data)"
    if verdict.id is not None:
        name += f" (id {verdict.id})"
    if verdict.valid and verdict.path_checked and verdict.type in ("rsc", "rta") and not verdict.files:
        return _without_file(name, validation, context)
    result = [field("Result", verdict.message)] if verdict.valid else []
    reported = _NO_FILE if not verdict.valid and _each_entry_was_tried(validation) else ()
    lines = *result, *_detail_lines(verdict), *_warning_lines(verdict, reported)
    text = advice_for(validation, context)
    advice = Advice(verdict.reason, text) if verdict.reason and text else None
    return Report(name, *_headline(validation, context), lines, advice)


def _each_entry_was_tried(validation: Validation) -> bool:
    """Whether a file was given with the name or the hash of each entry."""
    files = validation.verdict.files
    names, digests = {file.name for file in files}, {file.digest for file in files}
    entries = validation.rpki_object.entries if isinstance(validation.rpki_object, Checklist) else ()
    return all((name and name.decode("latin-1") in names) or hash.hex() in digests for name, hash in entries)


def _headline(validation: Validation, context: ReportContext) -> tuple[str, Tone]:
    verdict = validation.verdict
    if verdict.valid:
        if verdict.path_checked or (context.with_path and not validation.rpki_object.has_path):
            return "VALID", Tone.GOOD
        return "VALID IN FORM ONLY: not verified, so it proves nothing", Tone.DOUBTFUL
    if verdict.reason in NO_VERDICT:
        return "NO VERDICT", Tone.BAD
    if verdict.outcome == "undetermined":
        return "UNDETERMINED: could not be verified", Tone.DOUBTFUL
    if verdict.object in context.non_objects:
        return "INVALID as a signature, and not checked as a signed file", Tone.BAD
    return "INVALID", Tone.BAD


def _without_file(name: str, validation: Validation, context: ReportContext) -> Report:
    verdict, names, advice = validation.verdict, None, None
    if isinstance(validation.rpki_object, Checklist):
        entries = validation.rpki_object.entries
        names = [None if entry is None else entry.decode("latin-1") for entry, _ in entries]
        shown = [one or f"a nameless file ({hash.hex()[:16]})" for one, (_, hash) in zip(names, entries, strict=True)]
        lines = [field("Checklist", shown, Tone.DOUBTFUL)]
    else:
        lines = [field("Attests", "one file, whose name it does not give", Tone.DOUBTFUL)]
    lines += *_detail_lines(verdict), *_warning_lines(verdict, _NO_FILE)
    if context.verifying and context.repeated_options is None:
        advice = Advice("no file checked", 'give the job "files", "files_in" or "nameless"')
    elif context.repeated_options is not None and not context.corrected:
        lines.append(field("Try", f"to check the file{'s' * (len(names or ()) > 1)}, run:", Tone.HELPFUL))
        lines.append(command_line(checking_command(verdict.object, names, context.repeated_options)))
    return Report(name, "VALID signature, but no file was checked", Tone.DOUBTFUL, tuple(lines), advice)


def _detail_lines(verdict: Verdict) -> Iterator[Line]:
    for number, error in enumerate(verdict.errors):
        yield field(
            "Also" if number else "Cause",
            _format_finding(error),
            Tone.BAD if verdict.outcome == "invalid" else Tone.DOUBTFUL,
        )
    reported = {error.reason for error in verdict.errors}
    for file in verdict.files:
        if file.reason not in reported:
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
        yield field("Expires", f"{_format_time(verdict.expires)}, the end of the {whose} itself")
    if verdict.valid_until:
        yield field("Check again", f"{_format_time(verdict.valid_until)}, when the data behind this verdict lapses")


def _warning_lines(verdict: Verdict, reported: tuple[str, ...]) -> Iterator[Line]:
    """Leaves out the rules whose warning would say again what has been `told`."""
    return (
        field("Warning", _format_finding(one), Tone.DOUBTFUL) for one in verdict.warnings if one.reason not in reported
    )


def _format_finding(finding: Finding) -> str:
    return f"{finding.message} [{finding.reason}, {finding.source}]"


def _format_time(when: datetime) -> str:
    return rfc3339(int(when.timestamp()))
