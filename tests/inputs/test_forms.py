"""Files as people keep them give the clean form's result, or a refusal that names the cause."""

import base64
import json
import os
import textwrap

import pytest

import rpkicms
from vectors import lab
from vectors.lab import LETTER

from ..support import DATA, TRUST, refusal, run, spawn, tool, vector

GOOD = vector("rsc/valid")
BASE64 = base64.b64encode(GOOD.read_bytes()).decode()


def pem(der, label):
    return "\n".join(
        [f"-----BEGIN {label}-----", *textwrap.wrap(base64.b64encode(der).decode(), 64), f"-----END {label}-----\n"]
    )


CMS = pem(GOOD.read_bytes(), "CMS")
OBJECTS = {
    "CMS": CMS,
    "PKCS7": CMS.replace("CMS-", "PKCS7-"),
    "CR LF": CMS.replace("\n", "\r\n"),
    "one line": CMS.replace("\n", " "),
    "mail": f"0 comments.\nSee https://rpki.example/ \u2014 regards\n\n{CMS}\n-- \nNOC",
    "quoted mail": "> > " + CMS.replace("\n", "\n> > "),
    "with a certificate": pem((DATA / "ta.cer").read_bytes(), "CERTIFICATE") + CMS,
    "base64": BASE64,
    "base64, wrapped": "\n".join(textwrap.wrap(BASE64, 61)) + "\n\n",
    "base64url, unpadded": BASE64.replace("+", "-").replace("/", "_").rstrip("="),
}
CODECS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"]


@pytest.mark.parametrize("codec", CODECS)
@pytest.mark.parametrize("form", OBJECTS)
def test_objects(verifier, form, codec):
    data = OBJECTS[form].encode(codec)
    assert verifier.verify(data).to_json() == verifier.verify(GOOD.read_bytes()).to_json()
    assert rpkicms.inspect(data)["type"] == "rsc"


@pytest.mark.parametrize(
    ("text", "reason", "cause"),
    [
        (" \n", "input.empty", "empty"),
        ("Dear NOC,", "input.format", "not DER"),
        (CMS[:-30], "input.format", "cut short"),
        (CMS.replace("\nM", "\n*", 1), "input.format", "damaged"),
        (CMS * 2, "input.format", "2 objects"),
        (CMS.replace("CMS-", "PGP SIGNATURE-"), "input.format", "PGP SIGNATURE"),
        (BASE64[:400], "der.syntax", "truncated"),
    ],
    ids=range(7),
)
def test_unusable_objects(verifier, text, reason, cause):
    error = refusal(verifier.verify, text.encode())
    assert error.reason == reason and cause in error.message


TAL = (DATA / "ta.tal").read_text()
TALS = {
    "CR LF": TAL.replace("\n", "\r\n"),
    "CR": TAL.replace("\n", "\r"),
    "comments": f"# caf\u00e9 https://rpki.example/\n\n{TAL}# end\n",
    "no blank line": TAL.replace("\n\n", "\n"),
    "no final newline": TAL.rstrip(),
    "spaces": TAL.replace("\n", " \n\n\t").replace("MII", "MI I"),
    "upper case": TAL.replace("rsync://rpki.example", "RSYNC://RPKI.Example"),
}


@pytest.mark.parametrize("codec", CODECS)
@pytest.mark.parametrize("form", TALS)
def test_tals(form, codec):
    assert rpkicms.Verifier(tals=TALS[form].encode(codec), caches=DATA / "cache").verify(GOOD)


@pytest.mark.parametrize("codec", CODECS)
@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
def test_job_lists(tmp_path, codec, end):
    lines = ["# jobs", json.dumps({"object": str(GOOD), "id": "\u00e9"}, ensure_ascii=False), "// more", "  ", "{"]
    jobs = lab.write(tmp_path / "jobs", end.join(lines).encode(codec))
    first, second = run("verify", "--json", "--batch", jobs, *TRUST).records
    assert (first["id"], first["valid"]) == ("\u00e9", True)
    assert second["reason"] == "job.syntax" and "line 5" in second["message"]


def test_bundles_and_rehashed_folders(world, tmp_path):
    deep = world.member.child("deep")
    certificates = "".join(pem(ca.der, "CERTIFICATE") for ca in (world.member, deep))
    crls = "".join(pem(ca.crl(), "X509 CRL") for ca in (world.anchor, world.member, deep))
    anchor = base64.b64encode(world.anchor.der)
    bundle = f"subject=anything\n{certificates}{crls}".encode()
    assert rpkicms.Verifier(anchors=anchor, certificates=bundle, crls=bundle).verify(deep.rsc())

    folder = tmp_path / "hashed"
    for ca in world.anchor, world.member, deep:
        lab.write(folder / f"{ca.name}.pem", pem(ca.der, "CERTIFICATE").encode())
        lab.write(folder / f"{ca.name}.crl", pem(ca.crl(), "X509 CRL").encode())
    tool("openssl", "rehash", folder)
    assert any(path.suffix == ".r0" for path in folder.iterdir())
    assert rpkicms.Verifier(tals=world.tal, certificates=folder, crls=folder).verify(deep.rsc())


@pytest.mark.parametrize(
    ("signed", "received", "cause"),
    [
        (LETTER, LETTER.replace(b"\n", b"\r\n"), "LF line ends"),
        (LETTER.replace(b"\n", b"\r\n"), LETTER, "CR LF line ends"),
        (LETTER, b"\xef\xbb\xbf" + LETTER, "no byte-order mark"),
        (b"\xef\xbb\xbf" + LETTER, LETTER.replace(b"\n", b"\r\n"), "LF line ends and a byte-order mark"),
    ],
)
def test_a_signed_file_is_never_normalised_but_the_change_is_named(verifier, world, signed, received, cause):
    stated = {"purpose": lab.PURPOSE, "audience": lab.AUDIENCE}
    for der, options, reason in (
        (world.member.rsc(entries=[("a", signed)]), {}, "rsc.file.hash"),
        (world.member.rsm(data=signed), stated, "rsm.hash"),
    ):
        error = refusal(verifier.verify, der, files={"a": received}, **options)
        assert error.reason == reason and f"would match with {cause}," in error.message


def test_standard_input():
    assert spawn("verify", "-", "--json", *TRUST, stdin=CMS.encode()).records[0]["object"] == "-"
    assert spawn("verify", vector("rsc/nameless"), "--nameless", "-", *TRUST, stdin=LETTER).status == 0
    stated = "--purpose", lab.PURPOSE, "--audience", lab.AUDIENCE
    outcome = spawn("verify", *[vector("rsm/valid")] * 2, "--file", "-", "--jobs", "2", *stated, *TRUST, stdin=LETTER)
    assert outcome.status == 0
    assert spawn("verify", "-", "--nameless", "-", *TRUST).status == 2


def test_a_fifo_or_device_as_input_gets_a_record(verifier, tmp_path, monkeypatch):
    monkeypatch.setattr(rpkicms.inputs.sources, "_WRITER_WAIT_SECONDS", 0.01)
    os.mkfifo(tmp_path / "fifo")
    for path in tmp_path / "fifo", "/dev/zero", tmp_path, "a\0b":
        assert refusal(verifier.verify, path).reason == "input.unreadable"
        assert refusal(verifier.verify, GOOD, files={"loa.txt": path}).reason == "input.unreadable"
