"""What to do about a verdict. It follows from the cause and the command, and adds to what the message says.

A command that is suggested keeps every demand and all the trust of the command that was given.
"""

import argparse
import os
import re
import shlex
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from functools import lru_cache
from itertools import islice
from typing import NamedTuple

from ..inputs import armor, sources
from ..pipeline import Command, Task, Validation, validate_one
from ..pipeline.configuration import Configuration
from ..profile import uris
from ..repository.cache import Cache
from ..rules.catalogue import RULES, Level, Rule
from ..support.text import join_first
from ..trust.validated import WITHDRAWN
from ..verifier import inspect
from .common import print_reports, print_stderr, print_stderr_wrapped, rsm_oids
from .options import VALIDATION_OPTIONS, to_arguments
from .reports import Report, Tone, command_line

_MISSING = (Rule.PATH_ISSUER_MISSING, Rule.PATH_CRL_MISSING, Rule.MFT_MISSING)
_STALE = (Rule.MFT_STALE, Rule.CRL_STALE, Rule.PATH_EXPIRED)
_EARLY = (Rule.MFT_PREMATURE, Rule.CRL_PREMATURE, Rule.PATH_NOTYETVALID)
_INCONSISTENT = (Rule.MFT_CRL, Rule.MFT_CERT_LISTED)
_ASK_THE_SENDER = {
    **dict.fromkeys((Rule.PATH_EXPIRED, Rule.PATH_REVOKED), "ask the holder to sign again"),
    **dict.fromkeys((Rule.CMS_SIGNATURE, Rule.CMS_ATTRS_DIGEST), "it was damaged or altered, so ask for it again"),
    **dict.fromkeys(
        (Rule.RSC_FILE_HASH, Rule.RSM_HASH), "ask for the very file that was signed; in a zip it travels unchanged"
    ),
}


class ReportContext(NamedTuple):
    """What the text of a verdict needs to know of the command."""

    verifying: bool
    with_path: bool = True
    fetching: bool = False
    caches: tuple[str, ...] = ()
    has_at: bool = False  # whether --at was given
    strict: bool = False
    folders: tuple[str, ...] = ()  # that were named as inputs
    repeated_options: str | None = (
        None  # the options for a suggested command; None for a job list, whose jobs have their own
    )
    non_objects: tuple[str, ...] = ()  # the inputs that are no signed objects
    corrected: bool = False  # whether the run ends with the command that was meant


def context_of(
    options: argparse.Namespace, configuration: Configuration, task: Task, non_objects: tuple[str, ...], corrected: bool
) -> ReportContext:
    verifying = task.command is Command.VERIFY
    return ReportContext(
        verifying,
        task.with_path,
        options.fetch,
        configuration.trust().params.caches,
        options.at is not None,
        options.strict,
        () if verifying else named_folders(options.inputs),
        options_to_repeat(options) if verifying and options.batch is None else None,
        non_objects,
        corrected,
    )


def advice_for(validation: Validation, context: ReportContext) -> str | None:
    verdict = validation.verdict
    if verdict.reason is None:
        return None
    rule, undetermined = RULES[verdict.reason], verdict.outcome == "undetermined"
    if any(violation.rule is rule and violation.topic == WITHDRAWN for violation in validation.violations):
        return "ask the holder to sign again, under a CA that is still published" if context.verifying else None
    if rule in _MISSING:
        return _for_missing(validation, context)
    if rule in _STALE and undetermined:
        return _for_stale(context)
    if rule in _STALE and not context.verifying:
        return None if context.has_at else "to judge an old snapshot, give its time with --at"
    if rule in _EARLY:
        return "check the time given with --at" if context.has_at else "check this machine's clock"
    if rule in _INCONSISTENT and undetermined:
        return f"the {'repository' if context.fetching else 'cache'} may be half way through an update; try again"
    if rule is Rule.PATH_ANCHOR and not undetermined:
        return "anyone can make an anchor; only if you have reason to trust this one, name its TAL with --tal"
    if rule is Rule.TAL_KEY:
        return "get the current TAL from its registry"
    if rule.level is Level.STRICT and context.strict:
        return f"without --strict this may be only a warning; see `rpkicms rules {rule}`"
    if not context.verifying:
        return None
    if rule is Rule.INPUT_FORMAT:
        misplaced = validation.data and not (
            context.corrected or validation.expected.files or armor.may_hold_der(validation.data[:65536])
        )
        if misplaced and context.repeated_options is not None:
            return "if this is the file that was signed, name its signature first, and this after --file"
    return _ASK_THE_SENDER.get(rule)


def _for_missing(validation: Validation, context: ReportContext) -> str | None:
    if not context.verifying and (root := snapshot_of(validation, context.folders, context.caches)):
        return snapshot_advice(root)
    if context.fetching:
        return "try again later; if it goes on, tell whoever runs that repository"
    if context.caches:
        return "bring the cache up to date, or add --fetch to download what is missing"
    return None  # the message lists the options


def _for_stale(context: ReportContext) -> str:
    if context.fetching:
        return "no newer copy could be had; try again later, or tell whoever runs that repository"
    renew = "bring the cache up to date" if context.caches else "get newer copies"
    return f"{renew}, or add --fetch" + ("" if context.has_at else "; for an old snapshot, give its time with --at")


_HOST = re.compile(r"([\w-]+\.)+[a-z]{2,}")
_SAMPLE_FILES = 20  # files
_cache = lru_cache(maxsize=32)(Cache)


def named_folders(names: list[str]) -> tuple[str, ...]:
    return tuple(os.path.abspath(name) for name in names if os.path.isdir(name))


def snapshot_advice(root: str) -> str:
    near = os.path.relpath(root)
    return f"this is part of a snapshot, so add `--cache {shlex.quote(root if near.startswith(('..', '-')) else near)}`"


def sampled_snapshot(names: list[str], configuration: Configuration) -> str | None:
    """From the first few inputs, for a run that did not look at each."""
    task, folders = Task(Command.CHECK, configuration.rsm, with_path=False), named_folders(names)
    paths = (path for name in names if name != "-" for path in sources.walk(name) if not sources.is_fleeting(path))
    trust = configuration.trust()
    validations = (validate_one(task, trust, configuration.now(), path) for path in islice(paths, _SAMPLE_FILES))
    return next(
        filter(None, (snapshot_of(validation, folders, trust.params.caches) for validation in validations)), None
    )


def snapshot_of(validation: Validation, folders: tuple[str, ...], caches: tuple[str, ...]) -> str | None:
    """A folder above the file that has what the `caches` lack. The `folders` that the user named are tried first."""
    if validation.label is None or not os.path.isfile(validation.label):
        return None
    path = os.path.abspath(validation.label)
    parents = list(_parents(path))
    roots = [*(folder for folder in folders if folder in parents), *parents]
    for segments in _expected_files(validation, path, parents):
        holder = next((root for root in (*caches, *roots) if _contains(root, segments)), None)
        if holder and holder not in caches:
            return holder
    return None


def _contains(root: str, segments: list[str]) -> bool:
    return any(os.path.isfile(str(place)) for place in _cache(root).places(segments))


def _parents(path: str) -> Iterator[str]:
    while (path := os.path.dirname(path)) != os.path.dirname(path):
        yield path


def _expected_files(validation: Validation, path: str, parents: list[str]) -> Iterator[list[str]]:
    """The host and path of files that its snapshot should hold: its issuer, its issuer's CRL, or else itself."""
    for certificate in validation.rpki_object.certificates:
        for uri in *certificate.extensions.issuer_uris[:1], *certificate.extensions.crl_uris[:1]:
            with suppress(ValueError):
                yield uris.segments(uri)
    if not validation.rpki_object.certificates:
        hosts = (folder for folder in parents if _HOST.fullmatch(os.path.basename(folder)))
        yield from (os.path.relpath(path, os.path.dirname(host)).split("/") for host in hosts)


_EXPECTATION_OPTIONS = (
    "file",
    "file_as",
    "files_in",
    "nameless",
    "digest",
    "resources",
    "type",
    "purpose",
    "audience",
    "canon",
)
_MAX_NAMED_FILES = 3  # more files than this are sought with --files-in


def options_to_repeat(options: argparse.Namespace) -> str:
    return _quoted(to_arguments(options, *_EXPECTATION_OPTIONS, *VALIDATION_OPTIONS))


def _quoted(words: Iterable[str]) -> str:
    return " ".join(map(shlex.quote, words))


def _path_argument(path: str) -> str:
    """Spelt so that it is taken for neither an option nor standard input."""
    return f"./{path}" if path.startswith("-") else path


def _verify_command(signature: str, files: Sequence[str], repeated_options: str) -> str:
    return f"rpkicms verify {_quoted([_path_argument(signature), *files])} {repeated_options}".rstrip()


def checking_command(label: str | None, names: Sequence[str | None] | None, repeated_options: str) -> str:
    """For an object that was verified without a file. `names` are those on its checklist, if it has one."""
    signature = label if label and label != "-" and not sources.is_fleeting(label) else "OBJECT"
    folder = os.path.dirname(signature)
    named = [name for name in names or () if name is not None]
    if len(named) > _MAX_NAMED_FILES:
        files = ["--files-in", _path_argument(folder or ".")]
    else:
        files = [word for name in named for word in ("--file", _path_argument(os.path.join(folder, name)))]
    if names is None:
        files += "--file", "FILE"
    elif None in names:
        files += "--nameless", "FILE"
    return _verify_command(signature, files, repeated_options)


def corrected_command(options: argparse.Namespace, non_objects: tuple[str, ...]) -> str | None:
    """What was meant by `verify loa.sig loa.pdf`, if just one of the names is a signed object."""
    others = [name for name in options.inputs if name not in non_objects]
    if len(others) != 1 or others[0] == "-" or not os.path.isfile(others[0]):
        return None
    record = inspect(others[0], rsm_oids=rsm_oids(options))
    if record["type"] not in ("rsc", "rsm", "rta"):
        return None
    names = {entry["name"] for entry in record.get("checklist", ())}
    files: list[str] = []
    for non_object in non_objects:
        if os.path.basename(non_object) in names:
            flag = ["--file"]
        elif None in names:
            flag = ["--nameless"]
        else:  # a mail program or a browser may have renamed it
            renamed = len(names) == len(non_objects) == 1 and not min(names).startswith("-")
            flag = ["--file-as", *names] if renamed else ["--file"]
        files += *flag, _path_argument(non_object)
    return _verify_command(others[0], files, options_to_repeat(options))


def explain_non_objects(non_objects: tuple[str, ...], command: str | None, as_text: bool) -> None:
    """The last word of a run. It goes with the verdicts if those are text."""
    lead = f"{join_first(non_objects)} {'was' if len(non_objects) == 1 else 'were'} not compared with any signature"
    if command and as_text:
        print_reports([Report(None, f"{lead}. To do that, run:", Tone.HELPFUL, (command_line(command),))])
    elif command:
        print_stderr_wrapped(f"rpkicms: {lead}. To do that, run:")
        print_stderr(f"    {command}")
    elif not as_text:
        print_stderr_wrapped(f"rpkicms: {lead}; a file that was signed goes after --file")
