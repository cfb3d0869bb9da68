"""The CMS wrapper of RFC 6488, and the trust anchor object of draft-ietf-sidr-res-certs-15 §6.3."""

from hashlib import sha256
from typing import Any, NamedTuple

from .._ossl.crypto import OpenSSLError, OpenSSLReason
from .._ossl.der import unpack
from ..asn1.schema import (
    SKIP,
    Schema,
    SchemaNode,
    algorithm_among,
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
from ..rules.violations import ValidationError, Violation
from ..support import oids
from ..support.memo import Memo
from ..support.times import rfc3339
from .certificate import Role, UnverifiedCertificate, check_role
from .file_types import FileType, file_type_of


class SignerInfo(NamedTuple):
    """The last three are the values of signed attributes. Each is None if its attribute is absent."""

    key_id: bytes | None  # None if the signer is named by issuer and serial number
    attributes: bytes | None  # all the signed attributes, packed
    content_types: tuple[bytes, ...] | None  # in DER
    digests: tuple[bytes, ...] | None  # in DER
    times: tuple[tuple[int | None, bytes | None], ...] | None  # each is a time, or else the DER of something else

    @property
    def signing_time(self) -> int | None:
        if not self.times:
            return None
        seconds, _ = self.times[0]
        return seconds


class _SignedDataFields(NamedTuple):
    """What the schema gives, in its order."""

    digest_algorithms: tuple[object, ...]  # The schema checks them, so each is an empty row.
    content_type: bytes
    content: bytes
    content_digest: bytes
    content_pieces: tuple[bytes, ...] | None  # in place of the two before, if the content is BER
    certificates: tuple[bytes, ...] | None
    crls: tuple[bytes, ...] | None
    signer_infos: tuple[tuple[Any, ...], ...]


_ATTRIBUTE_NAMES = {
    oids.CONTENT_TYPE: "content-type",
    oids.MESSAGE_DIGEST: "message-digest",
    oids.SIGNING_TIME: "signing-time",
    oids.BINARY_SIGNING_TIME: "binary-signing-time",
}
_MISSING = Rule.CMS_ATTRS_MISSING, "the content-type or message-digest attribute is missing"
_NO_TIME = Rule.CMS_ATTRS_SIGNINGTIME, "there is no signing-time attribute"
_DIGESTS = Rule.CMS_DIGESTALGS, "the digest algorithms are not just SHA-256"
_CERTIFICATES = Rule.CMS_CERTS_COUNT, lambda count: f"the object carries {count or 0} certificates, not one"


def _not_single(kind: bytes) -> tuple[Rule, str]:
    label = _ATTRIBUTE_NAMES.get(kind) or oids.dotted(kind)
    return Rule.CMS_ATTRS_DUPLICATE, f"the {label} attribute does not have exactly one value"


def _values(value: SchemaNode) -> SchemaNode:
    return set_of("its values", value, most=16)


def _maybe_indefinite(node: SchemaNode) -> SchemaNode:
    """The reader reports BER here but goes on. `_encoding_violations` then decides by the content type."""
    return node.excusing(Rule.DER_INDEFINITE)


def _maybe_indefinite_or_unsorted(node: SchemaNode) -> SchemaNode:
    return node.excusing(Rule.DER_INDEFINITE, Rule.DER_SET_ORDER)


_VALUE = anything("a value")
_TIME_OR_OTHER = choice("a value", time("a time"), _VALUE)
_ATTRIBUTES = set_of(
    "the signed attributes", sequence("a signed attribute", oid("its type"), _values(_VALUE)), most=64
).picking(
    {
        kind: _values(value).exactly_one(*_not_single(kind)).required(*if_absent)
        for kind, value, if_absent in (
            (oids.CONTENT_TYPE, _VALUE, _MISSING),
            (oids.MESSAGE_DIGEST, _VALUE, _MISSING),
            (oids.SIGNING_TIME, _TIME_OR_OTHER, _NO_TIME),
        )
    }
)
_SIGNER = sequence(
    "a SignerInfo",
    integer("the SignerInfo version", SKIP).must_be(
        3, Rule.CMS_SIGNER_VERSION, "the SignerInfo has version {}, not 3".format
    ),
    choice("the signer identifier", octets("the key id").implicit(0), anything("issuer and serial", 0x30, SKIP)),
    algorithm_among(
        "the signer's digest algorithm",
        oids.SHA256_ALGORITHMS,
        Rule.CMS_SIGNER_DIGESTALG,
        "the signer's digest algorithm is not SHA-256",
    ),
    _ATTRIBUTES.packed.implicit(0).required(*_MISSING).required(*_NO_TIME),
    algorithm_among(
        "the signer's signature algorithm",
        oids.RSA_ALGORITHMS + oids.SHA256_RSA_ALGORITHMS,
        Rule.CMS_SIGNER_SIGALG,
        "the signer's algorithm is not RSA with SHA-256",
    ),
    octets("the signature", SKIP),
    anything("the unsigned attributes", 0xA1, SKIP).forbidden(
        Rule.CMS_UNSIGNEDATTRS, "the signer has unsigned attributes"
    ),
)
_CONTENT = choice(
    "the content",
    octets("the content").with_sha256,
    _maybe_indefinite(list_of("the content", octets("a piece of the content"), most=100_000, tag=0x24)),
)
_SIGNED_DATA = sequence(
    "the signed data",
    integer("the version", SKIP).must_be(3, Rule.CMS_VERSION, "the signed data has version {}, not 3".format),
    _maybe_indefinite(
        set_of("the digest algorithms", algorithm_among("a digest algorithm", oids.SHA256_ALGORITHMS, *_DIGESTS))
    ).exactly_one(*_DIGESTS),
    _maybe_indefinite(
        sequence("the content info", oid("the content type"), _maybe_indefinite(explicit(0, _CONTENT)).optional)
    ),
    _maybe_indefinite_or_unsorted(set_of("the certificates", opaque("a certificate", 0x30)))
    .implicit(0)
    .required(*_CERTIFICATES)
    .exactly_one(*_CERTIFICATES),
    _maybe_indefinite_or_unsorted(set_of("the CRLs", opaque("a CRL", 0x30)))
    .implicit(1)
    .forbidden(Rule.CMS_CRLS_PRESENT, "the object has a CRL field"),
    _maybe_indefinite_or_unsorted(set_of("the signers", _SIGNER, limits.RTA_SIGNERS)).exactly_one(
        Rule.CMS_SIGNER_COUNT, "the object has {} signers, not one".format
    ),
)
_TYPE = oid("the CMS type").skipped.one_of(
    [oids.SIGNED_DATA], Rule.CMS_TYPE, lambda kind: f"the CMS type is {oids.dotted(kind)}, not signed data"
)
_OBJECT = Schema(
    _maybe_indefinite(sequence("the object", _TYPE, _maybe_indefinite(explicit(0, _maybe_indefinite(_SIGNED_DATA)))))
)

# Which of the schema's other rules apply depends on the content type, so their violations are deferred.
_FOR_EVERY_TYPE = Rule.CMS_TYPE, Rule.CMS_VERSION, Rule.CMS_DIGESTALGS
_FOR_ONE_SIGNER = Rule.CMS_CRLS_PRESENT, Rule.CMS_SIGNER_COUNT, Rule.CMS_CERTS_COUNT
_IGNORED_IN_ANCHOR_OBJECTS = Rule.CMS_ATTRS_SIGNINGTIME, Rule.CMS_ATTRS_BINARYTIME, Rule.CMS_ATTRS_UNKNOWN
_OCTET_STRING_OF_32 = b"\x04\x20"  # the tag and length before a SHA-256
_DIFFERS = "the content was changed after signing: its digest is not the signed one"


class UnverifiedSignedData:
    """The wrapper. Its signers are left to `read_signer`, or for an RTA to its own rules."""

    def __init__(
        self, der: bytes, violations: list[Violation], rsm_type: bytes | None = None, file_digest: bytes = b""
    ) -> None:
        """`file_digest` is the SHA-256 of `der`. Only an object that is to be sought on a manifest needs it."""
        found: list[Violation] = []
        try:
            decoded = _SignedDataFields._make(_OBJECT.read(der, found))
        except ValidationError:
            _refuse_other_file_types(der)
            violations += found
            raise
        self.der, self.file_digest = der, file_digest
        self.content_type = decoded.content_type
        self.content, self._content_digest = decoded.content, decoded.content_digest
        if decoded.content_pieces is not None:
            self.content = b"".join(decoded.content_pieces)
            self._content_digest = sha256(self.content).digest()
            found.append(Violation(Rule.DER_INDEFINITE, "the content is BER, a string in pieces"))
        self.certificates = decoded.certificates or ()
        self.crls = decoded.crls
        self.signer_infos = [SignerInfo._make(values) for values in decoded.signer_infos]

        self._deferred: list[Violation] = []  # until `read_signer` or `check_signer_info`
        if found:
            violations += self._encoding_violations(found, rsm_type)
            for violation in found:
                if violation.rule in _FOR_EVERY_TYPE:
                    violations.append(violation)
                elif violation.rule.group != "der":
                    self._deferred.append(violation)
        if not self.content:
            message = "the object has no content: it is empty, or a detached signature"
            raise ValidationError(Rule.CMS_ECONTENT_MISSING, message)

    def _encoding_violations(self, found: list[Violation], rsm_type: bytes | None) -> list[Violation]:
        """Old repository objects are excused a BER wrapper, and RTAs unsorted sets. Any other breach is an error."""
        violations: list[Violation] = []
        may_be_ber = self.content_type not in (oids.RSC, oids.RTA, rsm_type)
        for violation in found:
            if violation.rule.group != "der":
                continue
            is_excusable = not violation.fatal
            if is_excusable and violation.rule is Rule.DER_SET_ORDER and self.content_type == oids.RTA:
                violations.append(violation._replace(rule=Rule.RTA_SET_ORDER))
            elif is_excusable and violation.rule is Rule.DER_INDEFINITE and may_be_ber:
                if not any(other.rule is Rule.DER_INDEFINITE for other in violations):  # BER is reported once
                    violations.append(violation)
            else:
                violations.append(violation._replace(fatal=True))
        return violations

    def read_signer(self, role: Role, violations: list[Violation]) -> UnverifiedCertificate:
        """Applies the rules for an object with one signer, and gives its certificate."""
        for violation in self._deferred:
            if violation.rule in (Rule.CMS_CRLS_PRESENT, Rule.CMS_SIGNER_COUNT):
                violations.append(violation)
        for violation in self._deferred:
            if violation.rule is Rule.CMS_CERTS_COUNT:  # nothing more can be checked without that one certificate
                raise ValidationError.of(violation)
        (ee_der,) = self.certificates
        ee_violations: list[Violation] = []
        try:
            ee = read_ee(ee_der, role, ee_violations)
            if ee.extensions.is_ca:  # this goes first, because it is the cause of the others
                message = "the object is signed with a CA certificate, not an EE"
                violations.append(Violation(Rule.CMS_CERTS_COUNT, message))
        finally:
            violations += ee_violations
        for signer_info in self.signer_infos:
            self.check_signer_info(signer_info, ee, violations)
        return ee

    def check_signer_info(self, signer: SignerInfo, ee: UnverifiedCertificate, violations: list[Violation]) -> None:
        """An attribute that is missing or repeated is among the deferred violations."""
        found = []
        if signer.key_id is None or signer.key_id != ee.ski:
            message = "the signer is not named by the EE certificate's key identifier"
            found.append(Violation(Rule.CMS_SIGNER_SID, message))
        if self._deferred:
            found += (violation for violation in self._deferred if violation.rule not in _FOR_ONE_SIGNER)
        if signer.attributes:
            found += _attribute_violations[signer.attributes]
        if signer.content_types and signer.content_types[0] != _encoded_oid[self.content_type]:
            found.append(Violation(Rule.CMS_ATTRS_CONTENTTYPE, "the signed content type is not the content's type"))
        if signer.digests and signer.digests[0] != _OCTET_STRING_OF_32 + self._content_digest:
            found.append(Violation(Rule.CMS_ATTRS_DIGEST, _DIFFERS))
        if self.content_type == oids.ANCHOR_OBJECT:
            found = [violation for violation in found if violation.rule not in _IGNORED_IN_ANCHOR_OBJECTS]
        elif signer.times:
            signing_time = signer.signing_time
            if signing_time is None:
                found.append(Violation(Rule.DER_TIME, "the signing-time attribute does not hold a time"))
            elif signing_time > ee.not_after:
                message = f"the claimed signing time, {rfc3339(signing_time)}, is after the EE certificate's end"
                found.append(Violation(Rule.CMS_ATTRS_TIMEVALUE, message))
        violations += found


def _check_other_attributes(packed: bytes) -> list[Violation]:
    """Checks those that the schema did not pick: a second one of a kind, or one of another kind."""
    violations, seen = [], set()
    for kind, values in unpack(packed):
        if values is not None and (kind in seen or len(values) != 1):
            violations.append(Violation(*_not_single(kind)))
        if kind == oids.BINARY_SIGNING_TIME:
            violations.append(Violation(Rule.CMS_ATTRS_BINARYTIME, "there is a binary-signing-time attribute"))
        elif kind not in _ATTRIBUTE_NAMES:
            violations.append(Violation(Rule.CMS_ATTRS_UNKNOWN, f"attribute {oids.dotted(kind)} is not allowed"))
        seen.add(kind)
    return violations


def _encode_oid(body: bytes) -> bytes:
    """Puts the DER tag and length before the contents of an OBJECT IDENTIFIER."""
    length = bytes([len(body)]) if len(body) < 128 else bytes([0x81, len(body)])
    return b"\x06" + length + body


_attribute_violations = Memo(_check_other_attributes, 64)
_encoded_oid = Memo(_encode_oid, 64)


def _refuse_other_file_types(der: bytes) -> None:
    file_type = file_type_of(der)
    if file_type is FileType.CMS:
        if fields(der)[:1] == (_encode_oid(oids.CCR),):
            what = "a canonical cache representation (CCR), a validator's unsigned summary of its cache"
            raise ValidationError(Rule.CMS_TYPE, f"the file is {what}, which rpkicms does not judge")
        if fields(der)[:1] not in ((), (b"\x06\x09" + oids.SIGNED_DATA,)):
            raise ValidationError(Rule.CMS_TYPE, "the file is CMS, but not signed data")
    elif file_type is not None:
        raise ValidationError(
            Rule.CMS_TYPE, f"the file is {file_type.value}, not a signed object; `rpkicms check` takes those"
        )


def read_ee(der: bytes, role: Role, violations: list[Violation]) -> UnverifiedCertificate:
    inner: list[Violation] = []
    try:
        certificate = UnverifiedCertificate(der, inner)
        check_role(certificate, role, inner)
    except ValidationError as error:
        raise ValidationError.of(error.violation.with_context("the EE certificate")) from None
    finally:
        for violation in inner:
            violations.append(violation.with_context("the EE certificate"))
    return certificate


def claims(signed: UnverifiedSignedData) -> list[tuple[bytes | None, int | None]]:
    """Each signer's key id and signing time, as it states them."""
    return [(signer.key_id, signer.signing_time) for signer in signed.signer_infos]


def signature_violation(
    failure: OpenSSLError, issuer: str = "its issuer", subject: str = "the EE certificate"
) -> Violation:
    if failure.reason is OpenSSLReason.CHAIN:
        return Violation(Rule.PATH_SIGNATURE, f"{subject} was not signed by {issuer} ({failure.text})")
    if failure.reason is OpenSSLReason.CERTIFICATE:
        return Violation(Rule.CERT_UNUSABLE, f"libcrypto will not use {subject} ({failure.text})")
    if failure.reason is OpenSSLReason.DECODING:
        return Violation(Rule.DER_SYNTAX, f"libcrypto cannot read the object ({failure.text})")
    return Violation(Rule.CMS_SIGNATURE, f"the signature was not made with the EE certificate's key ({failure.text})")


def version_zero(rule: Rule, if_written: Rule = Rule.DER_DEFAULT) -> SchemaNode:
    """The `[0] version DEFAULT 0` that begins most kinds of content."""
    version = (
        integer("the version", SKIP)
        .must_be(0, rule, "the content has version {}, not 0".format)
        .none_of([b"\0"], if_written, "the content writes out version 0, which DER leaves out")
    )
    return explicit(0, version).optional


def read_anchor_object(
    signed: UnverifiedSignedData, violations: list[Violation]
) -> tuple[UnverifiedCertificate, UnverifiedCertificate]:
    """Gives the EE certificate, and the anchor that it signed."""
    if signed.content_type != oids.ANCHOR_OBJECT:
        raise ValidationError(Rule.TAO_TYPE, f"the content type is {oids.dotted(signed.content_type)}, not id-ct 33")
    wrapper: list[Violation] = []
    content: list[Violation] = []
    try:
        ee = signed.read_signer(Role.REGISTRY_EE, wrapper)
    except ValidationError as error:
        raise ValidationError.of(error.violation.reclassify(Rule.TAO_CMS)) from None
    for violation in wrapper:
        broader = Rule.TAO_CMS if violation.rule.group in ("cms", "der") else Rule.TAO_EE
        violations.append(
            violation.reclassify(Rule.TAO_TYPE if violation.rule == Rule.CMS_ATTRS_CONTENTTYPE else broader)
        )
    try:
        anchor = UnverifiedCertificate(signed.content, content)
        check_role(anchor, Role.ANCHOR, content)
    except ValidationError as error:
        raise ValidationError.of(
            error.violation.with_context("the enclosed anchor").reclassify(Rule.TAO_CONTENT)
        ) from None
    violations += (violation.with_context("the enclosed anchor").reclassify(Rule.TAO_CONTENT) for violation in content)
    if anchor.key_id == ee.aki:
        violations.append(Violation(Rule.TAO_KEY, "the enclosed anchor has the same key as the registry root"))
    return ee, anchor
