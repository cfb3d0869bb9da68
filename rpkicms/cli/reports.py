"""Text for a person, and how it is laid out for a file or a pipe. All of it goes through `printable`."""

from enum import Enum, auto
from typing import NamedTuple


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
