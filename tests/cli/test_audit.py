"""What `check` passes over in a snapshot, and what it blames."""

import shutil

import pytest

from rpkicms.inputs.armor import as_pem
from rpkicms.support import oids
from vectors import lab

from ..support import run, tool
from ..trust.layouts import LAYOUTS, write_cache

CCR = b"\x30\x11\x06\x0b" + oids.CCR + b"\xa0\x02\x30\x00"
OWN_FILES = [
    *("CACHEDIR.TAG", "output/rpki-client.log", "output/rpki.ccr", "store/repositories.json", "ta.tal/cache.json"),
    "ta.tal/https/rrdp.example/a/notification.xml",
]


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_validators_own_files_are_passed_over_but_no_others(world, tmp_path, layout):
    snapshot = write_cache(tmp_path / "snapshot", layout, world.anchor)
    for name in OWN_FILES:
        lab.write(snapshot / name, CCR)
    trust = "--cache", snapshot, "--tal", world.tal, "--json"
    outcome = run("check", snapshot, *trust)
    assert outcome.reasons == [None] * len(world.anchor.files())
    assert f"passed over {len(OWN_FILES)} files" in outcome.err

    (named,) = run("check", snapshot / "output/rpki.ccr", *trust).records
    assert named["reason"] == "cms.type" and "(CCR)" in named["message"]
    point = next(snapshot.rglob("member/*.mft")).parent
    strays = [point / "notes.txt", point / "notes.xml", point / "old" / "notes.txt", snapshot / "other" / "a.roa"]
    for path in strays:
        lab.write(path, b"notes")
    failed = run("check", snapshot, *trust, "--only-failed").records
    assert {record["object"]: record["reason"] for record in failed} == dict.fromkeys(map(str, strays), "input.format")


def test_nothing_is_passed_over_in_an_ordinary_folder(tmp_path):
    lab.write(tmp_path / "mail" / "notes.txt", b"notes")
    assert run("check", tmp_path / "mail", "--profile-only", "--json").reasons == ["input.format"]


@pytest.mark.parametrize("place", ["rpki.example/repo/ta.cer", "ta/ta/ta.cer", "ta/ta/ta.pem", "x.example/y/z.cer"])
def test_an_anchor_in_pem_is_found_and_a_damaged_one_is_not_passed_over(world, place):
    world.path(world.anchor.uri).unlink()
    (world.cache / "ta/ta/ta.cer").unlink()
    pem = as_pem("CERTIFICATE", world.anchor.der).encode()
    lab.write(world.cache / place, pem)
    lab.write(world.cache / "ta" / "key.pem", as_pem("PRIVATE KEY", b"key").encode())
    assert world.verifier().verify(world.member.rsc())
    lab.write(world.cache / place, pem[:200])
    (verdict,) = world.verifier().verify_many([world.member.rsc()])
    assert (verdict.reason, verdict.outcome) == ("path.issuer.missing", "undetermined")


def test_the_summary_names_what_is_most_to_blame(world):
    other = world.anchor.child("other")
    for ca, count in (world.member, 3), (other, 1):
        for number in range(count):
            ca.publish(f"{number}.roa", oids.ROA, lab.roa("192.0.2.0/24"), held="192.0.2.0/24")
    world.publish()
    for ca in world.member, other:
        world.path(ca.uri).unlink()
    summary = run("check", world.cache, "--cache", world.cache, "--tal", world.tal, "--json").err
    assert summary.endswith(f"Most to blame:\n  5 {world.member.uri}\n  3 {other.uri}\n")


def test_a_payload_that_was_not_judged_is_in_the_headline(world):
    world.member.publish("a.gbr", oids.CONTENT_TYPE_ARC + bytes([35]), b"anything")
    world.publish()
    outcome = run("check", world.path(world.member.repository + "a.gbr"), "--cache", world.cache, "--tal", world.tal)
    assert outcome.status == 0 and "a.gbr: VALID wrapper, but its payload was not judged\n" in outcome.out


@pytest.mark.parametrize(
    ("providers", "expected"),
    [
        ((1, 2, 2), ["the provider AS2 is listed more than once"]),
        ((1, 2, 1), ["the provider AS1 is listed more than once"]),
        ((1, 3, 2), ["the providers are out of order: AS2 comes after AS3"]),
    ],
)
def test_an_aspa_names_its_bad_provider(world, here, providers, expected):
    world.member.publish("a.asa", oids.CONTENT_TYPE_ARC + bytes([49]), lab.aspa(*providers), held="AS64496")
    world.publish()
    (record,) = run("check", world.path(world.member.repository + "a.asa"), "--profile-only", "--json").records
    assert [(e["reason"], e["message"]) for e in record["errors"]] == [("aspa.providers.order", m) for m in expected]


ROUTER = ["-addext", "extendedKeyUsage=1.3.6.1.5.5.7.3.30"]


@pytest.mark.parametrize(
    ("key", "options", "reason"),
    [
        ("P-256", ROUTER, None),
        ("P-256", [], None),
        ("P-256", [*ROUTER, "-addext", "basicConstraints=CA:TRUE"], None),
        ("P-256", ["-addext", "basicConstraints=CA:TRUE"], None),
        ("P-256", ["-addext", "keyUsage=keyCertSign,cRLSign"], None),
        ("P-256", ["-addext", "subjectInfoAccess=caRepository;URI:rsync://rpki.example/repo/"], None),
        ("P-384", ["-addext", "basicConstraints=CA:TRUE"], "req.key"),
        ("P-256", ["-addext", "extendedKeyUsage=serverAuth"], "req.eku"),
        ("P-256", [*ROUTER, "-sha384"], "req.sigalg"),
        ("P-384", ROUTER, "req.key"),
    ],
)
def test_a_routers_request(here, key, options, reason):
    make = f"req -new -newkey ec -pkeyopt ec_paramgen_curve:{key} -nodes -keyout key -subj /CN=ROUTER-0000FBF0"
    tool("openssl", *make.split(), "-outform", "DER", "-out", "a.csr", *options)
    (record,) = run("check", "a.csr", "--profile-only", "--strict", "--json").records
    assert record["reason"] == reason
    if reason is None:
        assert [one["reason"] for one in record["warnings"]] == ["req.router.ignored"] * (options not in ([], ROUTER))
        lab.write(here / "b.csr", (here / "a.csr").read_bytes().replace(b"FBF0", b"FBF1"))
        assert run("check", "b.csr", "--profile-only", "--json").reasons == ["req.signature"]
        run("ca", "create", "ca", "--resources", "AS64496", "--uri", "rsync://rpki.example/repo")
        assert "[req.key]" in run("ca", "issue", "ca", "a.csr", "--resources", "AS64496", "-o", "a.cer").err


def test_a_publication_point_that_is_named_has_all_its_files_judged(world):
    point = world.path(world.member.manifest_uri).parent
    for name in "notes.txt", "example.com/b.crt":
        lab.write(point / name, b"notes")
    assert run("check", point, "--profile-only", "--json", "--only-failed").reasons == ["input.format"] * 2


def test_no_other_copy_is_offered_to_fill_a_hole_in_a_snapshot(world, tmp_path):
    damaged = world.anchor.write(tmp_path / "audit" / "snapshot")
    (damaged / world.member.uri.removeprefix("rsync://")).unlink()
    advice = run("check", damaged, "--cache", damaged, "--tal", world.tal, "--at", lab.AT).out.split("What to try")[1]
    assert "the snapshot lacks" in advice and "--cache" not in advice


@pytest.mark.parametrize("form", ["--json", "--csv"])
def test_a_ca_whose_publication_point_was_thrown_out_is_counted(world, tmp_path, form):
    shutil.rmtree(world.path(world.member.repository))
    audit = "check", world.cache, "--cache", world.cache, "--tal", world.tal, form
    assert "mft.absent" not in run(*audit).out
    assert run(*audit, "--complete").out.count("mft.absent") == 1
    for _ in "verified", "kept":
        outcome = run(*audit, "--complete", "--strict", "--output", tmp_path / "out", "--resume")
        assert outcome.status == 0 and "  1 valid         but a CA with no manifest at hand" in outcome.err


@pytest.mark.parametrize(
    ("name", "contents", "reason"),
    [("a.gbr", None, None), ("a.spl", None, None), ("a.gbr", b"other", "mft.complete")]
    + [(f"a.{kind}", None, "mft.complete") for kind in ("roa", "ROA", "asa", "cer")],
)
def test_only_the_absence_of_a_kind_that_is_not_judged_is_a_warning(world, name, contents, reason):
    world.member.listed = {name: bytes(32)}
    world.publish()
    manifest = world.path(world.member.manifest_uri)
    if contents:
        lab.write(manifest.with_name(name), contents)
    strictly = run("check", manifest, "--complete", "--strict", "--tal", world.tal, "--cache", world.cache)
    assert reason is None or "without --strict" not in strictly.out
    for options, expected in ({}, reason), ({"tolerate": "mft.complete"}, reason), ({"strict": True}, "mft.complete"):
        (verdict,) = world.verifier(**options).check_many([manifest], complete=True)
        assert verdict.reason == expected and "mft.complete" in [
            one.reason for one in verdict.errors + verdict.warnings
        ]
