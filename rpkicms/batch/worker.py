"""The worker's side of a batch, on any executor. A worker reads no trust file and has no timer of its own."""

import gc
import logging
import os
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NamedTuple, TypeVar

from ..errors import ConfigurationError
from ..pipeline import Task, Validation, validate
from ..support import log
from ..support.locks import KeyedLock
from ..support.times import ValidationTime
from ..trust.loader import TrustState, ValidationParams
from ..trust.store import Generation, TrustFiles

K = TypeVar("K")
V = TypeVar("V")

_KEPT = 4  # plans, and generations


class Plan(NamedTuple):
    """What is the same for a whole batch."""

    task: Task
    params: ValidationParams
    finish: Callable[[Validation], object]
    log_level: int
    caller: tuple[str, int]  # its host and process


class Chunk(NamedTuple):
    token: bytes  # names the plan
    generation: Generation
    validation_time: ValidationTime
    items: list[object]


class WorkerConfig(NamedTuple):
    """All else that a worker needs for a chunk. It is sent only while some worker may lack it."""

    plan: Plan
    files: TrustFiles


class Reply(NamedTuple):
    results: list[object]
    logged: list[tuple[str, int, str]]  # logger, level and message


_plans: dict[bytes, Plan] = {}
_trusts: dict[bytes, TrustState] = {}


def this_process() -> tuple[str, int]:
    return os.uname().nodename, os.getpid()


def _keep(kept: dict[K, V], key: K, value: V) -> V:
    kept.pop(key, None)
    kept[key] = value
    while len(kept) > _KEPT:
        del kept[next(iter(kept))]
    return value


def adopt(token: bytes, generation: Generation, config: WorkerConfig | None) -> tuple[Plan, TrustState] | None:
    """None if a briefing is needed. Raises ConfigurationError if the trust cannot be used on this machine."""
    with KeyedLock(adopt):
        if (plan := _plans.get(token) or (config and config.plan)) is None:
            return None
        _keep(_plans, token, plan)
        if generation.problem:
            return plan, TrustState.unusable(plan.params, generation.problem)
        if (trust := _trusts.get(generation.id)) is None:
            alike = [one for one in _trusts.values() if one.params == plan.params]
            holder = next((one for one in alike if one.generation.digest == generation.digest), config)
            if holder is None:
                return None
            trust = TrustState(plan.params, generation, holder.files, alike[-1] if alike else None)
        return plan, _keep(_trusts, generation.id, trust)


def run_chunk(chunk: Chunk, config: WorkerConfig | None) -> Reply | None:
    """None asks to be sent the chunk again, with a briefing."""
    try:
        adopted = adopt(chunk.token, chunk.generation, config)
    except ConfigurationError as error:
        problem = f"the trust settings are unusable on a worker: {error.message}"
        adopted = adopt(chunk.token, chunk.generation._replace(problem=problem), config)
    if adopted is None:
        return None
    plan, trust = adopted
    with _collecting_logs(plan) as logged:
        groups = validate(plan.task, trust, chunk.validation_time, chunk.items)
        return Reply([result for group in groups for result in map(plan.finish, group)], logged)


class _Collector(logging.Handler):
    def __init__(self) -> None:
        super().__init__()
        self.logged: list[tuple[str, int, str]] = []
        self._thread = threading.get_ident()

    def emit(self, record: logging.LogRecord) -> None:
        if record.thread == self._thread:
            self.logged.append((record.name, record.levelno, record.getMessage()))


@contextmanager
def _collecting_logs(plan: Plan) -> Iterator[list[tuple[str, int, str]]]:
    """For the caller's handlers, if it is listening and is another process."""
    logger, collector = log, _Collector()
    if plan.log_level <= logging.INFO and plan.caller != this_process():
        logger.setLevel(plan.log_level)
        logger.propagate = False
        logger.addHandler(collector)
    try:
        yield collector.logged
    finally:
        logger.removeHandler(collector)


def tune_collector() -> None:
    """A group's objects live long enough to be walked, in vain, by the default settings."""
    gc.freeze()
    gc.set_threshold(50_000, 200, 100)
