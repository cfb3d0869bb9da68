"""Writes a verdict as JSON by hand, because `json.dumps` would add about 15% to the time of a verification.

tests/test_verdict_json.py holds the result against what `json.dumps` gives for the same record.
"""

from __future__ import annotations

import json
from collections.abc import Iterable
from functools import lru_cache
from json.encoder import encode_basestring_ascii as _string
from typing import TYPE_CHECKING

from .rules.catalogue import RULES
from .support.times import rfc3339

if TYPE_CHECKING:
    from .verdict import FileOutcome, Finding, Signer, Verdict

_BOOLEANS = {True: "true", False: "false"}


def to_json(verdict: Verdict) -> str:
    return (
        f'{{"object": {_optional(verdict.object)}, "id": {_any_value(verdict.id)}, '
        f"{_outcome(verdict.type, verdict.valid, verdict.reason, verdict.outcome)}, "
        f'"message": {_string(verdict.message)}, '
        f'"errors": [{_findings(verdict.errors)}], "warnings": [{_findings(verdict.warnings)}], '
        f'"resources": [{", ".join(map(_string, verdict.resources))}], '
        f'"files": [{", ".join(map(_file, verdict.files))}], '
        f'"signers": [{", ".join(map(_signer, verdict.signers))}], '
        f"{_scope(verdict.purpose, verdict.audience, verdict.manifests_checked, verdict.path_checked)}, "
        f'"retryable": {_BOOLEANS[verdict.retryable]}, '
        f'"valid_until": {_time(verdict._valid_until)}, "expires": {_time(verdict._expires)}, '
        f'"content": {verdict._content_json or "null"}}}'
    )


def _optional(text: str | None) -> str:
    return "null" if text is None else _string(text)


def _any_value(value: object) -> str:
    """A job's id can be any object, so one that JSON cannot hold is written as its text."""
    if value is None:
        return "null"
    try:
        return json.dumps(value, default=str, allow_nan=False)
    except (ValueError, TypeError):
        return _string(str(value))


def _findings(findings: Iterable[Finding]) -> str:
    parts = []
    for finding in findings:
        source = _string(RULES[finding.reason].source)
        parts.append(f'{{"reason": "{finding.reason}", "message": {_string(finding.message)}, "source": {source}}}')
    return ", ".join(parts)


def _file(file: FileOutcome) -> str:
    return (
        f'{{"file": {_string(file.file)}, "name": {_optional(file.name)}, "valid": {_BOOLEANS[file.valid]}, '
        f'"reason": {_optional(file.reason)}, "message": {_string(file.message)}, "digest": {_optional(file.digest)}}}'
    )


def _signer(signer: Signer) -> str:
    path = []
    for ca in signer._path:
        path.append(
            f'{{"subject": {_string(ca.subject)}, "key_id": "{ca.key_id}", "location": {_string(ca.location)}}}'
        )
    return (
        f'{{"key_id": "{signer.key_id}", "serial": "{signer.serial:x}", '
        f'"trust_anchor": {_string(signer._trust_anchor)}, "path": [{", ".join(path)}]}}'
    )


# The parts below are the same for most objects of a batch.


def _members(**members: object) -> str:
    """Gives a JSON object without its braces."""
    return json.dumps(members).removeprefix("{").removesuffix("}")


@lru_cache(maxsize=256)
def _outcome(type: str | None, valid: bool, reason: str | None, outcome: str) -> str:
    return _members(type=type, valid=valid, reason=reason, outcome=outcome)


@lru_cache(maxsize=256)
def _scope(purpose: str | None, audience: str | None, manifests_checked: bool, path_checked: bool) -> str:
    return _members(purpose=purpose, audience=audience, manifests_checked=manifests_checked, path_checked=path_checked)


@lru_cache(maxsize=1024)
def _time(seconds: int | None) -> str:
    return "null" if seconds is None else f'"{rfc3339(seconds)}"'
