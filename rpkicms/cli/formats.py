"""The formats in which verdicts are written for programs: JSON Lines and CSV."""

import io
import json
import re
import sys
from collections.abc import Callable, Iterable
from datetime import datetime
from typing import Protocol, TypeVar

from ..objects import describe_payload
from ..pipeline import Validation
from ..support.text import printable
from ..support.times import rfc3339
from ..verdict import Outcome

R = TypeVar("R")


class Format(Protocol[R]):
    @property
    def finish(self) -> Callable[[Validation], tuple[Outcome, str | None, R | None]]:
        """Gives the outcome, the reason and the record. It runs in a worker, so it can be pickled."""

    def text(self, records: Iterable[R]) -> str:
        """What to write for the next records."""


def only_failed(
    finish: Callable[[Validation], tuple[Outcome, str | None, R | None]], validation: Validation
) -> tuple[Outcome, str | None, R | None]:
    return ("valid", None, None) if validation.verdict.valid else finish(validation)


class JsonLines:
    @staticmethod
    def finish(validation: Validation) -> tuple[Outcome, str | None, str]:
        verdict = validation.verdict
        return verdict.outcome, verdict.reason, verdict.to_json()

    def text(self, records: Iterable[str]) -> str:
        return "\n".join([*records, ""])


class NoOutput:
    @staticmethod
    def finish(validation: Validation) -> tuple[Outcome, str | None, str]:
        return validation.verdict.outcome, validation.verdict.reason, ""

    def text(self, records: Iterable[str]) -> str:
        return ""


_COLUMNS = (
    *("object", "id", "type", "valid", "outcome", "reason", "message", "errors", "warnings", "resources"),
    *("files", "content", "purpose", "audience", "trust_anchor", "path_checked", "expires", "valid_until"),
)
_MAX_CELL_UNITS = 32_000  # Excel spills a cell of more than 32,767 UTF-16 units into the next row
# A cell also starts after a semicolon where that is the separator, as in much of Europe.
# The last four signs are the full-width forms of the first.
_FORMULA = re.compile(r"""(^|;)(?=[ "]*[-=+@\uff0d\uff1d\uff0b\uff20])""")


def _format_cell(value: str | None) -> str:
    text = _FORMULA.sub(r"\1'", printable(value or ""))
    if len(text) > _MAX_CELL_UNITS // 2 and len(units := text.encode("utf-16-le")) > 2 * _MAX_CELL_UNITS:
        text = units[: 2 * _MAX_CELL_UNITS].decode("utf-16-le", "ignore") + "... (cut short; --json has it all)"
    return '"' + text.replace('"', '""') + '"' if re.search('[",;]', text) else text


def _format_time(when: datetime | None) -> str | None:
    return rfc3339(int(when.timestamp())) if when else None


class Csv:
    def __init__(self) -> None:
        # Without the byte-order mark, Excel reads UTF-8 as the local code page.
        self._header = ("" if sys.stdout.isatty() else "\ufeff") + ",".join(_COLUMNS) + "\r\n"
        if isinstance(sys.stdout, io.TextIOWrapper) and not sys.stdout.isatty():
            sys.stdout.reconfigure(encoding="utf-8")

    @staticmethod
    def finish(validation: Validation) -> tuple[Outcome, str | None, str]:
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
        )
        return verdict.outcome, verdict.reason, ",".join(map(_format_cell, cells)) + "\r\n"

    def text(self, records: Iterable[str]) -> str:
        header, self._header = self._header, ""
        return header + "".join(records)
