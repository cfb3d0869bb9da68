"""X.501 names as the reader gives them, and their spelling."""

from . import oids
from .text import printable

# For each RDN, its attributes: type, then the value as PrintableString, as UTF8String, or encoded as it is.
Name = tuple[tuple[tuple[bytes, bytes | None, bytes | None, bytes | None], ...], ...]

_LABELS = {oids.COMMON_NAME: "CN", oids.SERIAL_NUMBER: "serialNumber"}


def format_name(of: Name) -> str:
    parts = []
    for rdn in of:
        for kind, plain, utf8, other in rdn:
            value = f"#{other[:40].hex()}" if other else (plain or utf8 or b"")[:200].decode("utf-8", "replace")
            parts.append(f"{_LABELS.get(kind) or oids.dotted(kind)}={value}")
    return printable(", ".join(parts))
