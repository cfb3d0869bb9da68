"""Files as people have them: from a Mac, from a browser, through an editor, or meant for the web's PKI."""

from pathlib import Path

import pytest

import rpkicms
from rpkicms.repository import cache
from vectors import lab

from ..support import run

APPLE_DOUBLE = b"\0\5\x16\7\0\2\0\0Mac OS X        "


def as_from_a_mac(folder):
    for path in list(folder.rglob("*.*")):
        lab.write(path.with_name(f"._{path.name}"), APPLE_DOUBLE)
    lab.write(folder / ".DS_Store", b"\0\0\0\1Bud1")
    return folder


@pytest.mark.parametrize("option", ["--tal", "--ta", "--cert", "--crl"])
def test_a_folder_of_trust_files_from_a_mac(world, here, option):
    name, data = {"--tal": ("a.tal", world.anchor.tal()), "--crl": ("a.crl", world.member.crl())}.get(
        option, ("a.cer", world.anchor.der)
    )
    as_from_a_mac(lab.write(here / "trust" / name, data).parent)
    anchor = () if option in ("--tal", "--ta") else ("--tal", world.tal)
    sig = lab.write(here / "a.sig", world.member.rsc())
    outcome = run("verify", sig, option, "trust", *anchor, "--cache", as_from_a_mac(world.cache))
    assert outcome.status == 0 and "passed over 2 hidden files that macOS added to trust" in outcome.err


def test_the_systems_tals_from_a_mac(world, here, monkeypatch):
    monkeypatch.setattr(cache, "TAL_FOLDERS", (str(lab.write(here / "tals" / "a.tal", world.anchor.tal()).parent),))
    as_from_a_mac(here / "tals")
    assert rpkicms.Verifier(caches=world.cache).verify(world.member.rsc())


@pytest.mark.parametrize("command", ["verify", "check", "inspect"])
def test_only_true_litter_is_no_input(world, here, command):
    as_from_a_mac(lab.write(here / "in" / "a.sig", world.member.rsc()).parent)
    for name, data in {"._b.sig": world.member.rsc(), ".hidden": APPLE_DOUBLE, ".DS_Store.sig": b"x"}.items():
        lab.write(here / "in" / name, data)
    trust = () if command == "inspect" else ("--tal", world.tal, "--cache", world.cache)
    outcome = run(command, "in", "in/._a.sig", "--json", *trust)
    names = [Path(record["object"]).name for record in outcome.records]
    assert names == [".DS_Store.sig", "._b.sig", ".hidden", "a.sig", "._a.sig"]
    assert "passed over 2 hidden files that macOS added to in" in outcome.err
