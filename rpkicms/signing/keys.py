"""Private keys: files, pyOpenSSL and cryptography objects, or a callback to an HSM."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import padding, rsa

from .. import jobs
from .._ossl.crypto import verify_signature
from ..errors import SigningError
from ..inputs import armor, sources
from ..profile import keys as public_keys
from ..rules.catalogue import Rule
from ..support import text
from .errors import reading

if TYPE_CHECKING:
    from OpenSSL import crypto

KeySource: TypeAlias = "jobs.Data | rsa.RSAPrivateKey | crypto.PKey | Callable[[bytes], bytes]"
Passphrase: TypeAlias = str | bytes | Callable[[], str | bytes] | None

_KEY_FILE_BYTES = 1_000_000


class Key(NamedTuple):
    spki: bytes
    sign: Callable[[bytes], bytes]  # RSA PKCS#1 v1.5 with SHA-256, over the whole of the data

    @property
    def key_id(self) -> bytes:
        return public_keys.key_id(self.spki)


def key_of(private: rsa.RSAPrivateKey) -> Key:
    spki = private.public_key().public_bytes(
        serialization.Encoding.DER, serialization.PublicFormat.SubjectPublicKeyInfo
    )
    return Key(spki, lambda data: private.sign(data, padding.PKCS1v15(), hashes.SHA256()))


def generate() -> rsa.RSAPrivateKey:
    return rsa.generate_private_key(public_exponent=65537, key_size=2048)


def _secret(passphrase: Passphrase) -> bytes | None:
    secret = passphrase() if callable(passphrase) else passphrase
    return secret.encode("utf-8", "surrogateescape") if isinstance(secret, str) else secret


def as_pem(private: rsa.RSAPrivateKey, passphrase: Passphrase) -> bytes:
    secret = _secret(passphrase)
    if passphrase is not None and not 0 < len(secret or b"") < 1024:
        raise SigningError(Rule.SIGN_KEY, "a passphrase must have from 1 to 1,023 bytes")
    protection = serialization.BestAvailableEncryption(secret) if secret else serialization.NoEncryption()
    return private.private_bytes(serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, protection)


def _decode(data: bytes, label: str, passphrase: Passphrase) -> object:
    load = serialization.load_der_private_key
    if not armor.is_der(data):
        load, data = serialization.load_pem_private_key, text.decode(data).encode()
    try:
        return load(data, None)
    except TypeError:  # it is encrypted
        secret = _secret(passphrase)
    except (ValueError, UnsupportedAlgorithm):
        raise SigningError(Rule.SIGN_KEY, f"{label} is not a private key in PEM or DER") from None
    if not secret:
        raise SigningError(Rule.SIGN_KEY, f"{label} is encrypted, and no passphrase was given")
    try:
        return load(data, secret)
    except (ValueError, UnsupportedAlgorithm):
        raise SigningError(Rule.SIGN_KEY, f"the passphrase does not open {label}") from None


def _callback_key(callback: Callable[[bytes], bytes], spki: bytes) -> Key:
    def sign(data: bytes) -> bytes:
        signature = callback(data)
        if not isinstance(signature, bytes) or not verify_signature(spki, data, b"\0" + signature):
            raise SigningError(Rule.SIGN_KEY, "the callback did not sign with the certificate's key, RSA and SHA-256")
        return signature

    return Key(spki, sign)


def load(source: KeySource, passphrase: Passphrase, spki: bytes | None) -> Key:
    """`spki` is the public key that it must have."""
    label = sources.label_of(source) or "the key"
    if callable(source) and spki:
        return _callback_key(source, spki)
    private: object = source.to_cryptography_key() if hasattr(source, "to_cryptography_key") else source
    if not hasattr(private, "private_bytes") and not hasattr(private, "public_bytes"):
        with reading(label):
            data = sources.read(private, _KEY_FILE_BYTES)
        private = _decode(data, label, passphrase)
    if not isinstance(private, rsa.RSAPrivateKey):
        raise SigningError(Rule.SIGN_KEY, f"{label} is not an RSA private key")
    key = key_of(private)
    if spki not in (None, key.spki):
        raise SigningError(Rule.SIGN_KEY, f"{label} does not belong to the certificate")
    if problem := public_keys.rsa_problem(key.spki):
        raise SigningError(Rule.SIGN_KEY, f"{label}: {problem}")
    return key
