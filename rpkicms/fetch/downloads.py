"""What one group has downloaded, by URI. All processes and threads share a download for one refresh interval."""

import time
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import NamedTuple

from ..repository.files import File, Origin
from ..settings import Fetch
from ..support.interruptions import ignoring
from ..trust.caches import LruCache
from .addresses import DownloadError, FailureKind, Target, UnaskedError, parse_target
from .attempts import Attempts
from .budgets import LIMIT_REACHED, Budget
from .rounds import Rounds
from .sources import PASSING_SECONDS, Asker, Downloader, DownloadResult
from .stored import FetchCache
from .transports import TIMEOUTS_OF_PATIENCE

_BYTES_IN_MEMORY = 64_000_000  # The rest is read from the disk again.


class _InMemory(NamedTuple):
    file: File
    size: int


class Downloads:
    """Serves one thread. It validates nothing."""

    def __init__(self, fetch_cache: FetchCache, options: Fetch, asker: Asker) -> None:
        self.patience = TIMEOUTS_OF_PATIENCE * options.timeout
        self._fetch_cache, self._options, self._asker = fetch_cache, options, asker
        self._targets: dict[str, Target] = {}
        self._refused: dict[str, DownloadError] = {}  # the URIs that are not fit to be asked for
        self._sources: dict[str, Downloader] = {}
        self._outcomes: dict[Target, DownloadResult] = {}
        self._forgotten_at: dict[Target, int] = {}  # No download from before this time.time_ns() will do.
        self._came_before: set[Target] = set()
        self._files: LruCache[_InMemory] = LruCache(_BYTES_IN_MEMORY)
        self._rounds = Rounds(self.patience)

    def ask(self, uris: Iterable[str], budget: Budget) -> None:
        """Connections are made only in `wait`, so all that is asked for until then can share them."""
        for uri in uris:
            target = self._target(uri)
            if target is None or target in self._outcomes:
                continue
            source, since = self._sources[target.source], self._forgotten_at.get(target, self._asker.interval_began)
            outcome = source.noted(target, since)
            if outcome is None:
                self._rounds.add(source, target, since, budget)
            else:
                self._outcomes[target] = outcome

    def wait(self, on_progress: Callable[[], None] = lambda: None) -> None:
        """Returns when no download is left to wait for. `on_progress` is called on the way, and may ask for more."""
        try:
            while self._rounds.is_busy:
                self._outcomes |= self._rounds.next_outcomes()
                on_progress()
        except BaseException:  # such as KeyboardInterrupt, after which no connection may go on
            self._rounds.cancel()
            self._rounds = Rounds(self.patience)
            raise

    def has_ended(self, uri: str) -> bool:
        return uri in self._refused or self._targets.get(uri) in self._outcomes

    def peek(self, uri: str) -> File | DownloadError | None:
        """Asks for nothing. None means that no download has ended, or that its note has been deleted since."""
        if uri in self._refused or not self.has_ended(uri):
            return self._refused.get(uri)
        target = self._targets[uri]
        outcome = self._outcomes[target]
        if isinstance(outcome, DownloadError):
            # What came before may have shown a revocation, so no older copy may stand in.
            if target in self._came_before:
                return DownloadError(f"it came, but not a second time: {outcome}", trouble=outcome.trouble)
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
            if self.fetch([uri]).is_spent and not self.has_ended(uri):
                return UnaskedError(LIMIT_REACHED)
            download = self.peek(uri)
            if download is not None:
                return download
            self._forget({self._targets[uri]})
        return UnaskedError("its download was deleted from the fetch cache")

    def fetch(self, uris: Iterable[str]) -> Budget:
        """Asks and waits, under a budget of their own."""
        self.ask(uris, budget := Budget())
        self.wait()
        return budget

    def forget_answers(self, uris: Iterable[str]) -> None:
        """Whichever of these files has come, or was said not to exist, must be downloaded anew. A failure stands."""
        outcomes = {target: self._outcomes.get(target) for target in map(self._targets.get, uris) if target}
        came = {target for target, outcome in outcomes.items() if isinstance(outcome, int)}
        absent = {
            one for one, why in outcomes.items() if isinstance(why, DownloadError) and why.kind is FailureKind.ABSENT
        }
        self._came_before |= came
        self._forgotten_at |= dict.fromkeys(came | absent, time.time_ns())
        self._forget(came | absent)

    def is_first_in_a_while(self, name: str) -> bool:
        """Whether no process of this verifier has asked this question, of this name, in the last few seconds."""
        notes = Attempts(Path(self._fetch_cache.downloads), self._asker.id.hex())
        with ignoring(OSError):
            if notes.has_current(name):
                return False
            notes.write(name, b"", PASSING_SECONDS)
        return True

    def _forget(self, targets: set[Target]) -> None:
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
                    self._sources[target.source] = Downloader(target, self._options, self._fetch_cache, self._asker)
                self._targets[uri] = target
            except DownloadError as error:
                self._refused[uri] = error
        return self._targets.get(uri)
