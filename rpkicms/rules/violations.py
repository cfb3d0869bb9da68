"""How checks report, and which of their reports reject.

A check appends a Violation to a list and goes on, so that `check` can show them all. It raises ValidationError only
when it cannot go on. Nothing but a Policy decides whether a violation rejects.
"""

from collections.abc import Iterable
from enum import Enum, auto
from typing import NamedTuple

from .catalogue import RULES, Level, Rule

# A breach of one of these never shows anything about the object.
_INCONCLUSIVE = frozenset(
    {
        *(Rule.PATH_ISSUER_MISSING, Rule.PATH_CRL_MISSING, Rule.MFT_MISSING, Rule.TAL_KEY),
        *(Rule.INPUT_UNREADABLE, Rule.JOB_SYNTAX, Rule.JOB_FILES, Rule.JOB_CRASHED, Rule.JOB_INTERNAL),
        *(Rule.JOB_REQUIRED, Rule.CONFIG_TRUST),
    }
)


class Trouble(Enum):
    """What the user may be able to mend about a failed fetch. The surest come first."""

    NO_RSYNC = auto()
    FETCH_CACHE = auto()
    SLOW_LINK = auto()
    NO_CONNECTION = auto()  # to an rsync server, without a proxy
    NO_ADDRESS = auto()  # likewise
    NO_CERTIFICATE = auto()  # The server says that a CA's is not where it should be.
    OUR_END = auto()  # A limit or a fault of ours kept a file from being asked for.


class Violation(NamedTuple):
    rule: Rule
    message: str
    fatal: bool = False  # an error here, even if the rule can be tolerated elsewhere
    indeterminate: bool = False  # the trust data may be to blame, so it does not show the object to be bad
    topic: str = ""  # of the violations with one rule and one topic, only the first is reported
    lasting: bool = False  # waiting alone cannot help, so it is of no use to try again
    rests_on_a_ca: bool = False  # another certificate for a CA on the path could cure it
    trouble: Trouble | None = None

    @property
    def conclusive(self) -> bool:
        """Whether it shows the object to be bad, rather than keeping us from telling."""
        return not self.indeterminate and self.rule not in _INCONCLUSIVE

    @property
    def is_transient(self) -> bool:
        """Whether the same job may get past it later."""
        return not (self.conclusive or self.lasting or self.rule.group == "job")

    def with_context(self, subject: str) -> Violation:
        return self._replace(message=f"{subject}: {self.message}")

    def reclassify(self, rule: Rule) -> Violation:
        """Reports it as a breach of a broader rule. One that could pass as a warning keeps its id."""
        if self.rule is rule or (not self.fatal and self.rule.level is not Level.ERROR):
            return self
        message = f"{self.message} ({self.rule})"
        return self._replace(rule=rule, message=message, fatal=True, indeterminate=not self.conclusive, topic="")

    def as_indeterminate(self) -> Violation:
        return self._replace(indeterminate=True)


class ValidationError(Exception):
    """Ends the checking of one object. It never reaches a caller."""

    def __init__(self, rule: Rule, message: str, indeterminate: bool = False) -> None:
        super().__init__(rule, message)
        self.violation = Violation(rule, message, fatal=True, indeterminate=indeterminate)

    @classmethod
    def of(cls, violation: Violation) -> ValidationError:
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

    def rejects_any(self, violations: list[Violation]) -> bool:
        return any(map(self.rejects, violations))

    def cause(self, violations: Iterable[Violation]) -> Violation | None:
        """Gives the first that rejects. It prefers a conclusive one, and then one that no setting would excuse."""

        def rank(violation: Violation) -> tuple[bool, bool]:
            is_excusable = not violation.fatal and violation.rule.level is Level.STRICT
            return not violation.conclusive, is_excusable

        return min(filter(self.rejects, violations), key=rank, default=None)

    def proves_invalid(self, violations: list[Violation]) -> bool:
        return any(violation.conclusive for violation in filter(self.rejects, violations))

    def enforce(self, violations: list[Violation]) -> None:
        if violations and (violation := self.cause(violations)):
            raise ValidationError.of(violation)


LENIENT = Policy(tolerate=[rule.id for rule in Rule if rule.level is Level.LAB])
