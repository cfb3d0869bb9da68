"""Disables each rule in turn and confirms that a test fails: `python -m tests.disabling [RULE...]`.

As a pytest plugin it disables the rule named in RPKICMS_DISABLE_RULE. A fault that is reported in passing is
dropped, as if its check were gone. A refusal that ends the reading cannot be dropped, so it loses its id.
"""

import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

from rpkicms import errors, verdict
from rpkicms.pipeline import result
from rpkicms.rules import violations
from rpkicms.rules.catalogue import RULES, Rule

RULE = RULES.get(os.environ.get("RPKICMS_DISABLE_RULE"))


def _renaming(initialise, spell):
    other = Rule.DER_LENGTH if RULE is Rule.DER_LIMIT else Rule.DER_LIMIT
    return lambda self, rule, *more, **named: initialise(
        self, spell(other) if str(rule) == RULE.id else rule, *more, **named
    )


def pytest_configure():
    if RULE:
        rejects, sort = violations.Policy.rejects, result._findings
        violations.Policy.rejects = lambda self, fault: fault.rule is not RULE and rejects(self, fault)
        result._findings = result._memoised_findings = lambda rules, *found: sort(
            rules, *(f for f in found if f.rule is not RULE)
        )
        violations.ValidationError.__init__ = _renaming(violations.ValidationError.__init__, lambda rule: rule)
        errors.Error.__init__ = _renaming(errors.Error.__init__, str)
        verdict.Finding.__init__ = _renaming(verdict.Finding.__init__, str)  # as in a signer's warnings


def _selections(rule):
    """The likeliest tests first, to save time; the whole suite last."""
    from .support import CASES, ROOT

    for name, case in CASES.items():
        if rule in (case["reason"], case["warning"]):
            yield [f"tests/test_vectors.py::test_default_verdict[{name}]"]
    for path in sorted((ROOT / "tests").rglob("test_*.py")):
        if f'"{rule}"' in path.read_text():
            yield [str(path)]
    yield []


def _caught(rule):
    for selection in _selections(rule):
        command = [sys.executable, "-m", "pytest", "-xq", "-p", "no:xdist", "-p", "no:cacheprovider", *selection]
        done = subprocess.run(command, env={**os.environ, "RPKICMS_DISABLE_RULE": rule}, capture_output=True, text=True)
        if done.returncode == 1:
            return next(line.split()[1] for line in done.stdout.splitlines() if line.startswith(("FAILED", "ERROR")))
    return None


def main(rules):
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        caught = dict(zip(rules, pool.map(_caught, rules), strict=True))
    for rule, test in caught.items():
        print(f"{rule}: {test or 'NO TEST FAILS'}")
    print(f"{sum(map(bool, caught.values()))} of {len(rules)} rules are guarded by a test")
    return not all(caught.values())


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:] or list(RULES)))
