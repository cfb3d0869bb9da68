"""Encodes certificates, CRLs, requests, signed content and SignedData. It checks nothing; its callers do."""

import base64
import secrets
import textwrap
from collections.abc import Iterable, Mapping, Sequence
from hashlib import sha256
from typing import NamedTuple

from asn1crypto import cms, core, crl, csr, keys, x509

from ..asn1 import structures
from ..profile.keys import key_id
from ..profile.rfc3779 import CertificateResources
from ..resources import AS, BITS, IPV4, IPV6, Ranges, ResourceSet, host_bits
from ..support import oids
from ..support.times import as_datetime
from .keys import Key

Access = Sequence[tuple[bytes, str]]  # method and URI

INHERIT_ALL: CertificateResources = (None, None, None)
_SHA256 = {"algorithm": oids.dotted(oids.SHA256)}
_SHA256_RSA = {"algorithm": "sha256_rsa"}
_SHA256_WITHOUT_PARAMETERS, _ = oids.SHA256_ALGORITHMS
_, _RSA_WITH_NULL_PARAMETERS = oids.RSA_ALGORITHMS
_YEAR_2050 = 2524608000
_EMPTY_NAME = b"\x30\x00"


class Issuing(NamedTuple):
    """The facts about a CA that go into the certificates and CRLs that it issues."""

    key: Key
    name: bytes  # its subject, encoded
    certificate_uri: str
    crl_uri: str


def random_serial() -> int:
    """Return a positive serial number that fits in 20 octets (RFC 5280 §4.1.2.2)."""
    return secrets.randbelow((1 << 159) - 1) + 1


def name_for(spki: bytes) -> bytes:
    """Encode a name that is unique to the key and suggests no identity."""
    name: bytes = x509.Name.build({"common_name": key_id(spki).hex().upper()}, use_printable=True).dump()
    return name


def subject_of(certificate: bytes) -> bytes:
    name: bytes = x509.Certificate.load(certificate)["tbs_certificate"]["subject"].dump()
    return name


def _time(seconds: int, choice: type[core.Choice] = x509.Time) -> core.Asn1Value:
    """Encode a UTCTime before 2050, and a GeneralizedTime from then on (RFC 5280 §4.1.2.5)."""
    if seconds < _YEAR_2050:
        alternative = "utc_time"
    elif choice is x509.Time:
        alternative = "general_time"
    else:
        alternative = "generalized_time"  # This is asn1crypto's name for the same alternative in CMS.
    return choice(name=alternative, value=as_datetime(seconds))


# Resources


def _address_bits(kind: int, address: int, dropped: int) -> core.Asn1Value:
    """Encode an address as a BIT STRING, without its `dropped` lowest bits."""
    length = BITS[kind] - dropped
    unused = -length % 8
    leading_bits = address >> dropped
    octets = (leading_bits << unused).to_bytes((length + 7) // 8, "big")
    return core.OctetBitString(contents=bytes([unused]) + octets)


def _trailing_zeros(number: int, width: int) -> int:
    if number == 0:
        return width
    lowest_set_bit = number & -number
    return lowest_set_bit.bit_length() - 1


def _entry(kind: int, low: int, high: int) -> core.Asn1Value:
    """Encode an ASIdOrRange or an IPAddressOrRange in its shortest form, as RFC 3779 requires."""
    if kind == AS:
        if low == high:
            return structures.Entry(name="id", value=low)
        return structures.Entry(name="range", value={"min": core.Integer(low), "max": core.Integer(high)})
    host_length = host_bits(low, high)
    if host_length is not None:
        return structures.Entry(name="prefix", value=_address_bits(kind, low, host_length))
    # A range drops the trailing zeros of its minimum, and the trailing ones of its maximum.
    minimum = _address_bits(kind, low, _trailing_zeros(low, BITS[kind]))
    maximum = _address_bits(kind, high, _trailing_zeros(high + 1, BITS[kind]))
    return structures.Entry(name="range", value={"min": minimum, "max": maximum})


def _entries(kind: int, ranges: Ranges) -> core.Asn1Value:
    return structures.Entries([_entry(kind, low, high) for low, high in ranges])


def _entries_or_inherit(kind: int, ranges: Ranges | None) -> core.Asn1Value:
    if ranges is None:
        return structures.EntriesOrInherit(name="inherit", value=core.Null())
    return structures.EntriesOrInherit(name="entries", value=_entries(kind, ranges))


def _as_identifiers(resources: CertificateResources) -> core.Asn1Value | None:
    """Encode the AS numbers, or return None if there are none and none are inherited."""
    if resources[AS] == ():
        return None
    return structures.AsIdentifiers({"asnum": _entries_or_inherit(AS, resources[AS])})


def _families(resources: CertificateResources) -> core.Asn1Value | None:
    """Encode the IP addresses, or return None if there are none and none are inherited."""
    families = [
        {"afi": bytes([0, kind]), "addresses": _entries_or_inherit(kind, resources[kind])}
        for kind in (IPV4, IPV6)
        if resources[kind] != ()
    ]
    return structures.Families(families) if families else None


def _resource_block(as_part: core.Asn1Value | None, resources: ResourceSet) -> dict[str, object]:
    """Build the resources of signed content. The caller encodes the AS numbers, because an RTA's differ in form."""
    block: dict[str, object] = {}
    if as_part is not None:
        block["as"] = as_part
    ip_part = _families(resources)
    if ip_part is not None:
        block["ip"] = ip_part
    return block


# Certificates, CRLs and requests


def _extension(oid: bytes, value: core.Asn1Value, *, critical: bool = False) -> dict[str, object]:
    return {"extn_id": oids.dotted(oid), "critical": critical, "extn_value": core.ParsableOctetString(value.dump())}


def _uri(uri: str) -> core.Asn1Value:
    # The name is loaded from its encoding, because asn1crypto would normalise a string.
    return x509.GeneralName.load(core.IA5String(uri, implicit=6).dump())


def _access_extension(oid: bytes, access: Access) -> dict[str, object]:
    """Build an AIA or an SIA extension, which have the same syntax."""
    descriptions = [{"access_method": oids.dotted(method), "access_location": _uri(uri)} for method, uri in access]
    return _extension(oid, x509.AuthorityInfoAccessSyntax(descriptions))


def _aki_extension(issuer: Issuing) -> dict[str, object]:
    return _extension(oids.AKI, x509.AuthorityKeyIdentifier({"key_identifier": issuer.key.key_id}))


def _role_extensions(ca: bool, sia: Access) -> list[dict[str, object]]:
    """Build the extensions that a certificate and a request share: basic constraints, key usage and SIA."""
    extensions = []
    if ca:
        extensions.append(_extension(oids.BASIC_CONSTRAINTS, x509.BasicConstraints({"ca": True}), critical=True))
    usage = x509.KeyUsage({"key_cert_sign", "crl_sign"} if ca else {"digital_signature"})
    extensions.append(_extension(oids.KEY_USAGE, usage, critical=True))
    if sia:
        extensions.append(_access_extension(oids.SIA, sia))
    return extensions


def _sign(structure: type[core.Sequence], body: core.Sequence, key: Key) -> bytes:
    """Sign a certificate, a CRL or a request. They have the same three fields, but under different names."""
    signed = structure()
    for position, value in enumerate([body, _SHA256_RSA, key.sign(body.dump())]):
        signed[position] = value
    return bytes(signed.dump())


def certificate(
    issuer: Issuing,
    spki: bytes,
    *,
    serial: int,
    start: int,
    end: int,
    resources: CertificateResources,
    ca: bool,
    sia: Access = (),
) -> bytes:
    """Encode and sign a certificate. It is self-signed if `spki` is the issuer's own key."""
    is_self_signed = spki == issuer.key.spki
    policies = x509.CertificatePolicies([{"policy_identifier": oids.dotted(oids.RPKI_POLICY)}])
    extensions = [_extension(oids.SKI, core.OctetString(key_id(spki))), *_role_extensions(ca, sia)]
    if not is_self_signed:
        point = x509.DistributionPointName(name="full_name", value=[_uri(issuer.crl_uri)])
        extensions += [
            _aki_extension(issuer),
            _extension(oids.CRLDP, x509.CRLDistributionPoints([{"distribution_point": point}])),
            _access_extension(oids.AIA, [(oids.CA_ISSUERS, issuer.certificate_uri)]),
        ]
    extensions.append(_extension(oids.POLICIES, policies, critical=True))
    ip_resources = _families(resources)
    if ip_resources is not None:
        extensions.append(_extension(oids.IP_RESOURCES, ip_resources, critical=True))
    as_resources = _as_identifiers(resources)
    if as_resources is not None:
        extensions.append(_extension(oids.AS_RESOURCES, as_resources, critical=True))
    body = x509.TbsCertificate(
        {
            "version": "v3",
            "serial_number": serial,
            "signature": _SHA256_RSA,
            "issuer": x509.Name.load(issuer.name),
            "validity": {"not_before": _time(start), "not_after": _time(end)},
            "subject": x509.Name.load(issuer.name if is_self_signed else name_for(spki)),
            "subject_public_key_info": keys.PublicKeyInfo.load(spki),
            "extensions": extensions,
        }
    )
    return _sign(x509.Certificate, body, issuer.key)


def revocation_list(issuer: Issuing, number: int, start: int, end: int, revoked: Mapping[int, int]) -> bytes:
    """Encode and sign a CRL. `revoked` maps serial numbers to dates of revocation."""
    body = {
        "version": "v2",
        "signature": _SHA256_RSA,
        "issuer": x509.Name.load(issuer.name),
        "this_update": _time(start),
        "next_update": _time(end),
        "crl_extensions": [_aki_extension(issuer), _extension(oids.CRL_NUMBER, core.Integer(number))],
    }
    if revoked:
        body["revoked_certificates"] = [
            {"user_certificate": serial, "revocation_date": _time(date)} for serial, date in sorted(revoked.items())
        ]
    return _sign(crl.CertificateList, crl.TbsCertList(body), issuer.key)


def request(key: Key, *, ca: bool, sia: Access = ()) -> bytes:
    """Encode and sign a PKCS#10 request. Its subject is empty, because the issuer chooses the name."""
    body = csr.CertificationRequestInfo(
        {
            "version": "v1",
            "subject": x509.Name.load(_EMPTY_NAME),
            "subject_pk_info": keys.PublicKeyInfo.load(key.spki),
            "attributes": [{"type": "extension_request", "values": [_role_extensions(ca, sia)]}],
        }
    )
    return _sign(csr.CertificationRequest, body, key)


def tal(uris: Iterable[str], spki: bytes) -> bytes:
    """Encode a trust anchor locator: the URIs, a blank line, and the public key in base64."""
    key_lines = textwrap.wrap(base64.b64encode(spki).decode(), 64)
    return "".join(f"{line}\n" for line in [*uris, "", *key_lines]).encode()


# Signed content


def checklist(resources: ResourceSet, entries: Iterable[tuple[str | None, bytes]]) -> bytes:
    listed = [{"hash": digest} if name is None else {"name": name, "hash": digest} for name, digest in entries]
    block = _resource_block(_as_identifiers(resources), resources)
    return bytes(structures.Checklist({"resources": block, "algorithm": _SHA256, "entries": listed}).dump())


def message(resources: ResourceSet, purpose: bytes, audience: bytes, digest: bytes) -> bytes:
    content = {
        "purpose": core.ObjectIdentifier(contents=purpose),
        "audience": core.ObjectIdentifier(contents=audience),
        "resources": _resource_block(_as_identifiers(resources), resources),
        "algorithm": _SHA256,
        "hash": digest,
    }
    return bytes(structures.Message(content).dump())


def attestation(resources: ResourceSet, key_ids: Iterable[bytes], digest: bytes) -> bytes:
    as_part = _entries(AS, resources[AS]) if resources[AS] else None
    block = _resource_block(as_part, resources)
    content = {"key_ids": list(key_ids), "resources": block, "algorithm": _SHA256, "digest": digest}
    return bytes(structures.Attestation(content).dump())


def manifest(number: int, start: int, end: int, hashes: Mapping[str, bytes]) -> bytes:
    content = {
        "number": number,
        "this_update": as_datetime(start),
        "next_update": as_datetime(end),
        "algorithm": oids.dotted(oids.SHA256),
        "entries": [{"name": name, "hash": digest} for name, digest in sorted(hashes.items())],
    }
    return bytes(structures.Manifest(content).dump())


# SignedData


def _digest_algorithm() -> core.Asn1Value:
    return cms.DigestAlgorithm.load(_SHA256_WITHOUT_PARAMETERS)


def signer_info(key: Key, content_type: bytes, content: bytes, signing_time: int) -> bytes:
    """Sign the content through its signed attributes, and encode the SignerInfo."""
    attributes = cms.CMSAttributes(
        [
            {"type": "content_type", "values": [oids.dotted(content_type)]},
            {"type": "signing_time", "values": [_time(signing_time, cms.Time)]},
            {"type": "message_digest", "values": [sha256(content).digest()]},
        ]
    )
    signature = key.sign(attributes.dump())
    info = {
        "version": "v3",
        "sid": cms.SignerIdentifier(name="subject_key_identifier", value=key.key_id),
        "digest_algorithm": _digest_algorithm(),
        "signed_attrs": attributes,
        "signature_algorithm": cms.SignedDigestAlgorithm.load(_RSA_WITH_NULL_PARAMETERS),
        "signature": signature,
    }
    return bytes(cms.SignerInfo(info).dump())


def signer_infos_of(der: bytes) -> list[bytes]:
    """Return the encoding of each SignerInfo in a signed object."""
    return [info.dump() for info in cms.ContentInfo.load(der)["content"]["signer_infos"]]


def signed_object(
    content_type: bytes,
    content: bytes,
    certificates: Iterable[bytes],
    signer_infos: Iterable[bytes],
    crls: Iterable[bytes] = (),
) -> bytes:
    """Encode a ContentInfo that holds a SignedData. A repeated certificate or CRL is included once."""
    data = {
        "version": "v3",
        "digest_algorithms": [_digest_algorithm()],
        "encap_content_info": {"content_type": oids.dotted(content_type), "content": core.ParsableOctetString(content)},
        "certificates": [cms.CertificateChoices.load(der) for der in set(certificates)],
        "signer_infos": [cms.SignerInfo.load(der) for der in signer_infos],
    }
    revocation_info = [cms.RevocationInfoChoice.load(der) for der in set(crls)]
    if revocation_info:
        data["crls"] = revocation_info
    return bytes(cms.ContentInfo({"content_type": "signed_data", "content": cms.SignedData(data)}).dump())
