"""Downloads from a real rsync daemon, an HTTPS server and a proxy, all on loopback."""

# ruff: noqa: F811

import contextlib
import errno
import logging
import multiprocessing
import os
import shutil
import socket
import struct
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from hashlib import sha256
from types import SimpleNamespace
from typing import NamedTuple

import pytest

from rpkicms import Fetch
from rpkicms.fetch import addresses, attempts, http, race, rounds, rsync, sources, transports
from rpkicms.fetch.addresses import UnaskedError
from rpkicms.fetch.attempts import Attempts
from rpkicms.fetch.budgets import Budget
from rpkicms.fetch.downloads import Downloads
from rpkicms.fetch.lanes import LANES
from rpkicms.fetch.stored import FetchCache
from rpkicms.repository.files import File
from rpkicms.rules import limits
from rpkicms.support import atomic
from vectors import lab

from ..support import needs
from .servers import Clock, HttpsServer, ProxyServer, RsyncServer, black_hole, names  # noqa: F401

pytestmark = needs(shutil.which("rsync"), "rsync")


class Download(NamedTuple):
    data: bytes | None
    problem: str = ""
    is_unasked: bool = False


FILES = {"ca/ca.mft": b"manifest" * 200, "ca/ca.crl": b"crl", "ca/child/ca.crl": b"child's", "ta.cer": b"anchor"}
ANCHOR = Download(b"anchor")
HOST = "repo.example"
SHORT = 0.2  # This timeout is only for a wait that is meant to run out.
LONG = 300  # This timeout is never meant to run out, even when several addresses share it.
REAL_PAUSES = transports.RETRY_PAUSES


def downloads_in(folder, since=0, verifier=b"one", **options):
    settings = Fetch(**{"directory": folder.parent.parent, "allow_private": True, **options})
    FetchCache(settings).open()
    return Downloads(FetchCache(settings), settings, sources.Asker(verifier, since, run_began=0))


def outcomes(layer, uris):
    layer.fetch(uris)
    return [
        Download(one.der) if isinstance(one, File) else Download(None, str(one), isinstance(one, UnaskedError))
        for one in map(layer.get, uris)
    ]


def fetch(folder, uris, **options):
    return outcomes(downloads_in(folder, **options), uris)


@pytest.fixture(autouse=True)
def _short_pauses(monkeypatch):
    monkeypatch.setattr(transports, "RETRY_PAUSES", (0.01,) * 3)
    monkeypatch.setattr(sources, "PAUSE_SECONDS", 0.01)


@pytest.fixture
def folder(tmp_path):
    return tmp_path / "v1" / "downloads"


@pytest.fixture
def get(folder):
    """One URI, by a new Downloads, so that all that is remembered comes from the disk."""
    return lambda uri, **options: fetch(folder, [uri], **options)[0]


@pytest.fixture
def daemon(tmp_path, names):
    names[HOST] = ["127.0.0.1"]
    with RsyncServer(tmp_path / "rsync") as server:
        for name, data in FILES.items():
            (server.root / name).parent.mkdir(parents=True, exist_ok=True)
            (server.root / name).write_bytes(data)
        yield server


@pytest.fixture
def web(tmp_path, monkeypatch, names):
    names[HOST] = ["127.0.0.1"]
    with HttpsServer(tmp_path / "https") as server:
        monkeypatch.setenv("SSL_CERT_FILE", str(server.certificate))
        server.files.update(FILES)
        yield server


@pytest.fixture(params=["daemon", "web"])
def server(request):
    return request.getfixturevalue(request.param)


@pytest.fixture
def proxy(server, monkeypatch):
    with ProxyServer(server) as proxy:
        monkeypatch.setenv("RSYNC_PROXY", proxy.setting)
        monkeypatch.setenv("https_proxy", f"http://{proxy.setting}/")
        yield proxy


@pytest.fixture
def later(monkeypatch):
    """Sets the wall clock."""
    return lambda moment: monkeypatch.setattr(time, "time", lambda: moment)


def test_the_files_of_a_module_come_in_one_connection_and_only_once(daemon, web, folder, caplog):
    caplog.set_level(logging.INFO, "rpkicms.fetch")
    uris = [web.uri("ta.cer"), *map(daemon.uri, FILES), daemon.uri("ca//ca.crl")]
    for _ in range(2):
        assert fetch(folder, uris) == [Download(data) for data in (b"anchor", *FILES.values(), b"crl")]
    assert (daemon.connections, daemon.requested, web.requested) == (1, list(FILES), ["ta.cer"])
    assert [record.msg for record in caplog.records] == ["fetching %s"] * 2
    assert fetch(folder, uris[1:2], since=time.time_ns())[0].data and daemon.connections == 2


@pytest.mark.parametrize(("count", "connections"), [(500, 1), (501, 2)])
def test_hundreds_of_files_come_together(daemon, folder, count, connections):
    for number in range(count):
        (daemon.root / f"{number}.cer").write_text(str(number))
    got = fetch(folder, [daemon.uri(f"{number}.cer") for number in range(count)])
    assert [int(one.data) for one in got] == list(range(count)) and daemon.connections == connections


@pytest.mark.parametrize("good", [["ta.cer"], list(FILES)])
def test_a_missing_irregular_or_large_file_fails_only_itself(daemon, folder, monkeypatch, good):
    monkeypatch.setattr(limits, "REPOSITORY_FILE_BYTES", 10_000)
    (daemon.root / "link").symlink_to("ta.cer")
    (daemon.root / "large").write_bytes(bytes(10_001))
    os.mkfifo(daemon.root / "pipe")
    got = fetch(folder, [*map(daemon.uri, ["link", "large", "pipe", "ca", "ca/gone", "no/such", "x" * 300, *good])])
    assert {one.problem for one in got[:4]} == {"it is not a regular file of at most 10,000 bytes"}
    assert {one.problem for one in got[4:6]} == {"the rsync server said: No such file or directory"}
    assert [one.data for one in got] == [None] * 7 + [FILES[name] for name in good]
    assert daemon.connections == 2, "only the file of which the server said nothing is asked for alone"


def test_the_bytes_of_one_connection_are_bounded(daemon, get, monkeypatch):
    monkeypatch.setattr(rsync, "BYTES_FOR_A_CONNECTION", 1000)
    assert "over 1,000 bytes" in get(daemon.uri("ca/ca.mft")).problem
    assert get(daemon.uri("ta.cer")) == ANCHOR


@pytest.mark.parametrize(
    "name", ["ca/*.crl", "t?.cer", "$(touch_x)", "a;b", "`x`", "a\\b", "../ta.cer", "a b", "a/" * 900 + "x"]
)
def test_a_uri_that_means_something_to_rsync_or_a_shell_is_not_fetched(daemon, get, name):
    got = get(daemon.uri(name))
    assert got.data is None and "plain" in got.problem and daemon.connections == 0


def test_the_environment_cannot_redirect_rsync(daemon, get, monkeypatch, tmp_path):
    monkeypatch.setenv("RSYNC_CONNECT_PROG", f"touch {tmp_path}/ran")
    assert get(daemon.uri("ta.cer"), proxy=True) == ANCHOR
    assert not (tmp_path / "ran").exists()


def test_a_missing_rsync_is_named(daemon, get, monkeypatch, tmp_path):
    daemon.trouble = "stall"
    monkeypatch.setenv("PATH", str(tmp_path / "empty"))
    got = get(daemon.uri("ta.cer"))
    assert "rsync cannot be run" in got.problem and got.is_unasked


def test_a_private_address_is_refused_whatever_was_fetched_before(server, get):
    for host in None, HOST:
        assert get(server.uri("ta.cer", host)) == ANCHOR
        assert "127.0.0.1 is not a public address" in get(server.uri("ta.cer", host), allow_private=False).problem
    assert server.connections == 2


def test_the_name_is_looked_up_once_however_often_we_connect(server, get, names):
    server.troubles, server.before = ["down"], lambda _: names.clear()
    assert get(server.uri("ta.cer", HOST)) == ANCHOR


# Retries


def test_two_seconds_of_refusal_cost_nothing(daemon, get, monkeypatch):
    monkeypatch.setattr(transports, "RETRY_PAUSES", REAL_PAUSES)
    until = time.monotonic() + 2
    daemon.before = lambda _: setattr(daemon, "trouble", "busy" if time.monotonic() < until else None)
    assert get(daemon.uri("ta.cer")) == ANCHOR


@pytest.mark.parametrize(
    ("server", "troubles"),
    [
        ("daemon", ["busy", "down", "reset"]),
        ("daemon", ["down"]),
        ("web", [429, 503, "cut"]),
        ("web", ["reset", "down"]),
    ],
    indirect=["server"],
)
def test_passing_failures_are_retried(server, troubles, get, caplog):
    caplog.set_level(logging.INFO, "rpkicms.fetch")
    server.troubles = list(troubles)
    assert get(server.uri("ca/ca.mft")).data == FILES["ca/ca.mft"]
    assert server.connections == len(troubles) + 1
    assert sum(message.startswith("retrying") for message in caplog.messages) == len(troubles)


def test_a_transfer_that_is_cut_is_tried_again(daemon, get):
    daemon.troubles = ["cut"]
    assert get(daemon.uri("ca/ca.mft")).data == FILES["ca/ca.mft"] and daemon.connections == 2


def test_a_name_may_begin_with_a_dash(daemon, folder):
    (daemon.root / "-e").write_bytes(b"dash")
    assert fetch(folder, [daemon.uri("-e"), daemon.uri("ta.cer")]) == [Download(b"dash"), ANCHOR]
    assert daemon.connections == 1


def test_a_passing_failure_is_remembered_for_its_module_but_not_for_long(daemon, get, later):
    later(time.time())  # The clock stands still, so that the failure cannot expire early.
    daemon.trouble = "busy"
    failed = get(daemon.uri("ta.cer"))
    assert failed.problem == "the rsync server said: max connections (-1) reached -- try again later"
    assert get(daemon.uri("ca/ca.crl")) == failed and daemon.connections == 4
    later(time.time() + sources.PASSING_SECONDS)
    failed = get(daemon.uri("ta.cer"))
    assert failed.data is None and daemon.connections == 5
    daemon.trouble = None
    later(time.time() + sources.PASSING_SECONDS)
    assert get(daemon.uri("ta.cer")) == ANCHOR


@pytest.mark.parametrize(
    ("server", "trouble", "change", "cause"),
    [
        ("daemon", None, ("ta.cer", "gone"), "No such file"),
        ("daemon", None, ("/repo/", "/other/"), "Unknown module 'other'"),
        ("daemon", "denied", ("", ""), "auth failed"),
        ("web", None, ("ta.cer", "gone"), "status 404"),
        ("web", 302, ("", ""), "status 302"),
    ],
    indirect=["server"],
)
def test_a_lasting_failure_is_not_retried_until_it_expires(server, trouble, change, cause, get, later):
    server.trouble, uri = trouble, server.uri("ta.cer").replace(*change)
    later(time.time())
    failed = get(uri)
    assert failed.data is None and cause in failed.problem
    later(time.time() + sources.LASTING_SECONDS - 1)
    assert get(uri) == failed and server.connections == 1
    later(time.time() + 1)
    assert cause in get(uri).problem and server.connections == 2


def test_a_file_that_is_announced_as_too_large_is_not_read(web, get):
    web.trouble = "huge"
    assert "larger than" in get(web.uri("ta.cer")).problem and web.connections == 1


def test_tls_is_verified(web, get, monkeypatch, names):
    names["other.example"] = ["127.0.0.1"]
    assert "Hostname mismatch" in get(web.uri("ta.cer", "other.example")).problem
    monkeypatch.delenv("SSL_CERT_FILE")
    assert "CERTIFICATE_VERIFY_FAILED" in get(web.uri("ta.cer")).problem and web.connections == 2


def test_a_slow_transfer_ends_but_is_not_held_against_the_host(server, get, monkeypatch):
    clock, read_body = Clock(server, monkeypatch), http._read_body

    def run_out_of_time_in_the_body(*arguments):
        server.silent.set()
        return read_body(*arguments)

    server.troubles = ["drip"]
    with monkeypatch.context() as patch:
        patch.setattr(clock, "seconds_for_a_poll", LONG / 20)
        patch.setattr(http, "_read_body", run_out_of_time_in_the_body)
        assert get(server.uri("ca/ca.mft"), timeout=LONG).problem == "the transfer timed out"
    assert get(server.uri("ta.cer"), timeout=LONG) == ANCHOR


@pytest.mark.parametrize("trouble", ["stall", "drip"])
def test_a_fetch_ends_by_the_real_clock_too(server, get, trouble):
    server.trouble = trouble
    assert get(server.uri("ca/ca.mft"), timeout=SHORT).data is None


@pytest.mark.parametrize(("trouble", "is_the_servers"), [("freeze", True), ("cut", True), ("drip", False)])
def test_a_transfer_that_stops_is_the_servers_failure_but_one_that_is_slow_meets_our_limit(
    daemon, folder, trouble, is_the_servers
):
    daemon.trouble = trouble
    assert downloads_in(folder, timeout=2).get(daemon.uri("ca/ca.mft")).kind.is_the_servers == is_the_servers


def test_an_answer_that_is_forgotten_is_asked_for_again_but_a_failure_is_not(daemon, folder):
    daemon.before = lambda number: [(daemon.root / name).write_text(str(number)) for name in FILES]
    uris, layer = [*map(daemon.uri, [*FILES, "new.cer"])], downloads_in(folder)
    denied = daemon.uri("a.cer").replace("/repo/", "/other/")
    assert [one.data for one in outcomes(layer, uris)] == [b"1"] * 4 + [None]
    failed = outcomes(layer, [denied])
    lab.write(daemon.root / "new.cer", b"new")
    layer.forget_answers([*uris[1:], denied])
    assert [one.data for one in outcomes(layer, uris)] == [b"1", b"3", b"3", b"3", b"new"]
    assert outcomes(layer, [denied]) == failed and daemon.connections == 3


def test_only_what_has_changed_in_a_stored_file_is_sent_whatever_its_size_and_time(daemon, folder):
    old = os.urandom(500_000)
    new = old[:1000] + b"changed" + old[1007:]
    served = lab.write(daemon.root / "ca/big.mft", new)
    stored = lab.write(folder.parent / "repository" / f"127.0.0.1:{daemon.port}" / "repo/ca/big.mft", old)
    os.utime(stored, ns=(0, served.stat().st_mtime_ns))
    daemon.traps = True  # so that the bytes are counted
    assert fetch(folder, [daemon.uri("ca/big.mft")]) == [Download(new)] and daemon.bytes_sent < len(new) / 20
    assert stored.read_bytes() == old
    for change in lambda: os.utime(served, (0, rsync._BASIS_TIME)), served.unlink:
        change()
        assert fetch(folder, [daemon.uri("ca/big.mft")], since=time.time_ns())[0].data is None


# Sets that go wrong


def many_files(daemon, count, suffix=".cer"):
    return [daemon.uri(lab.write(daemon.root / f"{number}{suffix}", b"%d" % number).name) for number in range(count)]


@pytest.mark.parametrize("trap", ["trap-cut", "trap-drip", "huge"])
def test_a_path_that_spoils_its_connection_fails_only_itself(daemon, folder, monkeypatch, trap):
    monkeypatch.setattr(rsync, "BYTES_FOR_A_CONNECTION", 100_000)
    lab.write(daemon.root / trap, os.urandom(200_000))
    daemon.traps, uris = True, many_files(daemon, 20)
    *sound, junk = fetch(folder, [*uris, daemon.uri(trap)], timeout=2 if trap == "trap-drip" else LONG)
    assert sound == [Download(b"%d" % number) for number in range(20)]
    assert junk.data is None and not junk.is_unasked


def test_a_round_in_which_nothing_comes_is_given_up_and_counts_against_nobody(daemon, folder, monkeypatch):
    uris = many_files(daemon, 256, ".trap-cut")
    daemon.traps = True
    monkeypatch.setattr(rounds, "time", SimpleNamespace(monotonic=lambda: 11 * LONG if daemon.connections > 12 else 1))
    got = fetch(folder, uris, timeout=LONG)
    assert daemon.connections < 30 and all(one.is_unasked for one in got)
    daemon.traps = False
    assert all(one.data for one in fetch(folder, uris, timeout=LONG))


@pytest.mark.parametrize("spelled", ["127.0.0.1", "[::ffff:127.0.0.1]", "through a proxy"])
def test_a_server_that_is_busy_with_our_own_transfer_has_not_failed(daemon, folder, spelled, monkeypatch):
    daemon.traps, daemon.most_connections = True, 1
    lab.write(daemon.root / "trap-drip", b"slow")
    with ThreadPoolExecutor(1) as thread, ProxyServer(daemon) as proxy:
        monkeypatch.setenv("RSYNC_PROXY", proxy.setting)
        host = "alias.example" if "proxy" in spelled else spelled
        junk = thread.submit(fetch, folder, [daemon.uri("trap-drip", host)], timeout=2, proxy="proxy" in spelled)
        while not daemon.requested and not junk.done():
            time.sleep(0.01)
        assert fetch(folder, [daemon.uri("ta.cer", HOST)], timeout=LONG) == [ANCHOR]
    assert daemon.connections > 1 + len(transports.RETRY_PAUSES) + 1, "it was refused until the retries had run out"


def test_a_server_gets_eight_connections_at_a_time_under_any_name(daemon, folder, names, monkeypatch):
    monkeypatch.setattr(rounds, "FILES_FOR_A_CONNECTION", 1)
    uris = many_files(daemon, 12)
    names |= {f"alias{number}.example": ["127.0.0.1"] for number in range(3)}
    download_from, open_now, most = transports._download_from, set(), []

    def counting(request, *rest):
        open_now.add(id(request))
        most.append(len(open_now))
        time.sleep(0.2)
        try:
            return download_from(request, *rest)
        finally:
            open_now.remove(id(request))

    monkeypatch.setattr(transports, "_download_from", counting)
    with ThreadPoolExecutor(3) as pool:
        sets = [[uri.replace("127.0.0.1", f"alias{number}.example") for uri in uris] for number in range(3)]
        assert all(one.data for got in pool.map(lambda some: fetch(folder, some), sets) for one in got)
    assert 1 < max(most) <= LANES


def test_a_silent_server_holds_up_no_other_and_an_interruption_notes_nothing(daemon, folder, tmp_path):
    with RsyncServer(tmp_path / "silent", root=daemon.root) as silent:
        silent.trouble, layer = "stall", downloads_in(folder, timeout=LONG)
        asked = iter(FILES)

        def one_after_another():
            if not layer.has_ended(silent.uri("ta.cer")) and (name := next(asked, None)):
                return layer.ask([daemon.uri(name)], Budget())
            assert silent.silent.wait(LONG)
            raise KeyboardInterrupt

        layer.ask([silent.uri("ta.cer")], Budget())
        one_after_another()
        with pytest.raises(KeyboardInterrupt):
            layer.wait(one_after_another)
        assert daemon.requested == list(FILES)
        silent.trouble = None
        assert outcomes(layer, [silent.uri("ta.cer")]) == [ANCHOR]


# Silent hosts and dead addresses


@pytest.mark.parametrize(
    ("server", "trouble"),
    [("daemon", "stall"), ("web", "stall"), ("web", "mute")],
    indirect=["server"],
)
def test_a_silent_host_costs_one_timeout(server, trouble, get, later, monkeypatch):
    Clock(server, monkeypatch)
    server.trouble = trouble
    failed = get(server.uri("ca/ca.mft"), timeout=LONG)
    assert "no answer from the host" in failed.problem
    server.trouble = None
    assert get(server.uri("ta.cer"), timeout=LONG, since=time.time_ns()) == failed and server.connections == 1
    later(time.time() + sources.SILENT_SECONDS)
    assert get(server.uri("ta.cer"), timeout=LONG) == ANCHOR


@pytest.mark.parametrize("trouble", ["stall", "busy", "denied", "gone"])
def test_a_failure_counts_only_for_the_verifier_that_saw_it(daemon, trouble, get, monkeypatch):
    Clock(daemon, monkeypatch)
    daemon.trouble = trouble
    (daemon.root / "ta.cer").unlink()
    assert get(daemon.uri("ta.cer"), timeout=LONG).data is None
    daemon.trouble = None
    lab.write(daemon.root / "ta.cer", b"anchor")
    assert get(daemon.uri("ta.cer"), timeout=LONG).data is None
    assert get(daemon.uri("ta.cer"), timeout=LONG, verifier=b"another") == ANCHOR


def shorten_the_wait_for(port, patch=setattr):
    """Gives a short timeout to one port, where nothing will ever answer. A failure is slow to be noted."""
    download_from, write_failure = transports._download_from, sources.Downloader._write_failure

    def shortened(request, connection, proxy, pace):
        pace.deadline = time.monotonic() + 5 * SHORT if request.targets[0].port == port else pace.deadline
        return download_from(request, connection, proxy, pace)

    patch(transports, "_download_from", shortened)
    patch(sources.Downloader, "_write_failure", lambda *arguments: time.sleep(SHORT) or write_failure(*arguments))


@pytest.mark.parametrize("kind", ["threads", "processes"])
def test_workers_share_what_they_fetch_and_what_is_silent(daemon, folder, tmp_path, kind, monkeypatch):
    order = list(FILES)
    with RsyncServer(tmp_path / "silent") as silent:
        silent.trouble, where = "stall", (silent.port,)
        if kind == "threads":
            shorten_the_wait_for(*where, patch=monkeypatch.setattr)
            pool = ThreadPoolExecutor(3 * LANES)
        else:
            pool = ProcessPoolExecutor(2, multiprocessing.get_context("spawn"), shorten_the_wait_for, where)
        with pool:
            jobs = [pool.submit(fetch, folder, [silent.uri(f"{n}/a.cer")]) for n in range(3 * LANES)]
            assert len({job.result()[0] for job in jobs}) == 1
            assert silent.silent.wait(LONG) and silent.connections <= LANES
            sets = [order[:2], order[::-1], order[1:], order, order[2::-1]]
            jobs = [pool.submit(fetch, folder, [*map(daemon.uri, one)]) for one in sets]
            fetched = [[one.data for one in job.result()] for job in jobs]
            assert fetched == [[FILES[name] for name in one] for one in sets]
    assert sorted(daemon.requested) == sorted(FILES)


@pytest.mark.parametrize("how", ["refuses", "black hole", "stall"])
def test_a_dead_address_is_passed_over_and_remembered(server, how, get, names, tmp_path, caplog):
    caplog.set_level(logging.DEBUG, "rpkicms.fetch")
    names[HOST] = ["127.0.0.2", "127.0.0.1"]
    with contextlib.ExitStack() as stack:
        if how == "black hole":
            stack.enter_context(black_hole("127.0.0.2", server.port))
        elif how == "stall":
            stack.enter_context(RsyncServer(tmp_path, address="127.0.0.2", port=server.port)).trouble = how
        assert get(server.uri("ta.cer", HOST), timeout=3) == ANCHOR
        assert caplog.messages[0] == "connecting to 127.0.0.2"
        caplog.clear()
        assert get(server.uri("ca/ca.crl", HOST), timeout=3).data == b"crl"
    assert caplog.messages[0] == "connecting to 127.0.0.1"


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize(("trouble", "cause"), [("busy", "max connections"), ("denied", "auth failed")])
def test_a_servers_answer_beats_a_refused_address(daemon, get, names, order, trouble, cause):
    names[HOST], daemon.trouble = ["127.0.0.1", "127.0.0.2"][::order], trouble
    assert cause in get(daemon.uri("ta.cer", HOST), timeout=LONG).problem


def test_a_refused_connection_or_unknown_name_is_not_retried(daemon, get, caplog):
    caplog.set_level(logging.DEBUG, "rpkicms.fetch")
    assert get(daemon.uri("ta.cer", "127.0.0.2")).problem == "the host cannot be reached: Connection refused"
    assert "unknown.example cannot be resolved" in get(daemon.uri("ta.cer", "unknown.example")).problem
    assert len(caplog.messages) == 1


def test_a_silent_resolver_costs_one_timeout(daemon, get, monkeypatch):
    asked, was_asked, done, resolve = [], threading.Event(), threading.Event(), addresses.resolve

    def never_answer(host, *_, **__):
        asked.append(host)
        was_asked.set()
        done.wait()
        return []

    monkeypatch.setattr(socket, "getaddrinfo", never_answer)
    monkeypatch.setattr(addresses, "resolve", lambda host, port, _, label: resolve(host, port, SHORT, label))
    problems = {get(daemon.uri(name, HOST)).problem for name in FILES}
    assert was_asked.wait(LONG)
    done.set()
    assert problems == {f"{HOST} cannot be resolved: it timed out"} and asked == [HOST]


# Proxies


def test_a_proxy_is_used_when_asked_for_even_if_only_it_knows_the_name(server, proxy, get):
    assert get(server.uri("ta.cer", HOST)) == ANCHOR and proxy.connections == 0
    proxy.troubles = [503, "reset"]
    assert get(server.uri("ta.cer", HOST), proxy=True) == ANCHOR
    assert proxy.requested == [f"{HOST}:{server.port}"] * 2


def test_behind_a_proxy_only_a_name_that_is_not_known_to_be_private_passes(server, proxy, get, names):
    for host in HOST, "127.0.0.1", "[::1]", "127.1", "127.0.0.1.", "localhost", "intranet", "db.internal":
        assert "is not a public" in get(server.uri("ta.cer", host), proxy=True, allow_private=False).problem
    assert proxy.connections == 0
    names.clear()
    assert get(server.uri("ta.cer", HOST), proxy=True, allow_private=False, since=time.time_ns()) == ANCHOR


def test_no_proxy_exempts_a_host(server, proxy, get, monkeypatch):
    monkeypatch.setenv("NO_PROXY", "other.test, .example")
    assert get(server.uri("ta.cer", HOST), proxy=True) == ANCHOR and proxy.connections == 0
    assert "PROXY" not in get(server.uri("gone", HOST)).problem


def test_a_failure_says_that_a_proxy_was_not_used(server, proxy, get):
    problem = get(server.uri("ta.cer", "127.0.0.2")).problem
    assert problem.endswith("_PROXY is set but was not used, and Fetch(proxy=True) uses it") and proxy.connections == 0


@pytest.mark.parametrize(
    ("form", "cause"),
    [
        ("http://me:secret%2F@{}", None),
        ("me:secret/@{}", None),
        ("me:secret@{}", "status 407"),
        ("socks5://me:secret@{}", "is not of the form"),
        ("http://me:secret", "is not of the form"),
        ("http://secret", "cannot be resolved"),
    ],
)
def test_a_proxys_password_is_sent_but_never_shown(server, proxy, get, folder, monkeypatch, caplog, form, cause):
    caplog.set_level(logging.INFO, "rpkicms.fetch")
    proxy.credentials = "me:secret/"
    for variable in "rsync_proxy", "https_proxy":
        monkeypatch.setenv(variable, form.format(proxy.setting))
    got = get(server.uri("ta.cer"), proxy=True)
    assert cause in got.problem and server.connections == 0 if cause else got == ANCHOR
    assert "secret" not in got.problem + caplog.text
    assert not any(b"secret" in path.read_bytes() for path in folder.iterdir())


def test_a_silent_proxy_costs_one_timeout_and_is_not_held_against_the_host(server, proxy, get, monkeypatch):
    tunnel = http.tunnel

    def with_a_short_timeout(connection, through, target, _):
        assert proxy.silent.wait(LONG)
        tunnel(connection, through, target, time.monotonic() + SHORT)

    monkeypatch.setattr(http, "tunnel", with_a_short_timeout)
    proxy.trouble = "stall"
    assert all("no answer" in get(server.uri(name), proxy=True).problem for name in FILES)
    assert proxy.connections == 1 and get(server.uri("ta.cer")) == ANCHOR


# Limits and the folder


def test_the_oldest_large_downloads_make_room_and_are_fetched_again_if_needed(web, folder, monkeypatch):
    monkeypatch.setattr(attempts, "BYTES_KEPT", 250_000)
    web.files = {str(number): os.urandom(100_000) for number in range(6)}
    assert [one.data for one in fetch(folder, [*map(web.uri, web.files)])] == list(web.files.values())
    assert sum(path.stat().st_size for path in folder.iterdir()) < 250_000


def test_earlier_formats_and_damaged_notes_are_ignored_and_old_ones_removed(web, folder, get):
    uri = web.uri("ta.cer")
    assert get(uri) == ANCHOR
    for path in folder.iterdir():
        path.write_bytes(path.read_bytes()[:-1])
    earlier = folder / sha256(f"True {uri}".encode()).hexdigest()
    earlier.write_bytes(struct.pack(">Q?", time.time_ns(), True) + b"earlier")
    assert get(uri) == ANCHOR and web.connections == 2
    os.utime(earlier, (0, 0))
    assert get(uri) == ANCHOR and not earlier.exists()


def test_a_fault_of_ours_counts_against_no_server(server, folder, get, monkeypatch):
    def failing(number):
        def call(*_, **__):
            raise OSError(number, os.strerror(number))

        return call

    for owner, name, number in (
        (atomic, "write", errno.ENOSPC),
        (race, "socket", errno.EMFILE),
        (socket, "getaddrinfo", errno.EMFILE),
    ):
        with monkeypatch.context() as patch:
            stand_in = (
                SimpleNamespace(**vars(socket) | {"socket": failing(number)}) if owner is race else failing(number)
            )
            patch.setattr(owner, name, stand_in)
            got = get(server.uri("ta.cer"))
        assert os.strerror(number) in got.problem and got.is_unasked
    assert get(server.uri("ta.cer")) == ANCHOR


def test_a_lock_excludes_others_and_is_not_kept_by_a_fork(tmp_path):
    notes, fork = Attempts(tmp_path, ""), multiprocessing.get_context("fork")
    done = fork.Event()
    child = fork.Process(target=done.wait, daemon=True)
    with notes.trying("name") as first, notes.claiming({1: "a"}) as claimed:
        child.start()
        with notes.trying("name") as second, notes.claiming({1: "a", 2: "b"}) as rest:
            assert (first, claimed, second, rest) == (True, [1], False, [2])
    with notes.trying("name") as first, notes.claiming({1: "a", 2: "b"}) as claimed:
        assert child.is_alive() and (first, claimed) == (True, [1, 2])
    done.set()
    child.join()


def test_a_lock_is_not_waited_for_without_end(daemon, folder):
    layer, uri = downloads_in(folder, timeout=0.02), daemon.uri("ta.cer")
    with Attempts(folder, "").trying(f"queue 127.0.0.1 {daemon.port}"):
        assert outcomes(layer, [uri])[0].is_unasked


@pytest.mark.parametrize("server", ["web"], indirect=True)
def test_an_interim_response_is_not_the_final_one(server, proxy, get):
    server.trouble = proxy.trouble = "hints"
    assert get(server.uri("ta.cer", HOST), proxy=True) == ANCHOR and proxy.connections == 1


def test_the_cache_may_lie_behind_another_users_link(daemon, tmp_path):
    (tmp_path / "real").mkdir()
    (tmp_path / "link").symlink_to("real")
    if os.getuid() == 0:
        os.lchown(tmp_path / "link", 65534, 65534)
    assert fetch(tmp_path / "link" / "v1" / "downloads", [daemon.uri("ta.cer")]) == [ANCHOR]
