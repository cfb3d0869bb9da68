"""Reads a file of any RPKI kind, for `check` and `inspect`."""

from typing import Any

from ..asn1.reader import SKIP, Schema, anything
from ..inputs import armor, sources
from ..profile.roles import Role
from ..profile.shapes import Shape, shape_of
from ..profile.tal import Tal, parse_tal
from ..rules import limits
from ..rules.catalogue import Rule
from ..rules.faults import Refusal
from ..support import text

# The `type` in JSON, and the words for a person.
CERTIFICATE_TYPES = {
    Role.ANCHOR: ("ta-cert", "trust anchor certificate"),
    Role.CA: ("ca-cert", "CA certificate"),
    Role.FREE_EE: ("ee-cert", "EE certificate"),
    Role.ROUTER: ("router-cert", "BGPsec router certificate, which can neither sign objects nor issue"),
    Role.REGISTRY_ROOT: ("registry-root", "registry root certificate"),
}
_ANYTHING = Schema(anything("the file", 0, SKIP))


def read_any(source: Any) -> bytes | Tal:
    limit = limits.REPOSITORY_FILE_BYTES
    data = sources.read(source, 2 * limit)
    if not armor.is_der(data):
        start = text.decode(data[:65536])
        if "://" in start and "-----BEGIN " not in start:
            return parse_tal(data, "")
    return sources.read_der(data, limit)


def require_shape(der: bytes) -> Shape:
    if shape := shape_of(der):
        return shape
    _ANYTHING.read(der, [])  # names the damage, if that is why
    raise Refusal(Rule.DER_SYNTAX, "the file is not a certificate, CRL, signed object or certificate request")
