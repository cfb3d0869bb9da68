"""Times whole processes, in turn."""

import json
import os
import re
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

RPKICMS = str(Path(sys.executable).with_name("rpkicms"))


@dataclass
class Contender:
    """Its commands run at the same time. `accepted` counts the objects that an output file calls valid."""

    commands: list[list[str]]
    folder: Path
    expected: int = 0
    accepted: Callable[[Path], int] = lambda _: 0
    one_core: bool = True
    feed: list[str] | None = None  # a command whose output is piped in
    peak_mb: float = 0

    def run(self):
        outputs = [self.folder / f"output-{n}" for n in range(len(self.commands))]
        core = {max(os.sched_getaffinity(0))}
        pin = (lambda: os.sched_setaffinity(0, core)) if self.one_core else None
        began = time.perf_counter()
        feeder = self.feed and subprocess.Popen(self.feed, stdout=subprocess.PIPE, cwd=self.folder)
        running = []
        for command, output in zip(self.commands, outputs, strict=True):
            with open(output, "wb") as out, open(output.with_suffix(".err"), "wb") as err:
                stdin = feeder.stdout if feeder else subprocess.DEVNULL
                running.append(
                    subprocess.Popen(command, cwd=self.folder, stdin=stdin, stdout=out, stderr=err, preexec_fn=pin)
                )
        peaks = [0.0]
        for process in running:
            while feeder and process.poll() is None:  # memory is watched only in the long runs
                peaks.append(_peak_mb(process.pid))
                time.sleep(0.05)
            if process.wait():
                raise SystemExit(f"{process.args[:3]} failed: see {outputs[0].with_suffix('.err')}")
        seconds = time.perf_counter() - began
        if feeder:
            feeder.communicate()
        self.peak_mb = max(self.peak_mb, *peaks)
        if (count := sum(map(self.accepted, outputs))) != self.expected:
            raise SystemExit(f"{self.commands[0][:3]} accepted {count} objects of {self.expected}")
        for output in outputs:
            output.unlink()
        return seconds


def _peak_mb(pid):
    """Of the largest among a process and its children."""
    try:
        own = int(re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{pid}/status").read_text())[1]) / 1000
        children = [c for task in Path(f"/proc/{pid}/task").iterdir() for c in (task / "children").read_text().split()]
        return max([own, *map(_peak_mb, children)])
    except (OSError, TypeError):
        return 0


def _valid_records(output):
    with open(output, "rb") as lines:
        return sum(record["valid"] and record["manifests_checked"] for record in map(json.loads, lines))


def rpkicms(folder, expected, *arguments, jobs=1, feed=None):
    command = [RPKICMS, "verify", "--json", "--tal", "ta.tal", "--cache", "cache", "--jobs", str(jobs), *arguments]
    return Contender([command], folder, expected, _valid_records, jobs == 1, feed)


def rpki_client(folder, processes=1):
    names = sorted(f"objects/{name}" for name in os.listdir(folder / "objects"))
    commands = [
        ["rpki-client", "-j", "-d", "cache", "-t", "ta.tal", "-f", *names[n::processes]] for n in range(processes)
    ]
    return Contender(
        commands, folder, len(names), lambda out: out.read_bytes().count(b'"validation": "OK"'), processes == 1
    )


def medians(rounds, *contenders):
    """Taking turns spreads the machine's changes of pace over all of them."""
    times = [[contender.run() for contender in contenders] for _ in range(rounds)]
    return [statistics.median(column) for column in zip(*times, strict=True)]
