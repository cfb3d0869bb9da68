"""Gets files of one module with the system's rsync, over a connection that is already made.

rsync connects to a port of ours on loopback, and we pass the bytes along. Left to itself it could not say that a
server is silent, bound the bytes of many files together, or keep a proxy's password out of its environment.
"""

import contextlib
import os
import posixpath
import re
import resource
import select
import signal
import socket
import stat
import subprocess
import tempfile
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import IO

from ..rules import limits
from ..support.text import printable
from .addresses import DownloadError, FailureKind, Target, cut_short_error, no_answer_error, too_slow_error

FILES_FOR_A_CONNECTION = 500  # rsync takes under 1,000 arguments.
BYTES_FOR_A_CONNECTION = 128_000_000
_LOG_BYTES = 2_000_000
# These are exit statuses from rsync(1). Once rsync has finished, each file succeeds or fails by itself.
_VANISHED = 24
_FINISHED = (0, 23, _VANISHED)
_NOT_THE_NETWORK = (1, 2, 3, 4, 11)
_DAEMON_ERROR = re.compile(r"^@ERROR:? *(.*)", re.MULTILINE)
_DENIED = re.compile(r"unknown module|access denied|auth failed|protocol", re.IGNORECASE)
_LASTING_ERROR = re.compile(
    r"^.*(?:rather than greeting|configured to refuse|No space left|quota exceeded).*", re.MULTILINE
)
_PATH_ERROR = re.compile(r'"/?([^"\n]{1,2048})" \(in [^)\n]{1,255}\)(?: failed)?: ([^(\n]*)')


def receive(
    remote: socket.socket, targets: Sequence[Target], idle_timeout: float, deadline: float, scratch: Path
) -> list[bytes | DownloadError]:
    """Downloads the targets. The failures of single files are returned, and a failure of the connection is raised."""
    paths = [target.path.partition("/")[2] for target in targets]
    names = [posixpath.basename(path) for path in paths]
    # --relative is used only if two files have the same name, since a daemon may refuse any option.
    relative = len(set(names)) < len(names)
    with (
        tempfile.TemporaryDirectory(dir=scratch) as folder,
        tempfile.TemporaryFile(dir=scratch) as log,
        _listen() as listener,
    ):
        base = f"rsync://127.0.0.1:{listener.getsockname()[1]}/"
        arguments = ["--no-motd", "--chmod=D700,F600", f"--max-size={limits.REPOSITORY_FILE_BYTES}"]
        if relative:
            arguments.append("--relative")
        # It runs inside the folder, because rsync 3.5 will not follow another user's link on the way to a destination.
        arguments += ["--", *(base + target.path for target in targets), "./"]
        try:
            with _run_rsync(arguments, folder, log) as process:
                local = _accept(listener, process, deadline)
                if local is not None:
                    with local:
                        error = _relay(local, remote, idle_timeout, deadline)
                    if error is not None:
                        return [error] * len(targets)
                status = process.wait(max(deadline - time.monotonic(), 1))
        except (TimeoutError, subprocess.TimeoutExpired):
            return [too_slow_error()] * len(targets)
        log.seek(0)
        output = log.read(_LOG_BYTES).decode("ascii", "replace")
        if status not in _FINISHED or _LASTING_ERROR.search(output):
            raise _download_error(status, output)
        path_errors = dict(_PATH_ERROR.findall(output))
        return [
            _read_file(Path(folder, path if relative else name), path, path_errors, status)
            for path, name in zip(paths, names, strict=True)
        ]


def _listen() -> socket.socket:
    try:
        return socket.create_server(("127.0.0.1", 0))
    except OSError as error:
        raise DownloadError(
            f"no loopback port could be opened for rsync: {error.strerror}", FailureKind.BROKEN
        ) from None


@contextlib.contextmanager
def _run_rsync(arguments: list[str], folder: str, log: IO[bytes]) -> Iterator["subprocess.Popen[bytes]"]:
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
        raise DownloadError(f"rsync cannot be run ({error.strerror}); install it") from None
    try:
        with contextlib.suppress(OSError, AttributeError):  # A server may send more than it announced.
            resource.prlimit(process.pid, resource.RLIMIT_FSIZE, (limits.REPOSITORY_FILE_BYTES,) * 2)
        yield process
    finally:
        if process.returncode is None:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
            process.wait()


def _accept(listener: socket.socket, process: "subprocess.Popen[bytes]", deadline: float) -> socket.socket | None:
    """Returns rsync's connection to our port, or None if rsync ended without connecting."""
    listener.settimeout(0.05)
    while process.poll() is None:
        try:
            return listener.accept()[0]
        except TimeoutError:
            if time.monotonic() >= deadline:
                raise
    return None


def _relay(local: socket.socket, remote: socket.socket, idle_timeout: float, deadline: float) -> DownloadError | None:
    """Passes bytes between rsync and the server until rsync hangs up.

    If the server sends too slowly or too much, an error is returned, which counts against the files. If it is silent,
    an error is raised, which counts against the server.
    """
    poller = select.poll()
    for end in local, remote:
        end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        poller.register(end, select.POLLIN)
    received = 0
    last_received_at = time.monotonic()
    while (left := min(deadline, last_received_at + idle_timeout) - time.monotonic()) > 0:
        for descriptor, _ in poller.poll(left * 1000):
            source, sink = (local, remote) if descriptor == local.fileno() else (remote, local)
            data = b""
            # An end that has gone may have left data to read, so only a failure to read counts as its end.
            with contextlib.suppress(OSError):
                data = source.recv(1 << 16)
                sink.settimeout(left)
                sink.sendall(data)
            if source is local:
                if not data:
                    return None
            elif data:
                received += len(data)
                last_received_at = time.monotonic()
                if received > BYTES_FOR_A_CONNECTION:
                    return DownloadError(f"the server sent over {BYTES_FOR_A_CONNECTION:,} bytes at once")
            else:
                poller.unregister(remote)
                with contextlib.suppress(OSError):
                    local.shutdown(socket.SHUT_WR)
    if not received or time.monotonic() - last_received_at >= idle_timeout / 2:
        raise no_answer_error()
    return too_slow_error()


def _download_error(status: int, output: str) -> DownloadError:
    """Finds the cause of a failure in rsync's output. The first line is often a read error, and the last a summary."""
    daemon_error = _DAEMON_ERROR.search(output)
    if daemon_error:
        message = daemon_error[1]
        kind = FailureKind.LASTING if _DENIED.search(message) else FailureKind.BUSY
        return DownloadError(f"the rsync server said: {printable(message[:200])}", kind)
    lasting_error = _LASTING_ERROR.search(output)
    if lasting_error:
        line = lasting_error[0]
    elif status in _NOT_THE_NETWORK:
        line = next((line for line in output.splitlines() if line.startswith("rsync")), "")
    else:
        return cut_short_error()
    return DownloadError(f"rsync failed with status {status}: {printable(line[:300])}")


def _read_file(file: Path, path: str, path_errors: dict[str, str], status: int) -> bytes | DownloadError:
    """Returns the data that rsync stored in `file` for the remote `path`, or the reason why there is none."""
    limit = limits.REPOSITORY_FILE_BYTES
    if os.path.lexists(file):
        found = file.lstat()
        if stat.S_ISREG(found.st_mode) and found.st_size <= limit:
            return file.read_bytes()
    elif path_error := path_errors.get(path) or path_errors.get(posixpath.dirname(path)):
        return DownloadError(f"the rsync server said: {printable(path_error.strip()[:200])}")
    elif status == _VANISHED:
        return DownloadError("it vanished during the transfer", FailureKind.BROKEN)
    return DownloadError(f"it is not a regular file of at most {limit:,} bytes")
