"""Downloads a set of files from one source, which is an rsync module or one HTTPS file, and notes what came of it.

A file that has come is noted for everyone who shares the fetch cache. A failure is noted only for the verifier that saw
it, in all its processes and threads: "file" is the failure of one URI, "failed" that of a source before any path was
named, and "silent" says that a server did not answer at all.
"""

import errno
import logging
import math
import tempfile
import time
from contextlib import ExitStack, closing
from pathlib import Path
from typing import NamedTuple

from ..rules.violations import Trouble
from ..settings import Fetch
from ..support.interruptions import unless_alarm
from ..support.locks import lock_for
from ..support.options import option
from . import http, transports
from .addresses import DownloadError, FailureKind, Target, TransferError, UnaskedError
from .attempts import Attempts, Note
from .budgets import Meter
from .lanes import Cancellation, Lane
from .pauses import PauseWatch
from .stored import FetchCache
from .transports import TIMEOUTS_OF_PATIENCE, Request

# These say how long each kind of failure is remembered.
PASSING_SECONDS = 10.0
LASTING_SECONDS = 600.0
SILENT_SECONDS = 300.0
PAUSE_SECONDS = 0.25  # before a file is asked for once more
_LASTING = FailureKind.DENIED, FailureKind.ABSENT, FailureKind.BARRED

Wanted = dict[Target, int]  # A download will do if it began since this time.time_ns().
DownloadResult = int | DownloadError  # For a file that has come, this is when its download began.

_log = logging.getLogger("rpkicms.fetch")


class Asker(NamedTuple):
    """The verifier that is fetching. The times are from time.time_ns()."""

    id: bytes
    interval_began: int
    run_began: int


class Downloader:
    """Threads may share it. Raises DownloadError if the proxy for it is set wrongly."""

    def __init__(self, first: Target, options: Fetch, fetch_cache: FetchCache, asker: Asker) -> None:
        self.server, self._name = first.server, first.source
        self._module = f"{first.port} {first.path.partition('/')[0]}"
        self._options, self._fetch_cache, self._asker = options, fetch_cache, asker
        self._proxy = http.proxy_for(first) if options.proxy else None
        self._hint = ""
        if not options.proxy and http.proxy_setting(first):
            self._hint = (
                f"; {http.proxy_variable(first)} is set but was not used, and {option('--fetch-proxy')} uses it"
            )
        # What happened under other settings, or through another proxy, says nothing about these.
        route = f"{self._proxy.host} {self._proxy.port}" if self._proxy else "direct"
        scope = f"{options.allow_private} {options.timeout:f} {route}"
        self._attempts = Attempts(Path(fetch_cache.downloads), scope)
        self._failures = Attempts(Path(fetch_cache.downloads), f"{scope} {asker.id.hex()}")

    def noted(self, target: Target, since: int) -> DownloadResult | None:
        """Returns the outcome of a download that began since then, if there is one and it has not expired."""
        try:
            if note := self._attempts.read(f"file {target.uri}", since):
                return note.began
            note = self._failures.read(f"file {target.uri}", since)
        except unless_alarm(OSError) as error:
            return _cache_error(error)
        return self._failure_in(note) if note and note.is_current else None

    def read(self, target: Target, since: int) -> bytes | DownloadError | None:
        """Returns the data of a file that has come, or None if its note has been deleted."""
        try:
            note = self._attempts.read(f"file {target.uri}", since)
        except unless_alarm(OSError) as error:
            return _cache_error(error)
        return note.data if note else None

    def fetch(self, wanted: Wanted, cancellation: Cancellation, meter: Meter) -> dict[Target, DownloadResult]:
        """Returns the outcomes that are final. A file is left out if the meter stopped, or if one of several failed."""
        outcomes: dict[Target, DownloadResult] = {}
        pending = list(wanted)
        deadline = time.monotonic() + TIMEOUTS_OF_PATIENCE * self._options.timeout
        try:
            self._fetch_cache.make_folders()
            while pending:
                # Only this verifier's callers wait for each other, because another run may have been stopped.
                names = {target: f"file {target.uri} {self._asker.id.hex()}" for target in pending}
                with self._attempts.claiming(names) as claimed:
                    # Another caller may have fetched some of the files since they were asked for.
                    noted = {target: self.noted(target, wanted[target]) for target in claimed}
                    outcomes |= {target: outcome for target, outcome in noted.items() if outcome is not None}
                    if missing := [target for target in claimed if target not in outcomes]:
                        outcomes |= self._download(missing, cancellation, meter, deadline)
                pending = [target for target in pending if target not in noted]
                if pending and not claimed:
                    cancellation.wait_a_moment(deadline)
        except UnaskedError as error:
            return dict.fromkeys(wanted, error) | outcomes
        except unless_alarm(OSError) as error:
            return dict.fromkeys(wanted, _cache_error(error)) | outcomes
        return outcomes

    def _download(
        self, targets: list[Target], cancellation: Cancellation, meter: Meter, deadline: float
    ) -> dict[Target, DownloadResult]:
        is_last_try = False
        while True:
            with (
                tempfile.TemporaryDirectory(dir=self._attempts.folder) as scratch,
                closing(PauseWatch(self._options.timeout)) as watch,
                ExitStack() as until_noted,
            ):
                began, lane = time.time_ns(), Lane(self._attempts.folder, self._module, cancellation, deadline)
                request = Request(
                    targets,
                    Path(scratch),
                    Path(self._fetch_cache.root),
                    lane,
                    self._raise_if_failed,
                    meter,
                    until_noted,
                )
                try:
                    files = self._connect(request)
                except _Remembered as remembered:
                    return dict.fromkeys(targets, self._failure_in(remembered.note))
                except UnaskedError:
                    raise
                except DownloadError as error:
                    cancellation.check()
                    # Our own transfers may be what the server is busy with, and a sender can make those last.
                    if not watch.was_paused and (error.kind in _LASTING or not lane.overlapped_our_transfers()):
                        name = f"silent {self.server}" if error.kind is FailureKind.SILENT else f"failed {self._name}"
                        seconds = SILENT_SECONDS if error.kind is FailureKind.SILENT else _seconds_for(error)
                        return dict.fromkeys(targets, self._failure_in(self._write_failure(name, error, seconds)))
                else:
                    cancellation.check()
                    self._failures.delete(f"failed {self._name}")
                    if not (watch.was_paused and any(isinstance(file, TransferError) for file in files)):
                        if is_last_try or not _is_worth_another_try(files):
                            return self._note_files(dict(zip(targets, files, strict=True)), began, meter)
                        is_last_try = True
                        _log.info("retrying %s in %.2f seconds: %s", targets[0].uri, PAUSE_SECONDS, files[0])
            cancellation.wait_a_moment(deadline, PAUSE_SECONDS)

    def _connect(self, request: Request) -> list[Path | DownloadError]:
        self._raise_if_failed()
        # A source that has only just failed gets one try, so that a batch does not sit out each back-off anew.
        failed = self._failures.read(f"failed {self._name}", self._asker.interval_began)
        retry = not failed or time.time() > failed.expires_at + PASSING_SECONDS
        return transports.download(request, self._options, self._proxy, self._attempts, retry=retry)

    def _raise_if_failed(self) -> None:
        asker = self._asker
        for note in (
            # Silence costs a whole timeout, so a run that outlasts the interval does not wait for it again.
            self._failures.read(f"silent {self.server}", min(asker.interval_began, asker.run_began)),
            self._failures.read(f"failed {self._name}", asker.interval_began),
        ):
            if note and note.is_current:
                raise _Remembered(note)

    def _note_files(
        self, files: dict[Target, Path | DownloadError], began: int, meter: Meter
    ) -> dict[Target, DownloadResult]:
        outcomes: dict[Target, DownloadResult] = {}
        with lock_for(Downloader):  # so that only one file at a time is in memory
            for target, file in files.items():
                name = f"file {target.uri}"
                if isinstance(file, Path):
                    self._attempts.write(name, file.read_bytes(), math.inf, began)
                    meter.charge(target, file.stat().st_size)
                    outcomes[target] = began
                elif (len(files) == 1 and not meter.has_stopped) or not isinstance(file, TransferError):
                    self._write_failure(name, file, _seconds_for(file), began)
                    outcomes[target] = file.followed_by(self._hint)
        return outcomes

    def _write_failure(self, name: str, error: DownloadError, seconds: float, began: int | None = None) -> Note:
        codes = bytes([error.kind, error.trouble.value if error.trouble else 0])
        return self._failures.write(name, codes + str(error).encode(), seconds, began)

    def _failure_in(self, note: Note) -> DownloadError:
        kind = next((kind for kind in FailureKind if bytes([kind]) == note.data[:1]), FailureKind.UNEXPLAINED)
        trouble = next((trouble for trouble in Trouble if bytes([trouble.value]) == note.data[1:2]), None)
        return DownloadError(note.data[2:].decode(errors="replace") + self._hint, kind, trouble)


class _Remembered(Exception):
    """The source has failed only just now, so it is not asked again."""

    def __init__(self, note: Note) -> None:
        self.note = note


def _is_worth_another_try(files: list[Path | DownloadError]) -> bool:
    """Whether they are one file, whose transfer was cut."""
    return len(files) == 1 and isinstance(files[0], TransferError) and files[0].kind is FailureKind.BROKEN


def _seconds_for(error: DownloadError) -> float:
    return LASTING_SECONDS if error.kind in _LASTING else PASSING_SECONDS


def _cache_error(error: OSError) -> UnaskedError:
    is_the_folders = error.errno not in (errno.EMFILE, errno.ENFILE, errno.ENOMEM, errno.ENOENT)
    trouble = Trouble.FETCH_CACHE if is_the_folders else None
    return UnaskedError(f"the fetch cache cannot be used: {error.strerror}", trouble=trouble)
