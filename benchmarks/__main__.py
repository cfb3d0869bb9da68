"""Prints the rows of docs/performance.md: `make benchmark [ROWS=...]`."""

import argparse
import compileall
import cProfile
import json
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import rpkicms as package
from vectors import lab

from . import loads
from .cores import cores, dask, free_threads
from .fetching import fetch, fetch_scaling, sheet, sheet_scaling
from .loads import OBJECTS
from .shapes import shapes
from .timing import RPKI_CLIENT, RPKICMS, Contender, bare_loop, medians, rpki_client, rpki_client_offline, rpkicms, warm


def _against_rpki_client(theirs, ours):
    return f"{ours:.2f} s; rpki-client {theirs:.2f} s; {theirs / ours:.2f} times its rate"


def bulk(work, rounds):
    folder = loads.signed(work, "rsc", 100)
    ours = [rpkicms(folder, OBJECTS, "objects", jobs=jobs) for jobs in (1, 2)]
    theirs, one, two, loop = medians(rounds, rpki_client(folder), *ours, bare_loop(folder))
    for name, seconds in ("--jobs 1", one), ("--jobs 2", two), ("a bare C loop", loop):
        yield f"20,000 RSCs under 100 CAs, {name}: {_against_rpki_client(theirs, seconds)}"


def issuers(work, rounds):
    """`rpki-client -f` decodes the CRL above again for each new CA, and does not look at manifests."""
    folders = {0: loads.signed(work, "rsc", 3000, 3000), 2000: loads.signed(work, "rsc", 3000, 3000, 2000)}
    for revoked, folder in folders.items():
        runs = rpkicms(folder, 3000, "objects"), rpkicms(folder, 3000, "objects", "--no-manifests")
        theirs, *ours = medians(rounds, rpki_client(folder), *runs)
        for how, seconds in zip(("", ", --no-manifests"), ours, strict=True):
            load = f"3,000 RSCs under 3,000 CAs, {revoked:,} serials on the CRL above{how}"
            yield f"{load}: {_against_rpki_client(theirs, seconds)}"


def _checking(work, cas, roas, cores, **options):
    """Gives rpki-client and rpkicms, each with that many cores."""
    folder, files = loads.repository(work, cas, roas), cas * (roas + 3) + 6
    ours = rpkicms(folder, files, "cache/rpki.example", command="check", jobs=cores, **options)
    return rpki_client_offline(folder, cas * roas, cores, **options), ours


def repository(work, rounds):
    for count in 1, 2:
        theirs, ours = medians(min(rounds, 3), *_checking(work, 5500, 7, count))
        yield f"5,500 CAs with 7 ROAs each, --jobs {count} and -p {count}: {_against_rpki_client(theirs, ours)}"


def world(work, rounds):
    peer, check = _checking(work, 55_000, 1, cores=1, watch_memory=True)
    theirs, ours = medians(1, peer, check)
    yield f"55,000 CAs with one ROA each, --jobs 1 and -p 1: {_against_rpki_client(theirs, ours)}"
    yield f"  largest process {check.peak_mb:.0f} MB; rpki-client {peer.peak_mb:.0f} MB"


def stranger(work, rounds):
    """An issuer that is not where its child says is sought in the whole cache, once in a run."""
    folder = loads.repository(work, 55_000, 1)
    lab.write(folder / "stranger.sig", lab.Ca("stranger").rsc())
    unknown = rpkicms(folder, 1, "stranger.sig")
    unknown.status, unknown.accepted = (
        1,
        lambda output: json.loads(output.read_text())["reason"] == "path.issuer.missing",
    )
    known = rpkicms(folder, 1, "cache/rpki.example/hosted/m0/0.roa", command="check")
    lost, found = medians(min(rounds, 3), unknown, known)
    yield f"One object over a cache of 55,000 CAs: {lost:.2f} s with an unknown issuer, {found:.2f} s with a known one"


def _verify_all(verifier, paths):
    if sum(map(bool, verifier.verify_many(paths))) != len(paths):
        raise SystemExit("the benchmark's objects are not all valid")


def calls(work, rounds):
    """Unlike times, these do not vary. The second batch finds its CAs validated already."""
    folder = loads.signed(work, "rsc", 3000, 3000)
    paths = sorted(map(str, (folder / "objects").iterdir()))
    verifier = package.Verifier(tals=folder / "ta.tal", caches=folder / "cache", refresh_interval=1e9)
    counts = []
    for _ in range(2):
        with cProfile.Profile() as profile:
            _verify_all(verifier, paths)
        in_python = [entry.callcount for entry in profile.getstats() if not isinstance(entry.code, str)]
        counts.append(sum(in_python) / len(paths))
    with_ca, without_ca = counts
    yield f"Python calls: {without_ca:.0f} for an RSC, and {with_ca - without_ca:.0f} more for a CA"


def refresh(work, rounds):
    """Inside one process: what each CA adds to a batch, when it is new and when a refresh has found no change."""
    folder = loads.signed(work, "rsc", 3000, 3000)
    warm(folder)
    paths, shares = sorted(map(str, (folder / "objects").iterdir())), []
    for _ in range(rounds):
        verifier = package.Verifier(tals=folder / "ta.tal", caches=folder / "cache", refresh_interval=1e9)
        seconds = []
        for refreshing in False, True, False:
            if refreshing:
                verifier.refresh()
            began = time.perf_counter()
            _verify_all(verifier, paths)
            seconds.append(time.perf_counter() - began)
        cold, refreshed, warm_run = seconds
        shares.append(((refreshed - warm_run) / cold, (refreshed - warm_run) / (cold - warm_run), refreshed / cold))
    added, of_cas, whole = (statistics.median(column) for column in zip(*shares, strict=True))
    yield f"A refresh that finds no change adds {added:.0%} of a cold start to 3,000 RSCs under 3,000 CAs"
    yield f"  the CAs alone then take {of_cas:.0%} of what they took at first, and the whole batch {whole:.0%}"


def rsm(work, rounds):
    batches = [rpkicms(loads.signed(work, kind, 100), OBJECTS, "--batch", "jobs.jsonl") for kind in ("rsc", "rsm")]
    checklists, messages = medians(rounds, *batches)
    yield f"Each with its file: RSCs {checklists:.2f} s; RSMs {messages:.2f} s; ratio {messages / checklists:.2f}"


def cold(work, rounds):
    folder = loads.big_parent(work)
    bare = Contender([sys.executable, "-I", "-c", "import argparse, json, hashlib"], folder)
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
    ours, theirs = medians(rounds, run, Contender(["openssl", "dgst", "-sha256", "big.bin"], folder))
    run.watch_memory = True
    run.run()
    yield f"A 2 GB file: {ours:.2f} s in {run.peak_mb:.0f} MB; openssl dgst {theirs:.2f} s; ratio {ours / theirs:.2f}"


def scaling(work, rounds):
    def growing(what, count):
        if what == "CRLs in a folder":
            return rpkicms(loads.flat(work, count), count, "crls", "--cert", "certificates", command="check")
        return rpkicms(loads.scaled(work, what.split()[0].lower(), count), 1, "object.sig")

    for what, count in (
        ("Checklist entries", 10_000),
        ("Resources", 20_000),
        ("CRL entries", 50_000),
        ("CRLs in a folder", 300),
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
        ("An RSC with a CA of its own", loads.signed(work, "rsc", 3000, 3000), "verify", "objects"),
        ("A repository file", loads.repository(work, 5500, 7), "check", "cache/rpki.example"),
    ):
        command = [sys.executable, Path(__file__).with_name("breakdown.py"), *arguments]
        warm(folder)
        printed = subprocess.check_output(command, cwd=folder, text=True)
        yield f"{name}, in µs: {printed.strip()}"


ROWS = {
    row.__name__: row
    for row in (
        *(bulk, issuers, repository, world, fetch, fetch_scaling, sheet, sheet_scaling),
        *(cores, free_threads, dask, shapes, stranger, calls, refresh, rsm, cold, million, file, scaling, stages),
    )
}


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks")
    parser.add_argument("rows", nargs="*", metavar="ROW", help=f"any of {', '.join(ROWS)} (default: all)")
    parser.add_argument("--rounds", type=int, default=5)
    # rpki-client gives up root before it reads, so the folder must be one that anybody can enter.
    parser.add_argument("--work", type=Path, default=Path(tempfile.gettempdir(), "rpkicms-benchmarks"))
    options = parser.parse_args()
    if unknown := set(options.rows) - set(ROWS):
        parser.error(f"no such row: {', '.join(unknown)}")
    if not Path(RPKI_CLIENT).exists():
        parser.error("run this with `make benchmark`, which puts both programs on the same OpenSSL")
    if b"libcrypto.so.3" not in Path(RPKI_CLIENT).read_bytes():
        parser.error("rpki-client now needs another libcrypto than the binding does, so the two cannot be compared")
    compileall.compile_dir(Path(package.__file__).parent, quiet=1)  # as an installation would have
    for command in [RPKI_CLIENT, "-V"], [RPKICMS, "--version"], [sys.executable, "--version"]:
        subprocess.run(command, check=True)
    for name in options.rows or ROWS:
        for line in ROWS[name](options.work.absolute(), options.rounds):
            print(line, flush=True)


if __name__ == "__main__":
    main()
