"""What one search for paths works with. Like libcrypto's X509_STORE_CTX, it serves one thread for a short while."""

from collections.abc import Sequence

from ..repository.files import File
from ..repository.lookup import Repository
from ..rules import limits
from ..rules.catalogue import Rule
from ..rules.violations import ValidationError, Violation
from ..support.options import option
from ..support.times import ValidationTime
from .loader import TrustState
from .selection import Clock
from .store import UntrustedCerts


class BudgetExceeded(Exception):
    """Ends the whole search, so that its result cannot depend on how far it had got."""


class StoreContext:
    def __init__(
        self,
        trust: TrustState,
        validation_time: ValidationTime,
        repository: Repository,
        embedded: UntrustedCerts | None = None,
    ) -> None:
        self.trust, self.repository = trust, repository
        self.store, self.policy, self.parse_cache = trust.store, trust.params.policy, trust.parse_cache
        self.embedded = embedded or UntrustedCerts()
        self.clock = Clock(validation_time)
        self.uses_manifests = trust.params.manifests and not repository.is_empty
        self._budget = limits.PATH_STEPS if embedded else None

    def kept(self, file: File) -> bytes:
        """The bytes of a manifest or CRL that is in use, if they are to be kept as evidence."""
        return file.der if self.trust.keeps_files else b""

    def spend(self, steps: int) -> None:
        """Bounds the work that a signer can cause with what it embeds. Such a search serves that one object."""
        if self._budget is not None:
            self._budget -= steps
            if self._budget < 0:
                raise BudgetExceeded

    def accept(self, violations: list[Violation], subject: str) -> tuple[Violation, ...]:
        """Raises ValidationError if any of the violations rejects, and else gives them as warnings."""
        named = [violation.with_context(subject) for violation in violations]
        self.policy.enforce(named)
        return tuple(named)

    def not_found(self, rule: Rule, what: str, wanted: Sequence[str], flag: str) -> ValidationError:
        """Says which URI was sought, and where. With `flag`, the user could give the file or do without it."""
        clauses = (
            self.repository.describe_search(wanted, flag)
            if wanted
            else [f"no URI says where it is; use {option(flag)}"]
        )
        message = f"{what} was not found: {'; '.join([*clauses, *self.trust.params.notices])}"
        return ValidationError.of(
            Violation(rule, message, indeterminate=True, lasting=self.repository.is_barred(wanted))
        )
