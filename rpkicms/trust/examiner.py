"""Decodes each CA certificate, CRL and manifest once, and checks its signature once, whoever needs it.

Nothing here depends on anything but the bytes, so nothing here can go stale.
"""

from collections.abc import Callable
from hashlib import sha256
from typing import Generic, TypeVar

from .._ossl.crypto import Failure, Store
from ..profile import cms, keys
from ..profile.certificate import UnverifiedCertificate
from ..profile.crl import read_crl
from ..profile.manifest import read_manifest
from ..profile.roles import Role
from ..rules.violations import ValidationError, Violation
from .ledger import Entry, Ledger

S = TypeVar("S")
T = TypeVar("T")

# Bytes of memory, as measured.
_CERTIFICATE_BYTES = 8500  # in Python and in libcrypto, with its store
_RANGE_BYTES = 400
_LIST_BYTES = 3000
MEMBER_BYTES = 110  # what a serial or a hash costs in a set


class Decoding(Generic[T]):
    """What a reader gave and found, to be given again."""

    __slots__ = ("_faults", "_refusal", "value")

    def __init__(self, read: Callable[[S, list[Violation]], T], source: S) -> None:
        violations: list[Violation] = []
        self.value: T | None = None
        try:
            self.value = read(source, violations)
        except ValidationError as error:
            self._refusal = error.violation
        self._faults = tuple(violations)

    def replay(self, violations: list[Violation]) -> T:
        violations += self._faults
        if self.value is None:
            raise ValidationError.of(self._refusal)
        return self.value


class ExaminedCertificate:
    __slots__ = ("_chained", "decoding", "digest")

    def __init__(self, der: bytes, digest: bytes) -> None:
        self.digest = digest
        self.decoding = Decoding(UnverifiedCertificate, der)
        self._chained: tuple[Store, Store | Failure | None] | None = None

    def chain_to(self, issuer: Store) -> Store | Failure | None:
        """Unless it fails, the certificate's own store; or None if it is not one that could issue."""
        if (known := self._chained) is None or known[0] is not issuer:
            certificate = self.decoding.replay([])
            is_rsa = keys.rsa_problem(certificate.spki) is None
            if is_rsa and certificate.extensions.is_ca:
                known = self._chained = issuer, issuer.certify(certificate.der)
            else:
                known = self._chained = issuer, issuer.verify_certificate(certificate.der, is_rsa)
        return known[1]


class ExaminedCrl:
    __slots__ = ("_signed", "decoding", "digest")

    def __init__(self, der: bytes, digest: bytes) -> None:
        self.digest = digest
        self.decoding = Decoding(read_crl, der)
        self._signed: tuple[Store, bool] | None = None

    def is_signed_by(self, issuer: Store) -> bool:
        if (known := self._signed) is None or known[0] is not issuer:
            known = self._signed = issuer, issuer.signed(*keys.signed_parts(self.decoding.replay([]).der))
        return known[1]


class ExaminedManifest:
    __slots__ = ("_verified", "content", "digest", "signed", "signer", "wrapper_faults")

    def __init__(self, signed: cms.UnverifiedObject, wrapper_faults: list[Violation], digest: bytes) -> None:
        self.signed, self.wrapper_faults, self.digest = signed, tuple(wrapper_faults), digest
        self.signer = Decoding(signed.read_signer, Role.PUBLISHED_EE)
        self.content = Decoding(read_manifest, signed.content)
        self._verified: tuple[Store, Failure | None] | None = None

    def verify(self, issuer: Store) -> Failure | None:
        if (known := self._verified) is None or known[0] is not issuer:
            known = self._verified = issuer, issuer.verify_cms(self.signed.der, self.signed.content)
        return known[1]


class Examiner:
    """Keeps certificates in the ledger.

    A path needs a CRL or manifest only once, so those are kept only `for_inputs`, where they may also be met
    as an input, and then only until whichever of the two comes second has had them.
    """

    def __init__(self, ledger: Ledger, for_inputs: bool) -> None:
        self._ledger, self._for_inputs = ledger, for_inputs

    def certificate(self, der: bytes, digest: bytes) -> tuple[ExaminedCertificate, Entry]:
        entry = self._ledger.get(digest)
        if entry is not None and isinstance(entry.value, ExaminedCertificate):
            entry.used = self._ledger.tick
            return entry.value, entry
        examined = ExaminedCertificate(der, digest)
        ranges = sum([len(held or ()) for held in one.holdings]) if (one := examined.decoding.value) else 0
        return examined, self._keep(digest, examined, _CERTIFICATE_BYTES + 3 * len(der) + _RANGE_BYTES * ranges)

    def crl(self, der: bytes, digest: bytes) -> ExaminedCrl:
        if known := self._take(ExaminedCrl, digest):
            return known
        examined = ExaminedCrl(der, digest)
        if self._for_inputs:
            self._keep(digest, examined, _LIST_BYTES + 6 * len(der))
        return examined

    def known_wrapper(self, der: bytes, violations: list[Violation]) -> cms.UnverifiedObject | None:
        """That of a manifest which a path has met."""
        entry = self._ledger.get(sha256(der).digest())
        if entry is None or not isinstance(entry.value, ExaminedManifest):
            return None
        violations += entry.value.wrapper_faults
        return entry.value.signed

    def known_manifest(self, digest: bytes) -> ExaminedManifest | None:
        return self._take(ExaminedManifest, digest)

    def manifest(
        self, signed: cms.UnverifiedObject, wrapper_faults: list[Violation], digest: bytes
    ) -> ExaminedManifest:
        """For one that is not known."""
        examined = ExaminedManifest(signed, wrapper_faults, digest)
        if self._for_inputs:
            self._keep(digest, examined, _LIST_BYTES + 6 * len(signed.der))
        return examined

    def _keep(self, digest: bytes, examined: object, weight: int) -> Entry:
        entry = Entry(view=self._ledger)
        entry.value = examined
        entry.weight += weight
        self._ledger.put(digest, entry)
        return entry

    def _take(self, kind: type[T], digest: bytes) -> T | None:
        entry = self._ledger.get(digest)
        if entry is None or not isinstance(entry.value, kind):
            return None
        self._ledger.drop(digest)
        return entry.value
