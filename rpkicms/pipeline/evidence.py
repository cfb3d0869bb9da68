"""Saves all that one valid verdict rests on, so that it can be shown again when the repositories have moved on.

The files are those that the validation itself read, and are never read a second time. Before the folder appears, the
object is verified once more from that folder alone.
"""

import json
import os
import shutil
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from ..errors import ConfigurationError
from ..inputs.armor import as_pem
from ..objects.base import Task
from ..profile import uris
from ..profile.certificate import UnverifiedCertificate
from ..rules.catalogue import Rule
from ..support import atomic, paths
from ..support.interruptions import unless_alarm
from ..support.times import ValidationTime, rfc3339
from ..trust.loader import TrustState
from ..trust.store import Generation, TrustFiles
from ..trust.validated import ValidatedIssuer
from .running import validate_one
from .validation import PreparedJob, Validation

RECORD = "record.json"
_EXTENSIONS = {"rsc": "sig", "rsm": "sme", "rta": "rta"}


class Evidence:
    """What one valid verdict rests on. It must have been reached under `TrustState.keeping_files`."""

    def __init__(self, validation: Validation, task: Task, trust: TrustState, validation_time: ValidationTime) -> None:
        assert validation.path is not None and validation.signed is not None and validation.verdict.valid_until
        self._validation, self._task, self._trust = validation, task, trust
        self._issuers = [link.issuer for link in validation.path.links]
        self._der, self._at = validation.signed.der, validation_time.at
        if validation_time.live:  # A manifest may have been issued since the validation began.
            self._at = max(self._at, min(int(time.time()), int(validation.verdict.valid_until.timestamp())))

    def own_files(self, with_crls: bool, **more: object) -> dict[str, bytes]:
        """Gives the files that are made for this folder, by name. The record gets `more` keys."""
        certificates = dict.fromkeys(ca.der for issuer in self._issuers for ca in issuer.ca.path)
        crls = dict.fromkeys(crl.der for issuer in self._issuers for crl in issuer.crls) if with_crls else {}
        chain = [as_pem("CERTIFICATE", der) for der in certificates] + [as_pem("X509 CRL", der) for der in crls]
        verdict = self._validation.verdict
        record = json.loads(verdict.to_json()) | {"validation_time": rfc3339(self._at)} | more
        return {
            f"object.{_EXTENSIONS[str(verdict.type)]}": self._der,
            "chain.pem": "".join(chain).encode(),
            RECORD: json.dumps(record).encode() + b"\n",
        }

    def published_files(self) -> dict[str, bytes]:
        """Gives the files of the repositories, by their paths in the folder."""
        signers = zip(self._validation.certificates.own, self._issuers, strict=True)
        return {path: der for ee, issuer in signers for path, der in self._path_files(ee, issuer)}

    def _path_files(self, ee: UnverifiedCertificate, issuer: ValidatedIssuer) -> Iterator[tuple[str, bytes]]:
        """Each file goes where the certificate below it points, which is where every validator will look."""
        child = ee
        for ca, crl, manifest in zip(issuer.ca.path, issuer.crls, issuer.manifests, strict=True):
            yield from ((_path_of(uri), ca.der) for uri in child.aia_uris[:1])
            yield from ((_path_of(uri), crl.der) for uri in ([manifest.crl_uri] if manifest else child.crl_uris[:1]))
            if manifest:
                yield _path_of(manifest.uri), manifest.der
            child = UnverifiedCertificate(ca.der, [])
        for tal in self._trust.store.tals:
            if tal.key_id == child.key_id:  # rpki-client keeps an anchor under the name of its TAL
                yield f"ta/{tal.name}/{uris.segments(tal.uris[0])[-1]}", child.der

    @contextmanager
    def draft(self, folder: Path, shown_as: object) -> Iterator[Path]:
        """Gives an empty folder beside this one, which is removed unless it is renamed. Raises ConfigurationError."""
        draft = atomic.temporary_beside(folder)
        try:
            draft.mkdir()
            yield draft
        except unless_alarm(OSError, ValueError) as error:
            raise not_saved(shown_as, getattr(error, "strerror", None) or str(error)) from None
        finally:
            shutil.rmtree(draft, ignore_errors=True)

    def verify_from(self, draft: Path) -> None:
        """Raises ValueError unless the folder is enough by itself."""
        trust, validation = self._trust, self._validation
        params = trust.params._replace(
            caches=(str(draft),), supplier=None, manifests=validation.verdict.manifests_checked
        )
        anchors = TrustFiles(tals=trust.files.tals, anchors=trust.files.anchors)
        alone = TrustState(params, Generation.new(anchors), anchors, parse_cache=trust.parse_cache)
        task = self._task._replace(evidence_in=None, with_digests=False)
        job = PreparedJob(self._der, validation.expected)
        again = validate_one(task, alone, ValidationTime(self._at, live=False), job).verdict
        if not again.valid:
            raise ValueError(f"the object would not verify from it alone: {again.message} [{again.reason}]")


class EvidenceFolder:
    """Validate one object under `trust`, and then pass the validation to `save`. Both raise ConfigurationError."""

    def __init__(self, folder: str, trust: TrustState) -> None:
        self._shown_as = Path(folder)
        folder = os.path.abspath(folder) if folder else ""
        try:
            is_taken = paths.lexists(folder) and (paths.islink(folder) or bool(os.listdir(folder)))
            is_taken = is_taken or folder == os.getcwd()  # which would be replaced under its user's feet
        except unless_alarm(OSError, ValueError):
            is_taken = True
        if is_taken or not folder:
            raise not_saved(self._shown_as, "it needs a folder that is new or empty")
        self._folder, self.trust = Path(folder), trust.keeping_files()

    def save(self, validation: Validation, task: Task, validation_time: ValidationTime) -> None:
        """Does nothing unless the verdict is valid. The folder appears whole or not at all."""
        if not validation.verdict.valid:
            return
        evidence, folder = Evidence(validation, task, self.trust, validation_time), self._folder
        make_folder(folder.parent, self._shown_as)
        with evidence.draft(folder, self._shown_as) as draft:
            for name, data in (evidence.published_files() | evidence.own_files(with_crls=True)).items():
                (draft / name).parent.mkdir(parents=True, exist_ok=True)
                atomic.write(draft / name, data)
            evidence.verify_from(draft)
            draft.rename(folder)
            atomic.sync_folder(folder.parent)


def make_folder(folder: Path, shown_as: object) -> None:
    """Also removes the drafts that a kill has left there. Raises ConfigurationError."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except unless_alarm(OSError, ValueError) as error:
        raise not_saved(shown_as, getattr(error, "strerror", None) or str(error)) from None
    atomic.clear_leftovers(folder)


def not_saved(folder: object, problem: str) -> ConfigurationError:
    return ConfigurationError(Rule.CONFIG_EVIDENCE, f"no evidence was saved in {folder}: {problem}")


def _path_of(uri: str) -> str:
    return "/".join(uris.segments(uri))
