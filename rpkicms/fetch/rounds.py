"""Says which files share a connection, and runs the connections side by side.

A source has one round at a time, with all that was asked of it until the round began. The files of a set that did not
come are asked for again in smaller sets, down to one each. A round that goes on too long with no answer is given up.
"""

import contextvars
import queue
import threading
import time
from collections import Counter, deque
from dataclasses import dataclass, field

from .addresses import Target, TransferError, UnaskedError
from .budgets import Budget, Meter
from .lanes import LANES, Cancellation
from .places import FIRST_DOWNLOADS, FURTHER_DOWNLOADS, Place
from .sources import Downloader, DownloadResult, Wanted

FILES_FOR_A_CONNECTION = 500  # rsync takes under 1,000 arguments.
_CHARACTERS_FOR_A_CONNECTION = 100_000  # Linux always allows a command this much.
_POLL_SECONDS = 0.02


@dataclass(slots=True, eq=False)
class _Round:
    source: Downloader
    sets: deque[Wanted]
    running: int = 0
    answered_at: float | None = None  # or when its first connection began


@dataclass(slots=True, eq=False)
class _Connection:
    round: _Round
    wanted: Wanted
    place: Place
    outcomes: dict[Target, DownloadResult] = field(default_factory=dict)
    error: BaseException | None = None


class Rounds:
    """Serves one thread, and starts another for each connection."""

    def __init__(self, patience: float) -> None:
        self._patience = patience
        self._asked: dict[Target, Budget] = {}
        self._next: dict[Downloader, Wanted] = {}
        self._rounds: dict[Downloader, _Round] = {}
        self._threads: dict[_Connection, threading.Thread] = {}
        self._ended: queue.Queue[_Connection] = queue.Queue()  # A SimpleQueue would block eventlet.
        self._cancellation = Cancellation()

    @property
    def is_busy(self) -> bool:
        return bool(self._asked)

    def add(self, source: Downloader, target: Target, since: int, budget: Budget) -> None:
        """If the budget is spent before the file has come, that gets no outcome, and may be added again."""
        if target not in self._asked:
            self._asked[target] = budget
            self._next.setdefault(source, {})[target] = since

    def next_outcomes(self) -> dict[Target, DownloadResult]:
        """Starts what can be started, and waits for one connection to end. The outcomes that it gives are final."""
        self._start_connections()
        if not self._threads:
            return {}
        connection = self._ended.get()
        del self._threads[connection]
        if connection.error:
            raise connection.error
        outcomes = self._sort_out(connection)
        for target in outcomes:
            del self._asked[target]
        return outcomes

    def cancel(self) -> None:
        self._cancellation.cancel()
        deadline = time.monotonic() + 1  # A thread that takes longer has no rsync to end.
        for thread in self._threads.values():
            thread.join(max(deadline - time.monotonic(), 0))

    def _start_connections(self) -> None:
        for source in [source for source in self._next if source not in self._rounds]:
            self._rounds[source] = _Round(source, _full_sets(self._next.pop(source)))
        by_server = Counter(connection.round.source.server for connection in self._threads)
        # The largest sets go first, so that many servers with a sender's file each do not keep a registry waiting.
        waiting = [one for one in self._rounds.values() if one.sets]
        for one in sorted(waiting, key=lambda one: -len(one.sets[0])):
            while one.sets and by_server[one.source.server] < LANES:
                if wanted := self._affordable(one.sets[0]):
                    if not (place := self._take_a_place()):
                        return
                    by_server[one.source.server] += 1
                    try:
                        self._start(_Connection(one, wanted, place))
                    except BaseException:  # There may be no room for a thread.
                        place.release()
                        raise
                one.sets.popleft()
            if not (one.sets or one.running):
                del self._rounds[one.source]

    def _affordable(self, wanted: Wanted) -> Wanted:
        for target in [target for target in wanted if self._asked[target].is_spent]:
            del wanted[target], self._asked[target]
        return wanted

    def _take_a_place(self) -> Place | None:
        """It waits for one only if it has no connection to wait for."""
        has_a_first = any(connection.place.pool is FIRST_DOWNLOADS for connection in self._threads)
        while True:
            place = (None if has_a_first else FIRST_DOWNLOADS.take()) or FURTHER_DOWNLOADS.take()
            if place or self._threads:
                return place
            time.sleep(_POLL_SECONDS)

    def _start(self, connection: _Connection) -> None:
        def run() -> None:
            try:
                connection.outcomes = source.fetch(connection.wanted, self._cancellation, meter)
            except BaseException as error:
                connection.error = error
            connection.place.release()
            self._ended.put(connection)

        source, meter = connection.round.source, Meter({target: self._asked[target] for target in connection.wanted})
        connection.round.running += 1
        connection.round.answered_at = connection.round.answered_at or time.monotonic()
        thread = threading.Thread(target=contextvars.copy_context().run, args=[run], daemon=True)
        thread.start()
        self._threads[connection] = thread

    def _sort_out(self, connection: _Connection) -> dict[Target, DownloadResult]:
        """Puts the files that have no final outcome back into the round."""
        one, outcomes, now = connection.round, connection.outcomes, time.monotonic()
        one.running -= 1
        if any(not isinstance(outcome, TransferError | UnaskedError) for outcome in outcomes.values()):
            one.answered_at = now
        left = {target: since for target, since in connection.wanted.items() if target not in outcomes}
        one.sets += _smaller_sets(left)
        if now - (one.answered_at or now) > self._patience:
            limit = UnaskedError("the limit on fetching was reached, since one connection after another went wrong")
            outcomes |= {target: limit for wanted in one.sets for target in wanted}
            one.sets.clear()
        if not (one.sets or one.running):
            del self._rounds[one.source]
        return outcomes


def _full_sets(wanted: Wanted) -> deque[Wanted]:
    sets: deque[Wanted] = deque([{}])
    characters = 0
    for target, since in wanted.items():
        if len(sets[-1]) == FILES_FOR_A_CONNECTION or characters > _CHARACTERS_FOR_A_CONNECTION:
            sets.append({})
            characters = 0
        sets[-1][target] = since
        characters += len(target.uri)
    return sets


def _smaller_sets(wanted: Wanted) -> list[Wanted]:
    """As many as can be asked for side by side."""
    items = list(wanted.items())
    size = max(1, -(-len(items) // LANES))
    return [dict(items[start : start + size]) for start in range(0, len(items), size)]
