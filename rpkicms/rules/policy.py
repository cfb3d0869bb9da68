"""Which faults reject."""

from collections.abc import Iterable

from .catalogue import RULES, Level, Rule
from .faults import Fault, Refusal


class Policy:
    def __init__(self, strict: bool = False, tolerate: str | Iterable[str] = ()) -> None:
        """Raises ValueError for a rule that cannot be tolerated."""
        tolerated = set()
        for name in [tolerate] if isinstance(tolerate, str) else tolerate:
            if name not in RULES or RULES[name].level is Level.ERROR:
                allowed = sorted(rule.id for rule in Rule if rule.level in (Level.STRICT, Level.LAB))
                raise ValueError(f"{name!r} cannot be tolerated; these can: {', '.join(allowed)}")
            tolerated.add(RULES[name])
        passing = (Level.WARNING,) if strict else (Level.WARNING, Level.STRICT)
        self._warnings = frozenset(tolerated | {rule for rule in Rule if rule.level in passing})

    def rejects(self, fault: Fault) -> bool:
        return fault.firm or fault.rule not in self._warnings

    def cause(self, found: Iterable[Fault]) -> Fault | None:
        """The first fault that rejects, preferring one that no setting would excuse."""
        errors = [fault for fault in found if self.rejects(fault)]
        return min(errors, key=lambda fault: not fault.firm and fault.rule.level is Level.STRICT, default=None)

    def enforce(self, found: list[Fault]) -> None:
        if found and (fault := self.cause(found)):
            raise Refusal.of(fault)


LENIENT = Policy(tolerate=[rule.id for rule in Rule if rule.level is Level.LAB])
