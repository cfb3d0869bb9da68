"""A certificate as an input."""

from hashlib import sha256

from ..profile import rfc3779
from ..profile.roles import Role, apparent_role, check_role
from ..repository.blobs import Origin, blob_of
from ..resources import NOTHING
from ..rules.catalogue import Rule
from ..rules.violations import ValidationError, Violation
from ..support.times import rfc3339
from ..trust import anchors, two_tier
from ..trust.currency import anchor_rank
from ..trust.inquiry import Inquiry
from ..trust.search import link_published
from .base import Context, Record, RpkiObject, Vouched
from .records import CERTIFICATE_TYPES, describe_certificate


class CertificateFile(RpkiObject):
    type = "certificate"

    def __init__(self, der: bytes, label: str | None, context: Context, violations: list[Violation]) -> None:
        self._label = label or "as given"
        self._examined, _ = context.finder.examiner.certificate(der, sha256(der).digest())
        self._own = own = self._examined.decoding.replay(violations)
        self.certificates = [own]
        material = context.finder.trust.material
        self._role = apparent_role(own)
        self._has_tal = own.key_id in material.anchor_keys and any(tal.has_key(own.spki) for tal in material.tals)
        if self._has_tal and not (self._role is Role.CA and own.extensions.issuer_uris):
            self._role = Role.ANCHOR  # however flawed: only a certificate that points to an issuer is not meant as one
        self.type = CERTIFICATE_TYPES[self._role][0]

    def check_profile(self, context: Context, violations: list[Violation]) -> None:
        check_role(self._own, self._role, violations)

    def find_issuers(self, context: Context, violations: list[Violation]) -> None:
        own, finder, material = self._own, context.finder, context.finder.trust.material
        if not finder.is_current(own.not_before, own.not_after):
            violations.append(own.date_violation(context.at))
        if not context.with_path:
            return
        if any(one.blob.data == own.der for one in material.pinned + material.roots) or (
            self._has_tal and self._role is Role.ANCHOR
        ):
            finder.inquire(self._refuse_if_superseded, violations)
            self.vouched, self.resources = Vouched(own.not_after), rfc3779.effective(own.holdings, NOTHING)
        elif self._role in (Role.ANCHOR, Role.REGISTRY_ROOT):
            finder.inquire(self._find_enclosed, violations)
        elif own.extensions.aki is not None:
            link, _ = link_published(self._examined, finder.issuers(own, violations))
            if link.violations and finder.has_moved_on(own):
                link, _ = link_published(self._examined, finder.issuers(own, violations))
            violations += [*link.violations, *link.issuer.warnings]
            self.links, self.resources = [link], link.resources

    def _refuse_if_superseded(self, inquiry: Inquiry) -> None:
        own = self._own
        try:
            latest = (
                anchors.anchor_with_key(inquiry, own.key_id, ()) if own.key_id in inquiry.material.anchor_keys else None
            )
        except ValidationError:  # this one is all that there is
            return
        blob = blob_of(own.der, "", Origin.LOOSE)
        if latest and anchor_rank(latest.certificate, blob)[:2] > anchor_rank(own, blob)[:2]:
            when = rfc3339(latest.certificate.not_before)
            raise ValidationError(Rule.PATH_ANCHOR, f"the anchor has a later issue, of {when} ({latest.blob.location})")

    def _find_enclosed(self, inquiry: Inquiry) -> None:
        """A self-signed certificate that is not configured itself may still be vouched for by a registry root."""
        failures: list[Violation] = []
        enclosed = two_tier.enclosed_anchors(inquiry, failures)
        anchor = anchors.latest_issue(one for one in enclosed if one.certificate.key_id == self._own.key_id)
        if anchor is None or anchor.certificate.der != self._own.der:
            raise ValidationError.of(
                failures[0] if failures else anchors.untrusted_anchor(inquiry, self._own, self._label)
            )
        self.vouched, self.resources = Vouched(anchor.end), anchor.resources

    def summary(self, context: Context) -> str:
        return CERTIFICATE_TYPES[self._role][1]

    def describe(self, record: Record) -> None:
        record |= describe_certificate(self._own)
