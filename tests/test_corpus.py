"""Other people's objects, read in place. RPKICMS_CORPUS says where they are."""

import csv
import runpy
import sys
from pathlib import Path

import pytest

from rpkicms.profile import cms
from rpkicms.profile.certificate import UnverifiedCertificate

from .fuzz import reference
from .support import CORPUS, needs, run, spawn

pytestmark = needs(CORPUS.exists(), "the interoperability corpus")


@pytest.fixture
def cases(monkeypatch):
    monkeypatch.chdir(CORPUS)
    with open("cases.tsv", newline="") as table:
        rows = list(csv.DictReader(table, delimiter="\t", quoting=csv.QUOTE_NONE))
    return [case for case in rows if "DISPUTED" not in case["reason"]]


def judged(case, *more):
    arguments = runpy.run_path(str(CORPUS / "run"))["arguments"](case)
    return run(*arguments, *more, case["path"]).records[0]


@pytest.mark.parametrize("runner", ["run", "payloads/run", "../faults/run"])
def test_every_case_agrees(runner):
    outcome = spawn(CORPUS / runner, Path(sys.executable).with_name("rpkicms"), command=[sys.executable])
    assert outcome.status == 0, outcome.out


def test_each_invalid_bbn_case_fails_for_its_own_cause(cases):
    lines = Path(__file__).with_name("bbn_reasons.txt").read_text().splitlines()[1:]
    pinned = {name: rules for name, *rules in map(str.split, lines)}
    invalid = [case for case in cases if case["path"].startswith("bbn/") and case["expected"] == "invalid"]
    found = {Path(c["path"]).name: list(dict.fromkeys(e["reason"] for e in judged(c)["errors"])) for c in invalid}
    assert found == pinned


def test_old_formats_are_refused_by_name(cases):
    records = [judged(case) for case in cases if case["expected"] == "refuse-old-format"]
    assert {record["reason"] for record in records} == {"rsc.type", "rsc.resources.legacy"}
    assert all("RFC" in record["message"] for record in records)


def test_real_objects_pass_the_whole_profile_not_only_decoding(cases):
    refused = {}
    for case in (case for case in cases if case["expected"] == "parse-only"):
        (record,) = run("check", "--profile-only", "--json", "--at", case["time"], case["path"]).records
        if not record["valid"]:
            refused[Path(case["path"]).name] = record["reason"]
    assert refused == {"arin-2020-algorithm-params.mft": "cert.sigalg.mismatch"}


def test_a_real_path_holds_with_its_manifests(cases):
    (case,) = (c for c in cases if c["path"].endswith("qM_jralcLee1A8ndIB6R9r9Jz8A.cer") and c["expected"] == "valid")
    trust = "--tal", case["trust_anchor"], "--cache", case["cache"], "--at", case["time"]
    (record,) = run("check", "--json", *trust, case["path"]).records
    assert record["valid"] and record["manifests_checked"]


def test_asn1crypto_reads_real_certificates_as_we_do(cases):
    sound = [case for case in cases if case["expected"] in ("valid", "parse-only") and case["kind"] != "crl"]
    assert len(sound) > 500
    for case in sound:
        der = Path(case["path"]).read_bytes()
        for certificate in [der] if case["kind"].endswith("cert") else cms.UnverifiedSignedData(der, []).certificates:
            theirs, ours = reference.certificate(certificate), UnverifiedCertificate(certificate, [])
            assert theirs == {field: getattr(ours, field) for field in theirs}, case["path"]
