"""Brings a folder of format 1 up to date. It has no record, and does not note whether a publication is due."""

import time
from contextlib import suppress
from dataclasses import replace
from hashlib import sha256

from ..errors import SigningError
from ..rules.violations import ValidationError
from . import encode
from .folder import ANCHOR_OBJECT, CRL, MANIFEST, STATE, Folder
from .record import Entry, Record, certificates_in, entry_for
from .state import FORMAT, State


def surviving_entries(folder: Folder) -> list[Entry]:
    """For the certificates that such a folder still has: its children, its manifest and its anchor object."""
    entries = []
    with suppress(SigningError):  # damage here stops a publication, but must not stop signing or revoking
        entries += [entry_for(child, "ca-cert") for child in folder.children().values()]
    for name in filter(folder.has, (MANIFEST, ANCHOR_OBJECT)):
        with suppress(ValidationError, SigningError):
            entries += [entry_for(*one) for one in certificates_in(folder.read(name))]
    return entries


def completed(folder: Folder, state: State) -> State:
    """The state in the present format, with the gaps filled from the last CRL and manifest. Writes nothing."""
    if state.format == FORMAT:
        return state
    state = replace(state, format=FORMAT, recorded_since=int(time.time()))
    with suppress(SigningError, ValueError, TypeError):  # without a sound CRL, a publication is simply due
        number, state.next_update, on_crl = encode.terms_of(folder.read(CRL))
        manifest = folder.read(MANIFEST) if folder.has(MANIFEST) else b""
        state.changed = (
            number != state.number
            or on_crl != state.revoked.keys()
            or any(sha256(der).digest() not in manifest for der in folder.current_children(state).values())
            or folder.has(ANCHOR_OBJECT)  # no manifest shows whether it has been published
        )
    return state


def upgrade(folder: Folder) -> None:
    """The caller holds the lock. Until the last write the folder is still a sound one of format 1."""
    if (state := folder.state()).format != FORMAT:
        for entry in surviving_entries(folder):
            Record(folder).put(entry)
        folder.write(STATE, completed(folder, state).encoded())
