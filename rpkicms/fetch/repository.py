"""The repository of one object's search: each file as its server has it, and then the copies that are held."""

import math
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from itertools import islice

from ..profile import uris
from ..repository.files import Copies, File, Origin, Place, Unusable
from ..repository.lookup import Repository
from ..rules.catalogue import Rule
from ..rules.violations import Trouble, Violation
from ..support.text import join_first
from . import budgets
from .addresses import DownloadError, FailureKind, UnaskedError
from .downloads import Downloads
from .stored import HeldFiles

# A search counts every file that it reads, whoever fetched it, so that its limits do not depend on other objects.
FILES_FOR_AN_OBJECT = 512

_NOT_ASKED = UnaskedError("it was not asked for, since only a certificate that has moved leads to it")


class FetchingRepository(Repository):
    """Unless it `may_ask`, it has only the downloads that have ended already."""

    def __init__(self, held: HeldFiles, downloads: Downloads, may_ask: bool = True) -> None:
        super().__init__(held.caches)
        self.is_empty = False
        self.asked: list[str] = []
        self.has_reached_a_limit = False
        self.was_overtaken = False  # whether another process stored a file after this one had read it
        self._held, self._downloads = held, downloads
        self._outcomes: dict[str, bytes | DownloadError] = {}  # For a file that has come, this is its digest.
        self._latest_crls: dict[str, File] = {}
        self._anchor_uris: set[str] = set()
        self._is_asking, self._bytes = True, 0
        self._deadline = time.monotonic() + downloads.patience if may_ask else -math.inf

    def read(self, wanted: Sequence[str], accept: Callable[[File], bool] | None = None) -> Copies:
        fetched: Copies = []
        self._anchor_uris.update(wanted if accept else ())  # Only an anchor is read so.
        for uri in wanted:
            download = self._ask(uri) if self._is_asking else self._downloads.peek(uri) or _NOT_ASKED
            self._outcomes[uri] = download if isinstance(download, DownloadError) else download.digest
            if isinstance(download, File):
                if accept and accept(download):
                    return [download, *self.read_held(wanted)]
                fetched.append(download)
        held = self.read_held(wanted)
        if (accept or not fetched) and self._is_asking:
            self.warnings += self._warnings_for(self._failures(wanted), wanted, has_copy=bool(held))
        return fetched + held

    def expect(self, wanted: Iterable[str]) -> None:
        if self._downloads.fetch(islice(wanted, FILES_FOR_AN_OBJECT)).is_spent:
            self._deadline = -math.inf

    def _ask(self, uri: str) -> File | DownloadError:
        is_late = time.monotonic() > self._deadline and not self._downloads.has_ended(uri)
        if is_late or len(self.asked) >= FILES_FOR_AN_OBJECT or self._bytes > budgets.BYTES_FOR_AN_OBJECT:
            self.has_reached_a_limit = True
            return UnaskedError(budgets.LIMIT_REACHED)
        self.asked.append(uri)
        download = self._downloads.get(uri)
        if isinstance(download, File) and uri not in self._outcomes:
            self._bytes += len(download.der)
        return download

    def stop_asking(self) -> None:
        self._is_asking = False

    def staleness(self, wanted: Sequence[str], used: bytes | None) -> tuple[Violation, ...]:
        outcomes = {uri: self._outcomes[uri] for uri in wanted if uri in self._outcomes}
        if not wanted or used in outcomes.values():
            return ()
        outcomes = outcomes or {wanted[0]: _NOT_ASKED}
        for outcome in outcomes.values():
            self.is_behind |= isinstance(outcome, bytes) or outcome is _NOT_ASKED or outcome.kind is FailureKind.ABSENT
        violations = self._warnings_for(outcomes, wanted, has_copy=used is not None)
        if self._is_asking:
            self.warnings += violations
        return violations

    def _warnings_for(
        self, outcomes: Mapping[str, bytes | DownloadError], wanted: Sequence[str], has_copy: bool
    ) -> tuple[Violation, ...]:
        """This is the one place that lets a held copy stand in. It may not if we ourselves may be at fault."""
        violations = []
        for uri, outcome in outcomes.items():
            if isinstance(outcome, bytes):
                message, is_fatal = f"{uri} was fetched, but is not the file that counts", False
            else:
                message, is_fatal = f"{uri} could not be fetched: {outcome}", not outcome.kind.is_the_servers
            if has_copy and not is_fatal:
                message += "; the copy that is used in its place may be out of date"
            trouble = None if isinstance(outcome, bytes) else self._trouble_with(uri, outcome)
            violation = Violation(Rule.FETCH_FAILED, message, fatal=is_fatal, indeterminate=True, trouble=trouble)
            violations.append(violation._replace(topic=uris.segments(uri)[0], lasting=self.is_barred(wanted)))
        return tuple(violations)

    def _trouble_with(self, uri: str, failure: DownloadError) -> Trouble | None:
        if isinstance(failure, UnaskedError) and failure is not _NOT_ASKED:
            return failure.trouble or Trouble.OUR_END
        is_of_a_ca = uri.endswith(".cer") and uri not in self._anchor_uris
        return Trouble.NO_CERTIFICATE if is_of_a_ca and failure.kind is FailureKind.ABSENT else failure.trouble

    def _failures(self, wanted: Sequence[str]) -> dict[str, DownloadError]:
        return {uri: outcome for uri in wanted if isinstance(outcome := self._outcomes.get(uri), DownloadError)}

    def is_barred(self, wanted: Sequence[str]) -> bool:
        return not wanted or self._all_failed_with(FailureKind.BARRED, wanted)

    def is_gone(self, wanted: Sequence[str]) -> bool:
        return self._all_failed_with(FailureKind.ABSENT, wanted)

    def _all_failed_with(self, kind: FailureKind, wanted: Sequence[str]) -> bool:
        outcomes = [self._outcomes[uri] for uri in wanted if uri in self._outcomes]
        return bool(outcomes) and all(isinstance(one, DownloadError) and one.kind is kind for one in outcomes)

    def describe_search(self, wanted: Sequence[str], flag: str) -> list[str]:
        clauses = [f"{uri} could not be fetched: {failure}" for uri, failure in self._failures(wanted).items()]
        clauses = clauses or [f"sought {join_first(wanted)}"]
        if self.caches:
            clauses.append(f"it is not in {', '.join(cache.root for cache in self.caches)} either")
        return clauses + self._advice()

    # What is held

    def read_held(self, wanted: Sequence[str]) -> Copies:
        return [copy for uri in wanted for copy in self._held.lookup([uri])]

    def anchor_files(self) -> Copies:
        return self._held.anchor_files()

    def list_files(self, folder_uri: str, extension: str = "") -> list[str | Unusable]:
        return self._held.list_files(folder_uri, extension)

    def places(self, segments: list[str]) -> list[Place]:
        return self._held.places(segments)

    def keep(self, valid: File, *together: File) -> None:
        if valid.origin is Origin.SOURCE:
            published = [file for file in together if file.origin is not Origin.GIVEN]
            self.was_overtaken |= not self._held.store(valid, published)

    def keep_crl(self, latest: File) -> None:
        if latest.origin in (Origin.SOURCE, Origin.STORED):
            self._latest_crls[latest.location] = latest

    def close(self) -> None:
        """Also lets go of the files, because a group keeps many finished searches, and a sender's files may be huge."""
        for crl in self._latest_crls.values():
            self._held.store_as_later(crl)
        self._latest_crls.clear()
        self._lookups.clear()
