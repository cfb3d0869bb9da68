"""The help pages, the forms of output, and the page of documentation."""

import argparse
import base64
import os
import shlex
import subprocess
from pathlib import Path

import pytest

from rpkicms import cli, inspect
from vectors.lab import SIGNED

from ..support import COMMAND, run, spawn, tool
from .common import CHECK, URI, ok, snapshot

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
