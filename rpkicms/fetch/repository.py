"""The repository of one object's search: each file as its server has it, and then the copies that are held."""

import math
import time
from collections.abc import Callable, Collection, Iterator, Sequence

from ..profile import uris
from ..repository.files import Copies, File, Origin, Place, Unusable
from ..repository.lookup import Repository
from ..rules.catalogue import Rule
from ..rules.violations import Violation
from ..support.text import join_first
from .addresses import DownloadError, FailureKind, UnaskedError
from .downloads import Downloads
from .stored import HeldFiles

# These count every file that a search reads, whoever fetched it, so that they do not depend on the rest of the batch.
FILES_FOR_AN_OBJECT = 512
BYTES_FOR_AN_OBJECT = 256_000_000


class FetchingRepository(Repository):
    """Unless it `may_ask`, it has only the downloads that have ended already."""

    def __init__(self, held: HeldFiles, downloads: Downloads, may_ask: bool = True) -> None:
        super().__init__(held.caches)
        self.is_empty = False
        self.held = held
        self.fetched: dict[str, File] = {}
        self.was_overtaken = False  # whether another process stored a file after this one had read it
        self._downloads = downloads
        self._began: dict[str, int | None] = {}  # when each download did
        self._latest_crls: dict[str, File] = {}
        self._failures: dict[str, DownloadError] = {}
        self._files = self._bytes = 0
        self._deadline = time.monotonic() + downloads.patience if may_ask else -math.inf

    def read(self, wanted: Sequence[str], accept: Callable[[File], bool] | None = None) -> Copies:
        fetched: Copies = []
        is_served = False
        for uri in wanted:
            download = self._get(uri)
            if isinstance(download, UnaskedError):
                return [self._refuse(uri, download)]
            if isinstance(download, DownloadError):
                self._failures[uri] = download
            elif accept is None:
                fetched.append(download)
                is_served = True
            elif accept(download):
                fetched, is_served = [download], True
                break
            else:
                fetched.append(download)
        held = self.read_held(wanted)
        for uri in wanted:
            if uri in self._failures and not is_served and self._failures[uri].kind is FailureKind.UNEXPLAINED:
                return [self._refuse(uri, self._failures[uri])]
        for uri in wanted:
            if uri in self._failures and not is_served:
                self.warn(uri, f"could not be fetched: {self._failures[uri]}", has_copy=bool(held))
        return fetched + held

    def _get(self, uri: str) -> File | DownloadError:
        self._files += 1
        is_late = time.monotonic() > self._deadline and not self._downloads.has_ended(uri)
        if self.refusal or is_late or self._files > FILES_FOR_AN_OBJECT or self._bytes > BYTES_FOR_AN_OBJECT:
            return UnaskedError("the limit on fetching for one object was reached")
        download = self.fetched.get(uri) or self._downloads.get(uri)
        self._began.setdefault(uri, self._downloads.began(uri))
        if isinstance(download, File) and uri not in self.fetched:
            self.fetched[uri] = download
            self._bytes += len(download.der)
        return download

    def _refuse(self, uri: str, error: DownloadError) -> Unusable:
        """A sender can bring this about, so it must not make a held copy stand in for one that revokes."""
        message = f"{uri} could not be fetched: {error}"
        is_barred = error.kind is FailureKind.BARRED
        self.refusal = self.refusal or Violation(
            Rule.PATH_ISSUER_MISSING, message, indeterminate=True, lasting=is_barred
        )
        return Unusable(uri, Origin.CACHE, message)

    def read_held(self, wanted: Sequence[str]) -> Copies:
        return [copy for uri in wanted for copy in self.held.lookup([uri])]

    def anchor_files(self) -> Copies:
        return self.held.anchor_files()

    def places(self, segments: list[str]) -> list[Place]:
        return self.held.places(segments)

    def fetch_for_others(self, wanted: Collection[str]) -> Iterator[File]:
        """Gives those that can be had, one at a time. They are not the object's, so none can make it fail."""
        self._downloads.fetch(wanted)
        return (file for file in map(self._downloads.get, wanted) if isinstance(file, File))

    def fetched_before(self, moment: int) -> list[str]:
        return [uri for uri, began in self._began.items() if began is not None and began < moment]

    def keep(self, valid: File, wanted: Sequence[str], more: Sequence[File] = ()) -> None:
        """If the valid copy was fetched, it is stored with the files `more`. If another was, that earns a warning."""
        if valid.origin is Origin.SOURCE:
            self.was_overtaken = self.was_overtaken or not self.held.store(valid, more)
            return
        for uri in wanted:
            if uri in self.fetched and self.fetched[uri].digest != valid.digest:
                self.warn(uri, "was fetched, but is unusable or older", has_copy=True)

    def keep_crl(self, latest: File) -> None:
        if latest.origin in (Origin.SOURCE, Origin.STORED):
            self._latest_crls[latest.location] = latest

    def close(self) -> None:
        """Also lets go of the files, because a group keeps many finished searches, and a sender's files may be huge."""
        for crl in self._latest_crls.values():
            self.held.store_as_later(crl)
        self._latest_crls.clear()
        self.fetched.clear()
        self._lookups.clear()

    def warn(self, uri: str, what: str, has_copy: bool) -> None:
        message = f"{uri} {what}"
        if has_copy:
            message += "; the copy that is used in its place may be out of date"
        host, is_barred = uris.segments(uri)[0], self.is_barred([uri])
        self.warnings.append(Violation(Rule.FETCH_FAILED, message, topic=host, lasting=is_barred))

    def is_barred(self, wanted: Sequence[str]) -> bool:
        kinds = {self._failures[uri].kind if uri in self._failures else None for uri in wanted}
        return kinds == {FailureKind.BARRED}

    def describe_search(self, wanted: Sequence[str], flag: str) -> list[str]:
        clauses = [f"{uri} could not be fetched: {self._failures[uri]}" for uri in wanted if uri in self._failures]
        clauses = clauses or [f"sought {join_first(wanted)}"]
        if self.caches:
            clauses.append(f"it is not in {', '.join(cache.root for cache in self.caches)} either")
        return clauses + self._advice()
