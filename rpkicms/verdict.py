"""What verification and checking give back, as values and as JSON."""

from __future__ import annotations

import json
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, fields
from datetime import datetime
from functools import lru_cache
from json.encoder import encode_basestring_ascii as _string
from typing import TYPE_CHECKING, Any, Literal

from . import legacy
from .resources import Resources, format_prefix
from .rules.catalogue import RULES
from .support.times import as_datetime, parse_time, rfc3339

if TYPE_CHECKING:
    from cryptography import x509
    from OpenSSL import crypto


@dataclass(frozen=True, slots=True)
class Finding:
    """A breach of one rule."""

    reason: str
    message: str

    @property
    def source(self) -> str:
        """Where the rule is laid down, such as "RFC 6487 §4.8.4"."""
        return RULES[self.reason].source


@dataclass(frozen=True, slots=True)
class FileOutcome:
    """One signed file. If it is not valid and has no reason, the object failed before files were looked at."""

    file: str
    name: str | None  # None when it was matched namelessly
    valid: bool
    reason: str | None
    message: str
    digest: str | None  # SHA-256, in hex


@dataclass(frozen=True, slots=True)
class Certificate:
    """A certificate on a verified path."""

    der: bytes = field(repr=False)
    subject: str
    key_id: str
    location: str  # the URI or file it came from, or "embedded"

    def to_cryptography(self) -> x509.Certificate:
        from cryptography import x509

        return x509.load_der_x509_certificate(self.der)

    def to_pyopenssl(self) -> crypto.X509:
        from OpenSSL import crypto

        return crypto.load_certificate(crypto.FILETYPE_ASN1, self.der)


@dataclass(slots=True, repr=False, eq=False)
class Signer:
    """A key that signed, with the path that vouches for it. It shows control of resources, never identity."""

    key_id: str
    serial: int
    _make_certificate: Callable[[], Certificate]  # few callers want it, so it is made on demand
    _path: tuple[Certificate, ...]
    _trust_anchor: str

    @property
    def certificate(self) -> Certificate:
        return self._make_certificate()

    @property
    def path(self) -> tuple[Certificate, ...]:
        """The CA certificates, from the signer's issuer up to the trust anchor."""
        return self._path

    @property
    def trust_anchor(self) -> str:
        """The name of the TAL, or the file of the pinned certificate."""
        return self._trust_anchor

    def __repr__(self) -> str:
        return f"<Signer {self.key_id} under {self.trust_anchor!r}>"

    def __getstate__(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("key_id", "serial", "certificate", "path", "trust_anchor")}

    def __setstate__(self, state: Any) -> None:
        if isinstance(state, tuple):
            state = legacy.signer_state(state, Certificate)
        self.key_id, self.serial = state["key_id"], state["serial"]
        self._path, self._trust_anchor = state["path"], state["trust_anchor"]
        self._make_certificate = lambda: state["certificate"]


Outcome = Literal["valid", "invalid", "undetermined"]


NO_RESOURCES = Resources()


@dataclass(slots=True, eq=False)
class Verdict:
    """The result for one input. It is true only if the input is valid.

    What the object claims (resources, signers, purpose, audience, content, the two times) is filled in only then.
    `outcome` tells an input that was shown to be bad from one that could not be judged. A sender can cause
    "undetermined", so it is never a reason to accept. It is `retryable` if the same job may succeed later.
    """

    object: str | None = None
    id: Any = None
    type: str | None = None
    valid: bool = False
    reason: str | None = None
    message: str = ""
    errors: tuple[Finding, ...] = ()
    warnings: tuple[Finding, ...] = ()
    resources: Resources = NO_RESOURCES
    files: tuple[FileOutcome, ...] = ()
    signers: tuple[Signer, ...] = ()
    manifests_checked: bool = False
    purpose: str | None = None
    audience: str | None = None
    _valid_until: int | None = field(default=None, repr=False)
    outcome: Outcome = "undetermined"
    path_checked: bool = False
    _expires: int | None = field(default=None, repr=False)
    _content_json: str | None = field(default=None, repr=False)
    retryable: bool = False

    def __bool__(self) -> bool:
        return self.valid

    def __getstate__(self) -> dict[str, Any]:
        names = [one.name for one in fields(self) if not one.name.startswith("_")]
        return {name: getattr(self, name) for name in (*names, "valid_until", "expires", "content")}

    def __setstate__(self, state: Any) -> None:
        values = legacy.verdict_state(state, format_prefix) if isinstance(state, tuple) else dict(state)
        valid_until, expires, content = values.pop("valid_until"), values.pop("expires"), values.pop("content")
        Verdict.__init__(
            self,
            **values,
            _valid_until=None if valid_until is None else parse_time(valid_until),
            _expires=None if expires is None else parse_time(expires),
            _content_json=None if content is None else json.dumps(content),
        )

    @property
    def valid_until(self) -> datetime | None:
        """When to verify again: the earliest expiry of any certificate, CRL or manifest that the verdict rests on."""
        return None if self._valid_until is None else as_datetime(self._valid_until)

    @property
    def expires(self) -> datetime | None:
        """The end of the object's own certificate, after which nothing can make it valid."""
        return None if self._expires is None else as_datetime(self._expires)

    @property
    def content(self) -> dict[str, Any] | None:
        """What a ROA or an ASPA says."""
        return None if self._content_json is None else dict(json.loads(self._content_json))

    def to_json(self) -> str:
        """The line that `--json` prints, in ASCII and without its line end."""
        return _to_json(self)


# JSON is written by hand, because `json.dumps` would add about 15% to the time of a verification.
# tests/test_verdict_json.py holds the result against what `json.dumps` gives for the same record.

_BOOLEANS = {True: "true", False: "false"}


def _to_json(verdict: Verdict) -> str:
    return (
        f'{{"object": {_optional(verdict.object)}, "id": {id_as_json(verdict.id)}, '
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


def id_as_json(value: object) -> str:
    """A job's id can be any object, so one that JSON cannot hold is written as its text."""
    if value is None:
        return "null"
    try:
        return json.dumps(value, default=str, allow_nan=False)
    except ValueError, TypeError:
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
