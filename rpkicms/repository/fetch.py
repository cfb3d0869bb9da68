"""Fetches just what a path needs, and keeps what proved valid in a per-user cache.

    <directory>/v1/repository/<host>/<path>   validated files, in the layout of an rsync mirror
    <directory>/v1/downloads/                 the latest attempt at each URI; may be deleted at any time

The attempts are on disk so that all the processes of a batch fetch a URI once between them.
"""

import contextlib
import os
import shutil
import struct
import time
from hashlib import sha256
from pathlib import Path

from ..errors import ConfigurationError
from ..profile import cms, uris
from ..profile.certificate import read_certificate
from ..profile.manifest import UnverifiedManifest, read_manifest
from ..rules.catalogue import Rule
from ..rules.faults import Fault, Refusal
from ..settings import Fetch
from ..support import atomic
from ..trust.material import Blob, Origin
from ..trust.memo import Result
from ..trust.publication import supersedes
from .cache import Cache
from .transports import DownloadError, download

FORMAT = "v1"
FILES_FOR_AN_OBJECT = 256
TIMEOUTS_FOR_AN_OBJECT = 10  # its whole time, in units of the timeout for one file
FILES_FOR_A_BATCH = 100_000  # these two are for each process
BYTES_FOR_A_BATCH = 2_000_000_000
_ATTEMPT = struct.Struct(">Q?")  # when it ended, and whether the file or an error's text follows
_ATTEMPT_SECONDS = 86400


class Fetcher:
    def __init__(self, options: Fetch) -> None:
        self.options = options
        home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
        self.folder = Path(options.directory or Path(home, "rpkicms"), FORMAT).absolute()
        self.downloads = self.folder / "downloads"
        self.repository = self.folder / "repository"
        self.spent = 0, 0, 0  # since when, files, bytes

    def open(self) -> None:
        """Makes the folders, which anyone may have deleted, and clears out old attempts."""
        try:
            self.folder.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
            self.downloads.mkdir(parents=True, exist_ok=True)
            self.repository.mkdir(exist_ok=True)
        except OSError as error:
            raise ConfigurationError(Rule.CONFIG_TRUST, f"the fetch cache {self.folder}: {error.strerror}") from None
        for attempt in self.downloads.iterdir():
            with contextlib.suppress(OSError):
                if attempt.stat().st_mtime < time.time() - _ATTEMPT_SECONDS:
                    shutil.rmtree(attempt) if attempt.is_dir() else attempt.unlink()

    def session(self, since: int) -> "Session":
        return Session(self, since)

    def keep(self, blob: Blob, manifest: Blob | None) -> None:
        fresh = [one for one in (blob, manifest) if one and one.origin is Origin.FETCHED]
        if not fresh:
            return
        # The verdict does not depend on the copy, which only serves a later run that cannot fetch.
        with contextlib.suppress(OSError), atomic.locked(self.folder / "lock"):
            if manifest and self._holds_newer(manifest):
                return
            for one in fresh:
                path = self.repository.joinpath(*uris.segments(one.location))
                path.parent.mkdir(parents=True, exist_ok=True)
                atomic.write(path, one.data, sync=False)

    def stored(self, uri: str) -> list[bytes]:
        return Cache(str(self.repository)).read_plain(uris.segments(uri))

    def _holds_newer(self, manifest: Blob) -> bool:
        """Another process may have stored one since this one looked."""
        new_key, new = _decode(manifest.data)
        for data in self.stored(manifest.location):
            with contextlib.suppress(Refusal, IndexError):
                old_key, old = _decode(data)
                return data != manifest.data and old_key == new_key and not supersedes(new, old)
        return False


def _decode(manifest: bytes) -> tuple[bytes | None, UnverifiedManifest]:
    signed = cms.read_object(manifest, [])
    return read_certificate(signed.certificates[0], []).extensions.aki, read_manifest(signed.content, [])


class Session:
    """The fetches for one object."""

    def __init__(self, fetcher: Fetcher, since: int) -> None:
        self._fetcher, self._since = fetcher, since
        self._files = 0
        self._deadline = time.monotonic() + TIMEOUTS_FOR_AN_OBJECT * fetcher.options.timeout

    def read(self, uri: str, result: Result, problems: list[str]) -> list[Blob]:
        """The fetched file, then the stored copy if that differs."""
        try:
            blobs = [Blob(self._once(uri, result), uri, Origin.FETCHED)]
            why = "was fetched, but is unusable or older"
        except (DownloadError, OSError) as error:
            blobs, why = [], f"could not be fetched: {error}"
            problems.append(f"{uri} {why}")
        note = Fault(Rule.FETCH_FAILED, f"{uri} {why}; the copy from an earlier fetch was used")
        fetched = [blob.data for blob in blobs]
        return blobs + [Blob(d, uri, Origin.STORED, (note,)) for d in self._fetcher.stored(uri) if d not in fetched]

    def _once(self, uri: str, result: Result) -> bytes:
        options = self._fetcher.options
        path = self._fetcher.downloads / sha256(f"{options.allow_private} {uri}".encode()).hexdigest()
        with atomic.locked(path.with_suffix(".lock")):
            record = path.read_bytes() if path.exists() else b""
            if len(record) < _ATTEMPT.size or not self._since <= _ATTEMPT.unpack_from(record)[0] <= time.time_ns():
                record = self._attempt(uri, result)
                atomic.write(path, record, sync=False)
        if not _ATTEMPT.unpack_from(record)[1]:
            raise DownloadError(record[_ATTEMPT.size :].decode(errors="replace"))
        return record[_ATTEMPT.size :]

    def _attempt(self, uri: str, result: Result) -> bytes:
        fetcher = self._fetcher
        since, files, size = fetcher.spent
        if since != self._since:
            files = size = 0
        self._files += 1
        object_spent = self._files > FILES_FOR_AN_OBJECT or time.monotonic() > self._deadline
        if object_spent or files >= FILES_FOR_A_BATCH or size >= BYTES_FOR_A_BATCH:
            result.partial = True
            raise DownloadError(f"the limit on fetching for one {'object' if object_spent else 'batch'} was reached")
        try:
            ok, data = (
                True,
                download(uri, fetcher.options.timeout, fetcher.options.allow_private, fetcher.downloads),
            )
        except DownloadError as error:
            ok, data = False, str(error).encode()
        fetcher.spent = self._since, files + 1, size + len(data)
        return _ATTEMPT.pack(time.time_ns(), ok) + data
