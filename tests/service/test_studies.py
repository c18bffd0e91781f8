"""Whole studies and predictions, through the client and the command."""

import json

import pytest

import oedengine
from tests.engine.study_tools import case
from tests.service.problems import assert_undisturbed, example, under_way
from tests.stack import eventually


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


def long_search(**solver):
    """Nine controls give it dozens of starts."""
    return case("batch-reactor", solver=solver)


def test_a_search_survives_a_kill_and_shares_its_starts(stack):
    problem, running = long_search(max_iterations=16), stack(workers=2, lease_seconds=2)
    running.wait_until_ready()
    with running.client() as client:
        # A new worker takes seconds to load its libraries, in which a search could end without it.
        for warming in [client.submit(long_search(max_iterations=1, seed=seed)) for seed in (1, 2)]:
            warming.result(120)
        job = client.submit(problem)
        under_way(job, after=1)
        owner = running.redis.hget(f"oed:job:{job.id}", "worker").decode()
        (name,) = [name for name in running.workers if running.pool_process(name).cmdline()[-1] == owner]
        eventually(lambda: running.metrics()["oed_shared_chunks_total"] > 0)
        running.kill(name)
        assert_undisturbed(job, problem)
        assert job.attempts == 2


def test_a_search_obeys_its_time_limit_and_a_cancel(client):
    found = client.submit(long_search(time_limit=0.3)).result(120)
    assert (found.stop_reason, found.robustness) == ("time_limit", {})
    assert found.certificate.starts < 16
    job = client.submit(long_search())
    under_way(job)
    job.cancel()
    eventually(lambda: job.refresh().status == "cancelled")
    assert job.iteration < 8
