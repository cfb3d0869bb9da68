"""Says where the caches hold a certificate with a given key, for one that is not where its child says.

The index believes no file and follows no pointer: it reads each certificate once. It gives only hints, which are then
validated like any other copy, so it can outlive a refresh. It also knows which manifests were there before it was made,
because its silence shows nothing about a CA whose parent has published since.
"""

import time
from collections import defaultdict
from collections.abc import Callable, Iterable, Set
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

_REST_FACTOR = 19  # after a scan, so that scanning takes no more than a twentieth of the time
_SHORT_SECONDS = 1.0  # After a scan as short as this, a parent's new manifest need not wait for the next.


class _Unknown(NamedTuple):
    """A file whose key could not be learned, or a folder that could not be listed."""

    place: Place
    is_folder: bool
    may_pass: bool


class _Scan:
    def __init__(self, generation: Generation, manifests: Set[bytes]) -> None:
        self.generation = generation
        self.places: dict[bytes, list[Place]] = defaultdict(list)
        self.unknown: list[_Unknown] = []
        self.earlier_manifests = set(manifests)
        self.ended = self.seconds = 0.0  # The first is a time.monotonic().

    def is_due(self, generation: Generation, manifests: Set[bytes]) -> bool:
        if generation.refresh_id != self.generation.refresh_id:
            return True
        has_rested = time.monotonic() >= self.ended + _REST_FACTOR * self.seconds
        if not manifests <= self.earlier_manifests:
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
        for unknown in sorted(self._scan.unknown) if self._scan else ():
            if is_wanted and not is_wanted(str(unknown.place)):
                continue
            for place, error in certificate_places([unknown.place]) if unknown.is_folder else [(unknown.place, None)]:
                if error:
                    copies.append(Unusable(str(place), Origin.CACHE, describe_error(place, error)))
                else:
                    copies += read_places([place], Origin.CACHE)
        return copies

    @property
    def earlier_manifests(self) -> Set[bytes]:
        """The digests of those that are known to be older than the index."""
        return self._scan.earlier_manifests if self._scan else frozenset()

    def ensure(self, generation: Generation, manifests: Set[bytes]) -> None:
        if self._scan is None:
            self.renew(generation, manifests)

    def renew(self, generation: Generation, manifests: Set[bytes] = frozenset()) -> None:
        """For when a key was sought in vain. `manifests` have just been read, and the index ought to be newer."""
        with lock_for(self):
            scan = self._scan
            if scan is None or scan.is_due(generation, manifests):
                self._scan = _scan(generation, self._roots, manifests)
                return
            passing = [unknown for unknown in scan.unknown if unknown.may_pass]
            found = [*certificate_places(unknown.place for unknown in passing if unknown.is_folder)]
            found += [(unknown.place, None) for unknown in passing if not unknown.is_folder]
            scan.unknown = [unknown for unknown in scan.unknown if not unknown.may_pass] + _read_keys(scan, found)


def _scan(generation: Generation, roots: list[Place], manifests: Set[bytes]) -> _Scan:
    """`manifests` are the digests of some that have been read already."""
    log.info("scanning the caches for a certificate that is not where it is said to be")
    began, scan = time.monotonic(), _Scan(generation, manifests)
    found = dict(certificate_places(roots))
    # Only a folder with certificates in it is a parent's. It is listed once more after its manifests have been read.
    for folder in {place._replace(parts=place.parts[:-1]) for place, error in found.items() if not error}:
        with ignoring(OSError):
            names = [name for name in list_folder(folder).files if name.endswith(".mft")]
            digests = {sha256(read_file(folder.below(name))).digest() for name in names}
            found |= {folder.below(name): None for name in list_folder(folder).files if name.endswith(".cer")}
            scan.earlier_manifests |= digests
    scan.unknown = _read_keys(scan, found.items())
    scan.ended = time.monotonic()
    scan.seconds = scan.ended - began
    return scan


def _read_keys(scan: _Scan, found: Iterable[tuple[Place, OSError | None]]) -> list[_Unknown]:
    """Adds what `certificate_places` has found to the index. Gives what could not be added."""
    unknown = []
    for place, folder_error in found:
        if folder_error:
            unknown.append(_Unknown(place, True, may_pass(folder_error)))
            continue
        try:
            certificate = UnverifiedCertificate(armor.single(read_file(place)), [])
        except FileNotFoundError:
            continue
        except own(OSError) as error:
            unknown.append(_Unknown(place, False, may_pass(error)))
        except ValidationError:
            unknown.append(_Unknown(place, False, may_pass=False))
        else:
            for key_id in {certificate.key_id, certificate.ski or certificate.key_id}:
                scan.places[key_id].append(place)
    return unknown
