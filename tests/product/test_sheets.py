"""Sheets as laboratories keep them. A column is understood, shown to be harmless, or named in a refusal."""

import base64
import csv
import io
import json
import re
import subprocess
import zipfile
from datetime import date, datetime, time
from pathlib import Path

import pytest
from openpyxl import Workbook

import oedengine
from oedengine import ProblemError
from oedengine.files.documents import read_document
from oedengine.reports.spreadsheet import csv_file
from tests.stack import OED, environment

SHEETS = Path(__file__).parent / "sheets"
PROBLEM = read_document(SHEETS / "problem.yaml")
START = "2026-03-02 08:00"
VALUES = (8.1, 4.6, 0.9)
CLEAN = [{"time": t, "sensor": "conc", "value": value} for t, value in zip((2, 8, 26), VALUES, strict=True)]


def table(header, *rows):
    """These columns, and then the clean file's readings."""
    return "\n".join([f"{header};conc", *(f"{row};{value}" for row, value in zip(rows, VALUES, strict=True))])


def beside(header, *cells):
    return table(f"time;{header}", *(f"{t};{cell}" for t, cell in zip((2, 8, 26), cells, strict=True)))


@pytest.fixture
def read(saved):
    def from_sheet(content, start=None, problem=PROBLEM):
        is_sample = isinstance(content, str) and content.endswith(".csv")
        notices = []
        data = oedengine.read_data(
            SHEETS / content if is_sample else saved(content), problem, start=start, on_notice=notices.append
        )
        return data, " ".join(notice.message for notice in notices)

    return from_sheet


@pytest.mark.parametrize(
    ("content", "start"),
    [
        *((f"{name}.csv", None) for name in ("clean", "day-and-time", "header-hh-mm", "missing-in-long")),
        ("date-and-clock.csv", START),
        ("date-and-clock.csv", datetime(2026, 3, 2, 8)),
        ("clean.csv", START),
        ("header-hh-mm.csv", START),
        (table("day;time", "1;2", "1;8", "2;2"), None),
        (table("day;hour", "0;2", ";8", "1;2"), None),
        (table("Visit;Time", "Day 1;2:00 AM", "Day 1;8:00:00 am", "Day 2;2 AM"), None),
        (table("day;time", "1;10:00", "1;4:00 PM", "2;10:00"), "08:00"),
        ("clean.csv", "8 AM"),
        (table("date;time", "02.03.2026;10:00", ";16:00", "3.3.26;10:00"), START),
        (table("date;time", "02/03/2026;10:00", "02/03/2026;16:00", "03/03/2026;10:00"), START),
        (table("date;time", "3/2/2026;10:00 AM", "3/2/2026;4:00 PM", "3/3/2026;10:00 AM"), START),
        (table("date;time", "2/28/2026;1:00", "2/28/2026;7:00", "3/1/2026;1:00"), "2026-02-27T23:00"),
        (table("Day;Time", "Mon 2 Mar 2026;10:00", "02-Mar-26;16:00", "March 3, 2026;10:00"), START),
        (table("day;date;time", "1;2026-03-02;10:00", "1;2026-03-02;16:00", "2;2026-03-03;10:00"), START),
        (table("time", "2026-03-02 10:00", "2026/03/02 16:00:00", "03MAR2026:10:00"), START),
        (table("timestamp", "2026-03-02T09:00Z", "2026-03-02T16:00+01:00", "2026-03-03T05:30-0330"), START + "+01:00"),
        (table("time;unit", "120;min", "8;hours", "26;h"), None),
        ("conc,unit,time\n8.1,min,120\n4.6,h,8\n0.9,h,26", None),
        (table("time_unit;time", "min;120", "min;480", "s;93600"), None),
        (table("time;in", "120;min", "480;min", "26;h"), None),
        ("Date:;2026-03-02;Operator;JS\n" + table("Sample;time", "#1;2:00", "#2;8:00", "#3;26:00"), None),
        ("time,conc,metabolite\n0,NA,.\n2,8.1,\n4,n/a,-\n,,NaN\n8,4.6,null\n26,0.9,", None),
        ("ID,TIME,sensor,DV\n1,2,conc,8.1\n1,4,conc,\n1,8,conc,4.6\n1,26,conc,0.9", None),
    ],
)
def test_it_reads_as_the_clean_file(read, content, start):
    assert read(content, start)[0] == CLEAN


@pytest.mark.parametrize(
    ("content", "start", "unit", "times"),
    [
        ("unit-column.csv", None, "h", [0.5, 8, 26]),
        ("day-and-time.csv", None, "min", [120, 480, 1560]),
        ("header-hh-mm.csv", None, "min", [120, 480, 1560]),
        (table("day;time", "-1;20:00", "1;8:00", "3;0:00"), None, "h", [-4, 8, 48]),
        (table("time", "8:00 AM", "12:30 PM", "12:15 AM"), None, "h", [8, 12.5, 0.25]),
        (table("time", "8:00 AM", "12:30 PM", "23:15"), time(8), "min", [0, 270, 915]),
        (table("time (h)", "1:00", "2:00", "3:00"), START, "h", [1, 2, 3]),
        (table("date", "2026-02-27", "2026-03-01", "2027-02-27"), date(2026, 2, 27), "d", [0, 2, 365]),
        (table("day", "Day 1", "Day 2", "7"), None, "h", [24, 48, 168]),
    ],
)
def test_its_times(read, content, start, unit, times):
    assert [datum["time"] for datum in read(content, start, PROBLEM | {"time": {"unit": unit}})[0]] == times


@pytest.mark.parametrize(
    ("header", "cells", "reason"),
    [
        ("Notes", ("fasting", "", "haemolysed"), "holds remarks"),
        ("Operator", ("ND", "JS", "JS"), "who did the work"),
        ("#Weather", ("rain", "sun", "<5"), 'starts with "#"'),
        ("Matrix", ("plasma",) * 3, "same in every row"),
        ("Subject", (7, "", ""), "same in every row"),
        ("Weight (kg)", (70,) * 3, "same in every row"),
        ("Tube no.", (11, 12, 13), "labels the samples"),
        ("ID", ("a", "b", "c"), "labels the samples"),
        ("Unit", ("mg/L", "mg/l", "mg/L"), "one unit"),
        ("Dilution", ("", "NA", ""), "is empty"),
        ("Study day", ("Day 1", "Day 1", "Day 2"), 'agrees with "time"'),
        ("Date", ("2026-03-02", "2026-03-03", "2026-03-03"), 'agrees with "time"'),
        ("Clock time", ("10:00", "4 PM", "10:00"), 'agrees with "time"'),
    ],
)
def test_a_harmless_column_is_listed(read, header, cells, reason):
    data, told = read(beside(header, *cells))
    assert data == CLEAN
    assert re.search(f'the column "{header.removesuffix(" (kg)")}" is passed over, as [^.]*{reason}', told)


@pytest.mark.parametrize(
    ("content", "start", "words"),
    [
        ("two-subjects.csv", None, 'line 1: the column "Subject" tells "A" from "B"'),
        ("nonmem.csv", None, 'the column "AMT" belongs to a NONMEM data set'),
        ("date-and-clock.csv", None, '"Date" holds dates; say when time 0 was, as in --start'),
        ("date-and-clock.csv", "08:00", '"Date" holds dates'),
        ("date-and-clock.csv", "2026-03-02", '"Time" holds times of day'),
        ("date-and-clock.csv", "02/03/2026 08:00", "start: must look like"),
        ("date-and-clock.csv", "2026-02-30", "start: must look like"),
        ("date-and-clock.csv", START + "Z", "time zone"),
        (beside("ID", 1, 1, 2), None, 'the column "ID" tells "1" from "2"'),
        (beside("Mouse", "a", "b", "c"), None, 'the column "Mouse" tells'),
        (beside("Diet", "fed", "fed", "fasted"), None, 'unknown column "Diet".*head it "#Diet"'),
        (beside("Exclude", "x", "", ""), None, 'unknown column "Exclude"'),
        (beside("Dilution", 10, 10, 10), None, 'unknown column "Dilution"'),
        (beside("metabolit", *["0.1 mg/L"] * 3), None, 'unknown column "metabolit"; did you mean "metabolite"'),
        (beside("", "A", "A", "B"), None, "unknown column number 2"),
        (beside("Other", *["<0.2"] * 3), None, 'line 2: the column "Other" holds "<0.2"'),
        (beside("Comment", "", "", "< LLOQ"), None, 'line 4: the column "Comment" holds "< LLOQ"'),
        (beside("CENS", 0, 0, 1), None, 'the column "CENS" marks readings beyond a limit'),
        (beside("Units", "mg/L", "mg/L", "ug/L"), None, 'line 4: the column "Units" mixes "mg/L" and "ug/L"'),
        (beside("unit", "min", "", "h"), None, 'line 3: "time" has no unit'),
        (beside("unit", "min", "h", "h").replace("time", "time (h)"), None, 'in "h" by its header, but in "min"'),
        (beside("unit", *["months"] * 3), None, 'is in "months", which cannot be converted'),
        ("time,conc,unit\n1,2,ms\n3,4,s", None, "of the times or of the readings"),
        (beside("Date", "2026-03-02", "2026-03-09", "2026-03-09"), None, '"Date" does not agree with "time"'),
        (beside("Clock", "10:00", "16:40", "10:00"), None, '"Clock" does not agree with "time"'),
        (beside("Day", 1, 8, 8), None, 'could count from the start or within each "Day"'),
        (table("day;time", "1;2", "1;8", "2;20"), None, 'could count from the start or within each "day"'),
        (table("day;time", "1;2", "1.5;8", "2;2"), None, 'line 3: "day" must be a whole number'),
        (table("time", "10:00", "16:00", "10:00"), START, 'line 4: "time" is before an earlier row'),
        (table("time", "7:00", "16:00", "17:00"), START, 'line 2: "time" is before the start'),
        (table("Time of day", "10:00", "16:00", "17:00"), None, "holds times of day; say when"),
        (table("date;time", *["04/05/2026;10:00"] * 3), START, "the day or the month first"),
        (table("date;time", "46083;10:00", "46083;16:00", "46084;10:00"), START, 'line 2: "date" must be a date'),
        (table("date", "2026-03-02", "2026-03-03", "2026-03-04"), START, "has no times of day"),
        (table("time", "2026-03-02 10:00", "2026-03-03", "2026-03-04 10:00"), START, "line 3:.*but none here"),
        ("time,value 1,value 2\n1,2,NA", None, '"value 2" must be a number'),
        ("time,conc\n1,#N/A", None, 'not "#N/A"'),
    ],
)
def test_what_cannot_be_read_is_refused_by_name(read, content, start, words):
    with pytest.raises(ProblemError, match=words):
        read(content, start)


def test_days_need_a_unit_of_time(read):
    with pytest.raises(ProblemError, match=r"need the problem to have a time\.unit"):
        read("date-and-clock.csv", START, {"sensors": {"conc": {}}})


def test_dates_beside_times_without_a_unit_need_only_keep_their_order(read):
    unitless = {"sensors": {"conc": {}}}
    assert read(beside("Date", "2026-03-02", "2026-03-02", "2026-04-01"), problem=unitless)[0] == CLEAN
    with pytest.raises(ProblemError, match='"Date" does not agree'):
        read(beside("Date", "2026-04-01", "2026-03-02", "2026-04-01"), problem=unitless)


def test_what_is_assumed_is_said(read):
    assert "day 1 is taken as the day of time 0" in read("day-and-time.csv")[1]
    assert "day 0 is taken" in read("day,time,conc\n0,2:00,NA\n1,2:00,1")[1]
    assert "1 of 4 readings are missing" in read("missing-in-long.csv")[1]
    assert "counted from midnight" in read("time,conc\n8:00 AM,1")[1]
    assert read("clean.csv")[1] == ""


def test_a_sensor_may_have_the_name_of_another_kind_of_column(read):
    names = ["T", "day", "rat", "gain", "value", "n"]
    data, _ = read(f"time,{','.join(names)}\n1,0,1,2,3,4,5", problem={"sensors": dict.fromkeys(names)})
    assert data == [{"time": 1, "sensor": name, "value": value} for value, name in enumerate(names)]


def test_a_schedule_follows_the_same_rules(saved):
    protocol = saved("Date,Time,Tube\n2026-03-02,10:00,a\n2026-03-03,10:00,b")
    assert oedengine.read_schedule(protocol, PROBLEM, start=START) == {"readings": [{"time": 2}, {"time": 26}]}
    with pytest.raises(ProblemError, match='"Group" tells'):
        oedengine.read_schedule(saved("Group,time\nA,1\nB,2"), PROBLEM)


def workbook(rows, merged=(), edit=lambda xml: xml):
    book, file, edited = Workbook(), io.BytesIO(), io.BytesIO()
    for row in rows:
        book.active.append(row)
    for cells in merged:
        book.active.merge_cells(cells)
    book.save(file)
    with zipfile.ZipFile(file) as before, zipfile.ZipFile(edited, "w") as after:
        for name in before.namelist():
            after.writestr(name, edit(before.read(name).decode()))
    return edited.getvalue()


def test_a_workbook_with_dates_clocks_and_merged_cells(read):
    rows = [["Study 7"], ["Date", "Time", "sensor", "value"], [None, None, None, "mg/L"]]
    rows += [[date(2026, 3, 2), time(10), "conc", 8.1], [None, "4:00 PM", None, 4.6]]
    rows += [[date(2026, 3, 3), time(10), None, 0.9]]
    merged = ["A1:D1", "A2:A3", "B2:B3", "C2:C3", "A4:A5", "C4:C6"]
    assert read(workbook(rows, merged), START)[0] == CLEAN
    # 26:00 in the format of a time of day.
    rows = [["time", "conc"], [time(2), 8.1], [time(8), 4.6], [datetime(1900, 1, 1, 2), 0.9, None, "ask Jo"]]
    assert read(workbook(rows))[0] == CLEAN
    with pytest.raises(ProblemError, match='line 3: "conc" is merged with the cell above'):
        read(workbook(rows, ["B2:B3"]))


def test_a_formula_counts_only_with_its_stored_value(read):
    rows = [
        ["time", "conc", "#check"],
        [2, 8.1, "=B2"],
        [8, "=2*2.3"],
        [26, 0.9],
        [30, '=""'],
        ["Total", "=SUM(B2:B4)"],
    ]

    def stored(value, recalculate="0"):
        def edit(xml):
            xml = re.sub(r'<c r="B5".*?</c>', '<c r="B5" t="str"><f>""</f><v></v></c>', xml)
            xml = xml.replace('fullCalcOnLoad="1"', f'fullCalcOnLoad="{recalculate}"')
            return re.sub(r"(2\*2\.3</f>)<v ?(/>|></v>)", rf"\1<v>{value}</v>", xml)

        return workbook(rows, edit=edit)

    assert read(stored(4.6))[0] == CLEAN
    assert read(stored(0))[0][1]["value"] == 0
    for content in (workbook(rows), stored(0, recalculate="1")):
        with pytest.raises(ProblemError, match="line 3: the formula in cell B3 has no stored value"):
            read(content)


def test_a_written_table_names_its_unit_and_its_encoding(saved):
    problem = PROBLEM | {"sensors": {"sérum": PROBLEM["sensors"]["conc"]}}
    result = oedengine.optimise(problem | {"parameters": {"k": {"guess": 0.1}}})
    written = csv_file(result)
    assert written.startswith(b"\xef\xbb\xbftime,")
    (row,) = csv.DictReader(io.StringIO(written.decode("utf-8-sig")))
    assert (float(row["time"]), row["sensor"], row["time_unit"]) == (result.plan.readings[0].time, "sérum", "h")
    (reading,) = oedengine.read_schedule(saved(written), {"time": {"unit": "min"}})["readings"]
    assert reading["time"] == pytest.approx(60 * float(row["time"]))
    result.plan.readings[0].sensor = "serum"
    assert csv_file(result).startswith(b"time,")


def test_the_command_takes_a_start_and_lists_what_it_passed_over(saved):
    def oed(*arguments):
        command = [*OED, arguments[0], SHEETS / "problem.yaml", *arguments[1:]]
        return subprocess.run(command, capture_output=True, text=True, env=environment())

    sheet = saved(table("day;time;Notes", "1;10:00;fasting", "1;16:00;", "2;10:00;"))
    checked = " ".join(oed("check", "--data", sheet, "--start", "8:00").stdout.split())
    assert 'the column "Notes" is passed over, as it holds remarks.' in checked
    ran = oed("run", "--task", "filter", "--data", sheet, "--start", "8:00", "--json")
    assert json.loads(ran.stdout)["problem"]["data"] == CLEAN
    assert re.fullmatch(r"note: .*day 1 is taken as the day of time 0\.\n", ran.stderr)
    refused = oed("check", "--start", START)
    assert (refused.returncode, refused.stderr[:15]) == (2, "error: --start:")


def test_the_service_and_the_client_take_a_start(service, saved):
    sheet = SHEETS / "date-and-clock.csv"
    body = {"name": sheet.name, "base64": base64.b64encode(sheet.read_bytes()).decode(), "problem": PROBLEM}
    assert service.http.post("/v1/tables/parse", json=body | {"start": START}).json()["data"] == CLEAN
    assert "holds dates" in service.http.post("/v1/tables/parse", json=body).json()["detail"]
    body = {"text": "time (min),Notes\n90,late", "problem": PROBLEM, "holds": "schedule"}
    parsed = service.http.post("/v1/tables/parse", json=body).json()
    assert (parsed["schedule"], parsed["warnings"][0]["code"]) == ({"readings": [{"time": 1.5}]}, "passed_over")

    problem = PROBLEM | {"parameters": {"k": {"guess": 0.1}}, "budget": 4}
    with service.client() as client:
        job = client.submit(problem, schedule=saved("time (min),sensor\n90,conc"))
        assert job.problem()["schedule"]["readings"][0]["time"] == 1.5
        assert job.replan(sheet, start=START).problem()["data"] == CLEAN


@pytest.mark.parametrize(
    ("cell", "outcome"),
    [("<0,2", {"below": 0.2}), ("BLQ", {"below": "limit"}), ("≥ 200", {"above": 200}), (">ULOQ", {"above": "limit"})],
)
def test_a_reading_beyond_a_limit_is_kept(read, cell, outcome):
    assert read(f"time;conc\n2;8,1\n48;{cell}")[0] == [CLEAN[0], {"time": 48, "sensor": "conc", **outcome}]


@pytest.mark.parametrize("name", ["blq.csv", "all-below.csv"])
def test_a_reading_beyond_a_limit_needs_a_sensor_that_has_one(read, name):
    with pytest.raises(ProblemError, match='needs a "lower_limit"'):
        oedengine.filter(PROBLEM | {"data": read(name)[0]})
