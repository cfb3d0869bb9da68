"""The trust anchor object of draft-ietf-sidr-res-certs-15 §6.3: CMS whose content is an RPKI anchor."""

from ..rules.catalogue import Rule
from ..rules.faults import Fault, Refusal
from ..support import oids
from . import cms
from .certificate import UnverifiedCertificate
from .roles import Role, check_role


def read_anchor_object(
    signed: cms.UnverifiedObject, found: list[Fault]
) -> tuple[UnverifiedCertificate, UnverifiedCertificate]:
    """Gives the EE certificate, and the anchor that it signed."""
    if signed.content_type != oids.ANCHOR_OBJECT:
        raise Refusal(Rule.TAO_TYPE, f"the content type is {oids.dotted(signed.content_type)}, not id-ct 33")
    wrapper: list[Fault] = []
    content: list[Fault] = []
    try:
        ee = signed.read_signer(Role.REGISTRY_EE, wrapper)
    except Refusal as refusal:
        raise Refusal.of(refusal.fault.under(Rule.TAO_CMS)) from None
    for fault in wrapper:
        broader = Rule.TAO_CMS if fault.rule.group in ("cms", "der") else Rule.TAO_EE
        found.append(fault.under(Rule.TAO_TYPE if fault.rule == Rule.CMS_ATTRS_CONTENTTYPE else broader))
    try:
        anchor = UnverifiedCertificate(signed.content, content)
        check_role(anchor, Role.ANCHOR, content)
    except Refusal as refusal:
        raise Refusal.of(refusal.fault.about("the enclosed anchor").under(Rule.TAO_CONTENT)) from None
    found += (fault.about("the enclosed anchor").under(Rule.TAO_CONTENT) for fault in content)
    if anchor.key_id == ee.extensions.aki:
        found.append(Fault(Rule.TAO_KEY, "the enclosed anchor has the same key as the registry root"))
    return ee, anchor
