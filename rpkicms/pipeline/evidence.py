"""Saves all that one valid verdict rests on, so that it can be shown again when the repositories have moved on.

The files are those that the validation itself read, and are never read a second time. Before the folder appears, the
object is verified once more from that folder alone.
"""

import copy
import json
import os
import shutil
import time
from collections.abc import Iterator
from pathlib import Path

from ..errors import ConfigurationError
from ..inputs.armor import as_pem
from ..objects.base import Task
from ..profile import cms, uris
from ..profile.certificate import UnverifiedCertificate
from ..repository.files import File
from ..rules.catalogue import Rule
from ..rules.violations import Violation
from ..support import atomic, paths
from ..support.interruptions import own
from ..support.times import ValidationTime, rfc3339
from ..trust.caches import ParseCache, PathCache
from ..trust.loader import TrustState
from ..trust.parsed import ParsedCrl, ParsedManifest
from ..trust.store import Generation, TrustFiles
from ..trust.validated import Issuer
from .running import validate_one
from .validation import PreparedJob, Validation

_EXTENSIONS = {"rsc": "sig", "rsm": "sme", "rta": "rta"}


class _RecordingParseCache(ParseCache):
    """Keeps the bytes of every CRL and manifest that it is asked to decode. A verdict has its certificates itself."""

    def __init__(self) -> None:
        super().__init__()
        self.ders: dict[bytes, bytes] = {}  # by digest

    def crl(self, file: File, violations: list[Violation]) -> ParsedCrl:
        self.ders[file.digest] = file.der
        return super().crl(file, violations)

    def signed_object(
        self, file: File, violations: list[Violation], rsm_type: bytes | None = None
    ) -> cms.UnverifiedSignedData | ParsedManifest:
        self.ders[file.digest] = file.der
        return super().signed_object(file, violations, rsm_type)


class Evidence:
    """Validate one object under `trust`, and then pass the validation to `save`. Both raise ConfigurationError."""

    def __init__(self, folder: str, trust: TrustState) -> None:
        self._folder = Path(folder)
        folder = os.path.abspath(folder) if folder else ""
        try:
            is_taken = paths.lexists(folder) and (paths.islink(folder) or bool(os.listdir(folder)))
            is_taken = is_taken or folder == os.getcwd()  # which would be replaced under its user's feet
        except own(OSError, ValueError):
            is_taken = True
        if is_taken or not folder:
            raise self._error("it needs a folder that is new or empty")
        # With caches of its own, every file on the path is read for this verdict, and so is recorded.
        self._recorded = _RecordingParseCache()
        self.trust = copy.copy(trust)
        self.trust.parse_cache, self.trust.path_cache = self._recorded, PathCache()

    def save(self, validation: Validation, task: Task, validation_time: ValidationTime) -> None:
        """Does nothing unless the verdict is valid. The folder appears whole or not at all."""
        if not validation.verdict.valid:
            return
        # On a live clock, a manifest may have been issued since the validation began.
        at = max(validation_time.at, int(time.time())) if validation_time.live else validation_time.at
        files = self._files(validation, at)
        folder = Path(os.path.abspath(self._folder))
        draft = atomic.temporary_beside(folder)
        atomic.clear_leftovers(folder.parent)
        try:
            draft.mkdir(parents=True)
            for name, data in files.items():
                (draft / name).parent.mkdir(parents=True, exist_ok=True)
                atomic.write(draft / name, data)
            self._verify_from(draft, validation, task, at)
            draft.rename(folder)
            atomic.sync_folder(folder.parent)
        except own(OSError) as error:
            raise self._error(error.strerror or str(error)) from None
        finally:
            shutil.rmtree(draft, ignore_errors=True)

    def _files(self, validation: Validation, at: int) -> dict[str, bytes]:
        """Gives the contents of the folder, by relative path."""
        assert validation.path is not None and validation.signed is not None
        files: dict[str, bytes] = {}
        for ee, link in zip(validation.certificates.own, validation.path.links, strict=True):
            files.update(self._path_files(ee, link.issuer))
        crls = dict.fromkeys(used.digest for link in validation.path.links for used in link.issuer.crls)
        certificates = dict.fromkeys(ca.der for link in validation.path.links for ca in link.issuer.ca.path)
        chain = [as_pem("CERTIFICATE", der) for der in certificates]
        chain += [as_pem("X509 CRL", self._recorded.ders[digest]) for digest in crls]

        verdict = validation.verdict
        record = json.loads(verdict.to_json()) | {"validation_time": rfc3339(at)}
        return files | {
            f"object.{_EXTENSIONS[str(verdict.type)]}": validation.signed.der,
            "chain.pem": "".join(chain).encode(),
            "record.json": json.dumps(record).encode() + b"\n",
        }

    def _path_files(self, ee: UnverifiedCertificate, issuer: Issuer) -> Iterator[tuple[str, bytes]]:
        """Each file goes where the certificate below it points, which is where every validator will look."""
        child = ee
        for ca, crl, manifest in zip(issuer.ca.path, issuer.crls, issuer.manifests, strict=True):
            yield _path_of(child.aia_uris[0]), ca.der
            yield _path_of(manifest.crl_uri if manifest else child.crl_uris[0]), self._recorded.ders[crl.digest]
            if manifest:
                yield _path_of(manifest.uri), self._recorded.ders[manifest.digest]
            child = UnverifiedCertificate(ca.der, [])
        for tal in self.trust.store.tals:
            if tal.key_id == child.key_id:  # rpki-client keeps an anchor under the name of its TAL
                yield f"ta/{tal.name}/{uris.segments(tal.uris[0])[-1]}", child.der

    def _verify_from(self, draft: Path, validation: Validation, task: Task, at: int) -> None:
        assert validation.signed is not None
        params = self.trust.params._replace(
            caches=(str(draft),), supplier=None, manifests=validation.verdict.manifests_checked
        )
        anchors = TrustFiles(tals=self.trust.files.tals, anchors=self.trust.files.anchors)
        trust = TrustState(params, Generation.new(anchors), anchors)
        job = PreparedJob(validation.signed.der, validation.expected)
        again = validate_one(task, trust, ValidationTime(at, live=False), job).verdict
        if not again.valid:
            raise self._error(f"the object would not verify from it alone: {again.message} [{again.reason}]")

    def _error(self, problem: str) -> ConfigurationError:
        return ConfigurationError(Rule.CONFIG_EVIDENCE, f"no evidence was saved in {self._folder}: {problem}")


def _path_of(uri: str) -> str:
    return "/".join(uris.segments(uri))
