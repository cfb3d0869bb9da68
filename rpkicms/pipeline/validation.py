"""One input on its way through the pipeline."""

from dataclasses import dataclass
from typing import NamedTuple

from .._ossl.crypto import CmsCheck, OpenSSLError, OpenSSLReason
from ..inputs import job_lines, sources
from ..inputs.expected import Expected, check_required, expected_of
from ..inputs.job_lines import BadJob, JobLine
from ..objects.base import Certificates, CertificationPath, Claims, RpkiObject, Task
from ..objects.signed import Proof
from ..profile.cms import UnverifiedSignedData
from ..rules.violations import Violation
from ..verdict import FileOutcome, Verdict

_NOT_CALLED = OpenSSLError(OpenSSLReason.INTERNAL, "CMS_verify was not called")
_NO_CERTIFICATES = Certificates()


class PreparedJob(NamedTuple):
    """A job whose expectations have been read."""

    source: object
    expected: Expected
    id: object = None  # as JSON would have it; only evidence needs it


DIGEST_BYTES = 16
NO_FILES = bytes(DIGEST_BYTES)


class JobDigests(NamedTuple):
    """What a verdict follows from. `digests.py` makes them."""

    job: bytes  # the object's bytes and all that is demanded of it, with the anchors, any fixed time and the policy
    files: bytes  # the contents of its signed files; NO_FILES if the verdict does not rest on any
    sources: bytes  # where the certificates come from, and the version of rpkicms


@dataclass(slots=True)
class ParsedProof:
    """What follows from the bytes of a large RSC, RSM or RTA alone, for other jobs that name it. It is no verdict."""

    proof: Proof
    violations: tuple[Violation, ...]  # of decoding
    size: int
    passed: CmsCheck | None = None  # the last call to CMS_verify that it passed


class Validation:
    """Holds what each stage gave. A field keeps its first value, which proves nothing, until its stage has run."""

    verdict: Verdict  # set once the stages are over

    def __init__(self, item: object, task: Task) -> None:
        """`item` is a path or another source, a PreparedJob or a JobLine."""
        self.violations: list[Violation] = []
        self.internal_error: Exception | None = None
        self.passed_every_stage = False  # whether it reached the end, whatever the violations

        # From `read`:
        self.source = item
        self.expected = task.common
        self.label: str | None = None
        self.id: object = None
        self.data = self.digest = b""
        # From `decode`. The first two are known even if decoding then fails.
        self.type: str | None = None
        self.signed: UnverifiedSignedData | None = None
        self.rpki_object: RpkiObject | None = None
        self.parsed: ParsedProof | None = None  # if it is kept for other jobs
        # From `profile`:
        self.certificates = _NO_CERTIFICATES
        # From `issuer`:
        self.path: CertificationPath | None = None
        self.issuer_stage_passed = False
        # From `signature`:
        self.cms_error: OpenSSLError | None = _NOT_CALLED
        self.is_authenticated = False  # whether its path and its signatures both hold
        # From `content`:
        self.claims: Claims | None = None
        # From `expectations`:
        self.files: tuple[FileOutcome, ...] = ()
        # With the verdict, if the task asks for them:
        self.digests: JobDigests | None = None
        self.evidence_problem: str | None = None  # why a valid job's evidence could not be saved

    def read_job(self, task: Task) -> None:
        """Learns the source and what is expected. If the job is malformed, its record still gets what can be read."""
        item = self.source
        if isinstance(item, JobLine):
            try:
                job = job_lines.parse_line(item)
            except BadJob as error:
                self.label, self.id = error.label, error.id
                raise
            self.source = job.object
            self.label, self.id = sources.label_of(job.object), job.id
            self.expected = expected_of(job, task.rsm, task.scope, task.common)
        elif isinstance(item, PreparedJob):
            self.source = item.source
            self.label, self.id = sources.label_of(item.source), item.id
            self.expected = item.expected
        else:
            self.label = sources.label_of(item)
        # An item that could not be prepared has a problem of its own, which says more.
        if task.required and not (isinstance(item, sources.Labelled) and item.problem):
            check_required(self.expected, task.required)
