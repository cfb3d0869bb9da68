"""Runs every block in the manual, page by page and in order.

sh         must succeed
console    `$ command` lines, each followed by all that it prints; `...` stands for anything
python     must succeed, as a program of its own; so must perl
text       is what the program before it prints
json, csv  is a job list whose jobs are all valid
plaintext  is a diagram, and holds no command

Any other block fails its page.
"""

import base64
import contextlib
import http.client
import os
import re
import runpy
import shlex
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from wsgiref.simple_server import make_server

import pytest

import rpkicms
from vectors import lab

from .fetch.servers import RsyncServer
from .support import DATA, EXAMPLE, ROOT, run, serving, spawn, tool, vector
from .test_docs import DOCS, PAGES
from .test_interop import RPKI_CLIENTS

FENCED = re.compile(r"^```(\w*)\n(.*?)^```$", re.DOTALL | re.MULTILINE)
PROMPTED = re.compile(r"^\$ (.*<<END\n(?:.*\n)*?END\n|(?:.*\\\n)*.*\n)", re.MULTILINE)
INSTALLING = "make demo"  # how the one block begins that cannot run inside the tests

# Stands in for the command, so that no example depends on this machine's anchors or leaves loopback.
WRAPPER = """\
#!/bin/bash
case "$1 $* " in
*" --fetch "*)
    [[ " $* " =~ \\ --(ta|tal|cache|cert)\\ |/.*\\.sig || " $* " != *" --registries "* ]] && exit 99
    cd "${LOOPBACK:?}" && exec "$PYTHON" -m rpkicms "${@/#--registries/--tal=ta.tal}" --fetch-allow-private ;;
*" --tal "* | *" --ta "*) ;;
verify* | check*) echo "an example must name its anchor" >&2; exit 99 ;;
esac
exec "$PYTHON" -m rpkicms "$@"
"""


def blocks(text):
    prose = FENCED.sub("", text)
    assert not re.findall(r"```|~~~|<pre|\n\n(?: {4}|\t).*", prose), "a block that nothing runs"
    return FENCED.findall(text)


def matches(expected, printed):
    return re.fullmatch(".*".join(map(re.escape, re.split(r" *\.\.\.\n?", expected))), printed, re.DOTALL)


def run_block(kind, body, printed_before):
    """Gives what a program printed."""
    if kind == "sh":
        outcome = tool("bash", "-euo", "pipefail", "-c", body)
        assert "[ca." not in outcome.err and "no file was checked" not in outcome.out
    elif kind == "console":
        before, *parts = PROMPTED.split(body)
        assert not before
        for command, expected in zip(parts[::2], parts[1::2], strict=True):
            printed = spawn("-c", f"exec 2>&1\n{command}", command=["bash"]).out
            assert matches(expected, printed), f"{command}{printed}"
    elif kind in ("python", "perl"):
        assert not re.search("fetch|registries", body, re.IGNORECASE), "an example must not use the network"
        return tool(*(["perl", "-Mstrict", "-we"] if kind == "perl" else [sys.executable, "-c"]), body).out
    elif kind == "plaintext":
        assert "rpkicms" not in body, "a block that nothing runs"
    elif kind == "text":
        assert body == printed_before
    else:
        assert kind in ("json", "csv"), "a block that nothing runs"
        Path("jobs").write_text(body)
        shutil.copy("loa.txt", "loa (1).txt")
        assert run("verify", "--batch", "jobs", "--tal", "example.tal", "--cache", "cache").status == 0
    return None


@pytest.fixture
def desk(tmp_path, monkeypatch):
    """An empty working directory, which rpki-client can still read after it gives up root."""
    lab.write(tmp_path / "bin" / "rpkicms", WRAPPER.encode()).chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path / 'bin'}:{os.environ['PATH']}:/usr/sbin")
    monkeypatch.setenv("PYTHON", sys.executable)
    monkeypatch.delenv("LOOPBACK", raising=False)
    with tempfile.TemporaryDirectory() as folder:
        os.chmod(folder, 0o755)
        monkeypatch.chdir(folder)
        yield Path(folder)


@pytest.fixture
def loopback(desk, tmp_path, monkeypatch):
    """A mailed letter, and a sheet that names it, whose repository is our server. Commands with --fetch run there."""
    with RsyncServer(tmp_path / "server") as server:
        anchor = lab.Ca("ta", lab.EVERYTHING, base=server.uri())
        letter = b"%PDF-1.4\n" + lab.LETTER
        lab.write(tmp_path / "mail" / "loa.pdf", letter)
        lab.write(tmp_path / "mail" / "loa.sig", anchor.child("member").rsc(entries=[("loa.pdf", letter)]))
        lab.write(tmp_path / "mail" / "ta.tal", anchor.tal())
        sheet = b"Order,Prefix,ASN,Letter,Signature\n1,192.0.2.0/24,64496,loa.pdf,loa.sig\n"
        lab.write(tmp_path / "mail" / "customers.csv", sheet)
        server.root = anchor.write(tmp_path / "served") / f"127.0.0.1:{server.port}" / "repo"
        monkeypatch.setenv("LOOPBACK", str(tmp_path / "mail"))
        yield


@pytest.fixture
def scheduler(monkeypatch):
    distributed = pytest.importorskip("distributed")
    where = {"protocol": "tcp", "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(n_workers=1, threads_per_worker=1, processes=False, **where) as cluster:
        monkeypatch.setenv("SCHEDULER", cluster.scheduler_address)
        yield


def blocks_to_run(page):
    return [(kind, body) for kind, body in blocks(page.read_text()) if not is_installing(page, body)]


def is_installing(page, body):
    return page == ROOT / "README.md" and body.startswith(INSTALLING)


@pytest.mark.parametrize("page", list(filter(blocks_to_run, PAGES)), ids=lambda page: str(page.relative_to(ROOT)))
def test_every_block_runs(page, desk, request):
    found = blocks_to_run(page)
    text = "".join(body for _, body in found)
    for word, program in ("--fetch", shutil.which("rsync")), ("rpki-client", RPKI_CLIENTS["system"]):
        if word in text and not program and not os.environ.get("CI"):
            pytest.skip(f"needs a program for {word}")
    for word, fixture in ("--fetch", "loopback"), ("$SCHEDULER", "scheduler"):
        if word in text:
            request.getfixturevalue(fixture)
    if page.name not in ("signing.md", "ca.md"):
        shutil.copytree(EXAMPLE, desk, dirs_exist_ok=True)
    printed = None
    for kind, body in found:
        printed = run_block(kind, body, printed)


def test_the_installing_block_is_what_ci_runs():
    page, script = ROOT / "README.md", ROOT / ".ci" / "run"
    (body,) = (body for _, body in blocks(page.read_text()) if is_installing(page, body))
    commands = [line.partition("#")[0].strip() for line in body.splitlines()]
    assert commands == ["make demo", ". .venv/bin/activate", "make test", f"cd {EXAMPLE.relative_to(ROOT)}"]
    if script.exists():  # not in an sdist
        assert {"make demo", "make test"} <= set(script.read_text().splitlines())


@pytest.mark.parametrize(
    "text",
    [
        "```\nrpkicms rules\n```\n",
        "```bash\nrpkicms rules\n```\n",
        "```text\nrpkicms rules\n```\n",
        "```console\nrpkicms rules\n```\n",
        "```console\n$ echo one\ntwo\n```\n",
        "```sh\nfalse\ntrue\n```\n",
        "```sh\nrpkicms verify loa.sig\n```\n",
        "- A list:\n  ```sh\n  rpkicms rules\n  ```\n",
        "Run this:\n\n    rpkicms rules\n",
    ],
)
def test_a_block_that_is_wrong_or_not_run_fails(text, desk):
    with pytest.raises(AssertionError):
        for kind, body in blocks(text):
            run_block(kind, body, None)


@pytest.mark.skipif(not shutil.which("curl"), reason="needs curl")
def test_the_commands_of_the_web_api():
    start, ask = re.findall(r"(?m)^    ((?:python|curl) .*)", (DOCS / "web_api.py").read_text())
    command = [sys.executable, *shlex.split(start.replace("8000 &", "0"))[1:]]
    with subprocess.Popen(command, cwd=EXAMPLE, stdout=subprocess.PIPE, text=True) as server:
        try:
            ask = ask.replace("8000", server.stdout.readline().split()[-1])
            answer = tool("bash", "-c", ask, cwd=EXAMPLE, env={"PATH": os.environ["PATH"]})
        finally:
            server.kill()
    assert answer.out == '{"resources": ["AS64496", "192.0.2.0/24"]}'


def test_the_answers_of_the_web_api(verifier, tmp_path):
    application = runpy.run_path(str(DOCS / "web_api.py"))["application"]

    def post(verifier, signature, body):
        with (
            serving(make_server("127.0.0.1", 0, application(verifier))) as port,
            contextlib.closing(http.client.HTTPConnection("127.0.0.1", port)) as connection,
        ):
            connection.request("POST", "/", body, {"RPKI-Signature": signature})
            with connection.getresponse() as response:
                return response.status, response.read().decode()

    good, checklist = (base64.b64encode(vector(name).read_bytes()) for name in ("rsm/valid", "rsc/nameless"))
    assert post(verifier, good, lab.LETTER) == (200, '{"resources": ["AS64496", "192.0.2.0/24"]}')
    for signature, body, reason in (
        (good, lab.LETTER + b"!", "rsm.hash"),
        (checklist, lab.LETTER, "rsm.type"),
        (str(vector("rsm/valid")), lab.LETTER, "input.format"),
    ):
        assert post(verifier, signature, body) == (403, f'{{"reason": "{reason}"}}')
    with_empty_cache = rpkicms.Verifier(tals=DATA / "ta.tal", caches=tmp_path)
    assert post(with_empty_cache, good, lab.LETTER) == (503, '{"reason": "path.issuer.missing"}')
