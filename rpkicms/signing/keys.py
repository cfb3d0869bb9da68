"""Loads private keys from files, from pyOpenSSL and cryptography objects, or as a callback to an HSM."""

from __future__ import annotations

import json
import os
from collections.abc import Callable
from contextlib import suppress
from typing import TYPE_CHECKING, NamedTuple

from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import padding, rsa

from .. import jobs
from .._ossl.crypto import verify_signature
from ..errors import SigningError
from ..inputs import armor, sources
from ..profile import keys as public_keys
from ..rules.catalogue import Rule
from ..support import paths, secrets, text
from .errors import reading

if TYPE_CHECKING:
    from OpenSSL import crypto

type KeySource = jobs.Data | rsa.RSAPrivateKey | crypto.PKey | Callable[[bytes], bytes]
type Passphrase = str | bytes | Callable[[], str | bytes] | None

_KEY_FILE_BYTES = 1_000_000
_LONGEST_PATH_SHOWN = 250  # An RSA key is longer than this in any encoding.


class Key(NamedTuple):
    """A public key, and a function that signs with its private key."""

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


def _passphrase_bytes(passphrase: Passphrase) -> bytes | None:
    secret = passphrase() if callable(passphrase) else passphrase
    with suppress(UnicodeError):  # That error would hold the passphrase.
        return secret.encode("utf-8", "surrogateescape") if isinstance(secret, str) else secret
    raise SigningError(Rule.SIGN_KEY, "the passphrase is not valid Unicode")


def as_pem(private: rsa.RSAPrivateKey, passphrase: Passphrase) -> bytes:
    """Encode the key as PKCS#8, encrypted unless `passphrase` is None."""
    secret = _passphrase_bytes(passphrase)
    if passphrase is not None and not 0 < len(secret or b"") < 1024:
        raise SigningError(Rule.SIGN_KEY, "a passphrase must have from 1 to 1,023 bytes")
    protection = serialization.BestAvailableEncryption(secret) if secret else serialization.NoEncryption()
    return private.private_bytes(serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, protection)


def _unwrapped(data: bytes) -> bytes:
    """Return the DER or PEM in a key file. Krill keeps a key as a JSON string of base64."""
    if armor.is_der(data):
        return data
    content = text.decode(data).strip()
    with suppress(ValueError):
        if content.startswith('"'):
            content = json.loads(content)
        if "-----BEGIN " not in content:
            return armor.from_base64(content)
    return content.encode(errors="replace")


def _parse_private_key(data: bytes, label: str, passphrase: Passphrase) -> object:
    """Parse a key in any form. The passphrase may be a prompt, so it is asked for only if the key is encrypted."""
    data = _unwrapped(data)
    parse = serialization.load_der_private_key if armor.is_der(data) else serialization.load_pem_private_key
    try:
        return parse(data, None)
    except TypeError:  # The key is encrypted.
        secret = _passphrase_bytes(passphrase)
    except ValueError, UnsupportedAlgorithm:
        raise SigningError(Rule.SIGN_KEY, f"{label} is not a private key in PEM, DER or base64") from None
    if not secret:
        raise SigningError(Rule.SIGN_KEY, f"{label} is encrypted, and no passphrase was given")
    try:
        return parse(data, secret)
    except ValueError, UnsupportedAlgorithm:
        raise SigningError(Rule.SIGN_KEY, f"the passphrase does not open {label}") from None


def _callback_key(callback: Callable[[bytes], bytes], spki: bytes) -> Key:
    """Wrap a signing callback so that each signature it returns is verified against `spki`."""

    def sign(data: bytes) -> bytes:
        signature = callback(data)
        # The zero octet makes the signature the contents of a BIT STRING with no unused bits.
        if not isinstance(signature, bytes) or not verify_signature(spki, data, b"\0" + signature):
            raise SigningError(Rule.SIGN_KEY, "the callback did not sign with the certificate's key, RSA and SHA-256")
        return signature

    return Key(spki, sign)


def _label_of(source: KeySource) -> str:
    """Return what messages call a key. Text that may be a key itself, or hold a PIN, is refused and not repeated."""
    path = os.fsdecode(source) if sources.is_path(source) else ""
    if path.lower().startswith("pkcs11:"):
        advice = "for a key in an HSM, give the library's Issuer or EndEntity a function that signs in place of the key"
        raise SigningError(Rule.SIGN_KEY, f"a pkcs11: URI cannot be used as a key; {advice}")
    if secrets.may_be_secret(path) or (len(path) > _LONGEST_PATH_SHOWN and not paths.lexists(path)):
        advice = "a str is taken for a path, so pass a key itself as bytes, with .encode()"
        raise SigningError(Rule.INPUT_UNREADABLE, f"the key cannot be read, as no file has that name; {advice}")
    return path or "the key"


def load(source: KeySource, passphrase: Passphrase, spki: bytes | None) -> Key:
    """Load an RSA private key. If `spki` is given, the key must match that public key."""
    label = _label_of(source)
    if callable(source) and spki:
        return _callback_key(source, spki)
    private: object = source
    if hasattr(source, "to_cryptography_key"):  # It is a pyOpenSSL PKey.
        private = source.to_cryptography_key()
    is_key_object = hasattr(private, "private_bytes") or hasattr(private, "public_bytes")
    if not is_key_object:
        with reading(label):
            data = sources.read(private, _KEY_FILE_BYTES)
        private = _parse_private_key(data, label, passphrase)
    if not isinstance(private, rsa.RSAPrivateKey):
        raise SigningError(Rule.SIGN_KEY, f"{label} is not an RSA private key")
    key = key_of(private)
    if spki is not None and spki != key.spki:
        raise SigningError(Rule.SIGN_KEY, f"{label} does not belong to the certificate")
    if problem := public_keys.rsa_problem(key.spki):
        raise SigningError(Rule.SIGN_KEY, f"{label}: {problem}")
    return key
