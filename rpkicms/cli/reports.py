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


class Line(NamedTuple):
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
    lines: tuple[Line, ...]
    advice: Advice | None = None

    @property
    def prefix(self) -> str:
        return "" if self.name is None else f"{self.name}: "

    @property
    def body(self) -> tuple[Line, ...]:
        return (*self.lines, field("Try", self.advice.text, Tone.HELPFUL)) if self.advice else self.lines


def field(label: str, value: str | list[str], tone: Tone = Tone.PLAIN) -> Line:
    return Line(f"  {label:<12} ", value, tone)


def command_line(command: str) -> Line:
    return Line("    ", command, Tone.COMMAND)
