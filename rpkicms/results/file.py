"""The file that --output names, and how --resume goes on with it.

Each record is one line, and they are in the order of the jobs. So whatever stops a run, the file holds the records of
the first jobs, and at most one torn line after them. No other state is kept.
"""

import fcntl
import os
import stat
from collections.abc import Iterator
from contextlib import suppress

from ..errors import OutputError, UsageError
from ..inputs import armor
from ..pipeline import Command, Task, Validation
from ..resources import parse_resources, within
from ..rules.violations import ValidationError
from ..support import atomic, oids
from .formats import Csv, JsonLines, Recorded, Result, id_as_text

_PROOFS = ("rsc", "rsm", "rta")
_WITHOUT_PATH = ("tal", "pkcs10", "crmf")


class OutputFile:
    """Holds the file open and locked. It changes nothing until `begin` is called."""

    def __init__(self, path: str, output_format: JsonLines | Csv) -> None:
        self.path = path
        self._format = output_format
        self._size = 0  # The lines up to here are whole.
        try:
            self._descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_APPEND | os.O_NOCTTY, 0o666)
        except OSError as error:
            raise UsageError(f"the output {path} cannot be written: {error.strerror}") from None
        self._is_regular = stat.S_ISREG(os.fstat(self._descriptor).st_mode)
        try:
            if self._is_regular:
                fcntl.flock(self._descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            self.close()
            raise UsageError(f"another run is writing to {path}") from None
        except OSError:
            pass  # Some file systems have no locks.

    def close(self) -> None:
        os.close(self._descriptor)

    def skip_recorded(self, items: Iterator[object], task: Task) -> Iterator[Result]:
        """Take from `items` each job that has a record, and yield what that says. Raises UsageError at a mismatch."""
        if not self._is_regular:
            raise UsageError(f"--resume needs a regular file, which {self.path} is not")
        for number, line in enumerate(self._whole_lines(), 1):
            try:
                recorded = self._format.read(line)
            except ValueError:
                raise self._mismatch(f"its line {number:,} is not in this format") from None
            if recorded is None:  # It is the header.
                continue
            item = next(items, None)
            if item is None:
                raise self._mismatch(f"there is no job for its line {number:,}")
            if not self._is_record_of(recorded, item, task):
                raise self._mismatch(f"its line {number:,} is the record of another job, or of one that demanded less")
            yield recorded.result

    def _whole_lines(self) -> Iterator[bytes]:
        try:
            with open(self.path, "rb") as file:
                for line in file:
                    if line.endswith(b"\n"):
                        self._size += len(line)
                        yield line
                    elif not self._format.may_begin(line.rstrip(b"\0")):  # A power cut can leave NULs at the end.
                        raise self._mismatch("its last line is not in this format")
        except OSError as error:
            raise UsageError(f"the output {self.path} cannot be read: {error.strerror}") from None

    def _mismatch(self, problem: str) -> UsageError:
        return UsageError(f"{self.path} does not hold the records of these jobs, and is left as it is: {problem}")

    def _is_record_of(self, recorded: Recorded, item: object, task: Task) -> bool:
        job = Validation(item, task)
        try:
            job.read_job(task)
            is_well_formed = True
        except ValidationError:
            is_well_formed = False
        spelled = self._format.spelled
        if (recorded.object, recorded.id) != (spelled(job.label or ""), spelled(id_as_text(job.id))):
            return False
        if recorded.result.outcome != "valid":
            return True
        if recorded.path_checked != task.with_path and recorded.type not in _WITHOUT_PATH:
            return False
        if task.command is not Command.VERIFY:
            return True
        return is_well_formed and self._meets_demands(recorded, job, task) and _has_same_contents(recorded, job)

    def _meets_demands(self, recorded: Recorded, job: Validation, task: Task) -> bool:
        """A valid record must not come to stand for a job that has since been made stricter."""
        expected = job.expected
        if recorded.type not in ([expected.type] if expected.type else _PROOFS):
            return False
        if expected.purpose is not None and recorded.purpose != oids.dotted(expected.purpose):
            return False
        audiences = expected.audiences
        if audiences is not None and recorded.audience not in map(task.rsm.format_audience, audiences):
            return False
        if expected.folders and not recorded.result.has_files:
            return False
        labels = {self._format.spelled(file.label) for file in expected.files}
        if recorded.files is not None and not labels <= recorded.files:
            return False
        if expected.resources and recorded.resources is not None:
            with suppress(ValueError):
                return within(expected.resources, parse_resources(recorded.resources))
            return False
        return True

    def begin(self) -> None:
        """Drop all that follows the records that were skipped, which is everything if none were."""
        if self._is_regular:
            try:
                os.ftruncate(self._descriptor, self._size)
            except OSError as error:
                raise self._incomplete(error) from None

    def write(self, text: str) -> None:
        """Append whole records. If that fails or is interrupted, none of them stays."""
        data = text.encode(errors="backslashreplace")
        try:
            written = 0
            while written < len(data):
                written += os.write(self._descriptor, data[written:])
        except BaseException as error:
            with suppress(OutputError):
                self.begin()
            if isinstance(error, OSError):
                raise self._incomplete(error) from None
            raise
        self._size += len(data)

    def finish(self) -> None:
        """Some file systems report a full disk only now."""
        try:
            if self._is_regular:
                atomic.sync_file(self._descriptor)
        except OSError as error:
            raise self._incomplete(error) from None

    def _incomplete(self, error: OSError) -> OutputError:
        return OutputError(f"the output is incomplete, because {self.path} cannot be written: {error.strerror}")


def _has_same_contents(recorded: Recorded, job: Validation) -> bool:
    """An object or a file that the job itself carries has no path, so it is known by its key or its digest."""
    form = job.expected.canon if recorded.type == "rta" else "raw"
    try:
        digests = {file.digest(form).hex() for file in job.expected.files if file.path is None}
        if isinstance(job.source, bytes):
            der = armor.single(job.source)
            if not all(bytes.fromhex(key_id) in der for key_id in recorded.key_ids):
                return False
    except (ValidationError, ValueError, TypeError):
        return False
    return recorded.digests is None or digests <= recorded.digests
