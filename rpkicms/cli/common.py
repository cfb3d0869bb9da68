"""What the commands share."""

import argparse
import contextlib
import sys
from collections.abc import Sequence
from enum import IntEnum
from typing import Any, NoReturn

from ..settings import PROVISIONAL_OIDS, RsmOids
from ..support.text import printable


class Status(IntEnum):
    VALID = 0
    INVALID = 1
    USAGE = 2
    FAILURE = 70


class UsageError(Exception):
    pass


class Once(argparse.Action):
    """A repeated option is an error: silently keeping the last could drop a demand."""

    def __call__(self, parser: Any, namespace: Any, values: Any, option_string: str | None = None) -> None:
        seen = vars(namespace).setdefault("_seen", set())
        if option_string and self.dest in seen:
            parser.error(f"{option_string} can be given only once")
        seen.add(self.dest)
        setattr(namespace, self.dest, values)


class Parser(argparse.ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        # With abbreviations, a later release's new flag could break a command line that works today.
        super().__init__(allow_abbrev=False, **settings)
        self.register("action", None, Once)
        self.commands: dict[str, Parser] = {}

    def add_subparsers(self, **settings: Any) -> Any:
        action = super().add_subparsers(**settings)
        self.commands = action.choices
        return action

    def error(self, message: str) -> NoReturn:
        self.exit(Status.USAGE, f"{self.prog}: {printable(message)}\nSee `{self.prog} --help`.\n")

    @staticmethod
    def parse(parser: "Parser", arguments: Sequence[str]) -> argparse.Namespace:
        """Lets options stand between a command's file names, which argparse does not do below a subcommand."""
        while arguments and arguments[0] in parser.commands:
            parser, arguments = parser.commands[arguments[0]], arguments[1:]
        options, left = parser.parse_known_args(arguments)
        cut = left.index("--") if "--" in left else len(left)
        unknown = [word for word in left[:cut] if word.startswith("-") and word != "-"]
        if unknown or (left and not hasattr(options, "inputs")):
            parser.error(f"unrecognized arguments: {' '.join(unknown or left)}")
        if left:
            options.inputs = [*options.inputs, *left[:cut], *left[cut + 1 :]]
        return options


def say(message: str) -> None:
    with contextlib.suppress(OSError):  # a remark that cannot be shown must not change the exit status
        print(printable(message), file=sys.stderr, flush=True)


def refuse_shared_stdin(*names: str | None) -> None:
    if names.count("-") > 1:
        raise UsageError("standard input (-) can be used only once")


def positive(text: str) -> int:
    if not (text.isascii() and text.isdigit() and 0 < int(text[:12]) < 1_000_000):
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number from 1 to 999999")
    return int(text)


def add_rsm_oids(parser: Any) -> None:
    group = parser.add_argument_group("RSM identifiers (IANA has assigned none; the defaults are provisional)")
    group.add_argument("--rsm-type", metavar="OID", default=PROVISIONAL_OIDS.content_type, help="the content type")
    group.add_argument("--rsm-arc", metavar="OID", default=PROVISIONAL_OIDS.arc, help="the arc of the audiences")


def rsm_oids(options: argparse.Namespace) -> RsmOids:
    return RsmOids(options.rsm_type, options.rsm_arc)
