"""Makes all that one command writes take effect together: in CA folders, in a cache and in its output files.

Before a CA's file is replaced, a copy goes into undo/. An empty copy stands for a file that did not exist. The change
takes effect when undo/ is renamed to done/. Whoever next takes the lock and finds undo/ moves the copies back, which
needs no free space.
"""

import os
import shutil
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from hashlib import sha256
from pathlib import Path
from urllib.parse import quote, unquote

from ..rules.catalogue import Rule
from ..rules.violations import Violation
from ..support import atomic
from .errors import writing
from .folder import DONE, FORMAT, LOCK, STATE, UNDO, Folder, State
from .issuance_log import IssuanceLog, IssuedCertificate, upgrade, upgraded_state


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


class Transaction:
    """What a publication depends on goes through a journal, and so survives neither a failure nor a kill.

    The rest is taken back after a failure only. So after a kill the record can list a certificate that nobody
    received, but cannot lack one that somebody did.
    """

    def __init__(self, exit_stack: ExitStack) -> None:
        self._exit_stack = exit_stack
        self._journals: dict[str, Journal] = {}
        self._undo_steps: list[Callable[[], object]] = []

    def lock(self, folder: Folder) -> State:
        """Keeps other changes out of the folder until this one ends. Lock a child before its parent."""
        self._journal(folder)
        return upgraded_state(folder, folder.state())

    def holds(self, folder: Folder) -> bool:
        return os.path.realpath(folder.path) in self._journals

    def _journal(self, folder: Folder) -> Journal:
        if (key := os.path.realpath(folder.path)) not in self._journals:
            with writing(folder.path / LOCK):
                self._exit_stack.enter_context(atomic.locked(folder.path / LOCK))
            folder.state()  # the journal of a later format is not ours to read
            journal = Journal(folder)
            journal.recover()
            self._journals[key] = journal
        return self._journals[key]

    def upgrade(self, folder: Folder) -> None:
        """This is never taken back: a release that knows no journal must be shut out before there is one."""
        self._journal(folder)
        upgrade(folder)

    def write(self, folder: Folder, name: str, data: bytes) -> None:
        self.upgrade(folder)
        self._journal(folder).write(name, data)

    def save(self, folder: Folder, state: State) -> None:
        self.write(folder, STATE, state.encoded())

    def record(self, folder: Folder, entry: IssuedCertificate) -> None:
        """For an entry that the record lacks. It needs no lock."""
        record = IssuanceLog(folder)
        self._undo_steps.append(lambda: record.file(entry.serial).unlink(missing_ok=True))
        record.put(entry)

    def keep_record(self) -> None:
        """What was issued has gone where it cannot be taken back, such as down a pipe."""
        self._undo_steps.clear()

    def create(self, folder: Folder, files: Mapping[str, bytes]) -> None:
        was_there = folder.path.exists()
        folder.create(files)
        if was_there:
            self._undo_steps.append(folder.path.mkdir)
        self._undo_steps.append(lambda: shutil.rmtree(folder.path))
        with writing(folder.path):
            atomic.sync_folder(folder.path.absolute().parent)

    def put(self, path: Path, data: bytes, *, replace: bool = True, mode: int = 0o666) -> None:
        """Writes a file outside the CA folders."""

        def withdraw() -> None:
            if path.exists() and path.read_bytes() == data:  # another may have taken the name first
                path.unlink()

        with writing(path):
            if not os.path.lexists(path):
                self._undo_steps.append(withdraw)
            elif replace:
                self._back_up(path)
            atomic.write(path, data, replace=replace, mode=mode)

    def remove(self, path: Path) -> None:
        if os.path.lexists(path):
            with writing(path):
                self._back_up(path)
                path.unlink()

    def _back_up(self, path: Path) -> None:
        def drop() -> None:
            with suppress(OSError):
                backup.unlink()

        # The name is always the same, so that running a killed command again clears its spare away.
        backup = path.with_name(f".{sha256(os.fsencode(path.name)).hexdigest()[:16]}.tmp")
        drop()
        with suppress(OSError):  # some file systems have no links, and must still be written to
            os.link(path, backup, follow_symlinks=False)
            self._exit_stack.callback(drop)
            self._undo_steps.append(lambda: os.replace(backup, path))

    @contextmanager
    def _commit_or_roll_back(self) -> Iterator[None]:
        try:
            yield
            # A parent was locked last, so the certificate that it publishes is the last thing to take effect.
            for journal in self._journals.values():
                journal.commit()
        except BaseException:
            for journal in reversed(self._journals.values()):
                with suppress(OSError):  # then the next command does it
                    journal.roll_back()
            with suppress(OSError):  # stopping at an output that will not go keeps its entry in the record
                for undo in reversed(self._undo_steps):
                    undo()
            raise
        for journal in self._journals.values():
            journal.discard()


_current: ContextVar[Transaction | None] = ContextVar("change", default=None)


@contextmanager
def changing() -> Iterator[Transaction]:
    """Begins a change, or joins the one under way. So a command can add its output to what the library does."""
    if transaction := _current.get():
        yield transaction
        return
    with ExitStack() as exit_stack:
        transaction = Transaction(exit_stack)
        exit_stack.callback(_current.reset, _current.set(transaction))
        with transaction._commit_or_roll_back():
            yield transaction


def committed_state(folder: Folder) -> State:
    """For readers, who need the lock only to wait for a change or to undo a killed one."""
    transaction = _current.get()
    if folder.has(UNDO) and folder.has(STATE) and not (transaction and transaction.holds(folder)):
        with ExitStack() as exit_stack:
            Transaction(exit_stack).lock(folder)
    return folder.state()


class LogWriter:
    """Enters in a folder's record what its Issuer issues."""

    def __init__(self, folder: Folder, state: State) -> None:
        self._folder = Folder(folder.path.absolute())  # an Issuer may outlive the working directory
        self._outdated = state.format != FORMAT

    def __call__(self, entry: IssuedCertificate) -> list[Violation]:
        if not os.access(self._folder.path, os.W_OK):  # it may be mounted read-only, to sign with
            message = f"{self._folder.path} is not writable, so its record lacks serial {entry.serial:x}; keep a note"
            return [Violation(Rule.CA_SERIAL_UNKNOWN, message)]
        with changing() as transaction:
            if self._outdated:
                transaction.upgrade(self._folder)
                self._outdated = False
            transaction.record(self._folder, entry)
        return []
