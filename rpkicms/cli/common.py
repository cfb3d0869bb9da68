"""What the commands share: exit statuses, a few options, and all writing to the standard streams."""

import argparse
import contextlib
import errno
import io
import logging
import os
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager
from enum import IntEnum

from ..errors import OutputError, UsageError
from ..inputs.sources import is_stdin
from ..rules.catalogue import Rule
from ..settings import PROVISIONAL_OIDS, RsmOids
from ..support import log
from ..support.text import printable

# These reasons mean that rpkicms itself failed on a job, so they say nothing about the input.
NO_VERDICT = (Rule.JOB_CRASHED.id, Rule.JOB_INTERNAL.id)


class Status(IntEnum):
    """The exit status of a command."""

    VALID = 0
    INVALID = 1
    USAGE = 2
    FAILURE = 70


@contextmanager
def reporting_write_errors() -> Iterator[None]:
    """Turn a failure to write a standard stream into an OutputError, unless it is only that the reader has left."""
    try:
        yield
    except BrokenPipeError:
        raise
    except OSError as error:
        raise OutputError(f"the output is incomplete, because it cannot be written: {error.strerror}") from None


def write_stdout(text: str) -> None:
    """Write to standard output, and flush it."""
    with reporting_write_errors():
        if text:
            sys.stdout.write(text)
        sys.stdout.flush()


def write_stdout_for_certain(lines: Iterable[str]) -> None:
    """Is `write_stdout` for lines that must not get lost. It fails if standard output is closed, and syncs a file."""
    from ..support import atomic

    with reporting_write_errors():
        for line in lines:
            if sys.__stdout__ is None:
                raise OSError(errno.EBADF, "standard output is closed")
            sys.stdout.write(line)
        sys.stdout.flush()
        with contextlib.suppress(io.UnsupportedOperation):
            atomic.sync_file(sys.stdout.fileno())


def print_stderr(message: str) -> None:
    """Print one line on standard error, with unprintable characters escaped."""
    with contextlib.suppress(OSError):  # A message that cannot be shown must not change the exit status.
        print(printable(message), file=sys.stderr, flush=True)


def print_stderr_wrapped(sentence: str) -> None:
    """Print a sentence on standard error, wrapped if that is a terminal."""
    if not sys.stderr.isatty():
        print_stderr(sentence)
        return
    from .terminal import wrap_line

    for line in wrap_line(printable(sentence), sys.stderr):
        print_stderr(line)


def refuse_shared_stdin(*names: str | None) -> None:
    if sum(name == "-" or is_stdin(name) for name in names) > 1:
        raise UsageError("standard input (-) can be used only once")


def is_same_file(first: str, second: str) -> bool:
    return os.path.exists(first) and os.path.exists(second) and os.path.samefile(first, second)


def positive_int(text: str) -> int:
    """Convert an option's value, as an argparse `type`."""
    if not (text.isascii() and text.isdigit() and 0 < int(text[:12]) < 1_000_000):
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number from 1 to 999999")
    return int(text)


def add_rsm_oids(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("RSM identifiers (IANA has assigned none; the defaults are provisional)")
    group.add_argument("--rsm-type", metavar="OID", default=PROVISIONAL_OIDS.content_type, help="the content type")
    group.add_argument("--rsm-arc", metavar="OID", default=PROVISIONAL_OIDS.arc, help="the arc of the audiences")


def rsm_oids(options: argparse.Namespace) -> RsmOids:
    return RsmOids(options.rsm_type, options.rsm_arc)


class _CallbackHandler(logging.Handler):
    def __init__(self, callback: Callable[[str], None]) -> None:
        super().__init__()
        self._callback = callback

    def emit(self, record: logging.LogRecord) -> None:
        self._callback(record.getMessage())


@contextmanager
def _logging_to(name: str, level: int, callback: Callable[[str], None]) -> Iterator[None]:
    """Pass the messages of the named logger to `callback` for the duration of the block."""
    logger = logging.getLogger(name)
    handler = _CallbackHandler(callback)
    # The level is set on the package's logger, because that is the level that is sent to workers.
    previous_level = log.level
    log.setLevel(min(level, log.getEffectiveLevel()))
    logger.addHandler(handler)
    try:
        yield
    finally:
        logger.removeHandler(handler)
        log.setLevel(previous_level)


def verbose_logging() -> AbstractContextManager[None]:
    """Print every log message on standard error."""
    return _logging_to(log.name, logging.DEBUG, lambda message: print_stderr(f"rpkicms: {message}"))


def fetch_logging(callback: Callable[[str], None]) -> AbstractContextManager[None]:
    """Pass each message about a download to `callback`."""
    return _logging_to(f"{log.name}.fetch", logging.INFO, callback)
