"""Where validators installed on this system keep their TALs and caches."""

import os

TAL_FOLDERS = ("/etc/rpki", "/etc/tals", "/etc/pki/tals", "/etc/fort/tal")
CACHES = (
    "/var/cache/rpki-client",
    "/var/lib/rpki-client/cache",
    "/var/lib/fort",
    "/var/lib/routinator/rpki-cache",
)


def _names(folder: str) -> list[str]:
    try:
        return sorted(os.listdir(folder))
    except OSError:
        return []


def tals() -> list[str]:
    return [f"{folder}/{name}" for folder in TAL_FOLDERS for name in _names(folder) if name.endswith(".tal")]


def caches() -> list[str]:
    return [folder for folder in CACHES if any(os.path.isdir(f"{folder}/{name}") for name in _names(folder))]
