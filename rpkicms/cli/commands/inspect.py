"""The command `rpkicms inspect`, which shows what a file says without verifying it."""

import argparse
import json
from collections.abc import Iterator, Mapping

from ...errors import UsageError
from ...objects import describe_payload
from ...verifier import Description, inspect
from ..common import Status, add_rsm_oids, print_stderr_wrapped, refuse_shared_stdin, rsm_oids, write_stdout
from ..parsing import Subparsers
from ..text.printing import print_reports
from ..text.reports import Line, Report, Tone
from .running import expand


def register(commands: Subparsers) -> None:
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
    for item in expand(options.inputs, lambda sentence: print_stderr_wrapped(f"rpkicms: {sentence}")):
        record = inspect(item, rsm_oids=rsm_oids(options))  # type: ignore[arg-type]  # Labelled is not public.
        if options.json:
            write_stdout(json.dumps(record) + "\n")
        else:
            print_reports([report_of(record)])
        statuses.add(Status.INVALID if "reason" in record else Status.VALID)
    if not statuses:
        raise UsageError("there are no inputs")
    return max(statuses)


def report_of(record: Description) -> Report:
    rest = {key: value for key, value in record.items() if key not in ("object", "unverified")}
    if rest.get("content"):
        rest["content"] = describe_payload(rest["content"])
    name = record["object"] or "(data)"
    lines = tuple(_outline(rest, "  "))
    if "reason" in record:
        return Report(name=name, headline="CANNOT BE DECODED", tone=Tone.BAD, lines=lines)
    return Report(name=name, headline="UNVERIFIED: only what the file says of itself", tone=Tone.DOUBTFUL, lines=lines)


def _outline(record: Mapping[str, object], indent: str) -> Iterator[Line]:
    """Yield nested values as an indented outline, like YAML. Empty values are left out."""
    for key, value in record.items():
        label = f"{indent}{key.replace('_', ' ')}:"
        if value is None or value == [] or value == {}:
            continue
        if isinstance(value, dict):
            yield Line(label)
            yield from _outline(value, indent + "  ")
        elif isinstance(value, list) and isinstance(value[0], dict):
            yield Line(label)
            for member in value:
                for number, line in enumerate(_outline(member, "")):
                    bullet = "-" if number == 0 else " "
                    yield line._replace(label=f"{indent}  {bullet} {line.label}")
        elif isinstance(value, list):
            yield Line(f"{label} ", list(map(str, value)))
        else:
            yield Line(f"{label} ", str(value))
