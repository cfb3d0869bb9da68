"""Says where the caches hold a certificate with a given key, for one that is not where its child says.

The index believes no file and follows no pointer: it reads each certificate once. It gives only hints, which are then
validated like any other copy, so it can outlive a refresh. Its silence shows nothing about a CA whose parent has
published since it was made, so it keeps the marks of what was there before.
"""

import os
import time
from collections import defaultdict
from collections.abc import Callable, Iterable, Set
from hashlib import sha256
from typing import NamedTuple

from ..inputs import armor
from ..profile import uris
from ..profile.certificate import UnverifiedCertificate
from ..repository.cache import Cache
from ..repository.files import (
    Copies,
    Origin,
    Place,
    Unusable,
    certificate_places,
    describe_error,
    is_transient,
    list_folder,
    read_file,
)
from ..repository.lookup import read_places
from ..rules.violations import ValidationError
from ..support import log
from ..support.interruptions import ignoring, unless_alarm
from ..support.locks import lock_for
from .store import Generation
from .validated import CurrentManifest

_REST_FACTOR = 19  # after a scan, so that scanning takes no more than a twentieth of the time
_SHORT_SECONDS = 1.0  # After a scan as short as this, a parent's new manifest need not wait for the next.
_TICK_NS = 20_000_000  # The time that Linux gives a changed file lags by less than this.
_MOST_MARKS = 10_000  # that one scan takes over from the last

# The digest of a manifest, or a folder with the time of its last change.
Mark = bytes | tuple[str, int]


def marks_of(manifest: CurrentManifest, caches: Iterable[Cache]) -> set[Mark]:
    """A cache may get a manifest before the certificates that it lists, so its folders count too."""
    marks: set[Mark] = {manifest.digest}
    for folder in (place for cache in caches for place in cache.places(uris.segments(manifest.folder))):
        with ignoring(OSError):
            marks.add((str(folder), os.stat(str(folder)).st_ctime_ns))
    return marks


class _Unknown(NamedTuple):
    """A file whose key could not be learned, or a folder that could not be listed."""

    place: Place
    is_folder: bool
    error: OSError | None = None  # None if it was read, but is no certificate

    @property
    def is_transient(self) -> bool:
        return self.error is not None and is_transient(self.error)


class _Scan:
    def __init__(self, generation: Generation, marks: Set[Mark]) -> None:
        self.generation = generation
        self.places: dict[bytes, list[Place]] = defaultdict(list)
        self.unknown: list[_Unknown] = []
        self.marks = set(marks)
        self.ended = self.seconds = 0.0  # The first is a time.monotonic().

    def is_due(self, generation: Generation, marks: Set[Mark]) -> bool:
        if generation.refresh_id != self.generation.refresh_id:
            return True
        has_rested = time.monotonic() >= self.ended + _REST_FACTOR * self.seconds
        if not marks <= self.marks:
            return has_rested or self.seconds < _SHORT_SECONDS
        return has_rested and generation.id != self.generation.id


class SkiIndex:
    """Threads may share it. It is made when it is first needed."""

    def __init__(self, roots: Iterable[str]) -> None:
        self._roots = [Place(root) for root in roots]
        self._scan: _Scan | None = None

    def places(self, key_id: bytes) -> list[Place]:
        """Call `ensure` or `renew` first."""
        return sorted(self._scan.places.get(key_id, ())) if self._scan else []

    def read_unknown(self, is_wanted: Callable[[str], bool] | None = None) -> Copies:
        """What may be a certificate for any key, as it is now. `is_wanted` chooses among files and folders by path."""
        copies: Copies = []
        for unknown in sorted(self._scan.unknown, key=lambda one: one.place) if self._scan else ():
            if is_wanted and not is_wanted(str(unknown.place)):
                continue
            for place, error in certificate_places([unknown.place]) if unknown.is_folder else [(unknown.place, None)]:
                if error:
                    copies.append(Unusable(str(place), Origin.CACHE, describe_error(place, error)))
                else:
                    copies += read_places([place], Origin.CACHE)
        return copies

    def add(self, key_id: bytes, places: Iterable[Place]) -> None:
        """For a certificate that has just been stored."""
        if self._scan:
            known = self._scan.places[key_id]
            known += [place for place in places if place not in known]

    def is_newer_than(self, marks: Set[Mark]) -> bool:
        """Whether it has seen all that it may read of the caches, as they were at these marks or later."""
        scan = self._scan
        if scan is None or not marks <= scan.marks:
            return False
        return not any(one.is_transient and not isinstance(one.error, PermissionError) for one in scan.unknown)

    def ensure(self, generation: Generation, marks: Set[Mark]) -> None:
        if self._scan is None:
            self.renew(generation, marks)

    def renew(self, generation: Generation, marks: Set[Mark] = frozenset()) -> None:
        """For when a key was sought in vain. The `marks` have just been seen, and the index ought to be newer."""
        with lock_for(self):
            scan = self._scan
            if scan is None or scan.is_due(generation, marks):
                earlier = scan.marks if scan and len(scan.marks) < _MOST_MARKS else set()
                self._scan = _scan(generation, self._roots, earlier | marks)
                return
            passing = [unknown for unknown in scan.unknown if unknown.is_transient]
            found = [*certificate_places(unknown.place for unknown in passing if unknown.is_folder)]
            found += [(unknown.place, None) for unknown in passing if not unknown.is_folder]
            scan.unknown = [unknown for unknown in scan.unknown if not unknown.is_transient] + _read_keys(scan, found)


def _scan(generation: Generation, roots: list[Place], marks: Set[Mark]) -> _Scan:
    log.info("scanning the caches for a certificate that is not where it is said to be")
    began, began_at, scan = time.monotonic(), time.time_ns(), _Scan(generation, marks)
    found = list(certificate_places(roots))
    # Only a folder with certificates in it is a parent's. It is marked unless it has changed during the scan.
    for folder in {place._replace(parts=place.parts[:-1]) for place, error in found if not error}:
        with ignoring(OSError):
            manifests = [folder.below(name) for name in list_folder(folder).files if name.endswith(".mft")]
            digests = [sha256(read_file(place)).digest() for place in manifests]
            changed_at = [os.stat(str(place)).st_ctime_ns for place in (folder, *manifests)]
            if max(changed_at) < began_at - _TICK_NS:
                scan.marks.update(digests, [(str(folder), changed_at[0])])
    scan.unknown = _read_keys(scan, found)
    scan.ended = time.monotonic()
    scan.seconds = scan.ended - began
    return scan


def _read_keys(scan: _Scan, found: Iterable[tuple[Place, OSError | None]]) -> list[_Unknown]:
    """Adds what `certificate_places` has found to the index. Gives what could not be added."""
    unknown = []
    for place, folder_error in found:
        if folder_error:
            unknown.append(_Unknown(place, True, folder_error.with_traceback(None)))
            continue
        try:
            certificate = UnverifiedCertificate(armor.single(read_file(place)), [])
        except FileNotFoundError:
            continue
        except unless_alarm(OSError) as error:
            unknown.append(_Unknown(place, False, error.with_traceback(None)))
        except ValidationError:
            unknown.append(_Unknown(place, False))
        else:
            for key_id in {certificate.key_id, certificate.ski or certificate.key_id}:
                scan.places[key_id].append(place)
    return unknown
