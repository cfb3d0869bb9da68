"""What is kept, what is dropped, and that no file is worked on twice."""

import gc
import sys
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from random import Random
from types import SimpleNamespace

import pytest

from rpkicms._ossl.crypto import X509Store
from rpkicms.pipeline import stages
from rpkicms.profile import certificate, cms, crl
from rpkicms.profile.manifest import UnverifiedManifest
from rpkicms.support import oids
from rpkicms.trust import caches, parsed
from vectors import lab

from ..support import refusal, tool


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
    monkeypatch.setattr(caches, "PATH_CACHE_BYTES", roomy._configuration.trust().path_cache.entries.size)
    monkeypatch.setattr(caches, "PARSE_CACHE_BYTES", roomy._configuration.trust().parse_cache.entries.size)
    validations.clear()
    verifier = world.verifier()
    trust = verifier._configuration.trust()
    for job in jobs[1:]:
        assert verifier.verify(jobs[0]) and verifier.verify(job)
        assert trust.path_cache.entries.size <= caches.PATH_CACHE_BYTES
        assert trust.parse_cache.entries.size <= caches.PARSE_CACHE_BYTES
    assert verifier.verify(jobs[-3]) and set(Counter(validations).values()) == {1}
    assert verifier.verify(jobs[1]) and validations.count(members[1].manifest_uri) == 2


@pytest.mark.parametrize("refresh", [True, False])
def test_a_manifest_that_was_replaced_is_not_kept_alive_by_the_cas_below_it(world, monkeypatch, refresh):
    monkeypatch.setattr(caches, "PARSE_CACHE_BYTES", 100_000)
    world.member.listed = {"marker.roa": bytes(32)}
    verifier = world.verifier(refresh_interval=1e9)
    for number in range(20):
        newcomer = world.member.child(f"new{number}", key=100 + number)
        world.member.write(world.cache, world.member.own_files() | newcomer.own_files())
        if refresh:
            verifier.refresh()
        assert verifier.verify(newcomer.rsc())
    gc.collect()
    alive = [one for one in gc.get_objects() if isinstance(one, UnverifiedManifest) and b"marker.roa" in one.files]
    assert 1 <= len(alive) <= 3


def test_sixteen_threads_need_few_descriptors(world, members, tmp_path):
    for number, member in enumerate(members):
        lab.write(tmp_path / "objects" / f"{number}.sig", member.rsc())
    script = """if True:
        import concurrent.futures, glob, resource, sys, rpkicms
        resource.setrlimit(resource.RLIMIT_NOFILE, (96, 96))
        sys.setswitchinterval(1e-5)
        verifier = rpkicms.Verifier(tals="ta.tal", caches="cache", refresh_interval=0)
        with concurrent.futures.ThreadPoolExecutor(16) as threads:
            batches = threads.map(lambda _: list(verifier.verify_many(glob.glob("objects/*"))), range(16))
            print({verdict.reason for batch in batches for verdict in batch})
    """
    assert tool(sys.executable, "-c", script, cwd=tmp_path).out == "{None}\n"


@pytest.mark.parametrize("order", [1, -1])
def test_each_file_of_a_repository_is_decoded_and_verified_once(world, members, monkeypatch, order):
    files = {uri: der for uri, der in world.anchor.files().items() if uri != world.anchor.uri}
    decoded, verified = Counter(), Counter()

    def count(name):
        real = getattr(X509Store, name)
        monkeypatch.setattr(X509Store, name, lambda self, der, *rest: verified.update([der]) or real(self, der, *rest))

    for schema in certificate.CERTIFICATE, cms._OBJECT, crl._CRL:
        monkeypatch.setattr(
            schema, "read", lambda der, found, read=schema.read: decoded.update([der]) or read(der, found)
        )
    for name in "verify_ca", "verify_certificate", "verify_cms", "verify_signature":
        count(name)
    group = stages.verify_cms
    monkeypatch.setattr(stages, "verify_cms", lambda checks: verified.update(c.der for c in checks) or group(checks))
    assert all(world.verifier().check_many(sorted(str(world.path(uri)) for uri in files)[::order]))
    assert {decoded[der] for der in files.values()} == {1}
    assert len(verified) == len(files) and set(verified.values()) == {1}


def test_a_certificate_is_verified_once_however_small_the_caches_are(world, members, monkeypatch):
    monkeypatch.setattr(caches, "PARSE_CACHE_BYTES", 1)
    monkeypatch.setattr(caches, "PATH_CACHE_BYTES", 1)
    verified, real = Counter(), X509Store.verify_ca
    monkeypatch.setattr(X509Store, "verify_ca", lambda self, der: verified.update([der]) or real(self, der))
    verifier = world.verifier()
    for member in members * 2:
        assert verifier.verify(member.rsc()) and verifier.check(member.der)
    assert {verified[member.der] for member in members} == {1}
    forged = members[0].der[:-1] + bytes([members[0].der[-1] ^ 1])
    assert refusal(verifier.check, forged).reason == "path.signature"


@pytest.mark.parametrize("share", [0.6, 1.5, 3])
def test_a_crl_that_is_too_large_for_the_caches_is_decoded_once_and_pushes_out_nothing(world, monkeypatch, share):
    large = world.anchor.child("large")
    large.revoked = set(range(10**6, 10**6 + 3000))
    world.publish()
    for name in "PARSE_CACHE_BYTES", "PATH_CACHE_BYTES":
        monkeypatch.setattr(caches, name, int(450_000 / share))
    decoded, read_crl = Counter(), parsed.read_crl
    monkeypatch.setattr(parsed, "read_crl", lambda der, found: decoded.update([der]) or read_crl(der, found))
    verifier = world.verifier()
    for _ in range(3):
        assert verifier.verify(large.rsc()) and verifier.verify(world.member.rsc())
        assert refusal(verifier.verify, large.rsc(serial=10**6)).reason == "path.revoked"
        verifier.refresh()
    assert list(decoded.values()) == [1, 1, 1]


def test_threads_keep_the_count_of_a_cache_true():
    cache, interval = caches.LruCache(1000), sys.getswitchinterval()

    def churn(seed):
        for key in Random(seed).choices(range(50), k=20_000):
            if key % 7 == seed:
                cache.discard(key)
            else:
                assert (cache.get(key) or cache.add(key, SimpleNamespace(size=30 + key))).size == 30 + key

    sys.setswitchinterval(1e-6)
    try:
        with ThreadPoolExecutor(4) as threads:
            list(threads.map(churn, range(4)))
    finally:
        sys.setswitchinterval(interval)
    assert cache.size == sum(value.size for value in filter(None, map(cache.get, range(50)))) <= 1000
