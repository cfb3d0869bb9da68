"""This module turns verdicts into text that says what was verified, and what was not."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from datetime import datetime
from functools import partial

from ...objects import describe_payload
from ...objects.checklist import Checklist
from ...objects.signed import UnknownObject
from ...pipeline import Validation
from ...results.formats import Result
from ...rules.catalogue import Rule
from ...support.times import rfc3339
from ...verdict import Finding, Verdict
from ..common import NO_VERDICT
from .advice import ReportContext, advice_for, checking_command
from .printing import format_reports, print_reports
from .reports import Advice, Line, Report, Tone, command_line, field

# These warnings say that a file that the object signs was not checked.
_NO_FILE = (Rule.RSC_ENTRY_UNUSED.id, Rule.RTA_DIGEST_UNCHECKED.id)


class TextReports:
    """The output format for a person.

    Each piece of advice is printed once: with the first verdict that calls for it, or by `close` if `advice_at_end`.
    """

    def __init__(self, context: ReportContext, advice_at_end: bool) -> None:
        self.finish = partial(_finish_report, context)
        self._advice_at_end = advice_at_end
        self._advised: dict[str, str] = {}  # This maps each piece of advice to the reason that first called for it.

    def text(self, records: Iterable[Report]) -> str:
        return format_reports(map(self._advising_once, records))

    def _advising_once(self, report: Report) -> Report:
        if report.advice is None:
            return report
        is_repeat = report.advice.text in self._advised
        self._advised.setdefault(report.advice.text, report.advice.reason)
        if is_repeat or self._advice_at_end:
            return report._replace(advice=None)
        return report

    def close(self) -> None:
        """Print the advice that was held back for the end."""
        if self._advice_at_end and self._advised:
            lines = (Line("  ", f"{reason}: {text}") for text, reason in self._advised.items())
            print_reports([Report(name=None, headline="What to try", tone=Tone.HELPFUL, lines=tuple(lines))])


def _finish_report(context: ReportContext, validation: Validation) -> Result:
    return Result.of(validation, report_of(validation, context))


def report_of(validation: Validation, context: ReportContext) -> Report:
    report, verdict = _plain_report(validation, context), validation.verdict
    if verdict.valid and any(warning.reason == Rule.FETCH_FAILED.id for warning in verdict.warnings):
        conjunction = "and" if "but" in report.headline else "but"
        return report._replace(headline=f"{report.headline}, {conjunction} it may be out of date", tone=Tone.DOUBTFUL)
    return report


def _plain_report(validation: Validation, context: ReportContext) -> Report:
    verdict = validation.verdict
    name = verdict.object or "(data)"
    if verdict.id is not None:
        name += f" (id {verdict.id})"
    if verdict.valid and verdict.path_checked and verdict.type in ("rsc", "rta") and not verdict.files:
        return _without_file(name, validation, context)
    lines = []
    if verdict.valid:
        lines.append(field("Result", verdict.message))
    lines += _detail_lines(verdict, context.verbose)
    # If each entry was tried, the errors already say why one was not matched.
    omitted = _NO_FILE if not verdict.valid and _each_entry_was_tried(validation) else ()
    lines += _warning_lines(verdict, omitted, context.verbose)
    text = advice_for(validation, context)
    advice = Advice(verdict.reason, text) if verdict.reason and text else None
    headline, tone = _headline(validation, context)
    return Report(name=name, headline=headline, tone=tone, lines=tuple(lines), advice=advice)


def _each_entry_was_tried(validation: Validation) -> bool:
    """Return whether each checklist entry, if there are any, has the name or the hash of a file that was given."""
    if not isinstance(validation.rpki_object, Checklist):
        return True
    files = validation.verdict.files
    names = {file.name for file in files}
    digests = {file.digest for file in files}
    for name, digest in validation.rpki_object.entries:
        name_was_given = name and name.decode("latin-1") in names
        if not name_was_given and digest.hex() not in digests:
            return False
    return True


def _headline(validation: Validation, context: ReportContext) -> tuple[str, Tone]:
    verdict = validation.verdict
    if verdict.valid:
        if verdict.path_checked and isinstance(validation.rpki_object, UnknownObject):
            return "VALID wrapper, but its payload was not judged", Tone.DOUBTFUL
        has_no_issuer = validation.rpki_object is not None and not validation.rpki_object.has_path
        if verdict.path_checked or (context.with_path and has_no_issuer):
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
    """Report on a valid signature that was compared with no file, and say how to compare one."""
    verdict = validation.verdict
    entry_names: list[str | None] | None = None
    if isinstance(validation.rpki_object, Checklist):
        entry_names = []
        labels = []
        for encoded_name, digest in validation.rpki_object.entries:
            entry_name = None if encoded_name is None else encoded_name.decode("latin-1")
            entry_names.append(entry_name)
            labels.append(entry_name or f"a nameless file ({digest.hex()[:16]})")
        lines = [field("Checklist", labels, Tone.DOUBTFUL)]
    else:
        lines = [field("Attests", "one file, whose name it does not give", Tone.DOUBTFUL)]
    lines += _detail_lines(verdict, context.verbose)
    lines += _warning_lines(verdict, _NO_FILE, context.verbose)

    advice = None
    if context.verifying and context.repeated_options is None:  # The input came from a job list.
        advice = Advice("no file checked", 'give the job "files", "files_in" or "nameless"')
    elif context.repeated_options is not None and not context.corrected:
        noun = "files" if entry_names and len(entry_names) > 1 else "file"
        lines.append(field("Try", f"to check the {noun}, run:", Tone.HELPFUL))
        lines.append(command_line(checking_command(verdict.object, entry_names, context.repeated_options)))
    headline = "VALID signature, but no file was checked"
    return Report(name=name, headline=headline, tone=Tone.DOUBTFUL, lines=tuple(lines), advice=advice)


def _detail_lines(verdict: Verdict, verbose: bool) -> Iterator[Line]:
    error_tone = Tone.BAD if verdict.outcome == "invalid" else Tone.DOUBTFUL
    for number, error in enumerate(verdict.errors):
        label = "Cause" if number == 0 else "Also"
        yield field(label, _format_finding(error), error_tone)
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
    if verbose:
        for signer in verdict.signers:
            yield field("Key", signer.key_id)
            yield field("  serial", f"{signer.serial:x}")
            for certificate in signer.path:
                yield field("  issued by", f"{certificate.subject} ({certificate.location})")
            yield field("  anchor", signer.trust_anchor)
    elif verdict.signers:
        yield field("Anchor", list(dict.fromkeys(signer.trust_anchor for signer in verdict.signers)))
    if verdict.valid_until and (verbose or not verdict.manifests_checked):
        yield field("Manifests", "checked" if verdict.manifests_checked else "not checked")
    if verdict.expires:
        noun = "certificate" if verdict.type and verdict.type.endswith(("-cert", "-root")) else "signature"
        yield field("Expires", f"{_format_time(verdict.expires)}, the end of the {noun} itself")
    if verdict.valid_until:
        yield field("Check again", f"{_format_time(verdict.valid_until)}, when the data behind this verdict lapses")


def _warning_lines(verdict: Verdict, omitted: tuple[str, ...], verbose: bool) -> Iterator[Line]:
    """Yield the warnings, except those for the `omitted` reasons, which would repeat what the report says.

    One CA's habit can earn the same warning for each of its files, so only `verbose` gives more than one for a rule.
    """
    by_reason: dict[str, list[Finding]] = defaultdict(list)
    for warning in verdict.warnings:
        if warning.reason not in omitted:
            by_reason[warning.reason].append(warning)
    for first, *others in by_reason.values():
        if verbose or not others:
            yield from (field("Warning", _format_finding(warning), Tone.DOUBTFUL) for warning in (first, *others))
        else:
            more = f"and {len(others)} more like it, which --verbose shows"
            yield field("Warning", f"{_format_finding(first)}; {more}", Tone.DOUBTFUL)


def _format_finding(finding: Finding) -> str:
    return f"{finding.message} [{finding.reason}, {finding.source}]"


def _format_time(when: datetime) -> str:
    return rfc3339(int(when.timestamp()))
