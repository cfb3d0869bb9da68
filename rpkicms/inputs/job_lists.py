"""Detects the format of a job list from its start, and splits the list into its jobs, in bounded memory.

It looks only at what has already arrived, so that a writer who waits for each record gets it. A plain path expects
nothing of its object, so paths are never the fallback: a line in no known format is a bad job.
"""

import re
from collections.abc import Iterator
from itertools import islice, takewhile

from ..rules.catalogue import Rule
from ..rules.violations import ValidationError
from . import armor, job_lines, job_tables
from .columns import Columns
from .job_lines import COMMENTS, JobBuffer, JobInput, JobLine, json_lines, opens_an_object, trimmed
from .job_tables import RowSink

_KEYS_AS_HEADERS = Columns()
_PEEK_BYTES = 65536
_PEEK_LINES = 200
_TITLE_SECONDS = 0.2  # On a pipe, a header has this long to follow what may be a title.
_UNKNOWN_FORMAT = (
    'is not a JSON object such as {"object": "loa.sig"}, and the list begins neither with a CSV header'
    " that has an object column nor with a path; for a sheet with other headers, use --column KEY=HEADER"
)

# A string ends with its line at the latest, so a missing quote does not spoil the lines after it.
_TOKEN = re.compile(rb'"[^"\\\n]*(?:\\.[^"\\\n]*)*(?:"|(?P<open>\\?)\Z)?|[][{},\n]|[^][{},"\s]+')
_MEMBER = re.compile(rb'"[^"]*"\s*:')
_MAX_DEPTH = 1000  # This is deeper than the JSON decoder accepts.


def read_job_list(
    descriptor: int, columns: Columns = _KEYS_AS_HEADERS, sink: RowSink | None = None
) -> Iterator[JobLine]:
    """Yields the jobs of a list. Raises ValidationError for a list that is unusable as a whole.

    With named columns or a sink it must be CSV. Otherwise it may be in any format.
    """
    source = JobInput(descriptor)
    source.read()
    if columns.named or sink:
        _check_not_another_file_type(source.ahead)
        jobs = job_tables.rows(source, columns, sink)
    else:
        jobs = json_lines(source.lines()) if opens_an_object(source.ahead) else _detect_and_read(source, columns)
    for job in jobs:
        source.since_last_job = 0
        yield job


def _detect_and_read(source: JobInput, columns: Columns) -> Iterator[JobLine]:
    """Reports lines in no known format as bad jobs until a format shows, and reads the rest in that format."""
    may_be_paths = True
    while source.ahead or not source.ended:
        lines = _peek_lines(source)
        jobs = _choose_reader(source, lines, may_be_paths, columns)
        if jobs is not None:
            yield from jobs
            return
        can_peek_further = not source.ended and len(source.ahead) < _PEEK_BYTES
        if lines and can_peek_further and source.is_ready(_TITLE_SECONDS):
            continue
        for line in json_lines(source.lines(only_ahead=True)):
            if not line.text or opens_an_object(line.text):  # A line with no text is reported as too long.
                yield line
            else:
                may_be_paths = False
                yield JobLine(line.number, b"", _UNKNOWN_FORMAT)


def _peek_lines(source: JobInput) -> list[bytes]:
    """Returns the first lines that are neither blank nor comments, without taking them from the source.

    It waits only until one line, one path or the start of an array has arrived.
    """
    while not source.ended and len(source.ahead) < _PEEK_BYTES:
        if re.search(rb"[\r\n\0]|^\s*\[\s*\{", source.ahead) and not source.is_ready():
            break
        source.read()
    lines = re.split(rb"[\r\n]", source.ahead)
    if not source.ended and not trimmed(lines[-1]).startswith((b"[", b"{")):
        lines.pop()  # The last line is unfinished, and only JSON can be recognised by its start.
    not_blank = filter(None, map(trimmed, lines))
    significant = (line for line in not_blank if not line.startswith(COMMENTS) or job_lines.is_file(line))
    return list(islice(significant, _PEEK_LINES))


def _choose_reader(
    source: JobInput, lines: list[bytes], may_be_paths: bool, columns: Columns
) -> Iterator[JobLine] | None:
    """Returns the jobs in the format that the first `lines` show, or None if they show none."""
    if lines and not job_lines.exists(lines[0].partition(b"\0")[0]):
        if lines[0].startswith(b"{"):
            return json_lines(source.lines())
        if _is_array(lines, source.ended):
            return _array_elements(source)
    before_json = list(takewhile(lambda line: not opens_an_object(line), lines))
    has_json = len(before_json) < len(lines)
    # A quoted cell may hold a line of JSON, but not straight after the header.
    possible_headers = before_json[:-1] if has_json else lines
    if any(map(job_tables.begins_table, possible_headers)):
        return job_tables.rows(source, columns)
    if has_json:
        return json_lines(source.lines())
    if source.number == 1:
        _check_not_another_file_type(source.ahead)
    if may_be_paths and job_lines.is_nul_separated(source.ahead):
        return job_lines.nul_separated(source.blocks())
    absent = [line for line in lines if not job_lines.exists(line)]
    for line in absent:
        job_tables.check_not_a_row(line)
    before_first_file = takewhile(lambda line: line in absent, lines)
    if may_be_paths and lines and all(map(job_lines.resembles_path, before_first_file)):
        return job_lines.path_lines(source.lines())
    return None


def _is_array(lines: list[bytes], ended: bool) -> bool:
    """Returns whether the lines begin a JSON array, and are not JSON Lines with a bad first line."""
    first, *rest = lines
    if not re.match(rb'\[\s*($|[][{"\d-]|null|true|false)', first):
        return False
    if not rest:
        return first == b"[" or b"{" in first or (ended and first[1:].strip() == b"]")
    if not rest[0].startswith(b"{"):
        return b"{" in first or b"]" not in first  # A title may begin with "[2026]".
    if first != b"[" and not first.endswith(b","):
        return first.endswith(b"}") and rest[-1].endswith(b"]")
    lacks_commas = all(line.startswith(b"{") and line.endswith(b"}") for line in rest[:-1])
    return len(rest) == 1 or not lacks_commas or rest[-1].endswith((b"]", b","))


def _check_not_another_file_type(start: bytes) -> None:
    """Raises ValidationError if the list is really an object in DER, an archive, a mail or a document."""
    if start.startswith(b"0\x82"):
        raise ValidationError(Rule.JOB_SYNTAX, "the job list is itself an object in DER; give it without --batch")
    if container := armor.identify(start):
        raise ValidationError(Rule.JOB_SYNTAX, f"the job list is {container.name}; unpack it, or save the jobs as CSV")


def _array_elements(source: JobInput) -> Iterator[JobLine]:
    """Reads a JSON array, and yields each element as it arrives."""
    splitter = _ArraySplitter(source.number)
    for block in source.blocks():
        yield from splitter.feed(source.with_lf(block))
        if splitter.has_stopped:
            return
        if block.rstrip(b" \t").endswith((b",", b"\n", b"\r")) and not source.is_ready():
            yield from splitter.pause()
    yield from splitter.end()


class _ArraySplitter:
    """Splits a JSON array into its elements without parsing them, so that a bad element does not spoil the others.

    Each element is held back until the next one shows that a stray brace did not cut off some of its keys.
    """

    def __init__(self, number: int) -> None:
        self.has_stopped = False  # Text after the end of the array stops the reading.
        self._number = number  # This line is being read.
        self._opened = False  # The array's [ has been read.
        self._closed = False  # The array's ] has been read.
        self._in_comment = False
        self._in_string = b""  # This prefix reopens the string in which the last block ended.
        self._brackets = bytearray()  # These brackets are open in the current element.
        self._previous = b","  # This is the first byte of the last token.
        self._buffer = JobBuffer()
        self._current: JobLine | None = None  # This element is being read, and its text is in the buffer.
        self._held: JobLine | None = None  # This element is finished, but is held back.
        self._count = 0

    def feed(self, block: bytes) -> Iterator[JobLine]:
        """Reads the next block, and yields the elements that are then known to be whole."""
        prefix_length = len(self._in_string)
        start = prefix_length  # The current element's text in this block begins here.
        block = self._in_string + block
        self._in_string = b""
        for match in _TOKEN.finditer(block):
            token = match[0][:1]
            if match["open"] is not None:
                self._in_string = b'"' + match["open"]
            if token == b"\n":
                self._number += 1
                self._in_comment = False
            elif self._in_comment or match.start() < prefix_length:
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
        # An object that begins where a key should be shows that a closing brace is missing.
        return token == b"{" and self._brackets == b"{" and self._previous == b","

    def _track(self, token: bytes) -> None:
        """Begins an element or closes the array if the token does so, and keeps track of the open brackets."""
        if self._current is None and token in b",]":
            self._closed = token == b"]"
        elif self._current is None:
            self._count += 1
            problem = None if self._previous == b"," else "has no comma before it"
            self._current = JobLine(number=self._number, text=b"", problem=problem, element=self._count)
        if token in b"[{" and len(self._brackets) < _MAX_DEPTH:
            self._brackets += token
        elif token in b"]}":
            opening = self._brackets.rfind(b"[" if token == b"]" else b"{")
            if opening >= 0:
                del self._brackets[opening:]
        self._previous = token

    def _finish(self, last: bytes) -> Iterator[JobLine]:
        """Ends the current element with the text `last` and holds it back, which releases the element before it.

        If the text is really a key and its value, it belongs to the element before, which is marked as bad instead.
        """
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
        held = self._held
        if held is not None:
            self._held = None
            yield held

    def _stray_text(self) -> Iterator[JobLine]:
        yield from self._release()
        yield JobLine(self._number, b"", "has text after the end of the array; the rest of the list was not read")

    def pause(self) -> Iterator[JobLine]:
        """Releases what is whole, because the writer has stopped between elements and may be waiting for a record."""
        if not self._brackets and self._previous == b"}":
            yield from self._finish(b"")
        if self._current is None:
            yield from self._release()

    def end(self) -> Iterator[JobLine]:
        """Releases what is left at the end of the list, and reports an array that was not closed."""
        if self._closed:
            yield from self._release()
            return
        cut = "is where the array ends without its closing ], so the list is cut short"
        if self._current and (self._brackets or self._previous != b"}"):
            yield from self._finish(b"")
            if self._held is not None:
                self._held = self._held._replace(problem=cut)
            yield from self._release()
        else:
            yield from self._finish(b"")
            yield from self._release()
            yield JobLine(self._number, b"", cut)
