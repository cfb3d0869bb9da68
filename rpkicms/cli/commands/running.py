"""This module runs the batch of `verify` or `check`, writes its verdicts as they come, and sums them up."""

from __future__ import annotations

import argparse
import gc
import os
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, closing
from functools import partial
from itertools import chain, islice
from typing import TYPE_CHECKING, Any

from ...batch.dispatcher import Batch
from ...batch.worker import tune_collector
from ...errors import InternalError, OutputError, UsageError
from ...inputs import sources
from ...pipeline import Command, Task, Validation
from ...pipeline.configuration import Configuration
from ...repository.snapshot import Snapshot
from ...results import is_companion
from ...results.formats import Csv, Format, JsonLines, NoOutput, Recorded, Result, only_failed
from ...rules import limits
from ...rules.catalogue import Rule
from ...rules.violations import ValidationError
from ...support import log
from ..common import is_same_file, write_stdout, write_stdout_for_certain
from ..options import print_notice
from ..text.summary import Tally

if TYPE_CHECKING:
    from ...results.file import ResultsFile
    from ...results.recheck import Recheck
    from ...results.report import SheetReport
    from ..text.advice import ReportContext

_NAMES_OF_OTHER_FORMATS = (".xlsx", ".xls", ".ods", ".tsv")
MAX_TYPED_NAMES = 16  # More names than this were not typed one by one.


def expand(
    names: list[str], notify: Callable[[str], None], limit: int = limits.REPOSITORY_FILE_BYTES
) -> Iterator[str | sources.Labelled]:
    """Yield the inputs that the names stand for: a file, each file below a directory, or standard input for "-".

    `notify` is called with a sentence about each directory that has no file, or that has litter from a Mac.
    """
    for name in names:
        if name == "-":
            try:
                yield sources.Labelled("-", sources.read_encoded(sys.stdin.buffer, limit))
            except ValidationError as error:
                yield sources.Labelled("-", b"", error.violation)
        elif not os.path.isdir(name):
            yield name
        else:
            files = litter = 0
            for path in sources.walk(name):
                if sources.is_mac_litter(path):
                    litter += 1
                else:
                    files += 1
                    yield path
            if litter:
                notify(sources.litter_notice(litter, name))
            if not files:
                notify(f"there is no file in {name}")


class _Operands:
    """The inputs that the command line names, less the output file and what is no part of a snapshot."""

    def __init__(self, options: argparse.Namespace, task: Task) -> None:
        self.passed_over = 0
        self._options, self._task = options, task
        self._output_name = os.path.basename(options.output) if options.output else None

    def __iter__(self) -> Iterator[object]:
        for name in self._options.inputs:
            items = expand([name], partial(print_notice, self._options), self._task.object_limit)
            if name != "-" and os.path.isdir(name):
                yield from self._in_folder(name, map(str, items))
            else:
                yield from items

    def _in_folder(self, folder: str, paths: Iterable[str]) -> Iterator[str]:
        snapshot = Snapshot(folder) if self._task.command is Command.CHECK else None
        for path in paths:
            if self._output_name and path.endswith(self._output_name) and is_same_file(path, self._options.output):
                continue
            if "/." in path and is_companion(path):
                continue
            if snapshot and snapshot.is_extraneous(path):
                log.info("passed over %s", path)
                self.passed_over += 1
            else:
                yield path


def scope_of(options: argparse.Namespace, *reserved: tuple[int, int]) -> sources.Scope:
    """Say what paths mean in this run. `reserved` has the device and inode of the job list, if there is one."""
    remote = options.scheduler is not None
    base = sources.working_directory() if remote else ""
    return sources.Scope(base=base, reserved=reserved, remote=remote)


def shows_progress(options: argparse.Namespace) -> bool:
    return not options.quiet and sys.stderr.isatty()


def run_operands(
    options: argparse.Namespace, configuration: Configuration, task: Task, non_objects: tuple[str, ...] = ()
) -> int:
    """Run the task on the inputs that the command line names. They are counted first only for a progress bar."""
    operands = _Operands(options, task)
    counted = list(operands) if shows_progress(options) else None
    items, total = (operands, None) if counted is None else (counted, len(counted))
    status = run(options, configuration, task, items, total, non_objects=non_objects)
    if operands.passed_over:
        count = "1 file that is" if operands.passed_over == 1 else f"{operands.passed_over:,} files that are"
        print_notice(options, f"passed over {count} no part of the repository, such as logs; --verbose names them")
    return status


def run(
    options: argparse.Namespace,
    configuration: Configuration,
    task: Task,
    items: Iterable[object],
    total: int | None,
    *,
    endless: bool = False,
    non_objects: tuple[str, ...] = (),
    report: SheetReport | None = None,
) -> int:
    """Run the task on each item, print the verdicts and the summary, and return the exit status.

    `total` is the number of items, if that is known. They are `endless` if they come from a stream that may block.
    `non_objects` are the named inputs that are not signed objects. A `report` is being given their rows.
    """
    started = time.monotonic()
    tune_collector()
    corrected = None
    if non_objects:
        from ..text.advice import corrected_command

        corrected = corrected_command(options, non_objects)
    output_format: Format
    record_format = _record_format(options)
    reports = None
    if record_format:
        output_format = record_format
    elif options.quiet and not options.only_failed:
        output_format = NoOutput()
    else:
        from ..text.advice import context_of
        from ..text.verdicts import TextReports

        few_names = 0 < len(options.inputs) <= MAX_TYPED_NAMES
        advice_at_end = not few_names or any(map(os.path.isdir, options.inputs))
        context = context_of(options, configuration, task, non_objects, corrected is not None)
        output_format = reports = TextReports(context, advice_at_end)

    tally = Tally(verifying=task.command is Command.VERIFY, with_path=task.with_path)
    with ExitStack() as stack:
        output, recheck = _open_output(options, record_format, stack) if record_format else (None, None)
        task = task._replace(with_digests=bool(output and output.has_digests))
        batch = _batch(options, configuration, task, output_format, endless)
        try:
            with ExitStack() as running:
                this_run = _Run(options, batch, tally, total, running)
                if report:
                    this_run.fill(report, configuration)
                this_run.write_all(iter(items), output_format, output)
            if not tally.total:
                raise UsageError("there are no inputs")
            _conclude(recheck, report)
        except KeyboardInterrupt, SystemExit, OutputError, InternalError:
            if not options.quiet and (tally.total or output):
                tally.summarise(time.monotonic() - started)
                print_notice(options, _how_to_go_on(options))
            raise
    _never_free(configuration)
    if not options.quiet:
        if tally.total > 1 or output or (tally.on_held_copies and options.only_failed):
            tally.summarise(time.monotonic() - started)
        if tally.retryable and output and output.has_digests:
            command = "the same command" if options.retry or options.recheck else "the same command with --retry"
            print_notice(options, f"{tally.retryable:,} of these may pass later; run {command} then")
        if reports:
            reports.close()
        elif task.command is Command.CHECK and tally.has(Rule.PATH_ISSUER_MISSING, Rule.PATH_EXPIRED):
            _suggest_snapshot(options, configuration)
        if non_objects:
            from ..text.advice import explain_non_objects

            explain_non_objects(non_objects, corrected, as_text=reports is not None)
    if tally.without_evidence:
        others = f", and likewise for {tally.without_evidence - 1:,} more" if tally.without_evidence > 1 else ""
        raise OutputError(f"{tally.first_evidence_problem}{others} [{Rule.CONFIG_EVIDENCE}]")
    return tally.status


def _open_output(
    options: argparse.Namespace, record_format: JsonLines | Csv, stack: ExitStack
) -> tuple[ResultsFile | None, Recheck | None]:
    if options.recheck:
        from ...results.recheck import Recheck

        recheck = stack.enter_context(closing(Recheck(options.output, record_format)))
        return recheck.draft, recheck
    if options.output:
        from ...results.file import ResultsFile

        return stack.enter_context(closing(ResultsFile(options.output, record_format, not options.only_failed))), None
    return None, None


def _conclude(recheck: Recheck | None, report: SheetReport | None) -> None:
    """The changes are told first, and count as told only when all else has been written."""
    if recheck:
        write_stdout_for_certain(recheck.changes())
    if report:
        report.write()
    if recheck:
        recheck.commit()


def _record_format(options: argparse.Namespace) -> JsonLines | Csv | None:
    """Return the format for programs, if one is wanted. A file always gets one."""
    name = (options.output or "").lower()
    is_csv = options.csv or (name.endswith(".csv") and not options.json)
    if name.endswith(_NAMES_OF_OTHER_FORMATS):
        held = "CSV" if is_csv else "JSON, one record a line"
        print_notice(options, f"{options.output} will hold {held}; for a spreadsheet, give it a name that ends in .csv")
    if is_csv:
        return Csv(to_stdout=not options.output)
    return JsonLines() if options.json or options.output else None


def _batch(
    options: argparse.Namespace, configuration: Configuration, task: Task, output_format: Format, endless: bool
) -> Batch[Result]:
    finish = partial(only_failed, output_format.finish) if options.only_failed else output_format.finish
    clock = configuration.clock(endless)
    if getattr(options, "evidence", None) is None:  # Only `verify` has this option.
        return Batch(task, configuration.trust, clock, finish, may_block=endless)
    from ...pipeline.evidence import EvidenceFolder

    evidence = EvidenceFolder(options.evidence, configuration.trust())

    def save_and_finish(validation: Validation) -> Result:
        evidence.save(validation, task, clock())
        return finish(validation)

    return Batch(task, lambda: evidence.trust, clock, save_and_finish)


class _Run:
    """Runs a batch. Each group of results is written, and only then counted. `stack` closes what the run needs."""

    def __init__(
        self, options: argparse.Namespace, batch: Batch[Result], tally: Tally, total: int | None, stack: ExitStack
    ) -> None:
        self._options, self._batch, self._tally = options, batch, tally
        self._executor, self._workers = None, options.jobs
        if options.scheduler is not None:
            from ...batch.cluster import connect

            self._executor, self._workers = stack.enter_context(connect(options.scheduler, batch.trust()))
        self._report: tuple[SheetReport, ReportContext] | None = None
        self._progress = None
        if shows_progress(options) and (total != 1 or options.fetch):
            from ..text.progress import Progress

            self._progress = Progress(stack, total, options.fetch)

    def fill(self, report: SheetReport, configuration: Configuration) -> None:
        """Have every result go to the report too."""
        from ..text.advice import context_of
        from ..text.report_cells import with_report_cells

        context = context_of(self._options, configuration, self._batch.task, non_objects=(), corrected=False)
        self._report, self._batch.finish = (report, context), partial(with_report_cells, self._batch.finish, context)

    def write_all(self, items: Iterator[object], output_format: Format, output: ResultsFile | None) -> None:
        if output is None:
            write = self._progress.print if self._progress else write_stdout
            self._run(self._batch, items, lambda group: write(output_format.text(_records(group))))
            return
        if self._options.resume:
            self._go_through_records(items, output)
        # A list that is empty, or is refused as a whole, must not cost the earlier output.
        first = list(islice(items, 1))
        if first or self._tally.total:
            output.begin()
            self._run(self._batch, chain(first, items), output.append)
            output.finish()

    def _go_through_records(self, items: Iterator[object], output: ResultsFile) -> None:
        from ...results.keeping import Keeper

        batch, self._tally.kept = self._batch, 0
        keeper = Keeper(output.format, batch.task, batch.trust, batch.validation_time, self._options.retry)
        again = output.jobs_to_run_again(items, keeper, self._count_kept)
        try:
            # This thread may as well wait for the jobs, since nothing comes out before the last of them.
            self._run(Batch(batch.task, batch.trust, batch.validation_time, batch.finish), again, output.replace)
        except KeyboardInterrupt, SystemExit, InternalError:
            output.commit()
            raise
        output.commit()

    def _count_kept(self, recorded: Recorded) -> None:
        self._tally.add_kept(recorded.result)
        if self._report:
            from ..text.report_cells import cells_of_record

            report, context = self._report
            report.add_kept(cells_of_record(recorded, context))
        if self._progress:
            self._progress.advance(1)

    def _run(self, batch: Batch[Result], items: Iterable[object], write: Callable[[list[Result]], None]) -> None:
        with closing(batch.run(items, self._workers, self._executor)) as groups:
            for group in groups:
                write(group)
                self._tally.add(group)
                if self._report:
                    self._report[0].add_verified(result.report_cells for result in group)
                if self._progress:
                    self._progress.advance(len(group))


def _records(group: list[Result]) -> list[Any]:
    return [result.record for result in group if result.record is not None]


def _how_to_go_on(options: argparse.Namespace) -> str:
    if options.recheck:
        return f"stopped there; {options.output} is as it was, so the next run will tell of any changes"
    if options.output and not options.only_failed:
        command = "the same command" if options.resume else "the same command with --resume"
        return f"stopped there; the records so far are in {options.output}. To go on, run {command}"
    return "stopped there; a run with --output FILE, and without --only-failed, can go on later with --resume"


def _never_free(value: object) -> None:
    """Keep Python from taking the value apart when it exits, which takes long for all that a batch has validated."""
    cycle = [value]
    cycle.append(cycle)
    gc.freeze()


def _suggest_snapshot(options: argparse.Namespace, configuration: Configuration) -> None:
    """Suggest --cache if the inputs seem to be part of a snapshot, in a run that prints no text reports."""
    from ..text.advice import sampled_snapshot_advice

    if advice := sampled_snapshot_advice(options, configuration):
        print_notice(options, advice)
