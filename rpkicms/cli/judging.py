"""The commands that read objects: verify, check and inspect."""

import argparse
import contextlib
import json
import os
import stat
import sys
import time
from collections import Counter
from collections.abc import Iterable, Iterator
from typing import Any

from ..batch.collector import tune_collector
from ..batch.scheduling import Batch
from ..inputs import armor, sources
from ..inputs.demands import NO_DEMANDS, Demands, demands_of
from ..inputs.joblists import job_lines
from ..inputs.rsm import scheme_of
from ..inputs.signed_files import SignedFile
from ..inspection import inspect
from ..jobs import Job
from ..pipeline import Command, Task
from ..pipeline.configuration import Configuration, configure, without_trust
from ..rules import limits
from ..rules.faults import Refusal
from ..settings import Fetch
from . import render
from .common import Status, UsageError, add_rsm_oids, positive, refuse_shared_stdin, rsm_oids, say

_TRUST_OPTIONS = ("tal", "ta", "registries", "cache", "cert", "crl", "fetch")


def register(commands: Any) -> None:
    verify = commands.add_parser("verify", help="verify checklists, messages and attestations")
    verify.set_defaults(run=_verify)
    verify.add_argument("inputs", nargs="*", metavar="OBJECT", help="a signed object, a directory of them, or -")
    group = verify.add_argument_group("what the objects must sign")
    _repeated(group, "--file", "PATH", "a signed file, matched by name and hash")
    _repeated(group, "--nameless", "PATH", "a signed file or -, matched by hash alone")
    _repeated(group, "--digest", "HEX", "the SHA-256 of a signed file, matched by hash alone")
    _repeated(group, "--resources", "LIST", "demand at least these, such as AS64496,192.0.2.0/24")
    group.add_argument("--type", choices=("rsc", "rsm", "rta"), help="demand this type of object")
    group.add_argument("--purpose", metavar="OID", help="demand an RSM for this purpose")
    _repeated(group, "--audience", "WHO", "demand an RSM for one of these: an OID, AS64496 or everyone")
    group.add_argument("--canon", choices=("raw", "text", "xml"), help="the form in which an RTA signs its file")
    verify.add_argument("--batch", metavar="JOBS", help="read one JSON job a line from this file, or from -")
    _add_shared(verify)

    check = commands.add_parser("check", help="list all that is wrong with any RPKI file")
    check.set_defaults(run=_check)
    check.add_argument("inputs", nargs="+", metavar="FILE", help="a file, a directory, or -")
    check.add_argument("--complete", action="store_true", help="hash every file that a manifest lists")
    check.add_argument("--profile-only", action="store_true", help="apply only the rules that need no issuer")
    _add_shared(check)

    decode = commands.add_parser("inspect", help="decode any RPKI file, verifying nothing")
    decode.set_defaults(run=_inspect)
    decode.add_argument("inputs", nargs="+", metavar="FILE", help="a file, a directory, or -")
    decode.add_argument("--json", action="store_true", help="print one JSON object a line")
    add_rsm_oids(decode)


def _repeated(group: Any, flag: str, metavar: str, help: str) -> None:
    group.add_argument(flag, action="append", metavar=metavar, help=help)


def _add_shared(parser: Any) -> None:
    parser.add_argument("--json", action="store_true", help="print one JSON object a line")
    parser.add_argument("--jobs", type=positive, metavar="N", help="processes (default: all cores, for a big batch)")
    parser.add_argument("--scheduler", metavar="ADDRESS", help="run on this Dask cluster")
    group = parser.add_argument_group("trust (default: the system's TALs and validator cache)")
    _repeated(group, "--tal", "FILE|DIR", "trust this TAL, or each *.tal in this directory")
    _repeated(group, "--ta", "CERT", "trust this CA certificate or registry root")
    group.add_argument(
        "--registries", action="store_true", help="trust the five registries' anchors, which are built in"
    )
    _repeated(group, "--cache", "DIR", "a validator's cache or an rsync mirror")
    _repeated(group, "--cert", "FILE|DIR", "more CA certificates, not trusted by themselves")
    _repeated(group, "--crl", "FILE|DIR", "more CRLs")
    group.add_argument("--no-manifests", action="store_true", help="use a cache without its manifests")
    group.add_argument("--at", metavar="TIME", help="judge at this time: RFC 3339, a date or epoch seconds")
    group.add_argument("--strict", action="store_true", help="also reject the deviations that real CAs make")
    _repeated(group, "--tolerate", "RULE", "keep this rule a warning")
    group.add_argument(
        "--refresh-interval",
        type=float,
        default=60,
        metavar="SECONDS",
        help="read trust again this often (60)",
    )
    group = parser.add_argument_group("fetching")
    group.add_argument("--fetch", action="store_true", help="fetch what each path needs, by rsync and HTTPS")
    group.add_argument("--fetch-cache", metavar="DIR", help="keep it here (default: ~/.cache/rpkicms)")
    group.add_argument("--fetch-timeout", type=float, default=30, metavar="SECONDS", help="for each file (30)")
    group.add_argument("--fetch-allow-private", action="store_true", help="allow loopback and private addresses")
    group.add_argument("--fetch-proxy", action="store_true", help="use RSYNC_PROXY, HTTPS_PROXY and NO_PROXY")
    add_rsm_oids(parser)


def _tolerated(options: argparse.Namespace) -> list[str]:
    return [rule.strip() for listed in options.tolerate or () for rule in listed.split(",")]


def _without_trust(options: argparse.Namespace) -> Configuration:
    return without_trust(options.at, options.strict, _tolerated(options), rsm_oids(options))


def _configure(options: argparse.Namespace) -> Configuration:
    if (options.fetch_cache is not None or options.fetch_allow_private or options.fetch_proxy) and not options.fetch:
        raise UsageError("the --fetch-* options have no effect without --fetch")
    fetch = Fetch(
        directory=options.fetch_cache,
        timeout=options.fetch_timeout,
        allow_private=options.fetch_allow_private,
        proxy=options.fetch_proxy,
    )
    configuration = configure(
        _without_trust(options),
        tals=options.tal,
        anchors=options.ta,
        registries=options.registries,
        caches=options.cache,
        certificates=options.cert,
        crls=options.crl,
        manifests=not options.no_manifests,
        fetch=options.fetch and fetch,
        refresh_interval=options.refresh_interval,
    )
    configuration.refresh()
    for remark in configuration.remarks:
        say(f"rpkicms: {remark}")
    return configuration


def _objects(names: list[str]) -> Iterator[Any]:
    for name in names:
        if name == "-":
            try:
                yield sources.Labelled("-", sources.read(sys.stdin.buffer, 2 * limits.REPOSITORY_FILE_BYTES))
            except Refusal as refusal:
                yield sources.Labelled("-", b"", refusal.fault)
        elif not os.path.isdir(name):
            yield name
        elif first := next(below := sources.walk(name), None):
            yield first
            yield from below
        else:
            say(f"rpkicms: there is no file in {name}")


def _common_demands(options: argparse.Namespace, scope: sources.Scope) -> Demands:
    named, nameless = options.file or [], options.nameless or []
    piped = [SignedFile(sys.stdin.buffer, label="-")] if "-" in named + nameless else []  # it has no name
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
    )
    try:
        common = demands_of(job, scheme_of(rsm_oids(options)), scope._replace(remote=False))
    except Refusal as refusal:
        raise UsageError(refusal.fault.message) from None
    if options.scheduler or options.jobs != 1:
        for file in common.files:
            file.settle(common.canon)  # here and once, rather than in each worker
    return NO_DEMANDS if common == NO_DEMANDS else common


def _scope(options: argparse.Namespace, *reserved: tuple[int, int]) -> sources.Scope:
    remote = options.scheduler is not None
    return sources.Scope(sources.working_directory() if remote else "", reserved, remote)


def _explain_file_option(names: list[str]) -> None:
    """For `rpkicms verify loa.sig loa.pdf`. Each still gets its record."""
    if 1 < len(names) <= 16:
        for name in filter(os.path.isfile, names[1:]):
            with contextlib.suppress(OSError), open(name, "rb") as file:
                start = file.read(65536)
                if start and not armor.may_hold_der(start):
                    say(f"rpkicms: {name} is not a signed object; a file that was signed goes after --file")


def _verify(options: argparse.Namespace) -> int:
    if bool(options.inputs) == (options.batch is not None):
        raise UsageError("name the objects to verify, or a job list with --batch, but not both")
    refuse_shared_stdin(*options.inputs, options.batch, *(options.file or ()), *(options.nameless or ()))
    configuration = _configure(options)
    if options.batch is None:
        _explain_file_option(options.inputs)
        task = Task(
            Command.VERIFY, configuration.rsm, common=_common_demands(options, _scope(options)), scope=_scope(options)
        )
        return _report_objects(options, configuration, task)
    try:
        descriptor = os.dup(0) if options.batch == "-" else os.open(options.batch, os.O_RDONLY)
    except OSError as error:
        raise UsageError(f"the job list {options.batch} cannot be read: {error.strerror}") from None
    try:
        status = os.fstat(descriptor)
        if stat.S_ISDIR(status.st_mode):
            raise UsageError(f"the job list {options.batch} is a directory")
        total = None
        if stat.S_ISREG(status.st_mode) and _shows_progress():
            start = os.lseek(descriptor, 0, os.SEEK_CUR)
            total = sum(1 for _ in job_lines(descriptor))
            os.lseek(descriptor, start, os.SEEK_SET)
        scope = _scope(options, (status.st_dev, status.st_ino))
        task = Task(Command.VERIFY, configuration.rsm, common=_common_demands(options, scope), scope=scope)
        return _report(options, configuration, task, job_lines(descriptor), total, not stat.S_ISREG(status.st_mode))
    finally:
        os.close(descriptor)


def _check(options: argparse.Namespace) -> int:
    refuse_shared_stdin(*options.inputs)
    if options.profile_only and any(getattr(options, name) for name in _TRUST_OPTIONS):
        say("rpkicms: --profile-only uses no trust, so the trust options have no effect")
    configuration = _without_trust(options) if options.profile_only else _configure(options)
    task = Task(
        Command.CHECK,
        configuration.rsm,
        with_path=not options.profile_only,
        complete=options.complete,
        scope=_scope(options),
    )
    return _report_objects(options, configuration, task)


def _report_objects(options: argparse.Namespace, configuration: Configuration, task: Task) -> int:
    if not _shows_progress():
        return _report(options, configuration, task, _objects(options.inputs), None)
    items = list(_objects(options.inputs))
    return _report(options, configuration, task, items, len(items))


def _inspect(options: argparse.Namespace) -> int:
    refuse_shared_stdin(*options.inputs)
    statuses = set()
    for item in _objects(options.inputs):
        record = inspect(item, rsm_oids=rsm_oids(options))
        print(json.dumps(record) if options.json else render.inspected(record))
        statuses.add(Status.INVALID if "reason" in record else Status.VALID)
    if not statuses:
        raise UsageError("there are no inputs")
    return max(statuses)


def _shows_progress() -> bool:
    return sys.stderr.isatty()


def _report(
    options: argparse.Namespace,
    configuration: Configuration,
    task: Task,
    items: Iterable[Any],
    total: int | None,
    endless: bool = False,
) -> int:
    began = time.monotonic()
    tune_collector()
    counts: Counter[int] = Counter()
    batch = Batch(
        task,
        configuration.trust,
        configuration.clock(endless),
        render.as_json if options.json else render.as_text,
        may_block=endless,
    )
    with contextlib.ExitStack() as stack:
        executor, workers = None, options.jobs
        if options.scheduler is not None:
            from ..batch.cluster import connect

            executor, workers = stack.enter_context(connect(options.scheduler, configuration.trust()))
        bar = None
        if _shows_progress() and total != 1:
            from tqdm import tqdm

            # Verdicts that scroll by on the same terminal would tear a bar drawn at once.
            bar = stack.enter_context(tqdm(total=total, unit=" objects", leave=False, delay=sys.stdout.isatty()))
        for group in stack.enter_context(contextlib.closing(batch.run(items, workers, executor))):
            statuses, texts = zip(*group, strict=True)
            counts.update(statuses)
            if bar is not None and sys.stdout.isatty() and bar.format_dict["elapsed"] > 1:
                bar.clear()
            sys.stdout.write("\n".join(texts) + "\n")
            sys.stdout.flush()
            if bar is not None:
                bar.update(len(group))
    if not counts:
        raise UsageError("there are no inputs")
    if (judged := counts.total()) > 1:
        tally = f"{counts[Status.VALID]:,} valid, {counts[Status.INVALID]:,} invalid"
        lost = f", {counts[Status.FAILURE]:,} without a verdict" if counts[Status.FAILURE] else ""
        say(f"{judged:,} inputs: {tally}{lost} ({time.monotonic() - began:.1f} s)")
    return max(counts)
