"""Prints docs/rules.md from the catalogue in rpkicms/rules/catalogue.py."""

from rpkicms.rules.catalogue import HEADINGS, Rule

INTRODUCTION = """\
# Rule ids

Every refusal and warning carries one of these ids. An id keeps its meaning in every release; new ones may be added.
This page is made from `rpkicms/rules/catalogue.py` by `make generated`.
[Standards](standards.md) explains the choices behind it.

| Level | Meaning |
|---|---|
| error | Rejects. |
| strict | Real CAs break this rule, so it warns, and rejects only under `--strict`. `--tolerate` keeps it a warning. |
| lab | Rejects, unless named with `--tolerate`. For test hierarchies, such as those with no repository. |
| warning | Only warns, under `--strict` too. |

A fault in a CA certificate or CRL on the path is reported under its own id, with the file named in the message.
The broad ids `mft.signed`, `rsm.resources`, `rsm.ee`, `rta.resources.form`, `rta.crl.current`, `rta.signers`,
`rta.ee.path` and `tao.*` give the narrower id in brackets at the end of the message.
"""


def page():
    lines = [INTRODUCTION.rstrip()]
    for rule in Rule:
        if rule in HEADINGS:
            lines += ["", f"## {HEADINGS[rule]}", "", "| Id | Level | What must hold | Source |", "|---|---|---|---|"]
        lines.append(f"| `{rule}` | {rule.level.value} | {rule.text} | {rule.source} |")
    return "\n".join([*lines, ""])


if __name__ == "__main__":
    print(page(), end="")
