"""Tells where in its cache a validator keeps things."""

import os
import re
from collections import defaultdict, deque

from .blobs import Stamps, stamp_at
from .folders import Parts

_MOST_FOLDERS = 4096  # looked at to learn a layout


class Layout:
    """The folders below which `<host>/<path>` may lie. Only the few levels above the hosts are listed."""

    def __init__(self, root: str) -> None:
        self._root = root
        self.listed: Stamps = {}
        self.bases: dict[str, list[Parts]] = defaultdict(list)  # by host
        self.anchor_folders: list[Parts] = []
        self.is_live_routinator = False
        self._top((), nested=False)

    def folders(self, parts: Parts) -> list[str]:
        path = os.path.join(self._root, *parts, "")
        if len(self.listed) >= _MOST_FOLDERS:
            return []
        self.listed[path] = stamp_at(path)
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
                self.anchor_folders.append((*below, "ta"))
            elif name == "rsync" or re.fullmatch("[0-9A-Fa-f]{8}", name):  # Routinator; FORT 1.5
                self._base(below)
            elif name.endswith(".tal"):  # FORT 1.6
                self.anchor_folders.append((*below, "https"))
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
