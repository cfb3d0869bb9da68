"""Notices that a CA has published more than its folder knows, as after a restore from a backup, and catches up.

Only what the CA itself signed counts. Where the folder and the publication disagree on whether something is revoked,
it is revoked. What is taken over is a fact already, so it is written outside the journal.
"""

import os
import time
from contextlib import suppress
from hashlib import sha256
from pathlib import Path
from typing import NamedTuple

from ..._ossl.crypto import X509Store, store_of
from ...errors import SigningError
from ...profile import cms
from ...profile.certificate import Role, UnverifiedCertificate
from ...profile.crl import UnverifiedCrl, read_crl, revocation_dates
from ...profile.keys import signed_by
from ...profile.manifest import UnverifiedManifest, read_manifest
from ...repository.files import Place, describe_error, read_file
from ...rules.catalogue import Rule
from ...rules.violations import ValidationError, Violation
from ...support import oids
from ...support.interruptions import unless_alarm
from ...support.options import option
from ...support.text import printable
from ..errors import reading
from ..issued import CertificateUse, IssuedCertificate, entry_for
from ..signers import BACKDATING
from .folder import ANCHOR_OBJECT, CERTIFICATE, STATE, TAKEOVER, Folder, State, child_file
from .issuance_log import IssuanceLog

_REVOKED = "{} may have been revoked before, so it is revoked now; if that is wrong, issue it again"
_DIFFERS = "{} is not as it was published, and is kept; check that it had not been revoked, or given fewer resources"


class _Manifest(NamedTuple):
    ee: UnverifiedCertificate
    content: UnverifiedManifest


class Takeover:
    """The caller holds the lock. `state` and `entries`, which is the issuance log, are kept in step with the folder."""

    def __init__(
        self, folder: Folder, state: State, entries: dict[int, IssuedCertificate], directory: Path, replace: bool
    ) -> None:
        self._folder, self._state, self._entries = folder, state, entries
        self._directory, self._replace = directory, replace
        self._ca = folder.certificate()
        self._crl, self._manifest = self._published_crl(), self._published_manifest()
        self._on_crl = revocation_dates(self._crl) if self._crl else {}

    def warnings(self) -> list[Violation]:
        """Return what the operator has yet to be told. Call this after `catch_up`."""
        violations = [Violation(Rule.CA_BEHIND, message) for message in self._untold()]
        if self._state.next_update and not (self._crl or self._manifest):
            message = (
                f"{self._folder.path} has published before, but {self._directory} holds nothing of its own. If this "
                "folder is from a backup, this publication undoes what was revoked since: do not serve it, but copy "
                "the live repository into the cache and publish again"
            )
            violations.append(Violation(Rule.CA_CACHE_EMPTY, message))
        return violations

    def _untold(self) -> list[str]:
        """A takeover lasts even if its publication fails, so its warnings are kept until one succeeds."""
        return self._folder.read(TAKEOVER).decode(errors="replace").splitlines() if self._folder.has(TAKEOVER) else []

    def catch_up(self, anchor_paths: list[Path]) -> None:
        """Raise if the publication point is further on than the folder. With `replace`, go on from there instead."""
        state, crl, manifest = self._state, self._crl, self._manifest
        number = max((crl.number or 0) if crl else 0, manifest.content.number if manifest else 0)
        unknown = {serial: date for serial, date in self._on_crl.items() if not self._is_revoked(serial)}
        is_unrecorded = manifest is not None and self._is_missing_from_the_log(manifest.ee)
        if number <= state.number and not unknown and not is_unrecorded:
            return

        facts = f"{self._directory} holds number {number}, and {self._folder.path} has reached {state.number}"
        if unknown:
            facts += f"; its CRL has serials that the folder lacks ({len(unknown)})"
        elif is_unrecorded:
            facts += "; the folder has no record of that manifest"
        if not self._replace:
            advice = f"if this is the only copy of the CA, use {option('--force')} to go on from what was published"
            raise SigningError(Rule.CA_BEHIND, f"{facts}. The folder is probably from a backup; {advice}")

        why = "To be safe," if crl else "Its CRL is missing or damaged, so"
        messages = [f"{facts}, so it goes on from there. {why} revoke again all that was revoked since the backup"]
        messages += self._take_children() + self._take_anchor_object()
        lines = dict.fromkeys([*self._untold(), *map(printable, messages)])
        self._folder.write(TAKEOVER, "".join(f"{line}\n" for line in lines).encode())
        state.revoked.update(unknown)
        state.number = max(state.number, number)
        state.this_update = max(state.this_update, self._published_at())
        for path in anchor_paths:
            self._take_own_certificate(path)
        state.changed = True
        self._folder.write(STATE, state.encoded())
        if manifest:  # This comes last, since its absence from the log may be the only sign of the restore.
            self._record(manifest.ee, "manifest", f"number {manifest.content.number}")

    def _is_missing_from_the_log(self, ee: UnverifiedCertificate) -> bool:
        """A folder that began in format 1 has no entries for what it issued before its log began."""
        is_due_there = ee.not_before + BACKDATING >= self._state.recorded_since
        return is_due_there and not IssuanceLog(self._folder).file(ee.serial).exists()

    def _published_at(self) -> int:
        return max(
            self._crl.this_update if self._crl else 0, self._manifest.content.this_update if self._manifest else 0
        )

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

    def _take_children(self) -> list[str]:
        """A child is known by its key, since each side may have renewed it."""
        own = {child.key_id: child for child in self._folder.children().values()}
        published = self._published_children()
        keys_on_crl = {entry.key_id for serial, entry in self._entries.items() if serial in self._on_crl}
        messages = []
        for key_id, child in (own | published).items():
            what = f"the child CA in {entry_for(child, 'ca-cert').about}"
            if key_id in published:
                self._record(child, "ca-cert")
                messages += self._settle(what, own.get(key_id), child, child_file(key_id), child.der)
            elif not self._is_revoked(child.serial):
                is_listed = (
                    self._manifest is not None and f"{key_id.hex()}.cer".encode() in self._manifest.content.files
                )
                if key_id.hex() in keys_on_crl and not is_listed:
                    self._revoke(child)
                    messages.append(_REVOKED.format(what))
                else:
                    messages.append(_DIFFERS.format(what))
        return messages

    def _take_anchor_object(self) -> list[str]:
        signed = self._published_object("tao")
        if signed is None or signed.content_type != oids.ANCHOR_OBJECT:
            return []
        theirs, ours = signed.read_signer(Role.PUBLISHED_EE, []), None
        if self._folder.has(ANCHOR_OBJECT):
            with reading(str(self._folder.path / ANCHOR_OBJECT)):
                ours = cms.UnverifiedSignedData(self._folder.read(ANCHOR_OBJECT), []).read_signer(Role.PUBLISHED_EE, [])
        self._record(theirs, "anchor-object")
        return self._settle("the anchor object", ours, theirs, ANCHOR_OBJECT, signed.der)

    def _settle(
        self, what: str, ours: UnverifiedCertificate | None, theirs: UnverifiedCertificate, name: str, published: bytes
    ) -> list[str]:
        """Keep at most one of two certificates for the same thing. The folder's is in the file `name`."""
        if ours is None or ours.serial == theirs.serial:
            self._folder.write(name, published)
            return []
        if self._is_revoked(ours.serial) or theirs.serial in self._on_crl:
            self._revoke(ours)
            self._revoke(theirs)
            return [_REVOKED.format(what)]
        if self._was_replaced(ours, theirs):
            self._revoke(ours)
            self._folder.write(name, published)
            return []
        self._revoke(theirs)
        return [_DIFFERS.format(what)]

    def _was_replaced(self, ours: UnverifiedCertificate, theirs: UnverifiedCertificate) -> bool:
        """Return whether theirs took the place of ours after the backup. If not, ours was issued since the restore."""
        if self._crl is None:
            return ours.not_before <= theirs.not_before
        return ours.serial in self._on_crl or ours.not_after < self._published_at()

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
        except unless_alarm(OSError) as error:
            message = f"{describe_error(place, error)}; it may be a later publication, so mend it or remove it"
            raise SigningError(Rule.CA_BEHIND, message) from None

    def _published_crl(self) -> UnverifiedCrl | None:
        der = self._read(self._directory / f"{self._ca.key_id.hex()}.crl")
        with suppress(ValidationError, ValueError, TypeError):
            if signed_by(der, self._ca.spki):
                return read_crl(der, [])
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

    def _published_children(self) -> dict[bytes, UnverifiedCertificate]:
        """Return the children that the manifest lists, or all in the directory if there is no manifest."""
        digests = self._manifest.content.files if self._manifest else None
        children = {}
        for path in self._directory.glob("*.cer"):
            name = os.fsencode(path.name)
            if digests is not None and name not in digests:
                continue
            der = self._read(path)
            with suppress(ValidationError):
                if (digests is None or sha256(der).digest() == digests[name]) and signed_by(der, self._ca.spki):
                    child = UnverifiedCertificate(der, [])
                    if not child.self_issued:
                        children[child.key_id] = child
        return children
