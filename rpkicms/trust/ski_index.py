"""Says where the caches hold a certificate with a given key, for one that is not where its child says.

The index believes no file and follows no pointer: it reads each certificate once. It gives only hints, which are then
validated like any other copy, so it can outlive a refresh.
"""

import os
import time
from collections import defaultdict
from collections.abc import Callable, Iterable
from hashlib import sha256
from typing import NamedTuple

from ..inputs import armor
from ..profile.certificate import UnverifiedCertificate
from ..repository.files import (
    Copies,
    Origin,
    Place,
    Unusable,
    certificate_places,
    describe_error,
    list_folder,
    may_pass,
    read_file,
)
from ..repository.lookup import read_places
from ..rules.violations import ValidationError
from ..support import log
from ..support.interruptions import ignoring, own
from ..support.locks import lock_for
from .store import Generation
from .validated import CurrentManifest

_REST_FACTOR = 19  # after a scan, so that scanning takes no more than a twentieth of the time


class _Unknown(NamedTuple):
    """A file whose key could not be learned, or a folder that could not be listed."""

    place: Place
    is_folder: bool
    may_pass: bool


class _Scan:
    def __init__(self, generation: Generation) -> None:
        self.generation = generation
        self.places: dict[bytes, list[Place]] = defaultdict(list)
        self.digests: dict[Place, bytes] = {}  # of the files as they were read
        self.unknown: list[_Unknown] = []
        # For a folder: the digest of the manifest with which it has caught up, and when the folder had last changed.
        self.caught_up: dict[Place, tuple[bytes, int | None]] = {}
        self.due = 0.0  # the time.monotonic() from which another scan may begin


class SkiIndex:
    """Threads may share it. It is made when it is first needed."""

    def __init__(self, roots: Iterable[str]) -> None:
        self._roots = [Place(root) for root in roots]
        self._scan: _Scan | None = None

    def places(self, key_id: bytes) -> list[Place]:
        """Call `ensure` or `renew` first."""
        return sorted(set(self._scan.places.get(key_id, ()))) if self._scan else []

    def read_unknown(self, is_wanted: Callable[[str], bool] | None = None) -> Copies:
        """What may be a certificate for any key, as it is now. `is_wanted` chooses among files and folders by path."""
        copies: Copies = []
        for unknown in sorted(self._scan.unknown) if self._scan else ():
            if is_wanted and not is_wanted(str(unknown.place)):
                continue
            for place, error in certificate_places([unknown.place]) if unknown.is_folder else [(unknown.place, None)]:
                if error:
                    copies.append(Unusable(str(place), Origin.CACHE, describe_error(place, error)))
                else:
                    copies += read_places([place], Origin.CACHE)
        return copies

    def ensure(self, generation: Generation) -> None:
        if self._scan is None:
            self.renew(generation)

    def renew(self, generation: Generation) -> None:
        """For when a key was sought in vain."""
        with lock_for(self):
            scan = self._scan
            if scan is None or self._is_due(scan, generation):
                log.info("scanning the caches for a certificate that is not where it is said to be")
                began = time.monotonic()
                scan = _Scan(generation)
                scan.unknown = _read_keys(scan, self._roots, [])
                ended = time.monotonic()
                scan.due = ended + _REST_FACTOR * (ended - began)
                self._scan = scan
                return
            passing = [unknown for unknown in scan.unknown if unknown.may_pass]
            folders = [unknown.place for unknown in passing if unknown.is_folder]
            files = [unknown.place for unknown in passing if not unknown.is_folder]
            still_unknown = _read_keys(scan, folders, files)
            scan.unknown = [unknown for unknown in scan.unknown if not unknown.may_pass] + still_unknown

    def catch_up(self, manifest: CurrentManifest, folders: Iterable[Place]) -> None:
        """Makes the index newer than a manifest, by reading each certificate that it does not know as listed there."""
        with lock_for(self):
            scan = self._scan
            assert scan is not None
            for folder in (Place(folder.root, folder.parts) for folder in folders):
                state = manifest.digest, _changed_at(folder)
                if scan.caught_up.get(folder) == state:
                    continue
                try:
                    listing = list_folder(folder)
                except own(OSError) as error:
                    unknown = [_Unknown(folder, True, may_pass(error))]
                else:
                    listed = ((folder.below(name), manifest.hash_of(name)) for name in listing.files + listing.links)
                    new = [place for place, digest in listed if digest and scan.digests.get(place) != digest]
                    unknown = _read_keys(scan, [], [place for place in new if place.parts[-1].endswith(".cer")])
                    if not any(one.may_pass for one in unknown):
                        scan.caught_up[folder] = state
                scan.unknown = list(dict.fromkeys(scan.unknown + unknown))

    @staticmethod
    def _is_due(scan: _Scan, generation: Generation) -> bool:
        if generation.refresh_id != scan.generation.refresh_id:
            return True
        return generation.id != scan.generation.id and time.monotonic() >= scan.due


def _changed_at(folder: Place) -> int | None:
    with ignoring(OSError):
        return os.stat(str(folder)).st_mtime_ns
    return None


def _read_keys(scan: _Scan, folders: list[Place], files: list[Place]) -> list[_Unknown]:
    """Adds these files to the index, and the certificates below these folders. Gives what could not be added."""
    unknown = []
    for place, folder_error in [*certificate_places(folders), *((file, None) for file in files)]:
        if folder_error:
            unknown.append(_Unknown(place, True, may_pass(folder_error)))
            continue
        try:
            data = read_file(place)
            certificate = UnverifiedCertificate(armor.single(data), [])
        except FileNotFoundError:
            continue
        except own(OSError) as error:
            unknown.append(_Unknown(place, False, may_pass(error)))
        except ValidationError:
            unknown.append(_Unknown(place, False, may_pass=False))
        else:
            scan.digests[place] = sha256(data).digest()
            for key_id in {certificate.key_id, certificate.ski or certificate.key_id}:
                scan.places[key_id].append(place)
    return unknown
