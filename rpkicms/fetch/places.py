"""Bounds the connections of one process, so that a sender who names silent servers leaves room for other callers.

Each open connection needs a place. A caller's first download may have any free place, and its further ones must leave
half of them free. A download that tries several addresses at once borrows places, and gives them back to a caller that
has none. So there is always a place for each of `CONNECTIONS / 2` callers.
"""

import os
import threading

CONNECTIONS = 64  # which take under 800 file descriptors

# Each may take a place while less than this share of them is taken.
_FIRST_DOWNLOAD = 1.0
_FURTHER_DOWNLOAD = 1 / 2
_RACE_OF_A_FURTHER_DOWNLOAD = 5 / 8


class _Places:
    def __init__(self) -> None:
        self.taken = self.callers_waiting = 0
        self._changed = threading.Condition()

    def take(self, share: float) -> bool:
        with self._changed:
            is_free = not self.callers_waiting and self.taken < share * CONNECTIONS
            self.taken += is_free
        return is_free

    def wait_for_one(self) -> None:
        with self._changed:
            self.callers_waiting += 1
            try:
                self._changed.wait_for(lambda: self.taken < CONNECTIONS)
                self.taken += 1
            finally:
                self.callers_waiting -= 1

    def give_back(self, count: int) -> None:
        with self._changed:
            self.taken -= count
            self._changed.notify_all()


_places: list[_Places] = []  # It is made late, since eventlet may replace the locks after this is imported.
os.register_at_fork(after_in_child=_places.clear)


class Place:
    """One download's place, with those that it has borrowed. It must be released."""

    def __init__(self, places: _Places, is_first: bool) -> None:
        self.is_first, self._places, self._count = is_first, places, 1

    @property
    def is_wanted_back(self) -> bool:
        """Whether a caller is waiting for a place that this download has borrowed."""
        return self._count > 1 and self._places.callers_waiting > 0

    def borrow_another(self) -> bool:
        is_lent = self._places.take(_FIRST_DOWNLOAD if self.is_first else _RACE_OF_A_FURTHER_DOWNLOAD)
        self._count += is_lent
        return is_lent

    def keep_only(self, count: int) -> None:
        if count < self._count:
            self._places.give_back(self._count - count)
            self._count = count

    def release(self) -> None:
        self.keep_only(0)


def take_a_place(is_first: bool, may_wait: bool) -> Place | None:
    if not _places:
        _places.append(_Places())
    if may_wait:
        _places[0].wait_for_one()
    elif not _places[0].take(_FIRST_DOWNLOAD if is_first else _FURTHER_DOWNLOAD):
        return None
    return Place(_places[0], is_first)
