"""Many verdicts, in order and in bounded memory: in this process, on worker processes or on any executor."""

import logging
import math
import os
import re
import sys
import time
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import BrokenExecutor, CancelledError, Executor, Future
from contextlib import closing
from itertools import repeat, takewhile
from typing import NamedTuple, cast

from ..errors import InternalError
from ..pipeline import Task, Validation, without_verdict
from ..rules.catalogue import Rule
from ..rules.violations import Violation
from ..support import log
from ..support.interruptions import unless_alarm
from ..support.options import wants_flags
from ..support.times import ValidationTime
from ..trust.loader import TrustState
from .feeds import CHUNK_ITEMS, LARGE_CHUNK_ITEMS, Feed, prepare_job
from .worker import Chunk, Reply, WorkerConfig, answer, run_chunk, this_process

NO_MORE_VERDICTS = "the remaining jobs have no verdict"

_GIVEN_UP = f"the executor gave up its work, as Dask's does when it loses its scheduler, so {NO_MORE_VERDICTS}"
_TRIES_ALONE = 2
_CRASHED = Violation(Rule.JOB_CRASHED, "the job killed its worker each time it was run, so there is no verdict")

_WORTH_WORKERS = 0.25  # seconds of unbroken work, after which starting workers pays
_PAUSE = 0.002  # seconds without a job that count as a break in the work


class _Sent(NamedTuple):
    chunk: Chunk
    future: Future[Reply | None]


def _is_a(error: BaseException, *names: str) -> bool:
    """By name, so that Dask need not be imported."""
    return any(kind.__name__ in names for kind in type(error).__mro__)


def is_death(error: BaseException) -> bool:
    """Whether a worker died with the work, which may then be tried again."""
    return _is_a(error, "WorkerDied", "KilledWorker", "BrokenExecutor")


def usable_cores() -> int:
    """Gives the number of cores that this process may run on, or its cgroup's quota if that is lower."""
    cores = os.process_cpu_count() or 1
    try:
        with open("/sys/fs/cgroup/cpu.max") as file:
            quota, period = map(int, file.read().split())
    except unless_alarm(OSError, ValueError):  # there is no such file, or the quota is "max"
        return cores
    return max(1, min(cores, math.ceil(quota / period)))


def _can_start_processes() -> bool:
    """Under uWSGI, or in a frozen application, `sys.executable` would start the host again."""
    program = sys.executable or ""
    is_python = re.fullmatch(r"(platform-)?python[\d.]*[a-z]{0,2}(-dbg)?", os.path.basename(program))
    return bool(is_python) and os.access(program, os.X_OK) and not getattr(sys, "frozen", False)


def _chunk_sizes(full: int) -> Iterator[int]:
    """Chunks start small, so that the first verdict comes soon and a few slow jobs are spread too."""
    size = 1
    while True:
        yield from repeat(size, 4)
        size = min(2 * size, full)


class Batch[R]:
    """One run. `finish` turns each validation into the result, in the process that did the work.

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
    ) -> Generator[list[R]]:
        """Gives the results in groups. With `workers` None, workers start once the batch proves big enough."""
        count = workers or usable_cores()
        # Such items may be bound to the caller's thread, as a cursor is. They leave it only to go to processes.
        is_bound = self._may_block and not self._read_ahead
        stays_here = executor is None and (count == 1 or (is_bound and not _can_start_processes()))
        if stays_here and workers not in (None, 1):
            log.warning("no worker is used: sys.executable is not Python, and threads need the jobs as a list")
        one_by_one = stays_here and is_bound
        threaded = self._may_block and not one_by_one
        if stays_here:
            seconds_here = math.inf
        elif executor is None and workers is None:
            seconds_here = _WORTH_WORKERS
        else:
            seconds_here = None

        prepared = (prepare_job(item, self.task, portable=threaded or not stays_here) for item in items)
        fetches = self.task.fetch is not None
        full = LARGE_CHUNK_ITEMS if fetches or executor else CHUNK_ITEMS
        sizes = repeat(1) if one_by_one else repeat(full) if fetches else _chunk_sizes(full)
        feed = Feed(prepared, full, threaded, fetches)
        with closing(feed), closing(_Workers(self, count, executor)) as helpers:
            yield from self._dispatch(feed, sizes, helpers, seconds_here)
        if feed.failure:  # only now, so that it costs none of the verdicts before it
            raise feed.failure

    def _dispatch(
        self, feed: Feed, sizes: Iterator[int], workers: _Workers[R], seconds_here: float | None
    ) -> Iterator[list[R]]:
        """Runs chunks in this process until it has been busy for `seconds_here`, and sends the rest to the workers."""
        busy_since = None
        while workers.pending or not feed.is_spent:
            feed.woken.clear()
            items = feed.take(next(sizes)) if workers.has_room() else []
            if items and seconds_here is not None:
                yield from run_chunk(self.task, self.trust(), self.validation_time(), items, self.finish)
                now = time.monotonic()
                busy_since = busy_since or now  # the first chunk does not count, because it validates the upper CAs
                if now - busy_since > seconds_here:
                    seconds_here = None
            elif items:
                workers.send(items, self.validation_time(), on_done=feed.woken.set)
            elif workers.has_results():
                yield workers.next_results()
            elif (workers.pending or not feed.is_spent) and not feed.woken.wait(_PAUSE):
                busy_since = None
                feed.woken.wait()


class _Workers[R]:
    """Sends chunks to the caller's executor, or to a pool that starts when first needed. Results come back in order."""

    def __init__(self, batch: Batch[R], count: int, executor: Executor | None) -> None:
        self.pending: deque[_Sent] = deque()
        self._batch, self._count, self._executor = batch, count, executor
        self._pool: Executor | None = None
        self._has_threads = self._is_closed = False
        self._token = os.urandom(16)
        self._most_pending = 2 * count + 2
        self._sent_digest = b""  # of the trust files that were last sent
        self._configs_to_send = 0  # how many more chunks go with a WorkerConfig

    def has_room(self) -> bool:
        return len(self.pending) < self._most_pending

    def send(self, items: list[object], validation_time: ValidationTime, on_done: Callable[[], None]) -> None:
        sent = self._submit(items, validation_time)
        self.pending.append(sent)
        sent.future.add_done_callback(lambda _: on_done())

    def has_results(self) -> bool:
        """Whether the oldest chunk is done."""
        is_given_up = any(sent.future.cancelled() for sent in self.pending)
        if self.pending and self.pending[0].future.done():
            return True
        if is_given_up:  # Dask never ends a future whose result was on its way
            raise InternalError(_GIVEN_UP)
        return False

    def next_results(self) -> list[R]:
        sent = self.pending.popleft()
        return self._wait_for(sent) or self._run_again(sent.chunk.items, sent.chunk.validation_time)

    def close(self) -> None:
        self._is_closed = True
        for sent in self.pending:
            sent.future.cancel()
        if self._pool:
            self._pool.shutdown()

    def _new_pool(self) -> Executor:
        from .pool import WorkerPool, WorkerThreads  # slow to load

        self._has_threads = not _can_start_processes()
        if self._has_threads:  # They gain too, because libcrypto runs without the GIL.
            log.info("the workers are threads, since sys.executable is not Python: %r", sys.executable)
        return (WorkerThreads if self._has_threads else WorkerPool)(self._count)

    def _run_in_thread(self, trust: TrustState, chunk: Chunk) -> Reply | None:
        """It shares the caller's caches. A thread cannot be killed, so it ends with the group that it is working on."""
        groups = run_chunk(self._batch.task, trust, chunk.validation_time, chunk.items, self._batch.finish)
        return Reply([result for group in takewhile(lambda _: not self._is_closed, groups) for result in group], [])

    def _submit(self, items: list[object], validation_time: ValidationTime) -> _Sent:
        trust = self._batch.trust()
        chunk = Chunk(self._token, trust.generation, validation_time, items)
        if self._executor is None:
            self._executor = self._pool = self._pool or self._new_pool()
        if self._has_threads:
            return _Sent(chunk, self._executor.submit(self._run_in_thread, trust, chunk))
        if trust.generation.digest != self._sent_digest:
            self._sent_digest, self._configs_to_send = trust.generation.digest, self._most_pending
        config = None
        if self._configs_to_send:
            self._configs_to_send -= 1
            config = WorkerConfig(
                task=self._batch.task,
                params=trust.params,
                files=trust.files,
                finish=self._batch.finish,
                log_level=log.getEffectiveLevel(),
                wants_flags=wants_flags.get(),
                caller=this_process(),
            )
        try:
            return _Sent(chunk, self._executor.submit(answer, chunk, config))
        except BrokenExecutor:  # the caller's pool lost a worker and takes no more work, so our own takes over
            self._executor, self._sent_digest = None, b""
            return self._submit(items, validation_time)
        except Exception as error:
            if not _is_a(error, "ClosedClientError"):
                raise
            refused: Future[Reply | None] = Future()  # so that it fails in its turn, after the verdicts before it
            refused.cancel()
            return _Sent(chunk, refused)

    def _wait_for(self, sent: _Sent) -> list[R] | None:
        """Gives None if the worker died."""
        try:
            reply = sent.future.result()
            while reply is None:  # that worker lacks the WorkerConfig
                self._configs_to_send = self._most_pending
                reply = self._submit(sent.chunk.items, sent.chunk.validation_time).future.result()
        except CancelledError as error:
            raise InternalError(_GIVEN_UP) from error
        except Exception as error:
            if is_death(error):
                return None
            raise
        for name, level, message in reply.logged:
            logging.getLogger(name).log(level, "%s", message)
        return cast("list[R]", reply.results)

    def _run_again(self, items: list[object], validation_time: ValidationTime) -> list[R]:
        """For items with which a worker has died. If they kill again, they are halved to find the one that does."""
        for _ in range(_TRIES_ALONE if len(items) == 1 else 1):
            if results := self._wait_for(self._submit(items, validation_time)):
                return results
        if len(items) == 1:
            return [self._batch.finish(without_verdict(self._batch.task, items[0], _CRASHED))]
        half = len(items) // 2
        return self._run_again(items[:half], validation_time) + self._run_again(items[half:], validation_time)
