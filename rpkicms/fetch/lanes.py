"""Takes turns at a server with all other processes and threads, and lets a caller give up its connections."""

import contextlib
import socket
import threading
import time
from collections.abc import Iterator
from pathlib import Path

from ..support.interruptions import ignoring
from .addresses import UnaskedError
from .attempts import Attempts

LANES = 8  # A lane is a lock that a connection holds, so a server gets at most this many connections at a time.
_POLL_SECONDS = 0.02


class Cancellation:
    """Lets one thread end what others are waiting for. They then raise UnaskedError, so that nothing is noted."""

    def __init__(self) -> None:
        self._is_cancelled = threading.Event()
        self._connections: set[socket.socket] = set()

    def cancel(self) -> None:
        self._is_cancelled.set()
        for connection in self._connections.copy():
            with ignoring(OSError):
                connection.shutdown(socket.SHUT_RDWR)

    def check(self) -> None:
        if self._is_cancelled.is_set():
            raise UnaskedError("the fetch was interrupted")

    def sleep(self, seconds: float) -> None:
        self._is_cancelled.wait(seconds)
        self.check()

    def wait_a_moment(self, deadline: float, seconds: float = _POLL_SECONDS) -> None:
        """For a wait on others, which ends at `deadline`, a time.monotonic(), since they may have been stopped."""
        if time.monotonic() >= deadline:
            raise UnaskedError("the limit on fetching was reached while we were held up or waited our turn")
        self.sleep(seconds)

    @contextlib.contextmanager
    def watching(self, connection: socket.socket) -> Iterator[None]:
        self._connections.add(connection)
        try:
            self.check()
            yield
        finally:
            self._connections.discard(connection)


class Lane:
    """One download's turns at the addresses of a server.

    A server is known by its address, because a sender can give one as many names as it likes. It may have further
    addresses too, or be behind a proxy, so transfers from any `module` of the same name are taken to be from it.
    """

    def __init__(self, folder: Path, module: str, cancellation: Cancellation, deadline: float) -> None:
        self.cancellation = cancellation
        self._attempts, self._deadline = Attempts(folder, scope=""), deadline
        self._module = module
        self._servers: set[str] = set()  # those that were to be tried
        self._began = time.time()

    @contextlib.contextmanager
    def taking(self, server: str, may_wait: bool) -> Iterator[bool]:
        """Holds a lane at this server, and gives whether one could be had."""
        if not self._servers:
            self._began = time.time()
        self._servers.add(server)
        lanes = [f"lane {number} {server}" for number in range(LANES)]
        with contextlib.ExitStack() as held:
            # Waiting behind one lock keeps a caller that has just given up a lane from taking it straight back.
            with self._holding_one_of([f"queue {server}"], may_wait) as is_next:
                is_held = is_next and held.enter_context(self._holding_one_of(lanes, may_wait))
            yield is_held

    @contextlib.contextmanager
    def transferring(self, server: str) -> Iterator[None]:
        """For the time in which paths have been named. A lock shows that it goes on, and a note when it ended."""
        with contextlib.ExitStack() as stack:
            for name in f"transfer {server}", f"transfer {self._module}":
                stack.enter_context(self._holding_one_of([name], may_wait=True, shared=True))
                stack.callback(self._attempts.write, name, b"", 0)
            yield

    def overlapped_our_transfers(self) -> bool:
        """Whether any transfer of ours was open at the servers that were tried, at any time since the first try."""
        for name in {f"transfer {where}" for where in (*self._servers, self._module)}:
            with self._attempts.trying(name) as is_quiet:
                last = self._attempts.read(name)
            if not is_quiet or (last and last.expires_at > self._began):
                return True
        return False

    @contextlib.contextmanager
    def _holding_one_of(self, names: list[str], may_wait: bool, shared: bool = False) -> Iterator[bool]:
        while True:
            for name in names:
                with self._attempts.trying(name, shared) as is_held:
                    if is_held:
                        yield True
                        return
            if not may_wait:
                yield False
                return
            self.cancellation.wait_a_moment(self._deadline)
