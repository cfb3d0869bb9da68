"""Counts verdicts, for the exit status and the summary."""

from collections import Counter
from collections.abc import Sequence

from ..rules.catalogue import Rule
from .common import Status, remark, say

NO_VERDICT = (Rule.JOB_CRASHED.id, Rule.JOB_INTERNAL.id)
_LOST = "without a verdict"


class Tally:
    def __init__(self) -> None:
        self.total = 0
        self._failed: Counter[tuple[str, str | None]] = Counter()

    def add(self, outcomes: Sequence[str], reasons: Sequence[str | None]) -> None:
        self.total += len(outcomes)
        if outcomes.count("valid") != len(outcomes):
            self._failed.update(zip(outcomes, reasons, strict=True))
            del self._failed["valid", None]

    def has(self, rule: Rule) -> bool:
        return any(reason == rule.id for _, reason in self._failed)

    @property
    def status(self) -> Status:
        if any(reason in NO_VERDICT for _, reason in self._failed):
            return Status.FAILURE
        return Status.INVALID if self._failed else Status.VALID

    def summarise(self, seconds: float, with_path: bool) -> None:
        if self.total < 2:
            return
        kinds = {"valid": self.total - self._failed.total(), "invalid": 0, "undetermined": 0, _LOST: 0}
        rows = []
        for (outcome, reason), count in self._failed.most_common():
            kind = _LOST if reason in NO_VERDICT else outcome
            kinds[kind] += count
            rows.append((f"{count:,}", kind, reason))
        counts = ", ".join(
            f"{count:,} {kind}" for kind, count in kinds.items() if count or kind in ("valid", "invalid")
        )
        remark(f"{self.total:,} inputs: {counts}{'' if with_path else ', in form only'} ({seconds:.1f} s)")
        for number, kind, reason in rows:
            say(f"  {number:>{len(rows[0][0])}} {kind:<12}  {reason}")
