"""The per-user cache of what was fetched.

<directory>/v1/repository/<host>/<path>   files that proved valid, in the layout of an rsync mirror
<directory>/v1/later/<host>/<path>        CRLs that their CA signed, but that could not yet replace the stored ones
<directory>/v1/downloads/                 the latest attempt at each URI; may be deleted at any time
"""

import contextlib
import os
from collections.abc import Sequence
from pathlib import Path

from ..errors import ConfigurationError
from ..profile import uris
from ..repository.cache import Cache
from ..repository.files import Copies, File, Origin, Place, Unusable
from ..repository.lookup import Repository, read_places
from ..rules.catalogue import Rule
from ..settings import Fetch
from ..support import atomic, log
from .attempts import delete_old_attempts

FORMAT = "v1"


class FetchCache:
    def __init__(self, options: Fetch) -> None:
        home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
        self.folder = os.path.abspath(os.path.join(options.directory or os.path.join(home, "rpkicms"), FORMAT))
        self.root, self.later_root = f"{self.folder}/repository", f"{self.folder}/later"
        self.downloads = f"{self.folder}/downloads"

    def open(self) -> None:
        """Makes the folders, which anyone may have deleted, and clears out old attempts."""
        try:
            os.makedirs(os.path.dirname(self.folder), mode=0o700, exist_ok=True)
            for folder in self.root, self.later_root, self.downloads:
                os.makedirs(folder, exist_ok=True)
            delete_old_attempts(Path(self.downloads))
        except OSError as error:
            raise ConfigurationError(Rule.CONFIG_TRUST, f"the fetch cache {self.folder}: {error.strerror}") from None


class HeldFiles(Repository):
    """The fetch cache and the user's caches, as one group sees them. Each file stays as it was first read.

    A failure to store is passed over: no verdict depends on the copy, which only serves a later run that cannot fetch.
    """

    def __init__(self, caches: Sequence[Cache], fetch_cache: FetchCache) -> None:
        super().__init__(caches)
        self.postponed: set[bytes] = set()  # the digests of manifests that cannot be stored yet
        self._fetch_cache = fetch_cache
        self._seen: dict[
            str, bytes | Unusable | None
        ] = {}  # for each URI, the digest of the stored copy as it was read
        self._written: set[tuple[str, bytes]] = set()

    def read_held(self, wanted: Sequence[str]) -> Copies:
        copies: Copies = []
        for uri in wanted:
            stored = _read(self._fetch_cache.root, uri)
            self._seen[uri] = _identity(stored)
            copies += stored + _read(self._fetch_cache.later_root, uri)
        return copies + super().read_held(wanted)

    def places(self, segments: list[str]) -> list[Place]:
        return [Place(self._fetch_cache.root, tuple(segments)), *super().places(segments)]

    def has_stored(self, uri: str) -> bool:
        return uris.problem(uri) is None and os.path.lexists(_path(self._fetch_cache.root, uri))

    def is_stored(self, file: File) -> bool:
        self.lookup([file.location])
        return self._seen[file.location] == file.digest or (file.location, file.digest) in self._written

    def store(self, leader: File, more: Sequence[File] = ()) -> bool:
        """Stores files that belong together. Their `leader` was found fit to replace the copy that was read.

        Gives False, and stores nothing, if another process has replaced that copy meanwhile. All is then read anew.
        """
        changed = [file for file in (*more, leader) if not self.is_stored(file)]
        if not changed:
            return True
        root, lock = self._fetch_cache.root, Path(self._fetch_cache.folder, "lock")
        with contextlib.suppress(OSError), atomic.locked(lock), contextlib.ExitStack() as drafts:
            if _identity(_read(root, leader.location)) not in (self._seen[leader.location], leader.digest):
                self._lookups.clear()
                return False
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
            self._written |= {(file.location, file.digest) for file in changed}
        return True

    def store_later_crl(self, file: File) -> None:
        path = _path(self._fetch_cache.later_root, file.location)
        if (str(path), file.digest) not in self._written:
            self._written.add((str(path), file.digest))
            with contextlib.suppress(OSError):
                path.parent.mkdir(parents=True, exist_ok=True)
                atomic.write(path, file.der, sync=False)


def _path(root: str, uri: str) -> Path:
    return Path(root, *uris.segments(uri))


def _read(root: str, uri: str) -> Copies:
    return read_places([Place(root, tuple(uris.segments(uri)))], Origin.STORED, uri)


def _identity(copies: Copies) -> bytes | Unusable | None:
    """For the copies at one place, of which there is one or none."""
    return next((copy.digest if isinstance(copy, File) else copy for copy in copies), None)
