"""What a job must demand, the ways in which it can give its files, and when it is worth running again."""

import base64
import errno
import json
import os
import pickle
import re
from hashlib import sha256
from pathlib import Path

import pytest
from OpenSSL import crypto

import rpkicms
from rpkicms import Job, signing
from rpkicms.inputs.armor import as_pem
from vectors import lab

from ..support import CASES, case_job, case_verifier, refusal, run, tool

LETTER_64 = base64.b64encode(lab.LETTER).decode()
DIGEST = sha256(lab.LETTER).hexdigest()


@pytest.fixture
def batch(world, here):
    lab.write(here / "a.sig", world.member.rsc())
    lab.write(here / "nameless.sig", world.member.rsc(entries=[(None, lab.LETTER)]))

    def running(jobs, *more):
        lines = jobs if isinstance(jobs, bytes) else "".join(f"{json.dumps(job)}\n" for job in jobs).encode()
        Path("jobs").write_bytes(lines)
        return run("verify", "--batch", "jobs", "--tal", world.tal, "--cache", world.cache, "--json", *more)

    return running


@pytest.mark.parametrize("jobs", [1, 2])
def test_a_row_that_demands_too_little_fails_only_if_more_is_required(batch, jobs):
    table = b"object,files,resources\na.sig,loa.txt,AS64496\na.sig,,AS64496\na.sig,loa.txt,\n"
    lax = batch(table, "--only-failed")
    assert (lax.status, lax.out) == (0, "") and "1 valid         but checked no file" in lax.err
    assert batch(table, "--require", "files", "--jobs", jobs).reasons == [None, "job.required", None]
    both = "--require", "files", "--require", "resources", "--jobs", jobs
    assert batch(table, *both).reasons == [None, "job.required", "job.required"]
    assert batch(table, *both, "--files-in", ".", "--resources", "AS64496").reasons == [None] * 3


def test_a_verifier_requires_the_same_of_every_way_in(world):
    verifier = pickle.loads(pickle.dumps(world.verifier(require=["files", "resources"])))
    der, files = world.member.rsc(), {"loa.txt": lab.LETTER}
    assert verifier.verify(der, files=files, resources="AS64496") and verifier.check(der)
    for too_little in {"files": files, "resources": None}, {"files": {}, "resources": "AS64496"}, {}:
        assert refusal(verifier.verify, der, **too_little).reason == "job.required"
    verdicts = verifier.verify_many([der, Job(der), Job(der, resources="AS")])
    assert [verdict.reason for verdict in verdicts] == ["job.required", "job.required", "job.syntax"]
    assert refusal(world.verifier, require="file").reason == "config.value"


def test_only_what_may_pass_is_retryable(world, monkeypatch):
    def judged(*jobs, **options):
        return [(verdict.outcome, verdict.retryable) for verdict in world.verifier(**options).verify_many(jobs)]

    der, message = world.member.rsc(), world.member.rsm()
    assert judged(der, Job(der, resources="AS1")) == [("valid", False), ("invalid", False)]
    malformed = [Job(der, resources="192.0.2.0/33"), "gone.sig", Job(der, files="gone.txt"), message]
    assert set(judged(*malformed) + judged(der, require="files")) == {("undetermined", False)}
    assert judged(der, caches=None, certificates=[]) == [("undetermined", False)], "there is nowhere to look"
    world.member.manifest_options = {"this": lab.FUTURE}
    world.publish()
    assert judged(der) + judged(der, at=lab.PAST) == [("undetermined", True), ("undetermined", False)]
    world.path(world.member.manifest_uri).unlink()
    assert judged(der, Job(der, resources="x")) == [("undetermined", True), ("undetermined", False)]

    def failing(*_):
        raise OSError(errno.EIO, "Input/output error")

    verifier = world.verifier()
    monkeypatch.setattr(os, "read", failing)
    assert refusal(verifier.verify, world.tal).verdict.retryable


@pytest.mark.parametrize(
    ("job", "reason"),
    [
        ({"files_base64": {"loa.txt": LETTER_64}}, None),
        ({"files_base64": {"loa.txt": "AAAA"}}, "rsc.file.hash"),
        ({"files_base64": {"loa.txt": ""}}, "rsc.file.hash"),
        ({"files_base64": {"other.txt": LETTER_64}}, "rsc.file.name"),
        ({"files_base64": {"loa.txt": "%"}}, "job.syntax"),
        ({"files_base64": {"loa.txt": None}}, "job.syntax"),
        ({"files_base64": [LETTER_64]}, "job.syntax"),
        ({"files_base64": []}, "job.required"),
        ({"files_base64": {"loa.txt": LETTER_64}, "file_as": {"loa.txt": "jobs"}}, "job.syntax"),
        ({"file_digests": {"loa.txt": DIGEST}}, None),
        ({"file_digests": {"loa.txt": DIGEST[::-1]}}, "rsc.file.hash"),
        ({"file_digests": {"other.txt": DIGEST}}, "rsc.file.name"),
        ({"file_digests": {"loa.txt": DIGEST[1:]}}, "job.syntax"),
        ({"object": "nameless.sig", "nameless_base64": [LETTER_64]}, None),
        ({"object": "nameless.sig", "nameless_base64": LETTER_64, "nameless": "jobs"}, "rsc.file.hash"),
    ],
)
def test_a_job_can_carry_its_files(batch, job, reason):
    assert batch([{"object": "a.sig"} | job], "--require", "files").reasons == [reason]


def test_a_table_and_the_library_take_them_too(batch, world):
    table = f"object,files_base64,file_digests\na.sig,loa.txt={LETTER_64},\na.sig,,loa.txt={DIGEST}\n"
    assert batch(table.encode(), "--require", "files").reasons == [None, None]
    verdict = world.verifier().verify("a.sig", file_digests={"loa.txt": DIGEST})
    assert [(file.name, file.valid) for file in verdict.files] == [("loa.txt", True)]


def test_other_columns_are_passed_over_only_if_they_are_named(batch):
    table = "id,Our Remarks,object,files\n1,déjà vu,a.sig,loa.txt\n2,object,a.sig,jobs\n".encode("cp1252")
    refused = batch(table)
    assert refused.status == 2 and "--ignore-column 'Our Remarks'" in refused.err
    assert batch(table * 2, "--ignore-column", "OUR remarks").reasons == [None, "rsc.file.hash"] * 2
    table = table.replace(b"Our Remarks", b"Gr\xfcnde")
    assert "--ignore-column 'Gr\\xfcnde'" in batch(table).err
    assert batch(table, "--ignore-column", "Gr\\xfcnde").reasons == [None, "rsc.file.hash"]


@pytest.mark.parametrize(
    "text", ["id,object,files\n{},a.sig,é.txt\n", '{{"id": "{}", "object": "a.sig", "files": "é"}}']
)
@pytest.mark.parametrize(("id", "shown"), [("order-7", "order-7"), ("Zürich", "Z\\xfcrich")])
def test_a_job_in_a_legacy_code_page_keeps_its_id(batch, text, id, shown):
    (record,) = batch(text.format(id).encode("cp1252")).records
    assert (record["reason"], record["id"], record["object"]) == ("job.syntax", shown, "a.sig")


def test_one_bundle_is_enough_as_for_openssl(world, here):
    def verified():
        pems = [as_pem("CERTIFICATE", ca.der) + as_pem("X509 CRL", ca.crl()) for ca in (world.anchor, world.member)]
        Path("all.pem").write_text("".join(pems))
        for number, pem in enumerate(pems):
            lab.write(here / "hashed" / f"{number}.pem", pem.encode())
        return {run("verify", "a.sig", "--ta", given, "--json").reasons[0] for given in ("all.pem", "hashed")}

    lab.write(here / "a.sig", world.member.rsc(serial=7))
    assert verified() == {None}
    foreign = signing.CertificateAuthority.create("foreign", resources="AS1", uri="rsync://other.example/repo")
    Path("ca.cnf").write_text("[ca]\ndefault_ca=c\n[c]\ndatabase=/dev/null\ndefault_md=sha256\ndefault_crl_days=1\n")
    tool(
        *[
            "openssl",
            "ca",
            "-gencrl",
            "-config",
            "ca.cnf",
            "-keyfile",
            "foreign/ca.key",
            "-out",
            "hashed/9.pem",
            "-cert",
        ],
        foreign.path / "ca.cer",
    )
    world.revoke(7)
    assert verified() == {"path.revoked"}
    error = refusal(rpkicms.Verifier, anchors=crypto.X509Store())
    assert error.reason == "config.trust" and "pass the certificates and CRLs" in error.message


def test_the_library_names_its_own_arguments_and_the_command_its_flags(world, here):
    messages = [refusal(rpkicms.Verifier, tals=[]).message, refusal(signing.CertificateAuthority.create, "a b").message]
    for case in CASES.values():
        if case["command"] == "verify" and case["reason"] and not case["reason"].startswith(("tal.", "tao.", "ta.")):
            (verdict,) = case_verifier(case).verify_many([Job(**case_job(case))])
            messages += [finding.message for finding in verdict.errors + verdict.warnings]
    assert [message for message in messages if re.search(r" --[a-z]", message)] == []

    lab.write(here / "a.sig", world.member.rsc())
    for processes in 1, 2:
        (verdict,) = rpkicms.Verifier(tals=world.tal).verify_many(["a.sig"], processes=processes)
        assert "add fetch=True" in verdict.message
        assert "add --fetch" in run("verify", "a.sig", "--tal", world.tal, "--jobs", processes).out


@pytest.mark.parametrize("processes", [1, 2])
def test_what_is_no_job_is_told_so_whatever_is_required(world, processes):
    given = [{"object": "a.sig", "files": ["loa.txt"]}, ("a.sig", "loa.txt"), None]
    verdicts = list(world.verifier(require="files").verify_many(given, processes=processes))
    assert all(verdict.reason == "job.syntax" and "expected a Job" in verdict.message for verdict in verdicts)
    assert "Job(**mapping)" in verdicts[0].message


def test_an_as_number_does_not_make_up_for_an_address(world):
    der, verifier = world.member.rsc("AS64496, 192.0.2.0/24, 2001:db8::/32"), world.verifier(require="addresses")
    demands = [None, "AS64496", "AS64496, 192.0.2.0/25", "2001:db8::/48", "192.0.2.0 255.255.255.128"]
    verdicts = verifier.verify_many([Job(der, resources=resources) for resources in demands])
    assert [verdict.reason for verdict in verdicts] == ["job.required", "job.required", None, None, "job.syntax"]
