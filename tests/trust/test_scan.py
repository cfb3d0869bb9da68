"""An issuer that is not where its child says."""

import pytest

from rpkicms.rules import limits
from rpkicms.trust import scan
from vectors import lab

from ..support import reasons, refusal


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


def test_a_file_that_no_manifest_lists_is_not_found(world, line):
    line[0].listed["middle-moved.cer"] = None
    move(world, line[1])
    assert refusal(world.verifier().verify, line[2].rsc()).reason == "path.issuer.missing"


def test_the_caches_are_scanned_only_after_a_failure_and_once_however_many_need_it(world, line, monkeypatch):
    scans, real = [], scan._scan
    monkeypatch.setattr(scan, "_scan", lambda inquiry: scans.append(None) or real(inquiry))
    world.publish()
    assert world.verifier().verify(line[2].rsc()) and not scans
    for ca in line:
        move(world, ca)
    jobs = [ca.rsc() for ca in line] + [lab.Ca("ta").child(f"stray{n}").rsc() for n in range(5)]
    assert reasons(world.verifier().verify_many(jobs * 2)) == ([None] * 3 + ["path.issuer.missing"] * 5) * 2
    assert len(scans) == 1


def test_a_stranger_who_certifies_the_same_key_changes_no_outcome(world, line):
    stranger = world.anchor.child("a-stranger")
    copy = lab.Ca("leaf", parent=lab.Ca("a-stranger", parent=lab.Ca("ta")), end=lab.PAST).der
    stranger.objects = {f"{n}.cer": copy for n in range(300)}
    move(world, line[2])
    assert world.verifier().verify(line[2].rsc())
    world.path(line[2].uri).unlink()
    assert refusal(world.verifier().verify, line[2].rsc()).verdict.outcome == "undetermined"


def test_the_scan_is_bounded(world, line, monkeypatch):
    monkeypatch.setattr(limits, "SCANNED_FILES", 3)
    move(world, line[2])
    error = refusal(world.verifier().verify, line[2].rsc())
    assert (error.reason, error.verdict.outcome) == ("path.issuer.missing", "undetermined")
