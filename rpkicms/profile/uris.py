"""The form of URIs. Only a URI that passes here is ever turned into a path or fetched."""

import re

from ..rules import limits

_VISIBLE = re.compile(r"[!-~]+")
_LOCATED = re.compile(r"(rsync|https)://([^/]*)(/.*)?", re.IGNORECASE)


def problem(uri: str) -> str | None:
    if len(uri) > limits.URI_CHARACTERS:
        return f"is longer than {limits.URI_CHARACTERS} characters"
    if not _VISIBLE.fullmatch(uri):
        return "is empty, or has a space or a character outside visible ASCII"
    if "/." in uri:
        return "has a part that begins with a dot"
    match = _LOCATED.fullmatch(uri)
    if match and not (match[2] and (match[1].lower() == "https" or (match[3] or "").strip("/"))):
        return "lacks a host or a module"
    return None


def normal(uri: str) -> str:
    """Scheme and host are not case-sensitive."""
    match = _LOCATED.fullmatch(uri)
    return f"{match[1].lower()}://{match[2].lower()}{match[3] or ''}" if match else uri


def segments(uri: str) -> list[str]:
    """The host, then each part of the path. Raises ValueError for a URI that must not become a path."""
    if problem(uri) or not _LOCATED.fullmatch(uri):
        raise ValueError(f"unsafe URI {uri!r}")
    return [part for part in normal(uri).split("/")[2:] if part]


def directory(uri: str) -> str:
    return uri[: uri.rindex("/") + 1]
