"""The proxies that the environment names, and tunnels through them."""

import base64
import os
import re
import socket
import time
import urllib.parse
import urllib.request
from dataclasses import dataclass, field

from .addresses import Target
from .failures import DownloadError, cut_short, http_status, silence

_HEAD_BYTES = 16_384
_STATUS = re.compile(rb"HTTP/1\.[01] +([0-9]{3})\b")


@dataclass(frozen=True)
class Proxy:
    called: str  # messages give this and no part of the setting, in which a typo could put a password anywhere
    host: str
    port: int
    credentials: bytes = field(repr=False)


def variable(target: Target) -> str:
    return f"{target.scheme.upper()}_PROXY"


def setting(target: Target) -> str:
    """Empty if no proxy is set for the target's scheme, or NO_PROXY exempts its host."""
    found = urllib.request.getproxies_environment()
    if target.scheme not in found or any(map(urllib.request.proxy_bypass, (target.authority, target.host))):
        return ""
    return found[target.scheme].strip()


def proxy_for(target: Target) -> Proxy | None:
    """A setting that cannot be used is an error, never a reason to connect directly."""
    text = setting(target)
    if not text:
        return None
    scheme, _, rest = text.partition("://") if "://" in text else ("", "", text)
    user, _, place = rest.rpartition("@")
    try:
        parts = urllib.parse.urlsplit(f"//{place}")
        host, port = parts.hostname, parts.port or 80
    except ValueError:
        host, port = None, 0
    if not host or scheme.lower() not in ("", "http"):
        raise DownloadError(f"{variable(target)} is not of the form [http://][user:password@]host[:port]")
    literal = target.scheme == "rsync" and not scheme  # the form that rsync itself reads has no escapes
    credentials = os.fsencode(user) if literal else urllib.parse.unquote_to_bytes(os.fsencode(user))
    return Proxy(f"the proxy in {variable(target)}", host, port, credentials)


def tunnel(connection: socket.socket, proxy: Proxy, target: Target, deadline: float) -> None:
    """Turns a connection to the proxy into one to the target."""
    lines = [f"CONNECT {target.authority} HTTP/1.1", f"Host: {target.authority}", "User-Agent: rpkicms"]
    if proxy.credentials:
        lines.append(f"Proxy-Authorization: Basic {base64.b64encode(proxy.credentials).decode()}")
    head = b""
    try:
        connection.sendall("\r\n".join([*lines, "", ""]).encode())
        while not head.endswith((b"\n\r\n", b"\n\n")) and len(head) < _HEAD_BYTES:
            if (left := deadline - time.monotonic()) <= 0:
                raise TimeoutError
            connection.settimeout(left)
            if not (byte := connection.recv(1)):  # one at a time, since what follows the head is the server's
                raise ConnectionResetError
            head += byte
    except TimeoutError:
        raise silence() from None
    except OSError:
        raise cut_short() from None
    status = _STATUS.match(head)
    if not status or len(head) >= _HEAD_BYTES:
        raise DownloadError(f"{proxy.called} does not speak HTTP")
    if not status[1].startswith(b"2"):
        raise http_status(proxy.called, int(status[1]))
