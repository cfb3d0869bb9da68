"""How the pipeline asks for paths.

A certificate is first tried under the issuers that are cached, or that were built for its whole group. That can only
accept it, or find it revoked. Anything else gets a search, which uses no cached issuer and reads the files again. The
objects of a group that name the same issuer share that search.

If that does not settle it either, the object is postponed. When the rest of the group has had its turn, the paths of
all the postponed objects are read once more, together, and so on until two readings of a path are alike.
"""

import logging
import time
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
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
from ..support.interruptions import unless_alarm
from ..support.locks import lock_for
from ..support.times import ValidationTime
from .builder import PathBuilder
from .caches import PATH_CACHE_BYTES, LruCache
from .context import BudgetExceeded, StoreContext
from .diagnosis import Diagnosis
from .loader import TrustState
from .ski_index import Mark
from .store import UntrustedCerts
from .validated import WITHDRAWN, Claim, Link, LinkMaker, PublicationPoint, ValidatedIssuer, best_link

# No other certificate for the issuer's key could cure these.
_OWN_FAULTS = (Rule.PATH_REVOKED, Rule.PATH_SIGNATURE)
# A reading may lead to files that the one before it did not know of. The next takes those too, and a last one confirms.
_MOST_READINGS = 4


class Query(NamedTuple):
    """The issuers that one object needs, one or more. `embedded` are its CA certificates and CRLs, if it has any."""

    refs: tuple[IssuerRef, ...]
    embedded: UntrustedCerts | None = None


class Postponed(Exception):
    """The object's path is to be read once more. Call `PathFinder.read_again`, and then ask for it as before."""


class Search:
    """What a builder has found without any cached issuer. With a `refusal`, it did not finish."""

    def __init__(self, builder: PathBuilder, query: Query, refusal: Violation | None) -> None:
        self.builder, self.diagnosis, self.refusal = builder, Diagnosis(builder), refusal
        self.repository = builder.context.repository
        nodes = builder.nodes.values()
        self.used_ski_index = any(node.was_sought_in_index for node in nodes)
        self.size = sum(candidate.parsed.size for node in nodes for candidate in node.candidates.values())
        points = [point for ref in query.refs if ref in builder.nodes for point in builder.nodes[ref].points.values()]
        self.size += sum(point.size for point in points if isinstance(point, PublicationPoint))

    @classmethod
    def run(cls, builder: PathBuilder, query: Query) -> Search:
        refusal = None
        try:
            builder.search(query.refs)
        except BudgetExceeded:
            message = f"no path was found among {limits.PATH_STEPS:,} certificates and CRLs"
            refusal = Violation(Rule.PATH_DEPTH, message, indeterminate=True, lasting=True)
        finally:
            builder.context.repository.close()
        return cls(builder, query, refusal)

    def issuers(self, claim: Claim) -> list[ValidatedIssuer]:
        return [one for one in self.builder.nodes[claim.ref].issuers if not one.is_stranger_to(claim.resources)]

    def is_behind(self, claim: Claim) -> bool:
        """Whether a path for the claim may not be fresh, and might be if its files were asked for again."""
        return self.repository.is_behind and any(issuer.staleness for issuer in self.issuers(claim))

    def link(self, certificate: UnverifiedCertificate, claim: Claim, make_link: LinkMaker) -> Link:
        """Raises ValidationError if the certificate has no valid issuer."""
        link = best_link(certificate, self.issuers(claim), make_link)
        if link is None:
            raise self.failure(claim)
        manifest = link.issuer.point.manifest
        is_later = manifest is not None and manifest.content.this_update > claim.signed_at
        violations = [one._replace(lasting=is_later) if one.topic == WITHDRAWN else one for one in link.violations]
        return link._replace(violations=[self.blame(violation, [claim]) for violation in violations])

    def blame(self, violation: Violation, claims: Sequence[Claim]) -> Violation:
        """Leaves a violation conclusive if it is the object's own, or if these paths were clean and held still."""
        for claim in () if violation.rule in _OWN_FAULTS else claims:
            violation = self.diagnosis.blame(violation, claim)
        return violation

    def failure(self, claim: Claim) -> ValidationError:
        return ValidationError.of(self.diagnosis.explain(claim))

    def settles(self, certificate: UnverifiedCertificate, claim: Claim, make_link: LinkMaker) -> bool:
        """Whether the certificate is valid or has a fault of its own, so that no other issuer could matter."""
        link = best_link(certificate, self.issuers(claim), make_link)
        return link is not None and (not link.violations or any(one.rule in _OWN_FAULTS for one in link.violations))


class PathFinder:
    """Serves one group of objects, in one thread. fetch/ overrides the methods in the last section."""

    def __init__(self, trust: TrustState, validation_time: ValidationTime) -> None:
        self.trust, self.time = trust, validation_time
        self.prepared: dict[IssuerRef, list[ValidatedIssuer]] = {}
        self._searches: LruCache[Search] = LruCache(PATH_CACHE_BYTES)
        self._repository: Repository | None = None
        self._readings = 1
        # How the path of each postponed claim was read this time, and the time before.
        self._postponed: dict[tuple[Query, Claim], list[Hashable]] = {}
        self._earlier: dict[tuple[Query, Claim], list[Hashable]] = {}
        self._used_ski_index = False
        self._marks: set[Mark] = set()  # The index must be newer than these.

    def prepare(self, queries: Iterable[Query]) -> None:
        """Validates the CAs that the group needs, together."""
        missing = self._take_cached(dict.fromkeys(queries))
        if not missing:
            return
        with lock_for((self.trust.path_cache, *missing)):  # another thread may be at the same work
            try:
                self.build_together(self._take_cached(missing))
            except unless_alarm(Exception) as error:
                # If we fail on one CA's files, that must not cost the others a verdict. Its own search will show it.
                log.info("the group's CAs will be validated one at a time, after %r", error)

    def _take_cached(self, queries: Iterable[Query]) -> list[Query]:
        """Takes the cached issuers for these queries into the group, and gives the queries that lack some."""
        latest_issue = self.time.latest_issue(time.time())
        is_logging = log.isEnabledFor(logging.INFO)
        missing: dict[Query, None] = {}
        for query in queries:
            for ref in query.refs:
                cached = self.trust.path_cache.get(ref, self.time.at, latest_issue)
                if cached is None:
                    missing[query] = None
                    continue
                self.prepared[ref] = cached.issuers
                if is_logging:
                    log.info("reused the validated path to %s", cached.issuers[0].ca.location)
        return list(missing)

    def prepared_link(
        self, certificate: UnverifiedCertificate, make_link: LinkMaker, embedded: UntrustedCerts | None = None
    ) -> Link | None:
        """Gives the link under a prepared issuer, if that holds or shows the certificate to be revoked."""
        link = best_link(certificate, self.prepared.get(certificate.issuer_ref, ()), make_link)
        if link is None or any(one.rule is not Rule.PATH_REVOKED for one in link.violations):
            return None
        return None if embedded and _may_overturn(embedded, certificate, link.issuer) else link

    def link(
        self, certificate: UnverifiedCertificate, claim: Claim, warnings: list[Violation], make_link: LinkMaker
    ) -> Link:
        """For a certificate that has no `prepared_link`. It raises as `search` and `Search.link` do."""
        query = Query((claim.ref,))
        search = self.search(query, [claim], warnings, lambda one: one.settles(certificate, claim, make_link))
        return search.link(certificate, claim, make_link)

    def search(
        self, query: Query, claims: Sequence[Claim], warnings: list[Violation], is_enough: Callable[[Search], bool]
    ) -> Search:
        """Raises Postponed, or ValidationError if it cannot finish. `warnings` gets a refusal's failed fetches."""
        search = self.shared_search(query)
        if search.refusal:
            raise ValidationError.of(search.refusal)
        is_settled = is_enough(search)
        if is_settled and not any(map(search.is_behind, claims)):
            return search
        readings = {(query, claim): search.diagnosis.reading(claim) for claim in claims}
        if readings.items() <= self._earlier.items():
            search.diagnosis.held_still.update(claims)
        elif self._readings < _MOST_READINGS:
            self._postponed |= readings
            self.postpone(query, claims, search, is_settled)
            raise Postponed
        if not is_settled:
            warnings += [warning._replace(fatal=False) for warning in search.repository.warnings]
        return search

    def shared_search(self, query: Query) -> Search:
        """The objects of a group that have one query share one search."""
        search = self._searches.get(query)
        if search is None:
            search = self._searches.add(query, self.new_search(query))
            if not (query.embedded or search.refusal):  # What an object embeds must not serve another.
                search.builder.save(self.trust.path_cache)
        return search

    @contextmanager
    def new_context(self, warnings: list[Violation]) -> Iterator[StoreContext]:
        """For other work with the repositories. `warnings` gets all of theirs."""
        repository = self.repository()
        try:
            yield StoreContext(self.trust, self.time, repository)
        finally:
            repository.close()
            warnings += repository.warnings

    # Where fetching comes in

    def build_together(self, queries: list[Query]) -> None:
        """Fills `prepared`. What an object embeds plays no part, so that the result may serve any other."""
        refs = [ref for query in queries for ref in query.refs]
        with closing(OpenFolders()) as folders:
            repository = Repository(self.trust.caches(), folders)
            builder = PathBuilder(StoreContext(self.trust, self.time, repository), self.trust.path_cache)
            builder.build(refs)
        builder.save(self.trust.path_cache)
        self.prepared.update({ref: builder.nodes[ref].issuers for ref in refs})

    def new_search(self, query: Query) -> Search:
        return Search.run(PathBuilder(StoreContext(self.trust, self.time, self.repository(), query.embedded)), query)

    def repository(self) -> Repository:
        """The group's searches share one, so that a large manifest above them all is read only once each time."""
        self._repository = self._repository or Repository(self.trust.list_caches())
        return self._repository

    def postpone(self, query: Query, claims: Sequence[Claim], search: Search, is_settled: bool) -> None:
        self._used_ski_index |= search.used_ski_index
        self._marks.update(*(node.marks for claim in claims for node, _ in search.diagnosis.path_of(claim)))

    def read_again(self) -> None:
        """Forgets all that the searches have read, so that whatever the next ones see is later than all of it."""
        if self._used_ski_index:
            self.trust.ski_index.renew(self.trust.generation, self._marks)
        self._marks = set()
        self._earlier, self._postponed, self._used_ski_index = self._postponed, {}, False
        self._searches = LruCache(PATH_CACHE_BYTES)
        self._repository = None
        self._readings += 1


def _may_overturn(embedded: UntrustedCerts, certificate: UnverifiedCertificate, issuer: ValidatedIssuer) -> bool:
    """On a path that follows its pointers and its manifests, what is embedded can replace nothing, but may revoke."""
    revocable = (issuer.ca.certificate.key_id, certificate.serial), *issuer.revocable
    return not issuer.is_as_published or any(embedded.may_revoke(key_id, serial) for key_id, serial in revocable)
