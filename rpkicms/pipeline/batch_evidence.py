"""Keeps an evidence folder for each valid job of a batch, side by side in one directory.

A folder is named after its job, and its record has a digest of the job, by which a later run knows it. The files of the
repositories are hard links to those in the hidden folder `.files`, so that a registry's are stored once.

Each process saves the jobs that it has verified. They need no lock, because a folder appears in one rename.
"""

import json
import os
import re
from collections.abc import Iterable
from hashlib import sha256
from pathlib import Path

from ..errors import ConfigurationError
from ..objects.base import Task
from ..resources import NOTHING, format_resources
from ..rules.catalogue import Rule
from ..rules.violations import ValidationError
from ..support import atomic, oids, paths
from ..support.interruptions import ignoring, unless_alarm
from ..support.times import ValidationTime
from ..trust.loader import TrustState
from .evidence import RECORD, Evidence, make_folder, not_saved
from .validation import Validation

_SHARED = ".files"
_LONGEST_STEM = 60  # characters, of up to four bytes each


def open_directory(directory: str) -> str:
    """Call this before the batch. It gives the path for `Task.evidence_in`, or raises ConfigurationError."""
    if not directory:
        raise not_saved('""', "it needs the name of a folder")
    absolute = Path(os.path.abspath(directory))
    make_folder(absolute, directory)
    if paths.islink(absolute / _SHARED):
        raise not_saved(directory, f"its {_SHARED} is a symbolic link")
    make_folder(absolute / _SHARED, directory)
    if not os.access(absolute, os.W_OK):
        raise not_saved(directory, "it cannot be written")
    with ignoring(OSError):
        for shared in (absolute / _SHARED).iterdir():
            # The last folder that had it may have been deleted.
            if re.fullmatch("[0-9a-f]{64}", shared.name) and shared.lstat().st_nlink == 1:
                shared.unlink()
    return str(absolute)


class _Job:
    """Tells one job from another. It leaves out paths, and the settings that do not change what the evidence shows."""

    def __init__(self, validation: Validation, task: Task, trust: TrustState, time: ValidationTime) -> None:
        expected = validation.expected
        self.demands = {
            "resources": list(format_resources(expected.resources or NOTHING)),
            "files": [{"name": file.name, "digest": file.digest().hex()} for file in expected.files],
            "any_name": task.any_name,
            "canon": expected.canon,
            "type": expected.type,
            "purpose": expected.purpose and oids.dotted(expected.purpose),
            "audience": [task.rsm.format_audience(audience) for audience in expected.audiences or ()],
        }
        id = validation.id if isinstance(validation.id, str | None) else json.dumps(validation.id)
        anchors = sorted(key.hex() for key in trust.store.anchor_keys)
        is_fresh = not any(violation.rule is Rule.FETCH_FAILED for violation in validation.violations)
        policy, at = trust.params.policy, None if time.live else time.at
        grounds = anchors, trust.params.manifests, policy.strict, policy.tolerated, is_fresh, at
        self.digest = sha256(json.dumps([id, validation.digest.hex(), self.demands, grounds]).encode()).hexdigest()

        # An id is anybody's text. What is left of it has no slash, and does not begin with a dot or a dash.
        name = id or os.path.basename(validation.label or "")
        stem = re.sub(r"^[.-]|[^\w.@+-]|\.$", "_", name[:_LONGEST_STEM])
        unique = f"{stem or 'job'}-{self.digest[:12]}"
        assert task.evidence_in is not None
        self.folders = [Path(task.evidence_in, one) for one in ([stem] if stem and stem == name else []) + [unique]]

    def is_saved(self) -> bool:
        for folder in self.folders:
            with ignoring(OSError, ValueError, LookupError, TypeError, RecursionError):
                if json.loads((folder / RECORD).read_bytes())["job"] == self.digest:
                    return True
        return False


def is_saved(validation: Validation, task: Task, trust: TrustState, time: ValidationTime) -> bool:
    """For a job whose object and files have been read."""
    try:
        return _Job(validation, task, trust, time).is_saved()
    except ValidationError:
        return False


def save_all(validations: Iterable[Validation], task: Task, trust: TrustState, time: ValidationTime) -> None:
    """Gives each valid job a folder, or else an `evidence_problem`."""
    assert task.evidence_in is not None
    shared = _SharedFiles(Path(task.evidence_in, _SHARED))
    for validation in (validation for validation in validations if validation.verdict.valid):
        try:
            job = _Job(validation, task, trust, time)
            if not job.is_saved():
                _save(job, Evidence(validation, task, trust, time), shared)
        except ValidationError as error:
            validation.evidence_problem = not_saved(task.evidence_in, error.violation.message).message
        except ConfigurationError as error:
            validation.evidence_problem = error.message


def _save(job: _Job, evidence: Evidence, shared: _SharedFiles) -> None:
    with evidence.draft(job.folders[0], job.folders[0]) as draft:
        # A registry's CRL in chain.pem could not be shared.
        for name, data in evidence.own_files(with_crls=False, demands=job.demands, job=job.digest).items():
            _write(draft / name, data)
        for name, data in evidence.published_files().items():
            (draft / name).parent.mkdir(parents=True, exist_ok=True)
            shared.put(draft / name, data)
        evidence.verify_from(draft)
        for folder in job.folders:
            if job.is_saved() or _rename_if_unused(draft, folder):  # Another process may have the same job.
                return
        if not job.is_saved():
            raise ValueError(f"{job.folders[-1].name} is there already, and is not this job's")


def _rename_if_unused(draft: Path, folder: Path) -> bool:
    try:
        if not paths.lexists(folder):
            draft.rename(folder)  # This fails rather than replace a folder that has anything in it.
            return True
    except unless_alarm(OSError):
        if not paths.lexists(folder):
            raise
    return False


class _SharedFiles:
    """Files by their SHA-256, as links to those in the evidence folders."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._sound: dict[bytes, Path] = {}  # by their contents, which have been compared

    def put(self, path: Path, data: bytes) -> None:
        """Makes a file, as a link if that can be done. Raises OSError."""
        if self._link(path, data):
            return
        _write(path, data)
        shared = self._folder / sha256(data).hexdigest()
        with ignoring(OSError):
            try:
                os.link(path, shared)
            except FileExistsError:
                other = atomic.temporary_beside(path)
                if self._link(other, data):  # Another process has been quicker.
                    other.replace(path)
                else:  # It is damaged, or can take no more links.
                    os.link(path, other)
                    other.replace(shared)

    def _link(self, path: Path, data: bytes) -> bool:
        with ignoring(OSError):
            shared = self._sound.get(data) or self._folder / sha256(data).hexdigest()
            if data in self._sound or (not paths.islink(shared) and shared.read_bytes() == data):
                os.link(shared, path)
                self._sound[data] = shared
                return True
        return False


def _write(path: Path, data: bytes) -> None:
    """The file is read-only, because a change to it could show in every folder."""
    with open(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o444), "wb") as file:
        file.write(data)
        file.flush()
        atomic.sync_file(file.fileno())
