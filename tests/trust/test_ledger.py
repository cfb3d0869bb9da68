"""What is kept, what is dropped, and that no file is worked on twice."""

from collections import Counter

import pytest

from rpkicms._ossl.crypto import Store
from rpkicms.pipeline import stages
from rpkicms.profile import certificate, cms, crl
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

    def count(name):
        real = getattr(Store, name)
        monkeypatch.setattr(Store, name, lambda self, der, *rest: verified.update([der]) or real(self, der, *rest))

    for schema in certificate.CERTIFICATE, cms._OBJECT, crl._CRL:
        monkeypatch.setattr(
            schema, "read", lambda der, found, read=schema.read: decoded.update([der]) or read(der, found)
        )
    for name in "certify", "verify_certificate", "verify_cms", "signed":
        count(name)
    group = stages.verify_cms
    monkeypatch.setattr(stages, "verify_cms", lambda checks: verified.update(c[1] for c in checks) or group(checks))
    assert all(world.verifier().check_many(sorted(str(world.path(uri)) for uri in files)[::order]))
    # A CRL that is met before its manifest looks into that for a pointer to their issuer.
    assert {decoded[der] for uri, der in files.items() if order == -1 or not uri.endswith(".mft")} == {1}
    assert len(verified) == len(files) and set(verified.values()) == {1}
