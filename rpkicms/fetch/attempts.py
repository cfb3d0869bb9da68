"""Keeps notes on the latest download attempts on disk, and locks, so that processes and threads share them."""

import contextlib
import errno
import fcntl
import os
import shutil
import struct
import time
from collections.abc import Iterator, Mapping
from hashlib import sha256
from pathlib import Path
from typing import NamedTuple

from ..support import atomic
from ..support.interruptions import ignoring, unless_alarm
from ..support.locks import lock_for

# A process deletes its oldest large notes beyond this. A limit on fetching would be one that a sender could use up.
BYTES_KEPT = 2_000_000_000
_LARGE_BYTES = 50_000
_VERSION = 3  # Notes of another version have other names, and so are never read.
_HEADER = struct.Struct(">QdQ")  # when the attempt began, when the note expires, and the length of the rest
_FLOCK = struct.Struct("hhqqi4x")  # as fcntl(2) has it
_MAX_AGE_SECONDS = 86400

_large_notes: dict[Path, int] = {}  # those that this process has written, with their sizes, the oldest first


class Note(NamedTuple):
    """A note holds one result: a file, a failure, or no data if the note's name says all."""

    data: bytes
    began: int  # This is a time.time_ns().
    expires_at: float  # This is a time.time(), or infinity.

    @property
    def is_current(self) -> bool:
        return time.time() < self.expires_at


class Attempts:
    """Stores notes and locks by name. Those of one `scope` are not seen in another. Any method may raise OSError."""

    def __init__(self, folder: Path, scope: str) -> None:
        self.folder = folder
        self._scope = scope

    def read(self, name: str, since: int = 0) -> Note | None:
        """Returns a note, even an expired one, if it is whole and its attempt began between `since` and now."""
        try:
            with self._path(name, "note").open("rb") as file:
                began, expires_at, length = _HEADER.unpack(file.read(_HEADER.size))
                if not since <= began <= time.time_ns():
                    return None
                data = file.read()
        except FileNotFoundError, struct.error:
            return None
        return Note(data, began, expires_at) if len(data) == length else None

    def has_current(self, name: str) -> bool:
        note = self.read(name)
        return note is not None and note.is_current

    def write(self, name: str, data: bytes, seconds: float, began: int | None = None) -> Note:
        """Stores a note that expires after `seconds`."""
        note, path = Note(data, began or time.time_ns(), time.time() + seconds), self._path(name, "note")
        atomic.write(path, _HEADER.pack(note.began, note.expires_at, len(data)) + data, sync=False)
        if len(data) > _LARGE_BYTES:
            _count_large_note(path, len(data))
        return note

    def delete(self, name: str) -> None:
        self._path(name, "note").unlink(missing_ok=True)

    @contextlib.contextmanager
    def trying(self, name: str, shared: bool = False) -> Iterator[bool]:
        """Holds a lock if it can be had at once, and gives whether it could."""
        with self._lock_file(name) as descriptor:
            try:
                fcntl.flock(descriptor, (fcntl.LOCK_SH if shared else fcntl.LOCK_EX) | fcntl.LOCK_NB)
                is_held = True
            except BlockingIOError:
                is_held = False
            try:
                yield is_held
            finally:
                fcntl.flock(descriptor, fcntl.LOCK_UN)  # Closing is not enough if another thread has forked.

    @contextlib.contextmanager
    def claiming[K](self, names: Mapping[K, str]) -> Iterator[list[K]]:
        """Holds those of many names that nobody else does, and gives their keys. Each is one byte of a lock file."""
        with self._lock_file("claims") as descriptor:
            try:
                offsets = {key: int(self._digest(name)[:15], 16) for key, name in names.items()}
                yield [key for key, offset in offsets.items() if _set_lock(descriptor, fcntl.F_WRLCK, offset, 1)]
            finally:
                _set_lock(descriptor, fcntl.F_UNLCK, 0, 0)

    @contextlib.contextmanager
    def _lock_file(self, name: str) -> Iterator[int]:
        descriptor = os.open(self._path(name, "lock"), os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW, 0o600)
        try:
            os.utime(descriptor)  # This keeps `delete_old_attempts` from deleting a lock that is in use.
            yield descriptor
        finally:
            os.close(descriptor)

    def _digest(self, name: str) -> str:
        return sha256(f"{_VERSION} {self._scope}\n{name}".encode(errors="backslashreplace")).hexdigest()

    def _path(self, name: str, suffix: str) -> Path:
        return self.folder / f"{self._digest(name)}.{suffix}"


def _set_lock(descriptor: int, kind: int, start: int, length: int) -> bool:
    """Returns False if another holds the range. Where there are no such locks, a file is at worst fetched twice."""
    try:
        fcntl.fcntl(descriptor, fcntl.F_OFD_SETLK, _FLOCK.pack(kind, os.SEEK_SET, start, length, 0))
    except unless_alarm(OSError) as error:
        return error.errno not in (errno.EAGAIN, errno.EACCES)
    return True


def _count_large_note(path: Path, size: int) -> None:
    with lock_for(_count_large_note):
        _large_notes.pop(path, None)
        _large_notes[path] = size
        while sum(_large_notes.values()) > BYTES_KEPT:
            oldest = next(iter(_large_notes))
            del _large_notes[oldest]
            oldest.unlink(missing_ok=True)


def delete_old_attempts(folder: Path) -> None:
    for attempt in folder.iterdir():
        with ignoring(OSError, RecursionError):  # A server may have sent very deep folders.
            if attempt.stat().st_mtime < time.time() - _MAX_AGE_SECONDS:
                if attempt.is_dir():
                    shutil.rmtree(attempt)
                else:
                    attempt.unlink()
