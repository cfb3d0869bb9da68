"""RFC 3779 resource lists, in certificate extensions and in signed content."""

from functools import lru_cache
from typing import Any

from ..asn1.reader import (
    Schema,
    anything,
    bits,
    choice,
    explicit,
    integer,
    list_of,
    null,
    octets,
    sequence,
)
from ..resources import AS, BITS, IPV4, IPV6, Ranges, Sets, host_bits, merged, spell_range
from ..rules import limits
from ..rules.catalogue import Rule
from ..rules.faults import Fault, Refusal

Holdings = tuple[Ranges | None, Ranges | None, Ranges | None]  # like Sets, with None for inherit
_Breaches = dict[Rule, tuple[str, int, int]]  # for each rule, what the first entry that breaks it does, and its ends

_KINDS = {b"\0\1": IPV4, b"\0\2": IPV6}
_NAMES = ("AS", "IPv4", "IPv6")

_AS_ENTRY = choice("an AS entry", integer("an AS number"), sequence("a range", integer("min"), integer("max")))
_IP_ENTRY = choice("an address entry", bits("a prefix"), sequence("a range", bits("min"), bits("max")))
_AS_CHOICE = choice("the AS list", null("inherit"), list_of("the AS list", _AS_ENTRY, limits.RESOURCE_ENTRIES))
_IP_CHOICE = choice("the addresses", null("inherit"), list_of("the address list", _IP_ENTRY, limits.RESOURCE_ENTRIES))
_BARE_AS_LIST = Schema(_AS_CHOICE)
_AS_IDENTIFIERS = Schema(
    sequence("the AS resources", explicit(0, _AS_CHOICE).optional, anything("routing domain ids", 0xA1).optional)
)
_FAMILIES = Schema(
    list_of("the IP resources", sequence("an address family", octets("its identifier"), _IP_CHOICE), most=4)
)


def effective(holdings: Holdings, issuer: Sets) -> Sets:
    asns, ipv4, ipv6 = holdings
    return (
        issuer[AS] if asns is None else asns,
        issuer[IPV4] if ipv4 is None else ipv4,
        issuer[IPV6] if ipv6 is None else ipv6,
    )


def read_holdings(as_part: bytes | None, ip_part: bytes | None, bare_as: bool = False) -> tuple[Holdings, list[Fault]]:
    """Takes an encoded ASIdentifiers, or with `bare_as` just its list, and an encoded IPAddrBlocks.

    The list of faults may be shared: do not change it.
    """
    short = len(as_part or b"") + len(ip_part or b"") <= 512
    return (_read_short if short else _read)(as_part, ip_part, bare_as)


def _read(as_part: bytes | None, ip_part: bytes | None, bare_as: bool) -> tuple[Holdings, list[Fault]]:
    found: list[Fault] = []
    held: list[Ranges | None] = [(), (), ()]
    count = 0
    if as_part is not None:
        inherit, entries, rdi = (
            (*_BARE_AS_LIST.read(as_part, found), None) if bare_as else _AS_IDENTIFIERS.read(as_part, found)
        )
        if rdi is not None:
            found.append(Fault(Rule.RES_AS_RDI, "the AS resources include routing domain identifiers"))
        count = len(entries or ())
        held[AS] = _ranges(AS, entries or (), found) if inherit is None else None
    if ip_part is not None:
        (families,) = _FAMILIES.read(ip_part, found)
        if not families:
            found.append(Fault(Rule.RES_EMPTY, "the IP resources list no address family"))
        previous = AS
        for afi, _, entries in families:
            kind = _KINDS.get(afi)
            count += len(entries or ())
            if count > limits.RESOURCE_ENTRIES:
                raise Refusal(Rule.DER_LIMIT, f"there are more than {limits.RESOURCE_ENTRIES:,} resource entries")
            if kind is None:
                found.append(Fault(Rule.RES_IP_AFI, f"address family {afi[:8].hex()} is not plain IPv4 or IPv6"))
            elif kind <= previous:
                found.append(Fault(Rule.RES_IP_FAMILY_ORDER, f"the {_NAMES[kind]} family is repeated or out of order"))
            else:
                previous = kind
                held[kind] = None if entries is None else _ranges(kind, entries, found)
    return (held[AS], held[IPV4], held[IPV6]), found


# An object and its EE certificate usually hold the very same bytes.
_read_short = lru_cache(maxsize=1024)(_read)


def _ranges(kind: int, entries: tuple[Any, ...], found: list[Fault]) -> Ranges:
    if not entries:
        found.append(Fault(Rule.RES_EMPTY, f"the {_NAMES[kind]} list is empty"))
    first: _Breaches = {}
    ranges = _as_entries(entries, first) if kind == AS else _ip_entries(kind, entries, first)
    last_low = last_high = -2
    for low, high in ranges:
        if low <= last_high + 1:
            if low < last_low:
                first.setdefault(Rule.RES_ORDER, ("is out of order", low, high))
            elif low <= last_high:
                first.setdefault(Rule.RES_OVERLAP, ("overlaps the entry before it", low, high))
            else:
                first.setdefault(Rule.RES_ADJACENT, ("should be merged with the entry before it", low, high))
        last_low, last_high = low, high
    if not first:
        return tuple(ranges)
    for rule, (problem, low, high) in first.items():
        found.append(Fault(rule, f"{spell_range(kind, low, high)} {problem}"))
    return merged(ranges)


def _as_entries(entries: tuple[Any, ...], first: _Breaches) -> list[tuple[int, int]]:
    ranges = []
    for single, low, high in entries:
        if single is not None:
            low = high = single
        elif low >= high:
            first.setdefault(Rule.RES_RANGE_ORDER, ("is written as a range that does not run upward", low, high))
            continue
        if low < 0 or high >> 32:
            first.setdefault(Rule.RES_AS_VALUE, ("lies outside 0 to 4294967295", low, high))
        else:
            ranges.append((low, high))
    return ranges


def _ip_entries(kind: int, entries: tuple[Any, ...], first: _Breaches) -> list[tuple[int, int]]:
    ranges = []
    for prefix, least, greatest in entries:
        if prefix is not None:
            ranges.append(_block(kind, prefix))
            continue
        (low, low_end), (high_start, high) = _block(kind, least), _block(kind, greatest)
        if low > high:
            first.setdefault(Rule.RES_RANGE_ORDER, ("is a range that does not run upward", low, high))
            continue
        if host_bits(low, high) is not None:
            first.setdefault(Rule.RES_IP_RANGE_PREFIX, ("is written as a range, not as a prefix", low, high))
        # The size of a block is the weight of the last bit that was written.
        elif (len(least) > 1 and not low & (low_end - low + 1)) or high & (high - high_start + 1):
            first.setdefault(Rule.RES_IP_RANGE_BITS, ("has an end written with spare bits", low, high))
        ranges.append((low, high))
    return ranges


def _block(kind: int, bit_string: bytes) -> tuple[int, int]:
    """The lowest and highest address that begin with these bits."""
    unused = bit_string[0]
    length = 8 * len(bit_string) - 8 - unused
    rest = BITS[kind] - length
    if rest < 0:
        raise Refusal(Rule.RES_IP_LENGTH, f"an {_NAMES[kind]} address is {length} bits long")
    low = int.from_bytes(bit_string[1:], "big") >> unused << rest
    return low, low + (1 << rest) - 1
