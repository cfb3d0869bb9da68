"""Batches on processes and executors; streaming; and what happens when something dies."""

import json
import os
import select
import signal
import subprocess
import time
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import contextmanager
from io import BytesIO
from itertools import repeat
from multiprocessing import get_context
from pathlib import Path

import pytest

from rpkicms import Job, Verifier
from rpkicms.batch import dispatcher
from rpkicms.batch.dispatcher import Batch
from rpkicms.batch.pool import WorkerDied, WorkerPool
from rpkicms.pipeline import Command, Task
from vectors import lab

from ..support import CASES, COMMAND, DATA, TRUST, case_job, reasons, spawn, vector

GOOD = str(vector("rsc/valid"))
SHARED = [c for c in CASES.values() if c["command"] == "verify" and c["trust"] == CASES["rsc/valid"]["trust"]]
JOB = json.dumps({"object": GOOD}).encode() + b"\n"


def pool_of(method):
    return lambda: ProcessPoolExecutor(2, get_context(method))


@pytest.mark.parametrize(
    "make", [ThreadPoolExecutor, pool_of("fork"), pool_of("spawn")], ids=["threads", "fork", "spawn"]
)
def test_any_executor_gives_the_same_records(verifier, make):
    def jobs():
        yield from (Job(**case_job(case), id=case["id"]) for case in SHARED)
        yield Job(BytesIO(Path(GOOD).read_bytes()), files={"loa.txt": BytesIO(lab.LETTER)}, resources=iter(["AS64496"]))
        yield Job(GOOD, files=[b"no name"], id="faulty")
        yield BytesIO(b"")

    expected = [verdict.to_json() for verdict in verifier.verify_many(jobs())]
    with make() as executor:
        assert [verdict.to_json() for verdict in verifier.verify_many(jobs(), executor=executor)] == expected


def test_a_verdict_from_a_worker_has_all_that_one_made_here_has(verifier):
    def stored(verdict):
        state = verdict.__getstate__()
        return state | {"signers": [signer.__getstate__() for signer in state["signers"]]}

    checked = [vector(case["id"]) for case in CASES.values() if case["command"] == "check" and not case["reason"]]
    for many, jobs in (
        (verifier.verify_many, [Job(**case_job(case)) for case in SHARED]),
        (verifier.check_many, checked),
    ):
        here = list(map(stored, many(jobs)))
        assert list(map(stored, many(jobs, processes=2))) == here and any(one["signers"] for one in here)


def test_settings_travel_only_at_first_and_read_ahead_is_bounded(verifier):
    sent, taken = [], []

    class Counting(ThreadPoolExecutor):
        def submit(self, function, chunk, config):
            sent.append(config)
            return super().submit(function, chunk, config)

    def endless():
        while True:
            taken.append(None)
            yield GOOD

    with Counting(1) as executor:
        verdicts = verifier.verify_many(endless(), executor=executor, processes=2)
        assert all(next(verdicts) for _ in range(3000))
        verdicts.close()
    assert len(sent) > 30 and not any(sent[6:])
    assert len(taken) <= 3000 + 7 * 1024


def test_one_verifier_serves_many_threads(verifier):
    def reason(case):
        if case["id"].endswith("version"):
            verifier.refresh()
        return next(verifier.verify_many([Job(**case_job(case))])).reason

    with ThreadPoolExecutor(8) as threads:
        assert list(threads.map(reason, SHARED * 3)) == [case["reason"] for case in SHARED * 3]


def lethal(case):
    """Kills its process on the item "die", and on "die once:<marker>" the first time."""
    marker = case.label.partition("die once:")[2]
    if case.verdict.reason != "job.crashed" and (case.label == "die" or (marker and not os.path.exists(marker))):
        Path(marker or os.devnull).write_bytes(b"")
        os.kill(os.getpid(), signal.SIGKILL)
    return case.verdict


def lethal_run(verifier, items, executor=None):
    configuration = verifier._configuration
    batch = Batch(Task(Command.VERIFY, configuration.rsm), configuration.trust, configuration.now, lethal)
    return [verdict for group in batch.run(items, 2, executor) for verdict in group]


def test_a_dead_worker_costs_no_verdict_and_a_lethal_job_gets_a_record(verifier, tmp_path):
    items = [GOOD] * 100 + [f"die once:{tmp_path}/marker"] + [GOOD] * 100 + ["die"] + [GOOD] * 100
    verdicts = lethal_run(verifier, items)
    assert reasons(verdicts) == [None] * 100 + ["input.unreadable"] + [None] * 100 + ["job.crashed"] + [None] * 100
    assert verdicts[201].object == "die" and not verdicts[201].valid


@pytest.mark.parametrize(("deaths", "sizes"), [(1, [16, 16]), (99, [16, 16, 8, 4, 2, 1, 1, 1, 2, 4, 8])])
def test_a_chunk_is_run_again_whole_and_halved_only_if_it_kills_again(verifier, monkeypatch, deaths, sizes):
    sent = []

    class Mortal(Executor):
        def submit(self, function, chunk, config):
            future, reply = Future(), function(chunk, config)
            sent.extend([len(chunk.items)] if reply else [])  # Otherwise it only asks for the settings.
            if reply and "die" in chunk.items and len(sent) <= deaths:
                future.set_exception(WorkerDied())
            else:
                future.set_result(reply)
            return future

    monkeypatch.setattr(dispatcher, "_chunk_sizes", lambda _: repeat(16))
    verdicts = verifier.verify_many(["die"] + [GOOD] * 15, executor=Mortal())
    assert reasons(verdicts) == ["job.crashed" if deaths > 1 else "input.unreadable"] + [None] * 15 and sent == sizes


def test_a_callers_broken_pool_costs_no_verdict(verifier):
    items = [GOOD] * 50 + ["die"] + [GOOD] * 50
    with pool_of("fork")() as executor:
        assert reasons(lethal_run(verifier, items, executor)) == ["job.crashed" if i == "die" else None for i in items]


def test_workers_start_by_themselves_only_for_a_big_batch(verifier, monkeypatch):
    started, start = [], WorkerPool.__init__
    monkeypatch.setattr(WorkerPool, "__init__", lambda self, count: started.append(count) or start(self, count))
    monkeypatch.setattr(dispatcher, "usable_cores", lambda: 2)
    assert all(verifier.verify_many([GOOD], processes=None)) and started == []
    monkeypatch.setattr(dispatcher, "_WORTH_WORKERS", 0)
    assert reasons(verifier.verify_many([GOOD] * 50, processes=None)) == [None] * 50 and started == [2]


@contextmanager
def coprocess(*options):
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONUNBUFFERED"}
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    command = [*COMMAND, "verify", "--json", "--batch", "-", *map(str, options)]
    # A shell starts a background job with SIGINT ignored, and a child would inherit that.
    own = {"start_new_session": True, "preexec_fn": lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)}
    with subprocess.Popen(command, **pipes, bufsize=0, env=environment, **own) as process:
        try:
            yield process
        finally:
            process.kill()


def ask(process, line=JOB):
    process.stdin.write(line)
    assert select.select([process.stdout], [], [], 60)[0], "no answer while the pipe stays open"
    return json.loads(process.stdout.readline())


def children(pid):
    return [
        int(child) for task in Path(f"/proc/{pid}/task").iterdir() for child in (task / "children").read_text().split()
    ]


def wait_until(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def is_gone(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(") ")[2][0] == "Z"
    except OSError:
        return True


@pytest.mark.parametrize("jobs", [[], ["--jobs", 1], ["--jobs", 2]], ids=str)
def test_a_coprocess_answers_each_job_as_it_comes(jobs):
    with coprocess(*TRUST, *jobs) as process:
        assert [ask(process, line)["reason"] for line in [JOB, b"{}\n"] * 10] == [None, "job.syntax"] * 10
        process.stdin.close()
        assert process.wait(60) == 1


def test_a_coprocess_follows_the_clock(world, tmp_path):
    with coprocess("--tal", world.tal, "--cache", world.cache) as process:
        assert ask(process)["valid"]
        end = int(time.time()) + 1
        path = lab.write(tmp_path / "brief.sig", world.member.rsc(end=end))
        wait_until(lambda: time.time() > end + 1)
        assert ask(process, json.dumps({"object": str(path)}).encode() + b"\n")["reason"] == "path.expired"


def test_a_worker_killed_from_outside_is_replaced():
    with coprocess(*TRUST, "--jobs", 2) as process:
        for _ in range(3):
            assert ask(process)["valid"]
            for worker in children(process.pid):
                os.kill(worker, signal.SIGKILL)
                wait_until(lambda worker=worker: is_gone(worker))


@pytest.mark.parametrize(
    ("ending", "status"), [("SIGINT", 130), ("SIGTERM", 143), ("SIGKILL", -9), ("closed pipe", 141)]
)
def test_an_ending_is_clean_and_leaves_no_process(ending, status):
    with coprocess(*TRUST, "--jobs", 2) as process:
        assert ask(process, JOB * 300)["valid"]
        workers = children(process.pid)
        if ending == "closed pipe":
            process.stdout.close()
            process.stdin.close()
        else:
            os.killpg(process.pid, getattr(signal, ending))
            process.stdout.read()
        assert workers and process.wait(60) == status
        wait_until(lambda: all(map(is_gone, workers)))
        assert b"Traceback" not in process.stderr.read()


@pytest.mark.parametrize("in_job", [False, True])
def test_workers_read_the_real_standard_input(world, tmp_path, in_job):
    path = lab.write(tmp_path / "a.sig", world.member.rsc(entries=[(None, b"")]))
    jobs = lab.write(tmp_path / "jobs", json.dumps({"object": str(path), "nameless": "/dev/stdin"}).encode())
    inputs = ["--batch", jobs] if in_job else [path, "--nameless", "/dev/stdin"]
    assert spawn("verify", *inputs, "--json", "--jobs", 2, *TRUST, stdin=b"not empty").reasons == ["rsc.file.hash"]


@pytest.mark.parametrize("processes", [1, 2])
def test_ids_and_paths_of_any_kind_and_a_source_that_fails(verifier, processes):
    ids = [lambda: None, float("nan")]

    def jobs():
        (entry,) = os.scandir(DATA / "files")
        yield Job(GOOD, files=[entry], resources={"AS64496": 1}.keys(), id=ids[0])
        yield Job(GOOD, files=[b"no name"], id=ids[1])
        raise KeyError

    verdicts = verifier.verify_many(jobs(), processes=processes)
    first, second = next(verdicts), next(verdicts)
    assert first.valid and first.id is ids[0] and second.id is ids[1] and json.loads(second.to_json())["id"] == "nan"
    with pytest.raises(KeyError):
        next(verdicts)


def test_an_executor_gets_the_trust_files_as_they_are_now(world, tmp_path):
    crl, der = lab.write(tmp_path / "member.crl", world.member.crl()), world.member.rsc(serial=5)
    verifier = Verifier(anchors=world.member.der, crls=crl, refresh_interval=0)
    world.revoke(5)
    with ThreadPoolExecutor(1) as executor:
        for contents, reason in (world.member.crl(), "path.revoked"), (b"", "config.trust"):
            crl.write_bytes(contents)
            assert reasons(verifier.verify_many([der], executor=executor)) == [reason]
