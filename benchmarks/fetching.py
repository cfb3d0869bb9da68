"""The rows that fetch, from a registry 100 ms away."""

import shutil
import sys
from functools import partial

from . import loads
from .network import BASE, distant_server
from .timing import Contender, fetching, medians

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
