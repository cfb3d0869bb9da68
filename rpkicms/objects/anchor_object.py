"""The trust anchor object of a two-tier anchor, as an input."""

from collections.abc import Sequence

from .._ossl.crypto import CmsCheck, OpenSSLError
from ..profile import rfc3779
from ..profile.certificate import UnverifiedCertificate
from ..profile.cms import read_anchor_object
from ..resources import NOTHING
from ..rules.catalogue import Rule
from ..rules.violations import Violation
from ..support import oids
from ..support.options import option
from ..trust import anchors
from ..verdict import FileOutcome
from .base import Certificates, CertificationPath, Claims, Context, Description
from .records import describe_certificate
from .signed import SignedObject


class AnchorObject(SignedObject):
    type = "anchor-object"
    content_type = oids.ANCHOR_OBJECT

    def check_profile(self, context: Context, violations: list[Violation]) -> Certificates:
        violations[:] = [violation.reclassify(Rule.TAO_CMS) for violation in violations]  # those of the wrapper
        ee, _ = read_anchor_object(self.signed, violations)
        return Certificates([ee])

    def _anchor(self) -> UnverifiedCertificate:
        return UnverifiedCertificate(self.signed.content, [])

    def find_path(
        self, certificates: Certificates, context: Context, violations: list[Violation]
    ) -> CertificationPath | None:
        (ee,) = certificates.own
        anchor = self._anchor()
        for root in context.trust.store.roots:
            if root.parsed.certificate.key_id == ee.aki:
                with context.finder.new_context(violations) as store_context:
                    ca = anchors.validate_root(store_context, root)
                    check = anchors.check_anchor_object(store_context, ca, self.signed, ee, anchor)
                    if not context.policy.rejects_any(check.violations):
                        _check_not_superseded(anchor, anchors.EnclosedAnchors(store_context), check.violations)
                violations += check.violations
                return CertificationPath.of_anchor(check.valid_until)
        if context.task.with_path:
            message = f"the registry root that issued it is not given with {option('--ta')}"
            violations.append(Violation(Rule.TAO_ROOT, message, indeterminate=True, lasting=True))
        for certificate, rule in (ee, Rule.TAO_EE), (anchor, Rule.TAO_CONTENT):
            if not certificate.not_before <= context.clock.at <= certificate.not_after:
                violations.append(certificate.date_violation(context.clock.at).reclassify(rule))
        return None

    def cms_check(self, certificates: Certificates, path: CertificationPath | None) -> CmsCheck | None:
        return None if path else super().cms_check(certificates, path)

    def check_signatures(
        self,
        certificates: Certificates,
        path: CertificationPath | None,
        cms_error: OpenSSLError | None,
        violations: list[Violation],
    ) -> None:
        if path is None:  # otherwise `check_anchor_object` has verified the signature under the root
            found: list[Violation] = []
            super().check_signatures(certificates, path, cms_error, found)
            violations += (violation.reclassify(Rule.TAO_CMS) for violation in found)

    def check_content(
        self, certificates: Certificates, path: CertificationPath | None, context: Context, violations: list[Violation]
    ) -> Claims:
        return Claims(rfc3779.resolve_inherit(self._anchor().resources, NOTHING))

    def summary(self, files: Sequence[FileOutcome], context: Context) -> str:
        return "trust anchor object"

    def describe(self, description: Description) -> None:
        description["anchor"] = describe_certificate(self._anchor())
        super().describe(description)


def _check_not_superseded(
    anchor: UnverifiedCertificate, enclosed: anchors.EnclosedAnchors, violations: list[Violation]
) -> None:
    """The object may be one that is yet to be published, so only a later issue of its anchor counts against it."""
    latest = enclosed.with_key(anchor.key_id)
    if latest is None:
        return
    other = latest.certificate
    is_later = other.not_before > anchor.not_before
    is_shorter = other.not_before == anchor.not_before and other.not_after < anchor.not_after
    if is_later or is_shorter:
        violations.append(Violation(Rule.TAO_CONTENT, f"{latest.location} holds a later issue of its anchor"))
