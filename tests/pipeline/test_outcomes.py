"""What was shown to be bad, and what merely could not be told."""

import shutil
import ssl

import pytest

from rpkicms import InternalError, Job, Verifier, inspect
from rpkicms._ossl.crypto import OpenSSLError, OpenSSLReason
from rpkicms.pipeline import stages
from rpkicms.support import oids
from vectors import lab

from ..support import CASES, EXAMPLE, case_job, case_verifier, reasons, refusal


def outcome(verifier, job):
    verdict = next(verifier.verify_many([job]))
    assert verdict.valid == (verdict.outcome == "valid")
    return verdict.outcome, verdict.reason


def test_what_the_object_or_its_file_shows_is_invalid(world):
    world.revoke(5)
    world.publish()
    member, verifier = world.member, world.verifier()
    for job, reason in (
        (member.rsc(serial=5), "path.revoked"),
        (member.rsc("AS1"), "path.resources"),
        (member.rsc()[:-1], "der.syntax"),
        (Job(member.rsc(), files={"loa.txt": b"forged"}), "rsc.file.hash"),
        (Job(member.rsc(), resources=1), "job.resources"),
    ):
        assert outcome(verifier, job) == ("invalid", reason)


def test_what_keeps_us_from_looking_is_undetermined(world):
    der, verifier = world.member.rsc(), world.verifier()
    assert outcome(verifier, "absent.sig") == ("undetermined", "input.unreadable")
    assert outcome(verifier, Job(der, files=["absent/loa.txt"])) == ("undetermined", "input.unreadable")
    assert outcome(verifier, Job(der, canon="other")) == ("undetermined", "job.syntax")
    assert outcome(Verifier(tals=world.tal), der) == ("undetermined", "path.issuer.missing")
    world.member.manifest_options = {"next": lab.PAST}
    world.publish()
    assert outcome(world.verifier(), der) == ("undetermined", "mft.stale")
    shutil.rmtree(world.path(world.member.repository))
    assert outcome(world.verifier(), der) == ("undetermined", "mft.missing")


@pytest.mark.parametrize(("replaced", "expected"), [(True, "undetermined"), (False, "invalid")])
def test_a_revoked_ca_condemns_unless_the_manifest_lists_a_reissue(world, replaced, expected):
    world.anchor.revoked.add(world.member.serial)
    world.anchor.listed["member.cer"] = bytes(32) if replaced else None
    world.publish()
    assert outcome(world.verifier(), world.member.rsc()) == (expected, "path.revoked")


def test_a_fault_that_shows_without_a_path_comes_before_the_missing_path(world):
    member, verifier = world.member, Verifier(tals=world.tal)
    forged = bytearray(member.rsc())
    forged[-1] ^= 1
    for job, reason in (
        (member.rsc(end=lab.PAST), "path.expired"),
        (bytes(forged), "cms.signature"),
        (Job(member.rsc(), files={"loa.txt": b"forged"}), "rsc.file.hash"),
    ):
        assert outcome(verifier, job) == ("invalid", reason)


def test_without_a_path_no_file_is_said_to_match(world):
    verdict = refusal(Verifier(tals=world.tal).verify, world.member.rsc(), files={"loa.txt": lab.LETTER}).verdict
    assert [file.valid for file in verdict.files] == [False] and not verdict.resources and not verdict.path_checked


def test_each_object_of_a_group_gets_its_own_answer_from_libcrypto(verifier):
    names = ["rsc/valid", "cms/signature", "rsm/valid", "path/ee-signature", "rta/valid", "rsc/valid"] * 20
    cases = [CASES[name] for name in names]
    assert reasons(verifier.verify_many([Job(**case_job(case)) for case in cases])) == [c["reason"] for c in cases]


@pytest.mark.parametrize("mishap", ["a fault", "an exception", "no call"])
def test_no_answer_from_libcrypto_is_no_verdict(monkeypatch, mishap):
    def verify_cms(checks):
        if mishap == "an exception":
            raise InternalError("out of memory")
        return [OpenSSLError(OpenSSLReason.INTERNAL, "out of memory")] * len(checks)

    monkeypatch.setattr(stages, "verify_cms", verify_cms)
    if mishap == "no call":
        monkeypatch.setattr("rpkicms.objects.signed.SignedObject.cms_check", lambda *_: None)
    case = CASES["rsc/valid"]
    assert outcome(case_verifier(case), Job(**case_job(case))) == ("undetermined", "job.internal")


def test_what_is_newer_than_a_cache_that_lags_is_undetermined(world, tmp_path):
    member = world.member
    child = member.child("child")
    roa = member.publish("a.roa", oids.ROA, lab.roa("192.0.2.0/24"), held="192.0.2.0/24")
    old_crl, old_manifest = (world.path(uri).read_bytes() for uri in (member.crl_uri, member.manifest_uri))
    world.revoke(5)
    member.manifest_options = {"this": lab.START + 1}
    new, verifier = member.own_files(), world.verifier(certificates=member.der)
    inputs = [child.der, roa, new[member.crl_uri], new[member.manifest_uri]]
    assert [(verdict.outcome, verdict.reason) for verdict in verifier.check_many(inputs)] == [
        ("undetermined", reason) for reason in ("mft.cert.listed", "mft.object.listed", "mft.crl", "mft.crl")
    ]
    assert not refusal(world.verifier(strict=True).check, roa).verdict.content
    assert world.verifier(tolerate="mft.object.listed").check(roa).content

    world.publish()
    assert reasons(verifier.check_many(inputs)) == [None] * 4, "no refusal rests on what was validated before"
    assert [(verdict.outcome, verdict.reason) for verdict in verifier.check_many([old_crl, old_manifest])] == [
        ("invalid", "mft.crl"),
        ("invalid", "mft.replay"),
    ]


@pytest.mark.parametrize("order", [1, -1])
def test_a_crl_finds_its_issuer_through_a_pem_manifest_in_any_order(world, tmp_path, order):
    pem = ssl.DER_cert_to_PEM_cert(world.path(world.member.manifest_uri).read_bytes()).replace("CERTIFICATE", "CMS")
    inputs = [
        lab.write(tmp_path / "apart" / "a.crl", world.member.crl()),
        lab.write(tmp_path / "apart" / "b.pem", pem.encode()),
    ]
    assert [world.verifier().check(path).valid for path in inputs] == [True, True]
    assert reasons(world.verifier().check_many(inputs[::order])) == [None, None]


def test_a_narrower_certificate_condemns_nothing_while_a_wider_one_cannot_be_ruled_out(world):
    other_parent = world.anchor.child("other", lab.EVERYTHING)
    sia = [(oids.CA_REPOSITORY, world.member.repository), (oids.RPKI_MANIFEST, world.member.manifest_uri)]
    wider = lab.Ca("member", f"{lab.HELD}, AS1", other_parent, sia=sia)
    world.anchor.write(world.cache, world.anchor.own_files() | other_parent.own_files())
    verifier, der = world.verifier(certificates=wider.der, refresh_interval=0), world.member.rsc("AS1")
    assert outcome(verifier, der) == ("valid", None)
    world.path(other_parent.crl_uri).write_bytes(b"")
    assert outcome(verifier, der) == ("undetermined", "path.resources")


@pytest.mark.parametrize("name", ["loa.sig", "loa.rta"])
def test_without_a_path_the_wanted_resources_are_held_against_the_content(name, tmp_path):
    verifier = Verifier(tals=EXAMPLE / "example.tal", caches=tmp_path)
    claimed = inspect(EXAMPLE / name)["resources"]
    assert outcome(verifier, Job(EXAMPLE / name, resources=claimed)) == ("undetermined", "path.issuer.missing")
    assert outcome(verifier, Job(EXAMPLE / name, resources="AS1")) == ("invalid", "job.resources")
