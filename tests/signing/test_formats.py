"""Folders of every format open whole. The fixtures have throwaway keys, and are never regenerated."""

import json
import shutil
from datetime import timedelta
from pathlib import Path

import pytest

import rpkicms
from rpkicms import inspect, signing
from rpkicms.signing import CertificateAuthority
from vectors.lab import SIGNED

from ..support import ROOT, refusal
from .common import CHECK, FILES, ok, on_crl, publish, sign, snapshot, status, warned


@pytest.mark.parametrize(
    "change", [{"format": 3}, {"format": 1}, {"changed": 0}, {"revoked": None}, {"number": "1"}, {"name": "../x"}, None]
)
def test_a_damaged_or_newer_folder_is_refused(ca, change):
    path = ca.path / "ca.json"
    state = json.loads(path.read_text())
    path.write_text(json.dumps(state | change if change else {k: v for k, v in state.items() if k != "revoked"}))
    assert refusal(CertificateAuthority, "member").reason == "ca.folder"


@pytest.fixture
def old(here, wait):
    return CertificateAuthority(shutil.copytree(ROOT / "tests" / "signing" / "ca-format-1", "old"))


def test_a_folder_of_format_1_still_opens_whole(old):
    ca = old
    assert ca.publish("cache", lifetime=timedelta(hours=1)) == 2
    assert on_crl("old") == ["abc"] and len(inspect("old/ca.mft")["files"]) == 2
    made = signing.sign_checklist(ca.issuer(), SIGNED, **FILES)
    assert rpkicms.Verifier(tals=ca.tal, caches="cache", strict=True).verify(made.der, **FILES)


def test_looking_or_being_refused_leaves_format_1_as_it_is(old):
    before, seen = snapshot(), status("old")
    assert (seen["format"], seen["recorded_since"], len(seen["children"])) == (1, None, 1)
    assert [one["serial"] for one in seen["revoked"]] == ["abc"]
    assert refusal(old.renew, lifetime="2020-01-01").reason == "sign.value"
    assert snapshot() == before


@pytest.mark.parametrize(
    "first",
    [
        lambda ca: ca.revoke(0xABC),
        lambda ca: ca.renew(),
        lambda ca: signing.sign_checklist(ca.issuer(), SIGNED, **FILES),
    ],
    ids=["revoke", "renew", "sign"],
)
def test_the_first_write_upgrades_format_1_and_loses_nothing(old, first):
    before = status("old")
    first(old)
    after = status("old")
    assert json.loads(Path("old/ca.json").read_text())["format"] == 2 and after["recorded_since"]
    assert (after["revoked"], after["children"]) == (before["revoked"], before["children"])
    assert len(before["issued"]) == 2 and all(one in after["issued"] for one in before["issued"])


def test_format_1_shows_a_revocation_that_is_not_yet_published(old, monkeypatch):
    path = Path("old/ca.json")
    state = json.loads(path.read_text())
    monkeypatch.setattr("time.time", lambda: state["this_update"] + 600)
    assert status("old")["publication"]["cause"] is None
    path.write_text(json.dumps(state | {"revoked": {"abc": 1, "def": 2}}))
    assert status("old")["publication"]["cause"] == "changed"


def test_format_1_without_its_children_can_still_revoke(old):
    shutil.rmtree("old/children")
    assert old.revoke(1) == [1]
    assert refusal(old.publish, "cache").reason == "ca.folder"


def test_a_folder_of_format_2_opens_whole(here, wait):
    shutil.copytree(Path(__file__).parent / "ca-format-2", "ta")
    seen = status("ta")  # the fixture was killed while it revoked 0xdead
    assert (seen["format"], seen["resources"], warned(seen)) == (2, ["AS64496-AS64511", "192.0.2.0/24"], [])
    assert sorted((one["type"], one["standing"]) for one in seen["issued"] if one["type"] != "manifest") == [
        ("ca-cert", "current"),
        ("ee-cert", "revoked"),
        ("rsc", "current"),
        ("rsc", "revoked"),
    ]
    assert len(seen["revoked"]) == 3
    publish("ta")
    (withdrawn,) = [one["serial"] for one in seen["issued"] if (one["type"], one["standing"]) == ("rsc", "revoked")]
    assert on_crl("ta") == ["abc", withdrawn] and len(inspect("ta/ca.mft")["files"]) == 2
    sign("a.sig", SIGNED, "ta")
    assert ok("verify", "a.sig", "--file", "loa.txt", *CHECK)["valid"]
