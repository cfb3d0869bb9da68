"""Turning bytes and strangers' text into text that is safe to show."""

import codecs
import re
from collections.abc import Iterable
from itertools import islice

from . import secrets

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# A spreadsheet starts a formula at the start of a cell, and also after a semicolon, which is the separator in much of
# Europe. The last four signs are the full-width forms of the first four.
_FORMULA_START = r"""(?=[\s"]*[-=+@\uff0d\uff1d\uff0b\uff20])"""
_FORMULA, _GUARDED_FORMULA = re.compile(f"(^|;){_FORMULA_START}"), re.compile(f"(^|;)'{_FORMULA_START}")


def with_formula_guards(cell: str) -> str:
    return _FORMULA.sub(r"\1'", cell)


def without_formula_guards(cell: str) -> str:
    return _GUARDED_FORMULA.sub(r"\1", cell)


def printable(text: str) -> str:
    """Escapes control, bidirectional and other invisible characters."""
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def quoted(value: str | bytes, most: int = 300) -> str:
    text = value[:most].decode("utf-8", "backslashreplace") if isinstance(value, bytes) else value[:most]
    if secrets.may_be_secret(text):
        return secrets.HIDDEN
    return f'"{printable(text)}{"..." if len(value) > most else ""}"'


def join_first(items: Iterable[str], most: int = 5) -> str:
    """A short list for a message."""
    first = list(islice(items, most + 1))
    return ", ".join(first[:most]) + (" and more" if len(first) > most else "")


def encoding_of(start: bytes) -> str:
    """The codec for a text file that should be mostly ASCII, told from its first four bytes."""
    for mark, codec in _MARKS:
        if start.startswith(mark):
            return codec
    if len(start) >= 2 and (start[0] == 0) != (start[1] == 0):
        return "utf-16-le" if start[0] else "utf-16-be"
    return "utf-8-sig"


def decode(data: bytes) -> str:
    """For text whose meaningful part is ASCII: what cannot be decoded becomes U+FFFD."""
    return data.decode(encoding_of(data[:4]), "replace")
