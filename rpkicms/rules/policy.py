"""Which faults reject."""

from collections.abc import Iterable

from .catalogue import RULES, Level, Rule
from .violations import ValidationError, Violation


class Policy:
    def __init__(self, strict: bool = False, tolerate: str | Iterable[str] = ()) -> None:
        """Raises ValueError for a rule that cannot be tolerated."""
        tolerated = set()
        for name in [tolerate] if isinstance(tolerate, str) else tolerate:
            if name not in RULES or RULES[name].level is Level.ERROR:
                allowed = sorted(rule.id for rule in Rule if rule.level in (Level.STRICT, Level.LAB))
                raise ValueError(f"{name!r} cannot be tolerated; these can: {', '.join(allowed)}")
            tolerated.add(RULES[name])
        self.strict, self.tolerated = strict, sorted(rule.id for rule in tolerated)
        passing = (Level.WARNING,) if strict else (Level.WARNING, Level.STRICT)
        self._warnings = frozenset(tolerated | {rule for rule in Rule if rule.level in passing})

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Policy) and self._warnings == other._warnings

    def __hash__(self) -> int:
        return hash(self._warnings)

    def rejects(self, violation: Violation) -> bool:
        return violation.fatal or violation.rule not in self._warnings

    def cause(self, violations: Iterable[Violation]) -> Violation | None:
        """The first fault that rejects, preferring a conclusive one, and then one that no setting would excuse."""
        errors = [violation for violation in violations if self.rejects(violation)]
        return min(errors, key=lambda f: (not f.conclusive, not f.fatal and f.rule.level is Level.STRICT), default=None)

    def condemns(self, violations: list[Violation]) -> bool:
        """Whether any fault shows the object to be bad."""
        for violation in violations:  # noqa: SIM110 (a generator would cost more than the few faults do)
            if self.rejects(violation) and violation.conclusive:
                return True
        return False

    def enforce(self, violations: list[Violation]) -> None:
        if violations and (violation := self.cause(violations)):
            raise ValidationError.of(violation)


LENIENT = Policy(tolerate=[rule.id for rule in Rule if rule.level is Level.LAB])
