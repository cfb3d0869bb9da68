"""Bounds the connections of one process at 64, which take under 800 file descriptors.

They are shared out among three pools. So a sender who names silent servers in one call can fill only the last two, and
every other call can still run one download, and try a second address for it.
"""

import os
from weakref import WeakSet

from ..support.locks import brief_lock


class Pool:
    """It has `size` places, each good for this many `connections`."""

    def __init__(self, size: int, connections: int) -> None:
        self.size, self.connections = size, connections
        # A place that is dropped comes free too, so none is lost if an alarm rings just as it is taken.
        self.taken: WeakSet[Place] = WeakSet()
        os.register_at_fork(after_in_child=self.taken.clear)

    def take(self) -> Place | None:
        with brief_lock():
            if len(self.taken) >= self.size:
                return None
            self.taken.add(place := Place(self))
        return place


class Place:
    def __init__(self, pool: Pool) -> None:
        self.pool = pool

    def release(self) -> None:
        with brief_lock():
            self.pool.taken.discard(self)


FIRST_DOWNLOADS = Pool(16, connections=2)  # A call takes at most one of these.
FURTHER_DOWNLOADS = Pool(24, connections=1)
FURTHER_ADDRESSES = Pool(8, connections=1)  # for any download that is to try more addresses at once
