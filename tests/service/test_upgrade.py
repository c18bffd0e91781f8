"""What another version stored must open whole. Release 0.1.0 wrote stored-0.1.0; never write those files again."""

import json
from pathlib import Path

import pytest

import oedengine
from oedengine import Experiment, parse_result
from tests.service.problems import assert_undisturbed, lasting, numbers, tiny, under_way, undisturbed
from tests.stack import Stack, eventually
from worker.engine import ENGINE, _digest

STORED = Path(__file__).parent / "stored-0.1.0"
# What the release gave for plan.csv.
PLANNED = 1.591731240440896


@pytest.fixture(scope="module")
def shared(tmp_path_factory):
    with Stack(tmp_path_factory.mktemp("upgrade"), lease_seconds=2) as stack:
        yield stack


@pytest.fixture
def stack(shared):
    shared.redis.flushall()
    return shared


def restore(stack, name):
    """Replays a store, and returns its documents by key."""
    commands = [json.loads(line) for line in (STORED / name).read_text(encoding="utf-8").splitlines()]
    with stack.redis.pipeline() as atomically:
        for command in commands:
            atomically.execute_command(*command)
        atomically.execute()
    return {command[1]: json.loads(command[2]) for command in commands if command[0] == "SET"}


def assert_started_again(job):
    """It ends as a new job would, and says why."""
    result = numbers(job.result(timeout=120))
    assert result["warnings"].pop()["code"] == "started_again"
    assert (numbers(list(job.iterates())), result) == undisturbed(job.problem())


def contains(whole, part):
    """Whether a document has kept all that another held. It may have gained fields."""
    if isinstance(part, dict):
        return all(key in whole and contains(whole[key], item) for key, item in part.items())
    if isinstance(part, list):
        return len(whole) == len(part) and all(map(contains, whole, part))
    return whole == part


def test_the_jobs_of_the_release_open_whole_and_the_unfinished_end(stack):
    documents = restore(stack, "jobs.jsonl")
    with stack.client() as client:
        jobs = {job.name: job for job in client.jobs()}
        for name in ("optimised", "evaluated", "simulated", "filtered"):
            job = jobs[name]
            for part, opened in (("result", job.result()), ("description", job.description())):
                assert contains(opened.model_dump(mode="json"), documents[f"oed:job:{job.id}:{part}"])
            assert job.problem() == documents[f"oed:job:{job.id}:request"]
            for path in (f"/v1/jobs/{job.id}/plan.csv", f"/v1/jobs/{job.id}/report.html", f"/dashboard/jobs/{job.id}"):
                assert stack.http.get(path).status_code == 200
        assert "no sensor sees" in jobs["failed"].error
        for name in ("optimised", "cancelled"):
            iterates = list(jobs[name].iterates())
            assert [iterate.iteration for iterate in iterates] == list(range(jobs[name].iteration + 1))
            assert all(sum(iterate.weights[0]) == pytest.approx(1) for iterate in iterates)
        optimised = jobs["optimised"]
        assert client.submit(optimised.problem(), idempotency_key="first").id == optimised.id
        assert optimised.replan([{"time": 1, "value": 0.2}]).result(timeout=60).plan.cost == 1

        assert_undisturbed(jobs["queued"], jobs["queued"].problem())
        assert_started_again(jobs["half done"])


def test_a_job_that_the_release_paused_starts_again(stack):
    restore(stack, "paused-jobs.jsonl")
    with stack.client() as client:
        paused, finished = client.jobs()
        assert finished.result().value == pytest.approx(0.2, rel=1e-3)
        assert_started_again(paused)


def test_the_checkpoint_of_any_other_engine_is_never_read(stack):
    with stack.client() as client:
        job = client.submit(lasting())
        under_way(job)
        stack.kill("worker0")
        stack.redis.hset(f"oed:job:{job.id}", "engine", "another")
        stack.redis.mset({f"oed:job:{job.id}:checkpoint": "unreadable", f"oed:job:{job.id}:description": "{}"})
        stack.start("worker0")
        # The warning outlasts the worker that started the job again.
        eventually(lambda: stack.redis.hget(f"oed:job:{job.id}", "engine") == ENGINE.encode())
        under_way(job)
        stack.pool_process("worker0").kill()
        assert_started_again(job)
        assert job.description() == client.validate(lasting())


def test_any_change_of_the_source_makes_another_engine(tmp_path):
    (tmp_path / "inner").mkdir()
    digests = set()
    for name, text in [("a.py", "x = 1"), ("a.py", "x = 2"), ("inner/b.py", ""), ("inner/b.pyc", "")]:
        (tmp_path / name).write_text(text)
        digests.add(_digest(tmp_path))
    assert len(digests) == 3


def test_the_files_of_the_release_open_whole(tmp_path):
    stored = json.loads((STORED / "experiment.json").read_bytes())
    experiment = Experiment.load(STORED / "experiment.json")
    assert (experiment.budget_left, experiment.next_reading().time) == (2, 1.31961059570312)
    experiment.save(tmp_path / "again.json")
    assert contains(json.loads((tmp_path / "again.json").read_bytes()), stored)
    assert "probe" in parse_result(stored["latest"]).report()
    experiment.record(1.3, "probe", 0.1)
    assert experiment.plan().plan.cost == 1

    planned = oedengine.evaluate(STORED / "problem.yaml", STORED / "plan.csv")
    assert planned.value == pytest.approx(PLANNED, rel=1e-6)


def test_a_tiny_job_takes_little_of_redis(stack):
    with stack.client() as client:
        job = client.submit(tiny())
        assert_undisturbed(job, tiny())
    assert sum(stack.redis.memory_usage(key, 0) for key in stack.redis.keys(f"oed:job:{job.id}*")) < 6000
