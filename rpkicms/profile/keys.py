"""Public keys and bare signatures."""

from hashlib import sha1

from .._ossl.crypto import verify_signature
from ..asn1.schema import BODY, Schema, algorithm, bits, integer, opaque, sequence
from ..rules.violations import ValidationError
from ..support import oids

# All of a conforming SubjectPublicKeyInfo but its modulus is fixed.
_RSA_START = bytes.fromhex("30820122300d06092a864886f70d01010105000382010f003082010a0282010100")
_RSA_END = bytes.fromhex("0203010001")
_P256_START = bytes.fromhex("3059301306072a8648ce3d020106082a8648ce3d03010703420004")

_SPKI = Schema(sequence("the public key", algorithm("its algorithm"), bits("its value")))
_RSA_KEY = Schema(sequence("the RSA key", integer("its modulus", BODY), integer("its exponent", BODY)))
_SIGNED = Schema(sequence("the object", opaque("its body"), algorithm("its algorithm"), bits("its signature")))


def key_id(spki: bytes) -> bytes:
    return sha1(_SPKI.read(spki, [])[1][1:], usedforsecurity=False).digest()


def rsa_problem(spki: bytes) -> str | None:
    """What keeps this from being the one kind of key that RFC 7935 allows."""
    if len(spki) == 294 and spki.startswith(_RSA_START) and spki.endswith(_RSA_END) and spki[33] >= 0x80:
        return None if spki[-6] & 1 else "the RSA modulus is even"
    try:
        kind, value = _SPKI.read(spki, [])
        if kind != oids.RSA_ALGORITHMS[1]:
            return "the key's algorithm is not rsaEncryption with NULL parameters"
        modulus, exponent = _RSA_KEY.read(value[1:], [])
    except ValidationError:
        return "the RSA key cannot be decoded"
    size = int.from_bytes(modulus, "big").bit_length()
    if size != 2048:
        return f"the RSA key has {size} bits, not 2048"
    return "the RSA key is not in DER" if exponent == b"\1\0\1" else "the RSA exponent is not 65537"


def is_p256(spki: bytes) -> bool:
    return len(spki) == 91 and spki.startswith(_P256_START)


def signed_by(der: bytes, spki: bytes) -> bool:
    """Whether a certificate, CRL or PKCS#10 request bears this key's SHA-256 signature."""
    return verify_signature(spki, *signed_parts(der))


def signed_parts(der: bytes) -> tuple[bytes, bytes]:
    """What the signature of a certificate, CRL or PKCS#10 request covers, and that signature."""
    body, _, signature = _SIGNED.read(der, [])
    return body, signature
