"""Seeded histories of CAs that reissue, revoke and lag on a real daemon, among senders who do their worst."""

import os
import random
import shutil
import time

import pytest

import rpkicms
from rpkicms.fetch import rsync, sources, transports
from vectors import lab
from vectors.tree import integer, put

from ..support import needs
from .servers import RsyncServer, names  # noqa: F401
from .test_fetch import pointing_to

pytestmark = needs(shutil.which("rsync"), "rsync")

SEEDS = int(os.environ.get("RPKICMS_MODEL_SEEDS", 1))
TIMEOUT = 3  # Each trickle costs this much, once for each size of set.


class History:
    """ta > registry > members. The server has what each CA last published, but for the files that lag."""

    def __init__(self, folder, server, seed):
        self.folder, self.server, self.random = folder, server, random.Random(seed)
        self.anchor = lab.Ca("ta", lab.EVERYTHING, base=server.uri())
        registry = self.anchor.child("registry")
        self.members = [registry.child(f"m{number}") for number in range(4)]
        self.cas = [self.anchor, registry, *self.members]
        self.struck_off = set()  # the CAs that were revoked and not given a new certificate
        self.offered = {}  # for each CA, what the CRL on the server revokes
        self.old_crls = {ca: ca.crl() for ca in self.cas}
        self.old_certificates = {ca: ca.der for ca in self.cas}
        server.root, server.traps = folder / "served" / f"127.0.0.1:{server.port}" / "repo", True
        for ca in self.cas:
            self.publish(ca, may_lag=False)
        for name in "trap-drip", "huge":
            lab.write(server.root / name, os.urandom(2 * rsync.BYTES_FOR_A_CONNECTION))

    def publish(self, ca, may_lag=True, ahead=0):
        ca.number += 1
        start = int(time.time()) + ahead
        ca.manifest_options, ca.crl_options = {"this": start}, {"start": start}
        files = ca.own_files()
        if may_lag and self.random.random() < 0.5:
            del files[self.random.choice(sorted(files))]
        if ca.crl_uri in files:
            self.offered[ca] = set(ca.revoked)
        ca.write(self.folder / "served", files)

    def revoke_a_signer(self):
        ca = self.random.choice(self.members)
        ca.revoked.add(5)
        self.publish(ca)

    def revoke_a_ca(self):
        ca = self.random.choice(self.members)
        ca.parent.revoked.add(ca.serial)
        self.struck_off.add(ca)
        self.publish(ca.parent)

    def reissue(self):
        ca = self.random.choice([ca for ca in self.cas[1:] if ca not in self.struck_off])
        ca.parent.revoked.add(ca.serial)
        ca.serial = self.random.getrandbits(100)
        ca.der = lab.signed_again(ca.der, ca.parent.key, put((0, 1), integer(ca.serial)))
        self.publish(ca.parent, ahead=self.random.choice([0, 0, 90]))

    def catch_up(self):
        for ca in self.cas:
            self.publish(ca, may_lag=False)

    def jobs(self):
        """Each with whether it is genuine, and whether the server offers its revocation."""
        for ca in self.members:
            is_struck_off = ca in self.struck_off
            is_offered = is_struck_off and ca.serial in self.offered[ca.parent]
            yield ca.rsc(), not is_struck_off, is_offered
            is_genuine, is_offered = not is_struck_off and 5 not in ca.revoked, is_offered or 5 in self.offered[ca]
            yield ca.rsc(serial=5), is_genuine, is_offered
            embedded = [self.old_certificates[one] for one in (ca, ca.parent)]
            crls = [self.old_crls[one] for one in (ca, ca.parent, self.anchor)]
            yield lab.rta(ca, serial=5, embed=embedded, crls=crls), is_genuine, is_offered

    def junk(self, trickles):
        """A stranger's objects, and those of revoked signers who name junk ahead of their issuer."""
        paths = ["-e", "--files-from=x", "trap-cut", "ta/trap-cut.cer", "huge", "ta", "absent.cer"]
        uris = [self.server.uri(path) for path in self.random.sample(paths, 3) + ["trap-drip"] * trickles]
        uris.append(self.server.uri("a.cer").replace("/repo/", "/other/"))
        for uri in uris:
            yield lab.Ca("stranger").rsc(ee=pointing_to(uri))
        for ca in self.members:
            if 5 in self.offered[ca] or (ca in self.struck_off and ca.serial in self.offered[ca.parent]):
                yield ca.rsc(serial=5, ee=pointing_to(self.random.choice(uris), ca.uri))

    def verdicts(self, jobs, fetch_cache):
        fetch = rpkicms.Fetch(directory=self.folder / fetch_cache, allow_private=True, timeout=TIMEOUT)
        return list(rpkicms.Verifier(tals=self.anchor.tal(), fetch=fetch).verify_many(jobs))


@pytest.mark.parametrize("seed", range(SEEDS))
def test_no_revocation_is_missed_no_genuine_object_condemned_and_junk_changes_nothing(tmp_path, monkeypatch, seed):
    monkeypatch.setattr(transports, "RETRY_PAUSES", (0.01,) * 3)
    monkeypatch.setattr(sources, "PAUSE_SECONDS", 0)
    monkeypatch.setattr(rsync, "BYTES_FOR_A_CONNECTION", 200_000)
    with RsyncServer(tmp_path / "server") as server:
        history, steps, seen = History(tmp_path, server, seed), [], set()
        choices = [history.revoke_a_signer, history.revoke_a_ca, history.reissue, history.reissue, history.catch_up]
        for number, step in enumerate([history.catch_up, *history.random.sample(choices, 5), history.reissue]):
            step()
            steps.append(step.__name__)
            if number == 4:
                for fetch_cache in "alone", "among junk":
                    shutil.rmtree(tmp_path / fetch_cache)
            jobs, genuine, offered = zip(*history.jobs(), strict=True)
            junk = list(history.junk(trickles=number == 3))
            mixed = history.random.sample([*jobs, *junk], len(jobs) + len(junk))
            among_junk = dict(zip(mixed, history.verdicts(mixed, "among junk"), strict=True))
            assert not any(among_junk[der] for der in junk), steps
            alone = history.verdicts(jobs, "alone")
            for der, verdict, is_genuine, is_offered in zip(jobs, alone, genuine, offered, strict=True):
                assert not (is_offered and verdict.valid), steps
                assert not (is_genuine and verdict.outcome == "invalid"), (steps, verdict.message)
                assert (verdict.outcome, verdict.reason) == (among_junk[der].outcome, among_junk[der].reason), steps
                if is_genuine and number == 0:
                    assert verdict.valid, verdict.message
                seen.add(verdict.outcome)
        assert "valid" in seen and len(seen) > 1
