"""What to do about a verdict. It follows from the cause and the command, and adds to what the message says."""

import argparse
from typing import NamedTuple

from ..inputs import armor
from ..pipeline import Case, Command, Task
from ..pipeline.configuration import Configuration
from ..rules.catalogue import RULES, Level, Rule
from ..trust.validated import WITHDRAWN
from .snapshots import named_folders, offer, snapshot_of
from .suggesting import kept_options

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


def advice_for(case: Case, situation: Situation) -> str | None:
    verdict = case.verdict
    if verdict.reason is None:
        return None
    rule, doubtful = RULES[verdict.reason], verdict.outcome == "undetermined"
    if any(violation.rule is rule and violation.topic == WITHDRAWN for violation in case.violations):
        return "ask the holder to sign again, under a CA that is still published" if situation.verifying else None
    if rule in _MISSING:
        return _for_missing(case, situation)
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
        misplaced = case.data and not (situation.mended or case.demands.files or armor.may_hold_der(case.data[:65536]))
        if misplaced and situation.kept is not None:
            return "if this is the file that was signed, name its signature first, and this after --file"
    return _FOR_THE_SENDER.get(rule)


def _for_missing(case: Case, situation: Situation) -> str | None:
    if not situation.verifying and (top := snapshot_of(case, situation.folders, situation.caches)):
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
