"""Prints the rows of docs/performance.md: `make benchmark [ROWS=...]`."""

import argparse
import compileall
import os
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import rpkicms as package
from vectors import lab

from . import loads
from .loads import OBJECTS
from .timing import RPKICMS, Contender, bare_loop, medians, rpki_client, rpki_client_offline, rpkicms, warm

ON_35 = {"OPENSSL_CONF": os.devnull}  # `main` adds the folder of the library


def bulk(work, rounds):
    folder = loads.signed(work, "rsc", 100)
    for version, environment in ("the system's OpenSSL", {}), ("OpenSSL 3.5", ON_35):
        runs = [rpki_client(folder), *(rpkicms(folder, OBJECTS, "objects", jobs=n) for n in (1, 2)), bare_loop(folder)]
        theirs, one, two, loop = medians(rounds, *(run.on(environment) for run in runs))
        yield f"20,000 RSCs on {version}: rpki-client {theirs:.2f} s"
        for name, seconds in ("--jobs 1", one), ("--jobs 2", two), ("a bare C loop", loop):
            yield f"  {name}: {seconds:.2f} s; {theirs / seconds:.2f} times its rate"
        yield f"  --jobs 1 takes {one / loop:.2f} times as long as the loop"


def _checking(work, cas, roas, **options):
    files = cas * (roas + 3) + 6
    return rpkicms(loads.repository(work, cas, roas), files, "cache/rpki.example", command="check", **options).on(ON_35)


def repository(work, rounds):
    ours = [_checking(work, 5500, 7, jobs=jobs) for jobs in (1, 2)]
    theirs, *seconds = medians(min(rounds, 3), rpki_client_offline(ours[0].folder, 5500 * 7).on(ON_35), *ours)
    yield f"5,500 CAs with 7 ROAs each on OpenSSL 3.5: rpki-client -n {theirs:.2f} s"
    for jobs, took in enumerate(seconds, 1):
        yield f"  --jobs {jobs}: {took:.2f} s; {theirs / took:.2f} times its rate"


def world(work, rounds):
    small, large = (_checking(work, cas, 1, watch_memory=True) for cas in (5500, 55_000))
    before, took, after, theirs = medians(1, small, large, small, rpki_client_offline(large.folder, 55_000).on(ON_35))
    yield f"55,000 CAs with one ROA each on OpenSSL 3.5, --jobs 1: {took:.1f} s in {large.peak_mb:.0f} MB"
    tenth = (before + after) / 2
    yield f"  5,500 CAs: {tenth:.1f} s in {small.peak_mb:.0f} MB; ratio {took / tenth:.1f}"
    yield f"  rpki-client -n: {theirs:.1f} s; {theirs / took:.2f} times its rate"


def issuers(work, rounds):
    folder = loads.signed(work, "rsc", 5000)
    ours, theirs = medians(min(rounds, 3), rpkicms(folder, OBJECTS, "objects"), rpki_client(folder))
    yield f"5,000 issuers, --jobs 1: {ours:.2f} s; rpki-client {theirs:.2f} s; {theirs / ours:.2f} times its rate"


def refresh(work, rounds):
    """Inside one process: what each CA adds to a batch, when it is new and when a refresh has found no change."""
    folder = loads.signed(work, "rsc", 5000)
    warm(folder)
    paths, shares = sorted(map(str, (folder / "objects").iterdir()))[:5000], []
    for _ in range(rounds):
        verifier = package.Verifier(tals=folder / "ta.tal", caches=folder / "cache", refresh_interval=1e9)
        seconds = []
        for refreshing in False, True, False:
            if refreshing:
                verifier.refresh()
            began = time.perf_counter()
            assert all(verifier.verify_many(paths))
            seconds.append(time.perf_counter() - began)
        cold, refreshed, warm_run = seconds
        shares.append(((refreshed - warm_run) / cold, (refreshed - warm_run) / (cold - warm_run), refreshed / cold))
    added, of_cas, whole = (statistics.median(column) for column in zip(*shares, strict=True))
    yield f"A refresh that finds no change adds {added:.0%} of a cold start to 5,000 RSCs over 5,000 issuers"
    yield f"  the CAs alone then take {of_cas:.0%} of what they took at first, and the whole batch {whole:.0%}"


def rsm(work, rounds):
    batches = [rpkicms(loads.signed(work, kind, 100), OBJECTS, "--batch", "jobs.jsonl") for kind in ("rsc", "rsm")]
    checklists, messages = medians(rounds, *batches)
    yield f"Each with its file: RSCs {checklists:.2f} s; RSMs {messages:.2f} s; ratio {messages / checklists:.2f}"


def cold(work, rounds):
    folder = loads.big_parent(work)
    bare = Contender([[sys.executable, "-I", "-c", "import argparse, json, hashlib"]], folder)
    ours, python = medians(3 * rounds, rpkicms(folder, 1, "object.sig"), bare)
    yield f"Cold start under a large parent: {ours:.3f} s; bare Python {python:.3f} s; ratio {ours / python:.1f}"


def million(work, rounds):
    folder = loads.signed(work, "rsc", 100)
    counts = 100_000, 1_000_000
    runs = [
        rpkicms(folder, n, "--batch", "-", jobs=2, feed=["cat", *["jobs.jsonl"] * (n // OBJECTS)], watch_memory=True)
        for n in counts
    ]
    rates = [count / seconds for count, seconds in zip(counts, medians(1, *runs), strict=True)]
    for count, rate, run in zip(counts, rates, runs, strict=True):
        yield f"{count:,} jobs through a pipe, --jobs 2: {rate:,.0f} a second; largest process {run.peak_mb:.0f} MB"
    yield f"  ratio of the rates: {rates[1] / rates[0]:.2f}"


def file(work, rounds):
    folder = loads.big_file(work)
    run = rpkicms(folder, 1, "object.sig", "--file", "big.bin")
    ours, theirs = medians(rounds, run, Contender([["openssl", "dgst", "-sha256", "big.bin"]], folder))
    run.watch_memory = True
    run.run()
    yield f"A 2 GB file: {ours:.2f} s in {run.peak_mb:.0f} MB; openssl dgst {theirs:.2f} s; ratio {ours / theirs:.2f}"


def scaling(work, rounds):
    def growing(what, count):
        if what == "CRLs in a folder":
            return rpkicms(loads.flat(work, count), count, "crls", "--cert", "certificates", command="check")
        if what == "--file options":
            return rpkicms(loads.scaled(work, "checklist", 1), 1, "object.sig", *["--file", "0.txt"] * count)
        return rpkicms(loads.scaled(work, what.split()[0].lower(), count), 1, "object.sig")

    lab.write(loads.scaled(work, "checklist", 1) / "0.txt", b"0")
    for what, count in (
        ("Checklist entries", 10_000),
        ("Resources", 20_000),
        ("CRL entries", 50_000),
        ("CRLs in a folder", 300),
        ("--file options", 1000),
    ):
        runs = [growing(what, n) for n in (1, count, 10 * count)]
        base, small, large = medians(3 * rounds, *runs)
        yield (
            f"{what}, {count:,} to {10 * count:,}: {small:.3f} s to {large:.3f} s; "
            f"ratio {large / small:.1f}, or {(large - base) / (small - base):.1f} without the {base:.3f} s of one"
        )


def stages(work, rounds):
    for name, folder, *arguments in (
        ("An RSC", loads.signed(work, "rsc", 100), "verify", "objects"),
        ("A repository file", loads.repository(work, 5500, 7), "check", "cache/rpki.example"),
    ):
        command = [sys.executable, Path(__file__).with_name("breakdown.py"), *arguments]
        warm(folder)
        printed = subprocess.check_output(command, cwd=folder, env=os.environ | ON_35, text=True)
        yield f"{name} on OpenSSL 3.5, in µs: {printed.strip()}"


ROWS = {
    row.__name__: row for row in (bulk, repository, world, issuers, refresh, rsm, cold, million, file, scaling, stages)
}


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks")
    parser.add_argument("rows", nargs="*", metavar="ROW", help=f"any of {', '.join(ROWS)} (default: all)")
    parser.add_argument("--rounds", type=int, default=5)
    # rpki-client gives up root before it reads, so the folder must be one that anybody can enter.
    parser.add_argument("--work", type=Path, default=Path(tempfile.gettempdir(), "rpkicms-benchmarks"))
    parser.add_argument("--openssl-3.5", dest="library", required=True, help="a folder with that libcrypto.so.3")
    options = parser.parse_args()
    ON_35["LD_LIBRARY_PATH"] = os.path.abspath(options.library)
    if unknown := set(options.rows) - set(ROWS):
        parser.error(f"no such row: {', '.join(unknown)}")
    if not shutil.which("rpki-client") and {"bulk", "repository", "world", "issuers"} & set(options.rows or ROWS):
        parser.error("rpki-client is not on the PATH; Debian's package puts it in /usr/sbin")
    compileall.compile_dir(Path(package.__file__).parent, quiet=1)  # as an installation would have
    for environment in {}, ON_35:
        subprocess.run([RPKICMS, "--version"], env=os.environ | environment, check=True)
    for name in options.rows or ROWS:
        for line in ROWS[name](options.work.absolute(), options.rounds):
            print(line, flush=True)


if __name__ == "__main__":
    main()
