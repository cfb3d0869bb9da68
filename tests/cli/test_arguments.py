"""Parsing, the help pages and `rpkicms rules`."""

import argparse
import random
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


def test_argparse_sees_few_of_many_repeated_options(monkeypatch):
    seen, parse = [], Parser.parse_known_args
    monkeypatch.setattr(Parser, "parse_known_args", lambda self, words: seen.extend(words) or parse(self, words))
    names = list(map(str, range(5000)))
    words = [word for n in names for word in (n, "--file", n, f"--cache={n}", "--file-as", n, "-", "--strict")]
    options = Parser.parse(TOP, ["verify", *words])
    assert options.inputs == options.file == options.cache == names and options.file_as == [[n, "-"] for n in names]
    assert sum(word.startswith("--") for word in seen) < 10


@pytest.mark.parametrize(
    ("command", "flag"),
    [("verify", "--file"), ("check", "--tal"), ("ca revoke", "--serial"), ("sign cosign -o x", "--share")],
)
def test_lifting_changes_no_meaning_and_no_error(command, flag, monkeypatch, capsys):
    def parsed(words):
        try:
            return vars(Parser.parse(TOP, words))
        except SystemExit:
            return capsys.readouterr().err

    chance = random.Random(1)
    usual = [f"{flag} 1", f"{flag} 2", f"{flag}=3", "a", "b", "--json", *["--file-as n p"] * (command == "verify")]
    odd = [
        flag,
        f"{flag}=",
        f"{flag}=--",
        f"{flag} -5",
        "-5",
        "-",
        "--",
        "--at",
        "--file-as",
        "--json=1",
        "-x",
        "'-a b'",
    ]
    lines = [shlex.split(" ".join([command, *chance.choices(usual * 8 + odd, k=9)])) for _ in range(600)]
    lifted = list(map(parsed, lines))
    monkeypatch.setattr(Parser, "_lift", lambda self, words: (list(words), {}))
    assert lifted == list(map(parsed, lines)) and {type(one) for one in lifted} == {dict, str}


def test_rules_lists_all_and_explains_one():
    assert [line.split()[0] for line in run("rules").out.splitlines() if line.startswith(" ")] == list(RULES)
    outcome, rule = run("rules", "[Path.Revoked,"), RULES["path.revoked"]
    assert outcome.status == 0 and rule.text in outcome.out and rule.source in outcome.out
    assert run("rules", "rsc.file").out.count("\n  rsc.file.") == 4


@pytest.mark.parametrize(("typed", "hint"), [("path.revokd", "path.revoked"), ("stale", "mft.stale"), ("?", "lists")])
def test_a_mistyped_rule(typed, hint):
    outcome = run("rules", typed)
    assert (outcome.status, outcome.out) == (2, "") and hint in outcome.err
