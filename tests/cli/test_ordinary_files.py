"""Files as people have them: from a Mac, from a browser, through an editor, or meant for the web's PKI."""

import re
import ssl
from pathlib import Path

import pytest

import rpkicms
from rpkicms.repository import cache
from vectors import lab

from ..support import refusal, run, tool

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


def pem(*ders):
    return "".join(map(ssl.DER_cert_to_PEM_cert, ders)).encode()


@pytest.fixture(params=["rsa:2048", "ec -pkeyopt ec_paramgen_curve:P-384", "ed25519"])
def web_root(request, here):
    command = (
        f"openssl req -x509 -newkey {request.param} -nodes -keyout web.key -subj /O=Example/CN=WebRoot -outform DER"
    )
    tool(*command.split(), "-out", "web.der")
    return Path("web.der").read_bytes()


def test_a_web_root_in_a_bundle_is_passed_over_and_named(world, web_root):
    lab.write(Path("all.pem"), pem(web_root, world.anchor.der, web_root))
    outcome = run("verify", lab.write(Path("a.sig"), world.member.rsc()), "--ta", "all.pem", "--cache", world.cache)
    said = " ".join(outcome.err.split())
    assert outcome.status == 0 and "WebRoot), which has nothing to do with the RPKI, and 1 more" in said


def test_a_bundle_with_no_anchor_left_is_an_error_even_beside_a_sound_one(world, web_root):
    error = refusal(rpkicms.Verifier, anchors=[world.anchor.der, pem(web_root)])
    assert error.reason == "tao.root" and "WebRoot) has nothing to do with the RPKI" in error.message


def test_a_web_root_that_does_not_decode_is_an_error_since_it_may_have_issued_the_anchor(world, web_root):
    damaged = re.sub(rb"(?s)(\x17\x0d..)..", rb"\g<1>99", web_root, count=1)
    error = refusal(rpkicms.Verifier, anchors=pem(world.member.der, damaged))
    assert error.reason == "der.time" and "(certificate 2)" in error.message


def test_a_web_roots_crl_need_not_name_its_key(world, web_root):
    Path("index").touch()
    Path("ca.cnf").write_text("[ca]\ndefault_ca = a\n[a]\ndatabase = index\ndefault_md = default\n")
    command = "openssl ca -gencrl -config ca.cnf -cert web.der -keyfile web.key -crldays 1"
    bundle = pem(web_root, world.anchor.der) + tool(*command.split()).out.encode()
    assert rpkicms.Verifier(anchors=bundle, caches=world.cache).verify(world.member.rsc())


def test_no_damage_makes_an_rpki_certificate_pass_for_another_pkis(world):
    der, other = world.anchor.der, lab.Ca("other", lab.EVERYTHING).der
    wiped = [der[:start] + bytes(end - start) + der[end:] for start in range(40, 600, 40) for end in (700, 900)]
    for damaged in wiped:
        error = refusal(rpkicms.Verifier, anchors=pem(other, damaged, world.member.der))
        assert "nothing to do" not in error.message and error.reason.startswith(("der.", "cert.", "config.trust"))
    error = refusal(rpkicms.Verifier, anchors=pem(other, der.replace(b"\3\2\1\6", b"\3\2\1\x86")))
    assert error.reason == "ta.selfsigned" and rpkicms.inspect(der)["subject"] in error.message


@pytest.mark.parametrize(
    ("signed", "given", "hint"),
    [
        (b"a\nb\n", b"a\nb", "with one more line end at its end,"),
        (b"a\r\nb\r\n", b"a\r\nb", "with one more line end at its end,"),
        (b"a\nb", b"a\nb\n", "with one line end fewer at its end,"),
        (b"a\nb\n", b"a\nb\n\n", "with one line end fewer at its end,"),
        (b"a\nb", b"a\r\nb\r\n", "with LF line ends and one line end fewer at its end,"),
        (b"a\nb\n", b"a\r\nb\r\n", "with LF line ends,"),
        (b"a\nb\n", b"a\nc", ""),
    ],
)
def test_a_last_line_end_that_was_gained_or_lost_is_refused_with_a_hint(world, signed, given, hint):
    error = refusal(world.verifier().verify, world.member.rsc(entries=[("a.txt", signed)]), files={"a.txt": given})
    assert error.reason == "rsc.file.hash" and (hint in error.message if hint else "would match" not in error.message)


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ('<!DOCTYPE html>\n<a href="https://example.net/a.sig">\nhttps://example.net/\n', "a web page"),
        ("\ufeff<!-- saved from https://example.net/ -->\r\n<HTML></HTML>", "a web page"),
        ('<?xml version="1.0"?>\n<html xmlns="http://www.w3.org/1999/xhtml"/>', "a web page"),
        ('{"error": "sign in at https://example.net/"}', "is not DER"),
        ("Dear all,\nsee\nhttps://example.net/a.sig\nThanks\n", "is not DER"),
    ],
)
def test_a_text_with_a_link_is_no_faulty_tal(world, content, words):
    verifier, data = world.verifier(), content.encode()
    for judge in verifier.check, verifier.verify:
        error = refusal(judge, data)
        assert error.reason == "input.format" and words in error.message
    assert rpkicms.inspect(data)["reason"] == "input.format"


@pytest.mark.parametrize(
    ("accident", "reason"),
    [
        (lambda tal: b"Here it is:\n" + tal, "tal.syntax"),
        (lambda tal: re.sub(rb"(?m)^", b"> ", tal), "tal.uri"),
        (lambda tal: re.sub(rb"(rsync:.*)", rb"<\1>", tal), "tal.uri"),
        (lambda tal: tal.partition(b"\n")[0], "tal.syntax"),
    ],
)
def test_a_tal_that_has_met_with_an_accident_is_still_a_faulty_tal(world, accident, reason):
    assert refusal(world.verifier().check, accident(world.anchor.tal())).reason == reason
