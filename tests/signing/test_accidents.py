"""Wrong clocks, restores, kills between two folders, and file systems that lack things."""

import errno
import itertools
import json
import os
import shlex
import shutil
import time
from contextlib import contextmanager
from pathlib import Path

import pytest

import rpkicms
from rpkicms import inspect
from rpkicms.signing import keys
from rpkicms.signing.ca.transaction import Transaction
from vectors.lab import SIGNED

from ..support import ROOT, run
from .common import CHECK, URI, killed_at, ok, on_crl, publish, sign, snapshot, status, warned

pytestmark = pytest.mark.usefixtures("wait")

PUBLISH = "ca", "publish", "member", "--cache", "cache"


def verdict(name):
    return run("verify", name, *CHECK).reasons[0]


def needs_attention(folder):
    return bool(run("ca", "status", folder, "--check").status)


def test_the_way_back_from_a_clock_that_ran_ahead(ca, wait):
    serial = sign("a.sig", SIGNED)
    sign("b.sig", SIGNED)
    ca.revoke("a.sig")
    wait(730)
    publish("member", "member")
    assert on_crl("member") == []
    wait(-730)
    assert status("member")["publication"]["cause"] == "premature" and needs_attention("member")
    refused = run(*PUBLISH)
    assert refused.status == 2 and "[sign.value]" in refused.err and "--force" in refused.err
    assert warned(ok(*PUBLISH, "--force")) == ["ca.clock"]
    assert (on_crl("member"), verdict("a.sig"), verdict("b.sig")) == ([serial], "path.revoked", None)
    assert not needs_attention("member") and warned(ok(*PUBLISH)) == []


def test_a_revoked_child_does_not_come_back_with_the_clock(ca, wait):
    ok("ca", "create", "brief", "--resources", "AS64496", "--parent", "member", "--days", 100)
    ca.revoke("brief/ca.cer")
    wait(730)
    publish("member")
    wait(-730)
    ok(*PUBLISH, "--force")
    assert len(inspect("member/ca.mft")["files"]) == 1 and on_crl("member") == [status("brief")["serial"]]


def test_the_way_back_from_a_renewal_under_that_clock(ca, wait):
    sign("a.sig", SIGNED)
    wait(730)
    ok("ca", "renew", "ta")
    ok("ca", "renew", "member", "--parent", "ta")
    wait(-730)
    assert warned(status("member")) == ["ca.clock"]
    assert warned(ok("ca", "renew", "ta")) == ["ca.clock"]
    ok("ca", "renew", "member", "--parent", "ta")
    publish("ta")
    assert verdict("a.sig") is None


def test_a_folder_of_the_last_release_regains_what_its_crl_lost(here):
    shutil.copytree(ROOT / "tests/signing/ca-format-2", "old")
    folder = Path("old")
    assert not status(folder)["warnings"]
    state = json.loads((folder / "ca.json").read_text())
    lost = [serial for serial in state["revoked"] if (folder / f"issued/{serial}.json").exists()]
    for serial in lost:  # as that release did under a clock that ran ahead
        path = folder / f"issued/{serial}.json"
        path.write_text(json.dumps(json.loads(path.read_text()) | {"revoked_at": state["revoked"].pop(serial)}))
    (folder / "ca.json").write_text(json.dumps(state))
    assert lost and status(folder)["publication"]["due"]
    publish(folder)
    assert set(lost) <= set(on_crl(folder))


def test_a_restored_folder_goes_on_from_what_was_published(ca):
    ok("ca", "create", "renewed", "--resources", "AS64496", "--parent", "member")
    shutil.copytree("member", "backup")
    ok("ca", "create", "later", "--resources", "AS64496", "--parent", "member")
    ok("ca", "renew", "renewed", "--parent", "member")
    sign("a.sig", SIGNED)
    ca.revoke("a.sig")
    publish("member", "member", "later", "renewed")
    replaced = inspect("member/ca.mft")["certificates"][0]["serial"]
    shutil.rmtree("member")
    os.rename("backup", "member")

    before = snapshot()
    refused = run(*PUBLISH)
    assert refused.status == 1 and "[ca.behind]" in refused.err and snapshot() == before
    for _ in range(3):  # even once its number has caught up, it lacks a revocation
        ca.publish("elsewhere")
    assert "[ca.behind]" in run(*PUBLISH).err
    forced = ok(*PUBLISH, "--force")
    assert (forced["number"], warned(forced), verdict("a.sig")) == (5, ["ca.behind"], "path.revoked")
    assert replaced in inspect("member/ca.crl")["revoked"]
    assert run("check", "later/ca.cer", "renewed/ca.cer", *CHECK).reasons == [None, None]
    assert warned(ok(*PUBLISH)) == []


@contextmanager
def forgotten(folder):
    """What happens inside is published, and is then lost from the folder by a restore."""
    shutil.copytree(folder, "backup")
    yield
    publish(folder, folder)
    shutil.rmtree(folder)
    os.rename("backup", folder)


RENEW, REVOKE = "ca renew member --parent ta", "ca revoke ta member/ca.cer"


@pytest.mark.parametrize(
    ("lost", "since", "is_valid"),
    [(REVOKE, RENEW, False), (RENEW, "ca revoke ta --serial {}", False), (RENEW, REVOKE, False), (RENEW, RENEW, True)],
)
def test_a_child_that_either_side_of_a_restore_revoked_stays_revoked(ca, lost, since, is_valid):
    sign("a.sig", SIGNED)
    serial = status("member")["serial"]
    with forgotten("ta"):
        ok(*lost.split())
    ok(*since.format(serial).split())
    ok("ca", "publish", "ta", "--cache", "cache", "--force")
    assert (verdict("a.sig") is None) == is_valid
    assert (status("member")["serial"] in on_crl("ta")) != is_valid


def test_later_certificates_survive_a_restore(ca, wait):
    ok("ca", "renew", "member", "--parent", "ta", "--days", 30)
    ok("ca", "create", "root", "--registry-root", "--uri", URI)
    ok("ca", "sign-anchor", "root", "ta/ca.cer")
    with forgotten("ta"):
        wait(20)
        ok("ca", "renew", "ta", "--resources", "AS1,AS64496")
        ok("ca", "renew", "member", "--parent", "ta", "--resources", "AS1")
        wait(15)
    ok("ca", "publish", "ta", "member", "--cache", "cache", "--force")
    sign("a.sig", "AS1")
    assert verdict("a.sig") is None
    with forgotten("root"):
        ok("ca", "sign-anchor", "root", "ta/ca.cer", "--force")
    ok("ca", "publish", "root", "--cache", "cache", "--force")
    assert ok("verify", "a.sig", "--ta", "root/ca.cer", "--cache", "cache")["valid"]


def test_revoking_a_child_ends_its_key_whichever_certificate_is_named(ca):
    sign("a.sig", SIGNED)
    shutil.copytree("ta", "before")
    ok(*RENEW.split())
    shutil.rmtree("ta")
    os.rename("before", "ta")
    assert len(ok(*REVOKE.split())["revoked"]) == 2
    publish("ta")
    assert verdict("a.sig") == "path.issuer.missing"


def force(folder):
    """Returns the messages of the warnings."""
    return " ".join(one["message"] for one in ok("ca", "publish", folder, "--cache", "cache", "--force")["warnings"])


def published(pattern):
    return next(Path("cache").rglob(pattern))


def test_revoking_a_replaced_certificate_says_that_the_child_lives_on(ca):
    shutil.copy("member/ca.cer", "old.cer")
    ok(*RENEW.split())
    (warning,) = ok("ca", "revoke", "ta", "old.cer")["warnings"]
    assert warning["reason"] == "ca.child.current" and status("member")["serial"] in warning["message"]
    assert warned(ok("ca", "revoke", "ta", "old.cer", "member/ca.cer")) == []
    assert warned(ok("ca", "revoke", "ta", "old.cer")) == []


@pytest.mark.parametrize("missing", ["ta/*.crl", "ta/*.mft"])
def test_withdrawn_resources_stay_withdrawn_with_half_a_publication(ca, missing):
    sign("a.sig", SIGNED)
    with forgotten("ta"):
        ok(*RENEW.split(), "--resources", "AS64497")
    published(f"repo/{missing}").unlink()
    assert ("CRL is missing" in force("ta")) == missing.endswith("crl")
    sign("b.sig", "AS64497")
    assert (verdict("a.sig"), verdict("b.sig")) == ("path.resources", None)


def test_a_revoked_child_stays_revoked_without_the_manifest(ca):
    sign("a.sig", SIGNED)
    with forgotten("ta"):
        ok(*REVOKE.split())
    ok(*RENEW.split())
    published("repo/ta/*.mft").unlink()
    assert "is revoked now" in force("ta") and verdict("a.sig") == "path.issuer.missing"


def test_another_publication_with_the_same_number_is_noticed(ca):
    sign("a.sig", SIGNED)
    with forgotten("ta"):
        ok(*REVOKE.split())
    ok(*RENEW.split())
    for _ in range(2):
        ok("ca", "publish", "ta", "--cache", "elsewhere")
    published("repo/ta/*.crl").unlink()  # so that only the manifest can tell
    unreadable = published("ta/ta/*.cer")
    command = "ca", "publish", "ta", "--cache", "cache"
    assert "[ca.behind]" in run(*command).err
    unreadable.unlink()
    unreadable.symlink_to("elsewhere")
    assert "mend it" in run(*command, "--force").err
    unreadable.unlink()
    assert "[ca.behind]" in run(*command).err  # a takeover that failed has not hidden the restore


def test_what_was_issued_between_the_restore_and_the_takeover_is_named(ca):
    with forgotten("ta"):
        ok(*RENEW.split(), "--resources", "AS64497")
    ok(*RENEW.split())
    ok("ca", "create", "new", "--resources", "AS64496", "--parent", "ta")
    messages = force("ta")
    assert "/member/ is not as it was published" in messages and "/new/ is not as it was published" in messages


@pytest.fixture
def root(ca):
    ok("ca", "create", "root", "--registry-root", "--uri", URI)
    ok("ca", "sign-anchor", "root", "ta/ca.cer")


SIGN_ANCHOR, REVOKE_ANCHOR = "sign-anchor root ta/ca.cer --force", "revoke root root/anchor.tao"


@pytest.mark.parametrize(("lost", "since"), [(SIGN_ANCHOR, REVOKE_ANCHOR), (REVOKE_ANCHOR, SIGN_ANCHOR)])
def test_an_anchor_object_that_either_side_of_a_restore_revoked_stays_revoked(root, lost, since):
    sign("a.sig", SIGNED)
    with forgotten("root"):
        ok("ca", *lost.split())
    ok("ca", *since.split())
    assert "is revoked now" in force("root")
    (record,) = run("verify", "a.sig", "--ta", "root/ca.cer", "--cache", "cache", "--json").records
    assert record["reason"] == "tao.crl" and "revoked" in record["message"]


def test_a_damaged_anchor_object_is_named(root):
    with forgotten("root"):
        pass
    Path("root/anchor.tao").write_text("junk")
    outcome = run("ca", "publish", "root", "--cache", "cache", "--force")
    assert "anchor.tao" in outcome.err and "[der.syntax]" in outcome.err and outcome.status != 70


def test_an_unreadable_file_in_the_cache_is_never_replaced(ca):
    crl = published("member/*.crl")
    crl.unlink()
    crl.symlink_to("elsewhere")
    assert "[ca.behind]" in run(*PUBLISH, "--force").err and crl.is_symlink()
    crl.unlink()
    assert warned(ok(*PUBLISH)) == []


def test_what_the_ca_did_not_sign_does_not_hold_it_up(ca):
    publish("ta", "ta", "ta")
    for suffix in "mft", "crl":
        shutil.copy(f"ta/ca.{suffix}", next(Path("cache").rglob(f"member/*.{suffix}")))
    assert ok(*PUBLISH)["number"] == 2


def test_a_replaced_manifest_is_revoked_until_it_has_expired(ca, wait):
    first = inspect("member/ca.mft")["certificates"][0]["serial"]
    publish("member")
    assert inspect("member/ca.crl")["revoked"] == [first]
    assert [one["standing"] for one in status("member")["issued"]] == ["revoked", "current"]
    assert run("check", "cache", "--complete", *CHECK).status == 0
    wait(8)
    publish("member", "member")
    assert first not in inspect("member/ca.crl")["revoked"]


def leftovers():
    return list(Path().rglob(".*"))


def each_kill(command):
    """Yields after each step at which the command can be killed, and then puts the working directory back."""
    shutil.copytree(".", "../start")
    for step in itertools.count():
        if not killed_at(step, lambda: run(*command.split())):
            assert step > 3
            return
        yield
        for name in os.listdir():
            shutil.rmtree(name) if os.path.isdir(name) else os.remove(name)
        shutil.copytree("../start", ".", dirs_exist_ok=True)


@pytest.fixture
def here(tmp_path, monkeypatch):
    (tmp_path / "work").mkdir()
    monkeypatch.chdir(tmp_path / "work")
    Path("loa.txt").write_bytes(b"letter")
    return tmp_path / "work"


def test_after_a_killed_renewal_the_child_has_what_its_parent_publishes(ca):
    seen = set()
    for _ in each_kill("ca renew member --parent ta --resources AS64497"):
        (held, *_) = status("member")["resources"]
        seen.add(held)
        sign("a.sig", held)
        publish("ta")
        assert verdict("a.sig") is None and not needs_attention("member") and leftovers() == []
    assert seen == {"AS64496", "AS64497"}


def test_a_change_that_cannot_be_finished_is_reported(ca):
    reported = 0
    for _ in each_kill("ca renew member --parent ta --resources AS64497"):
        os.rename("ta", "away")
        if "ca.incomplete" in warned(status("member")):
            reported += 1
            signed = ok("sign", "rsc", "loa.txt", "-o", "a.sig", "--resources", "AS64496", "--ca", "member")
            assert warned(signed) == ["ca.incomplete"] and needs_attention("member")
            ok("ca", "renew", "member", "--parent", "away")
        assert "ca.incomplete" not in warned(status("member"))
        assert status("member")["serial"] == status("away")["children"][0]["serial"]
    assert reported


def test_after_a_killed_creation_the_child_is_published_or_cannot_sign(ca):
    seen = set()
    for _ in each_kill("ca create new --resources AS64496 --parent member"):
        children = status("member")["children"]
        kind = status("new")["type"] if os.path.exists("new") else None
        seen.add(kind)
        assert len(children) == (kind == "child") and leftovers() == []
        if kind == "child":
            keys.generate()  # the killed process drew this one for the CA
            sign("a.sig", "AS64496", "new")
            publish("member", "new")
            assert verdict("a.sig") is None
        elif kind:
            assert needs_attention("new") and "[sign.certificate]" in run("ca", "publish", "new", "--cache", "x").err
    assert seen == {None, "uncertified", "child"}


@pytest.mark.parametrize(
    "command", ["ca publish ta --cache cache", "sign prepare --key-out a.key --request-out a.csr --force"]
)
def test_the_next_command_clears_what_a_kill_left(ca, command):
    Path("a.key").write_text("old")
    found = 0
    for _ in each_kill(command):
        found += len(leftovers())
        ok(*command.split())
        assert leftovers() == []
    assert found


def test_leftovers_of_earlier_releases_go_and_those_of_a_live_command_stay(ca):
    live = Path(f".{os.getppid()}-00000000-{'0' * 16}.tmp")
    shutil.copytree("ta", ".rpkicms-20260101")
    os.mkdir(".rpkicms-settings")
    os.makedirs(".rpkicms-ab_12345/children")
    for path in live, Path(".rpkicms-ab_12345/ca.key"), Path(f"member/.{'a' * 16}.tmp"), Path(".notes.tmp"):
        path.touch()
    status("member")
    assert set(map(str, leftovers())) == {str(live), ".notes.tmp", ".rpkicms-20260101", ".rpkicms-settings"}


@pytest.fixture
def stick(monkeypatch):
    """Has no hard links, and cannot sync."""

    def failing(number):
        def call(*_, **__):
            raise OSError(number, os.strerror(number))

        return call

    monkeypatch.setattr(os, "link", failing(errno.EPERM))
    monkeypatch.setattr(os, "fsync", failing(errno.EINVAL))


def test_a_ca_lives_on_a_stick_and_overwrites_nothing_unasked(stick, ca, monkeypatch):
    sign("a.sig", SIGNED)
    ok("ca", "renew", "member", "--parent", "ta")
    publish("ta", "member")
    assert verdict("a.sig") is None and leftovers() == []
    monkeypatch.setattr(
        "rpkicms.cli.commands.issuing.check_writable", lambda *_: None
    )  # as if the file had just appeared
    before = snapshot()
    outcome = run("sign", "rsc", "loa.txt", "-o", "a.sig", "--resources", SIGNED, "--ca", "member")
    assert "[sign.exists]" in outcome.err and snapshot() == before


def test_the_end_of_the_certificate_is_announced_in_time(here, wait):
    ok("ca", "create", "member", "--resources", SIGNED, "--uri", URI, "--days", 400)
    assert needs_attention("member")
    for days, expected in (0, []), (365, []), (10, ["ca.expiring"]):
        wait(days)
        assert warned(ok(*PUBLISH)) == warned(status("member")) == expected
        assert needs_attention("member") == bool(expected)


def test_publishing_into_a_cache_that_lacks_the_last_publication_earns_a_warning(ca):
    sign("a.sig", SIGNED)
    with forgotten("member"):
        ok("ca", "revoke", "member", "a.sig")
    os.rename("cache", "live")
    assert warned(ok(*PUBLISH)) == ["ca.cache.empty"]
    shutil.copytree("live", "cache", dirs_exist_ok=True)
    assert "[ca.behind]" in run(*PUBLISH).err
    assert warned(ok(*PUBLISH, "--force")) == ["ca.behind"] and verdict("a.sig") == "path.revoked"
    ok("ca", "create", "new", "--resources", "AS64496", "--parent", "member")
    assert warned(ok("ca", "publish", "new", "--cache", "cache")) == []


def test_a_child_that_is_restored_from_before_a_renewal_is_told_how_to_mend_it(ca):
    shutil.copytree("member", "old")
    with forgotten("ta"):
        ok(*RENEW.split(), "--resources", "AS64496")
    shutil.rmtree("member")
    os.rename("old", "member")
    force("ta")
    (warning,) = ok(*PUBLISH)["warnings"]
    assert warning["reason"] == "ca.revoked"
    ok(*shlex.split(warning["message"].split("`")[1])[1:])
    assert warned(ok(*PUBLISH)) == [] and status("member")["resources"] == ["AS64496"]
    ok(*REVOKE.split())
    publish("ta")
    (warning,) = ok(*PUBLISH)["warnings"]
    assert warning["reason"] == "ca.revoked" and "ca install" not in warning["message"]


def test_a_renewal_that_the_parent_has_yet_to_publish_earns_no_warning(ca):
    ok(*RENEW.split())
    assert warned(ok(*PUBLISH)) == []


def test_issuing_to_a_revoked_child_again_earns_a_warning(ca):
    issue = "ca", "issue", "ta", "member/ca.csr", "--resources", SIGNED, "-o", "new.cer", "--force", "--days", 30
    assert warned(ok(*issue)) == []
    ok("ca", "revoke", "ta", "new.cer")
    assert [warned(ok(*issue)) for _ in range(2)] == [["ca.child.revived"], []]


def test_a_revoked_child_that_only_the_log_knows_earns_that_warning_too(ca):
    with forgotten("ta"):
        ok("ca", "create", "later", "--resources", "AS64496", "--parent", "ta")
        ok("ca", "revoke", "ta", "later/ca.cer")
    force("ta")
    ok("ca", "revoke", "ta", "later/ca.cer")
    issue = "ca", "issue", "ta", "later/ca.csr", "--resources", "AS64496", "-o", "new.cer", "--days", 30
    assert warned(ok(*issue)) == ["ca.child.revived"]


def test_a_ca_with_no_folder_of_children_and_a_damaged_manifest_still_signs(ca):
    os.rmdir("member/children")
    Path("member/ca.mft").write_bytes(b"")
    assert sign("a.sig", SIGNED) and "[ca.folder]" in run(*PUBLISH).err


@pytest.mark.parametrize("has_log", [True, False])
def test_a_backup_may_drop_the_folder_of_children_only_if_it_was_empty(ca, has_log):
    for folder in "ta", "member":
        shutil.rmtree(f"{folder}/children")
        if not has_log:
            shutil.rmtree(f"{folder}/issued")
    assert ok("ca", "status", "member")["children"] == [] and ok(*PUBLISH, "--force")
    assert "[ca.folder]" in run("ca", "publish", "ta", "--cache", "cache", "--force").err


def test_the_warnings_of_a_takeover_outlast_a_publication_that_fails(ca, monkeypatch):
    with forgotten("ta"):
        ok(*REVOKE.split())
    ok(*RENEW.split())

    def full_disk(*_):
        raise rpkicms.SigningError("sign.write", "the disk is full")

    with monkeypatch.context() as patch:
        patch.setattr(Transaction, "put", full_disk)
        assert run("ca", "publish", "ta", "--cache", "cache", "--force").status == 1
    told = ok("ca", "publish", "ta", "--cache", "cache")["warnings"]
    assert "may have been revoked before, so it is revoked now" in told[1]["message"]
    assert warned(ok("ca", "publish", "ta", "--cache", "cache")) == []


@pytest.mark.parametrize("by_the_last_release", [False, True])
def test_a_revocation_under_a_clock_in_1970_counts(ca, monkeypatch, by_the_last_release):
    sign("a.sig", SIGNED)
    with monkeypatch.context() as patch:
        patch.setattr(time, "time", lambda: 20.0)
        ok("ca", "revoke", "member", "a.sig")
    if by_the_last_release:
        state = json.loads(Path("member/ca.json").read_text())
        Path("member/ca.json").write_text(json.dumps(state | {"revoked": dict.fromkeys(state["revoked"], -280)}))
    publish("member")
    assert verdict("a.sig") == "path.revoked"
