"""--recheck tells of each change, and loses none."""

import csv
import json
import os
import shutil
import subprocess
from pathlib import Path

import pytest

from vectors import lab

from ..support import COMMAND, EXAMPLE, ROOT, run


@pytest.fixture
def recheck(world, here):
    """Takes the jobs, each as its id and the serial of its signer, and gives the command's words."""
    for serial in range(1, 6):
        lab.write(here / f"{serial}.sig", world.member.rsc(serial=serial))

    def words(*jobs, output="out.csv"):
        Path("jobs").write_text("".join(json.dumps({"id": id, "object": f"{n}.sig"}) + "\n" for id, n in jobs))
        trust = "--tal", world.tal, "--cache", world.cache
        return "verify", "--batch", "jobs", *trust, "--output", output, "--recheck", "--quiet"

    return words


def told(outcome):
    assert outcome.err == ""
    return [": ".join(line.split(": ")[:2]) for line in outcome.out.splitlines()]


def revoke(world, serial):
    world.revoke(serial)
    world.publish()


@pytest.mark.parametrize("output", ["out.csv", "out.json"])
def test_it_tells_of_what_has_changed_and_of_nothing_else(recheck, world, output):
    jobs = [("=a", 1), (7, 2), ("b\n\x1b", 3), (None, 4), ("missing", 9)]
    first = run(*recheck(*jobs, output=output))
    assert (first.status, told(first)) == (1, ["missing: new -> undetermined [input.unreadable]"])
    assert told(run(*recheck(*jobs[::-1], output=output))) == []
    revoke(world, 3)
    third = run(*recheck(("c", 5), *jobs[:3], output=output))
    assert told(third) == [
        "c: new -> valid",
        "b\\n\\x1b: valid -> invalid [path.revoked]",
        "missing: undetermined [input.unreadable] -> gone",
        "4.sig: valid -> gone",
    ]
    assert "is revoked by rsync://" in third.out and third.status == 1
    last = run(*recheck(("c", 5), ("=a", 2), (7, 2), ("b\n\x1b", 1), output=output))
    assert (last.status, told(last)) == (0, ["b\\n\\x1b: invalid [path.revoked] -> valid"])
    assert sorted(name for name in os.listdir() if "out" in name) == [f".{output}.rpkicms-digests", output]


def test_rows_with_one_id_may_be_sorted_and_still_each_change_is_told(recheck, world):
    revoke(world, 2)
    run(*recheck(("a", 1), ("a", 2), ("a", 3), ("a", 3)))
    assert told(run(*recheck(("a", 3), ("a", 2), ("a", 3), ("a", 1)))) == []
    world.member.revoked = set()
    revoke(world, 1)
    lines = told(run(*recheck(("a", 1), ("a", 2), ("a", 3))))
    assert lines == ["a: valid -> invalid [path.revoked]", "a: invalid [path.revoked] -> valid", "a: valid -> gone"]


def test_it_demands_freshness_and_its_records_serve_retry(recheck, world):
    words = recheck(("a", 1))
    Path("out.csv").touch(0o640)
    assert run(*words).status == 0 and Path("out.csv").stat().st_mode & 0o777 == 0o640
    assert "(1 kept" in run(*words[:-2], "--require", "fresh", "--retry").err
    lab.write(
        Path("1.sig"), lab.rta(world.member, embed=[world.member.der], crls=[world.member.crl(), world.anchor.crl()])
    )
    offline = (
        "verify",
        "--batch",
        "jobs",
        "--ta",
        lab.write(Path("ta.cer"), world.anchor.der),
        "--crl",
        "none",
        *words[7:],
    )
    os.mkdir("none")
    assert told(run(*offline)) == ["a: valid -> undetermined [rta.crl.embedded]"]


@pytest.mark.parametrize("stdout", ["full", "closed", "a pipe that nobody reads"])
def test_if_the_lines_cannot_be_written_the_next_run_tells_of_them(recheck, world, stdout):
    words = recheck(("a", 1))
    run(*words)
    before = Path("out.csv").read_bytes()
    revoke(world, 1)
    reading, writing = os.pipe()
    os.close(reading)
    with open("/dev/full" if stdout == "full" else writing, "wb") as out:
        close = (lambda: os.close(1)) if stdout == "closed" else None
        status = subprocess.run([*COMMAND, *map(str, words)], stdout=out, preexec_fn=close, check=False).returncode
    assert status == (141 if "pipe" in stdout else 70) and Path("out.csv").read_bytes() == before
    assert told(run(*words)) == ["a: valid -> invalid [path.revoked]"]


@pytest.mark.parametrize("kept", ["results-format-1", "digests-format-1"])
@pytest.mark.parametrize("name", ["verify.csv", "verify.jsonl"])
@pytest.mark.parametrize("form", ["--csv", "--json"])
def test_it_reads_the_results_of_each_release_in_either_format(tmp_path, monkeypatch, kept, name, form):
    monkeypatch.chdir(EXAMPLE)
    output, jobs = (
        shutil.copy(ROOT / "tests/release" / kept / name, tmp_path),
        ROOT / "tests/release/results-format-1/jobs.csv",
    )
    words = "verify", "--batch", jobs, "--tal", "example.tal", "--cache", "cache", "--output", output, form
    assert told(run(*words, "--recheck", "--quiet")) == []
    assert len(told(run(*words, "--recheck", "--quiet", "--resources", "AS1"))) == 3


def test_it_reads_what_the_first_release_printed(recheck):
    Path("out.csv").write_text('{"object": "1.sig", "id": "a", "valid": false, "reason": "path.expired"}\n')
    assert told(run(*recheck(("a", 1)))) == ["a: invalid [path.expired] -> valid"]


@pytest.mark.parametrize(("separator", "codec"), [(";", "cp1252"), ("\t", "utf-16"), (",", "utf-8")])
def test_it_reads_a_file_that_a_spreadsheet_has_saved_which_retry_recommends(recheck, world, separator, codec):
    words = recheck(("a", 1), ("b", 2))
    run(*words)
    header, *rows = csv.reader(Path("out.csv").read_text("utf-8-sig").replace("true", "TRUE").splitlines())
    with open("out.csv", "w", encoding=codec, newline="") as file:
        csv.writer(file, delimiter=separator).writerows([header, *rows[::-1], [""] * len(header)])
    refused = run(*words[:-2], "--retry")
    assert refused.status == 2 and "use --recheck" in refused.err
    revoke(world, 2)
    assert told(run(*words)) == ["b: valid -> invalid [path.revoked]"]


@pytest.mark.parametrize("output", ["out.csv", "out.json"])
def test_a_record_that_a_kill_has_torn_counts_as_none(recheck, output):
    words = recheck(("a", 1), ("b", 2), output=output)
    run(*words)
    whole = Path(output).read_bytes()
    Path(output).write_bytes(whole[: whole.rindex(b"2.sig") + 9] + bytes(9))
    assert told(run(*words)) == ["b: new -> valid"]


@pytest.mark.parametrize(
    "content", [b"my notes", b"Order,Prefix\n1,AS1\n", b'{"object": "a.sig"}\n', b"{\n", b"\xff\n"]
)
def test_another_kind_of_file_is_left_alone(recheck, content):
    Path("out.csv").write_bytes(content)
    outcome = run(*recheck(("a", 1)))
    assert (outcome.status, Path("out.csv").read_bytes()) == (2, content) and "move it away" in outcome.err


@pytest.mark.parametrize("more", [["--retry"], ["--resume"], ["--only-failed"], []], ids=str)
def test_what_cannot_work_is_refused_and_so_is_a_list_that_has_become_empty(recheck, more):
    run(*recheck(("a", 1)))
    before = {name: Path(name).read_bytes() for name in os.listdir() if "out" in name}
    assert run(*recheck(*[("a", 2)] * len(more)), *more).status == 2
    assert {name: Path(name).read_bytes() for name in os.listdir() if "out" in name} == before


def test_check_has_it_too(world, here):
    words = "check", world.cache, "--tal", world.tal, "--cache", world.cache, "--output", "out", "--recheck", "--quiet"
    assert told(run(*words)) == []
    world.path(world.member.crl_uri).unlink()
    assert f"{world.path(world.member.crl_uri)}: valid -> gone" in told(run(*words))
