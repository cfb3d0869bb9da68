"""Turns what a caller hands over into the items of the pipeline, at the moment when it is handed over."""

from ..inputs import sources
from ..inputs.demands import demands_of, hold_iterators
from ..inputs.job_lines import JobLine
from ..inputs.sources import Labelled
from ..jobs import Job
from ..pipeline import Command, Prepared, Task
from ..rules import limits
from ..rules.catalogue import Rule
from ..rules.violations import ValidationError, Violation


def prepare(given: object, task: Task, portable: bool) -> object:
    """To be `portable`, it has all that only this process can read, read. A failure is kept for its record."""
    if isinstance(given, str) and not sources.names_a_descriptor(given):
        return given
    source = given.object if isinstance(given, Job) else given
    try:
        if not isinstance(given, Job) or task.command is not Command.VERIFY:
            return _source(given) if portable else given
        hold_iterators(given)
        demands = demands_of(given, task.rsm, task.scope._replace(remote=False), task.common)
        for file in demands.files if portable else ():
            if file.is_local:
                file.settle(demands.canon)
        return Prepared(_source(source) if portable else source, demands)
    except ValidationError as error:
        return Labelled(sources.label_of(source), b"", error.violation)
    except Exception as error:
        message = f"the job cannot be read: {type(error).__name__}: {error}"
        return Labelled(None, b"", Violation(Rule.JOB_SYNTAX, message))


def _source(source: object) -> object:
    if isinstance(source, bytes | JobLine | Labelled):
        return source
    label = sources.label_of(source)
    if label is not None and not sources.names_a_descriptor(label):
        return label
    try:
        return Labelled(label, sources.read(source, 2 * limits.REPOSITORY_FILE_BYTES))
    except ValidationError as error:
        return Labelled(label, b"", error.violation)
