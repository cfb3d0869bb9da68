"""Bytes for URIs, each fetched once between all the processes and threads of a batch. It judges nothing.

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
from . import http, rsync, transports
from .addresses import DownloadError, FailureKind, Target, parse_target
from .attempts import Attempts, LockTimeoutError, Note, delete_old_attempts
from .http import Proxy

FETCHES_FOR_AN_OBJECT = 256  # files that come together count as one fetch
TIMEOUTS_FOR_AN_OBJECT = 10  # its whole time, in units of the timeout for one fetch
FILES_FOR_A_BATCH = 100_000  # these two are for each process, and start again with each refresh
BYTES_FOR_A_BATCH = 2_000_000_000
AGAIN_PAUSES = (0.5, 1.5)
LANES = 8  # the most connections to one server at a time
# How long each kind of failure is remembered, and how long an answer shows that a server is alive.
PASSING_SECONDS = 10.0
LASTING_SECONDS = 600.0
SILENT_SECONDS = 300.0
ALIVE_SECONDS = 60.0

_log = logging.getLogger("rpkicms.fetch")


class Download(NamedTuple):
    data: bytes | None  # None if it failed
    problem: str = ""  # why, as a clause that does not repeat the URI, safe to print
    retry_at: float | None = None  # the time.time() from which asking again makes a new attempt, if it ever does


class Downloads:
    def __init__(self, folder: Path, options: Fetch) -> None:
        self.folder, self.options = folder, options
        self.spent = 0, 0, 0  # since when, files, bytes

    def open(self) -> None:
        """Makes the folder, which anyone may have deleted, and clears out old attempts. Raises OSError."""
        self.folder.mkdir(parents=True, exist_ok=True)
        delete_old_attempts(self.folder)

    def session(self, since: int) -> "Session":
        """What was fetched since `since`, a time.time_ns(), is not fetched again."""
        return Session(self, since)


class Session:
    """The fetches for one object."""

    def __init__(self, downloads: Downloads, since: int) -> None:
        self.exhausted = False  # whether a limit has refused a fetch
        self._downloads, self._options, self._since = downloads, downloads.options, since
        self._fetches = 0
        self._deadline: float | None = None

    def get(self, uris: Sequence[str], *, again: bool = False) -> list[Download]:
        """One Download for each URI. With `again` they are fetched anew, unless that was done twice for the first."""
        if not again or not uris:
            return self._get(uris, self._since)
        attempts, name = self._attempts(None), f"again {self._since} {uris[0]}"
        try:
            with attempts.locked(name, self._object_deadline()):
                note = attempts.read(name)
                done = len(note.data) if note else 0
                if done < len(AGAIN_PAUSES):
                    if over_limit := self._check_limits():
                        return [over_limit] * len(uris)
                    attempts.write(name, bytes(done + 1), math.inf)
                    _log.info("retrying %s in %.2f seconds: its files disagree", uris[0], AGAIN_PAUSES[done])
                    time.sleep(AGAIN_PAUSES[done])
                    return self._get(uris, None)
        except (OSError, LockTimeoutError) as error:
            return [self._local_failure(error)] * len(uris)
        return self._get(uris, self._since)

    def _get(self, uris: Sequence[str], since: int | None) -> list[Download]:
        """With no `since`, nothing that was fetched before will do."""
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
        first = targets[0]
        try:
            proxy = http.proxy_for(first) if self._options.proxy else None
        except DownloadError as error:
            return dict.fromkeys(targets, Download(None, str(error)))
        attempts = self._attempts(proxy)
        results: dict[Target, Download] = {}
        try:
            results |= _read_notes(attempts, targets, since)
            if missing := [target for target in targets if target not in results]:
                with contextlib.ExitStack() as locks:
                    for lane in sorted({_lane(target) for target in missing}):
                        locks.enter_context(attempts.locked(f"lane {lane} {first.server}", self._object_deadline()))
                    results |= _read_notes(attempts, targets, since)
                    while missing := [target for target in targets if target not in results]:
                        results |= self._fetch(missing[: rsync.FILES_FOR_A_CONNECTION], proxy, attempts)
        except (OSError, LockTimeoutError) as error:
            results = dict.fromkeys(targets, self._local_failure(error)) | results
        if (
            not self._options.proxy
            and any(download.data is None for download in results.values())
            and http.proxy_setting(first)
        ):
            hint = f"; {http.proxy_variable(first)} is set but was not used, and --fetch-proxy uses it"
            results |= {
                key: download._replace(problem=download.problem + hint)
                for key, download in results.items()
                if download.data is None
            }
        return results

    def _fetch(self, targets: list[Target], proxy: Proxy | None, attempts: Attempts) -> dict[Target, Download]:
        server, source = targets[0].server, targets[0].source
        with contextlib.ExitStack() as locks:
            # One caller finds out whether a server is there, while the others wait for the result.
            if not attempts.has_current(f"alive {server}"):
                locks.enter_context(attempts.locked(f"server {server}", self._object_deadline()))
                if attempts.has_current(f"alive {server}"):
                    locks.close()
            failed = attempts.read(f"failed {source}", self._since)
            for note in attempts.read(f"silent {server}"), failed:
                if note and note.is_current:
                    return dict.fromkeys(targets, _to_download(note))
            if over_limit := self._check_limits():
                return dict.fromkeys(targets, over_limit)
            self._fetches += 1
            # A source that has only just failed gets one try, so that a batch does not sit out each back-off anew.
            retry = not failed or time.time() > failed.expires_at + PASSING_SECONDS
            try:
                files = transports.download(targets, self._options, proxy, attempts, retry=retry)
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
            t: _to_download(_write_note(attempts, f"file {t.uri}", file))
            for t, file in zip(targets, files, strict=True)
        }

    def _attempts(self, proxy: Proxy | None) -> Attempts:
        """What happened under other settings says nothing about these."""
        route = f"{proxy.host} {proxy.port}" if proxy else "direct"
        return Attempts(self._downloads.folder, f"{self._options.allow_private} {self._options.timeout:f} {route}")

    def _object_deadline(self) -> float:
        """The object's time starts when this is first called."""
        if self._deadline is None:
            self._deadline = time.monotonic() + TIMEOUTS_FOR_AN_OBJECT * self._options.timeout
        return self._deadline

    def _spend(self, files: int, size: int) -> tuple[int, int]:
        """Returns the batch's totals."""
        since, old_files, old_size = self._downloads.spent
        if since == self._since:
            files, size = files + old_files, size + old_size
        self._downloads.spent = self._since, files, size
        return files, size

    def _check_limits(self) -> Download | None:
        files, size = self._spend(0, 0)
        if files >= FILES_FOR_A_BATCH or size >= BYTES_FOR_A_BATCH:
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
        return Download(None, f"the fetch cache cannot be used: {error.strerror}", time.time())


def _lane(target: Target) -> int:
    """A file always has the same lane, which it shares with the rest of its directory."""
    return zlib.crc32(posixpath.dirname(target.path).encode()) % LANES


def _read_notes(attempts: Attempts, targets: Iterable[Target], since: int | None) -> dict[Target, Download]:
    if since is None:
        return {}
    notes = {target: attempts.read(f"file {target.uri}", since) for target in targets}
    return {target: _to_download(note) for target, note in notes.items() if note and note.is_current}


def _write_note(attempts: Attempts, name: str, outcome: bytes | DownloadError) -> Note:
    """A file never expires, and a failure always does."""
    if isinstance(outcome, bytes):
        return attempts.write(name, outcome, math.inf)
    seconds = LASTING_SECONDS if outcome.kind is FailureKind.LASTING else PASSING_SECONDS
    return attempts.write(name, str(outcome).encode(), seconds)


def _to_download(note: Note) -> Download:
    if note.expires_at == math.inf:
        return Download(note.data)
    return Download(None, note.data.decode(errors="replace"), note.expires_at)
