"""A key or a passphrase that is given in the wrong place is shown nowhere."""

import json
import logging
import os
import traceback
from base64 import b64encode
from pathlib import Path

import pytest
from cryptography.hazmat.primitives.serialization import (
    BestAvailableEncryption,
    Encoding,
    NoEncryption,
    PrivateFormat,
    load_pem_private_key,
)

import rpkicms
from rpkicms import signing

from ..support import TRUST, refusal, run, vector

URIS = {"certificate_uri": "rsync://ca.example/repo/ca.cer", "crl_uri": "rsync://ca.example/repo/ca/ca.crl"}
PEM = signing.prepare_key().key_pem
KEY = load_pem_private_key(PEM, None)
DER = KEY.private_bytes(Encoding.DER, PrivateFormat.PKCS8, NoEncryption())
FORMS = {
    "PEM": PEM.decode(),
    "PKCS#1": KEY.private_bytes(Encoding.PEM, PrivateFormat.TraditionalOpenSSL, NoEncryption()).decode(),
    "escaped": json.dumps(PEM.decode()),
    "base64": b64encode(DER).decode(),
    "Krill": json.dumps(b64encode(DER).decode()),
    "base64 of PEM": b64encode(PEM).decode(),
    "PIN": "pkcs11:token=a;pin-value=0123456789012345678901234567890123456789",
}
ONLY_AS_A_KEY = {
    "hex": DER.hex(),
    "encrypted": b64encode(
        KEY.private_bytes(Encoding.DER, PrivateFormat.PKCS8, BestAvailableEncryption(b"x"))
    ).decode(),
}


def shows(text, secret):
    pieces = (secret[at : at + 16] for at in range(30, len(secret) - 16, 8))
    return any(piece in text for piece in pieces if not set(piece) & set("- "))


def all_of(error):
    """With the exceptions that a traceback leaves out, which error trackers still send."""
    text = "".join(traceback.format_exception(error))
    while error:
        text += f"{error!r} {error} {vars(error)}"
        error = error.__cause__ or error.__context__
    return text


@pytest.fixture
def ca(here):
    return signing.CertificateAuthority.create("ca", resources="AS1", uri="rsync://ca.example/repo")


@pytest.mark.parametrize("form", [*FORMS, *ONLY_AS_A_KEY])
def test_the_library_shows_no_key(ca, verifier, caplog, form):
    secret = (FORMS | ONLY_AS_A_KEY)[form]
    as_a_key = [
        lambda: signing.Issuer("ca/ca.cer", secret, **URIS),
        lambda: signing.Issuer("ca/ca.cer", Path(secret), **URIS),
        lambda: signing.sign_attestation(ca.issuer(), "AS1", b"a", key=secret),
    ]
    elsewhere = [
        lambda: signing.Issuer(secret, "ca/ca.cer", **URIS),
        lambda: signing.EndEntity(secret, "ca/ca.cer"),
        lambda: signing.CertificateAuthority(secret),
        lambda: signing.sign_checklist(ca.issuer(), "AS1", files=secret),
        lambda: ca.issue(secret, "AS1"),
        lambda: ca.publish(secret),
        lambda: signing.Issuer("ca/ca.cer", "ca/ca.key", **URIS | {"certificate_uri": secret}),
        *(
            lambda name=name: rpkicms.Verifier(registries=True, **{name: secret})
            for name in ("tals", "anchors", "caches")
        ),
        lambda: verifier.check(secret),
        lambda: verifier.verify(vector("rsc/valid"), files=secret),
    ]
    with caplog.at_level(logging.DEBUG, "rpkicms"):
        for number, call in enumerate(as_a_key + elsewhere * (form in FORMS)):
            assert not shows(all_of(refusal(call)) + caplog.text, secret), number


@pytest.mark.parametrize("form", FORMS)
def test_the_command_shows_no_key(ca, form):
    secret = FORMS[form]
    sign = "sign", "rsc", "loa.txt", "--resources", "AS1", "-o", "a.sig"
    uris = "--ca-uri", URIS["certificate_uri"], "--crl-uri", URIS["crl_uri"]
    for arguments in (
        (*sign, *uris, "--ca-cert", "ca/ca.cer", f"--ca-key={secret}"),
        (*sign, *uris, "--ca-key", "ca/ca.key", "--ca-cert", secret),
        (*sign, "--ca", secret),
        ("verify", vector("rsc/valid"), *TRUST, f"--cert={secret}"),
        ("inspect", secret, "--json"),
    ):
        outcome = run(*arguments)
        assert outcome.status in (1, 2) and not shows(outcome.out + outcome.err, secret), arguments[-1][:12]


@pytest.mark.parametrize(
    "words", [["--passphrase=hunter2"], ["--passphrase", "-xhunter2"], ["--passphrase-file", "hunter2"]]
)
def test_the_command_shows_no_passphrase(here, words):
    outcome = run("sign", "prepare", "--key-out", "a.key", *words)
    assert outcome.status in (1, 2) and "--passphrase" in outcome.err and "hunter2" not in outcome.err


def test_a_passphrase_that_cannot_be_encoded_is_not_shown():
    secret = "hunter2" + chr(0xD800)
    error = refusal(signing.prepare_key, passphrase=secret)
    assert error.reason == "sign.key" and "hunter2" not in all_of(error)


def test_a_file_may_have_a_name_that_looks_like_a_key(verifier, here):
    Path("PRIVATE KEY-----").write_bytes(vector("rsc/valid").read_bytes())
    assert verifier.verify("PRIVATE KEY-----").object == "PRIVATE KEY-----"


def test_a_new_path_in_capitals_is_no_key(here):
    folder = "MINIBAR/2026/customers/letters/of/authority/for/the/customer/with/number/4711"
    os.makedirs(os.path.dirname(folder))
    assert run("verify", vector("rsc/valid"), *TRUST, "--evidence", folder).status == 0
