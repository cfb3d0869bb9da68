"""A manifest as an input. The folder that it lies in comes before the caches, so that it can be checked unpublished."""

from hashlib import sha256

from .._ossl.crypto import CmsCheck
from ..profile import cms, uris
from ..profile.access import manifest_uris, rsync_uris
from ..profile.manifest import UnverifiedManifest, check_manifest_ee
from ..rules.catalogue import Rule
from ..rules.violations import ValidationError, Violation
from ..support import oids
from ..support.text import some
from ..support.times import rfc3339
from ..trust.crls import check_crl_dates
from ..trust.examiner import ExaminedCrl
from ..trust.inquiry import Inquiry
from ..trust.manifests import check_manifest_dates, check_manifest_uri
from ..trust.validated import ValidIssuer, check_crl_issuer
from .base import Context, Record
from .neighbours import beside
from .signed import SignedObject


class Manifest(SignedObject):
    type = "manifest"
    content_type = oids.MANIFEST

    def __init__(
        self, signed: cms.UnverifiedObject, path: str | None, context: Context, violations: list[Violation]
    ) -> None:
        self.signed, self._path = signed, path
        digest, examiner = sha256(signed.der).digest(), context.finder.examiner
        self._examined = examiner.known_manifest(digest) or examiner.manifest(signed, violations, digest)
        if path and (ee := self._examined.signer.value):
            context.neighbours.note(path, ee.extensions)

    def check_profile(self, context: Context, violations: list[Violation]) -> None:
        try:
            check_manifest_dates(
                self._examined.content.replay(violations), context.at, context.finder.is_current, violations
            )
        except ValidationError as error:  # the signer can be judged all the same
            violations.append(error.violation)
        self.certificates = [self._examined.signer.replay(violations)]
        check_manifest_ee(self.certificates[0], violations)

    def cms_check(self) -> CmsCheck | None:
        return None if self.links and self._is_simple else super().cms_check()  # a path may have asked it already

    def check_signatures(self, context: Context, violations: list[Violation]) -> None:
        if not (self.links and self._is_simple):
            super().check_signatures(context, violations)
        elif failure := self._examined.verify((authority := self.links[0].issuer.authority).store):
            violations.append(cms.signature_violation(failure, f"the {authority}"))

    def check_content(self, context: Context, violations: list[Violation]) -> None:
        if (manifest := self._examined.content.value) is None:
            return
        self.until = manifest.next_update
        crl_uris = self.certificates[0].extensions.crl_uris
        name = (manifest.crl_name or b"").decode()
        if name and crl_uris and name not in [uri.rpartition("/")[2] for uri in crl_uris]:
            violations.append(Violation(Rule.MFT_CRL, f"it lists {name}, which is not its EE certificate's CRL"))
        for link in self.links:
            self._check_place(manifest, link.issuer, context, violations)
        if context.complete:
            violations += context.finder.inquire(lambda inquiry: self._incomplete(manifest, inquiry), violations)

    def _check_place(
        self, manifest: UnverifiedManifest, issuer: ValidIssuer, context: Context, violations: list[Violation]
    ) -> None:
        """It must be the CA's current manifest or fit to follow it, with a CRL that is sound."""
        ee, current = self.certificates[0], issuer.publication
        check_manifest_uri(ee, manifest_uris(issuer.authority.certificate.sia), violations)
        held = current.manifest
        later = held is None or (manifest.number > held.number and manifest.this_update > held.this_update)
        if held and not later and held.digest != self._examined.digest:
            message = f"it is not later, in number and time, than the CA's current manifest, number {held.number}"
            violations.append(Violation(Rule.MFT_REPLAY, message))
            return
        if manifest.crl_name is None or (digest := manifest.files[manifest.crl_name]) == current.crl_digest:
            return
        name = manifest.crl_name.decode()
        der = beside(self._path, name, context.finder.folders)
        if der is None or sha256(der).digest() != digest:
            violations.append(Violation(Rule.MFT_CRL, f"the CRL {name} does not have the listed hash"))
            return
        inner: list[Violation] = []
        try:
            examined = ExaminedCrl(der, digest)
            crl = examined.decoding.replay(inner)
            check_crl_issuer(examined, issuer.authority, inner)
            check_crl_dates(crl, context.at, context.finder.is_current, inner)
            if ee.serial in crl.revoked:
                inner.append(Violation(Rule.MFT_SIGNED, "it revokes the manifest's own EE certificate"))
        except ValidationError as error:
            inner.append(error.violation)
        violations += (violation.with_context(f"the listed CRL {name}") for violation in inner)

    def _incomplete(self, manifest: UnverifiedManifest, inquiry: Inquiry) -> list[Violation]:
        folders = [uris.directory(uri) for uri in rsync_uris(self.certificates[0].sia, oids.SIGNED_OBJECT)]
        missing, changed = [], []
        for raw, digest in manifest.files.items():
            name = raw.decode()
            if (data := beside(self._path, name, inquiry.folders)) is not None:
                digests = [sha256(data).digest()]
            else:
                wanted = [folder + name for folder in folders if uris.problem(folder + name) is None]
                digests = [blob.digest for blob in inquiry.supplier.copies(wanted).blobs]
            if not digests:
                missing.append(name)
            elif digest not in digests:
                changed.append(name)
        return [
            Violation(
                Rule.MFT_COMPLETE,
                f"listed files {problem} ({len(names)}): {some(names, 20)}",
                indeterminate=names is missing,
            )
            for names, problem in ((missing, "missing"), (changed, "with another hash"))
            if names
        ]

    def summary(self, context: Context) -> str:
        return f"manifest; its files were {'all' if context.complete else 'not'} hashed"

    def describe_content(self) -> Record:
        manifest = self._examined.content.replay([])
        return {
            "number": manifest.number,
            "this_update": rfc3339(manifest.this_update),
            "next_update": rfc3339(manifest.next_update),
            "files": [{"name": name.decode(), "digest": digest.hex()} for name, digest in manifest.files.items()],
        }
