"""The trust anchor object of draft-ietf-sidr-res-certs-15 §6.3: CMS whose content is an RPKI anchor."""

from ..rules.catalogue import Rule
from ..rules.violations import ValidationError, Violation
from ..support import oids
from . import cms
from .certificate import UnverifiedCertificate
from .roles import Role, check_role


def read_anchor_object(
    signed: cms.UnverifiedObject, violations: list[Violation]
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
    if anchor.key_id == ee.extensions.aki:
        violations.append(Violation(Rule.TAO_KEY, "the enclosed anchor has the same key as the registry root"))
    return ee, anchor
