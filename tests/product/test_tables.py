"""Schedules and data in CSV and XLSX."""

import csv
import io
import json
import re
from datetime import date, time, timedelta

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import oedengine
from oedengine import ProblemError
from oedengine.files.cells import guard, unguard


def read_data(path, unit=None):
    return oedengine.read_data(path, {"time": {"unit": unit}})


def read_schedule(path, unit=None):
    return oedengine.read_schedule(path, {"time": {"unit": unit}})


READINGS = [
    {"time": -0.5, "sensor": "sérum", "count": 1},
    {"time": 1.125, "sensor": "on", "count": 2},
    {"time": 1500.25, "sensor": "on", "count": 1},
]
CLEAN = "time,sensor,count\n-0.5,sérum,1\n1.125,on,2\n1500.25,on,1\n"
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
SAVED = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "excel's unicode text": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "european excel": EUROPEAN.replace("\n", "\r\n").encode("cp1252"),
    "semicolons with points": CLEAN.replace(",", ";"),
    "tabs with decimal commas": EUROPEAN.replace(";", "\t"),
    "quoted decimal commas": re.sub(r"[^;\n]+", r'"\g<0>"', EUROPEAN).replace(";", ","),
    "separator line": "sep=;\n" + EUROPEAN,
    "thousands commas": CLEAN.replace("1500.25", '"1,500.25"'),
    "thousands points": EUROPEAN.replace("1500", "1.500"),
    "letter case and spaces": CLEAN.replace("time,sensor,count", " Time (h), SENSOR ,Count"),
    "titles": "Time\nStudy 7, site B; draft\n# saved today\n\n" + CLEAN,
    "empty rows": CLEAN.replace("\n", "\n,,\n\n"),
    "typographic minus": CLEAN.replace("-", "−"),
    "units row and totals": CLEAN.replace("count\n", "count\nh,-,-\n") + "Total,,4\n",
    "remarks": CLEAN.replace("\n", ",fasting\n").replace("count,fasting", "count,Remarks"),
    "row numbers": ",time,sensor,count\n0,-0.5,sérum,1\n1,1.125,on,2\n2,1500.25,on,1\n",
    "minutes": "count,sensor,time_min\n1,sérum,-30\n2,on,67.5\n1,on,90015\n",
    "clock times": "time,sensor,count\n-0:30,sérum,1\n1:07:30,on,2\n90015 min,on,1\n",
}


@pytest.mark.parametrize("way", SAVED)
def test_every_way_of_saving_gives_the_clean_schedule(saved, way):
    for name in ("plan.CSV", "plan.txt"):
        assert read_schedule(saved(SAVED[way], name), "h") == {"readings": READINGS}


def test_a_workbook_with_notes_a_title_and_an_offset(saved):
    rows = [[None, "Study 7"], [], [None, "TIME", "Sensor", "count"], [None, "−0,5", "sérum", 1], []]
    rows += [[None, time(1, 7, 30), "on", "2"], [None, timedelta(hours=1500.25), "on ", 1]]
    book = saved({"Notes": [["Ask the laboratory"]], "Plan": rows}, "plan.xlsx")
    assert read_schedule(book, "hours") == {"readings": READINGS}


def test_weights_fill_a_grid(saved):
    table = saved("time;sensor;weight\n2;b;25%\n0;a;0,5\n2;a;0,25\n")
    assert read_schedule(table) == {
        "times": [0, 2],
        "channels": ["b", "a"],
        "weights": [[0, 0.25], [0.5, 0.25]],
    }


def test_bare_times_and_sites(saved):
    assert read_schedule(saved("1\n2.5\n")) == {"readings": [{"time": 1}, {"time": 2.5}]}
    assert read_schedule(saved("t,X,site.depth\n1,2,3")) == {"readings": [{"time": 1, "site": {"x": 2, "depth": 3}}]}


def test_schedules_in_documents(saved):
    plan, weights = {"readings": [{"time": 1}]}, {"weights": [[1]]}
    assert read_schedule(saved("density: exp(-t)", "s.yaml")) == {"density": "exp(-t)"}
    assert read_schedule(saved("[1]", "s.json")) == plan
    assert read_schedule(saved("uniform\n", "s.txt")) == "uniform"
    assert read_schedule(saved(json.dumps({"schedule": weights, "plan": plan}), "result.json")) == plan
    assert read_schedule(saved(json.dumps({"schedule": weights, "plan": None}), "result.json")) == weights


def test_data_long_wide_and_in_documents(saved):
    data = [
        {"time": 1, "sensor": "prey", "value": -0.5},
        {"time": 1, "sensor": "fox", "value": 2},
        {"time": 2, "sensor": "fox", "value": 3},
    ]
    assert read_data(saved("Time;Sensor;Value (kg)\n1;prey;−0,5\n1;fox;2\n2;fox;3")) == data
    assert read_data(saved("day,prey,fox,remark\n1,-0.5,2,rain\n2,,3,\n"), "d") == data
    assert (
        read_data(saved({"Data": [["time", "sensor", "value"], *(list(d.values()) for d in data)]}, "d.xlsx")) == data
    )
    assert read_data(saved(json.dumps({"data": data}), "d.json")) == data
    assert read_data(saved("time,value 2,value 1\n1,20,10")) == [{"time": 1, "value": [10, 20]}]


@pytest.mark.parametrize(
    ("read", "text", "line", "cause"),
    [
        (read_schedule, "time\tcount\n2\t1\n1,250\t1", 3, "could be 1.250 or 1250"),
        (read_schedule, "time;count\n0,5;1\n1.250;1", 3, "could be 1.250 or 1250"),
        (read_schedule, "time,count\n0,5,1", 2, "more cells than the header"),
        (read_schedule, "Title\ntime,count,Time\n1,1,1", 2, "the time is given twice"),
        (read_schedule, "time,cuont\n1,2", 1, 'did you mean "count"?'),
        (read_schedule, "time,vials\n1,2", 1, 'unknown column "vials"'),
        (read_schedule, "time,count,weight\n1,1,1", 1, "not both"),
        (read_schedule, "time,weight\n1,1\n\n1,2", 4, "given twice"),
        (read_schedule, "time,count\n1,-1", 2, "must not be negative"),
        (read_schedule, "time,count\n1,1\n#REF!,1", 3, 'not "#REF!"'),
        (read_schedule, "time,count\n1e999,1", 2, "must be a number"),
        (read_schedule, "time\n1:30", 2, "ambiguous"),
        (read_schedule, "time (months)\n1", 2, "cannot be converted"),
        (read_schedule, 'time,sensor\n1,"a\n2,b\n3,c', 2, "never closes"),
        (read_schedule, "\n1,2\n3,4", 2, "no header"),
        (read_schedule, "time,count\n", 1, "no rows"),
        (read_data, "time,value\n1,2\n,3", 3, '"time" is empty'),
        (read_data, "time,value\n1,NaN", 1, "every reading in the table is missing"),
        (read_data, "time,value\n1,inf", 2, "must be a number"),
        (read_data, "time,value\n1,<low", 2, "must be a number"),
        (read_data, "time,sensor\n1,a", 1, 'need a column "value"'),
        (read_data, "time,a,a\n1,2,3", 1, "given twice"),
        (read_data, "time,a,b\n1,2,3\n2,3,oops", 3, "must be a number"),
        (read_data, "time,count,value\n1,3,0.5", 2, "its own row"),
    ],
)
def test_a_fault_names_its_line_and_cause(saved, read, text, line, cause):
    with pytest.raises(ProblemError) as caught:
        read(saved(text), "min")
    (fault,) = caught.value.errors
    assert fault.path.endswith(f"table.csv, line {line}")
    assert cause in fault.message


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ({"A": [["time"], [1]], "B": [["time"], [2]]}, '"A" and "B" each hold a table'),
        ({"A": [["time"], [1], [date(2024, 1, 2)]]}, 'sheet "A", line 2: "time" must be a date'),
        ({"A": [["time", "count"], ["=1+1", 1]]}, "line 2: the formula in cell A2 has no stored value"),
        (b"PK\x03\x04 cut short", "not a readable .xlsx"),
        (b"\xd0\xcf\x11\xe0", "old .xls format"),
    ],
)
def test_workbooks_that_cannot_be_used(saved, content, cause):
    with pytest.raises(ProblemError, match=cause):
        read_schedule(saved(content, "plan.xlsx"))


@settings(max_examples=300, derandomize=True, deadline=None)
@given(st.text("=+-@'\",;\t\n a", max_size=8))
def test_guarded_text_is_no_formula_under_any_separator_and_reads_back(name):
    text = io.StringIO()
    csv.writer(text).writerow([1, guard(name), 1])
    for separator in ",;\t":
        cells = [cell for row in csv.reader(io.StringIO(text.getvalue()), delimiter=separator) for cell in row]
        assert not any(cell.lstrip().startswith(tuple("=+-@")) for cell in cells)
    assert unguard(guard(name)) == name


def test_a_fraction_is_a_number_but_a_date_is_not(saved):
    assert [own["time"] for own in read_schedule(saved("time,count\n-3 / 2,1\n1/7,2\n"))["readings"]] == [-1.5, 1 / 7]
    assert [own["value"] for own in read_data(saved("time,value\n1,1/8\n2,1/2000\n"))] == [0.125, 0.0005]
    for cell in ("01/07", "3/2026", "1/0"):
        with pytest.raises(ProblemError):
            read_schedule(saved(f"time,count\n{cell},2\n"))
