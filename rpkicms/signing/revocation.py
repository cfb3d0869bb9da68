"""Revoking, which includes putting a new certificate in the place of an old one."""

import time
from collections.abc import Iterable

from ..errors import SigningError
from ..inputs import sources
from ..jobs import Source
from ..profile.certificate import UnverifiedCertificate
from ..profile.file_types import FileType
from ..profile.keys import signed_by
from ..rules import limits
from ..rules.catalogue import Rule
from ..rules.violations import Violation
from ..support.times import rfc3339
from ..verdict import Finding
from .errors import exists, expect_file_type, reading
from .folder import Folder
from .issuance_log import IssuanceLog, IssuedCertificate, certificates_in, entry_for
from .signers import BACKDATING
from .transaction import Transaction


class Revoked(list[int]):
    """The serials that were revoked. `warnings` has a finding for each that the CA's record lacks."""

    warnings: tuple[Finding, ...] = ()


def issued_in(folder: Folder, own: UnverifiedCertificate, source: Source) -> list[IssuedCertificate]:
    """The certificates in a file that this CA issued."""
    label = sources.label_of(source)
    with reading(label or "the object"):
        der = expect_file_type(
            sources.read_der(source, limits.REPOSITORY_FILE_BYTES), FileType.CMS, FileType.CERTIFICATE
        )
        found = [
            entry_for(c, kind) for c, kind in certificates_in(der) if c.spki != own.spki and signed_by(c.der, own.spki)
        ]
    if not found:
        raise SigningError(Rule.SIGN_CERTIFICATE, f"{label or 'it'} was not issued by {folder.path}")
    return found


def revoke(transaction: Transaction, folder: Folder, targets: Iterable[int | IssuedCertificate]) -> list[Violation]:
    """Warns of each bare serial that the record lacks. An entry that it lacks is added, so its expiry is known."""
    transaction.upgrade(folder)
    state, record, violations = transaction.lock(folder), IssuanceLog(folder), []
    for target in dict.fromkeys(targets):
        serial = target if isinstance(target, int) else target.serial
        known = record.find(serial)
        if known is None and isinstance(target, IssuedCertificate):
            transaction.record(folder, target)
        elif known is None:
            message = (
                f"serial {serial:x} is not in the record that {folder.path} has kept since "
                f"{rfc3339(state.recorded_since)}; it is revoked all the same, but check that it is the one you meant"
            )
            violations.append(Violation(Rule.CA_SERIAL_UNKNOWN, message))
        if serial not in state.revoked and not (known and known.revoked_at):
            state.revoked[serial], state.changed = int(time.time()) - BACKDATING, True
    transaction.save(folder, state)
    return violations


def store(transaction: Transaction, folder: Folder, name: str, der: bytes, replace: bool) -> None:
    """Keeps a child's certificate or the anchor object for publication, and revokes the one that it replaces."""
    transaction.lock(folder)
    if folder.has(name):
        if not replace:
            raise exists(folder.path / name)
        revoke(transaction, folder, issued_in(folder, folder.certificate(), folder.path / name))
    state = transaction.lock(folder)
    state.changed = True
    transaction.save(folder, state)
    transaction.write(folder, name, der)
