"""Signatures and chains, checked by libcrypto."""

import os
from collections.abc import Sequence
from enum import Enum
from typing import NamedTuple

from ..errors import InternalError
from ._binding import ffi, lib

_NARROW_CONTEXT_IS_TESTED_ON = ((3, 0), (3, 5), (3, 6), (4, 0))


class OpenSSLReason(Enum):
    DECODING = lib.RPKI_UNREADABLE
    CERTIFICATE = lib.RPKI_UNUSABLE  # it objects to a certificate, for some other reason than its signature
    CHAIN = lib.RPKI_CHAIN  # the issuer did not sign the certificate
    SIGNATURE = lib.RPKI_SIGNATURE
    INTERNAL = lib.RPKI_FAULT  # libcrypto itself failed


class OpenSSLError(NamedTuple):
    """Why libcrypto refused something. It is returned, not raised, since a refusal is an ordinary result."""

    reason: OpenSSLReason
    text: str  # in libcrypto's words

    def raise_if_internal(self) -> None:
        """A failure of libcrypto itself says nothing about the input, so it must never become a verdict."""
        if self.reason is OpenSSLReason.INTERNAL:
            raise InternalError(f"libcrypto failed: {self.text}")


def _make_contexts() -> tuple[object, object]:
    """Gives two private OSSL_LIB_CTXs: a plain one with the default provider, and the one to use for RSA.

    The second is a narrow one on the versions where that is tested. It offers only the algorithms that the RPKI uses,
    so that libcrypto decodes keys faster. See csrc/context.c.
    """
    plain = lib.rpki_context_plain()
    if not plain or not lib.rpki_guard_process():
        raise InternalError("libcrypto cannot load its default provider")
    version = lib.OPENSSL_version_major(), lib.OPENSSL_version_minor()
    if version in _NARROW_CONTEXT_IS_TESTED_ON and not os.environ.get("RPKICMS_PLAIN_CONTEXT"):
        narrow = lib.rpki_context_narrow()
        if narrow:
            return plain, narrow
    return plain, plain


_PLAIN_CONTEXT, _RSA_CONTEXT = ffi.init_once(_make_contexts, "contexts")
# These are parsed now, because parsing a type takes a lock, which a fork must not find held.
_ISSUER_POINTER = ffi.typeof("rpki_issuer **")
_RESULTS = ffi.typeof("rpki_result[]")


def _error(outcome: int, text: object) -> OpenSSLError:
    return OpenSSLError(OpenSSLReason(outcome), ffi.string(text).decode("ascii", "replace"))


def _last_error(outcome: int) -> OpenSSLError:
    """Gives this thread's latest refusal. It raises InternalError if libcrypto itself failed."""
    error = _error(outcome, lib.rpki_last_reason())
    error.raise_if_internal()
    return error


class X509Store:
    """An X509_STORE that trusts one CA certificate. Threads may share it. `store_of` and `verify_ca` make them."""

    __slots__ = ("_issuer",)

    def __init__(self, issuer: object) -> None:
        self._issuer = ffi.gc(issuer, lib.rpki_issuer_free)  # this object is its sole owner

    def verify_certificate(self, der: bytes, has_rsa_key: bool) -> OpenSSLError | None:
        """Checks that a certificate chains to this CA."""
        context = _RSA_CONTEXT if has_rsa_key else _PLAIN_CONTEXT  # the narrow one cannot read a router's key
        outcome = lib.rpki_verify_certificate(context, self._issuer, der, len(der), ffi.NULL)
        return None if outcome == lib.RPKI_OK else _last_error(outcome)

    def verify_ca(self, der: bytes) -> X509Store | OpenSSLError:
        """Checks that a CA certificate with an RSA key chains to this CA, and gives its own store."""
        issuer = ffi.new(_ISSUER_POINTER)
        outcome = lib.rpki_verify_certificate(_RSA_CONTEXT, self._issuer, der, len(der), issuer)
        return X509Store(issuer[0]) if outcome == lib.RPKI_OK else _last_error(outcome)

    def verify_cms(self, der: bytes, content: bytes) -> OpenSSLError | None:
        """Checks that the object's one certificate chains to this CA, and that it signed `content`."""
        (error,) = verify_cms([CmsCheck(der, content, issuer=self)])
        if error:
            error.raise_if_internal()
        return error

    def verify_signature(self, data: bytes, bit_string: bytes) -> bool:
        """Is the function `verify_signature`, with this CA's key."""
        return _verify_signature(self._issuer, b"", data, bit_string, is_ecdsa=False)


def store_of(der: bytes) -> X509Store | OpenSSLError:
    """Makes the store of a CA certificate without verifying it."""
    issuer = ffi.new(_ISSUER_POINTER)
    outcome = lib.rpki_issuer_new(_RSA_CONTEXT, der, len(der), issuer)
    return X509Store(issuer[0]) if outcome == lib.RPKI_OK else _last_error(outcome)


class CmsCheck(NamedTuple):
    """One call to CMS_verify."""

    der: bytes
    content: bytes  # what we decoded as its content; libcrypto must find these very bytes to be the signed ones
    issuer: X509Store | None = None  # if there is one, the signer's certificate must chain to it
    signers: bytes = b""  # certificates end to end; if there are any, each SignerInfo must be from one of them


def verify_cms(checks: Sequence[CmsCheck]) -> list[OpenSSLError | None]:
    """Makes all the calls in one crossing, so that Python does not push libcrypto out of the processor's caches.

    An error may be an internal one, so the caller must call `raise_if_internal`.
    """
    if not checks:
        return []
    ders, contents, stores, signers = zip(*checks, strict=True)
    issuers = [store._issuer if store else ffi.NULL for store in stores]
    sizes = list(map(len, ders + contents + signers))
    results = ffi.new(_RESULTS, len(checks))
    failures = lib.rpki_verify_cms(
        _RSA_CONTEXT, len(checks), issuers, b"".join(ders), b"".join(contents), b"".join(signers), sizes, results
    )
    if failures == 0:
        return [None] * len(checks)
    return [None if result.outcome == lib.RPKI_OK else _error(result.outcome, result.reason) for result in results]


def verify_signature(spki: bytes, data: bytes, bit_string: bytes, is_ecdsa: bool = False) -> bool:
    """Checks an RSA or ECDSA signature with SHA-256. `bit_string` is its BIT STRING, with the count of unused bits."""
    return _verify_signature(ffi.NULL, spki, data, bit_string, is_ecdsa)


def _verify_signature(issuer: object, spki: bytes, data: bytes, bit_string: bytes, is_ecdsa: bool) -> bool:
    unused_bits, signature = bit_string[:1], bit_string[1:]
    if unused_bits != b"\0":
        return False
    context = _PLAIN_CONTEXT if is_ecdsa else _RSA_CONTEXT
    outcome = lib.rpki_verify_signature(
        context, issuer, is_ecdsa, spki, len(spki), data, len(data), signature, len(signature)
    )
    if outcome == lib.RPKI_FAULT:
        _error(outcome, lib.rpki_last_reason()).raise_if_internal()
    return bool(outcome == lib.RPKI_OK)


def library_version() -> str:
    return str(ffi.string(lib.OpenSSL_version(lib.OPENSSL_VERSION)).decode("ascii", "replace"))
