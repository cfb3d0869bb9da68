"""Undoes what a mail program does to the text that is pasted into it."""

import email
import html
import re

from ..support import text

_LINE_BREAK = re.compile(r"(?i)<(br|/?div|/?p|/?blockquote)\b[^<>]*>")
_TAG = re.compile(r"<[^<>]*>")


def texts_of(mail: str) -> list[str]:
    """Returns each part that is text, or that is PEM and nothing else. Other attachments are never looked into."""
    try:
        parts = list(email.message_from_bytes(mail.lstrip().encode()).walk())
    except (RecursionError, ValueError):  # It is nested too deeply, or has a header that cannot be decoded.
        return []
    texts = []
    for part in parts:
        payload = part.get_payload(decode=True)
        if not isinstance(payload, bytes):  # It only holds other parts.
            continue
        content = text.decode(payload)
        if part.get_content_type() == "text/html":
            content = html.unescape(_TAG.sub("", _LINE_BREAK.sub("\n", content)))
        if part.get_content_maintype() == "text" or content.lstrip().startswith("-----BEGIN "):
            texts.append(content.replace("\N{NO-BREAK SPACE}", " "))
    return texts
