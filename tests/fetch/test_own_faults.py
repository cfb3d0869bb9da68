"""A healthy server has revoked a checklist that our stored files still accept. No trouble of ours makes it valid."""

# ruff: noqa: F811

import errno
import fcntl
import itertools
import json
import os
import resource
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import threading
import time
from functools import partial
from pathlib import Path

import pytest

from rpkicms.fetch import rsync
from rpkicms.fetch.attempts import Attempts
from rpkicms.support import atomic
from vectors import lab

from ..support import COMMAND, needs, spawn
from .servers import names  # noqa: F401
from .test_fetch import failures, remote  # noqa: F401

pytestmark = needs(shutil.which("rsync"), "rsync")

LARGE = range(1 << 100, (1 << 100) + 1000)  # Serials that make a CRL of 30 kB, for which rsync gets a basis file.


@pytest.fixture
def revoked(remote):
    """The checklist, after it has been verified once and then revoked."""
    remote.member.revoked = set(LARGE)
    remote.publish()
    der = remote.member.rsc(serial=5)
    assert remote.verifier().verify(der)
    remote.member.revoked, remote.member.number = {5, *LARGE, *(serial << 1 for serial in LARGE)}, 2
    remote.publish()
    return der


def verdict_of(verifier, der):
    return next(verifier.verify_many([der]))


def command_for(remote, der, *more):
    sig, cache = lab.write(remote.folder / "a.sig", der), remote.folder / "fetched"
    return (
        "verify",
        sig,
        "--json",
        "--tal",
        remote.tal,
        "--fetch",
        "--fetch-allow-private",
        "--fetch-cache",
        cache,
        *more,
    )


@pytest.mark.parametrize("room", [0, 1000, 20_000, 45_000])
def test_a_disk_without_room_for_the_new_crl(remote, revoked, room):
    small_disk = partial(resource.setrlimit, resource.RLIMIT_FSIZE, (room, room))
    # Only root could raise the limit again for rsync, and must not.
    program = "import resource, sys; del resource.prlimit; from rpkicms import cli; sys.exit(cli.main())"
    outcome = spawn(*command_for(remote, revoked), command=[sys.executable, "-Bc", program], preexec_fn=small_disk)
    (record,) = outcome.records
    assert (record["outcome"], record["retryable"]) == ("undetermined", True)
    assert "File too large" in record["message"] or "rsync failed with status 11" in record["message"]
    assert verdict_of(remote.verifier(), revoked).reason == "path.revoked"


@pytest.fixture
def in_place_of_rsync(tmp_path, monkeypatch):
    """Takes a shell script, in which $RSYNC is the real one."""

    def install(script):
        lines = f'#!/bin/sh\nRSYNC={shutil.which("rsync")}\n[ "$1" = --daemon ] && exec $RSYNC "$@"\n'
        # A script may delete files, so it runs nowhere but in this test's folder.
        lines += f'case $(pwd -P) in "{tmp_path.resolve()}"/*) ;; *) exit 99 ;; esac\n{script}\n'
        lab.write(tmp_path / "bin" / "rsync", lines.encode()).chmod(0o755)
        monkeypatch.setenv("PATH", f"{tmp_path / 'bin'}:{os.environ['PATH']}")

    return install


@pytest.mark.parametrize(
    "script",
    [
        "exit 0",
        "exit 12",
        "kill -9 $$",
        'exec $RSYNC --dry-run "$@"',
        '$RSYNC "$@"; rm -r ./*; exit 23',
        '$RSYNC "$@"; rm -r ./*; exit 12',
        '$RSYNC "$@"; rm -r ./*; kill -9 $$',
    ],
)
def test_an_rsync_that_ends_unexplained(remote, revoked, in_place_of_rsync, script):
    in_place_of_rsync(script)
    verdict = verdict_of(remote.verifier(), revoked)
    assert (verdict.outcome, verdict.retryable) == ("undetermined", True) and "could not be fetched" in verdict.message


@pytest.mark.parametrize("signal_number", [9, 19], ids=["killed", "stopped"])
@pytest.mark.parametrize("after", [0, 1, 2, 3])
def test_an_rsync_that_is_killed_or_stopped_on_its_way(remote, revoked, monkeypatch, signal_number, after):
    """`after` counts the times that the server has spoken."""
    popen, note, processes = rsync.subprocess.Popen, rsync.Relay._note, {}

    def starting(command, **options):
        process = popen(command, **options)
        processes[threading.get_ident()] = process
        return process

    def noting(relay, data):
        relay.spoken = getattr(relay, "spoken", -1) + 1
        if relay.spoken == after:
            os.killpg(processes[threading.get_ident()].pid, signal_number)
        note(relay, data)

    monkeypatch.setattr(rsync.subprocess, "Popen", starting)
    monkeypatch.setattr(rsync.Relay, "_note", noting)
    monkeypatch.setattr(rsync, "_SECONDS_TO_END", 0.1)
    verdict = verdict_of(remote.verifier(timeout=0.5), revoked)
    assert verdict.outcome == "undetermined" or verdict.reason == "path.revoked"


def test_a_transfer_that_reaches_a_limit(remote, revoked, monkeypatch):
    monkeypatch.setattr(rsync, "BYTES_FOR_A_CONNECTION", 500)
    verdict = verdict_of(remote.verifier(), revoked)
    assert verdict.outcome == "undetermined" and "over 500 bytes" in verdict.message


@pytest.mark.parametrize("meanwhile", ["the server waits", "the server hangs up"])
def test_a_run_that_is_paused_for_longer_than_the_timeout_and_a_run_beside_it(remote, revoked, meanwhile):
    has_connected, is_paused = threading.Event(), threading.Event()
    remote.server.before = lambda _: has_connected.set() or is_paused.wait(60)
    remote.server.troubles = ["down"] if "hangs up" in meanwhile else []
    command = [*COMMAND, *map(str, command_for(remote, revoked, "--fetch-timeout", 2))]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as paused:
        assert has_connected.wait(60)
        paused.send_signal(signal.SIGSTOP)
        is_paused.set()
        time.sleep(2.2)
        try:
            beside = verdict_of(remote.verifier(timeout=2), revoked)
        finally:
            paused.send_signal(signal.SIGCONT)
        record = json.loads(paused.stdout.read())
    assert [beside.reason, record["reason"]] == ["path.revoked"] * 2
    assert not failures(remote.verifier(timeout=2).verify(remote.other.rsc()))


@pytest.mark.parametrize("stored_time", ["none", "another"])
def test_a_file_system_that_cannot_store_the_time_of_a_basis_file(remote, revoked, monkeypatch, stored_time):
    utime, served = os.utime, remote.server.root / "ta/member/ca.crl"
    monkeypatch.setattr(os, "utime", lambda path, *_: stored_time == "another" and utime(path, (1e9, 1e9)))
    whole = served.read_bytes()
    served.unlink()
    assert "No such file" in failures(verdict_of(remote.verifier(), revoked))[0]
    served.write_bytes(whole)
    assert verdict_of(remote.verifier(), revoked).reason == "path.revoked"


def test_a_basis_file_is_never_taken_for_one_that_has_come(remote, revoked, in_place_of_rsync):
    # The file system forgets the time after it was checked, and the CRL then does not come.
    in_place_of_rsync('find .. -type f -exec touch {} +; $RSYNC --exclude="ca.*" "$@"')
    verdict = verdict_of(remote.verifier(), revoked)
    assert verdict.outcome == "undetermined" and "could not be fetched" in verdict.message


OPERATIONS = {
    "write": (errno.ENOSPC, [(atomic, "write"), (shutil, "copyfile"), (os, "mkdir"), (os, "utime")]),
    "rename": (errno.EIO, [(os, "replace")]),
    "spawn": (errno.EAGAIN, [(subprocess, "Popen"), (threading.Thread, "start")]),
    "lock": (errno.ENOLCK, [(fcntl, "flock"), (fcntl, "fcntl")]),
    "descriptor": (errno.EMFILE, [(tempfile, "TemporaryFile"), (Path, "open"), (Attempts, "_lock_file")]),
    "socket": (errno.EMFILE, [(socket, name) for name in ("getaddrinfo", "socket", "create_server")]),
}


@pytest.mark.parametrize("operation", OPERATIONS)
@pytest.mark.parametrize("lasts", [False, True], ids=["once", "from then on"])
def test_each_of_our_operations_fails_in_turn(remote, revoked, monkeypatch, operation, lasts):
    number, functions = OPERATIONS[operation]
    fetched, calls, failing = remote.folder / "fetched", [], range(0)
    shutil.rmtree(fetched / "v1" / "downloads")
    before = shutil.copytree(fetched, remote.folder / "before")

    def faulty(function):
        def call(*arguments, **options):
            if sys._getframe(1).f_globals["__name__"].startswith(("rpkicms", "tempfile", "pathlib")):
                calls.append(function)
                if len(calls) in failing:
                    raise OSError(number, os.strerror(number))
            return function(*arguments, **options)

        return call

    for turn in itertools.count(1):
        shutil.rmtree(fetched)
        shutil.copytree(before, fetched)
        verifier, failing = remote.verifier(), range(turn, 10**9 if lasts else turn + 1)
        calls.clear()
        with monkeypatch.context() as patch:
            for owner, name in functions:
                patch.setattr(owner, name, faulty(getattr(owner, name)))
            verdict = verdict_of(verifier, revoked)
        assert verdict.outcome == "undetermined" or verdict.reason == "path.revoked", (turn, calls[turn - 1])
        if len(calls) < turn:
            break
    assert turn > 2 and verdict.reason == "path.revoked"
