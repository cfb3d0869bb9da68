"""What one job has shown serves the next, and never changes its verdict."""

import logging
from itertools import product

import pytest

import rpkicms
from rpkicms.pipeline import stages
from rpkicms.trust import caches
from rpkicms.trust.finder import PathFinder
from vectors import lab
from vectors.tree import Tree, extension, seq, tlv

from ..support import reasons
from .test_moved import double_of

SIGNER, MANIFEST = 5, 6


def verdict_of(verifier, der, **job):
    return next(verifier.verify_many([rpkicms.Job(der, **job)]))


def reads(caplog, call):
    caplog.clear()
    with caplog.at_level(logging.INFO, "rpkicms"):
        result = call()
    return result, sum(message.startswith("read /") for message in caplog.messages)


def crl_of(ca, *serials, number=2, **options):
    before = ca.number, ca.revoked
    ca.number, ca.revoked = number, set(serials)
    crl = ca.crl(**options)
    ca.number, ca.revoked = before
    return crl


def test_these_shapes_read_no_file_once_their_issuers_are_known(world, caplog):
    member, other = world.member, world.anchor.child("other")
    earlier = member.crl()
    world.revoke(SIGNER)
    world.publish()
    for der, reason in (
        (lab.rta((member, "AS64496"), (other, "192.0.2.0/24")), None),
        (lab.rta(member, embed=[member.der, world.anchor.der], crls=[member.crl(), world.anchor.crl()]), None),
        (lab.rta(member, crls=[earlier]), None),
        (lab.rta(member, crls=[earlier], serial=SIGNER), "path.revoked"),
        (member.rsc(serial=SIGNER), "path.revoked"),
    ):
        verifier = world.verifier()
        (first, some), (second, none) = (reads(caplog, lambda: verdict_of(verifier, der)) for _ in range(2))  # noqa: B023
        assert (first.reason, second.to_json(), none) == (reason, first.to_json(), 0) and some > 0


@pytest.mark.parametrize("source", ["manifests", "no manifests", "given"])
def test_whatever_an_rta_embeds_its_verdict_is_that_of_a_search_and_no_other_object_s_changes(
    world, monkeypatch, source
):
    anchor, member = world.anchor, world.member
    anchor.manifest_options = member.manifest_options = {"serial": MANIFEST}
    world.publish()
    reissues = [[], *([lab.Ca("member", lab.SIGNED, anchor, end=lab.END + days).der] for days in (-1, 1))]
    options = {
        "manifests": {},
        "no manifests": {"manifests": False},
        "given": {"caches": None, "certificates": [anchor.der, member.der], "crls": [anchor.crl(), member.crl()]},
    }[source]
    crls = [
        *(crl_of(ca, serial) for ca in (anchor, member) for serial in (SIGNER, MANIFEST, member.serial, 99)),
        crl_of(member, SIGNER, number=0),
        crl_of(member, end=lab.PAST),
        crl_of(member, SIGNER, start=lab.FUTURE),
        crl_of(member, key=anchor.key),
        member.crl(),
    ]
    objects = [lab.rta(member, embed=embed, crls=[crl], serial=SIGNER) for embed, crl in product(reissues, crls)]
    verifier, plain = world.verifier(**options), member.rsc(serial=SIGNER)

    def shown(verdict):
        return (
            verdict.outcome,
            reasons(verdict.errors),
            verdict.valid and reasons(verdict.warnings),
            verdict.valid_until,
        )

    reusing = [shown(verdict_of(verifier, der)) for der in objects]
    assert verifier.verify(plain).valid and {"valid", "invalid"} <= {one[0] for one in reusing}
    monkeypatch.setattr(PathFinder, "prepared_link", lambda *_: None)
    assert reusing == [shown(verdict_of(world.verifier(**options), der)) for der in objects]


def test_an_rta_s_record_does_not_depend_on_a_moved_issuer_that_another_object_found(world):
    member = world.member
    world.path(member.uri).unlink()
    member.uri = member.uri.replace("member.cer", "moved.cer")
    world.publish()
    der, verifier = lab.rta(member, embed=[member.der]), world.verifier()
    first = verifier.verify(der).to_json()
    assert "path.issuer.moved" in reasons(verifier.verify(member.rsc()).warnings)
    assert verifier.verify(der).to_json() == first


@pytest.fixture
def long(world):
    return world.member.rsc(entries=[(f"{n}.txt", b"%d" % n) for n in range(100)], serial=SIGNER, end=lab.PAST + 10)


def test_a_long_checklist_is_decoded_once_but_each_job_is_judged(world, long, clock, monkeypatch):
    decoded, decode = [], stages._decode_proof
    monkeypatch.setattr(stages, "_decode_proof", lambda *arguments: decoded.append(1) or decode(*arguments))
    verifier = world.verifier()
    for job, reason in (
        ({"files": {"1.txt": b"1"}}, None),
        ({"files": {"1.txt": b"2"}}, "rsc.file.name"),
        ({"files": {"2.txt": b"forged"}}, "rsc.file.hash"),
        ({"files": {"2.txt": b"2"}, "resources": "AS1"}, "job.resources"),
        ({"files": {"2.txt": b"2"}}, None),
    ):
        verdict = verdict_of(verifier, long, **job)
        assert verdict.reason == reason
    assert len(decoded) == 1 and '"0.txt", "1.txt", "3.txt"' in verdict.warnings[0].message
    assert verdict_of(verifier, long, type="rta").reason == "rta.type"
    assert [verdict_of(verifier, long[:-1] + bytes([long[-1] ^ 1])).reason for _ in range(2)] == ["cms.signature"] * 2
    clock[0] += 11
    assert verdict_of(verifier, long).reason == "path.expired"
    clock[0] -= 11
    world.revoke(SIGNER)
    world.publish()
    verifier.refresh()
    assert verdict_of(verifier, long).reason == "path.revoked"


def test_a_signature_that_held_without_an_issuer_is_checked_again_under_one(world):
    def forge(certificate):
        certificate.children[2] = lab.tlv(3, bytes(257))

    entries = [(f"{n}.txt", b"") for n in range(100)]
    der = world.member.rsc(entries=entries, wrapper=lambda tree: forge(tree[1, 0, 3, 0]))
    world.path(world.member.manifest_uri).unlink()
    verifier = world.verifier()
    assert verdict_of(verifier, der).reason == "mft.missing"
    world.publish()
    assert verdict_of(verifier, der).reason == "path.signature"


def test_an_object_that_is_replaced_is_read_again_for_a_later_job(world, long, tmp_path, clock):
    path = lab.write(tmp_path / "a.sig", long)

    def jobs():
        yield path
        path.write_bytes(long[:-1] + bytes([long[-1] ^ 1]))
        yield path

    assert [verdict.reason for verdict in world.verifier().verify_many(jobs())] == [None, "cms.signature"]


def test_what_is_kept_is_bounded(world, monkeypatch):
    monkeypatch.setattr(caches, "_PROOF_BYTES", 200_000)
    verifier, entries = world.verifier(), [(f"{n}.txt", b"") for n in range(100)]
    assert all(verifier.verify_many([world.member.rsc(entries=entries, serial=serial) for serial in range(1, 10)]))
    assert verifier.verify(world.member.rsc(entries=[(f"{n}.txt", b"") for n in range(1000)]))
    assert 100_000 < verifier._configuration.trust().parse_cache.proofs.size <= 200_000


def excluding(der):
    """An edit that adds name constraints, under which libcrypto refuses this certificate."""
    subject = bytes(Tree(der)[0, 5])
    return extension("2.5.29.30", seq(tlv(0xA1, seq(tlv(0xA4, subject)))))


def test_a_refusal_under_a_strangers_certificate_for_a_key_is_not_remembered(world):
    leaf, stranger = world.member.child("leaf"), world.anchor.child("stranger")
    world.publish()
    double = double_of(world.member, stranger, lab.HELD, edit=excluding(leaf.der), end=lab.END - 1)
    stranger.objects["double.cer"] = double
    world.publish()
    kept = world.path(world.member.uri).read_bytes()
    world.path(world.member.uri).unlink()
    verifier = world.verifier()
    assert verdict_of(verifier, lab.rta(leaf, embed=[leaf.der, double])).reason == "cert.unusable"
    world.path(world.member.uri).write_bytes(kept)
    assert verifier.verify(leaf.rsc())


@pytest.mark.parametrize(("refused", "reason"), [("certificate", "cert.unusable"), ("manifest", "mft.signed")])
def test_an_acceptance_under_an_earlier_certificate_for_a_key_is_not_remembered(world, refused, reason):
    member, leaf = world.member, world.member.child("leaf")
    world.publish()
    verifier = world.verifier()
    assert verifier.verify(leaf.rsc())
    manifest_ee = bytes(Tree(member.own_files()[member.manifest_uri])[1, 0, 3, 0])
    member.der = lab.signed_again(
        member.der, world.anchor.key, excluding(leaf.der if refused == "certificate" else manifest_ee)
    )
    world.anchor.number += 1
    world.publish()
    verifier.refresh()
    assert [verdict_of(one, leaf.rsc()).reason for one in (verifier, world.verifier())] == [reason] * 2
