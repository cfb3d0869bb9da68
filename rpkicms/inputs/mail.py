"""Undoes what a mail program does to the text that is pasted into it."""

import email
import html
import re
from contextlib import suppress
from typing import NamedTuple

from ..support import text

_LINE_BREAK = re.compile(r"(?i)<(br|/?div|/?p|/?blockquote)\b[^<>]*>")
_TAG = re.compile(r"<[^<>]*>")
_BOUNDARY_START = re.compile(r"(-----(?:BEGIN|END))\s+")


class Mail(NamedTuple):
    texts: list[str]  # Each part that is plain text, or is PEM and nothing else.
    html_texts: list[str]  # These are without their markup.
    signatures: list[bytes]  # Each binary attachment that is named like one. No other is looked into.


def read_mail(saved: str) -> Mail:
    """Parts that cannot be decoded are left out."""
    mail = Mail(texts=[], html_texts=[], signatures=[])
    with suppress(RecursionError, ValueError):
        for part in email.message_from_bytes(saved.lstrip().encode()).walk():
            payload = part.get_payload(decode=True)
            if not isinstance(payload, bytes):  # It only holds other parts.
                continue
            content = text.decode(payload)
            if part.get_content_type() == "text/html":
                with suppress(ValueError):
                    content = html.unescape(_TAG.sub("", _LINE_BREAK.sub("\n", content)))
                    mail.html_texts.append(_BOUNDARY_START.sub(r"\1 ", content))
            elif part.get_content_maintype() == "text" or content.lstrip().startswith("-----BEGIN "):
                mail.texts.append(_BOUNDARY_START.sub(r"\1 ", content))
            elif part.get_filename("").lower().endswith((".sig", ".sme", ".rta")):
                mail.signatures.append(payload)
    return mail
