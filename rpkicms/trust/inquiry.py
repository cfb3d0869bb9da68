"""One search for a path. It notes every file and date that a result rests on, and reuses results that still hold."""

from __future__ import annotations

import time
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, TypeVar, cast

from ..profile import uris
from ..repository.blobs import Blob, Origin
from ..repository.folders import Folders
from ..repository.supplier import Supplier, Supply
from ..rules import limits
from ..rules.catalogue import Rule
from ..rules.violations import ValidationError, Violation
from ..support import log
from ..support.locks import KeyedLock
from ..support.text import some
from ..support.times import ValidationTime
from .editions import Trust
from .examiner import Examiner
from .ledger import Entry, Ledger
from .material import Pool

if TYPE_CHECKING:
    from ..repository.downloads import Session

T = TypeVar("T")

_NOTHING_EMBEDDED = Pool()
_EVIDENCE_BYTES = 700


class Overrun(Exception):
    """Ends the whole search, so that its result cannot depend on how far earlier ones had got."""


class Inquiry:
    def __init__(
        self,
        trust: Trust,
        validation_time: ValidationTime,
        examiner: Examiner,
        folders: Folders,
        embedded: Pool | None = None,
        session: Session | None = None,
    ) -> None:
        self.trust, self.material, self.policy = trust, trust.material, trust.terms.policy
        self.validation_time, self.at = validation_time, validation_time.at
        self.embedded = embedded or _NOTHING_EMBEDDED
        # Whatever may rest on an object's own certificates or CRLs, or on not fetching, dies with this inquiry.
        self._shared = Ledger() if trust.fetched and not session else trust.ledger
        self._own = Ledger() if embedded else self._shared
        self.examiner = Examiner(self._own, False) if embedded else examiner
        self.folders = folders
        self._view = trust.view
        self.supplier = Supplier(self._view.caches, trust.fetched, session, folders)
        self.has_repository = bool(trust.terms.caches or trust.fetched)
        self.uses_manifests = self.has_repository and trust.terms.manifests
        self.entry = Entry(self._view)  # the one being worked out
        self.above: list[bytes] = []  # the digests of the CA certificates whose issuers are being sought
        self.mismatched: list[list[str]] = []  # fetched files that did not belong together
        self._wasted = 0
        self._read_clock()

    def _read_clock(self) -> None:
        self._now = time.time()
        self.issued = self.validation_time.latest_issue(self._now)

    # Results

    def remember(self, key: Hashable, compute: Callable[..., T], *arguments: object, shared: bool = False) -> T:
        """`compute(self, *arguments)`, once for as long as it holds. `shared`: nothing embedded plays a part."""
        ledger = self._shared if shared else self._own
        entry = ledger.get(key)
        if entry is None or entry.view is not self._view or not self._fits(entry):
            with KeyedLock((ledger, key)):
                entry = ledger.get(key)
                if entry is None or not self._fits(entry) or not self._confirm(entry):
                    entry = self._work_out(compute, arguments)
                    if entry.lasting:
                        ledger.put(key, entry)
                    if not entry.lasting or ledger is not self._shared:
                        self._waste(entry.steps)
        entry.used = ledger.tick
        self.entry.include(entry)
        if entry.violation:
            raise ValidationError.of(entry.violation)
        return cast(T, entry.value)

    def _fits(self, entry: Entry) -> bool:
        return entry.is_timely(self.at, self.issued, self._now) and len(self.above) + entry.height <= limits.PATH_CAS

    def _work_out(self, compute: Callable[..., object], arguments: tuple[object, ...]) -> Entry:
        outer, entry = self.entry, Entry(self._view)
        self.entry = entry
        try:
            entry.value = compute(self, *arguments)
        except ValidationError as error:
            entry.violation = error.violation
            entry.weight += len(error.violation.message)
        finally:
            self.entry = outer
        return entry

    def _waste(self, steps: int) -> None:
        self._wasted += steps
        if self._wasted > limits.PATH_STEPS:
            raise Overrun

    def _confirm(self, entry: Entry) -> bool:
        """Whether all that it rests on is the same in this view, by contents."""
        if entry.view is self._view or entry.view is None:
            return entry.view is not None
        answers = (request(self, *arguments) for request, arguments, _ in entry.evidence)
        stamps = []
        same = all(map(self._confirm, entry.parts))
        for (_, _, summary), supply in zip(entry.evidence, answers, strict=True) if same else ():
            same = same and supply.summary() == summary
            stamps += supply.stamps
        if same and entry.evidence:
            log.debug("found unchanged: %s", entry.evidence[0][1])
        entry.view, entry.stamps = self._view if same else None, tuple(stamps)
        return same

    def give_up(self, message: str) -> ValidationError:
        self.entry.lasting = False
        return ValidationError(Rule.PATH_DEPTH, message)

    # Dates

    def note_dates(self, start: int, end: int) -> bool:
        """Whether something with this lifetime is current. Every date that a result rests on comes through here."""
        entry = self.entry
        if end < self.at:
            entry.at_from = max(entry.at_from, end + 1)
            return False
        if end < entry.at_until:
            entry.at_until = end
        if start > self.issued:
            entry.issued_until = min(entry.issued_until, start - 1)
            return False
        if start > entry.issued_from:
            entry.issued_from = start
        return True

    # Files

    def ask(self, request: Callable[..., Supply], *arguments: object) -> Supply:
        """`request(self, *arguments)`. Every file that a result rests on comes through here."""
        supply, entry = request(self, *arguments), self.entry
        entry.evidence += ((request, arguments, supply.summary()),)
        entry.stamps += tuple(supply.stamps)
        entry.weight += _EVIDENCE_BYTES * (1 + len(supply.blobs) // 2)
        if self.trust.fetched:
            self._read_clock()
            entry.retry_at = min(entry.retry_at, supply.retry_at)
            entry.lasting &= not self.supplier.exhausted
            for uri, problem in supply.unfetched:
                self.warn_of_fetch(uri, f"could not be fetched: {problem}", bool(supply.blobs))
        return supply

    def read(self, wanted: Sequence[str], fetch: bool = True, along: Sequence[str] = ()) -> Supply:
        return self.ask(_copies, wanted, fetch, along)

    def warn_of_fetch(self, uri: str, what: str, has_copy: bool = True) -> None:
        message = f"{uri} {what}" + "; the copy that is used in its place may be out of date" * has_copy
        self.entry.notes += (Violation(Rule.FETCH_FAILED, message, topic=uris.segments(uri)[0]),)

    def rely_on(
        self, blob: Blob, supply: Supply, more: Mapping[str, bytes] = {}, unless: Callable[[], bool] = bool
    ) -> None:
        """Of the copies that were supplied, this one has proved valid. If it was fetched it is stored, with `more`."""
        if not self.trust.fetched:
            return
        if blob.origin is Origin.FETCHED:
            self.trust.fetched.store({**more, blob.location: blob.data}, unless)
        elif supply.blobs and supply.blobs[0].origin is Origin.FETCHED and supply.blobs[0].digest != blob.digest:
            self.warn_of_fetch(supply.blobs[0].location, "was fetched, but is unusable or older")

    def missing(self, rule: Rule, what: str, wanted: Sequence[str], supply: Supply, option: str) -> ValidationError:
        """Says which URI was sought, and where."""
        if not wanted:
            details = [f"no URI says where it is; give it with {option}"]
        elif not self.has_repository:
            advice = f"add --fetch to download the few files needed, or use --cache or {option}"
            details = [f"sought {some(wanted)}, but no cache is configured; {advice}"]
        else:
            details = self.supplier.where_sought(wanted, supply)
        return ValidationError(
            rule, f"{what} was not found: {'; '.join([*details, *self.trust.terms.remarks])}", indeterminate=True
        )

    def accept(self, violations: list[Violation], subject: str) -> tuple[Violation, ...]:
        """Raises ValidationError if any of the faults rejects; else gives them as warnings."""
        named = [violation.with_context(subject) for violation in violations]
        self.policy.enforce(named)
        return tuple(named)


def refuse_if_hidden(supply: Supply, rule: Rule) -> None:
    """For a file of which only the newest copy counts."""
    if supply.may_hide_newer:
        raise ValidationError(
            rule, f"a copy that may be the newest is unusable: {supply.problems[0]}", indeterminate=True
        )


def _copies(inquiry: Inquiry, wanted: Sequence[str], fetch: bool, along: Sequence[str]) -> Supply:
    return inquiry.supplier.copies(wanted, fetch, along)
