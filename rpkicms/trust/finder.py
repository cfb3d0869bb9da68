"""How the pipeline asks for paths."""

import time
from collections.abc import Callable
from typing import TypeVar, cast

from ..profile.certificate import UnverifiedCertificate
from ..repository.folders import Folders
from ..rules import limits
from ..rules.catalogue import Rule
from ..rules.violations import ValidationError, Violation
from ..support import log
from ..support.times import ValidationTime
from .editions import Trust
from .examiner import Examiner
from .inquiry import Inquiry, Overrun
from .material import Pool
from .search import issuers_of
from .validated import ValidIssuer

T = TypeVar("T")

_ATTEMPTS = 3  # at a path, while the repository keeps changing under us


class PathFinder:
    """Serves one group of objects, in one thread. It must be closed."""

    def __init__(self, trust: Trust, validation_time: ValidationTime, for_inputs: bool) -> None:
        self.trust, self.validation_time = trust, validation_time
        self.examiner = Examiner(trust.ledger, for_inputs)
        self.folders = Folders()
        self._now = time.time()
        self._issued = validation_time.latest_issue(self._now)
        self._logging = log.is_on()

    def close(self) -> None:
        self.folders.close()

    def is_current(self, start: int, end: int) -> bool:
        """For an input from a repository, which may have been issued since a live batch began."""
        return start <= self.validation_time.latest_issue(time.time()) and self.validation_time.at <= end

    def issuers(self, certificate: UnverifiedCertificate, violations: list[Violation]) -> list[ValidIssuer]:
        trust = self.trust
        entry = trust.ledger.get(certificate.extensions.issuer_ref)
        if (
            entry
            and entry.view is trust.view
            and entry.value
            and entry.is_timely(self.validation_time.at, self._issued, self._now)
        ):
            entry.used = trust.ledger.tick
            violations += entry.notes
            issuers = cast("list[ValidIssuer]", entry.value)
            if self._logging:
                log.info("reused the validated path to %s", issuers[0].authority.blob.location)
            return issuers
        return self.inquire(lambda inquiry: issuers_of(inquiry, certificate), violations)

    def has_moved_on(self, certificate: UnverifiedCertificate) -> bool:
        """Whether `issuers` is worth asking again, since a file behind its answer has changed."""
        entry = self.trust.ledger.get(certificate.extensions.issuer_ref)
        if entry is None or not entry.is_outdated():
            return False
        self._look_again()
        return True

    def _look_again(self) -> None:
        self.folders.close()
        self.trust.look_again()

    def inquire(self, work: Callable[[Inquiry], T], violations: list[Violation], embedded: Pool | None = None) -> T:
        """A refusal stands only if the files behind it are as they were read. `violations` gets fetch warnings."""
        attempts, fetched = _ATTEMPTS, self.trust.fetched
        session = fetched.downloads.session(self.trust.edition.began) if fetched else None
        while True:
            attempts -= 1
            inquiry = Inquiry(self.trust, self.validation_time, self.examiner, self.folders, embedded, session)
            try:
                result = work(inquiry)
            except ValidationError:
                if not attempts or not (inquiry.mismatched or inquiry.entry.is_outdated()):
                    violations += inquiry.entry.notes
                    raise
            except Overrun:
                message = f"no path was found among {limits.PATH_STEPS:,} certificates and CRLs"
                raise ValidationError(Rule.PATH_DEPTH, message, indeterminate=True) from None
            else:
                if not attempts or not inquiry.mismatched:
                    violations += inquiry.entry.notes
                    return result
            for files in inquiry.mismatched:
                inquiry.supplier.fetch_again(files)
            self._look_again()
