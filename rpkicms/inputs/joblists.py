"""Splits a job list into lines as they arrive, without ever holding more than one."""

import codecs
import os
from collections.abc import Iterator
from functools import partial

from ..rules import limits
from ..support import text
from .job_lines import JobLine
from .streams import CHUNK


def _as_utf8(descriptor: int) -> Iterator[bytes]:
    blocks = iter(partial(os.read, descriptor, CHUNK), b"")
    start = b""
    for block in blocks:
        if len(start := start + block) >= 4 or start.endswith(b"}\n"):
            break
    encoding = text.encoding_of(start[:4])
    if encoding == "utf-8-sig":
        yield start
        yield from blocks
        return
    decode = codecs.getincrementaldecoder(encoding)("replace").decode
    yield decode(start).encode()
    for block in blocks:
        yield decode(block).encode()
    yield decode(b"", True).encode()


def job_lines(descriptor: int) -> Iterator[JobLine]:
    """Blank lines, and lines that begin with # or //, are not jobs."""
    number = size = 0
    pieces: list[bytes] = []

    def finished(last: bytes) -> JobLine | None:
        nonlocal number, size
        number += 1
        line = b"".join([*pieces, last]) if pieces else last
        too_long = size + len(last) > limits.JOB_LINE_BYTES
        pieces.clear()
        size = 0
        if too_long:
            return JobLine(number, None)
        line = line.removeprefix(codecs.BOM_UTF8).strip()
        return JobLine(number, line) if line and not line.startswith((b"#", b"//")) else None

    after_cr = False
    for block in _as_utf8(descriptor):
        if block:
            block, after_cr = block.removeprefix(b"\n") if after_cr else block, block.endswith(b"\r")
        *whole, rest = block.replace(b"\r\n", b"\n").replace(b"\r", b"\n").split(b"\n")
        yield from filter(None, map(finished, whole))
        size += len(rest)
        if rest and size <= limits.JOB_LINE_BYTES:
            pieces.append(rest)
    yield from filter(None, [finished(b"")])
