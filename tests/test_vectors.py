"""Every vector gives exactly the rule id that the catalogue states."""

import filecmp

import pytest

import rpkicms
from vectors.generate import generate

from .support import CASES, ROOT, case_job, case_verifier, reasons


def judge(case, **options):
    """The reason, and the warnings."""
    try:
        verdict = getattr(case_verifier(case, **options), case["command"])(**case_job(case))
    except rpkicms.Error as error:
        return error.reason, None
    assert verdict.valid
    return None, set(reasons(verdict.warnings))


@pytest.mark.parametrize("name", CASES)
def test_default_verdict(name):
    case = CASES[name]
    reason, warnings = judge(case)
    assert reason == case["reason"]
    if case["warning"]:
        assert case["warning"] in warnings
    elif reason is None:
        assert warnings <= {"rsc.entry.unused", "rsm.type.provisional"}


@pytest.mark.parametrize("name", CASES)
def test_strict_verdict(name):
    assert judge(CASES[name], strict=True)[0] == CASES[name]["strict_reason"]


@pytest.mark.parametrize("name", [name for name, case in CASES.items() if case["warning"] and case["strict_reason"]])
def test_tolerating_a_rule_keeps_it_a_warning_under_strict(name):
    rule = CASES[name]["warning"]
    reason, warnings = judge(CASES[name], strict=True, tolerate=[rule])
    assert reason is None
    assert rule in warnings


@pytest.mark.parametrize("name", ["der/indefinite", "res/spare-bit", "cert/ee-method"])
def test_tolerating_a_rule_does_not_reach_beyond_where_it_is_excused(name):
    rule = CASES[name]["reason"]
    assert judge(CASES[name], tolerate=[rule])[0] == rule


@pytest.mark.parametrize("name", [name for name, case in CASES.items() if case["reason"]])
def test_a_verdict_does_not_expire(name):
    assert judge(CASES[name], at="2100-01-01")[0] == CASES[name]["reason"]


def test_the_generator_reproduces_the_committed_files(tmp_path):
    generate(tmp_path)
    for folder in "data", "example":
        made, kept = (
            sorted(str(p.relative_to(top / folder)) for p in (top / folder).rglob("*") if p.is_file())
            for top in (tmp_path, ROOT / "vectors")
        )
        assert made == kept
        assert filecmp.cmpfiles(tmp_path / folder, ROOT / "vectors" / folder, made, shallow=False)[0] == made
