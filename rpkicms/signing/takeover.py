"""Notices that a CA has published more than its folder knows, as after a restore from a backup, and catches up."""

from contextlib import suppress
from hashlib import sha256
from pathlib import Path
from typing import NamedTuple

from .._ossl.crypto import X509Store, store_of
from ..errors import SigningError
from ..profile import cms
from ..profile.certificate import Role, UnverifiedCertificate
from ..profile.keys import signed_by
from ..profile.manifest import UnverifiedManifest, read_manifest
from ..repository.files import Place, read_file
from ..rules.catalogue import Rule
from ..rules.violations import ValidationError, Violation
from ..support.options import option
from . import encode
from .folder import Folder, State, child_file
from .issuance_log import IssuanceLog, IssuedCertificate, entry_for


class _Manifest(NamedTuple):
    ee: UnverifiedCertificate
    content: UnverifiedManifest


def catch_up(
    folder: Folder,
    state: State,
    entries: dict[int, IssuedCertificate],
    directory: Path,
    replace: bool,
) -> list[Violation]:
    """Compare the folder with its publication point, and raise if that is further on, unless `replace` is given.

    Then `state` and `entries` take over its number, its revocations and its children. Only what the CA signed counts.
    These are facts already, so they are written outside the journal. The caller holds the lock, and saves the state.
    """
    ca = folder.certificate()
    crl = _read_crl(directory / f"{ca.key_id.hex()}.crl", ca)
    manifest = _read_manifest(directory / f"{ca.key_id.hex()}.mft", ca)
    number = max(crl.number if crl else 0, manifest.content.number if manifest else 0)
    known = {serial for serial, entry in entries.items() if entry.revoked_at or entry.kind == "manifest"}
    published = crl.revoked if crl else {}
    unknown = {
        serial: date for serial, date in published.items() if serial not in known and serial not in state.revoked
    }
    if number <= state.number and not unknown:
        return []

    facts = f"{directory} holds number {number}, and {folder.path} has reached {state.number}"
    if unknown:
        facts += f"; its CRL has serials that the folder lacks ({len(unknown)})"
    if not replace:
        advice = f"if this is the only copy of the CA, use {option('--force')} to go on from what was published"
        raise SigningError(Rule.CA_BEHIND, f"{facts}. The folder is probably from a backup; {advice}")

    state.number = max(state.number, number)
    state.this_update = max(state.this_update, crl.this_update if crl else 0)
    state.revoked.update(unknown)
    if manifest:
        state.this_update = max(state.this_update, manifest.content.this_update)
        found = [entry_for(manifest.ee, "manifest", f"number {manifest.content.number}")]
        found += _take_children(folder, state, directory, manifest.content)
        for entry in found:
            if entry.serial not in entries:
                entries[entry.serial] = entry
                IssuanceLog(folder).put(entry)
    lost = "Revoke again whatever was revoked after that, and had not been published"
    if crl is None:
        lost = "Its CRL is missing or damaged, so revoke again all that was revoked since the backup"
    return [Violation(Rule.CA_BEHIND, f"{facts}, so it goes on from there. {lost}")]


def _read(path: Path) -> bytes:
    """Return nothing for a file that is absent. One that cannot be read may be the later one, so that raises."""
    try:
        return read_file(Place(str(path.parent), (path.name,)))
    except FileNotFoundError:
        return b""
    except OSError as error:
        raise SigningError(Rule.SIGN_WRITE, f"{path} cannot be read, so it is not replaced: {error.strerror}") from None


def _read_crl(path: Path, ca: UnverifiedCertificate) -> encode.CrlSummary | None:
    der = _read(path)
    with suppress(ValidationError, ValueError, TypeError, AttributeError):
        if signed_by(der, ca.spki):
            return encode.read_crl(der)
    return None


def _read_manifest(path: Path, ca: UnverifiedCertificate) -> _Manifest | None:
    der, store = _read(path), store_of(ca.der)
    with suppress(ValidationError):
        signed = cms.UnverifiedSignedData(der, [])
        if isinstance(store, X509Store) and store.verify_cms(der, signed.content) is None:
            ee = signed.read_signer(Role.PUBLISHED_EE, [])
            # Whoever has an EE certificate from this CA can sign anything, but not under the manifest's own URI.
            if set(ee.sia.signed_objects) & set(ca.sia.manifests):
                return _Manifest(ee, read_manifest(signed.content, []))
    return None


def _take_children(
    folder: Folder, state: State, directory: Path, manifest: UnverifiedManifest
) -> list[IssuedCertificate]:
    """Store each child on the manifest that was made or renewed since the backup, so that it stays published."""
    ca, taken = folder.certificate(), []
    for name, digest in manifest.files.items():
        der = _read(directory / name.decode()) if name.endswith(b".cer") else b""
        if sha256(der).digest() != digest:
            continue
        with suppress(ValidationError):
            child = UnverifiedCertificate(der, [])
            file = child_file(child.key_id)
            is_superseded = not folder.has(file) or folder.certificate(file).serial in state.revoked
            if is_superseded and child.serial not in state.revoked and signed_by(der, ca.spki):
                folder.write(file, der)
                taken.append(entry_for(child, "ca-cert"))
    return taken
