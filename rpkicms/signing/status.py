"""What `ca status` shows, as plain data."""

import time
from typing import Literal, TypedDict

from ..profile.certificate import Role, apparent_role
from ..resources import format_resources
from ..rules.catalogue import Rule
from ..rules.violations import Violation
from ..support.times import rfc3339
from .folder import FORMAT, Folder, State
from .issuance_log import (
    CertificateUse,
    IssuanceLog,
    IssuedCertificate,
    entry_for,
    listed_resources,
    recovered_entries,
    upgraded_state,
)
from .renewal import overclaims
from .signers import BACKDATING, findings
from .transaction import committed_state

CaType = Literal["anchor", "child", "registry-root", "uncertified"]
Cause = Literal["unpublished", "lapsed", "changed", "lapsing"]

_CA_TYPES: dict[Role, CaType] = {Role.ANCHOR: "anchor", Role.REGISTRY_ROOT: "registry-root"}


class Issued(TypedDict):
    serial: str
    type: CertificateUse
    about: str
    key_id: str
    resources: list[str]
    not_before: str
    not_after: str
    standing: Literal["current", "expired", "revoked"]


class Revocation(TypedDict):
    serial: str
    revoked_at: str
    not_after: str | None  # None if the record lacks it
    on_next_crl: bool


class Publication(TypedDict):
    due: bool
    cause: Cause | None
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
    stored = committed_state(folder)
    state = upgraded_state(folder, stored)
    own = folder.certificate() if state.certificate_uri else None
    known = {} if stored.format == FORMAT else {entry.serial: entry for entry in recovered_entries(folder)}
    violations = []
    for path, entry in IssuanceLog(folder).scan():
        if entry:
            known[entry.serial] = entry
        elif path.exists():
            violations.append(Violation(Rule.CA_FOLDER, f"{path} is damaged or cannot be read, so it is left out"))
    entries = sorted(known.values(), key=lambda entry: (entry.not_before, entry.serial))
    children = [known.get(child.serial) or entry_for(child, "ca-cert") for child in folder.children().values()]
    if own:
        if own.not_after < time.time():
            violations.append(
                Violation(Rule.SIGN_CERTIFICATE, f"{folder.path} expired at {rfc3339(own.not_after)}; renew it")
            )
        violations += overclaims(folder, entries, state.revoked)
    return {
        "name": state.name,
        "type": _CA_TYPES.get(apparent_role(own), "child") if own else "uncertified",
        "format": stored.format,
        "repository_uri": state.repository_uri,
        "certificate_uri": state.certificate_uri,
        "serial": f"{own.serial:x}" if own else None,
        "key_id": own.key_id.hex() if own else None,
        "resources": list(format_resources(listed_resources(own))) if own else [],
        "not_after": rfc3339(own.not_after) if own else None,
        "publication": _publication(state),
        "children": [_issued(child, state) for child in children],
        "issued": [_issued(entry, state) for entry in entries],
        "revoked": _revocations(known, state),
        "recorded_since": rfc3339(state.recorded_since) if stored.format == FORMAT else None,
        "warnings": [{"reason": one.reason, "message": one.message} for one in findings(violations)],
    }


def _publication(state: State) -> Publication:
    # It falls due with a quarter of its life left: to wait until it lapses would be too late.
    due_at = state.next_update - max(0, state.next_update - state.this_update - BACKDATING) // 4
    causes: dict[Cause, bool] = {
        "unpublished": not state.next_update,
        "lapsed": time.time() >= state.next_update,
        "changed": state.changed,
        "lapsing": time.time() >= due_at,
    }
    cause = next((cause for cause, holds in causes.items() if holds and state.certificate_uri), None)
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
        "standing": entry.status(state.revoked),
    }


def _revocations(known: dict[int, IssuedCertificate], state: State) -> list[Revocation]:
    dates = {serial: entry.revoked_at for serial, entry in known.items() if entry.revoked_at} | state.revoked
    return [
        {
            "serial": f"{serial:x}",
            "revoked_at": rfc3339(date),
            "not_after": rfc3339(known[serial].not_after) if serial in known else None,
            "on_next_crl": serial in state.revoked,
        }
        for date, serial in sorted((date, serial) for serial, date in dates.items())
    ]
