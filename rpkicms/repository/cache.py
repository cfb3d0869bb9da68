"""A validator's cache on disk: finds the file for a URI, in any known layout, without leaving the folder."""

import errno
import os
import re
import stat
from collections import defaultdict, deque
from collections.abc import Iterator
from functools import cached_property
from itertools import islice

from ..inputs import sources
from ..rules import limits
from ..rules.faults import Refusal
from ..trust.memo import Stamp, look, stamp

Parts = tuple[str, ...]
Files = dict[str, Stamp]

_MOST_FOLDERS = 4096  # looked at to learn a layout
_MOST_ANCHOR_FILES = 256
_FOLDER_FLAGS = os.O_DIRECTORY | getattr(os, "O_PATH", os.O_RDONLY)


class Layout:
    """The folders below which `<host>/<path>` may lie. Only the few levels above the hosts are listed."""

    def __init__(self, root: str) -> None:
        self._root = root
        self.listed: Files = {}
        self.bases: dict[str, list[Parts]] = defaultdict(list)  # by host
        self.anchor_folders: list[Parts] = []
        self.is_live_routinator = False
        self._top((), nested=False)

    def folders(self, parts: Parts) -> list[str]:
        path = os.path.join(self._root, *parts, "")
        if len(self.listed) >= _MOST_FOLDERS:
            return []
        self.listed[path] = stamp(look(path))
        try:
            with os.scandir(path) as entries:
                return sorted(e.name for e in entries if e.name[0] != "." and e.is_dir(follow_symlinks=False))
        except OSError:
            return []

    def _base(self, parts: Parts) -> list[str]:
        hosts = self.folders(parts)
        for host in hosts:
            if parts or host != host.lower():  # else it is where we always look
                self.bases[host.lower()].append((*parts, host))
        return hosts

    def _top(self, parts: Parts, nested: bool) -> None:
        for name in self._base(parts):
            below = (*parts, name)
            if name in ("data", "cache") and not nested:  # an rpkiviews archive; rpki-client's home
                self._top(below, nested=True)
            elif name == "ta":  # rpki-client, routinator dump
                self.anchor_folders.append(below)
            elif name == "store":  # routinator dump
                for repository in self.folders(below):
                    self._base((*below, repository))
            elif name == "stored":
                self.is_live_routinator = True
            elif name == "rsync" or re.fullmatch("[0-9A-Fa-f]{8}", name):  # Routinator; FORT 1.5
                self._base(below)
            elif name.endswith(".tal"):  # FORT 1.6
                for transport in self.folders(below):
                    (self._notify_tree if transport == "rrdp" else self._base)((*below, transport))

    def _notify_tree(self, top: Parts) -> None:
        """Below `top` lie notification URIs of unknown length, each followed by `<host>/<path>`."""
        pending = deque((*top, host) for host in self.folders(top))
        while pending:
            parts = pending.popleft()
            names = self._base(parts)
            if not parts[-1].endswith(".xml") and len(parts) < len(top) + 8:
                # A dotted name that is not the notification file is most likely a repository's host.
                beyond_host = "." in parts[-1] and len(parts) > len(top) + 1
                pending += ((*parts, name) for name in names if name.endswith(".xml") or not beyond_host)


class Cache:
    def __init__(self, root: str) -> None:
        self.root = root

    @cached_property
    def layout(self) -> Layout:
        return Layout(self.root)

    def _places(self, segments: list[str]) -> list[Parts]:
        host, *path = segments
        return [(host, *path), *((*base, *path) for base in self.layout.bases.get(host, ()))]

    def read(self, segments: list[str], files: Files, problems: list[str]) -> list[bytes]:
        """Every copy of a file. `files` learns what was looked at, `problems` what could not be read."""
        copies = [self._read(parts, files, problems) for parts in self._places(segments)]
        return [data for data in copies if data is not None]

    def read_plain(self, segments: list[str]) -> list[bytes]:
        """For a folder known to be an rsync mirror."""
        data = self._read(tuple(segments), {}, [])
        return [] if data is None else [data]

    def names(self, segments: list[str], files: Files) -> list[str]:
        """What one publication point holds. Reading a name is what checks that it is inside the cache."""
        names: set[str] = set()
        for parts in self._places(segments):
            path = os.path.join(self.root, *parts)
            files[path] = stamp(look(path))
            try:
                names.update(os.listdir(path))
            except OSError:
                continue
        return sorted(names)

    def anchors(self, files: Files) -> Iterator[bytes]:
        """The files that a validator keeps apart as trust anchors."""
        for top in self.layout.anchor_folders:
            folder = os.path.join(self.root, *top)
            files[folder] = stamp(look(folder))
            for path in islice(sources.walk(folder), _MOST_ANCHOR_FILES):
                data = self._read(tuple(os.path.relpath(path, self.root).split("/")), files, [])
                if data is not None:
                    yield data

    def _read(self, parts: Parts, files: Files, problems: list[str]) -> bytes | None:
        path = f"{self.root}/{'/'.join(parts)}"
        try:
            files[path] = None
            status = os.lstat(path)
            files[path] = stamp(status)
            if not stat.S_ISREG(status.st_mode):
                raise OSError(errno.EINVAL, "it is not a regular file")
            return self._read_inside(parts)
        except (FileNotFoundError, NotADirectoryError):
            if files[path]:
                problems.append(f"{path} lies behind a symbolic link, or has just been removed")
        except OSError as error:
            problems.append(f"{path} cannot be read: {error.strerror}")
        except Refusal as refusal:
            problems.append(f"{path}: {refusal.fault.message}")
        return None

    def _read_inside(self, parts: Parts) -> bytes:
        """Opens one component at a time and follows no link, so that nothing can swap one in meanwhile."""
        folder = os.open(self.root, _FOLDER_FLAGS)
        try:
            for name in parts[:-1]:
                outer, folder = folder, os.open(name, _FOLDER_FLAGS | os.O_NOFOLLOW, dir_fd=folder)
                os.close(outer)
            file = os.open(parts[-1], os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK | os.O_NOCTTY, dir_fd=folder)
        finally:
            os.close(folder)
        status = os.fstat(file)
        if not stat.S_ISREG(status.st_mode):
            os.close(file)
            raise OSError(errno.EINVAL, "it is not a regular file")
        return sources.read_descriptor(file, status.st_size, limits.REPOSITORY_FILE_BYTES)
