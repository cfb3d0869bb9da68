"""For `check`: what a CRL or manifest has to do with the files beside it and with its CA's current state."""

import os
from contextlib import suppress
from hashlib import sha256

from ..profile import cms, uris
from ..profile.certificate import UnverifiedCertificate, read_certificate
from ..profile.crl import check_crl_issuer, read_crl
from ..profile.manifest import UnverifiedManifest
from ..profile.shapes import Shape, shape_of
from ..repository.cache import Cache
from ..rules.catalogue import Rule
from ..rules.faults import Fault, Refusal
from ..support import oids
from ..support.text import some
from ..trust import publication
from ..trust.inquiry import Inquiry
from ..trust.validated import Issuer

_NEIGHBOURS = 32  # files beside a CRL that are asked where its issuer is


class Surroundings:
    """The folder comes before the caches, so that a publication point can be checked before it is published."""

    def __init__(self, path: str | None, inquiry: Inquiry) -> None:
        self._folder, self._name = os.path.split(path or "")
        self._inquiry = inquiry

    def _beside(self, name: str) -> list[bytes]:
        return Cache(self._folder).read_plain([name]) if self._folder else []

    def issuer_uris(self, key_id: bytes | None) -> tuple[str, ...]:
        """A CRL does not say where its issuer is, but the manifest or a certificate beside it does."""
        own = self._name.removesuffix(".crl") + ".mft"
        with suppress(OSError):
            names = sorted(os.listdir(self._folder), key=lambda n: (n != own, not n.endswith(".mft"), n))
            for der in (der for name in names[:_NEIGHBOURS] for der in self._beside(name)):
                with suppress(Refusal, IndexError):
                    if shape_of(der) is Shape.CMS:
                        der = cms.read_object(der, []).certificates[0]
                    extensions = read_certificate(der, []).extensions
                    if extensions.aki == key_id and extensions.issuer_uris:
                        return extensions.issuer_uris
        return ()

    def check_manifest(
        self, der: bytes, ee: UnverifiedCertificate, manifest: UnverifiedManifest, issuer: Issuer, found: list[Fault]
    ) -> None:
        """It must be the CA's current manifest or fit to follow it, with a CRL that is sound."""
        ca, current = issuer.authority.certificate, issuer.publication
        publication.check_manifest_uri(ee, ca.extensions.manifest_uris(), found)
        held = current.manifest
        later = held is None or (manifest.number > held.number and manifest.this_update > held.this_update)
        if held and not later and held.digest != sha256(der).digest():
            message = f"it is not later, in number and time, than the CA's current manifest, number {held.number}"
            found.append(Fault(Rule.MFT_REPLAY, message))
            return
        if manifest.crl_name is None or manifest.files[manifest.crl_name] == current.crl_hash:
            return
        name = manifest.crl_name.decode()
        listed = [data for data in self._beside(name) if sha256(data).digest() == manifest.files[manifest.crl_name]]
        if not listed:
            found.append(Fault(Rule.MFT_CRL, f"the CRL {name} does not have the listed hash"))
            return
        faults: list[Fault] = []
        try:
            crl = read_crl(listed[0], faults)
            check_crl_issuer(crl, ca, faults)
            publication.check_crl_dates(self._inquiry, crl, faults)
            if ee.serial in crl.revoked:
                faults.append(Fault(Rule.MFT_SIGNED, "it revokes the manifest's own EE certificate"))
        except Refusal as refusal:
            faults.append(refusal.fault)
        found += (fault.about(f"the listed CRL {name}") for fault in faults)

    def check_complete(self, ee: UnverifiedCertificate, manifest: UnverifiedManifest, found: list[Fault]) -> None:
        folders = [uris.directory(uri) for uri in ee.extensions.rsync(oids.SIGNED_OBJECT)]
        missing, changed = [], []
        for raw, digest in manifest.files.items():
            name = raw.decode()
            wanted = [folder + name for folder in folders if uris.problem(folder + name) is None]
            copies = self._beside(name) or [blob.data for blob in self._inquiry.read(wanted)]
            if not copies:
                missing.append(name)
            elif all(sha256(data).digest() != digest for data in copies):
                changed.append(name)
        for names, problem in (missing, "missing"), (changed, "with another hash"):
            if names:
                found.append(Fault(Rule.MFT_COMPLETE, f"listed files {problem} ({len(names)}): {some(names, 20)}"))
