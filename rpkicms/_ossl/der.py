"""Runs the C DER reader."""

import marshal
from abc import ABC, abstractmethod
from collections.abc import Sequence
from enum import IntEnum
from typing import Any

from ..errors import InternalError
from ..rules.faults import Fault, Refusal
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

_PROBLEMS: dict[int, str] = ffi.typeof("enum der_problem").elements
_der_read = lib.der_read
_CLEAN = lib.DER_CLEAN
_ROOM = 16384
_idle: list[tuple[Any, Any, Any]] = []  # scratch space; pop and append make it safe for threads and signals


class Reader(ABC):
    def __init__(self, nodes: Sequence[dict[str, int]]) -> None:
        self._schema = ffi.new("der_node[]", list(nodes))

    def read(self, data: bytes, found: list[Fault]) -> Any:
        """The tuple of captured values. Appends the flaws that leave the data readable; else raises Refusal."""
        try:
            scratch = _idle.pop()
        except IndexError:
            out = ffi.new("unsigned char[]", _ROOM)
            scratch = out, ffi.buffer(out), ffi.new("der_report *")
        out, view, report = scratch
        try:
            status = _der_read(self._schema, data, len(data), out, _ROOM, report)
            if status == _CLEAN:
                return marshal.loads(view)
            if status == lib.DER_NO_ROOM:
                out = ffi.new("unsigned char[]", report.needed)
                view = ffi.buffer(out)
                status = _der_read(self._schema, data, len(data), out, len(out), report)
            if status == lib.DER_NO_ROOM:
                raise InternalError("the DER reader miscounted its output")
            faults = [self.word(_PROBLEMS[p.problem], p.node, p.offset) for p in report.found[0 : report.count]]
            if status == lib.DER_STOPPED:
                found += faults[:-1]
                raise Refusal.of(faults[-1])
            found += faults
            return marshal.loads(view)
        finally:
            _idle.append(scratch)

    @abstractmethod
    def word(self, problem: str, node: int, offset: int) -> Fault:
        """`problem` is its name in api.h, and `node` an index into the schema."""
