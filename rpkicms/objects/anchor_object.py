"""The trust anchor object of a two-tier anchor, as an input."""

from .._ossl.crypto import CmsCheck
from ..profile import rfc3779
from ..profile.certificate import UnverifiedCertificate
from ..profile.cms import read_anchor_object
from ..profile.extensions import IssuerRef
from ..resources import NOTHING
from ..rules.catalogue import Rule
from ..rules.violations import Violation
from ..support import oids
from ..trust import anchors
from .base import Context, Description, Vouched
from .records import describe_certificate
from .signed import SignedObject


class AnchorObject(SignedObject):
    type = "anchor-object"
    content_type = oids.ANCHOR_OBJECT
    _has_root = False

    def check_profile(self, context: Context, violations: list[Violation]) -> None:
        violations[:] = [violation.reclassify(Rule.TAO_CMS) for violation in violations]
        ee, self._anchor = read_anchor_object(self.signed, violations)
        self.certificates = [ee]

    def issuer_ref(self) -> IssuerRef | None:
        return None

    def find_issuers(self, context: Context, violations: list[Violation]) -> None:
        ee = self.certificates[0]
        for root in context.finder.trust.store.roots:
            if root.parsed.certificate.key_id == ee.extensions.aki:
                self._has_root = True
                with context.finder.new_context(violations) as store_context:
                    ca = anchors.validate_root(store_context, root)
                    check = anchors.check_anchor_object(store_context, ca, self.signed, ee, self._anchor)
                    if not context.policy.cause(check.violations):
                        self._check_not_superseded(anchors.EnclosedAnchors(store_context), check.violations)
                self.vouched = Vouched(check.valid_until)
                self.resources = rfc3779.resolve_inherit(self._anchor.resources, NOTHING)
                violations += check.violations
                return
        if context.with_path:
            message = "the registry root that issued it is not given with --ta"
            violations.append(Violation(Rule.TAO_ROOT, message, indeterminate=True))
        for certificate, rule in (ee, Rule.TAO_EE), (self._anchor, Rule.TAO_CONTENT):
            if not certificate.not_before <= context.at <= certificate.not_after:
                violations.append(certificate.date_violation(context.at).reclassify(rule))

    def _check_not_superseded(self, enclosed: anchors.EnclosedAnchors, violations: list[Violation]) -> None:
        """It may be one that is yet to be published, so only a later issue of its anchor counts against it."""
        latest, own = enclosed.with_key(self._anchor.key_id), self._anchor
        if latest and (latest.certificate.not_before, -latest.certificate.not_after) > (own.not_before, -own.not_after):
            violations.append(Violation(Rule.TAO_CONTENT, f"{latest.location} holds a later issue of its anchor"))

    def cms_check(self) -> CmsCheck | None:
        return None if self._has_root else super().cms_check()

    def check_signatures(self, context: Context, violations: list[Violation]) -> None:
        if not self._has_root:  # else that was part of finding it
            inner: list[Violation] = []
            super().check_signatures(context, inner)
            violations += (violation.reclassify(Rule.TAO_CMS) for violation in inner)

    def summary(self, context: Context) -> str:
        return "trust anchor object"

    def describe_content(self) -> Description:
        return {"anchor": describe_certificate(UnverifiedCertificate(self.signed.content, []))}
