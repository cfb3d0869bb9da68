"""Fetching, against a real rsync daemon and an HTTPS server, both on loopback."""

import contextlib
import http.server
import ipaddress
import os
import re
import select
import shutil
import socket
import socketserver
import ssl
import subprocess
import threading

import pytest

import rpkicms
from rpkicms import Fetch
from rpkicms.repository import fetch, transports
from rpkicms.rules import limits
from rpkicms.support import oids
from vectors import lab
from vectors.tree import access, extension

from ..support import needs, reasons, refusal, run, serving, tool

pytestmark = needs(shutil.which("rsync"), "rsync")


class Remote:
    """ta > member, published by `rsync --daemon`, which is started for each connection."""

    def __init__(self, folder):
        self.folder, self.trouble, self.connections = folder, None, 0
        self.config, self.log = folder / "rsyncd.conf", folder / "rsyncd.log"

    def start(self, port):
        self.base = f"rsync://127.0.0.1:{port}/repo/"
        self.anchor = lab.Ca("ta", lab.EVERYTHING, base=self.base)
        self.member, self.other = self.anchor.child("member"), self.anchor.child("other")
        self.root = self.folder / "served" / f"127.0.0.1:{port}" / "repo"
        owner = f"uid = {os.getuid()}\ngid = {os.getgid()}\n" if os.getuid() == 0 else ""
        self.config.write_text(
            f"use chroot = no\nreverse lookup = no\nlog file = {self.log}\n{owner}[repo]\npath = {self.root}\n"
        )
        self.tal = lab.write(self.folder / "ta.tal", self.anchor.tal())
        self.publish()

    def publish(self):
        self.anchor.write(self.folder / "served")

    def handle(self, connection):
        self.connections += 1
        if self.trouble == "stall":
            while connection.recv(4096):
                pass
        elif self.trouble != "down":
            command = ["rsync", "--daemon", f"--config={self.config}"]
            if self.trouble == "cut":
                self._cut(connection, command)
            else:
                subprocess.run(command, stdin=connection, stdout=connection)

    @staticmethod
    def _cut(connection, command):
        near, far = socket.socketpair()
        with near, far, subprocess.Popen(command, stdin=far, stdout=far) as daemon:
            sent = 0
            while sent < 600:
                for ready in select.select([near, connection], [], [])[0]:
                    data = ready.recv(100)
                    (connection if ready is near else near).sendall(data)
                    sent += len(data) if ready is near else 0 if data else 600
            daemon.kill()

    def requested(self):
        return sorted(re.findall(r"rsync on repo/(\S+)", self.log.read_text()))

    def verifier(self, tal=None, **options):
        settings = Fetch(**{"directory": self.folder / "fetched", "allow_private": True, **options})
        return rpkicms.Verifier(tals=tal or self.tal, fetch=settings)

    def stored(self):
        return {
            path: path.read_bytes() for path in (self.folder / "fetched/v1/repository").rglob("*") if path.is_file()
        }


@pytest.fixture
def remote(tmp_path):
    remote = Remote(tmp_path)
    server = socketserver.ThreadingTCPServer(("127.0.0.1", 0), lambda connection, *_: remote.handle(connection))
    with serving(server) as port:
        remote.start(port)
        yield remote


NEEDED = ["ta.cer", "ta/ca.crl", "ta/ca.mft", "ta/member.cer", "ta/member/ca.crl", "ta/member/ca.mft"]


@pytest.mark.parametrize("jobs", [1, 2])
def test_only_the_path_is_fetched_and_each_uri_once_for_a_batch(remote, tmp_path, jobs):
    objects = [lab.write(tmp_path / f"{n}.sig", remote.member.rsc(key=n)) for n in range(8)]
    outcome = run("verify", *objects, "--json", "--tal", remote.tal, "--fetch", "--fetch-allow-private", "--jobs", jobs)
    assert outcome.status == 0 and all(record["manifests_checked"] for record in outcome.records)
    assert remote.requested() == NEEDED
    kept = tmp_path / "xdg" / "rpkicms"
    assert kept.stat().st_mode & 0o777 == 0o700
    assert run("verify", objects[0], "--tal", remote.tal, "--cache", kept / "v1" / "repository").status == 0


def test_nothing_is_fetched_unless_asked_for_nor_from_loopback_unless_allowed(remote):
    der = remote.member.rsc()
    assert refusal(rpkicms.Verifier(tals=remote.tal).verify, der).reason == "path.issuer.missing"
    error = refusal(remote.verifier(allow_private=False).verify, der)
    assert error.reason == "path.issuer.missing" and "not a public address" in error.message
    assert remote.connections == 0


def test_a_revocation_is_fetched_and_cannot_be_rolled_back(remote):
    der, before = remote.member.rsc(serial=5), remote.member.own_files()
    assert remote.verifier().verify(der)
    remote.member.revoked, remote.member.number = {5}, 2
    remote.publish()
    assert refusal(remote.verifier().verify, der).reason == "path.revoked"
    stored = remote.stored()
    remote.member.write(remote.folder / "served", before)
    assert refusal(remote.verifier().verify, der).reason == "path.revoked"
    assert "fetch.failed" in reasons(remote.verifier().verify(remote.member.rsc()).warnings)
    assert remote.stored() == stored


def test_an_older_manifest_does_not_revive_when_the_stored_one_is_stale(remote):
    before = remote.member.own_files()
    remote.member.number, remote.member.manifest_options = 2, {"next": lab.PAST}
    remote.publish()
    options = {"tals": remote.tal, "fetch": Fetch(directory=remote.folder / "fetched", allow_private=True)}
    assert rpkicms.Verifier(**options, at=lab.PAST).verify(remote.member.rsc())
    remote.member.write(remote.folder / "served", before)
    assert refusal(remote.verifier().verify, remote.member.rsc()).reason == "mft.replay"


@pytest.mark.parametrize("trouble", ["down", "stall", "cut"])
def test_a_failed_fetch_falls_back_on_what_is_stored_and_says_so(remote, trouble):
    der, timeout = remote.member.rsc(), 0.3 if trouble == "stall" else 30
    remote.trouble = trouble
    error = refusal(remote.verifier(timeout=timeout).verify, der)
    assert error.reason == "path.issuer.missing" and "could not be fetched" in error.message
    assert remote.stored() == {}
    remote.trouble = None
    assert "fetch.failed" not in reasons(remote.verifier().verify(der).warnings)
    stored, remote.trouble = remote.stored(), trouble
    assert "fetch.failed" in reasons(remote.verifier(timeout=timeout).verify(der).warnings)
    assert remote.stored() == stored


def test_stored_data_is_not_used_past_its_expiry(remote):
    remote.member.crl_options = {"end": lab.PAST}
    remote.publish()
    options = {"tals": remote.tal, "fetch": Fetch(directory=remote.folder / "fetched", allow_private=True)}
    assert rpkicms.Verifier(**options, at=lab.PAST).verify(remote.member.rsc())
    remote.trouble = "down"
    assert refusal(remote.verifier().verify, remote.member.rsc()).reason == "crl.stale"


def test_a_half_published_update_leaves_the_stored_pair_whole(remote):
    assert remote.verifier().verify(remote.member.rsc())
    stored = remote.stored()
    remote.member.number = 2
    uri = remote.member.manifest_uri
    remote.member.write(remote.folder / "served", {uri: remote.member.own_files()[uri]})
    assert "fetch.failed" in reasons(remote.verifier().verify(remote.member.rsc()).warnings)
    assert remote.stored() == stored


@pytest.mark.parametrize("trap", ["link", "folder", "large"])
def test_only_a_plain_file_of_bounded_size_is_taken(remote, trap, monkeypatch):
    path = remote.root / "ta" / "member.cer"
    path.rename(path.with_name("moved.cer"))
    monkeypatch.setattr(limits, "REPOSITORY_FILE_BYTES", 10_000)
    {
        "link": lambda: path.symlink_to("moved.cer"),
        "folder": path.mkdir,
        "large": lambda: path.write_bytes(bytes(10_001)),
    }[trap]()
    assert "not a regular file of at most" in refusal(remote.verifier().verify, remote.member.rsc()).message


@pytest.mark.parametrize("name", ["ta/*.cer", "ta/membe?.cer", "$(touch_x)", "a;b", "`x`", "a\\b"])
def test_a_uri_that_means_something_to_rsync_or_a_shell_is_not_fetched(remote, name):
    der = remote.member.rsc(ee=extension(oids.AIA, access((oids.CA_ISSUERS, remote.base + name))))
    assert "does not plainly name one file" in refusal(remote.verifier().verify, der).message
    assert remote.connections == 0


def test_the_environment_cannot_redirect_rsync(remote, monkeypatch, tmp_path):
    monkeypatch.setenv("RSYNC_CONNECT_PROG", f"touch {tmp_path}/ran")
    assert remote.verifier().verify(remote.member.rsc())
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize("limit", ["FILES_FOR_AN_OBJECT", "FILES_FOR_A_BATCH"])
def test_the_number_of_fetches_is_bounded(remote, monkeypatch, limit):
    monkeypatch.setattr(fetch, limit, 3)
    assert "limit on fetching" in refusal(remote.verifier().verify, remote.member.rsc()).message
    assert remote.connections == 3


@pytest.fixture
def https(remote, tmp_path, monkeypatch):
    """Serves the anchor, well or badly as the path says. Gives a verifier for a path."""
    key, certificate = tmp_path / "tls.key", tmp_path / "tls.pem"
    made = "req -x509 -newkey rsa:2048 -nodes -subj /CN=test -addext subjectAltName=IP:127.0.0.1"
    tool("openssl", *made.split(), "-keyout", key, "-out", certificate)
    monkeypatch.setenv("SSL_CERT_FILE", str(certificate))
    done = threading.Event()

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            der = lab.Ca("other").der if self.path == "/other" else remote.anchor.der
            self.send_response(302 if self.path == "/redirect" else 200)
            self.send_header("Location", "/good")
            self.send_header("Content-Length", str(10**9 if self.path == "/huge" else len(der)))
            self.end_headers()
            with contextlib.suppress(OSError):
                while self.path == "/drip" and not done.wait(0.05):
                    self.wfile.write(b"0")
                self.wfile.write(der[:100] if self.path == "/cut" else der)

    server = http.server.ThreadingHTTPServer(("127.0.0.1", 0), Handler)
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(certificate, key)
    server.socket = context.wrap_socket(server.socket, server_side=True)
    with serving(server) as port:
        yield lambda path, *more, host="127.0.0.1", **options: remote.verifier(
            remote.anchor.tal(*more, f"https://{host}:{port}/{path}"), **options
        )
        done.set()


def test_https_is_preferred_for_an_anchor(remote, https):
    assert https("good", remote.anchor.uri).verify(remote.member.rsc())
    assert remote.requested() == NEEDED[1:]


@pytest.mark.parametrize(
    ("path", "cause"),
    [
        ("cut", "cut short"),
        ("drip", "timed out"),
        ("huge", "larger than"),
        ("redirect", "status 302"),
        ("other", "key of the TAL"),
    ],
)
def test_https_trouble_is_named_and_the_next_uri_is_tried(remote, https, path, cause):
    assert cause in refusal(https(path, timeout=2).verify, remote.anchor.rsc()).message
    assert https(path, remote.anchor.uri, timeout=2).verify(remote.anchor.rsc())


def test_tls_is_verified(remote, https, monkeypatch):
    monkeypatch.setattr(transports, "_resolve", lambda *_: ["127.0.0.1"])
    assert "Hostname mismatch" in refusal(https("good", host="localhost").verify, remote.anchor.rsc()).message
    monkeypatch.delenv("SSL_CERT_FILE")
    assert "CERTIFICATE_VERIFY_FAILED" in refusal(https("good").verify, remote.anchor.rsc()).message


# Pure functions: no connection is made below this line.

SPECIAL = """0.0.0.0 10.1.2.3 100.64.0.1 127.0.0.2 169.254.1.1 172.31.0.1
192.0.0.9 192.0.2.1 192.168.1.1 198.18.0.1 224.0.0.1 255.255.255.255"""


@pytest.mark.parametrize(("address", "public"), [(a, False) for a in SPECIAL.split()] + [("193.0.0.1", True)])
def test_the_address_guard_sees_through_ipv6_wrappings(address, public):
    sixtofour = ipaddress.IPv6Address(0x2002 << 112 | int(ipaddress.IPv4Address(address)) << 80)
    for form in address, f"::ffff:{address}", f"64:ff9b::{address}", str(sixtofour):
        assert transports.is_public(form) is public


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
    assert [address for address in special if transports.is_public(address)] == []
    assert transports.is_public("2a00::1")


@pytest.mark.parametrize(
    "uri", ["-oProxy/m/f", "user@host/m/f", "host:0/m/f", "host:99999/m/f", "host/-e/f", "host/module", "ho%73t/m/f"]
)
def test_a_doubtful_target_is_refused(uri):
    with pytest.raises(transports.DownloadError):
        transports.target_of(f"rsync://{uri}")
