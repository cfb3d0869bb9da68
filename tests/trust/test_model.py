"""A seeded walk through changes. After each refresh, a long-lived verifier must answer as a new one does."""

import random
from concurrent.futures import ProcessPoolExecutor
from contextlib import nullcontext
from multiprocessing import get_context

import pytest

from rpkicms import Verifier
from vectors import lab

HOUR = 3600


class Model:
    """Two anchors, with CAs on three levels below the first. Each step changes the files or the clock."""

    def __init__(self, folder, clock, seed):
        self.folder, self.clock, self.random = folder, clock, random.Random(seed)
        self.anchors = [lab.Ca("ta", lab.EVERYTHING), lab.Ca("tb", lab.EVERYTHING)]
        upper = self.anchors[0].child("upper")
        middle = upper.child("middle")
        self.children = [upper, middle, middle.child("lower"), upper.child("aside"), self.anchors[1].child("lone")]
        self.cas = self.anchors + self.children
        self.jobs = [ca.rsc(serial=serial) for ca in self.cas for serial in (5, 6)]
        self.jobs += [lab.rta(middle, self.children[-1]), lab.rta(middle, embed=[middle.der], crls=[middle.crl()])]
        self.files = [str(folder / "cache" / uri[8:]) for anchor in self.anchors for uri in anchor.files()]
        (folder / "crls").mkdir()
        self.mend()

    def verifier(self):
        folder = self.folder
        return Verifier(tals=folder / "tals", caches=folder / "cache", crls=folder / "crls", refresh_interval=1e9)

    def publish(self, ca):
        ca.number += 1
        ca.write(self.folder / "cache", ca.own_files())

    def issue(self, ca, resources=None, **dates):
        parent = ca.parent
        ca.der = lab.Ca(ca.name, resources or (lab.HELD if parent else lab.EVERYTHING), parent, **dates).der
        if parent:
            parent.children.pop()

    def mend(self):
        for ca in self.cas:
            self.issue(ca)
            ca.revoked, ca.crl_options, ca.manifest_options = set(), {}, {}
        for ca in self.cas:
            self.publish(ca)
        for anchor in self.anchors:
            lab.write(self.folder / "tals" / f"{anchor.name}.tal", anchor.tal())
        for crl in (self.folder / "crls").iterdir():
            crl.unlink()

    def dates(self, start="start", end="end"):
        now = int(self.clock[0])
        return self.random.choice([{end: now + HOUR}, {start: now + HOUR}, {start: now}])

    def revoke(self):
        ca = self.random.choice(self.cas)
        ca.revoked ^= {self.random.choice([5, 6, *(child.serial for child in ca.children)])}
        self.publish(ca)

    def reissue(self):
        ca = self.random.choice(self.cas)
        self.issue(ca, self.random.choice([None, "AS64496"]), **self.dates())
        self.publish(ca.parent or ca)

    def republish(self):
        ca = self.random.choice(self.cas)
        ca.crl_options, ca.manifest_options = self.dates(), self.dates("this", "next")
        self.publish(ca)

    def publish_half(self):
        ca = self.random.choice(self.cas)
        ca.number += 1
        ca.write(self.folder / "cache", {ca.crl_uri: ca.crl()})

    def remove_a_file(self):
        ca = self.random.choice(self.cas)
        (self.folder / "cache" / self.random.choice([ca.uri, ca.crl_uri, ca.manifest_uri])[8:]).unlink(missing_ok=True)

    def remove_an_anchor(self):
        tals = sorted((self.folder / "tals").iterdir())
        if len(tals) > 1:
            self.random.choice(tals).unlink()

    def give_a_crl(self):
        ca = self.random.choice(self.cas)
        ca.revoked.add(6)
        ca.number += 1
        lab.write(self.folder / "crls" / f"{ca.name}.crl", ca.crl(**self.dates()))

    def move_the_clock(self):
        self.clock[0] += self.random.choice([HOUR, HOUR + 1, HOUR + 1, -HOUR])

    def step(self):
        weights = dict.fromkeys([self.publish_half, self.remove_a_file, self.remove_an_anchor, self.give_a_crl], 1)
        weights |= {self.revoke: 3, self.reissue: 4, self.republish: 4, self.mend: 4, self.move_the_clock: 8}
        (step,) = self.random.choices(list(weights), list(weights.values()))
        step()
        return step.__name__

    def records(self, verifier, **where):
        jobs, files = (self.random.sample(range(len(all)), len(all)) for all in (self.jobs, self.files))
        verified = verifier.verify_many([self.jobs[n] for n in jobs], **where)
        checked = verifier.check_many([self.files[n] for n in files], **where)
        return [
            v for order, some in ((jobs, verified), (files, checked)) for _, v in sorted(zip(order, some, strict=True))
        ]


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("workers", [0, 2])
def test_a_long_lived_verifier_agrees_with_a_new_one(tmp_path, monkeypatch, seed, workers):
    clock = get_context("fork").RawArray("d", [lab.PAST])  # so that it moves in the workers too
    monkeypatch.setattr("time.time", lambda: clock[0])
    model = Model(tmp_path, clock, seed + 100 * workers)
    veteran, steps, seen = model.verifier(), [], set()
    with ProcessPoolExecutor(workers, get_context("fork")) if workers else nullcontext() as executor:
        for _ in range(30):
            for _ in range(model.random.randint(1, 2)):
                steps.append(model.step())
                if model.random.random() < 0.3:  # it sees the files between two refreshes as well
                    model.records(veteran, executor=executor)
            veteran.refresh()
            old, new = model.records(veteran, executor=executor), model.records(model.verifier())
            assert [verdict.to_json() for verdict in old] == [verdict.to_json() for verdict in new], steps
            seen.update(verdict.reason for verdict in new)
    assert None in seen and len(seen) > 5
