"""What is asked of the pipeline, and one input on its way through."""

from enum import Enum, auto
from typing import NamedTuple

from .. import objects
from ..inputs import job_lines, sources
from ..inputs.expected import NOTHING_EXPECTED, Expected, expected_of
from ..inputs.job_lines import BadJob, JobLine
from ..inputs.sources import HERE, Scope
from ..objects.base import RpkiObject
from ..profile.cms import UnverifiedSignedData
from ..rules.violations import Violation
from ..settings import RsmScheme
from ..verdict import Verdict


class Command(Enum):
    VERIFY = auto()  # stops at the first stage that fails
    CHECK = auto()  # collects everything
    INSPECT = auto()  # only decodes


class Task:
    """What is to be done with each input of a batch. It can be pickled, and so sent to a worker."""

    def __init__(
        self,
        command: Command,
        rsm: RsmScheme,
        *,
        with_path: bool = True,
        complete: bool = False,
        common: Expected = NOTHING_EXPECTED,
        scope: Scope = HERE,
    ) -> None:
        self.command, self.rsm, self.with_path, self.complete = command, rsm, with_path, complete
        self.common, self.scope = common, scope
        self.content_types = objects.content_types(rsm)


class PreparedJob(NamedTuple):
    """A job whose demands have been read."""

    source: object
    expected: Expected


class Validation:
    """An item is a path or other source, a Prepared job, or a JobLine."""

    label: str | None = None
    id: object = None
    data = b""
    type: str | None = None  # known even if decoding then fails
    signed: UnverifiedSignedData | None = None
    rpki_object = RpkiObject()  # which is of no kind until the input has been decoded
    before_path = after_path = 0  # between these places in `violations` lie the faults of the path and the signatures
    finished = False  # whether every stage was run
    failure: Exception | None = None  # our own
    verdict: Verdict

    def __init__(self, item: object, task: Task) -> None:
        self.source, self.expected = item, task.common
        self.violations: list[Violation] = []

    def open(self, task: Task) -> None:
        """Learns the source and demands. A malformed job raises ValidationError, and its record keeps what it can."""
        item = self.source
        if isinstance(item, str):
            self.label = item
        elif isinstance(item, JobLine):
            try:
                job = job_lines.parse_line(item)
            except BadJob as bad:
                self.label, self.id = bad.label, bad.id
                raise
            self.source, self.label, self.id = job.object, sources.label_of(job.object), job.id
            self.expected = expected_of(job, task.rsm, task.scope, task.common)
        else:
            if isinstance(item, PreparedJob):
                self.source, self.expected = item
            self.label = sources.label_of(self.source)
