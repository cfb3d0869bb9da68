"""Splits a JSON array of jobs into its elements. They are decoded one by one, so a faulty one costs no other."""

import re
from collections.abc import Iterator

from .job_input import COMMENTS, Gathered, JobInput, trimmed
from .job_lines import JobLine

# A string ends with its line at the latest, so a missing quote does not spoil the lines after it.
_TOKEN = re.compile(rb'"[^"\\\n]*(?:\\.[^"\\\n]*)*(?:"|(?P<open>\\?)\Z)?|[][{},\n]|[^][{},"\s]+')
_MEMBER = re.compile(rb'"[^"]*"\s*:')
_DEPTH = 1000  # more than the decoder takes


def elements(source: JobInput) -> Iterator[JobLine]:
    splitter = _Splitter(source.number)
    for block in source.blocks():
        yield from splitter.feed(source.with_lf(block))
        if splitter.is_lost:
            return
        if block.rstrip(b" \t").endswith((b",", b"\n", b"\r")) and not source.is_ready():
            yield from splitter.pause()
    yield from splitter.end()


class _Splitter:
    """An element is held until the next one shows that a stray brace did not part it from some of its demands."""

    def __init__(self, number: int) -> None:
        self.is_lost = False
        self._number = number  # of the line being read
        self._opened = self._closed = False  # the array
        self._in_comment = False
        self._in_string = b""  # what reopens the string in which the last block ended
        self._brackets = bytearray()  # those open in the element
        self._previous = b","  # the last token, or its first byte
        self._text = Gathered()
        self._begun: JobLine | None = None  # the element being read, without its text
        self._held: JobLine | None = None
        self._count = 0

    def feed(self, block: bytes) -> Iterator[JobLine]:
        start = reopened = len(self._in_string)
        block, self._in_string = self._in_string + block, b""
        for match in _TOKEN.finditer(block):
            token = match[0][:1]
            if match["open"] is not None:
                self._in_string = b'"' + match["open"]
            if token == b"\n":
                self._number += 1
                self._in_comment = False
            elif self._in_comment or match.start() < reopened:
                pass
            elif self._begun is None and trimmed(match[0]).startswith(COMMENTS):
                self._in_comment = True
            elif not self._opened:
                self._opened = token == b"["
            elif self._closed:
                self.is_lost = True
                yield from self._stray_text()
                return
            else:
                if self._ends_element(token):
                    yield from self._finish(block[start : match.start()])
                if self._begun is None:
                    start = match.start()
                self._note(token)
        if self._begun:
            self._text.add(block[start:])

    def _ends_element(self, token: bytes) -> bool:
        if not self._brackets:
            return token in b",]" or (token == b"{" and self._previous == b"}")
        return token == b"{" and self._brackets == b"{" and self._previous == b","  # a closing brace is missing

    def _note(self, token: bytes) -> None:
        if self._begun is None and token in b",]":
            self._closed = token == b"]"
        elif self._begun is None:
            self._count += 1
            problem = None if self._previous == b"," else "has no comma before it"
            self._begun = JobLine(self._number, b"", problem, self._count)
        if token in b"[{" and len(self._brackets) < _DEPTH:
            self._brackets += token
        elif token in b"]}" and (place := self._brackets.rfind(b"[" if token == b"]" else b"{")) >= 0:
            del self._brackets[place:]
        self._previous = token

    def _finish(self, last: bytes) -> Iterator[JobLine]:
        if self._begun is None:
            return
        element = self._begun._replace(text=self._text.take(last))
        self._begun = None
        self._brackets.clear()
        if self._held and _MEMBER.match(element.text or b""):
            self._held = self._held._replace(problem="is closed before its last key")
            self._count -= 1
        else:
            yield from self._release()
            self._held = element

    def _release(self) -> Iterator[JobLine]:
        if held := self._held:
            self._held = None
            yield held

    def _stray_text(self) -> Iterator[JobLine]:
        yield from self._release()
        yield JobLine(self._number, b"", "has text after the end of the array; the rest of the list was not read")

    def pause(self) -> Iterator[JobLine]:
        """The writer has stopped between two elements, and may be waiting for a record."""
        if not self._brackets and self._previous == b"}":
            yield from self._finish(b"")
        if self._begun is None:
            yield from self._release()

    def end(self) -> Iterator[JobLine]:
        if self._closed:
            yield from self._release()
            return
        cut = "is where the array ends without its closing ], so the list is cut short"
        if self._begun and (self._brackets or self._previous != b"}"):
            yield from self._finish(b"")
            self._held = self._held and self._held._replace(problem=cut)
            yield from self._release()
        else:
            yield from self._finish(b"")
            yield from self._release()
            yield JobLine(self._number, b"", cut)
