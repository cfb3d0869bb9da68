"""What verification and checking give back."""

from __future__ import annotations

import json
from dataclasses import dataclass, field
from datetime import datetime
from functools import lru_cache
from json.encoder import encode_basestring_ascii as _string
from typing import TYPE_CHECKING, Any, Literal, Protocol

from .resources import Resources, format_resources, set_of_resources
from .rules.catalogue import RULES
from .support.names import Name, format_name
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
    """The CAs above a signer. Its certificates and its JSON are made when first asked for, once for all it issued."""

    __slots__ = ("_above", "_certificates", "_json", "_own", "anchor", "length")

    def __init__(self, der: bytes, subject: Name, key_id: bytes, location: str, above: Chain | str) -> None:
        """`above` is the chain of the issuer, or for an anchor its name."""
        self._own = der, subject, key_id, location
        self._above = None if isinstance(above, str) else above
        self.anchor: str = above if isinstance(above, str) else above.anchor
        self.length: int = 1 if isinstance(above, str) else above.length + 1
        self._certificates: tuple[Certificate, ...] = ()
        self._json = ""

    def __setstate__(self, state: tuple[None, dict[str, object]]) -> None:
        for name, value in state[1].items():  # release 0.1.0 pickled `certificates` and `json`
            setattr(self, name if name in self.__slots__ else f"_{name}", value)

    @property
    def certificates(self) -> tuple[Certificate, ...]:
        if not self._certificates:
            der, subject, key_id, location = self._own
            own = Certificate(der, format_name(subject), key_id.hex(), location)
            self._certificates = (own, *self._above.certificates) if self._above else (own,)
        return self._certificates

    @property
    def json(self) -> str:
        if not self._json:
            _, subject, key_id, location = self._own
            name = _string(format_name(subject))
            own = f'{{"subject": {name}, "key_id": "{key_id.hex()}", "location": {_string(location)}}}'
            above = ", " + self._above.json.partition('"path": [')[2] if self._above else "]"
            self._json = f'"trust_anchor": {_string(self.anchor)}, "path": [{own}{above}'
        return self._json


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
        return Certificate(self._der, format_name(self._subject), self.key_id, "embedded")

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


Outcome = Literal["valid", "invalid", "undetermined"]


class Payload(Protocol):
    """The decoded content of a repository object."""

    def to_json(self) -> str: ...


NO_RESOURCES = Resources()


@dataclass(slots=True, eq=False)
class Verdict:
    """The result for one input. It is true only if the input is valid.

    What the object claims (resources, signers, purpose, audience, content, the two times) is filled in only then.
    `outcome` tells an input that was shown to be bad from one that could not be judged. A sender can cause
    "undetermined", so it is never a reason to accept.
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
    _until: int | None = field(default=None, repr=False)
    outcome: Outcome = "undetermined"
    path_checked: bool = False
    _expires: int | None = field(default=None, repr=False)
    _payload: Payload | None = field(default=None, repr=False)

    def __bool__(self) -> bool:
        return self.valid

    def __setstate__(self, state: tuple[None, dict[str, Any]]) -> None:
        """A pickle from release 0.1.0 lacks the later fields."""
        Verdict.__init__(self, **{"outcome": "valid" if state[1]["valid"] else "undetermined", **state[1]})

    @property
    def valid_until(self) -> datetime | None:
        """When to verify again: the earliest expiry of any certificate, CRL or manifest that the verdict rests on."""
        return None if self._until is None else as_datetime(self._until)

    @property
    def expires(self) -> datetime | None:
        """The end of the object's own certificate, after which nothing can make it valid."""
        return None if self._expires is None else as_datetime(self._expires)

    @property
    def content(self) -> dict[str, Any] | None:
        """What a ROA or an ASPA says."""
        return None if self._payload is None else dict(json.loads(self._payload.to_json()))

    def to_json(self) -> str:
        """The line that `--json` prints, in ASCII and without its line end."""
        # Written out, because a general encoder would take a tenth of the time of a whole verification.
        label, signers, warnings = self.object, "", ""
        for signer in self.signers:
            signers += f', {{"key_id": "{signer.key_id}", "serial": "{signer.serial:x}", {signer._chain.json}}}'
        for warning in self.warnings:
            warnings += _recurring_finding(warning.reason, warning.message)
        errors = "".join([_finding(error.reason, error.message) for error in self.errors]) if self.errors else ""
        resources = '", "'.join(format_resources(set_of_resources(self.resources)))
        return (
            f'{{"object": {"null" if label is None else _string(label)}, '
            f'"id": {"null" if self.id is None else _value(self.id)}, '
            f'{_head(self.type, self.valid, self.outcome, self.reason)}, "message": {_string(self.message)}, '
            f'"errors": [{errors[2:]}], "warnings": [{warnings[2:]}], '
            f'"resources": [{resources and _QUOTE + resources + _QUOTE}], '
            f'"files": [{", ".join(map(_file, self.files)) if self.files else ""}], "signers": [{signers[2:]}], '
            f"{_scope(self.purpose, self.audience, self.manifests_checked, self.path_checked)}, "
            f'"valid_until": {_time(self._until)}, "expires": {_time(self._expires)}, '
            f'"content": {"null" if self._payload is None else self._payload.to_json()}}}'
        )


_QUOTE = '"'


def _value(value: object) -> str:
    if isinstance(value, str):
        return _string(value)
    try:
        return json.dumps(value, default=str, allow_nan=False)
    except (ValueError, TypeError):  # an id can be anything
        return _string(str(value))


def _finding(reason: str, message: str) -> str:
    return f', {{"reason": "{reason}", "message": {_string(message)}, "source": {_string(RULES[reason].source)}}}'


# These parts are the same for most objects of a batch.
_recurring_finding = lru_cache(maxsize=256)(_finding)


@lru_cache(maxsize=256)
def _head(kind: str | None, valid: bool, outcome: str, reason: str | None) -> str:
    return json.dumps({"type": kind, "valid": valid, "reason": reason, "outcome": outcome})[1:-1]


@lru_cache(maxsize=256)
def _scope(purpose: str | None, audience: str | None, manifests: bool, path: bool) -> str:
    return json.dumps({"purpose": purpose, "audience": audience, "manifests_checked": manifests, "path_checked": path})[
        1:-1
    ]


@lru_cache(maxsize=1024)
def _time(seconds: int | None) -> str:
    return "null" if seconds is None else f'"{rfc3339(seconds)}"'


def _file(f: FileOutcome) -> str:
    name, reason, digest = ("null" if text is None else _string(text) for text in (f.name, f.reason, f.digest))
    return (
        f'{{"file": {_string(f.file)}, "name": {name}, "valid": {"true" if f.valid else "false"}, '
        f'"reason": {reason}, "message": {_string(f.message)}, "digest": {digest}}}'
    )
