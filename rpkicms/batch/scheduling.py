"""Many verdicts, in order and in bounded memory: in this process, on worker processes or on any executor."""

from __future__ import annotations

import os
import time
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import closing
from itertools import chain, repeat
from typing import TYPE_CHECKING, Generic, TypeVar

from ..pipeline import Case, Task, judge
from ..support.times import ValidationTime
from ..trust.loader import TrustState
from .feeds import CHUNK_ITEMS, Feed, ThreadedFeed
from .items import prepare

if TYPE_CHECKING:
    from concurrent.futures import Executor

R = TypeVar("R")

_WORTH_WORKERS = 0.25  # seconds of unbroken work, after which starting workers pays


def usable_cores() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    try:
        with open("/sys/fs/cgroup/cpu.max") as file:
            quota, period = map(int, file.read().split())
        return max(1, min(cores, -(-quota // period)))
    except (OSError, ValueError):
        return cores


class Batch(Generic[R]):
    """One run. `finish` turns each case into the result, in the worker.

    `trust` and `validation_time` are asked for each chunk as it is handed out. Items that `may_block` are taken in a
    thread of their own; but without `read_ahead`, a run in this process takes none before the last verdict is consumed.
    """

    def __init__(
        self,
        task: Task,
        trust: Callable[[], TrustState],
        validation_time: Callable[[], ValidationTime],
        finish: Callable[[Case], R],
        *,
        may_block: bool = False,
        read_ahead: bool = True,
    ) -> None:
        self.task, self.trust, self.validation_time, self.finish = task, trust, validation_time, finish
        self._may_block, self._read_ahead = may_block, read_ahead

    def run(
        self, items: Iterable[object], workers: int | None = 1, executor: Executor | None = None
    ) -> Generator[list[R], None, None]:
        """Gives the results in groups. With `workers` None, processes start once the batch proves big enough."""
        count = workers or usable_cores()
        alone = count == 1 and executor is None
        one_by_one = alone and self._may_block and not self._read_ahead
        threaded = self._may_block and not one_by_one
        prepared = (prepare(item, self.task, threaded or not alone) for item in items)
        # Chunks start small, so that the first verdict comes soon and a few slow jobs are spread too.
        growing = chain((1 << n // 4 for n in range(32)), repeat(CHUNK_ITEMS))
        sizes = repeat(1) if one_by_one else growing
        with closing(ThreadedFeed(prepared) if threaded else Feed(prepared)) as feed:
            if executor is None and (alone or workers is None):
                yield from self._inline(feed, sizes, float("inf") if alone else _WORTH_WORKERS)
            if not feed.is_spent:
                from .spreading import Spread

                with closing(
                    Spread(self.task, self.trust, self.validation_time, self.finish, count, executor)
                ) as spread:
                    yield from spread.run(feed, sizes)
        if feed.failure:  # only now, so that it costs none of the verdicts before it
            raise feed.failure

    def _inline(self, feed: Feed, sizes: Iterator[int], seconds: float) -> Iterator[list[R]]:
        """Stops early once it has been busy for `seconds`."""
        busy_since = None
        while not feed.is_spent:
            feed.woken.clear()
            if not (items := feed.take(next(sizes))):
                if not feed.is_spent and not feed.woken.wait(0.002):  # a writer that is a little slower is no pause
                    busy_since = None
                    feed.woken.wait()
                continue
            for group in judge(self.task, self.trust(), self.validation_time(), items):
                yield list(map(self.finish, group))
            now = time.monotonic()
            busy_since = busy_since or now  # not counting the first, which validates the upper CAs
            if now - busy_since > seconds:
                return
