"""`rpkicms check`."""

import argparse

from ..pipeline import Command, Task
from . import running
from .common import refuse_shared_stdin
from .options import TRUST, add_shared, configured, note, untrusting, verbosity
from .parsing import Commands

_DESCRIPTION = """\
List all that is wrong with any RPKI file: a certificate, CRL, manifest, ROA,
ASPA, other signed object, TAL or certificate request."""
_EPILOG = """\
Example:
  rpkicms check route.roa --fetch
  rpkicms check snapshot --cache snapshot --at 2026-06-01 --only-failed"""


def register(commands: Commands) -> None:
    parser = commands.add_parser(
        "check",
        help="list all that is wrong with any RPKI file, or a snapshot",
        usage="%(prog)s FILE... [options]",
        description=_DESCRIPTION,
        epilog=_EPILOG,
    )
    parser.set_defaults(run=_check)
    parser.add_argument("inputs", nargs="+", metavar="FILE", help="a file, a directory, or -")
    parser.add_argument("--complete", action="store_true", help="hash every file that a manifest lists")
    parser.add_argument("--profile-only", action="store_true", help="apply only the rules that need no issuer")
    add_shared(parser)


def _check(options: argparse.Namespace) -> int:
    refuse_shared_stdin(*options.inputs)
    if options.profile_only and any(getattr(options, name) for name in TRUST):
        note(options, "--profile-only uses no trust, so the trust options have no effect")
    with verbosity(options):
        configuration = untrusting(options) if options.profile_only else configured(options)
        task = Task(
            Command.CHECK,
            configuration.rsm,
            with_path=not options.profile_only,
            complete=options.complete,
            scope=running.scope_of(options),
        )
        return running.run_operands(options, configuration, task)
