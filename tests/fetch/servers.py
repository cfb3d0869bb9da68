"""Servers on loopback that misbehave on request. Each is a context manager, and starts when it is entered."""

import base64
import contextlib
import ipaddress
import math
import os
import re
import select
import socket
import socketserver
import ssl
import subprocess
import threading
import time

import pytest

from rpkicms.fetch import http, rsync, transports
from rpkicms.fetch.addresses import DownloadError, FailureKind
from rpkicms.support import descriptors

from ..support import serving, tool


@pytest.fixture(autouse=True)
def names(monkeypatch):
    """Import this into a test module. It clears the proxy variables, and is the resolver: a name to its addresses."""
    for variable in list(os.environ):
        if variable.lower().endswith("_proxy"):
            monkeypatch.delenv(variable)
    monkeypatch.setattr(transports, "LATER_PAUSES", ())  # A full server would be waited for until the timeout.
    table, real = {}, socket.getaddrinfo

    def getaddrinfo(host, port, family=0, type=0, proto=0, flags=0):
        found = table.get(host, [host])
        return [one for text in found for one in real(text, port, family, type, proto, socket.AI_NUMERICHOST)]

    monkeypatch.setattr(socket, "getaddrinfo", getaddrinfo)
    return table


def serve_from_memory(monkeypatch, files_for):
    """Replaces the network. `files_for` takes a connection's URIs, and gives files by URI or raises DownloadError."""

    def download(request, *_, **__):
        uris = [target.uri for target in request.targets]
        files, paths = files_for(uris), [request.scratch / str(number) for number in range(len(uris))]
        for uri, path in zip(uris, paths, strict=True):
            path.write_bytes(files.get(uri, b""))
        absent = DownloadError("there is no such file", FailureKind.ABSENT)
        return [path if uri in files else absent for uri, path in zip(uris, paths, strict=True)]

    monkeypatch.setattr(transports, "download", download)


class Clock:
    """Skips the wait for a timeout once the server has gone silent, so that no test needs a short timeout."""

    def __init__(self, server, monkeypatch):
        self.seconds_for_a_poll = 0  # Each time that the rsync relay wakes, it finds that this much time has passed.
        self._silent = server.silent
        self._skipped = 0
        monotonic = time.monotonic
        monkeypatch.setattr(time, "monotonic", lambda: monotonic() + self._skipped)
        monkeypatch.setattr(rsync, "ready", self._ready)
        self._shut_down_when_late = http._shut_down_when_late
        monkeypatch.setattr(http, "_shut_down_when_late", self._watch)

    def _skip(self, seconds):
        self._silent.clear()
        self._skipped += seconds

    def _ready(self, watched, seconds):
        was_silent = self._silent.is_set()
        ready = descriptors.ready(watched, 0.01)
        if ready:
            self._skipped += self.seconds_for_a_poll
        elif was_silent:
            self._skip(seconds)
        return ready

    def _watch(self, connection, pace, has_ended):
        while not has_ended.wait(0.01):
            if self._silent.is_set():
                self._skip(pace.deadline - time.monotonic())
                self._shut_down_when_late(connection, pace, has_ended)


class Server:
    """
    connections  how many there have been
    requested    what was asked for, in order
    before       if set, is called with each connection's number, from 1, before it is served
    trouble      what goes wrong with every connection, or None
    troubles     what goes wrong with the next connections, one each, ahead of `trouble`
    bytes_sent   how many it has passed along, as a proxy or with `traps`
    silent       an event that is set when the server has sent all that it ever will on an open connection

    Any server knows the troubles "down" (closes at once), "reset" and "stall" (accepts and says nothing).
    """

    def __init__(self, address="127.0.0.1", port=0):
        assert ipaddress.ip_address(address).is_loopback
        self.address, self.port = address, port
        self.connections, self.before, self.trouble, self.troubles = 0, None, None, []
        self._requested, self._counting, self._closing = [], threading.Lock(), threading.Event()
        self.silent, self.bytes_sent = threading.Event(), 0
        self.bytes_a_second, self.greets_after = math.inf, 0

    def __enter__(self):
        server = socketserver.ThreadingTCPServer((self.address, self.port), lambda client, *_: self._accept(client))
        server.socket.listen(64)
        self._stack = contextlib.ExitStack()
        self.port = self._stack.enter_context(serving(server))
        self._stack.callback(self._closing.set)
        return self

    def __exit__(self, *_):
        self._stack.close()

    @property
    def requested(self):
        return list(self._requested)

    def _accept(self, client):
        with self._counting:
            self.connections += 1
            if self.before:
                self.before(self.connections)
            trouble = self.troubles.pop(0) if self.troubles else self.trouble
        with contextlib.suppress(OSError):
            if trouble == "stall":
                self._go_silent()
            elif trouble == "reset":
                client.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, (1).to_bytes(4, "little") + bytes(4))
                client.close()
            elif trouble != "down":
                self._serve(client, trouble)

    def _go_silent(self):
        self.silent.set()
        self._closing.wait()

    def _pass_along(self, client, server, most=math.inf, drips=False):
        """Until either side ends, or the server has sent `most` bytes. It drips only once a path has been named."""
        asked = b""
        for end in client, server:
            end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        while most > 0 and not self._closing.is_set() and b"trap-cut" not in asked:
            for ready in select.select([client, server], [], [], 0.05)[0]:
                is_slow = ready is server and (b"trap-drip" in asked or (drips and b"--sender" in asked))
                size = int(min(1 << 16, most, self.bytes_a_second / 20))
                data = ready.recv(1 if is_slow else size if ready is server else 1 << 16)
                if not data:
                    return
                (client if ready is server else server).sendall(data)
                if ready is server:
                    most -= len(data)
                    self.bytes_sent += len(data)
                    time.sleep(0.05 if is_slow else len(data) / self.bytes_a_second)
                else:
                    asked += data


class RsyncServer(Server):
    """A real `rsync --daemon`, started for each connection, that serves `root` as the module `repo`.

    More troubles: "busy" (max connections reached), "denied", "drip", and after 600 bytes "cut" or "freeze".
    With `bytes_a_second` it sends no faster than that, and with `greets_after` it waits that many seconds first.
    With `traps`, a path that has "trap-cut" or "trap-drip" in it brings that trouble on its whole connection.
    Its own files go in `folder`. `root` may be changed at any time, as to one that depends on the port.
    """

    def __init__(self, folder, root=None, **where):
        super().__init__(**where)
        self.folder, self.root, self.traps, self.most_connections = folder, root or folder / "repo", False, 0
        self.root.mkdir(parents=True, exist_ok=True)
        folder.mkdir(parents=True, exist_ok=True)
        self._log = folder / f"rsyncd-{os.urandom(4).hex()}.log"
        self._log.touch()

    def uri(self, path="", host=None):
        return f"rsync://{host or self.address}:{self.port}/repo/{path}"

    @property
    def requested(self):
        """From the daemon's log, which may cut the list of one very large request short."""
        lines = re.findall(r"rsync on (.*)", self._log.read_text())
        return [word.removeprefix("repo/") for line in lines for word in line.split() if word.startswith("repo/")]

    def _serve(self, client, trouble):
        lines = ["use chroot = no", "reverse lookup = no", f"log file = {self._log}", f"lock file = {self._log}.lock"]
        lines += ["uid = 0", "gid = 0"] if os.getuid() == 0 else []
        lines += ["[repo]", f"path = {self.root}", f"max connections = {self.most_connections}"]
        lines += ["refuse options = compare-dest ignore-times"]
        lines += {"busy": ["max connections = -1"], "denied": ["auth users = someone"]}.get(trouble, [])
        config = self.folder / f"rsyncd-{os.urandom(4).hex()}.conf"
        config.write_text("\n".join([*lines, ""]))
        command = ["rsync", "--daemon", f"--config={config}"]
        self._closing.wait(self.greets_after)
        if trouble not in ("cut", "freeze", "drip") and not self.traps and self.bytes_a_second == math.inf:
            subprocess.run(command, stdin=client, stdout=client)
            return
        with socket.create_server(("127.0.0.1", 0)) as listener:
            near, far = socket.create_connection(listener.getsockname()), listener.accept()[0]
        with near, far, subprocess.Popen(command, stdin=far, stdout=far) as daemon:
            far.close()
            try:
                self._pass_along(client, near, 600 if trouble in ("cut", "freeze") else math.inf, trouble == "drip")
            finally:
                daemon.kill()
        if trouble == "freeze":
            self._go_silent()


_INTERIM = b"HTTP/1.1 103 Early Hints\r\nLink: </a>\r\n\r\nHTTP/1.1 102 Processing\r\n\r\n"


class HttpsServer(Server):
    """Serves `files`, a path without its first slash to bytes. Point SSL_CERT_FILE at `certificate` to trust it.

    That is for 127.0.0.1 and repo.example. More troubles: an HTTP status as a number, "cut", "drip", "huge",
    "hints" (interim responses first), "mute" (says nothing after the TLS handshake), and bytes to send and hang up.
    """

    def __init__(self, folder, **where):
        super().__init__(**where)
        self.files, self.certificate, key = {}, folder / "tls.pem", folder / "tls.key"
        if not key.exists():
            folder.mkdir(parents=True, exist_ok=True)
            made = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=test -addext"
            hosts = "subjectAltName=IP:127.0.0.1,DNS:repo.example"
            tool("openssl", *made.split(), hosts, "-keyout", key, "-out", self.certificate)
        self._context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        self._context.load_cert_chain(self.certificate, key)

    def uri(self, path="", host=None):
        return f"https://{host or self.address}:{self.port}/{path}"

    def _serve(self, client, trouble):
        with self._context.wrap_socket(client, server_side=True) as secure:
            path = _head(secure).split()[1][1:]
            self._requested.append(path)
            if trouble == "mute":
                self._go_silent()
                return
            if trouble == "hints":
                secure.sendall(_INTERIM)
            if isinstance(trouble, bytes):
                secure.sendall(trouble)
                return
            body = self.files.get(path, b"")
            status = trouble if isinstance(trouble, int) else 200 if path in self.files else 404
            length = {"huge": 10**9, "drip": 10**6, "cut": len(body) + 1}.get(trouble, len(body))
            secure.sendall(f"HTTP/1.1 {status} X\r\nLocation: /{path}\r\nContent-Length: {length}\r\n\r\n".encode())
            while trouble == "drip" and not self._closing.wait(0.02):
                secure.sendall(b"0")
            size = int(min(len(body), self.bytes_a_second / 20)) or 1
            for start in range(0, len(body), size):
                secure.sendall(body[start : start + size])
                time.sleep(size / self.bytes_a_second)


class ProxyServer(Server):
    """An HTTP CONNECT proxy that takes every host to be 127.0.0.1, and reaches only the ports of `servers`.

    `requested` holds host:port. If `credentials` is "user:password", it demands them. More troubles: an HTTP status.
    """

    def __init__(self, *servers, **where):
        super().__init__(**where)
        self.servers, self.credentials = list(servers), None

    @property
    def setting(self):
        return f"{self.address}:{self.port}"

    def _serve(self, client, trouble):
        head = _head(client)
        authority = head.split()[1]
        self._requested.append(authority)
        port = int(authority.rpartition(":")[2])
        if trouble == "hints":
            client.sendall(_INTERIM)
            trouble = None
        status = trouble or (200 if port in [server.port for server in self.servers] else 403)
        if self.credentials and f"Basic {base64.b64encode(self.credentials.encode()).decode()}\r\n" not in head:
            status = 407
        client.sendall(f"HTTP/1.1 {status} X\r\nVia: test\r\n\r\n".encode())
        if status == 200:
            with socket.socket() as server:
                server.connect(("127.0.0.1", port))
                self._pass_along(client, server)


@contextlib.contextmanager
def black_hole(address, port):
    """Never completes a connection: its queue is full, so Linux drops each request."""
    with socket.create_server((address, port), backlog=0), socket.create_connection((address, port)):
        yield


def _head(connection):
    head = b""
    while not head.endswith(b"\r\n\r\n"):
        if not (byte := connection.recv(1)):
            raise ConnectionResetError
        head += byte
    return head.decode()
