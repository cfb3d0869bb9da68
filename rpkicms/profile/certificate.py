"""Resource certificates: decoding, and the rules that hold whatever the certificate is for."""

from dataclasses import dataclass
from hashlib import sha1

from ..asn1.reader import (
    SKIP,
    WHOLE,
    Schema,
    algorithm,
    anything,
    bits,
    explicit,
    integer,
    octets,
    sequence,
    x509_time,
)
from ..resources import NOTHING
from ..rules.catalogue import Rule
from ..rules.faults import Fault, Refusal
from ..support import oids
from ..support.times import rfc3339
from . import keys, rfc3779
from .extensions import EXTENSIONS, Extensions, read_extensions, read_short_extensions
from .names import Name, check_name, name, same_name, spell_name

NUMBER_LIMIT = 1 << 159  # serial, CRL and manifest numbers fit in 20 octets

_CERTIFICATE = Schema(
    sequence(
        "the certificate",
        sequence(
            "the certificate body",
            explicit(0, integer("the version")).optional,
            integer("the serial number"),
            algorithm("the inner signature algorithm"),
            name("the issuer name"),
            sequence("the validity", x509_time("notBefore"), x509_time("notAfter")),
            name("the subject name"),
            sequence("the public key", anything("its algorithm", 0x30, SKIP), bits("its value"), capture=WHOLE),
            anything("issuerUniqueID", 0x81).optional,
            anything("subjectUniqueID", 0x82).optional,
            explicit(3, EXTENSIONS).optional,
        ),
        algorithm("the signature algorithm"),
        bits("the signature", SKIP),
    )
)
_KEY_ID = Schema(octets("the subject key identifier"))
_UNSHARED = frozenset({oids.SKI, oids.AS_RESOURCES, oids.IP_RESOURCES})


@dataclass(slots=True, eq=False)
class UnverifiedCertificate:
    der: bytes
    serial: int
    issuer: Name
    subject: Name
    not_before: int
    not_after: int
    spki: bytes
    key_id: bytes  # computed from the key
    ski: bytes | None  # as the certificate states it
    extensions: Extensions
    holdings: rfc3779.Holdings

    @property
    def self_issued(self) -> bool:
        return self.extensions.aki in (None, self.ski) and same_name(self.issuer, self.subject)

    @property
    def has_resources(self) -> bool:
        present = self.extensions.present
        return oids.AS_RESOURCES in present or oids.IP_RESOURCES in present

    def __str__(self) -> str:
        return f"{'CA' if self.extensions.is_ca else 'EE'} certificate {spell_name(self.subject)}"


def read_certificate(der: bytes, found: list[Fault]) -> UnverifiedCertificate:
    """The caller must also call roles.check_role."""
    (
        version,
        serial,
        inner,
        issuer,
        not_before,
        not_after,
        subject,
        spki,
        key,
        uid,
        other_uid,
        listed,
        outer,
    ) = _CERTIFICATE.read(der, found)
    if version != 2:
        found.append(Fault(Rule.CERT_VERSION, f"the version is {(version or 0) + 1}, not 3"))
    if not 0 < serial < NUMBER_LIMIT:
        found.append(Fault(Rule.CERT_SERIAL, f"the serial number {serial:#x} is not positive or is too long"))
    if inner != outer:
        found.append(Fault(Rule.CERT_SIGALG_MISMATCH, "the inner and outer signature algorithms differ"))
    if inner not in oids.SHA256_RSA_ALGORITHMS or outer not in oids.SHA256_RSA_ALGORITHMS:
        found.append(Fault(Rule.CERT_SIGALG, "the signature algorithm is not sha256WithRSAEncryption"))
    check_name(issuer, "issuer", found)
    check_name(subject, "subject", found)
    if not_before > not_after:
        period = f"{rfc3339(not_before)} to {rfc3339(not_after)}"
        found.append(Fault(Rule.CERT_VALIDITY_ORDER, f"the validity runs backwards, from {period}"))
    if uid or other_uid:
        found.append(Fault(Rule.CERT_UNIQUEID, "the certificate has a unique identifier field"))

    own: dict[bytes, bytes] = {}
    shared = []
    recurs = len(der) <= 2048
    for extension in listed or ():
        if extension[0] in _UNSHARED:
            own.setdefault(extension[0], extension[2])
            extension = extension[0], extension[1], b""
        elif extension[0] == oids.SIA:  # particular to one certificate
            recurs = False
        shared.append(extension)
    extensions = (read_short_extensions if recurs else read_extensions)(tuple(shared))
    found += extensions.faults

    key_id = sha1(key[1:], usedforsecurity=False).digest()
    ski = _read_ski(own.get(oids.SKI), key_id, found)
    try:
        holdings, faults = rfc3779.read_holdings(own.get(oids.AS_RESOURCES), own.get(oids.IP_RESOURCES))
        for fault in faults:
            found.append(fault._replace(firm=True))  # a certificate is excused nothing
    except Refusal as refusal:
        found.append(refusal.fault)
        holdings = NOTHING
    if (problem := keys.rsa_problem(spki)) and oids.BGPSEC_ROUTER not in extensions.purposes:
        found.append(Fault(Rule.CERT_KEY, problem))  # a router's key is judged with its role
    return UnverifiedCertificate(
        der, serial, issuer, subject, not_before, not_after, spki, key_id, ski, extensions, holdings
    )


def _read_ski(value: bytes | None, key_id: bytes, found: list[Fault]) -> bytes | None:
    if value == b"\x04\x14" + key_id:
        return key_id
    if value is None:
        found.append(Fault(Rule.CERT_SKI_MISSING, "there is no subject key identifier"))
        return None
    ski: bytes = _KEY_ID.read(value, found)[0]
    if ski != key_id:
        found.append(Fault(Rule.CERT_SKI_VALUE, f"the subject key identifier is not {key_id.hex()}, its key's SHA-1"))
    return ski
