"""A CRL as an input."""

from hashlib import sha256

from ..rules.catalogue import Rule
from ..rules.violations import ValidationError, Violation
from ..trust import two_tier
from ..trust.crls import check_crl_dates
from ..trust.inquiry import Inquiry
from ..trust.publication import manifest_publication
from ..trust.search import authorities
from ..trust.validated import Authority, Publication, ValidIssuer, check_crl_issuer
from .base import Context, Record, RpkiObject, Vouched
from .records import describe_crl


class CrlFile(RpkiObject):
    type = "crl"
    _ca: Authority | None = None

    def __init__(self, der: bytes, path: str | None, context: Context, violations: list[Violation]) -> None:
        self._path = path
        self._examined = context.finder.examiner.crl(der, sha256(der).digest())
        self._crl = self._examined.decoding.replay(violations)

    def find_issuers(self, context: Context, violations: list[Violation]) -> None:
        key_id, finder = self._crl.aki, context.finder
        check_crl_dates(self._crl, context.at, finder.is_current, violations)
        if context.with_path and key_id is not None:
            located_at = context.neighbours.issuer_uris(self._path, key_id, finder.folders) if self._path else ()
            self._ca, self._current = finder.inquire(lambda inquiry: _issuer(inquiry, key_id, located_at), violations)

    def check_signatures(self, context: Context, violations: list[Violation]) -> None:
        if self._ca:
            check_crl_issuer(self._examined, self._ca, violations)

    def check_content(self, context: Context, violations: list[Violation]) -> None:
        if (ca := self._ca) is None:
            return
        issuer = ValidIssuer(ca, self._current) if self._current else None
        violations += (issuer or ca).warnings
        if issuer and issuer.publication.crl_digest != self._examined.digest:
            violations.append(Violation(Rule.MFT_CRL, f"this is not the CRL on the current manifest of the {ca}"))
        self.vouched = Vouched(
            min((issuer or ca).end, self._crl.next_update or 0), bool(issuer and issuer.manifests_checked)
        )

    def summary(self, context: Context) -> str:
        return "CRL"

    def describe(self, record: Record) -> None:
        record |= describe_crl(self._crl)


def _issuer(inquiry: Inquiry, key_id: bytes, located_at: tuple[str, ...]) -> tuple[Authority, Publication | None]:
    """The CA, and if its manifest is to be used, its current state."""
    for root in inquiry.material.roots:
        if root.certificate.key_id == key_id:
            return two_tier.root_authority(inquiry, root), None
    ca = authorities(inquiry, key_id, located_at)[0]
    try:
        return ca, manifest_publication(inquiry, ca, None)
    except ValidationError as error:
        raise ValidationError.of(error.violation.as_indeterminate()) from None
