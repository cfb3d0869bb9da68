"""Tells the format of a job list from its start, and splits it into its jobs, in bounded memory.

It looks at what has already arrived, so that a writer who waits for each record gets it. Plain paths demand
nothing, so they are never the fallback: a line in no known format is a faulty job.
"""

import re
from collections.abc import Iterator
from itertools import islice, takewhile

from ..rules.catalogue import Rule
from ..rules.violations import ValidationError
from . import armor, job_lines, job_tables
from .job_lines import COMMENTS, JobBuffer, JobInput, JobLine, json_lines, opens_an_object, trimmed


def read_job_list(descriptor: int) -> Iterator[JobLine]:
    """Raises ValidationError for a list that is unusable as a whole."""
    source = JobInput(descriptor)
    source.read()
    if opens_an_object(source.ahead):
        yield from json_lines(source.lines())
    else:
        yield from _detect_and_read(source)


_PEEK_BYTES = 65536
_PEEK_LINES = 200
_TITLE_SECONDS = 0.2  # for the header to follow what may be a title, on a pipe
_UNKNOWN_FORMAT = (
    'is not a JSON object such as {"object": "loa.sig"}, and the list begins neither with a CSV header'
    " that has an object column nor with a path"
)


def _detect_and_read(source: JobInput) -> Iterator[JobLine]:
    may_be_paths = True
    while source.ahead or not source.ended:
        lines = _peek_lines(source)
        if (jobs := _choose_reader(source, lines, may_be_paths)) is not None:
            yield from jobs
            return
        if lines and not source.ended and len(source.ahead) < _PEEK_BYTES and source.is_ready(_TITLE_SECONDS):
            continue
        for line in json_lines(source.lines(only_ahead=True)):
            if opens_an_object(line.text or b"{}"):
                yield line
            else:
                may_be_paths = False
                yield JobLine(line.number, b"", _UNKNOWN_FORMAT)


def _peek_lines(source: JobInput) -> list[bytes]:
    """The first lines that say something. It waits only until one line, path or start of an array is there."""
    while not source.ended and len(source.ahead) < _PEEK_BYTES:
        if re.search(rb"[\r\n\0]|^\s*\[\s*\{", source.ahead) and not source.is_ready():
            break
        source.read()
    lines = re.split(rb"[\r\n]", source.ahead)
    if not source.ended and not trimmed(lines[-1]).startswith((b"[", b"{")):
        lines.pop()
    said = filter(None, map(trimmed, lines))
    return list(islice((one for one in said if not one.startswith(COMMENTS) or job_lines.is_file(one)), _PEEK_LINES))


def _choose_reader(source: JobInput, lines: list[bytes], may_be_paths: bool) -> Iterator[JobLine] | None:
    if lines and not job_lines.exists(lines[0].partition(b"\0")[0]):
        if lines[0].startswith(b"{"):
            return json_lines(source.lines())
        if _is_array(lines, source.ended):
            return _array_elements(source)
    before_json = list(takewhile(lambda line: not opens_an_object(line), lines))
    has_json = len(before_json) < len(lines)
    # A quoted cell may hold a line of JSON, but not straight after the header.
    if any(map(job_tables.begins_table, before_json[:-1] if has_json else lines)):
        return job_tables.rows(source.lines())
    if has_json:
        return json_lines(source.lines())
    if source.number == 1:
        _check_not_another_file_type(source.ahead)
    if may_be_paths and job_lines.is_nul_separated(source.ahead):
        return job_lines.nul_separated(source.blocks())
    absent = [line for line in lines if not job_lines.exists(line)]
    for line in absent:
        job_tables.check_not_a_row(line)
    leading = takewhile(absent.__contains__, lines)
    if may_be_paths and lines and all(map(job_lines.resembles_path, leading)):
        return job_lines.path_lines(source.lines())
    return None


def _is_array(lines: list[bytes], ended: bool) -> bool:
    """Rather than JSON Lines whose first line is faulty."""
    first, *rest = lines
    if not re.match(rb'\[\s*($|[][{"\d-]|null|true|false)', first):
        return False
    if not rest:
        return first == b"[" or b"{" in first or (ended and first[1:].strip() == b"]")
    if not rest[0].startswith(b"{"):
        return b"{" in first or b"]" not in first  # a title may begin with "[2026]"
    if first != b"[" and not first.endswith(b","):
        return first.endswith(b"}") and rest[-1].endswith(b"]")
    lacks_commas = all(line.startswith(b"{") and line.endswith(b"}") for line in rest[:-1])
    return len(rest) == 1 or not lacks_commas or rest[-1].endswith((b"]", b","))


def _check_not_another_file_type(start: bytes) -> None:
    if start.startswith(b"0\x82"):
        raise ValidationError(Rule.JOB_SYNTAX, "the job list is itself an object in DER; give it without --batch")
    if container := armor.identify(start):
        raise ValidationError(Rule.JOB_SYNTAX, f"the job list is {container.name}; unpack it, or save the jobs as CSV")


# A string ends with its line at the latest, so a missing quote does not spoil the lines after it.
_TOKEN = re.compile(rb'"[^"\\\n]*(?:\\.[^"\\\n]*)*(?:"|(?P<open>\\?)\Z)?|[][{},\n]|[^][{},"\s]+')
_MEMBER = re.compile(rb'"[^"]*"\s*:')
_MAX_DEPTH = 1000  # more than the decoder takes


def _array_elements(source: JobInput) -> Iterator[JobLine]:
    splitter = _ArraySplitter(source.number)
    for block in source.blocks():
        yield from splitter.feed(source.with_lf(block))
        if splitter.has_stopped:
            return
        if block.rstrip(b" \t").endswith((b",", b"\n", b"\r")) and not source.is_ready():
            yield from splitter.pause()
    yield from splitter.end()


class _ArraySplitter:
    """An element is held until the next one shows that a stray brace did not part it from some of its demands."""

    def __init__(self, number: int) -> None:
        self.has_stopped = False
        self._number = number  # of the line being read
        self._opened = self._closed = False  # the array
        self._in_comment = False
        self._in_string = b""  # what reopens the string in which the last block ended
        self._brackets = bytearray()  # those open in the element
        self._previous = b","  # the last token, or its first byte
        self._buffer = JobBuffer()
        self._current: JobLine | None = None  # the element being read, without its text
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
            elif self._current is None and trimmed(match[0]).startswith(COMMENTS):
                self._in_comment = True
            elif not self._opened:
                self._opened = token == b"["
            elif self._closed:
                self.has_stopped = True
                yield from self._stray_text()
                return
            else:
                if self._ends_element(token):
                    yield from self._finish(block[start : match.start()])
                if self._current is None:
                    start = match.start()
                self._track(token)
        if self._current:
            self._buffer.add(block[start:])

    def _ends_element(self, token: bytes) -> bool:
        if not self._brackets:
            return token in b",]" or (token == b"{" and self._previous == b"}")
        return token == b"{" and self._brackets == b"{" and self._previous == b","  # a closing brace is missing

    def _track(self, token: bytes) -> None:
        if self._current is None and token in b",]":
            self._closed = token == b"]"
        elif self._current is None:
            self._count += 1
            problem = None if self._previous == b"," else "has no comma before it"
            self._current = JobLine(self._number, b"", problem, self._count)
        if token in b"[{" and len(self._brackets) < _MAX_DEPTH:
            self._brackets += token
        elif token in b"]}" and (place := self._brackets.rfind(b"[" if token == b"]" else b"{")) >= 0:
            del self._brackets[place:]
        self._previous = token

    def _finish(self, last: bytes) -> Iterator[JobLine]:
        if self._current is None:
            return
        element = self._current._replace(text=self._buffer.take(last))
        self._current = None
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
        if self._current is None:
            yield from self._release()

    def end(self) -> Iterator[JobLine]:
        if self._closed:
            yield from self._release()
            return
        cut = "is where the array ends without its closing ], so the list is cut short"
        if self._current and (self._brackets or self._previous != b"}"):
            yield from self._finish(b"")
            self._held = self._held and self._held._replace(problem=cut)
            yield from self._release()
        else:
            yield from self._finish(b"")
            yield from self._release()
            yield JobLine(self._number, b"", cut)
