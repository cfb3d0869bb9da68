"""Certificate extensions (RFC 6487 §4.8).

They fall into three groups, by how often they recur. The subject key identifier, the SIA and the resources differ in
every certificate. The three that point to the issuer are alike in all that one CA issues. The rest are alike in nearly
all certificates of one kind. The last two groups are decoded and judged once.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

from .._ossl.der import unpack
from ..asn1.schema import (
    SKIP,
    Schema,
    SchemaNode,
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
from ..rules.violations import ValidationError, Violation
from ..support import oids
from ..support.memo import Memo
from ..support.text import quoted
from . import uris

UrisByMethod = dict[bytes, tuple[str, ...]]  # every method, with its well-formed URIs

LOCATION = choice("a location", ia5("a URI").implicit(6), anything("a location", 0, SKIP))  # None if it is no URI
ACCESS = Schema(list_of("the access list", sequence("an access description", oid("its method"), LOCATION)))


def read_uri(raw: bytes | None, violations: list[Violation]) -> tuple[str, ...]:
    """Gives the URI if it is well formed, and otherwise nothing."""
    if raw is None:
        return ()
    try:
        return (uris.parse(raw.decode("latin-1")),)
    except ValueError as problem:
        violations.append(Violation(Rule.CERT_URI, f"the URI {quoted(raw)} {problem}"))
        return ()


def read_access(value: bytes, violations: list[Violation]) -> UrisByMethod:
    access: UrisByMethod = {}
    (descriptions,) = ACCESS.read(value, violations)
    for method, raw in descriptions:
        access[method] = access.get(method, ()) + read_uri(raw, violations)
    return access


class Sia(NamedTuple):
    """The subject information access. The last three fields hold only rsync URIs."""

    by_method: UrisByMethod
    repositories: Sequence[str]
    manifests: Sequence[str]  # only those that name a file directly in one of the repositories
    signed_objects: Sequence[str]

    def descriptions(self) -> list[tuple[bytes, str]]:
        """Gives each URI with its access method."""
        return [(method, uri) for method, listed in self.by_method.items() for uri in listed]


NO_SIA = Sia(by_method={}, repositories=(), manifests=(), signed_objects=())


def read_sia(value: bytes, violations: list[Violation]) -> Sia:
    by_method = read_access(value, violations)
    repositories, manifests, signed_objects = [], [], []
    for method, listed in by_method.items():
        if method == oids.CA_REPOSITORY:
            repositories = _rsync_uris(listed)
        elif method == oids.RPKI_MANIFEST:
            manifests = _rsync_uris(listed)
        elif method == oids.SIGNED_OBJECT:
            signed_objects = _rsync_uris(listed)
        elif method == oids.RPKI_NOTIFY and not (listed and all(uri.startswith("https://") for uri in listed)):
            violations.append(Violation(Rule.CERT_SIA_NOTIFY, "the RRDP notification URI is not https"))
    if manifests:
        folders = [uri.rstrip("/") + "/" for uri in repositories]
        manifests = [uri for uri in manifests if uris.directory(uri) in folders and not uri.endswith("/")]
    return Sia(by_method, repositories, manifests, signed_objects)


def _rsync_uris(listed: Iterable[str]) -> list[str]:
    return [uri for uri in listed if uri.startswith("rsync://")]


def check_ca_sia(sia: Sia, violations: list[Violation]) -> None:
    if sia.manifests:
        return
    if not sia.repositories:
        violations.append(Violation(Rule.CERT_SIA_CA, "the CA gives no rsync URI for its repository"))
    elif not _rsync_uris(sia.by_method.get(oids.RPKI_MANIFEST, ())):
        violations.append(Violation(Rule.CERT_SIA_CA, "the CA gives no rsync URI for its manifest"))
    else:
        violations.append(
            Violation(Rule.CERT_SIA_MANIFEST, "the manifest URI is not a file directly in the CA's repository")
        )


def check_ee_sia(sia: Sia, violations: list[Violation]) -> None:
    if not sia.signed_objects:
        violations.append(Violation(Rule.CERT_SIA_EE, "there is no signedObject rsync URI"))
    for method in sia.by_method:
        if method != oids.SIGNED_OBJECT:
            message = f"the subject information access has method {oids.dotted(method)}"
            violations.append(Violation(Rule.CERT_SIA_EE_METHOD, message, fatal=method != oids.RPKI_NOTIFY))


Extension = tuple[bytes, bytes | None, bytes | None]  # OID, the critical flag if written, the value unless picked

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


def authority_key(rule: Rule, message: str) -> SchemaNode:
    return sequence(
        "the authority key identifier",
        octets("the key id").implicit(0).required(rule, message).of_size(20, rule, message),
        anything("the issuer", 0xA1, SKIP).forbidden(rule, message),
        anything("the serial", 0x82, SKIP).forbidden(rule, message),
    )


_AKI = Schema(authority_key(Rule.CERT_AKI_FORM, "the authority key identifier is not just a 20-octet key id"))
_BASIC_CONSTRAINTS = Schema(
    sequence(
        "the basic constraints",
        boolean("cA").optional,
        integer("the path length", SKIP).forbidden(Rule.CERT_BC_PATHLEN, "the basic constraints set a path length"),
    )
)
_KEY_USAGE = Schema(bits("the key usage"))
_PURPOSES = Schema(list_of("the extended key usage", oid("a key purpose")))
_MORE_THAN_URIS = Rule.CERT_CRLDP_FORM, "the CRL distribution point holds more than URIs"
_POINT = sequence(
    "a distribution point",
    explicit(
        0, choice("its name", list_of("its names", LOCATION).implicit(0), anything("its name", 0xA1, SKIP))
    ).optional,
    anything("reasons", 0x81, SKIP).forbidden(*_MORE_THAN_URIS),
    anything("cRLIssuer", 0xA2, SKIP).forbidden(*_MORE_THAN_URIS),
)
_CRLDP = Schema(
    list_of("the distribution points", _POINT).exactly_one(
        Rule.CERT_CRLDP_FORM, lambda count: f"there are {count} CRL distribution points"
    )
)
_IA5_STRING = b"\x16"  # its tag
_QUALIFIER = sequence("a qualifier", oid("its OID"), anything("its value"))
_POLICIES = Schema(
    list_of("the policies", sequence("a policy", oid("its OID"), list_of("qualifiers", _QUALIFIER).optional))
)


class IssuerRef(NamedTuple):
    """All that a certificate says of its issuer, and so all that a search for the issuer starts from."""

    key_id: bytes
    aia_uris: tuple[str, ...]
    crl_uris: tuple[str, ...] | None  # None if it is the issuer's CRL itself that asks


class IssuerExtensions(NamedTuple):
    """The authority key identifier, the CRL distribution point and the AIA. Only rsync URIs are kept."""

    aki: bytes | None
    crl_uris: tuple[str, ...]
    aia_uris: tuple[str, ...]
    ref: IssuerRef
    violations: tuple[Violation, ...]


def _read_issuer_extensions(values: tuple[bytes | None, bytes | None, bytes | None]) -> IssuerExtensions:
    encoded_aki, encoded_crldp, encoded_aia = values
    violations: list[Violation] = []
    aki = read_value(_read_aki, encoded_aki, violations)
    crl_uris = read_value(_read_crldp, encoded_crldp, violations) or ()
    aia_uris = read_value(_read_aia, encoded_aia, violations) or ()
    return IssuerExtensions(aki, crl_uris, aia_uris, IssuerRef(aki or b"", aia_uris, crl_uris), tuple(violations))


issuer_extensions = Memo(_read_issuer_extensions, 6000, length=lambda values: len(b"".join(filter(None, values))))


class Extensions:
    """Which extensions there are, and the values of the third group. Certificates share it, so it never changes."""

    __slots__ = ("is_ca", "key_usage", "present", "purposes", "role_violations", "violations")

    def __init__(self, listed: Iterable[Extension]) -> None:
        violations: list[Violation] = []
        values: dict[bytes, bytes | None] = {}
        for kind, flag, value in listed:
            if kind in values:
                violations.append(Violation(Rule.CERT_EXT_DUPLICATE, f"the {label_of(kind)} extension occurs twice"))
                continue
            values[kind] = value
            if (kind, flag) not in _CORRECT_FLAGS:
                _check_critical_flag(kind, flag, violations)

        self.is_ca = bool(read_value(_read_basic_constraints, values.get(oids.BASIC_CONSTRAINTS), violations))
        self.key_usage = read_value(_read_key_usage, values.get(oids.KEY_USAGE), violations)
        self.purposes = read_value(_read_purposes, values.get(oids.EKU), violations) or ()
        read_value(_check_policies, values.get(oids.POLICIES), violations)
        self.present = tuple(values)
        self.violations = tuple(violations)
        self.role_violations: dict[int, tuple[Violation, ...]] = {}  # `check_role` keeps its answers here


shared_extensions: Memo[bytes, Extensions] = Memo(lambda packed: Extensions(unpack(packed)), 256)
_CORRECT_FLAGS = {(kind, b"\xff" if critical else None) for kind, (_, critical) in KNOWN.items()}


def label_of(kind: bytes) -> str:
    return KNOWN[kind][0] if kind in KNOWN else oids.dotted(kind)


def _check_critical_flag(kind: bytes, flag: bytes | None, violations: list[Violation]) -> None:
    label = label_of(kind)
    is_critical = read_flag(flag, f"the critical flag of {label}", violations)
    if kind in oids.RFC_8360:
        violations.append(Violation(Rule.CERT_POLICY_V2, f"extension {label} asks for RFC 8360 validation"))
    elif kind not in KNOWN:
        rule = Rule.CERT_EXT_UNKNOWN_CRITICAL if is_critical else Rule.CERT_EXT_UNKNOWN
        violations.append(Violation(rule, f"extension {label} is not part of the profile"))
    elif is_critical != KNOWN[kind][1]:
        must = "must not" if is_critical else "must"
        violations.append(Violation(Rule.CERT_EXT_CRITICAL, f"the {label} extension {must} be critical"))


def read_flag(flag: bytes | None, label: str, violations: list[Violation]) -> bool:
    """Reads a BOOLEAN whose default is FALSE."""
    if flag == b"\0":
        violations.append(Violation(Rule.DER_DEFAULT, f"{label} is written out as FALSE"))
    return flag not in (None, b"\0")


def read_value[T](
    reader: Callable[[bytes, list[Violation]], T], value: bytes | None, violations: list[Violation]
) -> T | None:
    """Gives None for an extension that is absent or cannot be decoded, so that the rest can still be read."""
    if value is None:
        return None
    try:
        return reader(value, violations)
    except ValidationError as error:
        violations.append(error.violation)
        return None


def _rsync_files(listed: Iterable[str]) -> tuple[str, ...]:
    return tuple([uri for uri in listed if uri.startswith("rsync://") and uri[-1] != "/"])


def _read_basic_constraints(value: bytes, violations: list[Violation]) -> bool:
    return read_flag(_BASIC_CONSTRAINTS.read(value, violations)[0], "cA", violations)


def _read_key_usage(value: bytes, violations: list[Violation]) -> bytes:
    usage: bytes = _KEY_USAGE.read(value, violations)[0]
    if len(usage) > 1:
        unused_bits, last_octet = usage[0], usage[-1]
        if not last_octet & (1 << unused_bits):  # in DER, the last bit that is written must be set
            violations.append(Violation(Rule.DER_BITSTRING, "the key usage ends in zero bits"))
    return usage


def _read_purposes(value: bytes, violations: list[Violation]) -> tuple[bytes, ...]:
    return tuple(_PURPOSES.read(value, violations)[0])


def _read_aki(value: bytes, violations: list[Violation]) -> bytes | None:
    key_id: bytes | None = _AKI.read(value, violations)[0]
    return key_id


def _read_crldp(value: bytes, violations: list[Violation]) -> tuple[str, ...]:
    (points,) = _CRLDP.read(value, violations)
    names = points[0] if points and points[0] else ()
    crl_uris = _rsync_files([uri for raw in names for uri in read_uri(raw, violations)])
    if None in names:
        violations.append(Violation(*_MORE_THAN_URIS))
    elif len(points) == 1 and not crl_uris:
        violations.append(Violation(Rule.CERT_CRLDP_FORM, "the CRL distribution point has no rsync URI"))
    return crl_uris


def _read_aia(value: bytes, violations: list[Violation]) -> tuple[str, ...]:
    access = read_access(value, violations)
    issuer_uris = _rsync_files(access.pop(oids.CA_ISSUERS, ()))
    if not issuer_uris:
        violations.append(Violation(Rule.CERT_AIA_FORM, "the authority information access has no caIssuers rsync URI"))
    elif access:
        violations.append(Violation(Rule.CERT_AIA_FORM, "the authority information access has more than caIssuers"))
    return issuer_uris


def _check_policies(value: bytes, violations: list[Violation]) -> None:
    (policies,) = _POLICIES.read(value, violations)
    if any(policy in oids.RFC_8360 for policy, _ in policies):
        violations.append(Violation(Rule.CERT_POLICY_V2, "the certificate policy asks for RFC 8360 validation"))
    elif [policy for policy, _ in policies] != [oids.RPKI_POLICY]:
        violations.append(Violation(Rule.CERT_POLICY, "the policies are not just the RPKI policy, 1.3.6.1.5.5.7.14.2"))
    else:
        ((_, qualifiers),) = policies
        if qualifiers is not None and not _is_one_cps_pointer(qualifiers):
            violations.append(Violation(Rule.CERT_POLICY_QUALIFIER, "the policy's qualifiers are not one CPS pointer"))


def _is_one_cps_pointer(qualifiers: tuple[tuple[bytes, bytes], ...]) -> bool:
    if len(qualifiers) != 1:
        return False
    ((qualifier_id, der),) = qualifiers
    return qualifier_id == oids.CPS_QUALIFIER and der.startswith(_IA5_STRING)
