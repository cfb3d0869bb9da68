"""Downloads the files of one source within one timeout: picks the address, connects, and retries."""

import logging
import socket
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import NamedTuple

from ..settings import Fetch
from ..support.text import join_first
from . import addresses, http, rsync
from .addresses import DownloadError, FailureKind, Target, UnaskedError, connection_error, no_answer_error
from .attempts import Attempts
from .http import Proxy
from .lanes import Lane

RETRY_PAUSES = (0.25, 0.5, 1.0, 2.0, 2.0)
IDLE_SECONDS = 5.0  # A silent address or resolver gets this long, while there is something else to try.
DEAD_ADDRESS_SECONDS = 300.0

_log = logging.getLogger("rpkicms.fetch")


class Request(NamedTuple):
    """Files of one source that are to come in one connection."""

    targets: Sequence[Target]
    scratch: Path  # an empty folder for them
    stored: Path  # a mirror that may have earlier copies of them
    lane: Lane
    on_turn: Callable[[], None]  # is called after each wait for the lane, and raises if there is no need to connect


def download(
    request: Request, options: Fetch, proxy: Proxy | None, attempts: Attempts, *, retry: bool
) -> list[Path | DownloadError]:
    """Returns the path or the failure of each file. If no connection succeeds, raises the most informative failure.

    Each round tries the pending addresses in turn. Those that were recently dead come last, and are skipped once
    another has answered. With `retry`, the addresses whose failure may be temporary get further rounds. The rounds end
    once paths have been named, so no path can bring about a failure that is raised.
    """
    deadline = time.monotonic() + options.timeout
    first = request.targets[0]
    server = first.server
    pending = _resolve(first, options, proxy)
    dead = {address for address in pending if attempts.has_current(f"dead {server} {address}")}
    pending.sort(key=lambda address: address in dead)
    short_timeout = min(IDLE_SECONDS, options.timeout / (len(pending) + 1))
    pauses = iter(RETRY_PAUSES if retry else ())
    best_error: DownloadError | None = None
    while True:
        failed: dict[str, FailureKind] = {}
        for address in pending:
            left = deadline - time.monotonic()
            answered = any(kind > FailureKind.SILENT for tried, kind in failed.items() if tried not in dead)
            if left <= 0 or (answered and address in dead):
                break
            request.lane.take(server if proxy else f"{addresses.plain_address(address)} {first.port}")
            request.on_turn()
            deadline = time.monotonic() + left  # The wait for our turn is not the server's time.
            idle_timeout = min(short_timeout, left) if len(pending) > 1 else left
            try:
                files = _download_from(request, address, proxy, idle_timeout, deadline)
            except UnaskedError:
                raise
            except DownloadError as error:
                request.lane.abandonment.check()
                failed[address] = error.kind
                # The later of two equal errors wins, and a server's refusal counts as equal to its being busy.
                if best_error is None or _rank(error.kind) >= _rank(best_error.kind):
                    best_error = error
                if error.kind <= FailureKind.BROKEN:
                    attempts.write(f"dead {server} {address}", b"", DEAD_ADDRESS_SECONDS)
            else:
                attempts.delete(f"dead {server} {address}")
                return files
        if best_error is None:
            raise UnaskedError("the time ran out before a connection was tried")

        retryable = [address for address, kind in failed.items() if kind in (FailureKind.BROKEN, FailureKind.BUSY)]
        if retryable:
            pending = retryable
            pause = next(pauses, None)
        elif best_error.kind is FailureKind.SILENT and len(pending) > 1:
            # A silent address may be merely slow, so the first of them gets the rest of the time.
            silent = [address for address, kind in failed.items() if kind is FailureKind.SILENT]
            pending = silent[:1]
            pause = 0.0
        else:
            raise best_error

        # A pause that would overrun is shortened, so that a short timeout is used to its end.
        longest_pause = deadline - time.monotonic() - options.timeout / 10
        if pause is None or longest_pause <= 0:
            raise best_error
        pause = min(pause, longest_pause)
        _log.info("retrying %s in %.2f seconds: %s", first.source, pause, best_error)
        request.lane.abandonment.sleep(pause)


def _rank(kind: FailureKind) -> FailureKind:
    return FailureKind.DENIED if kind is FailureKind.BUSY else kind


def _resolve(target: Target, options: Fetch, proxy: Proxy | None) -> list[str]:
    """Returns the addresses of the proxy or the host, having checked that the host is public if it must be.

    The caller connects to these very addresses, so no second look-up can answer differently.
    """
    if proxy:
        if not options.allow_private:
            addresses.check_public_name(target, min(IDLE_SECONDS, options.timeout / 3))
        return addresses.resolve(proxy.host, proxy.port, options.timeout * 2 / 3, proxy.label)
    found = addresses.resolve(target.host, target.port, options.timeout, target.host)
    if not options.allow_private:
        addresses.check_public_addresses(found)
    return found


def _download_from(
    request: Request, address: str, proxy: Proxy | None, idle_timeout: float, deadline: float
) -> list[Path | DownloadError]:
    """Makes one connection to one address, of the proxy or the host, and downloads the targets over it."""
    target, lane = request.targets[0], request.lane
    _log.info("fetching %s", join_first(target.uri for target in request.targets))
    port = proxy.port if proxy else target.port
    started = time.monotonic()
    try:
        connection = socket.create_connection((address, port), idle_timeout)
    except TimeoutError:
        raise no_answer_error() from None
    except OSError as error:
        raise connection_error(error, address, proxy.label if proxy else "the host") from None
    with connection, lane.abandonment.watching(connection), ExitStack() as transfer:
        if proxy:
            http.tunnel(connection, proxy, target, started + idle_timeout)
        if target.scheme == "rsync":

            def on_paths() -> None:
                transfer.enter_context(lane.transferring())

            relay = rsync.Relay(connection, idle_timeout, deadline, on_paths)
            return rsync.receive(relay, request.targets, request.scratch, request.stored)
        body = http.receive(connection, target, idle_timeout, deadline)
    if isinstance(body, DownloadError):
        return [body]
    (request.scratch / "body").write_bytes(body)
    return [request.scratch / "body"]
