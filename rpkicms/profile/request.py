"""Certificate requests: PKCS#10 and CRMF, the latter bare or in a CMP message (RFC 6487 §6, RFC 8209 §3.2)."""

from dataclasses import dataclass
from typing import NamedTuple

from .._ossl.crypto import verify_signature
from ..asn1.schema import (
    SKIP,
    WHOLE,
    Schema,
    SchemaNode,
    algorithm,
    anything,
    bits,
    choice,
    explicit,
    fields,
    integer,
    list_of,
    null,
    oid,
    sequence,
    set_of,
)
from ..rules.catalogue import Rule
from ..rules.violations import ValidationError, Violation
from ..support import oids
from ..support.names import Name, format_name
from . import keys
from .extensions import (
    EXTENSIONS,
    NO_SIA,
    Extension,
    Extensions,
    Sia,
    check_ca_sia,
    check_ee_sia,
    label_of,
    read_sia,
    read_value,
)
from .file_types import FileType, file_type_of
from .names import name

_ATTRIBUTE = sequence("an attribute", oid("its type"), set_of("its values", anything("a value")))
_PKCS10 = Schema(
    sequence(
        "the request",
        sequence(
            "the request body",
            integer("the version", SKIP).must_be(0, Rule.REQ_VERSION, "the version is {}, not 0".format),
            name("the subject name"),
            anything("the public key", 0x30),
            set_of("the attributes", _ATTRIBUTE).implicit(0),
        ),
        algorithm("the signature algorithm"),
        bits("the signature", SKIP),
    )
)


def _forbidden(name: str, tag: int, what: str) -> SchemaNode:
    return anything(name, tag, SKIP).forbidden(Rule.CRMF_FORBIDDEN, f"the template sets {what}")


_TEMPLATE = sequence(
    "the template",
    integer("the version", SKIP)
    .must_be(2, Rule.CRMF_VERSION, lambda n: f"the template asks for version {n + 1}")
    .implicit(0)
    .optional,
    _forbidden("serial number", 0x81, "a serial"),
    _forbidden("signing algorithm", 0xA2, "an algorithm"),
    _forbidden("issuer", 0xA3, "an issuer"),
    anything("the validity", 0xA4, SKIP).optional,
    explicit(5, name("the subject name")).optional,
    anything("the public key", 0xA6).optional,
    _forbidden("issuer UID", 0x87, "a UID"),
    _forbidden("subject UID", 0x88, "a UID"),
    EXTENSIONS.implicit(9).optional,
)
_CONTROLS = list_of("the controls", sequence("a control", oid("its type"), anything("its value", 0, SKIP)))
_PROOF = choice(
    "the proof of possession",
    null("raVerified").implicit(0),
    sequence("the proof", anything("poposkInput", 0xA0).optional, algorithm("its algorithm"), bits("its signature"))
    .implicit(1),
    anything("keyEncipherment", 0xA2, SKIP),
    anything("keyAgreement", 0xA3, SKIP),
)  # fmt: skip
_CRMF = Schema(
    list_of(
        "the request",
        sequence(
            "a request message",
            sequence("certReq", integer("its id", SKIP), _TEMPLATE, _CONTROLS.optional, capture=WHOLE),
            _PROOF.optional,
            anything("regInfo", 0x30, SKIP).optional,
        ),
        most=64,
    )
)
_REQUESTED = Schema(EXTENSIONS)
_CMP = Schema(anything("the CMP message", 0x30, SKIP))
_CMP_P10CR = 0xA4
_CMP_REQUESTS = (0xA0, 0xA2, _CMP_P10CR, 0xA7)  # the tags of ir, cr, p10cr and kur
_CERT_SIGN_OR_CRL_SIGN = 0x06  # in the first octet of the key usage bits
_ALLOWED = frozenset({oids.BASIC_CONSTRAINTS, oids.KEY_USAGE, oids.EKU, oids.SIA})


@dataclass(slots=True, eq=False)
class UnverifiedRequest:
    format: str  # "pkcs10" or "crmf"
    subject: Name
    spki: bytes
    extensions: Extensions
    sia: Sia
    is_router: bool  # whether it is a BGPsec router's, with a P-256 key and an ECDSA signature


def read_requests(der: bytes, violations: list[Violation]) -> list[UnverifiedRequest]:
    """Applies every rule, proof of possession included. A CRMF file may hold several requests."""
    file_type = file_type_of(der)
    if file_type is FileType.CMP:  # its protection is between the CMP peers, and is not judged
        _CMP.read(der, violations)
        body = fields(der)[1]
        if body[0] not in _CMP_REQUESTS or len(fields(body)) != 1:
            raise ValidationError(Rule.INPUT_FORMAT, "the CMP message holds no certificate request")
        (der,) = fields(body)
        file_type = FileType.PKCS10 if body[0] == _CMP_P10CR else FileType.CRMF
    return _read_crmf(der, violations) if file_type is FileType.CRMF else [_read_pkcs10(der, violations)]


def _read_pkcs10(der: bytes, violations: list[Violation]) -> UnverifiedRequest:
    subject, spki, attributes, signature_algorithm = _PKCS10.read(der, violations)
    requested = [value for kind, values in attributes if kind == oids.EXTENSION_REQUEST for value in values]
    if len(attributes) > 1 or len(requested) != len(attributes):
        violations.append(Violation(Rule.REQ_ATTRS, "the attributes are not just one extensionRequest"))
    extensions = _REQUESTED.read(requested[0], violations)[0] if requested else ()
    request = _checked_request("pkcs10", subject, spki, extensions, violations)
    has_right_algorithm = _check_algorithm(request, signature_algorithm, violations)
    if has_right_algorithm and not verify_signature(spki, *keys.signed_parts(der), is_ecdsa=request.is_router):
        violations.append(Violation(Rule.REQ_SIGNATURE, "the request was not signed with the key it carries"))
    return request


class _CrmfFields(NamedTuple):
    """What the schema gives for one request, in its order."""

    cert_request: bytes
    subject: Name | None
    public_key: bytes | None
    extensions: tuple[Extension, ...] | None
    controls: tuple[bytes, ...] | None
    ra_verified: bytes | None
    proof_input: bytes | None
    proof_algorithm: bytes
    signature: bytes | None


def _as_sequence(implicitly_tagged: bytes) -> bytes:
    return b"\x30" + implicitly_tagged[1:]


def _read_crmf(der: bytes, violations: list[Violation]) -> list[UnverifiedRequest]:
    requests = []
    (rows,) = _CRMF.read(der, violations)
    for crmf in map(_CrmfFields._make, rows):
        if crmf.public_key is None:
            raise ValidationError(Rule.CRMF_KEY, "the template has no public key")
        spki = _as_sequence(crmf.public_key)
        request = _checked_request("crmf", crmf.subject or (), spki, crmf.extensions or (), violations)
        requests.append(request)
        if any(control != oids.AUTHENTICATOR for control in crmf.controls or ()):
            violations.append(Violation(Rule.CRMF_CONTROLS, "the request has a control other than the authenticator"))
        _check_proof_of_possession(crmf, request, violations)
    if not requests:
        raise ValidationError(Rule.DER_SYNTAX, "the CRMF message holds no request")
    return requests


def _check_proof_of_possession(crmf: _CrmfFields, request: UnverifiedRequest, violations: list[Violation]) -> None:
    spki = request.spki
    if crmf.ra_verified is not None:
        violations.append(Violation(Rule.CRMF_POP, "the requester claims raVerified, which only an RA may"))
    elif crmf.signature is None:
        violations.append(Violation(Rule.CRMF_POP_ABSENT, "there is no signature to prove possession of the key"))
    elif (crmf.proof_input is None) == (crmf.subject is None):
        message = "poposkInput must be there exactly when the template has no subject"
        violations.append(Violation(Rule.CRMF_POP, message))
    elif crmf.proof_input is not None and fields(crmf.proof_input)[1:] != (spki,):
        violations.append(Violation(Rule.CRMF_POP, "the key in poposkInput is not the template's"))
    elif _check_algorithm(request, crmf.proof_algorithm, violations):
        signed = _as_sequence(crmf.proof_input) if crmf.proof_input else crmf.cert_request
        if not verify_signature(spki, signed, crmf.signature, is_ecdsa=request.is_router):
            violations.append(Violation(Rule.CRMF_POP, "the proof was not signed with the requested key"))


def _check_algorithm(request: UnverifiedRequest, signature_algorithm: bytes, violations: list[Violation]) -> bool:
    """Says whether the signature algorithm is the one for this kind of request (RFC 7935 §2, RFC 8608 §2.2.1)."""
    if request.is_router:
        allowed, label = [oids.ECDSA_SHA256_ALGORITHM], "ecdsa-with-SHA256"
    else:
        allowed, label = list(oids.SHA256_RSA_ALGORITHMS), "sha256WithRSAEncryption"
    if signature_algorithm not in allowed:
        violations.append(Violation(Rule.REQ_SIGALG, f"the signature algorithm is not {label}"))
    return signature_algorithm in allowed


def _is_router(spki: bytes, extensions: Extensions) -> bool:
    """A router need not name its purpose, and its issuer ignores a request for cA. So a P-256 key settles it."""
    return keys.is_p256(spki) or (oids.BGPSEC_ROUTER in extensions.purposes and not extensions.is_ca)


def _checked_request(
    form: str, subject: Name, spki: bytes, listed: tuple[Extension, ...], violations: list[Violation]
) -> UnverifiedRequest:
    extensions = Extensions(extension for extension in listed if extension[0] in _ALLOWED)
    is_router = _is_router(spki, extensions)
    if subject and not is_router:  # a router is named after its AS number (RFC 8209 §3.1.1)
        violations.append(Violation(Rule.REQ_SUBJECT, f"the request names a subject, {format_name(subject)}"))
    if is_router:
        if not keys.is_p256(spki):
            violations.append(Violation(Rule.REQ_KEY, "the router's key is not an uncompressed P-256 key"))
    elif problem := keys.rsa_problem(spki):
        violations.append(Violation(Rule.REQ_KEY, problem))
    for kind in sorted({kind for kind, _, _ in listed} - _ALLOWED):
        violations.append(Violation(Rule.REQ_EXT, f"the {label_of(kind)} extension cannot be requested"))

    requested_sia = next((value for kind, _, value in listed if kind == oids.SIA), None)
    in_sia: list[Violation] = []
    sia = read_value(read_sia, requested_sia, in_sia) or NO_SIA
    sia_rule = Rule.REQ_SIA_CA if extensions.is_ca else Rule.REQ_EXT
    renamed = {Rule.CERT_EXT_DUPLICATE: Rule.REQ_EXT, Rule.CERT_BC_PATHLEN: Rule.REQ_BC, Rule.CERT_SIA_NOTIFY: sia_rule}
    for violation in (*extensions.violations, *in_sia):
        if violation.rule != Rule.CERT_EXT_CRITICAL:  # the issuer sets the flags
            violations.append(violation._replace(rule=renamed.get(violation.rule, violation.rule)))
    unfit: list[Violation] = []
    (check_ca_sia if extensions.is_ca else check_ee_sia)(sia, unfit)
    signs_certificates = int.from_bytes((extensions.key_usage or b"")[1:2], "big") & _CERT_SIGN_OR_CRL_SIGN
    if is_router:
        if extensions.is_ca or oids.SIA in extensions.present or signs_certificates:
            message = "its P-256 key makes it a router's, so its issuer must ignore cA, an SIA and a CA's key usages"
            violations.append(Violation(Rule.REQ_ROUTER_IGNORED, message))
        if oids.EKU in extensions.present and oids.BGPSEC_ROUTER not in extensions.purposes:
            violations.append(Violation(Rule.REQ_EKU, "a router asks for an extended key usage without its own"))
    elif extensions.is_ca:
        violations += (Violation(Rule.REQ_SIA_CA, violation.message) for violation in unfit)
        if oids.EKU in extensions.present:
            violations.append(Violation(Rule.REQ_EKU, "a CA asks for an extended key usage"))
    else:
        violations += (Violation(Rule.REQ_SIA_EE, violation.message) for violation in unfit)
        if signs_certificates:
            violations.append(Violation(Rule.REQ_KEYUSAGE, "keyCertSign or cRLSign is requested without cA"))
    return UnverifiedRequest(form, subject, spki, extensions, sia, is_router)
