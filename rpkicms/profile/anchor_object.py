"""The trust anchor object of draft-ietf-sidr-res-certs-15 §6.3: CMS whose content is an RPKI anchor."""

from ..rules.faults import Fault, Refusal
from ..support import oids
from . import cms
from .certificate import UnverifiedCertificate, read_certificate
from .roles import Role, check_role


def read_anchor_object(
    signed: cms.UnverifiedObject, found: list[Fault]
) -> tuple[UnverifiedCertificate, UnverifiedCertificate]:
    """Gives the EE certificate, and the anchor that it signed."""
    if signed.content_type != oids.ANCHOR_OBJECT:
        raise Refusal("tao.type", f"the content type is {oids.dotted(signed.content_type)}, not id-ct 33")
    wrapper: list[Fault] = []
    content: list[Fault] = []
    try:
        ee = cms.read_signer(signed, Role.REGISTRY_EE, wrapper)
    except Refusal as refusal:
        raise Refusal.of(refusal.fault.under("tao.cms")) from None
    for fault in wrapper:
        broader = "tao.cms" if fault.reason.startswith(("cms.", "der.")) else "tao.ee"
        found.append(fault.under("tao.type" if fault.reason == "cms.attrs.contenttype" else broader))
    try:
        anchor = read_certificate(signed.content, content)
        check_role(anchor, Role.ANCHOR, content)
    except Refusal as refusal:
        raise Refusal.of(refusal.fault.about("the enclosed anchor").under("tao.content")) from None
    found += (fault.about("the enclosed anchor").under("tao.content") for fault in content)
    if anchor.key_id == ee.extensions.aki:
        found.append(Fault("tao.key", "the enclosed anchor has the same key as the registry root"))
    return ee, anchor
