"""A seeded walk through changes. A verifier must answer as the plain reference does, however long it has lived."""

import os
import random
from concurrent.futures import ProcessPoolExecutor
from contextlib import nullcontext
from hashlib import sha256
from multiprocessing import get_context

import pytest

from rpkicms import Verifier
from rpkicms.support import oids
from vectors import lab

from . import reference

HOUR = 3600
ALL, FEWER, CLAIMED = frozenset({1, 2, 3}), frozenset({1, 3}), [frozenset({1}), frozenset({1, 2})]
SEEDS = int(os.environ.get("RPKICMS_MODEL_SEEDS", 2))


def held(numbers):
    return ", ".join(f"AS{64496 + number}" for number in numbers)


class Model:
    """Two anchors, with CAs on three levels below the first, in three caches. Each step changes files or the clock.

    The reference is told nothing of the stranger, since what a stranger publishes must make no difference.
    """

    def __init__(self, folder, clock, seed):
        self.folder, self.clock, self.random, self.facts = folder, clock, random.Random(seed), {}
        self.caches = [folder / f"cache{number}" for number in range(3)]
        self.anchors = [lab.Ca("ta"), lab.Ca("tb")]
        upper = self.anchors[0].child("upper")
        middle = upper.child("middle")
        self.children = [upper, middle, middle.child("lower"), upper.child("aside"), self.anchors[1].child("lone")]
        self.cas = self.anchors + self.children
        self.stranger = self.anchors[1].child("stranger", "AS64511")
        self.signers = [
            reference.Certificate("ee", ca.name, serial, claimed, lab.START, lab.END)
            for ca in self.cas
            for serial, claimed in zip((5, 6), CLAIMED, strict=True)
        ]
        by_name = {ca.name: ca for ca in self.cas}
        self.jobs = [by_name[ee.issuer].rsc(held(ee.resources), serial=ee.serial) for ee in self.signers]
        claim = held(CLAIMED[0])
        self.jobs += [lab.rta(middle, self.children[-1], resources=claim)]
        self.jobs += [lab.rta(middle, resources=claim, embed=[middle.der], crls=[middle.crl()])]
        self.files = [str(self.caches[0] / uri[8:]) for anchor in self.anchors for uri in anchor.files()]
        for ca in self.cas:
            ca.aia = ca.uri
        (folder / "crls").mkdir()
        self.facts[self.stranger.der] = reference.Certificate("stranger", "tb", 0, frozenset(), 0, 0, self.stranger.der)
        self.mend()

    def verifier(self):
        folder, caches = self.folder, self.random.sample(self.caches, 3)
        return Verifier(tals=folder / "tals", caches=caches, crls=folder / "crls", refresh_interval=1e9)

    def expected(self):
        plain = reference.Reference(
            facts=self.facts,
            cas={ca.name: ca for ca in self.cas},
            caches=self.caches,
            trusted={tal.stem for tal in (self.folder / "tals").iterdir()},
            given_crls=[self.facts[crl.read_bytes()] for crl in (self.folder / "crls").iterdir()],
            now=int(self.clock[0]),
        )
        return [plain.outcome(ee) for ee in self.signers]

    # What a CA does. Each notes the facts of what it makes.

    def issue(self, ca, resources=ALL, start=lab.START, end=lab.END):
        parent = ca.parent
        ca.der = lab.Ca(
            ca.name, held(resources) if parent else held({*resources, 15}), parent, start=start, end=end
        ).der
        if parent:
            parent.children.pop()
        issuer = (parent or ca).name
        self.facts[ca.der] = reference.Certificate(ca.name, issuer, ca.serial, resources, start, end, ca.der)

    def crl(self, ca, start=lab.START, end=lab.END):
        der = ca.crl(start=start, end=end)
        self.facts[der] = reference.Crl(ca.name, ca.number, start, end, frozenset(ca.revoked), der)
        return der

    def publish(self, ca, caches=None):
        """As a rule only some of the caches keep up."""
        ca.number += 1
        self.crl(ca, **ca.crl_options)
        files, dates = ca.own_files(), ca.manifest_options
        der = files[ca.manifest_uri]
        listed = {uri.removeprefix(ca.repository): data for uri, data in files.items() if data not in (der, ca.der)}
        start, end = dates.get("this", lab.START), dates.get("next", lab.END)
        self.facts[der] = reference.Manifest(ca.name, ca.number, start, end, listed, sha256(der).digest())
        for cache in caches or self.random.sample(self.caches, self.random.randint(1, 3)):
            ca.write(cache, files)

    def mend(self):
        for cache in self.caches:
            for path in cache.glob("rpki.example/**/*-moved.cer"):
                path.unlink()
        for ca in self.cas:
            self.issue(ca)
            ca.uri, ca.revoked, ca.crl_options, ca.manifest_options = ca.aia, set(), {}, {}
        for ca in self.cas:
            self.publish(ca, self.caches)
        for anchor in self.anchors:
            lab.write(self.folder / "tals" / f"{anchor.name}.tal", anchor.tal())
        for crl in (self.folder / "crls").iterdir():
            crl.unlink()

    def dates(self, start="start", end="end"):
        now = int(self.clock[0])
        return self.random.choice([{end: now + HOUR}, {start: now + HOUR}, {start: now}, {}])

    # The steps

    def revoke(self):
        ca = self.random.choice(self.cas)
        ca.revoked ^= {self.random.choice([5, 6, *(child.serial for child in ca.children)])}
        self.publish(ca)

    def reissue(self):
        ca = self.random.choice(self.cas)
        self.issue(ca, self.random.choice([ALL, FEWER]), **self.dates())
        self.publish(ca.parent or ca)

    def republish(self):
        ca = self.random.choice(self.cas)
        ca.crl_options, ca.manifest_options = self.dates(), self.dates("this", "next")
        self.publish(ca)

    def publish_half(self):
        ca = self.random.choice(self.cas)
        ca.number += 1
        ca.revoked.add(5)
        lab.write(self.random.choice(self.caches) / ca.crl_uri[8:], self.crl(ca))

    def move(self):
        ca = self.random.choice(self.children)
        ca.uri = ca.aia.replace(".cer", "-moved.cer")
        for cache in self.random.choice([self.caches, self.caches[:1]]):
            (cache / ca.aia[8:]).unlink(missing_ok=True)
        self.publish(ca.parent)

    def some_paths(self):
        ca = self.random.choice(self.cas)
        uri = self.random.choice([ca.uri, ca.crl_uri, ca.manifest_uri])
        return [cache / uri[8:] for cache in self.random.sample(self.caches, self.random.randint(1, 3))]

    def remove_a_file(self):
        for path in self.some_paths():
            path.unlink(missing_ok=True)

    def damage_a_file(self):
        path = self.some_paths()[0]
        if path.exists():
            data = path.read_bytes()
            path.write_bytes(self.random.choice([data[:200], data[:-9] + bytes(9)]))

    def publish_junk(self):
        """Certificates for other CAs' keys, both valid and expired, some of them in a loop."""
        victim, stranger = self.random.choice(self.children), self.stranger
        sia = [(oids.CA_REPOSITORY, victim.repository), (oids.RPKI_MANIFEST, victim.manifest_uri)]
        first = lab.Ca("junk-a", "AS64511", base="rsync://junk.example/repo/")
        second = first.child("junk-b", "AS64511")
        junk = [lab.Ca("junk-a", "AS64511", second), second, lab.Ca(victim.name, "AS64511", second, sia=sia)]
        junk += [lab.Ca(victim.name, "AS64511", stranger, sia=sia, end=end) for end in (lab.END, lab.START + 1)]
        stranger.children.clear()
        stranger.number += 1
        stranger.objects |= {f"junk{stranger.number}-{n}.cer": ca.der for n, ca in enumerate(junk)}
        for cache in self.caches:
            stranger.write(cache, stranger.own_files() | {first.uri: junk[0].der, second.uri: second.der})

    def remove_an_anchor(self):
        tals = sorted((self.folder / "tals").iterdir())
        if len(tals) > 1:
            self.random.choice(tals).unlink()

    def give_a_crl(self):
        ca = self.random.choice(self.cas)
        ca.revoked.add(6)
        ca.number += 1
        lab.write(self.folder / "crls" / f"{ca.name}.crl", self.crl(ca, **self.dates()))

    def move_the_clock(self):
        self.clock[0] += self.random.choice([HOUR, HOUR + 1, HOUR + 1, -HOUR])

    def step(self):
        weights = dict.fromkeys([self.publish_half, self.remove_a_file, self.remove_an_anchor, self.give_a_crl], 1)
        weights |= dict.fromkeys([self.damage_a_file, self.publish_junk, self.move], 2)
        weights |= {self.revoke: 3, self.reissue: 4, self.republish: 4, self.mend: 3, self.move_the_clock: 6}
        (step,) = self.random.choices(list(weights), list(weights.values()))
        step()
        return step.__name__

    def verdicts(self, verifier, **where):
        """Those of the jobs and then those of the files, each asked for in a new order."""
        jobs, files = (self.random.sample(range(len(all)), len(all)) for all in (self.jobs, self.files))
        verified = verifier.verify_many([self.jobs[n] for n in jobs], **where)
        checked = verifier.check_many([self.files[n] for n in files], **where)
        return [
            v for order, some in ((jobs, verified), (files, checked)) for _, v in sorted(zip(order, some, strict=True))
        ]


@pytest.mark.parametrize("seed", range(SEEDS))
@pytest.mark.parametrize("workers", [0, 2])
def test_a_new_verifier_and_an_old_one_agree_with_the_reference(tmp_path, monkeypatch, seed, workers):
    clock = get_context("fork").RawArray("d", [lab.PAST])  # so that it moves in the workers too
    monkeypatch.setattr("time.time", lambda: clock[0])
    model = Model(tmp_path, clock, seed + 1000 * workers)
    veteran, steps, seen = model.verifier(), [], set()
    with ProcessPoolExecutor(workers, get_context("fork")) if workers else nullcontext() as executor:
        for _ in range(30):
            steps.append(model.step())
            if steps[-1] != "move_the_clock":  # for that, no refresh is needed
                if model.random.random() < 0.3:  # it sees the files between two refreshes as well
                    model.verdicts(veteran, executor=executor)
                veteran.refresh()
            old, new = model.verdicts(veteran, executor=executor), model.verdicts(model.verifier())
            expected = model.expected()
            differing = [
                (ee, v.message, outcome)
                for ee, v, outcome in zip(model.signers, new, expected, strict=False)
                if v.outcome != outcome
            ]
            assert not differing, steps
            for one, other in zip(old, new, strict=True):
                # A manifest or CRL claims no resources, so it does hold under the stranger's certificate for its key.
                # While the index yields that one, it is not made again, and a better one goes unseen.
                if not (one and other and one.type in ("manifest", "crl") and "stranger" in one.to_json()):
                    assert one.to_json() == other.to_json(), steps
            seen.update(verdict.reason for verdict in new)
    assert None in seen and len(seen) > 3 and "job.internal" not in seen
