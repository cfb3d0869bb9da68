"""How the pipeline asks for paths.

A certificate is first tried under the issuers that are cached, or that were built for its whole group. That can only
accept it, or find it revoked. Anything else gets a second search, which uses no cached issuer and reads the files
again. The objects of a group that name the same issuer share that search. So no other refusal rests on a file as it
was before the group began, and none on what else is in the batch.
"""

import logging
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing, contextmanager
from typing import NamedTuple

from ..profile.certificate import UnverifiedCertificate
from ..profile.extensions import IssuerRef
from ..repository.files import OpenFolders
from ..repository.lookup import Repository
from ..rules import limits
from ..rules.catalogue import Rule
from ..rules.violations import ValidationError, Violation
from ..support import log
from ..support.interruptions import own
from ..support.locks import lock_for
from ..support.times import ValidationTime
from .builder import PathBuilder
from .caches import PATH_CACHE_BYTES, LruCache
from .context import BudgetExceeded, StoreContext
from .diagnosis import Diagnosis
from .loader import TrustState
from .store import UntrustedCerts
from .validated import Issuer, Link, LinkMaker, PublicationPoint, best_link, link_to

# No other certificate for the issuer's key could cure these.
_OWN_FAULTS = (Rule.PATH_REVOKED, Rule.PATH_SIGNATURE)


class Query(NamedTuple):
    """The issuers that one object needs, one or more. `embedded` are its CA certificates and CRLs, if it has any."""

    refs: tuple[IssuerRef, ...]
    embedded: UntrustedCerts | None = None


class Search:
    """A search that uses no cached issuer. It runs as it is made."""

    def __init__(self, builder: PathBuilder, query: Query) -> None:
        self.builder, self._diagnosis = builder, Diagnosis(builder)
        context, refusal = builder.context, None
        try:
            builder.search(query.refs)
        except BudgetExceeded:
            message = f"no path was found among {limits.PATH_STEPS:,} certificates and CRLs"
            refusal = Violation(Rule.PATH_DEPTH, message, indeterminate=True)
        finally:
            context.repository.close()
        self.refusal = context.repository.refusal or refusal  # if there is one, the search did not finish
        self.warnings = list(context.repository.warnings)
        nodes = builder.nodes.values()
        self.used_ski_index = any(node.was_sought_in_index for node in nodes)
        self.size = sum(candidate.parsed.size for node in nodes for candidate in node.candidates.values())
        points = [point for ref in query.refs if ref in builder.nodes for point in builder.nodes[ref].points.values()]
        self.size += sum(point.size for point in points if isinstance(point, PublicationPoint))
        # What rests on an object's own certificates, or on a copy that stands in, must not serve another object.
        self.may_be_shared = not (query.embedded or self.warnings or self.refusal)

    def issuers(self, ref: IssuerRef) -> list[Issuer]:
        return self.builder.nodes[ref].issuers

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

    def settles(self, certificate: UnverifiedCertificate, make_link: LinkMaker = link_to) -> bool:
        """Whether the certificate is valid or has a fault of its own, so that no other issuer could matter."""
        link = best_link(certificate, self.issuers(certificate.issuer_ref), make_link)
        return link is not None and (not link.violations or any(one.rule in _OWN_FAULTS for one in link.violations))


class PathFinder:
    """Serves one group of objects, in one thread."""

    def __init__(self, trust: TrustState, validation_time: ValidationTime) -> None:
        self.trust, self._time = trust, validation_time
        self._issuers: dict[IssuerRef, list[Issuer]] = {}
        self._searches: LruCache[Search] = LruCache(PATH_CACHE_BYTES)
        self._reread: Repository | None = None

    def prepare(self, queries: Iterable[Query]) -> None:
        """Validates the CAs that the group needs, together."""
        missing = self._take_cached(dict.fromkeys(queries))
        if not missing:
            return
        with lock_for((self.trust.path_cache, *missing)):  # another thread may be at the same work
            try:
                self._build_together(self._take_cached(missing))
            except own(Exception) as error:
                # If we fail on one CA's files, that must not cost the others a verdict. Its own search will show it.
                log.info("the group's CAs will be validated one at a time, after %r", error)

    def _build_together(self, queries: list[Query]) -> None:
        """What an object embeds plays no part, so that the result may serve any other."""
        refs = [ref for query in queries for ref in query.refs]
        with closing(OpenFolders()) as folders:
            repository = Repository(self.trust.caches(), folders)
            builder = PathBuilder(StoreContext(self.trust, self._time, repository), self.trust.path_cache)
            builder.build(refs)
        builder.save(self.trust.path_cache)
        self._issuers.update({ref: builder.nodes[ref].issuers for ref in refs})

    def _take_cached(self, queries: Iterable[Query]) -> list[Query]:
        """Takes the cached issuers for these queries into the group, and gives the queries that lack some."""
        latest_issue = self._time.latest_issue(time.time())
        is_logging = log.isEnabledFor(logging.INFO)
        missing: dict[Query, None] = {}
        for query in queries:
            for ref in query.refs:
                cached = self.trust.path_cache.get(ref, self._time.at, latest_issue)
                if cached is None:
                    missing[query] = None
                    continue
                self._issuers[ref] = cached.issuers
                if is_logging:
                    log.info("reused the validated path to %s", cached.issuers[0].ca.location)
        return list(missing)

    def prepared_issuers(self, ref: IssuerRef) -> list[Issuer]:
        return self._issuers.get(ref, [])

    def prepared_link(
        self, certificate: UnverifiedCertificate, make_link: LinkMaker, embedded: UntrustedCerts | None = None
    ) -> Link | None:
        """Gives the link under a prepared issuer, if that holds or shows the certificate to be revoked."""
        link = best_link(certificate, self._issuers.get(certificate.issuer_ref, ()), make_link)
        if link is None or any(one.rule is not Rule.PATH_REVOKED for one in link.violations):
            return None
        return None if embedded and _may_overturn(embedded, certificate, link.issuer) else link

    def link(
        self, certificate: UnverifiedCertificate, warnings: list[Violation], make_link: LinkMaker = link_to
    ) -> Link:
        """Raises ValidationError if the certificate has no valid issuer. `warnings` gets those of the repository."""
        if link := self.prepared_link(certificate, make_link):
            return link
        search = self.search(
            Query((certificate.issuer_ref,)), warnings, lambda one: one.settles(certificate, make_link)
        )
        return search.link(certificate, make_link)

    def search(self, query: Query, warnings: list[Violation], is_enough: Callable[[Search], bool]) -> Search:
        """The objects of a group that have one query share one search. Raises ValidationError if it cannot finish."""
        search = self._searches.get(query) or self._keep(query, self._search(query))
        for renew in self._renewals():
            if not search.refusal and not is_enough(search) and renew(search):
                search = self._keep(query, self._search(query))
        warnings += search.warnings
        if search.refusal:
            raise ValidationError.of(search.refusal)
        return search

    @contextmanager
    def new_context(self, warnings: list[Violation]) -> Iterator[StoreContext]:
        """For other work with the repositories. `warnings` gets theirs."""
        repository = self._repository()
        try:
            yield StoreContext(self.trust, self._time, repository)
        except ValidationError:
            if not repository.refusal:
                raise
        finally:
            repository.close()
            warnings += repository.warnings
        if repository.refusal:
            raise ValidationError.of(repository.refusal)

    def _search(self, query: Query) -> Search:
        return Search(PathBuilder(StoreContext(self.trust, self._time, self._repository(), query.embedded)), query)

    def _keep(self, query: Query, search: Search) -> Search:
        if search.may_be_shared:
            search.builder.save(self.trust.path_cache)
        self._searches.discard(query)
        return self._searches.add(query, search)

    def _renewals(self) -> list[Callable[[Search], bool]]:
        """Each brings up to date something that a search may have rested on, and gives whether it did."""
        return [lambda search: search.used_ski_index and self.trust.ski_index.renew(self.trust.generation)]

    def _repository(self) -> Repository:
        """The group's searches share one, so that a large manifest above them all is read again only once."""
        self._reread = self._reread or Repository(self.trust.list_caches())
        return self._reread


def _may_overturn(embedded: UntrustedCerts, certificate: UnverifiedCertificate, issuer: Issuer) -> bool:
    """On a path that follows its pointers and its manifests, what is embedded can replace nothing, but may revoke."""
    revocable = (issuer.ca.certificate.key_id, certificate.serial), *issuer.revocable
    return not issuer.is_as_published or any(embedded.may_revoke(key_id, serial) for key_id, serial in revocable)
