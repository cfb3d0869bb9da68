"""The version and the log. Beside them are small tools for text, times, OIDs, names, locks and files."""

import logging

from .text import printable

VERSION = "0.5.0"


def _escape(record: logging.LogRecord) -> bool:
    """Messages hold URIs and names that strangers chose, which must not act on the terminal that shows a log."""
    record.msg, record.args = printable(record.getMessage()), ()
    return True


log = logging.getLogger("rpkicms")  # INFO tells what was read, fetched or reused
log.addFilter(_escape)
