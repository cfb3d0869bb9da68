"""Writes the man page and the completions for bash and zsh from the parser: `shell_files.py FOLDER`.

FOLDER is laid out like /usr/share.
"""

import sys
from pathlib import Path

import shtab
from argparse_manpage.manpage import Manpage

from rpkicms import __version__, cli

FILES = {"FILE", "PATH", "OBJECT", "JOBS", "CERT", "KEY", "FILE|DIR", "OUT", "RTA", "REQUEST"}


def mark_paths(parser):
    """shtab completes a path only where it is told to."""
    for action in parser._actions:
        names = set(action.metavar if isinstance(action.metavar, tuple) else [action.metavar])
        if names & FILES:
            action.complete = shtab.FILE
        elif "DIR" in names:
            action.complete = shtab.DIRECTORY
    for command in parser.commands.values():
        mark_paths(command)


def main(folder):
    parser = cli._parser()
    mark_paths(parser)
    about = {"project_name": "rpkicms", "version": __version__, "description": "verify and sign RPKI objects"}
    about["manual_title"] = "User Commands"
    for name, text in (
        ("man/man1/rpkicms.1", str(Manpage(parser, format="single-commands-section", _data=about))),
        ("bash-completion/completions/rpkicms", shtab.complete(parser, "bash")),
        ("zsh/site-functions/_rpkicms", shtab.complete(parser, "zsh")),
    ):
        path = Path(folder, name)
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text)


if __name__ == "__main__":
    main(*sys.argv[1:])
