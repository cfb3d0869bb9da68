"""--output, --resume and --retry: however a run is stopped, going on gives the file of an unbroken run."""

import json
import os
import resource
import shutil
import signal
import subprocess
import sys
import time
from base64 import b64encode
from functools import partial
from hashlib import sha256
from pathlib import Path
from random import Random

import pytest

from rpkicms.results.file import ResultsFile
from vectors import lab

from ..conftest import Hierarchy
from ..support import COMMAND, run, spawn
from ..trust.damage import flipped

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


@pytest.mark.parametrize(
    "more", [["--scheduler", ""], ["--tal", "absent.tal"], ["--batch", "empty"], ["--evidence", "cache"]]
)
def test_nothing_that_is_refused_before_the_first_job_touches_the_output(batch, more):
    arguments = batch(0 if "--evidence" in more else 12)
    Path("empty").write_text("# no job\n")
    assert run(*arguments, "--output", "out").status == 1
    before = contents()
    for name in "out", "new":
        assert run(*arguments, "--output", name, *more).status == 2 and contents() == before


def contents():
    return {path: path.read_bytes() for path in Path().iterdir() if path.is_file()}


@pytest.mark.parametrize("name", ["out.xlsx", "OUT.tsv", "out.jsonl"])
def test_a_name_that_promises_another_format_earns_a_warning(batch, name):
    assert ("will hold JSON" in run(*batch(), "--output", name).err) == (name != "out.jsonl")


# What is kept


class Changes:
    """Valid jobs, and for each part of a job and each option, a change that makes a fresh run refuse one."""

    def __init__(self, world, random, clock):
        self.world, self.random, self.clock = world, random, clock
        member = world.member
        self.der = member.rsc(
            entries=[("loa.txt", lab.LETTER), ("b.txt", b"b"), (None, b"c")], end=lab.PAST + 1000, serial=5
        )
        for name, data in {
            "a.sig": self.der,
            "b.txt": b"b",
            "c": b"c",
            "dir/loa.txt": lab.LETTER,
            "dir/b.txt": b"b",
        }.items():
            lab.write(Path(name), data)
        lab.write(Path("a.sme"), member.rsm())
        lab.write(Path("a.rta"), lab.rta(member, data=b"a\r\n"))
        lab.write(Path("unix.txt"), b"a\n")
        lab.write(Path("order-1"), lab.LETTER)
        digests = {"loa.txt": sha256(lab.LETTER).hexdigest(), "b.txt": sha256(b"b").hexdigest()}
        self.jobs = {
            "paths": {"object": "a.sig", "files": ["loa.txt", "b.txt"], "nameless": ["c"], "resources": "AS64496"},
            "bare": {"object": "a.sig"},
            "folder": {"object": "a.sig", "files_in": "dir"},
            "digests": {"object": "a.sig", "file_digests": digests, "digests": [sha256(b"c").hexdigest()]},
            "renamed": {"object": "a.sig", "file_as": {"loa.txt": "order-1"}},
            "carried": {"object_base64": encoded(self.der), "files_base64": {"b.txt": encoded(b"b")}},
            "message": {"object": "a.sme", "nameless": "loa.txt", "purpose": lab.PURPOSE, "audience": lab.AUDIENCE},
            "attestation": {"object": "a.rta", "files": "unix.txt", "canon": "text", "type": "rta"},
        }
        self.order = random.sample(sorted(self.jobs), len(self.jobs))
        self.options = {"--tal": [world.tal], "--cache": [world.cache]}

    def arguments(self):
        Path("jobs").write_text("".join(json.dumps(self.jobs[name] | {"id": name}) + "\n" for name in self.order))
        return [
            "verify",
            "--batch",
            "jobs",
            *(word for flag, values in self.options.items() for word in (flag, *values)),
        ]

    def flipped(self):
        return flipped(self.der, len(self.der) - self.random.randint(1, 200), self.random.randrange(8))

    def revoking(self):
        self.world.revoke(5)
        return self.world.member

    def all(self):
        def job(name, **parts):
            return lambda: self.jobs[name].update(parts)

        def option(flag, *values):
            return lambda: self.options.update({flag: [value() if callable(value) else value for value in values]})

        def on_disk(name, data):
            return lambda: Path(name).unlink() if data is None else Path(name).write_bytes(data)

        unix_digest = sha256(b"a\n").hexdigest()
        swapped = dict(zip(("b.txt", "loa.txt"), self.jobs["digests"]["file_digests"].values(), strict=True))
        return {
            "object": job("bare", object="b.txt"),
            "object on disk": on_disk("a.sig", self.flipped()),
            "object gone": on_disk("a.sig", None),
            "object_base64": job("carried", object_base64=encoded(self.flipped())),
            "files": job("bare", files=["order-1"]),
            "file on disk": on_disk("b.txt", b"B"),
            "file gone": on_disk("c", None),
            "file in a folder": on_disk("dir/b.txt", b"B"),
            "line ends": on_disk("loa.txt", lab.LETTER.replace(b"\n", b"\r\n")),
            "files_in": job("folder", files_in="cache"),
            "nameless": job("paths", nameless=["b.txt"]),
            "file_digests": job("digests", file_digests=swapped),
            "digests": job("digests", digests=["00" * 32]),
            "file_as": job("renamed", file_as={"b.txt": "order-1"}),
            "files_base64": job("carried", files_base64={"b.txt": encoded(b"B")}),
            "resources": job("paths", resources="AS64497"),
            "purpose": job("message", purpose="1.2.3"),
            "audience": job("message", audience="AS1"),
            "a digest for the file": job("attestation", files=None, file_digests={"unix.txt": unix_digest}),
            "canon": job("attestation", canon="raw"),
            "type": job("attestation", type="rsc"),
            "--tal": option("--tal", lambda: lab.write(Path("other.tal"), lab.Ca("other").tal())),
            "the TAL on disk": on_disk(self.world.tal, lab.Ca("other").tal()),
            "--at": option("--at", lab.PAST + 1001),
            "the clock": lambda: self.clock.__setitem__(0, lab.PAST + 1001),
            "--cache": option("--cache", "dir"),
            "--crl": option("--crl", lambda: lab.write(Path("new.crl"), self.revoking().crl())),
            "--require": option("--require", "files"),
            "--resources": option("--resources", "AS1"),
            "--type": option("--type", "rsc"),
            "--file": option("--file", "unix.txt"),
            "--rsm-type": option("--rsm-type", "1.2.3"),
        }


def encoded(data):
    return b64encode(data).decode()


@pytest.mark.parametrize("seed", range(2))
def test_no_change_to_a_job_or_an_option_goes_unnoticed(tmp_path, monkeypatch, seed):
    random, clock = Random(seed), [0]
    monkeypatch.setattr(time, "time", lambda: clock[0])
    names = None
    while names != []:
        clock[0], folder = lab.PAST, tmp_path / str(len(names or ()))
        monkeypatch.chdir(lab.write(folder / "loa.txt", lab.LETTER).parent)
        changes, output = Changes(Hierarchy(folder), random, clock), random.choice(["out.json", "out.csv"])
        names = names or list(changes.all())
        assert run(*changes.arguments(), "--output", output).status == 0
        assert "8 kept, 0 verified now" in run(*changes.arguments(), "--output", output, "--resume", "--jobs", 1).err
        before, name = Path(output).read_bytes(), names.pop()
        changes.all()[name]()
        assert run(*changes.arguments(), "--output", f"fresh-{output}").status == 1, name
        fresh = Path(f"fresh-{output}").read_bytes()
        resumed = run(*changes.arguments(), "--output", output, "--resume")
        is_verified_again = name in ("the clock", "--cache", "--crl")
        assert (resumed.status, Path(output).read_bytes()) == ((1, fresh) if is_verified_again else (2, before)), name
        assert run(*changes.arguments(), "--output", output, "--retry").status == 1, name
        assert Path(output).read_bytes() == fresh, name


@pytest.mark.parametrize(
    ("lax", "stern"),
    [
        ([], ["--strict"]),
        (["--strict", "--tolerate", "cms.attrs.signingtime"], ["--strict"]),
        (["--any-name"], []),
        (["--no-manifests"], []),
        (["--at", lab.PAST], []),
    ],
    ids=str,
)
def test_what_was_valid_under_a_laxer_option_is_not_kept(batch, lax, stern):
    arguments = [*batch(1), "--output", "out"]
    run(*arguments, *lax)
    assert run(*arguments, *lax, "--resume").status == 1 and run(*arguments, *stern, "--resume").status == 2


def test_a_valid_record_is_kept_only_on_the_word_of_digests_that_were_made_for_it(batch):
    arguments = [*batch(), "--output", "out", "--resume"]
    run(*arguments)
    whole, digests = Path("out").read_bytes(), Path(".out.rpkicms-digests")
    for damage in (
        lambda: Path("out").write_bytes(whole.replace(b'"AS64496"', b'"AS64497"')),
        digests.unlink,
        lambda: digests.write_bytes(digests.read_bytes()[1:]),
    ):
        assert "(13 kept, 0 verified now" in run(*arguments).err
        damage()
        assert "(8 kept, 5 verified now" in run(*arguments).err and Path("out").read_bytes() == whole


def test_a_job_that_reads_a_pipe_is_verified_again(batch):
    arguments = (
        "verify",
        "a.sig",
        "--file-as",
        "loa.txt",
        "/dev/stdin",
        *batch()[3:],
        "--output",
        "out",
        "--resume",
        "--jobs",
        1,
    )
    assert [spawn(*arguments, stdin=letter).status for letter in (lab.LETTER, lab.LETTER, b"forged")] == [0, 0, 1]


def test_a_record_that_lapses_while_the_jobs_come_through_a_pipe_is_not_kept(world, here):
    now = int(time.time())
    lab.write(here / "a.sig", world.member.rsc(end=now + 1000))
    arguments = "verify", "--batch", "-", "--tal", world.tal, "--cache", world.cache, "--output", "out", "--resume"
    jobs = b'{"object": "a.sig"}\n' * 2
    assert spawn(*arguments, stdin=jobs).status == 0
    later_after_one = f"""
import sys, time
from rpkicms import cli
from rpkicms.cli.text.summary import Tally
Tally.add_kept = lambda *_: setattr(time, "time", lambda: {now + 1001})
sys.exit(cli.main())
"""
    assert spawn(*arguments, stdin=jobs, command=[sys.executable, "-c", later_after_one]).status == 1
    assert [json.loads(line)["reason"] for line in Path("out").read_text().splitlines()] == [None, "path.expired"]


def test_an_output_may_have_a_long_name(batch):
    arguments = [*batch(1), "--output", "o" * 255, "--retry"]
    run(*arguments)
    assert "(1 kept, 1 verified now" in run(*arguments).err


def test_an_output_in_a_folder_that_cannot_be_written_is_resumed_unless_a_record_must_change(batch, monkeypatch):
    arguments = [*batch(), "--output", "out", "--resume"]
    run(*arguments)
    whole, access = Path("out").read_bytes(), os.access
    monkeypatch.setattr(os, "access", lambda path, mode: mode != os.W_OK and access(path, mode))
    for old, new, status in (b"", b"", 1), (b'"AS64496"', b'"AS64497"', 70):
        Path(".out.rpkicms-digests").unlink()
        Path("out").write_bytes(whole.replace(old, new))
        outcome = run(*arguments)
        assert (outcome.status, Path("out").read_bytes()) == (status, whole.replace(old, new))
    assert "its folder cannot be written" in outcome.err


# --retry


@pytest.fixture
def outage(world, batch):
    """Gives the arguments of a batch whose first run found a repository missing, and the file of an unbroken run."""

    def arguments(form, count):
        words = [*batch(count), form, "--output", "out"]
        # An invalid record is kept, so it must not tell of the outage.
        jobs, invalid = Path("jobs"), '"a.sig", "files": "loa.txt", "resources": "AS1"'
        jobs.write_text(jobs.read_text().replace(invalid, '"loa.txt"'))
        run(*words)
        whole, repository = Path("out").read_bytes(), world.path(world.member.repository)
        shutil.rmtree(repository)
        assert "may pass later; run the same command with --retry" in run(*words).err
        world.publish()
        return words, whole

    return arguments


@pytest.mark.parametrize("form", ["--json", "--csv"])
def test_only_retry_runs_the_undetermined_jobs_again(outage, form):
    arguments, whole = outage(form, 10)
    failed = Path("out").read_bytes()
    Path("out").chmod(0o640)
    assert "(11 kept, 0 verified now" in run(*arguments, "--resume").err and Path("out").read_bytes() == failed
    retried = run(*arguments, "--retry")
    assert "(2 kept, 9 verified now" in retried.err and "--retry" not in retried.err
    assert Path("out").read_bytes() == whole and Path("out").stat().st_mode & 0o777 == 0o640
    assert "(6 kept, 5 verified now" in run(*arguments, "--retry").err
    assert sorted(name for name in os.listdir() if "out" in name) == [".out.rpkicms-digests", "out"]


def test_retry_runs_an_invalid_job_again_once_its_letter_is_replaced(batch):
    arguments = [*batch(1), "--output", "out", "--retry"]
    Path("jobs").write_text('{"object": "a.sig", "files": "loa.txt"}\n')
    Path("loa.txt").write_bytes(b"the wrong letter")
    assert run(*arguments).status == 1 and "1 kept" in run(*arguments).err
    Path("loa.txt").write_bytes(lab.LETTER)
    assert run(*arguments).status == 0


def test_retry_runs_a_job_again_whose_object_was_not_yet_valid(batch, world, monkeypatch):
    arguments = [*batch(1), "--output", "out", "--retry"]
    lab.write(Path("a.sig"), world.member.rsc(start=lab.PAST + 100))
    Path("jobs").write_text('{"object": "a.sig"}\n')
    for now, reason in (lab.PAST, "path.notyetvalid"), (lab.PAST + 100, None):
        monkeypatch.setattr(time, "time", lambda now=now: now)
        run(*arguments)
        assert json.loads(Path("out").read_text())["reason"] == reason


def test_retry_drops_no_record_when_the_list_is_cut_short(outage):
    arguments, _ = outage("--json", 10)
    Path("jobs").write_text("".join(Path("jobs").read_text().splitlines(keepends=True)[:5]))
    before = contents()
    assert run(*arguments, "--retry").status == 2 and contents() == before


KILLING = """
import os, signal, sys
from rpkicms import cli
left, number = map(int, sys.argv[1:3])
def counted(function):
    def call(*arguments, **options):
        global left
        left -= 1
        if left == 0:
            if function is write:
                write(arguments[0], arguments[1][: len(arguments[1]) // 2])
            os.kill(os.getpid(), number)
        return function(*arguments, **options)
    return call
write = os.write
for name in "write", "ftruncate", "replace", "fsync", "unlink":
    setattr(os, name, counted(getattr(os, name)))
sys.exit(cli.main(sys.argv[3:]))
"""


@pytest.mark.parametrize(("form", "flag"), [("--json", "--retry"), ("--csv", "--retry"), ("--csv", "--resume")])
def test_a_run_that_is_killed_at_any_step_leaves_whole_records_and_can_be_finished(outage, form, flag):
    (arguments, whole), random = outage(form, 10), Random(form + flag)
    lines = (
        whole.splitlines(keepends=True) if flag == "--resume" else Path("out").read_bytes().splitlines(keepends=True)
    )
    known = set(lines) | set(whole.splitlines(keepends=True))
    Path("out").write_bytes(b"".join(lines[:7]))
    start, statuses = contents(), set()
    for step in random.sample(range(1, 70), 12):
        for path, data in start.items():
            path.write_bytes(data)
        number = random.choice([signal.SIGKILL, signal.SIGKILL, signal.SIGTERM])
        statuses.add(spawn(step, int(number), *arguments, flag, command=[sys.executable, "-c", KILLING]).status)
        left = [line for line in Path("out").read_bytes().splitlines(keepends=True) if line.endswith(b"\n")]
        assert len(left) >= 7 and set(left) <= known, step
        assert run(*arguments, flag).status == 1 and Path("out").read_bytes() == whole, step
    assert -signal.SIGKILL in statuses


def test_a_full_disk_costs_a_retry_nothing(outage):
    def small_disk():
        signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
        resource.setrlimit(resource.RLIMIT_FSIZE, (9000, 9000))

    arguments, whole = outage("--json", 40)
    before = contents()
    assert spawn(*arguments, "--retry", preexec_fn=small_disk).status == 70 and contents() == before
    assert run(*arguments, "--retry", "--jobs", 2).status == 1 and Path("out").read_bytes() == whole


def test_the_digests_of_a_job_are_the_same_in_every_process(world, here):
    lab.write(here / "a.sme", world.member.rsm())
    audiences = [lab.AUDIENCE, *(f"AS{number}" for number in range(1, 6))]
    job = {"object": "a.sme", "nameless": "loa.txt", "purpose": lab.PURPOSE, "audience": audiences}
    Path("jobs").write_text(json.dumps(job))
    common = [word for audience in audiences for word in ("--audience", audience)]
    arguments = "verify", "--batch", "jobs", "--tal", world.tal, "--cache", world.cache, "--output", "out", "--resume"
    runs = [spawn(*arguments, *common, env=os.environ | {"PYTHONHASHSEED": seed}) for seed in "12"]
    assert [one.status for one in runs] == [0, 0] and "1 kept" in runs[1].err


@pytest.mark.parametrize("more", [[], ["--retry"], ["--recheck"]], ids=str)
@pytest.mark.parametrize("moment", ["append", "finish"])
@pytest.mark.parametrize("accident", ["deleted", "replaced", "written back"])
def test_an_output_that_another_program_has_changed_fails_the_run(batch, monkeypatch, accident, moment, more):
    go_on = getattr(ResultsFile, moment)

    def edited(self, *arguments):
        path = Path(self._opened_as)
        if path.exists() and (earlier := path.read_bytes()):
            if accident != "written back":
                path.unlink()
            if accident != "deleted":
                path.write_bytes(earlier[:10] if accident == "written back" else earlier)
        go_on(self, *arguments)

    monkeypatch.setattr(ResultsFile, moment, edited)
    outcome = run(*batch(), "--output", "out.json", *more)
    assert outcome.status == 70 and "another program has changed, moved or deleted out.json" in outcome.err


def test_an_output_that_is_named_by_its_descriptor_can_be_gone_on_with(batch):
    run(*batch(4), "--output", "out.json")
    lab.write(Path("-gone.sig"), Path("a.sig").read_bytes())
    with open("out.json", "r+b") as file:
        assert run(*batch(6), "--output", f"/dev/fd/{file.fileno()}", "--retry").status == 1
    assert len(Path("out.json").read_text().splitlines()) == 7
