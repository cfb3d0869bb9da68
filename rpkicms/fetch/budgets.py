"""Counts the bytes that come for each object, while they come."""

from collections.abc import Mapping
from dataclasses import dataclass

from ..support.locks import lock_for
from .addresses import Target, TransferError

BYTES_FOR_AN_OBJECT = 256_000_000
_LEAST_SHARE = 1000  # bytes; sharing out every small piece among hundreds of objects would be slow
LIMIT_REACHED = "the limit on fetching for one object was reached"


@dataclass(slots=True, eq=False)
class Budget:
    """One object's. Once it `is_spent`, nothing more is downloaded for that object."""

    own: int = 0  # the bytes that are known to have come for it
    shared: float = 0  # its even share of the connections that it had with other objects

    @property
    def is_spent(self) -> bool:
        return self.own > BYTES_FOR_AN_OBJECT


class Meter:
    """One connection's.

    A connection for several objects is stopped when the shares of all are too large. Their files are then asked for in
    smaller sets. Only an object's own bytes can spend its budget, so no object can stop another's files.
    """

    def __init__(self, owners: Mapping[Target, Budget]) -> None:
        self.has_stopped = False
        self._owners, self._budgets = owners, list(set(owners.values()))
        self._unshared = 0

    def count(self, size: int) -> None:
        """For bytes that have just come. Raises TransferError to stop the connection."""
        budgets = self._budgets
        with lock_for(Meter):
            if len(budgets) == 1:
                budgets[0].own += size
                self.has_stopped = budgets[0].is_spent
            elif (self._unshared + size) // len(budgets) < _LEAST_SHARE:
                self._unshared += size
            else:
                for budget in budgets:
                    budget.shared += (self._unshared + size) / len(budgets)
                self._unshared = 0
                self.has_stopped = all(budget.own + budget.shared > BYTES_FOR_AN_OBJECT for budget in budgets)
        if self.has_stopped:
            raise TransferError(LIMIT_REACHED)

    def charge(self, target: Target, size: int) -> None:
        """For a file that is whole. In a shared connection, only now is it known whose bytes they were."""
        if len(self._budgets) > 1:
            with lock_for(Meter):
                self._owners[target].own += size
