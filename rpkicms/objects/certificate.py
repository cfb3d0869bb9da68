"""A certificate as an input."""

from collections.abc import Sequence
from contextlib import suppress

from .._ossl.crypto import OpenSSLError
from ..profile.certificate import Role, UnverifiedCertificate, apparent_role, check_role
from ..repository.files import File
from ..repository.lookup import first_uris
from ..rules.catalogue import Rule
from ..rules.violations import ValidationError, Violation
from ..support.times import rfc3339
from ..trust import anchors
from ..trust.anchors import EnclosedAnchors
from ..trust.context import StoreContext
from ..trust.finder import Query
from ..trust.validated import Claim, Link, ValidatedIssuer, link_published, listed_resources
from ..verdict import FileOutcome
from .base import Certificates, CertificationPath, Claims, Context, Description, RpkiObject
from .records import CERTIFICATE_TYPES, describe_certificate


class CertificateFile(RpkiObject):
    type = "certificate"

    def __init__(self, file: File, context: Context, violations: list[Violation]) -> None:
        store = context.trust.store
        self._file = file
        self._parsed = context.trust.parse_cache.certificate(file, violations)
        self._own = own = self._parsed.certificate
        self._role = apparent_role(own)
        has_tal = own.key_id in store.anchor_keys and any(tal.has_key(own.spki) for tal in store.tals)
        if has_tal and not (self._role is Role.CA and own.aia_uris):
            self._role = Role.ANCHOR  # whatever is wrong with it, unless it points to an issuer
        self._is_configured = (has_tal and self._role is Role.ANCHOR) or file.digest in store.pinned_digests
        self.type = CERTIFICATE_TYPES[self._role][0]

    def check_profile(self, context: Context, violations: list[Violation]) -> Certificates:
        check_role(self._own, self._role, violations)
        return Certificates([self._own])

    def query(self, certificates: Certificates) -> Query | None:
        if self._is_configured or self._role in (Role.ANCHOR, Role.REGISTRY_ROOT) or self._own.aki is None:
            return None
        return Query((self._own.issuer_ref,))

    def find_path(
        self, certificates: Certificates, context: Context, violations: list[Violation]
    ) -> CertificationPath | None:
        own = self._own
        if not context.clock.is_current(own.not_before, own.not_after):
            violations.append(own.date_violation(context.clock.at))
        if not context.task.with_path:
            return None
        if self.query(certificates):
            link = context.finder.prepared_link(own, self._link_to)
            link = link or context.finder.link(own, Claim.of(own), violations, self._link_to)
            violations += [*link.violations, *link.issuer.warnings]
            return CertificationPath.through([link])
        if self._is_configured:
            with context.finder.new_context(violations) as store_context:
                self._refuse_if_superseded(store_context)
            return CertificationPath.of_anchor(own.not_after)
        if self._role in (Role.ANCHOR, Role.REGISTRY_ROOT):
            with context.finder.new_context(violations) as store_context:
                return self._find_enclosed(store_context)
        return None

    def _link_to(self, _: UnverifiedCertificate, issuer: ValidatedIssuer) -> Link:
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
        for file in context.repository.lookup_held(self._own.sia.manifests):
            with suppress(ValidationError):
                if isinstance(file, File):
                    aia_uris += context.parse_cache.manifest(file, []).signer.result([]).aia_uris
        return aia_uris

    def _find_enclosed(self, context: StoreContext) -> CertificationPath:
        """A self-signed certificate that is not configured itself may still be vouched for by a registry root."""
        enclosed = EnclosedAnchors(context)
        anchor = enclosed.with_key(self._own.key_id)
        if anchor is None or anchor.certificate.der != self._own.der:
            untrusted = anchors.untrusted_anchor(context, self._own, self._file.location)
            raise ValidationError.of(enclosed.failures[0] if enclosed.failures else untrusted)
        return CertificationPath.of_anchor(anchor.valid_until)

    def check_signatures(
        self,
        certificates: Certificates,
        path: CertificationPath | None,
        cms_error: OpenSSLError | None,
        violations: list[Violation],
    ) -> None:
        """There is nothing left to do, because a certificate is linked to its issuer by its signature."""

    def check_content(
        self, certificates: Certificates, path: CertificationPath | None, context: Context, violations: list[Violation]
    ) -> Claims:
        seeks_manifest = context.task.complete and bool(path and self._own.sia.manifests)
        if seeks_manifest and not context.policy.rejects_any(violations):
            self._check_has_manifest(context, violations)
        resources = path.links[0].resources if path and path.links else listed_resources(self._own)
        return Claims(resources, rests_on_other_files=seeks_manifest)

    def _check_has_manifest(self, context: Context, violations: list[Violation]) -> None:
        """A validator throws out a publication point that is stale or incomplete, and keeps its CA's certificate."""
        wanted = self._own.sia.manifests
        with context.finder.new_context(violations) as store_context:
            copies = store_context.repository.read(first_uris(wanted))
            if not any(isinstance(copy, File) for copy in copies):
                message = f"its manifest {wanted[0]} is not at hand, so validators use nothing that this CA issued"
                violations.append(Violation(Rule.MFT_ABSENT, message))

    def summary(self, files: Sequence[FileOutcome], context: Context) -> str:
        return CERTIFICATE_TYPES[self._role][1]

    def describe(self, description: Description) -> None:
        description |= describe_certificate(self._own)
