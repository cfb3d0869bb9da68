"""What the commands share."""

import argparse
import contextlib
import sys
from enum import IntEnum

from ..settings import PROVISIONAL_OIDS, RsmOids
from ..support.text import printable


class Status(IntEnum):
    VALID = 0
    INVALID = 1
    USAGE = 2
    FAILURE = 70


class UsageError(Exception):
    pass


class OutputError(Exception):
    """Standard output takes no more."""


def emit(text: str) -> None:
    """Writes to standard output, at once."""
    try:
        if text:
            sys.stdout.write(text)
        sys.stdout.flush()
    except BrokenPipeError:
        raise
    except OSError as error:
        raise OutputError(f"the output is incomplete, because it cannot be written: {error.strerror}") from None


def say(message: str) -> None:
    """One line on standard error."""
    with contextlib.suppress(OSError):  # a remark that cannot be shown must not change the exit status
        print(printable(message), file=sys.stderr, flush=True)


def remark(sentence: str) -> None:
    """Like `say`, but wrapped on a terminal."""
    if not sys.stderr.isatty():
        say(sentence)
        return
    from .wrapping import columns, wrap

    for number, line in enumerate(wrap(printable(sentence), columns(sys.stderr) - 2)):
        say(f"  {line}" if number else line)


def refuse_shared_stdin(*names: str | None) -> None:
    if names.count("-") > 1:
        raise UsageError("standard input (-) can be used only once")


def positive(text: str) -> int:
    if not (text.isascii() and text.isdigit() and 0 < int(text[:12]) < 1_000_000):
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number from 1 to 999999")
    return int(text)


def add_rsm_oids(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("RSM identifiers (IANA has assigned none; the defaults are provisional)")
    group.add_argument("--rsm-type", metavar="OID", default=PROVISIONAL_OIDS.content_type, help="the content type")
    group.add_argument("--rsm-arc", metavar="OID", default=PROVISIONAL_OIDS.arc, help="the arc of the audiences")


def rsm_oids(options: argparse.Namespace) -> RsmOids:
    return RsmOids(options.rsm_type, options.rsm_arc)
