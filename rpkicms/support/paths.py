"""The questions of `os.path` that ask the disk. Its own functions swallow every OSError, a caller's alarm included."""

import os
import stat

from .interruptions import unless_alarm

type _Path = str | bytes | os.PathLike[str]


def _mode(path: _Path, follow_symlinks: bool = True) -> int:
    try:
        return os.stat(path, follow_symlinks=follow_symlinks).st_mode
    except unless_alarm(OSError, ValueError):
        return 0


def exists(path: _Path) -> bool:
    return _mode(path) != 0


def lexists(path: _Path) -> bool:
    return _mode(path, follow_symlinks=False) != 0


def isfile(path: _Path) -> bool:
    return stat.S_ISREG(_mode(path))


def isdir(path: _Path) -> bool:
    return stat.S_ISDIR(_mode(path))


def islink(path: _Path) -> bool:
    return stat.S_ISLNK(_mode(path, follow_symlinks=False))


def realpath(path: str | os.PathLike[str]) -> str:
    try:
        return os.path.realpath(path, strict=True)
    except unless_alarm(OSError):
        return os.path.realpath(path)
