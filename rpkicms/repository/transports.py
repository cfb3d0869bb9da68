"""Downloads one file, by rsync or HTTPS, from a URI that a stranger chose."""

import contextlib
import http.client
import ipaddress
import os
import re
import resource
import signal
import socket
import ssl
import subprocess
import tempfile
import threading
import time
from pathlib import Path
from typing import NamedTuple

from ..profile import uris
from ..rules import limits
from ..support.text import printable

_AUTHORITY = re.compile(r"([a-z0-9][a-z0-9._-]*|\[[0-9a-f:.]+\])(?::([0-9]{1,5}))?")
# An rsync daemon expands wildcards, and quotes and backslashes mean something to it.
_PATH = re.compile(r"[A-Za-z0-9/._~+=,:@%-]+")
_GLOBAL_UNICAST = ipaddress.IPv6Network("2000::/3")
_NAT64 = ipaddress.IPv6Network("64:ff9b::/96")
_NOT_PUBLIC = (ipaddress.IPv4Network("192.0.0.0/24"), ipaddress.IPv4Network("192.88.99.0/24"))


class DownloadError(Exception):
    pass


class Target(NamedTuple):
    scheme: str
    host: str
    port: int
    path: str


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
    authority, *parts = uris.segments(uri)
    scheme, path = uris.normal(uri).partition(":")[0], "/".join(parts)
    match = _AUTHORITY.fullmatch(authority)
    if not match or not 0 < int(match[2] or 1) < 65536:
        raise DownloadError("its host is not a plain name or address")
    if not _PATH.fullmatch(path) or (scheme == "rsync" and (len(parts) < 2 or path.startswith("-"))):
        raise DownloadError("its path does not plainly name one file")
    return Target(scheme, match[1].strip("[]"), int(match[2] or (873 if scheme == "rsync" else 443)), path)


def download(uri: str, seconds: float, allow_private: bool, scratch: Path) -> bytes:
    target = target_of(uri)
    deadline = time.monotonic() + seconds
    addresses = _resolve(target, seconds)
    if not allow_private and (blocked := [a for a in addresses if not is_public(a)]):
        raise DownloadError(f"{blocked[0]} is not a public address; --fetch-allow-private permits those")
    # Connecting to the very address that was checked leaves no second look-up to answer differently.
    failure = DownloadError("the host has no address")
    for number, address in enumerate(addresses):
        left = deadline - time.monotonic()
        if left <= 0:
            break
        connect = left / (len(addresses) - number)
        try:
            if target.scheme == "rsync":
                return _rsync(target, address, connect, left, scratch)
            return _https(target, address, connect, left)
        except DownloadError as error:
            failure = error
    raise failure


def _resolve(target: Target, seconds: float) -> list[str]:
    """In a thread, because the resolver takes no time limit."""
    addresses: list[str] = []
    problem = ["it timed out"]

    def ask() -> None:
        try:
            answers = socket.getaddrinfo(target.host, target.port, type=socket.SOCK_STREAM)
            addresses.extend(dict.fromkeys(str(answer[4][0]) for answer in answers))
        except (OSError, UnicodeError) as error:
            problem[0] = str(error)

    thread = threading.Thread(target=ask, daemon=True)
    thread.start()
    thread.join(seconds)
    if not addresses:
        raise DownloadError(f"{target.host} cannot be resolved: {problem[0]}")
    return addresses[:4]


def _rsync(target: Target, address: str, connect: float, seconds: float, scratch: Path) -> bytes:
    host = f"[{address}]" if ":" in address else address
    limit = limits.REPOSITORY_FILE_BYTES
    with tempfile.TemporaryDirectory(dir=scratch) as folder, tempfile.TemporaryFile(dir=scratch) as log:
        file = Path(folder, "file")
        command = [
            *("rsync", "--no-motd", "--chmod=F600", f"--max-size={limit}"),
            *(f"--contimeout={int(connect) + 1}", f"--timeout={int(seconds) + 1}"),
            *("--", f"rsync://{host}:{target.port}/{target.path}", str(file)),
        ]
        # No proxy, connect program or password from the environment, and no terminal to prompt on.
        environment = {"PATH": os.environ.get("PATH", os.defpath), "RSYNC_PASSWORD": "", "USER": "nobody"}
        try:
            process = subprocess.Popen(
                command,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                env=environment,
                start_new_session=True,
            )
        except OSError as error:
            raise DownloadError(f"rsync cannot be run ({error.strerror}); install it") from None
        try:
            with contextlib.suppress(OSError, AttributeError):  # a server may send more than it announced
                resource.prlimit(process.pid, resource.RLIMIT_FSIZE, (limit, limit))
            status = process.wait(seconds)
        except subprocess.TimeoutExpired:
            raise DownloadError("rsync timed out") from None
        finally:
            if process.returncode is None:
                os.killpg(process.pid, signal.SIGKILL)
                process.wait()
        if status != 0:
            log.seek(0)
            said = log.readline(200).decode("ascii", "replace").strip()
            raise DownloadError(f"rsync failed with status {status}: {printable(said)}")
        if file.is_symlink() or not file.is_file() or file.stat().st_size > limit:
            raise DownloadError(f"it is not a regular file of at most {limit:,} bytes")
        return file.read_bytes()


def _https(target: Target, address: str, connect: float, seconds: float) -> bytes:
    """Follows no redirect and uses no proxy: either would lead past the address check."""
    limit = limits.REPOSITORY_FILE_BYTES
    deadline = time.monotonic() + seconds
    try:
        with socket.create_connection((address, target.port), connect) as plain, plain.dup() as handle:
            plain.settimeout(seconds)
            # A socket's own timeout starts afresh with each byte, so a server could drip for ever.
            timer = threading.Timer(deadline - time.monotonic(), _cut, [handle])
            timer.start()
            try:
                context = ssl.create_default_context()
                connection = http.client.HTTPSConnection(target.host, target.port, context=context)
                with contextlib.closing(connection):
                    connection.sock = context.wrap_socket(plain, server_hostname=target.host)
                    connection.request("GET", "/" + target.path, headers={"User-Agent": "rpkicms"})
                    with connection.getresponse() as response:
                        if response.status != 200:
                            raise DownloadError(f"the server answered with status {response.status}")
                        data = b"" if (response.length or 0) > limit else response.read(limit + 1)
                        if max(len(data), response.length or 0) > limit:
                            raise DownloadError(f"it is larger than {limit:,} bytes")
                        if response.length or time.monotonic() >= deadline:
                            raise http.client.HTTPException("the transfer was cut short")
                        return data
            finally:
                timer.cancel()
                timer.join()
    except (OSError, http.client.HTTPException) as error:
        why = "it timed out" if time.monotonic() >= deadline else printable(str(error)[:200])
        raise DownloadError(f"HTTPS failed: {why}") from None


def _cut(connection: socket.socket) -> None:
    with contextlib.suppress(OSError):
        connection.shutdown(socket.SHUT_RDWR)
