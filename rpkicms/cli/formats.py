"""The formats in which verdicts are written for programs: JSON Lines and CSV."""

import io
import json
import re
import sys
from collections.abc import Callable, Iterable
from datetime import datetime
from typing import Any, NamedTuple, Protocol

from ..objects import describe_payload
from ..pipeline import Validation
from ..support.text import printable
from ..support.times import rfc3339
from ..verdict import Outcome

_COLUMNS = (
    *("object", "id", "type", "valid", "outcome", "reason", "message", "errors", "warnings", "resources"),
    *("files", "content", "purpose", "audience", "trust_anchor", "path_checked", "expires", "valid_until"),
    "retryable",
)
_MAX_CELL_UNITS = 32_000  # Excel spills a cell of more than 32,767 UTF-16 units into the next row.
# This finds where a spreadsheet would start a formula: at the start of a cell, and also after a semicolon, which is the
# separator in much of Europe. The last four signs are the full-width forms of the first four.
_FORMULA = re.compile(r"""(^|;)(?=[ "]*[-=+@\uff0d\uff1d\uff0b\uff20])""")


class Result(NamedTuple):
    """What the main process needs of one verdict, to count it and to print it."""

    outcome: Outcome
    reason: str | None
    record: Any  # Its type is what the format's `text` takes. It is None if nothing is to be printed.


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
        return Result("valid", None, None)
    return finish(validation)


class JsonLines:
    @staticmethod
    def finish(validation: Validation) -> Result:
        verdict = validation.verdict
        return Result(verdict.outcome, verdict.reason, verdict.to_json())

    def text(self, records: Iterable[str]) -> str:
        return "\n".join([*records, ""])


class NoOutput:
    """The format of --quiet, in which verdicts are only counted."""

    @staticmethod
    def finish(validation: Validation) -> Result:
        return Result(validation.verdict.outcome, validation.verdict.reason, None)

    def text(self, records: Iterable[None]) -> str:
        return ""


def _format_cell(value: str | None) -> str:
    """Make a value safe for a spreadsheet: never a formula, never too long, and quoted where necessary."""
    text = _FORMULA.sub(r"\1'", printable(value or ""))
    if len(text) > _MAX_CELL_UNITS // 2:  # A character is at most two units, so shorter text always fits.
        encoded = text.encode("utf-16-le")
        max_bytes = 2 * _MAX_CELL_UNITS
        if len(encoded) > max_bytes:
            text = encoded[:max_bytes].decode("utf-16-le", "ignore") + "... (cut short; --json has it all)"
    if re.search('[",;]', text):
        return '"' + text.replace('"', '""') + '"'
    return text


def _format_time(when: datetime | None) -> str | None:
    return rfc3339(int(when.timestamp())) if when else None


class Csv:
    def __init__(self) -> None:
        self._header = ",".join(_COLUMNS) + "\r\n"
        if not sys.stdout.isatty():
            # Without the byte-order mark, Excel reads UTF-8 as the local code page.
            self._header = "\ufeff" + self._header
            if isinstance(sys.stdout, io.TextIOWrapper):
                sys.stdout.reconfigure(encoding="utf-8")

    @staticmethod
    def finish(validation: Validation) -> Result:
        verdict = validation.verdict
        content = verdict.content
        cells = (
            verdict.object,
            verdict.id if isinstance(verdict.id, str | None) else json.dumps(verdict.id, ensure_ascii=False),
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
            _format_time(verdict.expires),
            _format_time(verdict.valid_until),
            str(verdict.retryable).lower(),
        )
        return Result(verdict.outcome, verdict.reason, ",".join(map(_format_cell, cells)) + "\r\n")

    def text(self, records: Iterable[str]) -> str:
        header = self._header
        self._header = ""  # Only the first records come with it.
        return header + "".join(records)
