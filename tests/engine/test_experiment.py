import numpy as np
import pytest

import oedengine
from oedengine import Experiment, ProblemError
from tests.engine.helpers import assert_sampled, codes, example, line, lognormal, normal, sensor


def decay(**changes):
    return {
        "time": {"end": 10, "points": 41},
        "parameters": {"k": lognormal(1, 0.8)},
        "sensors": {"y": sensor("exp(-k * t)", 0.05)},
        "budget": 3,
    } | changes


def test_an_experiment_runs_to_the_end_of_its_budget(tmp_path):
    experiment, times = Experiment(decay()), []
    while reading := experiment.next_reading():
        times.append(reading.time)
        experiment.record(reading.time, reading.sensor, np.exp(-0.25 * reading.time))
        experiment.save(tmp_path / "run.json")
        reopened = Experiment.load(tmp_path / "run.json")
        assert reopened.next_reading() == experiment.next_reading()
    # A slow decay is best seen near 1 / k = 4, which the first reading reveals.
    assert (len(times), times[0] < 1.5, 3 < times[-1] < 5) == (3, True, True)
    assert reopened.posterior().mean["k"][-1] == pytest.approx(0.25, abs=0.02)


def test_a_refused_reading_changes_nothing():
    experiment = Experiment(decay())
    with pytest.raises(ProblemError, match='did you mean "y"'):
        experiment.record(1, "yy", 0.5)
    assert (experiment.readings, experiment.budget_left) == ([], 3)


def test_limits_carry_over():
    experiment = Experiment(
        line(sensors={"y": sensor("a", max_readings=2)}, plan={"min_gap": 0.5, "required": [{"time": 0}]}, budget=9)
    )
    experiment.record(0, "y", 1)
    assert [item.time >= 0.5 for item in experiment.plan().plan.readings] == [True]
    experiment.record(1, "y", 1)
    assert experiment.next_reading() is None


def test_atoms_are_renewed_for_a_narrow_posterior():
    problem = line(
        parameters={name: normal(0, 10) for name in "abc"},
        sensors={"y": sensor("a + b * t + c * t^2", 0.01)},
        data=[{"time": time, "value": 5 - 3 * time} for time in (0, 0.4, 0.8, 1.2)],
    )
    found = oedengine.evaluate(problem | {"solver": {"method": "ensemble"}})
    assert (min(found.schedule.times), found.warnings) == (1.25, [])
    assert_sampled(found, oedengine.evaluate(problem).value)


def test_two_modes_both_survive():
    problem = line(parameters={"a": normal()}, sensors={"y": sensor("a^2", 0.02)}, data=[{"time": 0, "value": 1}])
    found = oedengine.filter(problem)
    assert (found.mean["a"][-1], found.sd["a"][-1]) == pytest.approx((0, 1), abs=0.02)


@pytest.mark.parametrize("task", [oedengine.evaluate, oedengine.filter])
@pytest.mark.parametrize(("value", "warned"), [(0.5, False), (3.0, True)])
def test_data_that_the_model_cannot_explain(task, value, warned):
    assert ("unexplained_data" in codes(task(example("logistic", data=[{"time": 3, "value": value}])))) is warned
