"""Runs the C DER reader."""

import marshal
from collections.abc import Sequence
from enum import IntEnum
from typing import Any

from ..errors import InternalError
from ._binding import ffi, lib


class Kind(IntEnum):
    PRIMITIVE = lib.DER_PRIMITIVE
    TIME = lib.DER_TIME
    SEQUENCE = lib.DER_SEQUENCE
    LIST = lib.DER_LIST
    CHOICE = lib.DER_CHOICE
    ANY = lib.DER_ANY
    OPAQUE = lib.DER_OPAQUE


class Capture(IntEnum):
    SKIP = lib.DER_SKIP
    WHOLE = lib.DER_WHOLE  # the element with its tag and length
    BODY = lib.DER_BODY
    VALUE = lib.DER_VALUE  # an int


OPTIONAL: int = lib.DER_OPTIONAL
SORTED: int = lib.DER_SORTED
X509_TIME: int = lib.DER_X509_TIME

Problem = tuple[str, int, int]  # its name in api.h, the index of the schema node, the offset in the data

_PROBLEM_NAMES: dict[int, str] = ffi.typeof("enum der_problem").elements
_CLEAN = lib.DER_CLEAN
_ROOM = 16384
_idle: list[tuple[Any, Any, Any]] = []  # scratch space; pop and append make it safe for threads and signals


def compile_schema(nodes: Sequence[dict[str, int]]) -> Any:
    return ffi.new("der_node[]", list(nodes))


def read(schema: Any, data: bytes) -> tuple[Any, Sequence[Problem]]:
    """The tuple of captured values, or None if reading stopped at the last of the problems."""
    try:
        scratch = _idle.pop()
    except IndexError:
        out = ffi.new("unsigned char[]", _ROOM)
        scratch = out, ffi.buffer(out), ffi.new("der_report *")
    out, view, report = scratch
    try:
        status = lib.der_read(schema, data, len(data), out, _ROOM, report)
        if status == _CLEAN:
            return marshal.loads(view), ()
        if status == lib.DER_NO_ROOM:
            out = ffi.new("unsigned char[]", report.needed)
            view = ffi.buffer(out)
            status = lib.der_read(schema, data, len(data), out, len(out), report)
        if status == lib.DER_NO_ROOM:
            raise InternalError("the DER reader miscounted its output")
        problems = [(_PROBLEM_NAMES[p.problem], p.node, p.offset) for p in report.found[0 : report.count]]
        return (None if status == lib.DER_STOPPED else marshal.loads(view)), problems
    finally:
        _idle.append(scratch)
