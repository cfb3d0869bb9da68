"""What the latest attempts brought, kept on disk so that processes and threads share it."""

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

_HEADER = struct.Struct(">QdQ")  # when it was written, when it expires, and the length of the rest
_MAX_AGE_SECONDS = 86400
_POLL_SECONDS = 0.02


class Note(NamedTuple):
    data: bytes
    expires_at: float  # a time.time(), or infinity

    @property
    def is_current(self) -> bool:
        return time.time() < self.expires_at


class LockTimeoutError(Exception):
    pass


class Attempts:
    """Notes and locks by name. Those of one `scope` are not seen in another. Any method may raise OSError."""

    def __init__(self, folder: Path, scope: str) -> None:
        self.folder, self._scope = folder, scope

    def read(self, name: str, since: int = 0) -> Note | None:
        """None unless it is whole and was written between `since` and now."""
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
        note = Note(data, time.time() + seconds)
        atomic.write(
            self._path(name, "note"), _HEADER.pack(time.time_ns(), note.expires_at, len(data)) + data, sync=False
        )
        return note

    def delete(self, name: str) -> None:
        self._path(name, "note").unlink(missing_ok=True)

    @contextlib.contextmanager
    def locked(self, name: str, deadline: float) -> Iterator[None]:
        """Waits no longer than until `deadline`, a time.monotonic(), since the holder may have been stopped."""
        descriptor = os.open(self._path(name, "lock"), os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW, 0o600)
        try:
            os.utime(descriptor)  # a lock in use is not an old attempt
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
                fcntl.flock(descriptor, fcntl.LOCK_UN)  # closing is not enough if another thread has forked
        finally:
            os.close(descriptor)

    def _path(self, name: str, suffix: str) -> Path:
        digest = sha256(f"{self._scope}\n{name}".encode(errors="backslashreplace")).hexdigest()
        return self.folder / f"{digest}.{suffix}"


def delete_old_attempts(folder: Path) -> None:
    for attempt in folder.iterdir():
        with contextlib.suppress(OSError):
            if attempt.stat().st_mtime < time.time() - _MAX_AGE_SECONDS:
                shutil.rmtree(attempt) if attempt.is_dir() else attempt.unlink()
