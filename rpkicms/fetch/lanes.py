"""Takes turns at a server with all other processes and threads, and lets a caller give up its connections."""

import contextlib
import socket
import threading
import time
from collections.abc import Iterator
from pathlib import Path

from .addresses import UnaskedError
from .attempts import Attempts

LANES = 8  # A lane is a lock that a connection holds, so a server gets at most this many connections at a time.
_POLL_SECONDS = 0.02


class Abandonment:
    """Lets one thread end what others are waiting for. They then raise UnaskedError, so that nothing is noted."""

    def __init__(self) -> None:
        self._is_abandoned = threading.Event()
        self._connections: set[socket.socket] = set()

    def abandon(self) -> None:
        self._is_abandoned.set()
        for connection in self._connections.copy():
            with contextlib.suppress(OSError):
                connection.shutdown(socket.SHUT_RDWR)

    def check(self) -> None:
        if self._is_abandoned.is_set():
            raise UnaskedError("the fetch was interrupted")

    def sleep(self, seconds: float) -> None:
        self._is_abandoned.wait(seconds)
        self.check()

    def wait_a_moment(self, deadline: float, seconds: float = _POLL_SECONDS) -> None:
        """For a wait on others, which ends at `deadline`, a time.monotonic(), since they may have been stopped."""
        if time.monotonic() >= deadline:
            raise UnaskedError("the limit on fetching was reached while other connections to its server went on")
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
    """One connection's turn at a server. It must be closed.

    A server is known by its address, because a sender can give one as many names as it likes.
    """

    def __init__(self, folder: Path, abandonment: Abandonment, deadline: float) -> None:
        self.abandonment = abandonment
        self._attempts, self._deadline = Attempts(folder, scope=""), deadline
        self._held = contextlib.ExitStack()
        self._name = ""
        self._servers: set[str] = set()
        self._began = time.time()

    def take(self, server: str) -> None:
        """Gives up the lane that it holds, and waits for one at this server."""
        self._held.close()
        if not self._servers:
            self._began = time.time()
        self._servers.add(server)
        with contextlib.ExitStack() as queue:
            # Waiting behind one lock keeps a caller that has just given up a lane from taking it straight back.
            while not queue.enter_context(self._attempts.trying(f"queue {server}")):
                queue.close()
                self.abandonment.wait_a_moment(self._deadline)
            while not any(self._try(f"lane {number} {server}") for number in range(LANES)):
                self.abandonment.wait_a_moment(self._deadline)

    def _try(self, name: str) -> bool:
        self._name = name
        if self._held.enter_context(self._attempts.trying(name)):
            return True
        self._held.close()
        return False

    @contextlib.contextmanager
    def transferring(self, seconds: float) -> Iterator[None]:
        """Notes that paths have been named in this lane. The note expires when the transfer ends."""
        self._attempts.write(self._name, b"", seconds)
        try:
            yield
        finally:
            self._attempts.write(self._name, b"", 0)

    def was_crowded(self) -> bool:
        """Whether any transfer of ours was open at the servers that were tried, at any time since the first try."""
        notes = [self._attempts.read(f"lane {number} {server}") for server in self._servers for number in range(LANES)]
        return any(note and note.expires_at > self._began for note in notes)

    def close(self) -> None:
        self._held.close()
