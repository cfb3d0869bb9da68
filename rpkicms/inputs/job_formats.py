"""Tells the format of a job list from its start.

It looks at what has already arrived, so that a writer who waits for each record gets it. Plain paths demand
nothing, so they are never the fallback: a line in no known format is a faulty job.
"""

import re
from collections.abc import Iterator
from itertools import islice, takewhile

from ..rules.catalogue import Rule
from ..rules.violations import ValidationError
from . import containers, job_arrays, job_paths, job_tables
from .job_input import COMMENTS, JobInput, trimmed
from .job_lines import JobLine, json_lines, opens_an_object

_VIEW_BYTES = 65536
_VIEW_LINES = 200
_TITLE_SECONDS = 0.2  # for the header to follow what may be a title, on a pipe
_UNKNOWN = (
    'is not a JSON object such as {"object": "loa.sig"}, and the list begins neither with a CSV header'
    " that has an object column nor with a path"
)


def jobs_of(source: JobInput) -> Iterator[JobLine]:
    may_be_paths = True
    while source.ahead or not source.ended:
        lines = _view(source)
        if (jobs := _reader(source, lines, may_be_paths)) is not None:
            yield from jobs
            return
        if lines and not source.ended and len(source.ahead) < _VIEW_BYTES and source.is_ready(_TITLE_SECONDS):
            continue
        for line in json_lines(source.lines(only_ahead=True)):
            if opens_an_object(line.text or b"{}"):
                yield line
            else:
                may_be_paths = False
                yield JobLine(line.number, b"", _UNKNOWN)


def _view(source: JobInput) -> list[bytes]:
    """The first lines that say something. It waits only until one line, path or start of an array is there."""
    while not source.ended and len(source.ahead) < _VIEW_BYTES:
        if re.search(rb"[\r\n\0]|^\s*\[\s*\{", source.ahead) and not source.is_ready():
            break
        source.read()
    lines = re.split(rb"[\r\n]", source.ahead)
    if not source.ended and not trimmed(lines[-1]).startswith((b"[", b"{")):
        lines.pop()
    said = filter(None, map(trimmed, lines))
    return list(islice((one for one in said if not one.startswith(COMMENTS) or job_paths.is_file(one)), _VIEW_LINES))


def _reader(source: JobInput, lines: list[bytes], may_be_paths: bool) -> Iterator[JobLine] | None:
    if lines and not job_paths.exists(lines[0].partition(b"\0")[0]):
        if lines[0].startswith(b"{"):
            return json_lines(source.lines())
        if _is_array(lines, source.ended):
            return job_arrays.elements(source)
    before_json = list(takewhile(lambda line: not opens_an_object(line), lines))
    has_json = len(before_json) < len(lines)
    # A quoted cell may hold a line of JSON, but not straight after the header.
    if any(map(job_tables.begins_table, before_json[:-1] if has_json else lines)):
        return job_tables.rows(source.lines())
    if has_json:
        return json_lines(source.lines())
    if source.number == 1:
        _refuse_other_files(source.ahead)
    if may_be_paths and job_paths.is_nul_separated(source.ahead):
        return job_paths.nul_separated(source.blocks())
    absent = [line for line in lines if not job_paths.exists(line)]
    for line in absent:
        job_tables.refuse_without_header(line)
    leading = takewhile(absent.__contains__, lines)
    if may_be_paths and lines and all(map(job_paths.resembles_path, leading)):
        return job_paths.one_a_line(source.lines())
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


def _refuse_other_files(start: bytes) -> None:
    if start.startswith(b"0\x82"):
        raise ValidationError(Rule.JOB_SYNTAX, "the job list is itself an object in DER; give it without --batch")
    if container := containers.identify(start):
        raise ValidationError(Rule.JOB_SYNTAX, f"the job list is {container.name}; unpack it, or save the jobs as CSV")
