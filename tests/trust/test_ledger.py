"""What is kept, what is dropped, and that no file is worked on twice."""

from collections import Counter

import pytest

from rpkicms._ossl.crypto import Store
from rpkicms.asn1.reader import Schema
from rpkicms.support import oids
from rpkicms.trust import ledger
from vectors import lab


@pytest.fixture
def members(world):
    members = [world.member.child(f"m{n}", key=n) for n in range(30)]
    for member in members:
        member.publish("a.roa", oids.ROA, lab.roa("192.0.2.0/24"), held="192.0.2.0/24")
    world.publish()
    return members


def test_the_least_recently_used_go_first_and_what_all_need_stays(world, members, validations, monkeypatch):
    jobs, roomy = [member.rsc() for member in members], world.verifier()
    assert all(roomy.verify_many(jobs[:10]))
    monkeypatch.setattr(ledger, "LEDGER_BYTES", roomy._configuration.trust().ledger.weight)
    validations.clear()
    verifier = world.verifier()
    for job in jobs[1:]:
        assert verifier.verify(jobs[0]) and verifier.verify(job)
        assert verifier._configuration.trust().ledger.weight <= ledger.LEDGER_BYTES
    assert verifier.verify(jobs[-3]) and set(Counter(validations).values()) == {1}
    assert verifier.verify(jobs[1]) and validations.count(members[1].manifest_uri) == 2


@pytest.mark.parametrize("order", [1, -1])
def test_each_file_of_a_repository_is_decoded_and_verified_once(world, members, monkeypatch, order):
    files = {uri: der for uri, der in world.anchor.files().items() if uri != world.anchor.uri}
    decoded, verified = Counter(), Counter()

    def count(owner, name, counter):
        real = getattr(owner, name)
        monkeypatch.setattr(owner, name, lambda self, der, *rest: counter.update([der]) or real(self, der, *rest))

    count(Schema, "read", decoded)
    for name in "certify", "verify_certificate", "verify_cms", "signed":
        count(Store, name, verified)
    assert all(world.verifier().check_many(sorted(str(world.path(uri)) for uri in files)[::order]))
    assert {decoded[der] for der in files.values()} == {1}
    assert len(verified) == len(files) and set(verified.values()) == {1}
