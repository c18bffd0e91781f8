"""`solver.fisher: exact`, against sums over every outcome."""

import numpy as np
import pytest
from scipy import special, stats

import oedengine
from oedengine import ProblemError

ETA = np.linspace(-8, 8, 1601)
WEIGHTS = special.softmax(-(ETA**2) / 2)


def population(observes, noise, sd=1.5, **keys):
    return {
        "time": {"end": 4},
        "parameters": {"b": {"guess": 0.5}, "sd": {"guess": sd}},
        "random_effects": {"eta": {"sd": "sd"}},
        "sensors": {"y": {"observes": observes, "noise": noise}},
        "groups": {"all": {"size": 50}},
        "budget": 6,
    } | keys


def design(count):
    return {"readings": [{"time": 1, "count": count}]}


def covariance(chances, at):
    """Of 50 subjects, whose outcomes have these chances."""
    slopes = np.array([chances(at + step) - chances(at - step) for step in 1e-5 * np.eye(2)]) / 2e-5
    return np.linalg.inv(50 * (slopes / np.maximum(chances(at), 1e-300)) @ slopes.T)


def successes(x):
    return stats.binom.pmf(np.arange(7)[:, None], 6, special.expit(x[0] + x[1] * ETA)) @ WEIGHTS


YES_OR_NO = population("1 / (1 + exp(-b - eta))", {"distribution": "binomial"})


@pytest.mark.parametrize("fisher", ["exact", "reduced"])
def test_counts_in_a_population_are_scored_exactly(fisher):
    result = oedengine.evaluate(YES_OR_NO | {"solver": {"fisher": fisher}}, design(6))
    wanted = covariance(successes, np.array([0.5, 1.5]))
    assert result.value == pytest.approx(np.linalg.slogdet(wanted)[1], abs=3.5 * result.standard_error)
    assert 0 < result.standard_error < 0.05
    assert [own.after for own in result.precision.values()] == pytest.approx(np.sqrt(wanted.diagonal()), rel=0.04)
    assert result.exact.reported


def test_priors_are_averaged_over():
    law = {"distribution": "normal", "mean": 0.5, "sd": 1}
    result = oedengine.evaluate(YES_OR_NO | {"parameters": {"b": {"guess": law}, "sd": {"guess": 1.5}}}, design(6))
    nodes, weights = special.roots_hermitenorm(15)
    values = [np.linalg.slogdet(covariance(successes, np.array([0.5 + node, 1.5])))[1] for node in nodes]
    assert result.value == pytest.approx(np.average(values, weights=weights), abs=3.5 * result.standard_error + 0.02)


def test_a_first_order_that_promises_too_much_is_named():
    problem = population("1 / (1 + exp(-b - eta))", {"sd": 0.15}, sd=4)
    grid = np.linspace(-1, 2, 601)[:, None]
    wanted = covariance(
        lambda x: stats.norm(special.expit(x[0] + x[1] * ETA), 0.15).pdf(grid) @ WEIGHTS * 0.005, np.array([0.5, 4])
    )
    result = oedengine.evaluate(problem, design(1))
    assert list(result.exact.after.values()) == pytest.approx(np.sqrt(wanted.diagonal()), rel=0.1)
    assert (result.exact.reported, result.standard_error) == (False, 0)
    assert [own.code for own in result.warnings if '"sd"' in own.message] == ["first_order"]


def test_a_first_order_that_is_exact_is_left_in_peace():
    result = oedengine.optimise(population("b * t + eta", {"sd": 1}))
    assert not result.warnings
    assert result.exact.value == pytest.approx(result.value, abs=0.4)


def test_a_comparison_is_exact_on_both_sides():
    found = oedengine.compare(YES_OR_NO, design(6), design(3))
    assert found.baseline == oedengine.evaluate(YES_OR_NO, design(3)).value
    assert found.standard_error > 0


def test_without_effects_it_is_the_full_matrix_and_fractions_are_refused():
    problem = population("b * t", {"relative_sd": "sd"}) | {"random_effects": {}}
    values = [
        oedengine.evaluate(problem | {"solver": {"fisher": own}}, design(2)).value
        for own in ("exact", "full", "reduced")
    ]
    assert values[0] == values[1] < values[2]
    with pytest.raises(ProblemError, match="fractions of readings"):
        oedengine.evaluate(YES_OR_NO | {"solver": {"fisher": "exact"}}, "uniform")
