"""The commands `rpkicms verify` and `rpkicms check`."""

import argparse
import contextlib
import os
import stat
import sys
from functools import partial
from itertools import islice
from pathlib import Path
from typing import get_args

from ...errors import UsageError
from ...inputs import armor, sources
from ...inputs.expected import NOTHING_EXPECTED, Expected, expected_of
from ...inputs.signed_files import SignedFile
from ...jobs import Job, Requirement
from ...pipeline import Command, Task
from ...pipeline.configuration import Configuration
from ...rules.violations import ValidationError
from ..common import refuse_shared_stdin
from ..options import (
    TRUST_OPTIONS,
    add_shared_options,
    check_output,
    configuration_with_trust,
    configuration_without_trust,
    is_an_input,
    print_notice,
    verbosity,
)
from ..parsing import Subparsers
from . import running

_VERIFY_DESCRIPTION = """\
Verify signed checklists (RSC, usually .sig), messages (RSM) and attestations
(RTA). Name the file that was signed too, or only the signature is checked."""
_VERIFY_EPILOG = """\
UNDETERMINED means that something needed was missing, stale or unreachable.
A sender can cause that, so it is never a reason to accept.

Example:
  rpkicms verify loa.sig --file loa.pdf --registries --fetch --require fresh
  rpkicms verify all.sig --files-in files --registries --fetch --require fresh
  rpkicms verify --batch jobs.csv --require files --output out.csv --retry"""
_COLUMN_HELP = "read a job's KEY, such as object or resources, from this column of a CSV list, and read no others"
_REQUIRE_HELP = "refuse a job that demands no files, resources or addresses, or a verdict that may not be fresh"
_CHECK_DESCRIPTION = """\
List all that is wrong with any RPKI file: a certificate, CRL, manifest, ROA,
ASPA, other signed object, TAL or certificate request."""
_CHECK_EPILOG = """\
Example:
  rpkicms check route.roa --fetch --require fresh
  rpkicms check snapshot --cache snapshot --at 2026-06-01 --only-failed"""


def register(commands: Subparsers) -> None:
    _register_verify(commands)
    _register_check(commands)


def _register_verify(commands: Subparsers) -> None:
    parser = commands.add_parser(
        "verify",
        help="verify a signature, and the files that it signs",
        usage="%(prog)s OBJECT... [--file PATH] [options]\n       %(prog)s --batch JOBS [options]",
        description=_VERIFY_DESCRIPTION,
        epilog=_VERIFY_EPILOG,
    )
    parser.set_defaults(run=_verify)
    parser.add_argument("inputs", nargs="*", metavar="OBJECT", help="a signed object, a directory of them, or -")
    parser.add_argument("--batch", metavar="JOBS", help="a job list, or -: JSON, CSV or one path a line")
    parser.add_argument("--column", action="append", metavar="KEY=HEADER", help=_COLUMN_HELP)
    parser.add_argument("--ignore-column", action="append", metavar="NAME", help="pass over this column of a CSV list")
    parser.add_argument("--evidence", metavar="DIR", help="save all that one valid verdict rests on in this new folder")
    parser.add_argument("--evidence-in", metavar="DIR", help="save such a folder here for each valid job")
    parser.add_argument("--report", metavar="FILE", help="write the CSV list back, with each row's result beside it")
    add = parser.add_argument_group("what the objects must sign").add_argument
    add("--file", action="append", metavar="PATH", help="a signed file, matched by name and hash")
    add("--files-in", metavar="DIR", help="every file on the checklist must be here, and match")
    add("--file-as", action="append", nargs=2, metavar=("NAME", "PATH"), help="match PATH as if it were called NAME")
    add("--nameless", action="append", metavar="PATH", help="a file or - that was signed without a name")
    add("--digest", action="append", metavar="HEX", help="the SHA-256 of a file that was signed without a name")
    add("--any-name", action="store_true", help="match a file by its hash, whatever name was signed")
    add("--resources", action="append", metavar="LIST", help="demand at least these, such as AS64496,192.0.2.0/24")
    add("--require", action="append", choices=get_args(Requirement), help=_REQUIRE_HELP)
    add("--type", choices=("rsc", "rsm", "rta"), help="demand this type of object")
    add("--purpose", metavar="OID", help="demand an RSM for this purpose")
    add("--audience", action="append", metavar="WHO", help="demand an RSM for an OID, AS64496 or everyone")
    add("--canon", choices=("raw", "text", "xml"), help="the form in which an RTA signs its file")
    add_shared_options(parser)


def _verify(options: argparse.Namespace) -> int:
    if bool(options.inputs) == (options.batch is not None):
        raise UsageError("name the objects to verify, or a job list with --batch, but not both")
    if (options.column or options.ignore_column) and options.batch is None:
        raise UsageError(f"{'--column' if options.column else '--ignore-column'} goes with --batch")
    if options.evidence is not None:
        is_batch = len(options.inputs) > 1 or any(map(os.path.isdir, options.inputs))
        if is_batch or options.scheduler or options.resume or options.retry or options.evidence_in is not None:
            raise UsageError("--evidence is for one object in one run; for a batch, use --evidence-in alone")
        options.jobs = 1
    renamed = (path for _, path in options.file_as or ())
    paths = [*options.inputs, options.batch, *(options.file or ()), *(options.nameless or ()), *renamed]
    refuse_shared_stdin(*paths)
    check_output(options, *paths)
    _check_report_and_evidence(options, [path for path in paths if path is not options.batch])
    with verbosity(options):
        configuration = configuration_with_trust(options)
        if options.batch is None:
            non_objects = _non_objects(options.inputs)
            return running.run_operands(options, configuration, _task(options, configuration), non_objects)
        try:
            descriptor = os.dup(0) if options.batch == "-" else os.open(options.batch, os.O_RDONLY)
        except OSError as error:
            raise UsageError(f"the job list {options.batch} cannot be read: {error.strerror}") from None
        try:
            return _run_job_list(options, configuration, descriptor)
        except ValidationError as error:
            raise UsageError(error.violation.message) from None
        finally:
            os.close(descriptor)


def _check_report_and_evidence(options: argparse.Namespace, inputs: list[str | None]) -> None:
    """Refuse a --report or an --evidence-in that cannot work, or that would get in the way of another file."""
    if options.report is not None:
        if options.batch is None:
            raise UsageError("--report goes with --batch, and a job list in CSV")
        outputs = filter(None, (options.output, options.evidence_in))
        is_the_output = os.path.realpath(options.report) in map(os.path.realpath, outputs)
        if is_the_output or is_an_input(options, options.report, [*inputs, options.output]):
            raise UsageError(f"the report {options.report} is also an input or the output")
        if options.report.lower().endswith((".xlsx", ".xls", ".ods")):
            print_notice(
                options, f"{options.report} will hold CSV; for a spreadsheet, give it a name that ends in .csv"
            )
    if options.evidence_in is not None and options.scheduler is not None:
        raise UsageError("--evidence-in cannot go with --scheduler, because each worker would save to its own disk")
    if options.evidence_in:
        evidence, folders = Path(options.evidence_in).resolve(), [*options.inputs, *(options.cache or ())]
        if any(evidence.is_relative_to(Path(folder).resolve()) for folder in folders):
            raise UsageError(f"the evidence in {options.evidence_in} would lie among the inputs, or in a cache")


def _run_job_list(options: argparse.Namespace, configuration: Configuration, descriptor: int) -> int:
    from ...inputs.columns import Columns
    from ...inputs.job_lists import read_job_list

    try:
        columns = Columns.of(options.column or (), options.ignore_column or ())
    except ValueError as error:
        raise UsageError(str(error)) from None
    status = os.fstat(descriptor)
    if stat.S_ISDIR(status.st_mode):
        raise UsageError(f"the job list {options.batch} is a directory")
    endless = not stat.S_ISREG(status.st_mode)
    read_jobs = partial(read_job_list, descriptor, columns)
    with contextlib.ExitStack() as stack:
        report = None
        if options.report is not None:
            from ...results.report import SheetReport

            report = stack.enter_context(contextlib.closing(SheetReport(options.report, descriptor)))
        total = None
        if not endless and running.shows_progress(options):
            # A regular file can be read twice, so its jobs are counted first for the progress bar.
            start = os.lseek(descriptor, 0, os.SEEK_CUR)
            total = sum(1 for _ in read_jobs())
            os.lseek(descriptor, start, os.SEEK_SET)
        task = _task(options, configuration, (status.st_dev, status.st_ino))
        if options.evidence is None:
            return running.run(options, configuration, task, read_jobs(report), total, endless=endless, report=report)
        jobs = list(islice(read_jobs(report), 2))
        if len(jobs) > 1:
            raise UsageError("--evidence is for one object, but the job list has several; use --evidence-in")
        return running.run(options, configuration, task, jobs, len(jobs), report=report)


def _task(options: argparse.Namespace, configuration: Configuration, *reserved: tuple[int, int]) -> Task:
    scope = running.scope_of(options, *reserved)
    task = configuration.task(Command.VERIFY, common=_expected(options, configuration, scope), scope=scope)
    if options.evidence_in is None:
        return task
    from ...pipeline.batch_evidence import open_directory

    return task._replace(evidence_in=open_directory(options.evidence_in))


def _expected(options: argparse.Namespace, configuration: Configuration, scope: sources.Scope) -> Expected:
    """Return what the command line requires of every object, such as the files that it must sign."""
    named = options.file or []
    nameless = options.nameless or []
    # Standard input has no name, so it is nameless even after --file.
    piped = [SignedFile(sys.stdin.buffer, label="-")] if "-" in named + nameless else []
    renamed = {}
    for name, path in options.file_as or ():
        if name in renamed:
            raise UsageError(f"--file-as gives the name {name} twice")
        renamed[name] = SignedFile(sys.stdin.buffer, name, "-") if path == "-" else path
    job = Job(
        b"",
        files=[path for path in named if path != "-"],
        nameless=[path for path in nameless if path != "-"] + piped,
        digests=options.digest or (),
        purpose=options.purpose,
        audience=options.audience,
        canon=options.canon,
        resources=options.resources,
        type=options.type,
        files_in=options.files_in,
        file_as=renamed,  # type: ignore[arg-type]  # A SignedFile is accepted, but is not a public type.
    )
    try:
        common = expected_of(job, configuration.rsm, scope._replace(remote=False))
    except ValidationError as error:
        raise UsageError(error.violation.message) from None
    if options.scheduler or options.jobs != 1:
        for file in common.files:
            file.hash_now(common.canon)  # The file is hashed once here, rather than in each worker.
    return NOTHING_EXPECTED if common == NOTHING_EXPECTED else common


def _non_objects(names: list[str]) -> tuple[str, ...]:
    """Return the files that were named as signed objects but are not, like the second in `verify loa.sig loa.pdf`.

    Each of them still gets a record.
    """
    if not 1 < len(names) <= running.MAX_TYPED_NAMES:
        return ()
    non_objects = []
    for name in names:
        if name != "-" and os.path.isfile(name) and not sources.names_a_descriptor(name):
            with contextlib.suppress(OSError), open(name, "rb") as file:
                start = file.read(65536)
                if start and not armor.may_hold_der(start):
                    non_objects.append(name)
    return tuple(non_objects)


def _register_check(commands: Subparsers) -> None:
    parser = commands.add_parser(
        "check",
        help="list all that is wrong with any RPKI file, or a snapshot",
        usage="%(prog)s FILE... [options]",
        description=_CHECK_DESCRIPTION,
        epilog=_CHECK_EPILOG,
    )
    parser.set_defaults(run=_check)
    parser.add_argument("inputs", nargs="+", metavar="FILE", help="a file, a directory, or -")
    parser.add_argument("--complete", action="store_true", help="hash every file that a manifest lists")
    parser.add_argument("--require", action="append", choices=["fresh"], help="refuse what rests on a failed fetch")
    parser.add_argument("--profile-only", action="store_true", help="apply only the rules that need no issuer")
    add_shared_options(parser)


def _check(options: argparse.Namespace) -> int:
    refuse_shared_stdin(*options.inputs)
    check_output(options, *options.inputs)
    if options.profile_only and any(getattr(options, name) for name in TRUST_OPTIONS):
        print_notice(options, "--profile-only uses no trust, so the trust options have no effect")
    with verbosity(options):
        configuration = (
            configuration_without_trust(options) if options.profile_only else configuration_with_trust(options)
        )
        task = configuration.task(
            Command.CHECK,
            with_path=not options.profile_only,
            complete=options.complete,
            scope=running.scope_of(options),
        )
        return running.run_operands(options, configuration, task)
