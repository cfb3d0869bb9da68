"""Lookups that download, and the per-user cache of what they fetched.

<directory>/v1/repository/<host>/<path>   files that proved valid, in the layout of an rsync mirror
<directory>/v1/later/<host>/<path>        CRLs that their CA signed, but that could not yet replace the stored ones
<directory>/v1/downloads/                 the latest attempt at each URI; may be deleted at any time
"""

import contextlib
import os
from collections.abc import Callable, Sequence
from pathlib import Path

from ..errors import ConfigurationError
from ..profile import uris
from ..repository.cache import Cache
from ..repository.files import Copies, File, Origin, Place, Unusable
from ..repository.lookup import Repository, read_places
from ..rules.catalogue import Rule
from ..rules.violations import Violation
from ..settings import Fetch
from ..support import atomic, log
from ..support.text import join_first
from .downloads import Downloads, Session

FORMAT = "v1"


class FetchCache:
    def __init__(self, options: Fetch) -> None:
        home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
        self._folder = Path(options.directory or Path(home, "rpkicms"), FORMAT).absolute()
        self.root = str(self._folder / "repository")
        self.later_root = str(self._folder / "later")
        self.downloads = Downloads(self._folder / "downloads", options)

    def open(self) -> None:
        """Makes the folders, which anyone may have deleted."""
        try:
            self._folder.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
            os.makedirs(self.root, exist_ok=True)
            os.makedirs(self.later_root, exist_ok=True)
            self.downloads.open()
        except OSError as error:
            raise ConfigurationError(Rule.CONFIG_TRUST, f"the fetch cache {self._folder}: {error.strerror}") from None

    def repository(self, caches: Sequence[Cache], since: int) -> "FetchingRepository":
        """For one object, which has its own limits. What was fetched `since` is not fetched again."""
        return FetchingRepository(caches, self, self.downloads.session(since))

    def read(self, uri: str) -> File | Unusable | None:
        """The copy from an earlier fetch, or None if there is none."""
        copies = read_places([Place(self.root, tuple(uris.segments(uri)))], Origin.STORED, uri)
        return copies[0] if copies else None

    def store_later_crl(self, file: File) -> None:
        with contextlib.suppress(OSError):
            path = Path(self.later_root, *uris.segments(file.location))
            path.parent.mkdir(parents=True, exist_ok=True)
            atomic.write(path, file.der, sync=False)

    def store(self, files: Sequence[File], leader: File, seen: File | Unusable | None) -> bool:
        """Stores files that belong together. Their `leader` was found fit to replace the copy that was `seen`.

        Gives False, and stores nothing, if another process has replaced that copy meanwhile.
        A failure is passed over: no verdict depends on the copy, which only serves a later run that cannot fetch.
        """
        with contextlib.suppress(OSError), atomic.locked(self._folder / "lock"), contextlib.ExitStack() as drafts:
            current = self.read(leader.location)
            if current != seen and not (isinstance(current, File) and current.digest == leader.digest):
                return False
            ready: list[tuple[Path, Path]] = []
            for file in files:  # all are written before any is replaced, so that a full disk splits no set
                path = Path(self.root, *uris.segments(file.location))
                path.parent.mkdir(parents=True, exist_ok=True)
                draft = path.with_name(f".{len(ready)}.new")
                drafts.callback(draft.unlink, missing_ok=True)
                atomic.write(draft, file.der, sync=False)
                ready.append((draft, path))
            for draft, path in ready:
                draft.replace(path)
                log.debug("stored %s", path)
        return True


class FetchingRepository(Repository):
    """Also downloads each file, reads the copy that was stored earlier, and stores what proves valid."""

    fetches = True

    def __init__(self, caches: Sequence[Cache], fetch_cache: FetchCache, session: Session) -> None:
        super().__init__(caches)
        self.mismatched: list[list[str]] = []  # URIs of files that did not belong together, and are to be fetched again
        self.was_overtaken = False  # whether another process stored a file after this one had read it
        self.fetch_cache, self._session = fetch_cache, session
        self._fetched: dict[str, File] = {}
        self._problems: dict[str, str] = {}  # why a URI could not be fetched
        self._stored: dict[str, File | Unusable | None] = {}

    def read(
        self, wanted: Sequence[str], along: Sequence[str] = (), accept: Callable[[File], bool] | None = None
    ) -> Copies:
        fetched: Copies = []
        for uri in wanted:
            download = self._session.get([uri, *along])[0]
            if download.data is None:
                self._problems[uri] = download.problem
                continue
            file = self._fetched[uri] = File.of(download.data, uri, Origin.FETCHED)
            if accept is None or accept(file):
                return [file, *self.read_held(wanted)]
            fetched.append(file)
        held = self.read_held(wanted)
        for uri in wanted:
            if uri in self._problems:
                self._warn(uri, f"could not be fetched: {self._problems[uri]}", has_copy=bool(held))
        return fetched + held

    def read_held(self, wanted: Sequence[str]) -> Copies:
        copies: Copies = []
        for uri in wanted:
            stored = self.stored(uri)
            if stored is not None:
                copies.append(stored)
            copies += read_places([Place(self.fetch_cache.later_root, tuple(uris.segments(uri)))], Origin.STORED, uri)
        return copies + super().read_held(wanted)

    def stored(self, uri: str) -> File | Unusable | None:
        """The copy from an earlier fetch, as this search first saw it."""
        if uri not in self._stored:
            self._stored[uri] = self.fetch_cache.read(uri)
        return self._stored[uri]

    def list_stored(self, folder_uri: str) -> list[str]:
        """The URI of each file that is stored of a publication point."""
        listed = Repository([Cache(self.fetch_cache.root)]).list_files(folder_uri)
        return [uri for uri in listed if isinstance(uri, str)]

    @property
    def is_cut_short(self) -> bool:
        """Whether one of our own limits has kept a file from being asked for."""
        return self._session.exhausted

    @property
    def is_unsettled(self) -> bool:
        return bool(self.mismatched) or self.was_overtaken

    def fetch_again(self) -> "FetchingRepository":
        """Fetches the mismatched files anew, and gives a repository that has yet to read anything."""
        for wanted in self.mismatched:
            self._session.get(wanted, again=True)
        return FetchingRepository(self.caches, self.fetch_cache, self._session)

    def places(self, segments: list[str]) -> list[Place]:
        return [Place(self.fetch_cache.root, tuple(segments)), *super().places(segments)]

    def keep(self, valid: File, wanted: Sequence[str], more: Sequence[File] = ()) -> None:
        """If the valid copy was fetched, it is stored. If another was fetched, that earns a warning."""
        if valid.origin is Origin.FETCHED:
            changed = [file for file in (*more, valid) if not self._is_stored(file)]
            if changed and not self.fetch_cache.store(changed, valid, self.stored(valid.location)):
                self.was_overtaken = True
            return
        for uri in wanted:
            if uri in self._fetched and self._fetched[uri].digest != valid.digest:
                self._warn(uri, "was fetched, but is unusable or older", has_copy=True)

    def _is_stored(self, file: File) -> bool:
        stored = self.stored(file.location)
        return isinstance(stored, File) and stored.digest == file.digest

    def _warn(self, uri: str, what: str, has_copy: bool) -> None:
        message = f"{uri} {what}"
        if has_copy:
            message += "; the copy that is used in its place may be out of date"
        self.warnings.append(Violation(Rule.FETCH_FAILED, message, topic=uris.segments(uri)[0]))

    def describe_search(self, wanted: Sequence[str]) -> list[str]:
        clauses = [f"{uri} could not be fetched: {self._problems[uri]}" for uri in wanted if uri in self._problems]
        clauses = clauses or [f"sought {join_first(wanted)}"]
        if self.caches:
            clauses.append(f"it is not in {', '.join(cache.root for cache in self.caches)} either")
        return clauses + self._advice()
