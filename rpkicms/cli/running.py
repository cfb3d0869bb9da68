"""Runs the batch of `verify` or `check`, writes its verdicts as they come, and sums them up."""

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
from typing import TypeVar

from ..batch.dispatcher import Batch
from ..batch.worker import tune_collector
from ..inputs import sources
from ..pipeline import Command, Task
from ..pipeline.configuration import Configuration
from ..rules import limits
from ..rules.catalogue import Rule
from ..rules.violations import ValidationError
from .common import NO_VERDICT, Status, UsageError, print_stderr, print_stderr_wrapped, write_stdout
from .formats import Format, JsonLines, NoOutput, only_failed
from .options import print_notice


def expand(names: list[str], notify: Callable[[str], None]) -> Iterator[str | sources.Labelled]:
    for name in names:
        if name == "-":
            try:
                yield sources.Labelled("-", sources.read(sys.stdin.buffer, 2 * limits.REPOSITORY_FILE_BYTES))
            except ValidationError as error:
                yield sources.Labelled("-", b"", error.violation)
        elif not os.path.isdir(name):
            yield name
        elif first := next(below := sources.walk(name), None):
            yield first
            yield from below
        else:
            notify(f"there is no file in {name}")


_WITHOUT_VERDICT = "without a verdict"


class Tally:
    def __init__(self) -> None:
        self.total = 0
        self._failed: Counter[tuple[str, str | None]] = Counter()

    def add(self, outcomes: Sequence[str], reasons: Sequence[str | None]) -> None:
        self.total += len(outcomes)
        if outcomes.count("valid") != len(outcomes):
            self._failed.update(zip(outcomes, reasons, strict=True))
            del self._failed["valid", None]

    def has(self, rule: Rule) -> bool:
        return any(reason == rule.id for _, reason in self._failed)

    @property
    def status(self) -> Status:
        if any(reason in NO_VERDICT for _, reason in self._failed):
            return Status.FAILURE
        return Status.INVALID if self._failed else Status.VALID

    def summarise(self, seconds: float, with_path: bool) -> None:
        if self.total < 2:
            return
        kinds = {"valid": self.total - self._failed.total(), "invalid": 0, "undetermined": 0, _WITHOUT_VERDICT: 0}
        rows = []
        for (outcome, reason), count in self._failed.most_common():
            kind = _WITHOUT_VERDICT if reason in NO_VERDICT else outcome
            kinds[kind] += count
            rows.append((f"{count:,}", kind, reason))
        counts = ", ".join(
            f"{count:,} {kind}" for kind, count in kinds.items() if count or kind in ("valid", "invalid")
        )
        print_stderr_wrapped(
            f"{self.total:,} inputs: {counts}{'' if with_path else ', in form only'} ({seconds:.1f} s)"
        )
        for number, kind, reason in rows:
            print_stderr(f"  {number:>{len(rows[0][0])}} {kind:<12}  {reason}")


R = TypeVar("R")

MAX_TYPED_NAMES = 16  # more names than this were not typed one by one


def scope_of(options: argparse.Namespace, *reserved: tuple[int, int]) -> sources.Scope:
    remote = options.scheduler is not None
    return sources.Scope(sources.working_directory() if remote else "", reserved, remote)


def shows_progress(options: argparse.Namespace) -> bool:
    return not options.quiet and sys.stderr.isatty()


def run_operands(
    options: argparse.Namespace, configuration: Configuration, task: Task, non_objects: tuple[str, ...] = ()
) -> int:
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
    """Gives the exit status."""

    def run_batch(output_format: Format[R]) -> Tally:
        finish = partial(only_failed, output_format.finish) if options.only_failed else output_format.finish
        batch = Batch(task, configuration.trust, configuration.clock(endless), finish, may_block=endless)
        tally = Tally()
        with ExitStack() as stack:
            executor, workers = None, options.jobs
            if options.scheduler is not None:
                from ..batch.cluster import connect

                executor, workers = stack.enter_context(connect(options.scheduler, configuration.trust()))
            progress = None
            if shows_progress(options) and (total != 1 or options.fetch):
                from .progress import Progress

                progress = Progress(stack, total, options.fetch)
            for group in stack.enter_context(closing(batch.run(items, workers, executor))):
                outcomes, reasons, records = zip(*group, strict=True)
                tally.add(outcomes, reasons)
                text = output_format.text(filter(None, records) if options.only_failed else records)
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
        from .formats import Csv

        tally = run_batch(Csv())
    elif options.quiet and not options.only_failed:
        tally = run_batch(NoOutput())
    else:
        from .advice import context_of
        from .verdicts import TextReports

        advice_at_end = not 0 < len(options.inputs) <= MAX_TYPED_NAMES or any(map(os.path.isdir, options.inputs))
        reports = TextReports(
            context_of(options, configuration, task, non_objects, corrected is not None), advice_at_end
        )
        tally = run_batch(reports)
    gc.freeze()  # or Python would take all that was validated apart, piece by piece, on its way out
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

            explain_non_objects(non_objects, corrected, reports is not None)
    return tally.status


def _suggest_snapshot(options: argparse.Namespace, configuration: Configuration) -> None:
    from .advice import sampled_snapshot, snapshot_advice

    if root := sampled_snapshot(options.inputs, configuration):
        print_notice(options, snapshot_advice(root))
