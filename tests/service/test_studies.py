"""Whole studies and predictions, through the client and the command."""

import json

import pytest

import oedengine
from tests.service.problems import assert_undisturbed, example


def test_a_worker_designs_a_study_as_the_library_does(client):
    problem = example("warfarin", budget=4, solver={"max_iterations": 3})
    job = client.submit(problem)
    assert_undisturbed(job, problem)
    plan, times = job.result().plan, job.description().times
    assert [len(iterate.weights[0]) for iterate in job.iterates()][-1] == len(times)
    assert client.submit(problem, "evaluate", plan).result().value == pytest.approx(plan.value)


def test_a_worker_predicts(client):
    problem, design = example("warfarin"), {"controls": {"dose": 20}}
    found = client.submit(problem, "predict", design, times=[2, 1], of="body / V").result()
    assert found.values == oedengine.predict(problem, design, [2, 1], "body / V").values
    assert client.validate(problem, "predict").objective is None


def test_the_command_reads_earlier_runs_and_writes_protocols(oed, tmp_path):
    (tmp_path / "pilot.csv").write_text("subject,dose,time,plasma\nA,50,2,5.1\nA,,24,3.9\nB,70,6,8.0\n")
    (tmp_path / "design.csv").write_text("size,dose,time\n" + "".join(f"32,70,{time}\n" for time in (1, 6, 24, 120)))
    scored = ("run", "warfarin", "--task", "evaluate", "--json", "--schedule")
    alone = json.loads(oed(*scored, "design.csv", "--csv", "again.csv").stdout)
    both = json.loads(oed(*scored, "again.csv", "--earlier", "pilot.csv").stdout)
    assert [run["controls"]["dose"] for run in both["problem"]["earlier"]] == [50, 70]
    assert both["protocols"][0]["readings"] == alone["protocols"][0]["readings"]
    assert both["value"] < alone["value"]
