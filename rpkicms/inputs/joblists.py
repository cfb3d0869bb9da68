"""Splits a job list into lines as they arrive, without ever holding more than one."""

import codecs
import os
import select
from collections.abc import Iterator

from ..batch.scheduling import PAUSE, Pause
from ..jobs import JobLine
from ..rules import limits
from ..support import text
from . import sources

_IDLE_MS = 2  # a writer that is merely a little slower than us should not empty the pipeline


def _blocks(descriptor: int) -> Iterator[bytes | Pause]:
    waiting = select.poll()
    waiting.register(descriptor, select.POLLIN)
    while True:
        if not waiting.poll(_IDLE_MS):
            yield PAUSE
            waiting.poll()
        block = os.read(descriptor, sources.CHUNK)
        if not block:
            return
        yield block


def _as_utf8(blocks: Iterator[bytes | Pause]) -> Iterator[bytes | Pause]:
    start = b""
    for block in blocks:
        if isinstance(block, Pause):
            yield block
        elif len(start := start + block) >= 4 or start.endswith(b"}\n"):
            break
    encoding = text.encoding_of(start[:4])
    if encoding == "utf-8-sig":
        yield start
        yield from blocks
        return
    decode = codecs.getincrementaldecoder(encoding)("replace").decode
    yield decode(start).encode()
    for block in blocks:
        yield block if isinstance(block, Pause) else decode(block).encode()
    yield decode(b"", True).encode()


def job_lines(descriptor: int) -> Iterator[JobLine | Pause]:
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
    for block in _as_utf8(_blocks(descriptor)):
        if isinstance(block, Pause):
            yield block
            continue
        if block:
            block, after_cr = block.removeprefix(b"\n") if after_cr else block, block.endswith(b"\r")
        *whole, rest = block.replace(b"\r\n", b"\n").replace(b"\r", b"\n").split(b"\n")
        yield from filter(None, map(finished, whole))
        size += len(rest)
        if rest and size <= limits.JOB_LINE_BYTES:
            pieces.append(rest)
    yield from filter(None, [finished(b"")])
