import subprocess
import sys

import numpy as np
import pytest

import oedengine
from oedengine import ProblemError
from oedengine.methods.base import EstimateOptions, Resolution
from oedengine.methods.refinement import refine
from oedengine.methods.zakai import chain as chains
from oedengine.methods.zakai.method import Zakai
from oedengine.runtime import Runtime
from oedengine.study import Study
from tests.engine.helpers import assert_sampled, codes, example, lognormal, normal, sensor, study_of, weights_of
from tests.engine.noisy import (
    DOSED,
    LISTED,
    RELAXING,
    RESUMED,
    SPRING,
    assert_agrees_with_kalman,
    evenly,
    noisy,
    one_reading_by_quadrature,
    scaled,
    state,
)

ZAKAI = {"method": "zakai"}
DRIFTING = {"x": state(normal(0, 0.5), "a - x", 0.4)}
LINEAR = {
    "ornstein-uhlenbeck": example("ornstein-uhlenbeck"),
    "sharp readings": noisy(RELAXING, "logdet", 1, sensors={"probe": sensor("x", 0.05)}),
    "known start, forced": noisy({"x": state(2, "sin(3 * t) - x", "0.3 + 0.2 * t")}, "information", 1),
    "a coordinate without noise": noisy(SPRING, running=1),
    "from a point, without noise": noisy({"x": state(1, "v"), "v": state(0, "-x", 0.5)}, "information"),
    "one of two": noisy(SPRING, "information", of=["v"]),
    "a sum": noisy(SPRING, "information", of=["x + v"]),
    "one source for two": noisy({"x": state(0, "-x", {"w": 1}), "y": state(0, "-y", {"w": 2})}),
    "a correlated parameter": noisy(
        DRIFTING,
        "information",
        of=["a"],
        parameters={"a": normal(1, 1)},
        correlations=[{"between": ["a", "x"], "value": 0.6}],
    ),
    "inputs": DOSED,
    "a list": LISTED,
    "data": RESUMED,
    "data that pin a parameter": noisy(
        DRIFTING, "logdet", of=["a"], parameters={"a": normal(1, 30)}, data=[{"time": 1, "value": 2.3}]
    ),
    "huge": scaled(1e3, 1e9, 86_400),
    "tiny": scaled(1e-9, 0, 1e-3),
    "matrices": noisy(
        {},
        linear={"states": ["x"], "drift": [[-1]], "diffusion_covariance": [["1 + t"]], "initial_covariance": [[1]]},
    ),
}


@pytest.mark.parametrize("name", LINEAR)
def test_agrees_with_kalman_in_value_and_gain(name):
    assert_agrees_with_kalman(Zakai, study_of(LINEAR[name]), 4096 if name == "sharp readings" else 1024, 4e-3, 0.01)


def test_three_dimensions():
    states = {"x": state(normal(), "y - x", 0.3), "y": state(normal(), "a - y")}
    problem = noisy(states, of=["x", "a"], parameters={"a": normal()}, sensors={"probe": sensor("x", 1)})
    assert_agrees_with_kalman(Zakai, study_of(problem), 512, 0.01, 0.02)


@pytest.mark.parametrize(
    ("name", "objective", "expected"),
    [
        ("ornstein-uhlenbeck", {"kind": "variance", "running": 1}, 1.982389),
        ("ornstein-uhlenbeck", {"kind": "information"}, 0.294547),
        ("double-well", {"kind": "information", "running": 1}, 1.514),
        ("double-well", {"kind": "variance", "running": 1}, 1.2197),
        ("double-well", {"kind": "information"}, 0.4957),
        ("double-well", {"kind": "variance"}, 0.2610),
    ],
)
def test_uniform_schedules_of_the_reference_cases(name, objective, expected):
    result = oedengine.evaluate(example(name, objective=objective, solver=ZAKAI), "uniform")
    assert_sampled(result, expected)
    assert not result.warnings


def test_optimum_of_the_double_well():
    result = oedengine.optimise(example("double-well", plan=False))
    times, (weights,) = weights_of(result)
    assert result.method == "zakai"
    assert_sampled(result, 1.576)
    assert result.value - result.uniform == pytest.approx(0.060, abs=0.003 + 6 * result.standard_error)
    assert weights[0] + weights[times > 3.5].sum() < 0.01


def test_optimum_of_ornstein_uhlenbeck():
    assert_sampled(oedengine.optimise(example("ornstein-uhlenbeck", plan=False, solver=ZAKAI)), 1.850133)


def test_the_oscillator_beats_uniform():
    result = oedengine.optimise(example("oscillator", plan=False, solver={"samples": 128, "max_iterations": 5}))
    assert result.method == "zakai"
    assert result.value < 0.98 * result.uniform


@pytest.mark.parametrize(
    ("drift", "diffusion", "start", "saving"),
    [
        ("x - x^3", 0.7, normal(), 0.6),
        ("1 - x", "0.9 * sqrt(x)", lognormal(1, 0.3), 0.4),
        ("-2 * sign(x)", 1, normal(), 0),
    ],
)
def test_a_fine_grid_is_factored_at_no_loss(drift, diffusion, start, saving, monkeypatch):
    def estimate():
        study = study_of(noisy({"x": state(start, drift, diffusion)}, "information", 1, solver={"atoms": 240}))
        times, counts = evenly(study)
        method = Zakai(study, times)
        return method.utility.chain, method.estimate(20 * counts, EstimateOptions(samples=256))

    chain, found = estimate()
    monkeypatch.setattr(chains, "factored", lambda grid, matrix: [matrix])
    plain, right = estimate()
    assert chain.transitions.entries <= (1 - saving) * plain.transitions.entries
    assert found.value == pytest.approx(right.value, rel=3e-4)
    np.testing.assert_allclose(found.gain, right.gain, rtol=0.02)


def test_a_value_is_the_same_with_and_without_its_gain():
    study = study_of(DOSED | {"objective": {"kind": "variance", "of": ["gut"], "running": 1, "final": 0}})
    times, counts = evenly(study)
    counts[:, :3] = counts[:, 4::2] = 0
    method = Zakai(study, times)
    alone, both = (method.estimate(counts, EstimateOptions(gain, True, 128)) for gain in (False, True))
    assert alone.value == pytest.approx(both.value, rel=1e-6)
    np.testing.assert_allclose(alone.variances, both.variances, rtol=1e-6)


@pytest.mark.parametrize(("sd", "coarser"), [(0.5, True), (0.12, False)])
def test_a_search_gets_fewer_cells_only_if_whole_readings_allow_it(sd, coarser):
    study = study_of(noisy(SPRING, running=1, sensors={"probe": sensor("x", sd)}))
    times, counts = evenly(study)
    guide = Zakai(study, times).guide(counts, lambda counts, gain: counts * gain * counts.sum() / np.vdot(counts, gain))
    assert (guide is not None and guide.resolution.atoms < 0) == coarser


def last_grid(problem, halvings=0):
    study = study_of(problem)
    return Zakai(study, study.system.grid, Resolution(steps=halvings)).utility.chain.grids[-1]


def test_steps_are_of_second_order():
    problem = noisy({"x": state(1, "-2 * x", 1)}, time={"end": 1, "points": 2})
    grids = [last_grid(problem, halvings) for halvings in range(3)]
    variances = np.array([np.cov(grid.x[0], aweights=grid.mass, ddof=0) for grid in grids])
    assert np.log2(np.divide(*np.diff(variances))) == pytest.approx(2, abs=0.25)


def test_cells_are_of_high_order_without_noise():
    """A rotation keeps a round normal law as it is. Quintic stencils promise order six."""
    states = {"x": state(normal(), "v"), "v": state(normal(), "-x")}
    cells = np.array([14, 18, 22])
    grids = [last_grid(noisy(states, solver={"atoms": int(side**2)})) for side in cells]
    errors = [abs(np.cos(1.5 * grid.x[0]) @ grid.mass - np.exp(-(1.5**2) / 2)) for grid in grids]
    assert np.polyfit(np.log(cells), np.log(errors), 1)[0] < -5
    assert errors[-1] < 2e-3


NONLINEAR = {
    "square root": noisy({"x": state(1, "0.5 - x", "sqrt(x)")}, "information", 1),
    "folded": noisy(RELAXING, "information", of=["x^2"]),
    "threshold": noisy(RELAXING, "information", of=["x > 0.3"]),
    "listed parameter": noisy(
        DRIFTING, of=["a"], parameters={"a": {"distribution": "samples", "values": [-1, 0, 0.3, 2]}}
    ),
    "two quantities": noisy({"x": state(normal(0, 0.5), "x - x^3", 0.7)}, "logdet", 1, of=["x", "x^2"]),
}


@pytest.mark.parametrize("name", NONLINEAR)
def test_gain_is_the_slope_of_the_value(name):
    study = study_of(NONLINEAR[name])
    times, counts = evenly(study)
    method, options = Zakai(study, times, Resolution(1)), EstimateOptions(samples=16_384, paired=True)
    less, found, more = (method.estimate(counts * factor, options) for factor in (0.9, 1, 1.1))
    slopes = study.objective.sense * (more.replicates - less.replicates)[:, 0] / 0.2
    error = np.hypot(slopes.std() / np.sqrt(len(slopes)), np.vdot(found.gain_error, counts))
    assert error < 0.04 * slopes.mean()
    assert abs(np.vdot(found.gain, counts) - slopes.mean()) < 4 * error + 0.01 * slopes.mean()


def test_a_lognormal_state_is_resolved_over_many_decades():
    growing = {"x": state(lognormal(1, 0.5), "0.5 * x", "x")}
    direct = oedengine.evaluate(noisy(growing, of=["log(x)"], sensors={"y": sensor("log(x)", 0.4)}), "uniform")
    in_logs = oedengine.evaluate(noisy({"x": state(normal(0, 0.5), 0, 1)}), "uniform")
    assert (direct.method, in_logs.method) == ("zakai", "kalman")
    assert_sampled(direct, in_logs.value)


@pytest.mark.parametrize("count", [1, 2])
def test_whole_readings_have_the_exact_likelihood(count):
    problem, expected = one_reading_by_quadrature(count)
    study = study_of(problem)
    found = Zakai(study, study.system.grid).estimate(
        np.array([[count]]), EstimateOptions(samples=65_536, gain=False, whole=True)
    )
    assert abs(found.value - expected) < 4 * found.standard_error + 2e-3 * expected


def test_the_published_gradient_has_its_known_bias():
    """For one normal unknown it is the true gradient times 1 − C / s²."""
    study = study_of(noisy({"x": state(normal(), 0, 1e-3)}, "information", sensors={"y": sensor("x")}))
    times, counts = evenly(study)
    found = Zakai(study, times).estimate(counts, EstimateOptions(samples=8192, published=True))
    np.testing.assert_allclose(found.published, 0.5 / 3 * (1 - 1 / 3), rtol=0.03)


def test_standard_errors_are_honest():
    study = study_of(example("double-well", time={"end": 2, "points": 11}))
    times, counts = evenly(study)
    method = Zakai(study, times)
    runs = [method.estimate(counts, EstimateOptions(samples=1024, stream=(stream,))) for stream in range(50)]
    for values, errors in (
        ([run.value for run in runs], [run.standard_error for run in runs]),
        ([run.gain[0, 3] for run in runs], [run.gain_error[0, 3] for run in runs]),
    ):
        # The sd of 50 values is known to 10%.
        assert np.std(values, ddof=1) / np.mean(errors) == pytest.approx(1, abs=0.35)


def test_numbers_depend_on_neither_threads_nor_history():
    problem = oedengine.Problem.model_validate(example("double-well"))
    fresh, used = Study(problem, Runtime(1)), Study(problem, Runtime(3))
    times, counts = evenly(fresh)
    refine(Zakai(used, times), 2 * counts)
    first, second = (Zakai(study, times).estimate(counts, EstimateOptions(samples=2000)) for study in (fresh, used))
    assert first.value == second.value
    assert np.array_equal(first.gain, second.gain)


def test_no_readings_give_no_information():
    study = study_of(example("double-well"))
    found = Zakai(study, study.system.grid).estimate(np.zeros((1, 41)), EstimateOptions(samples=3))
    assert (found.value, found.standard_error) == (0, 0)
    assert found.gain[0, :-1].min() > 0


def test_filter_matches_kalman_even_on_a_very_sharp_reading():
    sensors = {"probe": sensor("x", 0.4), "fine": sensor("x + v", 1e-3)}
    data = [{"time": 0.5, "value": 1.4, "sensor": "probe"}, {"time": 2, "value": -1, "sensor": "fine"}]
    problem = noisy(SPRING, sensors=sensors, data=data)
    found, exact = oedengine.filter(problem | {"solver": ZAKAI}), oedengine.filter(problem)
    assert not found.warnings
    for name, density in found.densities.items():
        np.testing.assert_allclose(found.mean[name], exact.mean[name], atol=2e-3)
        np.testing.assert_allclose(found.sd[name], exact.sd[name], rtol=5e-3)
        reference = exact.densities[name]
        for ours, theirs in ((density.prior, reference.prior), (density.posterior, reference.posterior)):
            np.testing.assert_allclose(ours, np.interp(density.x, reference.x, theirs), atol=0.02 * max(theirs))
    assert set(found.densities) == {"x", "v"}


def test_simulation_tracks_the_signal():
    result = oedengine.simulate(example("double-well", budget=100), "uniform", seed=2)
    misses = np.subtract(result.mean["x"], result.signal["x"]) / result.sd["x"]
    assert 0.6 < np.sqrt(np.mean(misses**2)) < 1.5
    assert np.mean(result.sd["x"]) < 0.25


def test_data_that_do_not_fit_are_reported():
    problem = noisy(RELAXING, data=[{"time": 1, "value": 7}], solver=ZAKAI)
    assert {"unexplained_data", "grid_edge"} <= codes(oedengine.filter(problem))
    assert "unexplained_data" in codes(oedengine.evaluate(problem, "uniform"))


def test_too_few_cells_are_reported():
    study = study_of(noisy(RELAXING, solver={"atoms": 16}))
    times, counts = evenly(study)
    assert "narrow_posterior" in [notice.code for notice in refine(Zakai(study, times), 6 * counts).notices]
    assert "narrower" in refine(Zakai(study, times), 1e4 * counts).failure


def test_a_sensor_may_be_undefined_where_no_path_goes():
    problem = noisy({"x": state(normal(4.6, 1), "4.6 - x", 1.4)}, sensors={"y": sensor("log(x)", 0.1)})
    assert 0 < oedengine.evaluate(problem, "uniform").value < 1
    with pytest.raises(ProblemError, match="log of a negative number"):
        oedengine.evaluate(problem | {"states": {"x": state(normal(2, 1), "2 - x", 1.4)}}, "uniform")


def test_unbounded_log_determinants_are_refused():
    study = study_of(noisy({"x": state(1, "-x^3", 1)}, "logdet", 1))
    with pytest.raises(ProblemError, match='"x" is known exactly at t = 0'):
        refine(Zakai(study, study.system.grid), evenly(study)[1])
    study = study_of(noisy(RELAXING, "logdet", of=["x", "2 * x"]))
    with pytest.raises(ProblemError, match="a combination of"):
        refine(Zakai(study, study.system.grid), evenly(study)[1])


def test_obstacles_count_only_what_is_random():
    assert "more than three" in Zakai.obstacle(study_of(example("repressilator")))
    chain = {name: state(1, f"-{name}") for name in "abcd"} | {"x": state(0, "a * b * c * d - x", 1)}
    assert Zakai.obstacle(study_of(noisy(chain))) is None
    assert "memory" in Zakai.obstacle(study_of(noisy(SPRING, time={"end": 1, "points": 50_000})))


def test_checking_a_problem_loads_no_kernels():
    code = (
        "import sys, oedengine, oedengine.methods.zakai.method, oedengine.methods.particle.method;"
        "oedengine.check(oedengine.examples.path('double-well')); sys.exit('numba' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


def test_what_the_grid_leaves_wrong_is_reported_beside_the_tiny_standard_error():
    found = oedengine.evaluate(example("ornstein-uhlenbeck", solver={"method": "zakai"}))
    missed = abs(found.value - oedengine.evaluate(example("ornstein-uhlenbeck")).value)
    assert 10 * found.standard_error < missed
    assert missed / 2 < found.discretisation_error < 2 * missed
