"""The constraints that a schema declares, which the C reader enforces."""

import pytest

from rpkicms.asn1.schema import Schema, integer, list_of, octets, sequence
from rpkicms.rules.catalogue import Rule
from vectors import tree

RULE = Rule.CERT_VERSION
NUMBER, TEXT = integer("a number"), octets("a text")
LIST = list_of("a list", NUMBER)


def numbers(count):
    return tree.seq(*[tree.integer(1)] * count)


@pytest.mark.parametrize(
    ("node", "meeting", "breaching"),
    [
        (NUMBER.must_be(3, RULE, "no"), [tree.integer(3)], [tree.integer(n) for n in (2, 4, -3, 3 + (1 << 200))]),
        (
            NUMBER.between(-1, 1 << 64, RULE, "no"),
            [tree.integer(n) for n in (-1, 0, 255, 1 << 64)],
            [tree.integer(n) for n in (-2, (1 << 64) + 1, 1 << 900, -1 << 900)],
        ),
        (TEXT.one_of([b"a", b""], RULE, "no"), [tree.octets(b"a"), tree.octets(b"")], [tree.octets(b"aa")]),
        (TEXT.none_of([b"a"], RULE, "no"), [tree.octets(b"aa"), tree.octets(b"")], [tree.octets(b"a")]),
        (TEXT.of_size(2, RULE, "no"), [tree.octets(b"ab")], [tree.octets(b"a"), tree.octets(b"abc")]),
        (TEXT.required(RULE, "no"), [tree.octets(b"")], [b""]),
        (TEXT.forbidden(RULE, "no"), [b""], [tree.octets(b"")]),
        (LIST.exactly_one(RULE, "no"), [numbers(1)], [numbers(0), numbers(2)]),
        (LIST.not_empty(RULE, "no"), [numbers(1), numbers(2)], [numbers(0)]),
    ],
    ids=["must_be", "between", "one_of", "none_of", "of_size", "required", "forbidden", "exactly_one", "not_empty"],
)
def test_a_breach_is_reported_with_its_rule_and_the_reading_goes_on(node, meeting, breaching):
    schema = Schema(sequence("the whole", sequence("the part", node), NUMBER))
    for field in meeting + breaching:
        found = []
        assert schema.read(tree.seq(tree.seq(field), tree.integer(7)), found)[-1] == 7
        assert [fault.rule for fault in found] == [RULE] * (field in breaching), field.hex()
