"""Parsing, the help pages and `rpkicms rules`."""

import argparse
import shlex

import pytest

from rpkicms import cli
from rpkicms.cli.parsing import Parser
from rpkicms.rules.catalogue import RULES

from ..support import run

TOP = cli._parser()
PAGES = {"": TOP, **{name: TOP.commands[name] for name in ("verify", "check", "inspect", "rules")}}


@pytest.mark.parametrize("name", PAGES)
def test_a_help_page_explains_each_argument_and_ends_with_an_example(name):
    assert [one.dest for one in PAGES[name]._actions if not one.help and one.nargs != argparse.PARSER] == []
    page = run(*name.split(), "--help").out
    assert max(map(len, page.splitlines())) < 80
    for line in page.split("\nExample:\n")[1].splitlines():
        assert line.startswith(f"  rpkicms {name}") and Parser.parse(TOP, shlex.split(line)[1:]).run


def test_repeated_options_may_stand_between_the_inputs():
    names = list(map(str, range(50)))
    words = [word for n in names for word in (n, "--file", n, f"--cache={n}", "--file-as", n, "-", "--strict")]
    options = Parser.parse(TOP, ["verify", *words])
    assert options.inputs == options.file == options.cache == names and options.file_as == [[n, "-"] for n in names]


def test_rules_lists_all_and_explains_one():
    assert [line.split()[0] for line in run("rules").out.splitlines() if line.startswith(" ")] == list(RULES)
    outcome, rule = run("rules", "[Path.Revoked,"), RULES["path.revoked"]
    assert outcome.status == 0 and rule.text in outcome.out and rule.source in outcome.out
    assert run("rules", "rsc.file").out.count("\n  rsc.file.") == 4


@pytest.mark.parametrize(("typed", "hint"), [("path.revokd", "path.revoked"), ("stale", "mft.stale"), ("?", "lists")])
def test_a_mistyped_rule(typed, hint):
    outcome = run("rules", typed)
    assert (outcome.status, outcome.out) == (2, "") and hint in outcome.err
