"""Certificate revocation lists."""

from dataclasses import dataclass

from ..asn1.reader import (
    SKIP,
    Schema,
    algorithm,
    anything,
    bits,
    explicit,
    integer,
    list_of,
    sequence,
    x509_time,
)
from ..rules import limits
from ..rules.catalogue import Rule
from ..rules.faults import Fault
from ..support import oids
from . import keys
from .certificate import NUMBER_LIMIT, UnverifiedCertificate
from .extensions import AKI, EXTENSIONS, Extension, read_flag
from .names import Name, check_name, name, same_name, spell_name

_ENTRY = sequence(
    "a CRL entry",
    integer("a revoked serial"),
    x509_time("a revocation date"),
    anything("entry extensions", 0x30).optional,
)
_CRL = Schema(
    sequence(
        "the CRL",
        sequence(
            "the CRL body",
            integer("the version").optional,
            algorithm("the inner signature algorithm"),
            name("the issuer name"),
            x509_time("thisUpdate"),
            x509_time("nextUpdate").optional,
            list_of("the list of revoked certificates", _ENTRY, limits.CRL_ENTRIES).optional,
            explicit(0, EXTENSIONS).optional,
        ),
        algorithm("the signature algorithm"),
        bits("the signature", SKIP),
    )
)
_NUMBER = Schema(integer("the CRL number"))


@dataclass(slots=True, eq=False)
class UnverifiedCrl:
    der: bytes
    issuer: Name
    this_update: int
    next_update: int | None
    aki: bytes | None
    number: int | None
    revoked: frozenset[int]


def read_crl(der: bytes, found: list[Fault]) -> UnverifiedCrl:
    version, inner, issuer, this_update, next_update, entries, extensions, outer = _CRL.read(der, found)
    if version != 1:
        found.append(Fault(Rule.CRL_VERSION, f"the version is {(version or 0) + 1}, not 2"))
    if inner != outer or inner not in oids.SHA256_RSA_ALGORITHMS:
        found.append(Fault(Rule.CRL_SIGALG, "the two signature algorithms are not both sha256WithRSAEncryption"))
    in_name: list[Fault] = []
    check_name(issuer, "issuer", in_name)
    found += (fault.under(Rule.CRL_ISSUER) for fault in in_name)
    if next_update is None or next_update < this_update:
        found.append(Fault(Rule.CRL_NEXTUPDATE, "nextUpdate is missing, or is before thisUpdate"))

    serials: tuple[int, ...] = ()
    if entries:
        serials, dates, entry_extensions = zip(*entries, strict=True)
        if any(entry_extensions):
            found.append(Fault(Rule.CRL_ENTRY_EXT, "an entry has extensions"))
        if min(serials) <= 0 or max(serials) >= NUMBER_LIMIT:
            found.append(Fault(Rule.CRL_ENTRY_SERIAL, "a revoked serial is not positive or is too long"))
        if max(dates) > this_update:
            found.append(Fault(Rule.CRL_ENTRY_DATE, "a revocation is dated after the CRL's thisUpdate"))
    elif entries is not None:
        found.append(Fault(Rule.CRL_ENTRIES_EMPTY, "the list of revoked certificates is written but empty"))
    aki, number = _read_extensions(extensions or (), found)
    return UnverifiedCrl(der, issuer, this_update, next_update, aki, number, frozenset(serials))


def _read_extensions(extensions: tuple[Extension, ...], found: list[Fault]) -> tuple[bytes | None, int | None]:
    if sorted(kind for kind, _, _ in extensions) != [oids.CRL_NUMBER, oids.AKI]:
        found.append(Fault(Rule.CRL_EXT, "the extensions are not one authority key identifier and one CRL number"))
    aki = number = None
    for kind, flag, value in extensions:
        critical = read_flag(flag, "a critical flag", found)
        if kind == oids.AKI:
            aki, issuer, serial = AKI.read(value, found)
            if critical or len(aki or b"") != 20 or issuer or serial:
                found.append(Fault(Rule.CRL_AKI, "the authority key identifier is critical or not just a key id"))
        elif kind == oids.CRL_NUMBER:
            (number,) = _NUMBER.read(value, found)
            if critical or not 0 <= number < NUMBER_LIMIT:
                found.append(Fault(Rule.CRL_NUMBER, "the CRL number is critical, negative or too long"))
    return aki, number


def check_crl_issuer(crl: UnverifiedCrl, ca: UnverifiedCertificate, found: list[Fault]) -> None:
    if crl.aki not in (None, ca.key_id):
        found.append(Fault(Rule.CRL_AKI, f"the CRL is for another key than that of {ca}"))
    if not same_name(crl.issuer, ca.subject):
        found.append(Fault(Rule.CRL_ISSUER, f"the CRL's issuer is {spell_name(crl.issuer)}, not the subject of {ca}"))
    if not keys.signed_by(crl.der, ca.spki):
        found.append(Fault(Rule.CRL_SIGNATURE, f"the CRL was not signed with the key of {ca}"))
