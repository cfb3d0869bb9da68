"""Speaks HTTP, to download a file over TLS and to open a tunnel through a proxy."""

import base64
import contextlib
import errno
import http.client
import os
import re
import socket
import ssl
import threading
import time
import urllib.parse
import urllib.request
from collections.abc import Callable
from dataclasses import dataclass, field

from ..rules import limits
from ..support.text import printable
from .addresses import (
    DownloadError,
    FailureKind,
    Target,
    TransferError,
    cut_short_error,
    http_status_error,
    no_answer_error,
    too_slow_error,
)
from .pace import Pace

_HEAD_BYTES = 16_384
_STATUS = re.compile(rb"HTTP/1\.[01] +([0-9]{3})\b")


def _is_interim(status: int) -> bool:
    """Returns whether another response follows this one (RFC 9110 §15.2). After 101, what follows is not HTTP."""
    return 100 <= status < 200 and status != 101


class _FinalResponse(http.client.HTTPResponse):
    """Passes over every interim response, such as 103 Early Hints. http.client does so only for 100."""

    def begin(self) -> None:
        super().begin()
        while _is_interim(self.status):
            self.headers = None  # type: ignore[assignment]  # This makes it read another head.
            super().begin()


def receive(plain: socket.socket, target: Target, pace: Pace, count: Callable[[int], None]) -> bytes | DownloadError:
    """Downloads one file over a connection that is already made.

    A failure of the file is returned, and a failure of the connection is raised. Redirects are not followed, because
    they would lead past the check for public addresses. `count` is told of the body, and may raise TransferError.
    """
    answered = False
    with plain.dup() as handle:
        plain.settimeout(None)
        # A socket's own timeout starts afresh with each byte, so a server could drip for ever.
        has_ended = threading.Event()
        watch = threading.Thread(target=_shut_down_when_late, args=[handle, pace, has_ended])
        watch.start()
        try:
            context = ssl.create_default_context()
            with contextlib.closing(http.client.HTTPSConnection(target.host, target.port, context=context)) as client:
                # This raises if the connection is reset already, when wrap_socket would leave a socket unclosed.
                plain.getpeername()
                client.sock = context.wrap_socket(plain, server_hostname=target.host, suppress_ragged_eofs=False)
                client.response_class = _FinalResponse
                client.request("GET", "/" + target.path, headers={"User-Agent": "rpkicms"})
                with client.getresponse() as response:
                    answered = True
                    return _read_body(response, pace, count)
        except TransferError as error:
            return error
        except (OSError, ValueError, http.client.HTTPException) as error:
            if answered and pace.is_late:
                return too_slow_error()
            if isinstance(error, TimeoutError) or pace.is_late:
                raise no_answer_error() from None
            raise _download_error(error) from None
        finally:
            has_ended.set()
            watch.join()


def _read_body(response: http.client.HTTPResponse, pace: Pace, count: Callable[[int], None]) -> bytes | DownloadError:
    limit = limits.REPOSITORY_FILE_BYTES
    if response.status != 200:
        error = http_status_error("the server", response.status)
        if error.kind is FailureKind.BUSY:
            raise error
        return error if error.kind is FailureKind.ABSENT else TransferError(str(error), error.kind)
    too_large = DownloadError(f"it is larger than {limit:,} bytes")
    if response.length is not None and response.length > limit:
        return too_large
    data = bytearray()
    while piece := response.read1(1 << 16):
        count(len(piece))
        pace.count(len(piece))
        data += piece
        if len(data) > limit:
            return too_large
    # `length` now counts the announced bytes that did not come. Past the deadline, we may have cut the body.
    # http.client takes a head that was cut for a whole one with no length and no body.
    if response.length or pace.is_late or (response.length is None and not response.chunked and not data):
        raise http.client.IncompleteRead(b"")
    return bytes(data)


def _download_error(error: Exception) -> DownloadError:
    if isinstance(error, ssl.SSLEOFError | ssl.SSLZeroReturnError | ssl.SSLSyscallError):
        return cut_short_error()
    if isinstance(error, ssl.SSLError):
        return DownloadError(f"TLS failed: {printable(str(error).partition(' (_ssl.c')[0][:200])}")
    is_reset = isinstance(error, OSError) and error.errno == errno.ENOTCONN
    if is_reset or isinstance(error, ConnectionError | http.client.IncompleteRead):
        return cut_short_error()
    return DownloadError(f"HTTPS failed: {printable(str(error)[:200])}")


def _shut_down_when_late(connection: socket.socket, pace: Pace, has_ended: threading.Event) -> None:
    while not has_ended.wait(pace.deadline - time.monotonic()):
        if pace.is_late:
            with contextlib.suppress(OSError):
                connection.shutdown(socket.SHUT_RDWR)
            return


@dataclass(frozen=True)
class Proxy:
    label: str  # Messages give this and no part of the setting, in which a typo could put a password anywhere.
    host: str
    port: int
    credentials: bytes = field(repr=False)


def proxy_variable(target: Target) -> str:
    return f"{target.scheme.upper()}_PROXY"


def proxy_setting(target: Target) -> str:
    """Returns the proxy variable for the target's scheme, or "" if it is unset or NO_PROXY exempts the host."""
    found = urllib.request.getproxies_environment()
    if target.scheme not in found or any(map(urllib.request.proxy_bypass, (target.authority, target.host))):
        return ""
    return found[target.scheme].strip()


def proxy_for(target: Target) -> Proxy | None:
    """Returns the proxy that is set for a target. An unusable setting is an error, never a reason to go direct."""
    setting = proxy_setting(target)
    if not setting:
        return None
    if "://" in setting:
        scheme, _, authority = setting.partition("://")
    else:
        scheme = ""
        authority = setting
    userinfo, _, host_and_port = authority.rpartition("@")
    malformed = DownloadError(
        f"{proxy_variable(target)} is not of the form [http://][user:password@]host[:port]", FailureKind.BARRED
    )
    try:
        parts = urllib.parse.urlsplit(f"//{host_and_port}")
        host = parts.hostname
        port = parts.port or 80
    except ValueError:
        raise malformed from None
    if not host or scheme.lower() not in ("", "http"):
        raise malformed
    credentials = os.fsencode(userinfo)
    is_rsync_form = target.scheme == "rsync" and not scheme
    if not is_rsync_form:  # The form that rsync itself reads has no percent escapes.
        credentials = urllib.parse.unquote_to_bytes(credentials)
    return Proxy(label=f"the proxy in {proxy_variable(target)}", host=host, port=port, credentials=credentials)


def tunnel(connection: socket.socket, proxy: Proxy, target: Target, deadline: float) -> None:
    """Turns a connection to the proxy into one to the target."""
    lines = [f"CONNECT {target.authority} HTTP/1.1", f"Host: {target.authority}", "User-Agent: rpkicms"]
    if proxy.credentials:
        lines.append(f"Proxy-Authorization: Basic {base64.b64encode(proxy.credentials).decode()}")
    try:
        connection.sendall("\r\n".join([*lines, "", ""]).encode())
        status = _read_head(connection, proxy, deadline)
        while _is_interim(status):
            status = _read_head(connection, proxy, deadline)
    except TimeoutError:
        raise no_answer_error() from None
    except ConnectionError:
        raise cut_short_error() from None
    except OSError as error:
        raise DownloadError(f"{proxy.label} cannot be used: {error.strerror}") from None
    if not 200 <= status < 300:
        raise http_status_error(proxy.label, status)


def _read_head(connection: socket.socket, proxy: Proxy, deadline: float) -> int:
    """Reads the head of one response from a proxy, and returns its status."""
    head = b""
    while not head.endswith((b"\n\r\n", b"\n\n")) and len(head) < _HEAD_BYTES:
        left = deadline - time.monotonic()
        if left <= 0:
            raise TimeoutError
        connection.settimeout(left)
        byte = connection.recv(1)  # Bytes are read one at a time, since what follows the head is the server's.
        if not byte:
            raise ConnectionResetError
        head += byte
    status = _STATUS.match(head)
    if not status or len(head) >= _HEAD_BYTES:
        raise DownloadError(f"{proxy.label} does not speak HTTP")
    return int(status[1])
