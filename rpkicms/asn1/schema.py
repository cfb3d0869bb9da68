"""Strict DER reading: the parts from which a schema is declared, the constraints beside them, and the reader.

Reading gives one flat tuple of everything the schema captures, in order. What is absent, or is a branch not
taken, gives None for each of its captures. A list gives one tuple of rows; a row of one capture is that value.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, NamedTuple

from .._ossl import der
from .._ossl.der import Capture, Check, CheckKind, FailedCheck, NodeKind, NodeRecord
from ..rules import limits
from ..rules.catalogue import Rule
from ..rules.violations import ValidationError, Violation

SKIP, WHOLE, BODY, VALUE, KEY_ID = Capture.SKIP, Capture.WHOLE, Capture.BODY, Capture.VALUE, Capture.KEY_ID

# A message, or what makes one from the value at fault: an integer, a list's length, an interval's two ends,
# or else the contents. The value of an absent field is None.
Wording = str | Callable[[Any], str]

_UNBOUNDED = (1 << 32) - 1


class Constraint(NamedTuple):
    check: Check
    rule: Rule
    message: Wording


class SchemaNode(NamedTuple):
    name: str
    kind: NodeKind
    tag: int = 0
    capture: Capture = SKIP
    children: tuple[SchemaNode, ...] = ()
    type: int = 0
    flags: int = 0
    most: int = 0
    key: bytes = b""  # under which a table picks it
    constraints: tuple[Constraint, ...] = ()
    excused: tuple[Rule, ...] = ()  # rules of encoding whose breach here is left to the caller to weigh

    @property
    def optional(self) -> SchemaNode:
        return self._replace(flags=self.flags | der.OPTIONAL)

    @property
    def skipped(self) -> SchemaNode:
        return self._replace(capture=SKIP)

    @property
    def packed(self) -> SchemaNode:
        """A list that gives its rows as one bytes object, which is a cheap key for a memo. `unpack` opens it."""
        return self._replace(flags=self.flags | der.PACKED)

    @property
    def with_sha256(self) -> SchemaNode:
        """Captures the digest of its contents as well."""
        return self._replace(flags=self.flags | der.SHA256)

    def implicit(self, number: int) -> SchemaNode:
        return self._replace(tag=0x80 | self.tag & 0x20 | number)

    def excusing(self, *rules: Rule) -> SchemaNode:
        return self._replace(excused=rules)

    def picking(self, picks: Mapping[bytes, SchemaNode]) -> SchemaNode:
        """Makes a table of a list whose rows begin with a key and end with a value.

        The first value of each of these keys is read with its own node, after the rows, and is None in its row.
        """
        return self._replace(children=(*self.children, *(node._replace(key=key) for key, node in picks.items())))

    # Constraints

    def constrained(self, check: Check, rule: Rule, message: Wording) -> SchemaNode:
        return self._replace(constraints=(*self.constraints, Constraint(check, rule, message)))

    def required(self, rule: Rule, message: Wording) -> SchemaNode:
        """The syntax lets it be absent, but the rule does not."""
        return self.optional.constrained(Check(CheckKind.PRESENT), rule, message)

    def forbidden(self, rule: Rule, message: Wording) -> SchemaNode:
        return self.optional.constrained(Check(CheckKind.ABSENT), rule, message)

    def one_of(self, contents: Iterable[bytes], rule: Rule, message: Wording) -> SchemaNode:
        return self.constrained(Check(CheckKind.ONE_OF, values=_joined(contents)), rule, message)

    def none_of(self, contents: Iterable[bytes], rule: Rule, message: Wording) -> SchemaNode:
        return self.constrained(Check(CheckKind.NONE_OF, values=_joined(contents)), rule, message)

    def between(self, least: int, most: int, rule: Rule, message: Wording) -> SchemaNode:
        """For an integer, or an interval of them."""
        values = b"".join(bound.to_bytes(der.NUMBER_OCTETS, "big", signed=True) for bound in (least, most))
        check_kind = CheckKind.WITHIN if self.kind is NodeKind.INTERVAL else CheckKind.BETWEEN
        return self.constrained(Check(check_kind, values=values), rule, message)

    def must_be(self, value: int, rule: Rule, message: Wording) -> SchemaNode:
        return self.between(value, value, rule, message)

    def of_size(self, octets: int, rule: Rule, message: Wording) -> SchemaNode:
        return self.constrained(Check(CheckKind.SIZE, octets, octets), rule, message)

    def counting(self, least: int, most: int, rule: Rule, message: Wording) -> SchemaNode:
        return self.constrained(Check(CheckKind.COUNT, least, most), rule, message)

    def exactly_one(self, rule: Rule, message: Wording) -> SchemaNode:
        return self.counting(1, 1, rule, message)

    def not_empty(self, rule: Rule, message: Wording) -> SchemaNode:
        return self.counting(1, _UNBOUNDED, rule, message)

    def walk(self) -> Iterator[SchemaNode]:
        yield self
        for child in self.children:
            yield from child.walk()


def _joined(contents: Iterable[bytes]) -> bytes:
    return b"".join(bytes([len(one)]) + one for one in contents)


def primitive(name: str, tag: int, capture: Capture = BODY) -> SchemaNode:
    return SchemaNode(name, NodeKind.PRIMITIVE, tag, capture, type=tag)


def boolean(name: str) -> SchemaNode:
    return primitive(name, 1)


def integer(name: str, capture: Capture = VALUE) -> SchemaNode:
    return primitive(name, 2, capture)


def bits(name: str, capture: Capture = BODY) -> SchemaNode:
    """The body starts with the count of unused bits."""
    return primitive(name, 3, capture)


def octets(name: str, capture: Capture = BODY) -> SchemaNode:
    return primitive(name, 4, capture)


def null(name: str) -> SchemaNode:
    return primitive(name, 5)


def oid(name: str) -> SchemaNode:
    return primitive(name, 6)


def ia5(name: str) -> SchemaNode:
    return primitive(name, 22)


def time(name: str, tag: int = 0) -> SchemaNode:
    return SchemaNode(name, NodeKind.TIME, tag, VALUE)


def x509_time(name: str) -> SchemaNode:
    return SchemaNode(name, NodeKind.TIME, 0, VALUE, flags=der.X509_TIME)


def anything(name: str, tag: int = 0, capture: Capture = WHOLE) -> SchemaNode:
    return SchemaNode(name, NodeKind.ANY, tag, capture)


def algorithm(name: str) -> SchemaNode:
    return anything(name, 0x30)


def algorithm_among(name: str, allowed: Iterable[bytes], rule: Rule, message: Wording) -> SchemaNode:
    """`allowed` are whole AlgorithmIdentifiers. It captures nothing."""
    return algorithm(name).skipped.one_of((encoded[2:] for encoded in allowed), rule, message)


def opaque(name: str, tag: int = 0) -> SchemaNode:
    """Captured with its contents unchecked: it must be read again with a schema of its own."""
    return SchemaNode(name, NodeKind.OPAQUE, tag, WHOLE)


def sequence(name: str, *children: SchemaNode, capture: Capture = SKIP) -> SchemaNode:
    return SchemaNode(name, NodeKind.SEQUENCE, 0x30, capture, children)


def explicit(number: int, child: SchemaNode) -> SchemaNode:
    return SchemaNode(child.name, NodeKind.SEQUENCE, 0xA0 | number, SKIP, (child,))


def choice(name: str, *children: SchemaNode) -> SchemaNode:
    return SchemaNode(name, NodeKind.CHOICE, 0, SKIP, children)


def list_of(name: str, item: SchemaNode, most: int = limits.OTHER_LIST_ENTRIES, tag: int = 0x30) -> SchemaNode:
    return SchemaNode(name, NodeKind.LIST, tag, SKIP, (item,), most=most)


def set_of(name: str, item: SchemaNode, most: int = limits.OTHER_LIST_ENTRIES) -> SchemaNode:
    return SchemaNode(name, NodeKind.LIST, 0x31, SKIP, (item,), flags=der.SORTED, most=most)


def prefix(name: str, width: int, rule: Rule, message: Wording) -> SchemaNode:
    """The leading bits of an address, as the lowest and highest that begin so. Reading stops if they are too many."""
    return SchemaNode(name, NodeKind.INTERVAL, 3, type=3, most=width).constrained(Check(CheckKind.FITS), rule, message)


def number(name: str) -> SchemaNode:
    """An integer, as both ends of an interval."""
    return SchemaNode(name, NodeKind.INTERVAL, 2, type=2)


def or_range(single: SchemaNode) -> SchemaNode:
    """A prefix or a number, or a SEQUENCE of two that gives the interval between them."""
    return single._replace(children=tuple(primitive(end, single.type, SKIP) for end in ("min", "max")))


_PROBLEMS = {
    "DER_MISSING": (Rule.DER_SYNTAX, "{} is missing"),
    "DER_UNEXPECTED": (Rule.DER_SYNTAX, "something else stands in place of {}"),
    "DER_TRUNCATED": (Rule.DER_SYNTAX, "{} is cut short: the data is truncated or damaged"),
    "DER_LEFTOVER": (Rule.DER_SYNTAX, "{} has an unexpected field"),
    "DER_TOO_DEEP": (Rule.DER_LIMIT, "{} is nested more than 32 levels deep"),
    "DER_TOO_MANY": (Rule.DER_LIMIT, "{} has more than {most:,} entries"),
    "DER_TOO_BIG": (Rule.DER_LIMIT, "{} holds an oversized number"),
    "DER_BAD_TIME": (Rule.DER_TIME, "{} is not a date in UTC to the second"),
    "DER_BAD_BITS": (Rule.DER_BITSTRING, "{} declares an impossible number of unused bits"),
    "DER_NO_CONTENTS": (Rule.DER_PRIMITIVE, "{} holds an empty or unfinished number"),
    "DER_TRAILING": (Rule.DER_TRAILING, "extra bytes follow {}"),
    "DER_LONG_FORM": (Rule.DER_LENGTH, "{} has a length or tag that is longer than it need be"),
    "DER_INDEFINITE": (Rule.DER_INDEFINITE, "{} is BER, with an indefinite length or a string in pieces"),
    "DER_NOT_MINIMAL": (Rule.DER_PRIMITIVE, "{} holds a value that is not in its DER form"),
    "DER_ALPHABET": (Rule.DER_PRIMITIVE, "{} has a character that its string type does not allow"),
    "DER_SPARE_BITS": (Rule.DER_BITSTRING, "{} has unused bits that are not zero"),
    "DER_UNSORTED": (Rule.DER_SET_ORDER, "the members of {} are not in DER order"),
    "DER_TIME_TYPE": (Rule.DER_TIME_TYPE, "{} is a GeneralizedTime although it is before 2050"),
}


class Schema(der.Reader):
    def __init__(self, root: SchemaNode) -> None:
        super().__init__()
        self.root = root

    def records(self) -> list[NodeRecord]:
        self._nodes = list(self.root.walk())
        return _records(self.root)

    def describe_encoding_error(self, problem: str, node: int, offset: int) -> Violation:
        at = self._nodes[node]
        rule, message = _PROBLEMS[problem]
        place = f"offset {offset} of {self._nodes[0].name}" if node else f"offset {offset}"
        return Violation(rule, f"{message.format(at.name, most=at.most)} ({place})", rule not in at.excused)

    def describe_failed_check(self, breach: FailedCheck) -> Violation:
        node = self._nodes[breach.node]
        check, rule, message = node.constraints[breach.check]
        return Violation(rule, message if isinstance(message, str) else message(_value(node, check.kind, breach)))


def _records(node: SchemaNode) -> list[NodeRecord]:
    below = [_records(child) for child in node.children]
    widths = [records[0].width for records in below]
    if node.kind is NodeKind.LIST:
        widths[0] = 1
    if node.flags & der.SHA256:
        widths.append(1)
    width = 2 if node.kind is NodeKind.INTERVAL else sum(widths) + (node.capture is not SKIP)
    span, checks = 1 + sum(map(len, below)), [constraint.check for constraint in node.constraints]
    own = NodeRecord(node.kind, node.tag, node.type, node.capture, node.flags, span, width, node.most, checks, node.key)
    return [own, *(record for records in below for record in records)]


def _value(node: SchemaNode, check_kind: CheckKind, breach: FailedCheck) -> object:
    if breach.whole is None:
        return None
    if node.kind is NodeKind.LIST or check_kind is CheckKind.FITS:
        return breach.length
    if node.kind is NodeKind.INTERVAL:
        return Schema(node._replace(constraints=())).read(breach.whole, [])
    return int.from_bytes(breach.body, "big", signed=True) if node.type == 2 else breach.body


_FIELDS = Schema(list_of("the structure", opaque("a field"), tag=0))


def fields(data: bytes) -> tuple[bytes, ...]:
    """The encoded members of a constructed value, or none if it is unreadable. For telling shapes apart."""
    try:
        return tuple(_FIELDS.read(data, [])[0]) if data and data[0] & 0x20 else ()
    except ValidationError:
        return ()
