"""Reads one job of a job list."""

import json
import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from typing import Any, NamedTuple

from ..jobs import Job
from ..rules import limits
from ..rules.catalogue import Rule
from ..rules.violations import ValidationError
from ..support.text import quoted
from . import armor
from .job_input import COMMENTS, Line, trimmed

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


_LISTS = ("files", "nameless", "digests", "audience", "resources")
_STRINGS = ("object", "object_base64", "purpose", "canon", "type", "files_in")
KEYS = frozenset((*_LISTS, *_STRINGS, "id", "file_as"))


def _pairs(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    members = dict(pairs)
    if len(members) != len(pairs):
        raise ValueError("a key occurs twice")
    return members


def _finite(text: str) -> float:
    if not abs(number := float(text)) < float("inf"):
        raise ValueError(f"{text[:20]} is not a finite number")
    return number


decode_json = json.JSONDecoder(object_pairs_hook=_pairs, parse_float=_finite, parse_constant=_finite).decode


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
    stated = {}
    for key, value in fields.items():
        if key not in KEYS:
            raise ValueError(f"unknown key {quoted(key, 40)}; the keys are {', '.join(sorted(KEYS))}")
        if value is None:
            continue
        if key == "file_as":
            if not isinstance(value, dict) or not all(isinstance(path, str) for path in value.values()):
                raise ValueError('file_as must map names to paths, such as {"loa.pdf": "loa (1).pdf"}')
        elif key != "id" and not isinstance(value, str):
            if key in _STRINGS:
                raise ValueError(f"{key} must be a string")
            if not isinstance(value, list) or not all(isinstance(item, str) for item in value):
                raise ValueError(f"{key} must be a list of strings")
        stated[key] = value
    if ("object" in stated) == ("object_base64" in stated):
        raise ValueError("a job needs either object or object_base64")
    if "object_base64" in stated:
        encoded = stated.pop("object_base64")
        try:
            stated["object"] = encoded.encode() if "-----BEGIN " in encoded else armor.from_base64(encoded)
        except ValueError as error:
            raise ValueError(f"object_base64 cannot be decoded: {error}") from None
    return Job(**stated)
