"""Tells where validators keep their caches and TALs, and where in a cache the file for a URI lies."""

import os
import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from ..inputs.sources import is_mac_litter
from ..support import paths
from ..support.interruptions import unless_alarm
from .files import Place, describe_error, list_folder, may_lead_to_a_folder

_NOTIFICATION_PARTS = 8  # the most that a notification URI is taken to have
_HOST_NAME = re.compile(r"([\w-]+\.)+(?!tal$|xml$)[\w-]+(:\d+)?")


def is_host_name(name: str) -> bool:
    """Whether a folder is named like a host."""
    return _HOST_NAME.fullmatch(name) is not None


def is_kept_for(place: Place, notification_uris: Sequence[str]) -> bool:
    """Whether a validator may keep the files of a CA with these URIs here. In doubt, it may."""
    named = [_repository_name(filter(None, uri.split("/")[2:])) for uri in notification_uris]
    return not place.repository or any(name[: len(place.repository)] == place.repository for name in named)


def _as_repository(folder: Place, top: Place) -> Place:
    """For a folder whose path below `top` spells a notification URI, or the start of one."""
    return folder._replace(repository=_repository_name(folder.parts[len(top.parts) :]))


def _repository_name(segments: Iterable[str]) -> tuple[str, ...]:
    """Leaves out what validators spell in different ways, such as the number that tells two on one host apart."""
    return tuple(re.sub(r"(:\d+)?(-\d+)*$", "", segment.lower()) for segment in segments)


class Cache:
    """The layout of one cache at one instant. Only the few levels above the hosts' folders are listed."""

    def __init__(self, root: str) -> None:
        self.root = root
        self.anchor_folders: list[Place] = []
        self.is_live_routinator = False
        self.has_hosts = False  # whether a folder is named like a host where any layout would have one
        self.problems: dict[Place, str] = {}  # with folders that could not be listed, and below which any file may lie
        self._host_folders: dict[str, list[Place]] = defaultdict(list)
        self._add_top(Place(root), is_nested=False)

    def places(self, segments: list[str]) -> list[Place]:
        """Everywhere that the file or folder of a URI may be. `segments` are its host and the parts of its path."""
        places = [Place(self.root, tuple(segments))]
        for folder in self._host_folders.get(segments[0], ()):
            places.append(folder.below(*segments[1:]))
        return places

    def _add_top(self, top: Place, is_nested: bool) -> None:
        for name in self._add_hosts(top):
            folder = top.below(name)
            if name in ("data", "cache") and not is_nested:  # an rpkiviews archive; rpki-client's home
                self._add_top(folder, is_nested=True)
            elif name == "ta":  # rpki-client, routinator dump
                self.anchor_folders.append(folder)
            elif name == "store":  # routinator dump
                for repository in self._folders_in(folder):
                    below = folder.below(repository)
                    self._add_hosts(below if repository == "rsync" else _as_repository(below, folder))
            elif name == "stored":
                self.is_live_routinator = True
                self.anchor_folders.append(folder.below("ta"))
            elif name == "rsync" or re.fullmatch("[0-9A-Fa-f]{8}", name):  # Routinator; FORT 1.5
                self._add_hosts(folder)
            elif name.endswith(".tal"):  # FORT 1.6
                self.anchor_folders.append(folder.below("https"))
                for transport in self._folders_in(folder):
                    if transport == "rrdp":
                        self._add_notification_uris(folder.below(transport))
                    else:
                        self._add_hosts(folder.below(transport))

    def _add_notification_uris(self, top: Place) -> None:
        """Below `top` lie notification URIs of unknown length, each followed by `<host>/<path>`."""
        pending = [top.below(host) for host in self._folders_in(top)]
        while pending:
            folder = _as_repository(pending.pop(), top)
            names = self._add_hosts(folder)
            depth, own_name = len(folder.parts) - len(top.parts), folder.parts[-1]
            if own_name.endswith(".xml") or depth >= _NOTIFICATION_PARTS:
                continue
            if "." in own_name and depth > 1:  # most likely this is a repository's host already
                names = [name for name in names if name.endswith(".xml")]
            pending += [folder.below(name) for name in names]

    def _add_hosts(self, folder: Place) -> list[str]:
        """Takes each folder in this one for that of a host, and gives their names."""
        names = self._folders_in(folder)
        self.has_hosts = self.has_hosts or any(map(is_host_name, names))
        for name in names:
            if folder.parts or name != name.lower():  # else it is where `places` always looks
                self._host_folders[name.lower()].append(folder.below(name))
        return names

    def _folders_in(self, folder: Place) -> list[str]:
        """A link that may lead to a folder counts as one, so that what lies behind it is unusable, not absent."""
        try:
            listing = list_folder(folder)
        except unless_alarm(OSError) as error:
            self.problems[folder] = describe_error(folder, error)
            return []
        return listing.folders + [name for name in listing.links if may_lead_to_a_folder(folder.below(name))]


TAL_FOLDERS: tuple[str, ...] = (
    *("/etc/rpki", "/etc/tals", "/etc/pki/tals", "/etc/fort/tal"),
    *("/usr/local/etc/rpki", "/usr/local/etc/fort/tal"),
)
CACHES: tuple[str, ...] = (
    *("/var/cache/rpki-client", "/var/lib/rpki-client/cache", "/var/lib/fort", "/var/lib/routinator/rpki-cache"),
    "/usr/local/var/cache/rpki-client",
)


class Installed(NamedTuple):
    """Lists the TALs or the caches that validators have installed on this system."""

    usable: list[str]
    unreadable: list[str]  # Each is a message about a folder that exists but cannot be read.


def _list_system_folder(folder: str, unreadable: list[str]) -> list[str]:
    """Returns the sorted names in a folder. If it exists but cannot be read, a message is added to `unreadable`."""
    try:
        names = sorted(os.listdir(folder))
        os.stat(f"{folder}/.")  # A folder may allow listing and yet forbid entering.
        return names
    except FileNotFoundError, NotADirectoryError:
        return []
    except unless_alarm(OSError) as error:
        unreadable.append(f"the system's {folder} cannot be read: {error.strerror}")
        return []


def tals() -> Installed:
    """Finds the TAL files in the system's folders."""
    unreadable: list[str] = []
    found = [f"{folder}/{name}" for folder in TAL_FOLDERS for name in _list_system_folder(folder, unreadable)]
    return Installed([path for path in found if path.endswith(".tal") and not is_mac_litter(path)], unreadable)


def caches() -> Installed:
    """Finds the system's caches. One that has no folder inside it is empty, and is left out."""
    usable: list[str] = []
    unreadable: list[str] = []
    for folder in CACHES:
        names = _list_system_folder(folder, unreadable)
        if any(paths.isdir(f"{folder}/{name}") for name in names):
            usable.append(folder)
    return Installed(usable, unreadable)
