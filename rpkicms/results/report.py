"""The file that --report names: the job list itself, with each job's result in five more cells.

Each row is put aside as the list is read, so a list that is edited during the run cannot shift a result. The rows and
the results wait in temporary files, and are joined at the end.
"""

import codecs
import os
import pickle
import re
import stat
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import IO, Any, get_args

from ..errors import InternalError, OutputError, UsageError
from ..inputs.columns import MEND_THIS_ROW, REPORT_COLUMNS, Header, decode, is_utf8
from ..inputs.job_lines import JobInput
from ..inputs.job_tables import RowKind
from ..support import atomic
from ..support.text import decode as decode_file
from ..support.text import with_formula_guards
from ..verdict import Outcome
from .formats import cell_text

_BYTES_ABOVE_A_HEADER = 1_000_000
_QUOTED = re.compile(r' *"([^"]*(?:""[^"]*)*)"')
_HARMLESS = re.compile(r"\s*[-+][\d\s.,()/-]*")  # A number, a telephone number or a dash does nothing in a spreadsheet.


class SheetReport:
    """Is the `RowSink` of one job list, whose descriptor it is given. It must be closed."""

    def __init__(self, path: str, list_descriptor: int) -> None:
        self.path, self._real, self._list = path, Path(os.path.realpath(path)), os.fstat(list_descriptor)
        if not stat.S_ISREG(self._list.st_mode):
            raise UsageError("--report needs a job list in CSV in a regular file, and this one is a pipe or a device")
        if path in ("", "-") or (os.path.exists(path) and not os.path.isfile(path)):
            raise UsageError("--report needs the name of a regular file")
        if not self._may_replace():
            raise UsageError(f"{path} is neither a report nor the job list, so --report does not replace it")
        self._jobs = 0  # This many rows so far have a job.
        with ExitStack() as stack:
            try:
                spools = [stack.enter_context(tempfile.TemporaryFile(dir=self._real.parent)) for _ in range(3)]
            except OSError as error:
                raise UsageError(f"the report {path} cannot be written: {error.strerror}") from None
            self._rows, self._kept, self._verified = spools
            self._stack = stack.pop_all()

    def _may_replace(self) -> bool:
        """It might be a letter or a signature that the list names, or the results of earlier runs."""
        try:
            with open(self._real, "rb") as file:
                if os.path.samestat(os.fstat(file.fileno()), self._list):
                    return True
                start = decode_file(file.read(_BYTES_ABOVE_A_HEADER))
        except OSError as error:
            return not isinstance(error, PermissionError)
        return not start or any(all(name in line for name in REPORT_COLUMNS) for line in start.lower().splitlines())

    def close(self) -> None:
        with suppress(OSError):  # The disk may be too full for what they still hold.
            self._stack.close()

    def begin(self, header: Header, source: JobInput) -> None:
        self._header, self._source = header, source

    def add(self, text: bytes, kind: RowKind) -> None:
        self._jobs += kind.has_record
        self._put(self._rows, (text, kind.value))

    def add_kept(self, cells: Sequence[str]) -> None:
        """For the job that was read last. Earlier ones may still be under way."""
        self._put(self._kept, (self._jobs, cells))

    def add_verified(self, results: Iterable[Sequence[str]]) -> None:
        """For the other jobs, in their order."""
        for cells in results:
            self._put(self._verified, cells)

    def _put(self, spool: IO[bytes], value: object) -> None:
        with self._writing():
            spool.write(pickle.dumps(value))

    def write(self) -> None:
        """The report appears whole or not at all."""
        atomic.clear_leftovers(self._real.parent)
        draft, encode = atomic.temporary_beside(self._real), codecs.getincrementalencoder(self._source.encoding)
        layout, encoder = _Layout(self._header, self._source), encode("surrogateescape")
        try:
            with self._writing():
                with open(draft, "xb") as file:
                    with suppress(OSError):
                        os.fchmod(file.fileno(), stat.S_IMODE(self._real.stat().st_mode))
                    for text, kind, cells in self._joined():
                        file.write(encoder.encode(layout.row(decode(text), kind, cells)))
                    file.flush()
                    atomic.sync_file(file.fileno())
                self._refuse_to_replace_edits()
                draft.replace(self._real)
                atomic.sync_folder(self._real.parent)
        finally:
            draft.unlink(missing_ok=True)

    def _joined(self) -> Iterator[tuple[bytes, RowKind, Sequence[str]]]:
        kept, verified, jobs = _values(self._kept), _values(self._verified), 0
        next_kept = next(kept, None)
        for text, value in _values(self._rows):
            kind = RowKind(value)
            cells: Sequence[str] = ()
            if kind is RowKind.TOO_LONG:
                raise OutputError("the report was not written, because a row of the list is too long to be copied")
            jobs += kind.has_record
            if kind.has_record and next_kept and next_kept[0] == jobs:
                cells, next_kept = next_kept[1], next(kept, None)
            elif kind.has_record and not (cells := next(verified, ())):
                raise InternalError("the report has more rows than results")
            if kind in (RowKind.MISSHAPEN, RowKind.NOT_CSV):
                outcome, reason, message, _, expires = cells
                cells = outcome, reason, message, MEND_THIS_ROW, expires
            # A stray quote may have joined the rows of several customers.
            for line in text.splitlines() if kind is RowKind.NOT_CSV else [text]:
                yield line, kind, cells
        if next_kept or next(verified, None):
            raise InternalError("the report has more results than rows")

    def _refuse_to_replace_edits(self) -> None:
        with suppress(FileNotFoundError):
            now = self._real.stat()
            if os.path.samestat(now, self._list) and now.st_mtime_ns != self._list.st_mtime_ns:
                raise OutputError(f"the report was not written, because {self.path} was changed during the run")

    @contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise OutputError(f"the report {self.path} cannot be written: {error.strerror}") from None


def _values(spool: IO[bytes]) -> Iterator[Any]:
    spool.seek(0)
    with suppress(EOFError):
        while True:
            yield pickle.load(spool)


class _Layout:
    """Writes rows as the list has them. A cell keeps its very spelling, unless that could run or spill."""

    def __init__(self, header: Header, source: JobInput) -> None:
        self._separator, self._line_end = header.separator, "\r\n" if source.has_cr else "\n"
        self._is_unicode = source.has_bom or source.encoding != "utf-8"
        self._cell = re.compile(
            rf"(?:{_QUOTED.pattern}(?={re.escape(self._separator)}|\Z)|[^{re.escape(self._separator)}]*)"
        )
        # The columns that an earlier report added stay where they are, and any others are added at the end.
        places = {name: index for index, name in header.report_columns.items()}
        self._own_cells, self._width = len(header.cells), len(header.cells)
        for name in REPORT_COLUMNS:
            if name not in places:
                places[name], self._width = self._width, self._width + 1
        self._places = [places[name] for name in REPORT_COLUMNS]
        self._is_a_report, self._is_below_header = bool(header.report_columns), False

    def row(self, text: str, kind: RowKind, results: Sequence[str]) -> str:
        self._is_below_header |= kind is RowKind.HEADER
        cells = list(map(self._guarded, self._split(text)))
        if kind is RowKind.OTHER and not (text and self._is_below_header):
            return self._separator.join(cells) + self._line_end
        # Cells beyond the header's go behind the results. So those stay in their columns.
        own, beyond = cells[: self._own_cells], cells[self._own_cells :]
        if self._is_a_report and kind in (RowKind.MISSHAPEN, RowKind.NOT_CSV):
            under_results = cells[min(self._places) :]
            has_slid = any(under_results) and under_results[0].strip('"') not in get_args(Outcome)
            if has_slid or any("\n" in cell for cell in under_results):  # They hold more than results.
                beyond = under_results
        cells = own + [""] * (self._width - len(own))
        results = REPORT_COLUMNS if kind is RowKind.HEADER else results or [""] * len(REPORT_COLUMNS)
        # Without a byte-order mark, only the row itself can show that more than ASCII is safe.
        may_be_unicode = self._is_unicode or (not text.isascii() and is_utf8(text))
        for place, result in zip(self._places, map(cell_text, results), strict=True):
            cells[place] = self._quoted(
                result if may_be_unicode else result.encode("ascii", "backslashreplace").decode()
            )
        return self._separator.join(cells + beyond) + self._line_end

    def _split(self, text: str) -> Iterator[str]:
        """Yields the cells with their quotes. A row that is not CSV is split too."""
        at = 0
        while at <= len(text):
            match = self._cell.match(text, at)
            assert match is not None
            yield match[0]
            at = match.end() + 1

    def _guarded(self, cell: str) -> str:
        quoted = _QUOTED.fullmatch(cell)
        value = quoted[1].replace('""', '"') if quoted else cell
        guarded = value if _HARMLESS.fullmatch(value) else with_formula_guards(value)
        is_sound = cell.startswith('"') if quoted else not (cell.lstrip(" ").startswith('"') or "\n" in cell)
        return cell if is_sound and guarded == value else self._quoted(guarded)

    def _quoted(self, value: str) -> str:
        needs_quotes = any(character in value for character in f'",;\n{self._separator}')
        return '"' + value.replace('"', '""') + '"' if needs_quotes else value
