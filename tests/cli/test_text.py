"""Verdicts as a person reads them, and the advice that goes with them."""

import shlex
import shutil
from pathlib import Path

import pytest

from vectors import lab

from ..support import DATA, TRUST, run, tool, vector


def headline(outcome):
    return outcome.out.splitlines()[0]


def last_command(text):
    program, *words = shlex.split(text.splitlines()[-1])
    assert program == "rpkicms"
    return words


def test_each_outcome_has_its_own_headline(desk):
    assert headline(run("verify", "loa.sig", "--file", "loa.txt", *desk)) == "loa.sig: VALID"
    unknown = run("verify", "loa.sig", "--file", "loa.txt", "--tal", "ta.tal")
    assert unknown.status == 1 and headline(unknown).startswith("loa.sig: UNDETERMINED") and "VALID" not in unknown.out
    Path("loa.txt").write_text("forged")
    forged = run("verify", "loa.sig", "--file", "loa.txt", *desk).out.splitlines()
    assert forged[0] == "loa.sig: INVALID" and "[rsc.file.hash," in forged[1] and len(forged) == 3


def test_with_no_file_the_command_that_checks_it_keeps_trust_and_demands(desk):
    given = ["--resources", "AS64496", *desk, "--at", "2026-06-01", "--strict"]
    outcome = run("verify", "loa.sig", *given)
    assert (outcome.status, headline(outcome)) == (0, "loa.sig: VALID signature, but no file was checked")
    assert "Checklist    loa.txt" in outcome.out
    assert last_command(outcome.out) == ["verify", "loa.sig", "--file", "loa.txt", *given]
    assert headline(run(*last_command(outcome.out))) == "loa.sig: VALID"


def test_a_shell_takes_a_suggested_command_literally(desk):
    folder = "-it's $(echo x) `y` *"
    for name in "loa.sig", "loa.txt", "ta.tal":
        lab.write(Path(folder, name), Path(name).read_bytes())
    line = run("verify", f"--tal={folder}", "--cache", "cache", "--", f"{folder}/loa.sig").out.splitlines()[-1]
    words = tool("sh", "-c", f'printf "%s\\n" {line}').out.splitlines()
    assert headline(run(*words[1:])) == f"./{folder}/loa.sig: VALID"


@pytest.mark.parametrize(
    ("names", "words"), [("abcd", ["--files-in", "."]), (["a", None], ["--file", "a", "--nameless", "FILE"])]
)
def test_the_command_fits_the_checklist(desk, world, names, words):
    Path("x.sig").write_bytes(world.member.rsc(entries=[(name, lab.LETTER) for name in names]))
    assert last_command(run("verify", "x.sig", *desk).out) == ["verify", "x.sig", *words, *desk]


def test_an_attestation_without_its_file(desk, world):
    Path("x.rta").write_bytes(lab.rta(world.member))
    outcome = run("verify", "x.rta", *desk)
    assert "no file was checked" in headline(outcome)
    assert last_command(outcome.out) == ["verify", "x.rta", "--file", "FILE", *desk]


@pytest.mark.parametrize("names", [["loa.sig", "loa.txt"], ["loa.txt", "loa.sig"], ["loa.sig", "loa (1).txt"]])
def test_a_signed_file_given_as_an_object(desk, names):
    shutil.copy("loa.txt", "loa (1).txt")
    outcome = run("verify", *names, *desk)
    assert outcome.status == 1 and "loa.sig: VALID signature, but no file was checked" in outcome.out
    assert (outcome.out + outcome.err).count("--file") == 1
    assert headline(run(*last_command(outcome.out))) == "loa.sig: VALID"
    as_json = run("verify", *names, *desk, "--json")
    assert set(as_json.reasons) == {None, "input.format"} and last_command(as_json.err) == last_command(outcome.out)


def test_a_renamed_file_is_offered_file_as_once(desk):
    shutil.copy("loa.txt", "loa (1).txt")
    out = run("verify", "loa.sig", "--file", "loa (1).txt", *desk).out
    assert "[rsc.file.name," in out and out.count("--file-as") == 1 and "--file-as loa.txt 'loa (1).txt'" in out


def test_profile_only_is_no_verdict():
    outcome = run("check", vector("path/ee-revoked"), vector("rsc/valid"), "--profile-only")
    assert outcome.status == 0 and outcome.out.count(": VALID IN FORM ONLY: not verified") == 2
    assert outcome.err.startswith("2 inputs: 2 valid, 0 invalid, in form only")


def test_expiry_and_the_time_to_check_again_are_apart(desk, world):
    member = world.anchor.child("brief", end=lab.END - 86400)
    world.publish()
    Path("x.sig").write_bytes(member.rsc())
    out = run("verify", "x.sig", "--file", "loa.txt", *desk).out
    assert "Expires      2125-01-01T" in out and "Check again  2124-12-31T" in out


@pytest.mark.parametrize("command", [["check", *TRUST], ["inspect"]])
def test_the_content_of_a_roa_and_an_aspa(command):
    out = run(*command, DATA / "roa/valid.roa", DATA / "aspa/most.asa").out
    assert "AS64496 may originate 192.0.2.0/24 up to /26, 192.0.2.128/25, 2001:db8::/32\n" in out
    assert "the providers of AS64496 are AS1, AS2, " in out and ", AS9999, AS10000\n" in out


def test_fetching_is_advised_once_and_only_if_it_was_not_tried(desk):
    Path("empty").mkdir()
    for trust in ["--tal", "ta.tal"], ["--tal", "ta.tal", "--cache", "empty"]:
        out = run("verify", "loa.sig", *trust).out
        assert "[path.issuer.missing," in out and out.count("--fetch") == 1
    assert run("verify", "loa.sig", "loa.sig", *trust).out.count("--fetch") == 1


def test_after_fetching_the_advice_is_to_wait(remote):
    server, options = remote
    server.trouble = "denied"
    out = run("verify", "loa.sig", *options).out
    assert ": UNDETERMINED" in out and "[path.issuer.missing," in out and "later" in out and "--fetch" not in out


def test_the_cause_comes_first_and_decides_the_advice():
    lines = run("verify", vector("path/ee-expired"), "--tal", DATA / "ta.tal").out.splitlines()
    assert lines[0].endswith(": INVALID") and "[path.expired," in lines[1] and "sign again" in lines[-1]


def test_check_gives_no_file_hint(desk):
    checked = run("check", "loa.sig", "loa.txt", *desk)
    assert "[input.format," in checked.out and "--file" not in checked.out + checked.err
    assert "--file" in run("verify", "loa.txt", *desk).out


@pytest.mark.parametrize("name", ["", "/rpki.example/repo/ta", "/rpki.example/repo/ta/member/ca.crl"])
def test_check_names_the_cache_that_a_snapshot_needs(desk, name):
    out = run("check", f"cache{name}", "--tal", "ta.tal").out
    assert "`--cache cache`" in out.splitlines()[-1] and out.count("--cache cache") == 1
    as_json = run("check", f"cache{name}", "--tal", "ta.tal", "--json")
    assert "path.issuer.missing" in as_json.reasons and "`--cache cache`" in as_json.err
    assert run("check", f"cache{name}", *desk).status == 0


def test_a_cache_is_offered_only_if_it_would_help(desk):
    too_deep = run("check", "cache", "--tal", "ta.tal", "--cache", "cache/rpki.example/repo").out
    assert "`--cache cache`" in too_deep
    Path("cache/rpki.example/repo/ta/member.cer").unlink()
    incomplete = run("check", "cache", *desk).out
    assert "[path.issuer.missing," in incomplete and "--cache" not in incomplete and "--fetch" in incomplete
