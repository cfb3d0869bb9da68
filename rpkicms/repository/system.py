"""Where validators installed on this system keep their TALs and caches."""

import os
from typing import NamedTuple

TAL_FOLDERS: tuple[str, ...] = (
    *("/etc/rpki", "/etc/tals", "/etc/pki/tals", "/etc/fort/tal"),
    *("/usr/local/etc/rpki", "/usr/local/etc/fort/tal"),
)
CACHES: tuple[str, ...] = (
    *("/var/cache/rpki-client", "/var/lib/rpki-client/cache", "/var/lib/fort", "/var/lib/routinator/rpki-cache"),
    "/usr/local/var/cache/rpki-client",
)


class Installed(NamedTuple):
    usable: list[str]
    unreadable: list[str]  # a sentence for each folder that is there but closed to us


def _names(folder: str, unreadable: list[str]) -> list[str]:
    try:
        names = sorted(os.listdir(folder))
        os.stat(f"{folder}/.")  # it may be listed and yet not entered
        return names
    except (FileNotFoundError, NotADirectoryError):
        return []
    except OSError as error:
        unreadable.append(f"the system's {folder} cannot be read: {error.strerror}")
        return []


def tals() -> Installed:
    unreadable: list[str] = []
    paths = [f"{folder}/{name}" for folder in TAL_FOLDERS for name in _names(folder, unreadable)]
    return Installed([path for path in paths if path.endswith(".tal")], unreadable)


def caches() -> Installed:
    unreadable: list[str] = []
    usable = [one for one in CACHES if any(os.path.isdir(f"{one}/{name}") for name in _names(one, unreadable))]
    return Installed(usable, unreadable)
