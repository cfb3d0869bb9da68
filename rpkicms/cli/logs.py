"""Listens to the library's log."""

import logging
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager

from ..support import log
from .common import say


class _Listener(logging.Handler):
    def __init__(self, hear: Callable[[str], None]) -> None:
        super().__init__()
        self._hear = hear

    def emit(self, record: logging.LogRecord) -> None:
        self._hear(record.getMessage())


@contextmanager
def _listening(name: str, level: int, hear: Callable[[str], None]) -> Iterator[None]:
    # The level is set at the top, because that is the one that workers are told.
    top, logger, listener = logging.getLogger(log.NAME), logging.getLogger(name), _Listener(hear)
    before = top.level
    top.setLevel(min(level, top.getEffectiveLevel()))
    logger.addHandler(listener)
    try:
        yield
    finally:
        logger.removeHandler(listener)
        top.setLevel(before)


def verbose() -> AbstractContextManager[None]:
    return _listening(log.NAME, logging.DEBUG, lambda message: say(f"rpkicms: {message}"))


def fetches(hear: Callable[[str], None]) -> AbstractContextManager[None]:
    return _listening(f"{log.NAME}.fetch", logging.INFO, hear)
