"""What several test modules share."""

import contextlib
import io
import json
import os
import subprocess
import sys
import threading
from dataclasses import dataclass
from pathlib import Path

import pytest

import rpkicms
from rpkicms import cli
from vectors import lab

ROOT = Path(__file__).parent.parent
DATA = ROOT / "vectors" / "data"
EXAMPLE = ROOT / "vectors" / "example"
CORPUS = Path(os.environ.get("RPKICMS_CORPUS", ROOT.parent / "shared" / "corpus"))
CASES = {case["id"]: case for case in json.loads((DATA / "catalogue.json").read_text())["cases"]}
COMMAND = [sys.executable, "-m", "rpkicms"]
TRUST = ["--tal", DATA / "ta.tal", "--cache", DATA / "cache"]


def needs(present, what):
    """Skips on a machine that lacks something, except in CI, where that is a failure."""
    return pytest.mark.skipif(not present and not os.environ.get("CI"), reason=f"needs {what}")


def vector(name):
    return DATA / CASES[name]["job"]["object"]


def case_verifier(case, **options):
    trust = {
        key: [DATA / p for p in value] if isinstance(value, list) else value for key, value in case["trust"].items()
    }
    return rpkicms.Verifier(**{"at": lab.AT, **trust, **options})


def case_job(case):
    job = {
        key: [DATA / p for p in value] if key in ("files", "nameless") else value for key, value in case["job"].items()
    }
    return {**job, "object": DATA / job["object"]}


def refusal(function, *arguments, **options):
    """The error that a call raises."""
    with pytest.raises(rpkicms.Error) as caught:
        function(*arguments, **options)
    return caught.value


def reasons(findings):
    return [finding.reason for finding in findings]


@dataclass
class Outcome:
    status: int
    out: str
    err: str

    @property
    def records(self):
        return [json.loads(line) for line in self.out.splitlines()]

    @property
    def reasons(self):
        return [record["reason"] for record in self.records]


def run(*arguments):
    """The command, in this process."""
    out, err = io.StringIO(), io.StringIO()
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        try:
            status = cli.main(list(map(str, arguments)))
        except SystemExit as exit:
            status = exit.code
    return Outcome(status, out.getvalue(), err.getvalue())


def spawn(*arguments, stdin=b"", command=COMMAND, **options):
    """The command, or another, in a process of its own."""
    done = subprocess.run([*command, *map(str, arguments)], input=stdin, capture_output=True, timeout=300, **options)
    return Outcome(done.returncode, done.stdout.decode(errors="replace"), done.stderr.decode(errors="replace"))


def tool(*arguments, **options):
    """Runs another program, which must succeed."""
    outcome = spawn(*arguments, command=[], **options)
    assert outcome.status == 0, outcome.err
    return outcome


@contextlib.contextmanager
def serving(server):
    thread = threading.Thread(target=server.serve_forever, args=[0.01])
    thread.start()
    with server:
        try:
            yield server.server_address[1]
        finally:
            server.shutdown()
            thread.join()
