"""--recheck: the new records go to a draft, which is compared with the results file and then takes its place.

The file is replaced last of all, so whatever stops a run, the next one finds the same changes again.
"""

import csv
import json
import os
import stat
from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import ExitStack, closing, suppress
from hashlib import blake2b
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple, get_args

from ..errors import OutputError, UsageError
from ..support import atomic
from ..support.text import encoding_of, printable
from ..verdict import Outcome
from . import companion
from .file import ResultsFile
from .formats import Csv, JsonLines, cell_text, id_as_text

_NEEDED_COLUMNS = {"object", "id", "outcome", "reason", "message"}


class _State(NamedTuple):
    """What is compared of a record. The texts are spelled as in CSV, so that either format can follow the other."""

    id: str
    object: str
    outcome: str
    reason: str

    @property
    def job(self) -> tuple[str, str]:
        return self.id, "" if self.id else self.object

    @property
    def digest(self) -> bytes:
        return blake2b("\n".join(self).encode(), digest_size=12).digest()

    def __str__(self) -> str:
        return f"{self.outcome} [{self.reason}]" if self.reason else self.outcome


class Recheck:
    """Holds the file locked, and must be closed. Write the records to `draft`, tell the `changes`, and `commit`."""

    def __init__(self, path: str, output_format: JsonLines | Csv) -> None:
        self.path, self._real = path, Path(os.path.realpath(path))
        if os.path.exists(path) and not os.path.isfile(path):
            raise UsageError(f"--recheck needs a regular file, which {path} is not")
        self._draft_path = companion(self._real, "draft")
        with ExitStack() as stack:
            # The digests of their states are all that is held of the earlier records.
            self._earlier: Counter[bytes] = Counter()
            self._has_file = os.path.exists(path)
            if self._has_file:
                stack.enter_context(closing(ResultsFile(path, output_format, with_digests=False)))
                self._earlier.update(state.digest for state, _ in self._earlier_records())
            self.draft = ResultsFile(str(self._draft_path), output_format, with_digests=True, shown_as=path)
            self._stack = stack.pop_all()
        self._is_committed = False
        if self._has_file:
            status = os.stat(path)
            with suppress(OSError):  # Not everyone may give a file away, and not every file system has modes.
                os.chmod(self._draft_path, stat.S_IMODE(status.st_mode))
                os.chown(self._draft_path, status.st_uid if os.geteuid() == 0 else -1, status.st_gid)

    def close(self) -> None:
        for path in () if self._is_committed else (companion(self._draft_path, "digests"), self._draft_path):
            with suppress(OSError):
                path.unlink()
        self._stack.close()
        self.draft.close()

    def _earlier_records(self) -> Iterator[tuple[_State, str]]:
        try:
            yield from _records_in(self._real) if self._has_file else ()
        except OSError as error:
            raise UsageError(f"the output {self.path} cannot be read: {error.strerror}") from None
        except ValueError as error:
            advice = "to start afresh, move it away or give --output another name"
            raise UsageError(f"{self.path} is not a results file, and is left as it is: {error}; {advice}") from None

    def changes(self) -> Iterator[str]:
        """Yields a line for each job that has changed, is new or has gone. On a first run, the valid ones have none."""
        is_first_run, unmatched = not self._earlier, self._earlier
        # Records that are alike pair off first, so that jobs with one id can be sorted without seeming to change.
        is_unchanged = bytearray(_take(unmatched, state.digest) for state, _ in _records_in(self._draft_path))
        before: dict[tuple[str, str], list[_State]] = defaultdict(list)
        for state, _ in self._earlier_records() if unmatched else ():
            if _take(unmatched, state.digest):
                before[state.job].append(state)

        new_records = () if all(is_unchanged) else _records_in(self._draft_path)
        for (state, message), unchanged in zip(new_records, is_unchanged, strict=False):
            if unchanged or (is_first_run and state.outcome == "valid"):
                continue
            earlier = _take_closest(before.get(state.job, []), state)
            if earlier is None or str(earlier) != str(state):
                yield _line(state, f"{earlier or 'new'} -> {state}: {message}")
        yield from (_line(state, f"{state} -> gone") for states in before.values() for state in states)

    def commit(self) -> None:
        try:
            # An entry vouches only for its own record, so the two files need not be in step.
            with suppress(FileNotFoundError):
                companion(self._draft_path, "digests").replace(companion(self._real, "digests"))
            self._draft_path.replace(self._real)
            self._is_committed = True
            atomic.sync_folder(self._real.parent)
        except OSError as error:
            raise OutputError(f"{self.path} cannot be replaced: {error.strerror}") from None


def _take(counts: Counter[bytes], digest: bytes) -> bool:
    count = counts.pop(digest, 0)
    if count > 1:
        counts[digest] = count - 1
    return count > 0


def _take_closest(earlier: list[_State], state: _State) -> _State | None:
    """Of a few records with the job's id, takes one with its object, or else one with its outcome."""
    places = range(len(earlier))[-100:]  # The bound is for a list in which every job has the same id.
    place = max(
        places, key=lambda at: (earlier[at].object == state.object, str(earlier[at]) == str(state)), default=None
    )
    return None if place is None else earlier.pop(place)


def _line(state: _State, change: str) -> str:
    return printable(f"{state.id or state.object or '(a job without an id)'}: {change}") + "\n"


def _records_in(path: Path) -> Iterator[tuple[_State, str]]:
    """Yields each record's state and message, whichever release wrote it, even if a spreadsheet has saved it since.

    Raises ValueError for any other file.
    """
    with open(path, "rb") as file:
        encoding = encoding_of(file.read(4))
    with open(path, encoding=encoding, errors="replace", newline="") as text:
        lines = (line for line in text if line.strip("\0\r\n"))  # A power cut can leave NULs at the end.
        first = next(lines, None)
        if first is not None:
            read = _json_records if first.startswith("{") else _csv_records
            for number, record in enumerate(read(chain([first], lines)), 1):
                try:
                    yield _state_of(record), str(record.get("message", ""))
                except KeyError, TypeError, AttributeError:
                    raise ValueError(f"its record {number:,} is not one of rpkicms's") from None


def _json_records(lines: Iterator[str]) -> Iterator[Any]:
    for line in lines:
        try:
            yield json.loads(line)
        except ValueError, RecursionError:
            is_torn = not line.endswith("\n") and JsonLines().may_begin(line.rstrip("\0").encode())  # as by a kill
            yield from () if is_torn else [None]


def _csv_records(lines: Iterator[str]) -> Iterator[dict[str, str]]:
    """A row that a kill has torn before its message is left out."""
    header = next(lines)
    try:
        for separator in ",;\t":
            columns = next(csv.reader([header], delimiter=separator))
            if _NEEDED_COLUMNS.issubset(columns):
                records = (dict(zip(columns, row, strict=False)) for row in csv.reader(lines, delimiter=separator))
                yield from (record for record in records if _NEEDED_COLUMNS.issubset(record) and any(record.values()))
                return
    except csv.Error as error:
        raise ValueError(str(error)) from None
    raise ValueError("its first line is neither a record nor their header")


def _state_of(record: Any) -> _State:
    outcome = record["outcome"] if "outcome" in record else "valid" if record["valid"] else "invalid"  # as in 0.1.0
    if outcome not in get_args(Outcome):
        raise TypeError
    id, label = (cell_text(text).lstrip("'") for text in (id_as_text(record["id"]), record["object"] or ""))
    return _State(id, label, outcome, printable(record["reason"] or ""))
