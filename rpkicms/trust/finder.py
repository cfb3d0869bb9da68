"""How the pipeline asks for paths.

A certificate is first tried under the issuers that are cached, or that were built for its whole group. That can only
accept. Whatever it does not accept gets a second search, which uses no cached issuer and reads the files again. The
objects of a group that name the same issuer share that search. So no refusal rests on a file as it was before the
group began, or on what else is in the batch.
"""

import logging
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing, contextmanager

from ..profile.certificate import UnverifiedCertificate
from ..profile.extensions import IssuerRef
from ..repository.files import OpenFolders, Origin
from ..repository.lookup import Repository
from ..rules import limits
from ..rules.catalogue import Rule
from ..rules.violations import ValidationError, Violation
from ..support import log
from ..support.locks import KeyedLock
from ..support.times import ValidationTime
from .builder import PathBuilder
from .context import BudgetExceeded, StoreContext
from .diagnosis import Diagnosis
from .loader import TrustState
from .store import UntrustedCerts
from .validated import Issuer, Link, LinkMaker, best_link, link_to

_ATTEMPTS = 3  # at a search, while the files that it fetches do not belong together
# No other certificate for the issuer's key could cure these.
_OWN_FAULTS = (Rule.PATH_REVOKED, Rule.PATH_SIGNATURE, Rule.CERT_UNUSABLE)


class Search:
    """A finished search for the issuers of one object."""

    def __init__(self, builder: PathBuilder) -> None:
        self._builder = builder
        self._diagnosis = Diagnosis(builder)
        self.warnings = list(builder.context.repository.warnings)
        self.used_ski_index = any(node.was_sought_in_index for node in builder.nodes.values())

    def issuers(self, ref: IssuerRef) -> list[Issuer]:
        return self._builder.nodes[ref].issuers

    def link(self, certificate: UnverifiedCertificate, make_link: LinkMaker = link_to) -> Link:
        """Raises ValidationError if the certificate has no valid issuer."""
        ref = certificate.issuer_ref
        link = best_link(certificate, self.issuers(ref), make_link)
        if link is None:
            raise self.failure(ref, certificate)
        return link._replace(violations=[self.blame(violation, [certificate]) for violation in link.violations])

    def blame(self, violation: Violation, certificates: Sequence[UnverifiedCertificate]) -> Violation:
        """Leaves a violation of these certificates conclusive if it is their own, or if the search was clean."""
        for certificate in () if violation.rule in _OWN_FAULTS else certificates:
            violation = self._diagnosis.blame(violation, certificate.issuer_ref, certificate)
        return violation

    def failure(self, ref: IssuerRef, child: UnverifiedCertificate | None) -> ValidationError:
        return ValidationError.of(self._diagnosis.explain(ref, child))

    def has_valid_link(self, certificate: UnverifiedCertificate) -> bool:
        link = best_link(certificate, self.issuers(certificate.issuer_ref), link_to)
        return link is not None and not link.violations


class PathFinder:
    """Serves one group of objects, in one thread."""

    def __init__(self, trust: TrustState, validation_time: ValidationTime) -> None:
        self.trust, self._time = trust, validation_time
        self._issuers: dict[IssuerRef, list[Issuer]] = {}
        self._searches: dict[IssuerRef, Search] = {}
        # The group's searches share this, so that a large manifest above them all is read again only once.
        self._reread: Repository | None = None

    def prepare(self, refs: Iterable[IssuerRef]) -> None:
        """Validates the CAs that the group needs, together. With fetching each object has limits of its own."""
        missing = self._take_cached(dict.fromkeys(refs))
        if not missing or self.trust.fetch_cache:
            return
        with KeyedLock((self.trust.path_cache, *missing)):  # another thread may be at the same work
            missing = self._take_cached(missing)
            try:
                self._build_together(missing)
            except Exception as error:
                # If we fail on one CA's files, that must not cost the others a verdict. Its own search will show it.
                log.info("the group's CAs will be validated one at a time, after %r", error)

    def _build_together(self, refs: list[IssuerRef]) -> None:
        with closing(OpenFolders()) as folders:
            repository = Repository(self.trust.caches(), folders)
            builder = PathBuilder(StoreContext(self.trust, self._time, repository), self.trust.path_cache)
            builder.build(refs)
        builder.save(self.trust.path_cache)
        self._issuers.update({ref: builder.nodes[ref].issuers for ref in refs})

    def _take_cached(self, refs: Iterable[IssuerRef]) -> list[IssuerRef]:
        """Takes the cached issuers of these references into the group, and gives the references that had none."""
        latest_issue = self._time.latest_issue(time.time())
        is_logging = log.isEnabledFor(logging.INFO)
        missing = []
        for ref in refs:
            cached = self.trust.path_cache.get(ref, self._time.at, latest_issue)
            if cached is None:
                missing.append(ref)
                continue
            self._issuers[ref] = cached.issuers
            if is_logging:
                log.info("reused the validated path to %s", cached.issuers[0].ca.location)
        return missing

    def prepared_issuers(self, ref: IssuerRef) -> list[Issuer]:
        return self._issuers.get(ref, [])

    def link(
        self, certificate: UnverifiedCertificate, warnings: list[Violation], make_link: LinkMaker = link_to
    ) -> Link:
        """Raises ValidationError if the certificate has no valid issuer. `warnings` gets those about fetching."""
        ref = certificate.issuer_ref
        link = best_link(certificate, self._issuers.get(ref, ()), make_link)
        if link and not link.violations:
            return link
        return self.search_for(ref, warnings, certificate).link(certificate, make_link)

    def search_for(self, ref: IssuerRef, warnings: list[Violation], child: UnverifiedCertificate | None) -> Search:
        """The objects of a group that name one issuer share one search."""
        search = self._searches.get(ref) or self._search([ref], None)
        # If no valid issuer was at an AIA URI and the SKI index led to none either, the index may be stale.
        if search.used_ski_index and not (search.has_valid_link(child) if child else search.issuers(ref)):
            search = self._with_a_renewed_index([ref], None) or search
        self._searches[ref] = search
        warnings += search.warnings
        return search

    def search_for_signers(
        self, signers: Sequence[UnverifiedCertificate], embedded: UntrustedCerts | None, warnings: list[Violation]
    ) -> Search:
        """For an object that has several signers, or embeds certificates or CRLs."""
        refs = [signer.issuer_ref for signer in signers]
        search = self._search(refs, embedded)
        if search.used_ski_index and not all(map(search.has_valid_link, signers)):
            search = self._with_a_renewed_index(refs, embedded) or search
        warnings += search.warnings
        return search

    def _with_a_renewed_index(self, refs: list[IssuerRef], embedded: UntrustedCerts | None) -> Search | None:
        return self._search(refs, embedded) if self.trust.ski_index.renew(self.trust.generation) else None

    def _search(self, refs: list[IssuerRef], embedded: UntrustedCerts | None) -> Search:
        context = self._new_context(embedded)
        for attempts_left in reversed(range(_ATTEMPTS)):
            builder = PathBuilder(context)
            try:
                builder.build(refs)
                if context.uses_manifests:
                    builder.seek_moved_issuers()
            except BudgetExceeded:
                message = f"no path was found among {limits.PATH_STEPS:,} certificates and CRLs"
                raise ValidationError(Rule.PATH_DEPTH, message, indeterminate=True) from None
            if context.fetching is None:
                break
            _store_fetched_certificates(builder)
            _refuse_if_cut_short(context)
            if not attempts_left or not context.fetching.is_unsettled:
                break
            context = StoreContext(self.trust, self._time, context.fetching.fetch_again(), embedded)

        search = Search(builder)
        # What rests on an object's own certificates, or on a fetch that failed, must not serve another object.
        if not embedded and not search.warnings:
            builder.save(self.trust.path_cache)
        return search

    @contextmanager
    def new_context(self, warnings: list[Violation]) -> Iterator[StoreContext]:
        """For other work with the repositories. `warnings` gets those about fetching."""
        context = self._new_context(None)
        try:
            yield context
            _refuse_if_cut_short(context)
        finally:
            if context.fetching:
                warnings += context.fetching.warnings

    def _new_context(self, embedded: UntrustedCerts | None) -> StoreContext:
        repository = self._reread = self._reread or Repository(self.trust.list_caches())
        if self.trust.fetch_cache:
            repository = self.trust.fetch_cache.repository(repository.caches, self.trust.generation.began)
        return StoreContext(self.trust, self._time, repository, embedded)


def _refuse_if_cut_short(context: StoreContext) -> None:
    """A sender can use up our limits with junk. That must not make a stored copy stand in for one that revokes."""
    if context.fetching and context.fetching.is_cut_short:
        message = "the limit on fetching was reached, so not every file that the path needs could be asked for"
        raise ValidationError(Rule.PATH_ISSUER_MISSING, message, indeterminate=True)


def _store_fetched_certificates(builder: PathBuilder) -> None:
    """Stores the fetched CA certificates that proved valid. One that is not on its manifest is fetched again."""
    fetching = builder.context.fetching
    assert fetching is not None
    for node in builder.nodes.values():
        valid = [candidate.file for candidate in node.candidates.values() if candidate.is_valid]
        if valid:
            fetching.keep(valid[0], node.ref.aia_uris)
        for candidate in node.candidates.values():
            link, file = candidate.failed_link, candidate.file
            if file.origin is Origin.FETCHED and link and not candidate.is_valid:
                point = link.issuer.point
                if point.manifest and point.crl_uri and not point.lists(file.digest):
                    # The CA may have published between the downloads, so the next attempt fetches all three again.
                    fetching.mismatched.append([file.location, point.manifest.uri, point.crl_uri])
