"""Revokes certificates, either on request or because a new one takes the place of an old one."""

import time
from collections.abc import Iterable

from ...errors import SigningError
from ...inputs import sources
from ...jobs import Source
from ...profile.certificate import UnverifiedCertificate
from ...profile.file_types import FileType
from ...profile.keys import signed_by
from ...rules import limits
from ...rules.catalogue import Rule
from ...rules.violations import Violation
from ...support.times import rfc3339
from ...verdict import Finding
from ..errors import exists, expect_file_type, reading
from ..issued import IssuedCertificate, certificates_in, entry_for
from ..signers import backdated
from .folder import CHILDREN, Folder, child_file
from .issuance_log import IssuanceLog
from .transaction import Transaction


class Revoked(list[int]):
    """The serials that were revoked. `warnings` has a finding for each that may not be the one that was meant."""

    warnings: tuple[Finding, ...] = ()


def issued_in(folder: Folder, ca: UnverifiedCertificate, source: Source) -> list[IssuedCertificate]:
    """Return entries for the certificates in a file that this CA issued. It is an error if there are none."""
    label = sources.label_of(source)
    with reading(label or "the object"):
        der = sources.read_der(source, limits.REPOSITORY_FILE_BYTES)
        expect_file_type(der, FileType.CMS, FileType.CERTIFICATE)
        entries = [
            entry_for(certificate, use)
            for certificate, use in certificates_in(der)
            if certificate.spki != ca.spki and signed_by(certificate.der, ca.spki)
        ]
    if not entries:
        raise SigningError(Rule.SIGN_CERTIFICATE, f"{label or 'it'} was not issued by {folder.path}")
    return entries


def revoke(transaction: Transaction, folder: Folder, targets: Iterable[int | IssuedCertificate]) -> list[Violation]:
    """Put the targets on the next CRL, and return a warning for each bare serial that the issuance log lacks.

    A certificate that the log lacks is added to it, so that its expiry is known.
    """
    transaction.upgrade(folder)
    state = transaction.lock(folder)
    log = IssuanceLog(folder)
    violations = []
    for target in dict.fromkeys(targets):
        serial = target if isinstance(target, int) else target.serial
        logged = log.find(serial)
        if logged is None and isinstance(target, IssuedCertificate):
            transaction.record(folder, target)
        elif logged is None:
            message = (
                f"serial {serial:x} is not in the record that {folder.path} has kept since "
                f"{rfc3339(state.recorded_since)}; it is revoked all the same, but check that it is the one you meant"
            )
            violations.append(Violation(Rule.CA_SERIAL_UNKNOWN, message))
        earlier = logged.revoked_at if logged else None
        has_left_the_crl = logged is not None and earlier is not None and logged.not_after < time.time()
        if serial not in state.revoked and not has_left_the_crl:
            state.revoked[serial] = earlier or backdated(time.time())
            state.changed = True
    transaction.save(folder, state)
    return violations


def for_the_same_keys(
    transaction: Transaction, folder: Folder, targets: Iterable[int | IssuedCertificate]
) -> tuple[list[IssuedCertificate], list[Violation]]:
    """Return the certificate that is to be published for each child among the targets, if that is another one.

    After a kill or a restore, a child can hold an unrevoked certificate that is not the one in its parent's folder.
    Revoking a certificate again ends nothing, so a child that lives on under a later one only gets a warning.
    """
    state, log = transaction.lock(folder), IssuanceLog(folder)
    entries = [log.find(target) if isinstance(target, int) else log.find(target.serial) or target for target in targets]
    named = {entry.serial: entry for entry in entries if entry and entry.kind == "ca-cert"}
    others, violations = [], []
    for entry in named.values():
        name = f"{CHILDREN}/{entry.key_id}.cer"
        if not folder.has(name):
            continue
        current = entry_for(folder.certificate(name), "ca-cert")
        if current.serial in named:
            continue
        if entry.status(state.revoked) != "revoked":
            others.append(current)
        elif current.status(state.revoked) == "current":
            message = (
                f"serial {entry.serial:x} had been replaced, so the child CA in {current.about} is still valid; "
                f"to end it, revoke serial {current.serial:x}"
            )
            violations.append(Violation(Rule.CA_CHILD_CURRENT, message))
    return others, violations


def revival(transaction: Transaction, folder: Folder, key_id: bytes) -> list[Violation]:
    """Warn if a new certificate for this key would make a revoked child valid again."""
    log, name, revoked = IssuanceLog(folder), child_file(key_id), transaction.lock(folder).revoked
    if folder.has(name):
        latest = folder.certificate(name)
        earlier = [log.find(latest.serial) or entry_for(latest, "ca-cert")]
    else:  # After a restore, only the log may know the child.
        earlier = [one for one in log.entries().values() if one.kind == "ca-cert" and one.key_id == key_id.hex()]
    entry = next((one for one in earlier if one.status(revoked) == "revoked"), None)
    if entry is None:
        return []
    message = (
        f"the child CA in {entry.about} had been revoked, and this makes it and all that it signed valid again; "
        "if that is wrong, revoke the new certificate before you publish"
    )
    return [Violation(Rule.CA_CHILD_REVIVED, message)]


def store(transaction: Transaction, folder: Folder, name: str, der: bytes, replace: bool) -> None:
    """Store a child's certificate or the anchor object for publication, and revoke the one that it replaces."""
    transaction.lock(folder)
    if folder.has(name):
        if not replace:
            raise exists(folder.path / name)
        revoke(transaction, folder, issued_in(folder, folder.certificate(), folder.path / name))
    state = transaction.lock(folder)  # The state is read after `revoke`, which may have saved a new one.
    state.changed = True
    transaction.save(folder, state)
    transaction.write(folder, name, der)
