"""What one group has downloaded, by URI. All processes and threads share a download for one refresh interval."""

import logging
import math
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

from ..repository.files import File, Origin
from ..settings import Fetch
from ..support.interruptions import ignoring
from ..trust.caches import LruCache
from .addresses import DownloadError, Target, UnaskedError, parse_target
from .attempts import Attempts
from .rounds import Rounds
from .sources import TIMEOUTS_OF_PATIENCE, Asker, Outcome, Source
from .stored import FetchCache

AGAIN_PAUSES = (0.5, 1.5)
_BYTES_IN_MEMORY = 64_000_000  # The rest is read from the disk again.

_log = logging.getLogger("rpkicms.fetch")


class _InMemory(NamedTuple):
    file: File
    size: int


class Downloads:
    """Serves one thread. It validates nothing."""

    def __init__(self, fetch_cache: FetchCache, options: Fetch, asker: Asker) -> None:
        self.patience = TIMEOUTS_OF_PATIENCE * options.timeout
        self._fetch_cache, self._options, self._since = fetch_cache, options, asker.interval_began
        self._asker = asker
        self._targets: dict[str, Target] = {}
        self._refused: dict[str, DownloadError] = {}  # the URIs that are not fit to be asked for
        self._sources: dict[str, Source] = {}
        self._outcomes: dict[Target, Outcome] = {}
        self._files: LruCache[_InMemory] = LruCache(_BYTES_IN_MEMORY)
        self._rounds = Rounds(self.patience)

    def ask(self, uris: Iterable[str], since: int = 0) -> None:
        """Connections are made only in `wait`, so all that is asked for until then can share them."""
        since = max(since, self._since)
        for uri in uris:
            target = self._target(uri)
            if target is None or target in self._outcomes:
                continue
            source = self._sources[target.source]
            outcome = source.noted(target, since)
            if outcome is None:
                self._rounds.add(source, target, since)
            else:
                self._outcomes[target] = outcome

    def wait(self, on_progress: Callable[[], None] = lambda: None) -> None:
        """Returns when all that was asked for has ended. `on_progress` is called on the way, and may ask for more."""
        try:
            while self._rounds.is_busy:
                self._outcomes |= self._rounds.next_outcomes()
                on_progress()
        except BaseException:  # such as KeyboardInterrupt, after which no connection may go on
            self._rounds.abandon()
            self._rounds = Rounds(self.patience)
            raise

    def has_ended(self, uri: str) -> bool:
        return uri in self._refused or self._targets.get(uri) in self._outcomes

    def began(self, uri: str) -> int | None:
        """The time.time_ns() of a download that brought the file, or the server's word that it cannot be had."""
        outcome = self._outcomes.get(self._targets[uri]) if uri in self._targets else None
        return outcome.began if isinstance(outcome, DownloadError) else outcome

    def peek(self, uri: str) -> File | DownloadError | None:
        """For a download that has ended. None means that its note has been deleted since."""
        if uri in self._refused:
            return self._refused[uri]
        target = self._targets[uri]
        outcome = self._outcomes[target]
        if isinstance(outcome, DownloadError):
            return outcome
        kept = self._files.get(uri)
        if kept is None:
            data = self._sources[target.source].read(target, since=outcome)
            if not isinstance(data, bytes):
                return data
            kept = self._files.add(uri, _InMemory(File.of(data, uri, Origin.SOURCE), len(data)))
        return kept.file

    def get(self, uri: str) -> File | DownloadError:
        for _ in range(2):
            self.fetch([uri])
            download = self.peek(uri)
            if download is not None:
                return download
            self._forget([uri])
        return UnaskedError("its download was deleted from the fetch cache")

    def fetch(self, uris: Iterable[str], since: int = 0) -> None:
        self.ask(uris, since)
        self.wait()

    def renew(self, uris: Iterable[str], since: int) -> None:
        """Fetches the files anew, unless their downloads began since then."""
        older = [uri for uri in dict.fromkeys(uris) if uri in self._targets and (self.began(uri) or 0) < since]
        self._forget(older)
        self.fetch(older, since)

    def may_fetch_again(self, uris: Sequence[str]) -> bool:
        return self._repeats(uris) < len(AGAIN_PAUSES)

    def fetch_again(self, mismatched: Iterable[Sequence[str]]) -> None:
        """For sets of files that did not belong together. Each is fetched again only so often in a refresh interval."""
        repeats = {tuple(uris): self._repeats(uris) for uris in mismatched}
        if not repeats:
            return
        for uris, count in repeats.items():
            with ignoring(OSError):
                self._repeat_notes().write(f"again {self._since} {uris[0]}", bytes(count + 1), math.inf)
        pause = AGAIN_PAUSES[min(*repeats.values(), len(AGAIN_PAUSES) - 1)]
        _log.info("retrying %s in %.2f seconds: its files disagree", next(iter(repeats))[0], pause)
        time.sleep(pause)
        self.renew([uri for uris in repeats for uri in uris], since=time.time_ns())

    def _repeats(self, uris: Sequence[str]) -> int:
        """The note holds one byte for each."""
        with ignoring(OSError):
            note = self._repeat_notes().read(f"again {self._since} {uris[0]}")
            return len(note.data) if note else 0
        return len(AGAIN_PAUSES)

    def _repeat_notes(self) -> Attempts:
        return Attempts(Path(self._fetch_cache.downloads), scope="")

    def _forget(self, uris: Sequence[str]) -> None:
        targets = {self._targets[uri] for uri in uris}
        for target in targets:
            self._outcomes.pop(target, None)
        for uri, target in self._targets.items() if targets else ():  # one file may have several spellings
            if target in targets:
                self._files.discard(uri)

    def _target(self, uri: str) -> Target | None:
        if uri not in self._targets and uri not in self._refused:
            try:
                target = parse_target(uri)
                if target.source not in self._sources:
                    self._sources[target.source] = Source(target, self._options, self._fetch_cache, self._asker)
                self._targets[uri] = target
            except DownloadError as error:
                self._refused[uri] = error
        return self._targets.get(uri)
