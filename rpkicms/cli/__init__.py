"""The rpkicms command: arguments and printing only."""

import contextlib
import os
import signal
import sys
from collections.abc import Sequence
from typing import Any, TextIO

from .. import __version__
from .._ossl.crypto import library_version
from ..errors import ConfigurationError, Error
from ..rules.catalogue import Rule
from . import ca, judging, sign
from .common import Parser, Status, UsageError, say


def _parser() -> Parser:
    parser = Parser(
        prog="rpkicms",
        description="Was this file or message signed by the holder of these IP addresses and AS numbers?",
        epilog="Exit status: 0 all valid, 1 something is not, 2 bad usage or settings, 70 our own failure.",
    )
    parser.add_argument("--version", action="version", version=f"rpkicms {__version__} ({library_version()})")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for module in judging, sign, ca:
        module.register(commands)
    return parser


def _terminate(number: int, _: Any) -> None:
    raise SystemExit(128 + number)


def _mend_streams() -> None:
    """A standard stream that was closed reads as empty, or discards; and no file of ours takes its number."""
    for name, mode in ("stdin", "r"), ("stdout", "w"), ("stderr", "w"):
        if getattr(sys, name) is None:
            setattr(sys, name, open(os.devnull, mode))  # noqa: SIM115
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")


def _let_go(stream: TextIO) -> None:
    """Drops what cannot be written, or Python would try again at exit and change the status."""
    try:
        stream.flush()
    except OSError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


def main(arguments: Sequence[str] | None = None) -> int:
    with contextlib.suppress(ValueError):  # not the main thread
        signal.signal(signal.SIGTERM, _terminate)
    _mend_streams()
    try:
        options = Parser.parse(_parser(), sys.argv[1:] if arguments is None else arguments)
        status: int = options.run(options)
        sys.stdout.flush()
        return status
    except (UsageError, ConfigurationError) as error:
        say(f"rpkicms: {error}")
        return Status.USAGE
    except Error as error:
        say(f"rpkicms: {error}")
        return Status.USAGE if error.reason == Rule.SIGN_VALUE.id else Status.INVALID
    except KeyboardInterrupt:
        say("rpkicms: interrupted")
        return 128 + signal.SIGINT
    except BrokenPipeError:
        return 128 + signal.SIGPIPE
    except Exception as error:
        say(f"rpkicms: failed, which is not a verdict: {type(error).__name__}: {error}")
        return Status.FAILURE
    finally:
        _let_go(sys.stdout)
        _let_go(sys.stderr)
