"""`inspect`: what a file says of itself. Nothing here is verified."""

import json
from typing import Any

from .inputs.rsm import scheme_of
from .jobs import Source
from .pipeline import Command, Task, judge_one
from .rules.policy import LENIENT
from .rules.violations import ValidationError
from .settings import PROVISIONAL_OIDS, RsmOids
from .support import oids
from .support.times import ValidationTime
from .trust.loader import TrustState

Record = dict[str, Any]


def inspect(object: Source, *, rsm_oids: RsmOids = PROVISIONAL_OIDS) -> Record:
    """Decodes any RPKI file into the record that `rpkicms inspect --json` prints. It proves nothing.

    A file that cannot be decoded gives a record with `reason` and `message`.
    """
    task = Task(Command.INSPECT, scheme_of(rsm_oids), with_path=False)
    case = judge_one(task, TrustState.empty(LENIENT), ValidationTime(0, False), object)
    record: Record = {"object": case.label, "type": None, "unverified": True}
    if case.signed:
        record.update(type=case.type, content_type=oids.dotted(case.signed.content_type))
    payload = case.subject.payload
    record["content"] = payload and json.loads(payload.to_json())
    try:
        if not case.finished:
            raise ValidationError.of(case.violations[-1])
        record["type"] = case.subject.type
        case.subject.describe(record)
    except ValidationError as error:
        record.update(reason=error.violation.rule.id, message=error.violation.message)
    return record
