"""Opens files below a folder without following a link, and without walking down again for each."""

import errno
import os

from .._ossl.files import Special, TooLarge, read_file
from ..inputs import sources
from ..rules import limits

Parts = tuple[str, ...]

_FOLDER_FLAGS = os.O_DIRECTORY | getattr(os, "O_PATH", os.O_RDONLY)
_MOST_OPEN = 32


class Folders:
    """The folders that one thread has open, for a short while. It must be closed."""

    def __init__(self) -> None:
        self._open: dict[Parts, int] = {}

    def read(self, parts: Parts) -> tuple[bytes, int]:
        """The contents and stamp of a regular file. Only the first part, the root, may be or hold a link."""
        if len(self._open) > _MOST_OPEN:
            self.close()
        seen: list[tuple[int, int, int]] = []
        try:
            data = read_file(
                os.fsencode(parts[-1]), limits.REPOSITORY_FILE_BYTES, self._folder(parts[:-1]), os.O_NOFOLLOW, seen
            )
            return data, hash(seen[0])
        except Special as special:
            os.close(special.descriptor)
        except TooLarge:
            raise sources.too_big(limits.REPOSITORY_FILE_BYTES) from None
        except OSError as error:
            if error.errno != errno.ELOOP:
                raise
        raise OSError(errno.EINVAL, "it is not a regular file")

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
