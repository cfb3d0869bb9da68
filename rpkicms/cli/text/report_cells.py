"""The five cells that --report adds to a row, for a reader who does not know the RPKI."""

from collections.abc import Callable

from ...pipeline import Validation
from ...results.formats import Recorded, Result, format_time
from ...rules.catalogue import RULES, Rule
from .advice import Cause, ReportContext, advice_for, advice_for_cause
from .rule_help import HELP


def with_report_cells(finish: Callable[[Validation], Result], context: ReportContext, validation: Validation) -> Result:
    """Wrap a format's `finish`."""
    result, verdict = finish(validation), validation.verdict
    cells = _cells(result, verdict.message, advice_for(validation, context), format_time(verdict.expires) or "")
    return result._replace(report_cells=cells)


def cells_of_record(recorded: Recorded, context: ReportContext) -> tuple[str, ...]:
    result = recorded.result
    rule = RULES.get(result.reason or "")
    advice = rule and advice_for_cause(Cause(rule, result.outcome == "undetermined", result.retryable), context)
    return _cells(result, result.cause, advice, recorded.expires)


def _cells(result: Result, message: str, advice: str | None, expires: str) -> tuple[str, ...]:
    return result.outcome, result.reason or "", message, advice or _general_advice(result), expires


def _general_advice(result: Result) -> str:
    """The terminal leaves much to the message, but this column is what its reader goes by."""
    if result.outcome == "valid" and Rule.FETCH_FAILED.id in result.warnings:
        return "it may be out of date, because a fetch failed; run again with --require fresh"
    if result.outcome == "valid":
        return "" if result.has_files else "no file was checked, so this says nothing of any letter"
    rule = RULES.get(result.reason or "")
    if rule in HELP:
        return HELP[rule].remedy
    if result.outcome == "invalid":
        return "refuse it, and pass the message on to the sender"
    return "try again later" if result.retryable else "do not accept it; the message says what must change first"
