"""Reads job lists in CSV. `columns.py` says what their headers mean."""

import codecs
import csv
import re
from collections.abc import Iterator
from contextlib import suppress
from enum import Enum, auto
from typing import Protocol

from ..rules import limits
from ..rules.catalogue import Rule
from ..rules.violations import ValidationError
from ..support.text import quoted, without_formula_guards
from . import job_lines
from .columns import (
    MEND_THIS_ROW,
    REPORT_COLUMNS,
    SEPARATORS,
    Columns,
    Header,
    cells_of,
    decode,
    encode,
    escaped,
    is_utf8,
    key_of,
    separator_of_header,
)
from .job_lines import COMMENTS, KEYS, MAPPING_KEYS, NOT_UTF8, JobBuffer, JobInput, JobLine, Piece, decode_json, trimmed

_SEP_LINE = re.compile(rb'(?i)"?sep=([!#-~\t])"?[,;\s]*')
_LABEL_KEYS = ("object", "id")
_LIKE_AN_OBJECT = re.compile(r"(?i).*\.(sig|sme|rsc|rsm|rta|der|pem|cms|p7s|b64)|MI[\w+/=-]{60,}")
_TITLE_LINES = 1000
_SEVERAL_ROWS = "may hold several rows (if it is one, take the line ends out of its cell)"
_VALUE_SEPARATORS = {
    **dict.fromkeys(("files", "nameless", "resources"), "\n"),
    **dict.fromkeys(("digests", "audience"), "[\n,;]"),
    "nameless_base64": "[,;]",  # base64 may be wrapped, so a line end parts nothing
}


class RowKind(Enum):
    HEADER = auto()
    OTHER = auto()  # This is a title, a `sep=` line or an empty row.
    # Each of the rest gets a record.
    JOB = auto()
    MISSHAPEN = auto()  # Its cells may be missing or out of place.
    NOT_CSV = auto()
    TOO_LONG = auto()  # Its text has not been kept.

    @property
    def has_record(self) -> bool:
        return self not in (RowKind.HEADER, RowKind.OTHER)


class RowSink(Protocol):
    """Is given every row of a list as it stands there, each before its job is yielded."""

    def begin(self, header: Header, source: JobInput) -> None: ...

    def add(self, text: bytes, kind: RowKind) -> None: ...


def begins_table(line: bytes) -> bool:
    """Returns whether a line is a header, or a `sep=` line that declares the separator."""
    return bool(_SEP_LINE.fullmatch(line) or line.lower() == b"sep=" or separator_of_header(line))


def check_not_a_row(line: bytes) -> None:
    """Raises ValidationError if a line, in a list that has no header, is a row or a mistyped header."""
    for separator in SEPARATORS:
        cells = cells_of(line, separator)
        if len(cells) > 1 and any(key_of(cell) in KEYS or job_lines.is_file(encode(cell)) for cell in cells):
            advice = "name its columns with --column KEY=HEADER, or give it a header such as id,object,files,resources"
            message = f"the job list has the CSV row {quoted(line, 60)}, but no header with an object column; {advice}"
            raise ValidationError(Rule.JOB_SYNTAX, message)


def _may_be_a_job(line: bytes, header: Header) -> bool:
    """Guesses whether a line above the header is a misplaced job rather than a title."""
    cells = cells_of(line, header.separator)
    if any(job_lines.is_file(encode(cell)) for cell in cells):
        return True
    if trimmed(line).startswith(COMMENTS):
        return False
    paths = [index for index, cell in enumerate(cells) if " " not in cell and job_lines.resembles_path(encode(cell))]
    return len(paths) > 1 or any(map(header.may_hold_the_object, paths)) or any(map(_LIKE_AN_OBJECT.fullmatch, cells))


def _joins_rows(cells: list[str], index: int, header: Header) -> bool:
    """Returns whether a cell may really be the end of one row and the start of another.

    Two stray quotes make sound CSV, in which one customer's id stands beside another's letter. Nothing in the text can
    tell that from an address or a note, so this only counts whether a line has enough separators to be a row.
    """
    cell = cells[index]
    if "\n" not in cell or (header.must_all_be_met(index) and _is_a_plain_list(cell, header.separator)):
        return False
    first, *between, last = (line.count(header.separator) for line in cell.split("\n"))
    enough = header.least_cells - 1
    if any(0 < enough <= count for count in between) or ((index, "id") in header.keys and header.separator in cell):
        return True
    # Rows that have been joined may spill into the results of a report, which have an outcome and no line end.
    results = {name: cells[at].strip() for at, name in header.report_columns.items() if at < len(cells)}
    if index in header.report_columns or (any(results.values()) and not results.get(REPORT_COLUMNS[0])):
        return True
    later = [at for at in range(index + 1, len(header.cells)) if at not in header.report_columns]
    # Empty columns on the right must not be all that makes a row of the last line.
    while not last and later and (later[-1] >= len(cells) or not cells[later[-1]].strip()):
        later.pop()
    # A line that is a row does no harm if the job is wholly its own.
    first_is_a_row = index < header.last_read and index + first >= enough
    last_is_a_row = index > 0 and last + len(later) >= enough
    return first_is_a_row or last_is_a_row


def _is_a_plain_list(cell: str, separator: str) -> bool:
    """Each value in a list must be met, so other rows' cells would fail the job. But an empty one would not."""
    lines = [[value.strip() for value in line.split(separator)] for line in cell.split("\n")]
    has_an_object = any(" " not in value and _LIKE_AN_OBJECT.fullmatch(value) for line in lines for value in line)
    return not has_an_object and all(all(line[:-1]) for line in lines)


def _lines(pieces: Iterator[Piece]) -> Iterator[tuple[int, bytes | None]]:
    """Takes no piece beyond the line that it last gave."""
    buffer, number = JobBuffer(), 0
    for number, piece, ends_line in pieces:
        buffer.add(piece)
        if ends_line:
            yield number, buffer.take()
    yield number, buffer.take()


def _whole_rows(lines: Iterator[tuple[int, bytes | None]]) -> Iterator[tuple[int, bytes | None]]:
    """Joins the lines of a title or a header in which a quoted cell has line ends. The separator is not known yet."""
    for number, line in lines:
        while line and len(line) <= csv.field_size_limit() and line.count(b'"') % 2 and _is_quoted_at_its_end(line):
            _, more = next(lines, (0, None))
            if more is None:
                break
            line += b"\n" + more
        yield number, line


def _is_quoted_at_its_end(line: bytes) -> bool:
    return any(_place_after(line, _Place.CELL_START, one.encode()) is _Place.QUOTED for one in SEPARATORS)


def rows(source: JobInput, columns: Columns, sink: RowSink | None = None) -> Iterator[JobLine]:
    """Finds the header, below any titles and `sep=` line, and yields a job for each row after it."""
    separators, pieces = SEPARATORS, source.pieces()
    titles: list[tuple[int, bytes]] = []
    hint = ""
    # Unless the list is known to be a table, a stray quote in a title must not hide the header.
    for number, line in _whole_rows(_lines(pieces)) if columns.named or sink else _lines(pieces):
        if line and b"\n" in line:
            hint = hint or f"; line {number} opens a quote that takes in the lines below it"
        if line is None or len(line) > csv.field_size_limit() or len(titles) > _TITLE_LINES:
            break
        if declared := _SEP_LINE.fullmatch(encode(decode(line)).lstrip()):
            separators = declared[1].decode()
        elif header := columns.header_in(number, line, separators):
            # No row can lie between two headers that have been recognised.
            for index in range(header.last_read + 1, len(header.cells)):
                if _joins_rows(header.cells, index, header):
                    problem = f"{_SEVERAL_ROWS}; see {quoted(escaped(header.cells[index]), 40)}"
                    raise ValidationError(Rule.JOB_SYNTAX, f"the header on line {number} of the job list {problem}")
            reader = _Rows(header, sink)
            if sink:
                sink.begin(header, source)
            for title_number, title in titles:
                may_be_a_job = any(_may_be_a_job(one, header) for one in title.split(b"\n"))
                if may_be_a_job and not _SEP_LINE.fullmatch(trimmed(title)):
                    problem = f"looks like a job, but stands above the header on line {number}"
                    yield from reader.noted(title, RowKind.JOB, JobLine(title_number, b"", problem))
                else:
                    yield from reader.noted(title, RowKind.OTHER)
            yield from reader.noted(line, RowKind.HEADER)
            yield from reader.jobs(pieces)
            return
        titles.append((number, line))
    raise columns.no_header_error(titles, separators, hint)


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

    def __init__(self, header: Header, sink: RowSink | None) -> None:
        self._header, self._separator, self._sink = header, header.separator, sink
        # These describe the row being read, which spans several lines if a quoted cell does.
        self._first_line = self._last_line = 0
        self._has_line_end = True

    def jobs(self, pieces: Iterator[Piece]) -> Iterator[JobLine]:
        # The csv module's default limit is too small for an object_base64 cell.
        csv.field_size_limit(max(csv.field_size_limit(), 2 * limits.JOB_LINE_BYTES))
        buffer, place = JobBuffer(), _Place.CELL_START
        for number, piece, ends_line in pieces:
            self._last_line, self._has_line_end = number, ends_line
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
            problem, text = (
                f"opens a quote that is still open when the list ends, on line {self._last_line}",
                buffer.take(),
            )
            kind = RowKind.TOO_LONG if text is None else RowKind.NOT_CSV
            yield from self.noted(text or b"", kind, JobLine(self._first_line, b"", problem))
        elif self._first_line:
            yield from self._row(buffer.take())

    def noted(self, text: bytes, kind: RowKind, job: JobLine | None = None) -> Iterator[JobLine]:
        """Gives a row to the sink, and then yields its job if it has one."""
        if self._sink:
            self._sink.add(text, kind)
        if job is not None:
            yield job

    def _row(self, text: bytes | None) -> Iterator[JobLine]:
        return self.noted(text or b"", *self._meaning_of(text))

    def _meaning_of(self, text: bytes | None) -> tuple[RowKind, JobLine | None]:
        if text is None:
            return RowKind.TOO_LONG, JobLine(self._first_line, None)
        if job_lines.has_too_many_values(text):
            return RowKind.MISSHAPEN, JobLine(self._first_line, b"", job_lines.TOO_MANY_VALUES)
        try:
            row = next(csv.reader([decode(text) + "\n"], delimiter=self._separator, skipinitialspace=True, strict=True))
        except csv.Error as error:
            return RowKind.NOT_CSV, JobLine(self._first_line, b"", f"is not usable CSV: {error}{self._extent()}")
        cells = [cell.strip() for cell in row]
        if self._header.report_columns:
            cells = [without_formula_guards(cell) for cell in cells]
        if b"\n" in text and any(_joins_rows(row, index, self._header) for index in range(len(row))):
            return RowKind.MISSHAPEN, self._job(cells, f"{_SEVERAL_ROWS}{self._extent()}")
        if not any(cell for index, cell in enumerate(cells) if index not in self._header.report_columns):
            return RowKind.OTHER, None
        try:
            is_header = self._header.is_repeated_by(cells)
        except ValueError as error:
            raise ValidationError(Rule.JOB_SYNTAX, f"line {self._first_line} of the job list {error}") from None
        if is_header:
            return RowKind.HEADER, None
        problem = self._problem_of_shape(cells)
        return RowKind.MISSHAPEN if problem else RowKind.JOB, self._job(cells, problem or self._problem_of_cells(cells))

    def _extent(self) -> str:
        return f"; a quote joins it with all up to line {self._last_line}" if self._last_line > self._first_line else ""

    def _job(self, cells: list[str], problem: str | None) -> JobLine:
        given = [(key, cells[index]) for index, key in self._header.keys if index < len(cells) and cells[index]]
        if not problem:
            try:
                return JobLine.of(self._first_line, _fields(given))
            except ValueError as error:
                problem = str(error)
        return JobLine.of(self._first_line, {key: escaped(cell) for key, cell in given if key in _LABEL_KEYS}, problem)

    def _problem_of_shape(self, cells: list[str]) -> str | None:
        """Returns why a row is not a job, in the form of `JobLine.problem`, or None if it is one."""
        header = self._header
        noun = "cells" if len(cells) > 1 else "cell"
        counts = f"{len(cells)} {noun}, but the header has {len(header.cells)}"
        quoting = f"put quotes around a value that contains {quoted(self._separator)}"
        if len(cells) > len(header.cells):  # Even an empty cell may have been pushed out by a separator inside a value.
            return f"has {counts}; {quoting}"
        # A row that has been added to a report has no results. In any other, they must not make up for a lost cell.
        results = header.report_columns
        if len(cells) < header.least_cells or (results and min(results) < len(cells) <= max(results)):
            return f"has {counts}; give every cell, even an empty one" + (f", and {quoting}" if results else "")
        if not self._has_line_end and not cells[-1] and header.is_read(len(cells) - 1):
            return "ends with an empty cell and no line end, so the list may be cut short; if not, add a line end"
        if outcome := header.in_place_of_outcome(cells):
            return f'has {quoted(escaped(outcome), 40)} as its "rpkicms outcome", so its cells may be out of place'
        if MEND_THIS_ROW in cells:
            return 'had cells missing or out of place; check them, and then empty its "rpkicms advice"'
        return None

    def _problem_of_cells(self, cells: list[str]) -> str | None:
        header = self._header
        for index, cell in enumerate(cells):
            if header.is_read(index) and not is_utf8(cell):
                return f"{NOT_UTF8} (the value is {quoted(encode(cell), 60)})"
            if cell and index in header.nameless:
                return f"has {quoted(escaped(cell), 40)} in column {index + 1}, which has no name in the header"
        return None


def _fields(given: list[tuple[str, str]]) -> dict[str, object]:
    """Makes a job of cells, each with its key. Only a key that takes a list can have several. Raises ValueError."""
    fields: dict[str, object] = {}
    for key, cell in given:
        value, earlier = _value(key, cell), fields.get(key)
        fields[key] = earlier + value if isinstance(earlier, list) and isinstance(value, list) else value
    return fields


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
