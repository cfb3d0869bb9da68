"""Writes a CA's CRL, manifest and children into a cache."""

import shlex
import time
from collections.abc import Container, Iterable
from contextlib import suppress
from hashlib import sha256
from pathlib import Path

from ...errors import SigningError
from ...inputs import sources
from ...profile import uris
from ...profile.certificate import UnverifiedCertificate
from ...profile.crl import read_crl
from ...profile.keys import signed_by
from ...rules import limits
from ...rules.catalogue import Rule
from ...rules.violations import ValidationError, Violation
from ...support import oids
from ...support.options import option
from ...support.times import FOREVER, rfc3339
from ...verdict import Finding
from .. import encode
from ..errors import exists, writing
from ..issued import IssuedCertificate, entry_for
from ..objects import wrap
from ..signers import CaKey, Lifetime, Validity, backdated, check_current, findings, validity_for
from .folder import ANCHOR_OBJECT, CRL, MANIFEST, STATE, TAKEOVER, Folder, State
from .issuance_log import IssuanceLog, lost_revocations
from .renewal import ending_soon
from .takeover import Takeover
from .transaction import Transaction, incomplete_change

_LONGEST_WAIT = 2  # seconds


class Published(int):
    """The number of the new CRL and manifest. `warnings` has what the CA's operator should know."""

    warnings: tuple[Finding, ...] = ()


def publish(
    transaction: Transaction, folder: Folder, ca_key: CaKey, cache: Path, lifetime: Lifetime, replace: bool
) -> Published:
    """Issue the next CRL and manifest, and write the publication point below `cache`.

    Each CRL is worked out afresh from the state and the issuance log, so no earlier run can keep anything off it.
    """
    manifest_key = ca_key.object_key()
    state = transaction.lock(folder)
    certificate = folder.certificate()
    check_current(certificate)
    stem = certificate.key_id.hex()
    anchor_paths = _anchor_paths(cache, state, certificate, replace)
    directory = cache.joinpath(*uris.segments(state.repository_uri))
    validity_for(lifetime)  # This refuses a bad one before anything is written.
    with writing(directory):
        directory.mkdir(parents=True, exist_ok=True)
    transaction.upgrade(folder)
    log = IssuanceLog(folder)
    entries = log.entries()

    takeover = Takeover(folder, state, entries, directory, replace)
    takeover.catch_up(anchor_paths)
    violations = takeover.warnings() + _revoked_by_parent(folder, state, certificate, cache)
    transaction.drop(folder, TAKEOVER)
    certificate = folder.certificate()  # An anchor may have taken over a later one.
    violations += _check_clock(state, replace)
    validity = _next_validity(state, lifetime)
    this_update, next_update = validity
    state.revoked.update(lost_revocations(state, entries.values(), this_update))
    revoked = _replaced_manifests(entries.values(), min(state.this_update, this_update)) | state.revoked
    revoked = {serial: min(date, this_update) for serial, date in revoked.items()}

    sia = [(oids.SIGNED_OBJECT, f"{state.repository_uri}{stem}.mft")]
    manifest_ee = ca_key.issue(manifest_key.spki, encode.INHERIT_ALL, validity, sia=sia)
    files = folder.current_children(state)
    withdrawn = folder.children().keys() - files.keys()

    # The number is saved before anything bears it, and outside the journal, so it can be skipped but never reused.
    state.number += 1
    state.this_update = this_update
    state.changed = True
    folder.write(STATE, state.encoded())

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
    _retire_revocations(log, entries, state)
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
    published = Published(state.number)
    published.warnings = findings(violations + ending_soon(folder, certificate) + incomplete_change(folder))
    return published


def _revoked_by_parent(
    folder: Folder, state: State, certificate: UnverifiedCertificate, cache: Path
) -> list[Violation]:
    """Warn if the parent's CRL in this cache lists the CA's own certificate, as after a restore of the child."""

    def path_of(uri: object) -> Path:
        return cache.joinpath(*uris.segments(str(uri)))

    revoked: Container[int] = ()
    for uri in certificate.crl_uris[:1]:
        with suppress(ValidationError):
            crl = read_crl(sources.read(path_of(uri), limits.REPOSITORY_FILE_BYTES), [])
            revoked = crl.revoked if crl.aki == certificate.aki else ()
    if certificate.serial not in revoked:
        return []
    advice = "install a later one, or have the parent issue its request again"
    with suppress(ValidationError):
        path = path_of(state.certificate_uri)
        successor = UnverifiedCertificate(sources.read(path, limits.OBJECT_BYTES), [])
        parent = UnverifiedCertificate(sources.read(path_of(certificate.aia_uris[0]), limits.OBJECT_BYTES), [])
        is_parents = parent.key_id == certificate.aki and signed_by(successor.der, parent.spki)
        if is_parents and successor.spki == certificate.spki and successor.serial not in revoked:
            command = shlex.join(["rpkicms", "ca", "install", str(folder.path), str(path), "--force"])
            advice = f"the folder is probably from before a renewal, so take the later one with `{command}`"
    return [Violation(Rule.CA_REVOKED, f"the parent of {folder.path} has revoked its certificate; {advice}")]


def _replaced_manifests(entries: Iterable[IssuedCertificate], since: int) -> dict[int, int]:
    """Return the certificates of earlier manifests (RFC 9286 §5.1), but for those that had expired by this time.

    Each is dated to the start of the next. The last is replaced only now, so its date lies ahead.
    """
    manifests = sorted((entry for entry in entries if entry.kind == "manifest"), key=lambda entry: entry.not_before)
    dates = [*(entry.not_before for entry in manifests[1:]), FOREVER]
    return {entry.serial: date for entry, date in zip(manifests, dates, strict=False) if entry.not_after >= since}


def is_dated_ahead(state: State) -> bool:
    return state.this_update + 1 > time.time() + _LONGEST_WAIT


def _check_clock(state: State, replace: bool) -> list[Violation]:
    """Raise if the last publication lies in the future. With `replace` it was that clock which was wrong."""
    if not is_dated_ahead(state):
        return []
    facts = f"the last publication is dated {rfc3339(state.this_update)}, but it is {rfc3339(int(time.time()))} here"
    if not replace:
        advice = f"if this clock is wrong, set it; if the earlier one was, use {option('--force')}"
        raise SigningError(Rule.SIGN_VALUE, f"the clock is behind: {facts}; {advice}")
    state.this_update = backdated(time.time()) - 1
    return [Violation(Rule.CA_CLOCK, f"{facts}, so this one goes back in time")]


def _next_validity(state: State, lifetime: Lifetime) -> Validity:
    """Choose thisUpdate and nextUpdate, and sleep if thisUpdate is still a moment ahead.

    Each thisUpdate must be later than the one before (RFC 9286 §4.2.1).
    """
    requested = validity_for(lifetime)
    this_update = max(requested.not_before, state.this_update + 1)
    time.sleep(max(0, this_update - time.time()))
    return Validity(this_update, requested.not_after)


def _retire_revocations(log: IssuanceLog, entries: dict[int, IssuedCertificate], state: State) -> None:
    """Move the revocations of expired certificates from the state to the issuance log, so that later CRLs omit them.

    An entry may go once it has been on a CRL issued after its certificate expired (RFC 5280 §3.3), as this CRL is.
    The log keeps it, so it comes back if the clock proves to have been ahead.
    """
    for serial in list(state.revoked):
        entry = entries.get(serial)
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
