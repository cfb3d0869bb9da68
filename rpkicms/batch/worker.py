"""The worker's side of a batch, on any executor. A worker reads no trust file and has no timer of its own."""

import gc
import logging
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple

from ..errors import ConfigurationError
from ..pipeline import Task, Validation, validate
from ..support import log
from ..support.locks import lock_for
from ..support.options import naming_flags
from ..support.times import ValidationTime
from ..trust.loader import TrustState, ValidationParams
from ..trust.store import Generation, TrustFiles

_KEPT = 4  # the most batches, and the most generations of trust, that a worker remembers


def run_chunk[R](
    task: Task, trust: TrustState, time: ValidationTime, items: list[object], finish: Callable[[Validation], R]
) -> Iterator[list[R]]:
    """Gives the results a group at a time. Every job of a batch comes through here, in whichever process."""
    for group in validate(task, trust, time, items):
        if task.evidence_in:
            from ..pipeline.batch_evidence import save_all  # rarely needed

            save_all(group, task, trust, time)
        yield [finish(validation) for validation in group]


class Chunk(NamedTuple):
    token: bytes  # names the batch
    generation: Generation
    validation_time: ValidationTime
    items: list[object]


class WorkerConfig(NamedTuple):
    """All else that a worker needs for a chunk. It is sent only while some worker may lack it."""

    task: Task
    params: ValidationParams
    files: TrustFiles
    finish: Callable[[Validation], object]
    log_level: int
    wants_flags: bool  # whether messages name the command's flags, and not the library's arguments
    caller: tuple[str, int]  # its host and process


class Reply(NamedTuple):
    results: list[object]
    logged: list[tuple[str, int, str]]  # logger, level and message

    def __reduce__(self) -> tuple[object, ...]:
        from . import wire  # Only a worker needs it.

        return _reply_from, (wire.dumps(self.results), self.logged)


def _reply_from(results: bytes, logged: list[tuple[str, int, str]]) -> Reply:
    import pickle

    return Reply(pickle.loads(results), logged)


_configs: dict[bytes, WorkerConfig] = {}  # by token
_trusts: dict[bytes, TrustState] = {}  # by the id of the generation


def this_process() -> tuple[str, int]:
    return os.uname().nodename, os.getpid()


def _keep[K, V](kept: dict[K, V], key: K, value: V) -> V:
    """Files the value as the most recently used, and forgets the least."""
    kept.pop(key, None)
    kept[key] = value
    while len(kept) > _KEPT:
        del kept[next(iter(kept))]
    return value


def answer(chunk: Chunk, sent_config: WorkerConfig | None) -> Reply | None:
    """Runs on a worker. It gives None to ask for the chunk again, with a WorkerConfig."""
    with lock_for(answer):  # the workers may be threads
        config = sent_config or _configs.get(chunk.token)
        if config is None:
            return None
        _keep(_configs, chunk.token, config)
        trust = _trust_for(chunk.generation, config.params, sent_config.files if sent_config else None)
    if trust is None:
        return None
    with _collecting_logs(config) as logged, naming_flags(config.wants_flags):
        groups = run_chunk(config.task, trust, chunk.validation_time, chunk.items, config.finish)
        return Reply([result for group in groups for result in group], logged)


def _trust_for(generation: Generation, params: ValidationParams, files: TrustFiles | None) -> TrustState | None:
    """Gives None if this worker has never been sent the trust files of that generation."""
    if generation.problem:
        return TrustState.unusable(params, generation.problem)
    if generation.id in _trusts:
        return _keep(_trusts, generation.id, _trusts[generation.id])
    earlier = [trust for trust in _trusts.values() if trust.params == params]
    files = next((trust.files for trust in earlier if trust.generation.digest == generation.digest), files)
    if files is None:
        return None
    try:
        trust = TrustState(params, generation, files, earlier[-1] if earlier else None)
    except ConfigurationError as error:
        return TrustState.unusable(params, f"the trust settings are unusable on a worker: {error.message}")
    return _keep(_trusts, generation.id, trust)


# The threads that a chunk's work starts inherit this, and those of other chunks do not.
_collector: ContextVar[logging.Handler] = ContextVar("collector")


class _Collector(logging.Handler):
    def __init__(self) -> None:
        super().__init__()
        self.logged: list[tuple[str, int, str]] = []

    def emit(self, record: logging.LogRecord) -> None:
        if _collector.get(None) is self:
            self.logged.append((record.name, record.levelno, record.getMessage()))


@contextmanager
def _collecting_logs(config: WorkerConfig) -> Iterator[list[tuple[str, int, str]]]:
    """Collects what is logged, for the caller's handlers, if the caller is listening and is another process."""
    collector = _Collector()
    if config.log_level <= logging.INFO and config.caller != this_process():
        log.setLevel(config.log_level)
        log.propagate = False
        log.addHandler(collector)
    token = _collector.set(collector)
    try:
        yield collector.logged
    finally:
        _collector.reset(token)
        log.removeHandler(collector)


def tune_collector() -> None:
    """Makes the garbage collector run rarely. By default it would walk each group's objects again and again."""
    gc.freeze()
    gc.set_threshold(50_000, 200, 100)
