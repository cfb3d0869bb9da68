"""Route origin authorisations (RFC 9582)."""

from collections.abc import Sequence
from typing import NamedTuple

from .._ossl.der import unpack
from ..asn1.schema import SKIP, Schema, SchemaNode, anything, integer, list_of, octets, prefix, sequence
from ..profile import cms
from ..profile.certificate import UnverifiedCertificate
from ..profile.rfc3779 import AFIS, LAST_AS
from ..resources import BITS, IPV4, IPV6, KIND_NAMES, covers, format_prefix
from ..rules import limits
from ..rules.catalogue import Rule
from ..rules.violations import Violation
from ..support import oids
from ..support.memo import Memo
from ..verdict import FileOutcome
from .base import Content, Context
from .signed import PublishedObject


def _prefixes(kind: int) -> SchemaNode:
    name, too_long = KIND_NAMES[kind], f"an {KIND_NAMES[kind]} prefix is {{}} bits long"
    entry = sequence(
        "a ROA entry",
        prefix("a prefix", BITS[kind], Rule.ROA_PREFIX, too_long.format),
        integer("its maxLength").optional,
    )
    return list_of("the prefixes", entry, limits.RESOURCE_ENTRIES).not_empty(
        Rule.ROA_EMPTY, f"the {name} family has no prefix"
    )


_AFI = octets("its identifier").one_of(
    AFIS, Rule.ROA_AFI, lambda afi: f"address family {afi[:8].hex()} is not plain IPv4 or IPv6"
)
_ROA = Schema(
    sequence(
        "the ROA",
        cms.version_zero(Rule.ROA_VERSION),
        integer("the AS number").between(0, LAST_AS, Rule.ROA_ASID, f"the AS number lies outside 0 to {LAST_AS}"),
        list_of("the address families", sequence("an address family", _AFI, anything("its prefixes", 0x30, SKIP)))
        .not_empty(Rule.ROA_EMPTY, "the ROA has no address family")
        .picking({afi: _prefixes(kind) for afi, kind in AFIS.items()})
        .packed,
    )
)
_MAPPED = 0xFFFF  # the upper 96 bits of ::ffff:0:0/96


class Prefix(NamedTuple):
    kind: int  # IPV4 or IPV6
    address: int
    length: int
    max_length: int

    def __str__(self) -> str:
        return format_prefix(self.kind, self.address, self.length)


class RoaPayload(NamedTuple):
    asn: int
    prefixes: list[Prefix]  # in the order of the file

    def to_json(self) -> str:
        listed = ", ".join([f'{{"prefix": "{one}", "max_length": {one.max_length}}}' for one in self.prefixes])
        return f'{{"type": "roa", "asn": {self.asn}, "prefixes": [{listed}]}}'


def _read_families(packed: bytes) -> tuple[list[int], list[Violation]]:
    kinds = [AFIS[afi] for afi in unpack(packed) if afi in AFIS]
    repeated = [
        Violation(Rule.ROA_FAMILY_DUPLICATE, f"the {KIND_NAMES[k]} family occurs twice")
        for k in (IPV4, IPV6)
        if kinds.count(k) > 1
    ]
    return list(dict.fromkeys(kinds)), repeated


_families = Memo(_read_families, 64)


def read_roa(content: bytes, violations: list[Violation]) -> RoaPayload:
    asn, families, ipv4, ipv6 = _ROA.read(content, violations)
    kinds, repeated = _families[families]
    violations += repeated
    prefixes: list[Prefix] = []
    first: dict[Rule, tuple[Prefix, str]] = {}  # each rule is reported once
    for kind in kinds:
        width = BITS[kind]
        for low, high, longest in ipv4 if kind == IPV4 else ipv6:
            length = width - (high - low).bit_length()
            entry = Prefix(kind, low, length, length if longest is None else longest)
            if longest == length:
                first.setdefault(Rule.ROA_MAXLENGTH_SUPERFLUOUS, (entry, "has a maxLength that equals its length"))
            elif longest is not None and not length <= longest <= width:
                first.setdefault(Rule.ROA_MAXLENGTH, (entry, f"has a maxLength outside {length} to {width}"))
            if kind == IPV6 and low >> 32 == high >> 32 == _MAPPED:
                first.setdefault(Rule.ROA_PREFIX_MAPPED, (entry, "is an IPv4-mapped prefix"))
            if prefixes and entry < prefixes[-1]:
                first.setdefault(Rule.ROA_ORDER, (entry, "is out of order"))
            prefixes.append(entry)
    if len(prefixes) > 1:
        seen = set()
        for entry in prefixes:
            network = entry.kind, entry.address, entry.length
            if network in seen:
                first.setdefault(Rule.ROA_DUPLICATE, (entry, "is listed twice"))
            seen.add(network)
    if first:
        violations += [Violation(rule, f"{entry} {problem}") for rule, (entry, problem) in first.items()]
    return RoaPayload(asn, prefixes)


class Roa(PublishedObject[RoaPayload]):
    content_type = oids.ROA

    @staticmethod
    def describe_payload(content: Content) -> list[str]:
        first, *rest = [
            prefix if prefix.endswith(f"/{longest}") else f"{prefix} up to /{longest}"
            for prefix, longest in ((one["prefix"], one["max_length"]) for one in content["prefixes"])
        ] or ["nothing"]
        return [f"AS{content['asn']}{'' if content['asn'] else ', which is nobody,'} may originate {first}", *rest]

    @staticmethod
    def read_payload(content: bytes, violations: list[Violation]) -> RoaPayload:
        return read_roa(content, violations)

    @staticmethod
    def check_ee(payload: RoaPayload, ee: UnverifiedCertificate, violations: list[Violation]) -> None:
        _, ipv4, ipv6 = ee.resources
        if oids.IP_RESOURCES not in ee.extensions.present:
            violations.append(Violation(Rule.ROA_EE_IP, "the EE certificate has no IP resources extension"))
        elif ipv4 is None or ipv6 is None:
            violations.append(Violation(Rule.ROA_EE_INHERIT, "the EE certificate inherits IP resources"))
        else:
            for entry in payload.prefixes:
                last_address = entry.address + 2 ** (BITS[entry.kind] - entry.length) - 1
                if not covers(ipv4 if entry.kind == IPV4 else ipv6, entry.address, last_address):
                    message = f"the ROA claims {entry}, which the EE certificate lacks"
                    violations.append(Violation(Rule.ROA_RESOURCES_SUBSET, message))
                    break
        if oids.AS_RESOURCES in ee.extensions.present:
            violations.append(Violation(Rule.ROA_EE_AS, "the EE certificate has an AS resources extension"))

    def summary(self, files: Sequence[FileOutcome], context: Context) -> str:
        return "ROA"
