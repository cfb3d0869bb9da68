import time

import pytest

import rpkicms
from rpkicms._ossl.crypto import X509Store
from rpkicms.repository import cache
from vectors import lab

from .support import DATA

pytest_plugins = ["tests.disabling"]


@pytest.fixture(autouse=True)
def _apart_from_this_machine(monkeypatch, tmp_path):
    """No test in this process sees the machine's own TALs, caches or passphrase."""
    monkeypatch.setattr(cache, "TAL_FOLDERS", ())
    monkeypatch.setattr(cache, "CACHES", ())
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "xdg"))
    monkeypatch.delenv("RPKICMS_PASSPHRASE", raising=False)


@pytest.fixture
def verifier():
    """For the vectors."""
    return rpkicms.Verifier(tals=DATA / "ta.tal", caches=DATA / "cache", at=lab.AT)


class Hierarchy:
    """ta > member, in a cache that a test may change."""

    def __init__(self, folder):
        self.anchor = lab.Ca("ta", lab.EVERYTHING)
        self.member = self.anchor.child("member")
        self.cache = folder / "cache"
        self.tal = lab.write(folder / "ta.tal", self.anchor.tal())
        self.publish()

    def publish(self):
        self.anchor.write(self.cache)

    def path(self, uri):
        return self.cache / uri.removeprefix("rsync://")

    def revoke(self, serial):
        self.member.revoked.add(serial)
        self.member.number += 1

    def verifier(self, **options):
        return rpkicms.Verifier(**{"tals": self.tal, "caches": self.cache, **options})


@pytest.fixture
def world(tmp_path):
    return Hierarchy(tmp_path)


@pytest.fixture
def here(tmp_path, monkeypatch):
    """A fresh working directory that holds loa.txt."""
    monkeypatch.chdir(tmp_path)
    (tmp_path / "loa.txt").write_bytes(lab.LETTER)
    return tmp_path


@pytest.fixture
def validations(monkeypatch):
    """The manifests whose signatures were checked, by URI, as they are checked."""
    seen, verify_cms = [], X509Store.verify_cms

    def noting(store, der, content):
        seen.extend(rpkicms.inspect(der)["certificates"][0]["sia"]["signed_object"])
        return verify_cms(store, der, content)

    monkeypatch.setattr(X509Store, "verify_cms", noting)
    return seen


@pytest.fixture
def clock(monkeypatch):
    """Both clocks, moved by hand."""
    now = [float(lab.PAST)]
    monkeypatch.setattr(time, "time", lambda: now[0])
    monkeypatch.setattr(time, "monotonic", lambda: now[0])
    return now
