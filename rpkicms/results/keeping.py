"""Says whether a record that an earlier run wrote may stand for a job."""

from contextlib import suppress

from ..objects.base import Context
from ..pipeline import Validation
from ..pipeline.digests import Digester
from ..pipeline.validation import NO_FILES, Digests
from ..rules.violations import ValidationError
from ..support.times import rfc3339
from .formats import Csv, JsonLines, Recorded, id_as_text


class Keeper:
    """For --resume, or with `retry` for --retry."""

    def __init__(self, output_format: JsonLines | Csv, context: Context, retry: bool) -> None:
        self._format, self._task, self._retry = output_format, context.task, retry
        self._digester = Digester(context)
        self._now = rfc3339(context.clock.at) if context.clock.live else ""

    def keeps(self, recorded: Recorded, then: Digests | None, item: object) -> bool:
        """`then` are the digests under which the record was made, if they are known.

        Raises ValueError, with the rest of a sentence about the record, if only --retry may replace it.
        """
        is_valid = recorded.result.outcome == "valid"
        if self._retry and recorded.result.outcome == "undetermined":
            return False
        if not self._retry and not (is_valid and then):
            self._check_names(recorded, item)
            return not is_valid
        now = then and self._digester.without_verifying(item, with_files=then.files != NO_FILES)
        if then is None or now is None:
            return False
        if now == then:
            return not is_valid or recorded.valid_until >= self._now
        if self._retry or now._replace(sources=then.sources) == then:
            return False
        raise ValueError("is valid for another job, or under other options; --retry verifies such jobs again")

    def _check_names(self, recorded: Recorded, item: object) -> None:
        job, spelled = Validation(item, self._task), self._format.spelled
        with suppress(ValidationError):
            job.read_job(self._task)
        if (recorded.object, recorded.id) != (spelled(job.label or ""), spelled(id_as_text(job.id))):
            raise ValueError("is the record of another job; --retry verifies such jobs again")
