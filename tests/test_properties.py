"""Seeded property tests: the fuzz targets in brief, and damage to every byte of a valid object."""

import calendar
from random import Random

import pytest

import rpkicms
from rpkicms.asn1 import schema
from rpkicms.rules.catalogue import RULES
from vectors import lab
from vectors.tree import integer, tlv

from .fuzz.mutate import mutate_bytes
from .fuzz.targets import TARGETS
from .support import CASES, case_job, case_verifier


@pytest.mark.parametrize("name", TARGETS)
def test_fuzz_target_holds_its_properties(name):
    target, random = TARGETS[name], Random(name)
    seeds = target.seeds()
    assert seeds
    for data in seeds:
        target.run(data)
    for _ in range(1500):
        data = random.choice(seeds)
        for _ in range(random.randint(1, 3)):
            data = (target.mutate or mutate_bytes)(data, random)
        target.run(data)


@pytest.mark.parametrize(
    "name", ["rsc/valid", "rsm/valid", "rta/valid", "rta/two-signers", "rta/standalone", "rta/unused"]
)
def test_every_truncation_and_a_flipped_bit_in_every_byte_is_refused(name):
    job = case_job(CASES[name])
    der, random = job.pop("object").read_bytes(), Random(name)
    damaged = [der[:size] for size in range(len(der))]
    damaged += [der[:at] + bytes([der[at] ^ 1 << random.randrange(8)]) + der[at + 1 :] for at in range(len(der))]
    whole, *verdicts = case_verifier(CASES[name]).verify_many([rpkicms.Job(data, **job) for data in [der, *damaged]])
    assert whole.valid
    assert [place for place, verdict in enumerate(verdicts) if verdict.valid] == []
    assert {verdict.reason for verdict in verdicts} <= RULES.keys() - {"job.internal"}


def test_integers_of_every_size_and_sign_are_read_exactly():
    reader, random = schema.Schema(schema.integer("a number")), Random(1)
    for width in range(1000):
        for number in (1 << width, (1 << width) - 1, random.getrandbits(width)):
            for signed in number, -number:
                assert reader.read(integer(signed), []) == (signed,)


def test_times_agree_with_the_calendar():
    reader, random = schema.Schema(schema.time("a time")), Random(1)
    for year in [1, 1900, 1949, 1950, 1969, 2000, 2049, 2050, 2100, 9999, *random.choices(range(1, 10000), k=200)]:
        for month in range(1, 13):
            fields = year, month, calendar.monthrange(year, month)[1], 23, 59, random.randrange(60)
            text = b"%04d%02d%02d%02d%02d%02dZ" % fields
            assert reader.read(tlv(24, text), []) == (calendar.timegm(fields),)
            if 1950 <= year < 2050:
                assert reader.read(tlv(23, text[2:]), []) == (calendar.timegm(fields),)
            with pytest.raises(schema.ValidationError, match="DER_TIME"):
                reader.read(tlv(24, text[:6] + b"%02d" % (fields[2] + 1) + text[8:]), [])


@pytest.mark.parametrize("processes", [1, 2])
def test_no_verdict_depends_on_what_came_before_it(processes):
    names = [n for n, c in CASES.items() if c["command"] == "verify" and c["trust"] == CASES["rsc/valid"]["trust"]]
    jobs = [rpkicms.Job(**case_job(CASES[name]), id=name) for name in names]
    alone = {job.id: next(case_verifier(CASES[job.id]).verify_many([job])).to_json() for job in jobs}
    for seed in range(3):
        shuffled = Random(seed).sample(jobs * 2, 2 * len(jobs))
        verdicts = case_verifier(CASES["rsc/valid"]).verify_many(shuffled, processes=processes)
        assert [verdict.to_json() for verdict in verdicts] == [alone[job.id] for job in shuffled]


def test_embedded_material_reaches_no_other_verdict(world):
    embedding = lab.rta(world.member, embed=[world.member.der], crls=[world.anchor.crl(), world.member.crl()])
    bare = [lab.rta(world.member), world.member.rsc(), lab.rta(world.member, embed=[world.member.der])]
    verdicts = rpkicms.Verifier(anchors=world.anchor.der).verify_many([embedding, *bare, embedding])
    assert [v.reason for v in verdicts] == [
        None,
        "path.issuer.missing",
        "path.issuer.missing",
        "path.crl.missing",
        None,
    ]
