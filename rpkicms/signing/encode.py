"""The one encoder: certificates, CRLs, requests, signed content and its wrapper. It checks nothing."""

from __future__ import annotations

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
_YEAR_2050 = 2524608000


class Issuing(NamedTuple):
    """A CA, as far as encoding needs it."""

    key: Key
    name: bytes  # its subject, encoded
    certificate_uri: str
    crl_uri: str


def random_serial() -> int:
    return secrets.randbelow((1 << 159) - 1) + 1


def name_for(spki: bytes) -> bytes:
    """A name that is unique to the key and suggests no identity."""
    name: bytes = x509.Name.build({"common_name": key_id(spki).hex().upper()}, use_printable=True).dump()
    return name


def subject_of(certificate: bytes) -> bytes:
    name: bytes = x509.Certificate.load(certificate)["tbs_certificate"]["subject"].dump()
    return name


def _time(seconds: int, kind: type[core.Choice] = x509.Time) -> core.Asn1Value:
    general = "general_time" if kind is x509.Time else "generalized_time"
    return kind(name="utc_time" if seconds < _YEAR_2050 else general, value=as_datetime(seconds))


# Resources


def _bits(kind: int, address: int, dropped: int) -> core.Asn1Value:
    length = BITS[kind] - dropped
    unused = -length % 8
    body = (address >> dropped << unused).to_bytes((length + 7) // 8, "big")
    return core.OctetBitString(contents=bytes([unused]) + body)


def _trailing_zeros(number: int, width: int) -> int:
    return (number & -number).bit_length() - 1 if number else width


def _entry(kind: int, low: int, high: int) -> core.Asn1Value:
    if kind == AS:
        if low == high:
            return structures.Entry(name="id", value=low)
        return structures.Entry(name="range", value={"min": core.Integer(low), "max": core.Integer(high)})
    if (varying := host_bits(low, high)) is not None:
        return structures.Entry(name="prefix", value=_bits(kind, low, varying))
    least = _bits(kind, low, _trailing_zeros(low, BITS[kind]))
    greatest = _bits(kind, high, _trailing_zeros(high + 1, BITS[kind]))
    return structures.Entry(name="range", value={"min": least, "max": greatest})


def _entries(kind: int, ranges: Ranges) -> core.Asn1Value:
    return structures.Entries([_entry(kind, low, high) for low, high in ranges])


def _entries_or_inherit(kind: int, ranges: Ranges | None) -> core.Asn1Value:
    if ranges is None:
        return structures.EntriesOrInherit(name="inherit", value=core.Null())
    return structures.EntriesOrInherit(name="entries", value=_entries(kind, ranges))


def _as_identifiers(holdings: CertificateResources) -> core.Asn1Value | None:
    return None if holdings[AS] == () else structures.AsIdentifiers({"asnum": _entries_or_inherit(AS, holdings[AS])})


def _families(holdings: CertificateResources) -> core.Asn1Value | None:
    families = [
        {"afi": bytes([0, kind]), "addresses": _entries_or_inherit(kind, holdings[kind])}
        for kind in (IPV4, IPV6)
        if holdings[kind] != ()
    ]
    return structures.Families(families) if families else None


def _block(as_part: core.Asn1Value | None, resources: ResourceSet) -> dict[str, object]:
    return {name: part for name, part in (("as", as_part), ("ip", _families(resources))) if part is not None}


# Certificates, CRLs and requests


def _extension(oid: bytes, value: core.Asn1Value, critical: bool = False) -> dict[str, object]:
    return {"extn_id": oids.dotted(oid), "critical": critical, "extn_value": core.ParsableOctetString(value.dump())}


def _uri(uri: str) -> core.Asn1Value:
    # From its bytes, because asn1crypto would normalise a string.
    return x509.GeneralName.load(core.IA5String(uri, implicit=6).dump())


def _access(oid: bytes, access: Access) -> list[dict[str, object]]:
    descriptions = [{"access_method": oids.dotted(method), "access_location": _uri(uri)} for method, uri in access]
    return [_extension(oid, x509.AuthorityInfoAccessSyntax(descriptions))] if access else []


def _authority_key(issuer: Issuing) -> dict[str, object]:
    return _extension(oids.AKI, x509.AuthorityKeyIdentifier({"key_identifier": issuer.key.key_id}))


def _role_extensions(ca: bool, sia: Access) -> list[dict[str, object]]:
    usage = x509.KeyUsage({"key_cert_sign", "crl_sign"} if ca else {"digital_signature"})
    constraints = [_extension(oids.BASIC_CONSTRAINTS, x509.BasicConstraints({"ca": True}), True)] if ca else []
    return [*constraints, _extension(oids.KEY_USAGE, usage, True), *_access(oids.SIA, sia)]


def _sign(kind: type[core.Sequence], body: core.Sequence, key: Key) -> bytes:
    signed = kind()
    signed[0], signed[1], signed[2] = body, _SHA256_RSA, key.sign(body.dump())
    return bytes(signed.dump())


def certificate(
    issuer: Issuing,
    spki: bytes,
    *,
    serial: int,
    start: int,
    end: int,
    holdings: CertificateResources,
    ca: bool,
    sia: Access = (),
) -> bytes:
    """Self-signed if `spki` is the issuer's own."""
    own = spki == issuer.key.spki
    policies = x509.CertificatePolicies([{"policy_identifier": oids.dotted(oids.RPKI_POLICY)}])
    extensions = [_extension(oids.SKI, core.OctetString(key_id(spki))), *_role_extensions(ca, sia)]
    if not own:
        point = x509.DistributionPointName(name="full_name", value=[_uri(issuer.crl_uri)])
        extensions += [
            _authority_key(issuer),
            _extension(oids.CRLDP, x509.CRLDistributionPoints([{"distribution_point": point}])),
            *_access(oids.AIA, [(oids.CA_ISSUERS, issuer.certificate_uri)]),
        ]
    extensions.append(_extension(oids.POLICIES, policies, True))
    for oid, value in (oids.IP_RESOURCES, _families(holdings)), (oids.AS_RESOURCES, _as_identifiers(holdings)):
        if value is not None:
            extensions.append(_extension(oid, value, True))
    body = x509.TbsCertificate(
        {
            "version": "v3",
            "serial_number": serial,
            "signature": _SHA256_RSA,
            "issuer": x509.Name.load(issuer.name),
            "validity": {"not_before": _time(start), "not_after": _time(end)},
            "subject": x509.Name.load(issuer.name if own else name_for(spki)),
            "subject_public_key_info": keys.PublicKeyInfo.load(spki),
            "extensions": extensions,
        }
    )
    return _sign(x509.Certificate, body, issuer.key)


def revocation_list(issuer: Issuing, number: int, start: int, end: int, revoked: Mapping[int, int]) -> bytes:
    """`revoked` maps serial numbers to dates."""
    body = {
        "version": "v2",
        "signature": _SHA256_RSA,
        "issuer": x509.Name.load(issuer.name),
        "this_update": _time(start),
        "next_update": _time(end),
        "crl_extensions": [_authority_key(issuer), _extension(oids.CRL_NUMBER, core.Integer(number))],
    }
    if revoked:
        body["revoked_certificates"] = [
            {"user_certificate": serial, "revocation_date": _time(date)} for serial, date in sorted(revoked.items())
        ]
    return _sign(crl.CertificateList, crl.TbsCertList(body), issuer.key)


def read_crl(revocations: bytes) -> tuple[int, int, set[int]]:
    """The number, the next update and the serials of a CRL that `revocation_list` made."""
    listed = crl.CertificateList.load(revocations)
    body = listed["tbs_cert_list"]
    serials = {entry["user_certificate"].native for entry in body["revoked_certificates"]}
    return listed.crl_number_value.native, int(body["next_update"].native.timestamp()), serials


def request(key: Key, *, ca: bool, sia: Access = ()) -> bytes:
    body = csr.CertificationRequestInfo(
        {
            "version": "v1",
            "subject": x509.Name.load(b"\x30\x00"),
            "subject_pk_info": keys.PublicKeyInfo.load(key.spki),
            "attributes": [{"type": "extension_request", "values": [_role_extensions(ca, sia)]}],
        }
    )
    return _sign(csr.CertificationRequest, body, key)


def tal(uris: Iterable[str], spki: bytes) -> bytes:
    return "\n".join([*uris, "", *textwrap.wrap(base64.b64encode(spki).decode(), 64), ""]).encode()


# Signed content


def checklist(resources: ResourceSet, entries: Iterable[tuple[str | None, bytes]]) -> bytes:
    listed = [{"hash": digest} if name is None else {"name": name, "hash": digest} for name, digest in entries]
    block = _block(_as_identifiers(resources), resources)
    return bytes(structures.Checklist({"resources": block, "algorithm": _SHA256, "entries": listed}).dump())


def message(resources: ResourceSet, purpose: bytes, audience: bytes, digest: bytes) -> bytes:
    content = {
        "purpose": core.ObjectIdentifier(contents=purpose),
        "audience": core.ObjectIdentifier(contents=audience),
        "resources": _block(_as_identifiers(resources), resources),
        "algorithm": _SHA256,
        "hash": digest,
    }
    return bytes(structures.Message(content).dump())


def attestation(resources: ResourceSet, key_ids: Iterable[bytes], digest: bytes) -> bytes:
    block = _block(_entries(AS, resources[AS]) if resources[AS] else None, resources)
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


# The wrapper


def _bare_sha256() -> core.Asn1Value:
    return cms.DigestAlgorithm.load(oids.SHA256_ALGORITHMS[0])


def signer_info(key: Key, content_type: bytes, content: bytes, signing_time: int) -> bytes:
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
        "digest_algorithm": _bare_sha256(),
        "signed_attrs": attributes,
        "signature_algorithm": cms.SignedDigestAlgorithm.load(oids.RSA_ALGORITHMS[1]),
        "signature": signature,
    }
    return bytes(cms.SignerInfo(info).dump())


def signer_infos_of(der: bytes) -> list[bytes]:
    return [info.dump() for info in cms.ContentInfo.load(der)["content"]["signer_infos"]]


def signed_object(
    content_type: bytes,
    content: bytes,
    certificates: Iterable[bytes],
    signer_infos: Iterable[bytes],
    crls: Iterable[bytes] = (),
) -> bytes:
    data = {
        "version": "v3",
        "digest_algorithms": [_bare_sha256()],
        "encap_content_info": {"content_type": oids.dotted(content_type), "content": core.ParsableOctetString(content)},
        "certificates": [cms.CertificateChoices.load(der) for der in set(certificates)],
        "signer_infos": [cms.SignerInfo.load(der) for der in signer_infos],
    }
    if lists := [cms.RevocationInfoChoice.load(der) for der in set(crls)]:
        data["crls"] = lists
    return bytes(cms.ContentInfo({"content_type": "signed_data", "content": cms.SignedData(data)}).dump())
