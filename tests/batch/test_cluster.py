"""Batches on Dask, with real schedulers and workers on loopback."""

import json
import os
import queue
import select
import signal
import socket
import subprocess
import sys
import threading
import time
from concurrent.futures import Executor, Future
from contextlib import closing, contextmanager

import pytest

from rpkicms import ConfigurationError, InternalError, __version__
from rpkicms.batch import cluster as clusters
from vectors import lab

from ..support import CASES, DATA, ROOT, TRUST, reasons, run, spawn, vector

GOOD = str(vector("rsc/valid"))
SHARED = [c for c in CASES.values() if c["command"] == "verify" and c["trust"] == CASES["rsc/valid"]["trust"]]
JOB = json.dumps({"object": GOOD}).encode() + b"\n"
NO_MORE = "so the remaining jobs have no verdict"

# Python that makes a process one of another installation, and what must then be said about it.
LACKING = "import sys; sys.modules['rpkicms'] = None"
OLDER = "import rpkicms; rpkicms.__version__ = rpkicms.support.VERSION = '0.0.1'"
REARRANGED = "import sys; sys.modules['rpkicms.batch.cluster'] = None"
FLAWS = {
    LACKING: "rpkicms is not installed on {}",
    OLDER: f"{{}} has rpkicms 0.0.1, not {__version__}",
    REARRANGED: "{} has another build of rpkicms",
}


def wait_until(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


class Cluster:
    """A scheduler and single-threaded workers, in another working directory."""

    def __init__(self, folder, workers=0, flaw=""):
        import distributed

        self.folder, self.processes = folder, []
        try:
            self.scheduler = self.start(flaw, "scheduler", "--port", "0")
            wait_until((folder / "at.json").exists)  # the client would wait for it for ever
            self.workers = [self.start_worker() for _ in range(workers)]
            self.client = distributed.Client(scheduler_file=str(folder / "at.json"), timeout=60, set_as_default=False)
            self.address = self.client.scheduler.address
            self.wait_for(workers)
        except BaseException:
            self.kill(*self.processes)
            raise

    def start(self, flaw, role, *options):
        program = f"{flaw}\nfrom distributed.cli.dask_{role} import main; main()"
        local = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
        command = [sys.executable, "-c", program, *options, *local, "--scheduler-file", "at.json"]
        # A scheduler that wants a result from a killed worker would otherwise try for 30 seconds.
        environment = {**os.environ, "PYTHONPATH": str(ROOT), "DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT": "3s"}
        self.processes.append(subprocess.Popen(command, cwd=self.folder, stderr=subprocess.DEVNULL, env=environment))
        return self.processes[-1]

    def start_worker(self, flaw=""):
        return self.start(flaw, "worker", "--nthreads", "1", "--no-nanny", "--local-directory", ".")

    def wait_for(self, workers):
        wait_until(lambda: len(self.client.nthreads()) == workers)

    def wait_for_work(self):
        def waiting(dask_scheduler):
            return len(dask_scheduler.queued) + len(dask_scheduler.unrunnable)

        wait_until(lambda: self.client.run_on_scheduler(waiting))

    def kill(self, *processes):
        for process in processes:
            process.kill()
            process.wait()

    def close(self):
        try:
            self.client.close()
        finally:
            self.kill(*self.processes)


@pytest.fixture(scope="module")
def staffed(tmp_path_factory):
    with closing(Cluster(tmp_path_factory.mktemp("dask"), workers=2)) as cluster:
        yield cluster


@pytest.fixture(scope="module")
def _bare(tmp_path_factory):
    with closing(Cluster(tmp_path_factory.mktemp("dask"))) as cluster:
        yield cluster


@pytest.fixture
def bare(_bare):
    """A cluster without workers. Those that a test starts are gone after it."""
    yield _bare
    _bare.kill(*_bare.processes[1:])
    _bare.wait_for(0)


@contextmanager
def command(cluster, *arguments, cwd=None, **waits):
    """In a process of its own, so that all that reaches standard error is seen."""
    program = (
        "import sys; from rpkicms import cli; from rpkicms.batch import cluster;"
        f"vars(cluster).update({waits}, POLL_SECONDS=0.05); sys.exit(cli.main())"
    )
    words = ["verify", "--json", *map(str, arguments), "--scheduler", cluster.address]
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONUNBUFFERED"}
    with subprocess.Popen(
        [sys.executable, "-c", program, *words], **pipes, bufsize=0, cwd=cwd, env=environment
    ) as process:
        try:
            yield process
        finally:
            process.kill()


def coprocess(cluster, trust=TRUST, **waits):
    return command(cluster, "--batch", "-", *trust, **waits)


def answer(process):
    assert select.select([process.stdout], [], [], 60)[0], "no answer while the pipe stays open"
    return json.loads(process.stdout.readline())


def ask(process, line=JOB):
    process.stdin.write(line)
    return answer(process)


def last_words(process, status):
    """Of a command that ends by itself, with no further record and one line on standard error beside its summary."""
    assert (process.wait(60), process.stdout.read()) == (status, b"")
    *summary, line = (one for one in process.stderr.read().decode().splitlines() if not one.startswith(("  ", "Most")))
    assert summary == [] or (len(summary) == 2 and "--resume" in summary[1])
    return line


def refusal_of(address, *trust):
    outcome = run("verify", GOOD, *(trust or TRUST), "--scheduler", address)
    assert (outcome.status, outcome.out) == (2, "")
    (line,) = outcome.err.splitlines()
    return line


@contextmanager
def stream(verifier, executor):
    """Gives a function that puts objects to one running batch, and gives their reasons."""
    jobs = queue.SimpleQueue()

    def judge(*objects):
        for one in objects:
            jobs.put(one)
        return {next(verdicts).reason for _ in objects}

    with closing(verifier.verify_many(iter(jobs.get, None), executor=executor)) as verdicts:
        try:
            yield judge
        finally:
            jobs.put(None)


def test_dask_gives_the_records_of_a_local_run_although_a_worker_is_killed(staffed, tmp_path):
    doomed = staffed.start_worker()
    jobs = lab.write(tmp_path / "jobs", "".join(json.dumps(case["job"]) + "\n" for case in SHARED * 5).encode())
    arguments = ["--batch", jobs, "--tal", "ta.tal", "--cache", "cache"]
    local = spawn("verify", "--json", "--jobs", 1, *arguments, cwd=DATA)
    staffed.wait_for(3)
    with command(staffed, *arguments, cwd=DATA) as process:
        lines = [process.stdout.readline() for _ in range(100)]
        staffed.kill(doomed)
        assert process.poll() is None
        out = b"".join(lines) + process.stdout.read()
        assert "inputs" in last_words(process, local.status)
    assert out.decode() == local.out and out.count(b"\n") == 5 * len(SHARED)


def test_a_coprocess_answers_each_job_as_it_comes_and_follows_the_clock(staffed, world, tmp_path):
    def job(name, **options):
        return json.dumps({"object": str(lab.write(tmp_path / name, world.member.rsc(**options)))}).encode() + b"\n"

    with coprocess(staffed, ["--tal", world.tal, "--cache", world.cache]) as process:
        assert [ask(process, line)["reason"] for line in [job("a.sig"), b"{}\n"] * 3] == [None, "job.syntax"] * 3
        end = int(time.time())  # no earlier than the start of the batch
        wait_until(lambda: time.time() > end + 1)
        assert ask(process, job("brief.sig", end=end))["reason"] == "path.expired"
        process.stdin.close()
        assert "7 inputs" in last_words(process, 1)


def test_a_refresh_brings_a_revocation_to_the_workers_of_a_running_batch(staffed, world):
    verifier, objects = world.verifier(refresh_interval=3600), [world.member.rsc(serial=5)] * 40
    with stream(verifier, staffed.client.get_executor(pure=False)) as judge:
        assert judge(*objects) == {None}
        world.revoke(5)
        world.publish()
        verifier.refresh()
        assert judge(*objects) == {"path.revoked"}


def test_a_new_verifier_does_not_inherit_what_the_workers_knew(staffed, world):
    objects, executor = [world.member.rsc(serial=5)] * 40, staffed.client.get_executor(pure=False)
    assert set(reasons(world.verifier().verify_many(objects, executor=executor))) == {None}
    world.revoke(5)
    world.publish()
    assert set(reasons(world.verifier().verify_many(objects, executor=executor))) == {"path.revoked"}


def test_a_removed_anchor_is_no_longer_trusted_by_the_workers(staffed, world, tmp_path):
    other = lab.Ca("other", lab.EVERYTHING)
    lab.write(tmp_path / "tals" / "other.tal", other.tal())
    tal = lab.write(tmp_path / "tals" / "ta.tal", world.anchor.tal())
    verifier, objects = world.verifier(tals=tmp_path / "tals", refresh_interval=3600), [world.member.rsc()] * 40
    with stream(verifier, staffed.client.get_executor(pure=False)) as judge:
        assert judge(*objects) == {None}
        tal.unlink()
        verifier.refresh()
        (expected,) = reasons(verifier.verify_many(objects[:1]))
        assert expected is not None and judge(*objects) == {expected}


def test_a_worker_that_cannot_read_the_cache_is_named(staffed, world):
    trust = world.verifier()._configuration.trust()
    world.cache.rename(world.cache.with_name("moved"))
    with (
        pytest.raises(ConfigurationError, match=r"on the worker tcp://.*not a readable directory") as caught,
        clusters.connect(staffed.address, trust),
    ):
        pytest.fail("the cluster was accepted")
    assert caught.value.reason == "config.trust"


def test_an_address_without_a_scheduler_is_a_usage_error(monkeypatch):
    monkeypatch.setattr(clusters, "ANSWER_SECONDS", 0.2)
    monkeypatch.setattr(clusters, "POLL_SECONDS", 0.05)
    assert "is empty" in refusal_of("")
    assert "its scheduler cannot be reached" in refusal_of("nonsense://127.0.0.1")
    with socket.create_server(("127.0.0.1", 0)) as silent:
        assert "its scheduler cannot be reached" in refusal_of(f"tcp://127.0.0.1:{silent.getsockname()[1]}")


def test_a_cluster_without_workers_is_a_usage_error(bare):
    with command(bare, GOOD, *TRUST, WORKER_SECONDS=0.2) as process:
        assert "it has no worker and none joined within 0.2 seconds" in last_words(process, 2)


def test_an_adaptive_cluster_at_zero_workers_is_given_a_reason_to_start_one(tmp_path):
    import distributed

    local = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": tmp_path}
    with distributed.LocalCluster(n_workers=0, threads_per_worker=1, processes=False, protocol="tcp", **local) as pool:
        pool.adapt(minimum=0, maximum=1, interval="100ms")
        assert spawn("verify", GOOD, *TRUST, "--json", "--scheduler", pool.scheduler_address).reasons == [None]


def test_a_scheduler_without_this_version_is_a_usage_error(tmp_path):
    with closing(Cluster(tmp_path, flaw=OLDER)) as cluster:
        assert FLAWS[OLDER].format("its scheduler") in refusal_of(cluster.address)
        cluster.client.run_on_scheduler(exec, LACKING, {})
        assert FLAWS[LACKING].format("its scheduler") in refusal_of(cluster.address)


@pytest.mark.parametrize("flaw", FLAWS, ids=["lacking", "older", "rearranged"])
def test_a_worker_without_this_version_is_named_when_it_joins_and_at_the_start(bare, flaw):
    good = bare.start_worker()
    with coprocess(bare) as process:
        assert ask(process)["valid"]
        bare.kill(good)
        bare.start_worker(flaw)
        process.stdin.write(JOB)
        sentence = last_words(process, 70)
    (worker,) = bare.client.nthreads()
    cause = FLAWS[flaw].format(f"the worker {worker}")
    assert cause in sentence and NO_MORE in sentence
    assert cause in refusal_of(bare.address)


def test_a_batch_without_workers_goes_on_if_one_joins(bare):
    first = bare.start_worker()
    with coprocess(bare) as process:
        assert ask(process)["valid"]
        bare.kill(first)
        process.stdin.write(JOB)
        bare.wait_for_work()
        bare.start_worker()
        assert answer(process)["valid"]


def test_a_batch_without_workers_ends_after_the_wait(bare):
    only = bare.start_worker()
    bare.wait_for(1)
    with coprocess(bare, WORKER_SECONDS=0.3) as process:
        assert ask(process)["valid"]
        bare.kill(only)
        process.stdin.write(JOB)
        assert f"it lost every worker and none joined within 0.3 seconds, {NO_MORE}" in last_words(process, 70)


def test_a_scheduler_that_hangs_or_dies_ends_each_batch_with_a_sentence(tmp_path, verifier):
    with closing(Cluster(tmp_path, workers=1)) as cluster:
        with coprocess(cluster, ANSWER_SECONDS=2) as impatient, coprocess(cluster) as busy, coprocess(cluster) as idle:
            assert ask(impatient)["valid"] and ask(busy)["valid"] and ask(idle)["valid"]
            with stream(verifier, cluster.client.get_executor(pure=False)) as judge:
                assert judge(GOOD) == {None}
                cluster.scheduler.send_signal(signal.SIGSTOP)
                busy.stdin.write(JOB)
                impatient.stdin.write(JOB)
                assert f"its scheduler has not answered for 2 seconds, {NO_MORE}" in last_words(impatient, 70)
                threading.Timer(0.3, cluster.kill, [cluster.scheduler]).start()
                with pytest.raises(InternalError, match=f"loses its scheduler, {NO_MORE}"):
                    judge(GOOD)
            idle.stdin.write(JOB)
            for process in busy, idle:
                assert f"the connection to its scheduler was lost, {NO_MORE}" in last_words(process, 70)
        cluster.client.close()
        with pytest.raises(InternalError, match=NO_MORE):
            next(verifier.verify_many([GOOD], executor=cluster.client.get_executor(pure=False)))


@pytest.mark.parametrize("fates", ["done done cancelled", "done done closed", "done done stuck cancelled"])
def test_the_verdicts_before_an_executor_gives_up_come_out(verifier, fates):
    from distributed.client import ClosedClientError

    remaining = fates.split()

    class Failing(Executor):
        def submit(self, function, *arguments):
            future, fate = Future(), remaining.pop(0) if len(remaining) > 1 else remaining[0]
            if fate == "closed":
                raise ClosedClientError
            if fate == "done":
                future.set_result(function(*arguments))
            if fate == "cancelled":
                future.cancel()
            return future

    verdicts = verifier.verify_many([GOOD] * 4, executor=Failing(), processes=2)
    assert next(verdicts).valid and next(verdicts).valid
    with pytest.raises(InternalError, match=NO_MORE):
        next(verdicts)
