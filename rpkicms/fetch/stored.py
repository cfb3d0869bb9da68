"""The per-user cache of what was fetched.

<directory>/v1/repository/<host>/<path>   files that proved valid, in the layout of an rsync mirror
<directory>/v1/later/<host>/<path>        later CRLs that could not replace the stored ones, and up to 0.4.0 manifests
<directory>/v1/downloads/                 the latest attempt at each URI; may be deleted at any time
"""

import contextlib
import os
from collections.abc import Iterator, Sequence
from pathlib import Path

from ..errors import ConfigurationError
from ..profile import uris
from ..repository.cache import Cache
from ..repository.files import Copies, File, Origin, Place, Unusable
from ..repository.lookup import Repository, read_places
from ..rules.catalogue import Rule
from ..settings import Fetch
from ..support import atomic, log
from ..support.interruptions import unless_alarm
from ..support.options import option
from ..support.times import ValidationTime
from .attempts import delete_old_attempts

FORMAT = "v1"


class FetchCache:
    def __init__(self, options: Fetch) -> None:
        home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
        self.folder = os.path.abspath(os.path.join(options.directory or os.path.join(home, "rpkicms"), FORMAT))
        self.root, self.later_root = f"{self.folder}/repository", f"{self.folder}/later"
        self.downloads = f"{self.folder}/downloads"

    def make_folders(self) -> None:
        """Anyone may have deleted them, at any time. Raises OSError."""
        os.makedirs(os.path.dirname(self.folder), mode=0o700, exist_ok=True)
        for folder in self.root, self.later_root, self.downloads:
            os.makedirs(folder, exist_ok=True)

    def open(self) -> None:
        """Also clears out old attempts."""
        try:
            self.make_folders()
            delete_old_attempts(Path(self.downloads))
        except unless_alarm(OSError) as error:
            message = f"the fetch cache {self.folder}: {error.strerror}; {option('--fetch-cache')} names another"
            raise ConfigurationError(Rule.CONFIG_TRUST, message) from None


class HeldFiles(Repository):
    """The fetch cache and the user's caches, as one group sees them. Each file stays as it was first read.

    What cannot be stored goes into `unstored`, by URI, and counts as held all the same. Only a later run will lack it.
    """

    def __init__(
        self,
        caches: Sequence[Cache],
        fetch_cache: FetchCache,
        validation_time: ValidationTime,
        unstored: dict[str, File],
    ) -> None:
        super().__init__(caches)
        self._fetch_cache, self._time, self._unstored = fetch_cache, validation_time, unstored
        # By root and URI: the digest of each copy as it was read, and as it has been written since.
        self._seen: dict[tuple[str, str], bytes | Unusable | None] = {}
        self._written: dict[tuple[str, str], bytes] = {}

    def read_held(self, wanted: Sequence[str]) -> Copies:
        copies: Copies = []
        for uri in wanted:
            for root in self._fetch_cache.root, self._fetch_cache.later_root:
                stored = _read(root, uri)
                self._seen[root, uri] = _identity(stored)
                copies += stored
            if uri in self._unstored:
                copies.append(self._unstored[uri])
        return copies + super().read_held(wanted)

    def places(self, segments: list[str]) -> list[Place]:
        return [Place(self._fetch_cache.root, tuple(segments)), *super().places(segments)]

    def is_stored(self, file: File) -> bool:
        return self._has(self._fetch_cache.root, file)

    def _has(self, root: str, file: File) -> bool:
        self.lookup([file.location])
        return self._written.get((root, file.location), self._seen[root, file.location]) == file.digest

    def store(self, leader: File, more: Sequence[File] = ()) -> bool:
        """Stores files that belong together. Their `leader` was found fit to replace the copy that was read.

        Gives False, and stores nothing, if another process has replaced that copy meanwhile. All is then read anew.
        """
        changed = [file for file in (*more, leader) if not self.is_stored(file)]
        if not changed:
            return True
        root, lock = self._fetch_cache.root, Path(self._fetch_cache.folder, "lock")
        with self._storing(changed), atomic.locked(lock), contextlib.ExitStack() as drafts:
            if _identity(_read(root, leader.location)) not in (self._seen[root, leader.location], leader.digest):
                self._lookups.clear()
                return False
            if self._was_stored_since(leader.location):
                return True
            ready: list[tuple[Path, Path]] = []
            for file in changed:  # all are written before any is replaced, so that a full disk splits no set
                path = _path(root, file.location)
                path.parent.mkdir(parents=True, exist_ok=True)
                draft = path.with_name(f".{len(ready)}.new")
                drafts.callback(draft.unlink, missing_ok=True)
                atomic.write(draft, file.der, sync=False)
                ready.append((draft, path))
            for draft, path in ready:
                draft.replace(path)
                log.debug("stored %s", path)
            self._written |= {(root, file.location): file.digest for file in changed}
        return True

    @contextlib.contextmanager
    def _storing(self, files: list[File]) -> Iterator[None]:
        try:
            yield
        except unless_alarm(OSError):
            self._unstored |= {file.location: file._replace(origin=Origin.STORED) for file in files}

    def _was_stored_since(self, uri: str) -> bool:
        """As of a time in the past, an older file may be the one that counts. It must not replace what came later."""
        is_sound = isinstance(self._seen[self._fetch_cache.root, uri], bytes)
        return is_sound and not self._time.live and _path(self._fetch_cache.root, uri).stat().st_mtime > self._time.at

    def store_as_later(self, file: File) -> None:
        """Unless it is the stored copy, this keeps the latest that a CA has signed, so that it is never forgotten."""
        root = self._fetch_cache.later_root
        if not (self.is_stored(file) or self._has(root, file)):
            self._written[root, file.location] = file.digest
            with self._storing([file]):
                path = _path(root, file.location)
                path.parent.mkdir(parents=True, exist_ok=True)
                atomic.write(path, file.der, sync=False)


def _path(root: str, uri: str) -> Path:
    return Path(root, *uris.segments(uri))


def _read(root: str, uri: str) -> Copies:
    return read_places([Place(root, tuple(uris.segments(uri)))], Origin.STORED, uri)


def _identity(copies: Copies) -> bytes | Unusable | None:
    """For the copies at one place, of which there is one or none."""
    return next((copy.digest if isinstance(copy, File) else copy for copy in copies), None)
