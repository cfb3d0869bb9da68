"""The per-user cache of what was fetched.

<directory>/v1/repository/<host>/<path>   files that proved valid, in the layout of an rsync mirror
<directory>/v1/downloads/                 the latest attempt at each URI; may be deleted at any time
"""

import contextlib
import os
from collections.abc import Callable, Mapping
from pathlib import Path

from ..errors import ConfigurationError
from ..profile import uris
from ..rules.catalogue import Rule
from ..settings import Fetch
from ..support import atomic, log
from .downloads import Downloads

FORMAT = "v1"


class FetchCache:
    def __init__(self, options: Fetch) -> None:
        home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
        self._folder = Path(options.directory or Path(home, "rpkicms"), FORMAT).absolute()
        self.root = str(self._folder / "repository")
        self.downloads = Downloads(self._folder / "downloads", options)

    def open(self) -> None:
        """Makes the folders, which anyone may have deleted."""
        try:
            self._folder.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
            os.makedirs(self.root, exist_ok=True)
            self.downloads.open()
        except OSError as error:
            raise ConfigurationError(Rule.CONFIG_TRUST, f"the fetch cache {self._folder}: {error.strerror}") from None

    def store(self, files: Mapping[str, bytes], unless: Callable[[], bool]) -> None:
        """`files` are by URI. `unless` is asked under the lock, as another process may have stored later ones.

        A failure is passed over: no verdict depends on the copy, which only serves a later run that cannot fetch.
        """
        with contextlib.suppress(OSError), atomic.locked(self._folder / "lock"), contextlib.ExitStack() as drafts:
            if unless():
                return
            ready: list[tuple[Path, Path]] = []
            for uri, data in files.items():  # all are written before any is replaced, so a full disk splits no set
                path = Path(self.root, *uris.segments(uri))
                path.parent.mkdir(parents=True, exist_ok=True)
                draft = path.with_name(f".{len(ready)}.new")
                drafts.callback(draft.unlink, missing_ok=True)
                atomic.write(draft, data, sync=False)
                ready.append((draft, path))
            for draft, path in ready:
                draft.replace(path)
                log.debug("stored %s", path)
