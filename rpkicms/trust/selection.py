"""Which copy of an anchor, a manifest or a CRL counts. Nothing else decides that."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Generic, TypeVar

from ..profile import keys
from ..profile.certificate import UnverifiedCertificate
from ..repository.files import File, Origin, Unusable
from ..rules.catalogue import Rule
from ..rules.violations import ValidationError
from .clock import Clock

T = TypeVar("T")


@dataclass(slots=True, eq=False)
class Version(Generic[T]):
    """A copy that is known to bear its issuer's signature. It may still be out of date, or break the profile."""

    file: File
    value: T
    start: int
    end: int
    number: int = 0


class UnusableCopyError(ValidationError):
    """A copy that may be the newest cannot be used."""


def select(
    copies: Sequence[Version[T] | Unusable],
    choose: Callable[[list[Version[T]], Clock], Version[T] | None],
    clock: Clock,
    missing: Rule,
) -> Version[T] | None:
    """The version that counts, or None if there is none. `missing` is the rule to name if a copy cannot be read.

    The version counts even if it then proves stale or flawed: no older one stands in for it.
    Nor does any stand in for an unusable copy, unless it has just come from the source.
    """
    versions = [copy for copy in copies if isinstance(copy, Version)]
    chosen = choose(versions, clock) if versions else None
    if len(versions) == len(copies) or (chosen and chosen.file.origin is Origin.FETCHED):
        return chosen
    unusable = [copy for copy in copies if isinstance(copy, Unusable)]
    for copy in unusable:
        if may_be_newest(copy):
            reason = f"a copy that may be the newest is unusable: {copy.problem}" if versions else copy.problem
            raise UnusableCopyError(copy.rule or missing, reason, indeterminate=True)
    if not versions:
        raise ValidationError(unusable[0].rule or missing, unusable[0].problem, indeterminate=True)
    return chosen


def may_be_newest(copy: Unusable) -> bool:
    """An unusable download is a failed fetch (RFC 9286 §6.6), and an embedded copy is only the signer's offer."""
    return not copy.is_unrelated and copy.origin not in (Origin.FETCHED, Origin.EMBEDDED)


def is_from_another_ca(der: bytes, aki: bytes | None, ca: UnverifiedCertificate) -> bool:
    """Whether a certificate or CRL names another issuer than this CA, and not because that very field is damaged."""
    if aki is None or aki == ca.key_id or len(aki) != len(ca.key_id):
        return False
    return not keys.signed_by(der.replace(aki, ca.key_id), ca.spki)


def latest_anchor(versions: list[Version[T]], clock: Clock) -> Version[T]:
    """Of the issues that are in date, the latest, and then the shortest (draft-ietf-sidrops-rpki-ta-tiebreaker).

    An anchor cannot be revoked, so an older issue would give back the resources that a later one took away.
    """
    current = [version for version in versions if clock.is_current(version.start, version.end)]
    return max(
        current or versions,
        key=lambda version: (version.start, -version.end, version.file.origin is Origin.FETCHED, version.file.der),
    )


def highest_number(versions: list[Version[T]], clock: Clock) -> Version[T]:
    """For manifests and CRLs. The highest number wins, so that a cache that lags cannot undo anything."""
    if len(versions) == 1:
        return versions[0]
    return max(
        contenders(versions, clock),
        key=lambda version: (version.number, version.start, version.file.digest, version.file.origin is Origin.FETCHED),
    )


def contenders(versions: list[Version[T]], clock: Clock) -> list[Version[T]]:
    """Leaves out those that have yet to be issued, and those that have expired and been followed by a current one.

    The latter is because a CA may restart its numbers. The list is never empty.
    """
    issued = [version for version in versions if clock.has_begun(version.start)] or versions
    current = [version for version in issued if clock.is_current(version.start, version.end)]
    if not current:
        return issued
    latest_start = max(version.start for version in current)
    return [version for version in issued if version in current or version.start > latest_start]
