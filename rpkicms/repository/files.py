"""Reads files below a folder without following a link, and says what came of it.

There are three answers. A copy is present (a `File`), or `Unusable`, or absent. It is absent only if the system says
that there is no such file.
"""

import errno
import os
import stat
from collections.abc import Iterable, Iterator
from enum import Enum, auto
from hashlib import sha256
from typing import NamedTuple

from ..inputs import armor
from ..rules import limits
from ..rules.catalogue import Rule
from ..rules.violations import ValidationError
from ..support import paths
from ..support.interruptions import unless_alarm

_FOLDER_FLAGS = os.O_DIRECTORY | getattr(os, "O_PATH", os.O_RDONLY)
_FILE_FLAGS = os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK | os.O_NOCTTY  # a FIFO or a device must not hang us
_PROBLEMS = {
    errno.ELOOP: "it is a symbolic link",
    errno.ENOTDIR: "a symbolic link or a file stands in place of a folder",
}
_LASTING_ERRORS = frozenset({*_PROBLEMS, errno.EINVAL, errno.EFBIG, errno.ENAMETOOLONG})


class Origin(Enum):
    CACHE = auto()
    SOURCE = auto()  # from the server that its URI names, in this refresh interval
    STORED = auto()  # in the fetch cache
    GIVEN = auto()  # named by the user
    EMBEDDED = auto()  # in the object that is being verified


class Place(NamedTuple):
    """A file or folder below a root. Only the root may be, or hold, a symbolic link."""

    root: str
    parts: tuple[str, ...] = ()
    # If it lies in the folder of one RRDP repository: the first segments of that repository's notification URI.
    repository: tuple[str, ...] = ()

    def __str__(self) -> str:
        return os.path.join(self.root, *self.parts)

    def below(self, *names: str) -> Place:
        return Place(self.root, self.parts + names, self.repository)


class File(NamedTuple):
    """A copy that is present. Nothing is known yet of what it holds."""

    der: bytes
    digest: bytes  # SHA-256
    location: str  # its URI, or else its path
    origin: Origin
    place: Place | None = None  # if it was read from a cache

    @classmethod
    def of(cls, der: bytes, location: str, origin: Origin, place: Place | None = None) -> File:
        return cls(der, sha256(der).digest(), location, origin, place)

    def unusable(self, problem: str, rule: Rule | None = None, is_unrelated: bool = False) -> Unusable:
        return Unusable(self.location, self.origin, problem, rule, is_unrelated, self.place)


class Unusable(NamedTuple):
    """A copy that may be there, but that cannot be read, or does not decode, or is not signed by its issuer."""

    location: str
    origin: Origin
    problem: str
    rule: Rule | None = None  # the one that its bytes break, if they could be read
    is_unrelated: bool = False  # whether it is proved to be something other than a damaged copy of what was sought
    place: Place | None = None


# All the copies of one file. The list is empty if the file is absent everywhere.
Copies = list[File | Unusable]


class Listing(NamedTuple):
    """The names in a folder, sorted, less those that begin with a dot."""

    folders: list[str]
    links: list[str]
    files: list[str]


class OpenFolders:
    """Saves going down from the root for each file. It serves one thread for a short while, and must be closed.

    Sibling CAs publish in sibling folders, so for each root it keeps the folder two levels above the last file.
    """

    def __init__(self) -> None:
        self._by_root: dict[str, tuple[tuple[str, ...], int]] = {}

    def open(self, place: Place, flags: int) -> int:
        upper, rest = place.parts[:-2], place.parts[-2:]
        kept_parts, kept = self._by_root.get(place.root, (None, -1))
        if kept_parts == upper:
            try:
                return _open_below(kept, rest, flags)
            except FileNotFoundError:
                pass  # the folder may have been replaced, so only a look from the root can tell
        folder = _open(Place(place.root, (*upper, ".")), _FOLDER_FLAGS)
        self._by_root[place.root] = upper, folder
        if kept_parts is not None:
            os.close(kept)
        return _open_below(folder, rest, flags)

    def close(self) -> None:
        while self._by_root:
            _, (_, folder) = self._by_root.popitem()
            os.close(folder)


def read_copy(
    place: Place, location: str, origin: Origin, folders: OpenFolders | None = None
) -> File | Unusable | None:
    """None means that the file is absent."""
    try:
        return File.of(read_file(place, folders), location, origin, place)
    except FileNotFoundError:
        return None
    except unless_alarm(OSError) as error:
        return Unusable(location, origin, describe_error(place, error), place=place)


def describe_error(place: Place, error: OSError) -> str:
    return f"{place} cannot be read: {_PROBLEMS.get(error.errno or 0, error.strerror)}"


def is_transient(error: OSError) -> bool:
    """Whether the same read may succeed later, although nothing has changed on the disk."""
    return error.errno not in _LASTING_ERRORS


def read_file(place: Place, folders: OpenFolders | None = None) -> bytes:
    """Raises FileNotFoundError if the file is absent, and another OSError if it is unusable."""
    descriptor = folders.open(place, _FILE_FLAGS) if folders else _open(place, _FILE_FLAGS)
    try:
        status = os.fstat(descriptor)
        if not stat.S_ISREG(status.st_mode):
            raise OSError(errno.EINVAL, "it is not a regular file")
        if status.st_size > limits.REPOSITORY_FILE_BYTES:
            raise OSError(errno.EFBIG, f"it is larger than the limit of {limits.REPOSITORY_FILE_BYTES:,} bytes")
        data = os.read(descriptor, status.st_size)
        while len(data) < status.st_size and (more := os.read(descriptor, status.st_size - len(data))):
            data += more
        return data
    finally:
        os.close(descriptor)


def list_folder(place: Place) -> Listing:
    """A folder that is absent has no names. Raises OSError if it is unusable."""
    listing = Listing([], [], [])
    try:
        descriptor = _open(place.below("."), os.O_RDONLY | os.O_DIRECTORY)
    except FileNotFoundError:
        return listing
    try:
        with os.scandir(descriptor) as entries:
            for entry in entries:
                if entry.name.startswith("."):
                    continue
                if entry.is_dir(follow_symlinks=False):
                    listing.folders.append(entry.name)
                elif entry.is_symlink():
                    listing.links.append(entry.name)
                else:
                    listing.files.append(entry.name)
    finally:
        os.close(descriptor)
    for names in listing:
        names.sort()
    return listing


def without_armor(file: File) -> File:
    """Decodes a file that is in PEM or base64. Any other, a damaged one included, is left as it is."""
    if armor.is_der(file.der):
        return file
    try:
        return File.of(armor.single(file.der), file.location, file.origin, file.place)
    except ValidationError:
        return file


def certificate_places(
    tops: Iterable[Place], extensions: tuple[str, ...] = (".cer",)
) -> Iterator[tuple[Place, OSError | None]]:
    """Each certificate below these folders, and with its error each folder that cannot be listed and may hold one."""
    pending = list(tops)
    while pending:
        folder = pending.pop()
        try:
            listing = list_folder(folder)
        except unless_alarm(OSError) as error:
            yield folder, error
            continue
        pending += [folder.below(name) for name in listing.folders]
        links = set(listing.links)
        for name in listing.files + listing.links:
            if name.lower().endswith(extensions):
                yield folder.below(name), None
            elif name in links and may_lead_to_a_folder(folder.below(name)):
                pending.append(folder.below(name))


def may_lead_to_a_folder(link: Place) -> bool:
    """Such a link is not followed either, so what lies behind it is unusable."""
    return not paths.isfile(str(link))


def _open(place: Place, flags: int) -> int:
    if len(place.parts) > limits.URI_FOLDERS:
        raise OSError(errno.ENAMETOOLONG, "it lies too deep")
    try:
        root = os.open(place.root, _FOLDER_FLAGS)
    except FileNotFoundError:  # that is not the absence of one file
        raise OSError(errno.ESTALE, f"the folder {place.root} has gone") from None
    try:
        return _open_below(root, place.parts, flags)
    finally:
        os.close(root)


def _open_below(top: int, parts: tuple[str, ...], flags: int) -> int:
    """Goes down one folder at a time, because O_NOFOLLOW guards only the last part of a path."""
    folder = top
    try:
        for name in parts[:-1]:
            outer, folder = folder, os.open(name, _FOLDER_FLAGS | os.O_NOFOLLOW, dir_fd=folder)
            if outer != top:
                os.close(outer)
        return os.open(parts[-1], flags, dir_fd=folder)
    finally:
        if folder != top:
            os.close(folder)
