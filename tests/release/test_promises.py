"""What a release offered goes on working, and what it stored still opens. Never regenerate the files beside this."""

import base64
import io
import json
import pickle
import re
import shutil
import sys
from pathlib import Path

import pytest

import rpkicms
from rpkicms.fetch import transports
from rpkicms.fetch.addresses import DownloadError, FailureKind
from vectors import lab

from ..support import CASES, EXAMPLE, reasons, refusal, run, spawn, vector
from .offer import offer

HERE = Path(__file__).parent


def records_then(verdicts):
    """Without the key that the second release lacked."""
    return [re.sub(r'"retryable": \w+, ', "", verdict.to_json()) for verdict in verdicts]


@pytest.mark.parametrize("release", sorted(HERE.glob("*.txt")), ids=lambda path: path.stem)
def test_all_that_a_release_offered_is_still_offered(release):
    then, now = set(release.read_text().splitlines()), offer()
    was_required, is_required = ({fact for fact in some if fact.startswith("required ")} for some in (then, now))
    assert then - was_required - now == set()
    released = {fact.split()[1] for fact in then if fact.startswith("argument ")}
    assert {fact for fact in is_required - was_required if fact.split()[1] in released} == set()


def unpickled(name):
    return pickle.loads(base64.b64decode((HERE / f"{name}.pickle.b64").read_bytes()))


def test_values_pickled_by_the_first_release_load():
    verdict, job, resources, fetch, error = unpickled("0.1.0")
    verifier = rpkicms.Verifier(tals=EXAMPLE / "example.tal", caches=EXAMPLE / "cache")
    assert (
        verdict.outcome == "valid"
        and verdict.resources == resources
        and '"trust_anchor": "example"' in verdict.to_json()
    )
    assert verdict.signers[0].path == next(verifier.verify_many([job])).signers[0].path
    assert (fetch.timeout, fetch.proxy) == (5, False) and error.reason == error.verdict.reason == "rsc.file.hash"


def test_values_pickled_by_the_second_release_load(monkeypatch):
    monkeypatch.chdir(EXAMPLE)
    kept = unpickled("0.2.0")
    assert records_then(kept["verdicts"]) == kept["records"]
    verdict = next(rpkicms.Verifier(tals="example.tal", caches="cache").verify_many([kept["job"]]))
    assert (verdict.id, verdict.resources, verdict.files[0].valid) == (7, kept["resources"], True)
    assert verdict.signers[0].path == kept["verdicts"][0].signers[0].path
    assert verdict.signers[0].path[0] == kept["certificate"]
    assert kept["fetch"] == rpkicms.Fetch(timeout=5, proxy=True)
    assert kept["rsm_oids"] == rpkicms.RsmOids("1.3.6.1.4.1.32473.7", "1.3.6.1.4.1.32473.8")
    assert reasons(kept["errors"]) == ["rsc.file.hash", "config.trust"]
    assert (kept["signed"].serial, kept["key"].key_pem) == (5, b"pem")


@pytest.mark.parametrize("release", ["0.3.0", "0.4.0"])
def test_values_pickled_by_a_later_release_load(monkeypatch, release):
    monkeypatch.chdir(EXAMPLE)
    kept = unpickled(release)
    assert [verdict.to_json() for verdict in kept["verdicts"]] == kept["records"]
    verdict = next(rpkicms.Verifier(tals="example.tal", caches="cache").verify_many([kept["job"]]))
    assert (verdict.id, verdict.resources, [file.valid for file in verdict.files]) == (7, kept["resources"], [True] * 2)
    assert verdict.signers[0].path[0] == kept["certificate"]
    assert kept["fetch"] == rpkicms.Fetch(timeout=5, proxy=True)
    assert kept["rsm_oids"] == rpkicms.RsmOids("1.3.6.1.4.1.32473.7", "1.3.6.1.4.1.32473.8")
    assert reasons(kept["errors"]) == ["rsc.file.hash", "config.trust"]
    assert (kept["signed"].serial, kept["key"].key_pem) == (5, b"pem")
    assert refusal(unpickled(f"{release}.verifiers")["demanding"].verify, "loa.sig").reason == "job.required"


@pytest.fixture(params=["0.1.0", "0.2.0", "0.3.0", "0.4.0"])
def verifiers(request, monkeypatch):
    """Their paths begin with //proc/self/cwd, so that they lead to the example wherever it lies."""
    monkeypatch.chdir(EXAMPLE)
    return unpickled(f"{request.param}.verifiers")


def test_a_pickled_verifier_keeps_its_trust(verifiers):
    assert verifiers["paths"].verify("loa.sig").manifests_checked
    assert verifiers["contents"].verify("loa.sig").signers[0].trust_anchor == "anchor 1"
    assert refusal(verifiers["paths"].verify, lab.Ca("stranger").rsc()).reason == "path.issuer.missing"


def test_a_pickled_verifier_keeps_its_time_policy_and_identifiers(verifiers):
    def errors(verifier, name):
        return reasons(refusal(verifiers[verifier].check, vector(name)).verdict.errors)

    assert refusal(verifiers["settings"].verify, "loa.sig").reason == "path.expired"
    assert refusal(verifiers["settings"].verify, "loa.sme").reason == "cms.econtent.type"
    for rule, refused_by in [
        ("cert.ext.unknown", set()),
        ("cms.attrs.signingtime", {"settings"}),
        ("cert.aia.presence", {"settings", "paths"}),
    ]:
        name = next(name for name, case in CASES.items() if case["strict_reason"] == rule)
        assert {one for one in ("settings", "paths", "tolerant") if rule in errors(one, name)} == refused_by


@pytest.fixture
def every_server_is_down(monkeypatch):
    def download(*arguments, **options):
        raise DownloadError("the server is down", FailureKind.DENIED)

    monkeypatch.setattr(transports, "download", download)


def test_a_fetch_cache_in_format_1_serves_while_its_server_is_down(tmp_path, every_server_is_down):
    kept = shutil.copytree(HERE / "fetch-format-1", tmp_path / "kept")
    verifier = rpkicms.Verifier(tals=kept / "ta.tal", fetch=rpkicms.Fetch(directory=kept / "cache"))
    verdict = verifier.verify(kept / "loa.sig")
    assert verdict.manifests_checked and "fetch.failed" in reasons(verdict.warnings)


def test_a_crl_that_came_before_its_manifest_still_revokes(tmp_path, every_server_is_down):
    kept = shutil.copytree(HERE / "fetch-format-1-later", tmp_path / "kept")
    verifier = rpkicms.Verifier(tals=kept / "ta.tal", fetch=rpkicms.Fetch(directory=kept / "cache"))
    assert reasons(verifier.verify_many([kept / "sound.sig", kept / "revoked.sig"])) == [None, "path.revoked"]


@pytest.mark.parametrize("name", ["verify.jsonl", "verify.csv", "check.jsonl", "check.csv"])
def test_a_results_file_in_format_1_is_resumed_wherever_it_was_cut(name, tmp_path, monkeypatch):
    monkeypatch.chdir(EXAMPLE)
    kept, output = HERE / "results-format-1", tmp_path / name
    command = ["verify", "--batch", kept / "jobs.csv"] if "verify" in name else ["check", "cache/rpki.example"]
    whole = (kept / name).read_bytes()
    for size in len(whole) // 3, whole.index(b"\n") + 1, len(whole) - 1, len(whole):
        output.write_bytes(whole[:size])
        outcome = run(*command, "--tal", "example.tal", "--cache", "cache", "--output", output, "--resume")
        assert (outcome.status, output.read_bytes()) == (int("verify" in name), whole), size


@pytest.mark.parametrize("name", ["verify.jsonl", "verify.csv", "check.jsonl"])
def test_the_digests_in_format_1_still_tell_the_same_job_from_another(name, tmp_path, monkeypatch):
    monkeypatch.chdir(EXAMPLE)
    output = shutil.copytree(HERE / "digests-format-1", tmp_path / "kept") / name
    jobs = HERE / "results-format-1" / "jobs.csv"
    command = ["verify", "--batch", jobs] if "verify" in name else ["check", "cache/rpki.example"]
    command += ["--tal", "//proc/self/cwd/example.tal", "--cache", "//proc/self/cwd/cache", "--output", output]
    whole = output.read_bytes()
    other = run(*command, "--resume", "--strict")
    assert other.status == 2 and "is valid for another job" in other.err
    for flag in "--resume", "--retry":
        assert (run(*command, flag).status, output.read_bytes()) == (int("verify" in name), whole)


def test_an_evidence_folder_in_format_1_verifies_by_itself(monkeypatch):
    monkeypatch.chdir(EXAMPLE)
    kept = HERE / "evidence-format-1"
    record = json.loads((kept / "record.json").read_text())
    trust = "--tal", "example.tal", "--cache", kept, "--at", record.pop("validation_time")
    (again,) = run("verify", kept / "object.sig", "--file", "loa.txt", *trust, "--json").records
    assert again["valid"] and record.items() <= (again | {"object": "loa.sig"}).items()


def test_a_pickled_verifier_names_only_public_classes(verifiers):
    named = set()

    class Noting(pickle.Unpickler):
        def find_class(self, module, name):
            named.add(name)
            return super().find_class(module, name)

    copies = Noting(io.BytesIO(pickle.dumps(verifiers))).load()
    assert named <= set(rpkicms.__all__)
    assert [copy.__getstate__() for copy in copies.values()] == [one.__getstate__() for one in verifiers.values()]
    assert copies["paths"].verify("loa.sig") and copies["contents"].verify("loa.sig")


def test_a_pickled_verdict_names_only_public_classes():
    named = set()

    class Noting(pickle.Unpickler):
        def find_class(self, module, name):
            named.add(name)
            return super().find_class(module, name)

    kept = unpickled("0.2.0")
    copies = Noting(io.BytesIO(pickle.dumps(kept["verdicts"]))).load()
    assert named <= {*rpkicms.__all__, "datetime", "timezone", "timedelta"}
    assert records_then(copies) == kept["records"]
    assert [copy.valid_until for copy in copies] == [verdict.valid_until for verdict in kept["verdicts"]]


@pytest.mark.parametrize("release", ["0.3.0", "0.4.0"])
def test_a_pickled_ca_and_its_results_load(release):
    script = """
import base64, pickle, sys
ca, revoked, published = pickle.loads(base64.b64decode(sys.stdin.read()))
print(ca.path, revoked, revoked.warnings[0].reason, published, published.warnings)
"""
    pickled = (HERE / f"{release}.ca.pickle.b64").read_bytes()
    assert spawn("-c", script, stdin=pickled, command=[sys.executable]).out == "ca [7] ca.serial.unknown 1 ()\n"
