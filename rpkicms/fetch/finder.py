"""Finds paths for a group of objects whose files are to be fetched.

1. The collector fetches what the whole group is likely to need, a level at a time. It decides nothing.
2. Each object has a search of its own, with its own limits. Any file that has not come yet is fetched then.
3. The paths of the postponed objects are fetched once more, together, and steps 1 and 2 are repeated for them.
"""

from collections.abc import Iterable, Sequence
from copy import copy
from dataclasses import dataclass
from itertools import islice

from ..repository.files import File
from ..settings import Fetch
from ..support.times import ValidationTime
from ..trust.context import StoreContext
from ..trust.finder import PathFinder, Query, Search
from ..trust.loader import TrustState
from ..trust.validated import Claim
from .budgets import Budget
from .builder import FetchingBuilder
from .collector import FILES_FOR_A_SIGNER, Collector
from .downloads import Downloads
from .repository import FetchingRepository
from .sources import Asker
from .stored import FetchCache, HeldFiles

_TRIES_TO_STORE = 3


@dataclass(frozen=True)
class Fetcher:
    """The supplier of a verifier that fetches."""

    options: Fetch

    def open(self) -> str:
        fetch_cache = FetchCache(self.options)
        fetch_cache.open()
        return fetch_cache.root


class FetchingFinder(PathFinder):
    def __init__(self, trust: TrustState, validation_time: ValidationTime) -> None:
        super().__init__(trust, validation_time)
        assert isinstance(trust.params.supplier, Fetcher)
        options = trust.params.supplier.options
        self._fetch_cache = FetchCache(options)
        asker = Asker(trust.generation.refresh_id, trust.generation.began, validation_time.asked)
        self._downloads = Downloads(self._fetch_cache, options, asker)
        self._held: HeldFiles | None = None
        self._unstored: dict[str, File] = {}
        self._collected: set[Query] = set()
        self._budgets: dict[Query, Budget] = {}
        self._cut_short: set[Query] = set()  # Nothing more is fetched for these, because they have reached a limit.
        # These are the URIs for the next reading, and those of them for which no earlier download will do.
        self._to_fetch: dict[Query, dict[str, None]] = {}
        self._to_forget: set[str] = set()

    def build_together(self, queries: list[Query]) -> None:
        """Nothing that an RTA embeds is followed unless its signers have no path without it."""
        bare = dict.fromkeys(Query(query.refs) for query in queries)
        self._collect(bare)
        for query in bare:
            nodes = self.shared_search(query).builder.nodes
            self.prepared |= {ref: nodes[ref].fresh_issuers for ref in query.refs}
        self._collect(query for query in queries if not all(self.prepared[ref] for ref in query.refs))

    def _collect(self, queries: Iterable[Query]) -> None:
        if new := {query: self._budget_of(query) for query in queries if query not in self._collected}:
            self._collected.update(new)
            self._cut_short |= Collector(self.trust, self._held_files(), self._downloads).collect(new)

    def _budget_of(self, query: Query) -> Budget:
        """An RTA's goes on from what its signers have cost. What it embeds costs no other object anything."""
        if query not in self._budgets:
            self._budgets[query] = copy(self._budgets.get(Query(query.refs), Budget()))
        return self._budgets[query]

    def new_search(self, query: Query) -> Search:
        self._collect([query])
        for _ in range(_TRIES_TO_STORE):
            repository = FetchingRepository(self._held_files(), self._downloads, may_ask=query not in self._cut_short)
            search = Search.run(FetchingBuilder(StoreContext(self.trust, self.time, repository, query.embedded)), query)
            if not repository.was_overtaken:
                break
        if repository.has_reached_a_limit:
            self._cut_short.add(query)
        return search

    def repository(self) -> FetchingRepository:
        return FetchingRepository(self._held_files(), self._downloads)

    def postpone(self, query: Query, claims: Sequence[Claim], search: Search, is_settled: bool) -> None:
        """Beside what the search asked for, that takes the files of a moved CA, for which it could not ask."""
        super().postpone(query, claims, search, is_settled)
        assert isinstance(search.repository, FetchingRepository)
        path = [uri for claim in claims for uri in islice(search.diagnosis.uris(claim), FILES_FOR_A_SIGNER)]
        wanted = dict.fromkeys(search.repository.asked + path)
        self._to_fetch.setdefault(query, {}).update(wanted)
        # A server may lag behind a cache for long, and must not be asked again for each valid object meanwhile.
        if not is_settled or self._downloads.is_first_in_a_while(f"again {query.refs}"):
            self._to_forget.update(wanted)

    def read_again(self) -> None:
        super().read_again()
        self._downloads.forget_answers(self._to_forget)
        wanted, self._to_fetch, self._to_forget, self._held = self._to_fetch, {}, set(), None
        queries = [query for query in wanted if query not in self._cut_short]
        for query in queries:
            self._downloads.ask(wanted[query], self._budget_of(query))
        self._collected.difference_update(queries)
        self._collect(queries)

    def _held_files(self) -> HeldFiles:
        """These are read anew whenever files are fetched anew, so that what has been stored meanwhile counts."""
        self._held = self._held or HeldFiles(self.trust.list_caches(), self._fetch_cache, self.time, self._unstored)
        return self._held
