"""Logs under the name `rpkicms`, at no cost to a program that does not use `logging`."""

import sys

from .text import printable

NAME = "rpkicms"


def info(message: str, *values: object) -> None:
    """What was read, fetched or reused."""
    _log(20, message, values)


def debug(message: str, *values: object) -> None:
    _log(10, message, values)


def _log(level: int, message: str, values: tuple[object, ...]) -> None:
    logging = sys.modules.get("logging")  # if nobody has imported it, nobody is listening
    if hasattr(logging, "getLogger") and logging and (logger := logging.getLogger(NAME)).isEnabledFor(level):
        logger.log(level, "%s", printable(message % values))
