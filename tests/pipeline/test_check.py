"""`check` and `inspect`, for every kind of file."""

import pytest

import rpkicms
from rpkicms.signing.keys import as_pem
from rpkicms.support import oids
from vectors import lab
from vectors.tree import NULL, Tree, both, extension, flip_last_bit, integer, put, without

from ..support import CASES, DATA, TRUST, case_verifier, reasons, refusal, run, spawn, tool, vector

REPO = DATA / "cache" / "rpki.example" / "repo"
KINDS = {
    "ta-cert": REPO / "ta.cer",
    "ca-cert": REPO / "ta" / "member.cer",
    "crl": REPO / "ta" / "member" / "ca.crl",
    "manifest": REPO / "ta" / "member" / "ca.mft",
    "signed-object": vector("roa/valid"),
    "rsc": vector("rsc/valid"),
    "rta": vector("rta/two-signers"),
    "pkcs10": vector("request/ca"),
    "crmf": vector("request/crmf"),
    "tal": DATA / "ta.tal",
}
TWO_TIER = {
    "registry-root": REPO / "root-valid.cer",
    "anchor-object": REPO / "root-valid" / "anchor.tao",
    "crl": REPO / "root-valid" / "ca.crl",
    "ta-cert": REPO / "ta.cer",
}


@pytest.mark.parametrize("options", [TRUST, ["--profile-only"]], ids=["path", "profile"])
def test_every_kind_is_told_apart(options):
    outcome = run("check", "--json", "--strict", *KINDS.values(), *options)
    assert [(r["type"], r["reason"]) for r in outcome.records] == [(kind, None) for kind in KINDS]
    assert ("profile only" in outcome.records[1]["message"]) == (options != TRUST)
    assert bool(outcome.records[1]["resources"]) == (options == TRUST)
    assert [record["path_checked"] for record in outcome.records] == [options == TRUST] * 7 + [False] * 3


def test_inspect_decodes_every_kind_and_gives_no_verdict():
    kinds = {**KINDS, **TWO_TIER, "rsm": vector("rsm/valid"), "router-cert": vector("cert/router")}
    records = run("inspect", "--json", *kinds.values()).records
    assert [record["type"] for record in records] == list(kinds)
    assert not any(record.keys() & {"valid", "reason"} for record in records)
    assert run("inspect", *kinds.values()).out.count("UNVERIFIED") == len(kinds)
    assert rpkicms.inspect(vector("rsm/valid"))["audience"] == lab.AUDIENCE
    assert rpkicms.inspect(KINDS["crl"])["revoked"][0] == "29a"
    broken = run("inspect", "--json", vector("der/truncated"), vector("cert/serial-zero"))
    assert broken.status == 1 and [record.get("reason") for record in broken.records] == ["der.syntax", None]


def test_all_findings_are_listed_with_their_sources(world):
    edit = both(put((0, 1), integer(0)), without(oids.POLICIES), extension("1.2.3", NULL))
    child = world.member.child("flawed", lab.HELD + ",AS1", edit=edit, end=lab.PAST)
    verdict = refusal(world.verifier().check, child.der).verdict
    assert reasons(verdict.errors) == [
        "cert.serial",
        "cert.policy",
        "path.expired",
        "path.resources",
        "mft.cert.listed",
    ]
    assert reasons(verdict.warnings) == ["cert.ext.unknown"]
    assert verdict.errors[0].source == "RFC 6487 §4.2"


@pytest.mark.parametrize(
    "name", [n for n, c in CASES.items() if n.startswith(("der/", "cms/", "cert/", "res/", "path/", "crl/"))]
)
def test_check_finds_what_verify_finds(name):
    case = CASES[name]
    verdict = next(case_verifier(case).check_many([vector(name)]))
    if name == "cms/certificate":  # a certificate is a fine thing to check
        assert verdict.valid
    elif name == "cms/roa":
        assert verdict.reason == "cert.sia.ee"
    else:
        assert case["reason"] in (reasons(verdict.errors) or [None])


def test_profile_only_applies_content_rules_dates_and_the_objects_own_signature():
    for name in "rsc/not-subset", "rta/claims-more", "cms/signature", "path/ee-expired":
        assert refusal(rpkicms.check_profile, vector(name)).reason == CASES[name]["reason"]
    assert not rpkicms.check_profile(vector("path/ee-revoked")).signers


def test_complete_hashes_every_listed_file(world):
    manifest = world.path(world.anchor.manifest_uri)
    assert world.verifier().check(manifest, complete=True)
    world.path(world.member.uri).write_bytes(b"other")
    assert world.verifier().check(manifest)
    error = refusal(world.verifier().check, manifest.read_bytes(), complete=True)
    assert error.reason == "mft.complete" and "member.cer" in error.message


def test_a_crl_must_be_its_issuers_current_one(world):
    path = world.path(world.member.crl_uri)
    world.revoke(5)
    assert refusal(world.verifier().check, lab.write(path.with_name("new.crl"), world.member.crl())).reason == "mft.crl"
    assert refusal(world.verifier().check, path.read_bytes()).reason == "path.issuer.missing"
    assert world.verifier(certificates=world.member.der).check(path.read_bytes())
    forged = flip_last_bit(path.read_bytes())
    assert refusal(world.verifier(certificates=world.member.der).check, forged).reason == "crl.signature"


def test_a_self_signed_certificate_is_no_anchor_by_itself(verifier):
    assert refusal(verifier.check, lab.Ca("stranger").der).reason == "path.anchor"


def test_two_tier_material_is_checked(verifier):
    trust = "--ta", TWO_TIER["registry-root"], "--cache", DATA / "cache"
    records = run("check", "--json", *TWO_TIER.values(), *trust).records
    assert [(r["type"], r["reason"]) for r in records] == [(kind, None) for kind in TWO_TIER]
    assert refusal(verifier.check, TWO_TIER["anchor-object"]).reason == "tao.root"
    assert refusal(rpkicms.Verifier, anchors=TWO_TIER["anchor-object"]).reason == "config.trust"


def test_two_tier_material_works_as_loose_files(world):
    crls = [TWO_TIER["crl"], world.anchor.crl()]
    trust = {"anchors": TWO_TIER["registry-root"], "certificates": TWO_TIER["anchor-object"]}
    assert rpkicms.Verifier(**trust, crls=crls).verify(world.anchor.rsc())
    assert refusal(rpkicms.Verifier(**trust, crls=crls[1:]).verify, world.anchor.rsc()).reason == "tao.crl"


CA_EXTENSIONS = [
    "basicConstraints=critical,CA:TRUE",
    "keyUsage=critical,keyCertSign,cRLSign",
    "subjectInfoAccess=caRepository;URI:rsync://rpki.example/repo/a/,1.3.6.1.5.5.7.48.10;URI:rsync://rpki.example/repo/a/a.mft",
]


@pytest.fixture
def key(here):
    return lab.write(here / "key.pem", as_pem(lab.private_key("openssl"), None))


@pytest.mark.parametrize(
    ("options", "extensions", "reason"),
    [
        ([], CA_EXTENSIONS, None),
        ([], [], None),
        (["-sha384"], CA_EXTENSIONS, "req.sigalg"),
        ([], CA_EXTENSIONS[:2], "req.sia.ca"),
        ([], CA_EXTENSIONS[1:2], "req.keyusage"),
        ([], ["basicConstraints=CA:TRUE,pathlen:0", *CA_EXTENSIONS[1:]], "req.bc"),
        ([], ["subjectAltName=DNS:rpki.example"], "req.ext"),
    ],
)
def test_requests_from_openssl_req(key, options, extensions, reason):
    added = [word for one in extensions for word in ("-addext", one)]
    tool("openssl", "req", "-new", "-key", key, "-subj", "/CN=me", "-out", "a.csr", *options, *added)
    (record,) = run("check", "--json", "a.csr").records
    assert (record["type"], record["reason"]) == ("pkcs10", reason)
    assert "req.subject" in [warning["reason"] for warning in record["warnings"]]


@pytest.mark.parametrize(
    ("options", "reason", "warning"),
    [
        ([], None, "req.subject"),
        (["-popo", "-1"], None, "crmf.pop.absent"),
        (["-popo", "0"], "crmf.pop", "req.subject"),
        (["-digest", "sha384"], "req.sigalg", "req.subject"),
        (["-issuer", "/CN=ca"], "crmf.forbidden", "req.subject"),
    ],
)
def test_requests_from_openssl_cmp(key, here, options, reason, warning):
    (here / "cmp.cnf").write_text("[cmp]\n[wanted]\n" + "\n".join(CA_EXTENSIONS))
    mock = "-use_mock_srv -srv_ref a -srv_secret pass:b -ref a -secret pass:b -certout a.cer -recipient /CN=ca"
    asked = "-cmd ir -subject /CN=me -config cmp.cnf -reqexts wanted -reqout a.der"
    # The mock server is inside the same process. It has no certificate to give, but the request is written first.
    spawn("cmp", *mock.split(), *asked.split(), "-newkey", key, *options, command=["openssl"])
    message = (here / "a.der").read_bytes()
    for der in message, bytes(Tree(message)[1, 0]):
        (record,) = run("check", "--json", lab.write(here / "b.der", der)).records
        assert (record["type"], record["reason"]) == ("crmf", reason)
        assert warning in [finding["reason"] for finding in record["warnings"]]


@pytest.mark.parametrize(
    ("number", "this", "revoked", "reason"),
    [(2, 1, 5, None), (1, 1, 5, "mft.replay"), (2, 0, 5, "mft.replay"), (2, 1, 7, "mft.signed")],
)
def test_the_next_manifest_can_be_checked_before_it_is_published(world, tmp_path, number, this, revoked, reason):
    member = world.member
    member.number, member.revoked = number, {revoked}
    member.manifest_options = {"this": lab.START + this, "serial": 7}
    manifest = next(member.write(tmp_path / "staged").rglob("*.mft"))
    assert next(world.verifier().check_many([manifest], complete=True)).reason == reason


def test_profile_only_judges_what_an_attestation_embeds(world):
    flawed = world.anchor.child("flawed", edit=without(oids.POLICIES))
    der = lab.rta(world.member, embed=[flawed.der], crls=[world.member.crl(edit=put((0, 0), integer(0)))])
    assert reasons(refusal(rpkicms.check_profile, der).verdict.errors) == ["cert.policy", "rta.crl.current"]
