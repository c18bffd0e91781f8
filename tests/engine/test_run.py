import json
import time

import numpy as np
import pytest

import oedengine
from oedengine.methods.ensemble.modes.sampler import ModeSampler
from oedengine.problem.request import Request
from oedengine.run import BlockServer, Run, describe
from oedengine.runtime import Runtime, Stopped
from tests.engine.helpers import codes, example, line, normal, numbers_of, sensor

QUICK = {"time": {"end": 6, "points": 25}, "budget": 2}
REQUESTS = {
    "sampled": example("logistic", **QUICK, schedule={"density": "t"}),
    "exact": example("compartment", time={"end": 24, "points": 25}),
    "reach": line(budget={"reach": 2}, sensors={"y": sensor("a + b * t"), "z": sensor("a", cost=0.5)}),
}


def finish(run):
    iterates = [progress.iterate.model_dump(exclude={"seconds"}) for progress in run.steps() if progress.iterate]
    return iterates, numbers_of(run.result)


@pytest.mark.parametrize("name", REQUESTS)
def test_a_run_resumed_at_every_step_ends_the_same(name):
    request = Request.from_document(REQUESTS[name])
    expected, iterates, checkpoint, resumes = finish(Run(request)), [], None, 0
    while True:
        run = Run(request, checkpoint=checkpoint)
        steps = run.steps()
        assert next(steps).phase == "setup"
        if (progress := next(steps, None)) is None:
            break
        iterates += [progress.iterate.model_dump(exclude={"seconds"})] if progress.iterate else []
        checkpoint, resumes = json.loads(json.dumps(run.checkpoint(), allow_nan=False)), resumes + 1
        steps.close()
    assert (iterates, numbers_of(run.result)) == expected
    assert [iterate["iteration"] for iterate in iterates] == list(range(len(iterates)))
    assert resumes > len(iterates) + 5


class Elsewhere(Runtime):
    """Has every block computed from its description, last first."""

    def __init__(self, request):
        super().__init__(1)
        self.server = BlockServer(request)

    def map_blocks(self, batch):
        description = json.loads(json.dumps(batch.describe()))
        yield from reversed([self.server.compute(description, index) for index in reversed(range(batch.blocks))])


def test_numbers_do_not_depend_on_who_computes_the_blocks():
    request = Request.from_document(
        example("logistic", **QUICK, solver={"atoms": 1024, "samples": 16_384, "max_iterations": 2})
    )
    assert (
        finish(Run(request, Runtime(1))) == finish(Run(request, Runtime(3))) == finish(Run(request, Elsewhere(request)))
    )


def test_the_seed_decides_the_numbers():
    first, again, other = (oedengine.evaluate(example("logistic"), seed=seed).value for seed in (1, 1, 2))
    assert first == again != other


@pytest.mark.parametrize("phase", ["setup", "optimising", "planning"])
@pytest.mark.parametrize("name", REQUESTS)
def test_an_interrupted_run_returns_its_best(name, phase):
    run = Run(Request.from_document(REQUESTS[name]))
    for progress in run.steps():
        if progress.phase == phase:
            run.runtime.interrupt()
    assert (run.result.stop_reason, "interrupted" in codes(run.result)) == ("interrupted", True)
    assert np.sum(run.result.schedule.weights) == pytest.approx(1)


def test_a_time_limit_ends_even_one_endless_iteration():
    result = oedengine.optimise(example("logistic", solver={"samples": 10**9, "time_limit": 0.2}))
    assert (result.stop_reason, result.converged, result.plan.cost) == ("time_limit", False, 1)


class Clock:
    """Stands in for the clock, so that time is up where a test says."""

    def __init__(self, monkeypatch):
        self.now = 0.0
        monkeypatch.setattr(time, "monotonic", lambda: self.now)


def test_optional_work_is_abandoned_soon_after_the_deadline(monkeypatch):
    clock, runtime = Clock(monkeypatch), Runtime(1)
    runtime.deadline = 2

    def endless():
        while True:
            clock.now += 0.01
            runtime.check()

    assert runtime.unless_late(lambda: "fine", lambda: "rough") == "fine"
    assert runtime.unless_late(lambda: runtime.unless_late(endless, endless), lambda: "rough") == "rough"
    assert 2 < clock.now < 2.5
    runtime.check()


def test_a_score_that_the_deadline_catches_is_made_roughly_and_says_so(monkeypatch):
    problem = line(parameters={name: normal() for name in "abc"}, sensors={"y": sensor("a + b * t + c * t^2", 0.01)})
    problem |= {"solver": {"method": "ensemble", "time_limit": 5}, "budget": 6}
    clock, tally, samples = Clock(monkeypatch), ModeSampler.tally, []

    def slow(self, options, generator, replicates, group):
        clock.now += 10
        samples.append(replicates * group)
        return tally(self, options, generator, replicates, group)

    monkeypatch.setattr(ModeSampler, "tally", slow)
    result = oedengine.optimise(problem)
    assert (codes(result), result.plan.cost, sum(samples)) == ({"time_limit"}, 6, 3 * 256 + 64)
    assert 0 < result.uniform < result.value
    rows = np.vander([reading.time for reading in result.plan.readings for _ in range(reading.count)], 3) / 0.01
    assert result.plan.value == pytest.approx(np.linalg.slogdet(np.eye(3) + rows.T @ rows)[1] / 2, abs=0.02)


@pytest.mark.parametrize("task", ["evaluate", "simulate"])
def test_other_tasks_say_that_their_time_was_up(task):
    result = getattr(oedengine, task)(example("pharmacokinetics", solver={"time_limit": 1e-6}))
    assert codes(result) == {"time_limit"} | ({"unresolved"} if task == "simulate" else set())


def test_a_stopped_run_raises():
    run = Run(Request.from_document(REQUESTS["sampled"]))
    steps = run.steps()
    next(steps)
    run.runtime.stop()
    with pytest.raises(Stopped):
        next(steps)


def test_precision_sets_the_standard_error():
    assert 5e-5 < oedengine.evaluate(example("logistic", solver={"precision": 1e-4})).standard_error < 1.2e-4


def test_the_papers_z_sums_the_readings():
    problem = line(sensors={"y": sensor("a + b * t", 1e-9)}, budget=4)
    simulated = oedengine.simulate(problem, {"readings": [{"time": 0.5, "count": 3}, {"time": 1.6}]}, seed=2)
    a, b, times = simulated.signal["a"][0], simulated.signal["b"][0], np.array(simulated.times)
    np.testing.assert_allclose(
        simulated.observations["y"], 3 * (a + b / 2) * (times >= 0.5) + (a + 1.6 * b) * (times >= 1.6), atol=1e-7
    )


def test_each_stage_is_told_before_its_work():
    runtime, told = Runtime(1), []
    run = Run(Request.from_document(REQUESTS["exact"]), runtime)
    runtime.on_stage = lambda stage: told.append((stage, set(run.checkpoint()["journal"])))
    finish(run)
    assert told[0] == ("setting up", set())
    done = dict(reversed(told))
    assert "linearised best survey" not in done["solving the model"]
    assert "linearised score" not in done["scoring the design"]
    assert "linearised score" in done["finding each reading's window"]


def test_the_expected_time_grows_with_the_job_and_keeps_to_a_limit():
    def expected(name, **changes):
        return describe(Request.from_document(example(name, **changes))).expected_seconds

    assert expected("logistic") < expected("double-well") < expected("oscillator")
    assert expected("oscillator", task="evaluate") < expected("oscillator")
    assert expected("pharmacokinetics", budget={"reach": 4}) > 3 * expected("pharmacokinetics")
    assert expected("oscillator", solver={"time_limit": 3}) == 3
