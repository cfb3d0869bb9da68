"""Reads and writes that wait, even on a descriptor that another process has made non-blocking.

The descriptor's mode is left as it is, because that process shares it.
"""

import io
import os
import posix
import select
from collections.abc import Sequence
from typing import Any


def ready(descriptors: Sequence[int], seconds: float | None = None, *, to_write: bool = False) -> list[int]:
    """Waits for up to `seconds`, and gives those on which a read, or a write, would now return at once."""
    if not hasattr(select, "poll"):  # eventlet removes it, and puts a select of its own in place.
        readable, writable, _ = select.select(
            () if to_write else descriptors, descriptors if to_write else (), (), seconds
        )
        return readable + writable
    poller = select.poll()
    for descriptor in descriptors:
        poller.register(descriptor, select.POLLOUT if to_write else select.POLLIN)
    return [descriptor for descriptor, _ in poller.poll(None if seconds is None else seconds * 1000)]


def read(descriptor: int, size: int) -> bytes:
    while True:
        try:
            return posix.read(descriptor, size)  # eventlet's os.read waits even where this gives the end of the data.
        except BlockingIOError:
            ready([descriptor])


class WaitingWriter(io.RawIOBase):
    """It does not own its descriptor."""

    def __init__(self, descriptor: int) -> None:
        self._descriptor = descriptor

    def write(self, data: Any) -> int:
        while True:
            try:
                return os.write(self._descriptor, data)
            except BlockingIOError:
                ready([self._descriptor], to_write=True)

    def writable(self) -> bool:
        return True

    def fileno(self) -> int:
        return self._descriptor

    def isatty(self) -> bool:
        return os.isatty(self._descriptor)
