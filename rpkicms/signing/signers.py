"""Who signs: a CA that issues a one-time certificate for each object, or an EE certified elsewhere."""

from __future__ import annotations

import itertools
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from datetime import datetime, timedelta

from ..errors import SigningError
from ..inputs import armor, sources
from ..jobs import Source
from ..profile import rfc3779, uris
from ..profile.certificate import Role, UnverifiedCertificate, apparent_role, check_role
from ..profile.file_types import FileType
from ..profile.keys import signed_by
from ..resources import NOTHING, ResourceSet, difference, format_resources
from ..rules import limits
from ..rules.catalogue import Rule
from ..rules.violations import LENIENT, Violation
from ..support.text import join_first, quoted
from ..support.times import TimeLike, as_datetime, parse_time, rfc3339
from ..verdict import Finding
from . import encode, keys
from .errors import expect_file_type, reading
from .issuance_log import CertificateUse, IssuedCertificate, entry_for, listed_resources
from .keys import Key, KeySource, Passphrase

Lifetime = timedelta | TimeLike  # from now, or the time at which it ends

ONE_YEAR = timedelta(days=365)
BACKDATING = 300  # seconds, so that a verifier whose clock is a little behind accepts what was just made


@dataclass(frozen=True)
class Signed:
    """A new object or certificate. Revocation needs the serial or the bytes; a CA folder records the serial."""

    der: bytes = field(repr=False)
    serial: int
    key_id: str
    not_after: datetime
    warnings: tuple[Finding, ...] = ()


def findings(violations: Iterable[Violation]) -> tuple[Finding, ...]:
    return tuple(Finding(violation.rule.id, violation.message) for violation in violations)


def to_signed(der: bytes, certificate: UnverifiedCertificate, violations: Iterable[Violation]) -> Signed:
    end = as_datetime(certificate.not_after)
    return Signed(der, certificate.serial, certificate.key_id.hex(), end, findings(violations))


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


def validity_for(lifetime: Lifetime) -> tuple[int, int]:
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


def read_certificate(source: Source, what: str, roles: tuple[Role, ...]) -> UnverifiedCertificate:
    with reading(sources.label_of(source) or what):
        violations: list[Violation] = []
        certificate = UnverifiedCertificate(
            expect_file_type(sources.read_der(source, limits.REPOSITORY_FILE_BYTES), FileType.CERTIFICATE), violations
        )
        role = apparent_role(certificate)
        if role not in roles:
            raise SigningError(Rule.SIGN_CERTIFICATE, f"the {certificate} cannot serve as {what}")
        check_role(certificate, role, violations)
        LENIENT.enforce(violations)
    return certificate


def check_current(certificate: UnverifiedCertificate) -> None:
    now = time.time()
    if now > certificate.not_after:
        raise SigningError(Rule.SIGN_CERTIFICATE, f"the {certificate} expired at {rfc3339(certificate.not_after)}")
    if now < certificate.not_before:
        raise SigningError(
            Rule.SIGN_CERTIFICATE, f"the {certificate} is not valid until {rfc3339(certificate.not_before)}"
        )


def check_holds(resources: ResourceSet, certificate: UnverifiedCertificate, held: ResourceSet) -> None:
    if lacking := join_first(format_resources(difference(resources, held))):
        inherits = "; what it inherits counts only if its parents are given with --parent-cert"
        hint = inherits if None in certificate.resources and certificate.extensions.is_ca else ""
        raise SigningError(Rule.SIGN_RESOURCES, f"the {certificate} does not hold {lacking}{hint}")


def read_ders(named: Source | Iterable[Source], what: str) -> list[bytes]:
    """From files that may be PEM bundles."""
    ders = []
    for source in sources.listed(named):
        with reading(sources.label_of(source) or what):
            ders += [der for _, der in armor.blocks(sources.read(source, limits.REPOSITORY_FILE_BYTES))]
    return ders


def _effective_resources(certificate: UnverifiedCertificate, parents: list[UnverifiedCertificate]) -> ResourceSet:
    for parent in parents if None in certificate.resources else ():
        if parent.key_id == certificate.extensions.aki and signed_by(certificate.der, parent.spki):
            return rfc3779.resolve_inherit(
                certificate.resources, _effective_resources(parent, [p for p in parents if p is not parent])
            )
    return listed_resources(certificate)


class SigningKey(ABC):
    """What an Issuer or an EndEntity does for the rest of this package."""

    def __init__(self, certificate: UnverifiedCertificate, held: ResourceSet) -> None:
        self.certificate = certificate
        self.held = held

    @abstractmethod
    def object_key(self) -> Key:
        """The key that is to sign the next object."""

    @abstractmethod
    def certify(self, key: Key, resources: ResourceSet, lifetime: Lifetime | None) -> bytes:
        """The EE certificate for that key."""

    @abstractmethod
    def record_use(self, entry: IssuedCertificate) -> list[Violation]:
        """Learns that a certificate is about to leave. Gives any warnings."""

    def finish(
        self, der: bytes, certificate: bytes, kind: CertificateUse, about: str, violations: Iterable[Violation] = ()
    ) -> Signed:
        """The last step, once nothing is left that could refuse `der`."""
        decoded = UnverifiedCertificate(certificate, [])
        violations = list(violations)
        if decoded.not_after > (end := self.certificate.not_after):
            violations.append(
                Violation(Rule.SIGN_LIFETIME, f"it is of no use after {rfc3339(end)} unless the CA is renewed")
            )
        return to_signed(der, decoded, [*violations, *self.record_use(entry_for(decoded, kind, about))])


class CaKey(SigningKey):
    """The workings of an Issuer."""

    def __init__(self, certificate: UnverifiedCertificate, held: ResourceSet, issuing: encode.Issuing) -> None:
        super().__init__(certificate, held)
        self.issuing = issuing
        self.log_writer: Callable[[IssuedCertificate], list[Violation]] | None = None  # only a CA folder has a record

    def issue(
        self,
        spki: bytes,
        resources: rfc3779.CertificateResources,
        validity: tuple[int, int],
        ca: bool = False,
        sia: encode.Access = (),
    ) -> bytes:
        check_current(self.certificate)
        check_holds(rfc3779.resolve_inherit(resources, NOTHING), self.certificate, self.held)
        if spki == self.certificate.spki:
            raise SigningError(Rule.SIGN_KEY, "a CA cannot certify its own key")
        serial = encode.random_serial()
        return encode.certificate(
            self.issuing, spki, serial=serial, start=validity[0], end=validity[1], holdings=resources, ca=ca, sia=sia
        )

    def object_key(self) -> Key:
        return keys.key_of(keys.generate())

    def certify(self, key: Key, resources: ResourceSet, lifetime: Lifetime | None) -> bytes:
        return self.issue(key.spki, resources, validity_for(ONE_YEAR if lifetime is None else lifetime))

    def record_use(self, entry: IssuedCertificate) -> list[Violation]:
        return self.log_writer(entry) if self.log_writer else []


class _EeKey(SigningKey):
    """The workings of an EndEntity."""

    def __init__(self, certificate: UnverifiedCertificate, key: Key) -> None:
        super().__init__(certificate, listed_resources(certificate))
        self._key = key
        self._earlier_uses = itertools.count()

    def object_key(self) -> Key:
        return self._key

    def certify(self, key: Key, resources: ResourceSet, lifetime: Lifetime | None) -> bytes:
        if lifetime is not None or key.spki != self._key.spki:
            raise SigningError(Rule.SIGN_VALUE, "the lifetime and the key are those of the EE certificate")
        check_current(self.certificate)
        check_holds(resources, self.certificate, self.held)
        return self.certificate.der

    def record_use(self, entry: IssuedCertificate) -> list[Violation]:
        if not next(self._earlier_uses):
            return []
        message = f"the {self.certificate} has signed another object, and revoking one will revoke them all"
        return [Violation(Rule.SIGN_REUSED, message)]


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
        own = read_certificate(certificate, "the CA certificate", cas)
        above = [read_certificate(der, "a parent certificate", cas) for der in read_ders(parents, "a parent")]
        locations = rsync_uri(certificate_uri, "the CA's URI"), rsync_uri(crl_uri, "the CRL's URI")
        if locations[0].endswith(".crl") or locations[1].endswith(".cer"):
            raise SigningError(Rule.SIGN_VALUE, "the URIs of the CA and of its CRL are the wrong way round")
        issuing = encode.Issuing(keys.load(key, passphrase, own.spki), encode.subject_of(own.der), *locations)
        self._signing_key = CaKey(own, _effective_resources(own, above), issuing)


class EndEntity:
    """An EE certificate that a CA elsewhere issued, with its key. It is for one object: a second earns a warning."""

    def __init__(self, certificate: Source, key: KeySource, *, passphrase: Passphrase = None) -> None:
        own = read_certificate(certificate, "the EE certificate", (Role.FREE_EE,))
        self._signing_key = _EeKey(own, keys.load(key, passphrase, own.spki))


def signing_key_of(signer: Issuer | EndEntity) -> SigningKey:
    return signer._signing_key


def ca_key_of(issuer: Issuer) -> CaKey:
    return issuer._signing_key
