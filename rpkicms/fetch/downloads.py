"""Downloads each URI once between all the processes and threads of a batch. Nothing is validated here.

They share these notes: "file" holds the result for a URI, and "failed" the failure of a whole source. "alive" and
"silent" say whether a server answers, and "again" counts how often a set of files has been fetched anew.

Locks are always taken in this order, so they cannot deadlock: that of a request to fetch again, then a server's lanes
by number, then the server's own.
"""

import contextlib
import logging
import math
import posixpath
import time
import zlib
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

from ..settings import Fetch
from ..support.options import option
from . import http, rsync, transports
from .addresses import DownloadError, FailureKind, Target, TransferError, UnaskedError, parse_target
from .attempts import Attempts, LockTimeoutError, Note, delete_old_attempts
from .http import Proxy

FETCHES_FOR_AN_OBJECT = 256  # Files that come together count as one fetch.
TIMEOUTS_FOR_AN_OBJECT = 10  # An object's whole time is this many times the timeout for one fetch.
# The two limits for a batch apply to each process, and start again with each refresh.
FILES_FOR_A_BATCH = 100_000
BYTES_FOR_A_BATCH = 2_000_000_000
AGAIN_PAUSES = (0.5, 1.5)
LANES = 8  # A lane is a lock that a connection holds, so a server gets at most this many connections at a time.
# These say how long each kind of failure is remembered, and how long an answer shows that a server is alive.
PASSING_SECONDS = 10.0
LASTING_SECONDS = 600.0
SILENT_SECONDS = 300.0
ALIVE_SECONDS = 60.0

_log = logging.getLogger("rpkicms.fetch")


class Download(NamedTuple):
    """Holds the data of one URI, or else the reason why it could not be fetched."""

    data: bytes | None
    problem: str = ""  # This clause is safe to print, and does not repeat the URI.
    retry_at: float | None = None  # From this time.time(), if there is one, asking again makes a new attempt.


class _BatchUsage(NamedTuple):
    """Counts what this process has fetched for the batch that began at `since`."""

    since: int
    files: int
    size: int


class Downloads:
    """Holds what the sessions of one process share: the folder, the options and the batch's totals."""

    def __init__(self, folder: Path, options: Fetch) -> None:
        self.folder = folder
        self.options = options
        self.usage = _BatchUsage(since=0, files=0, size=0)

    def open(self) -> None:
        """Makes the folder, which anyone may have deleted, and clears out old attempts. Raises OSError."""
        self.folder.mkdir(parents=True, exist_ok=True)
        delete_old_attempts(self.folder)

    def session(self, since: int) -> "Session":
        """Begins the fetches for one object. What was fetched since `since`, a time.time_ns(), is reused."""
        return Session(self, since)


class Session:
    """Makes the fetches for one object, within the limits for an object and for a batch."""

    def __init__(self, downloads: Downloads, since: int) -> None:
        self.exhausted = False  # This becomes true once a limit has prevented a fetch.
        self._downloads = downloads
        self._options = downloads.options
        self._since = since
        self._fetches = 0
        self._deadline: float | None = None

    def get(self, uris: Sequence[str], *, again: bool = False) -> list[Download]:
        """Returns one Download for each URI.

        With `again` they are fetched anew, unless that has been done twice already for the first of them.
        """
        if not again or not uris:
            return self._get(uris, self._since)
        attempts = self._attempts(None)
        name = f"again {self._since} {uris[0]}"
        try:
            with attempts.locked(name, self._object_deadline()):
                note = attempts.read(name)
                repeats = len(note.data) if note else 0  # The note holds one byte for each repeat.
                if repeats < len(AGAIN_PAUSES):
                    over_limit = self._check_limits()
                    if over_limit is not None:
                        return [over_limit] * len(uris)
                    attempts.write(name, bytes(repeats + 1), math.inf)
                    _log.info("retrying %s in %.2f seconds: its files disagree", uris[0], AGAIN_PAUSES[repeats])
                    time.sleep(AGAIN_PAUSES[repeats])
                    return self._get(uris, None)
        except (OSError, LockTimeoutError) as error:
            return [self._local_failure(error)] * len(uris)
        return self._get(uris, self._since)

    def _get(self, uris: Sequence[str], since: int | None) -> list[Download]:
        """Fetches the URIs, one source at a time. If `since` is None, nothing that was fetched before is reused."""
        found: dict[str, Download] = {}
        sources: dict[str, dict[str, Target]] = {}
        for uri in uris:
            try:
                target = parse_target(uri)
                sources.setdefault(target.source, {})[uri] = target
            except DownloadError as error:
                found[uri] = Download(None, str(error))
        for group in sources.values():
            results = self._from_source(list(dict.fromkeys(group.values())), since)
            found.update((uri, results[target]) for uri, target in group.items())
        return [found[uri] for uri in uris]

    def _from_source(self, targets: list[Target], since: int | None) -> dict[Target, Download]:
        """Reuses the results that are on disk for the files of one source, and fetches the rest."""
        first = targets[0]
        try:
            proxy = http.proxy_for(first) if self._options.proxy else None
        except DownloadError as error:
            return dict.fromkeys(targets, Download(None, str(error)))
        attempts = self._attempts(proxy)
        results: dict[Target, Download] = {}
        try:
            results |= _read_notes(attempts, targets, since)
            lanes = {_lane(target) for target in targets if target not in results}
            if lanes:
                with contextlib.ExitStack() as locks:
                    for lane in sorted(lanes):
                        locks.enter_context(attempts.locked(f"lane {lane} {first.server}", self._object_deadline()))
                    # Another caller may have fetched some of the files while this one waited for the locks.
                    results |= _read_notes(attempts, targets, since)
                    missing = [target for target in targets if target not in results]
                    for start in range(0, len(missing), rsync.FILES_FOR_A_CONNECTION):
                        results |= self._fetch(missing[start : start + rsync.FILES_FOR_A_CONNECTION], proxy, attempts)
                    for target in missing:  # What went wrong with a set says nothing about any one file.
                        for is_last_try in False, True:
                            if target not in results:
                                results |= self._fetch([target], proxy, attempts, is_last_try)
        except (OSError, LockTimeoutError) as error:
            results = dict.fromkeys(targets, self._local_failure(error)) | results
        failed = {target: download for target, download in results.items() if download.data is None}
        if failed and not self._options.proxy and http.proxy_setting(first):
            hint = f"; {http.proxy_variable(first)} is set but was not used, and {option('--fetch-proxy')} uses it"
            for target, download in failed.items():
                results[target] = download._replace(problem=download.problem + hint)
        return results

    def _fetch(
        self, targets: list[Target], proxy: Proxy | None, attempts: Attempts, is_last_try: bool = False
    ) -> dict[Target, Download]:
        """Downloads the targets together and stores the results, unless a recent failure or a limit forbids it.

        A file that is to be asked for again is left out.
        """
        server = targets[0].server
        source = targets[0].source
        with contextlib.ExitStack() as locks:
            # One caller finds out whether a server is there, while the others wait for the result.
            if not attempts.has_current(f"alive {server}"):
                locks.enter_context(attempts.locked(f"server {server}", self._object_deadline()))
                if attempts.has_current(f"alive {server}"):
                    locks.close()
            failed = attempts.read(f"failed {source}", self._since)
            silent = attempts.read(f"silent {server}")
            for note in (silent, failed):
                if note and note.is_current:
                    return dict.fromkeys(targets, _to_download(note))
            over_limit = self._check_limits()
            if over_limit is not None:
                return dict.fromkeys(targets, over_limit)
            self._fetches += 1
            # A source that has only just failed gets one try, so that a batch does not sit out each back-off anew.
            retry = not failed or time.time() > failed.expires_at + PASSING_SECONDS
            try:
                files = transports.download(targets, self._options, proxy, attempts, retry=retry)
            except UnaskedError as error:
                self.exhausted = True
                return dict.fromkeys(targets, Download(None, str(error), time.time()))
            except DownloadError as error:
                self._spend(len(targets), 0)
                attempts.delete(f"alive {server}")
                if error.kind is FailureKind.SILENT:
                    note = attempts.write(f"silent {server}", str(error).encode(), SILENT_SECONDS)
                else:
                    note = _write_note(attempts, f"failed {source}", error)
                return dict.fromkeys(targets, _to_download(note))
            self._spend(len(targets), sum(len(file) for file in files if isinstance(file, bytes)))
            attempts.delete(f"failed {source}")
            attempts.write(f"alive {server}", b"", ALIVE_SECONDS)
        return {
            target: _to_download(_write_note(attempts, f"file {target.uri}", file))
            for target, file in zip(targets, files, strict=True)
            if not isinstance(file, TransferError)
            or (len(targets) == 1 and (is_last_try or file.kind is not FailureKind.BROKEN))
        }

    def _attempts(self, proxy: Proxy | None) -> Attempts:
        """Returns the notes for these settings and this proxy. What happened under others says nothing about them."""
        route = f"{proxy.host} {proxy.port}" if proxy else "direct"
        return Attempts(self._downloads.folder, f"{self._options.allow_private} {self._options.timeout:f} {route}")

    def _object_deadline(self) -> float:
        """Returns the time.monotonic() at which the object's time ends. Its time starts at the first call."""
        if self._deadline is None:
            self._deadline = time.monotonic() + TIMEOUTS_FOR_AN_OBJECT * self._options.timeout
        return self._deadline

    def _spend(self, files: int, size: int) -> _BatchUsage:
        """Adds to the batch's totals, and returns them. A new batch starts from zero."""
        before = self._downloads.usage
        if before.since == self._since:
            files += before.files
            size += before.size
        usage = _BatchUsage(since=self._since, files=files, size=size)
        self._downloads.usage = usage
        return usage

    def _check_limits(self) -> Download | None:
        """Returns the failure to report if a limit forbids another fetch, or else None."""
        usage = self._spend(0, 0)
        if usage.files >= FILES_FOR_A_BATCH or usage.size >= BYTES_FOR_A_BATCH:
            self.exhausted = True
            return Download(None, "the limit on fetching for one batch was reached")
        if self._fetches >= FETCHES_FOR_AN_OBJECT or time.monotonic() > self._object_deadline():
            return self._object_limit_reached()
        return None

    def _object_limit_reached(self) -> Download:
        self.exhausted = True
        return Download(None, "the limit on fetching for one object was reached", time.time())

    def _local_failure(self, error: OSError | LockTimeoutError) -> Download:
        if isinstance(error, LockTimeoutError):
            return self._object_limit_reached()
        self.exhausted = True
        return Download(None, f"the fetch cache cannot be used: {error.strerror}", time.time())


def _lane(target: Target) -> int:
    """A file always has the same lane, which it shares with the rest of its directory."""
    return zlib.crc32(posixpath.dirname(target.path).encode()) % LANES


def _read_notes(attempts: Attempts, targets: Iterable[Target], since: int | None) -> dict[Target, Download]:
    """Returns the results that were stored for the targets since `since`, and have not expired."""
    if since is None:
        return {}
    notes = {target: attempts.read(f"file {target.uri}", since) for target in targets}
    return {target: _to_download(note) for target, note in notes.items() if note and note.is_current}


def _write_note(attempts: Attempts, name: str, outcome: bytes | DownloadError) -> Note:
    """Stores a result. A file never expires and a failure always does, which is how `_to_download` tells them apart."""
    if isinstance(outcome, bytes):
        return attempts.write(name, outcome, math.inf)
    seconds = LASTING_SECONDS if outcome.kind is FailureKind.LASTING else PASSING_SECONDS
    return attempts.write(name, str(outcome).encode(), seconds)


def _to_download(note: Note) -> Download:
    if note.expires_at == math.inf:
        return Download(note.data)
    return Download(None, note.data.decode(errors="replace"), note.expires_at)
