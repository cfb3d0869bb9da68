"""The formats in which verdicts are written for programs: JSON Lines and CSV."""

import io
import json
import re
import sys
from collections.abc import Callable, Iterable
from datetime import datetime
from typing import Any, NamedTuple, Protocol, get_args

from ..objects import describe_payload
from ..pipeline import Validation
from ..pipeline.validation import JobDigests
from ..support.text import printable, with_formula_guards
from ..support.times import rfc3339
from ..verdict import Outcome

_COLUMNS = (
    *("object", "id", "type", "valid", "outcome", "reason", "message", "errors", "warnings", "resources"),
    *("files", "content", "purpose", "audience", "trust_anchor", "path_checked", "expires", "valid_until"),
    *("retryable", "digests", "key_ids"),
)
_MAX_CELL_UNITS = 32_000  # Excel spills a cell of more than 32,767 UTF-16 units into the next row.
_NO_RECORD = "is not in this format"
_CUT_SHORT = "... (cut short; --json has it all)"


class Result(NamedTuple):
    """What the main process needs of one verdict, to count it and to print it."""

    outcome: str
    reason: str | None
    cause: str  # This is the message of a failure, and is empty for a valid input.
    has_files: bool
    retryable: bool
    record: Any  # Its type is what the format's `text` takes. It is None if nothing is to be printed.
    digests: JobDigests | None = None
    warnings: tuple[str, ...] = ()  # their rule ids
    evidence_problem: str | None = None
    report_cells: tuple[str, ...] = ()  # only for --report

    @classmethod
    def of(cls, validation: Validation, record: Any) -> Result:
        verdict = validation.verdict
        cause = "" if verdict.valid else verdict.message
        warnings = tuple([warning.reason for warning in verdict.warnings])
        return cls(
            verdict.outcome,
            verdict.reason,
            cause,
            bool(verdict.files),
            verdict.retryable,
            record,
            validation.digests,
            warnings,
            validation.evidence_problem,
        )


class Recorded(NamedTuple):
    """A record that an earlier run wrote. Its text is as the format has `spelled` it, and is empty for a null."""

    result: Result
    object: str
    id: str
    valid_until: str
    expires: str


def id_as_text(id: object) -> str:
    if id is None:
        return ""
    return id if isinstance(id, str) else json.dumps(id, ensure_ascii=False)


class Format(Protocol):
    """An output format. It makes a record of each verdict where that is reached, and joins them in the main process."""

    @property
    def finish(self) -> Callable[[Validation], Result]:
        """Return the function that makes a result. It may run in a worker, so it must be picklable."""

    def text(self, records: Iterable[Any]) -> str:
        """Return the text to write for the next records."""


def only_failed(finish: Callable[[Validation], Result], validation: Validation) -> Result:
    """Wrap a format's `finish` for --only-failed, so that a valid input is counted but gets no record."""
    if validation.verdict.valid:
        return Result.of(validation, None)
    return finish(validation)


class JsonLines:
    header = ""

    @staticmethod
    def finish(validation: Validation) -> Result:
        return Result.of(validation, validation.verdict.to_json() + "\n")

    def text(self, records: Iterable[str]) -> str:
        return "".join(records)

    def spelled(self, text: str) -> str:
        return text

    def may_begin(self, torn: bytes) -> bool:
        """Return whether a line that was cut short may be the start of a record."""
        start = b'{"object": '
        return start.startswith(torn[: len(start)])

    def read(self, line: bytes) -> Recorded:
        """Raises ValueError, with the rest of a sentence, for a line that is not a record."""
        try:
            record = json.loads(line)
            warnings = [warning["reason"] for warning in record["warnings"]]
            label, id = record["object"] or "", id_as_text(record["id"])
            return _recorded(record, label, id, record.get("retryable") is True, warnings)
        except ValueError, KeyError, TypeError, RecursionError:
            raise ValueError(_NO_RECORD) from None


def _recorded(record: dict[str, Any], label: str, id: str, retryable: bool, warnings: list[str]) -> Recorded:
    outcome, message = record["outcome"], record["message"]
    reason, until, expires = (record[key] or "" for key in ("reason", "valid_until", "expires"))
    if outcome not in get_args(Outcome) or not all(isinstance(text, str) for text in (reason, message, until, expires)):
        raise ValueError(_NO_RECORD)
    result = Result(outcome, reason or None, message, bool(record["files"]), retryable, None, warnings=tuple(warnings))
    return Recorded(result, label, id, until, expires)


class NoOutput:
    """The format of --quiet, in which verdicts are only counted."""

    @staticmethod
    def finish(validation: Validation) -> Result:
        return Result.of(validation, None)

    def text(self, records: Iterable[None]) -> str:
        return ""


def cell_text(value: str) -> str:
    """Make a value safe for a spreadsheet: never a formula, never too long, and on one line."""
    text = with_formula_guards(printable(value))
    if len(text) > _MAX_CELL_UNITS // 2:  # A character is at most two units, so shorter text always fits.
        encoded = text.encode("utf-16-le")
        max_bytes = 2 * _MAX_CELL_UNITS
        if len(encoded) > max_bytes:
            text = encoded[:max_bytes].decode("utf-16-le", "ignore") + _CUT_SHORT
    return text


def _format_cell(value: str | None) -> str:
    text = cell_text(value or "")
    if re.search('[",;]', text):
        return '"' + text.replace('"', '""') + '"'
    return text


def format_time(when: datetime | None) -> str | None:
    return rfc3339(int(when.timestamp())) if when else None


class Csv:
    def __init__(self, to_stdout: bool) -> None:
        self.header = ",".join(_COLUMNS) + "\r\n"
        self._has_begun = False
        if not (to_stdout and sys.stdout.isatty()):
            # Without the byte-order mark, Excel reads UTF-8 as the local code page.
            self.header = "\ufeff" + self.header
            if to_stdout and isinstance(sys.stdout, io.TextIOWrapper):
                sys.stdout.reconfigure(encoding="utf-8")

    @staticmethod
    def finish(validation: Validation) -> Result:
        verdict = validation.verdict
        content = verdict.content
        cells = (
            verdict.object,
            id_as_text(verdict.id),
            verdict.type,
            str(verdict.valid).lower(),
            verdict.outcome,
            verdict.reason,
            verdict.message,
            " ".join(dict.fromkeys(error.reason for error in verdict.errors)),
            " ".join(dict.fromkeys(warning.reason for warning in verdict.warnings)),
            " ".join(verdict.resources),
            " | ".join(f"{file.file}: {file.message}" for file in verdict.files),
            ", ".join(describe_payload(content)) if content else None,
            verdict.purpose,
            verdict.audience,
            " ".join(dict.fromkeys(signer.trust_anchor for signer in verdict.signers)),
            str(verdict.path_checked).lower(),
            format_time(verdict.expires),
            format_time(verdict.valid_until),
            str(verdict.retryable).lower(),
            " ".join(file.digest for file in verdict.files if file.digest),
            " ".join(signer.key_id for signer in verdict.signers),
        )
        return Result.of(validation, ",".join(map(_format_cell, cells)) + "\r\n")

    def text(self, records: Iterable[str]) -> str:
        header = "" if self._has_begun else self.header
        self._has_begun = True
        return header + "".join(records)

    def spelled(self, text: str) -> str:
        """Leaves out the apostrophe before a formula, which a value has only at the start of a cell."""
        return cell_text(text).lstrip("'")

    def may_begin(self, torn: bytes) -> bool:
        """Any line may be a record that was cut short."""
        return True

    def read(self, line: bytes) -> Recorded:
        """Raises ValueError, with the rest of a sentence, for a line that is not a record."""
        import csv  # Only a resumed run needs it.

        try:
            record = dict(zip(_COLUMNS, next(csv.reader([line.decode()], strict=True)), strict=True))
        except ValueError, csv.Error:
            raise ValueError(_NO_RECORD) from None
        label, id = record["object"].lstrip("'"), record["id"].lstrip("'")
        return _recorded(record, label, id, record["retryable"] == "true", record["warnings"].split())
