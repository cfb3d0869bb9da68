"""RFC 3779 resource lists, in certificate extensions and in signed content."""

from collections.abc import Callable

from .._ossl.der import Check, CheckKind, unpack
from ..asn1.schema import (
    SKIP,
    Schema,
    SchemaNode,
    anything,
    choice,
    explicit,
    list_of,
    null,
    number,
    octets,
    or_range,
    prefix,
    sequence,
)
from ..resources import AS, BITS, IPV4, IPV6, KIND_NAMES, Ranges, ResourceSet, format_range, merged
from ..rules import limits
from ..rules.catalogue import Rule
from ..rules.violations import ValidationError, Violation
from ..support.memo import Memo

CertificateResources = tuple[Ranges | None, Ranges | None, Ranges | None]  # like ResourceSet, with None for inherit

AFIS = {b"\0\1": IPV4, b"\0\2": IPV6}
LAST_AS = (1 << 32) - 1


def _entry(kind: int, problem: str) -> Callable[[tuple[int, int]], str]:
    return lambda ends: f"{format_range(kind, *ends)} {problem}"


def _canonical(kind: int, name: str, entry: SchemaNode, *expected: tuple[CheckKind, Rule, str]) -> SchemaNode:
    """Inherit, or a list of entries in the one form that RFC 3779 allows for their set."""
    for check_kind, rule, problem in (
        *expected,
        (CheckKind.ASCENDING, Rule.RES_ORDER, "is out of order"),
        (CheckKind.DISJOINT, Rule.RES_OVERLAP, "overlaps the entry before it"),
        (CheckKind.APART, Rule.RES_ADJACENT, "should be merged with the entry before it"),
    ):
        entry = entry.constrained(Check(check_kind), rule, _entry(kind, problem))
    entries = list_of(name, or_range(entry), limits.RESOURCE_ENTRIES)
    return choice(name, null("inherit"), entries.not_empty(Rule.RES_EMPTY, f"the {KIND_NAMES[kind]} list is empty"))


def _addresses(kind: int) -> SchemaNode:
    return _canonical(
        kind,
        "the address list",
        prefix("a prefix", BITS[kind], Rule.RES_IP_LENGTH, lambda n: f"an {KIND_NAMES[kind]} address is {n} bits long"),
        (CheckKind.UPWARD, Rule.RES_RANGE_ORDER, "is a range that does not run upward"),
        (CheckKind.NO_PREFIX, Rule.RES_IP_RANGE_PREFIX, "is written as a range, not as a prefix"),
        (CheckKind.TRIMMED, Rule.RES_IP_RANGE_BITS, "has an end written with spare bits"),
    )


_ASNS = _canonical(
    AS,
    "the AS list",
    number("an AS number").between(0, LAST_AS, Rule.RES_AS_VALUE, _entry(AS, f"lies outside 0 to {LAST_AS}")),
    (CheckKind.UPWARD, Rule.RES_RANGE_ORDER, "is written as a range that does not run upward"),
)
BARE_AS_LIST = Schema(_ASNS)
AS_IDENTIFIERS = Schema(
    sequence(
        "the AS resources",
        explicit(0, _ASNS).required(Rule.RES_EMPTY, "the AS list is empty"),
        anything("routing domain ids", 0xA1, SKIP).forbidden(
            Rule.RES_AS_RDI, "the AS resources include routing domain identifiers"
        ),
    )
)
_FAMILY = sequence("an address family", octets("its identifier"), anything("the addresses", 0, SKIP))
FAMILIES = Schema(
    list_of("the IP resources", _FAMILY, most=4)
    .not_empty(Rule.RES_EMPTY, "the IP resources list no address family")
    .picking({afi: _addresses(kind) for afi, kind in AFIS.items()})
    .packed
)


def resolve_inherit(resources: CertificateResources, issuer: ResourceSet) -> ResourceSet:
    asns, ipv4, ipv6 = resources
    return (
        issuer[AS] if asns is None else asns,
        issuer[IPV4] if ipv4 is None else ipv4,
        issuer[IPV6] if ipv6 is None else ipv6,
    )


def read_resources(
    as_part: bytes | None,
    ip_part: bytes | None,
    violations: list[Violation],
    as_schema: Schema = AS_IDENTIFIERS,
) -> CertificateResources:
    """Decodes the AS part and the IP part, either of which may be absent."""
    found_before = len(violations)
    inherit_as = asns = inherit_4 = ipv4 = inherit_6 = ipv6 = None
    if as_part is not None:
        inherit_as, asns = as_schema.read(as_part, violations)
    if ip_part is not None:
        families, inherit_4, ipv4, inherit_6, ipv6 = FAMILIES.read(ip_part, violations)
        violations += _family_violations[families]
    asns, ipv4, ipv6 = asns or (), ipv4 or (), ipv6 or ()
    if len(asns) + len(ipv4) + len(ipv6) > limits.RESOURCE_ENTRIES:
        raise ValidationError(Rule.DER_LIMIT, f"there are more than {limits.RESOURCE_ENTRIES:,} resource entries")
    if len(violations) > found_before:  # the entries may be out of order or overlap, which set arithmetic cannot take
        asns, ipv4, ipv6 = _normalised(asns, AS), _normalised(ipv4, IPV4), _normalised(ipv6, IPV6)
    return (
        asns if inherit_as is None else None,
        ipv4 if inherit_4 is None else None,
        ipv6 if inherit_6 is None else None,
    )


def _normalised(entries: Ranges, kind: int) -> Ranges:
    return merged((low, high) for low, high in entries if 0 <= low <= high < 2 ** BITS[kind])


def _check_families(packed: bytes) -> tuple[Violation, ...]:
    violations = []
    previous = AS  # which is lower than any address family
    for afi in unpack(packed):
        kind = AFIS.get(afi)
        if kind is None:
            violations.append(Violation(Rule.RES_IP_AFI, f"address family {afi[:8].hex()} is not plain IPv4 or IPv6"))
        elif kind <= previous:
            violations.append(
                Violation(Rule.RES_IP_FAMILY_ORDER, f"the {KIND_NAMES[kind]} family is repeated or out of order")
            )
        else:
            previous = kind
    return tuple(violations)


_family_violations = Memo(_check_families, 64)
