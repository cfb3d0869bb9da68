"""Reads job lists in CSV, which have a header row of job keys."""

import codecs
import csv
import re
import shlex
from collections.abc import Iterable, Iterator
from contextlib import suppress
from enum import Enum, auto

from ..rules import limits
from ..rules.catalogue import Rule
from ..rules.violations import ValidationError
from ..support.text import quoted
from . import job_lines
from .job_lines import COMMENTS, KEYS, MAPPING_KEYS, NOT_UTF8, JobBuffer, JobLine, Piece, decode_json, trimmed

_SEPARATORS = ",;\t|"
_SEP_LINE = re.compile(rb'(?i)"?sep=([!#-~\t])"?[,;\s]*')
_OBJECT_KEYS = frozenset(("object", "object_base64"))
_LABEL_KEYS = ("object", "id")
_LIKE_AN_OBJECT = re.compile(r"(?i).*\.(sig|sme|rsc|rsm|rta|der|pem|cms|p7s|b64)|MI[\w+/=-]{60,}")
_TITLE_LINES = 1000
_LONGEST_KEY = 40  # characters, with room for spaces
_VALUE_SEPARATORS = {
    **dict.fromkeys(("files", "nameless", "resources"), "\n"),
    **dict.fromkeys(("digests", "audience"), "[\n,;]"),
    "nameless_base64": "[,;]",  # base64 may be wrapped, so a line end parts nothing
}


def _decode(line: bytes) -> str:
    return line.decode("utf-8", "surrogateescape").removeprefix("\ufeff")


def _encode(text: str) -> bytes:
    return text.encode("utf-8", "surrogateescape")


def _escaped(cell: str) -> str:
    """Writes each byte that is not UTF-8 as an escape."""
    return cell if cell.isascii() else _encode(cell).decode(errors="backslashreplace")


def _cells(line: bytes, separator: str) -> list[str]:
    """Splits one line into its cells. A line that is not CSV has none."""
    try:
        return [cell.strip() for cell in next(csv.reader([_decode(line)], delimiter=separator, skipinitialspace=True))]
    except csv.Error:
        return []


def _key(cell: str) -> str:
    """Turns the name of a column, such as "Files in", into a job key."""
    return re.sub(r"[\s-]+", "_", _escaped(cell).strip().lower())


def _separator_of_header(line: bytes, separators: str = _SEPARATORS) -> str | None:
    """Returns the separator that splits a header into the most cells, or None if the line is not a header.

    A header is a row with an object column. The path of a file that happens to be called so is not one.
    """
    candidates = [
        separator for separator in separators if not _OBJECT_KEYS.isdisjoint(map(_key, _cells(line, separator)))
    ]
    if not candidates or job_lines.is_file(line):
        return None
    return max(candidates, key=lambda separator: len(_cells(line, separator)))


def begins_table(line: bytes) -> bool:
    """Returns whether a line is a header, or a `sep=` line that declares the separator."""
    return bool(_SEP_LINE.fullmatch(line) or line.lower() == b"sep=" or _separator_of_header(line))


def check_not_a_row(line: bytes) -> None:
    """Raises ValidationError if a line, in a list that has no header, is a row or a mistyped header."""
    for separator in _SEPARATORS:
        cells = _cells(line, separator)
        if len(cells) > 1 and any(_key(cell) in KEYS or job_lines.is_file(_encode(cell)) for cell in cells):
            advice = "name its columns after job keys, in a header row such as id,object,files,resources"
            message = f"the job list has the CSV row {quoted(line, 60)}, but no header with an object column; {advice}"
            raise ValidationError(Rule.JOB_SYNTAX, message)


def _may_be_a_job(line: bytes, separator: str) -> bool:
    """Guesses whether a line above the header is a misplaced job rather than a title."""
    cells = _cells(line, separator)
    if any(job_lines.is_file(_encode(cell)) for cell in cells):
        return True
    if trimmed(line).startswith(COMMENTS):
        return False
    for cell in cells:
        if _LIKE_AN_OBJECT.fullmatch(cell):
            return True
        if " " not in cell and job_lines.resembles_path(_encode(cell)):
            return True
    return False


def _columns(number: int, cells: list[str], ignored: frozenset[str]) -> list[str]:
    """Checks the header, and returns the key of each column, or "" for a column with no name."""
    keys = list(map(_key, cells))
    for index, key in enumerate(keys):
        if not key or key in ignored:
            continue
        if key not in KEYS:
            advice = f"if it demands nothing, add `--ignore-column {shlex.quote(_escaped(cells[index][:40]))}`"
            columns = f"The columns of a job are {', '.join(sorted(KEYS))}"
            problem = f"the unknown column {quoted(cells[index], 40)}; {advice}. {columns}"
        elif key in keys[:index]:
            problem = f"the column {key} twice; put several values in one cell, each on a line of its own"
        else:
            continue
        raise ValidationError(Rule.JOB_SYNTAX, f"the header on line {number} of the job list has {problem}")
    return keys


def _lines(pieces: Iterator[Piece]) -> Iterator[tuple[int, bytes | None]]:
    """Takes no piece beyond the line that it last gave."""
    buffer, number = JobBuffer(), 0
    for number, piece, ends_line in pieces:
        buffer.add(piece)
        if ends_line:
            yield number, buffer.take()
    yield number, buffer.take()


def rows(pieces: Iterator[Piece], ignored_columns: Iterable[str]) -> Iterator[JobLine]:
    """Finds the header, below any titles and `sep=` line, and yields a job for each row after it."""
    ignored = frozenset(map(_key, ignored_columns))
    separators = _SEPARATORS
    titles: list[tuple[int, bytes]] = []
    for number, line in _lines(pieces):
        if line is None or len(line) > csv.field_size_limit() or len(titles) > _TITLE_LINES:
            break
        declared = _SEP_LINE.fullmatch(_encode(_decode(line)).lstrip())
        if declared:
            separators = declared[1].decode()
            continue
        is_comment = trimmed(line).startswith(COMMENTS)
        separator = None if is_comment else _separator_of_header(line, separators)
        if separator:
            columns = _columns(number, _cells(line, separator), ignored)
            for title_number, title in titles:
                if _may_be_a_job(title, separator):
                    yield JobLine(title_number, b"", f"looks like a job, but stands above the header on line {number}")
            yield from _Rows(separator, columns, ignored).jobs(pieces)
            return
        if line.strip():
            titles.append((number, line))
    raise ValidationError(Rule.JOB_SYNTAX, "the job list has no header with an object column that fits its sep= line")


class _Place(Enum):
    CELL_START = auto()
    UNQUOTED = auto()
    QUOTED = auto()
    AFTER_QUOTE = auto()  # That quote has closed the cell, unless another follows.
    BROKEN = auto()  # The csv module will refuse the row, which then ends with its line.


def _place_after(piece: bytes, place: _Place, separator: bytes) -> _Place:
    """Follows the quotes of a row as the csv module does, so that its end can be found without holding the row."""
    at = 0
    while at < len(piece) and place is not _Place.BROKEN:
        if place is _Place.AFTER_QUOTE:
            place = {b'"': _Place.QUOTED, separator: _Place.CELL_START}.get(piece[at : at + 1], _Place.BROKEN)
            at += 1
            continue
        quote = piece.find(b'"', at)
        if place is not _Place.QUOTED and (before := piece[at : quote if quote >= 0 else None].rstrip(b" ")):
            place = _Place.CELL_START if before.endswith(separator) else _Place.UNQUOTED
        if quote < 0:
            break
        place = {_Place.CELL_START: _Place.QUOTED, _Place.QUOTED: _Place.AFTER_QUOTE}.get(place, place)
        at = quote + 1
    return place


class _Rows:
    """Reads the rows that follow the header."""

    def __init__(self, separator: str, columns: list[str], ignored: frozenset[str]) -> None:
        self._separator = separator
        self._columns = columns
        self._ignored = {index for index, key in enumerate(columns) if key in ignored}
        # These describe the row being read, which spans several lines if a quoted cell does.
        self._first_line = 0
        self._has_line_end = True

    def jobs(self, pieces: Iterator[Piece]) -> Iterator[JobLine]:
        # The csv module's default limit is too small for an object_base64 cell.
        csv.field_size_limit(max(csv.field_size_limit(), 2 * limits.JOB_LINE_BYTES))
        buffer, place, number = JobBuffer(), _Place.CELL_START, 0
        for number, piece, ends_line in pieces:
            self._has_line_end = ends_line
            if not self._first_line:
                self._first_line, piece = number, piece.removeprefix(codecs.BOM_UTF8)
            place = _place_after(piece, place, self._separator.encode())
            buffer.add(piece)
            if ends_line and place is _Place.QUOTED:
                buffer.add(b"\n")
            elif ends_line:
                yield from self._row(buffer.take())
                self._first_line, place = 0, _Place.CELL_START
        if place is _Place.QUOTED:
            yield JobLine(
                self._first_line, b"", f"opens a quote that is still open when the list ends, on line {number}"
            )
        elif self._first_line:
            yield from self._row(buffer.take())

    def _row(self, text: bytes | None) -> Iterator[JobLine]:
        """Yields the row's job, unless the row is empty or the header."""
        if text is None:
            yield JobLine(self._first_line, None)
            return
        if job_lines.has_too_many_values(text):
            yield JobLine(self._first_line, b"", job_lines.TOO_MANY_VALUES)
            return
        try:
            row = next(
                csv.reader([_decode(text) + "\n"], delimiter=self._separator, skipinitialspace=True, strict=True)
            )
        except csv.Error as error:
            yield JobLine(self._first_line, b"", f"is not usable CSV: {error}")
            return
        cells = [cell.strip() for cell in row]
        if any(cells) and not self._repeats_header(cells):
            yield self._job(self._without_ignored(cells))

    def _without_ignored(self, cells: list[str]) -> list[str]:
        """Empties the cells of the ignored columns, so that nothing in them can matter."""
        if not self._ignored:
            return cells
        return ["" if index in self._ignored else cell for index, cell in enumerate(cells)]

    def _repeats_header(self, cells: list[str]) -> bool:
        """Returns whether a row is the header again, as in lists that were joined.

        A different header raises ValidationError, because the cells below it would be taken for other keys.
        """
        keys = [_key(cell[:_LONGEST_KEY]) for cell in self._without_ignored(cells)]
        if len(self._columns) == 1 or _OBJECT_KEYS.isdisjoint(keys):
            return False
        if keys == self._without_ignored(self._columns):
            return True
        has_several_keys = len(KEYS.intersection(keys)) > 1
        repeats_object_column = any(
            key in _OBJECT_KEYS and key == column for key, column in zip(keys, self._columns, strict=False)
        )
        if has_several_keys or repeats_object_column:
            problem = "is a second header, which differs from the first; the rest of the list was not read"
            raise ValidationError(Rule.JOB_SYNTAX, f"line {self._first_line} of the job list {problem}")
        return False

    def _job(self, cells: list[str]) -> JobLine:
        fields = {key: cell for key, cell in zip(self._columns, cells, strict=False) if key and cell}
        problem = self._problem(cells)
        if not problem:
            try:
                return JobLine.of(self._first_line, {key: _value(key, cell) for key, cell in fields.items()})
            except ValueError as error:
                problem = str(error)
        known = {key: _escaped(fields[key]) for key in _LABEL_KEYS if key in fields}
        return JobLine.of(self._first_line, known, problem)

    def _problem(self, cells: list[str]) -> str | None:
        """Returns why a row is not a job, in the form of `JobLine.problem`, or None if it is one."""
        columns = self._columns
        noun = "cells" if len(cells) > 1 else "cell"
        counts = f"{len(cells)} {noun}, but the header has {len(columns)}"
        if len(cells) > len(columns):  # Even an empty cell may have been pushed out by a separator inside a value.
            return f"has {counts}; put quotes around a value that contains {quoted(self._separator)}"
        if any(columns[len(cells) :]):
            return f"has {counts}; give every cell, even an empty one"
        last = len(cells) - 1
        if not self._has_line_end and not cells[last] and columns[last] and last not in self._ignored:
            return "ends with an empty cell and no line end, so the list may be cut short; if not, add a line end"
        for index, cell in enumerate(cells):
            if not _is_utf8(cell):
                return f"{NOT_UTF8} (the value is {quoted(_encode(cell), 60)})"
            if cell and not columns[index]:
                return f"has {quoted(cell, 40)} in column {index + 1}, which has no name in the header"
        return None


def _is_utf8(cell: str) -> bool:
    """Returns whether a cell is free of the surrogates that `_decode` puts in place of invalid bytes."""
    return cell.isascii() or not re.search("[\udc80-\udcff]", cell)


def _value(key: str, cell: str) -> object:
    """Converts a cell to the value that its key would have in JSON. Raises ValueError."""
    if key in ("type", "canon"):
        return cell.lower()
    if key in MAPPING_KEYS:
        return _mapping_value(key, cell)
    if key not in _VALUE_SEPARATORS:
        return cell
    if cell.startswith("["):
        with suppress(ValueError, RecursionError):  # A file's name may begin with a bracket too.
            return decode_json(cell)
    values = _split(cell, _VALUE_SEPARATORS[key])
    if not values:
        return [cell]  # A cell of nothing but separators must not pass for an empty list.
    return values


def _mapping_value(key: str, cell: str) -> object:
    """Reads a JSON object, or lines such as NAME=PATH. Raises ValueError."""
    if cell.startswith("{"):
        with suppress(ValueError, RecursionError):  # A file's name may begin with a brace too.
            return decode_json(cell)
    paths: dict[str, str] = {}
    for line in _split(cell, "\n"):
        name, _, path = map(str.strip, line.partition("="))
        if not name or not path or name in paths:
            raise ValueError(f"has an unusable {key}: write NAME={MAPPING_KEYS[key]}, one to a line and each name once")
        paths[name] = path
    return paths


def _split(cell: str, pattern: str) -> list[str]:
    return [value.strip() for value in re.split(pattern, cell) if value.strip()]
