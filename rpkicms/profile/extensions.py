"""Certificate extensions, less the key identifier and resources, which differ in every certificate.

The rest are alike in all the EE certificates of one issuer, so they are decoded and judged once.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import lru_cache

from .. import oids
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
from ..faults import Fault, Refusal
from ..text import quoted
from . import uris

Extension = tuple[bytes, bytes | None, bytes]  # OID, the critical flag if written, the value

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
    result = Extensions()
    found = result.faults
    seen = set()
    for kind, critical, value in listed:
        label, should_be_critical = KNOWN.get(kind) or (oids.dotted(kind), None)
        if kind in seen:
            found.append(Fault("cert.ext.duplicate", f"the {label} extension occurs twice"))
            continue
        seen.add(kind)
        is_critical = read_flag(critical, f"the critical flag of {label}", found)
        if kind in oids.RFC_8360:
            found.append(Fault("cert.policy.v2", f"extension {label} asks for RFC 8360 validation"))
        elif should_be_critical is None:
            reason = "cert.ext.unknown.critical" if is_critical else "cert.ext.unknown"
            found.append(Fault(reason, f"extension {label} is not part of the profile"))
        elif is_critical != should_be_critical:
            must = "must" if should_be_critical else "must not"
            found.append(Fault("cert.ext.critical", f"the {label} extension {must} be critical"))
        if reader := _READERS.get(kind):
            try:
                reader(result, value, found)
            except Refusal as refusal:
                found.append(refusal.fault)
    result.present = frozenset(seen)
    return result


read_short_extensions = lru_cache(maxsize=8192)(read_extensions)


def read_flag(flag: bytes | None, label: str, found: list[Fault]) -> bool:
    """A BOOLEAN whose default is FALSE."""
    if flag == b"\0":
        found.append(Fault("der.default", f"{label} is written out as FALSE"))
    return flag not in (None, b"\0")


def _uri(raw: bytes | None, found: list[Fault]) -> list[str]:
    if raw is None:
        return []
    uri = raw.decode("latin-1")
    if problem := uris.problem(uri):
        found.append(Fault("cert.uri", f"the URI {quoted(raw)} {problem}"))
        return []
    return [uris.normal(uri)]


def _access(value: bytes, found: list[Fault]) -> dict[bytes, list[str]]:
    methods: dict[bytes, list[str]] = {}
    for method, uri, _ in _ACCESS.read(value, found)[0]:
        methods.setdefault(method, []).extend(_uri(uri, found))
    return methods


def _rsync_files(listed: list[str]) -> tuple[str, ...]:
    return tuple(uri for uri in listed if uri.startswith("rsync://") and not uri.endswith("/"))


def _basic_constraints(into: Extensions, value: bytes, found: list[Fault]) -> None:
    flag, length = _BASIC_CONSTRAINTS.read(value, found)
    into.is_ca = read_flag(flag, "cA", found)
    if length is not None:
        found.append(Fault("cert.bc.pathlen", "the basic constraints set a path length"))


def _key_usage(into: Extensions, value: bytes, found: list[Fault]) -> None:
    (usage,) = _KEY_USAGE.read(value, found)
    into.key_usage = usage
    if len(usage) > 1 and not usage[-1] >> usage[0] & 1:
        found.append(Fault("der.bitstring", "the key usage ends in zero bits"))


def _extended_key_usage(into: Extensions, value: bytes, found: list[Fault]) -> None:
    (into.purposes,) = _PURPOSES.read(value, found)


def _aki(into: Extensions, value: bytes, found: list[Fault]) -> None:
    into.aki, issuer, serial = AKI.read(value, found)
    if len(into.aki or b"") != 20 or issuer or serial:
        found.append(Fault("cert.aki.form", "the authority key identifier is not just a 20-octet key id"))


def _crldp(into: Extensions, value: bytes, found: list[Fault]) -> None:
    (points,) = _CRLDP.read(value, found)
    names, _, reasons, issuer = points[0] if points else (None,) * 4
    into.crl_uris = _rsync_files([uri for raw, _ in names or () for uri in _uri(raw, found)])
    if len(points) != 1:
        found.append(Fault("cert.crldp.form", f"there are {len(points)} CRL distribution points"))
    elif reasons or issuer or any(other for _, other in names or ()):
        found.append(Fault("cert.crldp.form", "the CRL distribution point holds more than URIs"))
    elif not into.crl_uris:
        found.append(Fault("cert.crldp.form", "the CRL distribution point has no rsync URI"))


def _aia(into: Extensions, value: bytes, found: list[Fault]) -> None:
    methods = _access(value, found)
    into.issuer_uris = _rsync_files(methods.pop(oids.CA_ISSUERS, []))
    if not into.issuer_uris:
        found.append(Fault("cert.aia.form", "the authority information access has no caIssuers rsync URI"))
    elif methods:
        found.append(Fault("cert.aia.form", "the authority information access has more than caIssuers"))


def _sia(into: Extensions, value: bytes, found: list[Fault]) -> None:
    into.sia = _access(value, found)
    notify = into.sia.get(oids.RPKI_NOTIFY)
    if notify is not None and not (notify and all(uri.startswith("https://") for uri in notify)):
        found.append(Fault("cert.sia.notify", "the RRDP notification URI is not https"))


def _policies(_: Extensions, value: bytes, found: list[Fault]) -> None:
    (policies,) = _POLICIES.read(value, found)
    if any(policy in oids.RFC_8360 for policy, _ in policies):
        found.append(Fault("cert.policy.v2", "the certificate policy asks for RFC 8360 validation"))
    elif [policy for policy, _ in policies] != [oids.RPKI_POLICY]:
        found.append(Fault("cert.policy", "the policies are not just the RPKI policy, 1.3.6.1.5.5.7.14.2"))
    elif (qualifiers := policies[0][1]) is not None and [(kind, text[0]) for kind, text in qualifiers] != [
        (oids.CPS_QUALIFIER, 22)
    ]:
        found.append(Fault("cert.policy.qualifier", "the policy's qualifiers are not one CPS pointer"))


_READERS: dict[bytes, Callable[[Extensions, bytes, list[Fault]], None]] = {
    oids.BASIC_CONSTRAINTS: _basic_constraints,
    oids.KEY_USAGE: _key_usage,
    oids.EKU: _extended_key_usage,
    oids.AKI: _aki,
    oids.CRLDP: _crldp,
    oids.AIA: _aia,
    oids.SIA: _sia,
    oids.POLICIES: _policies,
}
