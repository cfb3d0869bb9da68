"""The library as a program sees it."""

import hashlib
import inspect
import io
import json
import pickle
from datetime import UTC, date, datetime

import pytest

import rpkicms
import rpkicms.signing
from rpkicms import Job, Rejected, Resources, RsmOids
from rpkicms.settings import scheme_of
from rpkicms.support import oids
from vectors import lab
from vectors.lab import AUDIENCE, LETTER, PURPOSE
from vectors.tree import Tree, both, extension, octets, without

from .support import DATA, reasons, refusal, vector

LOA = DATA / "files" / "loa.txt"
DIGEST = hashlib.sha256(LETTER)


def test_the_public_names_are_the_promised_ones():
    assert set(rpkicms.__all__) >= {
        *("Verifier", "Job", "Fetch", "RsmOids", "check_profile", "inspect", "Resources"),
        *("Verdict", "Finding", "FileOutcome", "Signer", "Certificate"),
        *("Error", "Rejected", "ConfigurationError", "SigningError", "InternalError"),
    }
    assert set(rpkicms.signing.__all__) >= {
        *("sign_checklist", "sign_message", "sign_attestation", "cosign_attestation", "prepare_key"),
        *("Issuer", "EndEntity", "CertificateAuthority", "Signed", "PreparedKey"),
    }


def test_a_valid_verdict_says_what_was_proved(verifier):
    verdict = verifier.verify(vector("rsc/subset"), files=LOA)
    assert verdict and verdict.type == "rsc" and verdict.reason is None and verdict.manifests_checked
    assert verdict.resources == Resources(lab.SIGNED)
    assert verdict.valid_until == datetime(2125, 1, 1, tzinfo=UTC)
    assert verdict.files == (rpkicms.FileOutcome(str(LOA), "loa.txt", True, None, "matches", DIGEST.hexdigest()),)
    (signer,) = verdict.signers
    assert signer.trust_anchor == "ta"
    assert [c.location for c in signer.path] == [
        "rsync://rpki.example/repo/ta/member.cer",
        "rsync://rpki.example/repo/ta.cer",
    ]


def test_a_failure_raises_and_claims_nothing(verifier):
    error = refusal(verifier.verify, vector("path/ee-revoked"), files=LOA)
    assert isinstance(error, Rejected) and error.reason == "path.revoked" and "path.revoked" in str(error)
    verdict = pickle.loads(pickle.dumps(error)).verdict
    assert not verdict and not verdict.resources and not verdict.signers and verdict.valid_until is None
    assert [(file.valid, file.message) for file in verdict.files] == [(False, "not checked")]


def test_files_as_paths_bytes_streams_and_digests(verifier, world):
    der = world.member.rsc(entries=[("loa.txt", LETTER), (None, LETTER)])
    for data in LOA, str(LOA), LETTER, bytearray(LETTER), memoryview(LETTER):
        assert len(verifier.verify(der, files={"loa.txt": data}, nameless=data).files) == 2
    assert verifier.verify(io.BytesIO(der), files={"loa.txt": io.BytesIO(LETTER)}, nameless=io.BytesIO(LETTER))
    for digest in DIGEST.digest(), DIGEST.hexdigest().upper(), "sha256:" + DIGEST.digest().hex(":"):
        assert verifier.verify(der, digests=digest).files[0].valid


def test_every_file_gets_its_own_outcome(verifier, world, tmp_path):
    der = world.member.rsc(entries=[("a", b"1"), ("b", b"2"), ("c", b"3"), ("d", b"4")])
    files = {"a": b"1", "b": b"changed", "renamed": b"3", "d": tmp_path / "absent"}
    verdict = refusal(verifier.verify, der, files=files, nameless=b"1").verdict
    assert reasons(verdict.files) == [None, "rsc.file.hash", "rsc.file.name", "input.unreadable", "rsc.file.nameless"]
    assert verdict.reason == "rsc.file.hash"
    renamed, unused = verdict.warnings
    assert renamed.reason == "rsc.file.renamed" and '"c"' in renamed.message
    assert unused.reason == "rsc.entry.unused" and '"b", "c", "d"' in unused.message


@pytest.mark.parametrize("name", ["rsc/valid", "rta/valid"])
def test_without_a_file_the_verdict_says_so(verifier, name):
    assert "no file was checked" in verifier.verify(vector(name)).message


@pytest.mark.parametrize(
    "arguments",
    [
        {"files": [LETTER]},
        {"files": {"loa.txt": None}},
        {"nameless": [None]},
        {"nameless": 7},
        {"nameless": {str(LOA): b"other data"}},
        {"resources": ["AS64496", ""]},
        {"digests": "abc"},
        {"digests": [None]},
        {"resources": ""},
        {"resources": []},
        {"resources": Resources()},
        {"resources": 5.5},
        {"purpose": ""},
        {"audience": "AS1-AS2"},
        {"audience": [None]},
        {"canon": "TEXT"},
        {"type": "roa"},
    ],
    ids=repr,
)
def test_a_malformed_demand_is_refused_not_ignored(verifier, arguments):
    assert refusal(verifier.verify, vector("rsc/valid"), **arguments).reason == "job.syntax"


def test_a_text_stream_is_not_taken_for_an_empty_file(verifier, world):
    der = world.member.rsc(entries=[(None, b"")])
    assert refusal(verifier.verify, der, nameless=io.StringIO("")).reason == "input.unreadable"


def test_a_message_needs_its_purpose_and_audience(verifier):
    parameters = inspect.signature(verifier.verify_message).parameters
    assert all(parameters[name].default is inspect.Parameter.empty for name in ("message", "purpose", "audience"))
    der = vector("rsm/valid")
    verdict = verifier.verify_message(
        der, io.BytesIO(LETTER), purpose=f"urn:oid:{PURPOSE}", audience=["AS1", "as 64511"]
    )
    assert (verdict.purpose, verdict.audience) == (PURPOSE, AUDIENCE)
    assert verifier.verify_message(der, LOA, purpose=PURPOSE, audience=f"{RsmOids().arc}.0.1.64511")
    assert refusal(verifier.verify_message, der, LETTER, purpose=None, audience=AUDIENCE).reason == "rsm.purpose"
    assert refusal(verifier.verify_message, der, LETTER, purpose=PURPOSE, audience=[]).reason == "rsm.audience"
    other = vector("rsc/nameless")
    assert refusal(verifier.verify_message, other, LETTER, purpose=None, audience=None).reason == "rsm.type"
    assert refusal(verifier.verify, other, audience=[]).reason == "rsm.type"
    assert refusal(verifier.check, der).reason == "rsm.purpose"


def test_assigned_rsm_identifiers_need_no_release(world):
    assigned = RsmOids("1.3.6.1.4.1.32473.2", "1.3.6.1.4.1.32473.3")
    der = world.member.sign(oids.encode(assigned.content_type), lab.message(rsm=scheme_of(assigned)))
    stated = {"purpose": PURPOSE, "audience": AUDIENCE}
    assert world.verifier(rsm_oids=assigned).verify_message(der, LETTER, **stated).warnings == ()
    assert refusal(world.verifier().verify_message, der, LETTER, **stated).reason == "rsm.type"
    assert refusal(RsmOids, "1.2.840.113549.1.9.16.1.48").reason == "rsm.type"


def test_an_unfinished_attestation_names_who_is_missing(verifier):
    assert lab.key_for("stranger").key_id.hex() in refusal(verifier.verify, vector("rta/unfinished")).message


def test_an_attestation_hints_at_the_form_that_would_match(verifier):
    for data in LOA, io.BytesIO(LETTER):
        assert "canon='text'" in refusal(verifier.verify, vector("rta/text"), nameless=data).message


def test_an_embedded_certificate_cannot_stand_in_for_the_signer(verifier, world):
    """libcrypto would take the first certificate with the signer's key id, whatever its key."""
    victim, thief = lab.key_for("rta 0"), lab.Ca("thief")
    decoy = lab.signed_again(thief.der, thief.key, extension(oids.SKI, octets(victim.key_id)))
    tree = Tree(lab.rta(world.member))
    tree[1, 0, 3].children.insert(0, decoy)
    tree[1, 0, 4].children = [lab.signer_info(victim._replace(sign=thief.key.sign), oids.RTA, tree[1, 0, 2, 1, 0].body)]
    assert refusal(verifier.verify, bytes(tree)).reason == "cert.ski.value"
    assert "cms.signature" in reasons(refusal(verifier.check, bytes(tree)).verdict.errors)


@pytest.mark.parametrize(
    ("at", "reason"),
    [
        ("2024-12-31T23:59:59Z", "path.notyetvalid"),
        ("2025-01-01", None),
        (date(2025, 1, 1), None),
        ("2025-01-01 00:59:59+01:00", "path.notyetvalid"),
        ("2025-06-01t00:00:00.9z", None),
        ("20250601", None),
        ("20250601000001Z", "path.expired"),
        (str(lab.PAST), None),
        (f"@{lab.PAST + 1}", "path.expired"),
        (datetime(2025, 6, 1, 0, 0, 1, tzinfo=UTC), "path.expired"),
    ],
)
def test_both_ends_of_a_lifetime_are_inclusive(world, at, reason):
    assert next(world.verifier(at=at).verify_many([world.member.rsc(end=lab.PAST)])).reason == reason


@pytest.mark.parametrize(
    "options",
    [
        {"at": "01/02/2026"},
        {"at": "2026-02-30"},
        {"at": "1780000000000"},
        {"at": datetime(2026, 1, 1)},
        {"tolerate": "path.revoked"},
        {"tolerate": ["cms.signature"]},
        {"tolerate": "no.such.rule"},
        {"tolerate": None},
        {"manifests": None},
        {"at": "2026"},
        {"refresh_interval": float("nan")},
    ],
    ids=repr,
)
def test_unusable_values(world, options):
    assert refusal(world.verifier, **options).reason == "config.value"


def test_unusable_trust(world, tmp_path):
    for options in (
        {"tals": []},
        {"tals": tmp_path / "absent"},
        {"caches": world.tal},
        {"caches": ""},
        {"crls": world.anchor.der},
    ):
        error = refusal(world.verifier, **options)
        assert isinstance(error, rpkicms.ConfigurationError) and error.reason == "config.trust"
    assert refusal(world.verifier, anchors=world.member.ee(lab.key_for(1))).reason == "path.issuer.ca"
    assert refusal(world.verifier, anchors=world.member.child("heir", (None, None, None)).der).reason == "ta.resources"


def test_a_lab_hierarchy_needs_its_rules_tolerated_by_name(world):
    ca = world.anchor.child("lab", edit=without(oids.SIA))
    der = ca.rsc(ee=both(without(oids.AIA), without(oids.CRLDP)))
    trust = {
        "anchors": world.anchor.der,
        "certificates": ca.der,
        "crls": [ca.crl(), world.anchor.crl()],
        "strict": True,
    }
    rules = {"cert.sia.ca", "cert.aia.presence", "cert.crldp.presence"}
    verdict = rpkicms.Verifier(**trust, tolerate=rules).verify(der, files=LOA)
    assert set(reasons(verdict.warnings)) == rules and not verdict.manifests_checked
    for rule in rules:
        assert refusal(rpkicms.Verifier(**trust, tolerate=rules - {rule}).verify, der).reason == rule


def test_a_batch_is_lazy_and_keeps_ids(verifier):
    taken = []

    def jobs():
        for number in range(1_000_000):
            taken.append(number)
            yield Job(vector("rsc/valid") if number % 2 else b"", id={"n": number})

    verdicts = verifier.verify_many(jobs())
    first = [next(verdicts) for _ in range(20)]
    assert len(taken) == 20
    assert [(v.id["n"], v.reason) for v in first] == [(n, None if n % 2 else "input.empty") for n in range(20)]
    assert json.loads(first[3].to_json())["id"] == {"n": 3}
