"""What verification and checking give back."""

from __future__ import annotations

import json
from dataclasses import dataclass, field
from datetime import datetime
from functools import lru_cache
from json.encoder import encode_basestring_ascii as _string
from typing import TYPE_CHECKING, Any

from .profile.names import Name, spell_name
from .resources import Resources, spell
from .rules.catalogue import RULES
from .support.times import as_datetime, rfc3339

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


class Chain:
    """The CAs above a signer. Its JSON is made once for all that they issued."""

    __slots__ = ("anchor", "certificates", "json")

    def __init__(self, certificates: tuple[Certificate, ...], anchor: str) -> None:
        self.certificates, self.anchor = certificates, anchor
        path = [{"subject": c.subject, "key_id": c.key_id, "location": c.location} for c in certificates]
        self.json = f'"trust_anchor": {_string(anchor)}, "path": {json.dumps(path)}'


@dataclass(slots=True, repr=False, eq=False)
class Signer:
    """A key that signed, with the path that vouches for it. It shows control of resources, never identity."""

    key_id: str
    serial: int
    _der: bytes
    _subject: Name
    _chain: Chain

    @property
    def certificate(self) -> Certificate:
        return Certificate(self._der, spell_name(self._subject), self.key_id, "embedded")

    @property
    def path(self) -> tuple[Certificate, ...]:
        """The CA certificates, from the signer's issuer up to the trust anchor."""
        return self._chain.certificates

    @property
    def trust_anchor(self) -> str:
        """The name of the TAL, or the file of the pinned certificate."""
        return self._chain.anchor

    def __repr__(self) -> str:
        return f"<Signer {self.key_id} under {self.trust_anchor!r}>"


_NO_RESOURCES = Resources()
_LITERALS = {None: "null", True: "true", False: "false"}


@dataclass(slots=True, eq=False)
class Verdict:
    """The outcome for one input. It is true only if the input is valid.

    What the object claims (resources, signers, purpose, audience, valid_until) is filled in only then.
    """

    object: str | None = None
    id: Any = None
    type: str | None = None
    valid: bool = False
    reason: str | None = None
    message: str = ""
    errors: tuple[Finding, ...] = ()
    warnings: tuple[Finding, ...] = ()
    resources: Resources = _NO_RESOURCES
    files: tuple[FileOutcome, ...] = ()
    signers: tuple[Signer, ...] = ()
    manifests_checked: bool = False
    purpose: str | None = None
    audience: str | None = None
    _until: int | None = field(default=None, repr=False)

    def __bool__(self) -> bool:
        return self.valid

    @property
    def valid_until(self) -> datetime | None:
        """The earliest expiry of any certificate, CRL or manifest that the verdict rests on."""
        return None if self._until is None else as_datetime(self._until)

    def to_json(self) -> str:
        """The line that `--json` prints, in ASCII and without its line end."""
        # Written out, because a general encoder would take a tenth of the time of a whole verification.
        signers = [f'{{"key_id": "{s.key_id}", "serial": "{s.serial:x}", {s._chain.json}}}' for s in self.signers]
        resources = '", "'.join(spell(self.resources._sets))
        outcome = _short_outcome if self.valid and len(self.warnings) < 8 else _outcome
        return (
            f'{{"object": {_value(self.object)}, "id": {_value(self.id)}, '
            f"{outcome(self.type, self.valid, self.reason, self.message, self.errors, self.warnings)}, "
            f'"resources": [{resources and _QUOTE + resources + _QUOTE}], '
            f'"files": [{", ".join(map(_file, self.files))}], "signers": [{", ".join(signers)}], '
            f"{_scope(self.purpose, self.audience, self.manifests_checked, self._until)}}}"
        )


_QUOTE = '"'


def _value(value: object) -> str:
    if value is None:
        return "null"
    if isinstance(value, str):
        return _string(value)
    try:
        return json.dumps(value, default=str, allow_nan=False)
    except (ValueError, TypeError):  # an id can be anything
        return _string(str(value))


def _members(**members: object) -> str:
    return json.dumps(members)[1:-1]


def _outcome(
    kind: str | None,
    valid: bool,
    reason: str | None,
    message: str,
    errors: tuple[Finding, ...],
    warnings: tuple[Finding, ...],
) -> str:
    listed = [[{"reason": f.reason, "message": f.message, "source": f.source} for f in fs] for fs in (errors, warnings)]
    return _members(type=kind, valid=valid, reason=reason, message=message, errors=listed[0], warnings=listed[1])


# These two parts are the same for most objects of a batch.
_short_outcome = lru_cache(maxsize=1024)(_outcome)


@lru_cache(maxsize=8192)
def _scope(purpose: str | None, audience: str | None, manifests_checked: bool, until: int | None) -> str:
    return (
        f'"purpose": {_value(purpose)}, "audience": {_value(audience)}, '
        f'"manifests_checked": {_LITERALS[manifests_checked]}, '
        f'"valid_until": {"null" if until is None else _string(rfc3339(until))}'
    )


def _file(f: FileOutcome) -> str:
    return (
        f'{{"file": {_string(f.file)}, "name": {_value(f.name)}, "valid": {_LITERALS[f.valid]}, '
        f'"reason": {_value(f.reason)}, "message": {_string(f.message)}, "digest": {_value(f.digest)}}}'
    )
