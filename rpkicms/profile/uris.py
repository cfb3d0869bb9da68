"""The form of URIs. Only a URI that passes here is ever turned into a path or fetched."""

import re

from ..rules import limits

_VISIBLE = re.compile(r"((?i:rsync|https)://)([!-.0-~]*)(/[!-~]*)?|[!-~]+", re.ASCII)


def parse(uri: str) -> str:
    """With scheme and host in lower case. Raises ValueError, with the rest of a sentence about the URI."""
    if len(uri) > limits.URI_CHARACTERS:
        raise ValueError(f"is longer than {limits.URI_CHARACTERS} characters")
    match = _VISIBLE.fullmatch(uri)
    if not match:
        raise ValueError("is empty, or has a space or a character outside visible ASCII")
    if "/." in uri:
        raise ValueError("has a part that begins with a dot")
    scheme, host, path = match.groups("")
    if not scheme:
        return uri
    if not (host and (path.strip("/") or scheme[0] in "hH")):
        raise ValueError("lacks a host or a module")
    return (scheme + host).lower() + path


def problem(uri: str) -> str | None:
    try:
        parse(uri)
    except ValueError as error:
        return str(error)
    return None


def normal(uri: str) -> str:
    """Like `parse`, but leaves an unsound URI as it is."""
    return uri if problem(uri) else parse(uri)


def segments(uri: str) -> list[str]:
    """The host, then each part of the path. Raises ValueError for a URI that must not become a path."""
    scheme, *parts = parse(uri).split("/")
    if scheme not in ("rsync:", "https:") or parts[:1] != [""]:
        raise ValueError("is neither rsync nor https")
    return list(filter(None, parts))


def directory(uri: str) -> str:
    return uri[: uri.rindex("/") + 1]
