"""Object identifiers, held as the contents octets of their DER encoding."""

import re

_DOTTED = re.compile(r"(?:[01]\.[1-3]?[0-9]|2\.(?:0|[1-9][0-9]{0,59}))(?:\.(?:0|[1-9][0-9]{0,59})){0,63}")


def encode(dotted: str) -> bytes:
    """Raises ValueError unless `dotted` is an OID in its one canonical spelling."""
    if not _DOTTED.fullmatch(dotted):
        raise ValueError(f"{dotted[:80]!r} is not an OID such as 1.3.6.1.4.1.32473.1")
    first, second, *rest = map(int, dotted.split("."))
    octets = bytearray()
    for arc in (40 * first + second, *rest):
        octets += bytes(arc >> shift & 127 | 128 for shift in range((arc.bit_length() - 1) // 7 * 7, 0, -7))
        octets.append(arc & 127)
    if len(octets) > 128:
        raise ValueError(f"the OID {dotted[:80]} is longer than 128 octets")
    return bytes(octets)


def parse(text: str) -> bytes:
    """Like `encode`, but also takes `urn:oid:1.2.3`, `OID.1.2.3`, `.1.2.3` and `{1 2 3}`."""
    bare = re.sub(r"(?i)^(urn:)?oid[:. ]\s*|^\.", "", text.strip())
    if bare.startswith("{") and bare.endswith("}"):
        bare = ".".join(re.sub(r"^[a-z][\w-]*\((\d+)\)$", r"\1", arc) for arc in bare[1:-1].split())
    return encode(bare)


def dotted(octets: bytes) -> str:
    arcs, arc = [], 0
    for octet in octets:
        arc = arc << 7 | octet & 127
        if octet < 128:
            arcs.append(arc)
            arc = 0
    first = min(arcs[0] // 40, 2)
    return ".".join(map(str, (first, arcs[0] - 40 * first, *arcs[1:])))


def _algorithm(oid: bytes) -> tuple[bytes, bytes]:
    """The AlgorithmIdentifier without parameters, and with NULL."""
    inner = bytes((6, len(oid))) + oid
    return bytes((0x30, len(inner))) + inner, bytes((0x30, len(inner) + 2)) + inner + b"\x05\x00"


SIGNED_DATA = encode("1.2.840.113549.1.7.2")
CONTENT_TYPE_ARC = encode("1.2.840.113549.1.9.16.1")
ROA = encode("1.2.840.113549.1.9.16.1.24")
MANIFEST = encode("1.2.840.113549.1.9.16.1.26")
ANCHOR_OBJECT = encode("1.2.840.113549.1.9.16.1.33")
RTA = encode("1.2.840.113549.1.9.16.1.36")
RSC = encode("1.2.840.113549.1.9.16.1.48")
CCR = encode("1.2.840.113549.1.9.16.1.54")
RSC_BEFORE_ASSIGNMENT = encode("1.3.6.1.4.1.41948.49")
CONTENT_NAMES = {
    ROA: "a ROA",
    MANIFEST: "a manifest",
    ANCHOR_OBJECT: "a trust anchor object",
    CONTENT_TYPE_ARC + bytes([35]): "a Ghostbusters record",
    RTA: "an RTA",
    CONTENT_TYPE_ARC + bytes([47]): "a geofeed signature",
    RSC: "an RSC",
    CONTENT_TYPE_ARC + bytes([49]): "an ASPA",
    CONTENT_TYPE_ARC + bytes([50]): "a trust anchor key object",
    CONTENT_TYPE_ARC + bytes([51]): "a signed prefix list",
    CCR: "a canonical cache representation (CCR)",
    RSC_BEFORE_ASSIGNMENT: "a pre-RFC checklist",
    encode("1.2.840.113549.1.7.1"): "plain CMS data",
}

CONTENT_TYPE = encode("1.2.840.113549.1.9.3")
MESSAGE_DIGEST = encode("1.2.840.113549.1.9.4")
SIGNING_TIME = encode("1.2.840.113549.1.9.5")
EXTENSION_REQUEST = encode("1.2.840.113549.1.9.14")
BINARY_SIGNING_TIME = encode("1.2.840.113549.1.9.16.2.46")

SHA256 = encode("2.16.840.1.101.3.4.2.1")
SHA256_ALGORITHMS = _algorithm(SHA256)
RSA_ALGORITHMS = _algorithm(encode("1.2.840.113549.1.1.1"))
SHA256_RSA_ALGORITHMS = _algorithm(encode("1.2.840.113549.1.1.11"))
ECDSA_SHA256_ALGORITHM, _ = _algorithm(encode("1.2.840.10045.4.3.2"))  # it has no parameters

COMMON_NAME = encode("2.5.4.3")
SERIAL_NUMBER = encode("2.5.4.5")

SKI = encode("2.5.29.14")
KEY_USAGE = encode("2.5.29.15")
BASIC_CONSTRAINTS = encode("2.5.29.19")
CRL_NUMBER = encode("2.5.29.20")
CRLDP = encode("2.5.29.31")
POLICIES = encode("2.5.29.32")
AKI = encode("2.5.29.35")
EKU = encode("2.5.29.37")
AIA = encode("1.3.6.1.5.5.7.1.1")
IP_RESOURCES = encode("1.3.6.1.5.5.7.1.7")
AS_RESOURCES = encode("1.3.6.1.5.5.7.1.8")
SIA = encode("1.3.6.1.5.5.7.1.11")
RFC_8360 = tuple(map(encode, ("1.3.6.1.5.5.7.1.28", "1.3.6.1.5.5.7.1.29", "1.3.6.1.5.5.7.14.3")))

CPS_QUALIFIER = encode("1.3.6.1.5.5.7.2.1")
BGPSEC_ROUTER = encode("1.3.6.1.5.5.7.3.30")
AUTHENTICATOR = encode("1.3.6.1.5.5.7.5.1.2")
RPKI_POLICY = encode("1.3.6.1.5.5.7.14.2")

CA_ISSUERS = encode("1.3.6.1.5.5.7.48.2")
CA_REPOSITORY = encode("1.3.6.1.5.5.7.48.5")
RPKI_MANIFEST = encode("1.3.6.1.5.5.7.48.10")
SIGNED_OBJECT = encode("1.3.6.1.5.5.7.48.11")
RPKI_NOTIFY = encode("1.3.6.1.5.5.7.48.13")
