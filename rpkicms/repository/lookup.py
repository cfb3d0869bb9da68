"""Gives every copy of a file that the caches hold."""

from collections.abc import Callable, Iterable, Sequence

from ..inputs import armor
from ..profile import uris
from ..rules import limits
from ..rules.violations import Violation
from ..support import log
from ..support.interruptions import unless_alarm
from ..support.options import option
from ..support.text import join_first
from .cache import Cache
from .files import (
    Copies,
    File,
    OpenFolders,
    Origin,
    Place,
    Unusable,
    certificate_places,
    describe_error,
    list_folder,
    read_copy,
    without_armor,
)

_ROUTINATOR_ADVICE = (
    "is Routinator's live cache, most of which is in a private format: run `routinator dump` and use its output"
)


class Repository:
    """The caches as one search sees them, in one thread. Each file is read once, and then stays as it was read."""

    def __init__(self, caches: Sequence[Cache], folders: OpenFolders | None = None) -> None:
        self.caches, self._folders = caches, folders
        self.is_empty = not caches  # whether there is nowhere to look
        self.warnings: list[Violation] = []  # about each file that was sought, and may not be as its server has it
        self.is_behind = False  # whether asking again at once might do away with a `staleness`
        self._lookups: dict[tuple[str, ...], Copies] = {}
        self._anchor_files: Copies | None = None
        self._listings: dict[tuple[str, str], list[str | Unusable]] = {}

    def lookup(self, wanted: Sequence[str]) -> Copies:
        """The copies of one file, which may have several URIs. Any from the source comes first."""
        key = tuple(wanted)
        copies = self._lookups.get(key)
        if copies is None:
            copies = self._lookups[key] = self.read(first_uris(wanted))
        return copies

    def expect(self, wanted: Iterable[str]) -> None:
        """Says that these files are about to be read, so that a server can be asked for them together."""

    def lookup_held(self, wanted: Sequence[str]) -> Copies:
        """Like `lookup`, but it asks no server."""
        return self.read_held(first_uris(wanted))

    def read(self, wanted: Sequence[str], accept: Callable[[File], bool] | None = None) -> Copies:
        """Like `lookup`, but nothing is remembered. Once `accept` is satisfied, no further server is asked."""
        return self.read_held(wanted)

    def read_held(self, wanted: Sequence[str]) -> Copies:
        """The copies on the disk, at all of these URIs."""
        copies: Copies = []
        for uri in wanted:
            segments = uris.segments(uri)
            for cache in self.caches:
                copies += read_places(cache.places(segments), Origin.CACHE, uri, self._folders)
                for folder, problem in cache.problems.items():
                    copies.append(Unusable(uri, Origin.CACHE, problem, place=folder))
        return copies

    def anchor_files(self) -> Copies:
        """All that the validators keep apart as trust anchors."""
        if self._anchor_files is None:
            self._anchor_files = self._read_anchor_files()
        return self._anchor_files

    def _read_anchor_files(self) -> Copies:
        copies: Copies = []
        folders = [folder for cache in self.caches for folder in cache.anchor_folders]
        for place, error in certificate_places(folders, (".cer", ".pem")):
            if error:
                copies.append(Unusable(str(place), Origin.CACHE, describe_error(place, error)))
                continue
            for copy in read_places([place], Origin.CACHE):
                if isinstance(copy, Unusable):
                    copies.append(copy)
                elif not _is_other_pem(copy):
                    copies.append(without_armor(copy))
        return copies

    def list_files(self, folder_uri: str, extension: str = "") -> list[str | Unusable]:
        """The URI of each file that is held of a publication point."""
        if (folder_uri, extension) not in self._listings:
            self._listings[folder_uri, extension] = self._list_files(folder_uri, extension)
        return self._listings[folder_uri, extension]

    def _list_files(self, folder_uri: str, extension: str) -> list[str | Unusable]:
        names: set[str] = set()
        listed: list[str | Unusable] = []
        for place in self.places(uris.segments(folder_uri)):
            try:
                listing = list_folder(place)
            except unless_alarm(OSError) as error:
                listed.append(Unusable(folder_uri, Origin.CACHE, describe_error(place, error)))
            else:
                names.update(name for name in listing.files + listing.links if name.endswith(extension))
        for cache in self.caches:
            listed += [Unusable(folder_uri, Origin.CACHE, problem) for problem in cache.problems.values()]
        file_uris = [f"{folder_uri.rstrip('/')}/{name}" for name in sorted(names)]
        return listed + [uri for uri in file_uris if uris.problem(uri) is None]

    def places(self, segments: list[str]) -> list[Place]:
        """Everywhere that the file or folder of a URI may be."""
        return [place for cache in self.caches for place in cache.places(segments)]

    def staleness(self, wanted: Sequence[str], used: bytes | None) -> tuple[Violation, ...]:
        """Says why the copy with this digest, or doing without one, may not be what the server of these URIs has.

        The file must have been looked up. A violation is fatal unless a held copy may stand in, and joins `warnings`.
        """
        return ()

    def stop_asking(self) -> None:
        """From now on, this search asks no server for a file."""

    def keep(self, valid: File, *together: File) -> None:
        """A copy has proved valid, with the files that belong to it."""

    def keep_crl(self, latest: File) -> None:
        """Of the copies of a CRL that its CA has signed, this is the latest, whether or not it is in use."""

    def close(self) -> None:
        """A search has ended."""

    def describe_search(self, wanted: Sequence[str], flag: str) -> list[str]:
        """Clauses for the message that a file was not found. With `flag`, the user could give it or do without it."""
        if self.is_empty:
            others = f"{option('--cache')} or {option(flag)}"
            advice = f"add {option('--fetch')} to download the few files needed, or use {others}"
            return [f"sought {join_first(wanted)}, but no cache is configured; {advice}"]
        return [f"sought {join_first(wanted)} in {', '.join(cache.root for cache in self.caches)}", *self._advice()]

    def is_barred(self, wanted: Sequence[str]) -> bool:
        """Whether the settings keep every one of these URIs out of reach, so that it is of no use to try again."""
        return self.is_empty or not wanted

    def is_gone(self, wanted: Sequence[str]) -> bool:
        """Whether the server of each of these URIs has said that it has no such file."""
        return False

    def _advice(self) -> list[str]:
        return [f"{cache.root} {_ROUTINATOR_ADVICE}" for cache in self.caches if cache.is_live_routinator]


def first_uris(wanted: Iterable[str]) -> list[str]:
    """Those of a file's URIs that are tried."""
    return list(dict.fromkeys(wanted))[: limits.URIS_TRIED]


def _is_other_pem(file: File) -> bool:
    """Whether it is whole PEM, but of no certificate. It may be a key, for example."""
    return b"-----END " in file.der and not armor.mentions_certificate_or_crl(file.der)


def read_places(
    places: Iterable[Place], origin: Origin, uri: str | None = None, folders: OpenFolders | None = None
) -> Copies:
    """Without a `uri`, each copy has its path for a location."""
    copies: Copies = []
    for place in places:
        copy = read_copy(place, uri or str(place), origin, folders)
        if copy is not None:
            log.info("read %s", place)
            copies.append(copy)
    return copies
