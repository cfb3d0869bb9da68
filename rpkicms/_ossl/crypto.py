"""Signatures and chains, checked by libcrypto."""

from __future__ import annotations

import os
from collections.abc import Sequence
from enum import Enum
from typing import NamedTuple

from ..errors import InternalError
from ._binding import ffi, lib

_NARROW_IS_TESTED_ON = ((3, 0), (3, 5))


class OpenSSLReason(Enum):
    DECODING = lib.RPKI_UNREADABLE
    CERTIFICATE = lib.RPKI_UNUSABLE
    CHAIN = lib.RPKI_CHAIN
    SIGNATURE = lib.RPKI_SIGNATURE
    NONE_GIVEN = lib.RPKI_FAULT  # libcrypto itself failed


class OpenSSLError(NamedTuple):
    reason: OpenSSLReason
    words: str  # libcrypto's

    def raise_if_internal(self) -> OpenSSLError:
        """Raises InternalError if it says nothing about the input."""
        if self.reason is OpenSSLReason.NONE_GIVEN:
            raise InternalError(f"libcrypto failed: {self.words}")
        return self


def _start() -> tuple[object, object]:
    plain = lib.rpki_context_plain()
    if not plain or not lib.rpki_guard_forks():
        raise InternalError("libcrypto cannot load its default provider")
    tested = (lib.OPENSSL_version_major(), lib.OPENSSL_version_minor()) in _NARROW_IS_TESTED_ON
    narrow = tested and not os.environ.get("RPKICMS_PLAIN_CONTEXT")
    return plain, (narrow and lib.rpki_context_narrow()) or plain


_PLAIN_CONTEXT, _CONTEXT = ffi.init_once(_start, "contexts")
_OK = lib.RPKI_OK
_NULL = ffi.NULL
# Parsing a type takes a lock, which a fork must not find held.
_PLACE, _RESULTS = map(ffi.typeof, ("rpki_issuer **", "rpki_result[]"))


def _failure(outcome: int) -> OpenSSLError:
    return _worded(outcome, lib.rpki_last_reason()).raise_if_internal()


def _worded(outcome: int, reason: object) -> OpenSSLError:
    return OpenSSLError(OpenSSLReason(outcome), ffi.string(reason).decode("ascii", "replace"))


class X509Store:
    """An X509_STORE that trusts one CA certificate. Threads may share it. `store_of` and `verify_ca` make them."""

    __slots__ = ("_issuer",)

    def __init__(self, issuer: object) -> None:
        self._issuer = ffi.gc(issuer, lib.rpki_issuer_free)  # sole owner

    def verify_certificate(self, der: bytes, has_rsa_key: bool) -> OpenSSLError | None:
        context = _CONTEXT if has_rsa_key else _PLAIN_CONTEXT  # the narrow one cannot read a router's key
        outcome = lib.rpki_verify_certificate(context, self._issuer, der, len(der), _NULL)
        return None if outcome == _OK else _failure(outcome)

    def verify_ca(self, der: bytes) -> X509Store | OpenSSLError:
        """Checks that a CA certificate with an RSA key chains to this CA, and gives its own store."""
        made = ffi.new(_PLACE)
        outcome = lib.rpki_verify_certificate(_CONTEXT, self._issuer, der, len(der), made)
        return X509Store(made[0]) if outcome == _OK else _failure(outcome)

    def verify_cms(self, der: bytes, content: bytes) -> OpenSSLError | None:
        """Checks that the object's one certificate chains to this CA and that it signed `content`."""
        (failure,) = verify_cms([(self, der, content, b"")])
        return failure and failure.raise_if_internal()

    def verify_signature(self, data: bytes, bit_string: bytes) -> bool:
        """Like `verify_signature`, with this CA's key."""
        return _holds(self._issuer, b"", data, bit_string)


def store_of(der: bytes) -> X509Store | OpenSSLError:
    """For an anchor, whose certificate nobody vouches for."""
    made = ffi.new(_PLACE)
    outcome = lib.rpki_issuer_new(_CONTEXT, der, len(der), made)
    return X509Store(made[0]) if outcome == _OK else _failure(outcome)


# A store, an object, the content that it must have signed, and certificates end to end. With a store, the signer's
# certificate must chain to it. With certificates, every SignerInfo must have been made with one of them.
CmsCheck = tuple[X509Store | None, bytes, bytes, bytes]


def verify_cms(checks: Sequence[CmsCheck]) -> list[OpenSSLError | None]:
    """In one crossing, so that the interpreter does not push libcrypto out of the processor's caches."""
    if not checks:
        return []
    stores, ders, contents, signers = zip(*checks, strict=True)
    issuers = [store._issuer if store else _NULL for store in stores]
    sizes, results = list(map(len, ders + contents + signers)), ffi.new(_RESULTS, len(checks))
    if not lib.rpki_verify_cms(
        _CONTEXT, len(checks), issuers, *map(b"".join, (ders, contents, signers)), sizes, results
    ):
        return [None] * len(checks)
    return [None if one.outcome == _OK else _worded(one.outcome, one.reason) for one in results]


def verify_signature(spki: bytes, data: bytes, bit_string: bytes) -> bool:
    """`bit_string` is the contents of the signature's BIT STRING, unused-bits octet included."""
    return _holds(_NULL, spki, data, bit_string)


def _holds(issuer: object, spki: bytes, data: bytes, bit_string: bytes) -> bool:
    if bit_string[:1] != b"\0":
        return False
    signature = bit_string[1:]
    outcome = lib.rpki_verify_signature(_CONTEXT, issuer, spki, len(spki), data, len(data), signature, len(signature))
    return outcome == _OK or not _failure(outcome)


def library_version() -> str:
    return str(ffi.string(lib.OpenSSL_version(lib.OPENSSL_VERSION)).decode("ascii", "replace"))
