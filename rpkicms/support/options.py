"""Names an option in a message as its reader would give it: as a flag of the command, or an argument of the library."""

import shlex
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_ARGUMENTS = {
    "--any-name": "Verifier(any_name=True)",
    "--audience": "audience=",
    "--cache": "caches=",
    "--canon": "canon={!r}",
    "--cert": "certificates=",
    "--crl": "crls=",
    "--fetch": "fetch=True",
    "--fetch-allow-private": "Fetch(allow_private=True)",
    "--fetch-cache": "Fetch(directory=...)",
    "--fetch-proxy": "Fetch(proxy=True)",
    "--file": "files=",
    "--file-as": "file_as={{{!r}: {!r}}}",
    "--force": "replace=True",
    "--name": "name=",
    "--nameless": "nameless=",
    "--no-manifests": "manifests=False",
    "--parent": "parent=",
    "--parent-cert": "parents=",
    "--purpose": "purpose=",
    "--registries": "registries=True",
    "--ta": "anchors=",
    "--tal": "tals=",
}

wants_flags = ContextVar("wants_flags", default=False)


@contextmanager
def naming_flags(wanted: bool = True) -> Iterator[None]:
    token = wants_flags.set(wanted)
    try:
        yield
    finally:
        wants_flags.reset(token)


def option(flag: str, *values: str) -> str:
    return shlex.join([flag, *values]) if wants_flags.get() else _ARGUMENTS[flag].format(*values)
