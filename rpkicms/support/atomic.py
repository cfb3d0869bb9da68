"""Writing files so that a reader, or a kill at any moment, finds the old contents or the new.

It also works on a USB stick or a share, which may have no hard links and may be unable to sync.
"""

import contextlib
import errno
import fcntl
import os
import re
import shutil
from collections.abc import Iterator
from pathlib import Path

from . import paths
from .interruptions import ignoring, unless_alarm

_UNSUPPORTED = frozenset({errno.EINVAL, errno.ENOSYS, errno.ENOTSUP, errno.EOPNOTSUPP})
_NO_LINKS = _UNSUPPORTED | {errno.EPERM, errno.EMLINK}

# A temporary name says which process made it. In a container, each run has the same process id but another mark.
_MARK = os.urandom(4).hex()
_TEMPORARY = re.compile(r"\.(?P<pid>\d{1,7})-(?P<mark>[0-9a-f]{8})-[0-9a-f]{16}\.tmp")
# Earlier releases named their temporary files, and their drafts of a CA's folder, like this.
_OLD_TEMPORARY = re.compile(r"\.[0-9a-f]{16}\.tmp")
_OLD_DRAFT = re.compile(r"\.rpkicms-[a-z0-9_]{8}")


def temporary_beside(path: Path) -> Path:
    """Gives an unused name for a file or a folder. If a kill leaves it behind, `clear_leftovers` removes it."""
    return path.with_name(f".{os.getpid()}-{_MARK}-{os.urandom(8).hex()}.tmp")


def clear_leftovers(folder: Path) -> None:
    """Removes the temporary files and folders of processes that have gone. What cannot be removed stays."""
    try:
        names = os.listdir(folder)
    except unless_alarm(OSError):
        return
    for name in names:
        if not _is_leftover(folder, name):
            continue
        with ignoring(OSError):
            # Its maker may be alive on another machine. After this rename it fails, and cannot use what is half gone.
            doomed = temporary_beside(folder / name)
            os.rename(folder / name, doomed)
            if doomed.is_dir() and not doomed.is_symlink():
                shutil.rmtree(doomed)
            else:
                doomed.unlink()


def _is_leftover(folder: Path, name: str) -> bool:
    if _OLD_DRAFT.fullmatch(name):  # A user may have chosen that name too, so it must be plainly unfinished.
        return paths.isdir(folder / name / "children") and not paths.lexists(folder / name / "ca.json")
    temporary = _TEMPORARY.fullmatch(name)
    if temporary is None:
        return _OLD_TEMPORARY.fullmatch(name) is not None
    pid = int(temporary["pid"])
    if pid == os.getpid():
        return temporary["mark"] != _MARK
    try:
        os.kill(pid, 0)  # sends nothing
    except unless_alarm(OSError) as error:
        return error.errno == errno.ESRCH
    return False


def write(path: Path, data: bytes, *, replace: bool = True, mode: int = 0o666, sync: bool = True) -> None:
    """Without `replace`, raises FileExistsError and leaves the existing file alone."""
    temporary = temporary_beside(path)
    descriptor = os.open(temporary, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode)
    try:
        with open(descriptor, "wb") as file:
            file.write(data)
            file.flush()
            if sync:
                sync_file(descriptor)
        if replace:
            os.replace(temporary, path)
        else:
            _move_if_unused(temporary, path)
    finally:
        temporary.unlink(missing_ok=True)
    if sync:
        sync_folder(path.parent)


def _move_if_unused(source: Path, target: Path) -> None:
    if _link(source, target):  # unlike a rename, this fails if the name is taken
        return
    # So does making an empty file, which is then ours to replace.
    try:
        os.close(os.open(target, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600))
    except FileExistsError as error:
        raise FileExistsError(error.errno, error.strerror, source, None, target) from None  # as link() would
    try:
        os.replace(source, target)
    except BaseException:
        target.unlink()
        raise


def _link(source: Path, target: Path) -> bool:
    """Gives False if the file system has no hard links."""
    try:
        os.link(source, target, follow_symlinks=False)
    except unless_alarm(OSError) as error:
        if error.errno in _NO_LINKS:
            return False
        raise
    return True


def link_or_copy(source: Path, target: Path) -> None:
    if not _link(source, target):
        shutil.copy(source, target, follow_symlinks=False)


def sync_file(descriptor: int) -> None:
    """Does nothing where the file system cannot sync."""
    try:
        os.fsync(descriptor)
    except unless_alarm(OSError) as error:
        if error.errno not in _UNSUPPORTED:
            raise


def sync_folder(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY | os.O_DIRECTORY)
    try:
        sync_file(descriptor)
    finally:
        os.close(descriptor)


@contextlib.contextmanager
def locked(path: Path) -> Iterator[None]:
    """Excludes other processes and threads. The kernel lets go when the holder dies."""
    descriptor = os.open(path, os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW, 0o600)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX)
        yield
    finally:
        fcntl.flock(descriptor, fcntl.LOCK_UN)  # closing is not enough if a fork has copied the descriptor
        os.close(descriptor)
