"""The files that lie beside an input."""

import os

from ..profile.certificate import UnverifiedCertificate
from ..profile.extensions import IssuerRef
from ..profile.file_types import FileType, file_type_of
from ..repository.files import File, Origin, Place, Unusable, read_copy, without_armor
from ..rules.violations import ValidationError
from ..support import paths
from ..support.interruptions import ignoring
from ..trust.caches import ParseCache
from ..trust.parsed import ParsedManifest

_MOST_ASKED = 32  # files in one folder


def read_sibling(path: str, name: str) -> File | Unusable | None:
    """The file of this name in the folder of `path`, or None if it is absent."""
    place = Place(os.path.dirname(path) or ".", (name,))
    return read_copy(place, str(place), Origin.GIVEN)


class SiblingFiles:
    """A CRL does not say where its issuer is, but the manifest or a certificate beside it does.

    This serves one group of inputs. What it gives is only a hint, and confers nothing.
    """

    def __init__(self, parse_cache: ParseCache) -> None:
        self._parse_cache = parse_cache
        self._by_folder: dict[str, dict[bytes, IssuerRef]] = {}

    def issuer_ref(self, crl_path: str, key_id: bytes) -> IssuerRef | None:
        ref = self._ref_in(crl_path.removesuffix(".crl") + ".mft")
        if ref and ref.key_id == key_id:
            return ref
        folder = os.path.dirname(crl_path)
        if folder not in self._by_folder:
            self._by_folder[folder] = self._refs_in(folder)
        return self._by_folder[folder].get(key_id)

    def _refs_in(self, folder: str) -> dict[bytes, IssuerRef]:
        refs: dict[bytes, IssuerRef] = {}
        with ignoring(OSError):
            names = sorted(os.listdir(folder or "."), key=lambda name: (not name.endswith(".mft"), name))
            for name in names[:_MOST_ASKED]:
                ref = self._ref_in(os.path.join(folder, name))
                if ref:
                    refs.setdefault(ref.key_id, ref)
        return refs

    def _ref_in(self, path: str) -> IssuerRef | None:
        file = read_sibling(path, os.path.basename(path))
        if isinstance(file, Unusable):  # it may be a link, and an input is read through one too
            real_path = paths.realpath(path)
            file = read_sibling(real_path, os.path.basename(real_path))
        if not isinstance(file, File):
            return None
        try:
            certificate = self._certificate_in(without_armor(file))
        except ValidationError:
            return None
        return certificate.issuer_ref if certificate and certificate.aia_uris else None

    def _certificate_in(self, file: File) -> UnverifiedCertificate | None:
        if file_type_of(file.der) is not FileType.CMS:
            return self._parse_cache.certificate(file, []).certificate
        parsed = self._parse_cache.signed_object(file, [])
        if isinstance(parsed, ParsedManifest):
            return parsed.signer.value
        return UnverifiedCertificate(parsed.certificates[0], []) if parsed.certificates else None
