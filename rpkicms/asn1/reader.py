"""Strict DER reading, driven by schemas that are built from the parts in nodes.py."""

from .._ossl import der
from .._ossl.der import Breach, Demand, Entry, Kind, Row, unpack
from ..rules.catalogue import Rule
from ..rules.violations import ValidationError, Violation
from .nodes import SKIP, Node, list_of, opaque

__all__ = ["Row", "Schema", "fields", "unpack"]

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
    def __init__(self, root: Node) -> None:
        super().__init__()
        self.root = root

    def entries(self) -> list[Entry]:
        self._nodes = list(self.root.walk())
        return _entries(self.root)

    def word_flaw(self, problem: str, node: int, offset: int) -> Violation:
        at = self._nodes[node]
        rule, message = _PROBLEMS[problem]
        place = f"offset {offset} of {self._nodes[0].name}" if node else f"offset {offset}"
        return Violation(rule, f"{message.format(at.name, most=at.most)} ({place})", rule not in at.excused)

    def word_breach(self, breach: Breach) -> Violation:
        node = self._nodes[breach.node]
        check, rule, wording = node.constraints[breach.check]
        return Violation(rule, wording if isinstance(wording, str) else wording(_value(node, check.demand, breach)))


def _entries(node: Node) -> list[Entry]:
    below = [_entries(child) for child in node.children]
    widths = [entries[0].width for entries in below]
    if node.kind is Kind.LIST or node.flags & der.AHEAD:
        widths[0] = 1
    if node.flags & der.SHA256:
        widths.append(1)
    width = 2 if node.kind is Kind.INTERVAL else sum(widths) + (node.capture is not SKIP)
    span, checks = 1 + sum(map(len, below)), [constraint.check for constraint in node.constraints]
    own = Entry(node.kind, node.tag, node.type, node.capture, node.flags, span, width, node.most, checks, node.key)
    return [own, *(entry for entries in below for entry in entries)]


def _value(node: Node, demand: Demand, breach: Breach) -> object:
    if breach.whole is None:
        return None
    if node.kind is Kind.LIST or demand is Demand.FITS:
        return breach.length
    if node.kind is Kind.INTERVAL:
        return Schema(node._replace(constraints=())).read(breach.whole, [])
    return int.from_bytes(breach.body, "big", signed=True) if node.type == 2 else breach.body


_FIELDS = Schema(list_of("the structure", opaque("a field"), tag=0))


def fields(data: bytes) -> tuple[bytes, ...]:
    """The encoded members of a constructed value, or none if it is unreadable. For telling shapes apart."""
    try:
        return tuple(_FIELDS.read(data, [])[0]) if data and data[0] & 0x20 else ()
    except ValidationError:
        return ()
