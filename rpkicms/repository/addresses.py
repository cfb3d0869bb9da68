"""What a URI names, which addresses may be contacted for it, and the ways in which a download fails."""

import enum
import ipaddress
import re
import socket
import threading
from typing import NamedTuple

from ..profile import uris
from ..support.text import printable


class FailureKind(enum.IntEnum):
    """From the least telling to the most. Up to SILENT no server has answered, and the last two are equal."""

    UNREACHABLE = enum.auto()
    REFUSED = enum.auto()
    SILENT = enum.auto()
    BROKEN = enum.auto()  # reset or cut short, which may pass
    LASTING = enum.auto()
    BUSY = enum.auto()  # the server said so, and it may pass


class DownloadError(Exception):
    """Its text is a clause that is safe to print, and does not repeat the URI."""

    def __init__(self, message: str, kind: FailureKind = FailureKind.LASTING) -> None:
        super().__init__(message)
        self.kind = kind


def no_answer_error() -> DownloadError:
    return DownloadError("it timed out with no answer from the host", FailureKind.SILENT)


def cut_short_error() -> DownloadError:
    return DownloadError("the connection was cut short", FailureKind.BROKEN)


def too_slow_error() -> DownloadError:
    return DownloadError("the transfer timed out", FailureKind.BROKEN)


def http_status_error(sender: str, status: int) -> DownloadError:
    passing = status in (408, 425, 429) or (500 <= status < 600 and status not in (501, 505))
    return DownloadError(
        f"{sender} answered with status {status}", FailureKind.BUSY if passing else FailureKind.LASTING
    )


ADDRESSES_FOR_A_HOST = 4
_AUTHORITY = re.compile(r"([a-z0-9][a-z0-9._-]*|\[[0-9a-f:.]+\])(?::([0-9]{1,5}))?")
# An rsync daemon expands wildcards, and quotes and backslashes mean something to it.
_PATH = re.compile(r"[A-Za-z0-9/._~+=,:@%-]+")
_GLOBAL_UNICAST = ipaddress.IPv6Network("2000::/3")
_NAT64 = ipaddress.IPv6Network("64:ff9b::/96")
_NOT_PUBLIC = (ipaddress.IPv4Network("192.0.0.0/24"), ipaddress.IPv4Network("192.88.99.0/24"))
_DOTTED_NAME = re.compile(r"([a-z0-9_-]+\.)+[a-z][a-z0-9-]*\.?")
_PRIVATE_DOMAINS = (".localhost", ".localdomain", ".local", ".internal", ".home.arpa")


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


def parse_target(uri: str) -> Target:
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


def resolve(host: str, port: int, seconds: float, label: str) -> list[str]:
    """In a thread, because the resolver takes no time limit. `label` stands for the host in an error."""
    addresses: list[str] = []
    message = [("it timed out", FailureKind.SILENT)]

    def look_up() -> None:
        try:
            answers = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)
            addresses.extend(dict.fromkeys(str(answer[4][0]) for answer in answers))
            message[0] = "it has no address", FailureKind.UNREACHABLE
        except (OSError, ValueError) as error:
            message[0] = printable(str(error)), FailureKind.UNREACHABLE

    thread = threading.Thread(target=look_up, daemon=True)
    thread.start()
    thread.join(seconds)
    if not addresses:
        why, kind = message[0]
        raise DownloadError(f"{label} cannot be resolved: {why}", kind)
    # The families take turns, so that the cut leaves some of each.
    six, four = [a for a in addresses if ":" in a], [a for a in addresses if ":" not in a]
    return sorted(addresses, key=lambda a: (six if ":" in a else four).index(a))[:ADDRESSES_FOR_A_HOST]


def check_public_addresses(addresses: list[str]) -> None:
    if blocked := [address for address in addresses if not is_public(address)]:
        raise DownloadError(f"{min(blocked)} is not a public address; --fetch-allow-private permits those")


def check_public_name(target: Target, seconds: float) -> None:
    """For a host that a proxy will look up. Behind a proxy, the local resolver may know no outside name."""
    try:
        addresses = resolve(target.host, target.port, seconds, target.host)
    except DownloadError:
        if not _DOTTED_NAME.fullmatch(target.host) or target.host.rstrip(".").endswith(_PRIVATE_DOMAINS):
            raise DownloadError(f"{target.host} is not a public name; --fetch-allow-private permits those") from None
    else:
        check_public_addresses(addresses)
