"""Signatures and chains, checked by libcrypto."""

import os
from collections.abc import Sequence
from enum import Enum
from typing import Any, NamedTuple

from ..errors import InternalError
from ._binding import ffi, lib


class Stage(Enum):
    DECODING = lib.RPKI_UNREADABLE
    CERTIFICATE = lib.RPKI_UNUSABLE
    CHAIN = lib.RPKI_CHAIN
    SIGNATURE = lib.RPKI_SIGNATURE


class Failure(NamedTuple):
    stage: Stage
    reason: str  # in libcrypto's words


def _new_contexts() -> tuple[Any, Any]:
    plain = lib.rpki_context_plain()
    if not plain:
        raise InternalError("libcrypto cannot load its default provider")
    # The narrow context is proven on 3.0 alone. Later releases cache their decoders and need it less.
    old = (lib.OPENSSL_version_major(), lib.OPENSSL_version_minor()) == (3, 0)
    narrow = old and not os.environ.get("RPKICMS_PLAIN_CONTEXT")
    return plain, (narrow and lib.rpki_context_narrow()) or plain


_PLAIN_CONTEXT, _CONTEXT = ffi.init_once(_new_contexts, "contexts")
_OK = lib.RPKI_OK


def _failure(outcome: int) -> Failure | None:
    if outcome == _OK:
        return None
    reason = ffi.string(lib.rpki_last_reason()).decode("ascii", "replace")
    if outcome == lib.RPKI_FAULT:
        raise InternalError(f"libcrypto failed: {reason}")
    return Failure(Stage(outcome), reason)


class Store:
    """An X509_STORE that trusts one CA certificate. Threads may share it."""

    __slots__ = ("_issuer",)

    def __init__(self, der: bytes) -> None:
        """Raises ValueError if libcrypto cannot read the certificate."""
        made = ffi.new("rpki_issuer **")
        if failure := _failure(lib.rpki_issuer_new(_CONTEXT, der, len(der), made)):
            raise ValueError(failure.reason)
        self._issuer = ffi.gc(made[0], lib.rpki_issuer_free)  # sole owner

    def verify_certificate(self, der: bytes, has_rsa_key: bool) -> Failure | None:
        context = _CONTEXT if has_rsa_key else _PLAIN_CONTEXT  # the narrow one cannot read a router's key
        return _failure(lib.rpki_verify_certificate(context, self._issuer, der, len(der)))

    def verify_cms(self, der: bytes, content: bytes) -> Failure | None:
        """Checks that the object's one certificate chains to this CA and that it signed `content`."""
        return _failure(lib.rpki_verify_cms(_CONTEXT, self._issuer, der, len(der), content, len(content), b"", 0))


def verify_cms_signatures(der: bytes, content: bytes, signers: Sequence[bytes]) -> Failure | None:
    """Checks that every SignerInfo signs `content` with one of these certificates. No chain is checked."""
    joined = b"".join(signers)
    return _failure(lib.rpki_verify_cms(_CONTEXT, ffi.NULL, der, len(der), content, len(content), joined, len(joined)))


def signature_holds(spki: bytes, data: bytes, bit_string: bytes) -> bool:
    """`bit_string` is the contents of the signature's BIT STRING, unused-bits octet included."""
    signature = bit_string[1:]
    return bit_string[:1] == b"\0" and not _failure(
        lib.rpki_verify_signature(_CONTEXT, spki, len(spki), data, len(data), signature, len(signature))
    )


def library_version() -> str:
    return str(ffi.string(lib.OpenSSL_version(lib.OPENSSL_VERSION)).decode("ascii", "replace"))
