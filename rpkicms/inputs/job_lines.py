"""Reads the lines of a job list as they arrive, and turns each, a JSON object or a plain path, into a job."""

import codecs
import json
import math
import os
import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from itertools import chain
from typing import Any, NamedTuple

from ..jobs import Job
from ..rules import limits
from ..rules.catalogue import Rule
from ..rules.violations import ValidationError
from ..support import descriptors, paths, text
from ..support.text import quoted
from . import armor
from .sources import CHUNK, listed

COMMENTS = (b"#", b"//")

# A line is its number, its text (None if that is too long), and whether it has a line end.
type Line = tuple[int, bytes | None, bool]
type Piece = tuple[int, bytes, bool]  # This is the same for a part of a line.

TOO_MANY_VALUES = f"has more than the limit of {limits.JOB_VALUES:,} values"
NOT_UTF8 = "is not UTF-8; save the list as UTF-8 or UTF-16"

LIST_KEYS = ("files", "nameless", "nameless_base64", "digests", "audience", "resources")
_STRING_KEYS = ("object", "object_base64", "purpose", "canon", "type", "files_in")
# Each of these maps the names of files to strings. This says what those strings are.
MAPPING_KEYS = {"file_as": "PATH", "files_base64": "BASE64", "file_digests": "SHA256"}
KEYS = frozenset((*LIST_KEYS, *_STRING_KEYS, *MAPPING_KEYS, "id"))


def _detect_encoding(start: bytes) -> str:
    encoding = text.encoding_of(start[:4])
    # `find . -print0` begins with a dot and a NUL, as UTF-16 would.
    if encoding == "utf-16-le" and start[3:4] != b"\0" and b"\n\0" not in start and b"\r\0" not in start:
        return "utf-8-sig"
    return encoding


class JobInput:
    """Reads a job list from a descriptor, and lets the caller look ahead.

    UTF-16 and UTF-32 become UTF-8. All else is left as it is, since a file's name need not be text.
    """

    def __init__(self, descriptor: int) -> None:
        self.ahead = b""  # These bytes have been read, but not yet taken.
        self.number = 1  # This is the number of the line with which `ahead` begins.
        self.ended = False
        # These say how the list is written, as far as it has been read.
        self.encoding, self.has_bom, self.has_cr = "utf-8", False, False
        self.since_last_job = 0  # This many bytes have been read since the caller last set it to 0.
        self._descriptor = descriptor
        self._blocks = self._as_utf8()
        self._after_cr = False

    def _as_utf8(self) -> Iterator[bytes]:
        raw_blocks = self._raw_blocks()
        start = b""
        for block in raw_blocks:
            start += block
            # Four bytes show any encoding, and two are enough to show that it is UTF-8.
            is_plain_ascii = len(start) >= 2 and start.isascii() and b"\0" not in start[:2]
            if len(start) >= 4 or is_plain_ascii:
                break
        encoding = _detect_encoding(start)
        self.has_bom = start.startswith(
            (codecs.BOM_UTF8, codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE, codecs.BOM_UTF32_BE)
        )
        self.encoding = "utf-8" if encoding == "utf-8-sig" and not self.has_bom else encoding
        if encoding == "utf-8-sig":
            yield start.removeprefix(codecs.BOM_UTF8)
            yield from raw_blocks
            return
        decoder = codecs.getincrementaldecoder(encoding)("replace")
        yield decoder.decode(start).encode()
        for block in raw_blocks:
            yield decoder.decode(block).encode()
        yield decoder.decode(b"", final=True).encode()

    def _raw_blocks(self) -> Iterator[bytes]:
        while block := descriptors.read(self._descriptor, CHUNK):
            self.since_last_job += len(block)
            if self.since_last_job > limits.BYTES_WITHOUT_A_JOB:
                problem = f"goes on for {limits.BYTES_WITHOUT_A_JOB:,} bytes without the end of a job"
                raise ValidationError(Rule.JOB_SYNTAX, f"the job list {problem}; the rest of it was not read")
            yield block

    def is_ready(self, seconds: float = 0) -> bool:
        """Waits up to `seconds`, and returns whether `read` would return at once, as it always does for a file."""
        return bool(descriptors.ready([self._descriptor], seconds))

    def read(self) -> None:
        """Adds to `ahead`, or learns that the list has ended."""
        block = next(self._blocks, None)
        self.ended = block is None
        self.ahead += block or b""

    def blocks(self) -> Iterator[bytes]:
        """Takes what is in `ahead`, and then the rest of the list as it arrives."""
        while self.ahead or not self.ended:
            if not self.ahead:
                self.read()
            block, self.ahead = self.ahead, b""
            if block:
                yield block

    def with_lf(self, block: bytes) -> bytes:
        """Turns every line end into LF. Call it for each block in turn, since a CR LF may lie across two."""
        follows_cr = self._after_cr
        self.has_cr = self.has_cr or b"\r" in block
        self._after_cr = block.endswith(b"\r")
        if follows_cr:
            block = block.removeprefix(b"\n")
        return block.replace(b"\r\n", b"\n").replace(b"\r", b"\n")

    def pieces(self) -> Iterator[Piece]:
        """Takes the lines of the list as they arrive, a long one in several pieces."""
        for block in self.blocks():
            *whole, rest = self.with_lf(block).split(b"\n")
            for number, line in enumerate(whole, self.number):
                yield number, line, True
            self.number += len(whole)
            if rest:
                yield self.number, rest, False

    def lines(self, only_ahead: bool = False) -> Iterator[Line]:
        """Takes the lines of the list as they arrive.

        With `only_ahead`, it stops after the first block that ends a line, and leaves the rest in `ahead`.
        """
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
        last = buffer.take()
        if last != b"":
            yield self.number, last, False


class JobBuffer:
    """Collects the text of one job from several blocks. Text beyond the limit is only counted."""

    def __init__(self) -> None:
        self._text = bytearray()
        self._size = 0

    def add(self, piece: bytes) -> None:
        self._size += len(piece)
        if self._size <= limits.JOB_LINE_BYTES:
            self._text += piece

    def take(self, last: bytes = b"") -> bytes | None:
        """Empties the buffer, and returns its text followed by `last`, or None if that is too long."""
        self.add(last)
        whole = bytes(self._text) if self._size <= limits.JOB_LINE_BYTES else None
        self._text.clear()
        self._size = 0
        return whole


def trimmed(line: bytes) -> bytes:
    """Strips spaces and a byte-order mark, which each of several lists that were joined with `cat` may have."""
    return line.removeprefix(codecs.BOM_UTF8).strip()


class JobLine(NamedTuple):
    """Holds one job of a list in any format, as JSON that is not yet parsed. `text` is None if it was too long."""

    number: int  # The job begins on this line.
    text: bytes | None
    # This says why it is not a job, in words that follow "line 3". `text` then only labels the record.
    problem: str | None = None
    element: int = 0  # This is its place in a JSON array, counted from 1.

    @classmethod
    def of(cls, number: int, fields: Mapping[str, object], problem: str | None = None) -> JobLine:
        return cls(number, json.dumps(fields).encode(), problem)


def opens_an_object(text: bytes) -> bool:
    return re.match(rb'\s*\{\s*["}]', text) is not None


def json_lines(lines: Iterable[Line]) -> Iterator[JobLine]:
    """Reads JSON Lines. Blank lines, and lines that begin with # or //, are not jobs."""
    for number, line, _ in lines:
        if line is not None:
            line = trimmed(line)
            if not line or line.startswith(COMMENTS):
                continue
        yield JobLine(number, line)


class BadJob(ValidationError):
    """Reports a line that is not a usable job, with the job's label and id if they could be read."""

    def __init__(self, message: str, label: str | None = None, id: object = None) -> None:
        super().__init__(Rule.JOB_SYNTAX, message)
        self.label = label
        self.id = id


def _without_duplicate_keys(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    members = dict(pairs)
    if len(members) != len(pairs):
        raise ValueError("a key occurs twice")
    return members


def _parse_finite(text: str) -> float:
    number = float(text)
    if not math.isfinite(number):
        raise ValueError(f"{text[:20]} is not a finite number")
    return number


decode_json = json.JSONDecoder(
    object_pairs_hook=_without_duplicate_keys, parse_float=_parse_finite, parse_constant=_parse_finite
).decode


def _is_shallow(value: Any, depth: int = 8) -> bool:
    """Returns whether a JSON value is nested no more than `depth` levels deep."""
    if not isinstance(value, (list, dict)):
        return True
    members = value.values() if isinstance(value, dict) else value
    return depth > 0 and all(_is_shallow(member, depth - 1) for member in members)


def has_too_many_values(text: bytes) -> bool:
    """Each value takes far more memory once it is decoded, so they are counted first, in JSON and CSV alike."""
    return len(text) > limits.JOB_VALUES and sum(map(text.count, b"{[,;|\t\n")) > limits.JOB_VALUES


def parse_line(line: JobLine) -> Job:
    """Returns the job that a line stands for. Raises BadJob."""
    where = f"line {line.number} (element {line.element})" if line.element else f"line {line.number}"
    if line.problem:
        raise BadJob(f"{where} {line.problem}", *_label_and_id(line.text or b""))
    if line.text is None:
        raise BadJob(f"{where} is longer than the limit of {limits.JOB_LINE_BYTES:,} bytes")
    if has_too_many_values(line.text):
        raise BadJob(f"{where} {TOO_MANY_VALUES}")
    try:
        fields = decode_json(line.text.decode())
    except UnicodeDecodeError:
        # Bytes that are not UTF-8 are written as escapes, so that the record still shows which job it is.
        escaped = re.sub("[\udc80-\udcff]", _json_escape, line.text.decode(errors="surrogateescape"))
        raise BadJob(f"{where} {NOT_UTF8}", *_label_and_id(escaped.encode())) from None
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


def _json_escape(surrogate: re.Match[str]) -> str:
    """Spells an undecodable byte as it must stand in JSON, so that it reads like \\xfc."""
    return f"\\\\x{ord(surrogate[0]) - 0xDC00:02x}"


def _label_and_id(text: bytes) -> tuple[str | None, object]:
    """Recovers the object's path and the id from a bad job, so that its record can show them."""
    with suppress(ValueError, RecursionError):
        fields = None if has_too_many_values(text) else decode_json(text.decode())
        if isinstance(fields, dict) and _is_shallow(fields.get("id")):
            path = fields.get("object")
            label = path if isinstance(path, str) else None
            return label, fields.get("id")
    return None, None


def _job_of(fields: dict[str, Any]) -> Job:
    """Checks the keys and the types of a JSON object, and builds the job. Raises ValueError."""
    arguments: dict[str, Any] = {}
    for key, value in fields.items():
        if key not in KEYS:
            raise ValueError(f"unknown key {quoted(key, 40)}; the keys are {', '.join(sorted(KEYS))}")
        if value is None or (key in MAPPING_KEYS and value == []):  # PHP writes an empty mapping as a list.
            continue
        if key in MAPPING_KEYS:
            if not isinstance(value, dict) or not all(isinstance(item, str) for item in value.values()):
                raise ValueError(f'{key} must map names to strings, as in {{"NAME": "{MAPPING_KEYS[key]}"}}')
        elif key != "id" and not isinstance(value, str):
            if key in _STRING_KEYS:
                raise ValueError(f"{key} must be a string")
            if not isinstance(value, list) or not all(isinstance(item, str) for item in value):
                raise ValueError(f"{key} must be a list of strings")
        arguments[key] = value
    resources = arguments.get("resources", "")
    words = resources if isinstance(resources, str) else " ".join(resources)
    if len(words.split(maxsplit=limits.JOB_VALUES)) > limits.JOB_VALUES:  # Spaces part these values too.
        raise ValueError(f"resources {TOO_MANY_VALUES}")
    if ("object" in arguments) == ("object_base64" in arguments):
        raise ValueError("a job needs either object or object_base64")
    if "object_base64" in arguments:
        encoded = arguments.pop("object_base64")
        arguments["object"] = encoded.encode() if "-----BEGIN " in encoded else _decoded("object_base64", encoded)
    for name, encoded in arguments.pop("files_base64", {}).items():
        files = arguments.setdefault("file_as", {})
        if name in files:
            raise ValueError(f"{quoted(name, 60)} is in both file_as and files_base64")
        files[name] = _decoded("files_base64", encoded) if encoded else b""
    if "nameless_base64" in arguments:
        encoded_files = listed(arguments.pop("nameless_base64"))
        contents = [_decoded("nameless_base64", str(encoded)) if encoded else b"" for encoded in encoded_files]
        arguments["nameless"] = listed(arguments.get("nameless")) + contents
    return Job(**arguments)


def _decoded(key: str, encoded: str) -> bytes:
    if not encoded.strip():
        raise ValueError(f"{key} is empty")
    try:
        return armor.from_base64(encoded)
    except ValueError as error:
        raise ValueError(f"{key} cannot be decoded: {error}") from None


def exists(path: bytes) -> bool:
    return paths.lexists(path)


def is_file(path: bytes) -> bool:
    return paths.isfile(path)


def resembles_path(line: bytes) -> bool:
    """Guesses whether a line that names no file is a missing file, and not a title, header, row or damaged JSON."""
    if len(line) > 4096 or re.search(rb'[\0-\x1f,;|"{}]', line):
        return False
    # A path begins with /, ./ or ../, or is one word with a letter before a slash, or ends in an extension.
    return bool(re.search(rb"^\.{0,2}/|^\S*[A-Za-z]\S*/\S*$|.\.[A-Za-z]\w{0,4}$", line))


def is_nul_separated(start: bytes) -> bool:
    """Guesses from its start whether a list holds paths that each end with a NUL, as from `find -print0`."""
    first, nul, _ = start.partition(b"\0")
    if not nul:
        return False
    if exists(first) or resembles_path(first):
        return True
    return first != b"" and b"\n" not in start


def _path_job(number: int, path: bytes | None) -> JobLine:
    if path is None:
        return JobLine(number, None)
    return JobLine.of(number, {"object": os.fsdecode(path)})


def path_lines(lines: Iterator[Line]) -> Iterator[JobLine]:
    """Reads one path from each line. From the first JSON object on, the list is read as JSON Lines.

    Spaces around a path, and a comment mark before it, are part of it only if a file has that very name.
    """
    for number, line, has_line_end in lines:
        if line is None:
            yield _path_job(number, None)
            continue
        path = trimmed(line)
        if opens_an_object(path) and not exists(line):
            yield from json_lines(chain([(number, line, has_line_end)], lines))
        elif path and (not path.startswith(COMMENTS) or is_file(path)):
            untrimmed = line.removeprefix(codecs.BOM_UTF8)
            if untrimmed != path and exists(untrimmed):
                path = untrimmed
            yield _path_job(number, path)


def nul_separated(blocks: Iterable[bytes]) -> Iterator[JobLine]:
    """Reads paths that each end with a NUL."""
    number = 1
    buffer = JobBuffer()
    for block in blocks:
        *whole, rest = re.split(b"\0+", block)
        for last in whole:
            path = buffer.take(last)
            if path != b"":
                yield _path_job(number, path)
            number += 1
        buffer.add(rest)
    path = buffer.take()
    if path is None or path.strip(b"\r\n"):
        yield _path_job(number, path)._replace(problem="has no NUL at its end, so the list is cut short")
