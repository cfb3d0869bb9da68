"""What a sender can make us spend on fetching, and what a long-lived process must survive."""

# ruff: noqa: F811

import os
import shutil
import socket
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import ExitStack
from types import SimpleNamespace

import pytest

from rpkicms.fetch import budgets, places, race, rounds, rsync
from rpkicms.fetch.budgets import Budget
from vectors import lab

from ..support import needs
from .servers import Server, black_hole, names  # noqa: F401
from .test_downloads import (  # noqa: F401
    ANCHOR,
    HOST,
    LONG,
    _short_pauses,
    daemon,
    downloads_in,
    fetch,
    folder,
    outcomes,
    web,
)
from .test_fetch import failures, remote  # noqa: F401

pytestmark = needs(shutil.which("rsync"), "rsync")


@pytest.fixture
def sockets(monkeypatch):
    """Counts the connections that are open."""
    monkeypatch.setattr(race, "HEAD_START_SECONDS", 0.05)
    counts, lock = SimpleNamespace(open=set(), most=0), threading.Lock()

    class Counted(socket.socket):
        def connect_ex(self, address):
            with lock:
                counts.open.add(self)
                counts.most = max(counts.most, len(counts.open))
            return super().connect_ex(address)

        def close(self):
            super().close()
            with lock:
                counts.open.discard(self)

    monkeypatch.setattr(race, "socket", SimpleNamespace(**vars(socket) | {"socket": Counted}))
    return counts


def silent_hosts(stack, names, count, addresses):
    """Gives a URI at each."""
    names["silent.example"] = [f"127.0.0.{number + 2}" for number in range(addresses)]
    for _ in range(count):
        port = 0
        for address in names["silent.example"]:
            server = stack.enter_context(Server(address, port))
            server.trouble, port = "stall", server.port
        yield f"rsync://silent.example:{port}/repo/a.cer"


def until(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


def places_taken():
    return [len(pool.taken) for pool in (places.FIRST_DOWNLOADS, places.FURTHER_DOWNLOADS, places.FURTHER_ADDRESSES)]


def test_a_process_has_64_connections_and_silent_hosts_leave_room_for_another_call(daemon, folder, names, sockets):
    names[HOST] = ["127.0.0.2", daemon.address]
    with ThreadPoolExecutor(20) as pool, ExitStack() as stack:
        uris = list(silent_hosts(stack, names, 34, addresses=3))
        junk = [pool.submit(fetch, folder, uris[:16], timeout=LONG)]
        until(lambda: len(sockets.open) == 2 * 15 + 4)
        junk += [pool.submit(fetch, folder, [uri], timeout=LONG) for uri in uris[16:30]]
        until(lambda: len(sockets.open) == 62)
        with black_hole("127.0.0.2", daemon.port):
            assert fetch(folder, [daemon.uri("ta.cer", HOST)], timeout=LONG) == [ANCHOR]
        assert not any(one.done() for one in junk) and len(sockets.open) == 62
        junk += [pool.submit(fetch, folder, [uri], timeout=LONG) for uri in uris[30:]]
        until(lambda: len(sockets.open) >= 64)
        assert not wait(junk, 0.5).done
    assert sockets.most == 64 and places_taken() == [0, 0, 0] and all(one.result() for one in junk)


def test_every_address_is_tried_even_if_there_is_no_place_for_a_third(daemon, folder, names, sockets, monkeypatch):
    monkeypatch.setattr(places.FURTHER_ADDRESSES, "size", 0)
    names[HOST] = ["127.0.0.2", "127.0.0.3", daemon.address]
    with black_hole("127.0.0.2", daemon.port), black_hole("127.0.0.3", daemon.port):
        assert fetch(folder, [daemon.uri("ta.cer", HOST)], timeout=2) == [ANCHOR] and sockets.most == 2


def test_no_place_is_lost_to_an_interruption_or_kept_by_a_fork(daemon, folder, monkeypatch):
    def interrupt(*_):
        assert places_taken() == [1, 0, 0]
        if (child := os.fork()) == 0:
            os._exit(sum(places_taken()))
        assert os.waitpid(child, 0)[1] == 0
        raise KeyboardInterrupt

    monkeypatch.setattr(rounds, "Meter", interrupt)
    with pytest.raises(KeyboardInterrupt) as kept:
        fetch(folder, [daemon.uri("ta.cer")])
    assert places_taken() == [0, 0, 0] and kept.traceback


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
