"""A manifest as an input. The folder that it lies in comes before the caches, so that it can be checked unpublished."""

from collections import defaultdict
from collections.abc import Sequence

from .._ossl.crypto import CmsCheck, OpenSSLError
from ..profile import cms, uris
from ..profile.certificate import UnverifiedCertificate
from ..profile.manifest import UnverifiedManifest, check_manifest_ee
from ..repository.files import Copies, File, Unusable
from ..repository.lookup import Repository
from ..rules import limits
from ..rules.catalogue import Rule
from ..rules.violations import ValidationError, Violation
from ..support import oids
from ..support.text import join_first
from ..support.times import rfc3339
from ..trust.crls import check_crl_dates, check_crl_issuer
from ..trust.manifests import check_manifest_dates, check_manifest_uri
from ..trust.parsed import ParsedManifest
from ..trust.validated import Link, ValidatedIssuer, link_to
from ..verdict import FileOutcome
from .base import Certificates, CertificationPath, Claims, Context, Description
from .siblings import read_sibling
from .signed import IssuedObject

_JUDGED = (".cer", ".crl", ".mft", ".roa", ".asa", ".sig", ".sme", ".rta", ".tao")
_LEFT_OUT = "missing, of kinds that validators leave out"


class Manifest(IssuedObject):
    type = "manifest"
    content_type = oids.MANIFEST

    def __init__(self, parsed: ParsedManifest, path: str | None, context: Context) -> None:
        super().__init__(parsed.signed, context, [])
        self._parsed, self._path = parsed, path

    def check_profile(self, context: Context, violations: list[Violation]) -> Certificates:
        try:
            check_manifest_dates(self._parsed.content.result(violations), context.clock, violations)
        except ValidationError as error:  # the signer can be judged all the same
            violations.append(error.violation)
        ee = self._parsed.signer.result(violations)
        check_manifest_ee(ee, violations)
        return Certificates([ee])

    def link_in_repository(self, context: Context, ee: UnverifiedCertificate, issuer: ValidatedIssuer) -> Link:
        """It must be the CA's current manifest or fit to follow it, with a CRL that is sound."""
        link = link_to(ee, issuer)
        manifest, current = self._parsed.content.value, issuer.point.manifest
        if manifest is None:
            return link
        check_manifest_uri(ee, issuer.ca.certificate.sia.manifests, link.violations)
        if current and current.digest != self._parsed.digest:
            has_higher_number = manifest.number > current.content.number
            has_later_time = manifest.this_update > current.content.this_update
            if not (has_higher_number and has_later_time):
                number = current.content.number
                message = f"it is not later, in number and time, than the CA's current manifest, number {number}"
                # If it is later in one of the two, it may be ours that lags.
                may_be_later = has_higher_number or has_later_time
                link.violations.append(Violation(Rule.MFT_REPLAY, message, indeterminate=may_be_later))
                return link
        if manifest.crl_name is not None:
            digest = manifest.files[manifest.crl_name]
            if issuer.point.crl is None or issuer.point.crl.digest != digest:
                link.violations.extend(self._check_new_crl(manifest.crl_name.decode(), digest, ee, issuer, context))
        return link

    def _check_new_crl(
        self, name: str, digest: bytes, ee: UnverifiedCertificate, issuer: ValidatedIssuer, context: Context
    ) -> list[Violation]:
        file = read_sibling(self._path, name) if self._path else None
        if not isinstance(file, File) or file.digest != digest:
            problem = f": {file.problem}" if isinstance(file, Unusable) else ""
            message = f"no CRL {name} with the listed hash is at hand{problem}"
            return [Violation(Rule.MFT_CRL, message, indeterminate=True)]
        violations: list[Violation] = []
        try:
            parsed = context.trust.parse_cache.crl(file, violations)
            check_crl_issuer(parsed, issuer.ca, violations)
            check_crl_dates(parsed.crl, context.clock, violations)
            if ee.serial in parsed.crl.revoked:
                violations.append(Violation(Rule.MFT_SIGNED, "it revokes the manifest's own EE certificate"))
        except ValidationError as error:
            violations.append(error.violation)
        return [violation.with_context(f"the listed CRL {name}") for violation in violations]

    def cms_check(self, certificates: Certificates, path: CertificationPath | None) -> CmsCheck | None:
        return None if path and self.has_only_its_ee else super().cms_check(certificates, path)  # see below

    def check_signatures(
        self,
        certificates: Certificates,
        path: CertificationPath | None,
        cms_error: OpenSSLError | None,
        violations: list[Violation],
    ) -> None:
        if not (path and self.has_only_its_ee):
            super().check_signatures(certificates, path, cms_error, violations)
            return
        ca = path.links[0].issuer.ca
        # The answer is kept with the parsed manifest, because validating its CA has usually asked for it already.
        failure = self._parsed.verify(ca.digests[0], ca.store)
        if failure:
            violations.append(cms.signature_violation(failure, f"the {ca}"))

    def check_content(
        self, certificates: Certificates, path: CertificationPath | None, context: Context, violations: list[Violation]
    ) -> Claims:
        manifest = self._parsed.content.value
        if manifest is None:
            return Claims()
        (ee,) = certificates.own
        crl_uris = ee.crl_uris
        name = (manifest.crl_name or b"").decode()
        if name and crl_uris and name not in [uri.rpartition("/")[2] for uri in crl_uris]:
            violations.append(Violation(Rule.MFT_CRL, f"it lists {name}, which is not its EE certificate's CRL"))
        if context.task.complete:
            with context.finder.new_context(violations) as store_context:
                self._check_complete(manifest, ee, store_context.repository, violations)
        return Claims(valid_until=manifest.next_update, rests_on_other_files=context.task.complete)

    def _check_complete(
        self,
        manifest: UnverifiedManifest,
        ee: UnverifiedCertificate,
        repository: Repository,
        violations: list[Violation],
    ) -> None:
        """A file that is not the listed one shows nothing against the manifest, so all of this is indeterminate."""
        names_by_problem = defaultdict(list)
        absent = (name for name in map(bytes.decode, manifest.files) if self._sibling(name) is None)
        repository.expect(uri for name in absent for uri in _uris_of(name, ee))
        for raw_name, digest in manifest.files.items():
            name = raw_name.decode()
            copies = self._copies_of(name, digest, ee, repository)
            if not copies:
                names_by_problem["missing" if name.lower().endswith(_JUDGED) else _LEFT_OUT].append(name)
            elif not any(isinstance(copy, File) and copy.digest == digest for copy in copies):
                is_unreadable = any(isinstance(copy, Unusable) for copy in copies)
                names_by_problem["that cannot be read" if is_unreadable else "with another hash"].append(name)
        for problem, names in sorted(names_by_problem.items()):
            message = f"listed files {problem} ({len(names)}): {join_first(names, 20)}"
            violations.append(Violation(Rule.MFT_COMPLETE, message, fatal=problem != _LEFT_OUT, indeterminate=True))

    def _sibling(self, name: str) -> File | Unusable | None:
        return read_sibling(self._path, name) if self._path else None

    def _copies_of(self, name: str, digest: bytes, ee: UnverifiedCertificate, repository: Repository) -> Copies:
        """The repositories are asked only for a file that is absent from the manifest's own folder."""
        if (sibling := self._sibling(name)) is not None:
            return [sibling]
        wanted = _uris_of(name, ee)
        copies = repository.read(wanted)
        if any(isinstance(copy, File) and copy.digest == digest for copy in copies):
            repository.staleness(wanted, digest)  # This adds to its warnings, unless the server has that very file.
        return copies

    def summary(self, files: Sequence[FileOutcome], context: Context) -> str:
        hashed = "all its files that are at hand were" if context.task.complete else "its files were not"
        return f"manifest; {hashed} hashed"

    def describe(self, description: Description) -> None:
        manifest = self._parsed.content.result([])
        description |= {
            "number": manifest.number,
            "this_update": rfc3339(manifest.this_update),
            "next_update": rfc3339(manifest.next_update),
            "files": [{"name": name.decode(), "digest": digest.hex()} for name, digest in manifest.files.items()],
        }
        super().describe(description)


def _uris_of(name: str, ee: UnverifiedCertificate) -> list[str]:
    """Of a file that is listed on the manifest which has this EE certificate."""
    own_uris = ee.sia.signed_objects[: limits.URIS_TRIED]
    return [uri for uri in (uris.directory(own) + name for own in own_uris) if uris.problem(uri) is None]
