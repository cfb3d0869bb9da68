"""Runs a batch on a Dask cluster, and says in one sentence why when it cannot."""

from __future__ import annotations

import asyncio
import contextlib
import logging
import pickle
import pkgutil
import threading
import time
import uuid
import warnings
from collections.abc import Awaitable, Callable, Iterator
from concurrent.futures import Executor, Future
from functools import partial
from typing import TYPE_CHECKING

from ..errors import ConfigurationError, InternalError
from ..rules.catalogue import Rule
from ..support import VERSION
from ..trust.loader import TrustState, ValidationParams
from ..trust.store import Generation, TrustFiles
from .dispatcher import NO_MORE_VERDICTS, is_death

if TYPE_CHECKING:
    from distributed import Client


ANSWER_SECONDS = 20.0  # for any answer from the scheduler
WORKER_SECONDS = 60.0  # for a worker when there is none: long enough for a supervisor to start one
POLL_SECONDS = 1.0

_NOISY = ("dask", "distributed", "tornado", "asyncio")
_ITS_VERSION = "rpkicms:__version__"  # for pkgutil.resolve_name, which a machine without rpkicms can run too
_SCHEDULER_LOST = "the connection to its scheduler was lost"


class _Unusable(Exception):
    """Its text is the cause, as a clause about the cluster."""

    def __init__(self, cause: str, rule: Rule = Rule.CONFIG_VALUE) -> None:
        super().__init__(cause)
        self.rule = rule


class _Sealed:
    """Unpickling it makes the call. So a worker that cannot import rpkicms fails one task, with an ordinary error.

    If Dask itself met our names in a task, such a worker would drop its connection and give no cause.
    """

    def __init__(self, call: Callable[[], object]) -> None:
        self._call = pickle.dumps(call)

    def __reduce__(self) -> tuple[Callable[[str, bytes], object], tuple[str, bytes]]:
        return _unseal, (VERSION, self._call)


def _unseal(version: str, call: bytes) -> object:
    """Runs on a worker, which may have joined at any time. Another version may judge by other rules."""
    if version != VERSION:
        raise InternalError(f"it has rpkicms {VERSION}, not {version}")
    return pickle.loads(call)()


def _try_trust(params: ValidationParams, generation: Generation, files: TrustFiles) -> None:
    """Runs on each worker."""
    TrustState(params, generation, files)


def _described(error: object) -> str:
    return " ".join(str(error).split()) or type(error).__name__


def _check_version(who: str, found: object) -> None:
    if isinstance(found, ModuleNotFoundError) and found.name == "rpkicms":
        raise _Unusable(f"rpkicms is not installed on {who}")
    if isinstance(found, Exception):
        raise _Unusable(f"{who} cannot import rpkicms ({_described(found)})")
    if found != VERSION:
        raise _Unusable(f"{who} has rpkicms {found}, not {VERSION}")


class _Cluster(Executor):
    """Dask's own executor waits for ever for a worker, and for a result that was on its way when the scheduler died.

    It is made in the client's event loop, and its coroutines run there. `submit` is for other threads.
    """

    def __init__(self, client: Client, address: str, trust: TrustState) -> None:
        self._client, self._address = client, address
        self._settings = trust.params, trust.generation, trust.files
        self._loop = asyncio.get_running_loop()
        self._unfinished = 0
        self._cause = ""  # of the first failure
        self._explaining = asyncio.Lock()
        self._lost = asyncio.create_task(self._until_lost())

    async def start(self) -> int:
        """Gives the number of threads."""
        return await self._unless_lost(self._start())

    def submit[**P, T](self, fn: Callable[P, T], /, *args: P.args, **kwargs: P.kwargs) -> Future[T]:
        task = pickle.dumps(_Sealed(partial(fn, *args, **kwargs)))
        return asyncio.run_coroutine_threadsafe(self._run(task), self._loop)

    async def _threads(self) -> int:
        threads: dict[str, int] = await self._client.nthreads()  # type: ignore[no-untyped-call]
        return sum(threads.values())

    async def _until_lost(self) -> str:
        """Gives the cause. A cluster that has nothing to do may be without workers for any time."""
        last_had_workers = time.monotonic()
        while self._client.status == "running":
            try:
                threads = await asyncio.wait_for(self._threads(), ANSWER_SECONDS)
            except TimeoutError:
                return f"its scheduler has not answered for {ANSWER_SECONDS:g} seconds"
            except Exception:
                break
            if threads or not self._unfinished:
                last_had_workers = time.monotonic()
            elif time.monotonic() - last_had_workers > WORKER_SECONDS:
                return f"it lost every worker and none joined within {WORKER_SECONDS:g} seconds"
            await asyncio.sleep(POLL_SECONDS)
        return _SCHEDULER_LOST

    async def _unless_lost[T](self, work: Awaitable[T]) -> T:
        task = asyncio.ensure_future(work)
        try:
            either: list[asyncio.Future[T] | asyncio.Future[str]] = [task, self._lost]
            await asyncio.wait(either, return_when=asyncio.FIRST_COMPLETED)
            if not task.done():
                raise _Unusable(self._lost.result())
            return task.result()
        finally:
            task.cancel()

    async def _start(self) -> int:
        try:
            found = await self._client.run_on_scheduler(pkgutil.resolve_name, _ITS_VERSION)  # type: ignore[no-untyped-call]
        except (ImportError, AttributeError) as error:
            found = error
        _check_version("its scheduler", found)
        # An adaptive cluster starts a worker only for a task.
        deadline, bait = time.monotonic() + WORKER_SECONDS, self._client.submit(int, pure=False)
        while not (threads := await self._threads()):
            if time.monotonic() > deadline:
                raise _Unusable(f"it has no worker and none joined within {WORKER_SECONDS:g} seconds")
            await asyncio.sleep(POLL_SECONDS)
        await self._check_workers()
        del bait
        return threads

    async def _ask_workers(self, function: Callable[..., object], *arguments: object) -> dict[str, object]:
        """Each one's result or exception. A worker that cannot be reached is leaving, which does no harm."""
        answers: dict[str, object] = await self._client.run(function, *arguments, on_error="return")
        return {f"the worker {name}": answer for name, answer in answers.items() if not isinstance(answer, OSError)}

    async def _check_workers(self) -> None:
        for who, found in (await self._ask_workers(pkgutil.resolve_name, _ITS_VERSION)).items():
            _check_version(who, found)
        for who, error in (await self._ask_workers(_try_trust, *self._settings)).items():
            if isinstance(error, ConfigurationError):
                raise _Unusable(f"on {who}, {error.message}", Rule.CONFIG_TRUST)
            if isinstance(error, Exception):
                raise _Unusable(f"{who} has another build of rpkicms, or a broken one ({_described(error)})")

    async def _run[T](self, task: bytes) -> T:
        self._unfinished += 1
        try:
            key = f"rpkicms-{uuid.uuid4().hex}"
            result: Awaitable[T] = self._client.submit(pickle.loads, task, key=key)
            return await self._unless_lost(result)
        except Exception as error:
            if is_death(error):
                raise
            async with self._explaining:
                self._cause = self._cause or await self._explain(error)
            raise InternalError(
                f"the Dask cluster at {self._address} failed: {self._cause}, so {NO_MORE_VERDICTS}"
            ) from error
        finally:
            self._unfinished -= 1

    async def _explain(self, error: Exception) -> str:
        """An error does not say which machine it came from, so the cluster is asked."""
        if isinstance(error, _Unusable):
            return str(error)
        try:
            await self._unless_lost(self._check_workers())
        except _Unusable as cause:
            return str(cause)
        except Exception:
            return _SCHEDULER_LOST
        return f"a task ended with {type(error).__name__} ({_described(error)})"


def _silence_dask() -> None:
    """For the rest of the process, since Dask still logs as it is torn down. Some of its loggers have own levels."""
    for name in (*_NOISY, *logging.root.manager.loggerDict):
        if name.partition(".")[0] in _NOISY:
            logging.getLogger(name).setLevel(logging.CRITICAL + 1)
    warnings.filterwarnings("ignore", module=rf"({'|'.join(_NOISY)})\b")


async def _serve(
    kind: type[Client], address: str, trust: TrustState, started: Future[tuple[Executor, int]], ended: Future[None]
) -> None:
    """The client's whole life. Its own timeout does not cover a peer that accepts a connection and says nothing."""
    unusable = f"the Dask cluster at {address} is unusable"
    client = None
    try:
        client = kind(address, timeout=ANSWER_SECONDS, set_as_default=False, asynchronous=True)
        await asyncio.wait_for(client, ANSWER_SECONDS + POLL_SECONDS)
        cluster = _Cluster(client, address, trust)
        started.set_result((cluster, await cluster.start()))
        await asyncio.wrap_future(ended)
    except _Unusable as cause:
        started.set_exception(ConfigurationError(cause.rule, f"{unusable}: {cause}"))
    except Exception as error:  # of any type, if what listens there is not a scheduler
        why = f"no answer in {ANSWER_SECONDS:g} seconds" if isinstance(error, asyncio.TimeoutError) else error
        message = f"{unusable}: its scheduler cannot be reached ({_described(why)})"
        started.set_exception(ConfigurationError(Rule.CONFIG_VALUE, message))
    if client is not None:
        with contextlib.suppress(Exception):  # a scheduler that is gone needs no goodbye
            await client.close(timeout=POLL_SECONDS)  # type: ignore[no-untyped-call]


@contextlib.contextmanager
def connect(address: str, trust: TrustState) -> Iterator[tuple[Executor, int]]:
    """Gives an executor and its number of threads, or raises ConfigurationError.

    If the cluster fails later, the executor's futures raise InternalError.
    """
    try:
        from distributed import Client
    except ImportError:
        raise ConfigurationError(Rule.CONFIG_VALUE, '--scheduler needs Dask: install the "dask" extra') from None
    if not address:  # Dask would start a cluster of its own
        raise ConfigurationError(Rule.CONFIG_VALUE, "the address of the Dask scheduler is empty")
    _silence_dask()
    started: Future[tuple[Executor, int]] = Future()
    ended: Future[None] = Future()
    thread = threading.Thread(target=asyncio.run, args=[_serve(Client, address, trust, started, ended)], daemon=True)
    thread.start()
    try:
        yield started.result()
    finally:
        ended.set_result(None)
        if started.done():  # or else this is an interruption, which should not wait for the cluster
            thread.join(ANSWER_SECONDS)
