"""A CRL as an input."""

from hashlib import sha256

from ..rules.catalogue import Rule
from ..rules.faults import Fault, Refusal
from ..trust import two_tier
from ..trust.crls import check_crl_dates
from ..trust.inquiry import Inquiry
from ..trust.publication import manifest_publication
from ..trust.search import authorities
from ..trust.validated import Authority, Publication, ValidIssuer, check_crl_issuer
from .base import Context, Record, Subject, Vouched
from .records import describe_crl


class CrlFile(Subject):
    type = "crl"
    _ca: Authority | None = None

    def __init__(self, der: bytes, path: str | None, context: Context, found: list[Fault]) -> None:
        self._path = path
        self._examined = context.finder.examiner.crl(der, sha256(der).digest())
        self._crl = self._examined.decoding.replay(found)

    def find_issuers(self, context: Context, found: list[Fault]) -> None:
        key_id, finder = self._crl.aki, context.finder
        check_crl_dates(self._crl, context.at, finder.is_current, found)
        if context.with_path and key_id is not None:
            located_at = context.neighbours.issuer_uris(self._path, key_id, finder.folders) if self._path else ()
            self._ca, self._current = finder.inquire(lambda inquiry: _issuer(inquiry, key_id, located_at), found)

    def check_signatures(self, context: Context, found: list[Fault]) -> None:
        if self._ca:
            check_crl_issuer(self._examined, self._ca, found)

    def check_content(self, context: Context, found: list[Fault]) -> None:
        if (ca := self._ca) is None:
            return
        issuer = ValidIssuer(ca, self._current) if self._current else None
        found += (issuer or ca).warnings
        if issuer and issuer.publication.crl_digest != self._examined.digest:
            found.append(Fault(Rule.MFT_CRL, f"this is not the CRL on the current manifest of the {ca}"))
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
    except Refusal as refusal:
        raise Refusal.of(refusal.fault.in_doubt()) from None
