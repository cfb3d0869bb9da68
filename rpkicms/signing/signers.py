"""Who signs: a CA that issues a one-time certificate for each object, or an EE certified elsewhere."""

from __future__ import annotations

import time
from collections.abc import Iterable
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from typing import Any

from ..errors import SigningError
from ..inputs import armor, sources
from ..jobs import Source
from ..profile import rfc3779, uris
from ..profile.certificate import UnverifiedCertificate, read_certificate
from ..profile.keys import signed_by
from ..profile.roles import Role, apparent_role, check_role
from ..profile.shapes import Shape
from ..resources import NOTHING, Sets, difference, spell
from ..rules import limits
from ..rules.catalogue import Rule
from ..rules.faults import Fault
from ..rules.policy import LENIENT
from ..support.text import quoted, some
from ..support.times import TimeLike, as_datetime, parse_time, rfc3339
from ..verdict import Finding
from . import encode, keys
from .keys import Key, KeySource, Passphrase
from .refusals import expect_shape, reading

Lifetime = timedelta | TimeLike  # from now, or the time at which it ends

A_YEAR = timedelta(days=365)
BACKDATING = 300  # seconds, so that a verifier whose clock is a little behind accepts what was just made


@dataclass(frozen=True)
class Signed:
    """A new object or certificate. Keep the serial, or the bytes: revocation needs one of them."""

    der: bytes = field(repr=False)
    serial: int
    key_id: str
    not_after: datetime
    warnings: tuple[Finding, ...] = ()


def signed(der: bytes, certificate: bytes, signer: Issuer | EndEntity, faults: Iterable[Fault] = ()) -> Signed:
    decoded = read_certificate(certificate, [])
    if decoded.not_after > (end := signer._certificate.not_after):
        faults = [*faults, Fault(Rule.SIGN_LIFETIME, f"it is of no use after {rfc3339(end)} unless the CA is renewed")]
    warnings = tuple(Finding(fault.rule.id, fault.message) for fault in faults)
    return Signed(der, decoded.serial, decoded.key_id.hex(), as_datetime(decoded.not_after), warnings)


@dataclass(frozen=True)
class PreparedKey:
    key_pem: bytes = field(repr=False)  # secret
    key_id: str  # for whoever fixes an RTA's content
    request: bytes = field(repr=False)  # PKCS#10, for a CA elsewhere


def prepare_key(*, passphrase: Passphrase = None) -> PreparedKey:
    """Makes a key for one object ahead of signing it."""
    private = keys.generate()
    key = keys.key_of(private)
    return PreparedKey(keys.as_pem(private, passphrase), key.key_id.hex(), encode.request(key, ca=False))


def period(lifetime: Lifetime) -> tuple[int, int]:
    now = int(time.time())
    with reading("the lifetime"):
        end = parse_time(now + lifetime.total_seconds() if isinstance(lifetime, timedelta) else lifetime)
        if end <= now:
            raise ValueError(f"it would end at {rfc3339(end)}, which is not in the future; a number is an epoch time")
    return now - BACKDATING, end


def rsync_uri(uri: str, what: str, *, folder: bool = False) -> str:
    normal = uris.normal(uri)
    problem = uris.problem(uri) or (None if normal.startswith("rsync://") else "is not an rsync URI")
    if not problem and not folder and (uri.endswith("/") or len(uris.segments(uri)) < 3):
        problem = "does not name a file in an rsync module"
    if problem:
        raise SigningError(Rule.SIGN_VALUE, f"{what}, {quoted(uri)}, {problem}")
    return normal.rstrip("/") + "/" if folder else normal


def read_own_certificate(source: Any, what: str, roles: tuple[Role, ...]) -> UnverifiedCertificate:
    with reading(sources.label_of(source) or what):
        found: list[Fault] = []
        certificate = read_certificate(
            expect_shape(sources.read_der(source, limits.REPOSITORY_FILE_BYTES), Shape.CERTIFICATE), found
        )
        role = apparent_role(certificate)
        if role not in roles:
            raise SigningError(Rule.SIGN_CERTIFICATE, f"the {certificate} cannot serve as {what}")
        check_role(certificate, role, found)
        LENIENT.enforce(found)
    return certificate


def demand_current(certificate: UnverifiedCertificate) -> None:
    now = time.time()
    if now > certificate.not_after:
        raise SigningError(Rule.SIGN_CERTIFICATE, f"the {certificate} expired at {rfc3339(certificate.not_after)}")
    if now < certificate.not_before:
        raise SigningError(
            Rule.SIGN_CERTIFICATE, f"the {certificate} is not valid until {rfc3339(certificate.not_before)}"
        )


def demand_held(resources: Sets, certificate: UnverifiedCertificate, held: Sets) -> None:
    if lacking := some(spell(difference(resources, held))):
        inherits = "; what it inherits counts only if its parents are given with --parent-cert"
        hint = inherits if None in certificate.holdings and certificate.extensions.is_ca else ""
        raise SigningError(Rule.SIGN_RESOURCES, f"the {certificate} does not hold {lacking}{hint}")


def each_der(named: Any, what: str) -> list[bytes]:
    """From files that may be PEM bundles."""
    ders = []
    for source in sources.listed(named):
        with reading(sources.label_of(source) or what):
            ders += [der for _, der in armor.blocks(sources.read(source, limits.REPOSITORY_FILE_BYTES))]
    return ders


def _effective(certificate: UnverifiedCertificate, parents: list[UnverifiedCertificate]) -> Sets:
    for parent in parents if None in certificate.holdings else ():
        if parent.key_id == certificate.extensions.aki and signed_by(certificate.der, parent.spki):
            return rfc3779.effective(certificate.holdings, _effective(parent, [p for p in parents if p is not parent]))
    return rfc3779.effective(certificate.holdings, NOTHING)


class Issuer:
    """A CA certificate with its key, and the rsync URIs at which it and its CRL are published.

    `key` may be a callback that gives the RSA PKCS#1 v1.5 SHA-256 signature of the bytes it is passed.
    `parents` are needed only to resolve resources that the certificate inherits.
    """

    def __init__(
        self,
        certificate: Source,
        key: KeySource,
        *,
        certificate_uri: str,
        crl_uri: str,
        passphrase: Passphrase = None,
        parents: Source | Iterable[Source] = (),
    ) -> None:
        cas = Role.ANCHOR, Role.CA, Role.REGISTRY_ROOT
        self._certificate = read_own_certificate(certificate, "the CA certificate", cas)
        above = [read_own_certificate(der, "a parent certificate", cas) for der in each_der(parents, "a parent")]
        self._held = _effective(self._certificate, above)
        locations = rsync_uri(certificate_uri, "the CA's URI"), rsync_uri(crl_uri, "the CRL's URI")
        if locations[0].endswith(".crl") or locations[1].endswith(".cer"):
            raise SigningError(Rule.SIGN_VALUE, "the URIs of the CA and of its CRL are the wrong way round")
        self._issuing = encode.Issuing(
            keys.load(key, passphrase, self._certificate.spki), encode.subject_of(self._certificate.der), *locations
        )

    def _issue(
        self, spki: bytes, holdings: rfc3779.Holdings, span: tuple[int, int], ca: bool = False, sia: encode.Access = ()
    ) -> bytes:
        demand_current(self._certificate)
        demand_held(rfc3779.effective(holdings, NOTHING), self._certificate, self._held)
        if spki == self._certificate.spki:
            raise SigningError(Rule.SIGN_KEY, "a CA cannot certify its own key")
        serial = encode.random_serial()
        return encode.certificate(
            self._issuing, spki, serial=serial, start=span[0], end=span[1], holdings=holdings, ca=ca, sia=sia
        )

    def _certify(self, key: Key, resources: Sets, lifetime: Lifetime | None) -> bytes:
        return self._issue(key.spki, resources, period(A_YEAR if lifetime is None else lifetime))

    def _new_key(self) -> Key:
        return keys.key_of(keys.generate())


class EndEntity:
    """An EE certificate that a CA elsewhere issued, with its key. Use it for one object only."""

    def __init__(self, certificate: Source, key: KeySource, *, passphrase: Passphrase = None) -> None:
        self._certificate = read_own_certificate(certificate, "the EE certificate", (Role.FREE_EE,))
        self._held = rfc3779.effective(self._certificate.holdings, NOTHING)
        self._key = keys.load(key, passphrase, self._certificate.spki)

    def _certify(self, key: Key, resources: Sets, lifetime: Lifetime | None) -> bytes:
        if lifetime is not None or key.spki != self._key.spki:
            raise SigningError(Rule.SIGN_VALUE, "the lifetime and the key are those of the EE certificate")
        demand_current(self._certificate)
        demand_held(resources, self._certificate, self._held)
        return self._certificate.der

    def _new_key(self) -> Key:
        return self._key
