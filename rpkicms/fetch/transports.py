"""Downloads the files of one source: looks up its addresses, connects, and tries again or elsewhere."""

import itertools
import logging
import time
from collections.abc import Callable, Iterable, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import NamedTuple

from ..rules.violations import Trouble
from ..settings import Fetch
from ..support.text import join_first
from . import addresses, http, rsync
from .addresses import DownloadError, FailureKind, ServerFullError, Target, TransferError, UnaskedError
from .attempts import Attempts
from .budgets import Meter
from .http import Proxy
from .lanes import Lane
from .pace import Pace
from .race import Connection, Race

TIMEOUTS_OF_PATIENCE = 10  # Whatever is bounded by time, and is more than one wait, gets this many timeouts.
RETRY_PAUSES = (0.25, 0.5, 1.0, 2.0, 2.0)
LATER_PAUSES: Iterable[float] = itertools.repeat(3.0)  # Only a server that is full gets these too.
DEAD_ADDRESS_SECONDS = 300.0
_RESOLVER_SECONDS = 5.0  # Behind a proxy, we can do without its answer.

Files = list[Path | DownloadError]

_log = logging.getLogger("rpkicms.fetch")


class Request(NamedTuple):
    """Files of one source that are to come in one connection."""

    targets: Sequence[Target]
    scratch: Path  # an empty folder for them
    stored: Path  # a mirror that may have earlier copies of them
    lane: Lane
    on_turn: Callable[[], None]  # is called after each wait for the lane, and raises if there is no need to connect
    meter: Meter
    until_noted: ExitStack  # The caller closes this when it has noted the outcome.


def download(request: Request, options: Fetch, proxy: Proxy | None, attempts: Attempts, *, retry: bool) -> Files:
    """Returns the path or the failure of each file. If no connection succeeds, raises the most informative failure.

    With `retry`, an address whose failure may be temporary is tried again within its timeout. Once paths have been
    named, no failure of a server is raised. So no path can bring one about.
    """
    trouble = Trouble.NO_ADDRESS
    try:
        one = _Download(request, options, proxy, attempts, retry)
        trouble = Trouble.NO_CONNECTION
        return one.run()
    except DownloadError as error:
        if request.targets[0].scheme == "rsync" and not proxy and error.kind <= FailureKind.SILENT:
            error.trouble = trouble
        raise


class _Download:
    """It ends when each file has come, or the server has said what is wrong with that file.

    Any other failure leads on to the next address. It is the server's only if it was the server's at every address.
    """

    def __init__(self, request: Request, options: Fetch, proxy: Proxy | None, attempts: Attempts, retry: bool) -> None:
        self._request, self._timeout, self._proxy, self._attempts = request, options.timeout, proxy, attempts
        self._first = request.targets[0]
        found = _resolve(self._first, options, proxy)
        self._addresses = sorted(found, key=lambda address: attempts.has_current(self._dead(address)))
        self._race = Race(self._first, self._addresses, proxy, options.timeout, request.lane, request.on_turn)
        request.until_noted.callback(self._race.close)
        self._pauses = {address: iter(RETRY_PAUSES if retry else ()) for address in found}
        self._later_pauses = iter(LATER_PAUSES if retry else ())
        self._retry_until: dict[str, float] = {}
        self._seconds_to_transfer = TIMEOUTS_OF_PATIENCE * options.timeout  # at all addresses together
        self._errors: list[tuple[str, DownloadError]] = []  # from before any path was named

    def run(self) -> Files:
        files: Files = []
        while ending := self._race.next():
            address, connection = ending
            result = connection if isinstance(connection, DownloadError) else self._receive(address, connection)
            self._request.lane.cancellation.check()
            if isinstance(result, DownloadError):
                self._note_failure(address, result)
                continue
            self._errors = [(other, error) for other, error in self._errors if other != address]
            result = [self._naming(address, one) if isinstance(one, DownloadError) else one for one in result]
            files = list(map(_better, files, result, strict=True)) if files else result
            if not any(isinstance(one, TransferError) for one in files):
                self._note_success(address)
                return files
            if self._request.meter.has_stopped:
                break
        errors = [self._naming(address, error) for address, error in reversed(self._errors)]
        # Our own transfers may have caused these. The caller looks into that only for a passing error that is raised.
        is_in_doubt = any(error.kind > FailureKind.REFUSED and error.kind is not FailureKind.DENIED for error in errors)
        if files:
            return list(map(_as_unexplained, files)) if is_in_doubt else files
        best = max(errors, key=_rank)
        raise DownloadError(str(best), FailureKind.BUSY) if is_in_doubt and best.kind is FailureKind.DENIED else best

    def _dead(self, address: str) -> str:
        """Names the note by which an address is tried last for a while."""
        return f"dead {self._first.server} {address}"

    def _naming(self, address: str, error: DownloadError) -> DownloadError:
        is_news = (
            not self._proxy and address != self._first.host and FailureKind.SILENT <= error.kind <= FailureKind.BROKEN
        )
        return error.followed_by(f" (at {address})") if is_news else error

    def _note_success(self, address: str) -> None:
        self._attempts.delete(self._dead(address))
        have_answered = {other for other, error in self._errors if error.kind > FailureKind.BROKEN}
        for earlier in set(self._addresses[: self._addresses.index(address)]) - have_answered:
            self._attempts.write(self._dead(earlier), b"", DEAD_ADDRESS_SECONDS)

    def _note_failure(self, address: str, error: DownloadError) -> None:
        if isinstance(error, UnaskedError):
            raise error
        self._errors.append((address, error))
        if error.kind not in (FailureKind.BROKEN, FailureKind.BUSY):
            return
        later = self._later_pauses if isinstance(error, ServerFullError) else ()
        pause = next(itertools.chain(self._pauses[address], later), None)
        # A pause that would overrun is shortened, so that a short timeout is used to its end.
        until = self._retry_until.setdefault(address, self._race.deadlines[address] - self._timeout / 10)
        longest_pause = until - time.monotonic()
        if pause is not None and longest_pause > 0:
            _log.info("retrying %s in %.2f seconds: %s", self._first.source, min(pause, longest_pause), error)
            self._race.enter_again(address, min(pause, longest_pause))

    def _receive(self, address: str, connection: Connection) -> Files | DownloadError:
        began, deadline = time.monotonic(), self._race.deadlines[address]
        pace = Pace(deadline, self._timeout, max(began + self._seconds_to_transfer, deadline + self._timeout))
        try:
            with connection.socket:
                return _download_from(self._request, connection, self._proxy, pace)
        except DownloadError as error:
            return error
        finally:
            self._seconds_to_transfer -= time.monotonic() - began


def _as_unexplained(file: Path | DownloadError) -> Path | DownloadError:
    return TransferError(str(file), trouble=file.trouble) if isinstance(file, TransferError) else file


def _better(earlier: Path | DownloadError, later: Path | DownloadError) -> Path | DownloadError:
    """Of two failed transfers, one that may be our own doing counts."""
    if not isinstance(later, TransferError):
        return earlier if isinstance(earlier, Path) else later
    return later if isinstance(earlier, TransferError) and earlier.kind.is_the_servers else earlier


def _rank(error: DownloadError) -> FailureKind:
    """A server's refusal says as much as its being busy."""
    return FailureKind.DENIED if error.kind is FailureKind.BUSY else error.kind


def _resolve(target: Target, options: Fetch, proxy: Proxy | None) -> list[str]:
    """Returns the addresses of the proxy or the host, having checked that the host is public if it must be.

    The caller connects to these very addresses, so no second look-up can answer differently.
    """
    if proxy:
        if not options.allow_private:
            addresses.check_public_name(target, min(_RESOLVER_SECONDS, options.timeout / 3))
        return addresses.resolve(proxy.host, proxy.port, options.timeout, proxy.label)
    found = addresses.resolve(target.host, target.port, options.timeout, target.host)
    if not options.allow_private:
        addresses.check_public_addresses(found)
    return found


def _download_from(request: Request, connection: Connection, proxy: Proxy | None, pace: Pace) -> Files:
    """Downloads the targets over one connection, to the proxy or the host."""
    target, lane = request.targets[0], request.lane
    _log.info("fetching %s", join_first(target.uri for target in request.targets))
    with lane.cancellation.watching(connection.socket), ExitStack() as transfer:
        if proxy:
            http.tunnel(connection.socket, proxy, target, pace.deadline)
        if target.scheme == "rsync":

            def on_paths() -> None:
                transfer.enter_context(lane.transferring(connection.server))

            relay = rsync.Relay(connection.socket, pace, on_paths, request.meter.count)
            return rsync.receive(relay, request.targets, request.scratch, request.stored)
        body = http.receive(connection.socket, target, pace, request.meter.count)
    if isinstance(body, DownloadError):
        return [body]
    (request.scratch / "body").write_bytes(body)
    return [request.scratch / "body"]
