"""Data sets in NONMEM's layout, as earlier runs. What they mean is checked against closed forms."""

import re
from math import exp
from pathlib import Path

import pytest

import oedengine
from oedengine import ProblemError

SAMPLE = (Path(__file__).parent / "sheets" / "nonmem.csv").read_text()
K = 0.1
BOLUS = {
    "time": {"end": 48, "unit": "h"},
    "parameters": {"k": {"guess": K}},
    "states": {"body": {"initial": 0, "drift": "-k * body"}},
    "sensors": {"conc": {"observes": "body", "noise": {"sd": 0.3, "lower_limit": 0.2}}},
}
ORAL = BOLUS | {
    "controls": {"dose": 100, "WT": 70},
    "parameters": {"k": {"guess": K}, "F": 0.5, "lag": 1},
    "states": {"gut": {"initial": 0, "drift": "-gut"}, "body": {"initial": 0, "drift": "gut - k * body"}},
    "inputs": [{"state": "gut", "amount": "F * dose", "time": "lag"}],
    "definitions": {"level": "body * 70 / WT"},
    "sensors": {"conc": {"observes": "level", "noise": {"sd": 0.3}}, "left": {"observes": "gut", "noise": {"sd": 1}}},
}


@pytest.fixture
def read(tmp_path):
    def runs(text, problem=BOLUS):
        (path := tmp_path / "set.csv").write_text(text if "\n" in text else text.replace(" / ", "\n"))
        notices = []
        found = oedengine.read_earlier(path, problem, on_notice=notices.append)
        assert found == oedengine.read_earlier(path, oedengine.Problem(**problem))
        return found, " ".join(notice.message for notice in notices)

    return runs


def predicted(problem, runs):
    return [value for run in oedengine.predict(problem | {"earlier": runs}).earlier for value in run]


def oral(amount, since):
    return amount * (exp(-K * since) - exp(-since)) / (1 - K)


@pytest.mark.parametrize(
    "text",
    [
        SAMPLE,
        SAMPLE.replace(",", " "),
        "#" + SAMPLE.replace(",", "   "),
        SAMPLE.replace(",", ";")
        .replace("8.1", "8,1")
        .replace("4.6", "4,6")
        .replace("5.8", "5,8")
        .replace("1.7", "1,7"),
        SAMPLE.lower().replace(",.,", ",NA,").replace("\n", "\r\n"),
        SAMPLE.replace(",.,", ",0,"),
        "C," + SAMPLE.strip().replace("\n", "\n.,") + "\nC,2,30,.,99,0,0\n",
        "\n".join(line.rsplit(",", 2)[0] for line in SAMPLE.splitlines()),
    ],
)
def test_the_sample_however_it_is_saved(read, text):
    runs, told = read(text)
    assert [run["inputs"] for run in runs] == [[{"state": "body", "amount": dose, "time": 0}] for dose in (10, 20)]
    found = [[(own["time"], own["value"]) for own in run["readings"]] for run in runs]
    assert found == [[(2, 8.1), (8, 4.6)], [(2, 15.8), (26, 1.7)]]
    assert "1 of 5 readings are missing" in told


def test_infusions_repeats_and_a_steady_state(read):
    text = "ID,TIME,AMT,RATE,ADDL,II,SS,DV / 1,0,10,5,.,.,.,. / 1,5,.,.,.,.,.,7 / 2,0,10,.,2,12,.,. / 2,30,.,.,.,.,.,7"
    runs, _ = read(text + " / 3,0,10,.,.,12,1,. / 3,20,.,.,.,.,.,2")
    wanted = [
        5 / K * (1 - exp(-2 * K)) * exp(-3 * K),
        sum(10 * exp(-K * t) for t in (30, 18, 6)),
        10 * exp(-20 * K) / (1 - exp(-12 * K)),
    ]
    assert predicted(BOLUS, runs) == pytest.approx(wanted, rel=1e-6)


def test_times_in_minutes_carry_over_to_rates_and_intervals(read):
    runs, _ = read("ID,TIME (min),AMT,RATE,ADDL,II,DV / 1,0,10,0.5,1,120,. / 1,180,.,.,.,.,7")
    assert runs[0]["inputs"] == [{"state": "body", "amount": 10, "time": 0, "duration": 1 / 3, "every": 2, "repeat": 2}]


@pytest.mark.parametrize("before", [False, True])
def test_the_order_of_the_rows_tells_a_trough_from_a_peak(read, before):
    problem = BOLUS | {"sensors": {"conc": BOLUS["sensors"]["conc"] | {"before_inputs": before}}}
    runs, told = read(
        "ID,TIME,AMT,ADDL,II,DV / 1,0,10,1,6,. / 1,6,.,.,.,5 / 1,12,.,.,.,9 / 1,12,10,.,.,. / 1,12,.,.,.,19", problem
    )
    trough = 10 * exp(-12 * K) + 10 * exp(-6 * K)
    assert predicted(problem, runs) == pytest.approx([10 * exp(-6 * K), trough, trough + 10], rel=1e-4)
    assert "moved a moment" in told


def test_the_problems_scale_lag_covariates_and_sensors_hold(read):
    text = "ID,TIME,AMT,CMT,DV,WT,AGE,TAD / 1,0,40,1,.,35,60,0 / 1,3,.,1,2,35,60,3"
    text += " / 1,10,80,1,.,.,60,0 / 1,14,.,2,60,.,60,4"
    runs, told = read(text, ORAL)
    assert [own["sensor"] for own in runs[0]["readings"]] == ["left", "conc"]
    assert predicted(ORAL, runs) == pytest.approx([20 * exp(-2), 2 * (oral(20, 13) + oral(40, 3))], rel=1e-6)
    assert re.search('"AGE" describes the subjects.*"TAD" is passed over', told)


def test_a_dose_that_is_an_initial_state_is_not_given_twice(read):
    problem = BOLUS | {"controls": {"dose": 70}, "states": {"body": {"initial": "dose / 2", "drift": "-k * body"}}}
    runs, _ = read("ID,TIME,AMT,ADDL,II,DV / 1,0,10,1,4,. / 1,5,.,.,.,7 / 2,5,.,.,.,0.3", problem)
    assert predicted(problem, runs) == pytest.approx([5 * exp(-5 * K) + 5 * exp(-K), 0], rel=1e-6)


def test_limits(read):
    runs, _ = read(
        "ID,TIME,AMT,DV,CENS,BLQ / 1,0,10,.,0,0 / 1,1,.,9,-1,0 / 1,40,.,0.2,1,0 / 1,44,.,.,0,1 / 1,48,.,<0.3,0,0"
    )
    beyond = [{key: own[key] for key in ("below", "above") if key in own} for own in runs[0]["readings"]]
    assert beyond == [{"above": 9}, {"below": 0.2}, {"below": "limit"}, {"below": 0.3}]


@pytest.mark.parametrize(
    ("text", "problem", "words"),
    [
        ("TIME,AMT,DV / 0,10,. / 1,.,2", BOLUS, 'needs the column "ID"'),
        ("ID,TIME,AMT,DV / 1,0,10,. / 2,0,10,. / 1,2,.,3", BOLUS, 'line 4: the ID "1" comes again'),
        ("ID,TIME,AMT,DV / 1,3,10,. / 1,2,.,3", BOLUS, "line 3: the time goes back"),
        ("ID,TIME,AMT,DV,EVID / 1,0,10,.,1 / 1,2,10,.,4", BOLUS, "starts the subject afresh"),
        ("ID,TIME,AMT,DV,EVID / 1,0,10,3,0", BOLUS, "says that this is none"),
        ("ID,TIME,AMT,DV,CMT / 1,0,10,.,2 / 1,2,.,3,1", BOLUS, 'CMT "2" names no state'),
        ("ID,TIME,AMT,DV,CMT / 1,0,10,.,1 / 1,2,.,3,1 / 1,2,.,3,2", BOLUS, 'several values of "CMT"'),
        ("ID,TIME,AMT,DV,ADDL / 1,0,10,.,3 / 1,2,.,3,.", BOLUS, 'need "II"'),
        ("ID,TIME,AMT,DV,RATE / 1,0,10,.,-2 / 1,2,.,3,.", BOLUS, "duration is a parameter"),
        ("ID,TIME,AMT,DV,SS,II / 1,5,10,.,1,12 / 1,7,.,3,.,.", BOLUS, "first dose at the start"),
        ("ID,TIME,AMT,DV,CENS,LIMIT / 1,0,10,.,0,. / 1,2,.,3,1,1", BOLUS, "between two limits"),
        ("ID,TIME,AMT,DV,FED / 1,0,10,.,0 / 1,2,.,3,1", BOLUS, 'unknown column "FED"'),
        ("ID,TIME,AMT,DV / 1,0,10,. / 1,2,.,3", ORAL, 'add a column "DVID"'),
        ("ID,TIME,AMT,DV,DVID,WT / 1,0,10,.,.,60 / 1,2,.,3,1,61", ORAL, '"WT" changes within one ID'),
        ("ID,TIME,AMT,DV,DVID,DOSE / 1,0,10,.,.,4 / 1,2,.,3,1,4", ORAL, 'differs from "AMT"'),
        (
            "ID,TIME,AMT,DV / 1,0,10,. / 1,2,.,3",
            BOLUS | {"inputs": [{"state": "body", "amount": "9 * k", "time": 0}]},
            "no one place",
        ),
    ],
)
def test_what_cannot_be_read_is_named(read, text, problem, words):
    with pytest.raises(ProblemError, match=words):
        read(text, problem)
