"""Our own executors: one whose worker processes may die, and one of threads for where no process can start.

ProcessPoolExecutor fails every pending task when one worker dies, and can hang if that happens in the middle of
a reply. Here each worker has its own socket and its own thread, so a death costs one task. Workers are fresh
interpreters: nothing is forked, and the caller's main module is not imported again.
"""

import contextlib
import contextvars
import os
import pickle
import select
import signal
import socket
import subprocess
import sys
import threading
from collections import deque
from collections.abc import Callable
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from functools import partial
from typing import Any

from ..errors import InternalError
from ..support.interruptions import unless_alarm
from ..support.locks import brief_lock
from .worker import tune_collector

_START = "import sys; sys.path[:] = sys.argv[2:]; from rpkicms.batch.pool import serve; serve(int(sys.argv[1]))"


class WorkerDied(Exception):
    pass


class _Worker:
    def __init__(self) -> None:
        home = os.path.abspath(os.path.join(__file__, "..", "..", ".."))
        self._socket, theirs = socket.socketpair()
        self._socket.settimeout(None)
        self._replies = self._socket.makefile("rb")
        with theirs:
            theirs.set_inheritable(True)
            # In a session of its own, Ctrl-C reaches only the parent. It inherits standard input and the like,
            # so that /dev/stdin and /dev/fd/N mean what they mean here.
            self.process = subprocess.Popen(
                [sys.executable, "-c", _START, str(theirs.fileno()), *map(str, sys.path), home],
                stdout=subprocess.DEVNULL,
                start_new_session=True,
                close_fds=False,
            )
        self.ready = False

    def call(self, task: bytes) -> Any:
        try:
            self.ready = self.ready or pickle.load(self._replies)
            self._socket.sendall(task)
            succeeded, value = pickle.load(self._replies)
        except OSError, EOFError, pickle.UnpicklingError:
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
        self._replies.close()
        self._socket.close()


class WorkerPool(Executor):
    def __init__(self, count: int) -> None:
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


class WorkerThreads(Executor):
    """Unlike a ThreadPoolExecutor's, its threads do not keep the program from ending.

    Each goes on while tasks are waiting, because a free-threaded Python takes long to clear up after a thread.
    """

    def __init__(self, count: int) -> None:
        self._count, self._running = count, 0
        self._tasks: deque[Callable[[], None]] = deque()

    def submit(self, fn: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        def run() -> None:
            if future.set_running_or_notify_cancel():
                try:
                    future.set_result(fn(*args, **kwargs))
                except BaseException as error:
                    future.set_exception(error)

        future: Future[Any] = Future()
        with brief_lock():
            self._tasks.append(partial(contextvars.copy_context().run, run))
            if self._running == self._count:
                return future
            self._running += 1
        try:
            threading.Thread(target=self._serve, name="rpkicms", daemon=True).start()
        except unless_alarm(RuntimeError):  # There is no room for a thread, so the others must do without it.
            with brief_lock():
                self._running -= 1
                if self._tasks and not self._running:
                    raise
        return future

    def _serve(self) -> None:
        while True:
            with brief_lock():
                if not self._tasks:
                    self._running -= 1
                    return
                task = self._tasks.popleft()
            task()


def _end_with_parent(connection: socket.socket) -> None:
    watch = select.poll()
    watch.register(connection, select.POLLHUP)
    watch.poll()
    signal.pthread_kill(threading.main_thread().ident or 0, signal.SIGTERM)


def _unwind(*_: object) -> None:
    """Once only, and by an exception, so that a running rsync is ended too."""
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    raise SystemExit


def serve(descriptor: int) -> None:
    connection = socket.socket(fileno=descriptor)
    connection.set_inheritable(False)
    connection.setblocking(True)  # gevent and eventlet make every socket non-blocking
    tune_collector()
    signal.signal(signal.SIGTERM, _unwind)
    threading.Thread(target=_end_with_parent, args=[connection], daemon=True).start()
    reply: object = True
    with connection, connection.makefile("rb") as requests:
        # The parent has ended this worker, or has gone.
        with contextlib.suppress(SystemExit, EOFError, ConnectionError, pickle.UnpicklingError):
            while True:
                connection.sendall(pickle.dumps(reply))
                function, args, kwargs = pickle.load(requests)
                try:
                    reply = True, function(*args, **kwargs)
                except Exception as error:
                    reply = False, error
        os._exit(0)  # at once, since the parent would wait while Python took the caches apart
