"""Many verdicts, in order and in bounded memory: in this process, on worker processes or on any executor."""

from __future__ import annotations

import os
import pickle
import time
from collections import OrderedDict, deque
from collections.abc import Callable, Generator, Iterable, Iterator
from dataclasses import replace
from functools import partial
from hashlib import sha256
from typing import TYPE_CHECKING, Any, Generic, NamedTuple, TypeVar

from .. import jobs
from ..inputs import sources
from ..jobs import Job, JobLine, Prepared
from ..pipeline.engine import Engine
from ..pipeline.procedures import Procedure, refused
from ..pipeline.setup import Settings
from ..pipeline.steps import Steps, abreast, at_once
from ..rules.catalogue import Rule
from ..rules.faults import Fault, Refusal
from ..support.times import Moment
from ..verdict import Verdict

if TYPE_CHECKING:
    from concurrent.futures import Executor, Future

R = TypeVar("R")

_CHUNK_ITEMS = 256
_CHUNK_BYTES = 2_000_000
_WORTH_WORKERS = 0.25  # seconds of unbroken work, after which starting workers pays
_TRIES_ALONE = 2
_KEPT_IN_WORKER = 4  # plans, and engines


class Pause:
    """Among the items, says that the next one is not ready, so all the results before it must come out."""


PAUSE = Pause()


class Plan(NamedTuple):
    """All that a worker needs for a batch but its items. It is sent once to each."""

    settings: Settings
    version: int  # counts explicit refreshes, which workers must follow
    procedure: Procedure
    finish: Callable[[Verdict], Any]
    base: str | None


class _Chunk(NamedTuple):
    items: list[Any]
    moment: Moment


class _Refused(NamedTuple):
    """An item that failed before it could be sent."""

    verdict: Verdict


def usable_cores() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    try:
        with open("/sys/fs/cgroup/cpu.max") as file:
            quota, period = map(int, file.read().split())
        return max(1, min(cores, -(-quota // period)))
    except (OSError, ValueError):
        return cores


def _failed(item: Any, error: Exception) -> Verdict:
    message = f"rpkicms failed, so there is no verdict: {type(error).__name__}: {error}"
    return refused(item, Fault(Rule.JOB_INTERNAL, message))


def _start(engine: Engine, plan: Plan, item: Any, moment: Moment) -> Steps:
    try:
        return at_once(item.verdict) if type(item) is _Refused else plan.procedure(engine, item, moment, plan.base)
    except Exception as error:
        return at_once(_failed(item, error))


def _judge(engine: Engine, plan: Plan, chunk: _Chunk) -> Iterator[list[Any]]:
    work = ((item, _start(engine, plan, item, chunk.moment)) for item in chunk.items)
    for verdicts in abreast(work, _failed):
        yield list(map(plan.finish, verdicts))


# The worker's side

_plans: OrderedDict[str, tuple[Engine, Plan]] = OrderedDict()
_engines: OrderedDict[bytes, Engine] = OrderedDict()


def _keep(kept: OrderedDict[Any, Any], key: Any, value: Any) -> None:
    kept[key] = value
    while len(kept) > _KEPT_IN_WORKER:
        kept.popitem(last=False)


def install(token: str, plan: Plan) -> tuple[Engine, Plan]:
    """Batches with the same settings share an engine, and so its validated issuers."""
    key = sha256(pickle.dumps((plan.settings, plan.version))).digest()
    engine = _engines.get(key) or Engine(plan.settings)
    _keep(_engines, key, engine)
    _keep(_plans, token, (engine, plan))
    return engine, plan


def _prepare(token: str, plan: Plan) -> None:
    install(token, plan)


def run_chunk(token: str, plan: Plan | None, chunk: _Chunk) -> list[Any] | None:
    """None asks to be sent the plan."""
    ready = _plans.get(token) or (plan and install(token, plan))
    return [result for group in _judge(*ready, chunk) for result in group] if ready else None


# The caller's side


def _size(item: Any) -> int:
    """Roughly what it adds to a message."""
    if isinstance(item, str):
        return 0
    if isinstance(item, JobLine):
        return len(item.text or b"")
    return item.size if isinstance(item, Prepared) else len(item) if isinstance(item, bytes) else 0


def _until_failure(items: Iterable[Any], failure: list[Exception]) -> Iterator[Any]:
    try:
        yield from items
    except Exception as error:
        failure.append(error)


def _is_death(error: BaseException) -> bool:
    """By name, so that neither our pool nor Dask need be imported."""
    return any(kind.__name__ in ("WorkerDied", "KilledWorker", "BrokenExecutor") for kind in type(error).__mro__)


class Batch(Generic[R]):
    """One run. `finish` turns each verdict into the result, in the worker.

    A batch is judged as of its start. One that is `endless`, fed by another program, follows the clock.
    Without `read_ahead`, a run in this process takes no item before the last verdict is consumed.
    """

    def __init__(
        self,
        engine: Engine,
        procedure: Procedure,
        finish: Callable[[Verdict], R],
        *,
        endless: bool = False,
        read_ahead: bool = True,
    ) -> None:
        self._engine = engine
        self.plan = Plan(engine.settings, engine.version, procedure, finish, None)
        self.token = os.urandom(16).hex()
        self._endless = endless
        self._read_ahead = read_ahead
        self._began = time.time_ns()
        self._start = engine.now()._replace(began=self._began)
        self._pool: Executor | None = None
        self._executor: Executor

    def _moment(self) -> Moment:
        if not self._endless:
            return self._start
        interval = int(min(self._engine.settings.refresh_interval, 1e9) * 1e9) or 1
        now = time.time_ns()
        return self._engine.now()._replace(began=now - (now - self._began) % interval)

    def for_export(self) -> Plan:
        """Makes the plan stand alone: with the trust files' contents, and this process's directory."""
        settings = self.plan.settings
        if settings.files:
            settings = settings._replace(files=self._engine.current_files())
        self.plan = self.plan._replace(settings=settings, base=sources.working_directory())
        return self.plan

    def run(
        self, items: Iterable[Any], workers: int | None = 1, executor: Executor | None = None
    ) -> Generator[list[R], None, None]:
        """Gives the results in groups. With `workers` None, processes start once the batch proves big enough."""
        failure: list[Exception] = []
        yield from self._run(_until_failure(items, failure), workers, executor)
        if failure:  # only now, so that it costs none of the verdicts before it
            raise failure[0]

    def _run(
        self, remaining: Iterator[Any], workers: int | None, executor: Executor | None
    ) -> Generator[list[R], None, None]:
        count = workers or usable_cores()
        if executor is not None:
            self.for_export()
        elif count == 1 or workers is None:
            more = yield from self._inline(remaining, _WORTH_WORKERS if count > 1 else float("inf"))
            if not more:
                return
        try:
            self._executor = executor or self._own_pool(count)
            yield from self._spread(remaining, 2 * count + 2)
        finally:
            if self._pool:
                self._pool.shutdown()

    def _own_pool(self, count: int) -> Executor:
        from .workers import WorkerPool

        self._pool = self._pool or WorkerPool(count, partial(_prepare, self.token, self.plan))
        return self._pool

    def _inline(self, items: Iterator[Any], seconds: float) -> Generator[list[R], None, bool]:
        """True if it stopped early because it has been busy for `seconds`."""
        busy_since = None
        for chunk in self._chunks(items, _CHUNK_ITEMS if self._read_ahead else 1):
            if isinstance(chunk, Pause):
                busy_since = None
                continue
            yield from _judge(self._engine, self.plan, chunk)
            now = time.monotonic()
            busy_since = busy_since or now  # not counting the first, which validates the upper CAs
            if now - busy_since > seconds:
                return True
        return False

    def _portable(self, item: Any) -> Any:
        if isinstance(item, (str, bytes, JobLine, sources.Named, Pause)):
            return item
        try:
            if isinstance(item, Job):
                return jobs.prepare(item, self.plan.settings.rsm, self.plan.base)
            return jobs.portable_source(item)
        except Refusal as refusal:
            return _Refused(replace(refused(item, refusal.fault), id=None))

    def _chunks(self, items: Iterator[Any], most: int = _CHUNK_ITEMS) -> Iterator[_Chunk | Pause]:
        """They start small, so that the first verdict comes soon and a few slow jobs are spread too."""
        taken: list[Any] = []
        size = made = 0
        full = 1
        for item in items:
            if item is not PAUSE:
                taken.append(item)
                size += _size(item)
            if taken and (item is PAUSE or len(taken) >= full or size > _CHUNK_BYTES):
                yield _Chunk(taken, self._moment())
                taken, size, made = [], 0, made + 1
                full = min(2 * full, most) if made % 4 == 0 else full
            if item is PAUSE:
                yield PAUSE
        if taken:
            yield _Chunk(taken, self._moment())

    def _spread(self, items: Iterator[Any], window: int) -> Iterator[list[R]]:
        pending: deque[tuple[_Chunk, Future[Any]]] = deque()
        try:
            for chunk in self._chunks(map(self._portable, items)):
                if not isinstance(chunk, Pause):
                    pending.append((chunk, self._submit(chunk, None)))
                while pending and (chunk is PAUSE or len(pending) >= window or pending[0][1].done()):
                    yield self._collect(*pending.popleft())
            while pending:
                yield self._collect(*pending.popleft())
        finally:
            for _, future in pending:
                future.cancel()

    def _submit(self, chunk: _Chunk, plan: Plan | None) -> Future[Any]:
        from concurrent.futures import BrokenExecutor

        try:
            return self._executor.submit(run_chunk, self.token, plan, chunk)
        except BrokenExecutor:  # the caller's pool lost a worker and takes no more work
            self._executor = self._own_pool(usable_cores())
            return self._submit(chunk, plan)

    def _result(self, chunk: _Chunk, future: Future[Any]) -> list[R] | None:
        """None if the worker died."""
        try:
            results: list[R] | None = future.result()
            return self._submit(chunk, self.plan).result() if results is None else results
        except Exception as error:
            if _is_death(error):
                return None
            raise

    def _collect(self, chunk: _Chunk, future: Future[Any]) -> list[R]:
        results = self._result(chunk, future)
        return [self._alone(item, chunk.moment) for item in chunk.items] if results is None else results

    def _alone(self, item: Any, moment: Moment) -> R:
        chunk = _Chunk([item], moment)
        for _ in range(_TRIES_ALONE):
            if results := self._result(chunk, self._submit(chunk, None)):
                return results[0]
        message = "the job killed its worker each time it was run, so there is no verdict"
        result: R = self.plan.finish(refused(item, Fault(Rule.JOB_CRASHED, message)))
        return result
