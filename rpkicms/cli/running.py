"""This module runs the batch of `verify` or `check`, writes its verdicts as they come, and sums them up."""

from __future__ import annotations

import argparse
import gc
import os
import sys
import time
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, closing
from functools import partial

from ..batch.dispatcher import Batch
from ..batch.worker import tune_collector
from ..inputs import sources
from ..pipeline import Command, Task
from ..pipeline.configuration import Configuration
from ..rules import limits
from ..rules.catalogue import Rule
from ..rules.violations import ValidationError
from .common import NO_VERDICT, Status, UsageError, print_stderr, print_stderr_wrapped, write_stdout
from .formats import Csv, Format, JsonLines, NoOutput, Result, only_failed
from .options import print_notice

MAX_TYPED_NAMES = 16  # More names than this were not typed one by one.
_WITHOUT_VERDICT = "without a verdict"


def expand(names: list[str], notify: Callable[[str], None]) -> Iterator[str | sources.Labelled]:
    """Yield the inputs that the names stand for: a file, each file below a directory, or standard input for "-".

    `notify` is called with a sentence about each directory that has no file.
    """
    for name in names:
        if name == "-":
            try:
                yield sources.Labelled("-", sources.read(sys.stdin.buffer, 2 * limits.REPOSITORY_FILE_BYTES))
            except ValidationError as error:
                yield sources.Labelled("-", b"", error.violation)
        elif not os.path.isdir(name):
            yield name
        else:
            paths = sources.walk(name)
            first = next(paths, None)
            if first:
                yield first
                yield from paths
            else:
                notify(f"there is no file in {name}")


class Tally:
    """Counts the inputs of a run, and those that are not valid by outcome and reason."""

    def __init__(self) -> None:
        self.total = 0
        self._failed: Counter[tuple[str, str | None]] = Counter()

    def add(self, results: Sequence[Result]) -> None:
        self.total += len(results)
        for result in results:
            if result.outcome != "valid":
                self._failed[result.outcome, result.reason] += 1

    def has(self, rule: Rule) -> bool:
        return any(reason == rule.id for _, reason in self._failed)

    @property
    def status(self) -> Status:
        if any(reason in NO_VERDICT for _, reason in self._failed):
            return Status.FAILURE
        return Status.INVALID if self._failed else Status.VALID

    def summarise(self, seconds: float, with_path: bool) -> None:
        """Print the totals on standard error, and then a line for each reason, if there were several inputs."""
        if self.total < 2:
            return
        totals = {"valid": self.total - self._failed.total(), "invalid": 0, "undetermined": 0, _WITHOUT_VERDICT: 0}
        width = len(f"{max(self._failed.values(), default=0):,}")
        reason_lines = []
        for (outcome, reason), count in self._failed.most_common():
            kind = _WITHOUT_VERDICT if reason in NO_VERDICT else outcome
            totals[kind] += count
            reason_lines.append(f"  {count:>{width},} {kind:<12}  {reason}")
        counts = [f"{count:,} {kind}" for kind, count in totals.items() if count or kind in ("valid", "invalid")]
        caveat = "" if with_path else ", in form only"
        print_stderr_wrapped(f"{self.total:,} inputs: {', '.join(counts)}{caveat} ({seconds:.1f} s)")
        for line in reason_lines:
            print_stderr(line)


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
    items = expand(options.inputs, partial(print_notice, options))
    if not shows_progress(options):
        return run(options, configuration, task, items, None, non_objects=non_objects)
    counted = list(items)
    return run(options, configuration, task, counted, len(counted), non_objects=non_objects)


def run(
    options: argparse.Namespace,
    configuration: Configuration,
    task: Task,
    items: Iterable[object],
    total: int | None,
    *,
    endless: bool = False,
    non_objects: tuple[str, ...] = (),
) -> int:
    """Run the task on each item, print the verdicts and the summary, and return the exit status.

    `total` is the number of items, if that is known. They are `endless` if they come from a stream that may block.
    `non_objects` are the named inputs that are not signed objects.
    """

    def run_batch(output_format: Format) -> Tally:
        finish = partial(only_failed, output_format.finish) if options.only_failed else output_format.finish
        batch = Batch(task, configuration.trust, configuration.clock(endless), finish, may_block=endless)
        tally = Tally()
        with ExitStack() as stack:
            executor = None
            workers = options.jobs
            if options.scheduler is not None:
                from ..batch.cluster import connect

                executor, workers = stack.enter_context(connect(options.scheduler, configuration.trust()))
            progress = None
            if shows_progress(options) and (total != 1 or options.fetch):
                from .progress import Progress

                progress = Progress(stack, total, options.fetch)
            for group in stack.enter_context(closing(batch.run(items, workers, executor))):
                tally.add(group)
                text = output_format.text([result.record for result in group if result.record is not None])
                if progress:
                    progress.advance(len(group), text)
                else:
                    write_stdout(text)
        return tally

    started = time.monotonic()
    tune_collector()
    corrected = None
    if non_objects:
        from .advice import corrected_command

        corrected = corrected_command(options, non_objects)
    reports = None
    if options.json:
        tally = run_batch(JsonLines())
    elif options.csv:
        tally = run_batch(Csv())
    elif options.quiet and not options.only_failed:
        tally = run_batch(NoOutput())
    else:
        from .advice import context_of
        from .verdicts import TextReports

        few_names = 0 < len(options.inputs) <= MAX_TYPED_NAMES
        advice_at_end = not few_names or any(map(os.path.isdir, options.inputs))
        context = context_of(options, configuration, task, non_objects, corrected is not None)
        reports = TextReports(context, advice_at_end)
        tally = run_batch(reports)
    _never_free(configuration)
    if not tally.total:
        raise UsageError("there are no inputs")
    if not options.quiet:
        tally.summarise(time.monotonic() - started, task.with_path)
        if reports:
            reports.close()
        elif task.command is Command.CHECK and tally.has(Rule.PATH_ISSUER_MISSING):
            _suggest_snapshot(options, configuration)
        if non_objects:
            from .advice import explain_non_objects

            explain_non_objects(non_objects, corrected, as_text=reports is not None)
    return tally.status


def _never_free(value: object) -> None:
    """Keep Python from taking the value apart when it exits, which takes long for all that a batch has validated."""
    cycle = [value]
    cycle.append(cycle)
    gc.freeze()


def _suggest_snapshot(options: argparse.Namespace, configuration: Configuration) -> None:
    """Suggest --cache if the inputs seem to be part of a snapshot, in a run that prints no text reports."""
    from .advice import sampled_snapshot, snapshot_advice

    if root := sampled_snapshot(options.inputs, configuration):
        print_notice(options, snapshot_advice(root))
