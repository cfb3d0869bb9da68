"""Connects to a host's addresses one after another, and keeps each connection open until one is answered (RFC 8305)."""

import errno
import logging
import os
import socket
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from typing import NamedTuple

from ..support.descriptors import ready
from ..support.interruptions import own
from .addresses import DownloadError, Target, connection_error, no_answer_error, plain_address
from .http import Proxy
from .lanes import Lane

HEAD_START_SECONDS = 2.0  # the longest that the RFC advises, since a greeting takes two round trips
_POLL_SECONDS = 0.05

_log = logging.getLogger("rpkicms.fetch")


class Connection(NamedTuple):
    socket: socket.socket
    server: str  # as its lane knows it
    held: ExitStack  # This closes the socket, and gives up the lane.


class Race:
    """It must be closed. `on_turn` is called when a lane has been taken, and raises if there is no need to connect."""

    def __init__(
        self, target: Target, addresses: Sequence[str], proxy: Proxy | None, lane: Lane, on_turn: Callable[[], None]
    ) -> None:
        self.seconds_in_line = 0.0  # The wait for a lane is not the server's time.
        self._target, self._proxy, self._lane, self._on_turn = target, proxy, lane, on_turn
        # Of all that we connect to, only an rsync daemon speaks first. It may look up our name before it does.
        self._awaits_greeting = target.scheme == "rsync" and not proxy and len(addresses) > 1
        self._waiting = dict.fromkeys(addresses, 0.0)  # each with the time.monotonic() from which it may be tried
        self._open: dict[str, Connection] = {}
        self.started_at: dict[str, float] = {}  # the latest start of each address that has been tried
        self._kept_out: dict[str, float] = {}  # those for which no lane was free, and since when

    @property
    def entrants(self) -> set[str]:
        """The addresses that have been tried, or would have been if a lane had been free."""
        return {*self.started_at, *self._kept_out}

    def enter_again(self, address: str, pause: float) -> None:
        self._waiting[address] = time.monotonic() + pause

    def run(self, deadline: float, head_start: float) -> tuple[str, Connection | DownloadError] | None:
        """Gives the next address that is answered or fails, or None when none is left or the time has run out.

        The caller must close a connection. Those that it has outrun are closed, and enter again.
        """
        while self._waiting or self._open:
            now = time.monotonic()
            due = next((address for address, at in self._waiting.items() if at <= now), None)
            if self._kept_out and not self._open:  # Our own limit must not pass for the host's silence.
                due = next(iter(self._kept_out))
            elif now >= deadline + self.seconds_in_line:
                break
            may_start = not self._open or now >= max(self.started_at.values()) + head_start
            if due and may_start and (error := self._start(due)):
                return due, error
            if not self._open:
                self._lane.abandonment.sleep(min(self._waiting.values()) - now)
                continue
            by_descriptor = {one.socket.fileno(): address for address, one in self._open.items()}
            for descriptor in ready(list(by_descriptor), _POLL_SECONDS, to_write=not self._awaits_greeting):
                return by_descriptor[descriptor], self._finish(by_descriptor[descriptor])
            self._lane.abandonment.check()
        for address in self._open:
            self._open.pop(address).held.close()
            return address, no_answer_error()
        return None

    def _start(self, address: str) -> DownloadError | None:
        """It waits for a lane only if it holds none, so that no two races wait for each other."""
        port = self._proxy.port if self._proxy else self._target.port
        server = self._target.server if self._proxy else f"{plain_address(address)} {port}"
        with ExitStack() as held:
            asked_at = time.monotonic()
            if not held.enter_context(self._lane.taking(server, may_wait=not self._open)):
                self._kept_out.setdefault(address, asked_at)
                self.enter_again(address, _POLL_SECONDS)
                return None
            self._on_turn()
            self.started_at[address] = time.monotonic()
            self.seconds_in_line += self.started_at[address] - self._kept_out.pop(address, asked_at)
            del self._waiting[address]
            _log.debug("connecting to %s", self._proxy.label if self._proxy else address)
            try:
                connection = held.enter_context(socket.socket(socket.AF_INET6 if ":" in address else socket.AF_INET))
                connection.setblocking(False)
                number = connection.connect_ex((address, port))
            except own(OSError) as error:
                number = error.errno or errno.EIO
            if number not in (0, errno.EINPROGRESS):
                return self._error(number, address)
            self._open[address] = Connection(connection, server, held.pop_all())
        return None

    def _finish(self, address: str) -> Connection | DownloadError:
        connection = self._open.pop(address)
        if number := connection.socket.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR):
            connection.held.close()
            return self._error(number, address)
        self._waiting = dict.fromkeys(self._open, 0.0) | self._waiting
        self.close()
        connection.socket.setblocking(True)
        return connection

    def _error(self, number: int, address: str) -> DownloadError:
        label = self._proxy.label if self._proxy else "the host"
        return connection_error(OSError(number, os.strerror(number)), address, label)

    def close(self) -> None:
        while self._open:
            self._open.popitem()[1].held.close()
