"""Notices that a CA has published more than its folder knows, as after a restore from a backup, and catches up.

Only what the CA itself signed counts. Where the folder and the publication disagree on whether something is revoked,
it is revoked. What is taken over is a fact already, so it is written outside the journal.
"""

import time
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
from ..repository.files import Place, describe_error, read_file
from ..rules.catalogue import Rule
from ..rules.violations import ValidationError, Violation
from ..support import oids
from ..support.options import option
from . import encode
from .folder import ANCHOR_OBJECT, CERTIFICATE, Folder, State, child_file
from .issuance_log import CertificateUse, IssuanceLog, IssuedCertificate, certificates_in, entry_for


class _Manifest(NamedTuple):
    ee: UnverifiedCertificate
    content: UnverifiedManifest


class Takeover:
    """The caller holds the lock, and saves `state` afterwards. `entries` is the issuance log, and is kept in step."""

    def __init__(
        self, folder: Folder, state: State, entries: dict[int, IssuedCertificate], directory: Path, replace: bool
    ) -> None:
        self._folder, self._state, self._entries = folder, state, entries
        self._directory, self._replace = directory, replace
        self._ca = folder.certificate()

    def catch_up(self, anchor_paths: list[Path]) -> list[Violation]:
        """Raise if the publication point is further on than the folder. With `replace`, go on from there instead."""
        state = self._state
        crl, manifest = self._published_crl(), self._published_manifest()
        number = max(crl.number if crl else 0, manifest.content.number if manifest else 0)
        on_crl = crl.revoked if crl else {}
        unknown = {serial: date for serial, date in on_crl.items() if not self._is_revoked(serial)}
        if number <= state.number and not unknown:
            return []

        facts = f"{self._directory} holds number {number}, and {self._folder.path} has reached {state.number}"
        if unknown:
            facts += f"; its CRL has serials that the folder lacks ({len(unknown)})"
        if not self._replace:
            advice = f"if this is the only copy of the CA, use {option('--force')} to go on from what was published"
            raise SigningError(Rule.CA_BEHIND, f"{facts}. The folder is probably from a backup; {advice}")

        messages = [
            f"{facts}, so it goes on from there. To be safe, revoke again all that was revoked since the backup"
        ]
        if manifest:
            self._record(manifest.ee, "manifest", f"number {manifest.content.number}")
            messages += self._take_children(manifest.content, on_crl)
            state.this_update = max(state.this_update, manifest.content.this_update)
        state.revoked.update(unknown)
        state.number = max(state.number, number)
        state.this_update = max(state.this_update, crl.this_update if crl else 0)
        self._take_anchor_object()
        for path in anchor_paths:
            self._take_own_certificate(path)
        return [Violation(Rule.CA_BEHIND, message) for message in messages]

    def _is_revoked(self, serial: int) -> bool:
        entry = self._entries.get(serial)
        is_in_the_log = entry is not None and (entry.revoked_at is not None or entry.kind == "manifest")
        return is_in_the_log or serial in self._state.revoked

    def _record(self, certificate: UnverifiedCertificate, use: CertificateUse, about: str = "") -> None:
        if certificate.serial not in self._entries:
            entry = self._entries[certificate.serial] = entry_for(certificate, use, about)
            IssuanceLog(self._folder).put(entry)

    def _revoke(self, certificate: UnverifiedCertificate) -> None:
        self._state.revoked.setdefault(certificate.serial, int(time.time()))

    # Taking over

    def _take_children(self, manifest: UnverifiedManifest, on_crl: dict[int, int]) -> list[str]:
        """A child is known by its key, since each side may have renewed it. Return a message for each revoked one."""
        own = {child.key_id: child for child in self._folder.children().values()}
        published = self._published_children(manifest)
        revoked = []
        for key_id, theirs in published.items():
            ours = own.get(key_id)
            self._record(theirs, "ca-cert")
            if ours is None or ours.serial == theirs.serial:
                self._folder.write(child_file(key_id), theirs.der)
            elif self._is_revoked(ours.serial):  # The folder has revoked this child.
                self._revoke(theirs)
                revoked.append(theirs)
            elif ours.serial in on_crl or ours.not_after < manifest.this_update:  # It was renewed after the backup.
                self._revoke(ours)
                self._folder.write(child_file(key_id), theirs.der)
            else:  # It has been renewed since the restore.
                self._revoke(theirs)

        keys_on_crl = {entry.key_id for serial, entry in self._entries.items() if serial in on_crl}
        for key_id, ours in own.items():
            was_withdrawn = key_id.hex() in keys_on_crl and f"{key_id.hex()}.cer".encode() not in manifest.files
            if was_withdrawn and not self._is_revoked(ours.serial):
                self._revoke(ours)
                revoked.append(ours)
        return [
            f"the child CA in {entry_for(child, 'ca-cert').about} had been revoked, and stays so" for child in revoked
        ]

    def _take_anchor_object(self) -> None:
        signed = self._published_object("tao")
        if signed is None or signed.content_type != oids.ANCHOR_OBJECT:
            return
        if self._folder.has(ANCHOR_OBJECT):
            own = certificates_in(self._folder.read(ANCHOR_OBJECT))
            if not any(self._is_revoked(certificate.serial) for certificate, _ in own):
                return
        for certificate, use in certificates_in(signed.der):
            self._record(certificate, use)
        self._folder.write(ANCHOR_OBJECT, signed.der)

    def _take_own_certificate(self, path: Path) -> None:
        """Take a later issue of this anchor, unless a wrong clock has dated it ahead."""
        der = self._read(path)
        with suppress(ValidationError):
            theirs, ours = UnverifiedCertificate(der, []), self._folder.certificate()
            is_later = ours.not_before < theirs.not_before <= time.time()
            if is_later and theirs.spki == ours.spki and signed_by(der, ours.spki):
                self._folder.write(CERTIFICATE, der)

    # Reading the publication point

    def _read(self, path: Path) -> bytes:
        """Return nothing for a file that is absent. One that cannot be read may be the later one."""
        place = Place(str(path.parent), (path.name,))
        try:
            return read_file(place)
        except FileNotFoundError:
            return b""
        except OSError as error:
            if self._replace:
                return b""
            message = (
                f"{describe_error(place, error)}; it may be a later publication, and {option('--force')} replaces it"
            )
            raise SigningError(Rule.CA_BEHIND, message) from None

    def _published_crl(self) -> encode.CrlSummary | None:
        der = self._read(self._directory / f"{self._ca.key_id.hex()}.crl")
        with suppress(ValidationError, ValueError, TypeError, AttributeError):
            if signed_by(der, self._ca.spki):
                return encode.read_crl(der)
        return None

    def _published_object(self, extension: str) -> cms.UnverifiedSignedData | None:
        """Whoever has an EE certificate from this CA can sign anything, so it must also be one for this very URI."""
        name = f"{self._ca.key_id.hex()}.{extension}"
        der, store = self._read(self._directory / name), store_of(self._ca.der)
        with suppress(ValidationError):
            signed = cms.UnverifiedSignedData(der, [])
            ee = signed.read_signer(Role.PUBLISHED_EE, [])
            is_for_this_uri = self._state.repository_uri + name in ee.sia.signed_objects
            if is_for_this_uri and isinstance(store, X509Store) and store.verify_cms(der, signed.content) is None:
                return signed
        return None

    def _published_manifest(self) -> _Manifest | None:
        signed = self._published_object("mft")
        with suppress(ValidationError):
            if signed:
                return _Manifest(signed.read_signer(Role.PUBLISHED_EE, []), read_manifest(signed.content, []))
        return None

    def _published_children(self, manifest: UnverifiedManifest) -> dict[bytes, UnverifiedCertificate]:
        children = {}
        for name, digest in manifest.files.items():
            der = self._read(self._directory / name.decode()) if name.endswith(b".cer") else b""
            with suppress(ValidationError):
                if sha256(der).digest() == digest and signed_by(der, self._ca.spki):
                    child = UnverifiedCertificate(der, [])
                    children[child.key_id] = child
        return children
