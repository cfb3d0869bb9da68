"""Job lists that are plain paths, as `find` prints them."""

import codecs
import os
import re
from collections.abc import Iterable, Iterator
from itertools import chain

from .job_input import COMMENTS, Gathered, Line, trimmed
from .job_lines import JobLine, json_lines, opens_an_object


def exists(path: bytes) -> bool:
    return os.path.lexists(path)


def is_file(path: bytes) -> bool:
    return os.path.isfile(path)


def resembles_path(line: bytes) -> bool:
    """For what names no file: whether it is a missing one, rather than a title, a header, a row or damaged JSON."""
    if len(line) > 4096 or re.search(rb'[\0-\x1f,;|"{}]', line):
        return False
    return bool(re.search(rb"^\.{0,2}/|^\S*[A-Za-z]\S*/\S*$|.\.[A-Za-z]\w{0,4}$", line))


def is_nul_separated(start: bytes) -> bool:
    first, nul, _ = start.partition(b"\0")
    return bool(nul) and (exists(first) or resembles_path(first) or (bool(first) and b"\n" not in start))


def _job(number: int, path: bytes | None) -> JobLine:
    return JobLine(number, None) if path is None else JobLine.of(number, {"object": os.fsdecode(path)})


def one_a_line(lines: Iterator[Line]) -> Iterator[JobLine]:
    """Spaces around a path, and a mark of a comment before it, count only if a file has that very name."""
    for number, line, ended in lines:
        if line is None:
            yield _job(number, None)
        elif opens_an_object(path := trimmed(line)) and not exists(line):
            yield from json_lines(chain([(number, line, ended)], lines))
        elif path and (not path.startswith(COMMENTS) or is_file(path)):
            exact = line.removeprefix(codecs.BOM_UTF8)
            yield _job(number, exact if exact != path and exists(exact) else path)


def nul_separated(blocks: Iterable[bytes]) -> Iterator[JobLine]:
    number, begun = 1, Gathered()
    for block in blocks:
        *whole, rest = block.split(b"\0")
        for last in whole:
            if (path := begun.take(last)) != b"":
                yield _job(number, path)
            number += 1
        begun.add(rest)
    if (path := begun.take()) is None or path.strip(b"\r\n"):
        yield _job(number, path)._replace(problem="has no NUL at its end, so the list is cut short")
