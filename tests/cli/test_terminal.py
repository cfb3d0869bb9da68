"""What an 80-column terminal is sent."""

import contextlib
import fcntl
import os
import pty
import re
import shutil
import struct
import subprocess
import termios
from pathlib import Path

import pytest

from ..support import COMMAND, DATA, TRUST, run

CONTROL = re.compile(r"\x1b\[[\d;?]*[A-Za-z]")


def on_terminal(*arguments, stdout=None, **environment):
    outer, inner = pty.openpty()
    fcntl.ioctl(inner, termios.TIOCSWINSZ, struct.pack("4H", 24, 80, 0, 0))
    environment = {**os.environ, "TERM": "xterm", "NO_COLOR": "", "COLUMNS": "80", "PYTHONUTF8": "1", **environment}
    command = [*COMMAND, *map(str, arguments)]
    shown = b""
    with subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=stdout or inner, stderr=inner, env=environment):
        os.close(inner)
        with contextlib.suppress(OSError):  # which is how the end shows
            while block := os.read(outer, 65536):
                shown += block
    os.close(outer)
    return shown.decode().replace("\r\n", "\n")


def test_colour_and_wrapping(desk):
    shutil.copy("loa.txt", "the letter of authority (1).txt")
    arguments = "verify", "loa.sig", "--file", "the letter of authority (1).txt", *desk
    coloured, bare = on_terminal(*arguments), on_terminal(*arguments, NO_COLOR="1")
    assert "\x1b[1;31mINVALID" in coloured and CONTROL.sub("", coloured) == bare
    assert max(map(len, bare.splitlines())) <= 80 and bare.split() == run(*arguments).out.split()
    assert "--file-as loa.txt 'the letter of authority (1).txt'" in bare


def test_a_command_is_not_broken_and_a_name_is_not_markup(desk):
    name = "[bold red]a :smile: \x1b[2J" + " long" * 20
    shutil.copy("loa.sig", name)
    shown = on_terminal("verify", name, name, *desk)
    assert "\x1b[2J" not in shown and "[bold red]a :smile: \\x1b[2J long" in shown
    assert run("verify", name, *desk).out.splitlines()[-1] + "\n" in CONTROL.sub("", shown)


def test_a_long_list_is_cut_short():
    shown = on_terminal("check", DATA / "aspa/most.asa", *TRUST)
    assert "9,988 more" in shown and "AS13" not in shown


def test_a_progress_bar_appears_only_on_a_terminal(desk):
    arguments = "verify", *["loa.sig"] * 300, "--json", "--jobs", 1, *desk
    assert "objects/s" not in run(*arguments).err
    with open("out", "w") as out:
        shown = on_terminal(*arguments, stdout=out)
    assert "300/300" in shown and "objects/s" in shown and Path("out").read_text() == run(*arguments).out


@pytest.mark.parametrize("jobs", [1, 2])
def test_a_status_line_while_fetching(remote, jobs):
    server, options = remote
    shown = on_terminal("verify", "loa.sig", "--jobs", jobs, *options)
    assert f"fetching {server.uri()}" in shown and "VALID signature" in shown
