"""The values of whole studies, against closed forms and dense formulas that share no code with the engine."""

import math

import numpy as np
import pytest
from scipy import integrate, stats

import oedengine
from tests.engine.helpers import normal
from tests.engine.study_tools import DECAY, LINE, at, dense, guesses, late, logdet

TIMES = np.array([0.5, 2, 2, 7])


def decay_law(values):
    a, k, omega, sigma = values
    mean = a * np.exp(-k * TIMES)
    slope = -k * omega * TIMES * mean
    return mean, np.outer(slope, slope) + np.diag(sigma**2 * mean)


@pytest.mark.parametrize(("fisher", "blind"), [("reduced", (0, 1)), ("full", ())])
def test_a_spread_that_scales_its_effect_and_noise_in_a_state(fisher, blind):
    found = oedengine.evaluate(DECAY | {"solver": {"fisher": fisher}}, at(*TIMES))
    wanted = 20 * dense(decay_law, [10, 0.4, 0.3, 0.2], blind)
    assert found.value == pytest.approx(logdet(wanted), abs=1e-5)
    covariance = np.linalg.inv(wanted)
    assert found.correlation["a"]["k"] == pytest.approx(
        covariance[0, 1] / np.sqrt(np.prod(covariance.diagonal()[:2])), abs=1e-5
    )


@pytest.mark.parametrize(("fisher", "blind"), [("reduced", (0, 1)), ("full", ())])
def test_process_noise_and_an_unknown_start_are_each_subjects_own(fisher, blind):
    problem = {
        "time": {"end": 10},
        "parameters": guesses(level=3, k=0.6, q=0.5),
        "states": {"x": {"initial": normal(1, 0.7), "drift": "k * (level - x)", "diffusion": "q"}},
        "sensors": {"y": {"observes": "x", "noise": {"sd": 0.3}}},
        "groups": {"all": {"size": 12}},
        "solver": {"fisher": fisher},
    }

    def law(values):
        level, k, q = values
        apart, together = np.abs(TIMES[:, None] - TIMES), TIMES[:, None] + TIMES
        own = q**2 / (2 * k) * (np.exp(-k * apart) - np.exp(-k * together)) + 0.49 * np.exp(-k * together)
        return level + (1 - level) * np.exp(-k * TIMES), own + 0.09 * np.eye(4)

    wanted = logdet(12 * dense(law, [3, 0.6, 0.5], blind))
    assert oedengine.evaluate(problem, at(*TIMES)).value == pytest.approx(wanted, abs=1e-4)
    if fisher == "reduced":
        assert oedengine.optimise(problem | {"budget": 4, "solver": {"max_iterations": 2}}).plan.value < wanted


def test_a_list_with_correlated_noise():
    covariance = np.array([[1, 0.5], [0.5, 2]])
    problem = {
        "time": {"end": 3},
        "parameters": guesses(a=1, b=2, omega=0.5),
        "random_effects": {"u": {"variance": "omega"}},
        "sensors": {"pair": {"observes": ["a + u", "(b + u) * t"], "noise": {"covariance": covariance.tolist()}}},
        "groups": {"all": {"size": 5}},
    }

    def law(values):
        z = np.array([1, 1, 1, 3])
        return values[[0, 1, 0, 1]] * z, values[2] * np.outer(z, z) + np.kron(np.eye(2), covariance)

    assert oedengine.evaluate(problem, at(1, 3)).value == pytest.approx(logdet(5 * dense(law, [1, 2, 0.5])), abs=1e-6)


@pytest.mark.parametrize(
    ("law", "variance"),
    [
        (normal(70, 10), 100),
        ({"distribution": "uniform", "min": 0, "max": 6}, 3),
        ({"distribution": "samples", "values": [0, 1, 1, 1]}, 3 / 16),
    ],
)
def test_a_covariate_is_averaged_over(law, variance):
    found = oedengine.evaluate(LINE | {"controls": {"x": law}}, at(0))
    assert found.precision["b"].after == pytest.approx((40 * variance) ** -0.5, rel=1e-3)
    assert found.protocols[0].controls == {}


def test_priors_on_a_population_are_updated_by_earlier_values():
    """The model is linear, so each subject's mean is one reading with variance 0.25 + 1 / count."""
    problem = {
        "parameters": {"mu": normal(0, 2)},
        "random_effects": {"u": {"sd": 0.5}},
        "sensors": {"y": {"observes": "mu + u", "noise": {"sd": 1}}},
        "earlier": [{"readings": [{"time": 0, "value": 3}, {"time": 0, "value": 4}]}],
        "groups": {"all": {"size": 6}},
    }
    before = 1 / 4 + 1 / 0.75
    found = oedengine.evaluate(problem, at(0))
    assert found.value == pytest.approx(math.log(1 + 6 / 1.25 / before) / 2, rel=1e-6)
    curved = oedengine.evaluate(problem | {"objective": {"kind": "variance", "of": ["exp(mu)"]}}, at(0))
    mean = 3.5 / 0.75 / before
    assert curved.value == pytest.approx(math.exp(2 * mean + 2 / before) / (before + 6 / 1.25), rel=0.03)


@pytest.mark.parametrize("method", ["kalman", "ensemble", "linearised"])
def test_several_runs_and_earlier_ones_agree_between_methods(method):
    problem = {
        "time": {"end": 4},
        "parameters": {"gain": normal(1, 1), "leak": normal(0, 0.5)},
        "controls": {"feed": {"min": 0, "max": 2, "steps": 2}},
        "states": {"tank": {"initial": 0, "drift": "gain * feed - leak"}},
        "sensors": {"gauge": {"observes": "tank", "noise": {"sd": 2}}},
        "earlier": [{"controls": {"feed": [1, 0]}, "readings": [{"time": 3, "value": 1.5}]}],
        "groups": {"all": {"size": 3, "protocols": 2}},
        "objective": {"kind": "variance", "of": ["tank"]},
        "solver": {"method": method},
    }
    design = {"protocols": [at(1, 4, size=2, controls={"feed": [2, 0]}), at(3, size=1, controls={"feed": [0, 1]})]}
    rows = np.array([[2, -3], [2, -1], [2, -1], [4, -4], [4, -4], [1, -3]]) / 2
    wanted = np.array([4, -4]) @ np.linalg.solve(np.diag([1, 4]) + rows.T @ rows, [4, -4])
    found = oedengine.evaluate(problem, design)
    assert found.method == method
    assert found.value == pytest.approx(
        wanted, abs=1e-6 + 4 * math.hypot(found.standard_error, found.discretisation_error)
    )


def test_the_objective_is_averaged_over_the_timing():
    """One reading's log variance is 2 (t − 5)². Many subjects' information is that of the average reading."""
    assert oedengine.evaluate(late(0.3, 1), at(5.5)).value == pytest.approx(2 * (0.25 + 0.09), rel=1e-3)
    assert oedengine.evaluate(late(0.3, 4000), at(5)).value == pytest.approx(-math.log(4000 / 1.36**0.5), abs=2e-3)


def test_the_timing_of_a_tracked_subject():
    problem = {
        "time": {"end": 10},
        "states": {"x": {"initial": 0, "diffusion": 1}},
        "sensors": {"y": {"observes": "x", "noise": {"sd": 1}, "timing_sd": 0.5}},
        "objective": {"kind": "variance"},
    }
    wanted = integrate.quad(lambda t: (10 - t * t / (t + 1)) * stats.norm.pdf(t, 3, 0.5), 0, 6)[0]
    assert oedengine.evaluate(problem, at(3)).value == pytest.approx(wanted, rel=1e-4)


def test_events_are_copied_for_each_run():
    """The tank is emptied whenever it holds 1, so a feed of 3 leaves 3 · gain − 2, and one of 0.5 never fills it."""
    problem = {
        "time": {"end": 1},
        "parameters": {"gain": normal(0.85, 0.02)},
        "controls": {"feed": {"min": 0, "max": 3}},
        "states": {"tank": {"initial": 0, "drift": "gain * feed"}},
        "events": [{"when": "tank > 1", "set": {"tank": 0}}],
        "sensors": {"gauge": {"observes": "tank^2", "noise": {"sd": 0.05}}},
        "groups": {"all": {"size": 2, "protocols": 2}},
    }
    design = {"protocols": [at(1, size=1, controls={"feed": feed}) for feed in (3, 0.5)]}
    slopes = np.array([2 * 0.55 * 3, 2 * 0.425 * 0.5]) * 0.02 / 0.05
    found = oedengine.evaluate(problem, design)
    assert (found.method, found.value) == ("ensemble", pytest.approx(math.log(1 + slopes @ slopes) / 2, rel=0.03))


def test_one_subject_gains_the_new_figures():
    problem = {
        "time": {"end": 2},
        "parameters": guesses(a=1, b=-2),
        "sensors": {"y": {"observes": "a + b * t", "noise": {"sd": 1}}},
    }
    found = oedengine.optimise(problem | {"budget": 2}, compare_with=at(0.5, 1.5))
    assert found.plan.protocols[0].readings == found.plan.readings
    assert found.plan.precision["b"].relative == pytest.approx(0.5**0.5 / 2)
    assert found.plan.precision["a"].power == pytest.approx(stats.norm.cdf(1 - 1.959964) + stats.norm.cdf(-2.959964))
    assert found.correlation["a"]["b"] == pytest.approx(-(0.5**0.5))
    assert found.comparison.efficiency == pytest.approx(2, rel=1e-4)


def test_the_correlation_of_tracked_states():
    states = {"x": {"initial": normal(0, 1), "drift": "v"}, "v": {"initial": normal(0, 1), "diffusion": 1}}
    problem = {"time": {"end": 1}, "states": states, "sensors": {"y": {"observes": "x", "noise": {"sd": 1}}}}
    prior = np.array([[7 / 3, 1.5], [1.5, 2]])
    after = np.linalg.inv(np.linalg.inv(prior) + np.diag([1, 0]))
    wanted = after[0, 1] / math.sqrt(after[0, 0] * after[1, 1])
    assert oedengine.evaluate(problem, at(1)).correlation["x"]["v"] == pytest.approx(wanted)
