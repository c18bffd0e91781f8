"""A result as words, as a table, as a figure and as a report."""

import csv
import io
import json
import re
import subprocess
import sys
from functools import cache

import pytest
from playwright.sync_api import expect

import oedengine
from oedengine import examples
from oedengine.export import result_csv
from oedengine.files.documents import read_document
from oedengine.plots import paper
from oedengine.reports.plots.panels import panels_of
from oedengine.reports.plots.schedules import bars
from oedengine.reports.summary import summarise_description
from oedengine.reports.wording.terms import Clock, estimate
from tests.product.chromium import PHONE, drawn, fits

UNKNOWN = {"distribution": "normal", "mean": 0, "sd": 1}
NAME = '=1+1;@a </script><a href="x">$x$</a>'
LINE = {
    "name": "</title><h1>A line\x1b[2J\u202e",
    "time": {"end": 10, "points": 11, "unit": "<i>s</i>"},
    "parameters": {"a": UNKNOWN, "b": UNKNOWN},
    "sensors": {NAME: {"observes": "a + b * t", "noise": {"sd": 0.5}}},
    "budget": 4,
    "objective": {"kind": "logdet"},
}


def plate(sites, **more):
    field = {"observes": "a * exp(-t) + b * " + " * ".join(sites), "noise": {"sd": 1}, "sites": sites, **more}
    return LINE | {"sensors": {"probe": field}, "budget": 2}


ROD = {"x": [0, 0.5, 1, 2]}
MAKERS = {
    "plan": lambda: oedengine.optimise(LINE, compare_with={"readings": [{"time": t} for t in (2, 4, 6, 8)]}),
    "schedule": lambda: oedengine.optimise(LINE | {"plan": False}),
    "reach": lambda: oedengine.optimise(LINE | {"plan": False, "budget": {"reach": -9}}),
    "guesses": lambda: oedengine.optimise(examples.path("compartment")),
    "one time": lambda: oedengine.optimise(examples.path("two-sensors")),
    "rod": lambda: oedengine.optimise(plate(ROD)),
    "plate": lambda: oedengine.optimise(plate({**ROD, "y": [1, 0, 1, 0.25]}, permanent=True, max_rate=1)),
    "evaluate": lambda: oedengine.evaluate(LINE, "uniform"),
    "simulate": lambda: oedengine.simulate(LINE, "uniform", seed=1),
    "filter": lambda: oedengine.filter(LINE | {"data": [{"time": 1, "value": 0.3}]}),
}


@cache
def result(kind):
    return MAKERS[kind]()


def said(outcome):
    return " ".join(repr(outcome).split())


def test_a_plan_in_hours_is_told_as_a_clock():
    told = said(result("guesses"))
    # 0.2288, 1.3886 and 18.417 h (Atkinson, Chaloner, Herzberg and Juritz, 1993)
    assert "Take 3 readings of blood, at 0:14, 1:23 and 18:25 (h:mm)." in told
    assert f"a unbounded {result('guesses').plan.precision['a'].after:.3g}" in told
    assert f"to do as well: {result('guesses').plan.even.budget_multiple:.3g} times the budget" in told
    assert "replicates" not in told


@pytest.mark.parametrize("more", [{}, {"groups": {"all": {"size": 2}}}])
def test_a_reading_at_a_dose_says_which_comes_first(more):
    problem = {
        "time": {"end": 30, "unit": "h"},
        "parameters": {"k": {"guess": 0.3}, "V": {"guess": 10}},
        "states": {"a": {"initial": 0, "drift": "-k * a"}},
        "inputs": [{"state": "a", "amount": 100, "time": 0, "every": 12, "repeat": 3}],
        "sensors": {"y": {"observes": "a / V", "noise": {"relative_sd": 0.1}, "windows": [[0, 12]]}},
        "budget": 2,
    }
    result = oedengine.optimise(problem | more)
    assert [reading.side for reading in result.plan.readings] == ["after", "before"]
    assert "at just after 0:00 and just before 12:00" in " ".join(str(result).split())


def test_replicates_are_explained_and_the_comparison_is_told():
    told = said(result("plan"))
    assert re.search(r"are replicates.*plan\.min_gap.*plan\.replicates", told)
    assert f"The plan beats your schedule by {result('plan').comparison.advantage:.6g}." in told


def test_a_target_is_told_as_reached_or_not():
    problem = read_document(examples.path("two-sensors"))
    # n fine readings leave a variance of 1 / (1 + 4n).
    assert "reaches the target of 0.1 is 3." in said(oedengine.optimise(problem | {"budget": {"reach": 0.1}}))
    for sensor in problem["sensors"].values():
        sensor["max_readings"] = 1
    assert "No budget reaches the target of 0.1" in said(oedengine.optimise(problem | {"budget": {"reach": 0.1}}))


def test_a_schedule_is_told_by_its_bursts():
    assert re.search(r"0\.00 .* \d\d\.\d% 0\.00 only 10\.00 .* 10\.00 only", said(result("schedule")))
    limited = {"probe": LINE["sensors"][NAME] | {"max_rate": 1}}
    told = said(oedengine.optimise(LINE | {"sensors": limited, "plan": False, "objective": {"of": "b"}, "budget": 3}))
    assert re.search(r"0\.00 to \d\.00 .* \d\.00 to 10\.00", told)


def test_an_unfinished_search_says_so():
    stopped = oedengine.optimise(LINE | {"plan": False, "solver": {"max_iterations": 0}})
    assert "did not converge. It reached solver.max_iterations" in said(stopped)


def test_times_that_differ_are_written_differently():
    close = result("guesses").model_copy(deep=True)
    close.plan.readings[1].time = close.plan.readings[0].time + 5 / 3600
    for close.time_unit in ("h", "day"):
        assert len({Clock(close)(reading.time) for reading in close.plan.readings}) == 3
    assert Clock(result("guesses"))(1.9999) == "2:00"
    assert Clock(result("guesses"))(-0.5) == "-0:30"


def test_an_estimate_keeps_the_digits_that_its_error_supports():
    assert estimate(0.768312, 0.00213) == "0.7683 ± 0.0021"
    assert estimate(1.23456e-12, 2.1e-15) == "1.2346e-12 ± 2.1e-15"


def test_a_description_names_the_unknowns_the_method_and_the_size():
    told = summarise_description(oedengine.check(LINE))
    assert re.search(r"Unknowns +a and b\n.*11 candidates from 0 to 10.*Method +kalman", told, re.DOTALL)
    assert told.replace("\n", "").isprintable()


@pytest.mark.parametrize("kind", ["plan", "schedule", "reach", "guesses", "rod", "plate", "evaluate"])
def test_the_table_reads_back_and_scores_the_same(kind, tmp_path):
    outcome = result(kind)
    (tmp_path / "plan.csv").write_text(result_csv(outcome), "utf-8")
    value = (getattr(outcome, "plan", None) or outcome).value
    assert oedengine.evaluate(outcome.problem, tmp_path / "plan.csv").value == pytest.approx(value, rel=1e-9)


def test_the_table_of_paths():
    rows = list(csv.DictReader(io.StringIO(result_csv(result("simulate")))))
    assert [float(row["mean.b"]) for row in rows] == result("simulate").mean["b"]


@pytest.mark.parametrize("kind", MAKERS)
def test_every_result_is_told_tabled_and_plotted(kind):
    outcome = result(kind)
    assert repr(outcome).replace("\n", "").isprintable()
    assert not re.search(r"(?m)(^|[,;])\"?[=@]", result_csv(outcome))
    in_report = re.findall(r'<script type="application/json">(.*?)</script>', outcome.report())
    traces = [trace for figure in in_report for trace in json.loads(figure)["data"]]
    plotted = outcome.plot().data  # Plotly checks every property here
    assert [list(trace.y) for trace in plotted] == [trace["y"] for trace in traces] != []


def test_the_figures_hold_the_results_numbers():
    outcome = result("guesses")
    when, why, convergence = panels_of(outcome)
    named = {trace["name"]: trace for trace in when.traces}
    assert sum(named["Schedule"]["y"]) == pytest.approx(1, abs=1e-3)
    assert named["Plan, with windows"]["x"] == [reading.time for reading in outcome.plan.readings]
    assert named["Model"]["y"] == outcome.predicted["blood"].median
    gain, level = why.traces[:2]
    assert max(gain["y"]) / level["y"][0] - 1 == pytest.approx(outcome.certificate.relative_gap, abs=1e-9)
    assert convergence.traces[0]["y"] == [step.value for step in outcome.history]


def test_sites_and_their_map():
    outcome = result("rod")
    sites, timetable = panels_of(outcome)[:2]
    assert set(sites.traces[-1]["x"]) == {reading.site["x"] for reading in outcome.plan.readings}
    assert timetable.traces[0]["y"] == ROD["x"]
    assert timetable.traces[0]["z"][3] == pytest.approx(outcome.schedule.weights[3], abs=1e-7)
    assert "Install 2 devices" in said(result("plate"))


def test_a_burst_among_very_many_times_is_still_drawn():
    weights = [0.0] * 100_000
    weights[54_321] = 1
    trace = bars(list(range(100_000)), weights, "", "#000000")
    assert (trace["x"], trace["y"]) == ([pytest.approx(54_321, abs=100)], [1])


def test_words_tables_and_reports_need_no_numerics(tmp_path):
    (tmp_path / "result.json").write_text(result("plan").model_dump_json(), "utf-8")
    script = """import sys, oedengine
result = oedengine.parse_result(open(sys.argv[1], "rb").read())
repr(result), oedengine.Problem.load(oedengine.examples.path("logistic"))
assert not {"yaml", "openpyxl"} & set(sys.modules)
result.report()
assert not {"numba", "scipy", "plotly"} & set(sys.modules)"""
    subprocess.run([sys.executable, "-c", script, tmp_path / "result.json"], check=True)


def test_the_report_is_whole_offline_and_names_stay_text(visit, tmp_path):
    warning = {"code": "test", "message": "<b>careful</b>"}
    outcome = oedengine.parse_result(result("plan").model_dump() | {"warnings": [warning]})
    (tmp_path / "report.html").write_text(outcome.report(), "utf-8")
    page = visit((tmp_path / "report.html").as_uri(), PHONE)
    drawn(page)
    expect(page.locator("h1 + .answer")).to_contain_text(f"Take 4 readings of {NAME}")
    titles = ["Plan", f"When to read {NAME}", "Why these times", "Convergence", "Precision", "What it buys"]
    expect(page.locator("h2")).to_contain_text([*titles, "Score", "Warnings", "To repeat this run"])
    expect(page.locator(".legendtext", has_text=NAME)).to_have_count(1)
    expect(page.locator(".xtitle").first).to_have_text("Time (<i>s</i>)")
    assert page.locator("main :is(a[href], a[*|href], b, i, h1)").count() == 1
    assert fits(page)

    for name, text in zip(("problem", "schedule"), page.locator("pre").all_text_contents(), strict=True):
        (tmp_path / f"{name}.yaml").write_text(text, "utf-8")
    assert oedengine.evaluate(LINE, tmp_path / "schedule.yaml").value == pytest.approx(outcome.comparison.baseline)
    assert oedengine.Problem.load(tmp_path / "problem.yaml") == oedengine.Problem.model_validate(LINE)


def test_the_papers_figures_show_its_findings(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["paper", str(tmp_path / "figures")])
    paper.main()
    with open(capsys.readouterr().out.strip(), encoding="utf-8") as page:
        found = re.findall(r'<h2>([^<]*)</h2><div class="plot".*?json">(.*?)</script>', page.read())
    figures = {}
    for title, figure in found:
        figures.setdefault(title, []).append(json.loads(figure)["data"])

    _, (bells,), (descent,) = figures["Expected information"]
    assert bells["y"] == pytest.approx([0.1893, 0.6032, 0.7051, 0.4670], abs=0.02)  # sampled
    assert len(descent["y"]) == 16
    assert descent["y"][-1] > descent["y"][0] + 0.1
    last = figures["Schedule ξ(t)"][-1][-1]
    assert 2.5 < max(zip(last["y"], last["x"], strict=True))[1] < 3.7
    assert [len(traces) for traces in figures["Observations Z(t)"]] == [2, 4, 16]
    ((utility,),) = figures["Utility, which is minimised"]
    assert (utility["y"][0], utility["y"][-1]) == pytest.approx((8.122181, 7.037937), rel=5e-3)
    assert {"x1 under the uniform schedule", "x2 under the optimised schedule"} <= figures.keys()
