"""The options that `verify` and `check` share, and the configuration that they give."""

import argparse
import os
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, nullcontext, suppress
from pathlib import Path

from ..errors import UsageError
from ..pipeline.configuration import Configuration, configure, without_trust
from ..settings import PROVISIONAL_OIDS, Fetch
from .common import add_rsm_oids, is_same_file, positive_int, print_stderr_wrapped, rsm_oids, verbose_logging

_DEFAULTS = {
    "fetch_timeout": 30,
    "refresh_interval": 60,
    "rsm_type": PROVISIONAL_OIDS.content_type,
    "rsm_arc": PROVISIONAL_OIDS.arc,
}
_RECHECK_HELP = "verify all anew under --require fresh, print what has changed since --output, and replace that"
# These name options as argparse stores them. The second tuple has the shared options that a suggested command repeats.
TRUST_OPTIONS = ("tal", "ta", "registries", "cache", "cert", "crl", "fetch")
VALIDATION_OPTIONS = (
    *TRUST_OPTIONS,
    *("no_manifests", "at", "strict", "tolerate"),
    *("fetch_cache", "fetch_timeout", "fetch_allow_private", "fetch_proxy", "rsm_type", "rsm_arc"),
)


def add_shared_options(parser: argparse.ArgumentParser) -> None:
    parser.set_defaults(**_DEFAULTS)
    add = parser.add_argument_group("where certificates come from (default: the system's validator cache)").add_argument
    add("--fetch", action="store_true", help="download what is needed, by rsync and HTTPS")
    add("--cache", action="append", metavar="DIR", help="a validator's cache, a snapshot or an rsync mirror")
    add("--cert", action="append", metavar="FILE|DIR", help="more CA certificates, not trusted by themselves")
    add("--crl", action="append", metavar="FILE|DIR", help="more lists of revoked certificates")
    add("--no-manifests", action="store_true", help="use a cache without its manifests, which is weaker")
    add("--fetch-cache", metavar="DIR", help="keep downloads here (default: ~/.cache/rpkicms)")
    add("--fetch-timeout", type=float, metavar="SECONDS", help="the time for each download (default: 30)")
    add("--fetch-allow-private", action="store_true", help="allow loopback and private addresses")
    add("--fetch-proxy", action="store_true", help="use RSYNC_PROXY, HTTPS_PROXY and NO_PROXY")

    add = parser.add_argument_group("whom to trust (default: the system's TALs, or else the registries)").add_argument
    add("--registries", action="store_true", help="the five regional registries, which are built in")
    add("--tal", action="append", metavar="FILE|DIR", help="this trust anchor locator, or each *.tal in DIR")
    add("--ta", action="append", metavar="CERT", help="this CA certificate or registry root")
    add("--refresh-interval", type=float, metavar="SECONDS", help="read trust again this often (default: 60)")

    add = parser.add_argument_group("how to judge").add_argument
    add("--at", metavar="TIME", help="as of this time: RFC 3339, a date or epoch seconds")
    add("--strict", action="store_true", help="also reject the deviations that real CAs make")
    add("--tolerate", action="append", metavar="RULE", help="keep this rule a warning")
    add("--jobs", type=positive_int, metavar="N", help="in N processes (default: all cores, for a big batch)")
    add("--scheduler", metavar="ADDRESS", help="on this Dask cluster")

    output = parser.add_argument_group("output")
    add = output.add_mutually_exclusive_group().add_argument
    add("--json", action="store_true", help="print one JSON object a line")
    add("--csv", action="store_true", help="print a table for a spreadsheet")
    output.add_argument("--output", metavar="FILE", help="write the records here, as CSV if it is called *.csv")
    output.add_argument("--resume", action="store_true", help="keep the records in --output, and go on after them")
    output.add_argument("--retry", action="store_true", help="the same, but run undetermined and changed jobs again")
    output.add_argument("--recheck", action="store_true", help=_RECHECK_HELP)
    output.add_argument("--only-failed", action="store_true", help="leave out the inputs that are valid")
    add = output.add_mutually_exclusive_group().add_argument
    add("--quiet", action="store_true", help="print nothing but what the options above ask for")
    add("--verbose", action="store_true", help="show keys and paths, and what is read and fetched")
    add_rsm_oids(parser)


def check_output(options: argparse.Namespace, *inputs: str | None) -> None:
    """Refuse an --output or --resume that cannot work, or that would destroy one of the `inputs` or a trust file."""
    if options.output == "-":
        options.output = None
    if options.recheck and (options.resume or options.retry):
        raise UsageError("--recheck keeps no record, so it cannot go with --resume or --retry")
    flag = "--recheck" if options.recheck else "--retry" if options.retry else "--resume"
    options.resume |= options.retry
    if (options.resume or options.recheck) and not options.output:
        raise UsageError(f"{flag} goes with --output FILE")
    if (options.resume or options.recheck) and options.only_failed:
        raise UsageError(f"{flag} needs a record for every input, so it cannot go with --only-failed")
    if options.output == "":
        raise UsageError("--output needs the name of a file")
    if options.output and os.path.isfile(options.output):
        if is_an_input(options, options.output, inputs):
            raise UsageError(f"the output {options.output} is also an input")
        if _lies_among_inputs(options, options.output, inputs) and not _holds_records(Path(options.output)):
            raise UsageError(f"the output {options.output} lies among the inputs, and is not an earlier output")


def _with_trust_files(options: argparse.Namespace, inputs: Iterable[str | None]) -> list[str]:
    trust_files = [path for name in ("tal", "ta", "cert", "crl") for path in getattr(options, name) or ()]
    return [path for path in (*inputs, *trust_files) if path]


def is_an_input(options: argparse.Namespace, path: str, inputs: Iterable[str | None]) -> bool:
    return any(is_same_file("/dev/stdin" if one == "-" else one, path) for one in _with_trust_files(options, inputs))


def _lies_among_inputs(options: argparse.Namespace, path: str, inputs: Iterable[str | None]) -> bool:
    folders = _with_trust_files(options, [*inputs, getattr(options, "files_in", None), *(options.cache or ())])
    return any(Path(path).resolve().is_relative_to(Path(folder).resolve()) for folder in folders)


def _holds_records(path: Path) -> bool:
    """Return whether a file begins as one of our outputs would, however little of it was written."""
    with suppress(OSError), path.open("rb") as file:
        start = file.read(10).rstrip(b"\0")
        return any(whole.startswith(start) for whole in (b'{"object": ', b"\xef\xbb\xbfobject,"))
    return False


def to_arguments(options: argparse.Namespace, *names: str) -> Iterator[str]:
    """Yield the command-line words that would set the named options again. Defaults are left out."""
    for name in names:
        flag = f"--{name.replace('_', '-')}"
        setting = getattr(options, name)
        if setting is True:
            yield flag
            continue
        if setting is False or setting == _DEFAULTS.get(name):
            continue
        values = setting if isinstance(setting, list) else [str(setting)]
        for value in values:
            if isinstance(value, list):  # The option takes several words, as --file-as does.
                yield from (flag, *value)
            elif value.startswith("-"):  # As a word of its own, it would be taken for an option.
                yield f"{flag}={value}"
            else:
                yield from (flag, value)


def verbosity(options: argparse.Namespace) -> AbstractContextManager[None]:
    """Return a context in which log messages are printed, if --verbose was given."""
    return verbose_logging() if options.verbose else nullcontext()


def print_notice(options: argparse.Namespace, sentence: str) -> None:
    """Print something that is worth knowing but is neither a verdict nor an error, unless --quiet was given."""
    if not options.quiet:
        print_stderr_wrapped(f"rpkicms: {sentence}")


def configuration_without_trust(options: argparse.Namespace) -> Configuration:
    tolerated = [rule.strip() for listed in options.tolerate or () for rule in listed.split(",")]
    return without_trust(options.at, options.strict, tolerated, rsm_oids(options))


def configuration_with_trust(options: argparse.Namespace) -> Configuration:
    """Build the whole configuration, load its trust anchors, and print any notices about them."""
    has_fetch_options = options.fetch_cache is not None or options.fetch_allow_private or options.fetch_proxy
    if has_fetch_options and not options.fetch:
        raise UsageError("the --fetch-* options have no effect without --fetch")
    fetch = Fetch(
        directory=options.fetch_cache,
        timeout=options.fetch_timeout,
        allow_private=options.fetch_allow_private,
        proxy=options.fetch_proxy,
    )
    configuration = configure(
        configuration_without_trust(options),
        tals=options.tal,
        anchors=options.ta,
        registries=options.registries,
        caches=options.cache,
        certificates=options.cert,
        crls=options.crl,
        manifests=not options.no_manifests,
        fetch=fetch if options.fetch else False,
        refresh_interval=options.refresh_interval,
        require=[*(options.require or ()), *(["fresh"] if options.recheck else [])],
        any_name=getattr(options, "any_name", False),  # Only `verify` has this option.
    )
    configuration.refresh()
    if not options.verbose:  # They are logged too, so --verbose has already printed them.
        for sentence in configuration.all_notices():
            print_notice(options, sentence)
    return configuration
