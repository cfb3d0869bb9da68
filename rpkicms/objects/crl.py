"""A CRL as an input."""

from collections.abc import Sequence

from .._ossl.crypto import OpenSSLError
from ..profile.extensions import IssuerRef
from ..repository.files import File
from ..resources import NOTHING
from ..rules.catalogue import Rule
from ..rules.violations import ValidationError, Violation
from ..trust.anchors import validate_root
from ..trust.crls import check_crl_dates, check_crl_issuer, later_crl
from ..trust.finder import Query
from ..trust.validated import Claim, Link, PublicationPoint, ValidatedIssuer
from ..verdict import FileOutcome
from .base import Certificates, CertificationPath, Claims, Context, Description, RpkiObject
from .records import describe_crl


class CrlFile(RpkiObject):
    type = "crl"

    def __init__(self, file: File, path: str | None, context: Context, violations: list[Violation]) -> None:
        self._file, self._digest = file, file.digest
        self._parsed = context.trust.parse_cache.crl(file, violations)
        self._crl = self._parsed.crl
        self._sibling_ref = None
        if context.task.with_path and path and self._crl.aki:
            self._sibling_ref = context.siblings.issuer_ref(path, self._crl.aki)
        aia_uris = self._sibling_ref.aia_uris if self._sibling_ref else ()
        self._ref = IssuerRef(self._crl.aki or b"", aia_uris, crl_uris=None)

    def check_profile(self, context: Context, violations: list[Violation]) -> Certificates:
        return Certificates()  # decoding has applied its rules

    def query(self, certificates: Certificates) -> Query | None:
        """That of the files beside it, if there are any, since their issuer has to be validated anyway."""
        return Query((self._sibling_ref or self._ref,))

    def find_path(
        self, certificates: Certificates, context: Context, violations: list[Violation]
    ) -> CertificationPath | None:
        check_crl_dates(self._crl, context.clock, violations)
        if not context.task.with_path or self._crl.aki is None:
            return None
        issuer = self._find_issuer(context, violations)
        if issuer.point.manifest is None:
            try:
                self._refuse_if_superseded(context, issuer, violations)
            except ValidationError as error:  # its signature can be checked all the same
                violations.append(error.violation)
        return CertificationPath.through([Link(issuer=issuer, resources=NOTHING, violations=[])])

    def _refuse_if_superseded(self, context: Context, issuer: ValidatedIssuer, violations: list[Violation]) -> None:
        crl_uris = self._sibling_ref.crl_uris if self._sibling_ref else None
        with context.finder.new_context(violations) as store_context:
            later = later_crl(store_context, issuer.ca, self._file, crl_uris or ())
        if later:
            violations.append(Violation(Rule.CRL_STALE, f"it has been replaced by {later.location}"))

    def _find_issuer(self, context: Context, violations: list[Violation]) -> ValidatedIssuer:
        finder = context.finder
        for root in finder.trust.store.roots:
            if root.parsed.certificate.key_id == self._crl.aki:
                with finder.new_context(violations) as store_context:
                    return ValidatedIssuer(
                        validate_root(store_context, root), PublicationPoint(revocations=(), crl=None)
                    )
        for issuer in finder.prepared.get(self._sibling_ref or self._ref, ()):
            if issuer.point.manifest and self._is_current_for(issuer):
                return issuer
        claim = Claim(self._ref)
        search = finder.search(Query((self._ref,)), [claim], violations, lambda search: bool(search.issuers(claim)))
        issuers = search.issuers(claim)
        if not issuers:
            raise search.failure(claim)
        return next(filter(self._is_current_for, issuers), issuers[0])

    def _is_current_for(self, issuer: ValidatedIssuer) -> bool:
        return issuer.point.crl is None or issuer.point.crl.digest == self._digest

    def check_signatures(
        self,
        certificates: Certificates,
        path: CertificationPath | None,
        cms_error: OpenSSLError | None,
        violations: list[Violation],
    ) -> None:
        if path:
            check_crl_issuer(self._parsed, path.links[0].issuer.ca, violations)

    def check_content(
        self, certificates: Certificates, path: CertificationPath | None, context: Context, violations: list[Violation]
    ) -> Claims:
        if path is None:
            return Claims()
        issuer = path.links[0].issuer
        violations += issuer.warnings
        current = issuer.point.crl
        if current and current.digest != self._digest:
            # Unless it is plainly an earlier one, it may be our manifest that lags.
            is_earlier = (self._crl.number or 0) < current.number and self._crl.this_update <= current.this_update
            message = f"this is not the CRL on the current manifest of the {issuer.ca}"
            violations.append(Violation(Rule.MFT_CRL, message, indeterminate=not is_earlier))
        return Claims(valid_until=self._crl.next_update or 0)

    def summary(self, files: Sequence[FileOutcome], context: Context) -> str:
        return "CRL"

    def describe(self, description: Description) -> None:
        description |= describe_crl(self._crl)
