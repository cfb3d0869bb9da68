"""Times are whole seconds since the epoch, in UTC."""

import re
from datetime import UTC, date, datetime, timedelta, timezone
from typing import NamedTuple

FOREVER = 1 << 62

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_LAST = 253402300799  # the end of year 9999
# datetime.fromisoformat takes only some of these forms.
_WRITTEN = re.compile(
    r"(?P<year>\d{4})-?(?P<month>\d\d)-?(?P<day>\d\d)"
    r"(?:[T ]?(?P<hour>\d\d):?(?P<minute>\d\d)(?::?(?P<second>\d\d)(?:[.,]\d+)?)?)?"
    r" ?(?:Z|UTC|GMT|(?P<sign>[+-])(?P<zone_hours>\d\d):?(?P<zone_minutes>[0-5]\d)?)?",
    re.ASCII | re.IGNORECASE,
)

TimeLike = datetime | date | int | float | str


class ValidationTime(NamedTuple):
    """When an object is judged."""

    at: int
    # True when `at` was read from the clock. Repository data issued since then is not premature:
    # a long batch must survive its cache being updated.
    live: bool
    asked: int = 0  # the time.time_ns() at which the call or the batch began, or the job came through a pipe

    def latest_issue(self, now: float) -> int:
        """The latest time at which repository data may have been issued."""
        return int(now) if self.live and now > self.at else self.at


def as_datetime(seconds: int) -> datetime:
    return _EPOCH + timedelta(seconds=seconds)


def rfc3339(seconds: int) -> str:
    return as_datetime(seconds).isoformat().replace("+00:00", "Z")


def parse_time(value: TimeLike) -> int:
    """Raises ValueError. Text with no offset is UTC; a datetime must carry its zone."""
    if isinstance(value, str):
        value = _from_text(value.strip())
    if isinstance(value, datetime):
        if value.utcoffset() is None:
            raise ValueError("a datetime needs a time zone")
        value = value.timestamp()
    elif isinstance(value, date):
        value = (value - _EPOCH.date()).total_seconds()
    if isinstance(value, bool) or not isinstance(value, int | float) or not 0 <= value <= _LAST:
        raise ValueError(f"{value!r} is not a time between 1970 and 9999; epoch times are in seconds")
    return int(value)


def _from_text(text: str) -> datetime | float:
    # Up to eight digits are a date (20260601) or a slip: as epoch seconds they would fall before 1974.
    if re.fullmatch(r"@\d+(\.\d+)?|(\d{9,11}|\d{13})(\.\d+)?", text, re.ASCII):
        return float(text.lstrip("@"))
    match = _WRITTEN.fullmatch(text)
    if not match:
        raise ValueError(f"{text!r} is not a time; write 2026-06-01T12:00:00Z, 2026-06-01 or epoch seconds")
    written = match.group("year", "month", "day", "hour", "minute", "second")
    year, month, day, hour, minute, second = (int(field or 0) for field in written)
    offset = timedelta(hours=int(match["zone_hours"] or 0), minutes=int(match["zone_minutes"] or 0))
    try:
        zone = timezone(-offset if match["sign"] == "-" else offset)
        return datetime(year, month, day, hour, minute, second, tzinfo=zone)
    except ValueError as error:
        raise ValueError(f"{text!r} is not a time: {error}") from None
