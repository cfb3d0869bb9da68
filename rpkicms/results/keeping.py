"""Says whether a record that an earlier run wrote may stand for a job."""

from collections.abc import Callable
from contextlib import suppress
from functools import lru_cache

from ..objects.base import Context
from ..pipeline import Task, Validation
from ..pipeline.batch_evidence import is_saved
from ..pipeline.digests import Digester
from ..pipeline.validation import NO_FILES, JobDigests
from ..rules.violations import ValidationError
from ..support.times import ValidationTime, rfc3339
from ..trust.loader import TrustState
from .formats import Csv, JsonLines, Recorded, id_as_text


class Keeper:
    """For --resume, or with `retry` for --retry. `trust` and `time` are asked for each record, as for a job."""

    def __init__(
        self,
        output_format: JsonLines | Csv,
        task: Task,
        trust: Callable[[], TrustState],
        time: Callable[[], ValidationTime],
        retry: bool,
    ) -> None:
        self.retry = retry
        self._format, self._task, self._trust, self._time = output_format, task, trust, time
        self._digester_under = lru_cache(1)(lambda trust: Digester(Context(task, trust, time(), task.reader())))

    def keeps(self, recorded: Recorded, then: JobDigests | None, item: object) -> bool:
        """`then` are the digests under which the record was made, if they are known.

        Raises ValueError, with the rest of a sentence about the record, if only --retry may replace it.
        """
        is_valid = recorded.result.outcome == "valid"
        if not self.retry and not (is_valid and then):
            self._check_names(recorded, item)
            return not is_valid
        if then is None or recorded.result.outcome == "undetermined":
            return False
        digester, with_files = self._digester_under(self._trust()), then.files != NO_FILES
        job = digester.read_without_verifying(item, with_files)
        if job is None:
            return False
        now = digester.of(job, with_files)
        if not self.retry and (now.job, now.files) != (then.job, then.files):
            raise ValueError("is valid for another job, or under other options; --retry verifies such jobs again")
        if is_valid and self._has_lapsed(recorded):
            return False
        if is_valid and self._task.evidence_in and not is_saved(job, self._task, self._trust(), self._time()):
            return False
        return now == then

    def _has_lapsed(self, recorded: Recorded) -> bool:
        now = self._time()
        return now.live and recorded.valid_until < rfc3339(now.at)

    def _check_names(self, recorded: Recorded, item: object) -> None:
        job, spelled = Validation(item, self._task), self._format.spelled
        with suppress(ValidationError):
            job.read_job(self._task)
        if (recorded.object, recorded.id) != (spelled(job.label or ""), spelled(id_as_text(job.id))):
            raise ValueError("is the record of another job; --retry verifies such jobs again")
