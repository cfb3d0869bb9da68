"""Tells the files of a repository from those that a validator or an archive keeps beside them, such as logs."""

import os
from functools import lru_cache

from ..support import paths
from ..support.interruptions import unless_alarm
from .cache import Cache, is_host_name

_PUBLISHED = (".cer", ".crl", ".mft", ".roa", ".asa", ".gbr", ".tak", ".spl", ".tao")
_OBJECTS = (*_PUBLISHED, ".sig", ".sme", ".rta", ".tal", ".csr", ".der", ".crt")


class Snapshot:
    """A folder that `check` is given. Unless it is laid out like a cache, each of its files counts."""

    def __init__(self, root: str) -> None:
        self._root = root
        self._is_recognised = Cache(root).has_hosts
        self._holds = lru_cache(maxsize=64)(_holds)

    def is_extraneous(self, path: str) -> bool:
        """Whether a path below the root is no part of the repository. In doubt it is a part, and so is judged."""
        if not self._is_recognised or path.lower().endswith(_OBJECTS) or not paths.isfile(path):
            return False
        *folders, _ = os.path.relpath(path, self._root).split(os.sep)
        if not folders:  # An anchor may lie at the top, so only a CA's own files make that a publication point.
            return not self._holds(self._root, (".mft", ".crl"))
        if path.lower().endswith(".pem"):  # It may be an anchor.
            return False
        # Validators keep RRDP's own files, such as notification.xml, by host and path too.
        is_rrdp = path.endswith(".xml") or "https" in folders
        is_in_a_module = any(map(is_host_name, folders[:-1])) and not is_rrdp
        return not (is_in_a_module or self._holds(os.path.dirname(path), _PUBLISHED))


def _holds(folder: str, extensions: tuple[str, ...]) -> bool:
    try:
        return any(name.lower().endswith(extensions) for name in os.listdir(folder))
    except unless_alarm(OSError):
        return True
