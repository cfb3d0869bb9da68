"""Defines what a URI names, which addresses may be contacted for it, and the ways in which a download fails."""

import enum
import errno
import ipaddress
import re
import socket
import threading
from typing import NamedTuple, Self

from ..profile import uris
from ..rules import limits
from ..rules.violations import Trouble
from ..support.options import option
from ..support.text import printable

ADDRESSES_FOR_A_HOST = 4
_DEFAULT_PORTS = {"rsync": 873, "https": 443}
_AUTHORITY = re.compile(r"(?P<host>[a-z0-9][a-z0-9._-]*|\[[0-9a-f:.]+\])(?::(?P<port>[0-9]{1,5}))?")
# An rsync daemon expands wildcards, and quotes and backslashes mean something to it.
_PATH = re.compile(r"[A-Za-z0-9/._~+=,:@%-]+")
_GLOBAL_UNICAST = ipaddress.IPv6Network("2000::/3")
_NAT64 = ipaddress.IPv6Network("64:ff9b::/96")
_NOT_PUBLIC = (ipaddress.IPv4Network("192.0.0.0/24"), ipaddress.IPv4Network("192.88.99.0/24"))
_DOTTED_NAME = re.compile(r"([a-z0-9_-]+\.)+[a-z][a-z0-9-]*\.?")
_PRIVATE_DOMAINS = (".localhost", ".localdomain", ".local", ".internal", ".home.arpa")
_NO_ADDRESS = (socket.EAI_NONAME, socket.EAI_NODATA, socket.EAI_ADDRFAMILY, socket.EAI_AGAIN, socket.EAI_FAIL)
# A firewall that rejects a connection gives one of the last two.
_NO_ROUTE = (
    *(errno.ENETUNREACH, errno.ENETDOWN, errno.EHOSTUNREACH, errno.EHOSTDOWN, errno.EAFNOSUPPORT),
    *(errno.EACCES, errno.EPERM),
)


class FailureKind(enum.IntEnum):
    """The kinds are ordered from the least informative to the most. Up to SILENT, no server has answered."""

    UNREACHABLE = enum.auto()
    REFUSED = enum.auto()
    SILENT = enum.auto()
    BROKEN = enum.auto()  # The server reset the connection or cut it short, which may be temporary.
    DENIED = enum.auto()  # The server refused, and would do so again.
    BUSY = enum.auto()  # The server said that it is busy, which may be temporary.
    ABSENT = enum.auto()  # The server said that it has no such file.
    UNEXPLAINED = enum.auto()  # It may be our own doing, such as a full disk, a limit or an rsync that was killed.
    BARRED = enum.auto()  # The URI or our own settings forbid it, so no later try can do better.

    @property
    def is_the_servers(self) -> bool:
        """Whether we saw it happen at the server. Only then may a held copy stand in for the file."""
        return self <= FailureKind.ABSENT


class DownloadError(Exception):
    """Its text is a clause that is safe to print, and does not repeat the URI."""

    def __init__(
        self, message: str, kind: FailureKind = FailureKind.UNEXPLAINED, trouble: Trouble | None = None
    ) -> None:
        super().__init__(message)
        self.kind, self.trouble = kind, trouble

    def followed_by(self, text: str) -> Self:
        return type(self)(f"{self}{text}", self.kind, self.trouble)


class ServerFullError(DownloadError):
    """An rsync server has as many connections as it takes."""


class TransferError(DownloadError):
    """Something went wrong after paths were named. It says nothing about a file, unless that was the only one."""


class UnaskedError(DownloadError):
    """A limit or a fault of ours kept a file from being asked for. It says nothing about the file or its server."""


def connection_error(error: OSError, address: str, label: str) -> DownloadError:
    """For a connection to this address that could not be made. `label` stands for the host."""
    if error.errno == errno.ETIMEDOUT:
        return no_answer_error()
    problem = f"{label} cannot be reached: {error.strerror}"
    # For IPv4 this error means that we have run out of ports, and for IPv6 that this machine has no such address.
    if error.errno == errno.EADDRNOTAVAIL and ":" in address:
        return DownloadError(problem, FailureKind.UNREACHABLE)
    kinds = {
        errno.ECONNREFUSED: FailureKind.REFUSED,
        errno.ECONNRESET: FailureKind.BROKEN,
        errno.EPIPE: FailureKind.BROKEN,
    }
    kinds |= dict.fromkeys(_NO_ROUTE, FailureKind.UNREACHABLE)
    return DownloadError(problem, kinds[error.errno]) if error.errno in kinds else UnaskedError(problem)


def no_answer_error() -> DownloadError:
    return DownloadError("it timed out with no answer from the host", FailureKind.SILENT)


def cut_short_error() -> DownloadError:
    return DownloadError("the connection was cut short", FailureKind.BROKEN)


def too_slow_error() -> DownloadError:
    return TransferError("the transfer timed out", trouble=Trouble.SLOW_LINK)


def http_status_error(sender: str, status: int) -> DownloadError:
    if status in (404, 410):
        kind = FailureKind.ABSENT
    elif status in (408, 425, 429) or (500 <= status < 600 and status not in (501, 505)):
        kind = FailureKind.BUSY
    elif status == 407:  # It is our own password that a proxy finds wrong.
        kind = FailureKind.UNEXPLAINED
    else:
        kind = FailureKind.DENIED
    return DownloadError(f"{sender} answered with status {status}", kind)


class Target(NamedTuple):
    """A target is a URI that has been checked and split. An rsync path begins with the name of the module."""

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
        """Names the rsync module, or the one HTTPS file. Files with the same source can come in one connection."""
        if self.scheme == "rsync":
            module = self.path.partition("/")[0]
            return f"{self.server}/{module}"
        return self.uri

    @property
    def stored_path(self) -> str:
        """Where a mirror keeps the file, if its URI leaves out the default port."""
        return f"{self.authority.removesuffix(f':{_DEFAULT_PORTS[self.scheme]}')}/{self.path}"

    @property
    def uri(self) -> str:
        return f"{self.server}/{self.path}"


def is_public(address: str) -> bool:
    """Returns False for loopback, link-local, private and other special addresses, however they are wrapped."""
    ip = ipaddress.ip_address(address.partition("%")[0])
    if isinstance(ip, ipaddress.IPv6Address):
        embedded = _embedded_ipv4(ip)
        if embedded is None:
            return ip in _GLOBAL_UNICAST and ip.is_global and ip.teredo is None
        ip = embedded
    return ip.is_global and not ip.is_multicast and not any(ip in network for network in _NOT_PUBLIC)


def plain_address(address: str) -> str:
    """Returns one spelling for an address, however it is wrapped."""
    ip = ipaddress.ip_address(address.partition("%")[0])
    return str((_embedded_ipv4(ip) or ip) if isinstance(ip, ipaddress.IPv6Address) else ip)


def _embedded_ipv4(ip: ipaddress.IPv6Address) -> ipaddress.IPv4Address | None:
    """Returns the IPv4 address inside a NAT64, IPv4-mapped or 6to4 address."""
    if ip in _NAT64:
        return ipaddress.IPv4Address(int(ip) & 0xFFFFFFFF)
    if ip.ipv4_mapped is not None:
        return ip.ipv4_mapped
    return ip.sixtofour


def parse_target(uri: str) -> Target:
    """Splits a URI. Raises DownloadError unless it plainly names one file on one host."""
    try:
        authority, *parts = uris.segments(uri)
    except ValueError:
        raise DownloadError("it is not a plain rsync or HTTPS URI", FailureKind.BARRED) from None
    scheme = uris.normal(uri).partition(":")[0]
    path = "/".join(parts)
    match = _AUTHORITY.fullmatch(authority)
    if not match or (match["port"] and not 0 < int(match["port"]) < 65536):
        raise DownloadError("its host is not a plain name or address", FailureKind.BARRED)
    # An rsync path needs a module and a file, and must not look like an option.
    is_bad_for_rsync = len(parts) < 2 or path.startswith("-")
    if not _PATH.fullmatch(path) or len(parts) >= limits.URI_FOLDERS or (scheme == "rsync" and is_bad_for_rsync):
        raise DownloadError("its path does not plainly name one file", FailureKind.BARRED)
    port = int(match["port"]) if match["port"] else _DEFAULT_PORTS[scheme]
    return Target(scheme=scheme, host=match["host"].strip("[]"), port=port, path=path)


def resolve(host: str, port: int, seconds: float, label: str) -> list[str]:
    """Returns a few addresses of a host, or raises a DownloadError in which `label` stands for the host.

    The look-up runs in a thread, because the resolver takes no time limit.
    """
    addresses: list[str] = []
    failure = DownloadError(f"{label} cannot be resolved: it timed out", FailureKind.SILENT)

    def look_up() -> None:
        nonlocal failure
        try:
            answers = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)
            addresses.extend(dict.fromkeys(str(sockaddr[0]) for *_, sockaddr in answers))
            failure = DownloadError(f"{label} cannot be resolved: it has no address", FailureKind.UNREACHABLE)
        except (OSError, ValueError) as error:
            failure = _look_up_error(error, label)

    thread = threading.Thread(target=look_up, daemon=True)
    thread.start()
    thread.join(seconds)
    if not addresses:
        raise failure
    # IPv6 and IPv4 take turns, so that the first few addresses include some of each.
    ipv6 = [address for address in addresses if ":" in address]
    ipv4 = [address for address in addresses if ":" not in address]

    def rank_in_family(address: str) -> int:
        family = ipv6 if ":" in address else ipv4
        return family.index(address)

    return sorted(addresses, key=rank_in_family)[:ADDRESSES_FOR_A_HOST]


def _look_up_error(error: OSError | ValueError, label: str) -> DownloadError:
    try:
        socket.socket().close()  # A resolver that lacks a descriptor may say that it knows no such name.
    except OSError as shortage:
        error = shortage
    problem = f"{label} cannot be resolved: {printable(str(error))}"
    if isinstance(error, ValueError) or error.errno in _NO_ADDRESS:
        return DownloadError(problem, FailureKind.UNREACHABLE)
    return UnaskedError(problem)


def _not_public_error(problem: str) -> DownloadError:
    return DownloadError(f"{problem}; {option('--fetch-allow-private')} permits those", FailureKind.BARRED)


def check_public_addresses(addresses: list[str]) -> None:
    """Raises DownloadError unless every address is public."""
    blocked = [address for address in addresses if not is_public(address)]
    if blocked:
        raise _not_public_error(f"{min(blocked)} is not a public address")


def check_public_name(target: Target, seconds: float) -> None:
    """Raises DownloadError if a host that a proxy will look up is not public.

    Behind a proxy, the local resolver may know no outside name, so a name that it lacks is judged by its form.
    """
    try:
        addresses = resolve(target.host, target.port, seconds, target.host)
    except DownloadError:
        if not _DOTTED_NAME.fullmatch(target.host) or target.host.rstrip(".").endswith(_PRIVATE_DOMAINS):
            raise _not_public_error(f"{target.host} is not a public name") from None
    else:
        check_public_addresses(addresses)
