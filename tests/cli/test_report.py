"""--report gives the sheet back, with each result beside its own row."""

import base64
import csv
import io
import itertools
import os
import resource
import signal
from pathlib import Path

import pytest

from rpkicms.inputs.columns import MEND_THIS_ROW, REPORT_COLUMNS
from rpkicms.inputs.job_lines import KEYS
from rpkicms.results import report
from rpkicms.rules import limits
from vectors import lab

from ..support import run, spawn

COLUMNS = "id=Order", "object=Signature", "files=Letter", "resources=Prefix"
HEADER = ["Order", "Customer", "Prefix", "Letter", "Signature"]
ROWS = [
    ["1", "Société, Ltd; Paris", "192.0.2.0/24", "loa.txt", "a.sig"],
    ["2", ' two "lines"\nhere', "198.51.100.0/24", "loa.txt", "a.sig"],
    ["3", "+49 30 1234", "192.0.2.0/24", "loa.txt", "revoked.sig"],
    ["4", "-", "", "loa.txt", "a.sig"],
]
RESULT_HEADERS = "".join(f",{name}" for name in REPORT_COLUMNS)
RESULTS = [["valid", ""], ["invalid", "job.resources"], ["invalid", "path.revoked"], ["undetermined", "job.required"]]


@pytest.fixture
def command(world, here):
    world.revoke(5)
    world.publish()
    lab.write(here / "a.sig", world.member.rsc())
    lab.write(here / "revoked.sig", world.member.rsc(serial=5))

    def words(sheet="sheet.csv", to="report.csv", columns=COLUMNS):
        named = [word for column in columns for word in ("--column", column)]
        trust = "--tal", world.tal, "--cache", world.cache
        return "verify", "--batch", sheet, *named, "--require", "addresses", *trust, "--report", to

    return words


def text_of(rows, separator=",", end="\r\n"):
    csv.writer(out := io.StringIO(), delimiter=separator, lineterminator=end).writerows(rows)
    return out.getvalue()


def save(rows, name="sheet.csv"):
    Path(name).write_bytes(text_of(rows).encode("utf-8-sig"))


def rows_of(name="report.csv", separator=",", codec="utf-8-sig"):
    return list(csv.reader(io.StringIO(Path(name).read_bytes().decode(codec), newline=""), delimiter=separator))


@pytest.mark.parametrize(
    ("separator", "codec", "end"),
    [(",", "utf-8-sig", "\r\n"), (";", "cp1252", "\r\n"), ("\t", "utf-16", "\r\n"), ("|", "utf-8", "\n")],
)
def test_it_is_written_as_the_list_was(command, separator, codec, end):
    sheet = [["Customers", ""], [], HEADER, ROWS[0], [], [""] * 5, *ROWS[1:]]
    text = text_of(sheet, separator, end)
    Path("sheet.csv").write_bytes(text.encode(codec))
    assert run(*command()).status == 1
    rows = rows_of(separator=separator, codec=codec)
    assert [row[:5] for row in rows] == sheet and rows[2][5:] == list(REPORT_COLUMNS)
    assert [row[5:7] for row in rows if row[:1] in (["1"], ["2"], ["3"], ["4"])] == RESULTS
    assert Path("report.csv").read_bytes().startswith(text_of(sheet[:2], separator, end).encode(codec))


def test_it_has_the_terminals_words_and_advice_for_every_failure(command):
    save([HEADER, *ROWS])
    terminal, rows = run(*command()).out, rows_of()[1:]
    assert all(row[7] in terminal for row in rows) and all(row[8] for row in rows[1:])
    assert (rows[0][8], rows[0][9]) == ("", "2125-01-01T00:00:00Z")
    assert rows[2][8] == "ask the holder to sign again" and rows[2][8] in terminal


def test_a_sep_line_stays(command):
    Path("sheet.csv").write_text("sep=;\n" + text_of([HEADER, ROWS[0]], ";", "\n"))
    assert run(*command()).status == 0 and Path("report.csv").read_text().startswith("sep=;\nOrder;")


@pytest.mark.parametrize(
    "faulty",
    [
        "9,Example, Inc,192.0.2.0/24,loa.txt,a.sig",
        "9,Example",
        '9,"Example"s,192.0.2.0/24,loa.txt,a.sig',
        "9,Example,192.0.2.0/33,loa.txt,a.sig",
        "9,Total,,,",
    ],
)
@pytest.mark.parametrize("jobs", [1, 2])
def test_a_faulty_row_shifts_no_result(command, faulty, jobs):
    above = "0,Misplaced,192.0.2.0/24,loa.txt,a.sig\r\n"
    Path("sheet.csv").write_text(f'{above}{text_of([HEADER, ROWS[0]])}{faulty}\r\n{text_of(ROWS[1:])}8,"open\r\n')
    run(*command(), "--jobs", jobs)
    results = {row[0]: row[5:7] for row in rows_of()}
    assert [results[id] for id in "1234"] == RESULTS
    assert [results[id] for id in "098"] == [["undetermined", "job.syntax"]] * 3


def test_a_row_with_too_many_cells_is_faulty_in_the_report_too(command):
    save([HEADER, [*ROWS[0], "AS1"]])
    run(*command())
    assert run(*command("report.csv", "again.csv"), "--json").reasons == ["job.syntax"]
    assert rows_of("again.csv")[1][10:] == ["AS1"]


@pytest.mark.parametrize(
    "row",
    [
        "1,a.sig,loa.txt,192.0.2.0/24,AS1\n",  # The AS number has slipped to a column that is not read.
        "1,a.sig,loa.txt,192.0.2.0/24",
        "1,a.sig,loa.txt,192.0.2.0/24,Example,",
        "1,a.sig,loa.txt,192.0.2.0/24,Example,,AS1\n",
        '1,a.sig,loa.txt,192.0.2.0/24,"Example"s,\n',
        '1,a.sig,loa.txt,192.0.2.0/24,"Example,\n',
    ],
)
def test_no_row_passes_only_because_the_report_has_put_it_into_shape(command, row):
    Path("sheet.csv").write_text(f"Order,Signature,Letter,Prefix,Customer,ASN\n{row}")
    words = command(to="sheet.csv", columns=(*COLUMNS, "resources=ASN"))
    for _ in range(3):
        assert run(*words, "--json").reasons == ["job.syntax"]
        rows = rows_of("sheet.csv")
        save([row + [""] * (len(rows[1]) - len(row)) for row in rows])  # as a spreadsheet would
    save([rows[0], [*rows[1][:4], "Example", "AS64496", *rows[1][6:9], "", ""]])
    assert run(*words).status == 0


def test_each_row_that_a_stray_quote_has_joined_gets_the_fault(command):
    rest = "192.0.2.0/24,loa.txt,a.sig\n"
    Path("sheet.csv").write_text(f'{",".join(HEADER)}\n1,"A,{rest}2,B,{rest}3,"C, Inc",{rest}4,D,{rest}')
    run(*command())
    rows = rows_of()[1:]
    assert [(row[0], row[6]) for row in rows] == [
        ("1", "job.syntax"),
        ("2", "job.syntax"),
        ("3", "job.syntax"),
        ("4", ""),
    ]
    assert "line 2 " in rows[1][7] and "up to line 4" in rows[1][7]


@pytest.mark.parametrize(
    "header", [*itertools.permutations(["Order", "Customer", "Prefix", "Signature"])], ids="-".join
)
def test_two_stray_quotes_never_lend_a_row_the_cells_of_another(command, header):
    """Neither row is valid by itself."""
    unsigned = {"Order": "1", "Customer": "A", "Prefix": "192.0.2.0/24", "Signature": ""}
    too_wide = {"Order": "2", "Customer": "B", "Prefix": "198.51.100.0/24", "Signature": "a.sig"}
    for (upper, lower), name in itertools.product([(unsigned, too_wide), (too_wide, unsigned)], header):
        rows = upper | {name: '"' + upper[name]}, lower | {name: lower[name] + '"'}
        lines = [",".join([*header, "Note"]), *(",".join([*map(row.get, header), ""]) for row in rows)]
        Path("sheet.csv").write_text("\n".join([*lines, ""]))
        records = run(*command(columns=("id=Order", "object=Signature", "resources=Prefix")), "--json").records
        assert {record["reason"] for record in records} <= {"job.syntax", "job.resources", "input.unreadable"}, lines


@pytest.mark.parametrize(
    "row",
    [
        ["1", "A, Ltd, 1 High Street, Suite 4\nLondon, England\nUK", "192.0.2.0/24", "loa.txt", "a.sig", ""],
        [
            "1",
            "A",
            "192.0.2.0/27, 192.0.2.32/27, 192.0.2.64/26\n192.0.2.128/26, 192.0.2.192/27, AS64496",
            *ROWS[0][3:],
            "",
        ],
        ["1", "A", "192.0.2.0/24", '[\n"loa.txt",\n"./loa.txt"\n]', "a.sig", ""],
        [*ROWS[0], "Sent twice, and late\nOn 3 May, by mail, to us, and to you, as old.sig"],
    ],
)
def test_a_sound_cell_of_several_lines_passes_in_the_sheet_and_in_its_report(command, row):
    save([[*HEADER, "Note"], row])
    for _ in range(2):
        assert run(*command(to="sheet.csv")).status == 0 and rows_of("sheet.csv")[1][:6] == row


@pytest.mark.parametrize(
    "rows",
    [
        '1,A,192.0.2.0/24,loa.txt,a.sig,"urgent\n2,B,198.51.100.0/24,loa.txt,a.sig,\n3,C,,loa.txt,,rack 19"',
        '1,A,192.0.2.0/24,loa.txt,a.sig,"urgent\n2,B,,loa.txt,,rack 19"',
        '1,"A,198.51.100.0/24\n2,Rack 19",192.0.2.0/24,loa.txt,a.sig,',
        '1, "A, 198.51.100.0/24, loa.txt, a.sig\n2, Rack 19", 192.0.2.0/24, loa.txt, a.sig,',
        '1, "A, 198.51.100.0/24, loa.txt, pending,\n2, Rack 19", 192.0.2.0/24, loa.txt, a.sig,',
        '1,"A,198.51.100.0/24,loa.txt,a.sig,\n2,B,,,,\n3,C,192.0.2.0/24,loa.txt,a.sig,"',
        '1,A,"192.0.2.0/25,,,\n,,192.0.2.128/25",loa.txt,a.sig,',
        '1,"A\n2, Rack 19",192.0.2.0/24,loa.txt,a.sig,',
        '1,"A, 198.51.100.0/24, loa.txt, pending, \nRack 19",192.0.2.0/24,loa.txt,a.sig,',
    ],
)
def test_no_row_vanishes_between_two_stray_quotes(command, rows):
    Path("sheet.csv").write_text(f"{','.join(HEADER)},Note\n{rows}\n")
    cells = next(csv.reader([rows], skipinitialspace=True))
    for _ in range(2):  # It may be an address after all, so the report must not take it apart.
        (record,) = run(*command(to="sheet.csv"), "--json").records
        assert (record["id"], record["reason"]) == ("1", "job.syntax") and "may hold several rows" in record["message"]
        assert [[cell.strip() for cell in row[: len(cells)]] for row in rows_of("sheet.csv")[1:]] == [cells]


@pytest.mark.parametrize(
    ("more", "rows"),
    [
        (",Rack,Note,", '1,A,192.0.2.0/24,loa.txt,a.sig,,"urgent,\n2,B,198.51.100.0/24,loa.txt,b,19",'),
        (",Note,,,,", '1,A,192.0.2.0/24,loa.txt,a.sig,"urgent\n2,Rack 19",198.51.100.0/24,loa.txt,b,'),
        (",Note,,,,", '1,A,192.0.2.0/24,loa.txt,a.sig,"urgent\n2,Rack 19",198.51.100.0/24,,,'),
        (",,,,,", '1,A,192.0.2.0/24,loa.txt,a.sig,"urgent\n2",Rack 19,198.51.100.0/24,loa.txt,b'),
        (f",Note{RESULT_HEADERS}", '1,A,192.0.2.0/24,loa.txt,a.sig,"urgent,valid,,,,\n2",,198.51.100.0/24,loa.txt,b,'),
        ("", '"1,A,198.51.100.0/24,loa.txt\n2",B,192.0.2.0/24,loa.txt,a.sig'),
        (RESULT_HEADERS, '1,A,192.0.2.0/24,loa.txt,a.sig,valid,"call,,,\n2,Rack 19",,loa.txt,b'),
        (RESULT_HEADERS, '1,A,192.0.2.0/24,loa.txt,a.sig,"valid,,,,\n2",Rack 19,,loa.txt,b'),
        (RESULT_HEADERS, '1,A,192.0.2.0/24,loa.txt,a.sig,valid,,"ok,,\n2,Rack 19,,loa.txt,b,invalid,x,19",,'),
    ],
)
def test_nor_between_the_quotes_of_rows_that_differ_in_length(command, more, rows):
    Path("sheet.csv").write_text(f"{','.join(HEADER)}{more}\n{rows}\n")
    for _ in range(2):
        assert run(*command(to="sheet.csv"), "--json").reasons == ["job.syntax"]
        assert Path("sheet.csv").read_text().count("\n2") == 1
        assert Path("sheet.csv").read_text().count("loa.txt,") >= rows.count("loa.txt,")


@pytest.mark.parametrize("blank", range(7))
def test_blank_columns_refuse_no_cell_of_two_lines_and_the_report_agrees_with_the_sheet(command, blank):
    rows = [["1", "A, Ltd\nLondon", *ROWS[0][2:], ""], [*ROWS[0], "Ship to\n1 High St, Soho, London, UK"]]
    save([[*HEADER, "Note", *[""] * blank], *rows])
    first, second = (run(*command(to="sheet.csv"), "--json").reasons for _ in range(2))
    assert first == second == [None, None if blank < 2 else "job.syntax"]


@pytest.mark.parametrize("key", sorted(KEYS - {"id"}))
def test_no_key_lets_one_row_pass_on_the_signature_of_the_next(command, key):
    pem = f"-----BEGIN CMS-----{base64.b64encode(Path('a.sig').read_bytes()).decode()}-----END CMS-----"
    sound = {"object": "a.sig", "files": "loa.txt", "resources": "192.0.2.0/24"}
    lower = {"object_base64": pem, "files_in": ".", "type": "rsc", "canon": "raw"}.get(key) or sound.get(key, "")
    others = {name: cell for name, cell in sound.items() if name != key.removesuffix("_base64")}
    rows = ["id", key, *others], ["1", '"x', *["pending"] * len(others)], ["2", f'{lower}"', *others.values()]
    Path("sheet.csv").write_text("".join(",".join(row) + "\n" for row in rows))
    (record,) = run(*command(columns=()), "--json").records
    assert record["reason"] in ("job.syntax", "input.unreadable")


@pytest.mark.parametrize(
    ("results", "reason"), [({1: "", 0: "valid", 2: "old"}, None), ({1: "", 2: ""}, None), ({2: "b.sig"}, "job.syntax")]
)
def test_only_an_outcome_shows_that_what_follows_a_note_of_two_lines_is_a_result(command, results, reason):
    save([[*HEADER, "Note", *(REPORT_COLUMNS[at] for at in results)], [*ROWS[0], "two\nlines", *results.values()]])
    assert run(*command(), "--json").reasons == [reason]


def test_no_row_vanishes_into_a_title(command):
    above = f'"March\n{",".join(HEADER)}\n1,A,198.51.100.0/24,loa.txt,a.sig\nRacks of 19"\n'
    Path("sheet.csv").write_text(above + text_of([HEADER, ROWS[0]]))
    assert run(*command(), "--json").reasons == ["job.syntax", None]


def test_a_heading_may_be_wrapped(command):
    save([[HEADER[0], "Customer\n(name, town)", *HEADER[2:], "Paid\n(yes, no)"], [*ROWS[0], ""]])
    assert run(*command()).status == 0


@pytest.mark.parametrize("end", [',,rack 19"', ',19",'])
def test_no_row_vanishes_into_the_header(command, end):
    rest = "192.0.2.0/24,loa.txt,a.sig"
    Path("sheet.csv").write_text(f'{",".join(HEADER)},Rack,"Note\n1,A,{rest}{end}\n2,B,{rest},,\n')
    outcome = run(*command())
    assert outcome.status == 2 and "may hold several rows" in outcome.err


def test_quoting_a_value_in_a_report_does_not_cost_the_cell_behind_the_results(command):
    sheet = Path("sheet.csv")
    sheet.write_text("Order,Signature,Letter,Customer,Prefix,Note\n1,a.sig,loa.txt,A, Ltd,192.0.2.0/24,keep this\n")
    run(*command(to=sheet))
    sheet.write_text(sheet.read_text().replace("A, Ltd", '"A, Ltd"').replace(MEND_THIS_ROW, ""))
    assert run(*command(to=sheet), "--json").reasons == ["job.syntax"] and "keep this" in sheet.read_text()


@pytest.mark.parametrize("results", ["", f",undetermined,job.syntax,old,{MEND_THIS_ROW},"])
def test_a_cell_that_has_slid_under_the_results_is_kept(command, results):
    sheet, header = Path("sheet.csv"), ",".join(["Order,Signature,Letter,Customer,Note,Prefix", *REPORT_COLUMNS])
    sheet.write_text(f"{header}\n1,a.sig,loa.txt,A, Ltd,,198.51.100.0/24{results}\n")
    for _ in range(2):
        assert run(*command(to=sheet), "--json").reasons == ["job.syntax"] and sheet.read_text().count("198.51") == 1


@pytest.mark.parametrize("row", ["9," + "x" * 2000 + "\n", '9,"open\n' + "8,other\n" * 300])
def test_a_row_that_is_too_long_to_copy_does_not_cost_the_sheet(command, monkeypatch, row):
    monkeypatch.setattr(limits, "JOB_LINE_BYTES", 1000)
    Path("sheet.csv").write_text(text := text_of([HEADER, ROWS[0]], end="\n") + row)
    outcome = run(*command(to="sheet.csv"))
    assert outcome.status == 70 and "too long to be copied" in outcome.err and Path("sheet.csv").read_text() == text


@pytest.mark.parametrize("title", ["Q4/2026", "Report,example.com", "Source,customers.xlsx"])
def test_a_title_is_no_job(command, title):
    Path("sheet.csv").write_text(f"{title}\n{text_of([HEADER, ROWS[0]])}")
    assert run(*command()).status == 0


def test_a_row_above_the_header_is_a_job_even_if_it_is_short_and_its_files_are_gone(command):
    save([["A", "192.0.2.0/24", "gone.pdf", "gone.bin"], HEADER, ROWS[0]])
    assert run(*command(), "--json").reasons == ["job.syntax", None]


@pytest.mark.parametrize("rows", [[ROWS[2]], [ROWS[0]], [ROWS[2]] * 4000])
def test_an_open_quote_in_a_title_is_named(command, rows):
    Path("sheet.csv").write_text(f'"Customers, all\n{text_of([HEADER, *rows])}')
    outcome = run(*command())
    assert outcome.status == 2 and "line 1 opens a quote" in outcome.err


@pytest.mark.parametrize("slip", [(",A,", ",A "), (",A,", ",A, Ltd,")])
def test_a_slip_in_correcting_a_report_is_a_fault_and_costs_no_cell(command, slip):
    sheet = Path("sheet.csv")
    sheet.write_text("Order,Signature,Letter,Customer,Prefix,Note\n1,a.sig,loa.txt,A,198.51.100.0/24,keep this\n")
    run(*command(to=sheet))
    sheet.write_text(sheet.read_text().replace(*slip))
    for _ in range(2):
        assert run(*command(to=sheet), "--json").reasons == ["job.syntax"] and sheet.read_text().count("keep this") == 1


@pytest.mark.parametrize("flag", ["--retry", "--resume"])
@pytest.mark.parametrize("output", ["out.csv", "out.json"])
def test_it_covers_the_records_that_are_kept(command, flag, output):
    save([HEADER, *ROWS * 3])
    run(*command(), "--output", output)
    whole = Path("report.csv").read_bytes()
    os.remove("report.csv")
    outcome = run(*command(), "--output", output, flag, "--jobs", 2)
    assert ("(9 kept" if flag == "--retry" else "(12 kept") in outcome.err and Path("report.csv").read_bytes() == whole


@pytest.mark.parametrize("headers", ["the sheet's own", "keys"])
def test_no_cell_is_a_formula_and_it_serves_as_a_list_again(command, here, headers):
    lab.write(here / "-a.sig", Path("a.sig").read_bytes())
    header, columns = (HEADER, COLUMNS) if headers != "keys" else (["id", "type", "resources", "files", "object"], ())
    remark = "@SUM(1)" if columns else ""
    save([["=title"], header, ["=1+1", remark, "192.0.2.0/24", "loa.txt", "-a.sig"], ["x;-2+3", "", "AS1", "+", "=b"]])
    first = run(*command(columns=columns), "--json").records
    cells = [part for row in rows_of() for cell in row for part in cell.split(";")]
    assert [cell for cell in cells if cell.strip().startswith(tuple("=+-@"))] == ["+"]
    whole = Path("report.csv").read_bytes()
    assert run(*command("report.csv", columns=columns), "--json").records == first and first[0]["valid"]
    assert Path("report.csv").read_bytes() == whole


def test_the_five_columns_are_replaced_where_they_stand(command):
    stale = ["valid", "", "old", "old", "old"]
    save([[*HEADER, *REPORT_COLUMNS, "Notes"], [*ROWS[1], *stale, "call"], [""] * 5 + stale + [""]])
    assert run(*command()).status == 1
    header, row, cleared = rows_of()
    assert len(header) == 11 and (row[5], row[10]) == ("invalid", "call") and not any(cleared)


def test_a_list_that_is_plain_ascii_gets_only_ascii(command):
    Path("sheet.csv").write_text('object,files\na.sig,"[""\\u00e9.txt""]"\n')
    run(*command(columns=()), "--resources", "192.0.2.0/24")
    assert "\\xe9.txt" in rows_of(codec="ascii")[1][4]


@pytest.mark.parametrize(
    ("sheet", "to", "complaint"),
    [
        ("list.json", "report.csv", "is not CSV"),
        ("-", "report.csv", "needs a job list in CSV in a regular file"),
        ("sheet.csv", "absent/report.csv", "cannot be written"),
        ("sheet.csv", ".", "needs the name of a regular file"),
        ("sheet.csv", "out.csv", "also an input or the output"),
        ("sheet.csv", "a.sig", "neither a report nor the job list"),
        ("sheet.csv", "ta.tal", "also an input or the output"),
    ],
)
def test_what_cannot_work_is_said_before_any_work(command, sheet, to, complaint):
    Path("sheet.csv").write_text("object\na.sig\n")
    Path("list.json").write_text('{"object": "a.sig"}\n')
    before = set(os.listdir())
    outcome = spawn(*command(sheet, to, columns=()), "--output", "out.csv", stdin=b"object\na.sig\n")
    assert (outcome.status, outcome.out, set(os.listdir())) == (2, "", before) and complaint in outcome.err


@pytest.mark.parametrize("room", [2000, 8000, 10_000])
def test_a_full_disk_leaves_the_earlier_report(command, room):
    def small_disk():
        signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
        resource.setrlimit(resource.RLIMIT_FSIZE, (room, room))

    save([HEADER, *ROWS * 15])
    Path("report.csv").write_text(earlier := ",".join(REPORT_COLUMNS))
    before = set(os.listdir())
    outcome = spawn(*command(), "--quiet", preexec_fn=small_disk)
    assert (outcome.status, Path("report.csv").read_text(), set(os.listdir())) == (70, earlier, before)
    assert "the report report.csv cannot be written" in outcome.err


@pytest.mark.parametrize("to", ["report.csv", "sheet.csv"])
def test_a_list_that_is_sorted_during_the_run_shifts_nothing_and_loses_nothing(command, monkeypatch, to):
    save([HEADER, *ROWS])
    os.utime("sheet.csv", (0, 0))
    write = report.SheetReport.write
    monkeypatch.setattr(report.SheetReport, "write", lambda self: save([HEADER, *ROWS[::-1]]) or write(self))
    status = run(*command(to=to)).status
    assert rows_of("sheet.csv") == [HEADER, *ROWS[::-1]] and status == (70 if to == "sheet.csv" else 1)
    assert to == "sheet.csv" or [row[5:7] for row in rows_of()[1:]] == RESULTS
