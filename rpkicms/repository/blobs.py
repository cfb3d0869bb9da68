"""Bytes that may be a certificate, CRL or manifest, and where they came from."""

import os
from collections.abc import Mapping
from enum import Enum, auto
from hashlib import sha256
from typing import NamedTuple


class Origin(Enum):
    CACHE = auto()
    FETCHED = auto()
    STORED = auto()  # fetched in an earlier run
    LOOSE = auto()
    EMBEDDED = auto()


class Blob(NamedTuple):
    data: bytes
    digest: bytes  # SHA-256
    location: str
    origin: Origin


def blob_of(data: bytes, location: str, origin: Origin) -> Blob:
    return Blob(data, sha256(data).digest(), location, origin)


# For each path that was looked at, a number that all but surely changes with it; 0 if nothing was there.
# Only refusals are reconsidered by stamps. Whether a valid result still holds is decided by contents.
Stamps = dict[str, int]


def stamp_at(path: str) -> int:
    try:
        status = os.lstat(path)
    except OSError:
        return 0
    return hash((status.st_ino, status.st_size, status.st_ctime_ns))


def have_changed(stamps: Mapping[str, int]) -> bool:
    return any(stamp_at(path) != was for path, was in stamps.items())
