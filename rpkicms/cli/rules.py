"""`rpkicms rules`: the catalogue, for those who do not have the docs at hand."""

import argparse

from ..rules.catalogue import HEADINGS, RULES, Level, Rule
from .common import Status, UsageError, print_reports
from .parsing import Subparsers
from .reports import Line, Report, Tone, field

_LEVELS = {
    Level.ERROR: "A breach is an error.",
    Level.LAB: "A breach is an error, unless --tolerate names this rule.",
    Level.STRICT: "A breach of the kind that real CAs make is a warning, and an error with --strict.",
    Level.WARNING: "A breach is a warning.",
}


def register(commands: Subparsers) -> None:
    parser = commands.add_parser(
        "rules",
        help="explain a rule that a verdict names, or list them all",
        description="Explain a rule that a verdict names, or list them all.",
        epilog="Example:\n  rpkicms rules path.revoked\n  rpkicms rules rsc.file",
    )
    parser.set_defaults(run=_rules)
    parser.add_argument("id", nargs="?", metavar="ID", help="a rule id, or the first parts of several")


def _rules(options: argparse.Namespace) -> int:
    if options.id is None:
        print_reports(_listing(list(Rule)))
        return Status.VALID
    wanted = options.id.strip("[],. ").lower()  # as it may be copied from a verdict
    if rule := RULES.get(wanted):
        lines = field("Rule", rule.text), field("Source", rule.source), field("Effect", _LEVELS[rule.level])
        print_reports([Report(rule.id, rule.level.value, Tone.PLAIN, lines)])
    elif family := [rule for rule in Rule if rule.id.startswith(f"{wanted}.")]:
        print_reports(_listing(family))
    else:
        from difflib import get_close_matches

        near = get_close_matches(wanted, RULES, cutoff=0.75) or [id for id in RULES if wanted in id.split(".")]
        hint = f"did you mean {' or '.join(near[:3])}?" if near else "`rpkicms rules` lists them all"
        raise UsageError(f"there is no rule {options.id}; {hint}")
    return Status.VALID


def _listing(rules: list[Rule]) -> list[Report]:
    parts: dict[str, list[Line]] = {}
    width = max(len(rule.id) for rule in rules)
    heading = ""
    for rule in Rule:
        heading = HEADINGS.get(rule, heading)
        if rule in rules:
            text = f"{rule.text} [{rule.level.value}, {rule.source}]"
            parts.setdefault(heading, []).append(Line(f"  {rule.id:<{width}} ", text))
    return [Report(None, heading, Tone.PLAIN, tuple(lines)) for heading, lines in parts.items()]
