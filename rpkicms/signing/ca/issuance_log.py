"""The log of what a CA has issued. Each certificate has its own file, so adding or finding one reads no other.

A folder of format 1 has no such log, and does not note whether a publication is due. `upgrade` brings it up to date.
"""

import json
import time
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from hashlib import sha256
from pathlib import Path
from typing import get_args

from ...errors import SigningError
from ...profile import cms
from ...profile.crl import read_crl
from ...profile.manifest import read_manifest
from ...resources import Resources
from ...rules.violations import ValidationError
from ...support import atomic
from ...support.interruptions import ignoring
from ...support.times import parse_time
from ..errors import writing
from ..issued import CertificateUse, IssuedCertificate, certificates_in, entry_for
from .folder import ANCHOR_OBJECT, CHILDREN, CRL, FORMAT, ISSUED, MANIFEST, STATE, Folder, State


class IssuanceLog:
    """The issued/ directory of a CA, with one JSON file for each serial number."""

    def __init__(self, folder: Folder) -> None:
        self._path = folder.path / ISSUED

    def file(self, serial: int) -> Path:
        return self._path / f"{serial:x}.json"

    def put(self, entry: IssuedCertificate) -> None:
        stored = entry._asdict() | {"serial": f"{entry.serial:x}", "resources": list(entry.resources)}
        with writing(self.file(entry.serial)):
            if not self._path.is_dir():
                self._path.mkdir(exist_ok=True)
                atomic.sync_folder(self._path.parent)
            atomic.write(self.file(entry.serial), json.dumps(stored).encode() + b"\n")

    def find(self, serial: int) -> IssuedCertificate | None:
        """Look up a serial number.

        A damaged entry counts as absent, which keeps a revocation on the CRL and blocks no publication.
        """
        return self._read(self.file(serial))

    def scan(self) -> Iterator[tuple[Path, IssuedCertificate | None]]:
        """Yield every file with its entry, or with None if the file is damaged."""
        atomic.clear_leftovers(self._path)  # This takes a listing, which signing must not wait for.
        return ((path, self._read(path)) for path in self._path.glob("*.json"))

    def entries(self) -> dict[int, IssuedCertificate]:
        """Return every entry that can be read, by serial."""
        return {entry.serial: entry for _, entry in self.scan() if entry}

    def _read(self, path: Path) -> IssuedCertificate | None:
        with ignoring(OSError, ValueError, TypeError, KeyError):
            stored = json.loads(path.read_bytes())
            decoded = {"serial": int(stored["serial"], 16), "resources": Resources(stored["resources"])}
            entry = IssuedCertificate(**stored | decoded)
            times = entry.not_before, entry.not_after, entry.revoked_at or 0
            is_valid = (
                all(parse_time(seconds) == seconds for seconds in times)
                and type(entry.about) is str
                and type(entry.key_id) is str
                and entry.kind in get_args(CertificateUse)
                and path == self.file(entry.serial)
            )
            if is_valid:
                return entry
        return None


def recovered_entries(folder: Folder) -> list[IssuedCertificate]:
    """Build entries for what a folder of format 1 still has: its children, its manifest and its anchor object."""
    entries = []
    with suppress(SigningError):  # Damage here stops a publication, but must not stop signing or revoking.
        entries += [entry_for(child, "ca-cert") for child in folder.children().values()]
    for name in (MANIFEST, ANCHOR_OBJECT):
        if folder.has(name):
            with suppress(ValidationError, SigningError):
                entries += [entry_for(certificate, use) for certificate, use in certificates_in(folder.read(name))]
    return entries


def upgraded_state(folder: Folder, state: State) -> State:
    """Return the state in the present format, with gaps filled from the last CRL and manifest. Nothing is written."""
    if state.format == FORMAT:
        return state
    state = replace(state, format=FORMAT, recorded_since=int(time.time()))
    with suppress(SigningError, ValidationError):  # Without a readable CRL, a publication is simply due.
        crl = read_crl(folder.read(CRL), [])
        state.next_update = crl.next_update or 0
        manifest = folder.read(MANIFEST) if folder.has(MANIFEST) else b""
        state.changed = (
            crl.number != state.number
            or crl.revoked != state.revoked.keys()
            or any(sha256(der).digest() not in manifest for der in folder.current_children(state).values())
            or folder.has(ANCHOR_OBJECT)  # No manifest shows whether that has been published.
        )
    return state


def upgrade(folder: Folder) -> None:
    """Bring a folder to the present format. The caller holds the lock.

    The state is written last, so that until then the folder is still a valid one of format 1.
    """
    state = folder.state()
    if state.format == FORMAT:
        return
    log = IssuanceLog(folder)
    for entry in recovered_entries(folder):
        log.put(entry)
    folder.write(STATE, upgraded_state(folder, state).encoded())


def lost_revocations(state: State, entries: Iterable[IssuedCertificate], now: float) -> dict[int, int]:
    """Return the revocations that have left the CRL although they are in date. A clock that ran ahead does that."""
    return {
        entry.serial: entry.revoked_at
        for entry in entries
        if entry.revoked_at is not None and entry.not_after >= now and entry.serial not in state.revoked
    }


def restore_empty_children(folder: Folder) -> None:
    """A backup such as git's drops an empty children/. If the CA has had a child, its absence stays an error."""
    if folder.has(CHILDREN):
        return
    is_in_the_log = any(entry.kind == "ca-cert" for entry in IssuanceLog(folder).entries().values())
    if not (is_in_the_log or _manifest_may_list_a_child(folder)):
        with ignoring(OSError):
            (folder.path / CHILDREN).mkdir()


def _manifest_may_list_a_child(folder: Folder) -> bool:
    """A folder of format 1 has no other sign of one."""
    if not folder.has(MANIFEST):
        return False
    with suppress(ValidationError, SigningError):  # Damage must not stop signing or revoking.
        listed = read_manifest(cms.UnverifiedSignedData(folder.read(MANIFEST), []).content, []).files
        return any(name.endswith(b".cer") for name in listed)
    return True
