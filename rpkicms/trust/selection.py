"""Which copy of an anchor, a manifest or a CRL counts at the validation time. Nothing else decides that."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from ..profile import keys
from ..profile.certificate import UnverifiedCertificate
from ..repository.cache import is_kept_for
from ..repository.files import File, Origin, Place, Unusable
from ..rules.catalogue import Rule
from ..rules.violations import ValidationError, Violation
from ..support import oids
from ..support.times import FOREVER, ValidationTime, rfc3339


class Window(NamedTuple):
    """The times at which some dates compare as they did: none has ended since, and none has begun."""

    at_from: int  # these two bound the validation time
    at_until: int
    issued_from: int  # and these the latest time of issue, which on a live clock is the present
    issued_until: int

    def includes(self, at: int, issued: int) -> bool:
        return self.at_from <= at <= self.at_until and self.issued_from <= issued <= self.issued_until


class Clock:
    """Every date that a path rests on goes through here, so that the path is reused only inside `window`."""

    def __init__(self, validation_time: ValidationTime) -> None:
        self._time = validation_time
        self.at, self.live = validation_time.at, validation_time.live
        self._at_from = self._issued_from = -FOREVER
        self._at_until = self._issued_until = FOREVER

    @property
    def window(self) -> Window:
        return Window(self._at_from, self._at_until, self._issued_from, self._issued_until)

    def latest_issue(self) -> int:
        return self._time.latest_issue(time.time())

    def narrow_to(self, window: Window) -> None:
        """For a result that is reused, whose dates were compared earlier."""
        self._at_from = max(self._at_from, window.at_from)
        self._at_until = min(self._at_until, window.at_until)
        self._issued_from = max(self._issued_from, window.issued_from)
        self._issued_until = min(self._issued_until, window.issued_until)

    def has_begun(self, start: int) -> bool:
        if start > self.at and start > self.latest_issue():
            self._issued_until = min(self._issued_until, start - 1)
            return False
        self._issued_from = max(self._issued_from, start)
        return True

    def is_current(self, start: int, end: int) -> bool:
        if end < self.at:
            self._at_from = max(self._at_from, end + 1)
            return False
        self._at_until = min(self._at_until, end)
        return self.has_begun(start)

    def check_updates(
        self, this_update: int, next_update: int, premature: Rule, stale: Rule, violations: list[Violation]
    ) -> None:
        """For the dates of a CRL or a manifest."""
        if self.is_current(this_update, next_update):
            return
        if next_update < self.at:
            violations.append(Violation(stale, f"it was due to be replaced at {rfc3339(next_update)}"))
        else:
            violations.append(
                Violation(premature, f"it was not issued until {rfc3339(this_update)}", lasting=not self.live)
            )


@dataclass(slots=True, eq=False)
class Version[T]:
    """A copy that is known to bear its issuer's signature. It may still be out of date, or break the profile."""

    file: File
    value: T
    start: int
    end: int
    number: int = 0


class UnusableCopyError(ValidationError):
    """A copy that may be the newest cannot be used."""


def select[T](
    copies: Sequence[Version[T] | Unusable],
    choose: Callable[[list[Version[T]], Clock], Version[T] | None],
    clock: Clock,
    missing: Rule,
) -> Version[T] | None:
    """The version that counts, or None if there is none. `missing` is the rule to name if a copy cannot be read.

    The version counts even if it then proves stale or malformed: no older one stands in for it.
    Nor does any stand in for an unusable copy, unless that version has just come from the source.
    """
    versions = [copy for copy in copies if isinstance(copy, Version)]
    chosen = choose(versions, clock) if versions else None
    if len(versions) == len(copies) or (chosen and chosen.file.origin is Origin.SOURCE):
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
    """An embedded copy is only an offer."""
    return not copy.is_unrelated and copy.origin is not Origin.EMBEDDED


def without_strangers[T](copies: list[Version[T] | Unusable], ca: UnverifiedCertificate) -> list[Version[T] | Unusable]:
    """Any repository can put junk under any URI in its own folder of a cache.

    That is left out if the same cache has a sound copy where it keeps this CA's files.
    """
    if not any(isinstance(copy, Unusable) for copy in copies):
        return copies
    notify = ca.sia.by_method.get(oids.RPKI_NOTIFY, ())
    sound = [copy.file.place for copy in copies if isinstance(copy, Version)]
    roots = {place.root for place in sound if place and is_kept_for(place, notify)}

    def is_junk(place: Place | None) -> bool:
        return place is not None and place.root in roots and not is_kept_for(place, notify)

    return [copy for copy in copies if isinstance(copy, Version) or not is_junk(copy.place)]


def is_from_another_ca(der: bytes, aki: bytes | None, ca: UnverifiedCertificate) -> bool:
    """Whether a certificate or CRL names another issuer than this CA, and not because that very field is damaged."""
    if aki is None or aki == ca.key_id or len(aki) != len(ca.key_id):
        return False
    return not keys.signed_by(der.replace(aki, ca.key_id), ca.spki)


def latest_anchor[T](versions: list[Version[T]], clock: Clock) -> Version[T]:
    """Of the issues that are in date, the latest, and then the shortest (draft-ietf-sidrops-rpki-ta-tiebreaker).

    An anchor cannot be revoked, so an older issue would give back the resources that a later one took away.
    """
    current = [version for version in versions if clock.is_current(version.start, version.end)]
    return max(
        current or versions,
        key=lambda version: (version.start, -version.end, version.file.origin is Origin.SOURCE, version.file.der),
    )


def highest_number[T](versions: list[Version[T]], clock: Clock) -> Version[T]:
    """For manifests and CRLs. The highest number wins, so that a cache that lags cannot undo anything."""
    if len(versions) == 1:
        return versions[0]
    return max(
        contenders(versions, clock),
        key=lambda version: (version.number, version.start, version.file.digest, version.file.origin is Origin.SOURCE),
    )


def contenders[T](versions: list[Version[T]], clock: Clock) -> list[Version[T]]:
    """Leaves out those that have yet to be issued, and those that have expired and been followed by a current one.

    The latter is because a CA may restart its numbers. The list is never empty.
    """
    issued = [version for version in versions if clock.has_begun(version.start)] or versions
    current = [version for version in issued if clock.is_current(version.start, version.end)]
    if not current:
        return issued
    latest_start = max(version.start for version in current)
    return [version for version in issued if version in current or version.start > latest_start]
