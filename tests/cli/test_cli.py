"""The command line contract."""

import base64
import json
import os
import shutil
import sys

import pytest

from rpkicms import InternalError, cli
from rpkicms.batch import cluster
from rpkicms.objects.attestation import Attestation
from rpkicms.rules.catalogue import Rule
from rpkicms.rules.violations import ValidationError
from vectors import lab

from ..support import CASES, COMMAND, DATA, TRUST, run, spawn, vector

GOOD, REVOKED, LOA = vector("rsc/valid"), vector("path/ee-revoked"), DATA / "files" / "loa.txt"
KEYS = {"object", "id", "type", "valid", "reason", "message", "warnings", "resources", "files", "signers"}


def batch(tmp_path, *jobs, options=()):
    lines = [job if isinstance(job, str) else json.dumps(job, default=str) for job in jobs]
    return run("verify", "--json", "--batch", lab.write(tmp_path / "jobs", "\n".join(lines).encode()), *TRUST, *options)


def test_the_record_of_a_valid_object():
    outcome = run("verify", GOOD, "--file", LOA, "--json", *TRUST)
    (record,) = outcome.records
    assert outcome.status == 0 and record.keys() >= KEYS
    assert (record["type"], record["valid"], record["reason"], record["warnings"]) == ("rsc", True, None, [])
    assert record["resources"] == ["AS64496", "192.0.2.0/24"]
    assert (record["manifests_checked"], record["valid_until"]) == (True, "2125-01-01T00:00:00Z")
    assert [(file["name"], file["valid"]) for file in record["files"]] == [("loa.txt", True)]
    (signer,) = record["signers"]
    assert (signer["trust_anchor"], len(signer["path"]), len(signer["key_id"])) == ("ta", 2, 40)


@pytest.mark.parametrize("jobs", [1, 2])
def test_bad_inputs_each_get_a_record_and_the_batch_goes_on(tmp_path, jobs):
    empty = lab.write(tmp_path / "empty", b"")
    inputs = [tmp_path / "absent", empty, vector("der/truncated"), DATA / "ta.cer", LOA, REVOKED, GOOD]
    outcome = run("verify", *inputs[:3], "--json", *inputs[3:], "--jobs", jobs, *TRUST)
    assert outcome.status == 1
    assert [record["object"] for record in outcome.records] == list(map(str, inputs))
    assert outcome.reasons == [
        "input.unreadable",
        "input.empty",
        "der.syntax",
        "cms.type",
        "input.format",
        "path.revoked",
        None,
    ]
    assert all(record.keys() == outcome.records[-1].keys() for record in outcome.records)
    assert "7 inputs: 1 valid, 5 invalid, 1 undetermined" in outcome.err


def test_a_directory_is_read_in_name_order_whatever_the_extensions(tmp_path):
    for name in "b.sig", "a.pdf", "c/d.rta", ".hidden/e.sig":
        lab.write(tmp_path / "in" / name, GOOD.read_bytes())
    records = run("verify", tmp_path / "in", "--json", *TRUST).records
    assert [(os.path.relpath(r["object"], tmp_path), r["type"]) for r in records] == [
        (f"in/{name}", "rsc") for name in ("a.pdf", "b.sig", "c/d.rta")
    ]


def test_text_for_a_person():
    out = run("verify", GOOD, "--file", LOA, *TRUST, "--verbose").out
    for expected in ": VALID", "AS64496, 192.0.2.0/24", "loa.txt: matches", "ta/member.cer", "2125-01-01", "checked":
        assert expected in out
    out = run("verify", vector("path/issuer-missing"), *TRUST).out
    for expected in (
        ": UNDETERMINED",
        "path.issuer.missing",
        "RFC 6487",
        "member/absent.cer",
        str(DATA / "cache"),
        "--fetch",
    ):
        assert expected in out


@pytest.mark.parametrize(
    "arguments",
    [
        [],
        [GOOD, "--batch", "-"],
        ["--batch", "absent"],
        ["--batch", os.devnull],
        ["--batch", DATA],
        [GOOD, "--resources", "AS"],
        [GOOD, "--resources", ""],
        [GOOD, "--digest", "00"],
        [GOOD, "--purpose", "1.2", "--purpose", "1.3"],
        [GOOD, "--audience", "anyone"],
        [GOOD, "--at", "yesterday"],
        [GOOD, "--jobs", "0"],
        [GOOD, "--tolerate", "path.expired"],
        [GOOD, "--tal", LOA],
        [GOOD, "--cache", "absent"],
        [GOOD, "--stric"],
        [GOOD, "--json", "--csv"],
        [GOOD, "--quiet", "--verbose"],
        [GOOD, "--files-in", ""],
        [GOOD, "--files-in", "a", "--files-in", "b"],
        [GOOD, "--file-as", "loa.txt", "forged", "--file-as", "loa.txt", LOA],
        ["-", "--file-as", "loa.txt", "-"],
        [GOOD, "--rsm-type", "1.2.840.113549.1.9.16.1.36"],
    ],
    ids=lambda arguments: " ".join(map(str, arguments[-2:]))[-30:],
)
def test_bad_usage_gives_status_2_and_no_verdict(arguments):
    outcome = run("verify", *arguments, *TRUST)
    assert (outcome.status, outcome.out) == (2, "") and outcome.err.startswith("rpkicms")


def test_an_empty_directory_is_no_success(tmp_path):
    assert [
        run(command, tmp_path, *trust).status
        for command, trust in (("verify", TRUST), ("check", TRUST), ("inspect", []))
    ] == [2] * 3


def test_every_vector_as_a_job(tmp_path, monkeypatch):
    monkeypatch.chdir(DATA)
    cases = [c for c in CASES.values() if c["command"] == "verify" and c["trust"] == CASES["rsc/valid"]["trust"]]
    outcome = batch(tmp_path, *({**case["job"], "id": case["id"]} for case in cases))
    assert [(r["id"], r["reason"]) for r in outcome.records] == [(case["id"], case["reason"]) for case in cases]


def test_a_faulty_job_is_refused_and_keeps_its_id(tmp_path):
    good = {"object": GOOD, "id": 7}
    faulty = [
        {**good, "audeince": "AS1"},
        {**good, "files": [1]},
        {**good, "files": {"a": "b"}},
        {**good, "purpose": ["1.2"]},
        {**good, "resources": ["AS1/8"]},
        {**good, "canon": "utf8"},
        {**good, "object_base64": "MAA="},
        {"id": 7},
        {"id": 7, "object_base64": "*"},
    ]
    unreadable = ["[]", "nonsense", '{"object": "a", "object": "b"}', '{"object": "a", "id": NaN}', "[" * 100_000]
    inline = {"object_base64": base64.urlsafe_b64encode(GOOD.read_bytes()).decode(), "files": str(LOA), "purpose": None}
    records = batch(tmp_path, *faulty, *unreadable, inline).records
    expected = [(7, "job.syntax")] * len(faulty) + [(None, "job.syntax")] * len(unreadable) + [(None, None)]
    assert [(record["id"], record["reason"]) for record in records] == expected
    assert "audeince" in records[0]["message"] and records[0]["object"] == str(GOOD)


def test_flags_bind_every_job(tmp_path):
    jobs = {"object": GOOD}, {"object": GOOD, "resources": ["AS64496"], "purpose": None}
    assert batch(tmp_path, *jobs, options=["--resources", "AS1"]).reasons == ["job.resources"] * 2
    assert batch(tmp_path, *jobs, options=["--purpose", lab.PURPOSE]).reasons == ["rsm.type"] * 2
    assert batch(tmp_path, *jobs, options=["--file", DATA / "ta.tal"]).reasons == ["rsc.file.hash"] * 2
    assert batch(tmp_path, {"object": GOOD, "purpose": "1.2"}, options=["--type", "rsc"]).reasons == ["rsm.type"]


def test_repeated_resources_add_up():
    assert run("verify", GOOD, "--resources", "AS1", "--resources", "AS64496", "--json", *TRUST).reasons == [
        "job.resources"
    ]


def test_our_own_failure_is_status_70_and_costs_no_other_record(monkeypatch):
    monkeypatch.setattr(Attestation, "check_content", lambda *_: 1 / 0)
    outcome = run("verify", GOOD, vector("rta/valid"), REVOKED, "--json", *TRUST)
    assert (outcome.status, outcome.reasons) == (70, [None, "job.internal", "path.revoked"])
    assert outcome.records[1]["valid"] is False and "Traceback" not in outcome.err
    outcome = run("verify", GOOD, vector("rta/valid"), *TRUST)
    assert outcome.status == 70 and "valid.rta: NO VERDICT\n" in outcome.out
    assert outcome.err.startswith("2 inputs: 1 valid, 0 invalid, 1 without a verdict (")


@pytest.mark.parametrize("command", ["verify", "check", "inspect"])
def test_strangers_text_never_reaches_a_terminal_raw(command, tmp_path):
    hostile = shutil.copy(GOOD, os.fsdecode(bytes(tmp_path) + b"/\x1b[2J\nforged: VALID\xff"))
    inputs = [hostile, *map(vector, ("cert/utf8-name", "cert/uri-control", "rsc/name-control"))]
    trust = TRUST if command != "inspect" else []
    outcome = spawn(command, *inputs, *trust)
    assert (outcome.out + outcome.err).replace("\n", "").isprintable() and "\\x1b[2J\\nforged" in outcome.out
    as_json = spawn(command, *inputs, *trust, "--json")
    assert as_json.out.isascii() and as_json.records[0]["object"] == hostile


def test_version_names_libcrypto():
    assert "OpenSSL" in run("--version").out


@pytest.mark.parametrize("arguments", [["verify", GOOD, *TRUST], ["inspect", GOOD, "--json"], ["rules"], ["--help"]])
def test_a_full_disk_is_our_failure_and_gets_a_sentence(arguments, monkeypatch, capsys):
    with open("/dev/full", "w") as full, monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", full)
        assert cli.main(list(map(str, arguments))) == 70
    expected = "rpkicms: the output is incomplete, because it cannot be written: No space left on device\n"
    assert capsys.readouterr().err == expected


def test_a_job_list_that_is_unusable_as_a_whole_is_bad_usage(tmp_path, monkeypatch):
    def refused(*_):
        raise ValidationError(Rule.JOB_SYNTAX, "the column fiels is unknown")
        yield

    monkeypatch.setattr("rpkicms.inputs.job_lists.read_job_list", refused)
    outcome = batch(tmp_path, {"object": GOOD})
    assert (outcome.status, outcome.out, outcome.err) == (2, "", "rpkicms: the column fiels is unknown\n")


def test_a_lost_cluster_gets_its_own_sentence(monkeypatch):
    def lost(address, trust):
        raise InternalError("the cluster has gone")

    monkeypatch.setattr(cluster, "connect", lost)
    outcome = run("verify", GOOD, "--scheduler", "tcp://127.0.0.1:1", *TRUST)
    assert (outcome.status, outcome.err) == (70, "rpkicms: the cluster has gone\n")


@pytest.mark.parametrize("command", ["verify", "check"])
def test_a_run_loads_only_what_it_needs(command):
    script = "import sys; from rpkicms.cli import main; main(); print(*sys.modules, file=sys.stderr)"
    outcome = spawn("-c", script, command, GOOD, "--json", *TRUST, command=[sys.executable])
    others = {
        *(f"commands.{name}" for name in ("inspect", "rules", "sign", "ca", "issuing")),
        "text.verdicts",
        "terminal",
    }
    unwanted = {"csv", "rich", "shutil", *(f"rpkicms.cli.{name}" for name in others)}
    assert outcome.reasons == [None] and "argparse" in outcome.err.split() and not unwanted & set(outcome.err.split())


@pytest.mark.parametrize(
    ("key", "own", "common"), [("type", "rsc", "rta"), ("purpose", "1.2", "1.3"), ("audience", "AS1", "AS2")]
)
def test_a_job_cannot_contradict_a_flag(tmp_path, key, own, common):
    assert batch(tmp_path, {"object": GOOD, key: own}, options=[f"--{key}", common]).reasons == ["job.syntax"]


@pytest.mark.parametrize(
    ("redirection", "status"), [(">&-", 0), ("2>&-", 0), ("2>/dev/full", 0), ("- <&-", 1), ("- 0>/dev/null", 1)]
)
def test_unusable_standard_streams_do_not_change_the_verdict(redirection, status):
    outcome = spawn("verify", GOOD, GOOD, *TRUST, command=["sh", "-c", f'exec "$@" {redirection}', "sh", *COMMAND])
    assert outcome.status == status and "Traceback" not in outcome.err
