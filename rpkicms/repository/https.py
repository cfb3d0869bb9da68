"""Gets one file by HTTPS, over a connection that is already made."""

import contextlib
import http.client
import socket
import ssl
import threading
import time

from ..rules import limits
from ..support.text import printable
from .addresses import Target
from .failures import DownloadError, Kind, cut_short, http_status, silence, too_slow


def receive(plain: socket.socket, target: Target, patience: float, deadline: float) -> bytes | DownloadError:
    """Returns a failure of the file and raises one of the connection. A redirect would lead past the address guard."""
    answered = False
    with plain.dup() as handle:
        plain.settimeout(patience)
        # A socket's own timeout starts afresh with each byte, so a server could drip for ever.
        timer = threading.Timer(deadline - time.monotonic(), _cut, [handle])
        timer.start()
        try:
            context = ssl.create_default_context()
            with contextlib.closing(http.client.HTTPSConnection(target.host, target.port, context=context)) as client:
                plain.getpeername()  # raises if it was reset already, when wrap_socket would leave a socket unclosed
                client.sock = context.wrap_socket(plain, server_hostname=target.host)
                client.request("GET", "/" + target.path, headers={"User-Agent": "rpkicms"})
                with client.getresponse() as response:
                    answered = True
                    return _body(response, deadline)
        except (OSError, ValueError, http.client.HTTPException) as error:
            if answered and time.monotonic() >= deadline:
                return too_slow()
            if isinstance(error, TimeoutError) or time.monotonic() >= deadline:
                raise silence() from None
            raise _explain(error) from None
        finally:
            timer.cancel()
            timer.join()


def _body(response: http.client.HTTPResponse, deadline: float) -> bytes | DownloadError:
    limit = limits.REPOSITORY_FILE_BYTES
    if response.status != 200:
        error = http_status("the server", response.status)
        if error.kind is Kind.BUSY:
            raise error
        return error
    data = b"" if (response.length or 0) > limit else response.read(limit + 1)
    if max(len(data), response.length or 0) > limit:
        return DownloadError(f"it is larger than {limit:,} bytes")
    if response.length or time.monotonic() >= deadline:
        raise http.client.IncompleteRead(b"")
    return data


def _explain(error: Exception) -> DownloadError:
    if isinstance(error, ssl.SSLEOFError | ssl.SSLZeroReturnError | ssl.SSLSyscallError):
        return cut_short()
    if isinstance(error, ssl.SSLError):
        return DownloadError(f"TLS failed: {printable(str(error).partition(' (_ssl.c')[0][:200])}")
    if isinstance(error, OSError | http.client.IncompleteRead):
        return cut_short()
    return DownloadError(f"HTTPS failed: {printable(str(error)[:200])}")


def _cut(connection: socket.socket) -> None:
    with contextlib.suppress(OSError):
        connection.shutdown(socket.SHUT_RDWR)
