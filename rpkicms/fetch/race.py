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
from ..support.interruptions import unless_alarm
from .addresses import DownloadError, Target, connection_error, no_answer_error, plain_address
from .http import Proxy
from .lanes import Lane
from .places import CONNECTIONS_OF_A_DOWNLOAD, FURTHER_ADDRESSES, Place

HEAD_START_SECONDS = 2.0  # the longest that the RFC advises, since a greeting takes two round trips
_POLL_SECONDS = 0.05

_log = logging.getLogger("rpkicms.fetch")


class Connection(NamedTuple):
    socket: socket.socket
    server: str  # as its lane knows it
    held: ExitStack  # This closes the socket, and gives up the lane.


class Race:
    """Each connection has the whole `timeout` from its own start. A race must be closed.

    An address beyond the download's own connections takes a further place, or waits until one of them has ended.
    `on_turn` is called when a lane has been taken, and raises if there is no need to connect.
    """

    def __init__(
        self,
        target: Target,
        addresses: Sequence[str],
        proxy: Proxy | None,
        timeout: float,
        lane: Lane,
        on_turn: Callable[[], None],
    ) -> None:
        self.deadlines: dict[str, float] = {}  # the time.monotonic() at which each address's latest connection is late
        self._target, self._proxy, self._timeout, self._lane, self._on_turn = target, proxy, timeout, lane, on_turn
        self._further_places: list[Place] = []
        self._head_start = min(HEAD_START_SECONDS, timeout / (2 * len(addresses)))
        # Of all that we connect to, only an rsync daemon speaks first. It may look up our name before it does.
        self._awaits_greeting = target.scheme == "rsync" and not proxy and len(addresses) > 1
        self._waiting = dict.fromkeys(addresses, 0.0)  # each with the time.monotonic() from which it may be tried
        self._open: dict[str, Connection] = {}
        self._next_start = 0.0
        self._last = ExitStack()  # holds the lane of the address that was given last

    def enter_again(self, address: str, pause: float) -> None:
        self._waiting[address] = time.monotonic() + pause

    def next(self) -> tuple[str, Connection | DownloadError] | None:
        """Gives the next address that is answered or fails, or None when none is left.

        Those that an answer has outrun are closed, and enter again. The last lane is held until the race is closed,
        so that the failure of a host with one address is noted before the next caller in line connects.
        """
        while self._waiting or self._open:
            self._last.close()
            self._return_spare_places()
            now = time.monotonic()
            due = next((address for address, at in self._waiting.items() if at <= now), None)
            if due and self._may_start(now) and (error := self._start(due)):
                return due, error
            if not self._open:
                self._lane.cancellation.sleep(min(self._waiting.values()) - now)
                continue
            by_descriptor = {one.socket.fileno(): address for address, one in self._open.items()}
            for descriptor in ready(list(by_descriptor), _POLL_SECONDS, to_write=not self._awaits_greeting):
                return by_descriptor[descriptor], self._finish(by_descriptor[descriptor])
            self._lane.cancellation.check()
            for address in self._open:
                if now >= self.deadlines[address]:
                    self._take_out(address)
                    return address, no_answer_error()
        return None

    def _may_start(self, now: float) -> bool:
        if self._open and now < self._next_start:
            return False
        if len(self._open) < CONNECTIONS_OF_A_DOWNLOAD:
            return True
        if place := FURTHER_ADDRESSES.take():
            self._further_places.append(place)
        return place is not None

    def _return_spare_places(self) -> None:
        while len(self._further_places) > max(len(self._open) - CONNECTIONS_OF_A_DOWNLOAD, 0):
            self._further_places.pop().release()

    def _start(self, address: str) -> DownloadError | None:
        """It waits for a lane only if it holds none, so that no two races wait for each other."""
        port = self._proxy.port if self._proxy else self._target.port
        server = self._target.server if self._proxy else f"{plain_address(address)} {port}"
        with ExitStack() as held:
            if not held.enter_context(self._lane.taking(server, may_wait=not self._open)):
                self.enter_again(address, _POLL_SECONDS)
                return None
            self._on_turn()
            del self._waiting[address]
            self.deadlines[address] = time.monotonic() + self._timeout
            self._next_start = time.monotonic() + self._head_start
            _log.debug("connecting to %s", self._proxy.label if self._proxy else address)
            try:
                connection = held.enter_context(socket.socket(socket.AF_INET6 if ":" in address else socket.AF_INET))
                connection.setblocking(False)
                number = connection.connect_ex((address, port))
            except unless_alarm(OSError) as error:
                number = error.errno or errno.EIO
            if number not in (0, errno.EINPROGRESS):
                return self._error(number, address)
            self._open[address] = Connection(connection, server, held.pop_all())
        return None

    def _take_out(self, address: str) -> Connection:
        connection = self._open.pop(address)
        self._last.push(connection.held)
        return connection

    def _finish(self, address: str) -> Connection | DownloadError:
        connection = self._take_out(address)
        if number := connection.socket.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR):
            return self._error(number, address)
        self._waiting = dict.fromkeys(self._open, 0.0) | self._waiting
        self._close_the_open()
        connection.socket.setblocking(True)
        return connection

    def _error(self, number: int, address: str) -> DownloadError:
        label = self._proxy.label if self._proxy else "the host"
        return connection_error(OSError(number, os.strerror(number)), address, label)

    def _close_the_open(self) -> None:
        while self._open:
            self._open.popitem()[1].held.close()
        self._return_spare_places()

    def close(self) -> None:
        with self._last:
            self._close_the_open()
