"""The canonical forms of draft-michaelson-rpki-rta §7, streamed in constant memory."""

import re
from collections.abc import Callable, Iterable, Iterator

BOM = b"\xef\xbb\xbf"
_MAX_RUN_BYTES = 1 << 16
_TRAILING_SPACES = re.compile(rb"(?<! ) +\n")  # the look-behind keeps long runs of spaces linear


def without_boms(chunks: Iterable[bytes]) -> Iterator[bytes]:
    remaining, start = iter(chunks), b""
    for chunk in remaining:
        start += chunk
        at = 0
        while start.startswith(BOM, at):
            at += len(BOM)
        start = start[at:]
        if not BOM.startswith(start):
            break
    yield start
    yield from remaining


def _without_eof_marker(chunks: Iterable[bytes]) -> Iterator[bytes]:
    last = b""
    for chunk in filter(None, chunks):
        yield last
        last = chunk
    yield last.removesuffix(b"\x1a")


def with_lf(chunks: Iterable[bytes]) -> Iterator[bytes]:
    """CR LF becomes LF; a lone CR stays."""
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
    # Line ends and spaces count only if something follows them, so they are held back, as counts.
    line_ends = spaces = 0
    any_text = False
    for chunk in with_lf(_without_eof_marker(without_boms(chunks))):
        through_text = chunk.rstrip(b" \n")
        body = through_text.lstrip(b" \n")
        before, after = through_text[: len(through_text) - len(body)], chunk[len(through_text) :]
        if body:
            line_ends, spaces = _count_blanks(before, line_ends, spaces)
            yield from _repeat(b"\r\n", line_ends)
            yield from _repeat(b" ", spaces)
            yield (_TRAILING_SPACES.sub(b"\n", body) if b" \n" in body else body).replace(b"\n", b"\r\n")
            line_ends, spaces, any_text = 0, 0, True
        line_ends, spaces = _count_blanks(after, line_ends, spaces)
    if any_text:
        yield b"\r\n"


def _count_blanks(blank: bytes, line_ends: int, spaces: int) -> tuple[int, int]:
    if b"\n" not in blank:
        return line_ends, spaces + len(blank)
    return line_ends + blank.count(b"\n"), len(blank) - 1 - blank.rindex(b"\n")


def _canonical_xml(chunks: Iterable[bytes]) -> Iterator[bytes]:
    return (chunk.replace(b"\r", b"\n") for chunk in with_lf(chunks))


Transform = Callable[[Iterable[bytes]], Iterable[bytes]]
FORMS: dict[str, Transform] = {"raw": iter, "text": _canonical_text, "xml": _canonical_xml}
