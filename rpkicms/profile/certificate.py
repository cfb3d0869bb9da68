"""Resource certificates (RFC 6487 §4): decoding, the rules for every certificate, and those for each role."""

from collections.abc import Iterator
from enum import IntEnum, auto
from typing import NamedTuple

from ..asn1.schema import (
    KEY_ID,
    SKIP,
    WHOLE,
    Schema,
    SchemaNode,
    algorithm,
    anything,
    bits,
    explicit,
    integer,
    octets,
    sequence,
    x509_time,
)
from ..resources import AS, NOTHING
from ..rules.catalogue import Rule
from ..rules.violations import ValidationError, Violation
from ..support import oids
from ..support.names import Name, format_name
from ..support.times import rfc3339
from . import keys, rfc3779
from .extensions import (
    EXTENSIONS,
    NO_SIA,
    Extensions,
    Sia,
    check_ca_sia,
    check_ee_sia,
    issuer_extensions,
    read_sia,
    read_value,
    shared_extensions,
)
from .names import check_name, issuer_names, name, same_name

NUMBER_LIMIT = 1 << 159  # serial, CRL and manifest numbers fit in 20 octets


def signature_algorithm(name: str, rule: Rule, message: str) -> SchemaNode:
    return algorithm(name).one_of((encoded[2:] for encoded in oids.SHA256_RSA_ALGORITHMS), rule, message)


_VERSION = Rule.CERT_VERSION, lambda version: f"the version is {(version or 0) + 1}, not 3"
_SIGALG = Rule.CERT_SIGALG, "the signature algorithm is not sha256WithRSAEncryption"
_UNIQUE_ID = Rule.CERT_UNIQUEID, "the certificate has a unique identifier field"
# The values of these extensions are picked out. What is left is then the same for nearly all certificates of a kind.
_PICKED_EXTENSIONS = dict.fromkeys(
    (oids.SKI, oids.SIA, oids.AS_RESOURCES, oids.IP_RESOURCES, oids.AKI, oids.CRLDP, oids.AIA), octets("its value")
)
CERTIFICATE = Schema(
    sequence(
        "the certificate",
        sequence(
            "the certificate body",
            explicit(0, integer("the version", SKIP).must_be(2, *_VERSION)).required(*_VERSION),
            integer("the serial number").between(
                1, NUMBER_LIMIT - 1, Rule.CERT_SERIAL, "the serial number {:#x} is not positive or is too long".format
            ),
            signature_algorithm("the inner signature algorithm", *_SIGALG),
            name("the issuer name").packed,
            sequence("the validity", x509_time("notBefore"), x509_time("notAfter")),
            name("the subject name"),
            sequence("the public key", anything("its algorithm", 0x30, SKIP), bits("its value", KEY_ID), capture=WHOLE),
            anything("issuerUniqueID", 0x81, SKIP).forbidden(*_UNIQUE_ID),
            anything("subjectUniqueID", 0x82, SKIP).forbidden(*_UNIQUE_ID),
            explicit(3, EXTENSIONS.picking(_PICKED_EXTENSIONS).packed).optional,
        ),
        signature_algorithm("the signature algorithm", *_SIGALG),
        bits("the signature", SKIP),
    )
)
_KEY_ID = Schema(octets("the subject key identifier"))
_NO_EXTENSIONS = Extensions(())


_OCTET_STRING_OF_20 = b"\x04\x14"  # the tag and length before a key identifier


class _CertificateFields(NamedTuple):
    """What the schema gives, in its order. What is packed is the same for many certificates, and is read only once."""

    serial: int
    inner_signature_algorithm: bytes
    packed_issuer: bytes
    not_before: int
    not_after: int
    subject: Name
    spki: bytes
    key_id: bytes
    packed_extensions: bytes | None  # all but the seven below, whose values are still in DER
    ski: bytes | None
    sia: bytes | None
    as_resources: bytes | None
    ip_resources: bytes | None
    aki: bytes | None
    crldp: bytes | None
    aia: bytes | None
    outer_signature_algorithm: bytes


class UnverifiedCertificate:
    __slots__ = (
        "aia_uris",
        "aki",
        "crl_uris",
        "der",
        "extensions",
        "issuer",
        "issuer_ref",
        "key_id",
        "not_after",
        "not_before",
        "resources",
        "serial",
        "sia",
        "ski",
        "spki",
        "subject",
    )

    serial: int
    issuer: Name
    subject: Name
    not_before: int
    not_after: int
    spki: bytes
    key_id: bytes  # computed from the key
    ski: bytes | None  # as the certificate states it
    sia: Sia
    resources: rfc3779.CertificateResources

    def __init__(self, der: bytes, violations: list[Violation]) -> None:
        """Applies the rules for every certificate. The caller must also call `check_role`."""
        decoded = _CertificateFields._make(CERTIFICATE.read(der, violations))
        self.der, self.serial, self.subject = der, decoded.serial, decoded.subject
        self.not_before, self.not_after = decoded.not_before, decoded.not_after
        self.spki, self.key_id = decoded.spki, decoded.key_id
        packed = decoded.packed_extensions
        self.extensions = _NO_EXTENSIONS if packed is None else shared_extensions[packed]
        is_router = oids.BGPSEC_ROUTER in self.extensions.purposes

        if decoded.inner_signature_algorithm != decoded.outer_signature_algorithm:
            _report_algorithm_mismatch(violations)
        self.issuer, issuer_violations = issuer_names[decoded.packed_issuer]
        violations += issuer_violations
        check_name(self.subject, "subject", violations, is_router)  # RFC 8209 §3.1.1 lets a router's be a UTF8String
        if self.not_before > self.not_after:
            period = f"{rfc3339(self.not_before)} to {rfc3339(self.not_after)}"
            violations.append(Violation(Rule.CERT_VALIDITY_ORDER, f"the validity runs backwards, from {period}"))
        violations += self.extensions.violations
        of_issuer = issuer_extensions[decoded.aki, decoded.crldp, decoded.aia]
        self.aki, self.crl_uris, self.aia_uris = of_issuer.aki, of_issuer.crl_uris, of_issuer.aia_uris
        self.issuer_ref = of_issuer.ref
        violations += of_issuer.violations

        self.sia = read_value(read_sia, decoded.sia, violations) or NO_SIA
        is_expected_ski = decoded.ski == _OCTET_STRING_OF_20 + self.key_id
        self.ski = self.key_id if is_expected_ski else _other_ski(decoded.ski, self.key_id, violations)
        resource_violations: list[Violation] = []
        try:
            self.resources = rfc3779.read_resources(decoded.as_resources, decoded.ip_resources, resource_violations)
        except ValidationError as error:
            self.resources, resource_violations = NOTHING, [error.violation]
        for violation in resource_violations:
            violations.append(violation._replace(fatal=True))  # these can be tolerated only in an object's content
        key_problem = None if is_router else keys.rsa_problem(self.spki)  # `check_role` judges a router's key
        if key_problem:
            violations.append(Violation(Rule.CERT_KEY, key_problem))

    @property
    def self_issued(self) -> bool:
        return self.aki in (None, self.ski) and same_name(self.issuer, self.subject)

    @property
    def has_resources(self) -> bool:
        present = self.extensions.present
        return oids.AS_RESOURCES in present or oids.IP_RESOURCES in present

    def date_violation(self, at: int) -> Violation:
        """Says why it is not valid at a time that the caller knows to lie outside its validity."""
        if self.not_after < at:
            return Violation(Rule.PATH_EXPIRED, f"the {self} expired at {rfc3339(self.not_after)}")
        return Violation(Rule.PATH_NOTYETVALID, f"the {self} is not valid until {rfc3339(self.not_before)}")

    def __str__(self) -> str:
        return f"{'CA' if self.extensions.is_ca else 'EE'} certificate {format_name(self.subject)}"


def _report_algorithm_mismatch(violations: list[Violation]) -> None:
    """It goes before any complaint about one of the two algorithms, because it is the likelier cause."""
    rules = [violation.rule for violation in violations]
    place = rules.index(Rule.CERT_SIGALG) if Rule.CERT_SIGALG in rules else len(rules)
    violations.insert(place, Violation(Rule.CERT_SIGALG_MISMATCH, "the inner and outer signature algorithms differ"))


def _other_ski(value: bytes | None, key_id: bytes, violations: list[Violation]) -> bytes | None:
    if value is None:
        violations.append(Violation(Rule.CERT_SKI_MISSING, "there is no subject key identifier"))
        return None
    ski: bytes = _KEY_ID.read(value, violations)[0]
    if ski != key_id:
        violations.append(
            Violation(Rule.CERT_SKI_VALUE, f"the subject key identifier is not {key_id.hex()}, its key's SHA-1")
        )
    return ski


# These are the contents of a BIT STRING: keyCertSign and cRLSign for a CA, and digitalSignature for an EE.
CA_KEY_USAGE = b"\x01\x06"
EE_KEY_USAGE = b"\x07\x80"


class Role(IntEnum):
    ANCHOR = auto()  # a self-signed CA
    CA = auto()
    PUBLISHED_EE = auto()  # signs an object in a repository
    FREE_EE = auto()  # signs an object that need not be in one
    UNPUBLISHED_EE = auto()  # signs an RSC or RSM, whose own rules forbid an SIA
    ROUTER = auto()
    REGISTRY_ROOT = auto()  # the upper tier of a two-tier anchor
    REGISTRY_EE = auto()


_SELF_SIGNED = frozenset({Role.ANCHOR, Role.REGISTRY_ROOT})
_CAS = _SELF_SIGNED | {Role.CA}
_WITHOUT_RESOURCES = {Role.REGISTRY_ROOT: Rule.TAO_ROOT, Role.REGISTRY_EE: Rule.TAO_EE}
_SIA_JUDGED_ELSEWHERE = frozenset({Role.UNPUBLISHED_EE, Role.ROUTER})
_ROUTER, _PUBLISHED_EE = Role.ROUTER, Role.PUBLISHED_EE


def apparent_role(certificate: UnverifiedCertificate) -> Role:
    """What a certificate met on its own seems meant to be."""
    extensions = certificate.extensions
    if extensions.is_ca or extensions.key_usage == CA_KEY_USAGE:
        if not certificate.self_issued:
            return Role.CA
        return Role.ANCHOR if certificate.has_resources else Role.REGISTRY_ROOT
    return Role.ROUTER if oids.BGPSEC_ROUTER in extensions.purposes else Role.FREE_EE


def check_role(certificate: UnverifiedCertificate, role: Role, violations: list[Violation]) -> None:
    extensions = certificate.extensions
    role_violations = extensions.role_violations.get(role)
    if role_violations is None:
        role_violations = extensions.role_violations[role] = tuple(_extension_violations(extensions, role))
    if role in _SELF_SIGNED:
        violations += _self_signed_violations(certificate, role)
    elif certificate.aki == certificate.key_id:
        violations.append(Violation(Rule.CERT_AKI_SELF, "the certificate names its own key as its issuer's"))
    violations += role_violations
    if role not in _SIA_JUDGED_ELSEWHERE:
        _check_sia(certificate, role, violations)
    if role is _ROUTER:
        if not keys.is_p256(certificate.spki):
            violations.append(Violation(Rule.CERT_ROUTER, "the router's key is not an uncompressed P-256 key"))
        if not certificate.resources[AS] or {oids.IP_RESOURCES, oids.SIA}.intersection(extensions.present):
            violations.append(
                Violation(Rule.CERT_ROUTER, "a router must list AS numbers, and have no addresses or SIA")
            )


def check_anchor_resources(certificate: UnverifiedCertificate, violations: list[Violation]) -> None:
    if None in certificate.resources or not any(certificate.resources):
        violations.append(Violation(Rule.TA_RESOURCES, "an anchor must list its resources, and cannot inherit any"))


def _self_signed_violations(certificate: UnverifiedCertificate, role: Role) -> list[Violation]:
    violations = []
    if certificate.aki not in (None, certificate.ski):
        violations.append(Violation(Rule.CERT_AKI_SELF, "the authority key identifier is not the certificate's own"))
    if not same_name(certificate.issuer, certificate.subject):
        violations.append(Violation(Rule.TA_SELFSIGNED, "the issuer name differs from the subject name"))
    elif not keys.signed_by(certificate.der, certificate.spki):
        violations.append(Violation(Rule.TA_SELFSIGNED, "the signature was not made with the certificate's own key"))
    if role is Role.ANCHOR:
        check_anchor_resources(certificate, violations)
    return violations


def _extension_violations(extensions: Extensions, role: Role) -> Iterator[Violation]:
    present = extensions.present
    is_ca, self_signed = role in _CAS, role in _SELF_SIGNED
    if is_ca and not extensions.is_ca:
        yield Violation(Rule.CERT_BC, "a CA needs basic constraints with cA set")
    if not is_ca and oids.BASIC_CONSTRAINTS in present:
        yield Violation(Rule.CERT_BC, "an EE certificate must not have basic constraints")
    if extensions.key_usage != (CA_KEY_USAGE if is_ca else EE_KEY_USAGE):
        wanted = "keyCertSign and cRLSign" if is_ca else "digitalSignature"
        yield Violation(Rule.CERT_KEYUSAGE, f"the key usage is not exactly {wanted}")
    if oids.EKU in present and role is not Role.ROUTER:
        router = ": it is a BGPsec router certificate" if oids.BGPSEC_ROUTER in extensions.purposes else ""
        yield Violation(Rule.CERT_EKU, f"the certificate has an extended key usage{router}")
    if oids.AKI not in present and not self_signed:
        yield Violation(Rule.CERT_AKI_MISSING, "there is no authority key identifier")
    for kind, rule, label in (
        (oids.CRLDP, Rule.CERT_CRLDP_PRESENCE, "CRL distribution point"),
        (oids.AIA, Rule.CERT_AIA_PRESENCE, "authority information access"),
    ):
        if self_signed and kind in present:
            yield Violation(rule, f"a self-signed certificate must have no {label}")
        elif not self_signed and kind not in present:
            yield Violation(rule, f"there is no {label}")
    if oids.POLICIES not in present:
        yield Violation(Rule.CERT_POLICY, "there is no certificate policy")

    has_resources = oids.AS_RESOURCES in present or oids.IP_RESOURCES in present
    if role in _WITHOUT_RESOURCES:
        if has_resources:
            yield Violation(_WITHOUT_RESOURCES[role], "a certificate of the registry tier must have no resources")
    elif not has_resources and role is not Role.ANCHOR:
        yield Violation(Rule.CERT_RESOURCES_MISSING, "there are neither IP nor AS resources")


def _check_sia(certificate: UnverifiedCertificate, role: Role, violations: list[Violation]) -> None:
    if role is Role.REGISTRY_ROOT:
        if not certificate.sia.repositories:
            violations.append(Violation(Rule.TAO_ROOT, "the registry root gives no rsync URI for its repository"))
    elif role in _CAS:
        check_ca_sia(certificate.sia, violations)
    elif role is _PUBLISHED_EE or oids.SIA in certificate.extensions.present:
        check_ee_sia(certificate.sia, violations)
