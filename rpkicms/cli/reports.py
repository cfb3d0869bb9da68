"""Text for a person, before it is laid out. Whatever lays it out passes all of it through `printable`."""

import sys
from collections.abc import Iterable, Mapping
from enum import Enum, auto
from typing import Any, NamedTuple

from ..support.text import printable
from .common import emit


class Tone(Enum):
    PLAIN = auto()
    GOOD = auto()
    DOUBTFUL = auto()
    BAD = auto()
    HELPFUL = auto()
    COMMAND = auto()  # to be pasted, so it is never broken


class Row(NamedTuple):
    label: str  # with its indent, and the space before the value
    value: str | list[str] = ""  # a terminal shows only the start of a long list
    tone: Tone = Tone.PLAIN


class Advice(NamedTuple):
    reason: str
    text: str  # the same for many inputs, so a run gives it once


class Report(NamedTuple):
    name: str | None
    headline: str
    tone: Tone
    rows: tuple[Row, ...]
    advice: Advice | None = None

    @property
    def lead(self) -> str:
        return "" if self.name is None else f"{self.name}: "

    @property
    def body(self) -> tuple[Row, ...]:
        return (*self.rows, field("Try", self.advice.text, Tone.HELPFUL)) if self.advice else self.rows


def field(label: str, value: str | list[str], tone: Tone = Tone.PLAIN) -> Row:
    return Row(f"  {label:<12} ", value, tone)


def pasted(command: str) -> Row:
    return Row("    ", command, Tone.COMMAND)


def payload_items(content: Mapping[str, Any]) -> list[str]:
    """What a ROA or an ASPA says, as a list whose first item opens the sentence."""
    if content["type"] == "roa":
        opening = f"AS{content['asn']} may originate" if content["asn"] else "AS0, which is nobody, may originate"
        items = [
            one["prefix"]
            if one["prefix"].endswith(f"/{one['max_length']}")
            else f"{one['prefix']} up to /{one['max_length']}"
            for one in content["prefixes"]
        ]
    else:
        opening = f"the providers of AS{content['customer']} are"
        items = [f"AS{provider}" for provider in content["providers"]]
    return [f"{opening} {items[0] if items else '(none listed)'}", *items[1:]]


def plain(reports: Iterable[Report]) -> str:
    """For a file or a pipe: one line a row, and lists whole."""
    lines = []
    for report in reports:
        lines.append(report.lead + report.headline)
        lines += [label + (value if isinstance(value, str) else ", ".join(value)) for label, value, _ in report.body]
    return "".join([f"{printable(line)}\n" for line in lines])


def laid_out(reports: Iterable[Report]) -> str:
    """As suits standard output."""
    if not sys.stdout.isatty():
        return plain(reports)
    from .terminal import styled

    return styled(reports)


def show(reports: Iterable[Report]) -> None:
    emit(laid_out(reports))
