"""The one owner of freshness.

The caller's Keeper reads the trust files, once an interval or on demand, and makes an Edition of them. All work is
handed out with the current edition, and no worker has a timer or reads a trust file. Under a new edition, nothing
that was validated before is used until the files behind it have been read again and found the same.
"""

from __future__ import annotations

import math
import os
import time
from typing import TYPE_CHECKING, NamedTuple

from ..errors import ConfigurationError
from ..repository.cache import Cache
from ..rules.catalogue import Rule
from ..rules.policy import Policy
from ..settings import Fetch
from ..support import log
from ..support.locks import KeyedLock
from .files import TrustFiles, TrustSources
from .ledger import Ledger
from .material import Material

if TYPE_CHECKING:
    from ..repository.fetch import FetchCache


class Terms(NamedTuple):
    """All besides the trust files that decides which paths are valid."""

    policy: Policy
    live: bool = True  # whether the validation time is read from the clock
    caches: tuple[str, ...] = ()
    manifests: bool = True
    fetch: Fetch | None = None
    registries: bool = False
    remarks: tuple[str, ...] = ()  # on what of the system's could not be used, for the message that a file is missing


class Edition(NamedTuple):
    id: bytes
    began: int  # in nanoseconds: what was fetched since is not fetched again
    digest: bytes  # of the trust files
    problem: str = ""  # why there is no trust at all

    @classmethod
    def new(cls, files: TrustFiles, problem: str = "") -> Edition:
        return cls(os.urandom(16), time.time_ns(), files.digest(), problem)


class View:
    """The caches as they have been seen since some instant. An entry seen in another view must be confirmed."""

    def __init__(self, roots: tuple[str, ...]) -> None:
        self.caches = [Cache(root) for root in roots]


class Trust:
    """What one process knows under one edition. Raises ConfigurationError if it cannot be used here."""

    def __init__(self, terms: Terms, edition: Edition, files: TrustFiles, before: Trust | None = None) -> None:
        self.terms, self.edition, self.files = terms, edition, files
        self.material: Material
        self.ledger: Ledger
        self.fetched: FetchCache | None = None
        if before is not None and before.follows(terms, edition.digest):
            self.material, self.ledger, self.fetched = before.material, before.ledger, before.fetched
        else:
            self.material, self.ledger = Material(files, terms.registries, terms.policy), Ledger()
        if terms.fetch:
            from ..repository.fetch import FetchCache

            self.fetched = self.fetched or FetchCache(terms.fetch)
            self.fetched.open()
        for cache in terms.caches:
            if not os.path.isdir(cache) or not os.access(cache, os.R_OK | os.X_OK):
                raise ConfigurationError(Rule.CONFIG_TRUST, f"the cache {cache} is not a readable directory")
        self.view = View(terms.caches)
        self.sightings: dict[bytes, list[str]] | None = None  # from a scan of the caches, once one is needed

    @classmethod
    def of_nothing(cls, policy: Policy) -> Trust:
        """For the rules that need no issuer."""
        return cls(Terms(policy), Edition.new(TrustFiles()), TrustFiles())

    @classmethod
    def unusable(cls, terms: Terms, problem: str) -> Trust:
        """Under this, every object is refused."""
        trust = cls(Terms(terms.policy), Edition.new(TrustFiles(), problem), TrustFiles())
        trust.terms = terms
        return trust

    def follows(self, terms: Terms, digest: bytes) -> bool:
        return self.edition.digest == digest and self.terms == terms

    def look_again(self) -> None:
        """For when the caches are seen to have changed."""
        self.view = View(self.terms.caches)


class Keeper:
    """Holds the current Trust of one verifier. Threads may share it."""

    def __init__(self, terms: Terms, sources: TrustSources, interval: float) -> None:
        self.terms, self._sources, self._interval = terms, sources, interval
        self._trust: Trust | None = None
        self._read_at = -math.inf, -math.inf

    def __reduce__(self) -> tuple[type[Keeper], tuple[Terms, TrustSources, float]]:
        return Keeper, (self.terms, self._sources, self._interval)

    def refresh(self) -> Trust:
        """Raises ConfigurationError, and then the earlier edition is not used either."""
        with KeyedLock(self):
            return self._renew()

    def current(self) -> Trust:
        if trust := self._unless_due():
            return trust
        with KeyedLock(self):
            try:
                return self._unless_due() or self._renew()
            except ConfigurationError as error:
                return Trust.unusable(self.terms, f"the trust settings have become unusable: {error.message}")

    def _unless_due(self) -> Trust | None:
        steady, wall = self._read_at  # the steady clock stands still while the machine sleeps
        return self._trust if max(time.monotonic() - steady, time.time() - wall) < self._interval else None

    def _renew(self) -> Trust:
        self._read_at, began = (-math.inf, -math.inf), (time.monotonic(), time.time())
        files = self._sources.read()
        trust = Trust(self.terms, Edition.new(files), files, self._trust)
        if not (trust.material.anchor_keys or trust.material.roots):
            advice = (
                "use --registries for those of the five registries, or name a TAL with --tal or a certificate with --ta"
            )
            raise ConfigurationError(Rule.CONFIG_TRUST, f"there is no trust anchor: {advice}")
        if self._trust:
            kept = trust.ledger is self._trust.ledger
            log.info("the trust files are as before" if kept else "the trust files have changed, so nothing is reused")
        self._trust, self._read_at = trust, began
        return trust
