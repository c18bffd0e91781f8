"""Sharing workers between jobs, and one job between workers."""

import numpy as np
import pytest

from tests.service.problems import assert_undisturbed, endless, example, heavy, lasting, tiny, under_way
from tests.stack import eventually
from worker.sharing import pack_tallies, unpack_tallies

CHUNKS = "oed_shared_chunks_total"


def test_tallies_travel_exactly():
    tally = {
        "gain": np.arange(6, dtype=np.float32).reshape(2, 3).T / 7,
        "sum": np.float64(0.1),
        "none": np.empty((0, 2)),
    }
    chunk, (first, second) = unpack_tallies(pack_tallies(10, [tally, {"count": 3}]))
    assert (chunk, second) == (10, {"count": 3})
    for name, value in tally.items():
        np.testing.assert_array_equal(first[name], value, strict=True)


def test_the_numbers_depend_neither_on_the_workers_nor_on_a_helpers_death(stack):
    running = stack(workers=2)
    running.start("wide", threads=2)
    running.wait_until_ready()
    with running.client() as client:
        # A new worker takes seconds to load its libraries, in which a job could end without it.
        first = client.submit(heavy(samples=2**26))
        eventually(lambda: running.metrics()[CHUNKS] > 20)
        first.cancel()
        warmed = running.metrics()[CHUNKS]
        assert_undisturbed(client.submit(heavy()), heavy())
        helped = running.metrics()[CHUNKS]
        assert helped > warmed

        job = client.submit(heavy())
        eventually(lambda: running.metrics()[CHUNKS] > helped)
        owner = running.redis.hget(f"oed:job:{job.id}", "worker").decode()
        running.kill(
            *[name for name in (*running.workers, "wide") if running.pool_process(name).cmdline()[-1] != owner]
        )
        assert job.refresh().status == "running"
        assert_undisturbed(job, heavy())
        assert job.attempts == 1


def test_a_helper_leaves_for_a_waiting_job(service, client):
    before = service.metrics()[CHUNKS]
    job = client.submit(heavy(samples=2**26))
    try:
        eventually(lambda: service.metrics()[CHUNKS] > before)
        assert_undisturbed(client.submit(tiny()), tiny())
        before = service.metrics()[CHUNKS]
        eventually(lambda: service.metrics()[CHUNKS] > before)
    finally:
        job.cancel()


def test_short_jobs_pass_long_ones_which_take_turns(stack):
    running = stack(slice_seconds=0.1, lease_seconds=2)
    with running.client() as client:
        blocker, long = client.submit(endless()), client.submit(lasting())
        under_way(blocker)
        assert_undisturbed(client.submit(tiny()), tiny())
        assert_undisturbed(long, lasting())
        under_way(blocker, after=blocker.iteration)
        assert long.attempts == blocker.attempts == 1
        assert f"job {long.id} stepped back" in running.logs()


def planning():
    """A quick schedule, and then a long search for the plan."""
    return example("pharmacokinetics", budget=90, solver={"max_iterations": 1})


@pytest.mark.parametrize("phase", ["iteration", "planning"])
def test_cancelling_frees_every_core_in_the_middle_of_a_phase(service, client, phase):
    job = client.submit(heavy(samples=2**26) if phase == "iteration" else planning())
    if phase == "planning":
        under_way(job, after=0)
    workers = [service.pool_process(name) for name in service.workers]

    def busy():
        for worker in workers:
            worker.cpu_percent()
        return workers[0].cpu_percent(0.3) + workers[1].cpu_percent() > 10

    eventually(lambda: job.status == "running" and busy())
    assert job.cancel().status == "cancelled"
    eventually(lambda: not busy(), 5)
    # The work heeded the stop: no process had to be ended.
    assert all(worker.is_running() for worker in workers)


def test_a_time_limit_that_falls_in_planning_still_gives_a_plan(client):
    problem = planning()
    problem["solver"]["time_limit"] = 2
    result = client.submit(problem).result(timeout=30)
    assert result.plan.cost == 90
    assert result.stop_reason == "time_limit" or "time_limit" in [notice.code for notice in result.warnings]
