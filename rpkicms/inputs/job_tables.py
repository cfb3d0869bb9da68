"""Job lists in CSV, with a header row of job keys."""

import csv
import re
from collections.abc import Iterator
from contextlib import suppress

from ..rules import limits
from ..rules.catalogue import Rule
from ..rules.violations import ValidationError
from ..support.text import quoted
from . import job_lines
from .job_lines import COMMENTS, KEYS, NOT_UTF8, JobLine, Line, decode_json, trimmed

_SEPARATORS = ",;\t|"
_SEP_LINE = re.compile(rb'(?i)"?sep=([!#-~\t])"?[,;\s]*')
_OBJECT_KEYS = frozenset(("object", "object_base64"))
_LABEL_KEYS = frozenset(("object", "id"))
_LIKE_AN_OBJECT = re.compile(r"(?i).*\.(sig|sme|rsc|rsm|rta|der|pem|cms|p7s|b64)|MI[\w+/=-]{60,}")
_TITLE_LINES = 1000
_VALUE_SEPARATORS = {"files": "\n", "nameless": "\n", "resources": "\n", "digests": "[\n,;]", "audience": "[\n,;]"}


def _decode(line: bytes) -> str:
    return line.decode("utf-8", "surrogateescape").removeprefix("\ufeff")


def _encode(text: str) -> bytes:
    return text.encode("utf-8", "surrogateescape")


def _cells(line: bytes, separator: str) -> list[str]:
    try:
        return [cell.strip() for cell in next(csv.reader([_decode(line)], delimiter=separator, skipinitialspace=True))]
    except csv.Error:
        return []


def _key(cell: str) -> str:
    return re.sub(r"[\s-]+", "_", cell.strip().lower())


def _separator_of_header(line: bytes, separators: str = _SEPARATORS) -> str | None:
    """A header is a row with an object column. A file that happens to be called so is none."""
    found = (candidate for candidate in separators if not _OBJECT_KEYS.isdisjoint(map(_key, _cells(line, candidate))))
    separator = max(found, key=lambda candidate: len(_cells(line, candidate)), default=None)
    return None if separator is None or job_lines.is_file(line) else separator


def begins_table(line: bytes) -> bool:
    return bool(_SEP_LINE.fullmatch(line) or line.lower() == b"sep=" or _separator_of_header(line))


def check_not_a_row(line: bytes) -> None:
    """Raises ValidationError if a line, in a list that has no header, is a row or a mistyped header."""
    for cells in (_cells(line, separator) for separator in _SEPARATORS):
        if len(cells) > 1 and any(_key(cell) in KEYS or job_lines.is_file(_encode(cell)) for cell in cells):
            advice = "begin it with a header row of job keys, such as object,files"
            message = f"the job list has the CSV row {quoted(line, 60)}, but no header with an object column; {advice}"
            raise ValidationError(Rule.JOB_SYNTAX, message)


def _may_be_a_job(line: bytes, separator: str) -> bool:
    """Of a line above the header."""
    cells = _cells(line, separator)
    if any(job_lines.is_file(_encode(cell)) for cell in cells):
        return True
    return not trimmed(line).startswith(COMMENTS) and any(
        _LIKE_AN_OBJECT.fullmatch(cell) or (" " not in cell and job_lines.resembles_path(_encode(cell)))
        for cell in cells
    )


def _columns(number: int, cells: list[str]) -> list[str]:
    """The key of each column, or "" for one with no name."""
    keys = list(map(_key, cells))
    for index, key in enumerate(keys):
        if key and key not in KEYS:
            problem = f"the unknown column {quoted(cells[index], 40)}; the columns are {', '.join(sorted(KEYS))}"
        elif key and key in keys[:index]:
            problem = f"the column {key} twice; put several values in one cell, each on a line of its own"
        else:
            continue
        raise ValidationError(Rule.JOB_SYNTAX, f"the header on line {number} of the job list has {problem}")
    return keys


def rows(lines: Iterator[Line]) -> Iterator[JobLine]:
    separators = _SEPARATORS
    above: list[tuple[int, bytes]] = []
    for number, line, _ in lines:
        if line is None or len(line) > csv.field_size_limit() or len(above) > _TITLE_LINES:
            break
        if declared := _SEP_LINE.fullmatch(_encode(_decode(line)).lstrip()):
            separators = declared[1].decode()
        elif not trimmed(line).startswith(COMMENTS) and (separator := _separator_of_header(line, separators)):
            columns = _columns(number, _cells(line, separator))
            for index, title in above:
                if _may_be_a_job(title, separator):
                    yield JobLine(index, b"", f"looks like a job, but stands above the header on line {number}")
            yield from _Rows(lines, separator, columns).jobs()
            return
        elif line.strip():
            above.append((number, line))
    raise ValidationError(Rule.JOB_SYNTAX, "the job list has no header with an object column that fits its sep= line")


class _Rows:
    """What follows the header."""

    def __init__(self, lines: Iterator[Line], separator: str, columns: list[str]) -> None:
        self._lines, self._separator, self._columns = lines, separator, columns
        self._first_line = self._last_line = self._size = 0  # of the row being read
        self._has_line_end = True
        self._is_exhausted = False

    def _decoded_lines(self) -> Iterator[str]:
        for number, line, ended in self._lines:
            self._last_line, self._has_line_end = number, ended
            self._first_line = self._first_line or self._last_line
            self._size += limits.JOB_LINE_BYTES + 1 if line is None else len(line)
            if line is None or self._size > limits.JOB_LINE_BYTES:  # where the next row begins cannot be told
                limit = f"the limit of {limits.JOB_LINE_BYTES:,} bytes"
                raise ValidationError(
                    Rule.JOB_SYNTAX, f"the row on line {self._first_line} of the job list is longer than {limit}"
                )
            self._size += 1
            yield _decode(line) + "\n"
        self._is_exhausted = True

    def jobs(self) -> Iterator[JobLine]:
        csv.field_size_limit(max(csv.field_size_limit(), 2 * limits.JOB_LINE_BYTES))  # for object_base64
        reader = csv.reader(self._decoded_lines(), delimiter=self._separator, skipinitialspace=True, strict=True)
        while True:
            self._first_line = self._size = 0
            try:
                cells = [cell.strip() for cell in next(reader)]
            except StopIteration:
                return
            except csv.Error as error:
                unclosed = f"opens a quote that is still open when the list ends, on line {self._last_line}"
                yield JobLine(self._first_line, b"", unclosed if self._is_exhausted else f"is not usable CSV: {error}")
            else:
                if any(cells) and not self._repeats_header(cells):
                    yield self._job(cells)

    def _repeats_header(self, cells: list[str]) -> bool:
        """As in lists that were joined. Under another header, the cells after it would be taken for other keys."""
        keys = [_key(cell) for cell in cells if len(cell) < 20]
        if len(self._columns) == 1 or _OBJECT_KEYS.isdisjoint(keys):
            return False
        if keys == self._columns:
            return True
        if len(KEYS.intersection(keys)) > 1 or any(
            key in _OBJECT_KEYS and key == column for key, column in zip(keys, self._columns, strict=False)
        ):
            problem = "is a second header, which differs from the first; the rest of the list was not read"
            raise ValidationError(Rule.JOB_SYNTAX, f"line {self._first_line} of the job list {problem}")
        return False

    def _job(self, cells: list[str]) -> JobLine:
        fields = {key: cell for key, cell in zip(self._columns, cells, strict=False) if key and cell}
        if not (problem := self._problem(cells)):
            try:
                return JobLine.of(self._first_line, {key: _value(key, cell) for key, cell in fields.items()})
            except ValueError as error:
                problem = str(error)
        known = {key: cell for key, cell in fields.items() if key in _LABEL_KEYS and _is_utf8(cell)}
        return JobLine.of(self._first_line, known, problem)

    def _problem(self, cells: list[str]) -> str | None:
        columns = self._columns
        counts = f"{len(cells)} cell{'s' * (len(cells) > 1)}, but the header has {len(columns)}"
        if len(cells) > len(columns):  # even an empty one may have been pushed out by a separator inside a value
            return f"has {counts}; put quotes around a value that contains {quoted(self._separator)}"
        if any(columns[len(cells) :]):
            return f"has {counts}; give every cell, even an empty one"
        if not self._has_line_end and not cells[-1] and columns[len(cells) - 1]:
            return "ends with an empty cell and no line end, so the list may be cut short; if not, add a line end"
        for index, cell in enumerate(cells):
            if not _is_utf8(cell):
                return f"{NOT_UTF8} (the value is {quoted(_encode(cell), 60)})"
            if cell and not columns[index]:
                return f"has {quoted(cell, 40)} in column {index + 1}, which has no name in the header"
        return None


def _is_utf8(cell: str) -> bool:
    return cell.isascii() or not re.search("[\udc80-\udcff]", cell)


def _value(key: str, cell: str) -> object:
    """What the key would have in JSON. Raises ValueError."""
    if key in ("type", "canon"):
        return cell.lower()
    if key != "file_as" and key not in _VALUE_SEPARATORS:
        return cell
    if cell.startswith("{" if key == "file_as" else "["):
        with suppress(ValueError, RecursionError):  # a file's name may begin so too
            return decode_json(cell)
    values = [value.strip() for value in re.split(_VALUE_SEPARATORS.get(key, "\n"), cell) if value.strip()]
    if key != "file_as":
        return values or [cell]
    pairs = {name.strip(): path.strip() for name, _, path in (value.partition("=") for value in values)}
    if len(pairs) < len(values) or not all(pairs) or not all(pairs.values()):
        raise ValueError("has an unusable file_as: write NAME=PATH, one to a line and each name once")
    return pairs
