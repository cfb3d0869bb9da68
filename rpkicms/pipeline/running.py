"""Takes a group of inputs through each stage in turn.

The interpreter and libcrypto each fill the processor's instruction caches. Alternating between them for every
object makes both markedly slower than letting each run for a while.
"""

import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress

from ..objects.base import Context
from ..objects.siblings import SiblingFiles
from ..rules.violations import LENIENT, ValidationError, Violation
from ..settings import RsmScheme
from ..support.times import ValidationTime
from ..trust.finder import PathFinder
from ..trust.loader import TrustState
from ..trust.selection import Clock
from ..verdict import Verdict
from .result import conclude, refused
from .stages import STAGES, Stage
from .validation import Command, Task, Validation

_GROUP_BYTES = 500_000


def validate(
    task: Task, trust: TrustState, validation_time: ValidationTime, items: Iterable[object]
) -> Iterator[list[Validation]]:
    """Gives the cases in order, each with its verdict, a group at a time."""
    first, *later = (stage for stage in STAGES if task.command in stage.commands)
    remaining = iter(items)
    while True:
        context = Context(
            policy=trust.params.policy,
            at=validation_time.at,
            clock=Clock(validation_time),
            rsm=task.rsm,
            finder=PathFinder(trust, validation_time),
            siblings=SiblingFiles(trust.parse_cache),
            scope=task.scope,
            verifying=task.command is Command.VERIFY,
            with_path=task.with_path,
            complete=task.complete,
        )
        group: list[Validation] = []
        going = _run(first, _until_full(remaining, task, group), task, context)
        for stage in later:
            if stage.before:
                going = _together(stage.before, going, context)
            going = _run(stage, going, task, context)
        if not group:
            return
        for validation in going:
            validation.finished = True
        if task.command is not Command.INSPECT:
            for validation in group:
                conclude(validation, context)
        yield group


def _until_full(items: Iterator[object], task: Task, group: list[Validation]) -> Iterator[Validation]:
    held = 0
    for item in items:
        group.append(validation := Validation(item, task))
        yield validation
        held += len(validation.data)
        if held > _GROUP_BYTES:
            return


def _run(stage: Stage, validations: Iterable[Validation], task: Task, context: Context) -> list[Validation]:
    """Gives the cases that go on."""
    run, stops, going = stage.run, stage.decisive and context.verifying, []
    for validation in validations:
        try:
            run(validation, task, context)
        except ValidationError as error:
            validation.violations.append(error.violation)
        except Exception as failure:
            validation.failure = failure
        else:
            if not (stops and validation.violations and context.policy.condemns(validation.violations)):
                going.append(validation)
    return going


def _together(
    work: Callable[[list[Validation], Context], None], validations: list[Validation], context: Context
) -> list[Validation]:
    try:
        work(validations, context)
    except Exception as failure:
        for validation in validations:
            validation.failure = failure
        return []
    return validations


def validate_one(task: Task, trust: TrustState, validation_time: ValidationTime, item: object) -> Validation:
    """Raises our own failure, which in a batch would get a record."""
    (validation,) = next(validate(task, trust, validation_time, [item]))
    if validation.failure:
        raise validation.failure
    return validation


def without_verdict(task: Task, item: object, violation: Violation) -> Validation:
    """The record for an item that could not be run."""
    validation = Validation(item, task)
    with suppress(ValidationError):
        validation.open(task)
    validation.verdict = refused(validation, violation)
    return validation


def self_check(der: bytes, rsm: RsmScheme) -> Verdict:
    """For a signer: the rules that need no issuer, now, with those of level LAB tolerated."""
    task = Task(Command.CHECK, rsm, with_path=False)
    return validate_one(task, TrustState.empty(LENIENT), ValidationTime(int(time.time()), True), der).verdict
