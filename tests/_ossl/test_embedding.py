"""Living in one process with other users of OpenSSL."""

import ctypes
import itertools
import json
import multiprocessing
import os
import sys
from concurrent.futures import ProcessPoolExecutor

import pytest
from cryptography import x509
from OpenSSL import crypto

import rpkicms
from rpkicms._ossl import _binding
from vectors import lab

from ..support import CASES, DATA, ROOT, case_job, case_verifier, spawn, vector

GOOD = vector("rsc/valid")
PYTHON = [sys.executable, "-c"]
SETTINGS = {"tals": str(DATA / "ta.tal"), "caches": str(DATA / "cache")}
VERIFY = f"import rpkicms; rpkicms.Verifier(**{SETTINGS}).verify({str(GOOD)!r})"
# Each uses algorithms that our own library context does not offer.
OTHERS = [
    "import ssl, hashlib; assert ssl.create_default_context().get_ciphers() and hashlib.new('sha512')",
    "import OpenSSL.SSL; from cryptography.hazmat.primitives.asymmetric import ec\n"
    "ec.generate_private_key(ec.SECP256R1())",
]


def test_foreign_objects_go_in_and_come_out(world):
    anchor, member = (x509.load_der_x509_certificate(ca.der) for ca in (world.anchor, world.member))
    crls = [x509.load_der_x509_crl(ca.crl()) for ca in (world.anchor, world.member)]
    verifier = rpkicms.Verifier(anchors=crypto.X509.from_cryptography(anchor), certificates=[member], crls=crls)
    (signer,) = verifier.verify(world.member.rsc()).signers
    assert [certificate.to_cryptography() for certificate in signer.path] == [member, anchor]
    assert signer.certificate.to_pyopenssl().get_serial_number() == signer.serial
    assert verifier.check(member).type == "ca-cert"
    assert rpkicms.Verifier(anchors=member, crls=crls[1]).verify(world.member.rsc())


@pytest.mark.parametrize("order", list(itertools.permutations([VERIFY, *OTHERS])), ids=range(6))
def test_any_order_of_import(order):
    outcome = spawn("\n".join(order * 2), command=PYTHON)
    assert (outcome.status, outcome.err) == (0, "")


def test_verifying_imports_no_heavy_package():
    outcome = spawn(f"{VERIFY}; import sys, rpkicms.cli; print(*sys.modules)", command=PYTHON)
    assert "rpkicms.verifier" in outcome.out
    assert not set(outcome.out.split()) & {"OpenSSL", "cryptography", "asn1crypto", "rich", "distributed", "ssl"}


def test_the_error_queue_is_left_empty_and_others_errors_do_no_harm():
    libcrypto = ctypes.CDLL(_binding.__file__)  # finds the symbols of the libcrypto that the binding uses
    for name in (
        "rsc/valid",
        "cms/signature",
        "path/ee-signature",
        "crl/signature",
        "rta/standalone",
        "anchor/signature",
    ):
        for library, code in (6, 65), (15, 256 | 3 << 18):  # the second is "out of memory"
            libcrypto.ERR_new()
            libcrypto.ERR_set_error(library, code, None)
        assert _binding.lib.ERR_peek_error() != 0
        verdict = next(case_verifier(CASES[name]).verify_many([rpkicms.Job(**case_job(CASES[name]))]))
        assert verdict.reason == CASES[name]["reason"] and _binding.lib.ERR_peek_error() == 0


def _reason(verifier):
    return next(verifier.verify_many([vector("path/ee-revoked")])).reason


@pytest.mark.parametrize("method", ["fork", "spawn"])
def test_a_verifier_can_be_sent_to_another_process(verifier, method):
    with ProcessPoolExecutor(1, multiprocessing.get_context(method)) as pool:
        assert pool.submit(_reason, verifier).result() == "path.revoked"


def test_a_warm_verifier_works_on_both_sides_of_a_fork(verifier):
    assert verifier.verify(GOOD)
    if (child := os.fork()) == 0:
        os._exit(_reason(verifier) != "path.revoked")
    assert os.waitpid(child, 0)[1] == 0 and verifier.verify(GOOD)


def test_the_plain_library_context_gives_the_same_verdicts():
    environment = {**os.environ, "RPKICMS_PLAIN_CONTEXT": "1"}
    arguments = "-qx", "-p", "no:cacheprovider", "tests/test_vectors.py::test_default_verdict"
    outcome = spawn(*arguments, command=[sys.executable, "-m", "pytest"], cwd=ROOT, env=environment)
    assert outcome.status == 0, outcome.out


def test_the_providers_of_the_process_play_no_part(tmp_path):
    configuration = tmp_path / "openssl.cnf"
    configuration.write_text("openssl_conf = a\n[a]\nproviders = b\n[b]\nbase = c\n[c]\nactivate = 1\n")
    script = """
import json, sys, rpkicms
for trust, job in json.load(sys.stdin):
    print(next(rpkicms.Verifier(**trust).verify_many([rpkicms.Job(**job)])).reason)
"""
    cases = [case for case in CASES.values() if case["id"].startswith(("rta/", "rsc/valid", "path/", "crl/sig"))]
    given = json.dumps([({"at": lab.AT} | case["trust"], case["job"]) for case in cases]).encode()
    plain, configured = (
        spawn(script, command=PYTHON, stdin=given, cwd=DATA, env=os.environ | {"PYTHONPATH": str(ROOT)} | more)
        for more in ({}, {"OPENSSL_CONF": str(configuration)})
    )
    assert plain.status == 0 and "None" in plain.out and configured.out == plain.out


def test_a_program_may_end_while_daemon_threads_are_inside_libcrypto():
    script = f"""
import threading, time
from pathlib import Path
from rpkicms._ossl.crypto import CmsCheck, verify_cms
checks = [CmsCheck(Path({str(GOOD)!r}).read_bytes(), b"content")] * 2000
for _ in range(4):
    threading.Thread(target=verify_cms, args=[checks], daemon=True).start()
time.sleep(0.05)
"""
    assert [spawn(script, command=PYTHON).status for _ in range(12)] == [0] * 12
