"""A decoded certificate, CRL or manifest, and the issuer under which libcrypto has accepted it.

libcrypto's answer on a chain depends on the issuer's whole certificate, which may have name constraints, for example.
So an acceptance is kept with that certificate's digest, and a refusal is not kept at all.

Nothing here depends on the time or the policy. None of it is believed yet.
"""

from collections.abc import Callable

from .._ossl.crypto import OpenSSLError, X509Store, store_of
from ..profile import cms, keys
from ..profile.certificate import Role, UnverifiedCertificate
from ..profile.crl import read_crl
from ..profile.manifest import read_manifest
from ..repository.files import File
from ..rules.catalogue import Rule
from ..rules.violations import ValidationError, Violation

# Bytes of memory, as measured.
_CERTIFICATE_BYTES = 7500  # in Python and in libcrypto, with its store
_SIGNED_BY_BYTES = 300  # siblings share their issuer's digest
RANGE_BYTES = 400
_CRL_BYTES = 1200
_SERIAL_BYTES = 130
_WRAPPER_BYTES = 4500
_MANIFEST_ENTRY_BYTES = 260


def _resources_size(certificate: UnverifiedCertificate) -> int:
    asns, ipv4, ipv6 = certificate.resources
    return RANGE_BYTES * (len(asns or ()) + len(ipv4 or ()) + len(ipv6 or ()))


class SignedBy:
    """The issuer under which a certificate has passed X509_verify_cert. It outlives the decoded certificate."""

    __slots__ = ("issuer_digest",)
    size = _SIGNED_BY_BYTES

    def __init__(self) -> None:
        self.issuer_digest: bytes | None = None


class ParsedCertificate:
    __slots__ = ("_signed_by", "_store", "certificate", "digest", "size", "violations")

    def __init__(self, file: File, violations: list[Violation], signed_by: SignedBy) -> None:
        before = len(violations)
        self.certificate = UnverifiedCertificate(file.der, violations)
        self.violations = tuple(violations[before:])
        self.digest = file.digest
        self.size = _CERTIFICATE_BYTES + 3 * len(file.der) + _resources_size(self.certificate)
        self._store: X509Store | None = None
        self._signed_by = signed_by

    def verify(self, issuer_digest: bytes, issuer_store: X509Store) -> OpenSSLError | None:
        """X509_verify_cert, against the store of the certificate that has this digest."""
        if self._signed_by.issuer_digest == issuer_digest:
            return None
        failure = self._verify(issuer_store)
        if failure is None:
            self._signed_by.issuer_digest = issuer_digest
        return failure

    def _verify(self, issuer_store: X509Store) -> OpenSSLError | None:
        certificate = self.certificate
        has_rsa_key = keys.rsa_problem(certificate.spki) is None
        if not (has_rsa_key and certificate.extensions.is_ca):
            return issuer_store.verify_certificate(certificate.der, has_rsa_key)
        store = issuer_store.verify_ca(certificate.der)
        if isinstance(store, OpenSSLError):
            return store
        self._store = store
        return None

    def store(self) -> X509Store:
        """For what it issued. Only ask this of an anchor, or of a CA certificate that `verify` has accepted."""
        if self._store is None:
            store = store_of(self.certificate.der)
            if isinstance(store, OpenSSLError):
                raise ValidationError(Rule.DER_SYNTAX, f"libcrypto cannot read the {self.certificate} ({store.text})")
            self._store = store
        return self._store


class ParsedCrl:
    __slots__ = ("_signature", "crl", "size", "violations")

    def __init__(self, file: File, violations: list[Violation]) -> None:
        before = len(violations)
        self.crl = read_crl(file.der, violations)
        self.violations = tuple(violations[before:])
        self.size = _CRL_BYTES + len(file.der) + _SERIAL_BYTES * len(self.crl.revoked)
        self._signature: tuple[bytes, bool] | None = None  # a key, and whether the signature holds under it

    def is_signed_by(self, issuer_key: bytes, issuer_store: X509Store) -> bool:
        """This builds no chain, so the answer depends on the issuer's key alone."""
        signature = self._signature
        if signature is None or signature[0] != issuer_key:
            signature = self._signature = issuer_key, issuer_store.verify_signature(*keys.signed_parts(self.crl.der))
        return signature[1]


class Decoded[T]:
    """What a reader gave or raised, and the violations that it reported."""

    __slots__ = ("_error", "_violations", "value")

    def __init__[S](self, read: Callable[[S, list[Violation]], T], source: S) -> None:
        violations: list[Violation] = []
        self.value: T | None = None
        try:
            self.value = read(source, violations)
        except ValidationError as error:
            self._error = error.violation
        self._violations = tuple(violations)

    def result(self, violations: list[Violation]) -> T:
        """Does again what the reader did: appends its violations, and returns or raises."""
        violations += self._violations
        if self.value is None:
            raise ValidationError.of(self._error)
        return self.value


class ParsedManifest:
    """Its signer and its content are decoded apart, so that `check` can judge the one if the other is unreadable."""

    __slots__ = ("_signed_by", "content", "digest", "listing_size", "signed", "signer", "size", "violations")

    def __init__(self, signed: cms.UnverifiedSignedData, digest: bytes, wrapper_violations: list[Violation]) -> None:
        self.signed, self.digest, self.violations = signed, digest, tuple(wrapper_violations)
        self.signer = Decoded(signed.read_signer, Role.PUBLISHED_EE)
        self.content = Decoded(read_manifest, signed.content)
        self.listing_size = len(signed.content)
        if self.content.value:
            self.listing_size += _MANIFEST_ENTRY_BYTES * len(self.content.value.files)
        self.size = _WRAPPER_BYTES + 2 * len(signed.der) + self.listing_size
        if self.signer.value:
            self.size += _resources_size(self.signer.value)
        self._signed_by: bytes | None = None

    def verify(self, issuer_digest: bytes, issuer_store: X509Store) -> OpenSSLError | None:
        """CMS_verify, against the store of the certificate that has this digest."""
        if self._signed_by == issuer_digest:
            return None
        if self._signed_by and self.signer.value and len(self.signed.certificates) == 1:
            # Anyone can certify a key many times, and a manifest may be huge. Its own signature needs no issuer.
            failure = issuer_store.verify_certificate(self.signer.value.der, has_rsa_key=True)
        else:
            failure = issuer_store.verify_cms(self.signed.der, self.signed.content)
        if failure is None:
            self._signed_by = issuer_digest
        return failure
