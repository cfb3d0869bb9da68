"""What a sender can make us spend on fetching, and what a long-lived process must survive."""

# ruff: noqa: F811

import os
import shutil
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import pytest

from rpkicms.fetch import budgets, rounds, rsync, transports
from rpkicms.fetch.budgets import Budget
from vectors import lab

from ..support import needs
from .servers import Server, names  # noqa: F401
from .test_downloads import ANCHOR, LONG, _short_pauses, daemon, downloads_in, fetch, folder, outcomes, web  # noqa: F401
from .test_fetch import failures, remote  # noqa: F401

pytestmark = needs(shutil.which("rsync"), "rsync")


def test_the_connections_of_a_process_are_bounded_and_silent_servers_leave_room_for_another_call(
    daemon, folder, monkeypatch
):
    monkeypatch.setattr(rounds, "CONNECTIONS", 8)
    monkeypatch.setattr(rounds, "_places", [])
    download_from, open_now, most = transports._download_from, set(), []

    def counting(*arguments):
        open_now.add(threading.get_ident())
        most.append(len(open_now))
        try:
            return download_from(*arguments)
        finally:
            open_now.remove(threading.get_ident())

    monkeypatch.setattr(transports, "_download_from", counting)
    with ThreadPoolExecutor(6) as pool, ExitStack() as stack:
        silent = [stack.enter_context(Server()) for _ in range(30)]
        for server in silent:
            server.trouble = "stall"
        uris = [f"rsync://127.0.0.1:{server.port}/repo/a.cer" for server in silent]

        def junk(callers, connections):
            for caller in callers:
                pool.submit(fetch, folder, uris[caller::6], timeout=LONG)
            deadline = time.monotonic() + 60
            while len(open_now) < connections and time.monotonic() < deadline:
                time.sleep(0.01)

        junk(range(3), connections=7)
        assert fetch(folder, [daemon.uri("ta.cer")]) == [ANCHOR] and len(open_now) == 7
        junk(range(3, 6), connections=8)
    assert max(most) == 8


@pytest.mark.parametrize("scheme", ["daemon", "web"])
@pytest.mark.parametrize("objects", [1, 2])
def test_bytes_are_counted_as_they_come(folder, monkeypatch, request, scheme, objects):
    monkeypatch.setattr(budgets, "BYTES_FOR_AN_OBJECT", 1_000_000)
    server, data, counted = request.getfixturevalue(scheme), os.urandom(400_000), []
    for number in range(24):
        if scheme == "daemon":
            lab.write(server.root / f"{number}.cer", data)
        else:
            server.files[f"{number}.cer"] = data
    count = budgets.Meter.count
    monkeypatch.setattr(budgets.Meter, "count", lambda meter, size: (counted.append(size), count(meter, size)))
    layer, owners = downloads_in(folder), [Budget() for _ in range(objects)]
    for number in range(24):
        layer.ask([server.uri(f"{number}.cer")], owners[number % objects])
    layer.wait()
    kept = sum(note.stat().st_size for note in folder.glob("*.note"))
    assert all(owner.is_spent for owner in owners) and kept < 1_500_000 * objects
    assert sum(counted) < (1_700_000 if objects == 1 else 5_000_000), "of the 9,600,000 that were asked for"
    assert [one.data for one in outcomes(layer, [server.uri("23.cer")])] == [data], "another object can still have it"


def test_an_object_that_names_large_files_is_cut_short_and_its_neighbour_is_not(remote, monkeypatch):
    monkeypatch.setattr(budgets, "BYTES_FOR_AN_OBJECT", 500_000)
    signers = [remote.anchor.child(f"junk{number}", key=number) for number in range(12)]
    remote.publish()
    for number in range(12):
        lab.write(remote.server.root / f"ta/junk{number}.cer", os.urandom(400_000))
    (alone,) = remote.verifier().verify_many([lab.rta(*signers)])
    assert alone.outcome == "undetermined" and "limit on fetching" in alone.message
    assert sum(note.stat().st_size for note in remote.folder.rglob("*.note")) < 500_000
    greedy, sound = remote.verifier().verify_many([lab.rta(*signers), remote.member.rsc()])
    assert greedy.outcome == "undetermined" and sound.valid and not failures(sound), sound.message


def test_what_one_rta_embeds_costs_another_of_the_same_issuer_nothing(remote, monkeypatch):
    monkeypatch.setattr(budgets, "BYTES_FOR_AN_OBJECT", 500_000)
    issuer = remote.member.child("issuer", key=7)
    remote.publish()
    (remote.server.root / "ta/member/issuer.cer").unlink()
    forged = lab.Ca("stranger", lab.EVERYTHING, base=remote.server.uri(), key=9).child("forged", key=7)
    lab.write(remote.server.root / "stranger/forged/ca.mft", os.urandom(900_000))
    jobs = [lab.rta(issuer, embed=[forged.der]), lab.rta(issuer, embed=[issuer.der], crls=[issuer.crl()])]
    assert [verdict.valid for verdict in remote.verifier().verify_many(jobs)] == [False, True]


@pytest.mark.parametrize("name", ["folder{}", "folder{}/same", "link{}", "ta.cer/{}", "x" * 300 + "{}", "absent{}"])
def test_what_is_no_file_costs_no_more_than_a_missing_one(daemon, folder, name):
    for number in range(64):
        (daemon.root / f"folder{number}/same").mkdir(parents=True)
        (daemon.root / f"link{number}").symlink_to("ta.cer")
    *others, last = fetch(folder, [*(daemon.uri(name.format(number)) for number in range(64)), daemon.uri("ta.cer")])
    assert not any(one.data for one in others) and last == ANCHOR and daemon.connections == 1


@pytest.mark.parametrize("deleted", ["v1/downloads", "."])
def test_the_fetch_cache_may_be_deleted_under_a_running_verifier(remote, deleted):
    verifier = remote.verifier(require="fresh")
    assert verifier.verify(remote.member.rsc())
    shutil.rmtree(remote.folder / "fetched" / deleted)
    assert verifier.verify(remote.other.rsc())


def test_a_folder_that_is_deleted_under_a_fetch_is_not_taken_for_a_missing_rsync(daemon, folder, monkeypatch):
    listen = rsync._listen
    with monkeypatch.context() as patch:
        patch.setattr(rsync, "_listen", lambda: shutil.rmtree(folder) or listen())
        assert "the fetch cache cannot be used" in fetch(folder, [daemon.uri("ta.cer")])[0].problem
    assert fetch(folder, [daemon.uri("ta.cer")]) == [ANCHOR]


_AS_A_FIRST_PROCESS = """
import ctypes, os, pathlib, sys
from tests.fetch.test_downloads import fetch
PR_SET_CHILD_SUBREAPER = 36
assert ctypes.CDLL(None).prctl(PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0) == 0
print(fetch(pathlib.Path(sys.argv[1]), [sys.argv[2]], timeout=2)[0].problem)
try:
    print(os.waitpid(-1, os.WNOHANG))
except ChildProcessError:
    print("no child")
"""


def test_a_transfer_that_times_out_leaves_no_zombie(daemon, folder):
    daemon.bytes_a_second = 1000
    lab.write(daemon.root / "slow", os.urandom(100_000))
    command = [sys.executable, "-c", _AS_A_FIRST_PROCESS, folder, daemon.uri("slow")]
    root = os.path.join(os.path.dirname(__file__), "../..")
    printed = subprocess.run(command, cwd=root, capture_output=True, text=True).stdout
    assert printed == "the transfer timed out\nno child\n"


def test_an_audit_asks_for_a_manifests_files_together(remote):
    for number in range(20):
        remote.member.child(f"c{number}", key=number)
    remote.publish()
    manifest = (remote.server.root / "ta/member/ca.mft").read_bytes()
    assert remote.verifier().check(manifest, complete=True)
    assert "ta/member/c19.cer" in remote.server.requested and remote.server.connections <= 4
