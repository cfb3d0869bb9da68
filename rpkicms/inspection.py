"""`inspect`: what a file says of itself. Nothing here is verified."""

from typing import Any

from . import objects
from .inputs import sources
from .inputs.rsm import RsmScheme, scheme_of
from .inputs.sources import Source
from .pipeline.files import CERTIFICATE_TYPES, read_any, require_shape
from .profile import cms, keys
from .profile.certificate import UnverifiedCertificate, read_certificate
from .profile.crl import read_crl
from .profile.extensions import Extensions
from .profile.manifest import read_manifest
from .profile.names import spell_name
from .profile.request import UnverifiedRequest, read_requests
from .profile.roles import apparent_role
from .profile.shapes import Shape
from .profile.tal import Tal
from .resources import spell, spell_range
from .rules.faults import Refusal
from .settings import PROVISIONAL_OIDS, RsmOids
from .support import oids
from .support.times import rfc3339

Record = dict[str, Any]

_METHODS = {
    oids.CA_REPOSITORY: "repository",
    oids.RPKI_MANIFEST: "manifest",
    oids.SIGNED_OBJECT: "signed_object",
    oids.RPKI_NOTIFY: "notify",
}


def inspect(object: Source, *, rsm_oids: RsmOids = PROVISIONAL_OIDS) -> Record:
    """Decodes any RPKI file into the record that `rpkicms inspect --json` prints. It proves nothing.

    A file that cannot be decoded gives a record with `reason` and `message`.
    """
    record: Record = {"object": sources.label_of(object), "type": None, "unverified": True}
    try:
        file = read_any(object)
        if isinstance(file, Tal):
            record.update(type="tal", uris=list(file.uris), key_id=file.key_id.hex())
        elif (shape := require_shape(file)) is Shape.CERTIFICATE:
            record.update(_certificate(read_certificate(file, [])))
        elif shape is Shape.CRL:
            record.update(_crl(file))
        elif shape is Shape.CMS:
            _signed_object(file, scheme_of(rsm_oids), record)
        else:
            requests = read_requests(file, [])
            record.update(type=requests[0].format, requests=list(map(_request, requests)))
    except Refusal as refusal:
        record.update(reason=refusal.fault.rule.id, message=refusal.fault.message)
    return record


def _hex(value: bytes | None) -> str | None:
    return None if value is None else value.hex()


def _time(seconds: int | None) -> str | None:
    return None if seconds is None else rfc3339(seconds)


def _sia(extensions: Extensions) -> Record:
    return {_METHODS.get(method) or oids.dotted(method): list(uris) for method, uris in extensions.sia.items()}


def _certificate(certificate: UnverifiedCertificate) -> Record:
    extensions = certificate.extensions
    held = list(enumerate(certificate.holdings))
    return {
        "type": CERTIFICATE_TYPES[apparent_role(certificate)][0],
        "subject": spell_name(certificate.subject),
        "issuer": spell_name(certificate.issuer),
        "serial": f"{certificate.serial:x}",
        "not_before": rfc3339(certificate.not_before),
        "not_after": rfc3339(certificate.not_after),
        "key_id": certificate.key_id.hex(),
        "authority_key_id": _hex(extensions.aki),
        "issuer_uris": list(extensions.issuer_uris),
        "crl_uris": list(extensions.crl_uris),
        "sia": _sia(extensions),
        "resources": [spell_range(kind, *entry) for kind, ranges in held for entry in ranges or ()],
        "inherits": [("AS", "IPv4", "IPv6")[kind] for kind, ranges in held if ranges is None],
    }


def _crl(der: bytes) -> Record:
    crl = read_crl(der, [])
    return {
        "type": "crl",
        "issuer": spell_name(crl.issuer),
        "authority_key_id": _hex(crl.aki),
        "number": crl.number,
        "this_update": rfc3339(crl.this_update),
        "next_update": _time(crl.next_update),
        "revoked": [f"{serial:x}" for serial in sorted(crl.revoked)],
    }


def _request(request: UnverifiedRequest) -> Record:
    return {
        "subject": spell_name(request.subject),
        "key_id": keys.key_id(request.spki).hex(),
        "ca": request.extensions.is_ca,
        "sia": _sia(request.extensions),
    }


def _signed_object(der: bytes, rsm: RsmScheme, record: Record) -> None:
    signed = cms.read_object(der, [])
    record.update(type="signed-object", content_type=oids.dotted(signed.content_type))
    objects.refuse_old_formats(signed.content_type)
    if kind := objects.content_types(rsm).get(signed.content_type):
        record["type"] = kind.type
        content = kind(signed.content, rsm, [])
        record.update(resources=list(spell(content.resources)), **content.describe())
    elif signed.content_type == oids.MANIFEST:
        record["type"] = "manifest"
        manifest = read_manifest(signed.content, [])
        record.update(
            number=manifest.number,
            this_update=rfc3339(manifest.this_update),
            next_update=rfc3339(manifest.next_update),
            files=[{"name": name.decode(), "digest": digest.hex()} for name, digest in manifest.files.items()],
        )
    elif signed.content_type == oids.ANCHOR_OBJECT:
        record.update(type="anchor-object", anchor=_certificate(read_certificate(signed.content, [])))
    record.update(
        signers=[{"key_id": _hex(key), "signing_time": _time(when)} for key, when in cms.claims(signed)],
        certificates=[_certificate(read_certificate(one, [])) for one in signed.certificates],
        crls=list(map(_crl, signed.crls or ())),
    )
