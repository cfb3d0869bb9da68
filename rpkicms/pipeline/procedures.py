"""What a batch does with each of its items. Procedures are pickled and sent to workers."""

from dataclasses import dataclass
from typing import Any, Protocol

from .. import jobs
from ..inputs import sources
from ..jobs import NO_DEMANDS, BadJob, Demands, Job, JobLine, Prepared
from ..rules.faults import Fault, Refusal
from ..support.times import Moment
from ..verdict import Finding, Verdict
from . import checker
from .engine import Engine
from .steps import Steps, at_once


class Procedure(Protocol):
    def __call__(self, engine: Engine, item: Any, moment: Moment, base: str | None) -> Steps:
        """`base` is the directory that relative paths start from, if it may not be this process's."""


@dataclass
class Verify:
    """Takes a Job, prepared or not, a JobLine or a bare object."""

    common: Demands = NO_DEMANDS

    def __call__(self, engine: Engine, item: Any, moment: Moment, base: str | None) -> Steps:
        if not isinstance(item, (Job, JobLine, Prepared)):
            return engine.verify(sources.located(base, item), self.common, moment)
        if isinstance(item, Prepared):
            return engine.verify(sources.located(base, item.object), item.demands, moment)
        try:
            job = item if isinstance(item, Job) else jobs.parse_line(item)
            demands = jobs.demands_of(job, engine.settings.rsm, base, self.common)
        except Refusal as refusal:
            return at_once(refused(item, refusal.fault))
        return engine.verify(sources.located(base, job.object), demands, moment, job.id)


@dataclass
class Check:
    complete: bool

    def __call__(self, engine: Engine, item: Any, moment: Moment, base: str | None) -> Steps:
        yield checker.check(engine, sources.located(base, item), self.complete, moment)


def refused(item: Any, fault: Fault) -> Verdict:
    """The record for an item whose object was never judged."""
    verdict = Verdict(reason=fault.rule.id, message=fault.message, errors=(Finding(fault.rule.id, fault.message),))
    if isinstance(item, JobLine):
        try:
            item = jobs.parse_line(item)
        except BadJob as bad:
            verdict.object, verdict.id = bad.label, bad.id
            return verdict
    if isinstance(item, Job):
        item, verdict.id = item.object, item.id
    verdict.object = sources.label_of(item.object if isinstance(item, Prepared) else item)
    return verdict
