"""Runs the C DER reader."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from enum import IntEnum
from marshal import loads
from typing import Any, NamedTuple

from ..errors import InternalError
from ..rules.violations import ValidationError, Violation
from . import crypto  # noqa: F401 (the reader takes its digests from the context that this sets up)
from ._binding import ffi, lib

Row = tuple[Any, ...]  # what a schema captures; only the schema knows the types


class NodeKind(IntEnum):
    PRIMITIVE = lib.DER_PRIMITIVE
    TIME = lib.DER_TIME
    SEQUENCE = lib.DER_SEQUENCE
    CHOICE = lib.DER_CHOICE
    LIST = lib.DER_LIST
    INTERVAL = lib.DER_INTERVAL
    ANY = lib.DER_ANY
    OPAQUE = lib.DER_OPAQUE


class Capture(IntEnum):
    SKIP = lib.DER_SKIP
    WHOLE = lib.DER_WHOLE  # the element with its tag and length
    BODY = lib.DER_BODY
    VALUE = lib.DER_VALUE  # an int
    KEY_ID = lib.DER_KEY_ID  # the SHA-1 of a bit string


class CheckKind(IntEnum):
    PRESENT = lib.DER_PRESENT
    ABSENT = lib.DER_ABSENT
    ONE_OF = lib.DER_ONE_OF
    NONE_OF = lib.DER_NONE_OF
    BETWEEN = lib.DER_BETWEEN
    COUNT = lib.DER_COUNT
    SIZE = lib.DER_SIZE
    # Of an interval
    FITS = lib.DER_FITS
    WITHIN = lib.DER_WITHIN
    UPWARD = lib.DER_UPWARD
    NO_PREFIX = lib.DER_NO_PREFIX
    TRIMMED = lib.DER_TRIMMED
    ASCENDING = lib.DER_ASCENDING
    DISJOINT = lib.DER_DISJOINT
    APART = lib.DER_APART


OPTIONAL: int = lib.DER_OPTIONAL
SORTED: int = lib.DER_SORTED
X509_TIME: int = lib.DER_X509_TIME
PACKED: int = lib.DER_PACKED
SHA256: int = lib.DER_SHA256
NUMBER_OCTETS: int = lib.DER_NUMBER_OCTETS


class Check(NamedTuple):
    """A der_check of api.h."""

    kind: CheckKind
    least: int = 0
    most: int = 0
    values: bytes = b""


class NodeRecord(NamedTuple):
    """A der_node of api.h."""

    kind: NodeKind
    tag: int
    type: int
    capture: Capture
    flags: int
    span: int
    width: int
    most: int
    checks: Sequence[Check]
    key: bytes


class FailedCheck(NamedTuple):
    """An element that does not meet one of its node's checks."""

    node: int
    check: int
    whole: bytes | None  # None if it is absent
    body: bytes
    length: int  # of a list, or in bits of an address


_PROBLEMS: dict[int, str] = ffi.typeof("enum der_problem").elements
_OCTETS, _CHECKS, _NODES, _REPORT = map(ffi.typeof, ("unsigned char[]", "der_check[]", "der_node[]", "der_report *"))
_der_read = lib.der_read
_CLEAN = lib.DER_CLEAN
_ROOM = 16384


class _Scratch(NamedTuple):
    """The memory in which the reader answers."""

    report: Any  # a der_report of api.h
    output: memoryview
    owner: object  # keeps the output alive


_idle: list[_Scratch] = []  # pop and append make it safe for threads and signals


def _scratch(room: int) -> _Scratch:
    out = ffi.new(_OCTETS, room)
    return _Scratch(ffi.new(_REPORT, (out, room)), memoryview(ffi.buffer(out)), out)


def unpack(packed: bytes | memoryview) -> Row:
    """The rows of a list that the reader packed."""
    rows: Row = loads(packed)
    return rows


class Reader(ABC):
    def __init__(self) -> None:
        self._owned: list[object] = []  # all that C is given, for as long as any thread may use it
        self._schema: object = None

    def _compile(self) -> object:
        """Put off until the first reading, since a run uses few of the schemas."""
        self._schema = self._own(_NODES, list(map(self._node, self.records())))
        return self._schema

    def _node(self, record: NodeRecord) -> dict[str, object]:
        checks = [
            (check.kind, check.least, check.most, self._own(_OCTETS, check.values), len(check.values))
            for check in record.checks
        ]
        return {
            **record._asdict(),
            "checks": self._own(_CHECKS, checks),
            "check_count": len(checks),
            "key": self._own(_OCTETS, record.key),
            "key_size": len(record.key),
        }

    def _own(self, kind: object, value: Sequence[object]) -> object:
        self._owned.append(made := ffi.new(kind, value))
        return made

    def read(self, data: bytes, violations: list[Violation]) -> Row:
        """Appends the violations that leave the data readable, and raises ValidationError at any other."""
        is_small = len(data) <= _ROOM
        try:
            scratch = _idle.pop() if is_small else _scratch(2 * len(data))  # ample room spares it a second reading
        except IndexError:
            scratch = _scratch(_ROOM)
        status = _der_read(self._schema or self._compile(), data, len(data), scratch.report)
        try:
            output = scratch.output if status == _CLEAN else self._report(status, scratch, data, violations)
            row: Row = loads(output)
        finally:
            if is_small:
                _idle.append(scratch)
        return row

    def _report(self, status: int, scratch: _Scratch, data: bytes, violations: list[Violation]) -> memoryview:
        """Appends the errors of encoding and then the failed checks, and gives the whole output."""
        if status == lib.DER_NO_ROOM:
            scratch = _scratch(scratch.report.needed)
            status = _der_read(self._schema, data, len(data), scratch.report)
        if status in (lib.DER_NO_ROOM, lib.DER_FAULT):
            raise InternalError("the DER reader miscounted its output, or libcrypto could not compute a digest")
        found = list(scratch.report.found[0 : scratch.report.count])
        stopped_at = found.pop() if status == lib.DER_STOPPED else None
        violations += [self._describe(one, data) for one in found if one.problem != lib.DER_BREACH]
        if stopped_at is not None:
            raise ValidationError.of(self._describe(stopped_at, data))
        violations += [self._describe(one, data) for one in found if one.problem == lib.DER_BREACH]
        return scratch.output

    def _describe(self, found: Any, data: bytes) -> Violation:
        if found.problem != lib.DER_BREACH:
            return self.describe_encoding_error(_PROBLEMS[found.problem], found.node, found.offset)
        failed = FailedCheck(
            node=found.node,
            check=found.check,
            whole=data[found.offset : found.end] if found.end else None,
            body=data[found.body : found.end],
            length=found.count,
        )
        return self.describe_failed_check(failed)

    @abstractmethod
    def records(self) -> Sequence[NodeRecord]: ...

    @abstractmethod
    def describe_encoding_error(self, problem: str, node: int, offset: int) -> Violation:
        """`problem` is its name in api.h, and `node` an index into the schema."""

    @abstractmethod
    def describe_failed_check(self, breach: FailedCheck) -> Violation: ...
