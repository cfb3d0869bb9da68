"""Splits a job list of any format into its jobs, as they arrive and in bounded memory."""

from collections.abc import Iterator

from .job_input import JobInput
from .job_lines import JobLine, json_lines, opens_an_object


def job_lines(descriptor: int) -> Iterator[JobLine]:
    """Raises ValidationError for a list that is unusable as a whole."""
    source = JobInput(descriptor)
    source.read()
    if opens_an_object(source.ahead):
        yield from json_lines(source.lines())
    else:
        from .job_formats import jobs_of

        yield from jobs_of(source)
