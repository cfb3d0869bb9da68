"""Streams and folders, as other programs pipe and mount them."""

import fcntl
import json
import os
import select
import socket
import subprocess
import threading
import time
from hashlib import sha256
from pathlib import Path

import pytest

import rpkicms
from rpkicms.inputs import sources
from vectors import lab

from ..support import COMMAND, TRUST, run, spawn, vector

GOOD = vector("rsc/valid")


def started(*arguments, **streams):
    """The command as Node.js starts it. It gives the process, and our end of each stream that is named."""
    ours, theirs = {}, {}
    for name in streams:
        ours[name], theirs[name] = socket.socketpair()
        theirs[name].setblocking(False)
        theirs[name].setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 1)
    command = [*COMMAND, *map(str, arguments)]
    process = subprocess.Popen(command, env=os.environ | {"PYTHONUNBUFFERED": "1"}, **theirs)
    for end in theirs.values():
        end.close()
    return process, *ours.values()


def read_slowly(end):
    with end, end.makefile("rb") as file:
        select.select([end], [], [])
        time.sleep(0.3)
        return file.read()


def test_a_slow_reader_gets_every_record():
    process, out = started("verify", *[GOOD] * 300, *TRUST, "--json", "--quiet", "--jobs", 1, stdout=True)
    assert [json.loads(line)["valid"] for line in read_slowly(out).splitlines()] == [True] * 300
    assert process.wait() == 0


def test_a_slow_reader_gets_every_message():
    process, err = started(
        "verify", *[GOOD] * 300, *TRUST, "--output", os.devnull, "--verbose", "--jobs", 1, "--tal", "x" * 50_000,
        stderr=True,
    )  # fmt: skip
    assert read_slowly(err).endswith(b"[config.trust]\n") and process.wait() == 2


@pytest.fixture
def signer(here):
    assert run("ca", "create", "ca", "--resources", "AS1", "--uri", "rsync://ca.example/repo").status == 0
    return "--resources", "AS1", "--ca", "ca"


def test_a_slow_reader_gets_all_that_was_signed(signer):
    digests = [word for number in range(3000) for word in ("--digest", f"{number:064x}")]
    process, out = started("sign", "rsc", *digests, *signer, "-o", "-", stdout=True)
    assert rpkicms.check_profile(read_slowly(out)) and process.wait() == 0


def test_a_co_process_waits_for_its_next_job():
    process, jobs, out = started("verify", "--batch", "-", *TRUST, "--json", "--quiet", stdin=True, stdout=True)
    with jobs, out, out.makefile("rb") as records:
        for _ in range(3):
            jobs.sendall(json.dumps({"object": str(GOOD)}).encode() + b"\n")
            assert json.loads(records.readline())["valid"]
            time.sleep(0.1)
    assert process.wait() == 0


def test_a_stream_is_read_to_its_end_although_it_is_non_blocking(verifier):
    reading, writing = os.pipe()
    os.set_blocking(reading, False)
    data = GOOD.read_bytes()
    os.write(writing, data[:100])
    rest = threading.Timer(0.2, lambda: (os.write(writing, data[100:]), os.close(writing)))
    rest.start()
    with open(reading, "rb") as stream:
        assert verifier.verify(stream) and fcntl.fcntl(reading, fcntl.F_GETFL) & os.O_NONBLOCK
    rest.join()


def test_a_fifo_waits_for_a_writer_that_is_there(verifier, tmp_path, monkeypatch):
    monkeypatch.setattr(sources, "_WRITER_WAIT_SECONDS", 0.01)
    os.mkfifo(fifo := tmp_path / "fifo")
    writing = os.open(fifo, os.O_RDWR)
    late = threading.Timer(0.3, lambda: (os.write(writing, GOOD.read_bytes()), os.close(writing)))
    late.start()
    assert verifier.verify(fifo)
    late.join()


@pytest.mark.parametrize("source", ["<(cat loa.txt)", "/dev/stdin < loa.txt", "/proc/self/fd/0 < loa.txt"])
def test_what_comes_through_a_descriptor_has_no_name(signer, source):
    def shell(*arguments):
        return spawn(*arguments, command=["bash", "-c", f'"$@" {source}', "bash", *COMMAND])

    assert shell("sign", "rsc", *signer, "-o", "a.sig").status == 0
    (entry,) = rpkicms.inspect("a.sig")["checklist"]
    assert (entry["name"], entry["digest"]) == (None, sha256(lab.LETTER).hexdigest())
    run("ca", "publish", "ca", "--cache", "cache")
    assert shell("verify", "a.sig", "--tal", "ca/ca.tal", "--cache", "cache", "--file").status == 0


def test_a_checklist_that_has_a_descriptor_s_name_still_matches(world, here):
    lab.write(here / "a.sig", world.member.rsc(entries=[("stdin", lab.LETTER)]))
    arguments = "verify", "a.sig", "--tal", world.tal, "--cache", world.cache, "--file", "/dev/stdin", "--json"
    assert [spawn(*arguments, stdin=data).reasons for data in (lab.LETTER, b"forged")] == [[None], ["rsc.file.hash"]]
    as_nameless = ["--nameless" if word == "--file" else word for word in arguments]
    assert spawn(*as_nameless, stdin=lab.LETTER).reasons == ["rsc.file.nameless"]


def test_standard_input_may_be_a_socket():
    process, data = started("verify", "/dev/stdin", *TRUST, "--quiet", stdin=True)
    with data:
        data.sendall(GOOD.read_bytes())
    assert process.wait() == 0


@pytest.mark.parametrize(("inputs", "status"), [(["/dev/stdin"], 1), (["-", "/dev/fd/0"], 2)])
def test_a_pipe_that_is_used_up_is_not_signed_as_empty(signer, inputs, status):
    assert spawn("sign", "rsc", *inputs, *signer, "-o", "a.sig").status == status and not os.path.exists("a.sig")


def mounted(folder, files):
    """A volume as Kubernetes lays it out."""
    for name, data in files.items():
        lab.write(folder / "..2026_06_01_00_00_00.123" / name, data)
    (folder / "..data").symlink_to("..2026_06_01_00_00_00.123")
    for name in {name.partition("/")[0] for name in files}:
        (folder / name).symlink_to(f"..data/{name}")
    return folder


@pytest.mark.parametrize("inside", ["", "folder/"])
def test_a_kubernetes_volume_serves_as_any_folder(world, here, inside):
    anchor, member = world.anchor, world.member
    objects = mounted(Path("objects"), {f"{inside}a.sig": member.rsc()})
    given = (
        *("--cert", mounted(Path("certs"), {f"{inside}a.cer": member.der})),
        *("--crl", mounted(Path("crls"), {f"{inside}a.crl": anchor.crl(), f"{inside}b.crl": member.crl()})),
    )
    for trust in (
        ("--tal", mounted(Path("tals"), {f"{inside}ta.tal": anchor.tal()}), "--cache", world.cache),
        ("--ta", mounted(Path("anchors"), {f"{inside}ta.cer": anchor.der}), *given),
    ):
        outcome = run("verify", objects, *trust, "--json")
        assert [(record["object"], record["valid"]) for record in outcome.records] == [(f"objects/{inside}a.sig", True)]


@pytest.mark.parametrize("target", [".", "..", "sibling", "../.elsewhere"])
def test_any_other_link_to_a_folder_is_refused(here, target):
    for folder in "objects/sibling", ".elsewhere":
        os.makedirs(folder)
    os.symlink(target, "objects/link")
    assert run("verify", "objects", *TRUST, "--json").reasons == ["input.unreadable"]
