"""How checks report, and which of their reports reject.

A check appends a Violation to a list and goes on, so that `check` can show them all. It raises ValidationError only
when it cannot go on. Nothing but a Policy decides whether a violation rejects.
"""

from collections.abc import Iterable
from typing import NamedTuple

from .catalogue import RULES, Level, Rule

# A breach of one of these never shows anything about the object.
_INCONCLUSIVE = frozenset(
    {
        *(Rule.PATH_ISSUER_MISSING, Rule.PATH_CRL_MISSING, Rule.MFT_MISSING, Rule.TAL_KEY),
        *(Rule.INPUT_UNREADABLE, Rule.JOB_SYNTAX, Rule.JOB_FILES, Rule.JOB_CRASHED, Rule.JOB_INTERNAL),
        Rule.CONFIG_TRUST,
    }
)


class Violation(NamedTuple):
    rule: Rule
    message: str
    fatal: bool = False  # an error here, even if the rule can be tolerated elsewhere
    indeterminate: bool = False  # it lies in the data at hand, even if the rule can condemn an object elsewhere
    topic: str = ""  # of the faults with one rule and one topic, only the first is reported

    @property
    def conclusive(self) -> bool:
        """Whether it shows the object to be bad, rather than keeping us from telling."""
        return not self.indeterminate and self.rule not in _INCONCLUSIVE

    def with_context(self, subject: str) -> "Violation":
        return self._replace(message=f"{subject}: {self.message}")

    def reclassify(self, rule: Rule) -> "Violation":
        """The same fault as a breach of a broader rule. One that could pass as a warning keeps its id."""
        if self.rule is rule or (not self.fatal and self.rule.level is not Level.ERROR):
            return self
        return Violation(rule, f"{self.message} ({self.rule})", True, not self.conclusive)

    def as_indeterminate(self) -> "Violation":
        return self._replace(indeterminate=True)


class ValidationError(Exception):
    """Ends the checking of one object. It never reaches a caller."""

    def __init__(self, rule: Rule, message: str, indeterminate: bool = False) -> None:
        super().__init__(rule, message)
        self.violation = Violation(rule, message, True, indeterminate)

    @classmethod
    def of(cls, violation: Violation) -> "ValidationError":
        error = cls(violation.rule, violation.message)
        error.violation = violation._replace(fatal=True)
        return error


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
