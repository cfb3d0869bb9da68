"""Gets files of one module with the system's rsync, over a connection that is already made.

rsync connects to a port of ours on loopback, and we pass the bytes along. Left to itself it could not say that a
server is silent, bound the bytes of many files together, or keep a proxy's password out of its environment.
"""

import contextlib
import os
import posixpath
import re
import resource
import shutil
import signal
import socket
import stat
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import IO

from ..rules import limits
from ..rules.violations import Trouble
from ..support.descriptors import ready
from ..support.text import printable
from .addresses import (
    DownloadError,
    FailureKind,
    ServerFullError,
    Target,
    TransferError,
    UnaskedError,
    cut_short_error,
    no_answer_error,
    too_slow_error,
)
from .pace import Pace

BYTES_FOR_A_CONNECTION = 128_000_000
_BASIS_BYTES = 16_000  # For a smaller file, fetching only what has changed saves nothing.
_BASIS_TIME = 456_789_012  # No server's file has this time, and even FAT can store it.
_BASIS_FOLDER = "../basis"  # from the one in which rsync runs
_GREETING_BYTES = 100_000
_LOG_BYTES = 2_000_000
_MODULE_ACCEPTED = b"\n@RSYNCD: OK\n"  # Only after this line does rsync name any path.
_SECONDS_TO_END = 5  # for rsync, once its connection has been closed
# These are exit statuses from rsync(1).
_VANISHED = 24
_CONNECTION_LOST = (5, 10, 12)
_DAEMON_ERROR = re.compile(r"^@ERROR:? *(.*)", re.MULTILINE)
_DENIED = re.compile(r"unknown module|access denied|auth failed|protocol", re.IGNORECASE)
_NO_GREETING = re.compile(r"^.*rather than greeting.*", re.MULTILINE)
_REFUSED_OPTION = re.compile(r"^.*configured to refuse.*", re.MULTILINE)
_PATH_ERROR = re.compile(r'"/?([^"\n]{1,2048})" \(in [^)\n]{1,255}\)(?: failed)?: ([^(\n]*[^(\n ])')
_SKIPPED = re.compile(r'^skipping (?:directory|non-regular file) "?([^"\n]+)"?$', re.MULTILINE)
_NO_ROOM = re.compile(r"^rsync: \[(?:receiver|generator)\].*(?:No space left on device|quota exceeded).*", re.MULTILINE)
# Unlike a server's other errors, these cannot come from another path in the same connection.
_FAULTS_OF_A_PATH = {
    "No such file or directory": FailureKind.ABSENT,
    **dict.fromkeys(("Not a directory", "File name too long", "Permission denied"), FailureKind.DENIED),
}


class Relay:
    """Passes bytes between rsync and the server, and notes how far the two have got.

    Once the server has accepted the module, `on_paths` is called, and `count` is told of the bytes that it sends.
    """

    def __init__(
        self, remote: socket.socket, pace: Pace, on_paths: Callable[[], None], count: Callable[[int], None]
    ) -> None:
        self.pace = pace
        self.has_named_paths = False
        self.server_hung_up = self.server_fell_silent = False
        self.greeting = b""
        self._remote, self._on_paths, self._count = remote, on_paths, count
        self._received = 0

    def run(self, local: socket.socket) -> None:
        """Returns when rsync hangs up or the server falls silent.

        Raises DownloadError if the server sends too slowly or too much.
        """
        remote = self._remote
        watched = [local.fileno(), remote.fileno()]
        for end in local, remote:
            end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        began = active_at = time.monotonic()
        while (left := self.pace.deadline - time.monotonic()) > 0:
            for descriptor in ready(watched, left):
                source, sink = (local, remote) if descriptor == local.fileno() else (remote, local)
                data = b""
                # An end that has gone may have left data to read, so only a failure to read counts as its end.
                with contextlib.suppress(OSError):
                    data = source.recv(1 << 16)
                if data and source is remote:
                    self._note(data)  # What is over a limit never reaches rsync.
                with contextlib.suppress(OSError):
                    sink.settimeout(left)
                    sink.sendall(data)
                active_at = time.monotonic()
                if source is local:
                    if not data:
                        return
                elif not data:
                    self.server_hung_up = True
                    watched.remove(descriptor)
                    with contextlib.suppress(OSError):
                        local.shutdown(socket.SHUT_WR)
        # Unless nothing has passed for half a timeout, or for most of the time, it is our limit that ends the transfer.
        if time.monotonic() < active_at + min(self.pace.timeout / 2, active_at - began):
            raise too_slow_error()
        self.server_fell_silent = True

    def server_failure(self, status: int | None) -> DownloadError | None:
        """Gives the failure if the server hung up or fell silent, and rsync then ended for that reason alone.

        An rsync that is stopped or stuck makes a server fall silent too, but it does not end.
        """
        if status not in _CONNECTION_LOST:
            return None
        if self.server_hung_up:
            return cut_short_error()
        if not self.server_fell_silent:
            return None
        if self.has_named_paths:
            return DownloadError("the server fell silent during the transfer", FailureKind.SILENT)
        if self.greeting:  # The server is there, so its silence counts only against this module.
            return DownloadError("the module did not answer in time", FailureKind.BROKEN)
        return no_answer_error()

    def _note(self, data: bytes) -> None:
        self._received += len(data)
        if self._received > BYTES_FOR_A_CONNECTION:
            raise TransferError(f"the server sent over {BYTES_FOR_A_CONNECTION:,} bytes at once")
        if not self.has_named_paths:
            self.greeting += data.replace(b"\r", b"")
            self.has_named_paths = _MODULE_ACCEPTED in self.greeting
            if self.has_named_paths:
                self._on_paths()
            elif len(self.greeting) > _GREETING_BYTES:
                raise DownloadError("the server's greeting has no end", FailureKind.DENIED)
        if self.has_named_paths:
            self._count(len(data))
            self.pace.count(len(data))


def receive(relay: Relay, targets: Sequence[Target], scratch: Path, stored: Path) -> list[Path | DownloadError]:
    """Downloads the targets to below `scratch`. A failure before any path was named is raised, and any later returned.

    A file that did not come gets a TransferError, unless the server said what is wrong with that very path.
    """
    paths = [target.path.partition("/")[2] for target in targets]
    names = [posixpath.basename(path) for path in paths]
    # --relative is used only if two files have the same name, since a daemon may refuse any option.
    relative = len(set(names)) < len(names)
    names = paths if relative else names
    folder = Path(tempfile.mkdtemp(dir=scratch), "new")
    folder.mkdir()
    (folder / _BASIS_FOLDER).mkdir()
    files = [folder / name for name in names]
    for target, name in zip(targets, names, strict=True):
        _lay_basis(stored / target.stored_path, folder / _BASIS_FOLDER / name)
    with tempfile.TemporaryFile(dir=scratch) as log:
        status, failure = None, None
        try:
            status = _transfer(relay, targets, relative, folder, log)
        except TransferError as error:
            failure = error
        log.seek(0)
        output = log.read(_LOG_BYTES).decode("ascii", "replace")
    if not relay.has_named_paths:
        raise (
            DownloadError(str(failure), trouble=failure.trouble)
            if failure
            else _error_before_paths(relay, status, output)
        )
    path_errors, skipped = dict(_PATH_ERROR.findall(output)), set(_SKIPPED.findall(output))
    failure = failure or _error_after_paths(relay, status, output)
    irregular = DownloadError(_not_a_regular_file())
    return [
        file if _has_come(file) else irregular if name in skipped else _why_not(path, path_errors, failure)
        for path, name, file in zip(paths, names, files, strict=True)
    ]


def _lay_basis(stored: Path, file: Path) -> None:
    """Puts a large stored file where rsync will work from it, so that only what has changed is sent.

    rsync skips a file whose basis has the server's size and time. So the copy gets a time of its own, and is not used
    where that cannot be stored. Unlike --ignore-times, that is nothing which a daemon could refuse.
    """
    try:
        found = stored.lstat()
    except OSError:
        return
    if stat.S_ISREG(found.st_mode) and found.st_size > _BASIS_BYTES:
        file.parent.mkdir(parents=True, exist_ok=True)
        try:
            shutil.copyfile(stored, file)
            os.utime(file, (_BASIS_TIME, _BASIS_TIME))
            if file.stat().st_mtime != _BASIS_TIME:
                file.unlink()
        except OSError:
            file.unlink(missing_ok=True)


def _transfer(relay: Relay, targets: Sequence[Target], relative: bool, folder: Path, log: IO[bytes]) -> int:
    """Runs rsync, and returns its exit status."""
    arguments = ["--no-motd", "--chmod=D700,F600", f"--max-size={limits.REPOSITORY_FILE_BYTES}"]
    if os.listdir(folder / _BASIS_FOLDER):  # With this option, rsync looks there several times for every file.
        arguments.append(f"--compare-dest={_BASIS_FOLDER}")  # It does not tell the daemon of it.
    if relative:
        arguments.append("--relative")
    with _listen() as listener:
        port = listener.getsockname()[1]
        # It runs inside the folder, because rsync 3.5 will not follow another user's link on the way to a destination.
        arguments += ["--", *(_source_argument(port, target) for target in targets), "./"]
        try:
            with _run_rsync(arguments, folder, log) as process:
                local = _accept(listener, process, relay.pace.deadline)
                if local is not None:
                    with local:
                        relay.run(local)
                return process.wait(max(relay.pace.deadline - time.monotonic(), _SECONDS_TO_END))
        except TimeoutError, subprocess.TimeoutExpired:
            raise too_slow_error() from None


def _source_argument(port: int, target: Target) -> str:
    """A daemon takes a path that begins with a dash for an option."""
    module, _, path = target.path.partition("/")
    return f"rsync://127.0.0.1:{port}/{module}/{'./' if path.startswith('-') else ''}{path}"


def _listen() -> socket.socket:
    try:
        return socket.create_server(("127.0.0.1", 0))
    except OSError as error:
        raise UnaskedError(f"no loopback port could be opened for rsync: {error.strerror}") from None


@contextlib.contextmanager
def _run_rsync(arguments: list[str], folder: Path, log: IO[bytes]) -> Iterator[subprocess.Popen[bytes]]:
    """Starts rsync, and kills it with its children if it is still running at the end."""
    # rsync gets no proxy, connect program or password from the environment, and no terminal to prompt on.
    environment = {"PATH": os.environ.get("PATH", os.defpath), "RSYNC_PASSWORD": "", "USER": "nobody"}
    try:
        process = subprocess.Popen(
            ["rsync", *arguments],
            stdin=subprocess.DEVNULL,
            stdout=log,
            stderr=log,
            cwd=folder,
            env=environment,
            start_new_session=True,
        )
    except OSError as error:
        if error.filename == folder:
            raise
        if isinstance(error, FileNotFoundError | PermissionError):
            raise UnaskedError(
                f"rsync cannot be run ({error.strerror}); install it", FailureKind.BARRED, Trouble.NO_RSYNC
            ) from None
        raise UnaskedError(f"rsync cannot be run: {error.strerror}") from None
    try:
        with contextlib.suppress(OSError, AttributeError):  # A server may send more than it announced.
            resource.prlimit(process.pid, resource.RLIMIT_FSIZE, (limits.REPOSITORY_FILE_BYTES,) * 2)
        yield process
    finally:
        if process.returncode is None:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
            process.wait()
        _reap_group(process.pid)


def _reap_group(group: int) -> None:
    """If we are a container's first process, the children that rsync leaves behind become ours."""
    with contextlib.suppress(ChildProcessError, ProcessLookupError):
        while True:
            if os.waitpid(-group, os.WNOHANG) == (0, 0):
                os.killpg(group, signal.SIGKILL)
                os.waitpid(-group, 0)


def _accept(listener: socket.socket, process: subprocess.Popen[bytes], deadline: float) -> socket.socket | None:
    """Returns rsync's connection to our port, or None if rsync ended without connecting."""
    listener.settimeout(0.05)
    while process.poll() is None:
        try:
            return listener.accept()[0]
        except TimeoutError:
            if time.monotonic() >= deadline:
                raise
    return None


def _error_before_paths(relay: Relay, status: int | None, output: str) -> DownloadError:
    """Only what the server did counts against it. If rsync gave up by itself, our arguments may be the cause."""
    if daemon_error := _DAEMON_ERROR.search(output):
        message = daemon_error[1]
        kind = FailureKind.DENIED if _DENIED.search(message) else FailureKind.BUSY
        error_type = ServerFullError if message.startswith("max connections") else DownloadError
        return error_type(f"the rsync server said: {printable(message[:200])}", kind)
    if no_greeting := _NO_GREETING.search(output):
        return DownloadError(_failed_with(status, no_greeting[0]), FailureKind.DENIED)
    return relay.server_failure(status) or UnaskedError(_failed_with(status, _first_message(output)))


def _error_after_paths(relay: Relay, status: int | None, output: str) -> TransferError:
    """Says why a file may not have come."""
    if no_room := _NO_ROOM.search(output):
        return TransferError(_failed_with(status, no_room[0]), trouble=Trouble.FETCH_CACHE)
    if refused := _REFUSED_OPTION.search(output):
        return TransferError(_failed_with(status, refused[0]), FailureKind.DENIED)
    if failure := relay.server_failure(status):
        return TransferError(str(failure), failure.kind)
    if status == _VANISHED:
        return TransferError("it vanished during the transfer", FailureKind.BROKEN)
    if status == 0:
        return TransferError(_not_a_regular_file())
    return TransferError(_failed_with(status, _first_message(output)))


def _not_a_regular_file() -> str:
    return f"it is not a regular file of at most {limits.REPOSITORY_FILE_BYTES:,} bytes"


def _first_message(output: str) -> str:
    return next((line for line in output.splitlines() if line.startswith("rsync")), "")


def _failed_with(status: int | None, line: str) -> str:
    return f"rsync failed with status {status}: {printable(line[:300])}".removesuffix(": ")


def _has_come(file: Path) -> bool:
    """Only rsync writes to the file's folder, and it gives a file its name only once that is whole.

    So one that is there has come from the server, whatever happened later.
    """
    try:
        found = file.lstat()
    except OSError:
        return False
    return stat.S_ISREG(found.st_mode) and found.st_size <= limits.REPOSITORY_FILE_BYTES


def _why_not(path: str, path_errors: dict[str, str], failure: TransferError) -> DownloadError:
    path_error = path_errors.get(path) or path_errors.get(posixpath.dirname(path))
    if not path_error:
        return failure
    message = f"the rsync server said: {printable(path_error[:200])}"
    if path_error in _FAULTS_OF_A_PATH:
        return DownloadError(message, _FAULTS_OF_A_PATH[path_error])
    return TransferError(message, FailureKind.DENIED)
