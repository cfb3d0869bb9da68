"""No failed or killed command changes what the next publication says."""

import errno
import io
import itertools
import json
import os
import shutil
import signal
import subprocess
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path

import pytest

from rpkicms import cli, inspect
from rpkicms.signing import CertificateAuthority, keys
from rpkicms.signing.ca.folder import Folder
from rpkicms.signing.ca.transaction import committed_state
from vectors.lab import HELD, SIGNED

from ..support import COMMAND, ROOT, run
from .common import CHECK, URI, ok, on_crl, publish, sign, snapshot, status

COMMANDS = {
    "create an anchor": f"ca create new --resources AS1 --uri {URI}",
    "create a child": "ca create new --resources AS64496 --parent ta",
    "issue again": "ca issue ta member/ca.csr --resources AS64496 -o spare.cer --force",
    "issue an EE certificate": "ca issue member ee.csr --resources AS64496 -o ee.cer",
    "install": f"ca install member spare.cer --uri {URI}moved.cer --force",
    "renew an anchor": "ca renew ta --resources AS64496",
    "renew a child": "ca renew member --parent ta --resources AS64496",
    "renew in format 1": "ca renew old --resources AS64496",
    "revoke": "ca revoke member a.sig --serial abc",
    "sign an anchor again": "ca sign-anchor root ta/ca.cer -o copy.tao --force",
    "publish": "ca publish ta --cache cache",
    "sign": "sign rsc loa.txt -o a.sig --force --resources AS64496 --ca member",
    "prepare": "sign prepare --key-out new.key --request-out new.csr",
}
# A disk that stays full differs from one failure only where a journal has to be rolled back by the next command.
CASES = [
    *((name, "once") for name in COMMANDS),
    *((name, "lasting") for name in ("issue again", "install", "renew a child", "renew in format 1", "revoke")),
    *((name, "kill") for name in ("create a child", "issue again", "install", "renew a child", "sign an anchor again")),
]
WRITES = "fsync", "replace", "rename", "link", "mkdir"


@pytest.fixture
def reset(wait, here, monkeypatch, name):
    """Makes what the command works on, and gives a function that puts it all back."""
    monkeypatch.setattr(os, "fsync", lambda _: None)  # no power is cut here
    words = COMMANDS[name].split()
    ta = CertificateAuthority.create("ta", resources=HELD, uri=URI)
    CertificateAuthority.create("member", resources=SIGNED, parent=ta)
    for word, prepare in {
        "cache": lambda: publish("ta"),
        "root": lambda: CertificateAuthority.create("root", registry_root=True, uri=URI).sign_anchor("ta/ca.cer"),
        "spare.cer": lambda: ok(
            "ca", "issue", "ta", "member/ca.csr", "--resources", HELD, "-o", "spare.cer", "--force"
        ),
        "ee.csr": lambda: ok("sign", "prepare", "--key-out", "ee.key", "--request-out", "ee.csr"),
        "a.sig": lambda: sign("a.sig", SIGNED),
        "old": lambda: shutil.copytree(ROOT / "tests" / "signing" / "ca-format-1", "old"),
    }.items():
        if word in words:
            prepare()
    if "cache" in words:
        ta.revoke("member/ca.cer")
    key = keys.generate()
    monkeypatch.setattr(keys, "generate", lambda: key)
    files, folders = snapshot(), {folder for folder, _, _ in os.walk(".")}

    def reset():
        now = snapshot()
        for path in now.keys() - files.keys():
            path.unlink()
        for folder in {folder for folder, _, _ in os.walk(".")} - folders:
            shutil.rmtree(folder, ignore_errors=True)
        for path, data in files.items() - now.items():
            path.write_bytes(data)

    return reset


def run_with_trouble(command, step, trouble):
    """Gives the exit status and the errors, or None if the command makes fewer than `step` writes."""
    writes, struck = itertools.count(), []

    def tripwire(real):
        def call(*arguments, **options):
            number = next(writes)
            if number == step or (number > step and trouble == "lasting"):
                if trouble == "kill":
                    os.kill(os.getpid(), signal.SIGKILL)
                struck.append(number)
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
            return real(*arguments, **options)

        return call

    out, err = io.StringIO(), io.StringIO()
    out.write = tripwire(out.write)
    with pytest.MonkeyPatch.context() as patch, redirect_stdout(out), redirect_stderr(err):
        for name in WRITES:
            patch.setattr(os, name, tripwire(getattr(os, name)))
        if trouble != "kill":
            code = cli.main(command.split())
            return (code, err.getvalue()) if struck else None
        if (child := os.fork()) == 0:
            try:
                os._exit(cli.main(command.split()))
            finally:
                os._exit(1)
    code = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    assert code in (0, -signal.SIGKILL)
    return (code, "") if code else None


def next_publications():
    """All that they are made from, once the next command has cleared up: the state, and the files that go out."""
    said = {}
    for name in filter(os.path.exists, ("ta", "member", "root", "old")):
        state = committed_state(Folder(Path(name)))
        paths = [*sorted(Path(name).glob("children/*.cer")), *Path(name).glob("anchor.tao")]
        paths += [] if name == "member" else [Path(name, "ca.cer")]  # a child's is published by its parent
        said[name] = state.certificate_uri, state.revoked.keys(), [path.read_bytes() for path in paths]
    return said


def outline(said):
    """Without what is random, for comparing two runs."""
    return {
        name: (uri, revoked, sorted(inspect(der).get("resources", []) for der in ders))
        for name, (uri, revoked, ders) in said.items()
    }


@pytest.mark.parametrize(("name", "trouble"), CASES)
def test_each_write_of_each_command_in_turn(reset, name, trouble):
    command, files, before = COMMANDS[name], snapshot(), next_publications()
    ok(*command.split())
    finished, undone = outline(next_publications()), 0
    for step in itertools.count():
        reset()
        if not (outcome := run_with_trouble(command, step, trouble)):
            break
        code, errors = outcome
        if code > 0:
            assert "No space left" in errors and ("[sign.write]" in errors or code == 70), step
        if code > 0 and trouble == "once":  # then there is nothing left for the next command to clear up
            differing = {path for path, _ in files.items() ^ snapshot().items()}
            excused = {Path("ta/ca.json")} if name == "publish" else set()  # it has spent a number
            assert {path for path in differing if path.parts[0] != "old"} <= excused, step  # that may be upgraded
        if (after := next_publications()) == before and code != 0:
            undone += 1
        else:  # the trouble came after the change had taken effect, or did not hinder it
            assert code <= 0 and outline(after) == finished, step
    assert undone >= 7


def test_a_child_can_be_renewed_after_a_kill_that_only_it_remembers(ca):
    shutil.copytree("ta", "before")
    ok("ca", "create", "orphan", "--resources", "AS64496", "--parent", "ta")
    ok("ca", "renew", "member", "--parent", "ta")
    shutil.rmtree("ta")
    os.rename("before", "ta")
    for name in "orphan", "member":
        unpublished = status(name)["serial"]
        ok("ca", "renew", name, "--parent", "ta")
        assert unpublished in [one["serial"] for one in status("ta")["revoked"]]
    publish("ta", "orphan")
    assert run("check", "orphan/ca.cer", "member/ca.cer", *CHECK).reasons == [None, None]


@pytest.mark.parametrize("out", ["-", "member.cer"])
def test_a_full_standard_output_leaves_the_child_as_it_was(ca, out):
    issue = "ca", "issue", "ta", "member/ca.csr", "--resources", HELD, "--force", "-o", out
    with open("/dev/full", "wb") as full:
        done = subprocess.run([*COMMAND, *issue], stdout=full, stderr=subprocess.PIPE)
    assert (
        done.returncode == 70 and b"cannot be written: No space left" in done.stderr and not Path("member.cer").exists()
    )
    publish("ta")
    assert on_crl("ta") == [] and ok("check", "member/ca.cer", *CHECK)["valid"]


def test_a_reader_that_leaves_undoes_nothing(ca):
    reader, writer = os.pipe()
    os.close(reader)
    with open(writer, "wb") as pipe:
        assert subprocess.run([*COMMAND, "ca", "revoke", "ta", "member/ca.cer"], stdout=pipe).returncode == 0
    assert len(json.loads(Path("ta/ca.json").read_text())["revoked"]) == 1
