"""The real uWSGI and PyInstaller, which take a minute to build. `make test-hosts` runs these."""

import json
import socket
import subprocess
import sys
from pathlib import Path
from urllib.request import ProxyHandler, build_opener

from ..support import ROOT, tool
from .test_workers import ARGUMENTS, REASONS

BATCH = Path(__file__).with_name("batch.py")


def test_uwsgi():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        command = [Path(sys.executable).with_name("uwsgi"), "--http-socket", f"fd://{listener.fileno()}"]
        command += ["--wsgi-file", BATCH, "--virtualenv", sys.prefix, "--buffer-size", "30000", "--need-app"]
        url = f"http://127.0.0.1:{listener.getsockname()[1]}/?{'&'.join(map(str, ARGUMENTS))}"
        with subprocess.Popen(command, pass_fds=[listener.fileno()]) as server:
            try:
                with build_opener(ProxyHandler({})).open(url, timeout=60) as response:
                    assert json.load(response) == [REASONS] * 3
            finally:
                server.kill()


def test_pyinstaller(tmp_path):
    tool(sys.executable, "-m", "PyInstaller", "--paths", ROOT, BATCH, cwd=tmp_path)
    outcome = tool(tmp_path / "dist/batch/batch", *ARGUMENTS, cwd=tmp_path)
    assert json.loads(outcome.out) == [REASONS] * 3
