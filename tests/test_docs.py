"""The docs stay in step with the code, and their examples run."""

import base64
import http.client
import os
import re
import runpy
import shutil
import sys
from pathlib import Path
from wsgiref.simple_server import make_server

import pytest

import rpkicms
import rpkicms.signing
from rpkicms import cli
from rpkicms.rules.catalogue import RULES
from vectors import lab

from . import rules_page
from .support import CASES, EXAMPLE, ROOT, serving, tool, vector

DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", ROOT / "vectors" / "README.md", *sorted(DOCS.glob("*.md"))]
RULE_ID = re.compile(rf'"((?:{"|".join({name.partition(".")[0] for name in RULES})})(?:\.[a-z0-9]+)+)"')


def blocks(page, language):
    return "".join(re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(), re.DOTALL))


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


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\(([^)#]+)[^)]*\)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


def shell(script):
    path = f"{Path(sys.executable).parent}:{os.environ['PATH']}"
    return tool("bash", "-euo", "pipefail", "-c", script, env={**os.environ, "PATH": path})


@pytest.fixture
def example(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(EXAMPLE, tmp_path / "example"))


def test_the_readme_shows_what_the_example_prints(example):
    assert shell(blocks("README.md", "console").splitlines()[0].removeprefix("$ ")).out in blocks(
        "README.md", "console"
    )
    assert "AS64496, 192.0.2.0/24" in tool(sys.executable, "-c", blocks("README.md", "python")).out


def test_the_library_examples(example):
    assert "rsc.file.hash" in tool(sys.executable, "-c", blocks("docs/library.md", "python")).out


def test_the_commands_beside_openssl(example):
    outcome = shell(blocks("docs/embedding.md", "sh"))
    assert "Verification successful" in outcome.err and outcome.out.count(": VALID") == 2


def test_the_web_api(verifier):
    application = runpy.run_path(str(DOCS / "web_api.py"))["application"](verifier)

    def post(port, signature, body):
        connection = http.client.HTTPConnection("127.0.0.1", port)
        connection.request("POST", "/", body, {"RPKI-Signature": signature})
        with connection.getresponse() as response:
            answer = response.status, response.read().decode()
        connection.close()
        return answer

    good, checklist = (base64.b64encode(vector(name).read_bytes()) for name in ("rsm/valid", "rsc/nameless"))
    with serving(make_server("127.0.0.1", 0, application)) as port:
        assert post(port, good, lab.LETTER) == (200, '{"resources": ["AS64496", "192.0.2.0/24"]}')
        for signature, body, reason in (
            (good, lab.LETTER + b"!", "rsm.hash"),
            (checklist, lab.LETTER, "rsm.type"),
            (str(vector("rsm/valid")), lab.LETTER, "input.format"),
        ):
            assert post(port, signature, body) == (403, f'{{"reason": "{reason}"}}')
