"""A CRL as an input."""

from ..profile.extensions import IssuerRef
from ..repository.files import File
from ..rules.catalogue import Rule
from ..rules.violations import Violation
from ..trust.anchors import validate_root
from ..trust.crls import check_crl_dates, check_crl_issuer, later_crl
from ..trust.validated import Issuer, PublicationPoint
from .base import Context, Description, RpkiObject, Vouched
from .records import describe_crl


class CrlFile(RpkiObject):
    type = "crl"
    _issuer: Issuer | None = None

    def __init__(self, file: File, path: str | None, context: Context, violations: list[Violation]) -> None:
        self._file, self._digest = file, file.digest
        self._parsed = context.finder.trust.parse_cache.crl(file, violations)
        self._crl = self._parsed.crl
        self._sibling_ref = None
        if context.with_path and path and self._crl.aki:
            self._sibling_ref = context.siblings.issuer_ref(path, self._crl.aki)
        aia_uris = self._sibling_ref.aia_uris if self._sibling_ref else ()
        self._ref = IssuerRef(self._crl.aki or b"", aia_uris, crl_uris=None)

    def issuer_ref(self) -> IssuerRef | None:
        """That of the files beside it, if there are any, since their issuer has to be validated anyway."""
        return self._sibling_ref or self._ref

    def find_issuers(self, context: Context, violations: list[Violation]) -> None:
        check_crl_dates(self._crl, context.clock, violations)
        if context.with_path and self._crl.aki is not None:
            self._issuer = self._find_issuer(context, violations)
            if self._issuer.point.manifest is None:
                self._refuse_if_superseded(context, self._issuer, violations)

    def _refuse_if_superseded(self, context: Context, issuer: Issuer, violations: list[Violation]) -> None:
        crl_uris = self._sibling_ref.crl_uris if self._sibling_ref else None
        with context.finder.new_context(violations) as store_context:
            later = later_crl(store_context, issuer.ca, self._file, crl_uris or ())
        if later:
            violations.append(Violation(Rule.CRL_STALE, f"it has been replaced by {later.location}"))

    def _find_issuer(self, context: Context, violations: list[Violation]) -> Issuer:
        finder = context.finder
        for root in finder.trust.store.roots:
            if root.parsed.certificate.key_id == self._crl.aki:
                with finder.new_context(violations) as store_context:
                    return Issuer(validate_root(store_context, root), PublicationPoint(revocations=(), crl=None))
        for issuer in finder.prepared_issuers(self._sibling_ref or self._ref):
            if issuer.point.manifest and self._is_current_for(issuer):
                return issuer
        search = finder.search_for(self._ref, violations, child=None)
        issuers = search.issuers(self._ref)
        if not issuers:
            raise search.failure(self._ref, child=None)
        return next(filter(self._is_current_for, issuers), issuers[0])

    def _is_current_for(self, issuer: Issuer) -> bool:
        return issuer.point.crl is None or issuer.point.crl.digest == self._digest

    def check_signatures(self, context: Context, violations: list[Violation]) -> None:
        if self._issuer:
            check_crl_issuer(self._parsed, self._issuer.ca, violations)

    def check_content(self, context: Context, violations: list[Violation]) -> None:
        issuer = self._issuer
        if issuer is None:
            return
        violations += issuer.warnings
        current = issuer.point.crl
        if current and current.digest != self._digest:
            # Unless it is plainly an earlier one, it may be our manifest that lags.
            is_earlier = (self._crl.number or 0) < current.number and self._crl.this_update <= current.this_update
            message = f"this is not the CRL on the current manifest of the {issuer.ca}"
            violations.append(Violation(Rule.MFT_CRL, message, indeterminate=not is_earlier))
        self.vouched = Vouched(min(issuer.valid_until, self._crl.next_update or 0), issuer.manifests_checked)

    def summary(self, context: Context) -> str:
        return "CRL"

    def describe(self, record: Description) -> None:
        record |= describe_crl(self._crl)
