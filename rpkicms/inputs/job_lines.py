"""The lines of a job list as they arrive, and the job that each stands for: a JSON object, or a plain path."""

import codecs
import json
import os
import re
import select
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from itertools import chain
from typing import Any, NamedTuple, TypeAlias

from ..jobs import Job
from ..rules import limits
from ..rules.catalogue import Rule
from ..rules.violations import ValidationError
from ..support import text
from ..support.text import quoted
from . import armor
from .sources import CHUNK

COMMENTS = (b"#", b"//")

# Its number; its text, or None if that is too long; and whether it has a line end.
Line: TypeAlias = tuple[int, bytes | None, bool]


def _detect_encoding(start: bytes) -> str:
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
        if (encoding := _detect_encoding(start)) == "utf-8-sig":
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
        poller = select.poll()
        poller.register(self._descriptor, select.POLLIN)
        return bool(poller.poll(seconds * 1000))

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
        buffer = JobBuffer()
        for block in self.blocks():
            *whole, rest = self.with_lf(block).split(b"\n")
            if whole:
                yield self.number, buffer.take(whole[0]), True
                for number, line in enumerate(whole[1:], self.number + 1):
                    yield number, line, True
                self.number += len(whole)
                if only_ahead:
                    self.ahead = rest
                    return
            buffer.add(rest)
        if (last := buffer.take()) != b"":
            yield self.number, last, False


class JobBuffer:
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


NOT_UTF8 = "is not UTF-8; save the list as UTF-8 or UTF-16"


class JobLine(NamedTuple):
    """One job of a list in any format, as JSON that is still unread. `text` is None if it was too long."""

    number: int  # of the line on which it begins
    text: bytes | None
    problem: str | None = None  # why it is no job, worded to follow "line 3"; `text` then only labels the record
    element: int = 0  # its place in a JSON array, from 1

    @classmethod
    def of(cls, number: int, fields: Mapping[str, object], problem: str | None = None) -> "JobLine":
        return cls(number, json.dumps(fields).encode(), problem)


def opens_an_object(text: bytes) -> bool:
    return re.match(rb'\s*\{\s*["}]', text) is not None


def json_lines(lines: Iterable[Line]) -> Iterator[JobLine]:
    """Blank lines, and lines that begin with # or //, are not jobs."""
    for number, line, _ in lines:
        if line is None or ((line := trimmed(line)) and not line.startswith(COMMENTS)):
            yield JobLine(number, line)


class BadJob(ValidationError):
    """With as much of the job as could be read."""

    def __init__(self, message: str, label: str | None = None, id: object = None) -> None:
        super().__init__(Rule.JOB_SYNTAX, message)
        self.label, self.id = label, id


_LIST_KEYS = ("files", "nameless", "digests", "audience", "resources")
_STRING_KEYS = ("object", "object_base64", "purpose", "canon", "type", "files_in")
KEYS = frozenset((*_LIST_KEYS, *_STRING_KEYS, "id", "file_as"))


def _without_duplicate_keys(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    members = dict(pairs)
    if len(members) != len(pairs):
        raise ValueError("a key occurs twice")
    return members


def _parse_finite(text: str) -> float:
    if not abs(number := float(text)) < float("inf"):
        raise ValueError(f"{text[:20]} is not a finite number")
    return number


decode_json = json.JSONDecoder(
    object_pairs_hook=_without_duplicate_keys, parse_float=_parse_finite, parse_constant=_parse_finite
).decode


def _is_shallow(value: Any, depth: int = 8) -> bool:
    if not isinstance(value, (list, dict)):
        return True
    members = value.values() if isinstance(value, dict) else value
    return depth > 0 and all(_is_shallow(member, depth - 1) for member in members)


def parse_line(line: JobLine) -> Job:
    where = f"line {line.number} (element {line.element})" if line.element else f"line {line.number}"
    if line.problem:
        raise BadJob(f"{where} {line.problem}", *_label_and_id(line.text or b""))
    if line.text is None:
        raise BadJob(f"{where} is longer than the limit of {limits.JOB_LINE_BYTES:,} bytes")
    try:
        fields = decode_json(line.text.decode())
    except UnicodeDecodeError:
        raise BadJob(f"{where} {NOT_UTF8}") from None
    except (ValueError, RecursionError) as error:
        raise BadJob(f"{where} is not usable JSON: {error}") from None
    if not isinstance(fields, dict):
        raise BadJob(f'{where} is not a JSON object such as {{"object": "loa.sig"}}')
    if not _is_shallow(fields.get("id")):
        raise BadJob(f"{where}: the id is nested too deeply")
    try:
        return _job_of(fields)
    except ValueError as error:
        raise BadJob(f"{where}: {error}", *_label_and_id(line.text)) from None


def _label_and_id(text: bytes) -> tuple[str | None, object]:
    with suppress(ValueError, RecursionError):
        if isinstance(fields := decode_json(text.decode()), dict) and _is_shallow(fields.get("id")):
            label = fields.get("object")
            return label if isinstance(label, str) else None, fields.get("id")
    return None, None


def _job_of(fields: dict[str, Any]) -> Job:
    arguments = {}
    for key, value in fields.items():
        if key not in KEYS:
            raise ValueError(f"unknown key {quoted(key, 40)}; the keys are {', '.join(sorted(KEYS))}")
        if value is None:
            continue
        if key == "file_as":
            if not isinstance(value, dict) or not all(isinstance(path, str) for path in value.values()):
                raise ValueError('file_as must map names to paths, such as {"loa.pdf": "loa (1).pdf"}')
        elif key != "id" and not isinstance(value, str):
            if key in _STRING_KEYS:
                raise ValueError(f"{key} must be a string")
            if not isinstance(value, list) or not all(isinstance(item, str) for item in value):
                raise ValueError(f"{key} must be a list of strings")
        arguments[key] = value
    if ("object" in arguments) == ("object_base64" in arguments):
        raise ValueError("a job needs either object or object_base64")
    if "object_base64" in arguments:
        encoded = arguments.pop("object_base64")
        try:
            arguments["object"] = encoded.encode() if "-----BEGIN " in encoded else armor.from_base64(encoded)
        except ValueError as error:
            raise ValueError(f"object_base64 cannot be decoded: {error}") from None
    return Job(**arguments)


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


def _path_job(number: int, path: bytes | None) -> JobLine:
    return JobLine(number, None) if path is None else JobLine.of(number, {"object": os.fsdecode(path)})


def path_lines(lines: Iterator[Line]) -> Iterator[JobLine]:
    """Spaces around a path, and a mark of a comment before it, count only if a file has that very name."""
    for number, line, ended in lines:
        if line is None:
            yield _path_job(number, None)
        elif opens_an_object(path := trimmed(line)) and not exists(line):
            yield from json_lines(chain([(number, line, ended)], lines))
        elif path and (not path.startswith(COMMENTS) or is_file(path)):
            exact = line.removeprefix(codecs.BOM_UTF8)
            yield _path_job(number, exact if exact != path and exists(exact) else path)


def nul_separated(blocks: Iterable[bytes]) -> Iterator[JobLine]:
    number, buffer = 1, JobBuffer()
    for block in blocks:
        *whole, rest = block.split(b"\0")
        for last in whole:
            if (path := buffer.take(last)) != b"":
                yield _path_job(number, path)
            number += 1
        buffer.add(rest)
    if (path := buffer.take()) is None or path.strip(b"\r\n"):
        yield _path_job(number, path)._replace(problem="has no NUL at its end, so the list is cut short")
