"""Gathers what `ca status` shows, as plain data."""

import time
from dataclasses import replace
from typing import Literal, TypedDict

from ...profile.certificate import Role, UnverifiedCertificate, apparent_role
from ...resources import format_resources
from ...rules.catalogue import Rule
from ...rules.violations import Violation
from ...support.times import rfc3339
from ..issued import CertificateStatus, CertificateUse, IssuedCertificate, entry_for, listed_resources
from ..signers import BACKDATING, findings
from .folder import FORMAT, Folder, State
from .issuance_log import IssuanceLog, lost_revocations, recovered_entries, upgraded_state
from .publication import is_dated_ahead
from .renewal import ending_soon, overclaims
from .transaction import committed_state, incomplete_change

CaType = Literal["anchor", "child", "registry-root", "uncertified"]
WhyDue = Literal["unpublished", "lapsed", "premature", "changed", "lapsing"]

_CA_TYPES: dict[Role, CaType] = {Role.ANCHOR: "anchor", Role.REGISTRY_ROOT: "registry-root"}


class Issued(TypedDict):
    serial: str
    type: CertificateUse
    about: str
    key_id: str
    resources: list[str]
    not_before: str
    not_after: str
    standing: CertificateStatus


class Revocation(TypedDict):
    serial: str
    revoked_at: str
    not_after: str | None  # None if the issuance log lacks it
    on_next_crl: bool


class Publication(TypedDict):
    due: bool
    cause: WhyDue | None
    due_at: str | None
    next_update: str | None
    number: int


class CaStatus(TypedDict):
    name: str
    type: CaType
    format: int
    repository_uri: str
    certificate_uri: str | None
    serial: str | None
    key_id: str | None
    resources: list[str]
    not_after: str | None
    publication: Publication
    children: list[Issued]
    issued: list[Issued]
    revoked: list[Revocation]
    recorded_since: str | None
    warnings: list[dict[str, str]]


def status_of(folder: Folder) -> CaStatus:
    """Describe the CA in a folder. One of an older format is described as it would be after an upgrade."""
    stored = committed_state(folder)
    state = upgraded_state(folder, stored)
    has_log = stored.format == FORMAT
    certificate = folder.certificate() if state.certificate_uri else None

    by_serial = {}
    if not has_log:
        by_serial = {entry.serial: entry for entry in recovered_entries(folder)}
    violations = []
    for path, entry in IssuanceLog(folder).scan():
        if entry:
            by_serial[entry.serial] = entry
        elif path.exists():
            violations.append(Violation(Rule.CA_FOLDER, f"{path} is damaged or cannot be read, so it is left out"))
    entries = sorted(by_serial.values(), key=lambda entry: (entry.not_before, entry.serial))
    lost = lost_revocations(state, entries, time.time())
    state = replace(state, revoked=state.revoked | lost, changed=state.changed or bool(lost))
    children = [by_serial.get(child.serial) or entry_for(child, "ca-cert") for child in folder.children().values()]

    if certificate:
        if certificate.not_after < time.time():
            message = f"{folder.path} expired at {rfc3339(certificate.not_after)}; renew it"
            violations.append(Violation(Rule.SIGN_CERTIFICATE, message))
        elif certificate.not_before > time.time():
            advice = "if the clock was wrong when it was issued, renew it"
            message = f"{folder.path} is not valid until {rfc3339(certificate.not_before)}; {advice}"
            violations.append(Violation(Rule.CA_CLOCK, message))
        violations += ending_soon(folder, certificate)
        violations += overclaims(folder, entries, state.revoked)
    violations += incomplete_change(folder)
    return {
        "name": state.name,
        "type": _ca_type(certificate),
        "format": stored.format,
        "repository_uri": state.repository_uri,
        "certificate_uri": state.certificate_uri,
        "serial": f"{certificate.serial:x}" if certificate else None,
        "key_id": certificate.key_id.hex() if certificate else None,
        "resources": list(format_resources(listed_resources(certificate))) if certificate else [],
        "not_after": rfc3339(certificate.not_after) if certificate else None,
        "publication": _publication(state),
        "children": [_issued(child, state) for child in children],
        "issued": [_issued(entry, state) for entry in entries],
        "revoked": _revocations(by_serial, state),
        "recorded_since": rfc3339(state.recorded_since) if has_log else None,
        "warnings": [{"reason": finding.reason, "message": finding.message} for finding in findings(violations)],
    }


def _ca_type(certificate: UnverifiedCertificate | None) -> CaType:
    if certificate is None:
        return "uncertified"
    return _CA_TYPES.get(apparent_role(certificate), "child")


def _cause_to_publish(state: State, due_at: int) -> WhyDue | None:
    """Return the most pressing reason to publish, or None if no publication is due."""
    if not state.certificate_uri:
        return None
    if not state.next_update:
        return "unpublished"
    if time.time() >= state.next_update:
        return "lapsed"
    if is_dated_ahead(state):
        return "premature"
    if state.changed:
        return "changed"
    if time.time() >= due_at:
        return "lapsing"
    return None


def _publication(state: State) -> Publication:
    # A publication falls due with a quarter of its lifetime left: to wait until it lapses would be too late.
    lifetime = max(0, state.next_update - state.this_update - BACKDATING)
    due_at = state.next_update - lifetime // 4
    cause = _cause_to_publish(state, due_at)
    return {
        "due": cause is not None,
        "cause": cause,
        "due_at": rfc3339(due_at) if state.next_update else None,
        "next_update": rfc3339(state.next_update) if state.next_update else None,
        "number": state.number,
    }


def _issued(entry: IssuedCertificate, state: State) -> Issued:
    return {
        "serial": f"{entry.serial:x}",
        "type": entry.kind,
        "about": entry.about,
        "key_id": entry.key_id,
        "resources": list(entry.resources),
        "not_before": rfc3339(entry.not_before),
        "not_after": rfc3339(entry.not_after),
        "standing": _standing(entry, state),
    }


def _standing(entry: IssuedCertificate, state: State) -> CertificateStatus:
    """The certificate of each manifest but the last is on the CRL, although `revoked` does not list it."""
    standing = entry.status(state.revoked)
    is_replaced = entry.kind == "manifest" and entry.not_before != state.this_update
    return "revoked" if is_replaced and standing == "current" else standing


def needs_attention(status: CaStatus) -> bool:
    """Return whether a publication is due, a change is half applied, or the certificate is not good for long."""
    pressing = (Rule.CA_INCOMPLETE, Rule.CA_EXPIRING, Rule.CA_CLOCK, Rule.SIGN_CERTIFICATE)
    is_warned = any(warning["reason"] == rule.id for warning in status["warnings"] for rule in pressing)
    return is_warned or status["publication"]["due"] or status["type"] == "uncertified"


def _revocations(by_serial: dict[int, IssuedCertificate], state: State) -> list[Revocation]:
    """List every revocation by date: those that have left the CRL, and those that are still on it."""
    dates = {serial: entry.revoked_at for serial, entry in by_serial.items() if entry.revoked_at}
    dates.update(state.revoked)
    return [
        {
            "serial": f"{serial:x}",
            "revoked_at": rfc3339(date),
            "not_after": rfc3339(by_serial[serial].not_after) if serial in by_serial else None,
            "on_next_crl": serial in state.revoked,
        }
        for date, serial in sorted((date, serial) for serial, date in dates.items())
    ]
