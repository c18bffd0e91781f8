"""Tables of earlier subjects, and of protocols."""

import math

import pytest

import oedengine
from oedengine import ProblemError
from tests.engine.study_tools import LINE

TANK = {
    "time": {"end": 30, "unit": "h"},
    "controls": {"weight": 70, "size": 1, "feed": {"min": 0, "max": 1, "steps": 2}},
    "sensors": {"conc": {}},
}


def read(tmp_path, text, problem=TANK, reader=oedengine.read_earlier):
    (tmp_path / "runs.csv").write_text(text)
    return reader(tmp_path / "runs.csv", problem)


def test_earlier_subjects_come_from_a_table(tmp_path):
    text = (
        "ID;Weight;control.size;feed[0];feed[1];time (min);conc\n7;61,5;2;0;1;120;8,1\n;;;;;480;4,6\n9;80;;;;120;6,5\n"
    )
    first, second = read(tmp_path, text)
    assert first["controls"] == {"weight": 61.5, "size": 2, "feed": [0, 1]}
    assert first["readings"] == [
        {"time": 2, "sensor": "conc", "value": 8.1},
        {"time": 8, "sensor": "conc", "value": 4.6},
    ]
    assert second == {"controls": {"weight": 80}, "readings": [{"time": 2, "sensor": "conc", "value": 6.5}]}


def test_a_table_without_time_has_a_run_in_each_row(tmp_path):
    runs = read(tmp_path, "x,y\n-1,0.5\n-1,0.7\n1,3\n", LINE)
    assert [(run["controls"]["x"], run["readings"][0]["value"]) for run in runs] == [(-1, 0.5), (-1, 0.7), (1, 3)]
    design = read(tmp_path, "x,size\n-1,10\n1,30\n", LINE, oedengine.read_schedule)
    assert oedengine.evaluate(LINE, design).value == pytest.approx(-math.log(4 * 10 * 30))


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("subject,weight,time,conc\nA,60,1,2\nA,61,2,2\n", "differ from line 2"),
        ("subject,feed[1],time,conc\nA,1,1,2\n", "one for each step"),
        ("subject,time,conc\nA,1,2\nA,2,3\nTotal,3,5\n", "row of totals"),
        ("subject,size,time\nA,1.5,1\n", "whole number"),
        ("subject,height,time,conc\nA,1.7,1,2\n", 'unknown column "height"'),
    ],
)
def test_a_bad_table_of_subjects_is_named(tmp_path, text, words):
    with pytest.raises(ProblemError, match=words):
        read(tmp_path, text)
