"""Batches under hosts that patch the standard library, or that are not Python."""

import json
import logging
import os
import shutil
import signal
import sqlite3
import subprocess
import sys
import threading
from concurrent.futures import BrokenExecutor, Executor
from contextlib import closing

import pytest

from rpkicms.batch import dispatcher
from rpkicms.batch.pool import WorkerThreads
from vectors import lab

from ..fetch.servers import RsyncServer
from ..support import DATA, ROOT, TRUST, needs, spawn, vector

OBJECTS = [vector("rsc/valid"), vector("path/ee-revoked")] * 20
REASONS = [None, "path.revoked"] * 20
ARGUMENTS = [DATA / "cache", DATA / "ta.tal", *OBJECTS]


def under(host, *arguments):
    patch = {
        "gevent": "from gevent import monkey; monkey.patch_all()",
        "eventlet": "import eventlet; eventlet.monkey_patch()",
    }
    script = f"{patch[host]}; import runpy; runpy.run_path('tests/hosts/batch.py', run_name='__main__')"
    outcome = spawn("-c", script, *arguments, command=[sys.executable], cwd=ROOT)
    assert outcome.status == 0 and "Traceback" not in outcome.err, outcome.err
    return json.loads(outcome.out)


@pytest.mark.parametrize("host", ["gevent", "eventlet"])
def test_workers_under_green_threads(host):
    assert under(host, *ARGUMENTS) == [REASONS] * 3


@pytest.mark.parametrize("host", ["gevent", "eventlet"])
def test_a_fifo_with_no_writer_under_green_threads(host, tmp_path):
    os.mkfifo(tmp_path / "fifo")
    assert under(host, *ARGUMENTS[:2], tmp_path / "fifo") == [["input.unreadable"]] * 3


@needs(shutil.which("rsync"), "rsync")
@pytest.mark.parametrize("host", ["gevent", "eventlet"])
def test_fetching_under_green_threads(host, tmp_path):
    with RsyncServer(tmp_path / "server") as server:
        anchor = lab.Ca("ta", lab.EVERYTHING, base=server.uri())
        objects = [lab.write(tmp_path / f"{name}.sig", anchor.child(name).rsc()) for name in "abc"]
        anchor.write(tmp_path / "served")
        server.root = tmp_path / "served" / f"127.0.0.1:{server.port}" / "repo"
        assert under(host, "", lab.write(tmp_path / "ta.tal", anchor.tal()), *objects) == [[None] * 3] * 3


class Broken(Executor):
    def submit(self, *_):
        raise BrokenExecutor


@pytest.mark.parametrize("executor", [None, Broken()], ids=["own", "broken"])
@pytest.mark.parametrize(
    "host",
    [{"executable": "/bin/false"}, {"executable": ""}, {"executable": "/gone/python3"}, {"frozen": True}],
    ids=str,
)
def test_what_is_not_python_is_never_started_and_threads_do_the_work(verifier, monkeypatch, caplog, host, executor):
    threads, run_chunk = set(), dispatcher.run_chunk
    monkeypatch.setattr(dispatcher, "run_chunk", lambda *given: threads.add(threading.get_ident()) or run_chunk(*given))
    for name, value in host.items():
        monkeypatch.setattr(sys, name, value, raising=False)
    monkeypatch.setattr(subprocess, "Popen", lambda command, **_: pytest.fail(f"started {command[0]}"))
    with caplog.at_level(logging.INFO, "rpkicms"):
        assert [verdict.reason for verdict in verifier.verify_many(OBJECTS, processes=2, executor=executor)] == REASONS
    assert caplog.text.count("is not Python") == 1 and threads and threading.get_ident() not in threads


@pytest.mark.parametrize("room", [2, 1])
def test_worker_threads_take_task_after_task_and_end_when_none_is_left(monkeypatch, room):
    started, start, go = [], threading.Thread.start, threading.Event()

    def start_if_there_is_room(thread):
        if len(started) == room:
            raise RuntimeError("can't start new thread")
        started.append(thread)
        start(thread)

    monkeypatch.setattr(threading.Thread, "start", start_if_there_is_room)
    workers = WorkerThreads(2)
    futures = [workers.submit(lambda number: go.wait(60) and number, number) for number in range(9)]
    go.set()
    assert [future.result(60) for future in futures] == list(range(9)) and len(started) == room
    for thread in started:
        thread.join(60)
        assert not thread.is_alive()
    with pytest.raises(RuntimeError):
        workers.submit(int)


def test_where_no_process_can_start_a_cursor_is_read_in_the_callers_thread(verifier, monkeypatch, caplog):
    monkeypatch.setattr(sys, "frozen", True, raising=False)
    with closing(sqlite3.connect(":memory:")) as database:
        jobs = (path for (path,) in database.execute("values (?), (?)", list(map(str, OBJECTS[:2]))))
        assert [verdict.reason for verdict in verifier.verify_many(jobs, processes=2)] == REASONS[:2]
    assert "threads need the jobs as a list" in caplog.text


def test_a_thread_that_waits_for_a_file_does_not_keep_the_program_from_ending(tmp_path):
    os.mkfifo(fifo := tmp_path / "fifo")
    program = "import sys; sys.frozen = True; from rpkicms import cli; sys.exit(cli.main())"
    command = [sys.executable, "-c", program, "verify", fifo, "--jobs", "2", *TRUST]
    with subprocess.Popen(list(map(str, command)), stderr=subprocess.DEVNULL) as process, open(fifo, "wb"):
        process.send_signal(signal.SIGTERM)
        assert process.wait(60) == 143
