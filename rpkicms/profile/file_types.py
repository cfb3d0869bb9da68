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


_INTEGER, _BIT_STRING, _UTC_TIME, _GENERALIZED_TIME, _SEQUENCE = 0x02, 0x03, 0x17, 0x18, 0x30
_CLASS_AND_FORM, _EXPLICIT = 0xE0, 0xA0
# This matches the tag of a SEQUENCE, a length in any form, and the tag of an OID.
_BEGINS_WITH_AN_OID = re.compile(rb"0(?:[\0-\x80]|\x81.|\x82..|\x83...|\x84....)\x06", re.DOTALL)


def file_type_of(der: bytes) -> FileType | None:
    """A guess that picks the reader. It is the reader that judges."""
    if _BEGINS_WITH_AN_OID.match(der):
        return FileType.CMS
    parts = fields(der)
    if not parts:
        return None
    first_tags = _tags_in(parts[0])
    if _tags_in(der) == [_SEQUENCE, _SEQUENCE, _BIT_STRING]:  # what was signed, the algorithm and the signature
        if _UTC_TIME in first_tags or _GENERALIZED_TIME in first_tags:  # a certificate's times lie a level deeper
            return FileType.CRL
        return FileType.PKCS10 if len(first_tags) <= 4 else FileType.CERTIFICATE
    # A CMP message has a header that begins with a version, and then a body with an explicit tag.
    if first_tags[:1] == [_INTEGER] and len(parts) > 1 and parts[1][0] & _CLASS_AND_FORM == _EXPLICIT:
        return FileType.CMP
    # A CRMF message begins with a CertRequest, which has an id and a template.
    if first_tags[:1] == [_SEQUENCE] and _tags_in(fields(parts[0])[0])[:2] == [_INTEGER, _SEQUENCE]:
        return FileType.CRMF
    return None


def _tags_in(element: bytes) -> list[int]:
    return [field[0] for field in fields(element)]
