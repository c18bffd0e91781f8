import numpy as np
import pytest

import oedengine
from oedengine import Problem, ProblemError
from tests.engine.helpers import assert_sampled, codes, example, readings, sensor


def grow(rate, t):
    return {"size": 1 / (1 + 99 * np.exp(-rate * t))}


def logistic(function, runs=512):
    return Problem.from_simulator(
        function, runs=runs, **example("logistic", time={"end": 6, "points": 31}, sensors={"y": sensor("size", 0.1)})
    )


def test_a_simulator_gives_the_equations_answer():
    result = oedengine.optimise(logistic(grow, 4096).document())
    equations = oedengine.evaluate(example("logistic"), {"readings": [{"time": 3.2}]})
    assert (result.warnings, [item.time for item in result.plan.readings]) == ([], [3.2])
    assert_sampled(result.plan, equations.value)


def test_a_simulator_may_take_a_dict():
    assert logistic(lambda values, times: grow(values["rate"], times), 16) == logistic(grow, 16)


def test_failed_runs_are_reported():
    def fragile(rate, t):
        if rate > 2:
            raise OverflowError
        return grow(np.nan if rate < 1.2 else rate, t)

    problem = logistic(fragile)
    failed = sum(not 1.2 <= rate <= 2 for rate in problem.simulations.parameters["rate"])
    assert f"{failed} of 512 simulator runs failed" in oedengine.evaluate(problem).warnings[0].message


def test_a_simulator_that_always_fails_says_why():
    with pytest.raises(ProblemError, match=r"all 8 runs failed.*has 2 values, but there are 31 times"):
        logistic(lambda rate: {"size": [1, 2]}, 8)


def test_too_few_runs_are_a_warning():
    assert "unresolved" in codes(oedengine.evaluate(logistic(grow, 16).document() | {"budget": 1000}))


def test_readings_keep_to_the_simulated_times():
    with pytest.raises(ProblemError, match=r"no outputs at 0\.3"):
        oedengine.evaluate(logistic(grow, 16), readings(0.3))
