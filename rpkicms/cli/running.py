"""Runs the batch of `verify` or `check`, and writes its verdicts as they come."""

from __future__ import annotations

import argparse
import gc
import os
import sys
import time
from collections.abc import Iterable
from contextlib import ExitStack, closing
from functools import partial
from typing import TypeVar

from ..batch.collector import tune_collector
from ..batch.scheduling import Batch
from ..inputs import sources
from ..pipeline import Command, Task
from ..pipeline.configuration import Configuration
from ..rules.catalogue import Rule
from .common import UsageError, emit
from .forms import Form, JsonLines, Silence, only_failed
from .operands import expand
from .options import note
from .tally import Tally

R = TypeVar("R")

FEW = 16  # more names than this were not typed one by one


def scope_of(options: argparse.Namespace, *reserved: tuple[int, int]) -> sources.Scope:
    remote = options.scheduler is not None
    return sources.Scope(sources.working_directory() if remote else "", reserved, remote)


def shows_progress(options: argparse.Namespace) -> bool:
    return not options.quiet and sys.stderr.isatty()


def run_operands(
    options: argparse.Namespace, configuration: Configuration, task: Task, strays: tuple[str, ...] = ()
) -> int:
    items = expand(options.inputs, partial(note, options))
    if not shows_progress(options):
        return run(options, configuration, task, items, None, strays=strays)
    counted = list(items)
    return run(options, configuration, task, counted, len(counted), strays=strays)


def run(
    options: argparse.Namespace,
    configuration: Configuration,
    task: Task,
    items: Iterable[object],
    total: int | None,
    *,
    endless: bool = False,
    strays: tuple[str, ...] = (),
) -> int:
    """Gives the exit status."""

    def judged(form: Form[R]) -> Tally:
        finish = partial(only_failed, form.finish) if options.only_failed else form.finish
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
                text = form.text(filter(None, records) if options.only_failed else records)
                if progress:
                    progress.advance(len(group), text)
                else:
                    emit(text)
        return tally

    began = time.monotonic()
    tune_collector()
    mended = None
    if strays:
        from .suggesting import mended_command

        mended = mended_command(options, strays)
    reports = None
    if options.json:
        tally = judged(JsonLines())
    elif options.csv:
        from .spreadsheet import Spreadsheet

        tally = judged(Spreadsheet())
    elif options.quiet and not options.only_failed:
        tally = judged(Silence())
    else:
        from .advice import situation_of
        from .verdicts import Reports

        long = not 0 < len(options.inputs) <= FEW or any(map(os.path.isdir, options.inputs))
        reports = Reports(situation_of(options, configuration, task, strays, mended is not None), long)
        tally = judged(reports)
    gc.freeze()  # or Python would take all that was validated apart, piece by piece, on its way out
    if not tally.total:
        raise UsageError("there are no inputs")
    if not options.quiet:
        tally.summarise(time.monotonic() - began, task.with_path)
        if reports:
            reports.close()
        elif task.command is Command.CHECK and tally.has(Rule.PATH_ISSUER_MISSING):
            _offer_snapshot(options, configuration)
        if strays:
            from .suggesting import explain_strays

            explain_strays(strays, mended, reports is not None)
    return tally.status


def _offer_snapshot(options: argparse.Namespace, configuration: Configuration) -> None:
    from .snapshots import offer, sampled_snapshot

    if top := sampled_snapshot(options.inputs, configuration):
        note(options, offer(top))
