"""`rpkicms inspect`."""

import argparse
import json
from collections.abc import Iterator, Mapping

from ..objects import describe_payload
from ..verifier import Description, inspect
from .common import Status, UsageError, add_rsm_oids, emit, refuse_shared_stdin, remark, rsm_oids, show
from .parsing import Commands
from .reports import Report, Row, Tone
from .running import expand


def register(commands: Commands) -> None:
    parser = commands.add_parser(
        "inspect",
        help="show what any RPKI file says, verifying nothing",
        description="Show what any RPKI file says of itself. Nothing is verified.",
        epilog="Example:\n  rpkicms inspect loa.sig",
    )
    parser.set_defaults(run=_inspect)
    parser.add_argument("inputs", nargs="+", metavar="FILE", help="a file, a directory, or -")
    parser.add_argument("--json", action="store_true", help="print one JSON object a line")
    add_rsm_oids(parser)


def _inspect(options: argparse.Namespace) -> int:
    refuse_shared_stdin(*options.inputs)
    statuses = set()
    for item in expand(options.inputs, lambda sentence: remark(f"rpkicms: {sentence}")):
        record = inspect(item, rsm_oids=rsm_oids(options))  # type: ignore[arg-type]  # Labelled is no public type
        if options.json:
            emit(json.dumps(record) + "\n")
        else:
            show([report_of(record)])
        statuses.add(Status.INVALID if "reason" in record else Status.VALID)
    if not statuses:
        raise UsageError("there are no inputs")
    return max(statuses)


def report_of(record: Description) -> Report:
    rest = {key: value for key, value in record.items() if key not in ("object", "unverified")}
    if rest.get("content"):
        rest["content"] = describe_payload(rest["content"])
    name, rows = record["object"] or "(data)", tuple(_outline(rest, "  "))
    if "reason" in record:
        return Report(name, "CANNOT BE DECODED", Tone.BAD, rows)
    return Report(name, "UNVERIFIED: only what the file says of itself", Tone.DOUBTFUL, rows)


def _outline(record: Mapping[str, object], indent: str) -> Iterator[Row]:
    for key, value in record.items():
        label = f"{indent}{key.replace('_', ' ')}:"
        if value is None or value == [] or value == {}:
            continue
        if isinstance(value, dict):
            yield Row(label)
            yield from _outline(value, indent + "  ")
        elif isinstance(value, list) and isinstance(value[0], dict):
            yield Row(label)
            for member in value:
                for number, row in enumerate(_outline(member, "")):
                    yield row._replace(label=f"{indent}  {' ' if number else '-'} {row.label}")
        else:
            yield Row(f"{label} ", list(map(str, value)) if isinstance(value, list) else str(value))
