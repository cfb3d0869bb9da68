"""Logs under the name `rpkicms`, at no cost to a program that does not use `logging`."""

import sys

from .text import printable

NAME = "rpkicms"
_DEBUG, _INFO = 10, 20


def info(message: str, *values: object) -> None:
    """What was read, fetched or reused."""
    if is_on(_INFO):
        _log(_INFO, message % values)


def debug(message: str, *values: object) -> None:
    if is_on(_DEBUG):
        _log(_DEBUG, message % values)


def is_on(level: int = _INFO) -> bool:
    logging = sys.modules.get("logging")  # if nobody has imported it, nobody is listening
    return logging is not None and hasattr(logging, "getLogger") and logging.getLogger(NAME).isEnabledFor(level)


def _log(level: int, message: str) -> None:
    sys.modules["logging"].getLogger(NAME).log(level, "%s", printable(message))
