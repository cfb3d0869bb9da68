"""Downloads the files of one source: looks up its addresses, connects, and tries again or elsewhere."""

import itertools
import logging
import time
from collections.abc import Callable, Iterable, Sequence
from contextlib import ExitStack, closing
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
from .race import HEAD_START_SECONDS, Connection, Race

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


def download(request: Request, options: Fetch, proxy: Proxy | None, attempts: Attempts, *, retry: bool) -> Files:
    """Returns the path or the failure of each file. If no connection succeeds, raises the most informative failure.

    With `retry`, an address whose failure may be temporary is tried again within the timeout. Once paths have been
    named, only a stall leads to another try, and no failure of a server is raised. So no path can bring one about.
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
    """While there is another address to try, one that stalls is hurried: it gets half a timeout, and is put aside.

    A failure is the server's only if every address has come to an end of its own, which we did not hasten.
    """

    def __init__(self, request: Request, options: Fetch, proxy: Proxy | None, attempts: Attempts, retry: bool) -> None:
        self._request, self._timeout, self._proxy, self._attempts = request, options.timeout, proxy, attempts
        self._first, self._began = request.targets[0], time.monotonic()
        self._deadline = self._began + options.timeout  # for an answer, not counting the wait for lanes
        found = _resolve(self._first, options, proxy)
        self._addresses = sorted(found, key=lambda address: attempts.has_current(self._dead(address)))
        self._race = Race(self._first, self._addresses, proxy, request.lane, request.on_turn)
        self._pauses = {address: iter(RETRY_PAUSES if retry else ()) for address in found}
        self._later_pauses = iter(LATER_PAUSES if retry else ())
        self._failed: dict[str, FailureKind] = {}  # those that have come to an end of their own
        self._hurried: set[str] = set()
        self._files: Files = []  # as of the last stall
        self._best_error: DownloadError | None = None  # from before any path was named

    def run(self) -> Files:
        with closing(self._race):
            files = self._run_race()
            if not files and (aside := set(self._addresses) - self._failed.keys()) and self._renew_deadline():
                for address in sorted(aside):
                    self._race.enter_again(address, 0)
                files = self._run_race()
        if files:
            return files
        error, is_fair = self._best_error, len(self._failed) == len(self._addresses)
        if not self._files:
            error = error or UnaskedError("the time ran out before a connection was tried")
            raise error if is_fair else _as_unexplained(error)
        # Whether our own transfers caused another address's failure is looked into only for one that is raised.
        if is_fair and (error is None or error.kind <= FailureKind.REFUSED):
            return self._files
        return self._unexplained_files()

    def _unexplained_files(self) -> Files:
        return [_as_unexplained(one) if isinstance(one, TransferError) else one for one in self._files]

    def _conclude(self, address: str) -> Files:
        """For a transfer that has ended without a stall. Another address in the race might have done better."""
        if not any(isinstance(one, TransferError) for one in self._files):
            self._note_success(address)
        rivals = [self._failed.get(other, FailureKind.UNEXPLAINED) for other in self._race.entrants - {address}]
        return self._files if all(kind <= FailureKind.REFUSED for kind in rivals) else self._unexplained_files()

    def _began_too_late(self, address: str) -> bool:
        """Whether the deadline has ended its connection within half a timeout."""
        return self._now() >= self._deadline and time.monotonic() < self._race.started_at[address] + self._timeout / 2

    def _run_race(self) -> Files:
        """Gives nothing unless a transfer has ended without a stall."""
        head_start = min(HEAD_START_SECONDS, self._timeout / (2 * len(self._addresses)))
        while ending := self._race.run(self._deadline, head_start):
            (address, connection), began = ending, time.monotonic()
            has_others = not {address, *self._failed, *self._hurried}.issuperset(self._addresses)
            is_hurried = has_others and address not in self._hurried
            result = connection if isinstance(connection, DownloadError) else self._receive(connection, is_hurried)
            self._request.lane.abandonment.check()
            if isinstance(result, UnaskedError):
                raise result
            if isinstance(result, DownloadError):
                has_stalled = time.monotonic() >= began + self._timeout / 2
                # The later of two equal errors wins, and a server's refusal counts as equal to its being busy.
                if self._best_error is None or _rank(result.kind) >= _rank(self._best_error.kind):
                    self._best_error = self._naming(address, result)
            else:
                has_stalled = any(isinstance(one, TransferError) and one.kind is FailureKind.SILENT for one in result)
                result = [self._naming(address, one) if isinstance(one, DownloadError) else one for one in result]
                self._files = list(map(_better, self._files, result)) if self._files else result
                if not has_stalled:
                    return self._conclude(address)
            if has_stalled and is_hurried:
                self._hurried.add(address)
                self._failed.pop(address, None)
            elif not isinstance(result, DownloadError):
                self._failed[address] = FailureKind.SILENT
            elif result.kind in (FailureKind.SILENT, FailureKind.BROKEN) and self._began_too_late(address):
                self._hurried.add(address)
            else:
                self._note_failure(address, result)
            if has_stalled and len(self._failed) < len(self._addresses) and not self._renew_deadline():
                break
        return []

    def _renew_deadline(self) -> bool:
        self._deadline = self._now() + self._timeout
        return self._deadline <= self._began + TIMEOUTS_OF_PATIENCE * self._timeout

    def _now(self) -> float:
        return time.monotonic() - self._race.seconds_in_line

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
        for earlier in self._addresses[: self._addresses.index(address)]:
            if self._failed.get(earlier, FailureKind.SILENT) <= FailureKind.BROKEN:
                self._attempts.write(self._dead(earlier), b"", DEAD_ADDRESS_SECONDS)

    def _note_failure(self, address: str, error: DownloadError) -> None:
        self._failed[address] = error.kind
        if error.kind not in (FailureKind.BROKEN, FailureKind.BUSY):
            return
        later = self._later_pauses if isinstance(error, ServerFullError) else ()
        pause = next(itertools.chain(self._pauses[address], later), None)
        # A pause that would overrun is shortened, so that a short timeout is used to its end.
        longest_pause = self._deadline - self._now() - self._timeout / 10
        if pause is not None and longest_pause > 0:
            _log.info("retrying %s in %.2f seconds: %s", self._first.source, min(pause, longest_pause), error)
            self._race.enter_again(address, min(pause, longest_pause))

    def _receive(self, connection: Connection, is_hurried: bool) -> Files | DownloadError:
        in_line = self._race.seconds_in_line
        pace = rsync.Pace(
            idle_timeout=self._timeout / 2 if is_hurried else self._timeout,
            deadline=self._deadline + in_line,
            timeout=self._timeout,
            last_deadline=self._began + in_line + TIMEOUTS_OF_PATIENCE * self._timeout,
        )
        try:
            with connection.held:
                return _download_from(self._request, connection, self._proxy, pace)
        except DownloadError as error:
            return error


def _as_unexplained(error: DownloadError) -> DownloadError:
    return type(error)(str(error), max(error.kind, FailureKind.UNEXPLAINED), error.trouble)


def _better(earlier: Path | DownloadError, later: Path | DownloadError) -> Path | DownloadError:
    return earlier if isinstance(earlier, Path) and not isinstance(later, Path) else later


def _rank(kind: FailureKind) -> FailureKind:
    return FailureKind.DENIED if kind is FailureKind.BUSY else kind


def _resolve(target: Target, options: Fetch, proxy: Proxy | None) -> list[str]:
    """Returns the addresses of the proxy or the host, having checked that the host is public if it must be.

    The caller connects to these very addresses, so no second look-up can answer differently.
    """
    if proxy:
        if not options.allow_private:
            addresses.check_public_name(target, min(_RESOLVER_SECONDS, options.timeout / 3))
        return addresses.resolve(proxy.host, proxy.port, options.timeout * 2 / 3, proxy.label)
    found = addresses.resolve(target.host, target.port, options.timeout, target.host)
    if not options.allow_private:
        addresses.check_public_addresses(found)
    return found


def _download_from(request: Request, connection: Connection, proxy: Proxy | None, pace: rsync.Pace) -> Files:
    """Downloads the targets over one connection, to the proxy or the host."""
    target, lane = request.targets[0], request.lane
    _log.info("fetching %s", join_first(target.uri for target in request.targets))
    with lane.abandonment.watching(connection.socket), ExitStack() as transfer:
        if proxy:
            http.tunnel(connection.socket, proxy, target, min(time.monotonic() + pace.idle_timeout, pace.deadline))
        if target.scheme == "rsync":

            def on_paths() -> None:
                transfer.enter_context(lane.transferring(connection.server))

            relay = rsync.Relay(connection.socket, pace, on_paths, request.meter.count)
            return rsync.receive(relay, request.targets, request.scratch, request.stored)
        body = http.receive(connection.socket, target, pace.idle_timeout, pace.deadline, request.meter.count)
    if isinstance(body, DownloadError):
        return [body]
    (request.scratch / "body").write_bytes(body)
    return [request.scratch / "body"]
