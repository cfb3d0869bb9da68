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
from ..support.text import printable
from ..support.times import rfc3339
from ..verdict import Outcome, Verdict

_COLUMNS = (
    *("object", "id", "type", "valid", "outcome", "reason", "message", "errors", "warnings", "resources"),
    *("files", "content", "purpose", "audience", "trust_anchor", "path_checked", "expires", "valid_until"),
    *("retryable", "digests", "key_ids"),
)
_MAX_CELL_UNITS = 32_000  # Excel spills a cell of more than 32,767 UTF-16 units into the next row.
_CUT_SHORT = "... (cut short; --json has it all)"
# This finds where a spreadsheet would start a formula: at the start of a cell, and also after a semicolon, which is the
# separator in much of Europe. The last four signs are the full-width forms of the first four.
_FORMULA = re.compile(r"""(^|;)(?=[ "]*[-=+@\uff0d\uff1d\uff0b\uff20])""")


class Result(NamedTuple):
    """What the main process needs of one verdict, to count it and to print it."""

    outcome: str
    reason: str | None
    cause: str  # This is the message of a failure, and is empty for a valid input.
    has_files: bool
    record: Any  # Its type is what the format's `text` takes. It is None if nothing is to be printed.

    @classmethod
    def of(cls, verdict: Verdict, record: Any) -> "Result":
        cause = "" if verdict.valid else verdict.message
        return cls(verdict.outcome, verdict.reason, cause, bool(verdict.files), record)


class Recorded(NamedTuple):
    """A record that an earlier run wrote. Its text is as the format has `spelled` it, and is empty for a null."""

    result: Result
    object: str
    id: str
    type: str
    purpose: str
    audience: str
    path_checked: bool
    key_ids: list[str]
    # Each of these is None if the record was cut short there.
    files: set[str] | None
    digests: set[str] | None
    resources: str | None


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
        return Result.of(validation.verdict, None)
    return finish(validation)


class JsonLines:
    @staticmethod
    def finish(validation: Validation) -> Result:
        return Result.of(validation.verdict, validation.verdict.to_json())

    def text(self, records: Iterable[str]) -> str:
        return "\n".join([*records, ""])

    def spelled(self, text: str) -> str:
        return text

    def may_begin(self, torn: bytes) -> bool:
        """Return whether a line that was cut short may be the start of a record."""
        start = b'{"object": '
        return start.startswith(torn[: len(start)])

    def read(self, line: bytes) -> Recorded:
        """Raises ValueError for a line that is not a record."""
        try:
            record = json.loads(line)
            return Recorded(
                result=_recorded_result(record),
                object=record["object"] or "",
                id=id_as_text(record["id"]),
                type=record["type"] or "",
                purpose=record["purpose"] or "",
                audience=record["audience"] or "",
                path_checked=record["path_checked"],
                key_ids=[signer["key_id"] for signer in record["signers"]],
                files={file["file"] for file in record["files"]},
                digests={file["digest"] for file in record["files"]},
                resources=" ".join(record["resources"]),
            )
        except (KeyError, TypeError, RecursionError):
            raise ValueError from None


def _recorded_result(record: dict[str, Any]) -> Result:
    outcome, reason, message = record["outcome"], record["reason"] or None, record["message"]
    if outcome not in get_args(Outcome) or not isinstance(reason, str | None) or not isinstance(message, str):
        raise ValueError
    return Result(outcome, reason, cause=message, has_files=bool(record["files"]), record=None)


class NoOutput:
    """The format of --quiet, in which verdicts are only counted."""

    @staticmethod
    def finish(validation: Validation) -> Result:
        return Result.of(validation.verdict, None)

    def text(self, records: Iterable[None]) -> str:
        return ""


def _cell_text(value: str) -> str:
    """Make a value safe for a spreadsheet: never a formula, never too long, and on one line."""
    text = _FORMULA.sub(r"\1'", printable(value))
    if len(text) > _MAX_CELL_UNITS // 2:  # A character is at most two units, so shorter text always fits.
        encoded = text.encode("utf-16-le")
        max_bytes = 2 * _MAX_CELL_UNITS
        if len(encoded) > max_bytes:
            text = encoded[:max_bytes].decode("utf-16-le", "ignore") + _CUT_SHORT
    return text


def _format_cell(value: str | None) -> str:
    text = _cell_text(value or "")
    if re.search('[",;]', text):
        return '"' + text.replace('"', '""') + '"'
    return text


def _format_time(when: datetime | None) -> str | None:
    return rfc3339(int(when.timestamp())) if when else None


class Csv:
    def __init__(self, to_stdout: bool) -> None:
        self._header = ",".join(_COLUMNS) + "\r\n"  # This becomes empty once it has been written or read.
        if not (to_stdout and sys.stdout.isatty()):
            # Without the byte-order mark, Excel reads UTF-8 as the local code page.
            self._header = "\ufeff" + self._header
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
            _format_time(verdict.expires),
            _format_time(verdict.valid_until),
            str(verdict.retryable).lower(),
            " ".join(file.digest for file in verdict.files if file.digest),
            " ".join(signer.key_id for signer in verdict.signers),
        )
        return Result.of(verdict, ",".join(map(_format_cell, cells)) + "\r\n")

    def text(self, records: Iterable[str]) -> str:
        header = self._header
        self._header = ""  # Only the first records come with it.
        return header + "".join(records)

    def spelled(self, text: str) -> str:
        """Leaves out the apostrophe before a formula, which a value has only at the start of a cell."""
        return _cell_text(text).lstrip("'")

    def may_begin(self, torn: bytes) -> bool:
        """Return whether a line that was cut short may be the start of the header or of a record."""
        return not self._header or self._header.encode().startswith(torn)

    def read(self, line: bytes) -> Recorded | None:
        """Return None for the header, which must come first. Raises ValueError for any other line but a record."""
        if self._header:
            if line != self._header.encode():
                raise ValueError
            self._header = ""
            return None
        import csv  # Only a resumed run needs it.

        try:
            cells = next(csv.reader([line.decode()], strict=True))
        except csv.Error:
            raise ValueError from None
        record = dict(zip(_COLUMNS, cells, strict=True))
        files, digests, resources = record["files"], record["digests"], record["resources"]
        labels = {label.lstrip("'") for label in f"{files} | ".split(": matches | ")}
        return Recorded(
            result=_recorded_result(record),
            object=record["object"].lstrip("'"),
            id=record["id"].lstrip("'"),
            type=record["type"],
            purpose=record["purpose"],
            audience=record["audience"],
            path_checked=record["path_checked"] == "true",
            key_ids=record["key_ids"].split(),
            files=None if files.endswith(_CUT_SHORT) else labels,
            digests=None if digests.endswith(_CUT_SHORT) else set(digests.split()),
            resources=None if resources.endswith(_CUT_SHORT) else resources,
        )
