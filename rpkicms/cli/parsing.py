"""argparse, made strict about repeated options and linear in their number."""

import argparse
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NoReturn, Protocol

from ..support.text import printable
from .common import Status, write_stdout

# With a width of its own, argparse does not load shutil to ask for the terminal's.
_FORMATTER = partial(argparse.RawDescriptionHelpFormatter, width=79)

_Lifted = dict[argparse.Action, list[list[object]]]  # for each use that argparse sees, the values that follow it


class Subparsers(Protocol):
    """What `add_subparsers` gives."""

    @property
    def add_parser(self) -> Callable[..., argparse.ArgumentParser]: ...


class _StoreOnce(argparse.Action):
    """A repeated option is an error: silently keeping the last could drop a demand."""

    def __call__(
        self, parser: argparse.ArgumentParser, options: argparse.Namespace, value: object, flag: str | None = None
    ) -> None:
        seen = vars(options).setdefault("_seen", set())
        if flag and self.dest in seen:
            parser.error(f"{flag} can be given only once")
        seen.add(self.dest)
        setattr(options, self.dest, value)


class _Append(argparse.Action):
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
        self._flags: dict[str, argparse.Action] = {}
        self._positional_count = 0
        self.register("action", None, partial(self._create_action, _StoreOnce))
        self.register("action", "append", partial(self._create_action, _Append))
        self.register("action", "store_true", partial(self._create_action, _StoreTrue, nargs=0, default=False))

    def _create_action(self, kind: type[argparse.Action], **settings: Any) -> argparse.Action:
        action = kind(**settings)
        self._flags.update(dict.fromkeys(action.option_strings, action))
        self._positional_count += not action.option_strings
        return action

    def add_subparsers(self, **settings: Any) -> Any:
        action = super().add_subparsers(**settings)
        self.commands = action.choices
        return action

    def error(self, message: str) -> NoReturn:
        self.exit(Status.USAGE, f"{self.prog}: {printable(message)}\nSee `{self.prog} --help`.\n")

    def exit(self, status: int = 0, message: str | None = None) -> NoReturn:
        if not status:
            write_stdout("")  # argparse does not tell if the help could not be written
        super().exit(status, message)

    @staticmethod
    def parse(parser: "Parser", arguments: Sequence[str]) -> argparse.Namespace:
        """Lets options stand between a command's file names, which argparse does not do below a subcommand."""
        while arguments and arguments[0] in parser.commands:
            parser, arguments = parser.commands[arguments[0]], arguments[1:]
        kept, lifted = parser._lift(arguments)
        options, left = parser.parse_known_args(kept)
        for action, following in lifted.items():
            if isinstance(action, _Append):
                uses = zip(getattr(options, action.dest), following, strict=True)
                setattr(options, action.dest, [value for first, rest in uses for value in (first, *rest)])
        cut = left.index("--") if "--" in left else len(left)
        unknown = [word for word in left[:cut] if not _is_value(word)]
        if unknown or (left and not hasattr(options, "inputs")):
            parser.error(f"unrecognized arguments: {' '.join(unknown or left)}")
        if left:
            options.inputs = [*options.inputs, *left[:cut], *left[cut + 1 :]]
        return options

    def _lift(self, words: Sequence[str]) -> tuple[list[str], _Lifted]:
        """Takes out the later uses of repeated options, because argparse's time is the square of their number.

        A use stays if argparse might object to it, or if its neighbours would mean something else without it.
        """
        kept: list[str] = []
        lifted: _Lifted = {}
        runs = self._positional_count  # argparse fills these from the first runs of names, so those must stay apart
        at, in_run, unsure = 0, False, False
        while at < len(words) and words[at] != "--":
            flag, equals, attached = words[at].partition("=")
            if (action := self._flags.get(flag)) is None:
                in_run = in_run or (_is_value(words[at]) and not unsure)
                unsure = unsure or not _is_value(words[at])
                kept.append(words[at])
                at += 1
                continue
            count = action.nargs if isinstance(action.nargs, int) else 1
            values = [attached] if equals else list(words[at + 1 : at + 1 + count])
            whole = len(values) == count and (attached != "--" if equals else all(map(_is_value, values)))
            end = at + 1 + (count if whole and not equals else 0)
            parts_runs = in_run and runs > 0
            if action in lifted and whole and not (unsure or parts_runs or action.type or action.choices):
                lifted[action][-1].append(values[0] if count == 1 else values)
            else:
                kept += words[at:end]
                runs -= parts_runs
                if not isinstance(action, _StoreOnce):
                    lifted.setdefault(action, []).append([])
            at, in_run, unsure = end, False, not whole
        return [*kept, *words[at:]], lifted


def _is_value(word: str) -> bool:
    """Whether it cannot be taken for an option."""
    return word == "-" or not word.startswith("-")
