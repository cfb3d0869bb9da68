"""The ways in which a download fails."""

import enum


class Kind(enum.IntEnum):
    """From the least telling to the most. Up to SILENT no server has answered, and the last two are equal."""

    UNREACHABLE = enum.auto()
    REFUSED = enum.auto()
    SILENT = enum.auto()
    BROKEN = enum.auto()  # reset or cut short, which may pass
    LASTING = enum.auto()
    BUSY = enum.auto()  # the server said so, and it may pass


class DownloadError(Exception):
    """Its text is a clause that is safe to print, and does not repeat the URI."""

    def __init__(self, problem: str, kind: Kind = Kind.LASTING) -> None:
        super().__init__(problem)
        self.kind = kind


def silence() -> DownloadError:
    return DownloadError("it timed out with no answer from the host", Kind.SILENT)


def cut_short() -> DownloadError:
    return DownloadError("the connection was cut short", Kind.BROKEN)


def too_slow() -> DownloadError:
    return DownloadError("the transfer timed out", Kind.BROKEN)


def http_status(who: str, status: int) -> DownloadError:
    passing = status in (408, 425, 429) or (500 <= status < 600 and status not in (501, 505))
    return DownloadError(f"{who} answered with status {status}", Kind.BUSY if passing else Kind.LASTING)
