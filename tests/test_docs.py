"""The docs stay in step with the code. test_examples.py runs their examples."""

import re

import pytest

import rpkicms
import rpkicms.signing
from rpkicms import cli
from rpkicms.repository import cache
from rpkicms.rules.catalogue import RULES

from . import rules_page
from .support import CASES, ROOT

DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", ROOT / "vectors" / "README.md", *sorted(DOCS.glob("*.md"))]
SYSTEM_FOLDERS = cache.TAL_FOLDERS + cache.CACHES  # taken before conftest.py hides them
RULE_ID = re.compile(rf'"((?:{"|".join({name.partition(".")[0] for name in RULES})})(?:\.[a-z0-9]+)+)"')


def test_the_rules_page_is_the_catalogue():
    assert (DOCS / "rules.md").read_text() == rules_page.page()


def test_every_rule_in_the_catalogue_is_applied_somewhere():
    used = {name for path in (ROOT / "rpkicms").rglob("*.py") for name in re.findall(r"Rule\.(\w+)", path.read_text())}
    assert {rule.name for rule in RULES.values()} - used == set()


def test_every_rule_has_a_vector_or_a_test_that_names_it():
    named = {name for path in (ROOT / "tests").rglob("test_*.py") for name in RULE_ID.findall(path.read_text())}
    assert RULES.keys() - named - {case[key] for case in CASES.values() for key in ("reason", "warning")} == set()


def test_every_flag_and_public_name_is_documented():
    text = "".join(page.read_text() for page in PAGES)

    def flags(parser):
        yield from (flag for action in parser._actions for flag in action.option_strings if flag.startswith("--"))
        yield from (flag for command in parser.commands.values() for flag in flags(command))

    assert {flag for flag in flags(cli._parser()) if not re.search(rf"{flag}(?![\w-])", text)} == set()
    assert [name for name in (*rpkicms.__all__, *rpkicms.signing.__all__) if f"`{name}" not in text] == []


def test_every_system_folder_is_documented():
    text = (DOCS / "trust.md").read_text()
    assert [folder for folder in SYSTEM_FOLDERS if f"`{folder}`" not in text] == []


def test_every_page_is_linked_from_the_readme():
    text = (ROOT / "README.md").read_text()
    assert [page.name for page in DOCS.glob("*.md") if f"(docs/{page.name})" not in text] == []


def headings(page):
    titles = re.findall(r"(?m)^#+ (.*)", page.read_text())
    return {re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links_lead_somewhere(page):
    for name, heading in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / name if name else page
        assert target.exists() and (not heading or heading in headings(target)), f"{name}#{heading}"


def test_every_example_that_fetches_requires_freshness():
    helps = [parser.format_help() for parser in (cli._parser(), *cli._parser().commands.values())]
    text = "\n".join([*helps, *(page.read_text() for page in PAGES)]).replace("\\\n", "")
    examples = re.findall(r"(?m)(?:rpkicms (?:verify|check)|--registries) [^`\n]*--fetch\b[^`\n]*", text)
    assert len(examples) > 5 and [one for one in examples if not re.search("--require fresh|--recheck", one)] == []
