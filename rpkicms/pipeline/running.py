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
from .validation import Case, Command, Task

_GROUP_BYTES = 500_000


def judge(
    task: Task, trust: TrustState, validation_time: ValidationTime, items: Iterable[object]
) -> Iterator[list[Case]]:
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
        group: list[Case] = []
        going = _run(first, _until_full(remaining, task, group), task, context)
        for stage in later:
            if stage.before:
                going = _together(stage.before, going, context)
            going = _run(stage, going, task, context)
        if not group:
            return
        for case in going:
            case.finished = True
        if task.command is not Command.INSPECT:
            for case in group:
                conclude(case, context)
        yield group


def _until_full(items: Iterator[object], task: Task, group: list[Case]) -> Iterator[Case]:
    held = 0
    for item in items:
        group.append(case := Case(item, task))
        yield case
        held += len(case.data)
        if held > _GROUP_BYTES:
            return


def _run(stage: Stage, cases: Iterable[Case], task: Task, context: Context) -> list[Case]:
    """Gives the cases that go on."""
    run, stops, going = stage.run, stage.decisive and context.verifying, []
    for case in cases:
        try:
            run(case, task, context)
        except ValidationError as error:
            case.violations.append(error.violation)
        except Exception as failure:
            case.failure = failure
        else:
            if not (stops and case.violations and context.policy.condemns(case.violations)):
                going.append(case)
    return going


def _together(work: Callable[[list[Case], Context], None], cases: list[Case], context: Context) -> list[Case]:
    try:
        work(cases, context)
    except Exception as failure:
        for case in cases:
            case.failure = failure
        return []
    return cases


def judge_one(task: Task, trust: TrustState, validation_time: ValidationTime, item: object) -> Case:
    """Raises our own failure, which in a batch would get a record."""
    (case,) = next(judge(task, trust, validation_time, [item]))
    if case.failure:
        raise case.failure
    return case


def unjudged(task: Task, item: object, violation: Violation) -> Case:
    """The record for an item that could not be run."""
    case = Case(item, task)
    with suppress(ValidationError):
        case.open(task)
    case.verdict = refused(case, violation)
    return case


def proofread(der: bytes, rsm: RsmScheme) -> Verdict:
    """For a signer: the rules that need no issuer, now, with those of level LAB tolerated."""
    task = Task(Command.CHECK, rsm, with_path=False)
    return judge_one(task, TrustState.empty(LENIENT), ValidationTime(int(time.time()), True), der).verdict
