"""The command `rpkicms rules`, which shows the catalogue to those who do not have the docs at hand."""

import argparse

from ...errors import UsageError
from ...rules.catalogue import HEADINGS, RULES, Level, Rule
from ..common import Status
from ..parsing import Subparsers
from ..text.printing import print_reports
from ..text.reports import Line, Report, Tone, field
from ..text.rule_help import HELP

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
    wanted = options.id.strip("[],. ").lower()  # An id that was copied from a verdict may bring punctuation.
    if wanted in RULES:
        print_reports([_explanation(RULES[wanted])])
        return Status.VALID
    family = [rule for rule in Rule if rule.id.startswith(f"{wanted}.")]
    if not family:
        raise UsageError(f"there is no rule {options.id}; {_hint(wanted)}")
    print_reports(_listing(family))
    return Status.VALID


def _explanation(rule: Rule) -> Report:
    lines = [field("Rule", rule.text), field("Source", rule.source), field("Effect", _LEVELS[rule.level])]
    if rule in HELP:
        lines += field("Usual cause", HELP[rule].cause), field("What to do", HELP[rule].remedy, Tone.HELPFUL)
    return Report(name=rule.id, headline=rule.level.value, tone=Tone.PLAIN, lines=tuple(lines))


def _hint(unknown_id: str) -> str:
    """Suggest rules whose ids are spelt like this one, or else have it as one of their parts."""
    from difflib import get_close_matches

    similar = get_close_matches(unknown_id, RULES, cutoff=0.75)
    if not similar:
        similar = [rule_id for rule_id in RULES if unknown_id in rule_id.split(".")]
    if not similar:
        return "`rpkicms rules` lists them all"
    return f"did you mean {' or '.join(similar[:3])}?"


def _listing(rules: list[Rule]) -> list[Report]:
    """List the rules under the catalogue's headings. A heading is attached to the first rule of its section."""
    parts: dict[str, list[Line]] = {}
    width = max(len(rule.id) for rule in rules)
    heading = ""
    for rule in Rule:
        heading = HEADINGS.get(rule, heading)
        if rule in rules:
            text = f"{rule.text} [{rule.level.value}, {rule.source}]"
            parts.setdefault(heading, []).append(Line(f"  {rule.id:<{width}} ", text))
    return [
        Report(name=None, headline=heading, tone=Tone.PLAIN, lines=tuple(lines)) for heading, lines in parts.items()
    ]
