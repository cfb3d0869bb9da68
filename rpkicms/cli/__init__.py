"""The rpkicms command, which only parses arguments and prints. A run imports only what its own command needs."""

import contextlib
import io
import os
import signal
import sys
from collections.abc import Iterable, Sequence
from importlib import import_module
from types import FrameType
from typing import TextIO

from .._ossl.crypto import library_version
from ..errors import ConfigurationError, Error, InternalError, OutputError, UsageError
from ..rules.catalogue import Rule
from ..support import VERSION
from ..support.descriptors import WaitingWriter
from ..support.options import naming_flags
from .common import Status, print_stderr_wrapped, write_stdout
from .parsing import Parser

# This maps each command to the module whose `register` function adds it to the parser.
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
  rpkicms verify loa.sig --file loa.pdf --registries --fetch --require fresh"""


def _parser(commands: Iterable[str] = _COMMANDS) -> Parser:
    """Build a parser for these commands, importing only their modules."""
    parser = Parser(prog="rpkicms", description=_DESCRIPTION, epilog=_EPILOG)
    parser.add_argument("--version", action="version", version=f"rpkicms {VERSION} ({library_version()})")
    subparsers = parser.add_subparsers(title="commands", metavar="COMMAND", required=True, prog=parser.prog)
    for name in dict.fromkeys(_COMMANDS[command] for command in commands):
        import_module(f"{__name__}.commands.{name}").register(subparsers)
    return parser


def _terminate(number: int, _: FrameType | None) -> None:
    """Turn a signal into an exception, so that cleanup code runs."""
    raise SystemExit(128 + number)


def _prepare_streams() -> None:
    """Make the standard streams safe to use, whatever state the parent left them in.

    One that is closed becomes /dev/null, so that no file that we open later takes its descriptor. Output waits until
    every byte is written, and escapes what it cannot encode.
    """
    for name, mode in ("stdin", "r"), ("stdout", "w"), ("stderr", "w"):
        stream = getattr(sys, name)
        if stream is None:
            setattr(sys, name, open(os.devnull, mode, errors="backslashreplace"))  # noqa: SIM115
        elif mode == "w" and stream is getattr(sys, f"__{name}__"):
            _flush_or_discard(stream)
            buffer = io.BufferedWriter(WaitingWriter(stream.fileno()))
            setattr(sys, name, io.TextIOWrapper(buffer, stream.encoding, "backslashreplace", line_buffering=True))
        elif mode == "w" and hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")


def _flush_or_discard(stream: TextIO) -> None:
    """Flush a stream, and discard what cannot be written, or Python would retry at exit and change the status."""
    try:
        stream.flush()
    except OSError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command that the arguments name, and return its exit status."""
    with contextlib.suppress(ValueError):  # Only the main thread may set a signal handler.
        signal.signal(signal.SIGTERM, _terminate)
    _prepare_streams()
    words = sys.argv[1:] if arguments is None else arguments
    try:
        commands = (words[0],) if words and words[0] in _COMMANDS else _COMMANDS
        options = Parser.parse(_parser(commands), words)
        with naming_flags():
            status: int = options.run(options)
        write_stdout("")  # This flushes, so that a write error is reported below.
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
