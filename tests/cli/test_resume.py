"""--output and --resume: however a run is stopped, going on gives the file of an unbroken run."""

import json
import os
import resource
import signal
import subprocess
import time
from base64 import b64encode
from functools import partial
from hashlib import sha256
from pathlib import Path
from random import Random

import pytest

from vectors import lab

from ..support import COMMAND, run, spawn

IDS = ["=1+1", "é;-x", 'a "b"\n', 7, None, {"k": [1]}, "'quoted"]


@pytest.fixture
def batch(world, here):
    """The arguments for a list with valid, invalid, malformed and unchecked jobs."""
    lab.write(here / "a.sig", world.member.rsc())
    kinds = [
        {"object": "a.sig", "files": "loa.txt", "resources": "AS64496"},
        {"object": "a.sig", "files": "loa.txt", "resources": "AS1"},
        {"object": "a.sig"},
        {"object": "-gone.sig"},
        {"object": "a.sig", "resources": "nonsense"},
    ]

    def arguments(count=12):
        lines = [json.dumps(kinds[n % 5] | {"id": IDS[n] if n < len(IDS) else n}) for n in range(count)]
        Path("jobs").write_text("\n".join([*lines, "{torn", ""]))
        return ["verify", "--batch", "jobs", "--tal", world.tal, "--cache", world.cache]

    return arguments


def without_time(summary):
    return [line.partition(" (")[0] for line in summary.splitlines()]


@pytest.mark.parametrize("name", ["out.json", "out.csv"])
def test_a_file_cut_anywhere_is_made_whole(batch, name):
    arguments = [*batch(), "--output", name]
    unbroken = run(*arguments)
    whole = Path(name).read_bytes()
    assert (unbroken.status, unbroken.out) == (1, "")
    assert whole.decode() == run(*batch(), f"--{name.rpartition('.')[2]}").out
    line_ends = [place for place, byte in enumerate(whole) if byte == ord("\n")]
    for size in [0, 1, 2, *line_ends, *(end + 1 for end in line_ends), *Random(1).sample(range(len(whole)), 10)]:
        Path(name).write_bytes(whole[:size] + b"\0" * (size % 3))
        resumed = run(*arguments, "--resume")
        assert Path(name).read_bytes() == whole
        assert (resumed.status, without_time(resumed.err)) == (1, without_time(unbroken.err))


def stopped(arguments, number, size):
    """Sends a signal once the output has grown beyond this size. The list stays open, so the run cannot end first."""
    command = [*COMMAND, *("-" if word == "jobs" else str(word) for word in arguments)]
    heed_sigint = partial(signal.signal, signal.SIGINT, signal.SIG_DFL)  # a job in the background inherits SIG_IGN
    with subprocess.Popen(command, stdin=subprocess.PIPE, stderr=subprocess.PIPE, preexec_fn=heed_sigint) as process:
        process.stdin.write(Path("jobs").read_bytes())
        process.stdin.flush()
        while process.poll() is None and not (os.path.exists("out") and os.path.getsize("out") > size):
            time.sleep(0.001)
        process.send_signal(number)
        return process.wait(120), process.stderr.read().decode()


@pytest.mark.parametrize(("form", "jobs"), [("--json", 1), ("--csv", 2)])
def test_a_run_that_is_killed_again_and_again(batch, form, jobs):
    arguments = [*batch(600), form, "--jobs", jobs, "--output", "out", "--resume"]
    run(*arguments)
    whole = Path("out").read_bytes()
    os.remove("out")
    for size in sorted(Random(jobs).sample(range(len(whole)), 3)):
        assert stopped(arguments, signal.SIGKILL, size)[0] == -signal.SIGKILL
    assert run(*arguments).status == 1 and Path("out").read_bytes() == whole


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_gives_the_summary_so_far_and_how_to_go_on(batch, number):
    status, printed = stopped([*batch(300), "--output", "out"], number, 20_000)
    assert status == 128 + number
    assert " inputs: " in printed and "the same command with --resume" in printed


def test_a_full_disk_leaves_whole_records(batch):
    def small_disk():
        signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
        resource.setrlimit(resource.RLIMIT_FSIZE, (9000, 9000))

    arguments = [*batch(40), "--output", "out"]
    outcome = spawn(*arguments, preexec_fn=small_disk)
    part = Path("out").read_bytes()
    assert outcome.status == 70 and "--resume" in outcome.err and part.endswith(b"}\n")
    assert outcome.err.startswith(f"{len(part.splitlines())} inputs")
    run(*arguments, "--resume")
    assert Path("out").read_text() == run(*batch(40), "--json").out


@pytest.mark.parametrize("form", ["--json", "--csv"])
@pytest.mark.parametrize(
    ("old", "new", "more"),
    [
        ('"=1+1"', '"other"', []),
        ("-gone.sig", "b.sig", []),
        ("{torn\n", "", []),
        ('"AS64496"', '"AS64496, AS64497"', []),
        ('"loa.txt"', '"other.txt"', []),
        ("", "", ["--require", "files"]),
        ("", "", ["--files-in", "."]),
        ("", "", ["--type", "rta"]),
        ("", "", ["--purpose", "1.2.3"]),
        ("", "", ["--audience", "AS1"]),
    ],
)
def test_the_records_of_other_jobs_are_left_alone(batch, form, old, new, more):
    arguments = [*batch(), form, "--output", "out"]
    run(*arguments)
    before = Path("out").read_bytes()
    Path("jobs").write_text(Path("jobs").read_text().replace(old, new))
    outcome = run(*arguments, "--resume", *more)
    assert outcome.status == 2 and "does not hold the records of these jobs" in outcome.err
    assert Path("out").read_bytes() == before


@pytest.mark.parametrize("form", ["--json", "--csv"])
@pytest.mark.parametrize("content", [b"my notes", b"my notes\n", b"[]\n", b'{"object": 1}\n', b"\xff\n"])
def test_another_kind_of_file_is_left_alone(batch, form, content):
    Path("out").write_bytes(content)
    assert run(*batch(), form, "--output", "out", "--resume").status == 2
    assert Path("out").read_bytes() == content


@pytest.mark.parametrize(
    "more", [["--resume"], ["--output", "out", "--resume", "--only-failed"], ["--output", "jobs"], ["--output", "."]]
)
def test_what_cannot_work_is_refused(batch, more):
    arguments = batch()
    before = Path("jobs").read_bytes()
    assert run(*arguments, *more).status == 2 and Path("jobs").read_bytes() == before


def test_an_audit_does_not_check_its_own_output(world):
    arguments = "check", world.cache, "--cache", world.cache, "--tal", world.tal
    expected = run(*arguments, "--json").out
    output = world.path(world.member.manifest_uri).with_name("audit.json")
    assert run(*arguments, "--output", output).status == 0
    output.write_text(expected[: len(expected) // 2])
    assert run(*arguments, "--output", output, "--resume").status == 0 and output.read_text() == expected


@pytest.mark.parametrize("form", ["--json", "--csv"])
@pytest.mark.parametrize("key", ["object_base64", "files_base64", "file_digests"])
def test_what_a_job_carries_must_be_what_was_verified(batch, world, form, key):
    def job(key_name, letter):
        return {
            "object_base64": b64encode(world.member.rsc(key=key_name)).decode(),
            "files_base64": {"loa.txt": b64encode(letter).decode()},
            "file_digests": {"loa.txt": sha256(letter).hexdigest()},
        }

    arguments = [*batch(), form, "--output", "out", "--resume"]
    Path("jobs").write_text(json.dumps(job("ee", lab.LETTER)))
    assert run(*arguments).status == run(*arguments).status == 0
    Path("jobs").write_text(json.dumps(job("ee", lab.LETTER) | {key: job("another", b"forged")[key]}))
    assert run(*arguments).status == 2


def test_a_check_of_form_does_not_stand_for_a_whole_one(world, here):
    assert run("check", world.cache, "--profile-only", "--output", "out").status == 0
    assert (
        run("check", world.cache, "--cache", world.cache, "--tal", world.tal, "--output", "out", "--resume").status == 2
    )


def test_neither_an_input_nor_the_last_output_is_lost_by_a_slip(batch):
    arguments = batch()
    assert run(*arguments, "--files-in", ".", "--output", "loa.txt").status == 2
    run(*arguments, "--output", "out")
    before = Path("out").read_bytes()
    Path("jobs").write_text("object,Remarks\na.sig,x\n")
    assert run(*arguments, "--output", "out").status == 2
    assert (Path("out").read_bytes(), Path("loa.txt").read_bytes()) == (before, lab.LETTER)
