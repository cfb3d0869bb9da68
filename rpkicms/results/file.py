"""The file that --output names, and how --resume and --retry go on with it.

Each record is one line, and they are in the order of the jobs. So whatever stops a run, the file holds the records of
the first jobs, and at most one torn line after them.

A hidden file beside it has an entry for each record: a digest of the record itself, and the `JobDigests` of its job. An
entry vouches for nothing but a record with that digest, so the two files need never be written in step. A record that
has no entry only has its job verified again.

To replace records, both files are copied to drafts with the new ones in their places, and the drafts are then renamed.
"""

import fcntl
import os
import stat
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from hashlib import sha256
from pathlib import Path
from typing import NamedTuple

from ..errors import OutputError, UsageError
from ..pipeline.validation import DIGEST_BYTES, JobDigests
from ..support import atomic
from . import companion
from .formats import Csv, JsonLines, Recorded, Result
from .keeping import Keeper

_ENTRY_BYTES = 4 * DIGEST_BYTES
_NO_ENTRY = bytes(_ENTRY_BYTES)
_FIRST_ENTRY = b"rpkicms: digests of the jobs in a results file, format 1\n".ljust(_ENTRY_BYTES, b"\0")
_BLOCK = 1 << 20


class _Position(NamedTuple):
    """A place between two records, in the file and in its digests."""

    records: int = 0
    digests: int = _ENTRY_BYTES

    def after(self, size: int, count: int = 1) -> _Position:
        return _Position(self.records + size, self.digests + count * _ENTRY_BYTES)


class _Pair:
    """A file of records and its digests, open for writing. What lies before `end` is whole. Methods raise OSError."""

    def __init__(self, records: int, digests: int | None) -> None:
        self.records, self.digests = records, digests
        self.end = _Position()

    def append(self, lines: bytes, entries: bytes) -> None:
        """If that fails or is interrupted, none of it stays."""
        try:
            if self.digests is not None:
                _write_all(self.digests, entries)
            _write_all(self.records, lines)
            self.end = self.end.after(len(lines), len(entries) // _ENTRY_BYTES)
        except BaseException:
            with suppress(OSError):
                self.cut()
            raise

    def cut(self) -> None:
        """Drops all that follows `end`. Missing entries become empty ones."""
        if _is_regular(self.records):
            os.ftruncate(self.records, self.end.records)
        if self.digests is not None:
            is_ours = os.pread(self.digests, _ENTRY_BYTES, 0) == _FIRST_ENTRY
            if not is_ours:
                os.ftruncate(self.digests, 0)
                _write_all(self.digests, _FIRST_ENTRY)
            os.ftruncate(self.digests, self.end.digests)

    def entries(self, start: int, size: int) -> bytes:
        return (b"" if self.digests is None else os.pread(self.digests, size, start)).ljust(size, b"\0")

    def close(self) -> None:
        os.close(self.records)
        if self.digests is not None:
            os.close(self.digests)


class ResultsFile:
    """Holds the file open and locked. Unless records are replaced, it changes nothing until `begin` is called.

    To go on with it, verify the `jobs_to_run_again`, give their results to `replace`, and call `commit`. Then, as for
    a new file, call `begin`, `append` the results of the remaining jobs, and `finish`.
    """

    def __init__(self, path: str, output_format: JsonLines | Csv, with_digests: bool, shown_as: str = "") -> None:
        self.path, self.format = shown_as or path, output_format
        self._opened_as, self._real = path, Path(os.path.realpath(path))
        self._is_unused = not os.path.exists(path)  # Such a file is removed again, unless something is written to it.
        self._pair = _Pair(self._open_locked(path), None)
        self.has_digests = with_digests and _is_regular(self._pair.records)
        self._draft: _Pair | None = None
        # How far the file has been copied or replaced, and where that ends in the draft. They change in one step.
        self._copied = _Position(), _Position()
        self._gaps: deque[tuple[_Position, _Position]] = deque()  # around each record whose job is being run again

    def _open_locked(self, path: str) -> int:
        while True:
            access = os.O_RDWR if os.path.isfile(path) or self._is_unused else os.O_WRONLY
            try:
                descriptor = os.open(path, access | os.O_CREAT | os.O_APPEND | os.O_NOCTTY, 0o666)
            except OSError as error:
                raise UsageError(f"the output {self.path} cannot be written: {error.strerror}") from None
            if not _is_regular(descriptor):
                return descriptor
            if not _lock(descriptor):
                os.close(descriptor)
                raise UsageError(f"another run is writing to {self.path}")
            with suppress(OSError):  # Another run may have replaced the file since it was opened.
                if os.path.samestat(os.fstat(descriptor), os.stat(path)):
                    return descriptor
            os.close(descriptor)

    def _companion(self, kind: str) -> Path:
        return companion(self._real, kind)

    def close(self) -> None:
        if self._draft:
            self._draft.close()
        if _is_regular(self._pair.records):
            drafts = [self._companion("draft"), self._companion("digests-draft")]
            for path in [*drafts, self._real] if self._is_unused else drafts:
                with suppress(OSError):
                    path.unlink()
        self._pair.close()

    # The records that are there

    def jobs_to_run_again(
        self, items: Iterator[object], keeper: Keeper, on_kept: Callable[[Recorded], None]
    ) -> Iterator[object]:
        """Takes from `items` each job that has a record, and yields those whose record is not to be kept.

        Raises UsageError if the file does not belong to these jobs.
        """
        if not self.has_digests:
            flag = "--retry" if keeper.retry else "--resume"
            raise UsageError(f"{flag} needs a regular file, which {self.path} is not")
        self._open_digests(os.O_RDWR)
        if self._pair.entries(0, _ENTRY_BYTES) != _FIRST_ENTRY and self._pair.digests is not None:
            os.close(self._pair.digests)
            self._pair.digests = None
        for number, line, start in self._whole_lines():
            try:
                recorded = self.format.read(line)
                item = next(items, None)
                if item is None:
                    raise ValueError("has no job")
                entry = self._pair.entries(start.digests, _ENTRY_BYTES)
                is_kept = keeper.keeps(recorded, _digests_for(line, entry), item)
            except ValueError as error:
                raise self._mismatch(f"its line {number:,} {error}") from None
            if is_kept:
                on_kept(recorded)
            else:
                self._gaps.append((start, start.after(len(line))))
                yield item

    def _whole_lines(self) -> Iterator[tuple[int, bytes, _Position]]:
        """Each record's line, with its number and where it starts."""
        header, pair = self.format.header.encode(), self._pair
        try:
            with open(pair.records, "rb", closefd=False) as file:
                file.seek(0)
                for number, line in enumerate(file, 1):
                    is_header = number == 1 and bool(header)
                    if not line.endswith(b"\n"):
                        torn = line.rstrip(b"\0")  # A power cut can leave NULs at the end.
                        if not (header.startswith(torn) if is_header else self.format.may_begin(torn)):
                            raise self._mismatch("its last line is not in this format")
                    elif is_header and line != header:
                        raise self._mismatch("its line 1 is not in this format")
                    else:
                        start, pair.end = pair.end, pair.end.after(len(line), 0 if is_header else 1)
                        if not is_header:
                            yield number, line, start
        except OSError as error:
            raise UsageError(f"the output {self.path} cannot be read: {error.strerror}") from None

    def _mismatch(self, problem: str) -> UsageError:
        return UsageError(
            f"{self.path} does not hold the records of these jobs, and is left as it is: {problem}. If rows of the "
            "list were sorted or deleted, or a spreadsheet has saved this file, use --recheck, which matches them by id"
        )

    def replace(self, results: Iterable[Result]) -> None:
        """Takes the next results of the jobs that were run again."""
        with self._writing():
            for result in results:
                start, end = self._gaps.popleft()
                line, entry = _encoded([result])
                if self._draft or os.access(self._real.parent, os.W_OK):
                    draft = self._copy_up_to(start)
                    draft.append(line, entry)
                    self._copied = end, draft.end
                elif line != os.pread(self._pair.records, end.records - start.records, start.records):
                    raise OutputError(f"a record of {self.path} must be replaced, but its folder cannot be written")

    def commit(self) -> None:
        """Puts the new records into the file. After an interruption, the records that were not reached stay."""
        if self._draft is None:
            return
        with self._writing():
            draft, pair = self._draft, self._pair
            _, draft.end = self._copied
            draft.cut()
            self._copy_up_to(pair.end)
            whole, unread = draft.end, _Position(os.fstat(pair.records).st_size, self._digests_size())
            self._copy_up_to(unread)
            atomic.sync_file(draft.records)
            self._companion("digests-draft").replace(self._companion("digests"))
            self._companion("draft").replace(self._real)
            draft.end, self._pair, self._draft, self._opened_as = whole, draft, None, str(self._real)
            pair.close()
            atomic.sync_folder(self._real.parent)

    def _digests_size(self) -> int:
        size = 0 if self._pair.digests is None else os.fstat(self._pair.digests).st_size
        return max(size - size % _ENTRY_BYTES, self._pair.end.digests)

    def _copy_up_to(self, end: _Position) -> _Pair:
        """Copies the records that stay into the draft, and gives that."""
        if self._draft is None:
            self._draft = self._new_draft()
        while (at := self._copied[0]) != end:
            lines = os.pread(self._pair.records, min(end.records - at.records, _BLOCK), at.records)
            entries = self._pair.entries(at.digests, min(end.digests - at.digests, _BLOCK))
            if not (lines or entries):
                raise OutputError(f"{self.path} was cut short by another program while it was being read")
            self._draft.append(lines, entries)
            self._copied = at.after(len(lines), len(entries) // _ENTRY_BYTES), self._draft.end
        return self._draft

    def _new_draft(self) -> _Pair:
        status, descriptors = os.fstat(self._pair.records), []
        for kind in "draft", "digests-draft":
            self._companion(kind).unlink(missing_ok=True)
            descriptor = os.open(self._companion(kind), os.O_RDWR | os.O_CREAT | os.O_EXCL | os.O_APPEND, 0o600)
            descriptors.append(descriptor)
            with suppress(OSError):  # Not everyone may give a file away, and not every file system has modes.
                os.fchmod(descriptor, stat.S_IMODE(status.st_mode))
                os.fchown(descriptor, status.st_uid if os.geteuid() == 0 else -1, status.st_gid)
        draft = _Pair(*descriptors)
        _lock(draft.records)
        draft.cut()
        return draft

    # New records

    def begin(self) -> None:
        """Drops all that follows the records that were read, which is everything if none were."""
        self._is_unused = False
        with self._writing():
            if self.has_digests:
                self._open_digests(os.O_RDWR | os.O_CREAT)
            self._pair.cut()
            if not self._pair.end.records:
                self._pair.append(self.format.header.encode(), b"")

    def _open_digests(self, flags: int) -> None:
        """Where they cannot be had, every record is without an entry."""
        if self._pair.digests is None:
            with suppress(OSError):
                mode = stat.S_IMODE(os.fstat(self._pair.records).st_mode) & 0o666
                self._pair.digests = os.open(
                    self._companion("digests"), flags | os.O_APPEND | os.O_NOFOLLOW | os.O_NONBLOCK, mode
                )

    def append(self, results: Iterable[Result]) -> None:
        with self._writing():
            self._check_in_place()
            self._pair.append(*_encoded(result for result in results if result.record is not None))

    def finish(self) -> None:
        """Some file systems report a full disk only now."""
        with self._writing():
            if _is_regular(self._pair.records):
                atomic.sync_file(self._pair.records)
            self._check_in_place()

    def _check_in_place(self) -> None:
        """An editor saves a file by putting another in its place, or by writing back what it has read."""
        ours = os.fstat(self._pair.records)
        if stat.S_ISREG(ours.st_mode):
            is_there = os.path.exists(self._opened_as) and os.path.samestat(ours, os.stat(self._opened_as))
            if not is_there or ours.st_size < self._pair.end.records:
                raise OutputError(
                    f"the output is incomplete, because another program has changed, moved or deleted {self.path}"
                )

    @contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise OutputError(
                f"the output is incomplete, because {self.path} cannot be written: {error.strerror}"
            ) from None


def _encoded(results: Iterable[Result]) -> tuple[bytes, bytes]:
    """The lines of these results, and their entries."""
    lines, entries = [], []
    for result in results:
        lines.append(result.record.encode(errors="backslashreplace"))
        entries.append(b"".join([_line_digest(lines[-1]), *result.digests]) if result.digests else _NO_ENTRY)
    return b"".join(lines), b"".join(entries)


def _digests_for(line: bytes, entry: bytes) -> JobDigests | None:
    """None unless the entry was made for this very line."""
    of_line, *of_job = (entry[at : at + DIGEST_BYTES] for at in range(0, _ENTRY_BYTES, DIGEST_BYTES))
    return JobDigests(*of_job) if of_line == _line_digest(line) else None


def _line_digest(line: bytes) -> bytes:
    return sha256(line).digest()[:DIGEST_BYTES]


def _is_regular(descriptor: int) -> bool:
    return stat.S_ISREG(os.fstat(descriptor).st_mode)


def _lock(descriptor: int) -> bool:
    """Gives False if another holds the lock. Some file systems have none."""
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        return not isinstance(error, BlockingIOError)
    return True


def _write_all(descriptor: int, data: bytes) -> None:
    view = memoryview(data)
    while view:
        view = view[os.write(descriptor, view) :]
