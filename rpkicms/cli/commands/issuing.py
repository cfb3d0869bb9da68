"""What `sign` and `ca` share: help pages, passphrases, lifetimes, output files and reports."""

from __future__ import annotations

import argparse
import base64
import codecs
import json
import os
import shlex
import sys
import textwrap
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from datetime import timedelta
from pathlib import Path
from typing import TYPE_CHECKING, TypedDict

from ...errors import SigningError, UsageError
from ...inputs.armor import as_pem
from ...rules.catalogue import Rule
from ...support.text import printable
from ..common import Status, is_same_file, positive_int, print_stderr_wrapped, reporting_write_errors
from ..parsing import Subparsers

if TYPE_CHECKING:
    from ...signing import Signed
    from ...verdict import Finding

PASSPHRASE_VARIABLE = "RPKICMS_PASSPHRASE"
RESOURCES = "such as AS64496,192.0.2.0/24"
REPLACES_OUTPUT = "replace the output file if it exists"

Run = Callable[[argparse.Namespace], Status | None]  # None is success.


class LifetimeArgument(TypedDict, total=False):
    lifetime: timedelta | str


def add_parser(commands: Subparsers, name: str, summary: str, example: str) -> argparse.ArgumentParser:
    """Add the parser of a command or a group of commands, with a help page that ends in an example."""
    return commands.add_parser(
        name,
        help=summary,
        description=textwrap.fill(f"{summary[0].upper()}{summary[1:]}.", 78),
        epilog="Example:\n" + textwrap.indent(example, "  "),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )


def add_command(
    commands: Subparsers, name: str, summary: str, example: str, run: Run, *, atomic: bool = True
) -> argparse.ArgumentParser:
    """Add a command that calls `run`.

    If `atomic`, the command is one transaction: it takes effect only once its output and its report are written.
    """

    def main(options: argparse.Namespace) -> int:
        from ...signing.ca.transaction import in_transaction

        with in_transaction() if atomic else nullcontext():
            return run(options) or Status.VALID

    parser = add_parser(commands, name, summary, example)
    parser.set_defaults(run=main)
    parser.add_argument("--json", action="store_true", help="report in JSON")
    return parser


def add_lifetime(parser: argparse.ArgumentParser, default: str) -> None:
    group = parser.add_mutually_exclusive_group()
    group.add_argument("--days", type=positive_int, metavar="N", help=f"the lifetime, from now (default: {default})")
    group.add_argument("--until", metavar="TIME", help="the end of the lifetime, such as 2035-06-01")


def add_force(parser: argparse.ArgumentParser, help: str) -> None:
    parser.add_argument("--force", action="store_true", help=help)


def add_passphrase(parser: argparse.ArgumentParser, help: str | None = None) -> None:
    help = help or f"holds the passphrase of an encrypted key (default: ${PASSPHRASE_VARIABLE}, or a prompt)"
    parser.add_argument("--passphrase-file", metavar="FILE", help=help)


def add_armor(parser: argparse.ArgumentParser, what: str = "the output") -> None:
    help = f"write {what} as text: pem for mail, or base64 on one line for an HTTP header (default: DER)"
    parser.add_argument("--armor", choices=("pem", "base64"), help=help)


def lifetime(options: argparse.Namespace) -> LifetimeArgument:
    """Return the lifetime as a keyword argument, or nothing if none was given, so that the library's default holds."""
    if options.days:
        return {"lifetime": timedelta(days=options.days)}
    return {} if options.until is None else {"lifetime": options.until}


def passphrase(options: argparse.Namespace, key_name: object, new: bool = False) -> Callable[[], bytes]:
    """Return a function that gets a key's passphrase, so that the user is asked only if the key needs one.

    A `new` passphrase must be typed twice.
    """

    def get() -> bytes:
        import getpass

        if options.passphrase_file:
            try:
                with open(options.passphrase_file, "rb") as file:
                    return file.readline(4096).removeprefix(codecs.BOM_UTF8).rstrip(b"\r\n")
            except OSError as error:
                # The name is not repeated, since it may be the passphrase itself.
                message = f"the file that --passphrase-file names cannot be read: {error.strerror}"
                raise SigningError(Rule.SIGN_KEY, message) from None
        if PASSPHRASE_VARIABLE in os.environ:
            return os.fsencode(os.environ[PASSPHRASE_VARIABLE])
        if not (sys.stdin.isatty() or sys.stderr.isatty()):
            message = f"{key_name} needs a passphrase: use --passphrase-file or set {PASSPHRASE_VARIABLE}"
            raise SigningError(Rule.SIGN_KEY, message)
        try:
            typed = getpass.getpass(printable(f"Passphrase for {key_name}: "))
            if new and getpass.getpass("Again: ") != typed:
                raise SigningError(Rule.SIGN_KEY, "the two passphrases differ")
        except EOFError:
            raise SigningError(Rule.SIGN_KEY, "no passphrase was typed") from None
        return os.fsencode(typed)

    return get


def new_passphrase(
    options: argparse.Namespace, key_name: object, other_key: bool = False
) -> Callable[[], bytes] | None:
    """Return the passphrase function for a new key, or None if the key is not to be encrypted.

    --passphrase-file implies --encrypt, unless the command also opens an `other_key` that the file could be for.
    """
    wanted = options.encrypt or (options.passphrase_file is not None and not other_key)
    if wanted:
        return passphrase(options, key_name, new=True)
    if options.passphrase_file is not None or PASSPHRASE_VARIABLE in os.environ:
        advice = "only with --encrypt does the passphrase protect a new key"
        print_stderr_wrapped(f"rpkicms: the key for {key_name} is written unencrypted; {advice}")
    return None


def check_writable(options: argparse.Namespace, path: str | None, *inputs: str | None) -> None:
    """Raise an error if the output may not be written to `path`.

    Commands call this first, so that they fail before the work is done and before any other file is written.
    """
    from ...signing.ca.folder import belongs_to_a_ca
    from ...signing.errors import exists

    if path == "-" and not options.armor and sys.stdout.isatty():
        raise UsageError("DER would garble the terminal: redirect it, give -o FILE, or add --armor pem")
    if path is None or path == "-":
        return
    if belongs_to_a_ca(path):
        raise SigningError(Rule.SIGN_EXISTS, f"{path} is one of a CA's own files")
    if os.path.lexists(path):
        if any(is_same_file(path, name) for name in (*inputs, options.passphrase_file) if name):
            raise SigningError(Rule.SIGN_EXISTS, f"{path} is also an input")
        if not options.force:
            raise exists(path)
        if not os.path.isfile(path):
            raise SigningError(Rule.SIGN_WRITE, f"{path} is not a regular file")
    folder = os.path.dirname(path) or "."
    if not os.path.basename(path) or not os.path.isdir(folder) or not os.access(folder, os.W_OK):
        raise SigningError(Rule.SIGN_WRITE, f"{path!r} is not a file name in a writable directory")


def armored(options: argparse.Namespace, der: bytes, label: str) -> bytes:
    """Encode DER as --armor asks. `label` is the PEM label."""
    if not options.armor:
        return der
    return as_pem(label, der).encode() if options.armor == "pem" else base64.b64encode(der) + b"\n"


def write(options: argparse.Namespace, path: str, data: bytes, mode: int = 0o666) -> None:
    """Write a file as part of the command's transaction, or standard output for "-", which cannot be taken back."""
    from ...signing.ca.transaction import in_transaction

    with in_transaction() as transaction:
        if path == "-":
            transaction.keep_record()
            with reporting_write_errors():
                sys.stdout.buffer.write(data)
                sys.stdout.buffer.flush()
        else:
            transaction.put(Path(path), data, replace=options.force, mode=mode)


def print_lines(options: argparse.Namespace, lines: Sequence[str]) -> None:
    """Print a report, on standard error if standard output carries the signed object.

    The stream is flushed, so that a report that cannot be written fails while the change can still be taken back.
    """
    stream = sys.stderr if getattr(options, "out", None) == "-" else sys.stdout
    lines = list(map(printable, lines))
    if stream.isatty() and not options.json:
        from ..terminal import wrap_line

        lines = [part for line in lines for part in wrap_line(line, stream)]
    try:
        with reporting_write_errors():
            stream.write("".join(f"{line}\n" for line in lines))
            stream.flush()
    except BrokenPipeError:  # A reader such as `head` has all it wants, which is no reason to undo the work.
        with open(os.devnull, "wb") as nowhere:
            os.dup2(nowhere.fileno(), stream.fileno())


def warn(reason: str, message: str) -> None:
    print_stderr_wrapped(f"rpkicms: warning: {message} [{reason}]")


def report(
    options: argparse.Namespace,
    fields: dict[str, object],
    warnings: Sequence[Finding] = (),
    must_publish: Sequence[str] = (),
) -> None:
    """Print what a command did, as text or JSON. Fields that are None are left out.

    `must_publish` names the CA folders whose next publication will tell verifiers of the change.
    """
    fields = {key: value for key, value in fields.items() if value is not None}
    for warning in warnings:
        warn(warning.reason, warning.message)
    if options.json:
        listed = [{"reason": warning.reason, "message": warning.message} for warning in warnings]
        print_lines(options, [json.dumps({**fields, "warnings": listed, "must_publish": must_publish}, default=str)])
    else:
        lines = []
        for key, value in fields.items():
            items = value if isinstance(value, list) else [value]
            lines += [f"{key.replace('_', ' ')}: {item}" for item in items]
        print_lines(options, lines)
    if must_publish:
        print_stderr_wrapped(
            f"rpkicms: verifiers learn of this after `rpkicms ca publish {shlex.join(must_publish)} --cache DIR`"
        )


def fields_of(signed: Signed) -> dict[str, object]:
    until = f"{signed.not_after:%Y-%m-%dT%H:%M:%SZ}"
    return {"serial": f"{signed.serial:x}", "key_id": signed.key_id, "not_after": until}


def write_and_report(
    options: argparse.Namespace,
    signed: Signed,
    label: str = "CMS",
    uri: str | None = None,
    must_publish: Sequence[str] = (),
) -> None:
    if options.out:
        write(options, options.out, armored(options, signed.der, label))
    report(options, {"file": options.out, **fields_of(signed), "uri": uri}, signed.warnings, must_publish)
