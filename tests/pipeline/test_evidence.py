"""Evidence is enough by itself, holds just what the verdict rested on, and confers no trust."""

import json
import os
import re
import shutil
from base64 import b64encode
from pathlib import Path

import pytest

import rpkicms
from rpkicms.support import atomic
from rpkicms.support.times import parse_time
from vectors import lab

from ..fetch.servers import RsyncServer
from ..support import CASES, case_job, case_verifier, needs, refusal, run, tool
from ..test_interop import public, with_rpki_client  # noqa: F401


def contents(folder):
    return {str(path.relative_to(folder)): path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def test_it_holds_the_files_of_the_path_and_no_others(world, here):
    path = {uri.removeprefix("rsync://") for uri in world.anchor.files()}
    world.anchor.child("stranger")
    world.publish()
    lab.write(here / "a.sig", world.member.rsc())
    trust = "--tal", world.tal, "--file", "loa.txt", "--json"
    (record,) = run("verify", "a.sig", *trust, "--cache", world.cache, "--evidence", "kept").records
    saved, published = contents("kept"), contents(world.cache)
    assert saved.keys() == path | {"ta/ta/ta.cer", "object.sig", "chain.pem", "record.json"}
    assert all(saved[name] == published[name] for name in path)
    kept = json.loads(saved["record.json"])
    at = kept.pop("validation_time")
    assert kept == record

    shutil.rmtree(world.cache)
    (again,) = run("verify", "kept/object.sig", *trust, "--cache", "kept", "--at", at).records
    assert again == record | {"object": "kept/object.sig"}
    assert run("verify", "a.sig", "--registries", "--cache", "kept", "--at", at, "--json").reasons == ["path.anchor"]
    verify = "cms -verify -inform DER -in kept/object.sig -CAfile kept/chain.pem -purpose any -crl_check_all -attime"
    assert "successful" in tool("openssl", *verify.split(), parse_time(at)).err


@with_rpki_client("current")
def test_all_three_programs_agree_long_after_it_has_lapsed(peer, public):  # noqa: F811
    then = lab.START + 1000
    anchor = lab.Ca("ta", lab.EVERYTHING)
    der = anchor.child("member").rsc(end=then + 1000)
    lab.write(public / "ta.tal", anchor.tal())
    verifier = rpkicms.Verifier(tals="ta.tal", caches=anchor.write(public / "cache"), at=then)
    assert verifier.save_evidence(der, "kept")
    shutil.rmtree("cache")
    ours = "verify", "kept/object.sig", "--tal", "ta.tal", "--cache", "kept", "--json"
    assert run(*ours).reasons == ["path.expired"] and run(*ours, "--at", then).reasons == [None]
    theirs = tool(peer, "-P", then, "-t", "ta.tal", "-d", "kept", "-f", "kept/object.sig")
    assert re.search("Validation: +OK", theirs.out)


@needs(shutil.which("rsync"), "rsync")
def test_it_holds_what_was_fetched_and_not_what_was_stored_before(tmp_path):
    with RsyncServer(tmp_path / "server") as server:
        anchor = lab.Ca("ta", lab.EVERYTHING, base=server.uri())
        member = anchor.child("member")
        server.root = anchor.write(tmp_path / "served") / f"127.0.0.1:{server.port}" / "repo"
        verifier = rpkicms.Verifier(tals=anchor.tal(), fetch=rpkicms.Fetch(allow_private=True))
        assert verifier.verify(member.rsc())
        member.number += 1
        anchor.write(tmp_path / "served")
        verifier.refresh()
        assert verifier.save_evidence(member.rsc(), tmp_path / "kept")
    kept = contents(tmp_path / "kept")
    assert all(kept[uri.removeprefix("rsync://")] == der for uri, der in anchor.files().items())


def test_every_valid_vector_gives_evidence_that_is_enough(tmp_path):
    """`save_evidence` itself verifies from the folder alone. Only a two-tier anchor needs more than it saves."""
    saved, refused = set(), set()
    for name, case in CASES.items():
        if case["command"] == "verify" and case["reason"] is None:
            try:
                case_verifier(case).save_evidence(rpkicms.Job(**case_job(case)), tmp_path / name)
                saved.add(name.partition("/")[0])
            except rpkicms.ConfigurationError as error:
                assert error.reason == "config.evidence" and not (tmp_path / name).exists()
                refused.add(name)
    assert {"rsc", "rsm", "rta", "path"} <= saved
    assert {name.partition("/")[0] for name in refused} == {"tao"}, refused


def test_nothing_is_written_for_a_refusal_or_over_other_files(world, here):
    verifier, before = world.verifier(), contents(here)
    job = rpkicms.Job(world.member.rsc(), resources="AS1")
    assert refusal(verifier.save_evidence, job, "kept").reason == "job.resources"
    for taken in "cache", "loa.txt", "loa.txt/below", "":
        assert refusal(verifier.save_evidence, world.member.rsc(), taken).reason == "config.evidence"
    assert contents(here) == before and not os.path.exists("kept")
    assert run("verify", "a.sig", "b.sig", "--tal", world.tal, "--evidence", "kept").status == 2


@pytest.mark.parametrize("failing", range(0, 10, 3))
def test_a_full_disk_leaves_nothing(world, here, monkeypatch, failing):
    before, write, calls = set(os.listdir()), atomic.write, iter(range(100))

    def filling(*arguments):
        if next(calls) == failing:
            raise OSError(28, "No space left on device")
        write(*arguments)

    monkeypatch.setattr(atomic, "write", filling)
    error = refusal(world.verifier().save_evidence, world.member.rsc(), "kept")
    assert error.reason == "config.evidence" and "No space" in error.message and set(os.listdir()) == before


def test_a_list_of_one_job_can_have_evidence(world, here):
    job = json.dumps({"object_base64": b64encode(world.member.rsc()).decode(), "id": 7}) + "\n"
    arguments = "verify", "--batch", "jobs", "--tal", world.tal, "--cache", world.cache, "--evidence", "kept"
    Path("jobs").write_text(job * 2)
    assert run(*arguments).status == 2 and not os.path.exists("kept")
    Path("jobs").write_text(job)
    assert run(*arguments).status == 0 and json.loads(Path("kept/record.json").read_text())["id"] == 7
