"""The bytes and lines of a job list as they arrive, with a bounded view of what lies ahead."""

import codecs
import os
import select
from collections.abc import Iterator
from typing import TypeAlias

from ..rules import limits
from ..support import text
from .streams import CHUNK

COMMENTS = (b"#", b"//")

# Its number; its text, or None if that is too long; and whether it has a line end.
Line: TypeAlias = tuple[int, bytes | None, bool]


def _encoding(start: bytes) -> str:
    encoding = text.encoding_of(start[:4])
    # `find . -print0` begins with a dot and a NUL, as UTF-16 would.
    if encoding == "utf-16-le" and start[3:4] != b"\0" and b"\n\0" not in start and b"\r\0" not in start:
        return "utf-8-sig"
    return encoding


class JobInput:
    """UTF-16 and UTF-32 become UTF-8. All else is left as it is, since a file's name need not be text."""

    def __init__(self, descriptor: int) -> None:
        self.ahead = b""  # read, but not yet taken
        self.number = 1  # of the line with which `ahead` begins
        self.ended = False
        self._descriptor = descriptor
        self._blocks = self._as_utf8()
        self._after_cr = False

    def _as_utf8(self) -> Iterator[bytes]:
        start = b""
        while block := os.read(self._descriptor, CHUNK):
            start += block
            if len(start) >= 4 or (len(start) >= 2 and start.isascii() and 0 not in start[:2]):
                break
        if (encoding := _encoding(start)) == "utf-8-sig":
            yield start.removeprefix(codecs.BOM_UTF8)
            while block and (block := os.read(self._descriptor, CHUNK)):
                yield block
            return
        decode = codecs.getincrementaldecoder(encoding)("replace").decode
        yield decode(start).encode()
        while block and (block := os.read(self._descriptor, CHUNK)):
            yield decode(block).encode()
        yield decode(b"", True).encode()

    def is_ready(self, seconds: float = 0) -> bool:
        """Whether `read` would return at once. For a regular file it always would."""
        waiting = select.poll()
        waiting.register(self._descriptor, select.POLLIN)
        return bool(waiting.poll(seconds * 1000))

    def read(self) -> None:
        """Adds to `ahead`, or learns that the list has ended."""
        block = next(self._blocks, None)
        self.ended = block is None
        self.ahead += block or b""

    def blocks(self) -> Iterator[bytes]:
        while self.ahead or not self.ended:
            if not self.ahead:
                self.read()
            block, self.ahead = self.ahead, b""
            if block:
                yield block

    def with_lf(self, block: bytes) -> bytes:
        """For each block that is taken, in turn: a CR LF may lie across two."""
        block, self._after_cr = block.removeprefix(b"\n") if self._after_cr else block, block.endswith(b"\r")
        return block.replace(b"\r\n", b"\n").replace(b"\r", b"\n")

    def lines(self, only_ahead: bool = False) -> Iterator[Line]:
        """With `only_ahead`, it stops after the first block that ends a line, and leaves the rest in `ahead`."""
        begun = Gathered()
        for block in self.blocks():
            *whole, rest = self.with_lf(block).split(b"\n")
            if whole:
                yield self.number, begun.take(whole[0]), True
                for number, line in enumerate(whole[1:], self.number + 1):
                    yield number, line, True
                self.number += len(whole)
                if only_ahead:
                    self.ahead = rest
                    return
            begun.add(rest)
        if (last := begun.take()) != b"":
            yield self.number, last, False


class Gathered:
    """The text of one job, from several blocks. Beyond the limit it is only counted."""

    def __init__(self) -> None:
        self._pieces: list[bytes] = []
        self._size = 0

    def add(self, piece: bytes) -> None:
        self._size += len(piece)
        if piece and self._size <= limits.JOB_LINE_BYTES:
            self._pieces.append(piece)

    def take(self, last: bytes = b"") -> bytes | None:
        """None if it was too long."""
        self.add(last)
        whole = b"".join(self._pieces) if self._size <= limits.JOB_LINE_BYTES else None
        self._pieces, self._size = [], 0
        return whole


def trimmed(line: bytes) -> bytes:
    """Lists that were joined with `cat` have a byte-order mark at the start of each."""
    return line.removeprefix(codecs.BOM_UTF8).strip()
