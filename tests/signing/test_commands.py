"""The help pages, the forms of output, and the page of documentation."""

import argparse
import base64
import os
import shlex
import subprocess
from base64 import b64encode
from pathlib import Path

import pytest

from rpkicms import cli, inspect
from vectors.lab import SIGNED

from ..cli.test_terminal import on_terminal
from ..support import COMMAND, run, spawn, tool
from .common import CHECK, URI, ok, sign, snapshot

SIGN = "sign", "rsc", "loa.txt", "--resources", SIGNED, "--ca", "member"
GROUPS = {name: cli._parser().commands[name] for name in ("sign", "ca")}
PAGES = GROUPS | {f"{name} {one}": page for name, group in GROUPS.items() for one, page in group.commands.items()}


@pytest.mark.parametrize("name", PAGES)
def test_a_help_page_explains_each_argument_and_ends_with_an_example(name):
    assert [one.dest for one in PAGES[name]._actions if not one.help and one.nargs != argparse.PARSER] == []
    example = run(*name.split(), "--help").out.split("\nExample:\n")[1]
    assert max(map(len, example.splitlines())) < 80
    for line in example.replace("\\\n", "").splitlines():
        assert line.startswith(f"  rpkicms {name} ") and cli.Parser.parse(cli._parser(), shlex.split(line)[1:]).run


def test_options_that_do_nothing_are_taken_but_not_offered(ca):
    assert [name for name in ("create", "revoke") if "--force" in run("ca", name, "--help").out] == []
    ok("ca", "create", "new", "--uri", URI, "--force")
    assert ok("ca", "revoke", "ta", "--serial", "1", "--force", "--passphrase-file", "loa.txt")["revoked"] == ["1"]


def test_armor(ca):
    ok(*SIGN, "-o", "a.pem", "--armor", "pem")
    assert "signedData" in tool("openssl", "cms", "-cmsout", "-print", "-inform", "PEM", "-in", "a.pem").out
    (line,) = spawn(*SIGN, "-o", "-", "--armor", "base64").out.splitlines()
    Path("a.sig").write_bytes(base64.b64decode(line, validate=True))
    assert run("verify", "a.pem", "a.sig", "--file", "loa.txt", *CHECK).reasons == [None, None]

    ok("sign", "prepare", "--key-out", "ee.key", "--request-out", "ee.csr", "--armor", "pem")
    ok("ca", "issue", "member", "ee.csr", "--resources", SIGNED, "-o", "ee.cer", "--armor", "pem")
    for kind, name in ("req", "ee.csr"), ("x509", "ee.cer"):
        assert tool("openssl", kind, "-in", name).out == Path(name).read_text()
    assert ok("ca", "revoke", "member", "a.pem")["revoked"] == [inspect("a.pem")["certificates"][0]["serial"]]


def test_der_is_not_written_to_a_terminal(ca):
    def on_a_terminal(*words):
        screen, terminal = os.openpty()
        with open(screen, "rb", buffering=0) as shown, open(terminal, "wb", buffering=0) as out:
            done = subprocess.run([*COMMAND, *words, "-o", "-"], stdout=out, stderr=subprocess.PIPE, text=True)
            out.write(b".")
            return done.returncode, shown.read(19), "--armor" in done.stderr

    before = snapshot()
    assert on_a_terminal(*SIGN) == (2, b".", True)
    assert on_a_terminal("ca", "issue", "ta", "member/ca.csr", "--resources", SIGNED, "--force") == (2, b".", True)
    assert snapshot() == before
    assert on_a_terminal(*SIGN, "--armor", "pem") == (0, b"-----BEGIN CMS-----", False)


def beside(key="ta/ca.key", crl_folder="ta"):
    (crl,) = Path("cache/rpki.example/repo/ta").glob("*.crl")
    signer = "--ca-cert", "ta/ca.cer", "--ca-key", key, "--ca-uri", f"{URI}ta.cer"
    crl_uri = f"{URI}{crl_folder}/{crl.name}"
    return run("sign", "rsc", "loa.txt", "-o", "a.sig", "--resources", "AS64496", *signer, "--crl-uri", crl_uri)


@pytest.mark.parametrize("form", ['"{}"', '"{}"\n', "{}", "{}\r\n"])
@pytest.mark.parametrize("structure", [["rsa", "-traditional"], ["pkcs8", "-topk8", "-nocrypt"]])
def test_a_key_as_krill_keeps_it_or_in_bare_base64(ca, structure, form):
    tool("openssl", *structure, "-in", "ta/ca.key", "-outform", "DER", "-out", "key.der")
    Path("key").write_text(form.format(b64encode(Path("key.der").read_bytes()).decode()))
    assert (beside("key").err, run("verify", "a.sig", *CHECK).reasons) == ("", [None])


def test_what_is_no_key_is_named(ca):
    error = beside("pkcs11:token=ca?pin-value=1234").err
    assert "[sign.key]" in error and "a function that signs" in error and "1234" not in error
    for content in '"unclosed', '"AAAA"', "":
        Path("key").write_text(content)
        assert "[sign.key]" in beside("key").err


def test_a_crl_outside_the_cas_folder_earns_a_warning(ca):
    assert "sign.crl.uri" in beside(crl_folder="ta/member").err
    assert run("verify", "a.sig", *CHECK).reasons == ["mft.crl"]


def test_a_key_that_a_passphrase_did_not_protect_is_pointed_out(ca):
    create = "ca", "create", "--resources", "AS64496", "--parent", "member"
    assert "unencrypted" not in run(*create, "plain").err
    assert "unencrypted" in run(*create, "open", "--passphrase-file", "loa.txt").err
    assert "unencrypted" not in run(*create, "closed", "--passphrase-file", "loa.txt", "--encrypt").err


def test_output_wraps_at_words_on_a_terminal(ca):
    sign("a.sig", "AS64496")
    for arguments in ["status", "member"], ["revoke", "member", "--serial", "abc"]:
        shown, piped = on_terminal("ca", *arguments), run("ca", *arguments)
        assert max(map(len, shown.splitlines())) <= 80
        assert sorted(shown.split()) == sorted((piped.out + piped.err).split())
