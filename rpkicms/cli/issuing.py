"""What `sign` and `ca` share: passphrases, lifetimes and output files."""

from __future__ import annotations

import argparse
import json
import os
import sys
from collections.abc import Callable
from datetime import timedelta
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..errors import SigningError
from ..rules.catalogue import Rule
from ..support.text import printable
from .common import positive, say

if TYPE_CHECKING:
    from ..signing import Signed

PASSPHRASE_VARIABLE = "RPKICMS_PASSPHRASE"


def add_common(parser: Any, days: str | None = None) -> None:
    if days:
        group = parser.add_mutually_exclusive_group()
        group.add_argument("--days", type=positive, metavar="N", help=f"the lifetime (default: {days})")
        group.add_argument("--until", metavar="TIME", help="the end of the lifetime")
    parser.add_argument("--force", action="store_true", help="replace what already exists")
    parser.add_argument("--json", action="store_true", help="report in JSON")
    parser.add_argument(
        "--passphrase-file",
        metavar="FILE",
        help=f"holds the passphrase of an encrypted key (default: ${PASSPHRASE_VARIABLE}, or a prompt)",
    )


def lifetime(options: argparse.Namespace) -> dict[str, Any]:
    """As a keyword argument, or none, so that the library's default holds."""
    if options.days:
        return {"lifetime": timedelta(days=options.days)}
    return {} if options.until is None else {"lifetime": options.until}


def passphrase(options: argparse.Namespace, of: object, new: bool = False) -> Callable[[], bytes]:
    """Asks only if the key turns out to need one."""

    def get() -> bytes:
        import getpass

        if options.passphrase_file:
            try:
                with open(options.passphrase_file, "rb") as file:
                    return file.readline(4096).removeprefix(b"\xef\xbb\xbf").rstrip(b"\r\n")
            except OSError as error:
                raise SigningError(Rule.SIGN_KEY, f"{options.passphrase_file}: {error.strerror}") from None
        if PASSPHRASE_VARIABLE in os.environ:
            return os.fsencode(os.environ[PASSPHRASE_VARIABLE])
        if not (sys.stdin.isatty() or sys.stderr.isatty()):
            message = f"{of} needs a passphrase: use --passphrase-file or set {PASSPHRASE_VARIABLE}"
            raise SigningError(Rule.SIGN_KEY, message)
        try:
            typed = getpass.getpass(printable(f"Passphrase for {of}: "))
            if new and getpass.getpass("Again: ") != typed:
                raise SigningError(Rule.SIGN_KEY, "the two passphrases differ")
        except EOFError:
            raise SigningError(Rule.SIGN_KEY, "no passphrase was typed") from None
        return os.fsencode(typed)

    return get


def new_passphrase(options: argparse.Namespace, of: object, other_key: bool = False) -> Callable[[], bytes] | None:
    """A passphrase file that can be for no other key asks for encryption too."""
    wanted = options.encrypt or (options.passphrase_file is not None and not other_key)
    return passphrase(options, of, new=True) if wanted else None


def demand_writable(options: argparse.Namespace, path: str | None, *inputs: str | None) -> None:
    """So that a refusal comes before the work, and before any other file is written."""
    from ..signing.folder import is_state
    from ..signing.refusals import exists

    if path is None or path == "-":
        return
    if os.path.lexists(path):
        inputs += (options.passphrase_file,)
        if is_state(path):
            raise SigningError(Rule.SIGN_EXISTS, f"{path} is one of a CA's own files")
        if os.path.exists(path) and any(i and os.path.exists(i) and os.path.samefile(i, path) for i in inputs):
            raise SigningError(Rule.SIGN_EXISTS, f"{path} is also an input")
        if not options.force:
            raise exists(path)
        if not os.path.isfile(path):
            raise SigningError(Rule.SIGN_WRITE, f"{path} is not a regular file")
    folder = os.path.dirname(path) or "."
    if not os.path.basename(path) or not os.path.isdir(folder) or not os.access(folder, os.W_OK):
        raise SigningError(Rule.SIGN_WRITE, f"{path!r} is not a file name in a writable directory")


def write(options: argparse.Namespace, path: str, data: bytes, mode: int = 0o666) -> None:
    from ..signing.refusals import writing
    from ..support import atomic

    if path == "-":
        sys.stdout.buffer.write(data)
        return
    with writing(path):
        atomic.write(Path(path), data, replace=options.force, mode=mode)


def report(options: argparse.Namespace, **facts: Any) -> int:
    stream = sys.stderr if getattr(options, "out", None) == "-" else sys.stdout
    facts = {key: value for key, value in facts.items() if value is not None}
    if options.json:
        print(json.dumps(facts, default=str), file=stream)
    else:
        for key, value in facts.items():
            for one in value if isinstance(value, list) else [value]:
                print(printable(f"{key.replace('_', ' ')}: {one}"), file=stream)
    return 0


def deliver(options: argparse.Namespace, signed: Signed, **more: Any) -> int:
    if options.out:
        write(options, options.out, signed.der)
    for warning in signed.warnings:
        say(f"rpkicms: warning: {warning.message} [{warning.reason}]")
    until = f"{signed.not_after:%Y-%m-%dT%H:%M:%SZ}"
    return report(options, file=options.out, serial=f"{signed.serial:x}", key_id=signed.key_id, not_after=until, **more)
