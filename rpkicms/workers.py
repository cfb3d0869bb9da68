"""An executor whose worker processes may die.

ProcessPoolExecutor fails every pending task when one worker dies, and can hang if that happens in the middle of
a reply. Here each worker has its own pipes and its own thread, so a death costs one task. Workers are fresh
interpreters: nothing is forked, and the caller's main module is not imported again.
"""

import contextlib
import os
import pickle
import select
import signal
import subprocess
import sys
import threading
from collections.abc import Callable
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from typing import Any

from .errors import InternalError
from .steps import tune_collector

_START = "import sys; sys.path[:] = sys.argv[1:]; from rpkicms.workers import serve; serve()"


class WorkerDied(Exception):
    pass


class _Worker:
    def __init__(self) -> None:
        home = os.path.dirname(os.path.dirname(os.path.abspath(__file__)))
        # In a session of its own, Ctrl-C reaches only the parent. Inherited descriptors keep /dev/fd/N usable.
        self.process = subprocess.Popen(
            [sys.executable, "-c", _START, *map(str, sys.path), home],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            start_new_session=True,
            close_fds=False,
        )
        self.ready = False

    def call(self, task: bytes) -> Any:
        requests, replies = self.process.stdin, self.process.stdout
        if requests is None or replies is None:
            raise InternalError("a worker process has no pipes")
        try:
            self.ready = self.ready or pickle.load(replies)
            requests.write(task)
            requests.flush()
            succeeded, value = pickle.load(replies)
        except (OSError, EOFError, pickle.UnpicklingError):
            self.close()
            if not self.ready and self.process.returncode > 0:
                raise InternalError(f"a worker process cannot start with {sys.executable}") from None
            raise WorkerDied from None
        if not succeeded:
            raise value
        return value

    def end(self) -> None:
        self.process.terminate()
        try:
            self.process.wait(2)
        except subprocess.TimeoutExpired:
            self.process.kill()
            self.process.wait()

    def close(self) -> None:
        self.end()
        for pipe in self.process.stdin, self.process.stdout:
            with contextlib.suppress(OSError):
                if pipe:
                    pipe.close()


class WorkerPool(Executor):
    def __init__(self, count: int, initializer: Callable[[], None]) -> None:
        self._first_task = pickle.dumps((initializer, (), {}))
        self._threads = ThreadPoolExecutor(count, "rpkicms")
        self._own = threading.local()
        self._lock = threading.Lock()
        self._workers: set[_Worker] = set()
        self._closed = False

    def submit(self, fn: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        return self._threads.submit(self._call, pickle.dumps((fn, args, kwargs)))

    def _call(self, task: bytes) -> Any:
        worker = getattr(self._own, "worker", None)
        with self._lock:
            if self._closed:
                raise WorkerDied
            if worker is None or worker.process.returncode is not None:
                self._workers.discard(worker)
                worker = self._own.worker = _Worker()
                self._workers.add(worker)
        if not worker.ready:
            worker.call(self._first_task)
        return worker.call(task)

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = True) -> None:
        """Always abandons what is unfinished, and always waits until the processes are gone."""
        with self._lock:
            self._closed = True
        for worker in self._workers:
            worker.end()
        self._threads.shutdown(cancel_futures=True)
        for worker in self._workers:
            worker.close()


def _end_with_parent(requests: int) -> None:
    watch = select.poll()
    watch.register(requests, select.POLLHUP)
    watch.poll()
    signal.pthread_kill(threading.main_thread().ident or 0, signal.SIGTERM)


def serve() -> None:
    requests, replies = open(os.dup(0), "rb"), open(os.dup(1), "wb", buffering=0)  # noqa: SIM115
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    tune_collector()
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # unwinds, so that a running rsync is ended too
    with contextlib.suppress(EOFError, BrokenPipeError, KeyboardInterrupt, pickle.UnpicklingError):
        threading.Thread(target=_end_with_parent, args=[requests.fileno()], daemon=True).start()
        reply: Any = True
        while True:
            unsent = memoryview(pickle.dumps(reply))
            while unsent:
                unsent = unsent[replies.write(unsent) :]
            function, args, kwargs = pickle.load(requests)
            try:
                reply = True, function(*args, **kwargs)
            except Exception as error:
                reply = False, error
    os._exit(0)
