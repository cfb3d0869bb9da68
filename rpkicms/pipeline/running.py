"""Takes a group of inputs through each stage in turn.

The interpreter and libcrypto each fill the processor's instruction caches. Alternating between them for every
object makes both markedly slower than letting each run for a while.
"""

import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress

from ..objects.base import Command, Context, Task
from ..rules.violations import LENIENT, ValidationError, Violation
from ..settings import RsmScheme
from ..support.interruptions import unless_alarm
from ..support.times import ValidationTime
from ..trust.finder import Postponed
from ..trust.loader import TrustState
from ..verdict import Verdict
from .digests import Digester
from .result import verdict_for, verdict_without_running
from .stages import STAGES, Stage, read_paths_again
from .validation import Validation

_GROUP_BYTES = 500_000
_FETCHING_GROUP_BYTES = 4_000_000


def validate(
    task: Task, trust: TrustState, validation_time: ValidationTime, items: Sequence[object]
) -> Iterator[list[Validation]]:
    """Gives the validations in order, each with its verdict, a group at a time."""
    reading, *later_stages = [stage for stage in STAGES if task.command in stage.commands]
    remaining, reader = iter(items), task.reader()
    while True:
        context = Context(task, trust.keeping_files() if task.evidence_in else trust, validation_time, reader)
        # The group fills as its inputs are read, because only then is their size known. It keeps every input, while
        # `ongoing` keeps those that go on to the next stage.
        group: list[Validation] = []
        ongoing = _run_stage(reading, _fill_group(group, remaining, task), context)
        if not group:
            return
        for stage in later_stages:
            ongoing = _run_stage(stage, _prepare_group(stage.prepare_group, ongoing, context), context)
        for validation in ongoing:
            validation.passed_every_stage = True
        if task.command is not Command.INSPECT:
            for validation in group:
                validation.verdict = verdict_for(validation, context)
        if task.with_digests:
            _add_digests(group, context)
        yield group


def _add_digests(group: list[Validation], context: Context) -> None:
    digester = Digester(context)
    for validation in group:
        if validation.verdict.outcome != "undetermined":  # Such a record stands for nothing.
            validation.digests = digester.of_verdict(validation)


def _fill_group(group: list[Validation], items: Iterator[object], task: Task) -> Iterator[Validation]:
    """Adds items to the group, and yields each to be read, until what has been read is enough for one group."""
    size = 0
    for item in items:
        validation = Validation(item, task)
        group.append(validation)
        yield validation
        size += len(validation.data)
        if size > (_FETCHING_GROUP_BYTES if task.fetch else _GROUP_BYTES):
            return


def _prepare_group(
    prepare: Callable[[list[Validation], Context], None] | None, validations: list[Validation], context: Context
) -> list[Validation]:
    """Gives the validations that go on, which is none of them if we fail."""
    if prepare:
        try:
            prepare(validations, context)
        except unless_alarm(Exception) as error:
            for validation in validations:
                validation.internal_error = error
            return []
    return validations


def _run_stage(stage: Stage, validations: Iterable[Validation], context: Context) -> list[Validation]:
    """Gives the validations that go on."""
    may_stop = stage.is_decisive and context.is_verifying
    ongoing, postponed = [], []
    for validation in validations:
        try:
            stage.run(validation, context)
        except ValidationError as error:
            validation.violations.append(error.violation)
        except Postponed:
            postponed.append(validation)
        except unless_alarm(Exception) as error:
            validation.internal_error = error
        else:
            is_decided = may_stop and validation.violations and context.policy.proves_invalid(validation.violations)
            if not is_decided:
                ongoing.append(validation)
    if postponed:
        ongoing += _run_stage(stage, _prepare_group(read_paths_again, postponed, context), context)
    return ongoing


def validate_one(task: Task, trust: TrustState, validation_time: ValidationTime, item: object) -> Validation:
    """Raises our own failure, which in a batch would get a record."""
    (validation,) = next(validate(task, trust, validation_time, [item]))
    if validation.internal_error:
        raise validation.internal_error
    return validation


def without_verdict(task: Task, item: object, violation: Violation) -> Validation:
    """Makes the record for an item that could not be run."""
    validation = Validation(item, task)
    with suppress(ValidationError):
        validation.read_job(task)
    validation.verdict = verdict_without_running(validation, violation)
    return validation


def self_check(der: bytes, rsm: RsmScheme) -> Verdict:
    """Applies the rules that need no issuer to what a signer has just made, with those of level LAB tolerated."""
    task = Task(Command.CHECK, rsm, with_path=False)
    return validate_one(task, TrustState.empty(LENIENT), ValidationTime(int(time.time()), live=True), der).verdict
