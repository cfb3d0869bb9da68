"""Sets of AS numbers and IP addresses: arithmetic, parsing and printing."""

import re
from bisect import bisect_right
from collections.abc import Iterable, Iterator
from socket import AF_INET, AF_INET6, inet_ntop, inet_pton
from typing import SupportsInt, cast

from .support.interruptions import unless_alarm
from .support.text import quoted

Ranges = tuple[tuple[int, int], ...]  # inclusive, ascending, neither overlapping nor touching
ResourceSet = tuple[Ranges, Ranges, Ranges]  # indexed by kind

AS, IPV4, IPV6 = 0, 1, 2  # the kinds; the last two are also their AFI numbers
BITS = (32, 32, 128)
KIND_NAMES = ("AS", "IPv4", "IPv6")
NOTHING: ResourceSet = ((), (), ())

_FAMILIES = {IPV4: AF_INET, IPV6: AF_INET6}
_ABOVE_ALL = 1 << 128
_ALL_IPV4 = (1 << 32) - 1
_FIRST_MULTICAST_OCTET = 224
_AS_NUMBER = re.compile(r"(?:ASN?)?(?P<plain>[0-9]{1,10})|ASN?(?P<high>[0-9]{1,5})\.(?P<low>[0-9]{1,5})", re.IGNORECASE)
# As a spreadsheet writes 64,512. It is no part of an address, nor the start of a list such as 174,701,3356.
_GROUPED_DIGITS = re.compile(
    r"(?<![\w.:/])(?:ASN?)?[1-9]\d{0,2}(?:[, '\u2019]\d{3})+(?![\w.:/]|,\d+(?![\w.:/]))", re.IGNORECASE
)


def merged(ranges: Iterable[tuple[int, int]]) -> Ranges:
    result: list[tuple[int, int]] = []
    for low, high in sorted(ranges):
        if result and low <= result[-1][1] + 1:
            result[-1] = result[-1][0], max(high, result[-1][1])
        else:
            result.append((low, high))
    return tuple(result)


def covers(ranges: Ranges, low: int, high: int) -> bool:
    """Ranges never touch, so only the last one that begins at or below `low` can cover it."""
    index = bisect_right(ranges, (low, _ABOVE_ALL)) - 1
    if index < 0:
        return False
    _, end = ranges[index]
    return end >= high


def within(inner: ResourceSet, outer: ResourceSet) -> bool:
    for kind in AS, IPV4, IPV6:
        if inner[kind] is outer[kind]:  # it was inherited, and may be very long
            continue
        for low, high in inner[kind]:
            if not covers(outer[kind], low, high):
                return False
    return True


def union(sets: Iterable[ResourceSet]) -> ResourceSet:
    listed = list(sets)
    asns, ipv4, ipv6 = (merged(r for one in listed for r in one[kind]) for kind in (AS, IPV4, IPV6))
    return asns, ipv4, ipv6


def difference(first: ResourceSet, second: ResourceSet) -> ResourceSet:
    asns, ipv4, ipv6 = (tuple(_without(a, b)) for a, b in zip(first, second, strict=True))
    return asns, ipv4, ipv6


def _without(ranges: Ranges, holes: Ranges) -> Iterator[tuple[int, int]]:
    for low, high in ranges:
        index = max(bisect_right(holes, (low, _ABOVE_ALL)) - 1, 0)
        while index < len(holes) and holes[index][0] <= high:
            hole_low, hole_high = holes[index]
            if hole_low > low:
                yield low, hole_low - 1
            low = max(low, hole_high + 1)
            index += 1
        if low <= high:
            yield low, high


def host_bits(low: int, high: int) -> int | None:
    """How many low bits vary, if the range is exactly a prefix."""
    host_mask = high - low
    is_all_ones = host_mask >= 0 and host_mask & (host_mask + 1) == 0
    is_aligned = low & host_mask == 0
    return host_mask.bit_length() if is_all_ones and is_aligned else None


def format_address(kind: int, address: int) -> str:
    if kind == IPV4:
        return inet_ntop(AF_INET, address.to_bytes(4, "big"))
    return inet_ntop(AF_INET6, address.to_bytes(16, "big"))


def format_range(kind: int, low: int, high: int) -> str:
    if kind == AS:
        return f"AS{low}" if low == high else f"AS{low}-AS{high}"
    if (varying := host_bits(low, high)) is None:
        return f"{format_address(kind, low)}-{format_address(kind, high)}"
    return f"{format_address(kind, low)}/{BITS[kind] - varying}"


def format_resources(sets: ResourceSet) -> Iterator[str]:
    for kind in AS, IPV4, IPV6:
        for low, high in sets[kind]:
            yield format_range(kind, low, high)


def _point(text: str) -> tuple[int, int]:
    if match := _AS_NUMBER.fullmatch(text):
        if match["plain"] and int(match["plain"]) < 2**32:
            return AS, int(match["plain"])
        if match["high"] and int(match["high"]) < 2**16 and int(match["low"]) < 2**16:  # the asdot form of RFC 5396
            return AS, int(match["high"]) * 2**16 + int(match["low"])
        raise ValueError("AS numbers end at 4294967295")
    kind = IPV6 if ":" in text else IPV4
    try:
        return kind, int.from_bytes(inet_pton(_FAMILIES[kind], text), "big")
    except unless_alarm(OSError, ValueError):
        raise ValueError("write AS64496, AS64496-AS64511, 192.0.2.0/24 or 192.0.2.1-192.0.2.9") from None


def _entry(text: str) -> tuple[int, int, int]:
    first, slash, length = text.partition("/")
    if slash:
        kind, low = _point(first)
        if kind == AS or not re.fullmatch("[0-9]{1,3}", length) or int(length) > BITS[kind]:
            raise ValueError("a prefix is a whole address, a slash and a length that fits it")
        span = 2 ** (BITS[kind] - int(length)) - 1
        if low & span:
            raise ValueError(f"it has host bits set; the prefix is {format_range(kind, low & ~span, low | span)}")
        return kind, low, low | span
    first, dash, last = text.partition("-")
    kind, low = _point(first)
    other_kind, high = _point(last) if dash else (kind, low)
    if other_kind != kind or high < low:
        raise ValueError("a range runs upward, between two ends of one kind")
    return kind, low, high


def _refuse_mask(before: str, word: str) -> None:
    """Routers write a prefix as an address and a netmask, or its inverse. Nobody holds a mask as an address."""
    address, mask = _entry(before)[1], _point(word)[1]
    span = mask ^ _ALL_IPV4 if mask >> 24 >= _FIRST_MULTICAST_OCTET else mask if mask >> 24 == 0 else None
    if span is not None and span & (span + 1) == 0 and 0 < address >> 24 < _FIRST_MULTICAST_OCTET:
        prefix = before if "/" in before else format_range(IPV4, address & ~span, address | span)
        raise ValueError(f"{word} after {before} looks like a mask; write the prefix {prefix}")


def _parse(items: Iterable[object]) -> ResourceSet:
    ranges: tuple[list[tuple[int, int]], ...] = [], [], []
    before = None  # the last entry, if it was an IPv4 address or prefix
    for item in items:
        text = " ".join(str(item).split()).replace("\N{EN DASH}", "-")
        text = re.sub(r" ?([-/]) ?", r"\1", text)  # "AS1 - AS2" is one range
        text = re.sub(r"(?i)\b(ASN?) (?=[0-9])", r"\1", text)  # "AS 1" is one number
        if grouped := _GROUPED_DIGITS.search(text):
            advice = 'write one number without separators, and several as in "AS64, AS512"'
            raise ValueError(
                f"{quoted(grouped[0], 100)} may be one number with its digits in groups, or several; {advice}"
            )
        for word in re.findall(r"[^ ,;]+", text):
            try:
                kind, low, high = _entry(word)
            except ValueError as error:
                raise ValueError(f"{quoted(word, 100)} is not a resource: {error}") from None
            ranges[kind].append((low, high))
            is_ipv4 = kind == IPV4 and "-" not in word
            if is_ipv4 and "/" not in word and before:
                _refuse_mask(before, word)
            before = word if is_ipv4 else None
    return merged(ranges[AS]), merged(ranges[IPV4]), merged(ranges[IPV6])


class Resources:
    """An immutable set of AS numbers and IP addresses.

    Made from text such as "AS64496, 192.0.2.0/24", or from an iterable of such texts or of `ipaddress`
    networks; anything unreadable raises ValueError. Iterating gives the canonical spellings, in order.
    `a <= b`, `"192.0.2.0/25" in b`, `a | b`, `a & b`, `a - b` and `==` work as for sets.
    """

    __slots__ = ("_sets",)
    _sets: ResourceSet

    def __init__(self, resources: object = ()) -> None:
        if isinstance(resources, Resources):
            self._sets = resources._sets
        elif isinstance(resources, bytes | bytearray):
            raise ValueError("resources are text, not bytes")
        else:
            # A network is iterable too, but stands for itself.
            several = isinstance(resources, Iterable) and not isinstance(resources, str)
            several = several and not hasattr(resources, "prefixlen")
            self._sets = _parse(cast(Iterable[object], resources) if several else [resources])

    def __iter__(self) -> Iterator[str]:
        return format_resources(self._sets)

    def __bool__(self) -> bool:
        return any(self._sets)

    def __eq__(self, other: object) -> bool:
        return self._sets == other._sets if isinstance(other, Resources) else NotImplemented

    def __hash__(self) -> int:
        return hash(self._sets)

    def __le__(self, other: Resources) -> bool:
        return within(self._sets, other._sets) if isinstance(other, Resources) else NotImplemented

    def __contains__(self, item: object) -> bool:
        wanted = Resources(item)
        return bool(wanted) and wanted <= self

    def __or__(self, other: Resources) -> Resources:
        return resources_from_set(union((self._sets, other._sets))) if isinstance(other, Resources) else NotImplemented

    def __and__(self, other: Resources) -> Resources:
        return self - (self - other) if isinstance(other, Resources) else NotImplemented

    def __sub__(self, other: Resources) -> Resources:
        return (
            resources_from_set(difference(self._sets, other._sets)) if isinstance(other, Resources) else NotImplemented
        )

    def __str__(self) -> str:
        return ", ".join(self)

    def __repr__(self) -> str:
        return f"Resources({str(self)!r})"

    def __reduce__(self) -> tuple[type[Resources], tuple[list[str]]]:
        return Resources, (list(self),)


# The last is for an `ipaddress` network or address.
ResourcesLike = Resources | str | int | Iterable[object] | SupportsInt


def format_prefix(kind: int, address: int, length: int) -> str:
    return f"{format_address(kind, address)}/{length}"


def resources_from_set(sets: ResourceSet) -> Resources:
    resources = Resources.__new__(Resources)
    resources._sets = sets
    return resources


def parse_resources(resources: ResourcesLike) -> ResourceSet:
    """Raises ValueError if they are unreadable or there are none."""
    sets = Resources(resources)._sets
    if not any(sets) or (isinstance(resources, list) and any(not str(item).strip() for item in resources)):
        raise ValueError("a list of resources is empty")
    return sets
