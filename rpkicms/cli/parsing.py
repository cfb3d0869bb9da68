"""An argparse parser that is strict about repeated options, and takes time linear in their number."""

import argparse
import re
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple, NoReturn, Protocol

from ..support import secrets
from ..support.text import printable
from .common import Status, write_stdout

# With a width of its own, argparse does not load shutil to ask for the terminal's.
_FORMATTER = partial(argparse.RawDescriptionHelpFormatter, width=79)

# For each use of an option that argparse sees, this lists the values of the uses that were lifted out after it.
# `--file a --file b --file c` leaves `--file a` to argparse, and gives [["b", "c"]].
_Lifted = dict[argparse.Action, list[list[object]]]


class _Use(NamedTuple):
    """One occurrence of a known option on the command line."""

    action: argparse.Action
    words: Sequence[str]  # The flag comes first. Its values follow, if they are words of their own and complete.
    value: str | list[str]  # This is what argparse would pass to the action, if the use is complete.
    is_complete: bool  # It has the right number of values, and argparse is sure to take them as values.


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


class _Append(argparse.Action):
    """Appends to a list in place. argparse's own action copies the list for each use."""

    def __call__(
        self, parser: argparse.ArgumentParser, options: argparse.Namespace, value: object, flag: str | None = None
    ) -> None:
        if getattr(options, self.dest) is None:
            setattr(options, self.dest, [])
        getattr(options, self.dest).append(value)


class _StoreTrue(argparse.Action):
    def __call__(
        self, parser: argparse.ArgumentParser, options: argparse.Namespace, value: object, flag: str | None = None
    ) -> None:
        setattr(options, self.dest, True)


class Parser(argparse.ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        # With abbreviations, a later release's new flag could break a command line that works today.
        super().__init__(**{**settings, "allow_abbrev": False, "formatter_class": _FORMATTER})
        self.commands: dict[str, Parser] = {}
        self._actions_by_flag: dict[str, argparse.Action] = {}
        self._positional_count = 0
        self.register("action", None, partial(self._create_action, _StoreOnce))
        self.register("action", "append", partial(self._create_action, _Append))
        self.register("action", "store_true", partial(self._create_action, _StoreTrue, nargs=0, default=False))

    def _create_action(self, action_class: type[argparse.Action], **settings: Any) -> argparse.Action:
        """Create an action for `add_argument`, and record what `_lift` needs to know of it."""
        action = action_class(**settings)
        for flag in action.option_strings:
            self._actions_by_flag[flag] = action
        if not action.option_strings:
            self._positional_count += 1
        return action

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
    def parse(parser: "Parser", arguments: Sequence[str]) -> argparse.Namespace:
        """Parse a command line. Options may stand between file names, which argparse forbids below a subcommand."""
        while arguments and arguments[0] in parser.commands:
            parser = parser.commands[arguments[0]]
            arguments = arguments[1:]
        parser._refuse_secrets(arguments)
        remaining, lifted = parser._lift(arguments)
        options, extras = parser.parse_known_args(remaining)
        _restore_lifted(options, lifted)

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

    def _lift(self, words: Sequence[str]) -> tuple[list[str], _Lifted]:
        """Take out the later uses of repeated options, because argparse's time is the square of their number.

        Return the words that remain for argparse, and the values that `_restore_lifted` must put back.
        A use stays if argparse might object to it, or if its neighbours would mean something else without it.
        """
        remaining: list[str] = []
        lifted: _Lifted = {}
        # A run is a series of positional words with no option between them. argparse fills its positional arguments
        # from the first runs, so the options that end those runs must stay, or two runs would become one.
        runs_to_keep_apart = self._positional_count
        in_run = False
        # After an unknown or incomplete option, only argparse can say what the next words mean.
        after_doubtful_option = False
        position = 0
        while position < len(words) and words[position] != "--":
            use = self._use_at(words, position)
            if use is None:
                word = words[position]
                if not _is_value(word):
                    after_doubtful_option = True
                elif not after_doubtful_option:
                    in_run = True
                remaining.append(word)
                position += 1
                continue

            action = use.action
            is_repeat = action in lifted
            argparse_might_object = not use.is_complete or action.type or action.choices
            ends_needed_run = in_run and runs_to_keep_apart > 0
            if is_repeat and not (argparse_might_object or ends_needed_run or after_doubtful_option):
                lifted[action][-1].append(use.value)
            else:
                remaining += use.words
                if ends_needed_run:
                    runs_to_keep_apart -= 1
                if not isinstance(action, _StoreOnce):  # argparse must see each use of those, to refuse the second.
                    lifted.setdefault(action, []).append([])
            position += len(use.words)
            in_run = False
            after_doubtful_option = not use.is_complete
        return [*remaining, *words[position:]], lifted

    def _use_at(self, words: Sequence[str], position: int) -> _Use | None:
        """Read the option that starts at `position`, or return None if that word is no known option."""
        flag, equals, attached = words[position].partition("=")
        action = self._actions_by_flag.get(flag)
        if action is None:
            return None
        count = action.nargs if isinstance(action.nargs, int) else 1
        use_words = [words[position]]
        if equals:
            values = [attached]
            is_complete = count == 1 and attached != "--"
        else:
            values = list(words[position + 1 : position + 1 + count])
            is_complete = len(values) == count and all(map(_is_value, values))
            if is_complete:
                use_words += values
        value = values[0] if len(values) == 1 else values
        return _Use(action=action, words=use_words, value=value, is_complete=is_complete)


def _restore_lifted(options: argparse.Namespace, lifted: _Lifted) -> None:
    """Put the lifted values back among those that argparse saw, in the order of the command line."""
    for action, lifted_after_each_use in lifted.items():
        if not isinstance(action, _Append):
            continue  # A repeated switch adds nothing.
        values = []
        for parsed, following in zip(getattr(options, action.dest), lifted_after_each_use, strict=True):
            values.append(parsed)
            values.extend(following)
        setattr(options, action.dest, values)


def _is_value(word: str) -> bool:
    """Return whether a word cannot be taken for an option."""
    return word == "-" or not word.startswith("-")
