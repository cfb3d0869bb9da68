"""Our signer against openssl and rpki-client, and our verifier against rpki-client."""

import json
import os
import re
import shutil
import tempfile
from pathlib import Path
from random import Random

import pytest

import rpkicms
from rpkicms import signing
from rpkicms.signing.encode import INHERIT_ALL
from rpkicms.support import oids
from vectors import lab
from vectors.lab import HELD, LETTER, SIGNED

from .fetch.servers import RsyncServer
from .fuzz import targets
from .support import CASES, DATA, ROOT, needs, run, spawn, tool, vector

RPKI_CLIENTS = {
    "system": shutil.which("rpki-client", path=os.environ["PATH"] + ":/usr/sbin"),
    "current": shutil.which("rpki-client", path=ROOT / "build" / "sid" / "bin"),  # from `make sid`
}


def with_rpki_client(*names):
    marks = {name: needs(RPKI_CLIENTS[name], f"the {name} rpki-client") for name in names or RPKI_CLIENTS}
    return pytest.mark.parametrize("peer", [pytest.param(RPKI_CLIENTS[n], id=n, marks=m) for n, m in marks.items()])


@pytest.fixture
def public(monkeypatch):
    """A working directory that rpki-client can still read after it gives up root."""
    with tempfile.TemporaryDirectory() as folder:
        os.chmod(folder, 0o755)
        monkeypatch.chdir(folder)
        yield Path(folder)


def rpki_client_accepts(peer, paths):
    """Which of the files it calls valid."""
    outcome = spawn("-j", "-d", "cache", "-t", "ta.tal", "-f", *paths, command=[peer])
    if outcome.status != 0 and len(paths) > 1:  # some inputs end it altogether
        return rpki_client_accepts(peer, paths[: len(paths) // 2]) | rpki_client_accepts(peer, paths[len(paths) // 2 :])
    reports = re.split(r'(?=\t"file": )', outcome.out)[1:]
    return {json.loads(re.match(r'\t"file": (".*")', r)[1]) for r in reports if '"validation": "OK"' in r}


@pytest.fixture
def member(public):
    anchor = signing.CertificateAuthority.create("ta", resources=HELD, uri="rsync://rpki.example/repo")
    member = signing.CertificateAuthority.create("member", resources=HELD, parent=anchor)
    for ca in anchor, member:
        ca.publish("cache")
    shutil.copy(anchor.tal, "ta.tal")
    return member


@with_rpki_client()
@pytest.mark.parametrize("resources", [HELD, "AS64496", "192.0.2.1-192.0.2.6, 2001:db8::1-2001:db8::9"])
def test_rpki_client_accepts_what_we_sign_until_we_revoke_it(peer, member, resources):
    made = signing.sign_checklist(member.issuer(), resources, files={"loa.txt": LETTER}, nameless=b"more")
    Path("a.sig").write_bytes(made.der)
    published = [str(path) for path in Path("cache/rpki.example").rglob("*") if path.suffix in (".cer", ".mft")]
    assert len(published) == 4
    for path in "a.sig", *published:
        assert re.search("Validation: +OK", tool(peer, "-d", "cache", "-t", "ta.tal", "-f", path).out)
    member.revoke(made.der)
    member.publish("cache")
    outcome = spawn("-d", "cache", "-t", "ta.tal", "-f", "a.sig", command=[peer])
    assert re.search("Validation: +Failed", outcome.out) and "revoked" in outcome.out + outcome.err


def test_openssl_verifies_everything_that_we_sign(member):
    issuer, prepared = member.issuer(), signing.prepare_key()
    first = signing.sign_attestation(issuer, SIGNED, LETTER, cosigners=prepared.key_id, share="AS64496")
    root = signing.CertificateAuthority.create("root", registry_root=True, uri="rsync://rpki.example/repo")
    made = [
        signing.sign_checklist(issuer, SIGNED, nameless=LETTER),
        signing.sign_message(issuer, SIGNED, LETTER, purpose=lab.PURPOSE, audience="everyone"),
        signing.sign_attestation(issuer, SIGNED, LETTER, embed=["member/ca.cer", "member/ca.crl"]),
        signing.cosign_attestation(issuer, first.der, LETTER, key=prepared.key_pem),
        root.sign_anchor("ta/ca.cer"),
    ]
    root.publish("cache")
    kinds = ("x509", "cer"), ("crl", "crl")
    bundle = [
        tool("openssl", kind, "-inform", "DER", "-in", f"{ca}/ca.{end}").out
        for ca in ("ta", "member", "root")
        for kind, end in kinds
    ]
    Path("bundle.pem").write_text("".join(bundle))
    verify = (
        "cms -verify -inform DER -CAfile bundle.pem -no-CApath -no-CAstore -purpose any -crl_check -x509_strict -binary"
    )
    for der in [one.der for one in made] + [Path("member/ca.mft").read_bytes()]:
        assert "successful" in tool("openssl", *verify.split(), stdin=der).err
    outcome = tool("openssl", "req", "-inform", "DER", "-verify", "-noout", stdin=prepared.request)
    assert "verify OK" in outcome.out + outcome.err


def test_we_verify_what_openssl_signs(world, here):
    lab.write(here / "ee.key", signing.keys.as_pem(lab.private_key(1), None))
    lab.write(here / "ee.cer", world.member.ee(lab.key_for(1)))
    sign = "cms -sign -binary -nodetach -keyid -md sha256 -signer ee.cer -inkey ee.key -outform PEM"
    sign += " -econtent_type 1.2.840.113549.1.9.16.1.48"
    made = [tool("openssl", *sign.split(), *more, stdin=lab.checklist()).out.encode() for more in (["-nosmimecap"], [])]
    assert [verdict.reason for verdict in world.verifier(strict=True).verify_many(made)] == [None, "cms.attrs.unknown"]


def looser_than_rpki_client(peer, public, objects, verifier):
    """Of the objects that we accept with no warning, those that it refuses."""
    verdicts = verifier.verify_many(list(objects.values()))
    clean = [
        n
        for n, v in zip(objects, verdicts, strict=True)
        if v and [w.reason for w in v.warnings] == ["rsc.entry.unused"]
    ]
    names = {str(lab.write(public / f"{number}.sig", objects[name]).name): name for number, name in enumerate(clean)}
    accepted = rpki_client_accepts(peer, list(names))
    assert len(accepted) > 10
    return {name for file, name in names.items() if file not in accepted}


@with_rpki_client()
def test_where_we_accept_a_vector_that_rpki_client_refuses_the_docs_say_why(peer, public, verifier):
    shutil.copytree(DATA / "cache", "cache")
    shutil.copy(DATA / "ta.tal", "ta.tal")
    objects = {n: vector(n).read_bytes() for n in CASES if vector(n).suffix == ".sig"}
    only_this_one = "cert/subject-of-issuer" if peer == RPKI_CLIENTS["current"] else "path/inherit"
    assert looser_than_rpki_client(peer, public, objects, verifier) == {"path/longest", only_this_one}


@with_rpki_client("current")
def test_where_we_differ_on_a_roa_or_an_aspa_the_docs_say_why(peer, public, verifier):
    shutil.copytree(DATA / "cache", "cache")
    shutil.copy(DATA / "ta.tal", "ta.tal")
    names = [n for n, case in CASES.items() if case["command"] == "check" and vector(n).suffix in (".roa", ".asa")]
    files = {name: shutil.copy(vector(name), f"{number}{vector(name).suffix}") for number, name in enumerate(names)}
    theirs = rpki_client_accepts(peer, list(files.values()))
    differences = {
        name: (verdict.reason, [warning.reason for warning in verdict.warnings])
        for name, verdict in zip(files, verifier.check_many(list(files.values())), strict=True)
        if verdict.valid != (files[name] in theirs)
    }
    assert files["aspa/valid"] in theirs
    assert differences == {
        "aspa/as0": (None, ["aspa.providers.as0"]),
        "aspa/most": (None, []),
        "aspa/ee-range": ("aspa.ee.exact", []),
        "roa/mapped": ("roa.prefix.mapped", []),
    }


@with_rpki_client()
def test_rpki_client_accepts_the_mutants_that_we_accept(peer, public, world):
    world.anchor.write("cache")
    shutil.copy(world.tal, "ta.tal")
    random, seeds = Random(1), [seed for seed in targets.resigned_seeds() if seed[0] % 3 == 0]
    mutants = {}
    for _ in range(int(os.environ.get("RPKICMS_MUTANTS", 4000))):
        data = targets.mutate_part(random.choice(seeds), random)
        mutants[data] = targets.signed_anew(data)[1]
    verifier = rpkicms.Verifier(tals="ta.tal", caches="cache")
    looser = looser_than_rpki_client(peer, public, mutants, verifier)
    assert [data for data in looser if not is_a_known_difference(mutants[data])] == []


def is_a_known_difference(der):
    """See docs/standards.md."""
    ee = rpkicms.inspect(der)["certificates"][0]
    has_capitals = ee["issuer_uris"][0].encode() not in der
    return len(ee["issuer_uris"]) > 1 or has_capitals or ee["subject"] == ee["issuer"]


@with_rpki_client("current")
@needs(shutil.which("rsync"), "rsync")
def test_we_verify_and_audit_the_cache_that_rpki_client_fills(peer, public):
    with RsyncServer(public / "server") as server:
        anchor = lab.Ca("ta", lab.EVERYTHING, base=server.uri())
        sound, stale, incomplete = cas = [anchor.child(name) for name in ("sound", "stale", "incomplete")]
        for ca in cas:
            ca.publish("a.roa", oids.ROA, lab.roa("192.0.2.0/24"), held="192.0.2.0/24")
        sound.publish("a.gbr", oids.CONTENT_TYPE_ARC + bytes([35]), b"BEGIN:VCARD", held=INHERIT_ALL, key="gbr")
        sound.revoked = {5}
        stale.manifest_options = {"next": lab.PAST}
        incomplete.listed = {"lost.roa": bytes(32)}
        anchor.write(public / "served")
        server.root = public / "served" / f"127.0.0.1:{server.port}" / "repo"
        lab.write(public / "ta.tal", anchor.tal())
        for folder in "cache", "out":
            os.mkdir(folder)
            os.chmod(folder, 0o777)
        tool(peer, "-R", "-j", "-e", shutil.which("rsync"), "-d", "cache", "-t", "ta.tal", "out")
    counts = json.loads(Path("out/json").read_text())["metadata"]
    assert (counts["vrps"], counts["nonfunctionalcas"]) == (1, 2)

    verifier = rpkicms.Verifier(tals="ta.tal", caches="cache")
    verdicts = verifier.verify_many([sound.rsc(), sound.rsc(serial=5), stale.rsc(), incomplete.rsc()])
    assert [verdict.reason for verdict in verdicts] == [None, "path.revoked", "mft.missing", "mft.missing"]
    audit = run("check", "cache", "--cache", "cache", "--tal", "ta.tal", "--complete", "--json")
    warned = {Path(one["object"]).name: one["warnings"][0]["reason"] for one in audit.records if one["warnings"]}
    assert warned == {"stale.cer": "mft.absent", "incomplete.cer": "mft.absent", "ca.mft": "mft.complete"}
    assert audit.status == 0 and "  2 valid         but a CA with no manifest" in audit.err
