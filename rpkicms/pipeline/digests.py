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
from ..rules.catalogue import Rule
from ..rules.violations import ValidationError, Violation
from ..support import VERSION
from . import stages
from .validation import DIGEST_BYTES, NO_FILES, JobDigests, Validation

# In place of the digest of the sources, this makes a record stand for no later run.
_FOR_THIS_RUN_ONLY = bytes(DIGEST_BYTES)
# The rules of these groups look at other files than the object's, or at dates that may be yet to come.
_GROUPS_OF_THE_PATH = ("path", "mft", "crl", "ta", "tal", "tao")
_ALSO_OF_THE_PATH = (Rule.CERT_UNUSABLE, Rule.RTA_EE_PATH)
_FINAL_ALL_THE_SAME = (Rule.PATH_EXPIRED, Rule.PATH_REVOKED, Rule.PATH_SIGNATURE)


def _is_final(cause: Violation) -> bool:
    """Whether it is a fault in the object's bytes, its expiry or its own revocation, or a mismatch with the job."""
    is_of_the_path = cause.rule.group in _GROUPS_OF_THE_PATH or cause.rule in _ALSO_OF_THE_PATH
    return not cause.rests_on_a_ca and (cause.rule in _FINAL_ALL_THE_SAME or not is_of_the_path)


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

    def of_verdict(self, validation: Validation) -> JobDigests:
        """For a verdict that is valid or invalid."""
        cause = self._context.policy.cause(validation.violations)
        if cause:
            may_be_kept = _is_final(cause)
        else:
            is_fresh = not any(violation.rule is Rule.FETCH_FAILED for violation in validation.violations)
            may_be_kept = is_fresh and not (validation.claims and validation.claims.rests_on_other_files)
        digests = self.of(validation, with_files=bool(validation.files))
        return digests if may_be_kept else digests._replace(sources=_FOR_THIS_RUN_ONLY)

    def of(self, validation: Validation, with_files: bool) -> JobDigests:
        """For a job that has been read. Its files count only if the verdict rests on them."""
        expected = validation.expected
        demands = expected.purpose, expected.audiences, expected.canon, expected.resources, expected.type
        names = [(file.label, file.name) for file in expected.files], [folder.path for folder in expected.folders]
        job = _digest_of(self._settings, validation.label, validation.id, validation.digest, demands, names)
        forms = sorted({"raw", expected.canon})
        contents = (_contents(file, form) for file in expected.files for form in forms)
        return JobDigests(job, _digest_of(*contents) if with_files else NO_FILES, self._sources)

    def read_without_verifying(self, item: object, with_files: bool) -> Validation | None:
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
        return validation


def _contents(file: SignedFile, form: str) -> bytes | None:
    try:
        return file.digest(form)
    except ValidationError:
        return None
