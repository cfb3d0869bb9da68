"""Counts the verdicts of a run, and sums them up."""

import re
from collections import Counter
from collections.abc import Iterable

from ...results.formats import Result
from ...rules.catalogue import Rule
from ..common import NO_VERDICT, Status, print_stderr, print_stderr_wrapped

_WITHOUT_VERDICT = "without a verdict"
_CULPRITS_SHOWN = 5
_CULPRITS_COUNTED = 50_000  # Beyond this, the rarer half are forgotten, so that memory stays flat.
# A CRL is not to blame for what it revokes.
_URI = re.compile(r"(?<!revoked by )(?:rsync|https)://[^\s,;()]*[^\s,;():.]")
_KEY_ID = re.compile(r"the issuer with key id [0-9a-f]{40}")


def _culprit_in(message: str) -> str | None:
    """Return the file or CA that a failure is put down to, which is the first that its message names.

    It is taken from the message, since that is all that a resumed run has of the earlier failures.
    """
    found = _URI.search(message) or _KEY_ID.search(message)
    return found[0] if found else None


class Tally:
    """Counts the inputs of a run, and those that are not valid by outcome, by reason and by what is to blame."""

    def __init__(self, verifying: bool, with_path: bool) -> None:
        self.total = self.retryable = 0
        self.on_held_copies = 0  # This many are valid, but may be out of date because a fetch failed.
        self.without_evidence, self.first_evidence_problem = 0, ""
        self.kept: int | None = None  # In a run that goes on with a file, this many of the total are earlier records.
        self._verifying, self._with_path = verifying, with_path
        self._without_file = self._without_manifest = 0
        self._failed: Counter[tuple[str, str | None]] = Counter()
        self._culprits: Counter[str] = Counter()

    def add(self, results: Iterable[Result]) -> None:
        for result in results:
            self.total += 1
            if result.outcome == "valid":
                self.on_held_copies += Rule.FETCH_FAILED.id in result.warnings
                self.without_evidence += bool(result.evidence_problem)
                self.first_evidence_problem = self.first_evidence_problem or result.evidence_problem or ""
                self._without_file += not result.has_files
                self._without_manifest += Rule.MFT_ABSENT.id in result.warnings
            else:
                self._failed[result.outcome, result.reason] += 1
                self.retryable += result.retryable
                if culprit := _culprit_in(result.cause):
                    self._culprits[culprit] += 1
        if len(self._culprits) > _CULPRITS_COUNTED:
            self._culprits = Counter(dict(self._culprits.most_common(_CULPRITS_COUNTED // 2)))

    def add_kept(self, result: Result) -> None:
        self.kept = (self.kept or 0) + 1
        self.add([result])

    def has(self, *rules: Rule) -> bool:
        return any(reason == rule.id for _, reason in self._failed for rule in rules)

    @property
    def status(self) -> Status:
        if any(reason in NO_VERDICT for _, reason in self._failed):
            return Status.FAILURE
        return Status.INVALID if self._failed else Status.VALID

    def summarise(self, seconds: float) -> None:
        """Print the totals on standard error, then a line for each reason, and then what is most to blame."""
        totals = {"valid": self.total - self._failed.total(), "invalid": 0, "undetermined": 0, _WITHOUT_VERDICT: 0}
        rows = []
        for (outcome, reason), count in self._failed.most_common():
            kind = _WITHOUT_VERDICT if reason in NO_VERDICT else outcome
            totals[kind] += count
            rows.append((count, f"{kind:<12}  {reason}"))
        if self.on_held_copies:
            caution = f"but may be out of date [{Rule.FETCH_FAILED}]; --require fresh refuses those"
            rows.append((self.on_held_copies, f"{'valid':<12}  {caution}"))
        if self._verifying and self._without_file:
            rows.append((self._without_file, f"{'valid':<12}  but checked no file; --require files refuses those"))
        if self._without_manifest:
            rows.append(
                (self._without_manifest, f"{'valid':<12}  but a CA with no manifest at hand [{Rule.MFT_ABSENT}]")
            )
        counts = [f"{count:,} {kind}" for kind, count in totals.items() if count or kind in ("valid", "invalid")]
        caveat = "" if self._with_path else ", in form only"
        noun = "input" if self.total == 1 else "inputs"
        work = "" if self.kept is None else f"{self.kept:,} kept, {self.total - self.kept:,} verified now, "
        print_stderr_wrapped(f"{self.total:,} {noun}: {', '.join(counts)}{caveat} ({work}{seconds:.1f} s)")
        _print_rows(rows)

        culprits = [(count, culprit) for culprit, count in self._culprits.most_common(_CULPRITS_SHOWN) if count > 1]
        if culprits:
            print_stderr("Most to blame:")
            _print_rows(culprits)


def _print_rows(rows: list[tuple[int, str]]) -> None:
    width = max((len(f"{count:,}") for count, _ in rows), default=0)
    for count, text in rows:
        print_stderr(f"  {count:>{width},} {text}")
