"""Lays reports out as suits standard output."""

import sys
from collections.abc import Iterable

from ..support.text import printable
from .common import emit
from .reports import Report


def plain(reports: Iterable[Report]) -> str:
    """For a file or a pipe: one line a row, and lists whole."""
    lines = []
    for report in reports:
        lines.append(report.lead + report.headline)
        lines += [label + (value if isinstance(value, str) else ", ".join(value)) for label, value, _ in report.body]
    return "".join([f"{printable(line)}\n" for line in lines])


def laid_out(reports: Iterable[Report]) -> str:
    if not sys.stdout.isatty():
        return plain(reports)
    from .terminal import styled

    return styled(reports)


def show(reports: Iterable[Report]) -> None:
    emit(laid_out(reports))
