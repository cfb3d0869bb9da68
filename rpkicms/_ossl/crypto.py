"""Signatures and chains, checked by libcrypto."""

from __future__ import annotations

import os
from collections.abc import Sequence
from enum import Enum
from typing import NamedTuple

from ..errors import InternalError
from ._binding import ffi, lib

_NARROW_IS_TESTED_ON = ((3, 0), (3, 5))


class Objection(Enum):
    DECODING = lib.RPKI_UNREADABLE
    CERTIFICATE = lib.RPKI_UNUSABLE
    CHAIN = lib.RPKI_CHAIN
    SIGNATURE = lib.RPKI_SIGNATURE


class Failure(NamedTuple):
    objection: Objection
    words: str  # libcrypto's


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
_PLACE = ffi.typeof("rpki_issuer **")  # parsing a type takes a lock, which a fork must not find held
_verify_cms = lib.rpki_verify_cms


def _failure(outcome: int) -> Failure:
    words = ffi.string(lib.rpki_last_reason()).decode("ascii", "replace")
    if outcome == lib.RPKI_FAULT:
        raise InternalError(f"libcrypto failed: {words}")
    return Failure(Objection(outcome), words)


class Store:
    """An X509_STORE that trusts one CA certificate. Threads may share it. `store_of` and `certify` make them."""

    __slots__ = ("_issuer",)

    def __init__(self, issuer: object) -> None:
        self._issuer = ffi.gc(issuer, lib.rpki_issuer_free)  # sole owner

    def verify_certificate(self, der: bytes, has_rsa_key: bool) -> Failure | None:
        context = _CONTEXT if has_rsa_key else _PLAIN_CONTEXT  # the narrow one cannot read a router's key
        outcome = lib.rpki_verify_certificate(context, self._issuer, der, len(der), _NULL)
        return None if outcome == _OK else _failure(outcome)

    def certify(self, der: bytes) -> Store | Failure:
        """Checks that a CA certificate with an RSA key chains to this CA, and gives its own store."""
        made = ffi.new(_PLACE)
        outcome = lib.rpki_verify_certificate(_CONTEXT, self._issuer, der, len(der), made)
        return Store(made[0]) if outcome == _OK else _failure(outcome)

    def verify_cms(self, der: bytes, content: bytes) -> Failure | None:
        """Checks that the object's one certificate chains to this CA and that it signed `content`."""
        outcome = _verify_cms(_CONTEXT, self._issuer, der, len(der), content, len(content), b"", 0)
        return None if outcome == _OK else _failure(outcome)

    def signed(self, data: bytes, bit_string: bytes) -> bool:
        """Like `signature_holds`, with this CA's key."""
        return _holds(self._issuer, b"", data, bit_string)


def store_of(der: bytes) -> Store | Failure:
    """For an anchor, whose certificate nobody vouches for."""
    made = ffi.new(_PLACE)
    outcome = lib.rpki_issuer_new(_CONTEXT, der, len(der), made)
    return Store(made[0]) if outcome == _OK else _failure(outcome)


def verify_cms_signatures(der: bytes, content: bytes, signers: Sequence[bytes]) -> Failure | None:
    """Checks that every SignerInfo signs `content` with one of these certificates. No chain is checked."""
    joined = b"".join(signers)
    outcome = _verify_cms(_CONTEXT, _NULL, der, len(der), content, len(content), joined, len(joined))
    return None if outcome == _OK else _failure(outcome)


def signature_holds(spki: bytes, data: bytes, bit_string: bytes) -> bool:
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
