"""Prints reports to suit standard output."""

import sys
from collections.abc import Iterable

from ...support.text import printable
from ..common import write_stdout
from .reports import Report


def format_plain(reports: Iterable[Report]) -> str:
    """Format reports for a file or a pipe: no line is wrapped, and no list is shortened."""
    lines = []
    for report in reports:
        lines.append(report.prefix + report.headline)
        for line in report.body:
            value = line.value if isinstance(line.value, str) else ", ".join(line.value)
            lines.append(line.label + value)
    return "".join([f"{printable(line)}\n" for line in lines])


def format_reports(reports: Iterable[Report]) -> str:
    """Format reports to suit standard output."""
    if not sys.stdout.isatty():
        return format_plain(reports)
    from .styled import format_styled

    return format_styled(reports)


def print_reports(reports: Iterable[Report]) -> None:
    write_stdout(format_reports(reports))
