"""Prints the rows of docs/performance.md: `python -m benchmarks [ROW...]`."""

import argparse
import compileall
import shutil
import sys
import tempfile
from pathlib import Path

import rpkicms as package

from . import breakdown, loads
from .loads import OBJECTS
from .timing import Contender, medians, rpki_client, rpkicms


def bulk(work, rounds):
    folder = loads.signed(work, "rsc", 100)
    ours = [rpkicms(folder, OBJECTS, "objects", jobs=jobs) for jobs in (1, 2)]
    one, theirs, two, their_two = medians(rounds, ours[0], rpki_client(folder), ours[1], rpki_client(folder, 2))
    yield f"20,000 RSCs, --jobs 1: {one:.2f} s; rpki-client {theirs:.2f} s; {theirs / one:.2f} times its rate"
    yield f"20,000 RSCs, --jobs 2: {two:.2f} s; {theirs / two:.2f} times its rate"
    yield f"  two rpki-client processes: {their_two:.2f} s; {their_two / two:.2f} times their rate"


def issuers(work, rounds):
    folder = loads.signed(work, "rsc", 5000)
    ours, theirs = medians(rounds, rpkicms(folder, OBJECTS, "objects"), rpki_client(folder))
    yield f"5,000 issuers, --jobs 1: {ours:.2f} s; rpki-client {theirs:.2f} s; {theirs / ours:.2f} times its rate"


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
        rpkicms(folder, count, "--batch", "-", jobs=2, feed=["cat", *["jobs.jsonl"] * (count // OBJECTS)])
        for count in counts
    ]
    rates = [count / seconds for count, seconds in zip(counts, medians(min(rounds, 3), *runs), strict=True)]
    for count, rate, run in zip(counts, rates, runs, strict=True):
        yield f"{count:,} jobs through a pipe, --jobs 2: {rate:,.0f} a second; largest process {run.peak_mb:.0f} MB"
    yield f"  ratio of the rates: {rates[1] / rates[0]:.2f}"


def file(work, rounds):
    folder = loads.big_file(work)
    run = rpkicms(folder, 1, "object.sig", "--file", "big.bin")
    ours, theirs = medians(rounds, run, Contender([["openssl", "dgst", "-sha256", "big.bin"]], folder))
    run.feed = ["true"]
    run.run()
    yield f"A 2 GB file: {ours:.2f} s in {run.peak_mb:.0f} MB; openssl dgst {theirs:.2f} s; ratio {ours / theirs:.2f}"


def scaling(work, rounds):
    for what, count in ("checklist", 10_000), ("resources", 20_000), ("crl", 50_000):
        runs = [rpkicms(loads.scaled(work, what, n), 1, "object.sig") for n in (1, count, 10 * count)]
        base, small, large = medians(3 * rounds, *runs)
        yield (
            f"{what} entries, {count:,} to {10 * count:,}: {small:.3f} s to {large:.3f} s; "
            f"ratio {large / small:.1f}, or {(large - base) / (small - base):.1f} without the {base:.3f} s of one entry"
        )


def stages(work, rounds):
    for name, microseconds in breakdown.microseconds(loads.signed(work, "rsc", 100), rounds).items():
        yield f"{name}: {microseconds:.0f} µs"


ROWS = {row.__name__: row for row in (bulk, issuers, rsm, cold, million, file, scaling, stages)}


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks")
    parser.add_argument("rows", nargs="*", metavar="ROW", help=f"any of {', '.join(ROWS)} (default: all)")
    parser.add_argument("--rounds", type=int, default=5)
    # rpki-client gives up root before it reads, so the folder must be one that anybody can enter.
    parser.add_argument("--work", type=Path, default=Path(tempfile.gettempdir(), "rpkicms-benchmarks"))
    options = parser.parse_args()
    if unknown := set(options.rows) - set(ROWS):
        parser.error(f"no such row: {', '.join(unknown)}")
    if not shutil.which("rpki-client") and {"bulk", "issuers"} & set(options.rows or ROWS):
        parser.error("rpki-client is not on the PATH; Debian's package puts it in /usr/sbin")
    compileall.compile_dir(Path(package.__file__).parent, quiet=1)  # as an installation would have
    for name in options.rows or ROWS:
        for line in ROWS[name](options.work.absolute(), options.rounds):
            print(line, flush=True)


if __name__ == "__main__":
    main()
