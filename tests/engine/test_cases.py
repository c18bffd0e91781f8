"""Figures from the literature or from separate code. Exact values may miss by 0.1%."""

from functools import cache

import numpy as np
import pytest

import oedengine
from tests.engine.helpers import ACEBAYES, assert_sampled, example, readings, weights_of


@cache
def solved(name):
    return oedengine.optimise(example(name))


@pytest.mark.parametrize(
    ("schedule", "value"),
    [
        ("uniform", 0.4491),
        ({"density": "exp(-t)"}, 0.1622),
        *(
            ({"density": f"exp(-2 * (t - {centre})^2)"}, value)
            for centre, value in {1.5: 0.1893, 2.5: 0.6032, 3.5: 0.7051, 4.5: 0.4670}.items()
        ),
    ],
    ids=str,
)
def test_logistic_schedules(schedule, value):
    assert_sampled(oedengine.evaluate(example("logistic"), schedule), value)


def test_logistic_gain_and_a_box():
    gain = np.array(oedengine.evaluate(example("logistic")).schedule.gain[0])
    np.testing.assert_allclose(gain[[40, 60, 100]], [0.232, 0.779, 0.192], rtol=0.02)
    times, weights = weights_of(oedengine.evaluate(example("logistic"), {"density": "2 <= t <= 3"}))
    np.testing.assert_allclose(weights[0], ((times >= 2) & (times <= 3)) / 21)


def test_logistic_optimum():
    result = solved("logistic")
    times, (weights,) = weights_of(result)
    assert_sampled(result, 0.7683)
    assert times @ weights == pytest.approx(3.14, abs=0.02)
    assert weights[(times < 2.7) | (times > 3.5)].sum() == 0
    assert (result.converged, result.certificate.global_) == (True, True)


@pytest.mark.parametrize(
    ("name", "uniform", "best"),
    [
        ("brownian-2d", 8.122181, 7.037937),
        ("two-sensors", 2 / 7, 0.2),
        ("ornstein-uhlenbeck", 1.982389, 1.850133),
        ("lotka-volterra", 0.160594, 0.063980),
    ],
)
def test_exact_cases(name, uniform, best):
    result = solved(name)
    assert (result.uniform, result.value) == pytest.approx((uniform, best), rel=1e-3)
    assert (result.standard_error, result.converged, result.warnings) == (0, True, [])


def test_where_the_weight_goes():
    schedule = solved("brownian-2d").schedule
    assert np.interp([0, 3], schedule.times, schedule.weights[0]) == pytest.approx([0.478, 0.382], abs=0.001)
    assert [(burst.sensor, burst.share) for burst in solved("two-sensors").support] == [("fine", 1)]


def test_variants():
    assert oedengine.evaluate(example("ornstein-uhlenbeck", objective={})).value == pytest.approx(0.294547, rel=1e-3)
    always_on = example("lotka-volterra", budget=24)
    for settings in always_on["sensors"].values():
        del settings["max_readings"]
    assert oedengine.optimise(always_on).value == pytest.approx(0.053531, rel=1e-3)


def test_compartment_gives_atkinsons_times():
    result = solved("compartment")
    # With one reading for each guess, the best plan is also the best schedule over all times.
    assert result.value - result.certificate.gap_at_all_times <= -10.684529 <= result.value
    assert result.certificate.relative_gap <= 1e-4
    on_grid = oedengine.optimise(example("compartment", time={"end": 24, "at": oedengine.check(result.problem).times}))
    # The reference stopped 3e-6 short of the optimum on the grid, which the certificate pins down.
    assert -10.676384 - 1e-5 < on_grid.value <= -10.676384
    assert on_grid.certificate.gap < 1e-9
    assert result.plan.value == pytest.approx(-10.684529, abs=1e-6)
    assert [reading.time for reading in result.plan.readings] == pytest.approx([0.2288, 1.3886, 18.417], abs=5e-4)
    assert result.precision["a"].before is None


@pytest.mark.parametrize(
    ("schedule", "value"), [(readings(*range(1, 16)), 3.773), (ACEBAYES, 4.486)], ids=["hourly", "acebayes"]
)
def test_pharmacokinetics_schedules(schedule, value):
    assert_sampled(oedengine.evaluate(example("pharmacokinetics"), schedule), value)


def test_pharmacokinetics_beats_acebayes():
    plan = solved("pharmacokinetics").plan
    assert np.diff([reading.time for reading in plan.readings]).min() >= 0.25 - 1e-12
    comparison = oedengine.compare(example("pharmacokinetics"), plan, ACEBAYES)
    assert comparison.advantage - 2 * comparison.standard_error > 0.025


def test_the_stiff_network_optimises_with_defaults():
    result = solved("reaction-network")
    assert (result.method, result.converged, result.plan.cost) == ("ensemble", True, 8)
    assert result.value > result.uniform + 0.1


@pytest.mark.parametrize("name", ["logistic", "brownian-2d", "compartment"])
def test_a_result_passed_back_scores_the_same(name):
    result = solved(name)
    assert oedengine.evaluate(example(name), result.schedule).value == result.value
    assert oedengine.evaluate(example(name), result.plan.model_dump()).value == result.plan.value
