"""The forms in which verdicts are written."""

from collections.abc import Callable, Iterable
from typing import Protocol, TypeVar

from ..pipeline import Case
from ..verdict import Outcome

R = TypeVar("R")


class Form(Protocol[R]):
    @property
    def finish(self) -> Callable[[Case], tuple[Outcome, str | None, R | None]]:
        """Gives the outcome, the reason and the record. It runs in a worker, so it can be pickled."""

    def text(self, records: Iterable[R]) -> str:
        """What to write for the next records."""


def only_failed(
    finish: Callable[[Case], tuple[Outcome, str | None, R | None]], case: Case
) -> tuple[Outcome, str | None, R | None]:
    return ("valid", None, None) if case.verdict.valid else finish(case)


class JsonLines:
    @staticmethod
    def finish(case: Case) -> tuple[Outcome, str | None, str]:
        verdict = case.verdict
        return verdict.outcome, verdict.reason, verdict.to_json()

    def text(self, records: Iterable[str]) -> str:
        return "\n".join([*records, ""])


class Silence:
    @staticmethod
    def finish(case: Case) -> tuple[Outcome, str | None, str]:
        return case.verdict.outcome, case.verdict.reason, ""

    def text(self, records: Iterable[str]) -> str:
        return ""
