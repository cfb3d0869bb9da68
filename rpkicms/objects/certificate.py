"""A certificate as an input."""

from contextlib import suppress

from ..profile import rfc3779
from ..profile.certificate import Role, UnverifiedCertificate, apparent_role, check_role
from ..profile.extensions import IssuerRef, manifest_uris
from ..repository.files import File
from ..resources import NOTHING
from ..rules.catalogue import Rule
from ..rules.violations import ValidationError, Violation
from ..support.times import rfc3339
from ..trust import anchors
from ..trust.anchors import EnclosedAnchors
from ..trust.context import StoreContext
from ..trust.validated import Issuer, Link, link_published
from .base import Context, Description, RpkiObject, Vouched
from .records import CERTIFICATE_TYPES, describe_certificate


class CertificateFile(RpkiObject):
    type = "certificate"

    def __init__(self, file: File, context: Context, violations: list[Violation]) -> None:
        store = context.finder.trust.store
        self._file = file
        self._parsed = context.finder.trust.parse_cache.certificate(file, violations)
        self._own = own = self._parsed.certificate
        self.certificates = [own]
        self._role = apparent_role(own)
        has_tal = own.key_id in store.anchor_keys and any(tal.has_key(own.spki) for tal in store.tals)
        if has_tal and not (self._role is Role.CA and own.extensions.issuer_uris):
            self._role = Role.ANCHOR  # however flawed: only a certificate that points to an issuer is not meant as one
        self._is_configured = (has_tal and self._role is Role.ANCHOR) or file.digest in store.pinned_digests
        self.type = CERTIFICATE_TYPES[self._role][0]

    def check_profile(self, context: Context, violations: list[Violation]) -> None:
        check_role(self._own, self._role, violations)

    def issuer_ref(self) -> IssuerRef | None:
        if self._is_configured or self._role in (Role.ANCHOR, Role.REGISTRY_ROOT) or self._own.extensions.aki is None:
            return None
        return self._own.extensions.issuer_ref

    def find_issuers(self, context: Context, violations: list[Violation]) -> None:
        own = self._own
        if not context.clock.is_current(own.not_before, own.not_after):
            violations.append(own.date_violation(context.at))
        if not context.with_path:
            return
        if self.issuer_ref():
            link = context.finder.link(own, violations, self._link_to)
            violations += [*link.violations, *link.issuer.warnings]
            self.links, self.resources = [link], link.resources
        elif self._is_configured:
            with context.finder.new_context(violations) as store_context:
                self._refuse_if_superseded(store_context)
            self.vouched, self.resources = Vouched(own.not_after), rfc3779.resolve_inherit(own.resources, NOTHING)
        elif self._role in (Role.ANCHOR, Role.REGISTRY_ROOT):
            with context.finder.new_context(violations) as store_context:
                self._find_enclosed(store_context)

    def _link_to(self, _: UnverifiedCertificate, issuer: Issuer) -> Link:
        return link_published(self._parsed, issuer)

    def _refuse_if_superseded(self, context: StoreContext) -> None:
        """It must be the very issue that a path would begin with."""
        own = self._own
        if own.key_id not in context.store.anchor_keys:  # a registry root
            return
        at_hand = anchors.anchor_version(self._file, self._parsed, self._file.location)
        latest = anchors.select_anchor(context, own.key_id, self._pointers_to_it(context), at_hand)
        if latest.file.digest != self._file.digest and context.clock.is_current(own.not_before, own.not_after):
            message = f"another issue of the anchor counts, that of {rfc3339(latest.start)} ({latest.file.location})"
            raise ValidationError(Rule.PATH_ANCHOR, message)

    def _pointers_to_it(self, context: StoreContext) -> list[str]:
        """Where its children say that the anchor is. Its manifest's EE certificate is one of them."""
        aia_uris: list[str] = []
        for file in context.repository.lookup_held(manifest_uris(self._own.sia)):
            with suppress(ValidationError):
                if isinstance(file, File):
                    aia_uris += context.parse_cache.manifest(file, []).signer.result([]).extensions.issuer_uris
        return aia_uris

    def _find_enclosed(self, context: StoreContext) -> None:
        """A self-signed certificate that is not configured itself may still be vouched for by a registry root."""
        enclosed = EnclosedAnchors(context)
        anchor = enclosed.with_key(self._own.key_id)
        if anchor is None or anchor.certificate.der != self._own.der:
            untrusted = anchors.untrusted_anchor(context, self._own, self._file.location)
            raise ValidationError.of(enclosed.failures[0] if enclosed.failures else untrusted)
        self.vouched, self.resources = Vouched(anchor.valid_until), anchor.resources

    def summary(self, context: Context) -> str:
        return CERTIFICATE_TYPES[self._role][1]

    def describe(self, record: Description) -> None:
        record |= describe_certificate(self._own)
