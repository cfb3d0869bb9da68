"""The one owner of freshness.

The caller's TrustStoreLoader reads the trust files, once an interval or on demand, and each reading is a new
generation. All work is handed out with the current one, so no worker has a timer or reads a trust file.
No validated path outlives its generation.
"""

import copy
import math
import os
import time
from typing import NamedTuple, Protocol

from ..errors import ConfigurationError
from ..repository.cache import Cache
from ..rules.catalogue import Rule
from ..rules.violations import Policy
from ..support import log, paths
from ..support.locks import lock_for
from ..support.options import option
from .caches import ParseCache, PathCache
from .ski_index import SkiIndex
from .store import Generation, TrustFiles, TrustSources, TrustStore


class Supplier(Protocol):
    """Has files that the caches may lack, as fetch/ does. It is sent to workers, and compared by value."""

    def open(self) -> str:
        """Gives the folder in which it keeps them, laid out like a cache. Raises ConfigurationError."""


class ValidationParams(NamedTuple):
    """All besides the trust files and the time that decides which paths are valid."""

    policy: Policy
    caches: tuple[str, ...] = ()  # sorted, so that the order in which they were given cannot matter
    manifests: bool = True
    supplier: Supplier | None = None
    registries: bool = False
    notices: tuple[str, ...] = ()  # on what of the system's could not be used, for the message that a file is missing


class TrustState:
    """What one process knows under one generation. Raises ConfigurationError if it cannot be used here.

    From a `previous` one with the same `params`, it takes over what cannot have gone stale.
    """

    parse_cache: ParseCache
    ski_index: SkiIndex
    store: TrustStore

    def __init__(
        self,
        params: ValidationParams,
        generation: Generation,
        files: TrustFiles,
        previous: TrustState | None = None,
        parse_cache: ParseCache | None = None,
    ) -> None:
        self.params, self.generation, self.files = params, generation, files
        self.path_cache, self.keeps_files = PathCache(), False
        self._caches: list[Cache] | None = None
        supplied = [params.supplier.open()] if params.supplier else []
        if previous:
            previous.path_cache.clear()  # work that was handed out may keep it alive for a while
            self.parse_cache = previous.parse_cache
            self.ski_index = previous.ski_index
        else:
            self.parse_cache = parse_cache or ParseCache()
            self.ski_index = SkiIndex([*params.caches, *supplied])

        if previous and previous.generation.digest == generation.digest:
            self.store = previous.store
        else:
            self.store = TrustStore(files, params.registries, params.policy, self.parse_cache)
        for cache in params.caches:
            if not paths.isdir(cache) or not os.access(cache, os.R_OK | os.X_OK):
                raise ConfigurationError(Rule.CONFIG_TRUST, f"the cache {cache} is not a readable directory")

    @classmethod
    def empty(cls, policy: Policy) -> TrustState:
        """For the rules that need no issuer."""
        return cls(ValidationParams(policy), Generation.new(TrustFiles()), TrustFiles())

    @classmethod
    def unusable(cls, params: ValidationParams, problem: str) -> TrustState:
        """Under this, every object is refused."""
        trust = cls(ValidationParams(params.policy), Generation.new(TrustFiles(), problem=problem), TrustFiles())
        trust.params = params
        return trust

    def keeping_files(self) -> TrustState:
        """Gives a copy whose issuers hold on to their manifests and CRLs, for evidence. It should serve one group."""
        trust = copy.copy(self)
        trust.path_cache, trust.keeps_files = PathCache(), True
        return trust

    def caches(self) -> list[Cache]:
        """As they were laid out when they were last listed."""
        return self._caches or self.list_caches()

    def list_caches(self) -> list[Cache]:
        caches = [Cache(root) for root in self.params.caches]
        self._caches = None if any(cache.problems for cache in caches) else caches
        return caches


class TrustStoreLoader:
    """Holds the current TrustState of one verifier. Threads may share it."""

    def __init__(self, params: ValidationParams, sources: TrustSources, interval: float) -> None:
        self.params, self.sources, self.interval = params, sources, interval
        self.notices: list[str] = []  # on what has been passed over among the trust files
        self._trust: TrustState | None = None
        self._refresh_id = os.urandom(16)
        self._loaded_at = -math.inf, -math.inf  # by the steady clock, and by the wall clock

    def refresh(self) -> TrustState:
        """Raises ConfigurationError, and then the earlier generation is not used either."""
        with lock_for(self):
            self._refresh_id = os.urandom(16)
            return self._load()

    def current(self) -> TrustState:
        if trust := self._unless_due():
            return trust
        with lock_for(self):
            try:
                return self._unless_due() or self._load()
            except ConfigurationError as error:
                return TrustState.unusable(self.params, f"the trust settings have become unusable: {error.message}")

    def _unless_due(self) -> TrustState | None:
        steady, wall = self._loaded_at  # the steady clock stands still while the machine sleeps
        return self._trust if max(time.monotonic() - steady, time.time() - wall) < self.interval else None

    def _load(self) -> TrustState:
        self._loaded_at = -math.inf, -math.inf  # so that a failure leaves it due
        began = time.monotonic(), time.time()
        files = self.sources.read()
        trust = TrustState(self.params, Generation.new(files, self._refresh_id), files, self._trust)
        if not (trust.store.anchor_keys or trust.store.roots):
            advice = (
                f"use {option('--registries')} for those of the five registries, "
                f"or name a TAL with {option('--tal')} or a certificate with {option('--ta')}"
            )
            raise ConfigurationError(Rule.CONFIG_TRUST, f"there is no trust anchor: {advice}")
        if self._trust:
            log.info("the trust files %s", "are as before" if trust.store is self._trust.store else "have changed")
        earlier, self.notices = self.notices, [*self.sources.notices.values(), *trust.store.notices]
        for notice in (notice for notice in self.notices if notice not in earlier):
            log.info("%s", notice)
        self._trust, self._loaded_at = trust, began
        return trust
