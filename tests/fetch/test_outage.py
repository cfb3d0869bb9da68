"""An outage never looks like a clean run, and no record is kept that a later run could overturn."""

# ruff: noqa: F811

import json
import shutil
import time
from pathlib import Path

import pytest

from rpkicms.support import oids
from vectors import lab
from vectors.tree import flip_last_bit, without

from ..support import needs, run
from .servers import names  # noqa: F401
from .test_fetch import remote  # noqa: F401

pytestmark = needs(shutil.which("rsync"), "rsync")


@pytest.fixture
def command(remote, here):
    """For five letters that have been verified once. The registry has revoked them since, and is down."""
    signatures = [lab.write(here / f"{serial}.sig", remote.member.rsc(serial=serial)).name for serial in range(1, 6)]
    words = "verify", *signatures, "--file", "loa.txt", "--tal", remote.tal, "--fetch", "--fetch-allow-private"
    first = run(*words)
    assert first.status == 0 and "out of date" not in first.out + first.err
    remote.member.revoked, remote.member.number = set(range(1, 6)), 2
    remote.publish()
    remote.server.trouble = "denied"
    return words


def test_each_headline_says_so(command):
    assert run(*command).out.count(".sig: VALID, but it may be out of date\n") == 5
    without_file = run(*command[:2], *command[8:]).out
    assert "1.sig: VALID signature, but no file was checked, and it may be out of date\n" in without_file


@pytest.mark.parametrize("more", [[], ["--only-failed"], ["--json"], ["--output", "out.csv"], ["--jobs", 2]], ids=str)
def test_the_summary_counts_them(command, more):
    outcome = run(*command, *more)
    assert outcome.status == 0 and "5 valid         but may be out of date [fetch.failed]" in outcome.err


def test_one_that_only_failed_leaves_out_is_counted_too(command):
    assert "1 valid         but may be out of date" in run(*command[:2], *command[6:], "--only-failed").err


@pytest.mark.parametrize("flag", ["--retry", "--resume"])
@pytest.mark.parametrize("name", ["out.csv", "out.json"])
def test_such_a_record_is_not_kept(command, remote, flag, name):
    assert run(*command, "--output", name, flag).status == 0
    remote.server.trouble = None
    assert "0 valid, 5 invalid (0 kept, 5 verified now" in run(*command, "--output", name, flag).err
    assert "0 valid, 5 invalid (5 kept, 0 verified now" in run(*command, "--output", name, flag).err


def test_requiring_freshness_shows_the_outage_and_then_the_truth(command, remote):
    words = *command, "--require", "fresh", "--output", "out.csv", "--retry"
    outage = run(*words)
    assert outage.status == 1 and "5 undetermined  fetch.failed" in outage.err and "5 of these may pass" in outage.err
    remote.server.trouble = None
    assert "5 invalid       path.revoked" in run(*words).err


def retried(world, *words):
    """Gives the one record's reason, and whether it was kept."""
    outcome = run(*words, "--tal", world.tal, "--cache", world.cache, "--output", "out", "--retry")
    return json.loads(Path("out").read_text())["reason"], "(1 kept" in outcome.err


@pytest.mark.parametrize("reason", ["path.resources", "path.revoked", "path.expired", "cert.keyusage", "rta.ee.path"])
def test_an_invalid_record_that_a_parent_can_cure_is_not_kept(world, here, reason):
    member, sound = world.member, world.member.der
    der = lab.rta(world.anchor, member) if reason == "rta.ee.path" else member.rsc()
    options = {"path.resources": {"resources": "AS1"}, "path.expired": {"end": lab.PAST}}
    options["cert.keyusage"] = {"edit": without(oids.KEY_USAGE)}
    member.der = lab.Ca("ta").child("member", **options.get(reason, {})).der
    world.anchor.revoked = set() if reason in options else {member.serial}
    world.publish()
    lab.write(here / "a.sig", der)
    assert retried(world, "verify", "a.sig") == (reason, False)
    member.der, world.anchor.revoked = sound, set()
    world.publish()
    assert retried(world, "verify", "a.sig") == (None, False)


@pytest.mark.parametrize("reason", ["crl.premature", "mft.premature", "rta.ee.path", "path.notyetvalid"])
def test_nor_is_one_that_was_only_too_early(world, here, monkeypatch, reason):
    member, start = world.member, lab.PAST + 100
    member.number, member.crl_options, member.manifest_options = 2, {"start": start}, {"this": start}
    files, signers = member.own_files(), [member]
    if reason == "rta.ee.path":  # Only the second signer's certificate is dated ahead.
        ee = member.ee
        monkeypatch.setattr(member, "ee", lambda *given, **options: ee(*given, **options | {"start": start}))
        signers.insert(0, world.anchor)
    der = {"crl.premature": files[member.crl_uri], "mft.premature": files[member.manifest_uri]}.get(reason)
    path = lab.write(here / "a", der or lab.rta(*signers, **({} if signers[1:] else {"start": start})))
    words = ["check", path, "--profile-only"] if der else ["verify", path]
    for now, expected in (lab.PAST, reason), (start, None):
        monkeypatch.setattr(time, "time", lambda now=now: now)
        assert retried(world, *words) == (expected, False)


@pytest.mark.parametrize("reason", ["path.revoked", "path.expired", "cms.signature", "der.syntax", "job.resources"])
def test_one_that_only_another_job_could_change_is_kept(world, here, reason):
    world.revoke(5)
    world.publish()
    der = world.member.rsc(**{"path.revoked": {"serial": 5}, "path.expired": {"end": lab.PAST}}.get(reason, {}))
    lab.write(here / "a.sig", {"cms.signature": flip_last_bit(der), "der.syntax": der[:-1]}.get(reason, der))
    words = "verify", "a.sig", "--resources", "AS1" if reason == "job.resources" else "AS64496"
    assert [retried(world, *words) for _ in range(2)] == [(reason, False), (reason, True)]


@pytest.mark.parametrize("flag", ["--retry", "--resume"])
def test_an_audit_keeps_no_record_that_rests_on_the_files_beside_its_input(world, here, flag):
    world.member.publish("a.roa", oids.ROA, lab.roa("192.0.2.0/24"), held="192.0.2.0/24")
    world.publish()
    inputs = [world.path(uri) for uri in (world.member.crl_uri, world.member.manifest_uri, world.member.uri)]
    words = "check", *inputs, "--complete", "--tal", world.tal, "--cache", world.cache, "--output", "out", flag
    assert run(*words).status == 0
    world.path(world.member.repository + "a.roa").unlink()
    again = run(*words)
    assert "(1 kept, 2 verified now" in again.err and "1 undetermined  mft.complete" in again.err
