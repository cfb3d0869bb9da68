"""How `inspect` shows certificates and CRLs, whether they are files or lie inside another object."""

from ..profile.certificate import Role, UnverifiedCertificate, apparent_role
from ..profile.crl import UnverifiedCrl
from ..profile.extensions import Sia
from ..resources import KIND_NAMES, format_range
from ..support import oids
from ..support.names import format_name
from ..support.times import rfc3339
from .base import Description

# The `type` in records, and the words for a person.
CERTIFICATE_TYPES = {
    Role.ANCHOR: ("ta-cert", "trust anchor certificate"),
    Role.CA: ("ca-cert", "CA certificate"),
    Role.FREE_EE: ("ee-cert", "EE certificate"),
    Role.ROUTER: ("router-cert", "BGPsec router certificate, which can neither sign objects nor issue"),
    Role.REGISTRY_ROOT: ("registry-root", "registry root certificate"),
}
_METHODS = {
    oids.CA_REPOSITORY: "repository",
    oids.RPKI_MANIFEST: "manifest",
    oids.SIGNED_OBJECT: "signed_object",
    oids.RPKI_NOTIFY: "notify",
}


def hex_or_none(value: bytes | None) -> str | None:
    return None if value is None else value.hex()


def time_or_none(seconds: int | None) -> str | None:
    return None if seconds is None else rfc3339(seconds)


def describe_sia(sia: Sia) -> Description:
    return {_METHODS.get(method) or oids.dotted(method): list(uris) for method, uris in sia.by_method.items()}


def describe_certificate(certificate: UnverifiedCertificate) -> Description:
    held = list(enumerate(certificate.resources))
    return {
        "type": CERTIFICATE_TYPES[apparent_role(certificate)][0],
        "subject": format_name(certificate.subject),
        "issuer": format_name(certificate.issuer),
        "serial": f"{certificate.serial:x}",
        "not_before": rfc3339(certificate.not_before),
        "not_after": rfc3339(certificate.not_after),
        "key_id": certificate.key_id.hex(),
        "authority_key_id": hex_or_none(certificate.aki),
        "issuer_uris": list(certificate.aia_uris),
        "crl_uris": list(certificate.crl_uris),
        "sia": describe_sia(certificate.sia),
        "resources": [format_range(kind, *entry) for kind, ranges in held for entry in ranges or ()],
        "inherits": [KIND_NAMES[kind] for kind, ranges in held if ranges is None],
    }


def describe_crl(crl: UnverifiedCrl) -> Description:
    return {
        "type": "crl",
        "issuer": format_name(crl.issuer),
        "authority_key_id": hex_or_none(crl.aki),
        "number": crl.number,
        "this_update": rfc3339(crl.this_update),
        "next_update": time_or_none(crl.next_update),
        "revoked": [f"{serial:x}" for serial in sorted(crl.revoked)],
    }
