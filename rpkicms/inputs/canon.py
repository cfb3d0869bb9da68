"""Converts a stream to the canonical forms of draft-michaelson-rpki-rta §7, in constant memory."""

import re
from collections.abc import Callable, Iterable, Iterator

BOM = b"\xef\xbb\xbf"
_MAX_RUN_BYTES = 1 << 16
_TRAILING_SPACES = re.compile(rb"(?<! ) +\n")  # The look-behind keeps the time linear on long runs of spaces.

Transform = Callable[[Iterable[bytes]], Iterable[bytes]]


def without_boms(chunks: Iterable[bytes]) -> Iterator[bytes]:
    """Drops every byte-order mark at the start, even one that lies across two chunks."""
    remaining = iter(chunks)
    start = b""
    for chunk in remaining:
        start += chunk
        offset = 0
        while start.startswith(BOM, offset):
            offset += len(BOM)
        start = start[offset:]
        if not BOM.startswith(start):
            break
    yield start
    yield from remaining


def _without_eof_marker(chunks: Iterable[bytes]) -> Iterator[bytes]:
    """Drops one Ctrl-Z at the very end."""
    last = b""
    for chunk in filter(None, chunks):
        yield last
        last = chunk
    yield last.removesuffix(b"\x1a")


def with_lf(chunks: Iterable[bytes]) -> Iterator[bytes]:
    """Turns CR LF into LF, and leaves a lone CR. A CR that ends a chunk is held until the next chunk comes."""
    held = b""
    for chunk in chunks:
        chunk = held + chunk
        held = b"\r" if chunk.endswith(b"\r") else b""
        yield chunk[: len(chunk) - len(held)].replace(b"\r\n", b"\n")
    yield held


def _repeat(unit: bytes, count: int) -> Iterator[bytes]:
    for done in range(0, count, _MAX_RUN_BYTES):
        yield unit * min(_MAX_RUN_BYTES, count - done)


def _canonical_text(chunks: Iterable[bytes]) -> Iterator[bytes]:
    """Ends each line with CR LF, and drops trailing spaces, trailing blank lines, leading BOMs and a final Ctrl-Z."""
    # Line ends and spaces count only if something follows them, so they are held back, as counts.
    line_ends = spaces = 0
    has_text = False
    for chunk in with_lf(_without_eof_marker(without_boms(chunks))):
        through_text = chunk.rstrip(b" \n")
        body = through_text.lstrip(b" \n")
        leading_blanks = through_text[: len(through_text) - len(body)]
        trailing_blanks = chunk[len(through_text) :]
        if body:
            line_ends, spaces = _count_blanks(leading_blanks, line_ends, spaces)
            yield from _repeat(b"\r\n", line_ends)
            yield from _repeat(b" ", spaces)
            if b" \n" in body:
                body = _TRAILING_SPACES.sub(b"\n", body)
            yield body.replace(b"\n", b"\r\n")
            line_ends = spaces = 0
            has_text = True
        line_ends, spaces = _count_blanks(trailing_blanks, line_ends, spaces)
    if has_text:
        yield b"\r\n"


def _count_blanks(blank: bytes, line_ends: int, spaces: int) -> tuple[int, int]:
    """Adds a run of blanks to the counts of line ends and of spaces since the last line end."""
    if b"\n" not in blank:
        return line_ends, spaces + len(blank)
    return line_ends + blank.count(b"\n"), len(blank) - 1 - blank.rindex(b"\n")


def _canonical_xml(chunks: Iterable[bytes]) -> Iterator[bytes]:
    """Turns both CR LF and a lone CR into LF."""
    return (chunk.replace(b"\r", b"\n") for chunk in with_lf(chunks))


FORMS: dict[str, Transform] = {"raw": iter, "text": _canonical_text, "xml": _canonical_xml}
