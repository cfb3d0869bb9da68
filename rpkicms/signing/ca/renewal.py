"""Issues a new certificate for a CA's existing key, and warns of what the new one no longer covers."""

import time
from collections.abc import Iterable

from ...errors import SigningError
from ...profile.certificate import UnverifiedCertificate
from ...resources import Resources, ResourceSet, format_resources
from ...rules.catalogue import Rule
from ...rules.violations import Violation
from ...support.options import option
from ...support.text import join_first
from ...support.times import parse_time, rfc3339
from .. import encode
from ..issued import IssuedCertificate, entry_for, listed_resources
from ..keys import Key
from ..objects import self_check
from ..signers import ONE_YEAR, CaKey, Lifetime, Signed, Validity, to_signed, validity_for
from .folder import CERTIFICATE, Folder, child_file
from .issuance_log import IssuanceLog
from .revocation import revoke, store
from .transaction import Transaction

_END_OF_TIME = parse_time("9999-12-31T23:59:59Z")
_NOTICE_SECONDS = 30 * 86400


def renewed_validity(old: UnverifiedCertificate, lifetime: Lifetime | None, ceiling: int = _END_OF_TIME) -> Validity:
    """Choose the validity of the certificate that replaces `old`.

    Without a `lifetime` it lasts as long as the old one did, up to `ceiling`. But it lasts at least a year, and never
    ends sooner than the old one.
    """
    if lifetime is not None:
        return validity_for(lifetime)
    one_year = validity_for(ONE_YEAR)
    old_duration = old.not_after - old.not_before
    preferred_end = min(one_year.not_before + old_duration, ceiling)
    return Validity(one_year.not_before, max(one_year.not_after, old.not_after, preferred_end))


def ending_soon(folder: Folder, certificate: UnverifiedCertificate) -> list[Violation]:
    """Warn in the last thirty days of a CA's certificate, or in the last quarter of one that is short-lived."""
    notice = min(_NOTICE_SECONDS, (certificate.not_after - certificate.not_before) // 4)
    if not 0 <= certificate.not_after - time.time() < notice:
        return []
    message = f"{folder.path} expires at {rfc3339(certificate.not_after)}, and all that it signed with it; renew it"
    return [Violation(Rule.CA_EXPIRING, message)]


def self_signed(key: Key, resources: ResourceSet, validity: Validity, sia: encode.Access) -> bytes:
    """Issue the certificate of a trust anchor or of a registry root."""
    issuer = encode.Issuing(key=key, name=encode.name_for(key.spki), certificate_uri="", crl_uri="")
    der = encode.certificate(
        issuer,
        key.spki,
        serial=encode.random_serial(),
        start=validity.not_before,
        end=validity.not_after,
        resources=resources,
        ca=True,
        sia=sia,
    )
    self_check(der)
    return der


def renew_self_signed(
    transaction: Transaction, folder: Folder, key: Key, resources: ResourceSet | None, lifetime: Lifetime | None
) -> Signed:
    """Renew a trust anchor or a registry root. If `resources` is None, it keeps those that it has."""
    state = transaction.lock(folder)
    old = folder.certificate()
    if resources is None:
        resources = listed_resources(old)
    elif not old.has_resources:
        raise SigningError(Rule.SIGN_VALUE, "a registry root has no resources")
    der = self_signed(key, resources, renewed_validity(old, lifetime), old.sia.descriptions())
    state.changed = True
    transaction.save(folder, state)
    new = UnverifiedCertificate(der, [])
    violations = install_certificate(transaction, folder, der)
    if old.not_before > time.time():  # An anchor cannot be revoked, and of several issues the latest counts.
        message = (
            f"the certificate that this replaces is dated {rfc3339(old.not_before)}, and from then on a verifier that "
            "has kept it will prefer it; renew once more after that time"
        )
        violations.append(Violation(Rule.CA_CLOCK, message))
    return to_signed(der, new, violations)


def renew_child(
    transaction: Transaction,
    folder: Folder,
    parent: Folder,
    ca_key: CaKey,
    resources: ResourceSet | None,
    lifetime: Lifetime | None,
) -> Signed:
    """Have the parent, whose key is `ca_key`, issue a new certificate and revoke the old one, then install the new one.

    The caller has locked the child before the parent. If `resources` is None, the child keeps those that it has.
    """
    state, parent_state = transaction.lock(folder), transaction.lock(parent)
    installed = folder.certificate()
    name = child_file(installed.key_id)
    # The two copies differ if the parent has issued again meanwhile. It is the parent's that counts.
    parent_has_copy = parent.has(name)
    old = parent.certificate(name) if parent_has_copy else installed
    old_entry = IssuanceLog(parent).find(old.serial) or entry_for(old, "ca-cert")
    if old_entry.status(parent_state.revoked) == "revoked":
        advice = f"to trust its key again, issue its request with {option('--force')} and install the certificate"
        message = f"{parent.path} has revoked {folder.path}; {advice}"
        raise SigningError(Rule.SIGN_CERTIFICATE, message)

    validity = renewed_validity(old, lifetime, ca_key.certificate.not_after)
    if resources is None:
        resources = listed_resources(old)
    der = ca_key.issue(installed.spki, resources, validity, ca=True, sia=old.sia.descriptions())
    self_check(der)
    store(transaction, parent, name, der, replace=True)
    if not parent_has_copy or old.serial != installed.serial:  # `store` has revoked only the parent's copy.
        revoke(transaction, parent, [entry_for(installed, "ca-cert")])
    transaction.expect_from_parent(folder, parent, der, state.certificate_uri or "")
    violations = install_certificate(transaction, folder, der)

    if validity.not_after == old.not_after:
        # The end has not moved, so this skips the warning of `finish` that the child outlasts its parent.
        new = UnverifiedCertificate(der, [])
        return to_signed(der, new, violations + ca_key.record_use(entry_for(new, "ca-cert")))
    return ca_key.finish(der, certificate=der, use="ca-cert", about="", violations=violations)


def install_certificate(transaction: Transaction, folder: Folder, der: bytes) -> list[Violation]:
    """Make `der` the CA's own certificate, and return warnings about what it has issued that `der` does not cover."""
    transaction.write(folder, CERTIFICATE, der)
    return overclaims(folder, IssuanceLog(folder).entries().values(), folder.state().revoked)


def overclaims(folder: Folder, entries: Iterable[IssuedCertificate], revoked: dict[int, int]) -> list[Violation]:
    """Warn once for each child CA that claims more than the CA holds, and once for all EE certificates that do."""
    held = Resources(format_resources(listed_resources(folder.certificate())))
    overclaiming = [entry for entry in entries if entry.status(revoked) == "current" and not entry.resources <= held]
    messages = [
        f"the child CA in {child.about}, with serial {child.serial:x}, claims {join_first(child.resources - held)}, "
        f"which {folder.path} does not hold; it and all that it signed are invalid until it is renewed with less"
        for child in overclaiming
        if child.kind == "ca-cert"
    ]
    serials = sorted(f"{entry.serial:x}" for entry in overclaiming if entry.kind != "ca-cert")
    if serials:
        messages.append(
            f"EE certificates that claim more than {folder.path} holds are invalid, and so is what they signed: "
            f"{len(serials)} in all, with serial {join_first(serials)}"
        )
    return [Violation(Rule.CA_CHILD_RESOURCES, message) for message in messages]
