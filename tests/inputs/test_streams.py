"""A demand is never used up or lost, and an input that fails costs no other its record."""

import gzip
import io
import json
import os
import threading
from hashlib import sha256

import pytest

from rpkicms import Job
from rpkicms.inputs import signed_files
from rpkicms.rules.violations import ValidationError
from vectors import lab

from ..support import TRUST, reasons, refusal, spawn, vector

GOOD = str(vector("rsc/valid"))
processes = pytest.mark.parametrize("processes", [1, 2])


@processes
@pytest.mark.parametrize(
    ("field", "value", "reason"),
    [
        ("files", "forged/loa.txt", "rsc.file.hash"),
        ("nameless", b"forged", "rsc.file.hash"),
        ("digests", sha256(b"forged").hexdigest(), "rsc.file.hash"),
        ("resources", "AS1", "job.resources"),
    ],
)
def test_a_job_with_a_generator_demands_the_same_each_time(verifier, here, field, value, reason, processes):
    lab.write(here / "forged" / "loa.txt", b"forged")
    job = Job(GOOD, **{field: (one for one in [value])})
    assert reasons(verifier.verify_many([job, job], processes=processes)) == [reason] * 2
    assert reasons(verifier.verify_many([job], processes=processes)) == [reason]


class Watched:
    """Like a progress bar around a generator."""

    def __init__(self, some):
        self.total, self.rest = len(some), iter(some)

    def __len__(self):
        return self.total

    def __iter__(self):
        yield from self.rest


@pytest.mark.parametrize("make", [iter, lambda some: (one for one in some), lambda some: map(str, some), Watched])
def test_an_iterator_that_another_call_has_used_up_is_refused(verifier, here, make):
    files = make([str(lab.write(here / "forged" / "loa.txt", b"forged"))])
    assert refusal(verifier.verify, GOOD, files=files).reason == "rsc.file.hash"
    again = refusal(verifier.verify, GOOD, files=files)
    assert again.reason == "job.syntax" and "used up" in again.message


def test_an_iterator_that_fails_half_way_does_not_pass_for_a_shorter_one(verifier, here):
    def files():
        yield "loa.txt"
        raise OSError("the listing failed")

    job = Job(GOOD, files=files())
    assert reasons(verifier.verify_many([job, job])) == ["job.syntax"] * 2


def _pipe(data):
    reading, writing = os.pipe()
    os.write(writing, data)
    os.close(writing)
    return open(reading, "rb")


@processes
@pytest.mark.parametrize("make", [io.BytesIO, _pipe], ids=["seekable", "pipe"])
def test_a_stream_that_was_read_to_its_end_is_not_taken_for_an_empty_file(world, make, processes):
    with make(b"forged") as stream:
        job = Job(world.member.rsc(entries=[("empty", b"")]), files={"empty": stream})
        first, second = world.verifier().verify_many([job, job], processes=processes)
    assert (first.reason, second.reason) == ("rsc.file.hash", "input.unreadable")
    assert "already been read" in second.message


def test_a_stream_that_the_caller_left_at_its_end_is_refused_and_an_empty_one_is_not(world):
    der, written = world.member.rsc(entries=[("empty", b"")]), io.BytesIO()
    written.write(b"forged")
    assert refusal(world.verifier().verify, der, files={"empty": written}).reason == "input.unreadable"
    assert world.verifier().verify(der, files={"empty": io.BytesIO()})


def test_one_job_cannot_spoil_a_large_stream_for_others(monkeypatch):
    monkeypatch.setattr(signed_files, "_HINT_BYTES", 3)
    shared = signed_files.SignedFile(io.BytesIO(b"letter"))
    digest = shared.digest()
    with pytest.raises(ValidationError, match="only once"):
        shared.digest("text")
    assert shared.digest() == digest == sha256(b"letter").digest()


def test_a_pipe_that_two_objects_share_is_read_once(world, tmp_path):
    sig = lab.write(tmp_path / "a.sig", world.member.rsc(entries=[(None, b"")]))
    line = json.dumps({"object": str(sig), "nameless": "/dev/stdin"}) + "\n"
    jobs, trust = lab.write(tmp_path / "jobs", 2 * line.encode()), ["--tal", world.tal, "--cache", world.cache]
    outcome = spawn("verify", sig, sig, "--nameless", "/dev/stdin", "--json", *trust, stdin=b"forged")
    assert outcome.reasons == ["rsc.file.hash"] * 2
    outcome = spawn("verify", "--batch", jobs, "--json", *trust, stdin=b"forged")
    assert outcome.reasons == ["rsc.file.hash", "input.unreadable"]


@processes
@pytest.mark.parametrize("role", ["object", "file"])
def test_a_stream_that_raises_gets_its_own_record(verifier, processes, role):
    cut = gzip.GzipFile(fileobj=io.BytesIO(gzip.compress(os.urandom(5000))[:-100]))
    jobs = [GOOD] * 3 + [cut if role == "object" else Job(GOOD, files={"loa.txt": cut})] + [GOOD] * 26
    assert reasons(verifier.verify_many(jobs, processes=processes)) == [None] * 3 + ["input.unreadable"] + [None] * 26


@processes
def test_all_verdicts_come_out_while_the_iterator_waits(verifier, processes):
    all_came, waited = threading.Event(), []

    def jobs():
        yield from [GOOD] * 20
        waited.append(all_came.wait(60))

    verdicts = verifier.verify_many(jobs(), processes=processes)
    assert all(next(verdicts) for _ in range(20))
    all_came.set()
    assert list(verdicts) == [] and waited == [True]


@pytest.mark.parametrize("jobs", [1, 2])
@pytest.mark.parametrize("name", ["/dev/stdin", "/dev/fd/0", "/proc/self/fd/0", "link"])
def test_a_job_on_a_pipe_cannot_swallow_later_ones(here, jobs, name):
    os.symlink("/dev/stdin", "link")
    lines = [{"object": name}, {"object": GOOD, "nameless": name}, *[{"object": GOOD}] * 2000]
    piped = "".join(json.dumps(line) + "\n" for line in lines).encode()
    outcome = spawn("verify", "--batch", "-", "--json", "--jobs", jobs, *TRUST, stdin=piped)
    assert outcome.reasons == ["input.unreadable"] * 2 + [None] * 2000
