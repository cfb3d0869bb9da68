"""Opens files below a folder without following a link, and without walking down again for each."""

import errno
import os
import stat

from ..inputs import sources
from ..rules import limits
from .blobs import stamp

Parts = tuple[str, ...]

_FOLDER_FLAGS = os.O_DIRECTORY | getattr(os, "O_PATH", os.O_RDONLY)
_FILE_FLAGS = os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK | os.O_NOCTTY
_MOST_OPEN = 32


class Folders:
    """The folders that one thread has open, for a short while. It must be closed."""

    def __init__(self) -> None:
        self._open: dict[Parts, int] = {}

    def read(self, parts: Parts) -> tuple[bytes, int]:
        """The contents and stamp of a regular file. Only the first part, the root, may be or hold a link."""
        if len(self._open) > _MOST_OPEN:
            self.close()
        try:
            descriptor = os.open(parts[-1], _FILE_FLAGS, dir_fd=self._folder(parts[:-1]))
        except OSError as error:
            raise OSError(errno.EINVAL, "it is not a regular file") if error.errno == errno.ELOOP else error from None
        try:
            status = os.fstat(descriptor)
            if not stat.S_ISREG(status.st_mode):
                raise OSError(errno.EINVAL, "it is not a regular file")
            return sources.read_descriptor(descriptor, status.st_size, limits.REPOSITORY_FILE_BYTES), stamp(status)
        finally:
            os.close(descriptor)

    def _folder(self, parts: Parts) -> int:
        if (descriptor := self._open.get(parts)) is None:
            if len(parts) == 1:
                descriptor = os.open(parts[0], _FOLDER_FLAGS)
            elif len(parts) > limits.URI_FOLDERS:
                raise OSError(errno.ENAMETOOLONG, "it lies too deep")
            else:
                descriptor = os.open(parts[-1], _FOLDER_FLAGS | os.O_NOFOLLOW, dir_fd=self._folder(parts[:-1]))
            self._open[parts] = descriptor
        return descriptor

    def close(self) -> None:
        while self._open:
            os.close(self._open.popitem()[1])
