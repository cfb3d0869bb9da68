"""Digests of all that a verdict follows from, but for the time and what the repositories hold.

A record can stand for a job later only if these are the same.
"""

from contextlib import suppress
from dataclasses import replace
from hashlib import sha256

from ..inputs import sources
from ..inputs.signed_files import SignedFile
from ..objects.base import Context
from ..objects.signed import Proof
from ..rules.violations import ValidationError
from ..support import VERSION
from . import stages
from .validation import DIGEST_BYTES, NO_FILES, Digests, Validation


def _digest_of(*values: object) -> bytes:
    """For bytes, text, numbers, None and sequences of them."""
    return sha256(ascii(values).encode()).digest()[:DIGEST_BYTES]


class Digester:
    """Serves the jobs of one task, under one generation of trust."""

    def __init__(self, context: Context) -> None:
        task, trust, policy, clock = context.task, context.trust, context.policy, context.clock
        self._context = context
        anchors = sorted({tal.key_hash for tal in trust.store.tals} | trust.store.pinned_digests)
        self._settings = _digest_of(
            (task.command.name, task.with_path, task.complete, sorted(task.required), task.any_name, task.rsm.oids),
            (anchors, None if clock.live else clock.at, policy.strict, policy.tolerated, trust.params.manifests),
        )
        fetch = task.fetch and replace(task.fetch, timeout=1)  # A longer wait cannot undo what was fetched.
        self._sources = _digest_of(VERSION, trust.generation.digest, trust.params.caches, fetch)

    def of(self, validation: Validation, with_files: bool) -> Digests:
        """For a job that has been read. Its files count only if the verdict rests on them."""
        expected = validation.expected
        demands = expected.purpose, expected.audiences, expected.canon, expected.resources, expected.type
        names = [(file.label, file.name) for file in expected.files], [folder.path for folder in expected.folders]
        job = _digest_of(self._settings, validation.label, validation.id, validation.digest, demands, names)
        forms = sorted({"raw", expected.canon})
        contents = (_contents(file, form) for file in expected.files for form in forms)
        return Digests(job, _digest_of(*contents) if with_files else NO_FILES, self._sources)

    def without_verifying(self, item: object, with_files: bool) -> Digests | None:
        """Reads the job's object and files. Gives None if that would use one up, which must be left to be verified."""
        context, validation = self._context, Validation(item, self._context.task)
        context.reader.forget()  # This job may have come long after the last.
        with suppress(ValidationError):
            validation.read_job(context.task)
            paths = [validation.source, *(file.path for file in validation.expected.files)]
            is_local = any(file.is_local for file in validation.expected.files)
            if is_local or any(isinstance(path, str) and sources.is_read_once(path) for path in paths):
                return None
            stages.read_object(validation, context)
            if with_files and validation.expected.folders:
                stages.decode(validation, context)
                assert isinstance(validation.rpki_object, Proof)
                validation.expected = validation.rpki_object.with_folder_files(validation.expected, context.task.scope)
        return self.of(validation, with_files)


def _contents(file: SignedFile, form: str) -> bytes | None:
    try:
        return file.digest(form)
    except ValidationError:
        return None
