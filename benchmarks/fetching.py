"""The rows that fetch, from a registry 100 ms away."""

import csv
import os
import shutil
import sys
from functools import partial

from vectors import lab

from . import loads
from .network import BASE, distant_server
from .timing import RPKICMS, Contender, fetching, medians

_FROM_PYTHON = """
import glob, rpkicms
fetch = rpkicms.Fetch(directory="fetched", allow_private=True)
verifier = rpkicms.Verifier(tals="ta.tal", fetch=fetch, require="fresh")
print(sum(v.valid and v.manifests_checked for v in verifier.verify_many(sorted(glob.glob("objects/*")))))
"""


def _emptying(folder):
    return partial(shutil.rmtree, folder, ignore_errors=True)


def _plain_rsync(folder, count, *arguments):
    def copied(_):
        return sum(path.is_file() for path in (folder / "plain").rglob("*"))

    command = ["rsync", *arguments, "plain/"]
    return Contender(command, folder, count, copied, one_core=False, before=_emptying(folder / "plain"))


def _traffic(relay, contender):
    relay.reset()
    contender.run()
    return relay.connections, relay.most_at_once, relay.bytes


def fetch(work, rounds):
    folder, rounds = loads.distant(work, 1000), min(rounds, 3)
    forget = _emptying(folder / "fetched")
    in_python = [sys.executable, "-c", _FROM_PYTHON]
    batches = {
        "nothing stored": fetching(folder, 1000, "objects", before=forget),
        "the same again": fetching(folder, 1000, "objects"),
        "nothing stored, --jobs 2": fetching(folder, 1000, "objects", "--jobs", "2", before=forget),
        "nothing stored, through a pipe": fetching(
            folder, 1000, "--batch", "-", feed=["find", "objects", "-type", "f"], before=forget
        ),
        "nothing stored, verify_many": Contender(
            in_python, folder, 1000, lambda out: int(out.read_text()), one_core=False, before=forget
        ),
    }
    with distant_server(folder) as relay:
        plain, *ours = medians(rounds, _plain_rsync(folder, 3000, "--files-from=members", BASE), *batches.values())
        yield f"Plain rsync of the files of 1,000 CAs, in one connection: {plain:.2f} s"
        for (name, batch), seconds in zip(batches.items(), ours, strict=True):
            connections, at_once, _ = _traffic(relay, batch)
            yield (
                f"1,000 RSCs under 1,000 CAs, {name}: {seconds:.2f} s; {seconds / plain:.1f} times that; "
                f"{connections} connections, {at_once} at a time"
            )
        first, again = (fetching(folder, 1, "objects/00000.sig", **how) for how in ({"before": forget}, {}))
        plain, *ours = medians(rounds, _plain_rsync(folder, 1, f"{BASE}ta.cer"), first, again)
        yield f"Plain rsync of one file: {plain:.2f} s"
        for name, one, seconds in zip(("nothing stored", "its path stored"), (first, again), ours, strict=True):
            connections, _, size = _traffic(relay, one)
            yield (
                f"One RSC, {name}: {seconds:.2f} s; {seconds / plain:.1f} times that; "
                f"{connections} connections, {size / 1000:,.0f} kB"
            )


def fetch_scaling(work, rounds):
    results = []
    for count in 1000, 10_000:
        folder = loads.distant(work, count)
        forget = _emptying(folder / "fetched")
        batch = fetching(folder, count, "objects", "--jobs", "1", before=forget, watch_memory=True)
        with distant_server(folder):
            results.append((*medians(1, batch), batch.peak_mb))
        yield f"{count:,} RSCs under {count:,} CAs, nothing stored: {results[-1][0]:.1f} s in {batch.peak_mb:.0f} MB"
    (few_seconds, few_mb), (seconds, mb) = results
    yield f"  ratio of the times {seconds / few_seconds:.1f}, and of the memory {mb / few_mb:.1f}"


_SHEET_COLUMNS = "id=Order", "object=Signature", "files=Letter", "resources=Prefix", "resources=ASN"


def _sheet_command(folder, count, signatures, *arguments, **options):
    """Writes a sheet, and gives the manual's command for it. All that it has written is checked."""
    rows = (f"order-{n},Customer {n},192.0.2.0/24,64496,loa.txt,{signatures(n)}\n" for n in range(count))
    (folder / "customers.csv").write_text("Order,Customer,Prefix,ASN,Letter,Signature\n" + "".join(rows))
    (folder / "loa.txt").write_bytes(lab.LETTER)

    def accepted(printed):
        counts = [_valid_rows(folder / "results.csv", "outcome")]
        counts += [_valid_rows(folder / "checked.csv", "rpkicms outcome")] if "--report" in arguments else []
        counts += [len(list(folder.glob("evidence/order-*/record.json")))] if "--evidence-in" in arguments else []
        return 0 if printed.read_bytes() else min(counts)

    words = [RPKICMS, "verify", "--batch", "customers.csv", *(w for one in _SHEET_COLUMNS for w in ("--column", one))]
    words += ["--require", "files", "--require", "addresses", "--require", "fresh", "--tal", "ta.tal"]
    return Contender(
        [*words, "--output", "results.csv", *arguments], folder, count, accepted, one_core=False, **options
    )


def _valid_rows(path, column):
    with open(path, encoding="utf-8-sig", newline="") as file:
        return sum(row[column] == "valid" for row in csv.DictReader(file))


def _disk_bytes(paths):
    """A file with several links counts once."""
    return sum({status.st_ino: 512 * status.st_blocks for status in map(os.lstat, paths)}.values())


def sheet(work, rounds):
    folder, rounds = loads.distant(work, 1000), min(rounds, 3)

    def start_afresh():
        for name in "fetched", "evidence":
            shutil.rmtree(folder / name, ignore_errors=True)
        (folder / "results.csv").unlink(missing_ok=True)

    fetch = "--fetch", "--fetch-allow-private", "--fetch-cache", "fetched"
    command = partial(_sheet_command, folder, 1000, "objects/{:05}.sig".format, *fetch)
    more = "--report", "checked.csv", "--evidence-in", "evidence"
    bare, first = (command("--retry", *options, before=start_afresh) for options in ((), more))
    plain = _plain_rsync(folder, 3000, "--files-from=members", BASE)
    with distant_server(folder) as relay:
        seconds = medians(rounds, plain, bare, first, command("--recheck", "--quiet", *more))
        connections, _, _ = _traffic(relay, first)
    copying, without, with_all, nightly = seconds
    yield (
        f"A sheet of 1,000 letters, with --report and --evidence-in: {with_all:.2f} s; {with_all / without:.1f} times "
        f"the {without:.2f} s without them; {connections} connections"
    )
    registry = _disk_bytes(folder.glob("evidence/order-0/*/repo/ta/registry/ca.*"))
    each = (_disk_bytes((folder / "evidence").rglob("*")) - registry) / 1000
    yield f"  its evidence: {registry / 1000:,.0f} kB for the registry's files, and {each / 1000:.0f} kB a letter"
    yield f"  the nightly command: {nightly:.2f} s; {nightly / copying:.1f} times the {copying:.2f} s of plain rsync"


def sheet_scaling(work, rounds):
    """From a cache. The sheet names each of the 1,000 signatures many times."""
    folder, results = loads.distant(work, 1000), []
    for count in 10_000, 100_000:
        command = partial(_sheet_command, folder, count, lambda n: f"objects/{n % 1000:05}.sig", "--cache", "cache")
        plain = command("--jobs", "2", watch_memory=True)
        nightly = command("--jobs", "2", "--recheck", "--quiet", "--report", "checked.csv", watch_memory=True)
        before, after = medians(1, plain, nightly)
        results.append(after)
        yield (
            f"{count:,} jobs, with --recheck and --report: {after:.1f} s in {nightly.peak_mb:.0f} MB; "
            f"without them {before:.1f} s in {plain.peak_mb:.0f} MB"
        )
    yield f"  ratio of the times {results[1] / results[0]:.1f}"
