"""Certificate extensions, less the key identifier and resources, which differ in every certificate.

The rest are alike in all the EE certificates of one issuer, so they are decoded and judged once.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

from ..asn1.reader import (
    Schema,
    anything,
    bits,
    boolean,
    choice,
    explicit,
    ia5,
    integer,
    list_of,
    octets,
    oid,
    sequence,
)
from ..rules.catalogue import Rule
from ..rules.faults import Fault, Refusal
from ..support import oids
from ..support.text import quoted
from . import uris

Extension = tuple[bytes, bytes | None, bytes]  # OID, the critical flag if written, the value
Fields = dict[str, Any]  # of Extensions

EXTENSIONS = list_of(
    "the extensions",
    sequence("an extension", oid("its OID"), boolean("the critical flag").optional, octets("its value")),
)

# The name of each extension in the profile, and whether it is critical (RFC 6487 §4.8).
KNOWN = {
    oids.BASIC_CONSTRAINTS: ("basic constraints", True),
    oids.SKI: ("subject key identifier", False),
    oids.AKI: ("authority key identifier", False),
    oids.KEY_USAGE: ("key usage", True),
    oids.EKU: ("extended key usage", False),
    oids.CRLDP: ("CRL distribution points", False),
    oids.AIA: ("authority information access", False),
    oids.SIA: ("subject information access", False),
    oids.POLICIES: ("certificate policies", True),
    oids.IP_RESOURCES: ("IP resources", True),
    oids.AS_RESOURCES: ("AS resources", True),
}

_LOCATION = choice("a location", ia5("a URI").implicit(6), anything("a location"))
_ACCESS = Schema(list_of("the access list", sequence("an access description", oid("its method"), _LOCATION)))
_BASIC_CONSTRAINTS = Schema(
    sequence("the basic constraints", boolean("cA").optional, integer("the path length").optional)
)
_KEY_USAGE = Schema(bits("the key usage"))
_PURPOSES = Schema(list_of("the extended key usage", oid("a key purpose")))
AKI = Schema(
    sequence(
        "the authority key identifier",
        octets("the key id").implicit(0).optional,
        anything("the issuer", 0xA1).optional,
        anything("the serial", 0x82).optional,
    )
)
_POINT_NAME = choice("its name", list_of("its names", _LOCATION).implicit(0), anything("its name", 0xA1))
_CRLDP = Schema(
    list_of(
        "the distribution points",
        sequence(
            "a distribution point",
            explicit(0, _POINT_NAME).optional,
            anything("reasons", 0x81).optional,
            anything("cRLIssuer", 0xA2).optional,
        ),
    )
)
_QUALIFIER = sequence("a qualifier", oid("its OID"), anything("its value"))
_POLICIES = Schema(
    list_of("the policies", sequence("a policy", oid("its OID"), list_of("qualifiers", _QUALIFIER).optional))
)


@dataclass(slots=True, eq=False)
class Extensions:
    """Shared between certificates, so never changed once read."""

    present: frozenset[bytes] = frozenset()
    is_ca: bool = False
    key_usage: bytes | None = None
    purposes: tuple[bytes, ...] = ()
    aki: bytes | None = None
    crl_uris: tuple[str, ...] = ()  # these two hold only rsync URIs
    issuer_uris: tuple[str, ...] = ()
    sia: dict[bytes, list[str]] = field(default_factory=dict)  # every method, with its well-formed URIs
    faults: list[Fault] = field(default_factory=list)
    faults_by_role: dict[int, tuple[Fault, ...]] = field(default_factory=dict)  # a memo for roles.py

    def rsync(self, method: bytes) -> list[str]:
        return [uri for uri in self.sia.get(method, ()) if uri.startswith("rsync://")]

    def manifest_uris(self) -> list[str]:
        """Those that lie directly in one of the CA's repositories."""
        repositories = {uri.rstrip("/") + "/" for uri in self.rsync(oids.CA_REPOSITORY)}
        manifests = self.rsync(oids.RPKI_MANIFEST)
        return [uri for uri in manifests if uris.directory(uri) in repositories and not uri.endswith("/")]


def read_extensions(listed: tuple[Extension, ...]) -> Extensions:
    fields: Fields = {}
    found: list[Fault] = []
    seen = set()
    for kind, critical, value in listed:
        label, should_be_critical = KNOWN.get(kind) or (oids.dotted(kind), None)
        if kind in seen:
            found.append(Fault(Rule.CERT_EXT_DUPLICATE, f"the {label} extension occurs twice"))
            continue
        seen.add(kind)
        is_critical = read_flag(critical, f"the critical flag of {label}", found)
        if kind in oids.RFC_8360:
            found.append(Fault(Rule.CERT_POLICY_V2, f"extension {label} asks for RFC 8360 validation"))
        elif should_be_critical is None:
            rule = Rule.CERT_EXT_UNKNOWN_CRITICAL if is_critical else Rule.CERT_EXT_UNKNOWN
            found.append(Fault(rule, f"extension {label} is not part of the profile"))
        elif is_critical != should_be_critical:
            must = "must" if should_be_critical else "must not"
            found.append(Fault(Rule.CERT_EXT_CRITICAL, f"the {label} extension {must} be critical"))
        if kind in _READERS:
            often_repeated = len(value) <= 512 and kind != oids.SIA
            read, faults = (_read_short_value if often_repeated else _read_value)(kind, value)
            fields.update(read)
            found += faults
    return Extensions(frozenset(seen), faults=found, **fields)


def _read_value(kind: bytes, value: bytes) -> tuple[Fields, list[Fault]]:
    found: list[Fault] = []
    try:
        return _READERS[kind](value, found), found
    except Refusal as refusal:
        return {}, [*found, refusal.fault]


_read_short_value = lru_cache(maxsize=1024)(_read_value)
read_short_extensions = lru_cache(maxsize=8192)(read_extensions)


def read_flag(flag: bytes | None, label: str, found: list[Fault]) -> bool:
    """A BOOLEAN whose default is FALSE."""
    if flag == b"\0":
        found.append(Fault(Rule.DER_DEFAULT, f"{label} is written out as FALSE"))
    return flag not in (None, b"\0")


def _uri(raw: bytes | None, found: list[Fault]) -> list[str]:
    if raw is None:
        return []
    uri = raw.decode("latin-1")
    if problem := uris.problem(uri):
        found.append(Fault(Rule.CERT_URI, f"the URI {quoted(raw)} {problem}"))
        return []
    return [uris.normal(uri)]


def _access(value: bytes, found: list[Fault]) -> dict[bytes, list[str]]:
    methods: dict[bytes, list[str]] = {}
    for method, uri, _ in _ACCESS.read(value, found)[0]:
        methods.setdefault(method, []).extend(_uri(uri, found))
    return methods


def _rsync_files(listed: list[str]) -> tuple[str, ...]:
    return tuple(uri for uri in listed if uri.startswith("rsync://") and not uri.endswith("/"))


def _basic_constraints(value: bytes, found: list[Fault]) -> Fields:
    flag, length = _BASIC_CONSTRAINTS.read(value, found)
    is_ca = read_flag(flag, "cA", found)
    if length is not None:
        found.append(Fault(Rule.CERT_BC_PATHLEN, "the basic constraints set a path length"))
    return {"is_ca": is_ca}


def _key_usage(value: bytes, found: list[Fault]) -> Fields:
    (usage,) = _KEY_USAGE.read(value, found)
    if len(usage) > 1 and not usage[-1] >> usage[0] & 1:
        found.append(Fault(Rule.DER_BITSTRING, "the key usage ends in zero bits"))
    return {"key_usage": usage}


def _extended_key_usage(value: bytes, found: list[Fault]) -> Fields:
    return {"purposes": _PURPOSES.read(value, found)[0]}


def _aki(value: bytes, found: list[Fault]) -> Fields:
    aki, issuer, serial = AKI.read(value, found)
    if len(aki or b"") != 20 or issuer or serial:
        found.append(Fault(Rule.CERT_AKI_FORM, "the authority key identifier is not just a 20-octet key id"))
    return {"aki": aki}


def _crldp(value: bytes, found: list[Fault]) -> Fields:
    (points,) = _CRLDP.read(value, found)
    names, _, reasons, issuer = points[0] if points else (None,) * 4
    crl_uris = _rsync_files([uri for raw, _ in names or () for uri in _uri(raw, found)])
    if len(points) != 1:
        found.append(Fault(Rule.CERT_CRLDP_FORM, f"there are {len(points)} CRL distribution points"))
    elif reasons or issuer or any(other for _, other in names or ()):
        found.append(Fault(Rule.CERT_CRLDP_FORM, "the CRL distribution point holds more than URIs"))
    elif not crl_uris:
        found.append(Fault(Rule.CERT_CRLDP_FORM, "the CRL distribution point has no rsync URI"))
    return {"crl_uris": crl_uris}


def _aia(value: bytes, found: list[Fault]) -> Fields:
    methods = _access(value, found)
    issuer_uris = _rsync_files(methods.pop(oids.CA_ISSUERS, []))
    if not issuer_uris:
        found.append(Fault(Rule.CERT_AIA_FORM, "the authority information access has no caIssuers rsync URI"))
    elif methods:
        found.append(Fault(Rule.CERT_AIA_FORM, "the authority information access has more than caIssuers"))
    return {"issuer_uris": issuer_uris}


def _sia(value: bytes, found: list[Fault]) -> Fields:
    sia = _access(value, found)
    notify = sia.get(oids.RPKI_NOTIFY)
    if notify is not None and not (notify and all(uri.startswith("https://") for uri in notify)):
        found.append(Fault(Rule.CERT_SIA_NOTIFY, "the RRDP notification URI is not https"))
    return {"sia": sia}


def _policies(value: bytes, found: list[Fault]) -> Fields:
    (policies,) = _POLICIES.read(value, found)
    if any(policy in oids.RFC_8360 for policy, _ in policies):
        found.append(Fault(Rule.CERT_POLICY_V2, "the certificate policy asks for RFC 8360 validation"))
    elif [policy for policy, _ in policies] != [oids.RPKI_POLICY]:
        found.append(Fault(Rule.CERT_POLICY, "the policies are not just the RPKI policy, 1.3.6.1.5.5.7.14.2"))
    elif (qualifiers := policies[0][1]) is not None and [(kind, text[0]) for kind, text in qualifiers] != [
        (oids.CPS_QUALIFIER, 22)
    ]:
        found.append(Fault(Rule.CERT_POLICY_QUALIFIER, "the policy's qualifiers are not one CPS pointer"))
    return {}


_READERS: dict[bytes, Callable[[bytes, list[Fault]], Fields]] = {
    oids.BASIC_CONSTRAINTS: _basic_constraints,
    oids.KEY_USAGE: _key_usage,
    oids.EKU: _extended_key_usage,
    oids.AKI: _aki,
    oids.CRLDP: _crldp,
    oids.AIA: _aia,
    oids.SIA: _sia,
    oids.POLICIES: _policies,
}
