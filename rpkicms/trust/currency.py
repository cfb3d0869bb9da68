"""Which copy counts, where there are several: of an anchor, of a manifest, of a CRL. Nothing else decides that."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

from ..profile.certificate import UnverifiedCertificate
from ..repository.blobs import Blob, Origin
from .ledger import FOREVER

T = TypeVar("T")
IsCurrent = Callable[[int, int], bool]  # of a lifetime


class Issue(NamedTuple):
    """One copy of a manifest or CRL that the CA has signed."""

    number: int
    start: int
    end: int
    blob: Blob


def anchor_rank(certificate: UnverifiedCertificate, blob: Blob) -> tuple[int, int, bool, bytes]:
    """Of the issues of one anchor that are in date, only the greatest counts (draft-ietf-sidrops-rpki-ta-tiebreaker).

    An anchor cannot be revoked, so an older one would give back the resources that a later one took away.
    """
    return certificate.not_before, -certificate.not_after, blob.origin is Origin.FETCHED, certificate.der


def supersedes(new: Issue, old: Issue) -> bool:
    """RFC 9286 wants a later time too, but to refuse one from the same second would keep its revocations out."""
    return new.number > old.number and new.start >= old.start


def by_precedence(copies: Sequence[T], issue: Callable[[T], Issue], is_current: IsCurrent) -> list[T]:
    """The one that counts comes first. It counts even if it is stale or flawed: no older one stands in for it.

    - One that has yet to be issued counts only if all are so.
    - The highest number wins, so that a cache that lags cannot undo a revocation.
    - But one that has expired gives way to a current one that is no older, for a CA may restart its numbers.
    """
    if len(copies) < 2:
        return list(copies)
    issued = [copy for copy in copies if is_current(issue(copy).start, FOREVER)] or copies
    current = {one.blob.digest: one.start for one in map(issue, issued) if is_current(one.start, one.end)}
    restart = max(current.values(), default=-FOREVER)
    kept = [copy for copy in issued if issue(copy).blob.digest in current or issue(copy).start > restart]
    return sorted(kept, key=lambda copy: (*issue(copy)[:2], issue(copy).blob.digest), reverse=True)


def manifests_to_try(copies: Sequence[T], issue: Callable[[T], Issue], is_current: IsCurrent) -> tuple[list[T], bool]:
    """The one that counts; and if that was just fetched, the one to fall back on (RFC 9286 §6.6).

    The flag says that the fetched one was passed over for being older than the stored one.
    """
    ranked = by_precedence(copies, issue, is_current)
    origins = {issue(copy).blob.origin: copy for copy in ranked}
    if Origin.FETCHED not in origins:
        return ranked[:1], False
    fetched, stored = origins[Origin.FETCHED], origins.get(Origin.STORED)
    held = by_precedence([copy for copy in copies if copy is not fetched], issue, is_current)[:1]
    if stored is not None and not supersedes(issue(fetched), issue(stored)):
        return held, issue(fetched).blob.digest != issue(stored).blob.digest
    return [fetched, *held] if ranked[0] is fetched else ranked[:1], False


def revoking_crls(given: Sequence[T], issue: Callable[[T], Issue], is_current: IsCurrent, live: bool) -> list[T]:
    """Of the CRLs that the user gave, those whose revocations count, whichever CRL is the current one.

    They are the newest, and on a live clock any that is dated ahead, since clocks differ.
    """
    issued = [copy for copy in given if is_current(issue(copy).start, FOREVER)]
    ranked = by_precedence(issued, issue, is_current)
    newest = [copy for copy in ranked if issue(copy)[:2] == issue(ranked[0])[:2]]
    return newest + [copy for copy in given if live and not is_current(issue(copy).start, FOREVER)]
