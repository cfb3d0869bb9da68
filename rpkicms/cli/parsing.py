"""An argparse parser that is strict about repeated options."""

import argparse
import re
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NoReturn, Protocol

from ..support import secrets
from ..support.text import printable
from .common import Status, write_stdout

# With a width of its own, argparse does not load shutil to ask for the terminal's.
_FORMATTER = partial(argparse.RawDescriptionHelpFormatter, width=79)


class Subparsers(Protocol):
    """The object that `add_subparsers` returns, whose class argparse keeps private."""

    @property
    def add_parser(self) -> Callable[..., argparse.ArgumentParser]: ...


class _StoreOnce(argparse.Action):
    """Stores an option's value. A second use is an error, because keeping only the last could drop a requirement."""

    def __call__(
        self, parser: argparse.ArgumentParser, options: argparse.Namespace, value: object, flag: str | None = None
    ) -> None:
        seen = vars(options).setdefault("_seen", set())
        if flag and self.dest in seen:
            parser.error(f"{flag} can be given only once")
        seen.add(self.dest)
        setattr(options, self.dest, value)


class Parser(argparse.ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        # With abbreviations, a later release's new flag could break a command line that works today.
        super().__init__(**{**settings, "allow_abbrev": False, "formatter_class": _FORMATTER})
        self.commands: dict[str, Parser] = {}
        self.register("action", None, _StoreOnce)

    def add_subparsers(self, **settings: Any) -> Any:
        action = super().add_subparsers(**settings)
        self.commands = action.choices
        return action

    def error(self, message: str) -> NoReturn:
        self.exit(Status.USAGE, f"{self.prog}: {printable(message)}\nSee `{self.prog} --help`.\n")

    def exit(self, status: int = 0, message: str | None = None) -> NoReturn:
        if not status:
            write_stdout("")  # This flushes, because argparse does not report that the help could not be written.
        super().exit(status, message)

    @staticmethod
    def parse(parser: Parser, arguments: Sequence[str]) -> argparse.Namespace:
        """Parse a command line. Options may stand between file names, which argparse forbids below a subcommand."""
        while arguments and arguments[0] in parser.commands:
            parser = parser.commands[arguments[0]]
            arguments = arguments[1:]
        parser._refuse_secrets(arguments)
        options, extras = parser.parse_known_args(arguments)

        # The words that argparse left over are more inputs, unless they look like options and come before any "--".
        separator = extras.index("--") if "--" in extras else len(extras)
        unknown_options = [word for word in extras[:separator] if not _is_value(word)]
        if unknown_options:  # Its value, and what follows it, may be a passphrase.
            parser.error(f"unrecognized arguments: {unknown_options[0].partition('=')[0]}")
        if extras and not hasattr(options, "inputs"):
            parser.error(f"unrecognized arguments: {' '.join(extras)}")
        if extras:
            options.inputs = [*options.inputs, *extras[:separator], *extras[separator + 1 :]]
        return options

    def _refuse_secrets(self, words: Sequence[str]) -> None:
        """Refuse a key in place of a file's name, before a message can repeat it. The signers explain pkcs11: URIs."""
        for word in words:
            if word.partition("=")[0] == "--passphrase":
                self.error("there is no --passphrase, since other users could see it; use --passphrase-file")
            value = word.partition("=")[2] if re.match(r"--[a-z-]+=", word) else word
            if secrets.may_be_secret(value) and not value.startswith("pkcs11:"):
                self.error(f'{secrets.NOT_A_PATH}; name its file, or pipe it in with <(printf %s "$KEY")')


def _is_value(word: str) -> bool:
    """Return whether a word cannot be taken for an option."""
    return word == "-" or not word.startswith("-")
