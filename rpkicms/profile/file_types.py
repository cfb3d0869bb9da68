"""Tells the kinds of file apart by their outer structure, never by name."""

import re
from enum import Enum

from ..asn1.schema import fields


class FileType(Enum):
    CMS = "a signed object"
    CERTIFICATE = "a certificate"
    CRL = "a CRL"
    PKCS10 = "a PKCS#10 request"
    CRMF = "a CRMF request"
    CMP = "a CMP message"


_BEGINS_WITH_AN_OID = re.compile(rb"0(?:[\0-\x80]|\x81.|\x82..|\x83...|\x84....)\x06", re.DOTALL)


def file_type_of(der: bytes) -> FileType | None:
    """A guess that picks the reader. It is the reader that judges."""
    if _BEGINS_WITH_AN_OID.match(der):
        return FileType.CMS
    outer = fields(der)
    if not outer:
        return None
    inner = bytes([field[0] for field in fields(outer[0])])
    if bytes([field[0] for field in outer]) == b"\x30\x30\x03":
        if 0x17 in inner or 0x18 in inner:
            return FileType.CRL
        return FileType.PKCS10 if len(inner) <= 4 else FileType.CERTIFICATE
    if inner[:1] == b"\x02" and len(outer) > 1 and outer[1][0] & 0xE0 == 0xA0:
        return FileType.CMP
    if inner[:1] == b"\x30" and [field[0] for field in fields(fields(outer[0])[0])[:2]] == [0x02, 0x30]:
        return FileType.CRMF
    return None
