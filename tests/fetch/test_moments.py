"""Seeded histories in which CAs publish while we read. However a job is run, no genuine object is ever invalid.

Each state of a history is sound as a whole, and lies in a folder of its own. A link leads to the current one, which is
both a cache and what the server has. Before each connection, and before each file is read, the link may move on.
"""

import os
import random
import shutil
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import pytest

import rpkicms
from rpkicms.repository import files
from rpkicms.support import atomic
from vectors import lab
from vectors.tree import integer, put

from ..trust.test_moved import double_of
from ..trust.test_reuse import excluding
from .servers import serve_from_memory

SEEDS = int(os.environ.get("RPKICMS_MODEL_SEEDS", 1))
NARROW, WIDE = "AS64496", "AS64496, AS64500"


class History:
    """ta > registry > upper > lower > leaf, with a sibling, a newcomer and a stranger below the registry."""

    def __init__(self, folder, seed, may_move):
        self.folder, self.random, self.states = folder, random.Random(seed), []
        self.anchor = lab.Ca("ta", lab.EVERYTHING, base="rsync://127.0.0.1:9/repo/")
        self.registry = self.anchor.child("registry", lab.EVERYTHING)
        self.line = [self.registry.child("upper", WIDE)]
        self.line += [lower := self.line[0].child("lower", WIDE), lower.child("leaf", WIDE)]
        self.sibling, self.newcomer = (self.registry.child(name, WIDE) for name in ("sibling", "newcomer"))
        self.registry.children.remove(self.newcomer)
        self.stranger = self.registry.child("stranger", "AS65000")
        self.holds = dict.fromkeys([*self.line, self.sibling, self.newcomer], WIDE)
        _, lower, leaf = self.line
        self.signers = [(leaf, NARROW, 4), (leaf, WIDE, 4), (leaf, NARROW, 5), (lower, WIDE, 4)]
        self.signers += [(self.sibling, NARROW, 4), (self.newcomer, NARROW, 4)]
        self.jobs = [ca.rsc(resources, serial=serial) for ca, resources, serial in self.signers]
        self.signers.append((leaf, NARROW, 4))
        self.jobs.append(lab.rta(leaf, resources=NARROW, serial=4, embed=[leaf.der, lower.der], crls=[leaf.crl()]))
        self.left_behind, self.own_files = {}, {}
        self.publish(self.anchor, self.registry, self.stranger, *self.line, self.sibling)

        steps = [self.reissue, self.revoke_a_signer, self.close_an_account, self.admit_the_newcomer]
        steps += [self.resize, self.resize, self.certify_keys] + [self.move] * may_move
        self.steps = []  # each with the last of its states
        for step in [self.certify_keys, *self.random.sample(steps, len(steps))]:
            step()
            self.steps.append((step.__name__, len(self.states) - 1))

        self.state = get_context("fork").RawArray("i", [0, 0])  # the current one, and the last that may come now
        self.current = folder / "current"
        self.current.symlink_to("0")

    def is_genuine(self, ca, resources, serial):
        """None for an object whose CA has not been published yet."""
        if ca is self.newcomer and ca not in self.registry.children:
            return None
        is_in_business = ca in ca.parent.children
        return is_in_business and serial not in ca.revoked and resources in (NARROW, self.holds[ca])

    def publish(self, *cas):
        for ca in cas:
            ca.number += 1
            ca.manifest_options = {"this": lab.START + len(self.states)}
            self.own_files[ca] = ca.own_files()
        published = self.left_behind | {uri: der for own in self.own_files.values() for uri, der in own.items()}
        self.anchor.write(self.folder / str(len(self.states)), published)
        self.states.append((published, [self.is_genuine(*signer) for signer in self.signers]))

    def issue(self, ca, resources):
        parent, self.holds[ca] = ca.parent, resources
        der = lab.Ca(ca.name, resources, parent).der
        parent.children.pop()
        parent.revoked.add(ca.serial)
        ca.serial = self.random.getrandbits(100)
        ca.der = lab.signed_again(der, parent.key, put((0, 1), integer(ca.serial)))
        self.publish(parent)

    # The steps

    def reissue(self):
        for ca in self.random.choices(self.line, k=3):
            self.issue(ca, self.holds[ca])

    def resize(self):
        """A block is given back by the lowest CA first, and handed down from the highest."""
        is_wide = self.holds[self.line[0]] == WIDE
        for ca in self.line[::-1] if is_wide else self.line:
            self.issue(ca, NARROW if is_wide else WIDE)

    def move(self):
        ca = self.random.choice(self.line)
        self.left_behind |= {ca.uri: ca.der} if self.random.random() < 0.5 else {}
        ca.uri = ca.uri.replace(".cer", "-moved.cer")
        self.issue(ca, self.holds[ca])

    def revoke_a_signer(self):
        self.line[-1].revoked.add(5)
        self.publish(self.line[-1])

    def close_an_account(self):
        """The server keeps the file, since a verifier that has never had it could only say `undetermined`."""
        self.left_behind[self.sibling.uri] = self.sibling.der
        self.registry.children.remove(self.sibling)
        self.registry.revoked.add(self.sibling.serial)
        self.publish(self.registry)

    def admit_the_newcomer(self):
        self.publish(self.newcomer)
        self.registry.children.append(self.newcomer)
        self.publish(self.registry)

    def certify_keys(self):
        stranger = self.stranger
        for victim in self.random.sample(sorted(self.holds, key=lambda ca: ca.name), 4):
            edit = excluding(victim.children[0].der) if victim.children else None
            elsewhere = lab.Ca(victim.name, "AS65000", stranger, base=f"rsync://127.0.0.1:9/none{stranger.number}/")
            stranger.children.pop()
            for der in elsewhere.der, double_of(victim, stranger, "AS65000", edit=edit):
                stranger.objects[f"{len(stranger.objects)}.cer"] = der
            self.publish(stranger)

    # While a verifier reads

    def go_to(self, number):
        self.state[0], link = number, atomic.temporary_beside(self.current)
        link.symlink_to(str(number))
        link.replace(self.current)

    def may_move_on(self, chance):
        if self.state[0] < self.state[1] and self.random.random() < chance:
            with atomic.locked(self.folder / "lock"):
                self.go_to(min(self.state[0] + self.random.randint(1, 3), self.state[1]))

    def serve(self, _):
        self.may_move_on(0.5)
        return self.states[self.state[0]][0]


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.parametrize("source", ["a cache", "fetching", "both"])
@pytest.mark.parametrize("seed", range(SEEDS))
def test_no_genuine_object_is_invalid_and_all_ways_agree_once_the_cas_have_settled(tmp_path, monkeypatch, seed, source):
    # A moved CA can only be found in a cache.
    history, read_file = History(tmp_path, seed, may_move=source != "fetching"), files.read_file
    serve_from_memory(monkeypatch, history.serve)
    if source == "a cache":
        monkeypatch.setattr(files, "read_file", lambda *given: history.may_move_on(0.1) or read_file(*given))

    def new_verifier(name):
        shutil.rmtree(tmp_path / name, ignore_errors=True)
        fetch = source != "a cache" and rpkicms.Fetch(directory=tmp_path / name, allow_private=True)
        caches = history.current if source != "fetching" else None
        return rpkicms.Verifier(tals=history.anchor.tal(), caches=caches, fetch=fetch, require="fresh")

    def each(verifier, **where):
        return lambda: list(verifier().verify_many(history.jobs, **where))

    with ProcessPoolExecutor(2, get_context("fork")) as executor:
        warm, on_workers = new_verifier("warm"), new_verifier("workers")
        ways = {
            "alone and cold": lambda: [next(new_verifier("cold").verify_many([der])) for der in history.jobs],
            "in a list": each(lambda: new_verifier("cold")),
            "warm": lambda: [next(warm.verify_many([der])) for der in history.jobs],
            "on workers": each(lambda: on_workers, executor=executor),
        }
        first, seen = 0, set()
        for step, last in history.steps:
            truths = list(zip(*(genuine for _, genuine in history.states[first : last + 1]), strict=True))
            for way, judge in ways.items():
                history.go_to(first)
                history.state[1] = last
                for verdict, truth in zip(judge(), truths, strict=True):
                    assert verdict.outcome != "invalid" or False in truth, (step, way, verdict.message)
                    assert verdict.reason != "job.internal", verdict.message
            history.go_to(first := last)
            warm.refresh()
            on_workers.refresh()
            settled = {way: [(one.outcome, one.reason) for one in judge()] for way, judge in ways.items()}
            assert all(outcomes == settled["in a list"] for outcomes in settled.values()), (step, settled)
            for (outcome, reason), is_genuine in zip(settled["in a list"], history.states[last][1], strict=True):
                assert (outcome == "valid") == bool(is_genuine), (step, reason)
                seen.add((outcome, reason))
    assert {("valid", None), ("invalid", "path.revoked"), ("undetermined", "path.issuer.missing")} <= seen
