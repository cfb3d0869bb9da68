"""Finds the header of a job list in CSV, and says which of its columns supply which keys."""

import csv
import re
import shlex
import unicodedata
from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import NamedTuple, get_args

from ..rules.catalogue import Rule
from ..rules.violations import ValidationError
from ..support.text import join_first, quoted
from ..verdict import Outcome
from . import job_lines
from .job_lines import KEYS, LIST_KEYS, MAPPING_KEYS

SEPARATORS = ",;\t|"
OBJECT_KEYS = frozenset(("object", "object_base64"))
# A report adds these. They demand nothing, so that it can serve as a list again.
REPORT_COLUMNS = ("rpkicms outcome", "rpkicms reason", "rpkicms message", "rpkicms advice", "rpkicms expires")
# A report puts each row into shape. This advice keeps one that was out of shape from passing for that reason alone.
MEND_THIS_ROW = "mend this row and then empty this cell"
_LONGEST_NAME = 200  # characters


def decode(line: bytes) -> str:
    return line.decode("utf-8", "surrogateescape").removeprefix("\ufeff")


def encode(text: str) -> bytes:
    return text.encode("utf-8", "surrogateescape")


def escaped(cell: str) -> str:
    """Writes each byte that is not UTF-8 as an escape."""
    return cell if cell.isascii() else encode(cell).decode(errors="backslashreplace")


def is_utf8(cell: str) -> bool:
    """Returns whether a cell is free of the surrogates that `decode` puts in place of invalid bytes."""
    return cell.isascii() or not re.search("[\udc80-\udcff]", cell)


def cells_of(line: bytes, separator: str) -> list[str]:
    """Splits one row into its cells. A row that is not CSV has none."""
    try:
        return [cell.strip() for cell in next(csv.reader([decode(line)], delimiter=separator, skipinitialspace=True))]
    except csv.Error:
        return []


def key_of(cell: str) -> str:
    """Turns the name of a column, such as "Files in", into a job key."""
    return re.sub(r"[\s-]+", "_", escaped(cell[:_LONGEST_NAME]).strip().lower())


def _folded(cell: str) -> str:
    """Gives a header in the form in which --column compares it."""
    cell = cell[:_LONGEST_NAME]
    if not is_utf8(cell):  # Excel saves plain CSV in the local code page, of which this is the commonest.
        with suppress(UnicodeDecodeError):
            cell = encode(cell).decode("cp1252")
    return " ".join(unicodedata.normalize("NFC", cell).casefold().split())


def separator_of_header(line: bytes, separators: str = SEPARATORS) -> str | None:
    """Returns the separator that splits a header into the most cells, or None if the line is not a header of keys.

    Such a header has an object column. The path of a file that happens to be called so is not one.
    """
    candidates = [one for one in separators if not OBJECT_KEYS.isdisjoint(map(key_of, cells_of(line, one)))]
    if not candidates or job_lines.is_file(line):
        return None
    return max(candidates, key=lambda separator: len(cells_of(line, separator)))


class Header:
    """The header of one list. Columns are counted from 0."""

    def __init__(self, separator: str, cells: list[str], keys: list[tuple[int, str]], is_named: bool) -> None:
        self.separator, self.cells = separator, cells
        self.keys = keys  # These are the columns that are read, each with a key that it supplies.
        self.last_read = max((index for index, _ in keys), default=0)
        self._name_of = _folded if is_named else key_of
        self._names = {index: self._name_of(cells[index]) for index, _ in keys}
        self._is_named = is_named
        self.report_columns = {
            index: _folded(cell) for index, cell in enumerate(cells) if _folded(cell) in REPORT_COLUMNS
        }
        # A row must reach as far as this, or a separator may be missing and its cells be out of place.
        self.least_cells = 1 + max(i for i, cell in enumerate(cells) if cell and i not in self.report_columns)
        # Unless the user has named the columns, a value in one of these may be a demand that has slipped.
        self.nameless = [] if is_named else [index for index, cell in enumerate(cells) if not cell]

    def is_read(self, index: int) -> bool:
        return index in self._names

    def must_all_be_met(self, index: int) -> bool:
        """Returns whether the column supplies a list of demands. It does not for audiences, of which one will do."""
        keys = [key for column, key in self.keys if column == index and key != "audience"]
        return any(key in LIST_KEYS or key in MAPPING_KEYS for key in keys)

    def in_place_of_outcome(self, cells: list[str]) -> str:
        """Returns what a row of a report has in its outcome's column, unless that is an outcome."""
        places = [index for index, name in self.report_columns.items() if name == REPORT_COLUMNS[0]]
        return next((cells[at] for at in places if at < len(cells) and cells[at] not in get_args(Outcome)), "")

    def may_hold_the_object(self, index: int) -> bool:
        """Unless the user has named the columns, a misplaced row may have any layout."""
        return not self._is_named or any(one == index and key in OBJECT_KEYS for one, key in self.keys)

    def is_repeated_by(self, cells: list[str]) -> bool:
        """Returns whether a row is this header again, as in lists that were joined.

        Raises ValueError for another header, because the cells below it would be taken for other keys.
        """
        if len(self.cells) == 1:
            return False
        names = list(map(self._name_of, cells))
        if self._is_named:
            is_a_header = set(self._names.values()) <= set(names)
        else:
            names = [name for index, name in enumerate(names) if self._may_demand(index)]
            is_in_place = (
                index < len(cells) and key_of(cells[index]) == key for index, key in self.keys if key in OBJECT_KEYS
            )
            is_a_header = not OBJECT_KEYS.isdisjoint(names) and (len(KEYS.intersection(names)) > 1 or any(is_in_place))
        if not is_a_header:
            return False
        has_more = any(cell for index, cell in enumerate(cells) if self._may_demand(index) and not self.is_read(index))
        if has_more or any(
            self._name_of(cells[i] if i < len(cells) else "") != name for i, name in self._names.items()
        ):
            raise ValueError("is a second header, which differs from the first; the rest of the list was not read")
        return True

    def _may_demand(self, index: int) -> bool:
        return self.is_read(index) or index in self.nameless or (index >= len(self.cells) and not self._is_named)


class Columns(NamedTuple):
    """What the user has said of a list's columns. Unless some are `named`, each header must be a key or `ignored`."""

    named: Sequence[tuple[str, str]] = ()  # Each is a key, and the header of a column that supplies it.
    ignored: Sequence[str] = ()

    @classmethod
    def of(cls, assignments: Iterable[str], ignored: Sequence[str]) -> Columns:
        """Reads KEY=HEADER pairs. Raises ValueError."""
        named: dict[tuple[str, str], str] = {}
        for assignment in assignments:
            word, _, header = assignment.partition("=")
            key = key_of(word)
            if key not in KEYS or not header.strip():
                keys = ", ".join(sorted(KEYS))
                raise ValueError(f"--column takes KEY=HEADER, not {quoted(assignment, 60)}; the keys are {keys}")
            if key not in LIST_KEYS and any(one == key and name != _folded(header) for one, name in named):
                raise ValueError(f"--column names two columns for {key}, which takes one value")
            named[key, _folded(header)] = header.strip()
        if named and OBJECT_KEYS.isdisjoint(key for key, _ in named):
            raise ValueError("only the columns that --column names are read, so add `--column object=HEADER`")
        return cls([(key, header) for (key, _), header in named.items()], ignored)

    def header_in(self, number: int, line: bytes, separators: str) -> Header | None:
        """Returns None if the line is not the header. Raises ValidationError if it is one that cannot be used."""
        try:
            return self._named_header(line, separators) if self.named else self._header_of_keys(line, separators)
        except ValueError as error:
            raise ValidationError(Rule.JOB_SYNTAX, f"the header on line {number} of the job list has {error}") from None

    def _named_header(self, line: bytes, separators: str) -> Header | None:
        separator, cells, missing = self._best_split(line, separators)
        if missing:
            return None
        names = list(map(_folded, cells))
        for _, header in self.named:
            if names.count(_folded(header)) > 1:
                raise ValueError(f"the column {quoted(header, 40)} twice, so --column cannot tell which is meant")
        return Header(separator, cells, [(names.index(_folded(name)), key) for key, name in self.named], is_named=True)

    def _best_split(self, line: bytes, separators: str) -> tuple[str, list[str], list[str]]:
        """Returns the separator under which a line lacks the fewest named headers, its cells, and what it lacks."""
        splits = []
        for separator in separators:
            cells = cells_of(line, separator)
            names = set(map(_folded, cells))
            splits.append((separator, cells, [header for _, header in self.named if _folded(header) not in names]))
        return min(splits, key=lambda split: (len(split[2]), -len(split[1])))

    def _header_of_keys(self, line: bytes, separators: str) -> Header | None:
        is_comment = job_lines.trimmed(line).startswith(job_lines.COMMENTS)
        separator = None if is_comment else separator_of_header(line, separators)
        if separator is None:
            return None
        cells, ignored = cells_of(line, separator), {*map(key_of, (*self.ignored, *REPORT_COLUMNS)), ""}
        keys = [(index, key) for index, key in enumerate(map(key_of, cells)) if key not in ignored]
        for place, (index, key) in enumerate(keys):
            if key not in KEYS:
                name = shlex.quote(escaped(cells[index][:40]))
                advice = f"if it demands nothing, add `--ignore-column {name}`, or else name each column to be read"
                advice += f", as in `--column resources={name}`. The keys are {', '.join(sorted(KEYS))}"
                raise ValueError(f"the unknown column {quoted(cells[index], 40)}; {advice}")
            if any(key == earlier for _, earlier in keys[:place]):
                raise ValueError(f"the column {key} twice; put several values in one cell, each on a line of its own")
        return Header(separator, cells, keys, is_named=False)

    def no_header_error(self, lines: Sequence[tuple[int, bytes]], separators: str, hint: str) -> ValidationError:
        """For a list in which none of these lines, each with its number, is the header."""
        problem = "is not CSV with a header that has an object column; name other headers with --column KEY=HEADER"
        if separators != SEPARATORS:
            problem = "has no header with an object column that fits its sep= line"
        if self.named:
            splits = [(number, *self._best_split(line, separators)) for number, line in lines]
            nothing: tuple[int, str, list[str], list[str]] = 0, "", [], [header for _, header in self.named]
            number, _, cells, missing = min([nothing, *splits], key=lambda split: len(split[3]))
            problem = f"has no column {join_first(quoted(header, 40) for header in dict.fromkeys(missing))}"
            found = join_first((quoted(escaped(cell), 40) for cell in cells if cell), 30)
            problem += f"; its line {number} has {found}" if number else ", or is not CSV"
        return ValidationError(Rule.JOB_SYNTAX, f"the job list {problem}{hint}")
