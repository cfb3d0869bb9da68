"""The rpkicms command: arguments and printing only. A run loads no more than its own command needs."""

import contextlib
import os
import signal
import sys
from collections.abc import Iterable, Sequence
from importlib import import_module
from types import FrameType
from typing import TextIO

from .._ossl.crypto import library_version
from ..errors import ConfigurationError, Error, InternalError
from ..rules.catalogue import Rule
from ..support import VERSION
from .common import OutputError, Status, UsageError, print_stderr_wrapped, write_stdout
from .parsing import Parser

# For each command, the module whose `register` adds it.
_COMMANDS = {"verify": "verify", "check": "verify", "inspect": "inspect", "rules": "rules", "sign": "sign", "ca": "ca"}
_DESCRIPTION = """\
Was this file or message signed by the holder of these IP addresses and AS
numbers? rpkicms verifies RPKI signatures, such as the .sig file that comes
with a letter of authority.

A signature is traced to a regional Internet registry through certificates
that are published online. Add --fetch to download the few that are needed,
or name the cache of your RPKI validator with --cache."""
_EPILOG = """\
Each command has its own --help.

Exit status: 0 all are valid, 1 something is invalid or undetermined, 2 bad
usage or settings, 70 rpkicms itself failed.

Example:
  rpkicms verify loa.sig --file loa.pdf --resources 192.0.2.0/24 --fetch"""


def _parser(commands: Iterable[str] = _COMMANDS) -> Parser:
    parser = Parser(prog="rpkicms", description=_DESCRIPTION, epilog=_EPILOG)
    parser.add_argument("--version", action="version", version=f"rpkicms {VERSION} ({library_version()})")
    subparsers = parser.add_subparsers(title="commands", metavar="COMMAND", required=True, prog=parser.prog)
    for name in dict.fromkeys(_COMMANDS[command] for command in commands):
        import_module(f"{__name__}.{name}").register(subparsers)
    return parser


def _terminate(number: int, _: FrameType | None) -> None:
    raise SystemExit(128 + number)


def _prepare_streams() -> None:
    """A standard stream that was closed reads as empty, or discards; and no file of ours takes its number."""
    for name, mode in ("stdin", "r"), ("stdout", "w"), ("stderr", "w"):
        if getattr(sys, name) is None:
            setattr(sys, name, open(os.devnull, mode))  # noqa: SIM115
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")


def _flush_or_discard(stream: TextIO) -> None:
    """Drops what cannot be written, or Python would try again at exit and change the status."""
    try:
        stream.flush()
    except OSError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


def main(arguments: Sequence[str] | None = None) -> int:
    with contextlib.suppress(ValueError):  # not the main thread
        signal.signal(signal.SIGTERM, _terminate)
    _prepare_streams()
    words = sys.argv[1:] if arguments is None else arguments
    try:
        options = Parser.parse(_parser((words[0],) if words and words[0] in _COMMANDS else _COMMANDS), words)
        status: int = options.run(options)
        write_stdout("")
        return status
    except (UsageError, ConfigurationError) as error:
        print_stderr_wrapped(f"rpkicms: {error}")
        return Status.USAGE
    except Error as error:
        print_stderr_wrapped(f"rpkicms: {error}")
        return Status.USAGE if error.reason == Rule.SIGN_VALUE.id else Status.INVALID
    except (OutputError, InternalError) as error:
        print_stderr_wrapped(f"rpkicms: {error}")
        return Status.FAILURE
    except KeyboardInterrupt:
        print_stderr_wrapped("rpkicms: interrupted")
        return 128 + signal.SIGINT
    except BrokenPipeError:
        return 128 + signal.SIGPIPE
    except Exception as error:
        print_stderr_wrapped(f"rpkicms: failed, which is not a verdict: {type(error).__name__}: {error}")
        return Status.FAILURE
    finally:
        _flush_or_discard(sys.stdout)
        _flush_or_discard(sys.stderr)
