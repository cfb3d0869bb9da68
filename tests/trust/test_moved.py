"""An issuer that is not where its child says."""

import errno
import time
from collections import Counter

import pytest

from rpkicms._ossl.crypto import X509Store
from rpkicms.repository import files
from rpkicms.rules import limits
from rpkicms.support import oids
from rpkicms.trust import ski_index
from vectors import lab
from vectors.tree import attribute, integer, put, tlv

from ..support import reasons, refusal, run


@pytest.fixture
def line(world):
    """The CAs below the anchor, from the top down."""
    middle = world.member.child("middle")
    return [world.member, middle, middle.child("leaf")]


def move(world, ca, left_behind=None):
    """Its parent publishes it under another name. What it issued still points to the old one."""
    old, ca.uri = ca.uri, ca.uri.replace(".cer", "-moved.cer")
    world.path(old).unlink(missing_ok=True)
    if left_behind:
        lab.write(world.path(old), left_behind)
    world.publish()


def earlier_issue(ca):
    return lab.Ca(ca.name, parent=lab.Ca(ca.parent.name), end=lab.END - 1).der


@pytest.mark.parametrize("levels", [[0], [1], [2], [0, 1, 2]], ids=str)
@pytest.mark.parametrize("left", ["nothing", "a superseded copy", "another CA"])
def test_it_is_found_from_above_with_a_warning(world, line, levels, left):
    for ca in (line[level] for level in levels):
        move(world, ca, {"a superseded copy": earlier_issue(ca), "another CA": lab.Ca("other").der}.get(left))
    verdict = world.verifier().verify(line[2].rsc())
    assert reasons(verdict.warnings).count("path.issuer.moved") == len(levels) and verdict.manifests_checked
    assert [certificate.location for certificate in verdict.signers[0].path[:3]] == [ca.uri for ca in line[::-1]]


def test_what_is_found_is_judged_like_any_other(world, line):
    line[0].revoked.add(line[1].serial)
    move(world, line[1])
    assert refusal(world.verifier().verify, line[2].rsc()).reason == "path.revoked"


def test_a_strangers_certificate_for_a_revoked_ca_does_not_hide_the_cause_from_those_that_inherit(world, line):
    line[2].der = lab.Ca("leaf", (None, None, None), line[1]).der
    line[1].children.pop()
    line[0].revoked.add(line[1].serial)
    stranger = world.anchor.child("stranger", "AS64511")
    stranger.objects["double.cer"] = double_of(line[1], stranger)
    world.publish()
    verdict = refusal(world.verifier().verify, line[2].rsc()).verdict
    assert (verdict.outcome, verdict.reason) == ("invalid", "path.revoked")


def test_a_file_that_no_manifest_lists_is_not_found(world, line):
    line[0].listed["middle-moved.cer"] = None
    move(world, line[1])
    assert refusal(world.verifier().verify, line[2].rsc()).reason == "path.issuer.missing"


@pytest.fixture
def indexed(monkeypatch):
    """How often the index has read each file."""
    counts = Counter()
    monkeypatch.setattr(ski_index, "read_file", lambda place: counts.update([place]) or files.read_file(place))
    return counts


def test_the_caches_are_scanned_only_after_a_failure_and_once_however_many_need_it(world, line, indexed):
    world.publish()
    assert world.verifier().verify(line[2].rsc()) and not indexed
    for ca in line:
        move(world, ca)
    jobs = [ca.rsc() for ca in line] + [lab.Ca("ta").child(f"stray{n}").rsc() for n in range(5)]
    assert reasons(world.verifier().verify_many(jobs * 2)) == ([None] * 3 + ["path.issuer.missing"] * 5) * 2
    assert set(indexed.values()) == {1}


def test_a_stranger_who_certifies_the_same_key_changes_no_outcome(world, line):
    stranger = world.anchor.child("a-stranger")
    copy = lab.Ca("leaf", parent=lab.Ca("a-stranger", parent=lab.Ca("ta")), end=lab.PAST).der
    stranger.objects = {f"{n}.cer": copy for n in range(300)}
    move(world, line[2])
    assert world.verifier().verify(line[2].rsc())
    world.path(line[2].uri).unlink()
    assert refusal(world.verifier().verify, line[2].rsc()).verdict.outcome == "undetermined"


def test_the_index_outlives_a_refresh_and_is_made_again_only_after_a_miss(world, line, indexed):
    move(world, line[2])
    verifier = world.verifier()
    for _ in range(3):
        assert verifier.verify(line[2].rsc()) and set(indexed.values()) == {1}
        verifier.refresh()
    move(world, line[2])
    assert verifier.verify(line[2].rsc()) and max(indexed.values()) == 2


def test_scanning_takes_no_more_than_a_twentieth_of_the_time(world, clock, monkeypatch):
    busy = []

    def slowly(place):
        busy.append(1)
        clock[0] += 1
        return files.read_file(place)

    monkeypatch.setattr(ski_index, "read_file", slowly)
    verifier, stray, began = world.verifier(refresh_interval=5), lab.Ca("ta").child("stray").rsc(), clock[0]
    for _ in range(60):
        assert refusal(verifier.verify, stray).reason == "path.issuer.missing"
        clock[0] += 5
    one_scan = 4  # three certificates, and the manifest beside the member's
    assert one_scan < len(busy) <= one_scan + (clock[0] - began) / 20


def test_an_error_during_the_scan_is_not_remembered(world, line, monkeypatch):
    def failing(place):
        raise OSError(errno.EMFILE, "Too many open files")

    move(world, line[2])
    verifier = world.verifier()
    with monkeypatch.context() as patch:
        patch.setattr(ski_index, "read_file", failing)
        assert refusal(verifier.verify, line[2].rsc()).reason == "path.issuer.missing"
    assert verifier.verify(line[2].rsc())


def double_of(victim, parent, resources="AS64511", **options):
    """A certificate for the victim's key and publication point, from a CA that has nothing to do with it."""
    sia = [(oids.CA_REPOSITORY, victim.repository), (oids.RPKI_MANIFEST, victim.manifest_uri)]
    der = lab.Ca(victim.name, resources, parent, sia=sia, **options).der
    parent.children.pop()
    return der


def test_junk_in_loops_and_in_bulk_costs_one_visit_each_and_hides_nothing(world, line, indexed, validations):
    stranger = world.anchor.child("stranger", "AS65000-AS66000")
    ring = [lab.Ca(f"ring{n}", "AS65000", base="rsync://junk.example/repo/") for n in range(17)]
    for number, ca in enumerate(ring):
        stranger.write(world.cache, {ca.uri: lab.Ca(ca.name, "AS65000", ring[number - 1]).der})
        stranger.objects[f"ring{number}.cer"] = double_of(line[1], ca, "AS65000")
    stranger.objects |= {f"{n}.cer": double_of(line[1], stranger, f"AS{65000 + n}") for n in range(300)}
    move(world, line[1])
    verdict = world.verifier().verify(line[2].rsc())
    assert [certificate.location for certificate in verdict.signers[0].path[:3]] == [ca.uri for ca in line[::-1]]
    assert set(indexed.values()) == set(Counter(validations).values()) == {1}


@pytest.mark.parametrize("fate", ["missing", "revoked"])
def test_a_valid_double_changes_neither_the_outcome_nor_its_reason(world, line, fate):
    if fate == "revoked":
        line[1].revoked.add(line[2].serial)
    else:
        line[1].replaced[line[2].uri] = None
    world.publish()
    before = refusal(world.verifier().verify, line[2].rsc()).verdict
    stranger = world.anchor.child("stranger", "AS64511")
    stranger.objects = {"a.cer": double_of(line[2], stranger), "b.cer": double_of(line[2], stranger, end=lab.PAST)}
    world.publish()
    assert refusal(world.verifier().verify, line[2].rsc()).verdict.to_json() == before.to_json()
    assert before.reason == ("path.revoked" if fate == "revoked" else "path.issuer.missing")


@pytest.mark.parametrize(("file", "reason"), [("left behind", "mft.cert.listed"), ("gone", "path.issuer.missing")])
def test_a_certificate_that_its_issuer_has_withdrawn_is_said_to_be_so(world, tmp_path, file, reason):
    world.anchor.children.clear()
    world.anchor.manifest_options = {"this": lab.START + 10}
    world.publish()
    if file == "gone":
        world.path(world.member.uri).unlink()
    sig = lab.write(tmp_path / "a.sig", world.member.rsc())
    text = " ".join(run("verify", sig, "--tal", world.tal, "--cache", world.cache).out.split())
    assert reason in text and "is no longer published" in text and "sign again" in text
    assert "UNDETERMINED" in text and "--fetch" not in text and "up to date" not in text
    assert not refusal(world.verifier().verify, sig).verdict.retryable
    signed_since = attribute(oids.SIGNING_TIME, tlv(0x17, b"250101000010Z"))
    for later in world.member.rsc(start=lab.START + 10), world.member.rsc(signer=signed_since):
        error = refusal(world.verifier().verify, later)
        assert (error.reason, error.verdict.retryable) == (reason, True)


@pytest.mark.parametrize("old_file", ["left behind", "gone"])
@pytest.mark.parametrize("new_place", ["a new name", "a sibling's name", "another parent"])
@pytest.mark.parametrize("cache", ["small", "large"])
def test_an_index_from_before_a_reissue_condemns_nothing(world, line, clock, monkeypatch, old_file, new_place, cache):
    middle, leaf = line[1:]
    sibling = middle.child("sibling")
    world.publish()
    if cache == "large":  # A scan takes some seconds.
        monkeypatch.setattr(ski_index, "read_file", lambda at: clock.append(clock.pop() + 1) or files.read_file(at))
    verifier, der = world.verifier(refresh_interval=1e9), leaf.rsc()
    assert refusal(verifier.verify, lab.Ca("junk").rsc()).reason == "path.issuer.missing"
    middle.children.remove(sibling)
    middle.revoked, middle.number, middle.manifest_options = {leaf.serial}, 2, {"this": lab.START + 1}
    if old_file == "gone":
        world.path(leaf.uri).unlink()
    if new_place == "another parent":
        middle.children.remove(leaf)
        world.anchor.objects["leaf.cer"] = double_of(leaf, world.anchor, lab.HELD)
    else:
        leaf.der = lab.signed_again(leaf.der, middle.key, put((0, 1), integer(77)))
        leaf.uri = middle.repository + ("moved.cer" if new_place == "a new name" else "sibling.cer")
    world.publish()
    if cache == "large":
        verdict = refusal(verifier.verify, der).verdict
        assert (verdict.outcome, verdict.retryable) == ("undetermined", True)
        clock[0] += 1000
    assert "path.issuer.moved" in reasons(verifier.verify(der).warnings)


def reissue_elsewhere(world, ca):
    """The anchor certifies the CA's key, and its parent then revokes the old certificate. Gives the new one's path."""
    world.anchor.objects["new.cer"] = double_of(ca, world.anchor, lab.HELD)
    ca.parent.revoked.add(ca.serial)
    world.publish()
    return world.path(world.anchor.repository + "new.cer")


def test_a_successor_that_comes_after_its_manifest_is_found(world, line):
    leaf, der = line[2], line[2].rsc()
    line[1].revoked.add(leaf.serial)
    world.publish()
    leaf.uri = leaf.uri.replace("leaf", "moved")
    leaf.der = double_of(leaf, line[1], lab.HELD, edit=put((0, 1), integer(77)))
    line[1].replaced[leaf.uri] = None
    world.publish()
    verifier = world.verifier(refresh_interval=1e9)
    assert refusal(verifier.verify, der).reason == "path.revoked"
    time.sleep(0.02)  # A folder's time is coarse.
    lab.write(world.path(leaf.uri), leaf.der)
    assert verifier.verify(der)


def test_a_move_during_the_scan_is_not_missed(world, line, monkeypatch):
    world.publish()
    walk = ski_index.certificate_places

    def walking(roots):
        yield from walk(roots)
        monkeypatch.setattr(ski_index, "certificate_places", walk)
        time.sleep(0.02)
        reissue_elsewhere(world, line[2])

    monkeypatch.setattr(ski_index, "certificate_places", walking)
    verifier = world.verifier(refresh_interval=1e9)
    assert refusal(verifier.verify, lab.Ca("junk").rsc()).reason == "path.issuer.missing"
    assert verifier.verify(line[2].rsc())


def test_a_successor_that_cannot_be_read_for_a_moment_leaves_a_doubt(world, line, monkeypatch):
    successor = reissue_elsewhere(world, line[2])

    def failing(place):
        if str(place) == str(successor):
            raise OSError(errno.EIO, "Input/output error")
        return files.read_file(place)

    monkeypatch.setattr(ski_index, "read_file", failing)
    verdict = refusal(world.verifier().verify, line[2].rsc()).verdict
    assert (verdict.outcome, verdict.reason, verdict.retryable) == ("undetermined", "path.revoked", True)


def test_revoked_cas_under_parents_that_have_not_published_since_cost_no_further_scan(world, line, indexed):
    for ca in line[1:]:
        victim = ca.child(f"under-{ca.name}")
        ca.revoked.add(victim.serial)
    world.publish()
    time.sleep(0.05)  # A folder that has only just changed may have changed during the scan.
    verifier = world.verifier()
    for ca in line[1:]:
        assert refusal(verifier.verify, ca.children[-1].rsc()).verdict.outcome == "invalid"
    assert set(indexed.values()) == {1}


@pytest.mark.parametrize("content", ["junk", "a certificate for the key"])
def test_a_strangers_file_that_is_named_like_a_sibling_raises_no_doubt(world, line, content):
    line[1].child("sibling")
    line[1].revoked.add(line[2].serial)
    stranger = world.anchor.child("stranger", "AS64511")
    stranger.objects["sibling.cer"] = b"junk" if content == "junk" else double_of(line[2], stranger)
    world.publish()
    verdict = refusal(world.verifier().verify, line[2].rsc()).verdict
    assert (verdict.outcome, verdict.reason) == ("invalid", "path.revoked")


def test_one_that_signed_since_our_manifest_was_issued_is_not(world):
    newcomer = world.anchor.child("newcomer", start=lab.START + 10)
    error = refusal(world.verifier().verify, newcomer.rsc(start=lab.START + 10))
    assert error.reason == "path.issuer.missing" and "no longer" not in error.message


def test_hints_that_no_manifest_lists_cost_no_signature_and_none_of_an_objects_budget(world, line, monkeypatch):
    monkeypatch.setattr(limits, "PATH_STEPS", 20)
    move(world, line[2])
    junk = [double_of(line[2], line[1], lab.HELD, end=lab.END - n) for n in range(1, 31)]
    for number, der in enumerate(junk):
        lab.write(world.cache / "junk.example" / f"{number}.cer", der)
    tried, verify_ca = [], X509Store.verify_ca
    monkeypatch.setattr(X509Store, "verify_ca", lambda store, der: tried.append(der) or verify_ca(store, der))
    assert world.verifier().verify(lab.rta(line[2], crls=[line[2].crl()]))
    assert tried and not set(tried) & set(junk)
