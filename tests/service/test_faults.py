"""Real processes are killed, paused and starved. Every job must end once, as if nothing had happened."""

import os
import signal
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from oedclient import JobFailed
from tests.service.problems import (
    assert_undisturbed,
    endless,
    lasting,
    numbers,
    tiny,
    under_way,
    undisturbed,
)
from tests.stack import Stack, eventually, family, has_ended, signal_all
from worker.store import QUEUE

LEASE = 2
SUCCEEDED = 'oed_jobs_finished_total{status="succeeded"}'

MISBEHAVING = str(Path(__file__).parent / "misbehaving")


@pytest.fixture(scope="module")
def shared(tmp_path_factory):
    # The long slice keeps a job on its worker while others wait.
    with Stack(tmp_path_factory.mktemp("faults"), lease_seconds=LEASE, slice_seconds=600) as stack:
        yield stack


@pytest.fixture
def stack(shared):
    """One worker, whole again before each test."""
    shared.start(*{"redis", "api", "worker0"} - shared.parts.keys())
    shared.wait_until_ready()
    yield shared
    print(shared.logs()[-20_000:])
    shared.kill(*shared.parts.keys() - {"redis", "api", "worker0"})


@pytest.fixture
def client(stack):
    with stack.client() as connected:
        yield connected


def kill_and_start(*names):
    def fault(stack):
        stack.kill(*names)
        stack.start(*names)

    return fault


def restart_redis_after_the_lease(stack):
    stack.kill("redis")
    for path in ("/v1/jobs", "/readyz"):
        response = stack.http.get(path)
        assert (response.status_code, response.headers["Retry-After"]) == (503, "1")
    assert stack.http.post("/v1/jobs", json=tiny()).status_code == 503
    assert stack.http.get("/healthz").status_code == 200
    time.sleep(LEASE + 0.5)
    stack.start("redis")


def terminate_the_worker(stack):
    supervisor = stack.parts.pop("worker0")
    processes = family(supervisor)
    supervisor.terminate()
    assert supervisor.wait(10) == 0
    assert all(map(has_ended, processes))
    assert stack.store.census().running == 0
    stack.start("worker0")


# Each with the attempts that the running job then needs.
FAULTS = {
    "a pool process": (lambda stack: stack.pool_process("worker0").kill(), 2),
    "a whole worker": (kill_and_start("worker0"), 2),
    "the API": (kill_and_start("api"), 1),
    "Redis": (kill_and_start("redis"), 1),
    "Redis for long": (restart_redis_after_the_lease, 1),
    "everything": (kill_and_start("redis", "api", "worker0"), 2),
    "SIGTERM": (terminate_the_worker, 1),
}


@pytest.mark.parametrize("name", FAULTS)
def test_running_and_waiting_jobs_survive(stack, client, name):
    fault, attempts = FAULTS[name]
    expected, _ = undisturbed(lasting())
    before = stack.metrics()[SUCCEEDED]
    running = client.submit(lasting())
    with ThreadPoolExecutor() as pool, stack.client() as other:
        followed = pool.submit(list, other.job(running.id).iterates())
        under_way(running)
        waiting = [client.submit(tiny()) for _ in range(2)]
        fault(stack)
        assert numbers(followed.result(120)) == expected
    assert_undisturbed(running, lasting())
    for job in waiting:
        assert_undisturbed(job, tiny())
    assert running.attempts == attempts
    assert stack.metrics()[SUCCEEDED] == before + 3


def test_a_worker_that_wakes_after_its_lease_writes_nothing(stack, client):
    problem = lasting(150)
    job = client.submit(problem)
    under_way(job)
    paused = family(stack.parts["worker0"])
    signal_all(paused, signal.SIGSTOP)
    try:
        stack.start("worker1")
        eventually(lambda: job.attempts == 2)
        under_way(job, after=job.iteration)
    finally:
        signal_all(paused, signal.SIGCONT)
    assert_undisturbed(job, problem)
    eventually(lambda: f"job {job.id} stopped" in stack.logs())
    stack.kill("worker1")
    assert_undisturbed(client.submit(tiny()), tiny())


@pytest.mark.parametrize("fate", ["doubled", "lost"])
def test_a_message_may_be_doubled_or_lost(stack, client, fate):
    before = stack.metrics()[SUCCEEDED]
    blocker = client.submit(endless())
    under_way(blocker)
    job = client.submit(tiny())
    messages = stack.redis.lrange(QUEUE, 0, -1)
    assert messages
    if fate == "doubled":
        stack.redis.lpush(QUEUE, *messages, *messages)
    else:
        stack.redis.delete(QUEUE)
    blocker.cancel()
    assert_undisturbed(job, tiny())
    eventually(lambda: stack.redis.llen(QUEUE) == 0)
    assert (job.attempts, stack.metrics()[SUCCEEDED]) == (1, before + 1)


def test_a_full_redis_refuses_new_jobs_and_finishes_the_accepted(stack, client):
    running, waiting = client.submit(lasting()), client.submit(tiny())
    under_way(running)
    stack.redis.config_set("maxmemory", 1)
    try:
        refusal = stack.http.post("/v1/jobs", json=tiny())
        assert refusal.status_code == 503
        assert "maxmemory" in refusal.json()["detail"]
        assert_undisturbed(running, lasting())
        assert_undisturbed(waiting, tiny())
        running.delete()
    finally:
        stack.redis.config_set("maxmemory", 0)
    assert_undisturbed(client.submit(tiny()), tiny())


def test_a_redis_that_hangs_gets_503_and_costs_no_attempt(stack, client):
    job = client.submit(lasting())
    under_way(job)
    stack.parts["redis"].suspend()
    try:
        eventually(lambda: "does not answer" in stack.logs() or stack.http.get("/v1/jobs").status_code == 503)
        assert stack.http.get("/readyz").status_code == 503
    finally:
        stack.parts["redis"].resume()
    assert_undisturbed(job, lasting())
    assert job.attempts == 1


def test_a_job_that_outgrows_its_worker_fails_and_others_go_on(stack, client, monkeypatch):
    resting = stack.pool_process("worker0").memory_info().rss >> 20
    stack.kill("worker0")
    monkeypatch.setenv("PYTHONPATH", MISBEHAVING, prepend=os.pathsep)
    stack.start("worker1", max_worker_memory_mib=resting + 300)
    greedy = client.submit(tiny(name="hoard"))
    other = client.submit(tiny())
    with pytest.raises(JobFailed, match=r"died 3 times.*OED_MAX_WORKER_MEMORY_MIB"):
        greedy.result(timeout=120)
    assert greedy.attempts == 3
    assert_undisturbed(other, tiny())


def test_jobs_that_misbehave_harm_only_themselves(stack, client, monkeypatch):
    stack.kill("worker0")
    monkeypatch.setenv("PYTHONPATH", MISBEHAVING, prepend=os.pathsep)
    stack.start("worker1", max_run_seconds=4, wrap_up_seconds=0.1)
    for name, reason, attempts in [
        ("exhaust", "out of memory", 1),
        ("bug", "ZeroDivision", 1),
        ("crash", "SIGKILL", 3),
    ]:
        job = client.submit(tiny(name=name))
        with pytest.raises(JobFailed, match=reason):
            job.result(timeout=120)
        assert job.attempts == attempts

    deaf = client.submit(tiny(name="deaf"))
    eventually(lambda: deaf.status == "running")
    process = stack.pool_process("worker1")
    assert deaf.cancel().status == "cancelled"
    eventually(lambda: has_ended(process), 5)
    with pytest.raises(JobFailed, match="OED_MAX_RUN_SECONDS"):
        client.submit(tiny(name="deaf")).result(timeout=120)
    assert_undisturbed(client.submit(tiny()), tiny())
