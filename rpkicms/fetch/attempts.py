"""Keeps the results of the latest download attempts on disk, so that processes and threads share them."""

import contextlib
import fcntl
import os
import shutil
import struct
import time
from collections.abc import Iterator
from hashlib import sha256
from pathlib import Path
from typing import NamedTuple

from ..support import atomic

# A note's file begins with when it was written, when it expires, and the length of the rest.
_HEADER = struct.Struct(">QdQ")
_MAX_AGE_SECONDS = 86400
_POLL_SECONDS = 0.02


class Note(NamedTuple):
    """A note holds one result: a file, the text of a failure, or no data if the note's name says all."""

    data: bytes
    expires_at: float  # This is a time.time(), or infinity.

    @property
    def is_current(self) -> bool:
        return time.time() < self.expires_at


class LockTimeoutError(Exception):
    """A lock was still held by another when the deadline came."""


class Attempts:
    """Stores notes and locks by name. Those of one `scope` are not seen in another. Any method may raise OSError."""

    def __init__(self, folder: Path, scope: str) -> None:
        self.folder = folder
        self._scope = scope

    def read(self, name: str, since: int = 0) -> Note | None:
        """Returns a note, even an expired one, if it is whole and was written between `since` and now."""
        try:
            with self._path(name, "note").open("rb") as file:
                written, expires_at, length = _HEADER.unpack(file.read(_HEADER.size))
                if not since <= written <= time.time_ns():
                    return None
                data = file.read()
        except (FileNotFoundError, struct.error):
            return None
        return Note(data, expires_at) if len(data) == length else None

    def has_current(self, name: str) -> bool:
        note = self.read(name)
        return note is not None and note.is_current

    def write(self, name: str, data: bytes, seconds: float) -> Note:
        """Stores a note that expires after `seconds`."""
        note = Note(data, time.time() + seconds)
        atomic.write(
            self._path(name, "note"), _HEADER.pack(time.time_ns(), note.expires_at, len(data)) + data, sync=False
        )
        return note

    def delete(self, name: str) -> None:
        self._path(name, "note").unlink(missing_ok=True)

    @contextlib.contextmanager
    def locked(self, name: str, deadline: float) -> Iterator[None]:
        """Holds a lock. The wait ends at `deadline`, a time.monotonic(), since the holder may have been stopped."""
        descriptor = os.open(self._path(name, "lock"), os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW, 0o600)
        try:
            os.utime(descriptor)  # This keeps `delete_old_attempts` from deleting a lock that is in use.
            while True:
                try:
                    fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
                    break
                except BlockingIOError:
                    if time.monotonic() >= deadline:
                        raise LockTimeoutError from None
                    time.sleep(_POLL_SECONDS)
            try:
                yield
            finally:
                fcntl.flock(descriptor, fcntl.LOCK_UN)  # Closing is not enough if another thread has forked.
        finally:
            os.close(descriptor)

    def _path(self, name: str, suffix: str) -> Path:
        digest = sha256(f"{self._scope}\n{name}".encode(errors="backslashreplace")).hexdigest()
        return self.folder / f"{digest}.{suffix}"


def delete_old_attempts(folder: Path) -> None:
    for attempt in folder.iterdir():
        with contextlib.suppress(OSError):
            if attempt.stat().st_mtime < time.time() - _MAX_AGE_SECONDS:
                if attempt.is_dir():
                    shutil.rmtree(attempt)
                else:
                    attempt.unlink()
