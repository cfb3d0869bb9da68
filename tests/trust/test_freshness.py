"""A change takes effect within one interval, or at once on `refresh`, wherever the work is done."""

import os
import queue
import signal
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context

import pytest

from rpkicms import Verifier
from rpkicms._ossl.crypto import X509Store
from vectors import lab

from ..support import reasons, refusal, run, spawn

EXECUTORS = {
    "threads": lambda: ThreadPoolExecutor(2),
    "forked": lambda: ProcessPoolExecutor(2, get_context("fork")),
    "spawned": lambda: ProcessPoolExecutor(2, get_context("spawn")),
}


@pytest.fixture(params=["here", "processes", *EXECUTORS])
def where(request):
    """The arguments of `verify_many` for each place in which it can work."""
    if request.param in EXECUTORS:
        with EXECUTORS[request.param]() as executor:
            yield {"executor": executor}
    else:
        yield {"processes": 1 if request.param == "here" else 2}


class Stream:
    """A batch that stays open."""

    def __init__(self, verifier, **options):
        self._jobs = queue.SimpleQueue()
        self._verdicts = verifier.verify_many(iter(self._jobs.get, None), **options)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._jobs.put(None)
        self._verdicts.close()

    def reasons(self, der):
        """For enough copies that every worker gets some."""
        for _ in range(20):
            self._jobs.put(der)
        return {next(self._verdicts).reason for _ in range(20)}


def revoke_the_object(world):
    world.revoke(5)
    world.publish()
    return "path.revoked"


def revoke_its_ca(world):
    world.anchor.revoked.add(world.member.serial)
    world.anchor.number += 1
    world.publish()
    return "path.revoked"


def remove_the_anchor(world):
    world.tal.write_bytes(lab.Ca("other").tal())
    return "path.anchor"


changes = pytest.mark.parametrize("change", [revoke_the_object, revoke_its_ca, remove_the_anchor])


@changes
def test_a_new_verifier_inherits_nothing_from_an_old_one(world, where, change):
    jobs = [world.member.rsc(serial=5)] * 20
    assert all(world.verifier().verify_many(jobs, **where))
    reason = change(world)
    assert set(reasons(world.verifier().verify_many(jobs, **where))) == {reason}


@changes
def test_a_refresh_reaches_a_running_batch(world, where, change):
    verifier, der = world.verifier(refresh_interval=1e6), world.member.rsc(serial=5)
    with Stream(verifier, **where) as stream:
        assert stream.reasons(der) == {None}
        reason = change(world)
        verifier.refresh()
        assert stream.reasons(der) == {reason}


@changes
@pytest.mark.parametrize("follow_clock", [False, True])
def test_a_running_batch_notices_within_one_interval(world, where, change, follow_clock, monkeypatch):
    der = world.member.rsc(serial=5)
    with Stream(world.verifier(refresh_interval=600), follow_clock=follow_clock, **where) as stream:
        assert stream.reasons(der) == {None}
        reason, monotonic = change(world), time.monotonic
        monkeypatch.setattr(time, "monotonic", lambda: monotonic() + 600)
        assert stream.reasons(der) == {reason}


def test_time_spent_asleep_counts_towards_the_interval(world, monkeypatch):
    verifier, der, wall = world.verifier(), world.member.rsc(serial=5), time.time
    assert verifier.verify(der)
    revoke_the_object(world)
    monkeypatch.setattr(time, "time", lambda: wall() + 60)
    assert refusal(verifier.verify, der).reason == "path.revoked"


def test_a_trust_file_that_is_a_pipe_is_read_once(world, where):
    reading, writing = os.pipe()
    os.write(writing, world.tal.read_bytes())
    os.close(writing)
    verifier = world.verifier(tals=f"/dev/fd/{reading}", refresh_interval=0)
    os.close(reading)
    assert set(reasons(verifier.verify_many([world.member.rsc()] * 40, **where))) == {None}


def test_the_command_takes_a_tal_from_a_pipe(world, tmp_path):
    sig = lab.write(tmp_path / "a.sig", world.member.rsc())
    options = ["--json", "--jobs", 2, "--tal", "/dev/stdin", "--cache", world.cache]
    assert spawn("verify", *[sig] * 600, *options, stdin=world.tal.read_bytes()).reasons == [None] * 600


def test_a_refresh_that_finds_no_change_checks_no_signature_again(world, validations):
    sibling = world.anchor.child("sibling")
    world.publish()
    verifier, jobs = world.verifier(), [world.member.rsc(), sibling.rsc()]
    assert all(verifier.verify_many(jobs)) and len(validations) == 3
    world.publish()  # the same contents, in files with a new time
    verifier.refresh()
    assert all(verifier.verify_many(jobs)) and len(validations) == 3
    revoke_the_object(world)
    verifier.refresh()
    assert all(verifier.verify_many(jobs)) and validations[3:] == [world.member.manifest_uri]


@pytest.mark.parametrize("source", ["cache", "loose"])
def test_a_file_rewritten_with_the_same_size_and_time_has_changed(world, source):
    world.revoke(4)
    world.publish()
    crl = world.path(world.member.crl_uri)
    verifier = world.verifier() if source == "cache" else Verifier(anchors=world.member.der, crls=crl)
    assert verifier.verify(world.member.rsc(serial=5))
    world.member.revoked = {5}
    for uri, der in world.member.own_files().items():
        before = world.path(uri).stat()
        assert len(der) == before.st_size
        with world.path(uri).open("r+b") as file:
            file.write(der)
        os.utime(world.path(uri), ns=(before.st_atime_ns, before.st_mtime_ns))
    verifier.refresh()
    assert refusal(verifier.verify, world.member.rsc(serial=5)).reason == "path.revoked"


@pytest.mark.parametrize(
    ("change", "reason"), [("revoked", "path.revoked"), ("narrowed", "path.resources"), ("unlisted", "mft.cert.listed")]
)
def test_a_change_high_on_a_path_reaches_all_below_it(world, change, reason):
    leaves = [world.member.child(f"a{n}").child(f"b{n}") for n in range(2)]
    world.publish()
    verifier, jobs = world.verifier(), [leaf.rsc() for leaf in leaves]
    assert all(verifier.verify_many(jobs))
    if change == "revoked":
        world.anchor.revoked.add(world.member.serial)
    elif change == "narrowed":
        world.member.der = lab.Ca("ta").child("member", "AS64511").der
    else:
        world.anchor.listed["member.cer"] = None
    world.anchor.write(world.cache, world.anchor.own_files())
    verifier.refresh()
    assert reasons(verifier.verify_many(jobs)) == [reason] * 2


def test_threads_that_need_one_ca_validate_it_once(world, validations, monkeypatch):
    validate, start = X509Store.verify_cms, threading.Barrier(16)
    monkeypatch.setattr(X509Store, "verify_cms", lambda *arguments: time.sleep(0.1) or validate(*arguments))
    verifier, der = world.verifier(), world.member.rsc()

    def verify(_):
        start.wait()
        return verifier.verify(der)

    with ThreadPoolExecutor(16) as threads:
        assert all(threads.map(verify, range(16)))
    assert validations == [world.anchor.manifest_uri, world.member.manifest_uri]


def test_an_expired_copy_of_the_anchor_does_not_stop_reuse(world, validations):
    lab.write(world.cache / "ta" / "old" / "ta.cer", lab.Ca("ta", lab.EVERYTHING, end=lab.PAST).der)
    verifier = world.verifier()
    assert all(verifier.verify(world.member.rsc(key=n)) for n in range(3))
    assert len(validations) == 2


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_fork_while_another_thread_validates_does_not_hang_the_child(world, monkeypatch):
    verifier, der, parent = world.verifier(), world.member.rsc(), os.getpid()
    validate, inside, forked = X509Store.verify_cms, threading.Event(), threading.Event()

    def held_up(*arguments):
        if os.getpid() == parent:
            inside.set()
            forked.wait(60)
        return validate(*arguments)

    monkeypatch.setattr(X509Store, "verify_cms", held_up)
    with ThreadPoolExecutor(1) as thread:
        verdict = thread.submit(verifier.verify, der)
        assert inside.wait(60)
        status = in_a_child(lambda: verifier.verify(der).to_json())
        forked.set()
    assert status == 0 and verdict.result()


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_nor_does_one_while_other_threads_are_in_libcrypto(world):
    verifier, der, stop = world.verifier(refresh_interval=0), world.member.rsc(), threading.Event()

    def work():
        while not stop.is_set():
            verifier.verify(der).to_json()

    with ThreadPoolExecutor(3) as threads:
        running = [threads.submit(work) for _ in range(3)]
        try:
            statuses = {in_a_child(lambda: verifier.verify(der).to_json()) for _ in range(30)}
        finally:
            stop.set()
    assert statuses == {0} and not any(one.exception() for one in running)


def in_a_child(work):
    """The exit status of a forked process that does the work. An alarm ends one that hangs."""
    if child := os.fork():
        return os.waitpid(child, 0)[1]
    status = 1
    try:
        signal.signal(signal.SIGALRM, signal.SIG_DFL)
        signal.alarm(30)
        work()
        status = 0
    finally:
        os._exit(status)


def test_a_record_says_whether_a_path_was_checked(world):
    path, trust = world.path(world.member.uri), ["--tal", world.tal, "--cache", world.cache]
    (whole,), (profile,) = (run("check", path, "--json", *options).records for options in (trust, ["--profile-only"]))
    assert whole["valid"] and whole["path_checked"]
    assert profile["valid"] and not profile["path_checked"]
    forged = refusal(world.verifier().verify, world.member.rsc(), files={"loa.txt": b"forged"}).verdict
    stray = refusal(world.verifier().verify, lab.Ca("other").rsc()).verdict
    assert forged.path_checked and not stray.path_checked
