"""The state of one search for a path: its clock, its budget, and everything it reads."""

from __future__ import annotations

import time
from collections.abc import Callable, Hashable, Iterable
from itertools import islice
from typing import TYPE_CHECKING, TypeVar, cast

from ..profile import uris
from ..profile.certificate import UnverifiedCertificate
from ..repository.cache import Cache
from ..rules import limits
from ..rules.catalogue import Rule
from ..rules.faults import Fault, Refusal
from ..rules.policy import Policy
from ..support.text import some
from ..support.times import Moment
from .material import Blob, Material, Origin, Pool
from .memo import Memo, Result

if TYPE_CHECKING:
    from ..repository.fetch import Fetcher

T = TypeVar("T")


class Trust:
    """One view of the trust files and caches, and what has been validated from it. A refresh replaces it."""

    def __init__(
        self,
        material: Material,
        caches: Iterable[str],
        policy: Policy,
        manifests: bool,
        fetcher: Fetcher | None,
    ) -> None:
        self.material = material
        self._roots = tuple(caches)
        self.policy = policy
        self.manifests = manifests
        self.fetcher = fetcher
        self.began = time.time_ns()
        self.forget()

    def forget(self) -> None:
        """Drops all that was learnt from the caches."""
        self.caches = [Cache(root) for root in self._roots]
        self.memo = Memo()


class Inquiry:
    def __init__(self, trust: Trust, moment: Moment, embedded: Pool | None = None) -> None:
        self.trust = trust
        self.policy = trust.policy
        self.at = moment.at
        self.latest = max(moment.at, int(time.time())) if moment.live else moment.at
        self.embedded = embedded or Pool()
        self.result = Result()  # the one being worked out
        self.above: list[bytes] = []  # the CA certificates whose issuers are being sought
        # Whatever may rest on an object's own certificates or CRLs dies with this inquiry.
        self._memo = Memo() if embedded else trust.memo
        self.decoded: dict[bytes, tuple[UnverifiedCertificate, tuple[Fault, ...]]] = {}  # CAs, which a loop revisits
        self._steps = 0
        self._problems: dict[str, list[str]] = {}
        self._fetches = trust.fetcher and trust.fetcher.session(moment.began or trust.began)

    def remember(self, key: Hashable, compute: Callable[[], T], *, shared: bool = False) -> T:
        """Computes once for as long as the result holds. `shared` says that nothing embedded has a part in it."""
        memo = self.trust.memo if shared else self._memo
        result = memo.get(key)
        if result is None or not result.holds(self.at, self.latest):
            outer, result = self.result, Result()
            self.result = result
            try:
                result.value = compute()
            except Refusal as refusal:
                result.fault = refusal.fault
            finally:
                self.result = outer
            if not result.partial:
                memo.put(key, result)
        self.result.include(result)
        if result.fault:
            raise Refusal.of(result.fault)
        return cast(T, result.value)

    def within(self, start: int, end: int) -> bool:
        """Whether something with this lifetime is current. Every date that a result rests on comes through here."""
        result = self.result
        if start <= self.latest and self.at <= end:
            result.start, result.end = max(result.start, start), min(result.end, end)
            return True
        result.only_at = self.at, self.latest
        return False

    def give_up(self, message: str) -> Refusal:
        self.result.partial = True
        return Refusal(Rule.PATH_DEPTH, message)

    def step(self) -> None:
        self._steps += 1
        if self._steps > limits.PATH_STEPS:
            raise self.give_up(f"no path was found among {limits.PATH_STEPS:,} certificates and CRLs")

    @property
    def has_repository(self) -> bool:
        return bool(self.trust.caches or self._fetches)

    def read(self, wanted: Iterable[str], *, fetch: bool = True) -> list[Blob]:
        """The distinct copies of one file, which may have several URIs."""
        copies: dict[bytes, Blob] = {}
        fetched = False
        for uri in islice(dict.fromkeys(wanted), limits.URIS_TRIED):
            problems = self._problems[uri] = []
            segments = uris.segments(uri)
            blobs = []
            if self._fetches and fetch and not fetched:
                blobs = self._fetches.read(uri, self.result, problems)
                fetched = any(blob.origin is Origin.FETCHED for blob in blobs)
            for cache in self.trust.caches:
                blobs += (Blob(d, uri, Origin.CACHE) for d in cache.read(segments, self.result.files, problems))
            for blob in blobs:
                copies.setdefault(blob.data, blob)
        return list(copies.values())

    def keep(self, blob: Blob, manifest: Blob | None = None) -> None:
        """Stores what was fetched, now that it has proved valid. A CRL goes with its manifest."""
        if self.trust.fetcher:
            self.trust.fetcher.keep(blob, manifest)

    def missing(self, rule: Rule, what: str, wanted: Iterable[str], option: str) -> Refusal:
        """Says which URI was sought, and where."""
        wanted = list(wanted)
        for cache in self.trust.caches:
            self.result.files.update(cache.layout.listed)  # it may turn up below a new folder
        if not wanted:
            details = [f"no URI says where it is; give it with {option}"]
        elif not self.has_repository:
            details = [f"sought {some(wanted)}, but no cache is configured; use --cache, --fetch or {option}"]
        else:
            places = [cache.root for cache in self.trust.caches] + ["the network"] * bool(self._fetches)
            details = [f"sought {some(wanted)} in {', '.join(places)}"]
            details += (problem for uri in wanted[:5] for problem in self._problems.get(uri, ()))
            details += (
                f"{cache.root} is Routinator's live cache, most of which is in a private format: "
                "run `routinator dump` and use its output"
                for cache in self.trust.caches
                if cache.layout.is_live_routinator
            )
        return Refusal(rule, f"{what} was not found: {'; '.join(details)}")

    def accept(self, found: list[Fault], subject: str) -> tuple[Fault, ...]:
        """Raises Refusal if any of the faults rejects; else gives them as warnings."""
        named = [fault.about(subject) for fault in found]
        self.policy.enforce(named)
        return tuple(named)
