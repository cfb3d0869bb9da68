"""Each valid job of a batch gets evidence of its own, and what they have in common is stored once."""

import errno
import json
import os
import shutil
import uuid
from concurrent.futures import ProcessPoolExecutor
from datetime import UTC, datetime
from multiprocessing import get_context
from pathlib import Path

import pytest

from rpkicms import Job
from rpkicms.pipeline import batch_evidence
from rpkicms.trust import caches
from vectors import lab

from ..support import CASES, case_job, case_verifier, refusal, run, tool
from .test_evidence import contents


def folders():
    return sorted(name for name in os.listdir("evidence") if name != ".files")


def record_in(folder):
    return json.loads(Path("evidence", folder, "record.json").read_text())


@pytest.fixture
def command(world, here):
    lab.write(here / "a.sig", world.member.rsc())

    def words(*jobs):
        lines = [json.dumps({"object": "a.sig", "files": "loa.txt"} | job) + "\n" for job in jobs]
        Path("jobs").write_text("".join(lines))
        return "verify", "--batch", "jobs", "--tal", world.tal, "--cache", world.cache, "--evidence-in", "evidence"

    return words


@pytest.mark.parametrize("jobs", [1, 2])
def test_each_folder_replays_on_its_own_and_shares_what_is_alike(command, world, jobs):
    for number in range(12):
        lab.write(Path(f"{number}.sig"), world.member.child(f"m{number}", key=number).rsc())
    world.publish()
    listed = [{"id": f"o{n}", "object": f"{n}.sig", "resources": "AS1" if n == 3 else "AS64496"} for n in range(12)]
    assert run(*command(*listed), "--jobs", jobs).status == 1
    assert folders() == sorted(f"o{number}" for number in range(12) if number != 3)
    assert len({path.stat().st_ino for path in Path("evidence").glob("*/rpki.example/repo/ta/ca.crl")}) == 1

    record = record_in("o7")
    assert (record["id"], record["demands"]["resources"]) == ("o7", ["AS64496"])
    assert record["demands"]["files"] == [{"name": "loa.txt", "digest": record["files"][0]["digest"]}]
    shutil.copytree("evidence/o7", "alone")
    for gone in "evidence", world.cache:
        shutil.rmtree(gone)
    replay = "verify", "alone/object.sig", "--file", "loa.txt", "--tal", world.tal, "--cache", "alone"
    assert run(*replay, "--at", record["validation_time"]).status == 0
    crls = "".join(tool("openssl", "crl", "-inform", "DER", "-in", crl).out for crl in Path("alone").rglob("*.crl"))
    Path("all.pem").write_text(Path("alone/chain.pem").read_text() + crls)
    verify = "cms -verify -inform DER -in alone/object.sig -CAfile all.pem -purpose any -crl_check_all"
    assert "successful" in tool("openssl", *verify.split()).err


def test_no_id_leads_outside_or_takes_anothers_folder(command, here):
    ids = ["../up", "/etc/x", "..", ".", ".files", "-rf", "a/b", "a_b", "a\0b", "\ud800", "é" * 300, "", None, 7, [1]]
    before = set(os.listdir())
    assert run(*command(*({"id": id} for id in ids))).status == 0
    assert set(os.listdir()) - before == {"evidence", "jobs"} and {"a_b", "7", "a.sig"} <= set(folders())
    assert sorted(json.dumps(record_in(name)["id"]) for name in folders()) == sorted(map(json.dumps, ids))
    assert not any(name.startswith((".", "-")) for name in folders())


def test_a_folder_for_the_same_job_is_kept_and_one_for_another_is_never_overwritten(command, world):
    lab.write(Path("evidence/mine/notes"), b"mine")
    run(*command({"id": "a"}, {"id": "a"}))
    before = contents("evidence/a")
    world.revoke(99)
    world.publish()
    lab.write(Path("b.sig"), world.member.rsc(key="another"))
    jobs = {"id": "a"}, {"id": "a", "resources": "AS64496"}, {"id": "a", "object": "b.sig"}, {"id": "mine"}
    for more in [], ["--require", "fresh"]:
        assert run(*command(*jobs), *more).status == 0
        assert [name.partition("-")[0] for name in folders()] == ["a", "a", "a", "mine", "mine"]
    assert contents("evidence/a") == before and contents("evidence/mine") == {"notes": b"mine"}


def test_evidence_on_other_grounds_does_not_stand_for_a_run(command, world, here):
    lab.write(here / "other.tal", lab.Ca("other", lab.EVERYTHING, key="another").tal())
    soon = datetime.now(UTC).isoformat(timespec="seconds")
    for count, more in enumerate((["--no-manifests"], ["--at", soon], ["--tal", "other.tal"], [], ["--strict"]), 1):
        assert run(*command({"id": "a"}), *more, "--output", "results", "--retry").status == 0
        assert len(folders()) == count


def test_it_deletes_no_file_but_its_own(command):
    lab.write(Path("evidence/.files/notes"), b"mine")
    assert run(*command({})).status == 0 and Path("evidence/.files/notes").exists()
    os.rename("evidence/.files", "elsewhere")
    os.symlink("../elsewhere", "evidence/.files")
    outcome = run(*command({}))
    assert outcome.status == 2 and "symbolic link" in outcome.err


@pytest.mark.parametrize("flag", ["--retry", "--resume"])
def test_a_kept_record_without_its_folder_is_verified_again(command, flag):
    lab.write(Path("dir/loa.txt"), lab.LETTER)
    words = *command({"id": "a"}, {"id": 2}, {"files": None, "files_in": "dir"}), "--output", "out"
    run(*words[:-4], *words[-2:])
    assert "(0 kept, 3 verified" in run(*words, flag).err and "(3 kept, 0 verified" in run(*words, flag).err
    shutil.rmtree("evidence/2")
    assert "(2 kept, 1 verified" in run(*words, flag).err and folders() == ["2", "a", "a.sig"]


@pytest.mark.parametrize("failing", range(1, 13, 2))
def test_a_full_disk_leaves_each_folder_whole_or_absent_and_fails_the_run(command, monkeypatch, failing):
    words, write, calls = (*command({"id": "a"}, {"id": "b"}), "--output", "out", "--retry"), batch_evidence._write, []

    def filling(*arguments):
        calls.append(arguments)
        if len(calls) >= failing:
            raise OSError(errno.ENOSPC, "No space left on device")
        write(*arguments)

    with monkeypatch.context() as patch:
        patch.setattr(batch_evidence, "_write", filling)
        outcome = run(*words, "--quiet")
    assert outcome.status == 70 and "No space left" in outcome.err and "[config.evidence]" in outcome.err
    assert folders() == ["a"] * (failing > 9) and len(Path("out").read_text().splitlines()) == 2
    assert run(*words).status == 0 and contents("evidence/a").keys() == contents("evidence/b").keys()


def test_without_links_each_folder_has_copies(command, monkeypatch):
    def no_link(*_, **__):
        raise OSError(errno.EPERM, "Operation not permitted")

    monkeypatch.setattr(os, "link", no_link)
    assert run(*command({"id": "a"}, {"id": "b"})).status == 0
    assert len(contents("evidence/a")) == len(contents("evidence/b")) == 10 and not os.listdir("evidence/.files")


def test_a_shared_file_that_is_damaged_is_not_shared_further_and_one_that_nothing_uses_goes(command):
    run(*command({"id": "a"}))
    crl = Path("evidence/a/rpki.example/repo/ta/ca.crl")
    crl.chmod(0o644)
    crl.write_bytes(b"damaged")
    assert run(*command({"id": "b"}, {"id": "c"})).status == 0
    assert Path(str(crl).replace("/a/", "/b/")).samefile(str(crl).replace("/a/", "/c/"))
    for name in folders():
        shutil.rmtree(f"evidence/{name}")
    assert run(*command({"id": "d", "resources": "AS1"})).status == 1 and not os.listdir("evidence/.files")


@pytest.mark.parametrize(
    "more",
    [["--scheduler", "tcp://127.0.0.1:9"], ["--evidence", "one"], ["--cache", "."], ["--report", "evidence"]],
    ids=str,
)
def test_what_cannot_work_is_refused(command, more):
    assert run(*command({}), *more).status == 2 and not os.path.exists("evidence")


@pytest.mark.parametrize("where", ["here", "processes", "an executor"])
def test_the_library_has_it_too_even_if_its_caches_keep_nothing(world, here, monkeypatch, where):
    monkeypatch.setattr(caches, "PARSE_CACHE_BYTES", 1)
    der, ids, verifier = world.member.rsc(), ["a", uuid.UUID(int=1), 3], world.verifier()
    assert verifier.verify(der)
    jobs = [Job(der, id=id, files={"loa.txt": lab.LETTER}) for id in ids]
    with ProcessPoolExecutor(2, get_context("spawn")) as executor:
        options = {"here": {}, "processes": {"processes": 2}, "an executor": {"executor": executor}}[where]
        verdicts = list(verifier.verify_many(jobs, evidence_in=here / "evidence", **options))
    assert [verdict.id for verdict in verdicts if verdict] == ids and folders() == sorted(map(str, ids))


def test_the_library_raises_in_place_of_a_verdict_whose_evidence_could_not_be_saved(world, here):
    verdicts = world.verifier().verify_many([b"junk", world.member.rsc()], evidence_in="evidence")
    shutil.rmtree("evidence")
    assert next(verdicts).reason == "input.format" and refusal(next, verdicts).reason == "config.evidence"
    assert refusal(world.verifier().verify_many, [], evidence_in="loa.txt").reason == "config.evidence"


def test_every_valid_vector_but_those_under_a_two_tier_anchor_gets_a_folder(here):
    names = [name for name, case in CASES.items() if case["command"] == "verify" and case["reason"] is None]
    names = [name for name in names if not name.startswith("tao/")]
    for name in names:
        job = Job(**case_job(CASES[name]), id=name)
        assert all(case_verifier(CASES[name]).verify_many([job], evidence_in="evidence"))
    assert len(folders()) == len(names) > 20
