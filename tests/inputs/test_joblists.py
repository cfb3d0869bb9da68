"""Every format of job list gives the same jobs, and damage never costs a demand in silence."""

import csv
import gzip
import io
import json
import os
import pickle
import queue
import shutil
import threading
from contextlib import suppress
from pathlib import Path
from random import Random

import pytest

from rpkicms import Job
from rpkicms.inputs import job_lines, job_tables
from rpkicms.inputs.job_lines import BadJob, parse_line
from rpkicms.inputs.job_lists import read_job_list
from rpkicms.rules import limits
from rpkicms.rules.violations import ValidationError

from ..support import DATA, TRUST, run, vector

BAD = "job.syntax"
A, B = Job("a.sig"), Job("b.sig")
JA, JB = '{"object": "a.sig"}', '{"object": "b.sig"}'
FIELDS = [
    {"id": '\u00e9 "],[{\\', "object": "a.sig", "files": ["a, b; c.txt", "d.txt"]},
    {"id": "#2", "object": "b.sig", "files": ["e.txt"]},
]
JOBS = [Job(**fields) for fields in FIELDS]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in "a.sig", "b.sig":
        shutil.copy(vector("rsc/valid"), name)
    shutil.copy(DATA / "files" / "loa.txt", "loa.txt")


def lines_of(content):
    Path("list").write_bytes(content if isinstance(content, bytes) else content.encode())
    with open("list", "rb") as file:
        return pickle.loads(pickle.dumps(list(read_job_list(file.fileno()))))


def outcome(line):
    try:
        return parse_line(line)
    except BadJob as bad:
        assert bad.violation.message.startswith(f"line {line.number}")
        return bad.violation.rule.id


def jobs(content):
    return list(map(outcome, lines_of(content)))


def table(separator=",", **options):
    rows = [[fields["id"], fields["object"], "\n".join(fields["files"])] for fields in FIELDS]
    csv.writer(out := io.StringIO(), delimiter=separator, lineterminator="\n", **options).writerows(
        [["ID", " Object ", "files"], *rows]
    )
    return out.getvalue()


FORMS = {
    "JSON Lines": "\n".join(map(json.dumps, FIELDS)),
    "array": json.dumps(FIELDS),
    "pretty array": '# [a "comment\n' + json.dumps(FIELDS, indent=2, ensure_ascii=False) + "\n",
    "array of lines": "[\n" + "".join(json.dumps(fields) + ",\n" for fields in FIELDS) + "]",
    **{f"CSV {separator!r}": table(separator) for separator in ",;\t|"},
    "quoted": table(quoting=csv.QUOTE_ALL),
    "sep=": "sep=:\n" + table(":"),
    "sep=tab": "sep=\t\n" + table("\t"),
    "title": "[2026] Letters of 01/06/2026,,\n,,\n\n" + table() + ",,\n\n",
    "no last line end": table().rstrip(),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(
    ("codec", "end"),
    [("utf-8", "\n"), ("utf-8-sig", "\r\n"), ("utf-16", "\r\n"), ("utf-16-le", "\r"), ("utf-32", "\n")],
)
@pytest.mark.parametrize("block", [5, 1 << 18])
def test_formats(monkeypatch, form, codec, end, block):
    monkeypatch.setattr(job_lines, "CHUNK", block)
    assert jobs(FORMS[form].replace("\n", end).encode(codec)) == JOBS


@pytest.mark.parametrize("block", [1, 2, 3, 7, 4096])
def test_an_array_is_split_alike_wherever_its_blocks_end(monkeypatch, block):
    monkeypatch.setattr(job_lines, "CHUNK", block)
    monkeypatch.setattr("rpkicms.inputs.job_lists._PEEK_BYTES", 8)
    assert jobs(json.dumps(FIELDS * 3)) == JOBS * 3


@pytest.mark.parametrize(
    "first",
    ["oops", "{", "[", "[]", "[1, 2]", "[1,", f"[{JA}]", "[" * 9999, '"a.sig"', "a.sig", "object", "a.sig,b", "a\tb\0"],
    ids=lambda first: ascii(first[:9]),
)
def test_json_lines_with_a_faulty_first_line(first):
    assert jobs(f"{first}\n{JA}\n{JB}\n") == [BAD, A, B]


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("[]", []),
        (f'[5, {JA}, "a.sig", {{"object": }}, [1], {JB}]', [BAD, A, BAD, BAD, BAD, B]),
        (f'[\n{{"object": "a.sig",\n{JB}\n]', [BAD, B]),
        (f"[{JA} {JB}, {JA}]", [A, BAD, A]),
        (f'[{JA}, "files": ["x"], "type": "rsc"}}, {JB}]', [BAD, B]),
        (f'[{{"object": "a.sig", "files": ["x"}}, {JB}]', [BAD, B]),
        (f"[{JA}] {JB}", [A, BAD]),
        (f"[{JA},", [A, BAD]),
        (f"[{JA}", [A, BAD]),
        ('"object": "a.sig",\na.sig\n', [BAD, BAD]),
        ("objet\na.sig\n", [BAD, BAD]),
        ("sig,letter\na.sig\n", [BAD, BAD]),
        ("object,files,id\na.sig,x,y,\na.sig,x\nb.sig,,\n", [BAD, BAD, B]),
        ("object,,\na.sig,x,\nb.sig,,\na.sig\n", [BAD, B, A]),
        ('object,files\na.sig,"x"y\nb.sig,\n', [BAD, B]),
        ('object,files\nb.sig,\na.sig,"x\n', [B, BAD]),
        ("object,files\nb.sig,\na.sig,", [B, BAD]),
        ("a.sig,loa.txt\ngone.sig,x\nobject,files\nb.sig,\n", [BAD, BAD, B]),
        ("object,files\na.sig,\nObject,Files\nb.sig,\n", [A, B]),
        (b"Caf\xe9\nobject,files\na.sig,caf\xe9\nb.sig,\n", [BAD, B]),
        ('object,file_as\na.sig,x\na.sig,"n=x\nn=y"\nb.sig,\n', [BAD, BAD, B]),
        ("a.sig\0b.sig", [A, BAD]),
    ],
)
def test_damage_costs_a_record(content, expected):
    assert jobs(content) == expected


def test_an_array_cut_anywhere_is_an_error():
    whole = json.dumps(FIELDS, indent=1)
    for size in range(1, len(whole)):
        *sound, last = jobs(whole[:size])
        assert last == BAD and sound == JOBS[: len(sound)]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("object,fils\na.sig,x\n", 'unknown column "fils"'),
        ("object,files,FILES\na.sig,x,y\n", "files twice"),
        ("objet,files\na.sig\n", "no header"),
        ("a.sig\nb.sig;loa.txt\n", "no header"),
        ("sep=;\nobject,files\na.sig\n", "sep="),
        ("object,files,id\nobject,id,files\na.sig,,x\n", "second header"),
        (gzip.compress(b"a.sig\n", mtime=0), "gzip"),
    ],
)
def test_an_unusable_list(content, cause):
    with pytest.raises(ValidationError) as caught:
        lines_of(content)
    assert caught.value.violation.rule.id == BAD and cause in caught.value.violation.message


@pytest.mark.parametrize(
    ("column", "cell", "fields"),
    [
        ("files", '["a\\nb", " c"]', {"files": ["a\nb", " c"]}),
        ("files", "[draft] a.txt", {"files": ["[draft] a.txt"]}),
        ("Files In", "in box", {"files_in": "in box"}),
        ("file-as", "a.pdf = a (1).pdf\nb=c=d", {"file_as": {"a.pdf": "a (1).pdf", "b": "c=d"}}),
        ("file_as", '{"a": "b"}', {"file_as": {"a": "b"}}),
        ("audience", "AS1; everyone", {"audience": ["AS1", "everyone"]}),
        ("digests", ",", {"digests": [","]}),
        ("type", "RSC", {"type": "rsc"}),
        ("id", "7" * 200_000, {"id": "7" * 200_000}),
    ],
    ids=range(9),
)
def test_cells(column, cell, fields):
    csv.writer(out := io.StringIO()).writerows([["object", column], ["a.sig", cell]])
    assert jobs(out.getvalue()) == [Job("a.sig", **fields)]


@pytest.mark.parametrize("first", [b".", b"gone.sig", b"#1", b"[1].sig", b"{a}", b"object", b"a,b", b"caf\xe9"])
@pytest.mark.parametrize("end", [b"\n", b"\r\n", b"\0"])
def test_paths(first, end):
    names = [first, b"./a.sig", b" spaced ", *[b"two\nlines"] * (end == b"\0")]
    for name in set(names) - {b".", b"gone.sig"}:
        Path(os.fsdecode(name)).touch()
    assert jobs(end.join([*names, b""])) == [Job(os.fsdecode(name)) for name in names]


def test_an_overlong_element_costs_only_its_own_record(monkeypatch):
    monkeypatch.setattr(limits, "JOB_LINE_BYTES", 100)
    assert jobs(f'[{JA}, {{"object": "{"x" * 100}"}}, {JB}]') == [A, BAD, B]


@pytest.mark.parametrize(
    "dialogue",
    [
        [("{}\n", BAD), (f"{JA}\n", A)],
        [("x\n", BAD), ("[1, 2]\n", BAD), (f"# a\n{JA}\n", A), ("a.sig\n", BAD)],
        [("gone.sig\n", Job("gone.sig")), ("a.sig\r", A), ("\nb.sig\n", B)],
        [("a.sig\0", A), ("b.sig\0", B)],
        [("Title\nobject,files\na.sig,\n", A), ("b.sig\n", BAD), ("b.sig,\n", B)],
        [(f"[\n{JA},\n", A), (f"{JB}\n", B), (f",{JA}]\n", A)],
    ],
)
def test_each_job_comes_out_while_the_pipe_stays_open(dialogue):
    reading, writing = os.pipe()
    answers = queue.Queue()
    reader = threading.Thread(target=lambda: [answers.put(outcome(line)) for line in read_job_list(reading)])
    reader.start()
    try:
        for sent, expected in dialogue:
            os.write(writing, sent.encode())
            assert answers.get(timeout=30) == expected
    finally:
        os.close(writing)
        reader.join()
        os.close(reading)
    assert answers.empty()


def test_the_command_applies_the_demands_of_a_table():
    Path("forged").write_text("forged")
    Path("list").write_text("id;object;file_as\n1;a.sig;loa.txt=loa.txt\n2;a.sig;loa.txt=forged\n3;a.sig\n")
    done = run("verify", "--json", "--batch", "list", *TRUST)
    assert done.reasons == [None, "rsc.file.hash", BAD]
    assert [record["id"] for record in done.records] == ["1", "2", "3"]


@pytest.mark.parametrize("block", [3, 1 << 18])
@pytest.mark.parametrize(
    "cell", ["x" * 200, '"' + "b.sig,\n" * 40 + '"', '"a ""b"",\n' + "x" * 200 + '\nb.sig,"', 'x"' * 101]
)
@pytest.mark.parametrize("before", [0, 1])
def test_an_overlong_row_costs_only_its_own_record(monkeypatch, block, cell, before):
    monkeypatch.setattr(limits, "JOB_LINE_BYTES", 100)
    monkeypatch.setattr(job_lines, "CHUNK", block)
    assert jobs("object,id\n" + "a.sig,\n" * before + f"b.sig,{cell}\na.sig,\n") == [A] * before + [BAD, A]


def test_rows_end_where_the_csv_module_says():
    random = Random(1)
    for _ in range(3000):
        line = "".join(random.choices('"", x', k=random.randrange(9)))
        cut, place = random.randint(0, len(line)), job_tables._Place.CELL_START
        for piece in line[:cut], line[cut:]:
            place = job_tables._place_after(piece.encode(), place, b",")
        reader = csv.reader([f"{line}\n", "next\n"], skipinitialspace=True, strict=True)
        with suppress(csv.Error):
            next(reader)
        assert (place is job_tables._Place.QUOTED) == (reader.line_num > 1), line


@pytest.mark.parametrize("start", ["", "a.sig\0", f"{JA}\n", f"[{JA},", "object\na.sig\n"])
@pytest.mark.parametrize("filler", ["\0", "\n", " ", "x"])
def test_a_list_that_goes_on_without_a_job_is_given_up(monkeypatch, start, filler):
    monkeypatch.setattr(limits, "BYTES_WITHOUT_A_JOB", 600_000)
    with pytest.raises(ValidationError, match="without the end of a job") as caught:
        lines_of(start + filler * 1_500_000)
    assert caught.value.violation.rule.id == BAD


@pytest.mark.parametrize("value", ["64,512", "64\u00a0512"])
def test_a_cell_with_digits_in_groups_fails_its_job(value):
    Path("list").write_text(f'object,resources\na.sig,"{value}"\n')
    (record,) = run("verify", "--batch", "list", "--json", *TRUST).records
    assert record["reason"] == BAD and "digits in groups" in record["message"]
