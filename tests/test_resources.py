"""Resource arithmetic against a naive model, and the spellings that people use."""

import ipaddress
from itertools import pairwise
from random import Random

import pytest

from rpkicms import Resources
from rpkicms.profile import rfc3779
from rpkicms.resources import NOTHING
from rpkicms.signing import encode

from .fuzz import reference

# Small windows at both ends of each space, where the mistakes would be.
WINDOWS = [(kind, base) for kind, width in enumerate((32, 32, 128)) for base in (0, (1 << width) - 64)]


def written(kind, number):
    return f"AS{number}" if kind == 0 else str((ipaddress.IPv4Address, ipaddress.IPv6Address)[kind - 1](number))


def arbitrary(random):
    """A set, and its model: every member on its own."""
    texts, model = [], set()
    for kind, base in random.choices(WINDOWS, k=random.randrange(10)):
        low, high = sorted(base + random.choice((0, 63, *range(64))) for _ in range(2))
        texts.append(f"{written(kind, low)}-{written(kind, high)}")
        model |= {(kind, number) for number in range(low, high + 1)}
    return Resources(texts), model


def members(resources):
    for ranges in resources._sets:
        assert all(before[1] + 1 < after[0] for before, after in pairwise(ranges))
    return {(k, n) for k, ranges in enumerate(resources._sets) for low, high in ranges for n in range(low, high + 1)}


@pytest.mark.parametrize("seed", range(10))
def test_arithmetic_agrees_with_sets_of_members(seed):
    random = Random(seed)
    for _ in range(200):
        (a, model_a), (b, model_b) = arbitrary(random), arbitrary(random)
        assert members(a) == model_a
        assert members(a | b) == model_a | model_b
        assert members(a - b) == model_a - model_b
        assert members(a & b) == model_a & model_b
        assert (a <= b) == (model_a <= model_b)
        assert (a == b) == (model_a == model_b)
        assert a - b <= a <= a | b
        assert Resources(str(a)) == a


@pytest.mark.parametrize("seed", range(5))
def test_what_we_encode_is_canonical_and_is_read_back_by_both_readers(seed):
    random = Random(seed)
    for _ in range(100):
        sets = arbitrary(random)[0]._sets
        parts = encode._as_identifiers(sets), encode._families(sets)
        as_part, ip_part, faults = *(part and part.dump() for part in parts), []
        assert (rfc3779.read_resources(as_part, ip_part, faults), faults) == (sets, [])
        assert reference._holdings(*parts) == sets


def test_inherit_takes_each_kind_from_the_issuer():
    issuer = Resources("AS1, 10.0.0.0/8")._sets
    assert rfc3779.resolve_inherit((None, (), None), issuer) == Resources("AS1")._sets
    assert rfc3779.resolve_inherit((None, None, None), NOTHING) == NOTHING


@pytest.mark.parametrize(
    ("text", "canonical"),
    [
        ("as64496", "AS64496"),
        ("AS 64496; asn64497", "AS64496-AS64497"),
        ("64496", "AS64496"),
        ("AS1.10", "AS65546"),
        ("AS64496 - 64499", "AS64496-AS64499"),
        ("AS0\u2013AS4294967295", "AS0-AS4294967295"),
        ("192.0.2.1", "192.0.2.1/32"),
        ("192.0.2.0 - 192.0.2.255", "192.0.2.0/24"),
        ("192.0.2.128/25,\n192.0.2.0 / 25,", "192.0.2.0/24"),
        ("2001:0DB8:0::/32 192.0.2.1-192.0.2.2 AS1", "AS1, 192.0.2.1-192.0.2.2, 2001:db8::/32"),
        (ipaddress.ip_network("10.0.0.0/8"), "10.0.0.0/8"),
        ([ipaddress.ip_network("::/0"), 7], "AS7, ::/0"),
    ],
)
def test_spellings(text, canonical):
    assert str(Resources(text)) == canonical


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("192.0.2.1/24", "the prefix is 192.0.2.0/24"),
        ("192.0.2.0/33", "length"),
        ("10/8", "whole address"),
        ("010.0.0.1", "write AS64496"),
        ("AS4294967296", "end at"),
        ("AS5-AS4", "upward"),
        ("AS5-10.0.0.0", "one kind"),
        ("AS\u0661", "write AS64496"),
        ("inherit", "write AS64496"),
        (b"AS1", "not bytes"),
    ],
)
def test_a_bad_spelling_names_its_cause(text, cause):
    with pytest.raises(ValueError, match=cause):
        Resources(text)


def test_membership_of_nothing_is_false():
    held = Resources("192.0.2.0/24")
    assert "192.0.2.0/25" in held
    assert "192.0.2.0/23" not in held
    assert "" not in held
    assert ipaddress.ip_address("192.0.2.1") in held


@pytest.mark.parametrize(
    "text",
    [
        "64,512",
        "AS64,512",
        "4,200,000,000",
        "64\u202f512",
        "64'512",
        "64,496-64,511",
        "64,512,192.0.2.0/24",
        "AS1; 64 512",
    ],
)
def test_digits_in_groups_are_not_taken_for_several_numbers(text):
    with pytest.raises(ValueError, match="digits in groups"):
        Resources(text)


@pytest.mark.parametrize(
    "text",
    ["64, 512", "AS64,AS512", "64496,64499", "174,701,3356", "AS64 192.0.2.0/24", "192.0.2.0/24,174", "1,200::/7"],
)
def test_a_list_that_cannot_be_one_number_is_taken(text):
    assert len(list(Resources(text))) > 1


@pytest.mark.parametrize(
    ("given", "prefix"),
    [
        ("192.0.2.0 255.255.255.128", "192.0.2.0/25"),
        ("AS1, 192.0.2.0  0.0.0.127", "192.0.2.0/25"),
        (["192.0.2.0", "255.255.255.0"], "192.0.2.0/24"),
        ("192.0.2.77,255.255.255.255", "192.0.2.77/32"),
        ("192.0.2.77 0.0.0.0", "192.0.2.77/32"),
        ("192.0.2.0/24 255.255.255.0", "192.0.2.0/24"),
        ("10.0.0.0/8 0.0.0.0", "10.0.0.0/8"),
        ("10.1.2.3 254.0.0.0", "10.0.0.0/7"),
    ],
)
def test_an_address_and_a_mask_are_not_two_addresses(given, prefix):
    with pytest.raises(ValueError, match=f"looks like a mask; write the prefix {prefix}$"):
        Resources(given)


@pytest.mark.parametrize(
    "given", ["192.0.2.0 192.0.2.255", "192.0.2.0/32 255.255.255.0/32", "0.0.0.1 0.0.0.3", "192.0.2.0 255.0.255.0"]
)
def test_two_addresses_still_are(given):
    assert len(list(Resources(given))) == 2
