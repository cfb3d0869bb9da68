"""The CMS wrapper of RFC 6488."""

from dataclasses import dataclass
from hashlib import sha256
from typing import Any

from .._ossl.crypto import Failure, Stage, verify_cms_signatures
from ..asn1.reader import (
    SKIP,
    Node,
    Schema,
    algorithm,
    anything,
    choice,
    explicit,
    fields,
    integer,
    list_of,
    octets,
    oid,
    opaque,
    sequence,
    set_of,
    time,
)
from ..rules import limits
from ..rules.catalogue import Rule
from ..rules.faults import Fault, Refusal
from ..support import oids
from ..support.times import rfc3339
from .certificate import UnverifiedCertificate, read_certificate
from .roles import Role, check_role
from .shapes import Shape, shape_of


def _wrapping(node: Node) -> Node:
    return node.excusing(Rule.DER_INDEFINITE)


def _members(node: Node) -> Node:
    return node.excusing(Rule.DER_INDEFINITE, Rule.DER_SET_ORDER)


_ATTRIBUTE = sequence(
    "a signed attribute",
    oid("its type"),
    set_of("its values", choice("a value", time("a time"), anything("a value")), most=16),
)
_SIGNER = sequence(
    "a SignerInfo",
    integer("the SignerInfo version"),
    choice("the signer identifier", octets("the key id").implicit(0), anything("issuer and serial", 0x30, SKIP)),
    algorithm("the signer's digest algorithm"),
    set_of("the signed attributes", _ATTRIBUTE, most=64).implicit(0).optional,
    algorithm("the signer's signature algorithm"),
    octets("the signature", SKIP),
    anything("the unsigned attributes", 0xA1).optional,
)
_CONTENT = choice(
    "the content",
    octets("the content"),
    _wrapping(list_of("the content", octets("a piece of the content"), most=100_000, tag=0x24)),
)
_SIGNED_DATA = sequence(
    "the signed data",
    integer("the version"),
    _wrapping(set_of("the digest algorithms", algorithm("a digest algorithm"))),
    _wrapping(sequence("the content info", oid("the content type"), _wrapping(explicit(0, _CONTENT)).optional)),
    _members(set_of("the certificates", opaque("a certificate", 0x30))).implicit(0).optional,
    _members(set_of("the CRLs", opaque("a CRL", 0x30))).implicit(1).optional,
    _members(set_of("the signers", _SIGNER, limits.RTA_SIGNERS)),
)
_OBJECT = Schema(
    _wrapping(sequence("the object", oid("the CMS type"), _wrapping(explicit(0, _wrapping(_SIGNED_DATA)))))
)
_SIGNATURE_ALGORITHMS = oids.RSA_ALGORITHMS + oids.SHA256_RSA_ALGORITHMS
_ATTRIBUTE_NAMES = {
    oids.CONTENT_TYPE: "content-type",
    oids.MESSAGE_DIGEST: "message-digest",
    oids.SIGNING_TIME: "signing-time",
    oids.BINARY_SIGNING_TIME: "binary-signing-time",
}
_DIFFERS = "the content was changed after signing: its digest is not the signed one"


@dataclass(slots=True, eq=False)
class UnverifiedObject:
    der: bytes
    content_type: bytes
    content: bytes
    certificates: tuple[bytes, ...]
    crls: tuple[bytes, ...] | None
    signer_infos: tuple[Any, ...]  # rows of _SIGNER


def read_object(der: bytes, found: list[Fault], rsm_type: bytes | None = None) -> UnverifiedObject:
    """Reads the wrapper. The signers are left to `read_signer`, or for an RTA to its own rules."""
    flaws: list[Fault] = []
    try:
        kind, version, digests, content_type, content, pieces, certificates, crls, signers = _OBJECT.read(der, flaws)
    except Refusal:
        _refuse_other_shapes(der)
        found += flaws
        raise
    if pieces is not None:
        content = b"".join(pieces)
        flaws.append(Fault(Rule.DER_INDEFINITE, "the content is BER, a string in pieces"))
    if flaws:
        found += _weigh(flaws, content_type, rsm_type)
    if kind != oids.SIGNED_DATA:
        found.append(Fault(Rule.CMS_TYPE, f"the CMS type is {oids.dotted(kind)}, not signed data"))
    if version != 3:
        found.append(Fault(Rule.CMS_VERSION, f"the signed data has version {version}, not 3"))
    if len(digests) != 1 or digests[0] not in oids.SHA256_ALGORITHMS:
        found.append(Fault(Rule.CMS_DIGESTALGS, "the digest algorithms are not just SHA-256"))
    if not content:
        raise Refusal(Rule.CMS_ECONTENT_MISSING, "the object has no content: it is empty, or a detached signature")
    return UnverifiedObject(der, content_type, content, certificates or (), crls, signers)


def _refuse_other_shapes(der: bytes) -> None:
    shape = shape_of(der)
    if shape is Shape.CMS:
        if fields(der)[0] != b"\x06\x09" + oids.SIGNED_DATA:
            raise Refusal(Rule.CMS_TYPE, "the file is CMS, but not signed data")
    elif shape is not None:
        raise Refusal(Rule.CMS_TYPE, f"the file is {shape.value}, not a signed object; `rpkicms check` takes those")


def _weigh(flaws: list[Fault], content_type: bytes, rsm_type: bytes | None) -> list[Fault]:
    """Old repository objects are excused a BER wrapper, and RTAs unsorted sets."""
    weighed: list[Fault] = []
    for fault in flaws:
        if fault.rule == Rule.DER_SET_ORDER and not fault.firm and content_type == oids.RTA:
            weighed.append(fault._replace(rule=Rule.RTA_SET_ORDER))
        elif fault.firm or fault.rule != Rule.DER_INDEFINITE or content_type in (oids.RSC, oids.RTA, rsm_type):
            weighed.append(fault._replace(firm=True))
        elif not any(other.rule == Rule.DER_INDEFINITE for other in weighed):
            weighed.append(fault)
    return weighed


def read_ee(der: bytes, role: Role, found: list[Fault]) -> UnverifiedCertificate:
    faults: list[Fault] = []
    try:
        certificate = read_certificate(der, faults)
        check_role(certificate, role, faults)
    except Refusal as refusal:
        raise Refusal.of(refusal.fault.about("the EE certificate")) from None
    finally:
        if faults:
            found += (fault.about("the EE certificate") for fault in faults)
    return certificate


def read_signer(signed: UnverifiedObject, role: Role, found: list[Fault]) -> UnverifiedCertificate:
    """Applies the rules for an object with one signer, and gives its certificate."""
    if signed.crls is not None:
        found.append(Fault(Rule.CMS_CRLS_PRESENT, "the object has a CRL field"))
    if len(signed.signer_infos) != 1:
        found.append(Fault(Rule.CMS_SIGNER_COUNT, f"the object has {len(signed.signer_infos)} signers, not one"))
    if len(signed.certificates) != 1:
        raise Refusal(Rule.CMS_CERTS_COUNT, f"the object carries {len(signed.certificates)} certificates, not one")
    before = len(found)
    ee = read_ee(signed.certificates[0], role, found)
    if ee.extensions.is_ca:
        found.insert(before, Fault(Rule.CMS_CERTS_COUNT, "the object is signed with a CA certificate, not an EE"))
    for signer_info in signed.signer_infos:
        check_signer_info(signed, signer_info, ee, found)
    return ee


def check_signer_info(
    signed: UnverifiedObject, signer_info: Any, ee: UnverifiedCertificate, found: list[Fault]
) -> None:
    version, key_id, digest_algorithm, attributes, signature_algorithm, unsigned = signer_info
    if key_id is None or key_id != ee.ski:
        found.append(Fault(Rule.CMS_SIGNER_SID, "the signer is not named by the EE certificate's key identifier"))
    if version != 3:
        found.append(Fault(Rule.CMS_SIGNER_VERSION, f"the SignerInfo has version {version}, not 3"))
    if digest_algorithm not in oids.SHA256_ALGORITHMS:
        found.append(Fault(Rule.CMS_SIGNER_DIGESTALG, "the signer's digest algorithm is not SHA-256"))
    if signature_algorithm not in _SIGNATURE_ALGORITHMS:
        found.append(Fault(Rule.CMS_SIGNER_SIGALG, "the signer's algorithm is not RSA with SHA-256"))
    if unsigned is not None:
        found.append(Fault(Rule.CMS_UNSIGNEDATTRS, "the signer has unsigned attributes"))

    values = {}
    for kind, listed in attributes or ():
        if kind in values or len(listed) != 1:
            label = _ATTRIBUTE_NAMES.get(kind) or oids.dotted(kind)
            found.append(Fault(Rule.CMS_ATTRS_DUPLICATE, f"the {label} attribute does not have exactly one value"))
        values[kind] = listed[0] if listed else (None, None)

    content_type = values.pop(oids.CONTENT_TYPE, None)
    digest = values.pop(oids.MESSAGE_DIGEST, None)
    if content_type is None or digest is None:
        found.append(Fault(Rule.CMS_ATTRS_MISSING, "the content-type or message-digest attribute is missing"))
    if content_type and not _is_oid(content_type[1], signed.content_type):
        found.append(Fault(Rule.CMS_ATTRS_CONTENTTYPE, "the signed content type is not the content's type"))
    if digest and digest[1] != b"\x04\x20" + sha256(signed.content).digest():
        found.append(Fault(Rule.CMS_ATTRS_DIGEST, _DIFFERS))
    if signed.content_type == oids.ANCHOR_OBJECT:
        return  # its draft has other attributes ignored

    signing_time = values.pop(oids.SIGNING_TIME, None)
    if signing_time is None:
        found.append(Fault(Rule.CMS_ATTRS_SIGNINGTIME, "there is no signing-time attribute"))
    elif signing_time[1] is not None:
        found.append(Fault(Rule.DER_TIME, "the signing-time attribute does not hold a time"))
    elif signing_time[0] is not None and signing_time[0] > ee.not_after:
        message = f"the claimed signing time, {rfc3339(signing_time[0])}, is after the EE certificate's end"
        found.append(Fault(Rule.CMS_ATTRS_TIMEVALUE, message))
    for kind in values:
        if kind == oids.BINARY_SIGNING_TIME:
            found.append(Fault(Rule.CMS_ATTRS_BINARYTIME, "there is a binary-signing-time attribute"))
        else:
            found.append(Fault(Rule.CMS_ATTRS_UNKNOWN, f"attribute {oids.dotted(kind)} is not allowed"))


def claims(signed: UnverifiedObject) -> list[tuple[bytes | None, int | None]]:
    """Each signer's key id and signing time, as it states them."""
    return [
        (key_id, next((v[0][0] for kind, v in attributes or () if kind == oids.SIGNING_TIME and v), None))
        for _, key_id, _, attributes, _, _ in signed.signer_infos
    ]


def _is_oid(encoded: bytes | None, body: bytes) -> bool:
    return encoded == (b"\x06%c" if len(body) < 128 else b"\x06\x81%c") % len(body) + body


def signature_fault(failure: Failure, issuer: str = "its issuer", subject: str = "the EE certificate") -> Fault:
    if failure.stage is Stage.CHAIN:
        return Fault(Rule.PATH_SIGNATURE, f"{subject} was not signed by {issuer} ({failure.reason})")
    if failure.stage is Stage.CERTIFICATE:
        return Fault(Rule.CERT_UNUSABLE, f"libcrypto will not use {subject} ({failure.reason})")
    if failure.stage is Stage.DECODING:
        return Fault(Rule.DER_SYNTAX, f"libcrypto cannot read the object ({failure.reason})")
    return Fault(Rule.CMS_SIGNATURE, f"the signature was not made with the EE certificate's key ({failure.reason})")


def check_signatures(signed: UnverifiedObject, signers: list[UnverifiedCertificate], found: list[Fault]) -> None:
    """Checks the signatures alone: it proves nothing about who holds the keys."""
    if failure := verify_cms_signatures(signed.der, signed.content, [signer.der for signer in signers]):
        fault = signature_fault(failure)
        found.append(fault.under(Rule.RTA_SIGNERS) if len(signers) > 1 else fault)


def check_version(version: int | None, rule: Rule, found: list[Fault]) -> None:
    """For the `[0] version DEFAULT 0` that begins each kind of content."""
    if version == 0:
        found.append(Fault(Rule.DER_DEFAULT, "the content writes out version 0, which DER leaves out"))
    elif version is not None:
        found.append(Fault(rule, f"the content has version {version}, not 0"))


VERSION = explicit(0, integer("the version")).optional
