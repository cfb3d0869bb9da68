"""How checks report, and what their reports mean.

A check appends a Fault to a list and goes on, so that `check` can show them all. It raises Refusal only when
it cannot go on. Nothing but Policy decides whether a fault rejects.
"""

from collections.abc import Iterable
from typing import NamedTuple

from ..errors import ConfigurationError
from .catalogue import LAB_RULES, RULES


class Fault(NamedTuple):
    reason: str
    message: str
    firm: bool = False  # an error here, even if the rule can be tolerated elsewhere

    def about(self, subject: str) -> "Fault":
        return Fault(self.reason, f"{subject}: {self.message}", self.firm)

    def under(self, reason: str) -> "Fault":
        """The same fault as a breach of a broader rule. One that could pass as a warning keeps its id."""
        if self.reason == reason or (not self.firm and _may_pass(self.reason)):
            return self
        return Fault(reason, f"{self.message} ({self.reason})", True)


class Refusal(Exception):
    """Ends the checking of one object. It never reaches a caller."""

    def __init__(self, reason: str, message: str) -> None:
        super().__init__(reason, message)
        self.fault = Fault(reason, message, True)

    @classmethod
    def of(cls, fault: Fault) -> "Refusal":
        return cls(fault.reason, fault.message)


def _may_pass(reason: str) -> bool:
    return RULES[reason].level != "E" or reason in LAB_RULES


class Policy:
    def __init__(self, strict: bool = False, tolerate: str | Iterable[str] = ()) -> None:
        tolerated = {tolerate} if isinstance(tolerate, str) else set(tolerate)
        for name in sorted(tolerated):
            if name not in RULES or not _may_pass(name):
                allowed = sorted(n for n, rule in RULES.items() if rule.level == "T" or n in LAB_RULES)
                raise ConfigurationError(
                    "config.value", f"{name!r} cannot be tolerated; these can: {', '.join(allowed)}"
                )
        passing = "W" if strict else "WT"
        self._warnings = frozenset(tolerated | {n for n, rule in RULES.items() if rule.level in passing})

    def rejects(self, fault: Fault) -> bool:
        return fault.firm or fault.reason not in self._warnings

    def cause(self, found: Iterable[Fault]) -> Fault | None:
        """The first fault that rejects, preferring one that no setting would excuse."""
        errors = [fault for fault in found if self.rejects(fault)]
        return min(errors, key=lambda f: not f.firm and RULES[f.reason].level == "T", default=None)

    def enforce(self, found: list[Fault]) -> None:
        if found and (fault := self.cause(found)):
            raise Refusal.of(fault)


LENIENT = Policy(tolerate=LAB_RULES)
