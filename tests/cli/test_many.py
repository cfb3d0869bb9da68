"""The options for many files and many objects."""

import csv
import io
import json
import os
import re
import shutil
from pathlib import Path

import pytest

from vectors import lab

from ..support import TRUST, run, spawn, vector

GOOD, REVOKED, LOST = vector("rsc/valid"), vector("path/ee-revoked"), vector("path/issuer-missing")


def table(text):
    assert text.startswith("\ufeffobject,") and text.endswith("\r\n")
    return list(csv.DictReader(io.StringIO(text[1:], newline="")))


def job_list(*jobs):
    return lab.write(Path("jobs"), "\n".join(json.dumps(job) for job in jobs).encode())


def test_files_in(desk):
    lab.write(Path("forged/loa.txt"), b"forged")
    found = [run("verify", "loa.sig", "--files-in", one, "--json", *desk).reasons for one in (".", "forged", "cache")]
    assert found == [[None], ["rsc.file.hash"], ["input.unreadable"]]


@pytest.mark.parametrize("jobs", [1, 2])
def test_file_and_file_as_bind_every_job(desk, world, jobs):
    for name, data in ("good.sig", b"b"), ("bad.sig", b"other"):
        Path(name).write_bytes(world.member.rsc(entries=[("loa.txt", lab.LETTER), ("b.txt", data)]))
    Path("b (1).txt").write_bytes(b"b")
    listed = job_list({"object": "good.sig"}, {"object": "bad.sig"})
    files = "--file", "loa.txt", "--file-as", "b.txt", "b (1).txt"
    assert run("verify", "--batch", listed, *files, "--jobs", jobs, "--json", *desk).reasons == [None, "rsc.file.hash"]


def test_file_as_gives_standard_input_a_name(desk):
    (record,) = spawn("verify", "loa.sig", "--file-as", "loa.txt", "-", "--json", *desk, stdin=lab.LETTER).records
    assert record["valid"] and [(file["file"], file["name"]) for file in record["files"]] == [("-", "loa.txt")]


def test_the_summary_counts_reasons():
    lines = run("verify", GOOD, LOST, REVOKED, REVOKED, "--json", *TRUST).err.splitlines()
    assert lines[0].startswith("4 inputs: 1 valid, 2 invalid, 1 undetermined (")
    assert [line.split() for line in lines[1:]] == [
        ["2", "invalid", "path.revoked"],
        ["1", "undetermined", "path.issuer.missing"],
        ["1", "valid", "but", "checked", "no", "file;", "--require", "files", "refuses", "those"],
    ]
    assert run("verify", GOOD, REVOKED, *TRUST).err.startswith("2 inputs: 1 valid, 1 invalid (")


@pytest.mark.parametrize("command", ["verify", "check"])
def test_only_failed(command):
    arguments = command, GOOD, REVOKED, GOOD, "--only-failed", *TRUST
    outcome = run(*arguments, "--json")
    assert (outcome.status, outcome.reasons) == (1, ["path.revoked"]) and "3 inputs: 2 valid" in outcome.err
    assert [row["reason"] for row in table(run(*arguments, "--csv").out)] == ["path.revoked"]
    assert re.findall(r": (\w*VALID)", run(*arguments).out) == ["INVALID"]
    assert run(command, GOOD, "--only-failed", "--json", *TRUST).out == ""


@pytest.mark.parametrize("form", [[], ["--csv"]])
def test_workers_write_the_same(form):
    arguments = "verify", GOOD, REVOKED, LOST, "--only-failed", *form, *TRUST
    out = run(*arguments, "--jobs", 2).out
    assert "path.revoked" in out and out == run(*arguments, "--jobs", 1).out


def test_quiet():
    for inputs, status in ([GOOD, GOOD], 0), ([GOOD, REVOKED], 1):
        outcome = run("verify", *inputs, "--quiet", *TRUST)
        assert (outcome.status, outcome.out, outcome.err) == (status, "", "")
    outcome = run("verify", GOOD, REVOKED, "--quiet", "--json", *TRUST)
    assert (outcome.reasons, outcome.err) == ([None, "path.revoked"], "")
    assert run("verify", "--quiet", *TRUST).err.startswith("rpkicms: name the objects")


def test_verbose_tells_what_is_read_and_reused(desk):
    arguments = "verify", "loa.sig", "loa.sig", "--json", *desk
    outcome = run(*arguments, "--verbose")
    assert "rpkicms: read " in outcome.err and "rpkicms: reused " in outcome.err
    plain = run(*arguments)
    assert plain.out == outcome.out and "rpkicms: " not in plain.err


def test_verbose_tells_what_is_fetched(remote):
    server, options = remote
    outcome = run("verify", "loa.sig", "--verbose", *options)
    assert outcome.status == 0 and f"rpkicms: fetching {server.uri('ta/member.cer')}" in outcome.err


def test_csv_has_what_the_record_has():
    good, revoked = table(run("verify", GOOD, REVOKED, "--csv", *TRUST).out)
    assert (good["object"], good["valid"], good["resources"]) == (str(GOOD), "true", "AS64496 192.0.2.0/24")
    assert (revoked["valid"], revoked["outcome"], revoked["reason"]) == ("false", "invalid", "path.revoked")


def test_no_cell_can_be_a_formula(desk):
    texts = ["=1+1", "+1", "-1", "@A1", " =1", "\t=1", "\r=1", "a\n=1", '";=1', 'a;"=1', 'a",=1', "\uff1d1"]
    jobs = [{"object": text, "id": text} for text in texts] + [{"object": "loa.sig", "files": text} for text in texts]
    out = run("verify", "--batch", job_list(*jobs, {"object": "loa.sig", "id": -1}), "--csv", *desk).out
    rows = table(out)
    assert len(rows) == len(jobs) + 1 and (rows[0]["object"], rows[0]["id"], rows[-1]["id"]) == (
        "'=1+1",
        "'=1+1",
        "'-1",
    )
    for separator in ",;\t":
        cells = [cell for row in csv.reader(io.StringIO(out, newline=""), delimiter=separator) for cell in row]
        assert [cell for cell in cells if cell.lstrip().startswith(tuple("=+-@\uff1d"))] == []


def test_no_cell_is_too_long_for_a_spreadsheet(desk):
    (row,) = table(run("verify", "--batch", job_list({"object": "loa.sig", "id": "😀" * 20_000}), "--csv", *desk).out)
    assert len(row["id"].encode("utf-16-le")) < 2 * 32_767 and "cut short" in row["id"]


def test_csv_is_utf8_in_any_locale(desk):
    shutil.copy("loa.sig", "Zoë.sig")
    out = spawn("verify", "Zoë.sig", "--csv", *desk, env={**os.environ, "PYTHONIOENCODING": "ascii"}).out
    assert [row["object"] for row in table(out)] == ["Zoë.sig"]
