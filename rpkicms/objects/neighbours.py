"""The files that lie beside an input."""

import os
from contextlib import suppress

from ..profile import cms
from ..profile.certificate import UnverifiedCertificate
from ..profile.extensions import Extensions
from ..profile.file_types import FileType, file_type_of
from ..repository.cache import read_copy
from ..repository.folders import Folders
from ..rules.violations import ValidationError

_ASKED = 32  # files beside a CRL that are asked where its issuer is
_MOST_KEPT = 4096


class Neighbours:
    """For one batch. It holds only pointers to issuers, which are hints and confer nothing."""

    def __init__(self) -> None:
        self._extensions: dict[str, Extensions | None] = {}  # by path
        self._likeliest: dict[str, list[str]] = {}  # by folder

    def note(self, path: str, extensions: Extensions | None) -> None:
        """Those of a file that has been decoded anyway."""
        if len(self._extensions) > _MOST_KEPT:
            self._extensions.clear()
            self._likeliest.clear()
        self._extensions[path] = extensions

    def issuer_uris(self, path: str, key_id: bytes, folders: Folders) -> tuple[str, ...]:
        """A CRL does not say where its issuer is, but the manifest or a certificate beside it does."""
        own = self._pointer(path.removesuffix(".crl") + ".mft", key_id, folders)
        folder = path[: path.rfind("/") + 1]
        others = (self._pointer(folder + name, key_id, folders) for name in ([] if own else self._names(folder)))
        return own or next(filter(None, others), ())

    def _names(self, folder: str) -> list[str]:
        if (names := self._likeliest.get(folder)) is None:
            names = []
            with suppress(OSError):
                names = sorted(os.listdir(folder or "."), key=lambda name: (not name.endswith(".mft"), name))[:_ASKED]
            self._likeliest[folder] = names
        return names

    def _pointer(self, path: str, key_id: bytes, folders: Folders) -> tuple[str, ...]:
        try:
            extensions = self._extensions[path]
        except KeyError:
            real = os.path.realpath(path) if os.path.islink(path) else path  # an input is read through a link too
            self.note(path, extensions := _extensions_of(beside(real, os.path.basename(real), folders)))
        return extensions.issuer_uris if extensions and extensions.aki == key_id else ()


def beside(path: str | None, name: str, folders: Folders) -> bytes | None:
    return None if path is None else read_copy(folders, (os.path.dirname(path) or ".", name), {}, [])


def _extensions_of(der: bytes | None) -> Extensions | None:
    with suppress(ValidationError, IndexError):
        if der and file_type_of(der) is FileType.CMS:
            der = cms.UnverifiedObject(der, []).certificates[0]
        return UnverifiedCertificate(der, []).extensions if der else None
    return None
