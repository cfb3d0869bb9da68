"""Makes all that one command writes take effect together: in CA folders, in a cache and in its output files.

Before a CA's file is replaced, a copy goes into undo/. An empty copy stands for a file that did not exist. The
transaction commits when undo/ is renamed to done/. Whoever next takes the lock and finds undo/ moves the copies back,
which needs no free space.

A child and its parent cannot commit in one step. The parent goes first, since what it publishes is what counts. Until
the child has committed too, its pending.json says where the parent is, so its next command can catch up.
"""

import json
import os
import shutil
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from dataclasses import replace
from pathlib import Path
from urllib.parse import quote, unquote

from ...errors import SigningError
from ...profile.certificate import UnverifiedCertificate
from ...rules.catalogue import Rule
from ...rules.violations import Violation
from ...support import atomic, paths
from ...support.interruptions import ignoring, unless_alarm
from ..errors import writing
from ..issued import IssuedCertificate
from .folder import CERTIFICATE, DONE, FORMAT, LOCK, PENDING, STATE, UNDO, Folder, State, child_file
from .issuance_log import IssuanceLog, upgrade, upgraded_state


class Journal:
    """The undo journal of one CA folder. The caller must hold the folder's lock."""

    def __init__(self, folder: Folder) -> None:
        self._folder = folder
        self._undo = folder.path / UNDO
        self._done = folder.path / DONE

    @property
    def has_changes(self) -> bool:
        return self._undo.exists()

    def recover(self) -> None:
        """Clean up after a command that was killed: keep what it committed, and roll back the rest."""
        with writing(self._folder.path):
            if self._done.exists():
                shutil.rmtree(self._done)
            self.roll_back()

    def write(self, name: str, data: bytes) -> None:
        """Replace a file. The first write to it in a transaction saves a copy of the original."""
        with writing(self._folder.path / name):
            copy = self._copy_of(name)
            if not copy.exists():
                atomic.write(copy, self._folder.read(name) if self._folder.has(name) else b"")
        self._folder.write(name, data)

    def remove(self, name: str) -> None:
        """Delete a file that this transaction has not written."""
        with writing(self._folder.path / name):
            os.replace(self._folder.path / name, self._copy_of(name))
            atomic.sync_folder(self._undo)

    def _copy_of(self, name: str) -> Path:
        if not self._undo.exists():
            self._undo.mkdir()
            atomic.sync_folder(self._folder.path)
        return self._undo / quote(name, safe="")

    def commit(self) -> None:
        """Make the writes permanent. The copies are kept until `discard`, so `roll_back` is still possible."""
        with writing(self._folder.path):
            os.rename(self._undo, self._done)
            try:
                atomic.sync_folder(self._folder.path)
            except unless_alarm(OSError):
                try:
                    os.rename(self._done, self._undo)
                except unless_alarm(OSError):  # The commit cannot be undone, so it must not be reported as failed.
                    return
                raise

    def roll_back(self) -> None:
        """Restore the original files, even after `commit`. If this raises OSError, it can be run again."""
        if self._done.exists():
            os.rename(self._done, self._undo)
        if not self._undo.exists():
            return
        for copy in sorted(self._undo.iterdir()):
            if copy.name.startswith("."):  # This copy was never finished, so its original is untouched.
                continue
            original = self._folder.path / unquote(copy.name)
            if copy.stat().st_size:
                os.replace(copy, original)
            else:
                original.unlink(missing_ok=True)
            atomic.sync_folder(original.parent)
        shutil.rmtree(self._undo)

    def discard(self) -> None:
        """Delete the copies of a committed transaction."""
        shutil.rmtree(self._done, ignore_errors=True)


class Transaction:
    """The writes of one command. Get one from `in_transaction`.

    What a publication depends on goes through a journal, and so is rolled back after a failure or a kill. The rest is
    undone after a failure only. So after a kill the issuance log can list a certificate that nobody received, but
    cannot lack one that somebody did.
    """

    def __init__(self, exit_stack: ExitStack) -> None:
        self._exit_stack = exit_stack
        self._journals: dict[str, Journal] = {}
        self._undo_steps: list[Callable[[], object]] = []
        self._cleared: set[Path] = set()  # These folders have been cleared of what killed commands left.

    def lock(self, folder: Folder) -> State:
        """Lock the folder until this transaction ends, and return its state. Lock a child before its parent."""
        self._journal(folder)
        return upgraded_state(folder, folder.state())

    def has_locked(self, folder: Folder) -> bool:
        return paths.realpath(folder.path) in self._journals

    def _journal(self, folder: Folder) -> Journal:
        """Return the folder's journal. The first call takes the lock and recovers from any killed command."""
        real_path = paths.realpath(folder.path)
        if real_path not in self._journals:
            with writing(folder.path / LOCK):
                self._exit_stack.enter_context(atomic.locked(folder.path / LOCK))
            folder.state()  # This raises for a later format, whose journal this release must not read.
            journal = Journal(folder)
            journal.recover()
            self._journals[real_path] = journal
        return self._journals[real_path]

    def upgrade(self, folder: Folder) -> None:
        """Bring the folder to the present format.

        This is never rolled back: a release that knows no journal must be shut out before there is one.
        """
        self._journal(folder)
        upgrade(folder)

    def write(self, folder: Folder, name: str, data: bytes) -> None:
        """Write a file of a CA folder through its journal."""
        self.upgrade(folder)
        self._journal(folder).write(name, data)

    def save(self, folder: Folder, state: State) -> None:
        self.write(folder, STATE, state.encoded())

    def expect_from_parent(self, child: Folder, parent: Folder, der: bytes, uri: str) -> None:
        """Note in the child, until it commits, that its parent may have committed to this certificate for it."""
        certificate = UnverifiedCertificate(der, [])
        absolute = paths.realpath(parent.path)
        relative = os.path.relpath(absolute, paths.realpath(child.path))  # The two may move together.
        pending = {
            "parents": [absolute, relative],
            "parent_key_id": certificate.issuer_ref.key_id.hex(),
            "file": child_file(certificate.key_id),
            "uri": uri,
        }

        def remove_unless_committed() -> None:
            if not parent.has(DONE):
                (child.path / PENDING).unlink(missing_ok=True)

        self.upgrade(child)
        if not child.has(PENDING):
            self._undo_steps.append(remove_unless_committed)
        child.write(PENDING, json.dumps(pending).encode() + b"\n")
        self.drop(child, PENDING)

    def drop(self, folder: Folder, name: str) -> None:
        """Delete a note in a CA folder through its journal, if it is there."""
        if folder.has(name):
            self._journal(folder).remove(name)

    def finish_pending(self, child: Folder) -> None:
        """Install the certificate that the parent has for it. If the parent is out of reach, the note stays."""
        state = self.lock(child)
        try:
            pending = json.loads(child.read(PENDING))
            parents = [Folder(child.path / path) for path in pending["parents"]]
            key_id, file, uri = (str(pending[key]) for key in ("parent_key_id", "file", "uri"))
        except SigningError, ValueError, KeyError, TypeError:  # It has just been finished, or is damaged.
            return
        for parent in parents:
            if parent.has(CERTIFICATE) and parent.certificate().key_id.hex() == key_id:
                committed_state(parent)
                if parent.has(file):
                    self.write(child, CERTIFICATE, parent.certificate(file).der)
                    self.save(child, replace(state, certificate_uri=uri))
                self.drop(child, PENDING)
                return

    def record(self, folder: Folder, entry: IssuedCertificate) -> None:
        """Add an entry that the issuance log does not have yet. This needs no lock."""
        log = IssuanceLog(folder)
        self._undo_steps.append(lambda: log.file(entry.serial).unlink(missing_ok=True))
        log.put(entry)

    def keep_record(self) -> None:
        """Keep the log entries and outputs so far, even after a failure.

        Call this when what was issued goes where it cannot be taken back, such as down a pipe.
        """
        self._undo_steps.clear()

    def create(self, folder: Folder, files: Mapping[str, bytes]) -> None:
        """Make a new CA folder. A failure removes it, and restores the empty directory if there was one."""
        existed = folder.path.exists()
        folder.create(files)
        if existed:
            self._undo_steps.append(folder.path.mkdir)
        self._undo_steps.append(lambda: shutil.rmtree(folder.path))
        with writing(folder.path):
            atomic.sync_folder(folder.path.absolute().parent)

    def put(self, path: Path, data: bytes, *, replace: bool = True, mode: int = 0o666) -> None:
        """Write a file outside the CA folders."""

        def remove_if_ours() -> None:
            if path.exists() and path.read_bytes() == data:  # Another process may have taken the name first.
                path.unlink()

        if path.parent not in self._cleared:
            self._cleared.add(path.parent)
            atomic.clear_leftovers(path.parent)
        with writing(path):
            if not paths.lexists(path):
                self._undo_steps.append(remove_if_ours)
            elif replace:
                self._back_up(path)
            atomic.write(path, data, replace=replace, mode=mode)

    def remove(self, path: Path) -> None:
        """Delete a file outside the CA folders."""
        if paths.lexists(path):
            with writing(path):
                self._back_up(path)
                path.unlink()

    def _back_up(self, path: Path) -> None:
        """Keep a link to a file, or a copy, until the transaction ends, so that a failure can restore it."""
        backup = atomic.temporary_beside(path)

        def remove_backup() -> None:
            with ignoring(OSError):
                backup.unlink()

        self._exit_stack.callback(remove_backup)
        with ignoring(OSError):  # A file that cannot be kept must still be replaced.
            atomic.link_or_copy(path, backup)
            self._undo_steps.append(lambda: os.replace(backup, path))

    @contextmanager
    def _commit_or_roll_back(self) -> Iterator[None]:
        try:
            yield
            journals = [journal for journal in self._journals.values() if journal.has_changes]
            if journals:
                journals.pop().commit()  # A parent was locked last, and so commits first.
        except BaseException:
            for journal in self._journals.values():
                with ignoring(OSError):  # If this fails, the next command rolls back instead.
                    journal.roll_back()
            # The first error stops the loop, so an output that cannot be removed keeps its entry in the log.
            with ignoring(OSError):
                for undo in reversed(self._undo_steps):
                    undo()
            raise
        for journal in journals:
            with suppress(SigningError):  # The change has taken effect, and the child's next command will catch up.
                journal.commit()
        for journal in self._journals.values():
            journal.discard()


_current: ContextVar[Transaction | None] = ContextVar("transaction", default=None)


@contextmanager
def in_transaction() -> Iterator[Transaction]:
    """Begin a transaction, or join the one under way, so that a command's output commits with the library's work."""
    if transaction := _current.get():
        yield transaction
        return
    with ExitStack() as exit_stack:
        transaction = Transaction(exit_stack)
        token = _current.set(transaction)
        exit_stack.callback(_current.reset, token)
        with transaction._commit_or_roll_back():
            yield transaction


def committed_state(folder: Folder) -> State:
    """Read the state, taking the lock only to wait for another transaction or to roll back or finish a killed one.

    A transaction that has locked the folder sees its own writes.
    """
    transaction = _current.get()
    is_ours = transaction is not None and transaction.has_locked(folder)
    if folder.has(STATE) and not is_ours:
        if folder.has(UNDO):
            with ExitStack() as exit_stack:
                Transaction(exit_stack).lock(folder)
        if folder.has(PENDING):
            # If this fails, the note stays, and `incomplete_change` reports it.
            with suppress(SigningError), ExitStack() as exit_stack:
                own = Transaction(exit_stack)
                with own._commit_or_roll_back():
                    own.finish_pending(folder)
    return folder.state()


def incomplete_change(folder: Folder) -> list[Violation]:
    if not folder.has(PENDING):
        return []
    message = (
        f"a change of {folder.path} and its parent was cut short, and cannot be finished from here, so what it signs "
        "may be invalid; put the parent's folder back in its place, or renew it or install its certificate again"
    )
    return [Violation(Rule.CA_INCOMPLETE, message)]


class LogWriter:
    """Adds each certificate that a CA folder's Issuer issues to that folder's issuance log."""

    def __init__(self, folder: Folder, state: State) -> None:
        self._folder = Folder(folder.path.absolute())  # The working directory may change while an Issuer lives.
        self._needs_upgrade = state.format != FORMAT

    def __call__(self, entry: IssuedCertificate) -> list[Violation]:
        if not os.access(self._folder.path, os.W_OK):  # A folder that is mounted read-only can still sign.
            message = f"{self._folder.path} is not writable, so its record lacks serial {entry.serial:x}; keep a note"
            return [Violation(Rule.CA_SERIAL_UNKNOWN, message), *incomplete_change(self._folder)]
        with in_transaction() as transaction:
            if self._needs_upgrade:
                transaction.upgrade(self._folder)
                self._needs_upgrade = False
            transaction.record(self._folder, entry)
        return incomplete_change(self._folder)
