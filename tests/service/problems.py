"""Problems of a chosen weight, and what an undisturbed run makes of them."""

import json
from functools import cache

from oedengine.problem.request import Request
from oedengine.run import Run
from oedengine.runtime import Runtime
from tests.engine.helpers import example
from tests.stack import eventually


def tiny(**keys):
    return example("two-sensors", **keys)


def lasting(iterations=60, **solver):
    """A sampled job of many short iterations."""
    solver = {"samples": 4096, "atoms": 64, "max_iterations": iterations, "tolerance": 0, **solver}
    return example("logistic", plan=False, solver=solver)


def endless(**solver):
    return lasting(10**6, **solver)


def heavy(iterations=6, samples=131072):
    """Few iterations, each of many blocks."""
    solver = {"samples": samples, "atoms": 2048, "max_iterations": iterations, "tolerance": 0}
    return example("pharmacokinetics", plan=False, solver=solver)


def pilot_jobs(runs=600):
    """A population's fit, and a verification of several rounds."""
    line = {
        "time": {"end": 4},
        "parameters": {"a": {"guess": 1}, "b": {"guess": 2}},
        "sensors": {"y": {"observes": "a + b * t", "noise": {"sd": 0.5}}},
        "budget": 4,
    }
    earlier = [{"readings": [{"time": t, "value": a + 2 * t + t % 3 / 4} for t in (0, 2, 4)]} for a in (0, 3, 1, 2.5)]
    mixed = {"random_effects": {"u": {"sd": 1}}, "sensors": {"y": {"observes": "a + u + b * t", "noise": {"sd": 0.5}}}}
    return line | mixed | {"task": "fit", "earlier": earlier}, line | {"task": "verify", "runs": runs}


def numbers(value):
    """Everything but the timings."""
    if hasattr(value, "model_dump"):
        value = value.model_dump(mode="json")
    if isinstance(value, dict):
        return {key: numbers(item) for key, item in value.items() if key != "seconds"}
    return [numbers(item) for item in value] if isinstance(value, list) else value


@cache
def _undisturbed(text):
    run = Run(Request.from_document(json.loads(text)), Runtime(threads=1))
    iterates = [progress.iterate for progress in run.steps() if progress.iterate]
    return numbers(iterates), numbers(run.result)


def undisturbed(problem):
    """The iterates and the result of a run in this process."""
    return _undisturbed(json.dumps(problem))


def assert_undisturbed(job, problem):
    iterates, result = undisturbed(problem)
    assert numbers(job.result(timeout=120)) == result
    assert numbers(list(job.iterates())) == iterates
    assert [iterate["iteration"] for iterate in iterates] == list(range(len(iterates)))


def under_way(job, after=-1):
    """Waits until a running job has stored an iterate beyond this one, and returns the latest."""

    def moved():
        info = job.refresh().info
        assert info.finished_at is None, f"the job ended too soon for this test: {info}"
        return info.status == "running" and info.iteration is not None and info.iteration > after

    eventually(moved, what="progress")
    return job.info.iteration
