"""Many verdicts, in order and in bounded memory: in this process, on worker processes or on any executor."""

from __future__ import annotations

import logging
import os
import time
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import BrokenExecutor, CancelledError, Executor, Future
from contextlib import closing
from itertools import chain, repeat
from typing import TYPE_CHECKING, Generic, TypeVar, cast

from ..errors import InternalError
from ..pipeline import Task, Validation, validate, without_verdict
from ..rules.catalogue import Rule
from ..rules.violations import Violation
from ..support import log
from ..support.times import ValidationTime
from ..trust.loader import TrustState
from .feeds import CHUNK_ITEMS, Feed, ThreadedFeed, prepare
from .pool import WorkerPool
from .worker import Chunk, Plan, Reply, WorkerConfig, run_chunk, this_process

if TYPE_CHECKING:
    from concurrent.futures import Executor

R = TypeVar("R")

NO_MORE_VERDICTS = "the remaining jobs have no verdict"

_GIVEN_UP = f"the executor gave up its work, as Dask's does when it loses its scheduler, so {NO_MORE_VERDICTS}"
_TRIES_ALONE = 2
_CRASHED = Violation(Rule.JOB_CRASHED, "the job killed its worker each time it was run, so there is no verdict")

_Sent = tuple[Chunk, Future[Reply | None]]


def _is_a(error: BaseException, *names: str) -> bool:
    """By name, so that Dask need not be imported."""
    return any(kind.__name__ in names for kind in type(error).__mro__)


def is_death(error: BaseException) -> bool:
    """Whether a worker died with the work, which may then be tried again."""
    return _is_a(error, "WorkerDied", "KilledWorker", "BrokenExecutor")


class Spread(Generic[R]):
    def __init__(
        self,
        task: Task,
        trust: Callable[[], TrustState],
        validation_time: Callable[[], ValidationTime],
        finish: Callable[[Validation], R],
        count: int,
        executor: Executor | None,
    ) -> None:
        self._trust, self._moment, self._finish, self._count = trust, validation_time, finish, count
        self._task = task
        self._token = os.urandom(16)
        self._window = 2 * count + 2
        self._digest = b""  # of the trust files that were last sent
        self._to_brief = 0  # how many more chunks go with a briefing
        self._pool: WorkerPool | None = None
        self._executor = executor or self._own_pool()

    def _own_pool(self) -> Executor:
        self._pool = self._pool or WorkerPool(self._count)
        return self._pool

    def close(self) -> None:
        if self._pool:
            self._pool.shutdown()

    def run(self, feed: Feed, sizes: Iterator[int]) -> Iterator[list[R]]:
        pending: deque[_Sent] = deque()
        try:
            while pending or not feed.is_spent:
                feed.woken.clear()
                while len(pending) < self._window and (items := feed.take(next(sizes))):
                    pending.append(self._send(items, self._moment()))
                    pending[-1][1].add_done_callback(lambda _: feed.woken.set())
                if pending and pending[0][1].done():
                    yield self._collect(*pending.popleft())
                elif any(future.cancelled() for _, future in pending) and not pending[0][1].done():
                    raise InternalError(_GIVEN_UP)  # Dask never ends a future whose result was on its way
                elif pending or not feed.is_spent:
                    feed.woken.wait()
        finally:
            for _, future in pending:
                future.cancel()

    def _send(self, items: list[object], validation_time: ValidationTime) -> _Sent:
        trust = self._trust()
        if trust.generation.digest != self._digest:
            self._digest, self._to_brief = trust.generation.digest, self._window
        config = None
        if self._to_brief:
            self._to_brief -= 1
            level = log.getEffectiveLevel()
            config = WorkerConfig(Plan(self._task, trust.params, self._finish, level, this_process()), trust.files)
        chunk = Chunk(self._token, trust.generation, validation_time, items)
        try:
            return chunk, self._executor.submit(run_chunk, chunk, config)
        except BrokenExecutor:  # the caller's pool lost a worker and takes no more work
            self._executor, self._digest = self._own_pool(), b""
            return self._send(items, validation_time)
        except Exception as error:
            if not _is_a(error, "ClosedClientError"):
                raise
            refused: Future[Reply | None] = Future()  # so that it fails in its turn, after the verdicts before it
            refused.cancel()
            return chunk, refused

    def _results(self, chunk: Chunk, future: Future[Reply | None]) -> list[R] | None:
        """None if the worker died."""
        try:
            while (reply := future.result()) is None:
                self._to_brief = self._window
                _, future = self._send(chunk.items, chunk.validation_time)
        except CancelledError as error:
            raise InternalError(_GIVEN_UP) from error
        except Exception as error:
            if is_death(error):
                return None
            raise
        for name, level, message in reply.logged:
            logging.getLogger(name).log(level, "%s", message)
        return cast("list[R]", reply.results)

    def _collect(self, chunk: Chunk, future: Future[Reply | None]) -> list[R]:
        return self._results(chunk, future) or [self._alone(item, chunk.validation_time) for item in chunk.items]

    def _alone(self, item: object, validation_time: ValidationTime) -> R:
        for _ in range(_TRIES_ALONE):
            if results := self._results(*self._send([item], validation_time)):
                return results[0]
        return self._finish(without_verdict(self._task, item, _CRASHED))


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
        finish: Callable[[Validation], R],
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
            for group in validate(self.task, self.trust(), self.validation_time(), items):
                yield list(map(self.finish, group))
            now = time.monotonic()
            busy_since = busy_since or now  # not counting the first, which validates the upper CAs
            if now - busy_since > seconds:
                return
