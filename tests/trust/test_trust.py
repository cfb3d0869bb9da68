"""Caches in every layout, what is validated once, and what happens when the files change."""

import itertools
import os
import shutil
import threading
from datetime import UTC

import pytest

import rpkicms
from rpkicms.repository import cache
from rpkicms.support import oids
from vectors import lab
from vectors.tree import without

from ..support import reasons, refusal, run
from .layouts import LAYOUTS, write_cache


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_layout_is_recognised_without_listing_any_publication_point(layout, world, tmp_path, monkeypatch):
    write_cache(tmp_path / "layout", layout, world.anchor)
    listed, scandir = [], os.scandir
    monkeypatch.setattr(os, "scandir", lambda fd: listed.append(os.readlink(f"/proc/self/fd/{fd}")) or scandir(fd))
    tal = world.anchor.tal("https://rpki.example/ta.cer", world.anchor.uri)
    assert rpkicms.Verifier(tals=tal, caches=tmp_path / "layout").verify(world.member.rsc()).manifests_checked
    assert listed and not [path for path in listed if "/repo/" in path]


def test_dot_folders_are_ignored_and_the_refusal_says_what_was_sought_and_where(world):
    hidden = world.cache / ".rsync" / "rpki.example"
    hidden.parent.mkdir()
    (world.cache / "rpki.example").rename(hidden)
    error = refusal(world.verifier().verify, world.member.rsc())
    assert error.reason == "path.issuer.missing"
    assert world.member.uri in error.message and str(world.cache) in error.message


def test_routinators_live_cache_earns_advice(world, tmp_path):
    (tmp_path / "live" / "stored").mkdir(parents=True)
    assert "routinator dump" in refusal(world.verifier(caches=tmp_path / "live").verify, world.member.rsc()).message


def test_a_path_may_span_several_caches(world, tmp_path):
    world.member.write(tmp_path / "second")
    shutil.rmtree(world.path(world.member.repository))
    assert refusal(world.verifier().verify, world.member.rsc()).reason == "mft.missing"
    assert world.verifier(caches=[world.cache, tmp_path / "second"]).verify(world.member.rsc()).manifests_checked


@pytest.mark.parametrize("manifests", [True, False])
@pytest.mark.parametrize("order", [1, -1])
def test_a_cache_that_lags_cannot_undo_a_revocation(world, tmp_path, manifests, order):
    world.revoke(5)
    caches = [world.cache, world.anchor.write(tmp_path / "newer")][::order]
    verifier = world.verifier(caches=caches, manifests=manifests)
    assert refusal(verifier.verify, world.member.rsc(serial=5)).reason == "path.revoked"


def test_a_newer_loose_crl_counts_beside_a_cache(world):
    world.revoke(5)
    assert refusal(world.verifier(crls=world.member.crl()).verify, world.member.rsc(serial=5)).reason == "path.revoked"


def test_an_older_crl_does_not_stand_in_for_a_stale_one(world):
    crls = [world.member.crl(), world.member.crl(start=lab.START + 1, end=lab.PAST)]
    assert (
        refusal(rpkicms.Verifier(anchors=world.member.der, crls=crls).verify, world.member.rsc()).reason == "crl.stale"
    )


def test_a_damaged_crl_in_a_folder_is_not_passed_over(world, tmp_path):
    lab.write(tmp_path / "crls" / "README", b"notes")
    lab.write(tmp_path / "crls" / "old", world.member.crl())
    assert rpkicms.Verifier(anchors=world.member.der, crls=tmp_path / "crls").verify(world.member.rsc())
    lab.write(tmp_path / "crls" / "new", world.member.crl()[:-9])
    assert refusal(rpkicms.Verifier, anchors=world.member.der, crls=tmp_path / "crls").reason == "der.syntax"


def test_the_systems_trust_is_the_default_and_is_named(world, monkeypatch, tmp_path):
    sig = lab.write(tmp_path / "a.sig", world.member.rsc())
    monkeypatch.setattr(cache, "TAL_FOLDERS", ("/absent", str(tmp_path)))
    monkeypatch.setattr(cache, "CACHES", ("/absent", str(world.cache)))
    outcome = run("verify", sig)
    assert outcome.status == 0 and str(world.tal) in outcome.err and str(world.cache) in outcome.err
    other = lab.write(tmp_path / "other.cer", lab.Ca("other").der)
    assert run("verify", sig, "--json", "--ta", other).reasons == ["path.anchor"]


def _swap_for_link(path, outside):
    shutil.move(path, outside)
    path.symlink_to(outside)


@pytest.mark.parametrize("trap", ["link", "linked folder", "fifo", "link to a device", "folder"])
def test_nothing_in_a_cache_hangs_us_or_leads_outside(world, tmp_path, trap):
    path = world.path(world.member.uri)
    if trap.startswith("link") and "device" not in trap:
        _swap_for_link(path if trap == "link" else path.parent, tmp_path / "outside")
    else:
        path.unlink()
        {"fifo": os.mkfifo, "folder": os.mkdir, "link to a device": lambda p: p.symlink_to("/dev/zero")}[trap](path)
    error = refusal(world.verifier().verify, world.member.rsc())
    assert error.reason == "path.issuer.missing"
    assert "symbolic link" in error.message or "not a regular file" in error.message


def test_each_manifest_is_validated_once(world, validations):
    sibling = world.anchor.child("sibling")
    world.publish()
    assert all(world.verifier().verify_many([ca.rsc(key=n) for n in range(3) for ca in (world.member, sibling)]))
    assert sorted(validations) == [ca.manifest_uri for ca in (world.anchor, world.member, sibling)]


@pytest.mark.parametrize(
    ("attribute", "option", "reason"),
    [
        ("crl_options", "end", "crl.stale"),
        ("manifest_options", "next", "mft.stale"),
        ("manifest_options", "end", "mft.signed"),
    ],
)
def test_a_validated_issuer_is_not_used_past_its_expiry(world, clock, attribute, option, reason):
    setattr(world.anchor, attribute, {option: lab.PAST + 10})
    world.publish()
    verifier, der = world.verifier(refresh_interval=1e6), world.member.rsc()
    assert verifier.verify(der).valid_until.astimezone(UTC).timestamp() == lab.PAST + 10
    clock[0] += 10
    assert verifier.verify(der)
    clock[0] += 1
    assert refusal(verifier.verify, der).reason == reason
    setattr(world.anchor, attribute, {})
    world.publish()
    assert verifier.verify(der)


def test_a_refusal_for_being_early_does_not_outlast_its_time(world, clock):
    world.member.crl_options = {"start": lab.PAST + 5}
    world.publish()
    verifier = world.verifier()
    assert refusal(verifier.verify, world.member.rsc()).reason == "crl.premature"
    clock[0] += 5
    assert verifier.verify(world.member.rsc())


@pytest.mark.parametrize("how", ["interval", "refresh"])
@pytest.mark.parametrize("source", ["cache", "loose"])
def test_a_new_crl_is_noticed(world, clock, tmp_path, how, source):
    crl = lab.write(tmp_path / "member.crl", world.member.crl())
    loose = {"tals": None, "caches": None, "anchors": world.member.der, "crls": crl}
    verifier, der = (
        world.verifier(refresh_interval=30, **loose if source == "loose" else {}),
        world.member.rsc(serial=5),
    )
    assert verifier.verify(der)
    world.revoke(5)
    world.publish()
    crl.write_bytes(world.member.crl())
    clock[0] += 29
    assert verifier.verify(der)
    if how == "refresh":
        verifier.refresh()
    else:
        clock[0] += 1
    assert refusal(verifier.verify, der).reason == "path.revoked"


def test_a_batch_keeps_its_time_and_survives_an_update_of_the_cache(world, clock):
    der = world.member.rsc(end=lab.PAST + 5)
    verdicts = world.verifier(refresh_interval=1).verify_many(iter([der, der]))
    assert next(verdicts)
    clock[0] += 100
    world.member.crl_options, world.member.manifest_options = {"start": lab.PAST + 50}, {"this": lab.PAST + 50}
    world.publish()
    assert next(verdicts)


def test_a_half_written_cache_is_refused_only_while_it_is_so(world):
    verifier, revoked, good = world.verifier(), world.member.rsc(serial=5), world.member.rsc()
    world.revoke(5)
    update = world.member.own_files()
    world.member.write(world.cache, {world.member.crl_uri: update[world.member.crl_uri]})
    assert reasons(verifier.verify_many([revoked, good])) == ["mft.crl"] * 2
    world.member.write(world.cache, {world.member.manifest_uri: update[world.member.manifest_uri][:500]})
    assert reasons(verifier.verify_many([revoked, good])) == ["mft.signed"] * 2
    world.member.write(world.cache, update)
    assert reasons(verifier.verify_many([revoked, good])) == ["path.revoked", None]


def test_a_new_ca_is_accepted_although_its_parent_was_validated_before(world):
    verifier = world.verifier()
    assert verifier.verify(world.member.rsc())
    newcomer = world.anchor.child("newcomer")
    assert refusal(verifier.verify, newcomer.rsc()).reason == "path.issuer.missing"
    world.publish()
    assert verifier.verify(newcomer.rsc())


def test_a_cache_rewritten_as_we_read_never_passes_a_revoked_object(world):
    states = []
    for _ in range(2):
        world.revoke(5)
        states.append(world.anchor.files())
    world.publish()
    stop = threading.Event()

    def rewrite():
        while not stop.is_set():
            for files in states:
                world.anchor.write(world.cache, files)

    writer = threading.Thread(target=rewrite)
    writer.start()
    verifier, revoked = world.verifier(refresh_interval=0), world.member.rsc(serial=5)
    try:
        seen = set(reasons(verifier.verify_many([revoked] * 200)))
    finally:
        stop.set()
        writer.join()
    assert not seen & {None, "job.internal"}
    assert verifier.verify(world.member.rsc())


def test_unusable_trust_files_refuse_everything_until_they_are_mended(world, clock, tmp_path):
    crl = lab.write(tmp_path / "crls" / "member.crl", world.member.crl())
    verifier, der = rpkicms.Verifier(anchors=world.member.der, crls=crl.parent), world.member.rsc()
    unrelated = lab.write(crl.with_name("unrelated.crl"), b"")
    clock[0] += 60
    assert refusal(verifier.verify, der).reason == refusal(verifier.check, der).reason == "config.trust"
    unrelated.unlink()
    assert verifier.verify(der)


def test_retries_after_changes_in_a_cache_do_not_put_off_a_refresh(world, clock):
    verifier, stray = world.verifier(), lab.Ca("ta").child("stray").rsc()
    world.tal.write_bytes(lab.Ca("other").tal())
    for step in range(4):
        assert refusal(verifier.verify, stray).reason == "path.issuer.missing"
        (world.cache / f"host{step}").mkdir()
        clock[0] += 20
    assert refusal(verifier.verify, world.member.rsc()).reason == "path.anchor"


@pytest.mark.parametrize("manifests", [True, False])
def test_a_lagging_cache_does_not_stand_in_for_a_half_written_one(world, tmp_path, manifests):
    world.revoke(5)
    newer = world.anchor.write(tmp_path / "newer")
    world.member.write(newer, {uri: der[:200] for uri, der in world.member.own_files().items()})
    verifier = world.verifier(caches=[world.cache, newer], manifests=manifests)
    assert refusal(verifier.verify, world.member.rsc(serial=5)).reason == ("mft.signed" if manifests else "der.syntax")


def test_another_cas_manifest_in_a_second_cache_is_no_obstacle(world, tmp_path):
    before = lab.Ca("member", parent=lab.Ca("ta"), key="an earlier key")
    assert world.verifier(caches=[before.write(tmp_path / "old"), world.cache]).verify(world.member.rsc())


def test_a_newer_embedded_crl_beats_a_loose_one(world):
    verifier = rpkicms.Verifier(anchors=world.member.der, crls=world.member.crl())
    world.revoke(5)
    assert refusal(verifier.verify, lab.rta(world.member, crls=[world.member.crl()], serial=5)).reason == "path.revoked"


def test_a_loose_crl_is_never_dropped_in_silence(world):
    forged = world.member.crl(key=world.anchor.key)
    verdict = refusal(world.verifier(crls=forged).verify, world.member.rsc()).verdict
    assert (verdict.outcome, verdict.reason) == ("undetermined", "crl.signature"), "it may be a newer one, damaged"
    assert refusal(world.verifier, crls=world.member.crl(edit=without(oids.AKI))).reason == "crl.ext"


def test_a_host_folder_in_upper_case(world):
    (world.cache / "rpki.example").rename(world.cache / "RPKI.Example")
    assert world.verifier().verify(world.member.rsc())


def test_an_unrelated_registry_root_is_not_blamed(world):
    root = lab.registry_root("root", lab.Ca("other"), root={"end": lab.PAST})
    assert (
        refusal(world.verifier(anchors=root.der).verify, world.anchor.child("new").rsc()).reason
        == "path.issuer.missing"
    )


def test_jobs_that_keep_coming_can_follow_the_clock(world, clock):
    verdicts = world.verifier().verify_many(iter([world.member.rsc(end=lab.PAST)] * 2), follow_clock=True)
    assert next(verdicts)
    clock[0] += 1
    assert next(verdicts).reason == "path.expired"


@pytest.mark.parametrize("processes", [1, 2])
def test_a_failed_refresh_does_not_leave_the_old_trust_in_use(world, processes):
    verifier = world.verifier()
    world.tal.unlink()
    assert refusal(verifier.refresh).reason == "config.trust"
    assert reasons(verifier.verify_many([world.member.rsc()], processes=processes)) == ["config.trust"]


def test_a_ca_that_was_granted_more_is_not_refused_on_what_was_validated_before(world):
    verifier = world.verifier()
    assert verifier.verify(world.member.rsc())
    world.member.der = lab.Ca("ta").child("member", f"{lab.HELD}, AS1").der
    world.publish()
    assert verifier.verify(world.member.rsc("AS1"))
    newcomer = world.member.child("newcomer")
    world.publish()
    assert verifier.check(newcomer.der)


def test_what_was_published_since_a_live_check_began_is_not_premature(world, clock):
    verdicts = world.verifier().check_many(iter(inputs := [world.member.der]))
    assert next(verdicts)
    clock[0] += 100
    child = world.member.child("child", start=lab.PAST + 50)
    world.member.manifest_options = {"this": lab.PAST + 50, "start": lab.PAST + 50}
    world.publish()
    inputs += child.der, world.path(world.member.manifest_uri)
    assert reasons(verdicts) == [None, None]


@pytest.mark.parametrize("order", [1, -1])
def test_a_crl_finds_its_issuer_through_a_linked_manifest_in_any_order(world, tmp_path, order):
    crl = lab.write(tmp_path / "apart" / "ca.crl", world.member.crl())
    crl.with_suffix(".mft").symlink_to(world.path(world.member.manifest_uri))
    assert reasons([next(world.verifier().check_many([crl, crl.with_suffix(".mft")][::order]))]) == [None]
    assert world.verifier().check(crl)


@pytest.mark.parametrize("name", ["ta.cer", "ta/ca.mft", "ta/member/ca.mft", "ta/member/ca.crl"])
@pytest.mark.parametrize(
    ("by_rsync", "own", "strangers"),
    [
        ("store/rsync", "store/rrdp.example-2", "store/other.example"),
        ("ta.tal/rsync", "ta.tal/rrdp/rrdp.example/a/n.xml", "ta.tal/rrdp/rrdp.example/b/n.xml"),
    ],
    ids=["Routinator", "FORT"],
)
def test_junk_counts_only_in_the_folder_of_a_cas_own_repository(tmp_path, name, by_rsync, own, strangers):
    def sia(path):
        folder = f"rsync://rpki.example/repo/{path}/"
        notify = "https://RRDP.example/a/n.xml"
        return [(oids.CA_REPOSITORY, folder), (oids.RPKI_MANIFEST, f"{folder}ca.mft"), (oids.RPKI_NOTIFY, notify)]

    anchor = lab.Ca("ta", lab.EVERYTHING, sia=sia("ta"))
    der = anchor.child("member", sia=sia("ta/member")).rsc()
    elsewhere, cases = anchor.write(tmp_path / "elsewhere"), itertools.count()

    def outcome(sound_in, junk_in):
        folder = tmp_path / str(next(cases))
        for uri, data in anchor.files().items() if sound_in else ():
            lab.write(folder / sound_in / uri.removeprefix("rsync://"), data)
        lab.write(folder / junk_in / "rpki.example/repo" / name, b"junk")
        return next(rpkicms.Verifier(tals=anchor.tal(), caches=[folder, elsewhere]).verify_many([der])).outcome

    assert outcome(own, strangers) == outcome(by_rsync, strangers) == "valid"
    for sound_in, junk_in in (by_rsync, own), (own, by_rsync), (strangers, own), (None, strangers):
        assert outcome(sound_in, junk_in) == "undetermined", (sound_in, junk_in)
