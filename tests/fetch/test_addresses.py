"""The address guard and the form of targets. No connection is made here."""

import ipaddress

import pytest

from rpkicms.fetch import addresses
from rpkicms.fetch.addresses import DownloadError

from .servers import names  # noqa: F401

SPECIAL = """0.0.0.0 10.1.2.3 100.64.0.1 127.0.0.2 169.254.1.1 172.31.0.1
192.0.0.9 192.0.2.1 192.168.1.1 198.18.0.1 224.0.0.1 255.255.255.255"""


@pytest.mark.parametrize(("address", "public"), [(a, False) for a in SPECIAL.split()] + [("193.0.0.1", True)])
def test_the_address_guard_sees_through_ipv6_wrappings(address, public):
    sixtofour = ipaddress.IPv6Address(0x2002 << 112 | int(ipaddress.IPv4Address(address)) << 80)
    for form in address, f"::ffff:{address}", f"64:ff9b::{address}", str(sixtofour):
        assert addresses.is_public(form) is public


def test_the_address_guard_for_ipv6():
    special = (
        "::",
        "::1",
        "::10.0.0.1",
        "fe80::1%eth0",
        "fec0::1",
        "fd00::1",
        "ff0e::1",
        "2001:db8::1",
        "2001::1",
        "64:ff9b:1::1",
    )
    assert [address for address in special if addresses.is_public(address)] == []
    assert addresses.is_public("2a00::1")


@pytest.mark.parametrize(
    "uri", ["-oProxy/m/f", "user@host/m/f", "host:0/m/f", "host:99999/m/f", "host/-e/f", "host/module", "ho%73t/m/f"]
)
def test_a_doubtful_target_is_refused(uri):
    with pytest.raises(DownloadError):
        addresses.parse_target(f"rsync://{uri}")


def test_the_addresses_that_are_kept_include_both_families(names):  # noqa: F811
    names["repo.example"] = ["::1", *(f"::ffff:127.0.0.{n}" for n in range(1, 5)), "127.0.0.1"]
    assert addresses.resolve("repo.example", 873, 300, "it")[:2] == ["::1", "127.0.0.1"]
