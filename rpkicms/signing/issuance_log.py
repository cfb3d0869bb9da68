"""What a CA has issued. Each certificate has a file of its own, so adding or finding one reads no other.

A folder of format 1 has no such log, and does not note whether a publication is due. `upgrade` brings it up to date.
"""

import json
import time
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from hashlib import sha256
from pathlib import Path
from typing import Literal, NamedTuple, get_args

from ..errors import SigningError
from ..profile import cms, rfc3779
from ..profile.certificate import UnverifiedCertificate
from ..profile.file_types import FileType, file_type_of
from ..resources import NOTHING, Resources, ResourceSet, format_resources
from ..rules.violations import ValidationError
from ..settings import PROVISIONAL
from ..support import atomic, oids
from ..support.times import parse_time
from . import encode
from .errors import writing
from .folder import ANCHOR_OBJECT, CRL, FORMAT, ISSUED, MANIFEST, STATE, Folder, State

CertificateUse = Literal["ca-cert", "ee-cert", "rsc", "rsm", "rta", "manifest", "anchor-object"]

_USES: dict[bytes, CertificateUse] = {
    oids.RSC: "rsc",
    PROVISIONAL.content_type: "rsm",
    oids.RTA: "rta",
    oids.MANIFEST: "manifest",
    oids.ANCHOR_OBJECT: "anchor-object",
}


class IssuedCertificate(NamedTuple):
    serial: int
    kind: CertificateUse
    about: str  # something to know it by, such as the names of the signed files
    key_id: str
    resources: Resources
    not_before: int
    not_after: int
    revoked_at: int | None = None  # filled in when the revocation leaves the CRL; until then the state has it

    def status(self, revoked: dict[int, int]) -> Literal["current", "expired", "revoked"]:
        if self.serial in revoked or self.revoked_at is not None:
            return "revoked"
        return "expired" if self.not_after < time.time() else "current"


def listed_resources(certificate: UnverifiedCertificate) -> ResourceSet:
    """Without what it inherits."""
    return rfc3779.resolve_inherit(certificate.resources, NOTHING)


def entry_for(certificate: UnverifiedCertificate, kind: CertificateUse, about: str = "") -> IssuedCertificate:
    about = about or next(iter(certificate.sia.get(oids.CA_REPOSITORY, ())), "")
    resources, key_id = Resources(format_resources(listed_resources(certificate))), certificate.key_id.hex()
    return IssuedCertificate(
        certificate.serial, kind, about, key_id, resources, certificate.not_before, certificate.not_after
    )


def certificates_in(der: bytes) -> list[tuple[UnverifiedCertificate, CertificateUse]]:
    """A certificate itself, or an object's signers: not the CA certificates that it embeds. Raises ValidationError."""
    if file_type_of(der) is not FileType.CMS:
        certificate = UnverifiedCertificate(der, [])
        return [(certificate, "ca-cert" if certificate.extensions.is_ca else "ee-cert")]
    wrapper = cms.UnverifiedSignedData(der, [])
    carried = (UnverifiedCertificate(one, []) for one in wrapper.certificates)
    return [(one, _USES.get(wrapper.content_type, "ee-cert")) for one in carried if not one.extensions.is_ca]


class IssuanceLog:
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
        """A damaged entry counts as absent: that keeps a revocation on the CRL, and blocks no publication."""
        return self._read(self.file(serial))

    def scan(self) -> Iterator[tuple[Path, IssuedCertificate | None]]:
        """Every file, with None for one that is damaged."""
        return ((path, self._read(path)) for path in self._path.glob("*.json"))

    def _read(self, path: Path) -> IssuedCertificate | None:
        with suppress(OSError, ValueError, TypeError, KeyError):
            stored = json.loads(path.read_bytes())
            entry = IssuedCertificate(
                **stored | {"serial": int(stored["serial"], 16), "resources": Resources(stored["resources"])}
            )
            times = entry.not_before, entry.not_after, entry.revoked_at or 0
            texts = entry.about, entry.key_id
            sound = all(parse_time(one) == one for one in times) and all(type(one) is str for one in texts)
            if sound and entry.kind in get_args(CertificateUse) and path == self.file(entry.serial):
                return entry
        return None


def recovered_entries(folder: Folder) -> list[IssuedCertificate]:
    """For the certificates that such a folder still has: its children, its manifest and its anchor object."""
    entries = []
    with suppress(SigningError):  # damage here stops a publication, but must not stop signing or revoking
        entries += [entry_for(child, "ca-cert") for child in folder.children().values()]
    for name in filter(folder.has, (MANIFEST, ANCHOR_OBJECT)):
        with suppress(ValidationError, SigningError):
            entries += [entry_for(*one) for one in certificates_in(folder.read(name))]
    return entries


def upgraded_state(folder: Folder, state: State) -> State:
    """The state in the present format, with the gaps filled from the last CRL and manifest. Writes nothing."""
    if state.format == FORMAT:
        return state
    state = replace(state, format=FORMAT, recorded_since=int(time.time()))
    with suppress(SigningError, ValueError, TypeError):  # without a sound CRL, a publication is simply due
        number, state.next_update, on_crl = encode.read_crl(folder.read(CRL))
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
        for entry in recovered_entries(folder):
            IssuanceLog(folder).put(entry)
        folder.write(STATE, upgraded_state(folder, state).encoded())
