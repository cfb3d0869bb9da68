"""Which anchor, which manifest and which CRL count, whatever the order in which they are given."""

import random
import ssl

import pytest

from rpkicms import Verifier
from rpkicms.rules import limits
from vectors import lab

from ..support import reasons, refusal


def pem(*ders):
    return "".join(map(ssl.DER_cert_to_PEM_cert, ders)).encode()


@pytest.mark.parametrize("form", ["bundle", "directory"])
@pytest.mark.parametrize("order", [1, -1])
def test_a_ca_given_beside_its_issuer_is_no_anchor(world, tmp_path, form, order):
    ders = [world.anchor.der, world.member.der][::order]
    for number, der in enumerate(ders):
        lab.write(tmp_path / "anchors" / f"{number}.cer", der)
    options = {"anchors": pem(*ders) if form == "bundle" else tmp_path / "anchors"}
    assert Verifier(**options, crls=[world.anchor.crl(), world.member.crl()]).verify(world.member.rsc())
    world.anchor.revoked.add(world.member.serial)
    crls = [world.anchor.crl(), world.member.crl()]
    assert refusal(Verifier(**options, crls=crls).verify, world.member.rsc()).reason == "path.revoked"
    assert Verifier(anchors=ders, crls=crls).verify(world.member.rsc()), "named on its own, it is an anchor"


@pytest.mark.parametrize("damage", [b"", b"0", bytes(900), b"<html>Not found</html>"], ids=range(4))
def test_nor_does_it_become_one_when_the_issuers_file_is_damaged(world, tmp_path, damage):
    lab.write(tmp_path / "anchors" / "member.cer", world.member.der)
    lab.write(tmp_path / "anchors" / "README", damage)
    assert Verifier(anchors=tmp_path / "anchors", crls=world.member.crl()).verify(world.member.rsc())
    lab.write(tmp_path / "anchors" / "ta.cer", damage)
    assert refusal(Verifier, anchors=tmp_path / "anchors").reason == "config.trust"


def _issue(resources, **dates):
    return lab.Ca("ta", resources, **dates).der


WIDE, NARROW = lab.EVERYTHING, "AS1-AS100"


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("given_as", ["cached", "pinned", "loose"])
@pytest.mark.parametrize(
    ("wide", "narrow", "reason"),
    [
        ({}, {"start": lab.START + 1}, "path.resources"),
        ({"start": lab.START + 1}, {}, None),
        ({}, {"end": lab.END - 1}, "path.resources"),
        ({}, {"start": lab.START + 1, "end": lab.PAST}, None),
        ({}, {"start": lab.FUTURE}, None),
    ],
    ids=["narrowed", "widened", "same start, shorter", "later has expired", "later is yet to come"],
)
def test_only_the_latest_issue_of_an_anchor_counts(world, wide, narrow, reason, given_as, order):
    one, other = [_issue(WIDE, **wide), _issue(NARROW, **narrow)][::order]
    world.path(world.anchor.uri).write_bytes(one)
    lab.write(world.cache / "ta" / "ta" / "ta.cer", other if given_as == "cached" else one)
    options = {"cached": {}, "pinned": {"anchors": [one, other], "tals": None}, "loose": {"certificates": other}}
    assert reasons(world.verifier(**options[given_as]).verify_many([world.member.rsc()])) == [reason]


def test_an_older_issue_does_not_stand_in_for_a_half_written_or_oddly_placed_one(world):
    later = _issue(NARROW, start=lab.START + 1)
    world.path(world.anchor.uri).write_bytes(later[:300])
    error = refusal(world.verifier().verify, world.member.rsc())
    assert (error.reason, error.verdict.outcome) == (
        "path.issuer.missing",
        "undetermined",
    ) and "damaged" in error.message
    world.path(world.anchor.uri).unlink()
    (world.cache / "ta" / "ta" / "ta.cer").unlink()
    lab.write(world.cache / "elsewhere" / "root.cer", later)
    assert refusal(world.verifier(certificates=world.anchor.der).verify, world.member.rsc()).reason == "path.resources"


@pytest.mark.parametrize(("manifests", "reason"), [(True, "mft.missing"), (False, "path.crl.missing")])
def test_a_lagging_cache_does_not_stand_in_for_an_unreadable_one(world, tmp_path, manifests, reason):
    world.revoke(5)
    newer = world.anchor.write(tmp_path / "newer")
    for uri in world.member.manifest_uri, world.member.crl_uri:
        path = newer / uri.removeprefix("rsync://")
        path.symlink_to(path.rename(tmp_path / path.name))
    error = refusal(world.verifier(caches=[world.cache, newer], manifests=manifests).verify, world.member.rsc(serial=5))
    assert error.reason == reason and "may be the newest" in error.message


def test_a_signer_cannot_bring_back_an_older_issue_of_the_anchor(world):
    older, world.anchor.der = world.anchor.der, _issue(NARROW, start=lab.START + 1)
    world.publish()
    der = lab.rta(world.member, embed=[older, world.member.der], crls=[world.anchor.crl(), world.member.crl()])
    assert refusal(world.verifier().verify, der).reason == "path.resources"


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("source", ["loose", "caches"])
def test_without_a_manifest_the_highest_crl_number_wins(world, tmp_path, order, source):
    older = world.member.crl(start=lab.START + 100)
    world.revoke(5)
    crls = [older, world.member.crl()][::order]
    if source == "loose":
        verifier = Verifier(anchors=world.member.der, crls=crls)
    else:
        caches = [world.member.write(tmp_path / str(n), {world.member.crl_uri: crl}) for n, crl in enumerate(crls)]
        verifier = Verifier(anchors=world.member.der, caches=caches, manifests=False)
    assert reasons(verifier.verify_many([world.member.rsc(serial=5), world.member.rsc()])) == ["path.revoked", None]


@pytest.mark.parametrize("beside", ["a cache", "an older CRL"])
def test_a_given_crl_that_is_dated_ahead_revokes_on_a_live_clock(world, clock, beside):
    crls = [world.member.crl()] * (beside == "an older CRL")
    world.revoke(5)
    crls.append(world.member.crl(start=lab.PAST + 30))
    options = {} if beside == "a cache" else {"anchors": world.member.der, "tals": None, "caches": None}
    jobs = [world.member.rsc(serial=5), world.member.rsc()]
    assert reasons(world.verifier(crls=crls, **options).verify_many(jobs)) == ["path.revoked", None]
    assert reasons(world.verifier(crls=crls, at=lab.PAST, **options).verify_many(jobs)) == [None, None]


@pytest.mark.parametrize("order", [1, -1])
def test_a_manifest_that_has_expired_does_not_outrank_a_current_one(world, tmp_path, order):
    world.member.number, world.member.manifest_options = 900, {"next": lab.PAST}
    before = world.anchor.write(tmp_path / "before")
    assert world.verifier(caches=[before, world.cache][::order]).verify(world.member.rsc())


def test_an_archive_of_crls_does_not_exhaust_the_search(world):
    leaf, crls = world.member.child("leaf"), []
    for ca in world.anchor, world.member, leaf:
        for ca.number in range(1, 701):
            ca.revoked = {5} if ca.number == 700 else set()
            crls.append(ca.crl(start=lab.START + ca.number))
    verifier = Verifier(anchors=world.anchor.der, certificates=[world.member.der, leaf.der], crls=crls)
    assert reasons(verifier.verify_many([leaf.rsc(), leaf.rsc(serial=5)] * 2)) == [None, "path.revoked"] * 2
    assert verifier.verify(lab.rta(leaf, embed=[world.member.der, leaf.der], crls=crls[699::700]))


def _issues_of_member(count):
    return [lab.Ca("ta").child("member", f"AS{64496 + n}").der for n in range(count)]


@pytest.mark.parametrize("seed", range(3))
def test_of_many_certificates_for_one_key_any_may_be_the_one(world, seed):
    issues = random.Random(seed).sample(_issues_of_member(12), 12)
    verifier = Verifier(anchors=world.anchor.der, certificates=issues, crls=[world.anchor.crl(), world.member.crl()])
    jobs = [world.member.rsc(f"AS{64496 + n}") for n in range(13)]
    assert reasons(verifier.verify_many(jobs)) == [None] * 12 + ["path.resources"]


@pytest.mark.parametrize("order", [1, -1])
def test_the_bound_on_paths_to_one_key_gives_one_answer(world, monkeypatch, order):
    monkeypatch.setattr(limits, "PATH_STEPS", 2)
    leaf = world.member.child("leaf", "AS64496")
    issues, crls = _issues_of_member(4)[::order], [world.anchor.crl(), world.member.crl(), leaf.crl()]
    verifier = Verifier(anchors=world.anchor.der, certificates=[*issues, leaf.der], crls=crls)
    jobs = [world.member.rsc("AS64497"), leaf.rsc("AS64496")] * 2
    assert reasons(verifier.verify_many(jobs[::order]))[::order] == [None, "path.depth"] * 2


def test_the_bound_on_the_length_of_a_path_does_not_depend_on_what_was_validated_before(world, monkeypatch):
    monkeypatch.setattr(limits, "PATH_CAS", 4)
    line = [world.member]
    for number in range(5):
        line.append(line[-1].child(f"c{number}"))
    world.publish()
    jobs = [ca.rsc() for ca in line]
    alone = [next(world.verifier().verify_many([job])).reason for job in jobs]
    assert alone[0] is None and alone[-1] == "path.depth"
    for order in 1, -1:
        assert reasons(world.verifier().verify_many(jobs[::order])) == alone[::order]


@pytest.mark.parametrize("order", [1, -1])
def test_a_manifest_that_is_dated_ahead_revokes_on_a_live_clock(world, clock, tmp_path, order):
    world.revoke(5)
    world.member.manifest_options, world.member.crl_options = {"this": lab.PAST + 90}, {"start": lab.PAST + 90}
    newer = world.anchor.write(tmp_path / "newer")
    caches, jobs = [world.cache, newer][::order], [world.member.rsc(serial=5), world.member.rsc()]
    assert reasons(world.verifier(caches=caches).verify_many(jobs)) == ["path.revoked", None]
    assert reasons(world.verifier(caches=caches, at=lab.PAST).verify_many(jobs)) == [None, None]
    (newer / world.member.crl_uri.removeprefix("rsync://")).unlink()
    assert reasons(world.verifier(caches=caches).verify_many(jobs)) == ["mft.crl"] * 2


def test_a_revocation_counts_although_its_manifest_has_yet_to_arrive(world, tmp_path):
    world.revoke(5)
    newer = world.member.write(tmp_path / "newer", {world.member.crl_uri: world.member.crl()})
    assert (
        refusal(world.verifier(caches=[world.cache, newer]).verify, world.member.rsc(serial=5)).reason == "path.revoked"
    )


def test_the_crl_of_another_ca_with_the_same_name_is_no_obstacle(world):
    namesake = lab.Ca("namesake")
    namesake.issuing = namesake.issuing._replace(name=world.member.issuing.name)
    assert not world.verifier(crls=namesake.crl()).verify(world.member.rsc(), files={"loa.txt": lab.LETTER}).warnings


def test_an_embedded_crl_that_is_forged_hides_nothing_and_is_named(world):
    der = lab.rta(world.member, crls=[world.member.crl(key=world.anchor.key)])
    verdict = refusal(world.verifier().verify, der).verdict
    assert verdict.reason == "rta.crl.current" and "crl.ignored" in reasons(verdict.warnings)


@pytest.mark.parametrize("newer_in", ["a cache", "a given file"])
def test_check_refuses_a_crl_that_has_been_replaced_where_no_manifest_is_used(world, tmp_path, newer_in):
    old = world.path(world.member.crl_uri)
    world.revoke(5)
    newer = {"caches": [world.cache, world.anchor.write(tmp_path / "newer")]}
    options = newer if newer_in == "a cache" else {"crls": world.member.crl()}
    assert world.verifier(manifests=False).check(old)
    assert refusal(world.verifier(manifests=False, **options).check, old).reason == "crl.stale"


def test_check_finds_a_later_anchor_where_only_its_children_point(world):
    world.path(world.anchor.uri).write_bytes(_issue(NARROW, start=lab.START + 1))
    verifier = world.verifier(tals=world.anchor.tal("https://rpki.example/elsewhere/ta.cer"))
    assert refusal(verifier.verify, world.member.rsc()).reason == "path.resources"
    assert refusal(verifier.check, world.anchor.der).reason == "path.anchor"
