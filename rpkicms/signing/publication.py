"""Writes a CA's CRL, manifest and children into a cache."""

import time
from contextlib import suppress
from hashlib import sha256
from pathlib import Path

from ..errors import SigningError
from ..inputs import sources
from ..profile import uris
from ..profile.certificate import UnverifiedCertificate
from ..rules import limits
from ..rules.catalogue import Rule
from ..rules.violations import ValidationError
from ..support import oids
from . import encode
from .errors import exists, writing
from .folder import ANCHOR_OBJECT, CRL, MANIFEST, STATE, Folder, State
from .issuance_log import IssuanceLog, entry_for
from .objects import wrap
from .signers import CaKey, Lifetime, validity_for
from .transaction import Transaction


def publish(
    transaction: Transaction, folder: Folder, ca_key: CaKey, cache: Path, lifetime: Lifetime, replace: bool
) -> int:
    key = ca_key.object_key()
    state, own = transaction.lock(folder), folder.certificate()
    stem = own.key_id.hex()
    start, end = validity_for(lifetime)
    start = max(start, state.this_update + 1)  # RFC 9286 §4.2.1: each is later than the last
    if start > time.time() + 2:
        raise SigningError(Rule.SIGN_VALUE, "the clock is behind the time of the last publication")
    time.sleep(max(0, start - time.time()))
    place = cache.joinpath(*uris.segments(state.repository_uri))
    sia = [(oids.SIGNED_OBJECT, f"{state.repository_uri}{stem}.mft")]
    manifest_ee = ca_key.issue(key.spki, encode.INHERIT_ALL, (start, end), sia=sia)
    anchors = _anchor_paths(cache, state, own, replace)
    files = folder.current_children(state)
    withdrawn = folder.children().keys() - files.keys()
    with writing(place):
        place.mkdir(parents=True, exist_ok=True)

    # The number is saved before anything bears it, and outside the journal, so it can be skipped but never reused.
    transaction.upgrade(folder)
    state.number, state.this_update, state.changed = state.number + 1, start, True
    folder.write(STATE, state.encoded())

    revoked = {serial: min(date, start) for serial, date in state.revoked.items()}
    files[f"{stem}.crl"] = encode.revocation_list(ca_key.issuing, state.number, start, end, revoked)
    transaction.write(folder, CRL, files[f"{stem}.crl"])
    if own.has_resources:
        content = encode.manifest(state.number, start, end, {name: sha256(der).digest() for name, der in files.items()})
        files[f"{stem}.mft"] = wrap(oids.MANIFEST, content, key, manifest_ee)
        transaction.record(
            folder, entry_for(UnverifiedCertificate(manifest_ee, []), "manifest", f"number {state.number}")
        )
        transaction.write(folder, MANIFEST, files[f"{stem}.mft"])
    elif folder.has(ANCHOR_OBJECT):
        files[f"{stem}.tao"] = folder.read(ANCHOR_OBJECT)
    _retire_revocations(folder, state)
    state.next_update, state.changed = end, False
    transaction.save(folder, state)

    for path, der in [*((path, own.der) for path in anchors), *((place / name, der) for name, der in files.items())]:
        with writing(path):
            path.parent.mkdir(parents=True, exist_ok=True)
        transaction.put(path, der)
    for name in withdrawn:
        transaction.remove(place / name)
    return state.number


def _retire_revocations(folder: Folder, state: State) -> None:
    """RFC 5280 §3.3: an entry may go once it has been on a CRL issued after its certificate expired, as this one is."""
    record = IssuanceLog(folder)
    for serial in list(state.revoked):
        if (entry := record.find(serial)) and entry.not_after < state.this_update:
            record.put(entry._replace(revoked_at=state.revoked.pop(serial)))


def _anchor_paths(cache: Path, state: State, own: UnverifiedCertificate, replace: bool) -> list[Path]:
    """An anchor goes at its URI, and where rpki-client looks for it."""
    if not own.self_issued:
        return []
    segments = uris.segments(str(state.certificate_uri))
    places = [cache.joinpath(*segments), cache / "ta" / state.name / segments[-1]]
    for path in places:
        with suppress(ValidationError):
            if not path.exists() or UnverifiedCertificate(sources.read(path, limits.OBJECT_BYTES), []).spki == own.spki:
                continue
        if not replace:
            raise exists(f"{path}, which is another anchor's,")
    return places
