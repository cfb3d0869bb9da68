"""Gives every copy of a file that the caches and the network hold."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

from ..profile import uris
from ..rules import limits
from ..support import log
from ..support.text import some
from .blobs import Blob, Origin, Stamps, blob_of
from .cache import Cache, listing, read_copy
from .folders import Folders, Parts

if TYPE_CHECKING:
    from .downloads import Session
    from .fetch import FetchCache


class Supply:
    """The answer to one request, and all that could make it another."""

    __slots__ = ("blobs", "names", "problems", "retry_at", "stamps", "unfetched")

    def __init__(self) -> None:
        self.blobs: list[Blob] = []  # any fetched one, then the distinct ones that were already held
        self.names: tuple[str, ...] = ()
        self.problems: list[str] = []  # with copies that could not be read
        self.unfetched: tuple[tuple[str, str], ...] = ()  # each URI and why, if the network gave no copy at all
        self.retry_at = math.inf  # from when the network is worth asking again
        self.stamps: list[Stamps] = [{}]

    def add(self, data: bytes, location: str, origin: Origin) -> None:
        blob = blob_of(data, location, origin)
        for other in self.blobs:
            if other.digest == blob.digest and other.origin is not Origin.FETCHED:
                return
        self.blobs.append(blob)

    @property
    def may_hide_newer(self) -> bool:
        """Whether a copy that is held could not be read, and none came from the source."""
        return bool(self.problems) and not any(blob.origin is Origin.FETCHED for blob in self.blobs)

    def summary(self) -> tuple[object, ...]:
        """Equal for two answers if the same can be concluded from both."""
        return (*[blob[1:] for blob in self.blobs], *self.names, *self.problems, *self.unfetched)


class Supplier:
    """For one search, in one thread. Only with a session does it use the network."""

    def __init__(
        self, caches: Sequence[Cache], fetched: FetchCache | None, session: Session | None, folders: Folders
    ) -> None:
        self._caches, self._fetched, self._session, self._folders = caches, fetched, session, folders

    @property
    def exhausted(self) -> bool:
        """Whether a limit on fetching has cut this search short."""
        return bool(self._session and self._session.exhausted)

    def copies(self, wanted: Sequence[str], fetch: bool = True, along: Sequence[str] = ()) -> Supply:
        """Of one file, which may have several URIs. The files `along` are fetched in the same connection."""
        supply = Supply()
        wanted = list(dict.fromkeys(wanted))[: limits.URIS_TRIED]
        if fetch and self._session:
            self._download(self._session, wanted, along, supply)
        for uri in wanted:
            segments = uris.segments(uri)
            if self._fetched:
                self._read((self._fetched.root, *segments), uri, Origin.STORED, supply)
            for cache in self._caches:
                for parts in cache.places(segments):
                    self._read(parts, uri, Origin.CACHE, supply)
        if not supply.blobs:  # it may turn up below a new folder
            supply.stamps += (cache.layout.listed for cache in self._caches)
        return supply

    def _download(self, session: Session, wanted: list[str], along: Sequence[str], supply: Supply) -> None:
        for uri in wanted:
            download = session.get([uri, *along])[0]
            if download.data is not None:
                supply.add(download.data, uri, Origin.FETCHED)
                supply.unfetched, supply.retry_at = (), math.inf
                return
            supply.unfetched += ((uri, download.problem),)
            supply.retry_at = min(supply.retry_at, download.retry_at or math.inf)

    def _read(self, parts: Parts, location: str, origin: Origin, supply: Supply) -> None:
        data = read_copy(self._folders, parts, supply.stamps[0], supply.problems)
        if data is not None:
            log.info("read %s", "/".join(parts))
            supply.add(data, location, origin)

    def fetch_again(self, wanted: Sequence[str]) -> None:
        """For files that do not belong together, as when their CA was publishing."""
        if self._session:
            self._session.get(wanted, again=True)

    def anchors(self, anywhere: bool) -> Supply:
        """What the caches keep apart as anchors; or `anywhere`, all the certificates near their tops."""
        supply = Supply()
        for cache in self._caches:
            for parts in cache.stray_certificates() if anywhere else cache.anchor_files(supply.stamps[0]):
                self._read(parts, "/".join(parts), Origin.CACHE, supply)
        return supply

    def names(self, folder: str) -> Supply:
        """What the caches hold of one publication point."""
        supply = Supply()
        places = [parts for cache in self._caches for parts in cache.places(uris.segments(folder))]
        supply.names = tuple(sorted({name for parts in places for name, _ in listing(parts, supply.stamps[0])}))
        return supply

    def stored(self, uri: str) -> bytes | None:
        """The copy from an earlier fetch, as it is at this instant."""
        return read_copy(self._folders, (self._fetched.root, *uris.segments(uri)), {}, []) if self._fetched else None

    def stored_names(self, folder: str) -> list[str]:
        parts = self._fetched and (self._fetched.root, *uris.segments(folder))
        return [name for name, is_folder in listing(parts, {}) if not is_folder] if parts else []

    def where_sought(self, wanted: Sequence[str], supply: Supply) -> list[str]:
        """Clauses for the message that a file was not found."""
        clauses = [f"{uri} could not be fetched: {problem}" for uri, problem in supply.unfetched]
        if roots := ", ".join(cache.root for cache in self._caches):
            clauses.append(f"it is not in {roots} either" if clauses else f"sought {some(wanted)} in {roots}")
        private = (
            "is Routinator's live cache, most of which is in a private format: run `routinator dump` and use its output"
        )
        return [
            *(clauses or [f"sought {some(wanted)}"]),
            *supply.problems,
            *(f"{cache.root} {private}" for cache in self._caches if cache.layout.is_live_routinator),
        ]
