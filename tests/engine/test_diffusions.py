import numpy as np
import pytest

from oedengine import ProblemError
from oedengine.expressions.interpreter import Interpreter
from tests.engine.helpers import normal, study_of
from tests.engine.noisy import noisy, state

DRAWS = 20_000


def paths_of(states, times=(0.0, 1.0, 2.0), draws=DRAWS, **changes):
    study = study_of(noisy(states, of=["x"], **changes))
    return study.sde.sample_paths(np.array(times), draws, np.random.default_rng(1))


def assert_mean(values, expected):
    """Four standard errors, and 0.3% for the steps."""
    assert abs(values.mean() - expected) <= 4 * values.std() / np.sqrt(len(values)) + 3e-3 * abs(expected)


@pytest.mark.parametrize(
    ("moving", "mean", "square"),
    [
        (state(1, "-x", 1), np.exp(-2), np.exp(-4) + (1 - np.exp(-4)) / 2),
        (state(1, "0.1 * x", "0.4 * x"), np.exp(0.2), np.exp(0.72)),
        (state(0.5, "0.5 - x", "sqrt(x)"), 0.5, 0.25 + 0.25 * (1 - np.exp(-4))),
        (state(0, "t", "t"), 2, 4 + 8 / 3),
        (state(0, "where(t > 0.7, 1, 0)", 1), 1.3, 1.69 + 2),
        (state(0, "10 * exp(-((t - 1.3) / 0.02)^2)", 0.1), 0.2 * np.pi**0.5, 0.04 * np.pi + 0.02),
        (state(1e-9, "-x", 1e-9), 1e-9 * np.exp(-2), 1e-18 * (np.exp(-4) + (1 - np.exp(-4)) / 2)),
    ],
)
def test_moments_match_closed_forms(moving, mean, square):
    x = paths_of({"x": moving}).x[0, -1]
    assert_mean(x, mean)
    assert_mean(x**2, square)


def test_sources_are_shared_and_may_depend_on_each_others_states():
    x, y, z = paths_of({"x": state(0, 0, {"w": 1}), "y": state(0, 0, {"w": 2}), "z": state(0, 0, "x")}).x[:, -1]
    np.testing.assert_allclose(y, 2 * x, atol=1e-12)
    assert_mean(z**2, 2)


def test_inputs_arrive_whole_and_on_time():
    inputs = [
        {"state": "x", "amount": 5, "time": 1},
        {"state": "x", "amount": 1, "time": "when"},
        {"state": "x", "amount": 2, "time": "when", "duration": 0.5},
    ]
    parameters = {"when": {"distribution": "uniform", "min": 1.1, "max": 1.4}}
    paths = paths_of({"x": state(0, "-x", 1e-9)}, draws=50, inputs=inputs, parameters=parameters)
    np.testing.assert_allclose([paths.before.x[0, 1] + 5, paths.x[0, 1]], 5, atol=1e-7)
    expected = 5 / np.e + np.exp(paths.x[1, 0] - 2) * (1 + 4 * np.expm1(0.5))
    np.testing.assert_allclose(paths.x[0, -1], expected, rtol=1e-5)


def test_only_states_that_cannot_cross_zero_are_kept_above_it():
    states = {"x": state(1, "1 - x", "sqrt(x)"), "y": state(0, "x"), "p": state(0, "v"), "v": state(0, 0, 1)}
    assert study_of(noisy(states)).sde.stepper.positive.tolist() == [True, True, False, False]
    assert paths_of(states, draws=2000).x[0].min() >= 0


@pytest.mark.parametrize(
    ("moving", "words"),
    [
        (state(1, "k * x^2", 0.1), r'states.x.drift: "x" blows up near t = 0\.\d+ for the draw k = '),
        (state(1, "-k + 0.01 * log(x)", 0.5), "states.x.drift: at t = .* takes the log of a negative number"),
        (state(normal(), "-k * x", "sqrt(x)"), "states.x.diffusion: .* square root of a negative number"),
    ],
)
def test_failures_are_diagnosed_in_the_users_names(moving, words):
    with pytest.raises(ProblemError, match=words):
        paths_of({"x": moving}, parameters={"k": normal(1, 0.1)})


@pytest.mark.parametrize(
    "drift",
    ["y", "2", "k * y^3 - x^2 / (1 + y^4) + abs(x)^1.5", "sin(t * x) * cos(y) + tanh(k) - sqrt(exp(x)) + log(1 + y^2)"],
)
def test_the_interpreters_midpoint_step_is_numpys(drift):
    states = {"x": state(0, drift, 1), "y": state(0, "x", 1), "z": state(0, 0, 1)}
    study = study_of(noisy(states, of=["x"], parameters={"k": normal()}))
    x = np.random.default_rng(0).normal(size=(4, 300))
    early = study.system.drift(0.2, x)
    late = study.system.drift(0.25, x + 0.05 * np.vstack([early, 0 * x[3:]]))
    moved, bends = Interpreter.of(study.system.drift).midpoint(x, 0.2, 0.25, 0.1)
    np.testing.assert_allclose(moved, x + 0.1 * np.vstack([late, 0 * x[3:]]), rtol=1e-12)
    np.testing.assert_allclose(bends, np.abs(late - early).max(axis=1), rtol=1e-10)


def test_the_interpreter_leaves_failures_and_other_operations_to_numpy():
    def interpreter(drift):
        return Interpreter.of(study_of(noisy({"x": state(1, drift, 1)})).system.drift)

    assert interpreter("max(x, 0)") is None
    assert interpreter("log(x)").midpoint(np.array([[-1.0, *np.ones(300)]]), 0, 0.1, 0.2)[1] == np.inf
