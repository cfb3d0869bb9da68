import functools
import itertools
import time

import pytest
from cryptography.hazmat.primitives import serialization

from rpkicms import cli
from rpkicms.signing import CertificateAuthority, keys
from vectors.lab import HELD, SIGNED

from .common import URI, ok

_generate = keys.generate
_nth_key = functools.cache(lambda _: _generate())
_parser = functools.cache(cli._parser)
_load_key = functools.cache(serialization.load_pem_private_key)


@pytest.fixture
def quick(monkeypatch):
    """Saves remaking the parser and RSA keys: each test draws the same keys, in the same order."""
    drawn = itertools.count()
    monkeypatch.setattr(keys, "generate", lambda: _nth_key(next(drawn)))
    monkeypatch.setattr(cli, "_parser", _parser)
    monkeypatch.setattr(serialization, "load_pem_private_key", _load_key)


@pytest.fixture
def wait(monkeypatch, quick):
    """Moves this process's clock on by some days. Sleeping moves it too, and takes no time."""
    ahead, now = [0.0], time.time
    monkeypatch.setattr(time, "time", lambda: now() + sum(ahead))
    monkeypatch.setattr(time, "sleep", ahead.append)
    return lambda days: ahead.append(days * 86400)


@pytest.fixture
def ca(here, quick):
    """ta > member, as folders, published in cache."""
    ok("ca", "create", "ta", "--resources", HELD, "--uri", URI)
    ok("ca", "create", "member", "--resources", SIGNED, "--parent", "ta")
    ok("ca", "publish", "ta", "member", "--cache", "cache")
    return CertificateAuthority("member")
