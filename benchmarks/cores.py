"""How many cores a batch can use: in the library, as a command, on Dask and on threads."""

import json
import os
import statistics
import subprocess
import sys
import time
from pathlib import Path

from . import loads
from .loads import OBJECTS
from .timing import rpkicms, warm

CALLER = Path(__file__).with_name("caller.py")


def _calling(python, folder, *arguments):
    """Gives the caller's wall time and processor time for the batch. It fails unless every verdict is valid."""
    return json.loads(subprocess.check_output([python, CALLER, *map(str, arguments)], cwd=folder))


def _medians(rounds, measure):
    return [statistics.median(column) for column in zip(*(measure() for _ in range(rounds)), strict=True)]


def _ceiling(who, alone, share):
    each = f"{1e6 * alone / OBJECTS:.0f} µs a job in one process, and {1e6 * share / OBJECTS:.1f} µs with workers"
    return f"{who}: {each}; it can keep {alone / share:.1f} workers busy"


def _processor_time(pid):
    """Of all its threads, and none of its children."""
    user, system = Path(f"/proc/{pid}/stat").read_text().rpartition(") ")[2].split()[11:13]
    return (int(user) + int(system)) / os.sysconf("SC_CLK_TCK")


def _own_time(contender):
    with open(output := contender.folder / "output", "wb") as out:
        process = subprocess.Popen(contender.command, stdout=out, stderr=subprocess.DEVNULL, cwd=contender.folder)
    os.waitid(os.P_PID, process.pid, os.WEXITED | os.WNOWAIT)
    seconds = _processor_time(process.pid)
    if process.wait() or contender.accepted(output) != contender.expected:
        raise SystemExit(f"{contender.command[:3]} did not accept every object")
    return seconds


def _command_time(folder, *arguments, jobs=2):
    """Without that of a run with one object."""
    every, one = (
        _own_time(rpkicms(folder, count, *inputs, *arguments, jobs=jobs))
        for count, inputs in ((OBJECTS, ["--batch", "jobs.jsonl"]), (1, ["objects/00000.sig"]))
    )
    return every - one


def cores(work, rounds):
    folder = loads.signed(work, "rsc", 100)
    warm(folder)
    for jobs, who in ("paths", "A caller of verify_many"), ("jobs", "The same, with a Job and a file for each"):
        times = _medians(rounds, lambda: [_calling(sys.executable, folder, jobs, count)[1] for count in (1, 2)])  # noqa: B023
        yield _ceiling(who, *times)
    times = _medians(rounds, lambda: [_command_time(folder, jobs=count) for count in (1, 2)])
    yield _ceiling("The command, with a job list", *times)
    yield _on_threads("Where sys.executable is not Python", sys.executable, folder, rounds)


def _on_threads(where, python, folder, rounds):
    one, two = _medians(rounds, lambda: [_calling(python, folder, "paths", count, "frozen")[0] for count in (1, 2)])
    return f"{where}: one thread {one:.2f} s; two {two:.2f} s; ratio {one / two:.2f}"


def free_threads(work, rounds):
    pythons = Path(__file__).parent.parent / "build" / "pythons"
    python = pythons / "python-freethreading" / "python" / "bin" / "python"
    if not python.exists():
        yield "Free-threaded Python: not measured, because `make test-pythons` has not installed it"
        return
    folder = loads.signed(work, "rsc", 100)
    warm(folder)
    yield _on_threads("Free-threaded Python", python, folder, rounds)


def dask(work, rounds):
    folder = loads.signed(work, "rsc", 100)
    warm(folder)
    (found := folder / "scheduler.json").unlink(missing_ok=True)
    local = "--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0", "--scheduler-file", found
    roles = ("scheduler", "--port", "0"), *[("worker", "--nthreads", "1", "--no-nanny")] * 2
    processes = [
        subprocess.Popen(
            [sys.executable, "-m", f"distributed.cli.dask_{role}", *more, *local], stderr=subprocess.DEVNULL
        )
        for role, *more in roles
    ]

    def measure():
        alone, before = _command_time(folder, jobs=1), _processor_time(processes[0].pid)
        command = _command_time(folder, "--scheduler", json.loads(found.read_text())["address"])
        return alone, command, _processor_time(processes[0].pid) - before

    try:
        while not found.exists() and processes[0].poll() is None:
            time.sleep(0.1)
        alone, command, scheduler = _medians(rounds, measure)
    finally:
        for process in processes:
            process.kill()
            process.wait()
    yield _ceiling("The command on Dask", alone, command)
    yield _ceiling("Dask's scheduler", alone, scheduler)
