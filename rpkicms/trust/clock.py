"""Compares dates with the validation time, and notes for how long its answers stay the same."""

import time
from typing import NamedTuple

from ..rules.catalogue import Rule
from ..rules.violations import Violation
from ..support.times import FOREVER, ValidationTime, rfc3339


class Window(NamedTuple):
    """The times at which some dates compare as they did: none has ended since, and none has begun."""

    at_from: int  # these two bound the validation time
    at_until: int
    issued_from: int  # and these the latest time of issue, which on a live clock is the present
    issued_until: int

    def includes(self, at: int, issued: int) -> bool:
        return self.at_from <= at <= self.at_until and self.issued_from <= issued <= self.issued_until


class Clock:
    """Every date that a path rests on goes through here, so that the path is reused only inside `window`."""

    def __init__(self, validation_time: ValidationTime) -> None:
        self._time = validation_time
        self.at, self.live = validation_time.at, validation_time.live
        self._at_from = self._issued_from = -FOREVER
        self._at_until = self._issued_until = FOREVER

    @property
    def window(self) -> Window:
        return Window(self._at_from, self._at_until, self._issued_from, self._issued_until)

    def latest_issue(self) -> int:
        return self._time.latest_issue(time.time())

    def narrow_to(self, window: Window) -> None:
        """For a result that is reused, whose dates were compared earlier."""
        self._at_from = max(self._at_from, window.at_from)
        self._at_until = min(self._at_until, window.at_until)
        self._issued_from = max(self._issued_from, window.issued_from)
        self._issued_until = min(self._issued_until, window.issued_until)

    def has_begun(self, start: int) -> bool:
        if start > self.at and start > self.latest_issue():
            self._issued_until = min(self._issued_until, start - 1)
            return False
        self._issued_from = max(self._issued_from, start)
        return True

    def is_current(self, start: int, end: int) -> bool:
        if end < self.at:
            self._at_from = max(self._at_from, end + 1)
            return False
        self._at_until = min(self._at_until, end)
        return self.has_begun(start)

    def check_updates(
        self, this_update: int, next_update: int, premature: Rule, stale: Rule, violations: list[Violation]
    ) -> None:
        """For the dates of a CRL or a manifest."""
        if self.is_current(this_update, next_update):
            return
        if next_update < self.at:
            violations.append(Violation(stale, f"it was due to be replaced at {rfc3339(next_update)}"))
        else:
            violations.append(Violation(premature, f"it was not issued until {rfc3339(this_update)}"))
