"""Signing, and the offline CA."""

import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from cryptography.hazmat.primitives import serialization as forms
from OpenSSL import crypto

import rpkicms
from rpkicms import Resources, inspect, signing
from rpkicms.signing import CertificateAuthority, EndEntity, Issuer, keys
from vectors import lab
from vectors.cases.requests import crmf
from vectors.lab import AUDIENCE, HELD, LETTER, PURPOSE, SIGNED

from ..support import COMMAND, reasons, refusal, run, spawn, vector
from .common import CHECK, FILES, URI, killed_at, ok, on_crl, snapshot


def issuer_for(authority, key=None, **options):
    key = lab.private_key(f"ca {authority.name}") if key is None else key
    return Issuer(authority.der, key, certificate_uri=authority.uri, crl_uri=authority.crl_uri, **options)


def test_each_object_gets_a_one_time_certificate_with_exactly_its_resources(world):
    typed = "192.0.2.128/25; as 64496, 192.0.2.0-192.0.2.127"
    made = [signing.sign_checklist(issuer_for(world.member), typed, **FILES, lifetime="2030-01-01") for _ in range(2)]
    assert made[0].serial != made[1].serial and made[0].key_id != made[1].key_id and made[0].serial > 1 << 100
    (ee,) = inspect(made[0].der)["certificates"]
    assert (ee["resources"], ee["sia"], ee["not_after"]) == (list(Resources(SIGNED)), {}, "2030-01-01T00:00:00Z")
    verdict = world.verifier(strict=True).verify(made[0].der, **FILES)
    assert verdict.signers[0].serial == made[0].serial and not verdict.warnings


def test_the_uri_that_inspect_shows_for_the_cas_own_issuer_earns_a_warning(world):
    ca = world.member
    (shown,) = inspect(ca.der)["issuer_uris"]
    for uri, warnings, found in (ca.uri, [], []), (shown, ["sign.ca.uri"], ["path.issuer.moved"]):
        issuer = Issuer(ca.der, lab.private_key("ca member"), certificate_uri=uri, crl_uri=ca.crl_uri)
        made = signing.sign_checklist(issuer, SIGNED, **FILES)
        assert [warning.reason for warning in made.warnings] == warnings
        assert [warning.reason for warning in world.verifier().verify(made.der, **FILES).warnings] == found


def test_a_ca_key_in_every_form(world):
    private = lab.private_key("ca member")
    sources = [private, crypto.PKey.from_cryptography_key(private), keys.key_of(private).sign]
    for encoding, layout in (
        (forms.Encoding.PEM, forms.PrivateFormat.TraditionalOpenSSL),
        (forms.Encoding.DER, forms.PrivateFormat.PKCS8),
    ):
        for protection in forms.NoEncryption(), forms.BestAvailableEncryption(b"secret"):
            sources.append(private.private_bytes(encoding, layout, protection))
    for source in sources:
        made = signing.sign_checklist(issuer_for(world.member, source, passphrase="secret"), SIGNED, **FILES)
        assert world.verifier(strict=True).verify(made.der, **FILES)
    for source, passphrase in (
        (sources[-1], "wrong"),
        (sources[-1], None),
        (b"junk", None),
        (lab.private_key(1), None),
        (private.public_key(), None),
    ):
        assert refusal(issuer_for, world.member, source, passphrase=passphrase).reason == "sign.key"
    wrong = issuer_for(world.member, lab.key_for(1).sign)
    assert refusal(signing.sign_checklist, wrong, SIGNED, **FILES).reason == "sign.key"


def test_a_passphrase_comes_from_a_file_the_environment_or_a_prompt(here, monkeypatch):
    (here / "secret").write_bytes(b"open sesame\r\n")
    ok("ca", "create", "ta", "--resources", HELD, "--uri", URI, "--encrypt", "--passphrase-file", "secret")
    assert b"ENCRYPTED" in (here / "ta" / "ca.key").read_bytes()
    sign = "sign", "rsc", "loa.txt", "-o", "a.sig", "--force", "--resources", SIGNED, "--ca", "ta"
    assert "[sign.key]" in spawn(*sign).err
    with monkeypatch.context() as patch:
        patch.setattr(sys.stdin, "isatty", lambda: True)
        patch.setattr("getpass.getpass", lambda _: "open sesame")
        ok(*sign)
    monkeypatch.setenv("RPKICMS_PASSPHRASE", "open sesame")
    ok(*sign)


def test_inherited_resources_count_once_the_parent_is_given(world):
    heir = world.member.child("heir", (None, None, None))
    world.publish()
    error = refusal(signing.sign_checklist, issuer_for(heir), SIGNED, **FILES)
    assert error.reason == "sign.resources" and "parents=" in error.message
    assert world.verifier().verify(
        signing.sign_checklist(issuer_for(heir, parents=world.member.der), SIGNED, **FILES).der
    )


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({"--resources": "AS1"}, "sign.resources"),
        ({"--resources": "192.0.2.1/24"}, "sign.value"),
        ({"--ca-key": "other.key"}, "sign.key"),
        ({"--ca-cert": "expired.cer"}, "sign.certificate"),
        ({"--ca-cert": "ee.cer"}, "sign.certificate"),
        ({"--ca-uri": "https://rpki.example/a.cer"}, "sign.value"),
        ({"--until": "2020-01-01"}, "sign.value"),
        ({"rsc": "my letter.txt"}, "sign.filename"),
        ({"rsc": "absent.txt"}, "input.unreadable"),
        ({"-o": "ee.cer"}, "sign.exists"),
        ({"-o": "loa.txt", "--force": "--json"}, "sign.exists"),
        ({"-o": "absent/a.sig"}, "sign.write"),
    ],
    ids=str,
)
def test_a_refusal_comes_before_anything_is_written(world, here, change, reason):
    files = {
        "member.cer": world.member.der,
        "expired.cer": lab.Ca("member", parent=world.anchor, end=lab.PAST).der,
        "ee.cer": world.member.ee(lab.key_for(1)),
        "member.key": keys.as_pem(lab.private_key("ca member"), None),
        "other.key": keys.as_pem(lab.private_key(1), None),
        "my letter.txt": LETTER,
    }
    for name, data in files.items():
        lab.write(here / name, data)
    sound = {
        "rsc": "loa.txt",
        "-o": "a.sig",
        "--resources": SIGNED,
        "--ca-cert": "member.cer",
        "--ca-key": "member.key",
    }
    sound |= {"--ca-uri": world.member.uri, "--crl-uri": world.member.crl_uri}
    before = snapshot()
    outcome = run("sign", *(word for pair in (sound | change).items() for word in pair))
    assert outcome.status in (1, 2) and f"[{reason}]" in outcome.err and snapshot() == before
    assert ("--nameless" in outcome.err) == (reason == "sign.filename")
    ok("sign", *(word for pair in sound.items() for word in pair))
    assert snapshot().keys() - before.keys() == {Path("a.sig")}


def test_all_three_types_from_the_command_line(ca, here):
    (here / "odd name").write_bytes(b"data")
    signer = "--resources", SIGNED, "--ca", "member"
    stated = "--purpose", PURPOSE, "--audience", AUDIENCE
    serial = ok("sign", "rsc", "loa.txt", "--nameless", "odd name", "-o", "a.sig", "--days", 2, *signer)["serial"]
    ok("sign", "rsm", "loa.txt", "-o", "a.sme", *stated, *signer)
    ok("sign", "rta", "loa.txt", "-o", "a.rta", "--canon", "text", *signer)
    assert (
        ok("verify", "a.sig", "--file", "loa.txt", "--nameless", "odd name", *CHECK)["signers"][0]["serial"] == serial
    )
    assert ok("verify", "a.sme", "--file", "loa.txt", *stated, *CHECK)["type"] == "rsm"
    (here / "loa.txt").write_bytes(LETTER.replace(b"\n", b"  \r\n"))
    assert ok("verify", "a.rta", "--file", "loa.txt", "--canon", "text", *CHECK)["type"] == "rta"
    assert run("check", "cache", "--complete", *CHECK).status == 0

    ok("ca", "revoke", "member", "a.sme", "--serial", "0x" + serial.upper())
    assert "[sign.certificate]" in run("ca", "revoke", "ta", "a.rta").err
    ok("ca", "publish", "member", "--cache", "cache")
    assert run("verify", "a.sig", "a.sme", "a.rta", *CHECK).reasons == ["path.revoked", "path.revoked", None]
    ok("ca", "revoke", "ta", "member/ca.cer")
    ok("ca", "publish", "ta", "--cache", "cache")
    assert run("verify", "a.rta", *CHECK).reasons == ["path.issuer.missing"]
    assert run("verify", "a.rta", "--cert", "member/ca.cer", *CHECK).reasons == ["path.revoked"]


def test_a_holder_whose_ca_is_elsewhere(ca, here):
    ok("sign", "prepare", "--key-out", "ee.key", "--request-out", "ee.csr")
    assert ok("check", "ee.csr", "--strict")["type"] == "pkcs10"
    ok("ca", "issue", "member", "ee.csr", "--resources", SIGNED, "-o", "ee.cer")
    ok("sign", "rsc", "loa.txt", "-o", "a.sig", "--resources", "AS64496", "--ee-cert", "ee.cer", "--ee-key", "ee.key")
    assert ok("verify", "a.sig", "--file", "loa.txt", *CHECK)["resources"] == ["AS64496"]
    assert refusal(signing.sign_checklist, EndEntity("ee.cer", "ee.key"), "AS1", **FILES).reason == "sign.resources"
    assert {path.stat().st_mode & 0o777 for path in here.rglob("*.key")} == {0o600}


def test_a_child_ca_by_request(ca, here):
    request = ok("ca", "create", "far", "--uri", "rsync://far.example/repo")["request"]
    assert "[sign.certificate]" in run("ca", "publish", "far", "--cache", "cache").err
    uri = ok("ca", "issue", "member", request, "--resources", "AS64496", "-o", "far.cer")["uri"]
    assert "[sign.key]" in run("ca", "install", "far", "member/ca.cer", "--uri", uri).err
    ok("ca", "install", "far", "far.cer", "--uri", uri)
    ok("ca", "publish", "member", "far", "--cache", "cache")
    ok("sign", "rsc", "loa.txt", "-o", "a.sig", "--resources", "AS64496", "--ca", "far")
    assert len(ok("verify", "a.sig", *CHECK)["signers"][0]["path"]) == 3

    assert refusal(ca.issue, request, SIGNED).reason == "sign.exists"
    ca.issue(request, SIGNED, replace=True)
    ca.publish("cache")
    assert run("check", "far.cer", *CHECK).reasons == ["path.revoked"]
    ok("verify", "a.sig", *CHECK)


def test_a_crmf_request_is_served_and_a_bad_request_is_not(ca):
    assert inspect(ca.issue(crmf(lab.key_for(1)), "AS64496").der)["type"] == "ca-cert"
    for name, reason in ("signature", "req.signature"), ("crmf-proof", "crmf.pop"), ("resources", "req.ext"):
        assert refusal(ca.issue, vector(f"request/{name}"), "AS64496").reason == reason
    assert refusal(ca.issue, vector("request/ca"), HELD).reason == "sign.resources"


def test_cosigning_under_two_anchors(ca, here):
    ok("ca", "create", "second", "--resources", "AS65536", "--uri", "rsync://second.example/repo")
    ok("ca", "publish", "second", "--cache", "elsewhere")
    key_id = ok("sign", "prepare", "--key-out", "second.key")["key_id"]
    chain = "--embed", "member/ca.cer", "--embed", "member/ca.crl", "--embed", "ta/ca.crl"
    ok(
        "sign",
        "rta",
        "loa.txt",
        "-o",
        "1.rta",
        "--resources",
        "AS64496,AS65536",
        "--cosigner",
        key_id,
        "--ca",
        "member",
        *chain,
    )
    verify = "verify", "--file", "loa.txt", "--ta", "ta/ca.cer", "--ta", "second/ca.cer", "--strict", "--json"
    (unfinished,) = run(*verify, "1.rta").records
    assert unfinished["reason"] == "rta.keys" and key_id in unfinished["message"]

    cosign = "-o", "2.rta", "--ca", "second", "--embed", "second/ca.crl", "--ee-key"
    assert "[rta.digest]" in run("sign", "cosign", "1.rta", "1.rta", *cosign, "second.key").err
    assert "[sign.key]" in run("sign", "cosign", "1.rta", "loa.txt", *cosign, "ta/ca.key").err
    ok("sign", "cosign", "1.rta", "loa.txt", *cosign, "second.key")
    assert len(ok(*verify, "2.rta")["signers"]) == 2
    assert "signed already" in run("sign", "cosign", "2.rta", "loa.txt", "--force", *cosign, "second.key").err


def test_the_last_cosigner_cannot_leave_resources_uncovered(world):
    issuer, prepared = issuer_for(world.member), signing.prepare_key()
    first = signing.sign_attestation(issuer, HELD, LETTER, cosigners=prepared.key_id, share="AS64496")
    cosign = {"attestation": first.der, "data": LETTER, "key": prepared.key_pem}
    assert refusal(signing.cosign_attestation, issuer, **cosign, share=SIGNED).reason == "rta.resources.equal"
    assert world.verifier(strict=True).verify(signing.cosign_attestation(issuer, **cosign).der, nameless=LETTER)


def test_a_two_tier_anchor(ca):
    ok("ca", "create", "root", "--registry-root", "--uri", URI)
    serial = ok("ca", "sign-anchor", "root", "ta/ca.cer", "-o", "a.tao")["serial"]
    ok("ca", "publish", "root", "--cache", "cache")
    ok("sign", "rsc", "loa.txt", "-o", "a.sig", "--resources", SIGNED, "--ca", "member")
    trust = "--ta", "root/ca.cer", "--cache", "cache", "--strict", "--json"
    ok("verify", "a.sig", *trust)
    ok("check", "a.tao", *trust)
    ok("ca", "revoke", "root", "--serial", serial)
    ok("ca", "publish", "root", "--cache", "cache")
    assert run("verify", "a.sig", *trust).reasons == ["tao.crl"]


def test_a_ca_or_its_published_anchor_is_not_replaced_unasked(ca):
    before = snapshot()
    assert "[sign.exists]" in run("ca", "create", "ta", "--resources", HELD, "--uri", URI, "--force").err
    assert "[sign.resources]" in run("ca", "create", "greedy", "--resources", HELD, "--parent", "member").err
    assert snapshot() == before
    ok("ca", "create", "twin", "--name", "ta", "--resources", HELD, "--uri", URI)
    assert "[sign.exists]" in run("ca", "publish", "twin", "--cache", "cache").err


def test_concurrent_commands_lose_nothing(ca):
    def work(serial):
        assert spawn("ca", "revoke", "member", "--serial", serial).status == 0
        return spawn("ca", "publish", "member", "--cache", "cache", "--json").records[0]["number"]

    with ThreadPoolExecutor(6) as threads:
        assert sorted(threads.map(work, range(1, 7))) == list(range(2, 8))
    assert on_crl("member") == list("123456")
    assert run("check", "cache", "--complete", *CHECK).status == 0


def test_a_kill_at_any_step_loses_no_revocation_and_repeats_no_number(ca):
    ca.revoke(1)
    ca.issuer()
    seen, step = {}, 0
    while killed_at(step, lambda: (ca.revoke(2), ca.publish("cache"))):
        step += 1
        for path in [*Path().glob("member/ca.[cm][rf][lt]"), *Path("cache").rglob("member/*.[cm][rf][lt]")]:
            assert seen.setdefault((path.suffix, inspect(path)["number"]), path.read_bytes()) == path.read_bytes()
    assert step > 15 and on_crl("member") == ["1", "2"]
    made = signing.sign_checklist(ca.issuer(), SIGNED, **FILES)
    assert reasons(rpkicms.Verifier(tals="ta/ta.tal", caches="cache").verify(made.der, **FILES).warnings) == []


def test_an_object_can_go_through_a_pipe(ca):
    sign = [*COMMAND, "sign", "rsc", "-", "-o", "-", "--resources", SIGNED, "--ca", "member"]
    der = subprocess.run(sign, input=LETTER, capture_output=True, check=True).stdout
    assert spawn("verify", "-", "--nameless", "loa.txt", *CHECK, stdin=der).status == 0


@pytest.mark.parametrize(
    "target", ["member/ca.key", "ta/ca.json", "ta/children/new.cer", "ta/issued/1.json", "ta/lock"]
)
def test_force_never_replaces_a_cas_own_files(ca, target):
    before = snapshot()
    assert (
        "[sign.exists]"
        in run("sign", "rsc", "loa.txt", "-o", target, "--force", "--resources", SIGNED, "--ca", "member").err
    )
    assert snapshot() == before


def test_a_failure_to_make_a_child_leaves_nothing_with_its_parent(ca, monkeypatch):
    before = snapshot()
    monkeypatch.setattr("rpkicms.support.atomic.temporary_beside", lambda _: Path("absent/draft"))
    assert refusal(CertificateAuthority.create, "child", resources=SIGNED, parent=ca).reason == "sign.write"
    assert snapshot() == before


def test_a_passphrase_is_never_ignored(here):
    ok("sign", "prepare", "--key-out", "a.key", "--passphrase-file", "loa.txt")
    assert b"ENCRYPTED" in (here / "a.key").read_bytes()
    assert refusal(signing.prepare_key, passphrase=lambda: None).reason == "sign.key"


def test_an_ee_certificate_warns_from_its_second_object_on(world):
    ee = EndEntity(world.member.ee(lab.key_for(1)), lab.private_key(1))
    assert refusal(signing.sign_checklist, ee, "AS1", **FILES).reason == "sign.resources"
    made = [
        signing.sign_checklist(ee, SIGNED, **FILES),
        signing.sign_message(ee, SIGNED, LETTER, purpose=PURPOSE, audience=AUDIENCE),
        signing.sign_attestation(ee, SIGNED, LETTER),
    ]
    assert [reasons(one.warnings) for one in made] == [[], ["rsm.type.provisional", "sign.reused"], ["sign.reused"]]


def test_outlasting_the_ca_earns_a_warning(world):
    made = signing.sign_checklist(issuer_for(world.member), SIGNED, **FILES, lifetime="2126-01-01")
    assert reasons(made.warnings) == ["sign.lifetime"]
