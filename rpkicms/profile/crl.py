"""Certificate revocation lists."""

from typing import NamedTuple

from ..asn1.schema import SKIP, Schema, anything, bits, explicit, integer, list_of, sequence, x509_time
from ..rules import limits
from ..rules.catalogue import Rule
from ..rules.violations import Violation
from ..support import oids
from ..support.names import Name
from .certificate import NUMBER_LIMIT, signature_algorithm
from .extensions import EXTENSIONS, authority_key, read_flag
from .names import issuer_names, name

_VERSION = Rule.CRL_VERSION, lambda version: f"the version is {(version or 0) + 1}, not 2"
_SIGALG = Rule.CRL_SIGALG, "the two signature algorithms are not both sha256WithRSAEncryption"
_NEXT_UPDATE = Rule.CRL_NEXTUPDATE, "nextUpdate is missing, or is before thisUpdate"
_AKI = Rule.CRL_AKI, "the authority key identifier is critical or not just a key id"
_NUMBER = Rule.CRL_NUMBER, "the CRL number is critical, negative or too long"

_ENTRY = sequence(
    "a CRL entry",
    integer("a revoked serial").between(
        1, NUMBER_LIMIT - 1, Rule.CRL_ENTRY_SERIAL, "a revoked serial is not positive or is too long"
    ),
    x509_time("a revocation date"),
    anything("entry extensions", 0x30, SKIP).forbidden(Rule.CRL_ENTRY_EXT, "an entry has extensions"),
)
_CRL = Schema(
    sequence(
        "the CRL",
        sequence(
            "the CRL body",
            integer("the version", SKIP).must_be(1, *_VERSION).required(*_VERSION),
            signature_algorithm("the inner signature algorithm", *_SIGALG),
            name("the issuer name").packed,
            x509_time("thisUpdate"),
            x509_time("nextUpdate").required(*_NEXT_UPDATE),
            list_of("the list of revoked certificates", _ENTRY, limits.CRL_ENTRIES)
            .not_empty(Rule.CRL_ENTRIES_EMPTY, "the list of revoked certificates is written but empty")
            .optional,
            explicit(0, EXTENSIONS).optional,
        ),
        signature_algorithm("the signature algorithm", *_SIGALG),
        bits("the signature", SKIP),
    )
)
_AKI_VALUE = Schema(authority_key(*_AKI))
_NUMBER_VALUE = Schema(integer("the CRL number").between(0, NUMBER_LIMIT - 1, *_NUMBER))


class UnverifiedCrl(NamedTuple):
    der: bytes
    issuer: Name
    this_update: int
    next_update: int | None
    aki: bytes | None
    number: int | None
    revoked: frozenset[int]


def read_crl(der: bytes, violations: list[Violation]) -> UnverifiedCrl:
    inner_algorithm, packed_issuer, this_update, next_update, entries, extensions, outer_algorithm = _CRL.read(
        der, violations
    )
    if inner_algorithm != outer_algorithm:
        violations.append(Violation(*_SIGALG))
    issuer, issuer_violations = issuer_names[packed_issuer]
    for violation in issuer_violations:
        violations.append(violation.reclassify(Rule.CRL_ISSUER))
    if next_update is not None and next_update < this_update:
        violations.append(Violation(*_NEXT_UPDATE))
    serials, dates = zip(*entries, strict=True) if entries else ((), ())
    if dates and max(dates) > this_update:
        violations.append(Violation(Rule.CRL_ENTRY_DATE, "a revocation is dated after the CRL's thisUpdate"))
    aki, number = _read_extensions(extensions or (), violations)
    return UnverifiedCrl(der, issuer, this_update, next_update, aki, number, frozenset(serials))


def revocation_dates(crl: UnverifiedCrl) -> dict[int, int]:
    """By serial. Only a CA needs them, so a CRL that has been read does not hold them."""
    _, _, _, _, entries, _, _ = _CRL.read(crl.der, [])
    return dict(entries or ())


def _read_extensions(
    extensions: tuple[tuple[bytes, bytes | None, bytes], ...], violations: list[Violation]
) -> tuple[bytes | None, int | None]:
    if sorted([kind for kind, _, _ in extensions]) != [oids.CRL_NUMBER, oids.AKI]:
        violations.append(
            Violation(Rule.CRL_EXT, "the extensions are not one authority key identifier and one CRL number")
        )
    aki = number = None
    for kind, flag, value in extensions:
        critical = read_flag(flag, "a critical flag", violations)
        if kind == oids.AKI:
            (aki,) = _AKI_VALUE.read(value, violations)
        elif kind == oids.CRL_NUMBER:
            (number,) = _NUMBER_VALUE.read(value, violations)
        if critical and kind in (oids.AKI, oids.CRL_NUMBER):
            violations.append(Violation(*_AKI if kind == oids.AKI else _NUMBER))
    return aki, number
