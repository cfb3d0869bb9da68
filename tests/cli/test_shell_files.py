"""The man page and the completions that packagers install."""

import re
import shutil
import sys

import pytest

from rpkicms import cli

from ..support import ROOT, needs, tool


@pytest.fixture(scope="module")
def share(tmp_path_factory):
    tool(sys.executable, ROOT / "docs" / "shell_files.py", folder := tmp_path_factory.mktemp("share"))
    return folder


def flags_of(parser):
    own = {flag for action in parser._actions for flag in action.option_strings if flag.startswith("--")}
    return own.union(*map(flags_of, parser.commands.values())) - {"--help"}


@pytest.mark.parametrize("name", ["rpkicms.1", "rpkicms", "_rpkicms"])
def test_each_file_has_every_flag(share, name):
    (path,) = share.rglob(name)
    assert flags_of(cli._parser()) <= set(re.findall(r"--[a-z][a-z-]*", path.read_text().replace("\\-", "-")))


@pytest.mark.parametrize(
    ("line", "offered"),
    [("ver", "verify"), ("ca rev", "revoke"), ("verify --rech", "--recheck"), ("verify --file lo", "loa.txt")],
)
def test_bash_completes(share, here, line, offered):
    script = f"""
        source {share}/bash-completion/completions/rpkicms
        COMP_WORDS=(rpkicms {line}); COMP_CWORD={len(line.split())}
        _shtab_rpkicms; echo "${{COMPREPLY[@]}}"
    """
    assert tool("bash", "-c", script).out.split() == [offered]


@needs(shutil.which("zsh"), "zsh")
def test_zsh_can_read_its_completion(share):
    assert tool("zsh", "-n", share / "zsh" / "site-functions" / "_rpkicms").err == ""
