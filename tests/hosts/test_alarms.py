"""A caller's alarm reaches the caller, wherever it finds us."""

import io
import os
import signal
import sys
import threading
import traceback
from functools import partial

import pytest

import rpkicms
from rpkicms import signing
from rpkicms.batch.feeds import prepare_job
from vectors import lab

from ..fetch.servers import Server
from ..support import ROOT, spawn


class SoftTimeLimitExceededError(Exception):
    pass


class AlarmError(OSError):
    pass


def lines_run_by(call):
    """Each line that the call runs in our package, or in os.path."""
    seen = {}

    def trace(frame, event, _):
        if event == "line":
            seen[frame.f_code.co_filename, frame.f_lineno] = None
        return trace if frame.f_code.co_filename.startswith((str(ROOT / "rpkicms"), "<frozen genericpath>")) else None

    traced(trace, call)
    return list(seen)


def traced(trace, call):
    earlier = sys.gettrace()
    sys.settrace(trace)
    try:
        return call()
    finally:
        sys.settrace(earlier)


def escapes(call, place, alarm, ring):
    """Whether an alarm at the first visit to that line reaches the caller. It does if the line is not reached."""
    raised = []

    def trace(frame, event, _):
        if event == "line" and frame.f_lineno == place[1]:
            raised.append(alarm)
            # Where the application's own objects are read, only a signal handler can be told from them.
            if any(caller.f_code is prepare_job.__code__ for caller, _ in traceback.walk_stack(frame)):
                ring(alarm)
            raise alarm
        return trace if frame.f_code.co_filename == place[0] else None

    try:
        traced(trace, call)
    except BaseException as error:
        return error is alarm
    return not raised


@pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning", "ignore::ResourceWarning")
@pytest.mark.parametrize("kind", [SoftTimeLimitExceededError, TimeoutError])
def test_an_alarm_at_any_line_of_a_batch_reaches_the_caller(world, here, kind, ring):
    world.revoke(5)
    world.publish()
    lab.write(here / "a.sig", world.member.rsc())
    jobs = [
        rpkicms.Job("a.sig", files="loa.txt", resources="192.0.2.0/24"),
        rpkicms.Job("a.sig", files_in="."),
        world.member.rsc(serial=5),
        lab.Ca("stranger").rsc(),
    ]

    def reasons():
        return [verdict.reason for verdict in world.verifier().verify_many(jobs)]

    expected = reasons()
    assert expected == [None, None, "path.revoked", "path.issuer.missing"]
    places = lines_run_by(reasons)
    assert len(places) > 1000
    assert [place for place in places if not escapes(reasons, place, kind(), ring)] == []
    assert reasons() == expected


@pytest.fixture
def ring():
    """Gives a function that has a signal handler raise the exception."""

    def raising(error):
        def handler(*_):
            raise error

        signal.signal(signal.SIGUSR1, handler)
        signal.raise_signal(signal.SIGUSR1)

    yield raising
    signal.signal(signal.SIGUSR1, signal.SIG_DFL)


@pytest.mark.parametrize(
    "error", [SoftTimeLimitExceededError(), TimeoutError(), AlarmError(), RuntimeError()], ids=repr
)
def test_only_what_a_stream_raises_itself_gets_a_record(world, ring, error):
    class Upload(io.RawIOBase):
        def __init__(self, fail):
            self.read = lambda _: fail(type(error)())

    def itself(error):
        raise error

    verifier = world.verifier()
    for job in lambda fail: Upload(fail), lambda fail: rpkicms.Job(world.member.rsc(), files={"loa.txt": Upload(fail)}):
        assert [verdict.reason for verdict in verifier.verify_many([job(itself)])] == ["input.unreadable"]
        with pytest.raises(type(error)):
            list(verifier.verify_many([job(ring)]))


def objects_that(fail):
    """Jobs with each kind of object that we call, made to fail when it is called."""

    class Rows:
        def __iter__(self):
            fail()

    class Names(dict):
        def items(self):
            fail()

    class Place:
        __fspath__ = __str__ = lambda _: fail()

    yield from ({key: Rows()} for key in ("files", "nameless", "digests", "audience", "resources"))
    yield from ({key: (fail() for _ in "x")} for key in ("files", "resources"))
    yield from ({"files": Names(a=b"")}, {"files": [Place()]}, {"files_in": Place()}, {"resources": [Place()]})


@pytest.mark.parametrize("processes", [1, 2])
@pytest.mark.parametrize("kind", [SoftTimeLimitExceededError, TimeoutError, RuntimeError])
def test_an_error_of_the_applications_own_objects_fails_only_their_job(world, ring, kind, processes):
    def fail():
        raise kind("the database has gone")

    verifier, der = world.verifier(), world.member.rsc()
    jobs = [rpkicms.Job(der, **arguments) for arguments in objects_that(fail)]
    *failed, last = verifier.verify_many([*jobs, der], processes=processes)
    assert last.valid and {(one.reason, "database has gone" in one.message) for one in failed} == {("job.syntax", True)}
    for arguments in objects_that(lambda: ring(kind())):
        with pytest.raises(kind):
            list(verifier.verify_many([rpkicms.Job(der, **arguments)], processes=processes))


def test_an_error_from_an_enum_is_no_alarm_although_the_default_handlers_are_enums(world):
    job = rpkicms.Job(world.member.rsc(), files=(signal.Handlers(77) for _ in "x"))
    assert next(world.verifier().verify_many([job])).reason == "job.syntax"


class Alarm:
    def __call__(self, *_):
        raise SoftTimeLimitExceededError


@pytest.mark.parametrize(
    "handler", [Alarm(), Alarm().__call__, partial(Alarm.__call__, None)], ids=["object", "method", "partial"]
)
def test_any_callable_may_be_the_alarms_handler(world, ring, handler):
    signal.signal(signal.SIGUSR1, handler)
    job = rpkicms.Job(world.member.rsc(), files=(signal.raise_signal(signal.SIGUSR1) for _ in "x"))
    with pytest.raises(SoftTimeLimitExceededError):
        list(world.verifier().verify_many([job]))


@pytest.mark.parametrize("error", [SoftTimeLimitExceededError(), TimeoutError(), AlarmError(5, "x")], ids=repr)
def test_an_alarm_while_a_ca_writes_is_no_signing_error(here, monkeypatch, error):
    def interrupted(*_):
        raise error

    monkeypatch.setattr(os, "fsync", interrupted)
    with pytest.raises(type(error)):
        signing.CertificateAuthority.create("ca", resources="AS1", uri="rsync://ca.example/repo")


def test_real_alarms_leave_no_lock_held(world):
    """In a process of its own, since a lock that is left held would hang this one."""
    script = f"""
import random, signal, threading, rpkicms
verifier = rpkicms.Verifier(tals={str(world.tal)!r}, caches={str(world.cache)!r})
def ring(*_):
    raise TimeoutError
signal.signal(signal.SIGALRM, ring)
for _ in range(3000):
    try:
        signal.setitimer(signal.ITIMER_REAL, random.uniform(1e-6, 2e-4))
        verifier.refresh()
        signal.setitimer(signal.ITIMER_REAL, 0)
    except TimeoutError:
        pass
other = threading.Thread(target=verifier.refresh, daemon=True)
other.start()
other.join(60)
assert not other.is_alive()
"""
    assert spawn("-c", script, command=[sys.executable]).status == 0


def test_an_alarm_ends_a_fetch(tmp_path):
    def handler(*_):
        raise TimeoutError

    earlier = signal.signal(signal.SIGUSR1, handler)
    with Server() as server:
        server.trouble = "stall"
        server.before = lambda _: signal.pthread_kill(threading.main_thread().ident, signal.SIGUSR1)
        anchor = lab.Ca("ta", base=f"rsync://127.0.0.1:{server.port}/repo/")
        verifier = rpkicms.Verifier(tals=anchor.tal(), fetch=rpkicms.Fetch(allow_private=True))
        with pytest.raises(TimeoutError):
            verifier.verify(anchor.rsc())
    signal.signal(signal.SIGUSR1, earlier)
