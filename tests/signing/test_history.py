"""Random histories of a hierarchy, with wrong clocks, restores and kills. No revocation is ever undone.

RPKICMS_MODEL_SEEDS sets how many histories are tried.
"""

import os
import shutil
import time
from contextlib import suppress
from datetime import timedelta
from pathlib import Path
from random import Random

import pytest

import rpkicms
from rpkicms import SigningError, inspect, signing
from rpkicms.signing import CertificateAuthority
from vectors.lab import HELD

from .common import FILES, URI, killed_at

PARENTS = {"ta": None, "member": "ta", "branch": "member"}


class History:
    def __init__(self, random, wait):
        self.random, self._wait = random, wait
        self.skew = 0  # days by which the clock is wrong
        self.signed = {name: [] for name in PARENTS}
        self.revoked = {name: set() for name in PARENTS}  # whatever else happens, these must stay revoked
        self.doubtful = set()  # a kill or a restore may or may not have left these revoked
        self.backed_up = {}
        self.refusals = 0
        for name, parent in PARENTS.items():
            CertificateAuthority.create(name, resources=HELD, uri=URI, parent=parent and CertificateAuthority(parent))
            self.publish(name)
            self.back_up(name)

    def attempt(self, action):
        """Whether it was done. A wrong clock can make a CA refuse, and one time in five the process is killed."""

        def refusable():
            with suppress(SigningError):
                action()

        if self.random.random() < 0.2:
            killed_at(self.random.randrange(30), refusable)
            return False
        try:
            action()
        except SigningError as error:
            assert error.reason == "sign.certificate", error
            return False
        return True

    def sign(self, name):
        lifetime = timedelta(days=self.random.choice([2, 100, 600]))
        with suppress(SigningError):
            made = signing.sign_checklist(CertificateAuthority(name).issuer(), "AS64496", lifetime=lifetime, **FILES)
            self.signed[name].append(made)

    def revoke(self, name):
        if self.signed[name]:
            made = self.random.choice(self.signed[name])
            self.doubtful.add(made)
            if self.attempt(lambda: CertificateAuthority(name).revoke(made.der)):
                self.revoked[name].add(made)

    def renew(self, name):
        parent = PARENTS[name] and CertificateAuthority(PARENTS[name])
        self.attempt(lambda: CertificateAuthority(name).renew(parent=parent))

    def publish(self, name):
        def publishing():
            try:
                CertificateAuthority(name).publish("cache")
            except SigningError as error:
                if error.reason not in ("ca.behind", "sign.value"):
                    raise
                CertificateAuthority(name).publish("cache", replace=True)

        if self.attempt(publishing):
            self.check(name)

    def check(self, name):
        """By the CA's clock, and by the true one."""
        for at in int(time.time()), int(time.time() - self.skew * 86400):
            in_date = [made for made in self.revoked[name] if made.not_after.timestamp() >= at]
            verdicts = list(
                rpkicms.Verifier(tals="ta/ta.tal", caches="cache", at=at).verify_many(m.der for m in in_date)
            )
            assert not any(verdicts)
            if self.skew <= 0:  # A broken path must not be all that stops them.
                live = {f"{made.serial:x}" for made in in_date if made.not_after.timestamp() >= time.time()}
                assert live <= self.published(name)
                self.refusals += len(live)

    def published(self, name):
        crls = list(Path("cache/rpki.example/repo", name).glob("*.crl"))
        return set(inspect(crls[0])["revoked"]) if crls else set()

    def back_up(self, name):
        shutil.rmtree(f"backups/{name}", ignore_errors=True)
        shutil.copytree(name, f"backups/{name}")
        self.backed_up[name] = set(self.revoked[name])

    def restore(self, name):
        shutil.rmtree(name)
        shutil.copytree(f"backups/{name}", name)
        published = self.published(name)
        self.revoked[name] = self.backed_up[name] | {m for m in self.revoked[name] if f"{m.serial:x}" in published}

    def set_clock(self, _=None, skew=None):
        skew = self.random.choice([0, 0, 0, 730, 30, -30]) if skew is None else skew
        self._wait(skew - self.skew)
        self.skew = skew

    def pass_time(self, _):
        self._wait(self.random.choice([0.01, 1, 5]))

    def finish(self):
        """With the clock right, and all renewed and published, just what was revoked is refused."""
        self.set_clock(skew=0)
        for name, parent in PARENTS.items():
            ca = CertificateAuthority(name)
            ca.renew(parent=parent and CertificateAuthority(parent))
            for publisher in filter(None, (parent, name)):
                CertificateAuthority(publisher).publish("cache", replace=True)
        verifier, now = rpkicms.Verifier(tals="ta/ta.tal", caches="cache"), time.time()
        for name, objects in self.signed.items():
            for made, verdict in zip(objects, verifier.verify_many(made.der for made in objects), strict=True):
                if verdict.reason not in ("path.expired", "path.notyetvalid"):
                    expected = {"path.revoked"} if made in self.revoked[name] else {None}
                    if made in self.doubtful - self.revoked[name]:
                        expected.add("path.revoked")
                    assert verdict.reason in expected, (verdict.message, now)


@pytest.mark.parametrize("seed", range(int(os.environ.get("RPKICMS_MODEL_SEEDS", 3))))
def test_what_was_revoked_stays_revoked(here, wait, monkeypatch, seed):
    monkeypatch.setattr(os, "fsync", lambda _: None)  # no power is cut here
    random = Random(seed)
    history = History(random, wait)
    wait(40)
    weights = {
        "sign": 4,
        "revoke": 4,
        "publish": 7,
        "renew": 1,
        "set_clock": 2,
        "back_up": 1,
        "restore": 1,
        "pass_time": 1,
    }
    for step in random.choices(list(weights), list(weights.values()), k=120):
        getattr(history, step)(random.choice(list(PARENTS)))
    history.finish()
    assert history.refusals
