"""Running a CA: its record, its status, renewal and revocation."""

import json
import os
import shutil
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from rpkicms import Resources, inspect, signing
from rpkicms.signing import CertificateAuthority, Issuer
from rpkicms.support.times import parse_time
from vectors.lab import AUDIENCE, HELD, LETTER, PURPOSE, SIGNED

from ..support import reasons, refusal, run, spawn
from .common import CHECK, FILES, URI, ok, on_crl, publish, sign, snapshot, status, warned

pytestmark = pytest.mark.usefixtures("wait")


def days_left(record):
    return round((parse_time(record["not_after"]) - time.time()) / 86400)


def test_the_record_has_every_certificate_that_the_ca_issued(ca):
    issuer, prepared = ca.issuer(), signing.prepare_key()
    first = signing.sign_attestation(issuer, SIGNED, "loa.txt", cosigners=prepared.key_id, share="AS64496")
    child = CertificateAuthority.create("child", resources="AS64496", parent=ca)
    made = {
        signing.sign_checklist(issuer, SIGNED, **FILES).serial: ("rsc", "loa.txt"),
        signing.sign_message(issuer, SIGNED, "loa.txt", purpose=PURPOSE, audience=AUDIENCE).serial: ("rsm", "loa.txt"),
        first.serial: ("rta", "loa.txt"),
        signing.cosign_attestation(issuer, first.der, "loa.txt", key=prepared.key_pem).serial: ("rta", "loa.txt"),
        ca.issue(signing.prepare_key().request, SIGNED).serial: ("ee-cert", ""),
        int(child.status()["serial"], 16): ("ca-cert", f"{URI}ta/member/child/"),
        int(inspect("member/ca.mft")["certificates"][0]["serial"], 16): ("manifest", "number 1"),
    }
    seen = status("member")
    assert seen == ca.status()
    assert {int(one["serial"], 16): (one["type"], one["about"]) for one in seen["issued"]} == made
    assert (seen["type"], seen["resources"], days_left(seen)) == ("child", list(Resources(SIGNED)), 3653)
    assert [(one["resources"], one["standing"]) for one in seen["children"]] == [(["AS64496"], "current")]
    text = run("ca", "status", "member").out
    assert {kind for serial, (kind, _) in made.items() if f"{serial:x}" not in text} == {"manifest"}


def test_concurrent_signers_are_all_recorded_even_while_the_folder_is_upgraded(here):
    shutil.copytree(Path(__file__).parent / "ca-format-1", "old")

    def work(number):
        words = "sign", "rsc", "loa.txt", "-o", f"{number}.sig", "--resources", "AS64496", "--ca", "old", "--json"
        return spawn(*words).records[0]["serial"]

    with ThreadPoolExecutor(4) as threads:
        serials = set(threads.map(work, range(4)))
    assert {one["serial"] for one in status("old")["issued"] if one["type"] == "rsc"} == serials and len(serials) == 4


def test_signing_adds_one_file_and_looks_at_no_other(ca, monkeypatch):
    issuer, before = ca.issuer(), snapshot()
    with monkeypatch.context() as patch:
        for name in "os.scandir", "os.listdir", "pathlib.Path.glob", "pathlib.Path.read_bytes":
            patch.setattr(name, None)
        patch.chdir("cache")
        serial = signing.sign_checklist(issuer, SIGNED, **FILES).serial
    assert {path for path, _ in before.items() ^ snapshot().items()} == {Path(f"member/issued/{serial:x}.json")}


def test_a_read_only_folder_signs_and_says_that_it_has_no_record(ca, monkeypatch):
    before = snapshot()
    monkeypatch.setattr(os, "access", lambda *_, **__: False)  # no mode would stop root
    assert reasons(signing.sign_checklist(ca.issuer(), SIGNED, **FILES).warnings) == ["ca.serial.unknown"]
    assert snapshot() == before


@pytest.mark.parametrize("damage", ["", "[]", {"not_after": "2020-01-01"}, {"serial": "1"}, {"about": 1}], ids=str)
def test_a_damaged_entry_is_reported_and_keeps_its_revocation(ca, wait, damage):
    serial = sign("a.sig", SIGNED, "member", "--days", 1)
    ca.revoke("a.sig")
    path = Path(f"member/issued/{serial}.json")
    path.write_text(damage if isinstance(damage, str) else json.dumps(json.loads(path.read_text()) | damage))
    wait(2)
    publish("member", "member")
    assert warned(status("member")) == ["ca.folder"] and on_crl("member") == [serial]


def test_status_says_when_a_publication_is_due(ca, wait):
    def cause(folder="member"):
        publication = status(folder)["publication"]
        assert publication["due"] == bool(publication["cause"])
        assert ("publication due: now" in run("ca", "status", folder).out) == publication["due"]
        return publication["cause"]

    sign("a.sig", SIGNED)
    assert cause() is None and status("member")["publication"]["next_update"] == inspect("member/ca.crl")["next_update"]
    ca.revoke("a.sig")
    assert cause() == "changed"
    publish("member")
    for days, expected in (5, None), (1, "lapsing"), (2, "lapsed"):
        wait(days)
        assert cause() == expected
    ok("ca", "create", "new", "--resources", SIGNED, "--parent", "member")
    ok("ca", "create", "waiting", "--uri", URI)
    assert (cause("new"), cause("waiting"), status("waiting")["type"]) == ("unpublished", None, "uncertified")
    assert "[ca.folder]" in run("ca", "status", "cache").err


def test_each_change_says_who_must_publish(ca):
    for command, who in (
        (f"create root --registry-root --uri {URI}", ["root"]),
        ("sign-anchor root ta/ca.cer", ["root"]),
        ("renew root", ["root"]),
        ("create child --resources AS64496 --parent member", ["member", "child"]),
        ("renew child --parent member", ["member"]),
        ("renew ta", ["ta"]),
        (f"create far --uri {URI}", []),
        ("issue ta far/ca.csr --resources AS64496 -o far.cer", ["ta"]),
        (f"install far far.cer --uri {URI}ta/far.cer", ["far"]),
        ("install far far.cer --force", []),
        ("revoke ta far.cer", ["ta"]),
    ):
        outcome = run("ca", *command.split(), "--json")
        due = {path.parent.name for path in Path().glob("*/ca.json") if status(path.parent)["publication"]["due"]}
        assert outcome.records[0]["must_publish"] == who and due == set(who), command
        if who:
            assert f"`rpkicms ca publish {' '.join(who)} --cache DIR`" in outcome.err
            publish(*who)


def test_revoking_a_serial_that_the_record_lacks_says_so(ca):
    serial = sign("a.sig", SIGNED)
    outcome = run("ca", "revoke", "member", "--serial", serial, "--serial", "abc", "--json")
    (record,) = outcome.records
    assert (outcome.status, record["revoked"], warned(record)) == (0, [serial, "abc"], ["ca.serial.unknown"])
    assert "serial abc is not in the record" in outcome.err
    revoked = ca.revoke(0xDEF)
    assert revoked == [0xDEF] and reasons(revoked.warnings) == ["ca.serial.unknown"]


def test_a_revocation_leaves_the_crl_after_one_issued_beyond_its_expiry(ca, wait):
    short, long = sign("short.sig", SIGNED, "member", "--days", 1), sign("long.sig", SIGNED)
    apart = Issuer("member/ca.cer", "member/ca.key", certificate_uri=f"{URI}a.cer", crl_uri=f"{URI}a.crl")
    unrecorded = signing.sign_attestation(apart, SIGNED, LETTER, lifetime=time.time() + 3600)
    assert not ca.revoke("short.sig", "long.sig", unrecorded.der).warnings
    ca.revoke(0xABC)
    everything = {short, long, f"{unrecorded.serial:x}", "abc"}
    for days, expected in (0, everything), (0, everything), (2, everything), (0, {long, "abc"}):
        wait(days)
        publish("member")
        assert set(on_crl("member")) == expected
    ca.revoke("short.sig")
    seen = status("member")
    assert {one["serial"]: one["on_next_crl"] for one in seen["revoked"]} == {s: s in (long, "abc") for s in everything}
    assert not seen["publication"]["due"]


def test_an_expired_hierarchy_is_renewed_with_its_tal_and_signatures(here, wait):
    ok("ca", "create", "ta", "--resources", HELD, "--uri", URI, "--days", 800)
    ok("ca", "create", "member", "--resources", SIGNED, "--parent", "ta", "--days", 30)
    publish("ta", "member")
    sign("a.sig", SIGNED, "member", "--days", 2000)
    tal, before = Path("ta/ta.tal").read_bytes(), inspect("member/ca.cer")
    wait(900)
    assert warned(status("ta")) == ["sign.certificate"]
    assert "[sign.certificate]" in run("ca", "renew", "member", "--parent", "ta").err
    assert days_left(ok("ca", "renew", "ta")) == 800
    assert days_left(ok("ca", "renew", "member", "--parent", "ta")) == 365
    publish("ta", "member")
    after = inspect("member/ca.cer")
    assert {key for key in before if before[key] != after[key]} == {"serial", "not_before", "not_after"}
    assert Path("ta/ta.tal").read_bytes() == tal and ok("verify", "a.sig", *CHECK, "--at", int(time.time()))["valid"]


def test_renewal_shortens_a_life_only_when_asked(ca):
    issue = "ca", "issue", "ta", "member/ca.csr", "--resources", SIGNED, "--force", "-o"
    assert days_left(ok(*issue, "long.cer")) == 3653
    assert days_left(ok("ca", "renew", "ta", "--days", 10)) == 10
    renewed = ok("ca", "renew", "member", "--parent", "ta")
    assert (days_left(renewed), warned(renewed)) == (3653, [])
    assert warned(ok("ca", "renew", "member", "--parent", "ta", "--days", 4000)) == ["sign.lifetime"]
    assert days_left(ok(*issue, "short.cer", "--days", 5)) == 5
    assert warned(ok("ca", "install", "member", "short.cer", "--force")) == ["sign.lifetime"]
    ok("ca", "renew", "ta", "--until", "9999-12-31")
    assert ok("ca", "renew", "ta")["not_after"].startswith("9999-12-31")


def test_shrinking_warns_of_all_that_is_left_claiming_too_much(ca):
    sign("within.sig", "AS64496")
    beyond = sign("beyond.sig", SIGNED)
    ok("ca", "create", "child", "--resources", SIGNED, "--parent", "member")
    shrunk = ok("ca", "renew", "member", "--parent", "ta", "--resources", "AS64496")
    assert warned(shrunk) == ["ca.child.resources"] * 2 and status("member")["warnings"] == shrunk["warnings"]
    child, objects = (warning["message"] for warning in shrunk["warnings"])
    assert "member/child/" in child and "192.0.2.0/24" in child and f"1 in all, with serial {beyond}" in objects
    assert "[sign.resources]" in run("ca", "renew", "child", "--parent", "member").err
    ok("ca", "renew", "child", "--parent", "member", "--resources", "AS64496")
    ca.revoke("beyond.sig")
    assert warned(status("member")) == []

    ok("ca", "issue", "ta", "member/ca.csr", "--resources", "AS64497", "-o", "other.cer", "--force")
    assert warned(ok("ca", "install", "member", "other.cer", "--force")) == ["ca.child.resources"] * 2
    assert warned(ok("ca", "renew", "ta", "--resources", "AS64496")) == ["ca.child.resources"]


def test_renewal_does_not_give_back_what_the_parent_took(ca):
    ok("ca", "issue", "ta", "member/ca.csr", "--resources", "AS64496", "-o", "less.cer", "--force")
    ok("ca", "renew", "member", "--parent", "ta")
    assert status("member")["resources"] == ["AS64496"]
    ok("ca", "revoke", "ta", "member/ca.cer")
    assert refusal(ca.renew, parent=CertificateAuthority("ta")).reason == "sign.certificate"


def test_a_renewal_that_makes_no_sense_is_refused(ca):
    ok("ca", "create", "root", "--registry-root", "--uri", URI)
    ok("ca", "create", "waiting", "--uri", URI)
    before = snapshot()
    for words, reason in (
        ("member", "sign.value"),
        ("ta --parent root", "sign.value"),
        ("root --resources AS1", "sign.value"),
        ("ta --resources ,", "sign.value"),
        ("ta --until 2020-01-01", "sign.value"),
        ("member --parent root", "sign.certificate"),
        ("member --parent member", "sign.certificate"),
        ("waiting --parent ta", "sign.certificate"),
        ("member --parent ta --resources AS1", "sign.resources"),
        ("member --parent absent", "ca.folder"),
    ):
        outcome = run("ca", "renew", *words.split())
        assert outcome.status and f"[{reason}]" in outcome.err and snapshot() == before, words


def test_both_tiers_of_an_anchor_are_renewed(ca):
    ok("ca", "create", "root", "--registry-root", "--uri", URI)
    ok("ca", "sign-anchor", "root", "ta/ca.cer")
    shutil.copy("root/ca.cer", "pinned.cer")
    ok("ca", "renew", "ta", "--resources", f"{HELD},AS1")
    assert days_left(ok("ca", "renew", "root", "--days", 5000)) == 5000
    ok("ca", "sign-anchor", "root", "ta/ca.cer", "--force")
    publish("root", "ta")
    sign("a.sig", "AS1", "ta")
    for root in "pinned.cer", "root/ca.cer":
        assert ok("verify", "a.sig", "--ta", root, "--cache", "cache", "--strict")["resources"] == ["AS1"]
    assert sorted(one["standing"] for one in status("root")["issued"]) == ["current", "revoked"]


def test_status_keeps_a_file_name_out_of_the_terminal(ca):
    Path("a\x1b[2Jb").write_bytes(LETTER)
    signing.sign_attestation(ca.issuer(), SIGNED, "a\x1b[2Jb")
    assert "a\\x1b[2Jb" in run("ca", "status", "member").out
