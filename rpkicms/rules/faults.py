"""How checks report.

A check appends a Fault to a list and goes on, so that `check` can show them all. It raises Refusal only when
it cannot go on. Nothing but a Policy decides whether a fault rejects.
"""

from typing import NamedTuple

from .catalogue import Level, Rule


class Fault(NamedTuple):
    rule: Rule
    message: str
    firm: bool = False  # an error here, even if the rule can be tolerated elsewhere

    def about(self, subject: str) -> "Fault":
        return self._replace(message=f"{subject}: {self.message}")

    def under(self, rule: Rule) -> "Fault":
        """The same fault as a breach of a broader rule. One that could pass as a warning keeps its id."""
        if self.rule is rule or (not self.firm and self.rule.level is not Level.ERROR):
            return self
        return self._replace(rule=rule, message=f"{self.message} ({self.rule})", firm=True)


class Refusal(Exception):
    """Ends the checking of one object. It never reaches a caller."""

    def __init__(self, rule: Rule, message: str) -> None:
        super().__init__(rule, message)
        self.fault = Fault(rule, message, True)

    @classmethod
    def of(cls, fault: Fault) -> "Refusal":
        return cls(fault.rule, fault.message)
