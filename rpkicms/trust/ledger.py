"""The one record of what has been validated: each result, with everything on which it rests."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable
from typing import TYPE_CHECKING

from ..repository.blobs import Stamps, have_changed
from ..rules.violations import Violation
from ..support.locks import KeyedLock

if TYPE_CHECKING:
    from ..repository.supplier import Supply

FOREVER = 1 << 62
LEDGER_BYTES = 160_000_000  # by the weights, which tests/soak.py holds against real memory
_KEPT_ON_OVERFLOW = 0.9
_ENTRY_BYTES = 900

# A request to the repository, its arguments, and the summary of its answer.
Evidence = tuple[Callable[..., "Supply"], tuple[object, ...], tuple[object, ...]]


class Entry:
    """A value or a fault. It holds while its evidence is unchanged, its parts hold, and the clocks are in its spans."""

    __slots__ = (
        "at_from",
        "at_until",
        "evidence",
        "height",
        "issued_from",
        "issued_until",
        "lasting",
        "notes",
        "parts",
        "retry_at",
        "stamps",
        "steps",
        "used",
        "value",
        "view",
        "violation",
        "weight",
    )

    def __init__(self, view: object) -> None:
        self.value: object = None
        self.violation: Violation | None = None
        self.notes: tuple[Violation, ...] = ()  # warnings about fetching, whatever the result
        self.view = view  # in which the evidence was last seen; None once it has been seen to differ
        self.evidence: tuple[Evidence, ...] = ()
        self.stamps: tuple[Stamps, ...] = ()
        self.parts: tuple[Entry, ...] = ()
        self.at_from = self.issued_from = -FOREVER  # spans for the validation time, and for the latest time of issue
        self.at_until = self.issued_until = FOREVER
        self.retry_at = math.inf  # for the real clock
        self.height = 0  # how many CAs upward the search went
        self.lasting = True  # False if a loop or a limit cut it short, so that another search might get further
        self.steps = 1
        self.weight = _ENTRY_BYTES
        self.used = 0

    def is_timely(self, at: int, issued: int, now: float) -> bool:
        return (
            self.at_from <= at <= self.at_until
            and self.issued_from <= issued <= self.issued_until
            and now < self.retry_at
        )

    def include(self, part: Entry) -> None:
        if part.at_from > self.at_from:
            self.at_from = part.at_from
        if part.at_until < self.at_until:
            self.at_until = part.at_until
        if part.issued_from > self.issued_from:
            self.issued_from = part.issued_from
        if part.issued_until < self.issued_until:
            self.issued_until = part.issued_until
        if part.retry_at < self.retry_at:
            self.retry_at = part.retry_at
        if part.height > self.height:
            self.height = part.height
        if part.notes:
            self.notes = tuple(dict.fromkeys(self.notes + part.notes))
        self.lasting &= part.lasting
        self.parts += (part,)

    def is_outdated(self) -> bool:
        """Whether a file behind it has been touched since it was read."""
        pending, seen, stamps = [self], set(), {}
        while pending:
            if (entry := pending.pop()) not in seen:
                seen.add(entry)
                pending += entry.parts
                stamps.update({id(some): some for some in entry.stamps})
        return any(map(have_changed, stamps.values()))


class Ledger:
    """Bounded. The least recently used go first, and using an entry uses all its parts. Threads may share it."""

    def __init__(self) -> None:
        self._entries: dict[Hashable, Entry] = {}
        self.get = self._entries.get
        self.weight = 0  # threads may miscount it a little, until the next overflow counts afresh
        self.tick = 0  # whoever uses an entry sets its `used` to this

    def put(self, key: Hashable, entry: Entry) -> None:
        self.drop(key)
        self.tick = entry.used = self.tick + 1
        self._entries[key] = entry
        self.weight += entry.weight
        if self.weight > LEDGER_BYTES:
            with KeyedLock(self):
                self._make_room()

    def drop(self, key: Hashable) -> None:
        if old := self._entries.pop(key, None):
            self.weight -= old.weight

    def _make_room(self) -> None:
        entries = self._entries.copy()
        pending = sorted(entries.values(), key=lambda entry: entry.used)
        while pending:  # from the most recent down, so that each is raised at most once
            entry = pending.pop()
            for part in entry.parts:
                if part.used < entry.used:
                    part.used = entry.used
                    pending.append(part)
        self.weight = sum(entry.weight for entry in entries.values())
        # Among equals, an entry goes before its parts, which were put before it.
        for key in sorted(entries, key=lambda key: entries[key].used, reverse=True)[::-1]:
            if self.weight <= LEDGER_BYTES * _KEPT_ON_OVERFLOW:
                return
            self.drop(key)
