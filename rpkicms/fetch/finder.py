"""Finds paths for a group of objects whose files are to be fetched.

1. The collector fetches what the whole group is likely to need, a level at a time. It decides nothing.
2. Each object has a search of its own, with its own limits. Any file that has not come yet is fetched then.
3. What proved valid is stored. Files that did not belong together are fetched again, and their searches repeated.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

from ..settings import Fetch
from ..support.times import ValidationTime
from ..trust.context import StoreContext
from ..trust.finder import PathFinder, Query, Search
from ..trust.loader import TrustState
from ..trust.store import EMBEDDED
from ..trust.validated import Issuer
from .builder import FetchingBuilder
from .collector import Collector
from .downloads import AGAIN_PAUSES, Downloads
from .repository import FetchingRepository
from .sources import Asker
from .stored import FetchCache, HeldFiles


@dataclass(frozen=True)
class Fetcher:
    """The supplier of a verifier that fetches."""

    options: Fetch

    def open(self) -> str:
        fetch_cache = FetchCache(self.options)
        fetch_cache.open()
        return fetch_cache.root

    def finder(self, trust: TrustState, validation_time: ValidationTime) -> PathFinder:
        return FetchingFinder(trust, validation_time, self.options)


class FetchingFinder(PathFinder):
    def __init__(self, trust: TrustState, validation_time: ValidationTime, options: Fetch) -> None:
        super().__init__(trust, validation_time)
        self._fetch_cache = FetchCache(options)
        asker = Asker(trust.generation.refresh_id, trust.generation.began, validation_time.asked)
        self._downloads = Downloads(self._fetch_cache, options, asker)
        self._held: HeldFiles | None = None

    def _build_together(self, queries: list[Query]) -> None:
        earlier: list[str] = []
        shareable: dict[Query, None] = {}
        for query, search in self._search_all(queries):
            self._keep(query, search)
            issuers = [] if search.refusal else [search.issuers(ref) for ref in query.refs]
            if not all(issuers):
                earlier += self._fetched_earlier(search)
            elif query.embedded and issuers and all(_needs_nothing_embedded(found[0]) for found in issuers):
                shareable[Query(query.refs)] = None
        # A search that sees what an object embeds serves no other, so it is repeated without that.
        for query, search in self._search_all(list(shareable)) if shareable else ():
            self._keep(query, search)
        self._renew(earlier)  # together, rather than as each refusal comes up

    def _search(self, query: Query) -> Search:
        ((_, search),) = self._search_all([query])
        return search

    def _search_all(self, queries: list[Query]) -> Iterator[tuple[Query, Search]]:
        """Gives each query's last search."""
        cut_short = Collector(self.trust, self._held_files(), self._downloads).collect(queries)
        for tries_left in reversed(range(1 + len(AGAIN_PAUSES))):
            unsettled, mismatched = [], []
            for query in queries:
                repository = FetchingRepository(self._held_files(), self._downloads, may_ask=query not in cut_short)
                builder = FetchingBuilder(StoreContext(self.trust, self._time, repository, query.embedded), repository)
                search = Search(builder, query)
                again = [uris for uris in builder.mismatched if self._downloads.may_fetch_again(uris)]
                if tries_left and not search.refusal and (again or repository.was_overtaken):
                    unsettled.append(query)
                    mismatched += again
                else:
                    yield query, search
            if unsettled:
                self._downloads.fetch_again(mismatched)
                self._held = None
            queries = unsettled

    def _renewals(self) -> list[Callable[[Search], bool]]:
        return [lambda search: self._renew(self._fetched_earlier(search)), *super()._renewals()]

    def _renew(self, uris: list[str]) -> bool:
        if uris:
            self._downloads.renew(uris, since=self._time.asked)
            self._held = None
        return bool(uris)

    def _fetched_earlier(self, search: Search) -> list[str]:
        """A refusal must not rest on what was fetched before the job came, since a CA may have published meanwhile."""
        repository = search.builder.context.repository
        assert isinstance(repository, FetchingRepository)
        return repository.fetched_before(self._time.asked)

    def _repository(self) -> FetchingRepository:
        return FetchingRepository(self._held_files(), self._downloads)

    def _held_files(self) -> HeldFiles:
        """These are read anew whenever files are fetched anew, so that what has been stored meanwhile counts."""
        self._held = self._held or HeldFiles(self.trust.list_caches(), self._fetch_cache, self._time)
        return self._held


def _needs_nothing_embedded(issuer: Issuer) -> bool:
    return issuer.is_as_published and all(certificate.location != EMBEDDED for certificate in issuer.ca.path)
