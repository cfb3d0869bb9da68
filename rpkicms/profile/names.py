"""Issuer and subject names."""

from .._ossl.der import unpack
from ..asn1.schema import SchemaNode, anything, choice, list_of, oid, primitive, sequence, set_of
from ..rules.catalogue import Rule
from ..rules.violations import Violation
from ..support import oids
from ..support.memo import Memo
from ..support.names import Name, format_name

_PRINTABLE_STRING, _UTF8_STRING = 19, 12
_OLD_STRINGS = (20, 22, 30)  # the tags of TeletexString, IA5String and BMPString


def name(role: str) -> SchemaNode:
    value = choice(role, primitive(role, _PRINTABLE_STRING), primitive(role, _UTF8_STRING), anything(role))
    return list_of(role, set_of(role, sequence(role, oid(role), value), most=16), most=16)


def check_name(checked: Name, role: str, violations: list[Violation], may_be_utf8: bool = False) -> None:
    common = serials = others = 0
    for rdn in checked:
        if not rdn:
            others += 1
        for kind, as_printable, as_utf8, other in rdn:
            if kind == oids.COMMON_NAME and (as_printable or as_utf8 or _is_old_string(other)):
                common += 1
                if not (as_printable or (as_utf8 and may_be_utf8)):
                    violations.append(
                        Violation(Rule.CERT_NAME_STRING, f"the {role} commonName is not a PrintableString")
                    )
            elif kind == oids.SERIAL_NUMBER and as_printable:
                serials += 1
            else:
                others += 1
    if common != 1 or serials > 1 or others:
        violations.append(
            Violation(
                Rule.CERT_NAME,
                f"the {role} name ({format_name(checked)}) is not one printable commonName "
                "with at most one serialNumber",
            )
        )


def _is_old_string(der: bytes | None) -> bool:
    """Whether it is text in a string type that RFC 5280 discourages, and is not empty."""
    if not der:
        return False
    tag, first_length_octet = der[0], der[1]
    return tag in _OLD_STRINGS and first_length_octet != 0


def _read_issuer(packed: bytes) -> tuple[Name, list[Violation]]:
    violations: list[Violation] = []
    issuer = unpack(packed)
    check_name(issuer, "issuer", violations)
    return issuer, violations


issuer_names = Memo(_read_issuer, 6000)


def same_name(first: Name, second: Name) -> bool:
    """Compares values, whichever of the two string types carries them."""
    return first == second or _values(first) == _values(second)


def _values(of: Name) -> list[list[tuple[bytes, bytes, bytes]]]:
    return [sorted((kind, plain or utf8 or b"", other or b"") for kind, plain, utf8, other in rdn) for rdn in of]
