"""Resource certificates: decoding, and the rules that hold whatever the certificate is for."""

from ..asn1.nodes import (
    KEY_ID,
    SKIP,
    WHOLE,
    Node,
    algorithm,
    anything,
    bits,
    explicit,
    integer,
    octets,
    sequence,
    x509_time,
)
from ..asn1.reader import Row, Schema
from ..resources import NOTHING
from ..rules.catalogue import Rule
from ..rules.violations import ValidationError, Violation
from ..support import oids
from ..support.names import Name, spell_name
from ..support.times import rfc3339
from . import keys, rfc3779
from .access import ACCESS, Access, read_sia
from .extensions import EXTENSIONS, Extensions, shared_extensions
from .names import check_name, issuer_names, name, same_name

NUMBER_LIMIT = 1 << 159  # serial, CRL and manifest numbers fit in 20 octets


def signature_algorithm(name: str, rule: Rule, message: str) -> Node:
    return algorithm(name).one_of((encoded[2:] for encoded in oids.SHA256_RSA_ALGORITHMS), rule, message)


_VERSION = Rule.CERT_VERSION, lambda version: f"the version is {(version or 0) + 1}, not 3"
_SIGALG = Rule.CERT_SIGALG, "the signature algorithm is not sha256WithRSAEncryption"
_UNIQUE_ID = Rule.CERT_UNIQUEID, "the certificate has a unique identifier field"
_VALUE = octets("its value")
_OWN = {
    oids.SKI: _VALUE,
    oids.SIA: _VALUE.holding(ACCESS.root),
    oids.AS_RESOURCES: _VALUE.holding(rfc3779.AS_IDENTIFIERS.root),
    oids.IP_RESOURCES: _VALUE.holding(rfc3779.FAMILIES.root),
}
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
            explicit(3, EXTENSIONS.picking(_OWN).packed).optional,
        ),
        signature_algorithm("the signature algorithm", *_SIGALG),
        bits("the signature", SKIP),
    )
)
_KEY_ID = Schema(octets("the subject key identifier"))
_NO_EXTENSIONS = Extensions(())
_NO_SIA: Access = {}


class UnverifiedCertificate:
    __slots__ = (
        "der",
        "extensions",
        "holdings",
        "issuer",
        "key_id",
        "not_after",
        "not_before",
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
    sia: Access
    holdings: rfc3779.Holdings

    def __init__(self, der: bytes, violations: list[Violation], row: Row | None = None) -> None:
        """The caller must also call roles.check_role."""
        self.der = der
        (
            self.serial,
            inner,
            issuer,
            self.not_before,
            self.not_after,
            self.subject,
            self.spki,
            key_id,
            shared,
            ski,
            sia,
            sia_row,
            as_part,
            as_row,
            ip_part,
            ip_row,
            outer,
        ) = row or CERTIFICATE.read(der, violations)
        self.extensions = extensions = _NO_EXTENSIONS if shared is None else shared_extensions[shared]
        is_router = oids.BGPSEC_ROUTER in extensions.purposes
        if inner != outer:  # before the fault that one of them may have caused
            place = next(
                (n for n, violation in enumerate(violations) if violation.rule is Rule.CERT_SIGALG), len(violations)
            )
            violations.insert(
                place, Violation(Rule.CERT_SIGALG_MISMATCH, "the inner and outer signature algorithms differ")
            )
        self.issuer, inner_violations = issuer_names[issuer]
        violations += inner_violations
        check_name(self.subject, "subject", violations, is_router)  # RFC 8209 §3.1.1 lets a router's be a UTF8String
        if self.not_before > self.not_after:
            period = f"{rfc3339(self.not_before)} to {rfc3339(self.not_after)}"
            violations.append(Violation(Rule.CERT_VALIDITY_ORDER, f"the validity runs backwards, from {period}"))
        violations += extensions.violations

        self.sia = _NO_SIA
        try:  # an extension that cannot be decoded does not end the reading of its certificate
            if sia is not None:
                self.sia = read_sia(sia, violations, sia_row)
        except ValidationError as error:
            violations.append(error.violation)
        self.key_id = key_id
        self.ski = key_id if ski == b"\x04\x14" + key_id else _other_ski(ski, key_id, violations)
        inner_violations = []
        try:
            self.holdings = rfc3779.read_holdings(as_part, as_row, ip_part, ip_row, inner_violations)
        except ValidationError as error:
            self.holdings, inner_violations = NOTHING, [error.violation]
        for violation in inner_violations:
            violations.append(violation._replace(fatal=True))  # a certificate is excused nothing
        if not is_router and (problem := keys.rsa_problem(self.spki)):  # a router's key is judged with its role
            violations.append(Violation(Rule.CERT_KEY, problem))

    @property
    def self_issued(self) -> bool:
        return self.extensions.aki in (None, self.ski) and same_name(self.issuer, self.subject)

    @property
    def has_resources(self) -> bool:
        present = self.extensions.present
        return oids.AS_RESOURCES in present or oids.IP_RESOURCES in present

    def date_violation(self, at: int) -> Violation:
        """For a certificate known to be out of date."""
        if self.not_after < at:
            return Violation(Rule.PATH_EXPIRED, f"the {self} expired at {rfc3339(self.not_after)}")
        return Violation(Rule.PATH_NOTYETVALID, f"the {self} is not valid until {rfc3339(self.not_before)}")

    def __str__(self) -> str:
        return f"{'CA' if self.extensions.is_ca else 'EE'} certificate {spell_name(self.subject)}"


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
