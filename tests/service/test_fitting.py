"""`fit` and `verify`, through the client and the command."""

import csv
import json

import pytest

import oedengine
from oedclient import InvalidProblem
from oedengine.files.documents import read_document
from tests.service.problems import assert_undisturbed, pilot_jobs
from tests.stack import eventually

FIT, VERIFY = pilot_jobs()
LINE = {key: value for key, value in VERIFY.items() if key not in ("task", "runs")}
DESIGN = {"readings": [{"time": 0}, {"time": 4}]}


def test_a_worker_fits_and_verifies_as_the_library_does(client):
    for problem in (FIT, VERIFY):
        assert_undisturbed(client.submit(problem), problem)
    found = client.submit(LINE, "verify", DESIGN, runs=30, truth={"b": 3}).result()
    assert found.quantities == oedengine.verify(LINE, DESIGN, 30, {"b": 3}).quantities
    assert (client.validate(FIT).task, client.validate(LINE, "verify", DESIGN).task) == ("fit", "verify")
    with pytest.raises(InvalidProblem, match='only for the task "verify"'):
        client.submit(LINE, runs=30)


def test_a_verification_is_shared_and_survives_a_kill(stack):
    problem, running = pilot_jobs(runs=3000)[1] | {"schedule": DESIGN}, stack(workers=2, lease_seconds=2)
    running.wait_until_ready()
    with running.client() as client:
        for warming in [client.submit(LINE, "verify", DESIGN, runs=runs) for runs in (300, 301)]:
            warming.result(120)
        before, job = running.metrics()["oed_shared_chunks_total"], client.submit(problem)
        eventually(lambda: running.metrics()["oed_shared_chunks_total"] > before, 60)
        owner = running.redis.hget(f"oed:job:{job.id}", "worker").decode()
        running.kill(*(name for name in running.workers if running.pool_process(name).cmdline()[-1] == owner))
        assert job.result(120).quantities == oedengine.verify(LINE, DESIGN, 3000).quantities
        assert job.attempts == 2


def test_the_command_goes_from_a_sheet_to_a_verified_plan(oed, tmp_path):
    (tmp_path / "line.json").write_text(json.dumps(LINE | {"name": "<b>=1+1"}))
    (tmp_path / "pilot.csv").write_text("subject,time,y\nA,0,1.5\nA,4,13.5\nB,2,7.5\n")
    fitting = ("run", "line.json", "--task", "fit", "--earlier", "pilot.csv")
    assert "Fitted 2 unknowns to 3 readings of 2 runs" in oed(*fitting, "--save", "new.yaml", "--csv", "fit.csv").stdout
    saved = read_document(tmp_path / "new.yaml")
    assert [own["guess"] for own in saved["parameters"].values()] == pytest.approx([1.5, 3], abs=1e-4)
    with (tmp_path / "fit.csv").open() as table:
        assert [float(row["fitted"]) for row in csv.DictReader(table)] == pytest.approx([1.5, 13.5, 7.5], abs=1e-3)
    oed("run", "new.yaml", "--csv", "plan.csv")
    verifying = ("run", "new.yaml", "--task", "verify", "--schedule", "plan.csv", "--runs", "200")
    assert (
        "delivers what it promises under this" in oed(*verifying, "--truth", "a=0,b=1/2", "--report", "r.html").stdout
    )
    assert "<b>=1+1" not in (tmp_path / "r.html").read_text()
    for arguments, words in (
        ((*verifying, "--save", "x.yaml"), "needs --task fit"),
        ((*verifying, "--truth", "a"), "k=0.2"),
    ):
        assert words in oed(*arguments).stderr
