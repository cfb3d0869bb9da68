"""Lets several files of a CA folder change as one.

Before a file is replaced, a copy goes into undo/. An empty copy stands for a file that did not exist. The change takes
effect when undo/ is renamed to done/. Whoever next takes the lock and finds undo/ moves the copies back, which
needs no free space.
"""

import os
import shutil
from urllib.parse import quote, unquote

from ..support import atomic
from .folder import DONE, UNDO, Folder
from .refusals import writing


class Journal:
    """For use under the folder's lock."""

    def __init__(self, folder: Folder) -> None:
        self._folder = folder
        self._undo, self._done = folder.path / UNDO, folder.path / DONE

    def recover(self) -> None:
        """Clears up after a command that was killed."""
        with writing(self._folder.path):
            if self._done.exists():
                shutil.rmtree(self._done)
            self.roll_back()

    def write(self, name: str, data: bytes) -> None:
        copy = self._undo / quote(name, safe="")
        with writing(self._folder.path / name):
            if not self._undo.exists():
                self._undo.mkdir()
                atomic.sync_folder(self._folder.path)
            if not copy.exists():
                atomic.write(copy, self._folder.read(name) if self._folder.has(name) else b"")
        self._folder.write(name, data)

    def commit(self) -> None:
        if not self._undo.exists():
            return
        with writing(self._folder.path):
            os.rename(self._undo, self._done)
            try:
                atomic.sync_folder(self._folder.path)
            except OSError:
                try:
                    os.rename(self._done, self._undo)
                except OSError:  # the change cannot be taken back, so it must not be reported as failed
                    return
                raise

    def roll_back(self) -> None:
        """Also works after `commit`, until `discard`. Raises OSError, and can then be run again."""
        if self._done.exists():
            os.rename(self._done, self._undo)
        if not self._undo.exists():
            return
        for copy in sorted(self._undo.iterdir()):
            if not copy.name.startswith("."):  # such a name is a copy that was never finished
                original = self._folder.path / unquote(copy.name)
                if copy.stat().st_size:
                    os.replace(copy, original)
                else:
                    original.unlink(missing_ok=True)
                atomic.sync_folder(original.parent)
        shutil.rmtree(self._undo)

    def discard(self) -> None:
        shutil.rmtree(self._done, ignore_errors=True)
