"""--column reads a sheet as its owner keeps it."""

import itertools
import json
from pathlib import Path

import pytest

from rpkicms import Job
from rpkicms.inputs.columns import Columns
from rpkicms.inputs.job_lines import BadJob, parse_line
from rpkicms.inputs.job_lists import read_job_list
from vectors import lab

from ..support import run

NAMED = ["id=Order", "object=Signature", "files=Letter", "resources=Prefix", "resources=AS number"]
HEADER = "Order,Customer,Prefix,AS number,Type,Letter,Signature"
ROW = "1,Example,192.0.2.0/24,64496,transit,loa.txt,a.sig"
JOB = Job("a.sig", id="1", files=["loa.txt"], resources=["192.0.2.0/24", "64496"])


def jobs(content, named=NAMED):
    Path("list").write_bytes(content if isinstance(content, bytes) else content.encode())
    with open("list", "rb") as file:
        for line in read_job_list(file.fileno(), Columns.of(named, ())):
            try:
                yield parse_line(line)
            except BadJob as bad:
                yield bad.violation.rule.id, bad.id


@pytest.mark.parametrize(
    "content",
    [
        f"{HEADER}\n{ROW}\n",
        f"{HEADER.upper()}\n{ROW}\n{HEADER.lower()}\n",
        f'Customers,Signature\n"of\nlast night"\n\n,,\n{HEADER}\n,,,,,,\n{ROW}\n',
        f"sep=:\n{HEADER}\n{ROW}\n".replace(",", ":"),
        f"#,{HEADER},,Type,\n7,{ROW},a note,rsm,\n",
        f'{HEADER},"Remarks\n(ours)"\n{ROW},\n'.replace("AS number", '"AS\n number"'),
        f"{HEADER}\r\n{ROW}\r\n".replace(",", ";").replace("Example", "Société, Ltd").encode("cp1252"),
        f"{HEADER}\r\n{ROW}\r\n".replace(",", "\t").encode("utf-16"),
    ],
    ids=lambda content: ascii(content[:12]),
)
def test_only_the_named_columns_are_read(here, content):
    assert list(jobs(content)) == [JOB]


@pytest.mark.parametrize("codec", ["utf-8", "cp1252"])
def test_a_header_need_not_be_ascii_and_may_supply_two_keys(here, codec):
    content = "PRÄFIX;Größe = 1\n192.0.2.0/24;a.sig\n".encode(codec)
    named = ["resources=Präfix", "Object=größe = 1", "id=Größe = 1"]
    assert list(jobs(content, named)) == [Job("a.sig", id="a.sig", resources=["192.0.2.0/24"])]


def test_a_row_whose_cells_may_have_slipped_is_faulty_and_so_is_one_without_an_object(here):
    rows = [ROW.replace("Example", "Example, Inc"), ROW.replace("Example,", ""), "3,Example,,,,,", ROW]
    expected = [("job.syntax", "1"), ("job.syntax", "1"), ("job.syntax", "3"), JOB]
    assert list(jobs("\n".join([HEADER, *rows, ""]))) == expected


@pytest.mark.parametrize("separator", [",", ", ", " ; ", "\t", "|"])
def test_two_stray_quotes_make_no_job_of_two_rows_while_either_has_all_its_cells(here, separator):
    """The quotes stand in any two cells, in any order of the columns. No cell looks like what it is."""
    named = ["id=Order", "object=Signature", "resources=Prefix"]
    for header in itertools.permutations(["Order", "Customer", "Signature", "Prefix"]):
        lines = []
        for opens, closes, cut in itertools.product(range(4), range(4), [None, 0, 1]):
            upper, lower = ([f"{name} {row}" for name in header] for row in ("upper", "lower"))
            upper[opens], lower[closes] = f'"{upper[opens]}', f'{lower[closes]}"'
            upper, lower = upper[: opens + 1] if cut == 0 else upper, lower[closes:] if cut == 1 else lower
            lines += [separator.join(upper), separator.join(lower)]
        read = list(jobs("\n".join([separator.join(header), *lines, ""]), named))
        assert len(read) == 48 and {one[0] for one in read if not isinstance(one, Job)} == {"job.syntax"}
        for job in (one for one in read if isinstance(one, Job)):
            values = job.id, job.object, "\n".join(job.resources)
            is_spoilt = any("upper" in value and "lower" in value for value in values)
            assert is_spoilt or len({value.split()[-1] for value in values}) == 1, job


@pytest.mark.parametrize(
    ("content", "named", "complaint"),
    [
        (
            f"Title\n{HEADER}\n{ROW}\n",
            [*NAMED, "type=Kind"],
            'has no column "Kind"; its line 2 has "Order", "Customer"',
        ),
        (f"{HEADER},prefix\n{ROW},\n", NAMED, 'has the column "Prefix" twice'),
        (json.dumps({"object": "a.sig"}), NAMED, "or is not CSV"),
        ("PK\3\4", NAMED, "save the jobs as CSV"),
        (f"{HEADER}\n{ROW}\n", NAMED[2:], "add `--column object=HEADER`"),
        (f"{HEADER}\n{ROW}\n", [*NAMED, "id=Customer"], "two columns for id"),
        (f"{HEADER}\n{ROW}\n", [*NAMED, "prefix=Prefix"], "takes KEY=HEADER"),
        (f"{HEADER}\n{ROW}\n", [*NAMED, "files"], "takes KEY=HEADER"),
        (f"{HEADER}\n{ROW}\n", [], "name its columns with --column KEY=HEADER"),
        ("object,Prefix\na.sig,AS1\n", [], "as in `--column resources=Prefix`"),
    ],
    ids=lambda value: value if isinstance(value, str) and "\n" not in value else "",
)
def test_a_list_that_does_not_fit_is_refused_before_the_output_is_touched(world, here, content, named, complaint):
    lab.write(here / "a.sig", world.member.rsc())
    lab.write(here / "list", content.encode())
    lab.write(here / "out", b"earlier")
    columns = [word for one in named for word in ("--column", one)]
    outcome = run("verify", "--batch", "list", *columns, "--tal", world.tal, "--cache", world.cache, "--output", "out")
    assert (outcome.status, Path("out").read_bytes()) == (2, b"earlier") and complaint in outcome.err


def test_a_second_header_with_its_columns_in_another_order_ends_the_list(world, here):
    other = HEADER.replace("Prefix,AS number", "AS number,Prefix")
    lab.write(here / "list", f"{HEADER}\n{ROW}\n{other}\n{ROW}\n".encode())
    columns = [word for one in NAMED for word in ("--column", one)]
    outcome = run("verify", "--batch", "list", *columns, "--tal", world.tal, "--cache", world.cache, "--json")
    assert (outcome.status, len(outcome.records)) == (
        2,
        1,
    ) and "line 3 of the job list is a second header" in outcome.err
