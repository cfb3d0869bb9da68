"""How checks report.

A check appends a Fault to a list and goes on, so that `check` can show them all. It raises Refusal only when
it cannot go on. Nothing but a Policy decides whether a fault rejects.
"""

from typing import NamedTuple

from .catalogue import Level, Rule

# A breach of one of these never shows anything about the object.
_INCONCLUSIVE = frozenset(
    {
        *(Rule.PATH_ISSUER_MISSING, Rule.PATH_CRL_MISSING, Rule.MFT_MISSING, Rule.TAL_KEY),
        *(Rule.INPUT_UNREADABLE, Rule.JOB_SYNTAX, Rule.JOB_FILES, Rule.JOB_CRASHED, Rule.JOB_INTERNAL),
        Rule.CONFIG_TRUST,
    }
)


class Fault(NamedTuple):
    rule: Rule
    message: str
    firm: bool = False  # an error here, even if the rule can be tolerated elsewhere
    doubt: bool = False  # it lies in the data at hand, even if the rule can condemn an object elsewhere
    topic: str = ""  # of the faults with one rule and one topic, only the first is reported

    @property
    def conclusive(self) -> bool:
        """Whether it shows the object to be bad, rather than keeping us from telling."""
        return not self.doubt and self.rule not in _INCONCLUSIVE

    def about(self, subject: str) -> "Fault":
        return self._replace(message=f"{subject}: {self.message}")

    def under(self, rule: Rule) -> "Fault":
        """The same fault as a breach of a broader rule. One that could pass as a warning keeps its id."""
        if self.rule is rule or (not self.firm and self.rule.level is not Level.ERROR):
            return self
        return Fault(rule, f"{self.message} ({self.rule})", True, not self.conclusive)

    def in_doubt(self) -> "Fault":
        return self._replace(doubt=True)


class Refusal(Exception):
    """Ends the checking of one object. It never reaches a caller."""

    def __init__(self, rule: Rule, message: str, doubt: bool = False) -> None:
        super().__init__(rule, message)
        self.fault = Fault(rule, message, True, doubt)

    @classmethod
    def of(cls, fault: Fault) -> "Refusal":
        return cls(fault.rule, fault.message, fault.doubt)
