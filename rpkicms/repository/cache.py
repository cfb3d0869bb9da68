"""A validator's cache on disk: finds the file for a URI, in any known layout, without leaving the folder."""

import contextlib
import os
from collections import deque
from collections.abc import Iterator
from itertools import islice

from ..rules.violations import ValidationError
from .blobs import Stamps, stamp_at
from .folders import Folders, Parts
from .layouts import Layout

_MOST_ANCHOR_FILES = 256
_MOST_STRAY_FILES = 4096
_MOST_FOLDERS = 4096
_DEEPEST = 6


class Cache:
    """As it was laid out when first used. Threads may share it; at worst two learn the layout."""

    def __init__(self, root: str) -> None:
        self.root = root
        self._layout: Layout | None = None
        self._strays: list[Parts] | None = None

    @property
    def layout(self) -> Layout:
        if self._layout is None:
            self._layout = Layout(self.root)
        return self._layout

    def places(self, segments: list[str]) -> list[Parts]:
        """Everywhere that the file or folder of a URI may be."""
        places = [(self.root, *segments)]
        for base in self.layout.bases.get(segments[0], ()):
            places.append((self.root, *base, *segments[1:]))
        return places

    def anchor_files(self, stamps: Stamps) -> list[Parts]:
        """The files that a validator keeps apart as trust anchors."""
        tops = [(self.root, *top) for top in self.layout.anchor_folders]
        return [parts for top in tops for parts in islice(_files_below(top, stamps), _MOST_ANCHOR_FILES)]

    def stray_certificates(self) -> list[Parts]:
        """Those nearest to the top, where an anchor lies that is kept under a URI which we do not know."""
        if self._strays is None:
            certificates = (parts for parts in _files_below((self.root,), {}) if parts[-1].endswith(".cer"))
            self._strays = list(islice(certificates, _MOST_STRAY_FILES))
        return self._strays


def _files_below(top: Parts, stamps: Stamps) -> Iterator[Parts]:
    """The shallowest first. Reading a name is what checks that it is inside the cache."""
    pending = deque([top])
    for _ in range(_MOST_FOLDERS):
        if not pending:
            return
        parts = pending.popleft()
        for name, is_folder in listing(parts, stamps):
            if not is_folder:
                yield (*parts, name)
            elif len(parts) < len(top) + _DEEPEST and not name.startswith("."):
                pending.append((*parts, name))


def listing(parts: Parts, stamps: Stamps) -> list[tuple[str, bool]]:
    """Each name in a folder, and whether it is a folder too."""
    path = "/".join(parts)
    stamps[path] = stamp_at(path)
    with contextlib.suppress(OSError), os.scandir(path) as entries:
        return sorted((entry.name, entry.is_dir(follow_symlinks=False)) for entry in entries)
    return []


def read_copy(folders: Folders, parts: Parts, stamps: Stamps, problems: list[str]) -> bytes | None:
    """`stamps` learns what was looked at, and `problems` why a file that is there cannot be read."""
    path = "/".join(parts)
    try:
        data, stamps[path] = folders.read(parts)
        return data
    except FileNotFoundError:
        stamps[path] = 0
        return None
    except NotADirectoryError:
        problem = f"{path} lies behind a symbolic link" if os.path.lexists(path) else None
    except OSError as error:
        problem = f"{path} cannot be read: {error.strerror}"
    except ValidationError as error:
        problem = f"{path}: {error.violation.message}"
    stamps[path] = stamp_at(path)
    problems += filter(None, [problem])
    return None
