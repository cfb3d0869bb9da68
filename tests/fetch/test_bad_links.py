"""Slow, stalling and crowded servers, with the times scaled down, and the advice for each."""

# ruff: noqa: F811

import errno
import fcntl
import itertools
import os
import shutil
import socket
import time
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import ExitStack

import pytest

from rpkicms.fetch import rsync, transports
from rpkicms.fetch.addresses import FailureKind, TransferError
from rpkicms.fetch.attempts import Attempts
from rpkicms.fetch.lanes import Lane
from rpkicms.support import atomic
from vectors import lab

from ..support import needs, run
from .servers import RsyncServer, black_hole, names  # noqa: F401
from .test_downloads import (  # noqa: F401
    ANCHOR,
    FILES,
    HOST,
    _short_pauses,
    daemon,
    downloads_in,
    fetch,
    folder,
    get,
    server,
    web,
)
from .test_fetch import failures, remote  # noqa: F401

pytestmark = needs(shutil.which("rsync"), "rsync")


@pytest.fixture
def twins(daemon, names, tmp_path):
    """Three more addresses of the daemon's host. They come before its own."""
    addresses = ["127.0.0.2", "127.0.0.3", "127.0.0.4"]
    names[HOST] = [*addresses, daemon.address]
    with ExitStack() as stack:
        where = {"root": daemon.root, "port": daemon.port}
        yield [stack.enter_context(RsyncServer(tmp_path / one, address=one, **where)) for one in addresses]


def serve(server, name, data):
    if isinstance(server, RsyncServer):
        lab.write(server.root / name, data)
    else:
        server.files[name] = data


@pytest.mark.parametrize(("timeouts", "comes"), [(10, True), (1, False)])
def test_a_transfer_that_flows_may_outlast_the_timeout_but_not_for_ever(server, get, monkeypatch, timeouts, comes):
    monkeypatch.setattr(transports, "TIMEOUTS_OF_PATIENCE", timeouts)
    data, server.bytes_a_second = os.urandom(450_000), 100_000
    serve(server, "large.mft", data)
    got = get(server.uri("large.mft"), timeout=1.5)
    assert (got.data, got.problem, server.connections) == (data, "", 1) if comes else "timed out" in got.problem


def test_a_trickle_gets_no_more_time(server, get):
    data, server.bytes_a_second = os.urandom(3000), 1000
    serve(server, "small.mft", data)
    assert get(server.uri("small.mft"), timeout=2).problem == "the transfer timed out"


@pytest.mark.parametrize("said", [b"Content-Ty", b"\r\n", b"\r\nhalf", b"Content-Length: 8\r\n\r\nhalf"])
def test_an_https_response_that_is_cut_is_no_file(web, get, said):
    web.trouble = b"HTTP/1.1 200 OK\r\n" + said
    assert get(web.uri("ta.cer"))[:2] == (None, "the connection was cut short")


@pytest.mark.parametrize(("chunks", "data"), [(b"6\r\nanchor\r\n", b"anchor"), (b"", b"")])
def test_a_chunked_response_is_whole_without_a_close_notify(web, get, chunks, data):
    web.trouble = b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n" + chunks + b"0\r\n\r\n"
    assert get(web.uri("ta.cer"))[:2] == (data, "")


def test_a_host_that_is_slow_to_greet_at_every_address_is_waited_for(daemon, twins, get):
    for one in daemon, *twins:
        one.greets_after = 3
    assert get(daemon.uri("ta.cer", HOST), timeout=5) == ANCHOR
    assert (twins[0].connections, twins[0].requested, twins[1].connections) == (1, ["ta.cer"], 1)


@pytest.mark.parametrize("trouble", ["freeze", "cut"])
def test_an_address_that_answers_and_then_fails_gives_way_and_is_tried_last_next_time(daemon, twins, folder, trouble):
    twins[0].trouble = trouble
    for wanted in list(FILES)[:2], list(FILES)[2:]:
        got = fetch(folder, [daemon.uri(name, HOST) for name in wanted], timeout=3)
        assert [one.data for one in got] == [FILES[name] for name in wanted]
    assert (twins[0].connections, twins[1].connections) == (1, 2)


def test_a_stall_is_the_servers_once_every_address_has_had_the_whole_time(daemon, twins, names, folder):
    names[HOST] = [daemon.address, twins[0].address]
    daemon.trouble = twins[0].trouble = "freeze"
    failure = downloads_in(folder, timeout=2).get(daemon.uri("ca/ca.mft", HOST))
    assert str(failure) == "the server fell silent during the transfer (at 127.0.0.2)" and failure.kind.is_the_servers
    assert (daemon.connections, twins[0].connections) == (1, 1)


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("trouble", ["freeze", "cut", "busy", "down", "denied", "stall"])
def test_no_trouble_at_one_address_keeps_out_another_that_is_slow_to_greet(
    daemon, twins, names, get, monkeypatch, trouble, order
):
    monkeypatch.setattr(transports, "LATER_PAUSES", itertools.repeat(0.1))
    names[HOST], twins[0].trouble, daemon.greets_after = [twins[0].address, daemon.address][::order], trouble, 0.8
    assert get(daemon.uri("ca/ca.mft", HOST), timeout=2.5).data == FILES["ca/ca.mft"]


def test_a_failure_is_not_the_servers_while_another_address_may_be_busy_with_us(daemon, twins, names, folder):
    names[HOST], twins[0].trouble, daemon.trouble = [twins[0].address, daemon.address], "down", "cut"
    assert not downloads_in(folder).get(daemon.uri("ca/ca.mft", HOST)).kind.is_the_servers


@pytest.mark.parametrize("kind", list(FailureKind)[2:-1], ids=lambda kind: kind.name)
@pytest.mark.parametrize("other", ["sound", "ours"])
def test_no_failed_transfer_speaks_for_another_address(daemon, twins, names, folder, monkeypatch, kind, other):
    names[HOST], download_from = [twins[0].address, daemon.address], transports._download_from

    def failing(request, connection, *rest):
        if connection.server.startswith(twins[0].address):
            return [TransferError("the first", kind)]
        return download_from(request, connection, *rest) if other == "sound" else [TransferError("the second")]

    monkeypatch.setattr(transports, "_download_from", failing)
    for _ in range(2):
        got = downloads_in(folder, since=time.time_ns()).get(daemon.uri("ta.cer", HOST))
        assert got.der == FILES["ta.cer"] if other == "sound" else not got.kind.is_the_servers
        names[HOST].reverse()


def test_a_refusal_at_one_address_does_not_hide_that_we_may_have_crowded_another(
    daemon, twins, names, folder, monkeypatch
):
    names[HOST], twins[0].trouble, daemon.trouble = [twins[0].address, daemon.address], "denied", "down"

    def crowded_once(_):
        daemon.trouble = None
        return True

    monkeypatch.setattr(Lane, "overlapped_our_transfers", crowded_once)
    assert downloads_in(folder).get(daemon.uri("ta.cer", HOST)).der == FILES["ta.cer"]


def test_an_address_that_our_own_limit_keeps_waiting_is_tried_before_the_host_counts_as_silent(
    daemon, names, get, folder
):
    names[HOST] = ["127.0.0.2", daemon.address]
    folder.mkdir(parents=True)
    with black_hole("127.0.0.2", daemon.port), ThreadPoolExecutor(1) as thread:
        with Attempts(folder, "").trying(f"queue {daemon.address} {daemon.port}"):
            got = thread.submit(get, daemon.uri("ta.cer", HOST), timeout=2)
            assert not wait([got], 3).done
        assert got.result() == ANCHOR


def test_a_full_server_is_asked_again_until_the_timeout_and_no_other_is(daemon, get, monkeypatch):
    monkeypatch.setattr(transports, "LATER_PAUSES", itertools.repeat(0.01))
    daemon.troubles = ["busy"] * 20
    assert get(daemon.uri("ta.cer")) == ANCHOR
    daemon.trouble = "down"
    assert get(daemon.uri("ca/ca.crl")).data is None and daemon.connections == 21 + 1 + len(transports.RETRY_PAUSES)
    daemon.trouble = "busy"
    assert "max connections" in get(daemon.uri("ca/ca.crl"), timeout=2).problem


@pytest.mark.parametrize("lagging", ["member", "anchor"])
def test_one_node_that_lags_behind_a_load_balancer_costs_no_freshness(remote, tmp_path, lagging):
    current, server = remote.server.root, remote.server
    old = shutil.copytree(current, tmp_path / "old")
    getattr(remote, lagging).number += 1
    remote.publish()
    der = remote.member.rsc()
    assert remote.verifier().verify(der)
    server.connections, server.before = 0, lambda number: setattr(server, "root", old if number == 1 else current)
    assert not failures(remote.verifier(require="fresh").verify(der)) and server.connections == 2


def failing_with(number):
    def call(*_, **__):
        raise OSError(number, os.strerror(number))

    return call


@pytest.mark.parametrize("is_stored", [False, True])
@pytest.mark.parametrize(
    ("trouble", "words"),
    [
        ("no connection", ["firewall", "port 873", "--fetch-proxy", "--cache"]),
        ("no address", ["look up outside names", "--fetch-proxy"]),
        ("no anchor", ["Try try again later"]),
        ("no rsync", ["install rsync"]),
        ("full disk", ["No space left", "--fetch-cache"]),
        ("disk full for rsync", ["No space left", "--fetch-cache"]),
        ("no locks", ["No locks", "--fetch-cache"]),
        ("deleted", ["fetch cache cannot be used", "on this machine"]),
        ("slow", ["--fetch-timeout"]),
        ("moved", ["moved", "validator's cache with --cache"]),
    ],
)
def test_the_advice_goes_by_whose_trouble_it_is(remote, tmp_path, monkeypatch, trouble, words, is_stored):
    command = "verify", lab.write(tmp_path / "a.sig", remote.member.rsc()), "--tal", remote.tal, "--require", "fresh"
    command += "--fetch", "--fetch-allow-private", "--fetch-timeout", "1.5" if trouble == "slow" else "30"
    if is_stored:
        assert run(*command[:-2]).status == 0
    if trouble == "no connection":
        remote.server.__exit__()
    elif trouble == "no address":
        monkeypatch.setattr(socket, "getaddrinfo", failing_with(socket.EAI_NONAME))
    elif trouble == "no anchor":
        (remote.server.root / "ta.cer").unlink()
    elif trouble == "no rsync":
        monkeypatch.setenv("PATH", str(tmp_path))
    elif trouble == "full disk":
        monkeypatch.setattr(atomic, "write", failing_with(errno.ENOSPC))
    elif trouble == "disk full for rsync":
        said, failed = (
            'rsync: [receiver] write failed on "ca.mft": No space left on device (28)',
            rsync._error_after_paths,
        )
        monkeypatch.setattr(rsync, "_has_come", lambda _: False)
        monkeypatch.setattr(rsync, "_error_after_paths", lambda relay, *_: failed(relay, 11, said))
    elif trouble == "no locks":
        monkeypatch.setattr(fcntl, "flock", failing_with(errno.ENOLCK))
    elif trouble == "deleted":
        listen = rsync._listen
        monkeypatch.setattr(rsync, "_listen", lambda: shutil.rmtree(tmp_path / "xdg/rpkicms/v1/downloads") or listen())
    elif trouble == "slow":
        remote.server.bytes_a_second = 400
    else:
        (remote.server.root / "ta/member.cer").unlink()
    said = " ".join(run(*command).out.split())
    assert "UNDETERMINED" in said and all(word in said for word in words)
    assert trouble == "no anchor" or "whoever runs" not in said
