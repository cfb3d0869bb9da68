"""Only a clean path that holds still can blame the sender for what rests on a CA's certificate."""

from itertools import product

import pytest

from rpkicms.repository import files
from vectors import lab
from vectors.tree import integer, put

from ..support import refusal
from .test_moved import double_of, move

INHERITS = (None, None, None)


def judged(verifier, der):
    verdict = next(verifier.verify_many([der]))
    return verdict.outcome, verdict.reason


def reissue(world, resources=lab.HELD, start=lab.START, revoking=True):
    """The anchor gives the member a new certificate. Gives what it publishes before and after."""
    anchor, member, before = world.anchor, world.member, world.anchor.own_files()
    fresh = lab.Ca("ta").child("member", resources, start=start).der
    member.der = lab.signed_again(fresh, anchor.key, put((0, 1), integer(77)))
    anchor.number += 1
    anchor.revoked |= {member.serial} if revoking else set()
    anchor.manifest_options, anchor.crl_options = {"this": start}, {"start": start}
    return before, anchor.own_files()


@pytest.mark.parametrize("revoking", [True, False])
@pytest.mark.parametrize("ahead", [0, 90])
@pytest.mark.parametrize("beside_an_old_cache", [True, False])
def test_no_mix_of_the_files_before_and_after_a_reissue_condemns(
    world, tmp_path, clock, revoking, ahead, beside_an_old_cache
):
    anchor, member = world.anchor, world.member
    states = reissue(world, f"{lab.HELD}, AS1", start=lab.PAST + ahead, revoking=revoking)
    uris, seen = (member.uri, anchor.crl_uri, anchor.manifest_uri), set()
    for number, mix in enumerate(product(states, repeat=3)):
        if mix == (states[0],) * 3:
            continue
        half_way = anchor.write(
            tmp_path / str(number), anchor.files() | {u: s[u] for u, s in zip(uris, mix, strict=True)}
        )
        verifier = world.verifier(caches=[half_way, world.cache] if beside_an_old_cache else half_way)
        seen.add(judged(verifier, member.rsc())[0])
        if mix[:2] != (states[0],) * 2:  # else only a manifest that is not yet in use tells of the new prefix
            seen.add(judged(verifier, member.rsc("AS1"))[0])
    assert "invalid" not in seen and "undetermined" in seen


def test_what_is_the_objects_own_fault_condemns_however_the_search_went(world):
    world.revoke(5)
    move(world, world.member)
    world.anchor.number += 1
    verifier, member = world.verifier(crls=world.anchor.crl()), world.member
    assert judged(verifier, member.rsc(serial=5)) == ("invalid", "path.revoked")
    assert judged(verifier, member.rsc(end=lab.PAST)) == ("invalid", "path.expired")
    assert judged(verifier, member.rsc("AS1, AS64496")) == ("undetermined", "path.resources")


def test_a_doubt_is_named(world):
    world.anchor.revoked, world.anchor.number = {world.member.serial}, 2
    error = refusal(world.verifier(crls=world.anchor.crl()).verify, world.member.rsc())
    assert (error.reason, error.verdict.retryable) == ("path.revoked", True) and "a newer CRL" in error.message
    world.publish()
    assert judged(world.verifier(crls=world.anchor.crl()), world.member.rsc()) == ("invalid", "path.revoked")


def test_an_embedded_certificate_that_has_been_replaced_condemns_nothing(world):
    der = lab.rta(world.member, embed=[world.member.der], crls=[world.member.crl()])
    reissue(world)
    world.publish()
    assert judged(world.verifier(), der) == ("valid", None)
    world.path(world.member.uri).unlink()
    assert judged(world.verifier(), der) == ("undetermined", "path.revoked")


def test_a_stranger_who_certifies_a_missing_key_condemns_nothing(world):
    stranger = world.anchor.child("stranger", "AS64496")
    stranger.objects["double.cer"] = double_of(world.member, stranger, "AS64496")
    world.publish()
    world.path(world.member.uri).unlink()
    assert judged(world.verifier(), world.member.rsc()) == ("undetermined", "path.resources")


@pytest.mark.parametrize("signers", [1, 2])
def test_an_attestation_that_inherits_is_not_refused_on_what_was_validated_before(world, signers):
    verifier, wider = world.verifier(), f"{lab.HELD}, AS1"
    der = lab.rta(*[(world.member, INHERITS)] * signers, resources=wider)
    assert verifier.verify(world.member.rsc()) and judged(verifier, der) == ("invalid", "rta.resources.equal")
    world.anchor.number += 1
    assert judged(world.verifier(crls=world.anchor.crl()), der) == ("undetermined", "rta.resources.equal")
    reissue(world, wider)
    world.publish()
    assert judged(verifier, der) == ("valid", None)


@pytest.mark.parametrize("after_reads", range(1, 16))
def test_a_cache_that_is_rewritten_while_it_is_read_condemns_nothing(world, monkeypatch, after_reads):
    """Each CA gives back a block, the lowest first, so the cache is sound at every moment."""
    middle = world.member.child("middle")
    leaf = middle.child("leaf")
    world.path(world.member.manifest_uri).unlink()
    reads, read_file = [], files.read_file

    def reading(place, folders=None):
        if len(reads) == 0 and folders is None:  # The first try has failed, and a search begins.
            world.publish()
        if reads or folders is None:
            reads.append(place)
        if len(reads) == after_reads:
            for ca in leaf, middle, world.member:
                ca.der = lab.Ca(ca.name, lab.SIGNED, ca.parent).der
                ca.parent.children.pop()
                ca.parent.number += 1
            world.publish()
        return read_file(place, folders)

    monkeypatch.setattr(files, "read_file", reading)
    assert judged(world.verifier(), leaf.rsc()) == ("valid", None)
