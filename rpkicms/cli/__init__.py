"""The rpkicms command: arguments and printing only."""

import contextlib
import os
import signal
import sys
from collections.abc import Sequence
from typing import Any

from .. import __version__
from .._ossl.crypto import library_version
from ..errors import ConfigurationError, Error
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


def main(arguments: Sequence[str] | None = None) -> int:
    with contextlib.suppress(ValueError):  # not the main thread
        signal.signal(signal.SIGTERM, _terminate)
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")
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
        return Status.USAGE if error.reason == "sign.value" else Status.INVALID
    except KeyboardInterrupt:
        say("rpkicms: interrupted")
        return 128 + signal.SIGINT
    except Exception as error:
        with contextlib.suppress(OSError):
            sys.stdout.flush()
        if isinstance(error, OSError):
            os.dup2(os.open(os.devnull, os.O_WRONLY), 1)  # or Python fails again, flushing at exit
        if isinstance(error, BrokenPipeError):
            return 128 + signal.SIGPIPE
        say(f"rpkicms: failed, which is not a verdict: {type(error).__name__}: {error}")
        return Status.FAILURE
