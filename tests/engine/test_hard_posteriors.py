"""Heavy tails, several modes, thin ridges and brief transients, each against a closed form or plain quadrature."""

import numpy as np
import pytest
from scipy import special

import oedengine
from oedengine.methods.beliefs import marginals
from oedengine.methods.ensemble.proposals import Proposal
from tests.engine.helpers import assert_sampled, codes, lognormal, normal, readings, sensor
from tests.engine.noisy import state


def problem(observes, sd, parameters, **keys):
    return {"time": {"end": 2, "points": 9}, "parameters": parameters, "sensors": {"y": sensor(observes, sd)}} | keys


def lognormal_variance(log_variance):
    return np.exp(log_variance) * np.expm1(log_variance)


@pytest.mark.parametrize("others", ["", "ab"])
@pytest.mark.parametrize("kind", ["variance", "information"])
def test_a_variance_that_lies_in_the_tail_is_found_before_and_after(kind, others):
    """A reading of log k leaves a lognormal, whose expected variance is E k² less the mean of its squared mean."""
    parameters = {"k": lognormal(1, 1.5)} | {name: normal() for name in others}
    found = oedengine.evaluate(problem("log(k)", 1, parameters, objective={"kind": kind, "of": ["k"]}), readings(1))
    expected = np.exp(4.5) * -np.expm1(-1 / (1 / 2.25 + 1))
    assert codes(found) <= {"unidentifiable"}
    assert found.precision["k"].before == pytest.approx(lognormal_variance(2.25) ** 0.5, rel=0.015)
    assert found.precision["k"].after == pytest.approx(expected**0.5, rel=0.015)


def posterior_sd(values, log_density):
    weights = special.softmax(log_density)
    return np.sqrt(weights @ (values - weights @ values) ** 2)


@pytest.mark.parametrize("mean", [0.1, 2.5])
def test_two_sharp_modes_are_both_kept_even_if_one_is_light(mean):
    squared = problem("a^2", 1e-4, {"a": normal(mean)}, data=[{"time": 1, "value": 2}])
    found, modes = oedengine.filter(squared), np.array([-1, 1]) * 2**0.5
    assert codes(found) == set()
    assert found.sd["a"][-1] == pytest.approx(posterior_sd(modes, -((modes - mean) ** 2) / 2), rel=0.01)
    assert codes(oedengine.filter(squared | {"solver": {"method": "linearised"}})) == {"several_modes"}


@pytest.mark.parametrize("seed", range(3))
def test_far_modes_that_are_light_still_count_in_an_sd(seed):
    """An early reading of a wave cannot tell a slow one from those that have gone half a turn or more."""
    data = [{"time": 0.22, "value": 0.14}, {"time": 2, "value": -0.5}]
    wave = problem("sin(w * t)", 0.1, {"w": lognormal(1.8, 0.6)}, data=data, solver={"seed": seed})
    z = np.linspace(-8, 8, 200_001)
    w = 1.8 * np.exp(0.6 * z)
    misfit = sum((np.sin(w * own["time"]) - own["value"]) ** 2 for own in data) / 0.01
    found = oedengine.filter(wave | {"parameters": wave["parameters"] | {"unseen": normal()}})
    assert codes(found) == set()
    assert found.sd["w"][-1] == pytest.approx(posterior_sd(w, -(z**2 + misfit) / 2), rel=0.015)


def test_a_reading_that_tells_two_modes_apart_gives_their_entropy():
    sensors = {"y": sensor("a^2", 1e-3), "sign": sensor("a", 0.2)}
    squared = problem("a", 1, {"a": normal()}, sensors=sensors, data=[{"time": 1, "sensor": "y", "value": 2}])
    assert_sampled(oedengine.evaluate(squared, readings(2, sensor="sign")), np.log(2))


RING = problem("a^2 + b^2", 0.002, {"a": normal(0.5), "b": normal()}, data=[{"time": 1, "value": 1}])


def test_a_thin_ring_is_followed():
    found, angles = oedengine.filter(RING), np.linspace(0, 2 * np.pi, 200, endpoint=False)
    assert codes(found) == set()
    for name, values in (("a", np.cos(angles)), ("b", np.sin(angles))):
        assert found.sd[name][-1] == pytest.approx(posterior_sd(values, 0.5 * np.cos(angles)), rel=0.01)
    assert codes(oedengine.filter(RING | {"solver": {"method": "linearised"}})) & {"several_modes", "nonlinear"}


def test_one_mode_is_linearised_without_a_warning():
    data = [{"time": time, "value": np.exp(-time)} for time in (0.5, 1, 2)]
    decay = problem("exp(-k * t)", 0.01, {"k": lognormal()}, data=data, solver={"method": "linearised"})
    assert codes(oedengine.filter(decay)) == set()


def test_a_normal_cloud_gets_one_component():
    points = np.random.default_rng(0).standard_normal((3, 4000)) * [[1], [1e-3], [5]]
    assert len(Proposal.fit(points, np.zeros(4000), np.ones(3, dtype=bool))) == 1


@pytest.mark.parametrize("rate", [1, 1e5])
@pytest.mark.parametrize("method", ["kalman", "ensemble"])
def test_a_running_variance_sees_a_pulse_of_any_length(method, rate):
    """The pulse is F r t exp(−r t), beside a steady part that would hide its absence."""
    pulse = f"F * {rate}^1.5 * t * exp(-{rate} * t)"
    objective = {"kind": "variance", "of": [pulse, "0.1 * F"], "running": 1}
    brief = problem("F", 1, {"F": normal()}, time={"end": 20}, objective=objective, solver={"method": method})
    found = oedengine.evaluate(brief, readings(0))
    assert codes(found) == set()
    assert_sampled(found, 0.5 * (0.25 + 0.01 * 20))


def test_a_grid_reaches_the_tail_that_holds_a_variance():
    growth = problem("x", 1, {}, states={"x": state(1, 0, "x")}, time={"end": 3, "points": 7})
    assert oedengine.filter(growth).sd["x"][-1] == pytest.approx(np.expm1(3) ** 0.5, rel=0.01)


@pytest.mark.parametrize("seed", range(3))
def test_information_about_one_of_two_unknowns_is_right_across_a_kink(seed):
    """The reading says nothing of b, so the information is the entropy of y less that of its noise."""
    keys = {"objective": {"kind": "information", "of": ["a"]}, "solver": {"seed": seed}}
    found = oedengine.evaluate(problem("max(a, 0)", 0.4, {"a": normal(), "b": normal()}, **keys), readings(1))
    a, y = np.linspace(-7, 7, 2801), np.linspace(-3, 10, 1301)
    density = special.softmax(-((y - np.maximum(a, 0)[:, None]) ** 2) / 0.32, axis=1)
    assert_sampled(found, special.entr(special.softmax(-(a**2) / 2) @ density).sum() - special.entr(density[0]).sum())


def test_a_trace_of_an_sd_before_a_dose_needs_no_warning():
    dose = {"inputs": [{"state": "x", "amount": 1, "time": "lag"}], "states": {"x": {"initial": 0, "drift": "-x"}}}
    parameters = {"lag": normal(1.5, 0.1), "gain": {"distribution": "samples", "values": [0.8, 0.9, 1, 1.1, 1.2]}}
    found = oedengine.filter(problem("gain * x", 0.1, parameters, data=[{"time": 2, "value": 0.6}], **dose))
    assert codes(found) == set()
    assert found.sd["x"][found.times.index(1.25)] == pytest.approx(special.ndtr(-2.5) ** 0.5, rel=0.05)


def test_a_light_atom_that_the_solver_loses_does_not_stop_a_filter():
    """Six sds out, the state starts at 1e-300. The closed form gives the right value."""
    parameters = {"K": lognormal(0.01835, 0.5703), "b": lognormal(6.294, 0.7755), "r": 0.8}
    keys = {"time": {"end": 7, "points": 8}, "data": [{"time": 5.487, "value": 0.0109}, {"time": 6.8, "value": 0.0126}]}
    states = {"x": {"initial": "K * exp(-b)", "drift": "r * x * log(K / x)"}}
    found = oedengine.filter(problem("x", 0.0007, parameters, states=states, **keys))
    exact = oedengine.filter(problem("K * exp(-b * exp(-r * t))", 0.0007, parameters, **keys))
    assert found.sd["b"][-1] == pytest.approx(exact.sd["b"][-1], rel=0.015)


def test_a_state_that_has_died_away_needs_no_warning():
    states = {"u": {"initial": 1, "drift": "-k * u"}}
    keys = {"time": {"end": 1000, "points": 41}, "states": states, "data": [{"time": 0.7, "value": 0.5}]}
    assert codes(oedengine.filter(problem("u", 0.04, {"k": lognormal(1, 0.09)}, **keys))) == set()


@pytest.mark.parametrize("seed", range(3))
def test_a_precision_that_rests_on_a_tail_where_the_sensor_saturates(seed):
    """Beyond 4 the reading says only that, and leaves the variance of the normal law's tail."""
    keys = {"objective": {"kind": "information"}, "solver": {"seed": seed}}
    found = oedengine.evaluate(problem("min(a, 4)", 0.003, {"a": normal()}, **keys), readings(1))
    a, y = np.linspace(3.9, 8, 4101), np.linspace(3.95, 4.03, 321)[:, None]
    joint = np.exp(-(a**2) / 2 - ((y - np.minimum(a, 4)) / 0.003) ** 2 / 2) * 1e-3 * 2.5e-4 / (2 * np.pi * 0.003)
    tail = (joint @ a**2 - (joint @ a) ** 2 / joint.sum(axis=1)).sum()
    assert found.precision["a"].after == pytest.approx((0.003**2 + tail) ** 0.5, rel=0.02)


def test_a_running_variance_that_lies_before_the_first_reading_has_a_narrow_error():
    keys = {"objective": {"kind": "variance", "of": ["a * t"], "running": 1}, "time": {"end": 4}}
    keys |= {"solver": {"method": "ensemble"}}
    found = oedengine.evaluate(problem("a", 0.005, {"a": normal()}, **keys), readings(0.1))
    assert found.value == pytest.approx(0.1**3 / 3 + (4**3 - 0.1**3) / 3 / 40_001, rel=0.005)
    assert found.standard_error < 0.002 * found.value


def test_two_replicas_that_err_alike_do_not_settle_a_value():
    """512 atoms gave 0.005779 ± 0.000004. The right value is that of the audit's oracle."""
    parameters = {"A": lognormal(108.3, 0.2102), "half": lognormal(818.1, 0.1493), "n": 3.097}
    own = problem("A * t**n / (half**n + t**n)", 3.929, parameters, time={"end": 3428})
    own["sensors"]["y"]["noise"]["relative_sd"] = 0.03337
    own["data"] = [{"time": 789.7, "value": 53.7595}, {"time": 1073, "value": 78.9967}]
    own["objective"] = {"kind": "variance", "of": ["log(A)", "log(half)"]}
    assert oedengine.evaluate(own, readings(1376, 1833)).value == pytest.approx(0.005861, rel=0.003)


def test_a_precision_that_rests_on_rare_modes_states_an_honest_error():
    """The right value is that of the audit's oracle."""
    parameters = {"A": normal(64.28, 7.714), "w": lognormal(0.001086, 0.187), "k": lognormal(0.0001001, 0.1216)}
    wave = problem("A * exp(-k * t) * cos(w * t)", 0.6172, parameters, time={"end": 6885})
    found = oedengine.evaluate(wave | {"objective": {"kind": "information"}}, readings(860.4, 5353))
    own = found.precision["w"]
    assert (codes(found), 0.002 < own.standard_error / own.after < 0.01) == (set(), True)
    assert own.after == pytest.approx(3.712e-5, abs=3 * own.standard_error)


def test_a_value_that_rests_on_very_rare_outcomes_says_so():
    """A reading mistakes the two values about once in a million."""
    two = problem("a", 0.105, {"a": {"distribution": "samples", "values": [0, 1]}}, objective={"kind": "variance"})
    found = oedengine.evaluate(two, readings(1))
    assert "solver.precision asks for a smaller one" in found.warnings[-1].message
    assert f"{found.precision['a'].after:.3g} ± " in str(found)


def test_a_law_as_narrow_as_rounding_has_a_density():
    values, weights = 1.3 + 1e-12 * np.linspace(-1, 1, 101), np.full(101, 1 / 101)
    found = marginals(["v"], [(values, weights)], [(1.3 + (values - 1.3) / 1e3, weights)])["v"]
    assert np.trapezoid(found.prior, found.x) == pytest.approx(1, abs=0.1)
