"""Writes a CA's CRL, manifest and children into a cache."""

import time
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
from .signers import CaKey, Lifetime, Validity, validity_for
from .transaction import Transaction

_LONGEST_WAIT = 2  # seconds


def publish(
    transaction: Transaction, folder: Folder, ca_key: CaKey, cache: Path, lifetime: Lifetime, replace: bool
) -> int:
    """Issue the next CRL and manifest, write the publication point below `cache`, and return their number."""
    manifest_key = ca_key.object_key()
    state = transaction.lock(folder)
    certificate = folder.certificate()
    stem = certificate.key_id.hex()
    validity = _next_validity(state, lifetime)
    this_update, next_update = validity
    directory = cache.joinpath(*uris.segments(state.repository_uri))
    sia = [(oids.SIGNED_OBJECT, f"{state.repository_uri}{stem}.mft")]
    manifest_ee = ca_key.issue(manifest_key.spki, encode.INHERIT_ALL, validity, sia=sia)
    anchor_paths = _anchor_paths(cache, state, certificate, replace)
    files = folder.current_children(state)
    withdrawn = folder.children().keys() - files.keys()
    with writing(directory):
        directory.mkdir(parents=True, exist_ok=True)

    # The number is saved before anything bears it, and outside the journal, so it can be skipped but never reused.
    transaction.upgrade(folder)
    state.number += 1
    state.this_update = this_update
    state.changed = True
    folder.write(STATE, state.encoded())

    revoked = {serial: min(date, this_update) for serial, date in state.revoked.items()}
    crl = encode.revocation_list(ca_key.issuing, state.number, this_update, next_update, revoked)
    files[f"{stem}.crl"] = crl
    transaction.write(folder, CRL, crl)
    if certificate.has_resources:  # Only a registry root has none, and it publishes no manifest.
        hashes = {name: sha256(der).digest() for name, der in files.items()}
        content = encode.manifest(state.number, this_update, next_update, hashes)
        manifest = wrap(oids.MANIFEST, content, manifest_key, manifest_ee)
        files[f"{stem}.mft"] = manifest
        entry = entry_for(UnverifiedCertificate(manifest_ee, []), "manifest", f"number {state.number}")
        transaction.record(folder, entry)
        transaction.write(folder, MANIFEST, manifest)
    elif folder.has(ANCHOR_OBJECT):
        files[f"{stem}.tao"] = folder.read(ANCHOR_OBJECT)
    _retire_revocations(folder, state)
    state.next_update = next_update
    state.changed = False
    transaction.save(folder, state)

    outputs = [(path, certificate.der) for path in anchor_paths]
    outputs += [(directory / name, der) for name, der in files.items()]
    for path, der in outputs:
        with writing(path):
            path.parent.mkdir(parents=True, exist_ok=True)
        transaction.put(path, der)
    for name in withdrawn:
        transaction.remove(directory / name)
    return state.number


def _next_validity(state: State, lifetime: Lifetime) -> Validity:
    """Choose thisUpdate and nextUpdate, and sleep if thisUpdate is still a moment ahead.

    Each thisUpdate must be later than the one before (RFC 9286 §4.2.1).
    """
    requested = validity_for(lifetime)
    this_update = max(requested.not_before, state.this_update + 1)
    if this_update > time.time() + _LONGEST_WAIT:
        raise SigningError(Rule.SIGN_VALUE, "the clock is behind the time of the last publication")
    time.sleep(max(0, this_update - time.time()))
    return Validity(this_update, requested.not_after)


def _retire_revocations(folder: Folder, state: State) -> None:
    """Move the revocations of expired certificates from the state to the issuance log, so that later CRLs omit them.

    An entry may go once it has been on a CRL issued after its certificate expired (RFC 5280 §3.3), as this CRL is.
    """
    log = IssuanceLog(folder)
    for serial in list(state.revoked):
        entry = log.find(serial)
        if entry and entry.not_after < state.this_update:
            revoked_at = state.revoked.pop(serial)
            log.put(entry._replace(revoked_at=revoked_at))


def _anchor_paths(cache: Path, state: State, certificate: UnverifiedCertificate, replace: bool) -> list[Path]:
    """Return where a self-signed certificate goes: at its URI, and where rpki-client looks for an anchor."""
    if not certificate.self_issued:
        return []
    segments = uris.segments(str(state.certificate_uri))
    paths = [cache.joinpath(*segments), cache / "ta" / state.name / segments[-1]]
    for path in paths:
        if _is_taken_by_another(path, certificate.spki) and not replace:
            raise exists(f"{path}, which is another anchor's,")
    return paths


def _is_taken_by_another(path: Path, spki: bytes) -> bool:
    """Return whether the path holds anything but a certificate for this key."""
    try:
        if not path.exists():
            return False
        return UnverifiedCertificate(sources.read(path, limits.OBJECT_BYTES), []).spki != spki
    except ValidationError:
        return True
