"""Where anchors come from when nobody names them, and where their certificates are found. Nothing is fetched."""

import errno
import os
import shutil

import pytest

from rpkicms import Verifier
from rpkicms.profile.tal import REGISTRIES, parse_tal
from rpkicms.repository import cache
from vectors import lab

from ..support import CORPUS, needs, refusal, run

REAL = CORPUS / "chains-real"
RIPE = {"caches": REAL / "ripe-2019-04" / "cache", "at": "2019-04-06T12:00:00Z"}
MEMBER = RIPE["caches"] / "rpki.ripe.net/repository/aca/qM_jralcLee1A8ndIB6R9r9Jz8A.cer"
real = needs(CORPUS.exists(), "the interoperability corpus")


@real
def test_the_built_in_anchors_are_those_of_the_registries_own_tals():
    theirs = [parse_tal(path.read_bytes(), path.stem) for path in sorted((REAL / "tals").glob("*.tal"))]
    assert {(*tal[:1], *sorted(tal.uris), *tal[2:]) for tal in REGISTRIES} <= {
        (*tal[:1], *sorted(tal.uris), *tal[2:]) for tal in theirs
    }
    assert len(REGISTRIES) == 5


@real
def test_each_real_anchor_is_valid_with_no_set_up():
    folder = REAL / "anchors-2020-02"
    verifier = Verifier(certificates=folder, at="2020-03-01T00:00:00Z")
    verdicts = list(verifier.check_many(sorted(folder.rglob("*.cer"))))
    assert [(verdict.type, verdict.path_checked, verdict.reason) for verdict in verdicts] == [
        ("ta-cert", True, None)
    ] * 5


@real
def test_a_real_path_holds_with_no_tal_and_the_command_says_which_anchors_it_used():
    outcome = run("check", MEMBER, "--json", "--cache", RIPE["caches"], "--at", RIPE["at"])
    assert outcome.records[0]["signers"][0]["trust_anchor"] == "ripe" and "built-in anchors" in outcome.err


@real
@pytest.mark.parametrize("chosen_by", ["user", "system"])
def test_built_in_anchors_never_widen_a_chosen_set_and_the_refusal_names_the_registry(world, monkeypatch, chosen_by):
    monkeypatch.setattr(cache, "TAL_FOLDERS", (str(world.tal.parent),) * (chosen_by == "system"))
    tals = world.tal if chosen_by == "user" else None
    error = refusal(Verifier(tals=tals, **RIPE).check, MEMBER)
    assert (error.reason, error.verdict.outcome) == ("path.anchor", "undetermined")
    assert "RIPE" in error.message and "registries=True" in error.message
    assert Verifier(tals=tals, registries=True, **RIPE).check(MEMBER)


def test_an_empty_list_of_tals_is_a_choice_too():
    assert refusal(Verifier, tals=[]).reason == "config.trust"


def test_an_anchor_that_is_not_configured_is_blamed_and_not_the_cache(world):
    world.path(world.anchor.uri).unlink()  # as rpki-client keeps it: only below ta/
    error = refusal(world.verifier(tals=lab.Ca("other").tal()).verify, world.member.rsc())
    assert (error.reason, error.verdict.outcome) == ("path.anchor", "invalid")


@pytest.mark.parametrize("place", ["ta/any-name/x.cer", "mirror.example/anchors/root.cer", "root.cer"])
def test_an_anchor_is_found_by_its_key_wherever_it_lies(world, place):
    shutil.rmtree(world.cache / "ta")
    world.path(world.anchor.uri).unlink()
    lab.write(world.cache / "ta" / "ta" / "ta.cer", lab.Ca("ta", key="another key").der)
    assert refusal(world.verifier().verify, world.member.rsc()).reason == "path.issuer.missing"
    lab.write(world.cache / place, world.anchor.der)
    assert world.verifier().verify(world.member.rsc())


@pytest.fixture
def closed(monkeypatch):
    """A folder that we may not list. Its mode would not stop root."""
    listdir = os.listdir

    def refuse(path):
        if path == "/closed":
            raise PermissionError(errno.EACCES, os.strerror(errno.EACCES))
        return listdir(path)

    monkeypatch.setattr(os, "listdir", refuse)
    return ("/closed",)


def test_a_system_cache_that_cannot_be_read_is_named(world, closed, monkeypatch):
    monkeypatch.setattr(cache, "CACHES", closed)
    error = refusal(Verifier(tals=world.tal).verify, world.member.rsc())
    assert error.reason == "path.issuer.missing" and "/closed cannot be read: Permission denied" in error.message


def test_system_tals_that_cannot_be_read_are_not_replaced_by_the_built_in_ones(closed, monkeypatch):
    monkeypatch.setattr(cache, "TAL_FOLDERS", closed)
    error = refusal(Verifier)
    assert error.reason == "config.trust" and "/closed" in error.message
