"""The two kinds of signer: a CA that issues a one-time certificate for each object, or an EE certified elsewhere."""

import itertools
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from typing import NamedTuple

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
from ..support.options import option
from ..support.text import join_first, quoted
from ..support.times import TimeLike, as_datetime, parse_time, rfc3339
from ..verdict import Finding
from . import encode, keys
from .errors import expect_file_type, reading
from .issued import CertificateUse, IssuedCertificate, entry_for, listed_resources
from .keys import Key, KeySource, Passphrase

Lifetime = timedelta | TimeLike  # a duration from now, or the time at which it ends

ONE_YEAR = timedelta(days=365)
BACKDATING = 300  # seconds, so that a verifier whose clock is a little behind accepts what was just made

_CA_ROLES = (Role.ANCHOR, Role.CA, Role.REGISTRY_ROOT)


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
    """Build the result for `der`, which is `certificate` itself or an object that was signed under it."""
    return Signed(
        der=der,
        serial=certificate.serial,
        key_id=certificate.key_id.hex(),
        not_after=as_datetime(certificate.not_after),
        warnings=findings(violations),
    )


@dataclass(frozen=True)
class PreparedKey:
    """A key for one object, made before the object is signed."""

    key_pem: bytes = field(repr=False)  # secret
    key_id: str  # for whoever fixes an RTA's content
    request: bytes = field(repr=False)  # PKCS#10, for a CA elsewhere


def prepare_key(*, passphrase: Passphrase = None) -> PreparedKey:
    """Make a key for one object ahead of signing it."""
    private = keys.generate()
    key = keys.key_of(private)
    return PreparedKey(keys.as_pem(private, passphrase), key.key_id.hex(), encode.request(key, ca=False))


class Validity(NamedTuple):
    not_before: int
    not_after: int


def validity_for(lifetime: Lifetime) -> Validity:
    """Return a validity that began a little before now, and ends as `lifetime` says."""
    now = int(time.time())
    with reading("the lifetime"):
        end = parse_time(now + lifetime.total_seconds() if isinstance(lifetime, timedelta) else lifetime)
        if end <= now:
            raise ValueError(f"it would end at {rfc3339(end)}, which is not in the future; a number is an epoch time")
    return Validity(backdated(now), end)


def backdated(now: float) -> int:
    """A machine with no battery starts in 1970, and a CA's folder holds only times after the epoch."""
    return max(int(now) - BACKDATING, 1)


def rsync_uri(uri: str, what: str, *, folder: bool = False) -> str:
    """Check and normalise the rsync URI of a file, or of a `folder`. `what` names it in an error."""

    def invalid(reason: str) -> SigningError:
        return SigningError(Rule.SIGN_VALUE, f"{what}, {quoted(uri)}, {reason}")

    normal = uris.normal(uri)
    if reason := uris.problem(uri):
        raise invalid(reason)
    if not normal.startswith("rsync://"):
        raise invalid("is not an rsync URI")
    if folder:
        return normal.rstrip("/") + "/"
    if uri.endswith("/") or len(uris.segments(uri)) < 3:  # A file has a host, a module and a name.
        raise invalid("does not name a file in an rsync module")
    return normal


def read_certificate(source: Source, what: str, roles: tuple[Role, ...]) -> UnverifiedCertificate:
    """Read a certificate and check that it fits the profile of one of the `roles`. Its path is not validated."""
    with reading(sources.label_of(source) or what):
        violations: list[Violation] = []
        der = sources.read_der(source, limits.REPOSITORY_FILE_BYTES)
        expect_file_type(der, FileType.CERTIFICATE)
        certificate = UnverifiedCertificate(der, violations)
        role = apparent_role(certificate)
        if role not in roles:
            raise SigningError(Rule.SIGN_CERTIFICATE, f"the {certificate} cannot serve as {what}")
        check_role(certificate, role, violations)
        LENIENT.enforce(violations)
    return certificate


def check_current(certificate: UnverifiedCertificate) -> None:
    """Raise unless the present time is within the validity of the certificate."""
    now = time.time()
    if now > certificate.not_after:
        raise SigningError(Rule.SIGN_CERTIFICATE, f"the {certificate} expired at {rfc3339(certificate.not_after)}")
    if now < certificate.not_before:
        raise SigningError(
            Rule.SIGN_CERTIFICATE, f"the {certificate} is not valid until {rfc3339(certificate.not_before)}"
        )


def check_holds(resources: ResourceSet, certificate: UnverifiedCertificate, held: ResourceSet) -> None:
    """Raise unless `resources` lie within `held`, which are the resources of the certificate."""
    lacking = join_first(format_resources(difference(resources, held)))
    if not lacking:
        return
    message = f"the {certificate} does not hold {lacking}"
    if None in certificate.resources and certificate.extensions.is_ca:
        message += f"; what it inherits counts only if its parents are given with {option('--parent-cert')}"
    raise SigningError(Rule.SIGN_RESOURCES, message)


def read_ders(files: Source | Iterable[Source], what: str) -> list[bytes]:
    """Return every DER object in the files, each of which may be a PEM bundle."""
    ders = []
    for source in sources.listed(files):
        with reading(sources.label_of(source) or what):
            ders += [der for _, der in armor.blocks(sources.read(source, limits.REPOSITORY_FILE_BYTES))]
    return ders


def _effective_resources(certificate: UnverifiedCertificate, parents: list[UnverifiedCertificate]) -> ResourceSet:
    """Return the certificate's resources, with "inherit" resolved as far up as `parents` reach."""
    inherits = None in certificate.resources
    if inherits:
        for parent in parents:
            if parent.key_id == certificate.aki and signed_by(certificate.der, parent.spki):
                ancestors = [other for other in parents if other is not parent]
                return rfc3779.resolve_inherit(certificate.resources, _effective_resources(parent, ancestors))
    return listed_resources(certificate)


class SigningKey(ABC):
    """A private key with its certificate and the resources that it holds. Each Issuer and EndEntity wraps one."""

    def __init__(self, certificate: UnverifiedCertificate, held: ResourceSet) -> None:
        self.certificate = certificate
        self.held = held

    @abstractmethod
    def object_key(self) -> Key:
        """Return the key that is to sign the next object."""

    @abstractmethod
    def certify(self, key: Key, resources: ResourceSet, lifetime: Lifetime | None) -> bytes:
        """Return an EE certificate for that key which covers the resources."""

    @abstractmethod
    def record_use(self, entry: IssuedCertificate) -> list[Violation]:
        """Record that a certificate is about to be returned to the caller, and return any warnings."""

    def finish(
        self, der: bytes, certificate: bytes, use: CertificateUse, about: str, violations: Iterable[Violation] = ()
    ) -> Signed:
        """Record the certificate and build the result. Call this last, when no check can still refuse `der`."""
        parsed = UnverifiedCertificate(certificate, [])
        warnings = list(violations)
        if parsed.not_after > self.certificate.not_after:
            message = f"it is of no use after {rfc3339(self.certificate.not_after)} unless the CA is renewed"
            warnings.append(Violation(Rule.SIGN_LIFETIME, message))
        warnings += self.record_use(entry_for(parsed, use, about))
        return to_signed(der, parsed, warnings)


class CaKey(SigningKey):
    """The key of an Issuer. It certifies a fresh key for each object."""

    def __init__(self, certificate: UnverifiedCertificate, held: ResourceSet, issuing: encode.Issuing) -> None:
        super().__init__(certificate, held)
        self.issuing = issuing
        # Only a CA that has a folder has an issuance log.
        self.log_writer: Callable[[IssuedCertificate], list[Violation]] | None = None

    def issue(
        self,
        spki: bytes,
        resources: rfc3779.CertificateResources,
        validity: Validity,
        *,
        ca: bool = False,
        sia: encode.Access = (),
    ) -> bytes:
        """Issue a certificate for another key, provided that this CA is current and holds the resources."""
        check_current(self.certificate)
        check_holds(rfc3779.resolve_inherit(resources, NOTHING), self.certificate, self.held)
        if spki == self.certificate.spki:
            raise SigningError(Rule.SIGN_KEY, "a CA cannot certify its own key")
        return encode.certificate(
            self.issuing,
            spki,
            serial=encode.random_serial(),
            start=validity.not_before,
            end=validity.not_after,
            resources=resources,
            ca=ca,
            sia=sia,
        )

    def object_key(self) -> Key:
        return keys.key_of(keys.generate())

    def certify(self, key: Key, resources: ResourceSet, lifetime: Lifetime | None) -> bytes:
        return self.issue(key.spki, resources, validity_for(ONE_YEAR if lifetime is None else lifetime))

    def record_use(self, entry: IssuedCertificate) -> list[Violation]:
        violations = self.log_writer(entry) if self.log_writer else []
        if uris.normal(self.issuing.certificate_uri) in map(uris.normal, self.certificate.aia_uris):
            message = (
                f"the CA's certificate gives {self.issuing.certificate_uri} as the place of its own issuer, so "
                "a verifier that fetches will not find the CA; give the URI at which its parent publishes it"
            )
            violations.append(Violation(Rule.SIGN_CA_URI, message))
        repositories = [uri.rstrip("/") + "/" for uri in self.certificate.sia.repositories]
        if uris.directory(self.issuing.crl_uri) not in repositories:
            message = (
                f"the CRL {self.issuing.crl_uri} is not in the CA's own folder, {join_first(repositories)}, "
                "so verifiers will refuse this; it may be that of the CA's parent"
            )
            violations.append(Violation(Rule.SIGN_CRL_URI, message))
        return violations


class _EeKey(SigningKey):
    """The key of an EndEntity. It signs objects itself, under the certificate that it already has."""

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
        if next(self._earlier_uses) == 0:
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
        ca = read_certificate(certificate, "the CA certificate", _CA_ROLES)
        ancestors = [read_certificate(der, "a parent certificate", _CA_ROLES) for der in read_ders(parents, "a parent")]
        certificate_uri = rsync_uri(certificate_uri, "the CA's URI")
        crl_uri = rsync_uri(crl_uri, "the CRL's URI")
        if certificate_uri.endswith(".crl") or crl_uri.endswith(".cer"):
            raise SigningError(Rule.SIGN_VALUE, "the URIs of the CA and of its CRL are the wrong way round")
        issuing = encode.Issuing(
            key=keys.load(key, passphrase, ca.spki),
            name=encode.subject_of(ca.der),
            certificate_uri=certificate_uri,
            crl_uri=crl_uri,
        )
        self._signing_key = CaKey(ca, _effective_resources(ca, ancestors), issuing)


class EndEntity:
    """An EE certificate that a CA elsewhere issued, with its key. It is for one object: a second earns a warning."""

    def __init__(self, certificate: Source, key: KeySource, *, passphrase: Passphrase = None) -> None:
        ee = read_certificate(certificate, "the EE certificate", (Role.FREE_EE,))
        self._signing_key = _EeKey(ee, keys.load(key, passphrase, ee.spki))


def signing_key_of(signer: Issuer | EndEntity) -> SigningKey:
    return signer._signing_key


def ca_key_of(issuer: Issuer) -> CaKey:
    return issuer._signing_key
