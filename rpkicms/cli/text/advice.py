"""This module advises what to do about a verdict. Advice depends on the cause and the command.

It adds to the message. A suggested command keeps every requirement and all the trust options of the command
that was given.
"""

import argparse
import os
import shlex
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import lru_cache
from itertools import islice
from typing import NamedTuple

from ...inputs import armor, sources
from ...objects.checklist import Checklist
from ...pipeline import Command, Task, Validation, validate_one
from ...pipeline.configuration import Configuration
from ...profile import uris
from ...repository.cache import Cache, is_host_name
from ...rules.catalogue import RULES, Level, Rule
from ...rules.violations import Trouble
from ...support.text import join_first
from ...trust.validated import GONE, WITHDRAWN
from ...verifier import inspect
from ..common import print_stderr, print_stderr_wrapped, rsm_oids
from ..options import VALIDATION_OPTIONS, to_arguments
from .printing import print_reports
from .reports import Report, Tone, command_line

_MISSING = (Rule.PATH_ISSUER_MISSING, Rule.PATH_CRL_MISSING, Rule.MFT_MISSING)
_STALE = (Rule.MFT_STALE, Rule.CRL_STALE, Rule.PATH_EXPIRED)
_EARLY = (Rule.MFT_PREMATURE, Rule.CRL_PREMATURE, Rule.PATH_NOTYETVALID)
_INCONSISTENT = (Rule.MFT_CRL, Rule.MFT_CERT_LISTED)
_MISMATCHED = (Rule.RSC_FILE_HASH, Rule.RSM_HASH, Rule.RTA_DIGEST)
_ASK_THE_SENDER = {
    **dict.fromkeys((Rule.PATH_EXPIRED, Rule.PATH_REVOKED), "ask the holder to sign again"),
    **dict.fromkeys((Rule.CMS_SIGNATURE, Rule.CMS_ATTRS_DIGEST), "it was damaged or altered, so ask for it again"),
    **dict.fromkeys(
        (Rule.RSC_FILE_HASH, Rule.RSM_HASH), "ask for the very file that was signed; in a zip it travels unchanged"
    ),
}
_FOR_TROUBLE = {
    Trouble.NO_RSYNC: "install rsync 3 on this machine, or name a validator's cache with --cache in place of --fetch",
    Trouble.FETCH_CACHE: "the fetch cache needs free room and file locks; mend that, or move it with --fetch-cache",
    Trouble.SLOW_LINK: "the link may be too slow; allow more time with --fetch-timeout",
    Trouble.NO_CONNECTION: (
        "unless that server is down, your firewall may block rsync's port 873; open it, go through a proxy with "
        "--fetch-proxy, or name a validator's cache with --cache in place of --fetch"
    ),
    Trouble.NO_ADDRESS: (
        "unless that name is gone, this machine may be unable to look up outside names; mend that, go through a proxy "
        "with --fetch-proxy, or name a validator's cache with --cache in place of --fetch"
    ),
    Trouble.NO_CERTIFICATE: (
        "the CA has probably been withdrawn or has moved; ask the holder to sign again, "
        "or name a validator's cache with --cache, which can follow a move"
    ),
    Trouble.OUR_END: "rpkicms itself stopped the fetch, at a limit or an error on this machine; try again later",
}

_EXPECTATION_OPTIONS = (
    *("file", "file_as", "files_in", "nameless", "digest", "any_name"),
    *("resources", "require", "type", "purpose", "audience", "canon"),
)
_MAX_NAMED_FILES = 3  # For more files than this, a suggested command uses --files-in.
_SAMPLE_FILES = 20  # `sampled_snapshot_advice` looks at no more inputs than this.
_cache = lru_cache(maxsize=32)(Cache)


class ReportContext(NamedTuple):
    """What the text of a verdict needs to know of the command line."""

    verifying: bool  # The command is `verify`, not `check`.
    with_path: bool = True
    fetching: bool = False
    caches: tuple[str, ...] = ()
    has_at: bool = False  # --at was given.
    strict: bool = False
    verbose: bool = False
    folders: tuple[str, ...] = ()  # These folders were named as inputs.
    # A suggested command repeats these options. It is None for `check`, and for a job list, whose jobs have their own.
    repeated_options: str | None = None
    non_objects: tuple[str, ...] = ()  # These inputs are not signed objects.
    corrected: bool = False  # The run ends by suggesting the command that was meant.


def context_of(
    options: argparse.Namespace, configuration: Configuration, task: Task, non_objects: tuple[str, ...], corrected: bool
) -> ReportContext:
    verifying = task.command is Command.VERIFY
    return ReportContext(
        verifying=verifying,
        with_path=task.with_path,
        fetching=options.fetch,
        caches=configuration.trust().params.caches,
        has_at=options.at is not None,
        strict=options.strict,
        verbose=options.verbose,
        folders=named_folders(options.inputs),
        repeated_options=options_to_repeat(options) if verifying and options.batch is None else None,
        non_objects=non_objects,
        corrected=corrected,
    )


class Cause(NamedTuple):
    """What is known of why an input is not valid. A record has only the first three."""

    rule: Rule
    is_undetermined: bool
    is_retryable: bool
    topics: frozenset[str] = frozenset()
    is_fatal: bool = False  # It would be an error even without --strict.
    troubles: frozenset[Trouble] = frozenset()  # These are of the fetches that failed.


def advice_for(validation: Validation, context: ReportContext) -> str | None:
    """Return what the user could try next, or None if there is nothing to add to the verdict's message."""
    verdict = validation.verdict
    if verdict.reason is None:
        return None
    rule = RULES[verdict.reason]
    violations = [violation for violation in validation.violations if violation.rule is rule]
    topics, is_fatal = frozenset(one.topic for one in violations), any(one.fatal for one in violations)
    # Without --cache, an old snapshot fails in many ways at once, and one piece of advice answers them all.
    may_lack_its_cache = rule in (*_MISSING, *_STALE) and not context.verifying and context.with_path
    if (
        may_lack_its_cache
        and WITHDRAWN not in topics
        and (root := snapshot_of(validation, context.folders, context.caches))
    ):
        return snapshot_advice(root, may_be_old=not context.has_at)
    if context.verifying and rule is Rule.INPUT_FORMAT:
        return _for_non_object(validation, context)
    if context.verifying and rule in _MISMATCHED and (archive := _archive_given_as_file(validation)):
        return f"{archive} is an archive; unless that itself was signed, unpack it and name the file inside"
    troubles = frozenset(one.trouble for one in validation.violations if one.trouble)
    cause = Cause(rule, verdict.outcome == "undetermined", verdict.retryable, topics, is_fatal, troubles)
    return advice_for_cause(cause, context)


def advice_for_cause(cause: Cause, context: ReportContext) -> str | None:
    """Is `advice_for` without a look at the input."""
    rule, undetermined = cause.rule, cause.is_undetermined
    if WITHDRAWN in cause.topics:
        return "ask the holder to sign again, under a CA that is still published" if context.verifying else None
    if GONE in cause.topics:
        return _FOR_TROUBLE[Trouble.NO_CERTIFICATE]
    if undetermined and cause.troubles and rule in (Rule.FETCH_FAILED, *_MISSING, *_STALE, *_INCONSISTENT):
        return next(_FOR_TROUBLE[trouble] for trouble in Trouble if trouble in cause.troubles)
    if rule is Rule.FETCH_FAILED:
        return "try again later" if cause.is_retryable else None
    if rule in _MISSING and context.has_at and not context.verifying and context.caches:
        return "the snapshot lacks the file that the cause names; --fetch would only mix in today's files"
    if rule in _MISSING:
        return _for_missing(context) if cause.is_retryable else None
    if rule in _STALE and undetermined:
        return _for_stale(context)
    if rule in _STALE and not context.verifying:
        return None if context.has_at else "to judge an old snapshot, give its time with --at"
    if rule in _EARLY:
        return "check the time given with --at" if context.has_at else "check this machine's clock"
    if rule in _INCONSISTENT and undetermined:
        source = "repository" if context.fetching else "cache"
        return f"the {source} may be half way through an update; try again"
    if rule is Rule.PATH_ANCHOR and not undetermined:
        return "anyone can make an anchor; only if you have reason to trust this one, name its TAL with --tal"
    if rule is Rule.TAL_KEY:
        return "get the current TAL from its registry"
    if rule.level is Level.STRICT and context.strict and not cause.is_fatal:
        return f"without --strict this may be only a warning; see `rpkicms rules {rule}`"
    return _ASK_THE_SENDER.get(rule) if context.verifying else None


def _start_of(path: str | None) -> bytes:
    """Return the first bytes of a regular file, or nothing if it is not one or cannot be read."""
    if path is None or not os.path.isfile(path) or sources.names_a_descriptor(path):
        return b""
    with suppress(OSError), open(path, "rb") as file:
        return file.read(65536)
    return b""


def _archive_given_as_file(validation: Validation) -> str | None:
    """Return a file that did not match and is an archive, unless the checklist has an entry of its name."""
    checklist = validation.rpki_object
    for file, outcome in zip(validation.expected.files, validation.verdict.files, strict=False):
        if outcome.reason and not (isinstance(checklist, Checklist) and checklist.has_name(file.name)):
            container = armor.identify(_start_of(file.path))
            if container and container.is_archive:
                return file.label
    return None


def _for_non_object(validation: Validation, context: ReportContext) -> str | None:
    """Advise on an input that is no object, and so may be the file that was signed."""
    start = validation.data[:65536]
    if context.repeated_options is None or context.corrected or not start or armor.may_hold_der(start):
        return None
    for file in validation.expected.files:
        if file.path and validation.label and armor.may_hold_der(_start_of(file.path)):
            words = shlex.join([_path_argument(file.path), "--file", _path_argument(validation.label)])
            return f"the two are the wrong way round: begin the command with `rpkicms verify {words}`"
    container = armor.identify(start)
    if validation.expected.files or (container and container.holds_files):  # Then its message says what to do.
        return None
    if validation.label and not set(_parents(os.path.abspath(validation.label))).isdisjoint(context.folders):
        return "a folder stands for signatures alone; name the signature itself, and the file it signs after --file"
    return "if this is the file that was signed, name its signature first, and this after --file"


def _for_missing(context: ReportContext) -> str | None:
    if context.fetching:
        return "try again later; if it goes on, tell whoever runs that repository"
    if context.caches:
        return "bring the cache up to date, or add --fetch to download what is missing"
    return None  # The verdict's message already lists the options.


def _for_stale(context: ReportContext) -> str:
    if context.fetching:
        return "no newer copy could be had; try again later, or tell whoever runs that repository"
    renew = "bring the cache up to date" if context.caches else "get newer copies"
    if context.has_at:
        return f"{renew}, or add --fetch"
    return f"{renew}, or add --fetch; for an old snapshot, give its time with --at"


def named_folders(names: list[str]) -> tuple[str, ...]:
    return tuple(os.path.abspath(name) for name in names if os.path.isdir(name))


def snapshot_advice(root: str, may_be_old: bool) -> str:
    relative = os.path.relpath(root)
    path = root if relative.startswith(("..", "-")) else relative
    advice = f"this is part of a snapshot, so add `--cache {shlex.quote(path)}`"
    return f"{advice}; unless it was taken just now, give its time with --at too" if may_be_old else advice


def sampled_snapshot_advice(options: argparse.Namespace, configuration: Configuration) -> str | None:
    """Look for a snapshot in the first few inputs, for a run that did not look for one with each verdict."""
    task = Task(Command.CHECK, configuration.rsm, with_path=False)
    names = [name for name in options.inputs if name != "-"]
    paths = (path for name in names for path in sources.walk(name) if not sources.is_read_once(path))
    trust = configuration.trust()
    for path in islice(paths, _SAMPLE_FILES):
        validation = validate_one(task, trust, configuration.now(), path)
        if root := snapshot_of(validation, named_folders(names), trust.params.caches):
            return snapshot_advice(root, may_be_old=options.at is None)
    return None


def snapshot_of(validation: Validation, folders: tuple[str, ...], caches: tuple[str, ...]) -> str | None:
    """Find a folder above the input that has a file that the `caches` lack.

    The `folders` that the user named are tried first.
    """
    if validation.label is None or not os.path.isfile(validation.label):
        return None
    path = os.path.abspath(validation.label)
    parents = list(_parents(path))
    if any(cache in parents and _cache(cache).has_hosts for cache in caches):
        return None  # Its snapshot is in use already, and another copy would only hide what that one lacks.
    roots = [*(folder for folder in folders if folder in parents), *parents]
    for segments in _expected_files(validation, path, parents):
        holder = next((root for root in (*caches, *roots) if _contains(root, segments)), None)
        if holder and holder not in caches:
            return holder
    return None


def _contains(root: str, segments: list[str]) -> bool:
    return any(os.path.isfile(str(place)) for place in _cache(root).places(segments))


def _parents(path: str) -> Iterator[str]:
    """Yield the folders above an absolute path, nearest first, without the root of the file system."""
    folder = os.path.dirname(path)
    while folder != os.path.dirname(folder):
        yield folder
        folder = os.path.dirname(folder)


def _expected_files(validation: Validation, path: str, parents: list[str]) -> Iterator[list[str]]:
    """Yield the host and path segments of files that the input's snapshot should hold.

    Those are its issuer and its issuer's CRL. An input with no certificate names neither, so it is itself the file,
    below any folder that is named like a host.
    """
    for certificate in validation.certificates.own:
        for uri in *certificate.aia_uris[:1], *certificate.crl_uris[:1]:
            with suppress(ValueError):
                yield uris.segments(uri)
    if not validation.certificates.own:
        for folder in parents:
            if is_host_name(os.path.basename(folder)):
                yield os.path.relpath(path, os.path.dirname(folder)).split("/")


def options_to_repeat(options: argparse.Namespace) -> str:
    """Return the options that a suggested command must keep, quoted for a shell."""
    return shlex.join(to_arguments(options, *_EXPECTATION_OPTIONS, *VALIDATION_OPTIONS))


def _path_argument(path: str) -> str:
    """Write a path so that it is taken for neither an option nor standard input."""
    return f"./{path}" if path.startswith("-") else path


def _verify_command(signature: str, files: Sequence[str], repeated_options: str) -> str:
    return f"rpkicms verify {shlex.join([_path_argument(signature), *files])} {repeated_options}".rstrip()


def checking_command(label: str | None, names: Sequence[str | None] | None, repeated_options: str) -> str:
    """Suggest a command that checks the files of an object that was verified without any.

    `names` are the names on its checklist, with None for a nameless entry. It is None if the object has no checklist.
    """
    signature = "OBJECT"  # This placeholder stands for an input that cannot be read a second time.
    if label and label != "-" and not sources.is_read_once(label):
        signature = label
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
    """Return the command that was meant by `verify loa.sig loa.pdf`, if just one of the names is a signed object."""
    objects = [name for name in options.inputs if name not in non_objects]
    if len(objects) != 1:
        return None
    signature = objects[0]
    if signature == "-" or not os.path.isfile(signature):
        return None
    record = inspect(signature, rsm_oids=rsm_oids(options))
    if record["type"] not in ("rsc", "rsm", "rta"):
        return None
    names = {entry["name"] for entry in record.get("checklist", ())}
    files: list[str] = []
    for non_object in non_objects:
        if os.path.basename(non_object) in names:
            files.append("--file")
        elif None in names:
            files.append("--nameless")
        elif len(names) == len(non_objects) == 1 and not any(name.startswith("-") for name in names):
            # There is one entry and one file, which a mail program or a browser may have renamed.
            files += "--file-as", *names
        else:
            files.append("--file")
        files.append(_path_argument(non_object))
    return _verify_command(signature, files, options_to_repeat(options))


def explain_non_objects(non_objects: tuple[str, ...], command: str | None, as_text: bool) -> None:
    """End a run by naming the files that were compared with no signature, beside the verdicts if those are text."""
    verb = "was" if len(non_objects) == 1 else "were"
    lead = f"{join_first(non_objects)} {verb} not compared with any signature"
    if command and as_text:
        headline = f"{lead}. To do that, run:"
        print_reports([Report(name=None, headline=headline, tone=Tone.HELPFUL, lines=(command_line(command),))])
    elif command:
        print_stderr_wrapped(f"rpkicms: {lead}. To do that, run:")
        print_stderr(f"    {command}")
    elif not as_text:
        print_stderr_wrapped(f"rpkicms: {lead}; a file that was signed goes after --file")
