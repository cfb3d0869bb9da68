"""RFC 3779 resource lists, in certificate extensions and in signed content."""

from collections.abc import Sequence
from functools import lru_cache

from .. import limits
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
    opaque,
    sequence,
)
from ..faults import Fault, Refusal
from ..resources import AS, BITS, IPV4, IPV6, Ranges, Sets, host_bits, merged, spell_range

Holdings = tuple[Ranges | None, Ranges | None, Ranges | None]  # like Sets, with None for inherit
Family = tuple[bytes, bytes | None, bytes | None]  # AFI, inherit, encoded list

_KINDS = {b"\0\1": IPV4, b"\0\2": IPV6}
_NAMES = ("AS", "IPv4", "IPv6")

AS_CHOICE = choice("the AS list", null("inherit"), opaque("the AS list", 0x30))
AS_IDENTIFIERS = sequence(
    "the AS resources", explicit(0, AS_CHOICE).optional, anything("routing domain ids", 0xA1).optional
)
FAMILIES = list_of(
    "the IP resources",
    sequence(
        "an address family",
        octets("the address family identifier"),
        choice("the address list", null("inherit"), opaque("the address list", 0x30)),
    ),
)
_AS_EXTENSION = Schema(AS_IDENTIFIERS)
_IP_EXTENSION = Schema(FAMILIES)
_AS_LIST = Schema(
    list_of(
        "the AS list",
        choice("an AS entry", integer("an AS number"), sequence("a range", integer("min"), integer("max"))),
        limits.RESOURCE_ENTRIES,
    )
)
_IP_LIST = Schema(
    list_of(
        "the address list",
        choice("an address entry", bits("a prefix"), sequence("a range", bits("min"), bits("max"))),
        limits.RESOURCE_ENTRIES,
    )
)


def effective(holdings: Holdings, issuer: Sets) -> Sets:
    asns, ipv4, ipv6 = holdings
    return (
        issuer[AS] if asns is None else asns,
        issuer[IPV4] if ipv4 is None else ipv4,
        issuer[IPV6] if ipv6 is None else ipv6,
    )


def read_extensions(as_value: bytes | None, ip_value: bytes | None, found: list[Fault]) -> Holdings:
    asns: Ranges | None = ()
    ipv4: Ranges | None = ()
    ipv6: Ranges | None = ()
    faults: list[Fault] = []
    if as_value is not None:
        inherit, listed, rdi = _AS_EXTENSION.read(as_value, found)
        asns = read_as_choice(inherit, listed, rdi, faults)
    if ip_value is not None:
        ipv4, ipv6 = read_families(_IP_EXTENSION.read(ip_value, found)[0], faults, len(asns or ()))
    if faults:
        found += (fault._replace(firm=True) for fault in faults)  # a certificate is excused nothing
    return asns, ipv4, ipv6


def read_as_choice(inherit: bytes | None, listed: bytes | None, rdi: bytes | None, found: list[Fault]) -> Ranges | None:
    if rdi is not None:
        found.append(Fault("res.as.rdi", "the AS resources include routing domain identifiers"))
    if listed is not None:
        return _list(AS, listed, found)
    if inherit is None:
        found.append(Fault("res.empty", "the AS resources list no AS number"))
        return ()
    return None


def read_families(families: Sequence[Family], found: list[Fault], counted: int) -> tuple[Ranges | None, Ranges | None]:
    """`counted` is the number of AS entries, which count toward the same limit."""
    held: list[Ranges | None] = [(), (), ()]
    previous = AS
    if not families:
        found.append(Fault("res.empty", "the IP resources list no address family"))
    for afi, _, listed in families:
        kind = _KINDS.get(afi)
        if kind is None:
            found.append(Fault("res.ip.afi", f"address family {afi[:8].hex()} is not plain IPv4 or IPv6"))
        elif kind <= previous:
            found.append(Fault("res.ip.family.order", f"the {_NAMES[kind]} family is repeated or out of order"))
        else:
            previous = kind
            ranges = held[kind] = None if listed is None else _list(kind, listed, found)
            counted += len(ranges or ())
            if counted > limits.RESOURCE_ENTRIES:
                raise Refusal("der.limit", f"there are more than {limits.RESOURCE_ENTRIES:,} resource entries")
    return held[IPV4], held[IPV6]


def _list(kind: int, encoded: bytes, found: list[Fault]) -> Ranges:
    ranges, faults = (_read_short_list if len(encoded) <= 256 else _read_list)(kind, encoded)
    found += faults
    return ranges


def _read_list(kind: int, encoded: bytes) -> tuple[Ranges, tuple[Fault, ...]]:
    flaws: list[Fault] = []
    first: dict[str, tuple[str, int, int]] = {}  # for each rule, the first entry that breaks it
    ranges = _as_entries(encoded, flaws, first) if kind == AS else _ip_entries(kind, encoded, flaws, first)
    last_low = last_high = -2
    for low, high in ranges:
        if low <= last_high + 1:
            if low < last_low:
                first.setdefault("res.order", ("is out of order", low, high))
            elif low <= last_high:
                first.setdefault("res.overlap", ("overlaps the entry before it", low, high))
            else:
                first.setdefault("res.adjacent", ("should be merged with the entry before it", low, high))
        last_low, last_high = low, high
    if not first:
        return tuple(ranges), tuple(flaws)
    for reason, (problem, low, high) in first.items():
        flaws.append(Fault(reason, f"{spell_range(kind, low, high)} {problem}"))
    return merged(ranges), tuple(flaws)


# An object and its EE certificate usually list the very same bytes.
_read_short_list = lru_cache(maxsize=256)(_read_list)


def _as_entries(encoded: bytes, flaws: list[Fault], first: dict[str, tuple[str, int, int]]) -> list[tuple[int, int]]:
    (entries,) = _AS_LIST.read(encoded, flaws)
    if not entries:
        flaws.append(Fault("res.empty", "the AS list is empty"))
    ranges = []
    for single, low, high in entries:
        if single is not None:
            low = high = single
        elif low >= high:
            first.setdefault("res.range.order", ("is written as a range that does not run upward", low, high))
            continue
        if low < 0 or high >> 32:
            first.setdefault("res.as.value", ("lies outside 0 to 4294967295", low, high))
        else:
            ranges.append((low, high))
    return ranges


def _ip_entries(
    kind: int, encoded: bytes, flaws: list[Fault], first: dict[str, tuple[str, int, int]]
) -> list[tuple[int, int]]:
    (entries,) = _IP_LIST.read(encoded, flaws)
    if not entries:
        flaws.append(Fault("res.empty", f"the {_NAMES[kind]} list is empty"))
    ranges = []
    for prefix, least, greatest in entries:
        if prefix is not None:
            ranges.append(_block(kind, prefix))
            continue
        (low, low_end), (high_start, high) = _block(kind, least), _block(kind, greatest)
        if low > high:
            first.setdefault("res.range.order", ("is a range that does not run upward", low, high))
            continue
        if host_bits(low, high) is not None:
            first.setdefault("res.ip.range.prefix", ("is written as a range, not as a prefix", low, high))
        # The size of a block is the weight of the last bit that was written.
        elif (len(least) > 1 and not low & low_end - low + 1) or high & high - high_start + 1:
            first.setdefault("res.ip.range.bits", ("has an end written with spare bits", low, high))
        ranges.append((low, high))
    return ranges


def _block(kind: int, bit_string: bytes) -> tuple[int, int]:
    """The lowest and highest address that begin with these bits."""
    unused = bit_string[0]
    length = 8 * len(bit_string) - 8 - unused
    rest = BITS[kind] - length
    if rest < 0:
        raise Refusal("res.ip.length", f"an {_NAMES[kind]} address is {length} bits long")
    low = int.from_bytes(bit_string[1:], "big") >> unused << rest
    return low, low + (1 << rest) - 1
