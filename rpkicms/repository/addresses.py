"""What a URI names, which addresses may be contacted for it, and the ways in which a download fails."""

import enum
import ipaddress
import re
import socket
import threading
from typing import NamedTuple

from ..profile import uris
from ..support.text import printable


class Kind(enum.IntEnum):
    """From the least telling to the most. Up to SILENT no server has answered, and the last two are equal."""

    UNREACHABLE = enum.auto()
    REFUSED = enum.auto()
    SILENT = enum.auto()
    BROKEN = enum.auto()  # reset or cut short, which may pass
    LASTING = enum.auto()
    BUSY = enum.auto()  # the server said so, and it may pass


class DownloadError(Exception):
    """Its text is a clause that is safe to print, and does not repeat the URI."""

    def __init__(self, problem: str, kind: Kind = Kind.LASTING) -> None:
        super().__init__(problem)
        self.kind = kind


def silence() -> DownloadError:
    return DownloadError("it timed out with no answer from the host", Kind.SILENT)


def cut_short() -> DownloadError:
    return DownloadError("the connection was cut short", Kind.BROKEN)


def too_slow() -> DownloadError:
    return DownloadError("the transfer timed out", Kind.BROKEN)


def http_status(who: str, status: int) -> DownloadError:
    passing = status in (408, 425, 429) or (500 <= status < 600 and status not in (501, 505))
    return DownloadError(f"{who} answered with status {status}", Kind.BUSY if passing else Kind.LASTING)


ADDRESSES_FOR_A_HOST = 4
_AUTHORITY = re.compile(r"([a-z0-9][a-z0-9._-]*|\[[0-9a-f:.]+\])(?::([0-9]{1,5}))?")
# An rsync daemon expands wildcards, and quotes and backslashes mean something to it.
_PATH = re.compile(r"[A-Za-z0-9/._~+=,:@%-]+")
_GLOBAL_UNICAST = ipaddress.IPv6Network("2000::/3")
_NAT64 = ipaddress.IPv6Network("64:ff9b::/96")
_NOT_PUBLIC = (ipaddress.IPv4Network("192.0.0.0/24"), ipaddress.IPv4Network("192.88.99.0/24"))
_DOTTED_NAME = re.compile(r"([a-z0-9_-]+\.)+[a-z][a-z0-9-]*\.?")
_INSIDE_DOMAINS = (".localhost", ".localdomain", ".local", ".internal", ".home.arpa")


class Target(NamedTuple):
    scheme: str
    host: str
    port: int
    path: str

    @property
    def authority(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"

    @property
    def server(self) -> str:
        return f"{self.scheme}://{self.authority}"

    @property
    def source(self) -> str:
        """Files with the same source can come in one connection."""
        return f"{self.server}/{self.path.partition('/')[0] if self.scheme == 'rsync' else self.path}"

    @property
    def uri(self) -> str:
        return f"{self.server}/{self.path}"


def is_public(address: str) -> bool:
    """False for loopback, link-local, private and other special addresses, however they are wrapped."""
    ip = ipaddress.ip_address(address.partition("%")[0])
    if isinstance(ip, ipaddress.IPv6Address):
        inner = ipaddress.IPv4Address(int(ip) & 0xFFFFFFFF) if ip in _NAT64 else ip.ipv4_mapped or ip.sixtofour
        if inner is None:
            return ip in _GLOBAL_UNICAST and ip.is_global and ip.teredo is None
        ip = inner
    return ip.is_global and not ip.is_multicast and not any(ip in network for network in _NOT_PUBLIC)


def target_of(uri: str) -> Target:
    try:
        authority, *parts = uris.segments(uri)
    except ValueError:
        raise DownloadError("it is not a plain rsync or HTTPS URI") from None
    scheme, path = uris.normal(uri).partition(":")[0], "/".join(parts)
    match = _AUTHORITY.fullmatch(authority)
    if not match or not 0 < int(match[2] or 1) < 65536:
        raise DownloadError("its host is not a plain name or address")
    if not _PATH.fullmatch(path) or (scheme == "rsync" and (len(parts) < 2 or path.startswith("-"))):
        raise DownloadError("its path does not plainly name one file")
    return Target(scheme, match[1].strip("[]"), int(match[2] or (873 if scheme == "rsync" else 443)), path)


def resolve(host: str, port: int, seconds: float, called: str) -> list[str]:
    """In a thread, because the resolver takes no time limit. `called` stands for the host in an error."""
    addresses: list[str] = []
    problem = [("it timed out", Kind.SILENT)]

    def ask() -> None:
        try:
            answers = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)
            addresses.extend(dict.fromkeys(str(answer[4][0]) for answer in answers))
            problem[0] = "it has no address", Kind.UNREACHABLE
        except (OSError, ValueError) as error:
            problem[0] = printable(str(error)), Kind.UNREACHABLE

    thread = threading.Thread(target=ask, daemon=True)
    thread.start()
    thread.join(seconds)
    if not addresses:
        why, kind = problem[0]
        raise DownloadError(f"{called} cannot be resolved: {why}", kind)
    # The families take turns, so that the cut leaves some of each.
    six, four = [a for a in addresses if ":" in a], [a for a in addresses if ":" not in a]
    return sorted(addresses, key=lambda a: (six if ":" in a else four).index(a))[:ADDRESSES_FOR_A_HOST]


def guard(addresses: list[str]) -> None:
    if blocked := [address for address in addresses if not is_public(address)]:
        raise DownloadError(f"{min(blocked)} is not a public address; --fetch-allow-private permits those")


def guard_name(target: Target, seconds: float) -> None:
    """For a host that a proxy will look up. Behind a proxy, the local resolver may know no outside name."""
    try:
        addresses = resolve(target.host, target.port, seconds, target.host)
    except DownloadError:
        if not _DOTTED_NAME.fullmatch(target.host) or target.host.rstrip(".").endswith(_INSIDE_DOMAINS):
            raise DownloadError(f"{target.host} is not a public name; --fetch-allow-private permits those") from None
    else:
        guard(addresses)
