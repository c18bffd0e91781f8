import math
from fractions import Fraction

import numpy as np
import pytest

import oedengine
from benchmarks.linear_models import random_linear
from oedengine import Problem, ProblemError
from oedengine.methods.base import EstimateOptions
from oedengine.methods.gaussian import sweeper
from oedengine.methods.gaussian.kalman import Kalman
from oedengine.methods.gaussian.linearised import Linearised
from oedengine.methods.refinement import refine
from oedengine.runtime import Stopped
from oedengine.study import Study
from tests.engine.gaussian_tools import (
    assert_gain_is_the_slope,
    build,
    normal,
    reading,
    riccati,
    some_counts,
    value,
)
from tests.engine.helpers import example

KINDS = ["variance", "logdet", "information"]
PAIR_NOISE = [[0.3, 0.1], [0.1, 0.2]]


def spring(kind, varying=False, **weights):
    """A forced spring with an unknown force, kick and start, read by a scalar sensor and a correlated pair."""
    return {
        "time": {"end": 3, "points": 7},
        "parameters": {"force": normal(1, 0.5)},
        "states": {
            "x": {"initial": normal(0, 1), "drift": "v"},
            "v": {
                "initial": "2 * force",
                "drift": f"force - {'(1 + sin(3 * t) + (t > 1.2))' if varying else 2} * x - 0.3 * v",
                "diffusion": "0.4 + 0.2 * t" if varying else 0.4,
            },
        },
        "inputs": [
            {"state": "v", "amount": "1 + 3 * force", "time": 1},
            {"state": "x", "amount": "force" if varying else 1, "time": 1.7, "duration": 0.5},
        ],
        "sensors": {
            "early": {"observes": "v + t", "noise": {"sd": "0.5 + t / 10"}, "before_inputs": True},
            "pair": {"observes": ["x", "x - v"], "noise": {"covariance": PAIR_NOISE}},
        },
        "objective": {"kind": kind, "of": ["x", "v * (1 + t)" if varying else "v"], **weights},
    }


def spring_by_hand(kind, varying, times, counts):
    """(final, running)"""

    def drift(t):
        stiffness = 1 + math.sin(3 * t) + (t > 1.2) if varying else 2
        return np.array([[0, 1, 2.0 * (varying and 1.7 < t < 2.2)], [-stiffness, -0.3, 1], [0, 0, 0]])

    def utility(t, covariance):
        view = np.array([[1, 0, 0], [0, 1 + t * varying, 0]])
        seen = view @ covariance @ view.T
        return np.trace(seen) if kind == "variance" else np.linalg.slogdet(seen)[1]

    kick = np.array([[1, 0, 0], [0, 1, 3], [0, 0, 1]])
    events = [(t, reading([0, 1, 0], (0.5 + t / 10) ** 2, n)) for t, n in zip(times, counts[0], strict=True)]
    events += [(1, lambda c: kick @ c @ kick.T), *((t, lambda c: c) for t in (1.2, 1.7, 2.2))]
    events += [(t, reading([[1, 0, 0], [1, -1, 0]], PAIR_NOISE, n)) for t, n in zip(times, counts[1], strict=True)]
    start = np.array([[1, 0, 0], [0, 1, 0.5], [0, 0.5, 0.25]])
    last, total = riccati(drift, lambda t: np.diag([0, (0.4 + 0.2 * t * varying) ** 2, 0]), start, events, 3, utility)
    found = np.array([utility(3, last), total])
    return (spring_by_hand("logdet", varying, times, 0 * counts) - found) / 2 if kind == "information" else found


@pytest.mark.parametrize(
    ("name", "changes", "expected"),
    [
        ("brownian-2d", {}, 8.122181),
        ("ornstein-uhlenbeck", {}, 1.982389),
        ("ornstein-uhlenbeck", {"objective": {"kind": "information"}}, 0.294547),
    ],
)
def test_uniform_reference_values(name, changes, expected):
    found = oedengine.evaluate(example(name, **changes), "uniform")
    assert (found.method, found.value) == ("kalman", pytest.approx(expected, rel=1e-3))


@pytest.mark.parametrize(
    ("name", "expected"), [("brownian-2d", 7.037937), ("ornstein-uhlenbeck", 1.850133), ("two-sensors", 0.2)]
)
def test_optimal_reference_values(name, expected):
    found = oedengine.optimise(example(name, plan=False))
    assert found.converged
    assert found.value == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize("varying", [False, True])
@pytest.mark.parametrize("kind", KINDS)
def test_values_match_a_plain_riccati_solver(kind, varying):
    final, running = (build(Kalman, spring(kind, varying, **{key: 1})) for key in ("final", "running"))
    counts = some_counts(final) + 0.1 * (final.times == 1)
    expected = spring_by_hand(kind, varying, final.times, counts)
    assert value(final, counts) == pytest.approx(expected[0], rel=1e-6)
    assert value(refine(running, counts).method, counts) == pytest.approx(expected[1], rel=3e-4)


@pytest.mark.parametrize("careful", [False, True])
@pytest.mark.parametrize("kind", KINDS)
def test_gain_is_the_slope_in_both_forms(kind, careful, monkeypatch):
    method = build(Kalman, spring(kind, final=0.7, running=1.3))
    counts = some_counts(method)
    fast = method.estimate(counts, EstimateOptions(variances=True))
    if careful:
        method = build(Kalman, spring(kind, final=0.7, running=1.3))
        monkeypatch.setattr(method.criterion, "_forms", (True,))
        found = method.estimate(counts, EstimateOptions(variances=True))
        assert (found.value, *found.variances) == pytest.approx((fast.value, *fast.variances), rel=1e-11)
    assert_gain_is_the_slope(method, counts)


@pytest.mark.parametrize(("states", "sensors"), [(1, 1), (2, 3), (6, 1), (18, 4)])
@pytest.mark.parametrize("kind", ["variance", "logdet"])
def test_every_size_of_kernel(kind, states, sensors):
    problem = random_linear(states, sensors, 4) | {"objective": {"kind": kind, "final": 1, "running": 1}}
    method = build(Kalman, problem)
    counts, linear = some_counts(method, 1), {key: np.array(part) for key, part in problem["linear"].items()}
    events = [
        (t, reading(sensor["matrix"], 0.09, n))
        for sensor, row in zip(problem["sensors"].values(), counts, strict=True)
        for t, n in zip(method.times, row, strict=True)
    ]
    utility = (lambda t, c: np.trace(c)) if kind == "variance" else (lambda t, c: np.linalg.slogdet(c)[1])
    last, total = riccati(
        lambda t: linear["drift"], lambda t: linear["diffusion_covariance"], np.eye(states), events, 10, utility
    )
    assert value(method, counts) == pytest.approx(total + utility(10, last), rel=1e-10 if kind == "variance" else 1e-4)
    assert_gain_is_the_slope(method, counts)


@pytest.mark.parametrize("careful", [False, True])
def test_checkpoints_change_nothing(careful, monkeypatch):
    def estimate():
        method = build(Kalman, spring("logdet", running=1))
        monkeypatch.setattr(method.criterion, "_forms", (careful,))
        return method.estimate(some_counts(method), EstimateOptions())

    whole = estimate()
    monkeypatch.setattr(sweeper, "TAPE_BYTES", 1)
    monkeypatch.setattr(sweeper, "_FLOPS_BETWEEN_CHECKS", 2e4)
    pieces = estimate()
    assert pieces.value == pytest.approx(whole.value, rel=1e-13)
    np.testing.assert_allclose(pieces.gain, whole.gain, rtol=1e-13)


@pytest.mark.parametrize(("states", "kind"), [(30, "logdet"), (97, "variance"), (131, "variance")])
def test_large_models_agree_with_square_roots_and_on_any_threads(states, kind):
    """Readings go in panels from 24 states on, and steps in blocks from 96."""
    problem = random_linear(states, 24, 6) | {"objective": {"kind": kind, "running": int(kind == "variance")}}
    method = build(Kalman, problem, np.array([0, 0.5, 1, 2.5, 10]))
    counts = some_counts(method)
    counts[2:, 1] = counts[::3, 2] = 0
    found = []
    for threads, use_roots in [(3, False), (1, False), (1, True)]:
        method.study.runtime.threads, method.criterion._forms = threads, (use_roots,)
        found.append(method.estimate(counts, EstimateOptions()))
    shared, alone, careful = found
    assert shared.value == alone.value == pytest.approx(careful.value, rel=1e-10)
    assert np.array_equal(shared.gain, alone.gain)
    np.testing.assert_allclose(alone.gain, careful.gain, rtol=1e-8, atol=1e-12)


def test_few_readings_on_a_long_grid_score_as_on_the_whole_of_it():
    method = build(Kalman, random_linear(20, 2, 401) | {"objective": {"kind": "variance", "running": 1}})
    counts = np.zeros((2, 401))
    counts[[0, 1, 1], [3, 3, 250]] = 1
    assert value(method, counts) == pytest.approx(method.estimate(counts, EstimateOptions()).value, rel=1e-10)
    assert value(method, 0 * counts) == pytest.approx(method.estimate(0 * counts, EstimateOptions()).value, rel=1e-10)


def brownian(kind, sd, **objective):
    return {
        "time": {"end": 2, "points": 5},
        "states": {"x": {"initial": normal(), "diffusion": 1}},
        "sensors": {"probe": {"observes": "x", "noise": {"sd": sd}}},
        "objective": {"kind": kind, **objective},
    }


@pytest.mark.parametrize("sd", [1, 1e-2, 1e-5])
def test_a_running_integral_is_settled_after_a_sharp_reading(sd):
    method, counts = build(Kalman, brownian("information", sd, running=1), [0.7]), np.ones((1, 1))
    after = 1 / (1 / 1.7 + sd**-2)

    def integral(start):
        return (start + 1.3) * math.log(start + 1.3) - start * math.log(start)

    refined = refine(method, counts)
    assert not refined.notices
    assert value(refined.method, counts) == pytest.approx((integral(1.7) - integral(after)) / 2, rel=3e-4)


def test_variances_are_final_or_averaged():
    counts = np.array([[1.0, 0, 0, 0, 0]])
    for kind, weights, expected in [
        ("variance", {}, 2.5),
        ("variance", {"running": 3}, 1.5),
        ("logdet", {"running": 1}, 1.5),
    ]:
        found = build(Kalman, brownian(kind, 1, **weights)).estimate(counts, EstimateOptions(variances=True))
        assert found.variances == pytest.approx([expected], rel=1e-10)


@pytest.mark.parametrize("rate", ["1e3", "1e9", "1e6 * (1 + t)"])
def test_stiff_drift(rate):
    problem = brownian("variance", 1)
    problem["states"]["y"] = {"initial": 0, "drift": f"{rate} * (x - y)", "diffusion": f"sqrt({rate})"}
    problem["objective"]["of"] = ["y - x", "x"]
    found = build(Kalman, problem).estimate(np.array([[1.0, 0, 0, 0, 0]]), EstimateOptions(variances=True))
    assert found.variances == pytest.approx([0.5 + 0.5e-3 * (rate == "1e3"), 2.5], rel=3e-4 if "t" in rate else 1e-6)


def test_a_vague_prior_keeps_every_digit_that_matters():
    """Against exact fractions. Plain covariances would give gains that are wrong in every digit."""
    problem = {
        "time": {"end": 4, "points": 5},
        "states": {"x": {"initial": normal(0, 1e6), "drift": "v"}, "v": {"initial": normal(0, 1e5)}},
        "sensors": {"probe": {"observes": "x", "noise": {"sd": 0.01}}},
        "objective": {"kind": "variance", "of": ["x"]},
    }
    counts = [0, 0, 1, 2, 0]
    a, b, c = (sum(10**4 * n * t**power for t, n in enumerate(counts)) for power in range(3))
    a, c = a + Fraction(1, 10**12), c + Fraction(1, 10**10)
    with_end = [(c - b * (t + 4) + a * t * 4) / (a * c - b * b) for t in range(5)]
    found = build(Kalman, problem).estimate(np.array([counts], dtype=float), EstimateOptions())
    assert found.value == pytest.approx(float(with_end[4]), rel=1e-7)
    np.testing.assert_allclose(found.gain[0], [float(10**4 * entry**2) for entry in with_end], rtol=1e-6)


@pytest.mark.parametrize("varying", [0, 1])
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("clock", "length", "speed"), [(86400, 1e-9, 1e9), (1e-6, 1e9, 1e-9)])
def test_units_do_not_matter(kind, varying, clock, length, speed):
    def gain(clock, length, speed):
        stiffness = f"(2 + {varying} * sin(t / {clock}))"
        problem = {
            "time": {"end": 3 * clock, "points": 9},
            "states": {
                "x": {"initial": normal(0, length), "drift": f"v * {length / speed / clock}"},
                "v": {
                    "initial": normal(0, speed),
                    "drift": f"-{stiffness} * x * {speed / length / clock}",
                    "diffusion": speed / clock**0.5,
                },
            },
            "sensors": {"probe": {"observes": "x", "noise": {"sd": 0.3 * length}}},
            "objective": {"kind": kind, "of": [f"x / {length}", f"v / {speed}"], "running": 1 / clock},
        }
        method = build(Kalman, problem)
        return method.estimate(some_counts(method), EstimateOptions()).gain

    np.testing.assert_allclose(gain(clock, length, speed), gain(1, 1, 1), rtol=1e-6, atol=1e-12)


@pytest.mark.parametrize("weights", [{"final": 1}, {"running": 1}])
def test_information_is_taken_on_the_range(weights):
    """A known start, a copy, a conserved sum and a state that stays known add nothing."""
    alone = brownian("information", 0.5, **weights)
    alone["states"]["x"] = {"initial": 0, "diffusion": {"w": 1}}
    padded = alone | {"objective": alone["objective"] | {"of": ["x", "mirror", "x + mirror / 3", "still"]}}
    padded["states"] = alone["states"] | {"mirror": {"initial": 1, "diffusion": {"w": -3}}, "still": {"initial": 2}}
    first, second = (
        method.estimate(some_counts(method), EstimateOptions())
        for method in (build(Kalman, alone), build(Kalman, padded))
    )
    assert second.value == pytest.approx(first.value, rel=1e-9)
    np.testing.assert_allclose(second.gain, first.gain, rtol=1e-8, atol=1e-14)


@pytest.mark.parametrize("kind", [Kalman, Linearised])
def test_information_about_all_states_survives_their_decay(kind):
    """Without noise the states are an invertible image of their start, however small some have become."""
    problem = {
        "time": {"end": 10, "at": [0]},
        "states": {
            "gut": {"initial": normal(), "drift": "-9 * gut"},
            "body": {"initial": normal(), "drift": "9 * gut - body"},
        },
        "sensors": {"both": {"observes": ["gut", "body"], "noise": {"sd": 1}}},
    }
    assert value(build(kind, problem), [[1]]) == pytest.approx(math.log(2), rel=1e-8)
    running = problem | {"objective": {"running": 1}}
    assert value(build(kind, running), [[1]]) == pytest.approx(10 * math.log(2), rel=1e-8)
    volume = problem | {"objective": {"kind": "logdet", "final": 1, "running": 1}}
    assert value(build(Kalman, volume), [[1]]) == pytest.approx(-200 - 1000 - 11 * math.log(4), rel=1e-10)


def test_data_act_as_readings_that_cost_nothing():
    problem = spring("logdet", True)
    data = [{"time": 0.5, "sensor": "pair", "value": [0.3, -2]}, {"time": 1, "sensor": "early", "value": 2.5}]
    whole, rest = build(Kalman, problem), build(Kalman, problem | {"data": data})
    counts = some_counts(rest) + 0.1
    padded = np.pad(counts, ((0, 0), (2, 0)))
    padded[[1, 0], [1, 2]] += 1
    assert value(rest, counts) == pytest.approx(value(whole, padded), rel=1e-7)
    assert not rest.notices


def test_data_that_the_model_cannot_explain():
    method = build(Kalman, brownian("variance", 0.1) | {"data": [{"time": 0.5, "value": 9}]})
    value(method, np.ones((1, 4)))
    assert [notice.code for notice in method.notices] == ["unexplained_data"]
    assert '"probe" at t = 0.5' in method.notices[0].message


@pytest.mark.parametrize("varying", [False, True])
def test_the_filter_agrees_with_a_regression_on_sampled_paths(varying):
    data = [{"time": 1, "sensor": "early", "value": 2.5}, {"time": 2, "sensor": "pair", "value": [2, 1]}]
    method, draws = build(Kalman, spring("variance", varying) | {"data": data}), 40_000
    study, generator = method.study, np.random.default_rng(0)
    paths = method.sample_paths(study.system.grid, draws, generator)
    signals = paths.signals(study.system)
    seen = np.vstack([signals[0, 2], signals[1:, 4]])
    seen[0] += 0.6 * generator.standard_normal(draws)
    seen[1:] += np.linalg.cholesky(PAIR_NOISE) @ generator.standard_normal((2, draws))
    design = np.vstack([np.ones(draws), seen - np.array([[2.5], [2], [1]])]).T
    fitted, squares, *_ = np.linalg.lstsq(design, paths.x[:, -1].T)
    belief = method.filter(study.data, study.system.grid)
    errors = belief.sd[:, -1] * np.sqrt(np.linalg.inv(design.T @ design)[0, 0])
    assert (np.abs(belief.mean[:, -1] - fitted[0]) < 4 * errors).all()
    np.testing.assert_allclose(belief.sd[:, -1], np.sqrt(squares / draws), rtol=4 / math.sqrt(2 * draws))
    for marginal in belief.densities.values():
        assert np.trapezoid([marginal.prior, marginal.posterior], marginal.x) == pytest.approx(1, abs=1e-3)


def test_sample_paths_follow_forcing_and_inputs():
    problem = spring("variance", True)
    noisy = build(Kalman, problem)
    del problem["states"]["v"]["diffusion"]
    method = build(Kalman, problem)
    exact = method.sample_paths(noisy.times, 3, np.random.default_rng(0))
    solved = super(Kalman, method).sample_paths(noisy.times, 3, np.random.default_rng(0))
    np.testing.assert_allclose(exact.x, solved.x, atol=1e-4)
    np.testing.assert_allclose(exact.before.x, solved.before.x, atol=1e-4)


@pytest.mark.parametrize(
    ("change", "clause"),
    [
        ({"states": {"x": {"initial": normal(), "drift": "-x^3"}}}, "the drift is not linear"),
        ({"states": {"x": {"initial": 1, "diffusion": "x"}}}, "the diffusion depends"),
        ({"states": {"x": {"initial": {"distribution": "uniform", "min": 0, "max": 1}}}}, '"x" is not normal'),
        ({"sensors": {"probe": {"observes": "x^2", "noise": {"sd": 1}}}}, "reading is not linear"),
        ({"sensors": {"probe": {"observes": "x", "noise": {"sd": 1, "relative_sd": 0.1}}}}, "noise grows"),
        ({"objective": {"of": ["exp(x)"]}}, "objective.of is not linear"),
    ],
)
def test_obstacles(change, clause):
    assert clause in Kalman.obstacle(Study(Problem.model_validate(brownian("variance", 1) | change)))


@pytest.mark.parametrize(
    ("states", "objective", "path", "words"),
    [
        ({"x": {"initial": 0, "diffusion": 1}}, {"kind": "logdet", "running": 1}, "objective.running", '"variance"'),
        ({"y": {"initial": 1}}, {"kind": "logdet"}, "objective.of", "is known"),
        ({"y": {"initial": normal()}}, {"kind": "logdet", "of": ["x + y", "2 * x + 2 * y"]}, "objective.of", "fewer"),
        ({"y": {"initial": normal(), "drift": "900 * y"}}, {"kind": "variance"}, "states.y.drift", '"y" blows up'),
        ({"y": {"initial": normal(), "drift": "200 * y"}}, {"kind": "variance"}, "states.y.drift", '"y" blows up'),
        ({"y": {"initial": normal(), "drift": "200 * y"}}, {"kind": "information"}, "states.y.drift", '"y" blows up'),
    ],
)
def test_unbounded_objectives_are_refused(states, objective, path, words):
    problem = brownian("variance", 1) | {"objective": objective}
    problem["states"] |= states
    with pytest.raises(ProblemError, match=words) as caught:
        oedengine.optimise(problem)
    assert caught.value.errors[0].path == path


def test_a_sweep_can_be_stopped():
    method = build(Kalman, brownian("variance", 1))
    value(method, np.ones((1, 5)))
    method.study.runtime.stop()
    with pytest.raises(Stopped):
        value(method, np.ones((1, 5)))


def test_numbers_do_not_depend_on_earlier_calls():
    problem, times = random_linear(17, 1, 11), np.array([0.3, 2.0, 7.1])
    used = build(Kalman, problem)
    for shift in (0.1, 1e-13, 0.0):
        found = value(used.at(times + shift), np.ones((1, 3)))
    assert found == value(build(Kalman, problem, times), np.ones((1, 3)))


def test_an_objective_without_a_compiled_form_is_served_through_its_derivative(monkeypatch):
    compiled = build(Kalman, brownian("variance", 1, running=1, final=1))
    counts = some_counts(compiled)
    expected = compiled.estimate(counts, EstimateOptions())
    monkeypatch.setattr(type(compiled.study.objective), "sums_variances", False)
    found = build(Kalman, brownian("variance", 1, running=1, final=1)).estimate(counts, EstimateOptions())
    # Between readings the variance is linear in time, for which Gauss points are exact.
    assert found.value == pytest.approx(expected.value, rel=1e-12)
    np.testing.assert_allclose(found.gain, expected.gain, rtol=1e-10)
