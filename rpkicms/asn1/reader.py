"""Strict DER reading, driven by schemas built from the functions here.

Reading gives one flat tuple of everything the schema captures, in order. What is absent, or is a branch not
taken, gives None for each of its captures. A list gives one tuple of rows; a row of one capture is that value.
"""

from collections.abc import Iterator
from typing import NamedTuple

from .._ossl import der
from .._ossl.der import Capture, Kind
from ..rules import limits
from ..rules.catalogue import Rule
from ..rules.faults import Fault, Refusal

SKIP, WHOLE, BODY, VALUE = Capture.SKIP, Capture.WHOLE, Capture.BODY, Capture.VALUE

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


class Node(NamedTuple):
    name: str
    kind: Kind
    tag: int = 0
    capture: Capture = SKIP
    children: tuple["Node", ...] = ()
    type: int = 0
    flags: int = 0
    most: int = 0
    excused: tuple[Rule, ...] = ()  # rules whose breach here is left to the caller to weigh

    @property
    def optional(self) -> "Node":
        return self._replace(flags=self.flags | der.OPTIONAL)

    @property
    def width(self) -> int:
        inner = 1 if self.kind is Kind.LIST else sum(child.width for child in self.children)
        return inner + (self.capture is not SKIP)

    def implicit(self, number: int) -> "Node":
        return self._replace(tag=0x80 | self.tag & 0x20 | number)

    def excusing(self, *rules: Rule) -> "Node":
        return self._replace(excused=rules)

    def walk(self) -> Iterator["Node"]:
        yield self
        for child in self.children:
            yield from child.walk()


def primitive(name: str, tag: int, capture: Capture = BODY) -> Node:
    return Node(name, Kind.PRIMITIVE, tag, capture, type=tag)


def boolean(name: str) -> Node:
    return primitive(name, 1)


def integer(name: str, capture: Capture = VALUE) -> Node:
    return primitive(name, 2, capture)


def bits(name: str, capture: Capture = BODY) -> Node:
    """The body starts with the count of unused bits."""
    return primitive(name, 3, capture)


def octets(name: str, capture: Capture = BODY) -> Node:
    return primitive(name, 4, capture)


def null(name: str) -> Node:
    return primitive(name, 5)


def oid(name: str) -> Node:
    return primitive(name, 6)


def ia5(name: str) -> Node:
    return primitive(name, 22)


def time(name: str, tag: int = 0) -> Node:
    return Node(name, Kind.TIME, tag, VALUE)


def x509_time(name: str) -> Node:
    return Node(name, Kind.TIME, 0, VALUE, flags=der.X509_TIME)


def anything(name: str, tag: int = 0, capture: Capture = WHOLE) -> Node:
    return Node(name, Kind.ANY, tag, capture)


def algorithm(name: str) -> Node:
    return anything(name, 0x30)


def opaque(name: str, tag: int = 0) -> Node:
    """Captured with its contents unchecked: it must be read again with a schema of its own."""
    return Node(name, Kind.OPAQUE, tag, WHOLE)


def sequence(name: str, *children: Node, capture: Capture = SKIP) -> Node:
    return Node(name, Kind.SEQUENCE, 0x30, capture, children)


def explicit(number: int, child: Node) -> Node:
    return Node(child.name, Kind.SEQUENCE, 0xA0 | number, SKIP, (child,))


def choice(name: str, *children: Node) -> Node:
    return Node(name, Kind.CHOICE, 0, SKIP, children)


def list_of(name: str, item: Node, most: int = limits.OTHER_LIST_ENTRIES, tag: int = 0x30) -> Node:
    return Node(name, Kind.LIST, tag, SKIP, (item,), most=most)


def set_of(name: str, item: Node, most: int = limits.OTHER_LIST_ENTRIES) -> Node:
    return Node(name, Kind.LIST, 0x31, SKIP, (item,), flags=der.SORTED, most=most)


class Schema(der.Reader):
    def __init__(self, root: Node) -> None:
        self._nodes = list(root.walk())
        fields = ("kind", "tag", "type", "capture", "flags", "width", "most")
        super().__init__(
            [{"span": len(list(n.walk())), **{f: int(getattr(n, f)) for f in fields}} for n in self._nodes]
        )

    def word(self, problem: str, node: int, offset: int) -> Fault:
        at = self._nodes[node]
        rule, message = _PROBLEMS[problem]
        place = f"offset {offset} of {self._nodes[0].name}" if node else f"offset {offset}"
        return Fault(rule, f"{message.format(at.name, most=at.most)} ({place})", rule not in at.excused)


_FIELDS = Schema(list_of("the structure", opaque("a field"), tag=0))


def fields(data: bytes) -> tuple[bytes, ...]:
    """The encoded members of a constructed value, or none if it is unreadable. For telling shapes apart."""
    try:
        return tuple(_FIELDS.read(data, [])[0]) if data and data[0] & 0x20 else ()
    except Refusal:
        return ()
