"""One provider's sheet goes through a week. Each change is told at least once, and nothing else is."""

# ruff: noqa: F811

import csv
import os
import random
import shutil
import signal
import sys
from pathlib import Path

import pytest

from vectors import lab

from ..support import needs, run, spawn
from .servers import names  # noqa: F401
from .test_fetch import reissued, remote  # noqa: F401

pytestmark = needs(shutil.which("rsync"), "rsync")

COLUMNS = "id=Order", "object=Signature", "files=Letter", "resources=Prefix", "resources=ASN"
HEADER = ["Customer", "Order", "Prefix", "ASN", "Letter", "Signature"]
# Runs the command, and kills it just before or after the first call of one function.
KILLING = """
import os, pkgutil, sys
from rpkicms import cli
owner, name, when = pkgutil.resolve_name(sys.argv[1]), sys.argv[2], sys.argv[3]
function = getattr(owner, name)
def killing(*arguments, **options):
    if when == "after":
        function(*arguments, **options)
    os.kill(os.getpid(), 9)
setattr(owner, name, killing)
sys.exit(cli.main(sys.argv[4:]))
"""
KILLS = [
    ("rpkicms.fetch.stored:HeldFiles", "store", "after"),
    ("rpkicms.results.file:ResultsFile", "append", "after"),
    ("rpkicms.results.recheck:Recheck", "changes", "before"),
    ("rpkicms.results.report:SheetReport", "write", "before"),
    ("rpkicms.results.report:SheetReport", "_refuse_to_replace_edits", "before"),
    ("rpkicms.results.recheck:Recheck", "commit", "before"),
    ("rpkicms.results.recheck:Recheck", "commit", "after"),
]


@pytest.mark.parametrize("seed", range(int(os.environ.get("RPKICMS_MODEL_SEEDS", 1))))
def test_a_week(remote, here, seed):
    chance, registry, rows = random.Random(seed), remote.member, {}
    customers = {name: registry.child(name) for name in "abcdefgh"}

    def add_row(name):
        lab.write(here / f"{name}.sig", customers[name].rsc(serial=5))
        rows[name] = [f"Customer {name}, Ltd", f"order-{name}", "192.0.2.0/24", "64496", "loa.txt", f"{name}.sig"]

    def save_sheet():
        remote.publish()
        with open("customers.csv", "w", encoding="utf-8-sig", newline="") as file:
            sheet = [["Our customers"], HEADER, *chance.sample(list(rows.values()), len(rows))]
            csv.writer(file, delimiter=";").writerows(sheet)

    def revoke_a_letter():
        customers["a"].revoked, customers["a"].number = {5}, 2
        return {"a": "invalid [path.revoked]"}

    def close_an_account():
        registry.children.remove(customers["b"])
        registry.revoked.add(customers["b"].serial)
        registry.number += 1
        (remote.server.root / "ta/member/b.cer").unlink()
        shutil.rmtree(remote.server.root / "ta/member/b")
        return {"b": "invalid [path.revoked]"}

    def transfer_a_prefix():
        reissued(customers["c"], "AS64496", 77)
        return {"c": "invalid [path.resources]"}

    def reissue_a_ca():
        reissued(customers["d"], lab.HELD, 78)
        return {}

    def add_and_delete_rows():
        add_row("h")
        del rows["e"]
        return {"h": "valid", "e": "gone"}

    def outage():
        remote.server.trouble = "denied"
        # A held copy shows a letter's own revocation for certain, but a parent may have reissued any other certificate.
        doubtful = {name: states[name].replace("invalid", "undetermined") for name in rows if name != "a"}
        return {name: state if "[" in state else "undetermined [fetch.failed]" for name, state in doubtful.items()}

    def recovery():
        remote.server.trouble = None
        return before_the_outage

    for name in "abcdefg":
        add_row(name)
    save_sheet()
    words = "verify", "--batch", "customers.csv", *(word for column in COLUMNS for word in ("--column", column))
    words += "--require", "files", "--require", "addresses", "--require", "fresh", "--tal", remote.tal, "--fetch"
    words += "--fetch-allow-private", "--output", "results.csv", "--report", "checked.csv", "--evidence-in", "evidence"
    kill = [sys.executable, "-c", KILLING]
    assert (
        spawn("rpkicms.pipeline.evidence:Evidence", "verify_from", "before", *words, "--retry", command=kill).status < 0
    )
    assert run(*words, "--retry").status == 0
    states = before_the_outage = dict.fromkeys(rows, "valid")

    days = [revoke_a_letter, close_an_account, transfer_a_prefix, reissue_a_ca, add_and_delete_rows, outage, recovery]
    for day, where in zip(days, chance.sample(KILLS, 7), strict=True):
        before_the_outage = before_the_outage if day is recovery else dict(states)
        now = {name: state for name, state in day().items() if state != states.get(name)}
        expected = {f"order-{name}: {states.get(name, 'new')} -> {state}" for name, state in now.items()}
        states = {name: state for name, state in (states | now).items() if state != "gone"}
        save_sheet()
        where = KILLS[1] if day is outage and where is KILLS[0] else where  # In an outage, nothing is stored.
        killed = spawn(*where, *words, "--recheck", "--quiet", command=kill)
        night = run(*words, "--recheck", "--quiet")
        assert (killed.status, killed.err, night.status, night.err) == (-signal.SIGKILL, "", 1, "")
        lines = (killed.out + night.out).splitlines()
        assert {": ".join(line.split(": ")[:2]) for line in lines} == expected, day.__name__

        report = list(csv.reader(Path("checked.csv").read_text("utf-8-sig").splitlines(), delimiter=";"))[2:]
        assert {row[1][-1]: f"{row[6]} [{row[7]}]".removesuffix(" []") for row in report} == states
    assert sorted(os.listdir("evidence")) == [".files", *(f"order-{name}" for name in "abcdefgh")]
    assert [name for name in os.listdir() if name.startswith(".")] == [".results.csv.rpkicms-digests"]
