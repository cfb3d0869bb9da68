"""New certificates for the same key, and what they mean for those below."""

from collections.abc import Iterable

from ..errors import SigningError
from ..profile.certificate import UnverifiedCertificate
from ..resources import Resources, ResourceSet, format_resources
from ..rules.catalogue import Rule
from ..rules.violations import Violation
from ..support.text import join_first
from ..support.times import parse_time
from . import encode
from .folder import CERTIFICATE, Folder, child_file
from .issuance_log import IssuanceLog, IssuedCertificate, entry_for, listed_resources
from .keys import Key
from .objects import self_check
from .revocation import revoke, store
from .signers import ONE_YEAR, CaKey, Lifetime, Signed, to_signed, validity_for
from .transaction import Transaction

_END_OF_TIME = parse_time("9999-12-31T23:59:59Z")


def renewed_validity(
    old: UnverifiedCertificate, lifetime: Lifetime | None, ceiling: int = _END_OF_TIME
) -> tuple[int, int]:
    """By default as long as the old one was, up to the ceiling; but at least a year, and never ending sooner."""
    if lifetime is not None:
        return validity_for(lifetime)
    start, end = validity_for(ONE_YEAR)
    return start, max(end, old.not_after, min(start + old.not_after - old.not_before, ceiling))


def self_signed(key: Key, resources: ResourceSet, validity: tuple[int, int], sia: encode.Access) -> bytes:
    itself = encode.Issuing(key, encode.name_for(key.spki), "", "")
    der = encode.certificate(
        itself,
        key.spki,
        serial=encode.random_serial(),
        start=validity[0],
        end=validity[1],
        holdings=resources,
        ca=True,
        sia=sia,
    )
    self_check(der)
    return der


def _sia_of(certificate: UnverifiedCertificate) -> encode.Access:
    return [(method, uri) for method, listed in certificate.sia.items() for uri in listed]


def renew_self_signed(
    transaction: Transaction, folder: Folder, key: Key, resource_set: ResourceSet | None, lifetime: Lifetime | None
) -> Signed:
    state, old = transaction.lock(folder), folder.certificate()
    if resource_set and not old.has_resources:
        raise SigningError(Rule.SIGN_VALUE, "a registry root has no resources")
    der = self_signed(key, resource_set or listed_resources(old), renewed_validity(old, lifetime), _sia_of(old))
    state.changed = True
    transaction.save(folder, state)
    return to_signed(der, UnverifiedCertificate(der, []), install_certificate(transaction, folder, der))


def renew_child(
    transaction: Transaction,
    folder: Folder,
    parent: Folder,
    ca_key: CaKey,
    resource_set: ResourceSet | None,
    lifetime: Lifetime | None,
) -> Signed:
    """The caller has locked the child before the parent."""
    parent_state, own = transaction.lock(parent), folder.certificate()
    name = child_file(own.key_id)
    # The two copies differ if the parent has issued again meanwhile. It is the parent's that counts.
    old = parent.certificate(name) if parent.has(name) else own
    if (IssuanceLog(parent).find(old.serial) or entry_for(old, "ca-cert")).status(parent_state.revoked) == "revoked":
        message = f"{parent.path} has revoked {folder.path}; to trust its key again, use `ca issue --force` and install"
        raise SigningError(Rule.SIGN_CERTIFICATE, message)
    validity = renewed_validity(old, lifetime, ca_key.certificate.not_after)
    der = ca_key.issue(own.spki, resource_set or listed_resources(old), validity, True, _sia_of(old))
    self_check(der)
    store(transaction, parent, name, der, replace=True)
    if old is own or old.serial != own.serial:  # then `store` has not revoked it
        revoke(transaction, parent, [entry_for(own, "ca-cert")])
    violations = install_certificate(transaction, folder, der)
    if validity[1] == old.not_after:  # if it outlasts the parent, that is no news
        new = UnverifiedCertificate(der, [])
        return to_signed(der, new, violations + ca_key.record_use(entry_for(new, "ca-cert")))
    return ca_key.finish(der, der, "ca-cert", "", violations)


def install_certificate(transaction: Transaction, folder: Folder, der: bytes) -> list[Violation]:
    """Makes it the CA's own. Warns of what the CA has issued that it does not cover."""
    transaction.write(folder, CERTIFICATE, der)
    entries = (entry for _, entry in IssuanceLog(folder).scan() if entry)
    return overclaims(folder, entries, folder.state().revoked)


def overclaims(folder: Folder, entries: Iterable[IssuedCertificate], revoked: dict[int, int]) -> list[Violation]:
    """A warning for each child CA that claims more than the CA holds, and one for all the EE certificates that do."""
    held = Resources(format_resources(listed_resources(folder.certificate())))
    overclaiming = [entry for entry in entries if entry.status(revoked) == "current" and not entry.resources <= held]
    messages = [
        f"the child CA in {child.about}, with serial {child.serial:x}, claims {join_first(child.resources - held)}, "
        f"which {folder.path} does not hold; it and all that it signed are invalid until it is renewed with less"
        for child in overclaiming
        if child.kind == "ca-cert"
    ]
    if serials := sorted(f"{entry.serial:x}" for entry in overclaiming if entry.kind != "ca-cert"):
        messages.append(
            f"EE certificates that claim more than {folder.path} holds are invalid, and so is what they signed: "
            f"{len(serials)} in all, with serial {join_first(serials)}"
        )
    return [Violation(Rule.CA_CHILD_RESOURCES, message) for message in messages]
