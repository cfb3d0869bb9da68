"""Batches on Dask."""

import json
import os
import subprocess
import sys

import pytest

from vectors import lab

from ..support import CASES, COMMAND, DATA, ROOT, TRUST, run, spawn, vector

GOOD = str(vector("rsc/valid"))
SHARED = [c for c in CASES.values() if c["command"] == "verify" and c["trust"] == CASES["rsc/valid"]["trust"]]
JOB = json.dumps({"object": GOOD}).encode() + b"\n"


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    """A scheduler and two single-threaded workers on loopback, in another working directory."""
    import distributed

    folder = tmp_path_factory.mktemp("dask")
    common = [
        "--host",
        "127.0.0.1",
        "--no-dashboard",
        "--dashboard-address",
        "127.0.0.1:0",
        "--scheduler-file",
        "at.json",
    ]
    worker = ["worker", "--nthreads", "1", "--no-nanny", "--local-directory", "."]
    settings = {"cwd": folder, "stderr": subprocess.DEVNULL, "env": {**os.environ, "PYTHONPATH": str(ROOT)}}
    processes = [
        subprocess.Popen([sys.executable, "-m", "dask", *role, *common], **settings)
        for role in (["scheduler", "--port", "0"], worker, worker)
    ]
    try:
        with distributed.Client(scheduler_file=str(folder / "at.json"), timeout=120, set_as_default=False) as client:
            client.wait_for_workers(2, timeout=120)
            yield client, processes[1:]
    finally:
        for process in processes:
            process.kill()
            process.wait()


def test_dask_gives_the_records_of_a_local_run_although_a_worker_is_killed(cluster, tmp_path):
    client, workers = cluster
    jobs = lab.write(tmp_path / "jobs", "".join(json.dumps(case["job"]) + "\n" for case in SHARED * 15).encode())
    arguments = ["verify", "--json", "--batch", jobs, "--tal", "ta.tal", "--cache", "cache"]
    local = spawn(*arguments, cwd=DATA)
    command = [*COMMAND, *map(str, arguments), "--scheduler", client.scheduler.address]
    with subprocess.Popen(command, cwd=DATA, stdout=subprocess.PIPE, text=True) as process:
        lines = [process.stdout.readline() for _ in range(200)]
        workers[0].kill()
        assert process.poll() is None
        lines += process.stdout.readlines()
    assert "".join(lines) == local.out and len(lines) == 15 * len(SHARED)
    assert process.returncode == local.status == 1


def test_an_unusable_scheduler_is_a_usage_error():
    outcome = run("verify", GOOD, *TRUST, "--scheduler", "nonsense://127.0.0.1")
    assert (outcome.status, outcome.out) == (2, "") and "Dask" in outcome.err
