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
from .common import remark, rsm_oids, say, show
from .options import JUDGING, as_given
from .reports import Report, Tone, pasted

_MISSING = (Rule.PATH_ISSUER_MISSING, Rule.PATH_CRL_MISSING, Rule.MFT_MISSING)
_STALE = (Rule.MFT_STALE, Rule.CRL_STALE, Rule.PATH_EXPIRED)
_EARLY = (Rule.MFT_PREMATURE, Rule.CRL_PREMATURE, Rule.PATH_NOTYETVALID)
_AT_ODDS = (Rule.MFT_CRL, Rule.MFT_CERT_LISTED)
_FOR_THE_SENDER = {
    **dict.fromkeys((Rule.PATH_EXPIRED, Rule.PATH_REVOKED), "ask the holder to sign again"),
    **dict.fromkeys((Rule.CMS_SIGNATURE, Rule.CMS_ATTRS_DIGEST), "it was damaged or altered, so ask for it again"),
    **dict.fromkeys(
        (Rule.RSC_FILE_HASH, Rule.RSM_HASH), "ask for the very file that was signed; in a zip it travels unchanged"
    ),
}


class Situation(NamedTuple):
    """What the text of a verdict needs to know of the command."""

    verifying: bool
    with_path: bool = True
    fetching: bool = False
    caches: tuple[str, ...] = ()
    dated: bool = False  # whether --at was given
    strict: bool = False
    folders: tuple[str, ...] = ()  # that were named as inputs
    kept: str | None = None  # the options for a suggested command; None for a job list, whose jobs have their own
    strays: tuple[str, ...] = ()  # the inputs that are no signed objects
    mended: bool = False  # whether the run ends with the command that was meant


def situation_of(
    options: argparse.Namespace, configuration: Configuration, task: Task, strays: tuple[str, ...], mended: bool
) -> Situation:
    verifying = task.command is Command.VERIFY
    return Situation(
        verifying,
        task.with_path,
        options.fetch,
        configuration.trust().params.caches,
        options.at is not None,
        options.strict,
        () if verifying else named_folders(options.inputs),
        kept_options(options) if verifying and options.batch is None else None,
        strays,
        mended,
    )


def advice_for(validation: Validation, situation: Situation) -> str | None:
    verdict = validation.verdict
    if verdict.reason is None:
        return None
    rule, doubtful = RULES[verdict.reason], verdict.outcome == "undetermined"
    if any(violation.rule is rule and violation.topic == WITHDRAWN for violation in validation.violations):
        return "ask the holder to sign again, under a CA that is still published" if situation.verifying else None
    if rule in _MISSING:
        return _for_missing(validation, situation)
    if rule in _STALE and doubtful:
        return _for_stale(situation)
    if rule in _STALE and not situation.verifying:
        return None if situation.dated else "to judge an old snapshot, give its time with --at"
    if rule in _EARLY:
        return "check the time given with --at" if situation.dated else "check this machine's clock"
    if rule in _AT_ODDS and doubtful:
        return f"the {'repository' if situation.fetching else 'cache'} may be half way through an update; try again"
    if rule is Rule.PATH_ANCHOR and not doubtful:
        return "anyone can make an anchor; only if you have reason to trust this one, name its TAL with --tal"
    if rule is Rule.TAL_KEY:
        return "get the current TAL from its registry"
    if rule.level is Level.STRICT and situation.strict:
        return f"without --strict this may be only a warning; see `rpkicms rules {rule}`"
    if not situation.verifying:
        return None
    if rule is Rule.INPUT_FORMAT:
        misplaced = validation.data and not (
            situation.mended or validation.expected.files or armor.may_hold_der(validation.data[:65536])
        )
        if misplaced and situation.kept is not None:
            return "if this is the file that was signed, name its signature first, and this after --file"
    return _FOR_THE_SENDER.get(rule)


def _for_missing(validation: Validation, situation: Situation) -> str | None:
    if not situation.verifying and (top := snapshot_of(validation, situation.folders, situation.caches)):
        return offer(top)
    if situation.fetching:
        return "try again later; if it goes on, tell whoever runs that repository"
    if situation.caches:
        return "bring the cache up to date, or add --fetch to download what is missing"
    return None  # the message lists the options


def _for_stale(situation: Situation) -> str:
    if situation.fetching:
        return "no newer copy could be had; try again later, or tell whoever runs that repository"
    renew = "bring the cache up to date" if situation.caches else "get newer copies"
    return f"{renew}, or add --fetch" + ("" if situation.dated else "; for an old snapshot, give its time with --at")


_HOST = re.compile(r"([\w-]+\.)+[a-z]{2,}")
_SAMPLE = 20  # files
_cache = lru_cache(maxsize=32)(Cache)


def named_folders(names: list[str]) -> tuple[str, ...]:
    return tuple(os.path.abspath(name) for name in names if os.path.isdir(name))


def offer(top: str) -> str:
    near = os.path.relpath(top)
    return f"this is part of a snapshot, so add `--cache {shlex.quote(top if near.startswith(('..', '-')) else near)}`"


def sampled_snapshot(names: list[str], configuration: Configuration) -> str | None:
    """From the first few inputs, for a run that did not look at each."""
    task, folders = Task(Command.CHECK, configuration.rsm, with_path=False), named_folders(names)
    paths = (path for name in names if name != "-" for path in sources.walk(name) if not sources.is_fleeting(path))
    trust = configuration.trust()
    validations = (validate_one(task, trust, configuration.now(), path) for path in islice(paths, _SAMPLE))
    return next(
        filter(None, (snapshot_of(validation, folders, trust.params.caches) for validation in validations)), None
    )


def snapshot_of(validation: Validation, folders: tuple[str, ...], caches: tuple[str, ...]) -> str | None:
    """A folder above the file that has what the `caches` lack. The `folders` that the user named are tried first."""
    if validation.label is None or not os.path.isfile(validation.label):
        return None
    path = os.path.abspath(validation.label)
    above = list(_above(path))
    tops = [*(folder for folder in folders if folder in above), *above]
    for segments in _published(validation, path, above):
        holder = next((top for top in (*caches, *tops) if _holds(top, segments)), None)
        if holder and holder not in caches:
            return holder
    return None


def _holds(top: str, segments: list[str]) -> bool:
    return any(os.path.isfile(str(place)) for place in _cache(top).places(segments))


def _above(path: str) -> Iterator[str]:
    while (path := os.path.dirname(path)) != os.path.dirname(path):
        yield path


def _published(validation: Validation, path: str, above: list[str]) -> Iterator[list[str]]:
    """The host and path of files that its snapshot should hold: its issuer, its issuer's CRL, or else itself."""
    for certificate in validation.rpki_object.certificates:
        for uri in *certificate.extensions.issuer_uris[:1], *certificate.extensions.crl_uris[:1]:
            with suppress(ValueError):
                yield uris.segments(uri)
    if not validation.rpki_object.certificates:
        hosts = (folder for folder in above if _HOST.fullmatch(os.path.basename(folder)))
        yield from (os.path.relpath(path, os.path.dirname(host)).split("/") for host in hosts)


_DEMANDS = ("file", "file_as", "files_in", "nameless", "digest", "resources", "type", "purpose", "audience", "canon")
_MOST_NAMED = 3  # more files than this are sought with --files-in


def kept_options(options: argparse.Namespace) -> str:
    return _quoted(as_given(options, *_DEMANDS, *JUDGING))


def _quoted(words: Iterable[str]) -> str:
    return " ".join(map(shlex.quote, words))


def _path(path: str) -> str:
    """Spelt so that it is taken for neither an option nor standard input."""
    return f"./{path}" if path.startswith("-") else path


def _command(signature: str, files: Sequence[str], kept: str) -> str:
    return f"rpkicms verify {_quoted([_path(signature), *files])} {kept}".rstrip()


def checking_command(label: str | None, names: Sequence[str | None] | None, kept: str) -> str:
    """For an object that was verified without a file. `names` are those on its checklist, if it has one."""
    lasting = label if label and label != "-" and not sources.is_fleeting(label) else "OBJECT"
    folder = os.path.dirname(lasting)
    named = [name for name in names or () if name is not None]
    if len(named) > _MOST_NAMED:
        files = ["--files-in", _path(folder or ".")]
    else:
        files = [word for name in named for word in ("--file", _path(os.path.join(folder, name)))]
    if names is None:
        files += "--file", "FILE"
    elif None in names:
        files += "--nameless", "FILE"
    return _command(lasting, files, kept)


def mended_command(options: argparse.Namespace, strays: tuple[str, ...]) -> str | None:
    """What was meant by `verify loa.sig loa.pdf`, if just one of the names is a signed object."""
    others = [name for name in options.inputs if name not in strays]
    if len(others) != 1 or others[0] == "-" or not os.path.isfile(others[0]):
        return None
    record = inspect(others[0], rsm_oids=rsm_oids(options))
    if record["type"] not in ("rsc", "rsm", "rta"):
        return None
    names = {entry["name"] for entry in record.get("checklist", ())}
    files: list[str] = []
    for stray in strays:
        if os.path.basename(stray) in names:
            flag = ["--file"]
        elif None in names:
            flag = ["--nameless"]
        else:  # a mail program or a browser may have renamed it
            renamed = len(names) == len(strays) == 1 and not min(names).startswith("-")
            flag = ["--file-as", *names] if renamed else ["--file"]
        files += *flag, _path(stray)
    return _command(others[0], files, kept_options(options))


def explain_strays(strays: tuple[str, ...], command: str | None, as_text: bool) -> None:
    """The last word of a run. It goes with the verdicts if those are text."""
    lead = f"{join_first(strays)} {'was' if len(strays) == 1 else 'were'} not compared with any signature"
    if command and as_text:
        show([Report(None, f"{lead}. To do that, run:", Tone.HELPFUL, (pasted(command),))])
    elif command:
        remark(f"rpkicms: {lead}. To do that, run:")
        say(f"    {command}")
    elif not as_text:
        remark(f"rpkicms: {lead}; a file that was signed goes after --file")
