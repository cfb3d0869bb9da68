"""Times whole processes, in turn."""

import json
import os
import re
import shutil
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import rpkicms as package
from rpkicms.profile import uris

RPKICMS = str(Path(sys.executable).with_name("rpkicms"))
SID = Path(sys.executable).parent.parent  # what .ci/unpack-sid has made
RPKI_CLIENT = str(SID / "bin" / "rpki-client")


@dataclass
class Contender:
    """`accepted` counts the objects that the command's output calls valid."""

    command: list[str]
    folder: Path
    expected: int = 0
    accepted: Callable[[Path], int] = lambda _: 0
    one_core: bool = True
    feed: list[str] | None = None  # a command whose output is piped in
    watch_memory: bool = False
    peak_mb: float = 0
    status: int = 0
    before: Callable[[], None] = lambda: None  # is not timed

    def run(self):
        self.before()
        output, errors = self.folder / "output", self.folder / "errors"
        core = {max(os.sched_getaffinity(0))}
        pin = (lambda: os.sched_setaffinity(0, core)) if self.one_core else None
        began = time.perf_counter()
        feeder = self.feed and subprocess.Popen(self.feed, stdout=subprocess.PIPE, cwd=self.folder)
        stdin = feeder.stdout if feeder else subprocess.DEVNULL
        with open(output, "wb") as out, open(errors, "wb") as err:
            process = subprocess.Popen(
                self.command, stdin=stdin, stdout=out, stderr=err, cwd=self.folder, preexec_fn=pin
            )
        while self.watch_memory and process.poll() is None:  # only in the long runs
            self.peak_mb = max(self.peak_mb, _peak_mb(process.pid))
            time.sleep(0.05)
        if process.wait() != self.status:
            raise SystemExit(f"{self.command[:3]} failed: see {errors}")
        seconds = time.perf_counter() - began
        if feeder:
            feeder.communicate()
        if (count := self.accepted(output)) != self.expected:
            raise SystemExit(f"{self.command[:3]} accepted {count} objects of {self.expected}")
        output.unlink()
        return seconds


def _peak_mb(pid):
    """Of the largest among a process and its children."""
    try:
        own = int(re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{pid}/status").read_text())[1]) / 1000
        children = [c for task in Path(f"/proc/{pid}/task").iterdir() for c in (task / "children").read_text().split()]
        return max([own, *map(_peak_mb, children)])
    except OSError, TypeError:
        return 0


def _valid_records(output, manifests=True):
    """With all that should have been checked: the path, its manifests, and a ROA's payload."""
    with open(output, "rb") as lines:
        return sum(
            record["valid"]
            and record["path_checked"]
            and (record["manifests_checked"] == manifests or record["type"] == "ta-cert")
            and (record["content"] is not None) == record["object"].endswith(".roa")
            for record in map(json.loads, lines)
        )


def rpkicms(folder, expected, *arguments, jobs=1, command="verify", **options):
    words = [RPKICMS, command, "--json", "--tal", "ta.tal", "--cache", "cache", "--jobs", str(jobs), *arguments]
    accepted = partial(_valid_records, manifests="--no-manifests" not in arguments)
    return Contender(words, folder, expected, accepted, jobs == 1, **options)


def fetching(folder, expected, *arguments, **options):
    """It keeps what it fetches in `fetched`. A record with a warning about that does not count."""
    words = [RPKICMS, "verify", "--json", "--tal", "ta.tal", "--fetch", "--fetch-allow-private", "--require", "fresh"]
    command = [*words, "--fetch-cache", "fetched", *arguments]
    return Contender(command, folder, expected, _valid_records, one_core=False, **options)


def rpki_client(folder):
    objects = sorted(f"objects/{name}" for name in os.listdir(folder / "objects"))
    command = [RPKI_CLIENT, "-j", "-d", "cache", "-t", "ta.tal", "-f", *objects]
    return Contender(command, folder, len(objects), lambda out: out.read_bytes().count(b'"validation": "OK"'))


def rpki_client_offline(folder, roas, cores, **options):
    """A whole run with no network. It tidies its cache, so it gets a copy."""
    if not (folder / "theirs").exists():
        shutil.copytree(folder / "cache", folder / "theirs.draft" / "cache")
        (folder / "theirs.draft" / "out").mkdir()
        if os.geteuid() == 0:  # it gives up root
            subprocess.run(["chown", "-R", "_rpki-client", folder / "theirs.draft"], check=True)
        (folder / "theirs.draft").rename(folder / "theirs")

    def accepted(_):
        result = folder / "theirs" / "out" / "json"
        counts = json.loads(result.read_text())["metadata"]
        result.unlink()
        return counts["roas"] - counts["failedroas"] - counts["invalidroas"]

    command = [RPKI_CLIENT, "-n", "-p", str(cores), "-j", "-d", "theirs/cache", "-t", "ta.tal", "theirs/out"]
    return Contender(command, folder, roas, accepted, one_core=cores == 1, **options)


def bare_loop(folder):
    """It is told each object's issuer, which the others must find."""
    sources, program, pairs = Path(package.__file__).parent / "_ossl" / "csrc", folder / "bare-loop", folder / "pairs"
    files = [Path(__file__).with_name("bare_loop.c"), sources / "context.c"]
    subprocess.run([os.environ.get("CC", "cc"), "-O2", "-I", sources, *files, "-lcrypto", "-o", program], check=True)
    names = sorted(os.listdir(folder / "objects"))
    if not pairs.exists():
        issuers = (package.inspect(folder / "objects" / name)["certificates"][0]["issuer_uris"][0] for name in names)
        lines = [f"cache/{'/'.join(uris.segments(uri))} objects/{n}\n" for uri, n in zip(issuers, names, strict=True)]
        pairs.write_text("".join(lines))
    (loader,) = SID.glob("root/usr/lib/*/ld-linux*.so.*")
    command = [str(loader), "--library-path", str(loader.parent), str(program)]
    return Contender(
        command, folder, len(names), lambda out: out.read_text().split().count("valid"), feed=["cat", "pairs"]
    )


def warm(folder):
    """Brings a load into the page cache, so that whoever runs first does not wait for the disk."""
    subprocess.run(["find", folder, "-type", "f", "-exec", "cat", "{}", "+"], stdout=subprocess.DEVNULL, check=True)


def medians(rounds, *contenders):
    """Taking turns spreads the machine's changes of pace over all of them."""
    for folder in {contender.folder for contender in contenders}:
        warm(folder)
    times = [[contender.run() for contender in contenders] for _ in range(rounds)]
    return [statistics.median(column) for column in zip(*times, strict=True)]
