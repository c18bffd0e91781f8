"""Narrow posteriors, held round their modes, against closed forms and brute force that shares no code."""

import numpy as np
import pytest
from scipy import special, stats

import oedengine
from oedengine.methods.base import EstimateOptions, Resolution
from oedengine.methods.ensemble.method import Ensemble
from oedengine.methods.refinement import refine
from oedengine.model.ode import OdeSolver
from oedengine.ode.solver import Solver
from tests.engine.helpers import ACEBAYES, codes, example, lognormal, normal, readings, sensor, study_of

TIMES = np.array([0.5, 1.0, 2.0, 4.0])
ENSEMBLE = {"solver": {"method": "ensemble"}}


def parabola(sd, **changes):
    return {
        "time": {"end": 4},
        "parameters": {name: normal(0, 1) for name in "abc"},
        "sensors": {"y": sensor("a + b * t + c * t^2", sd)},
    } | changes


@pytest.mark.parametrize(
    ("objective", "of_covariance"),
    [
        ({"kind": "information"}, lambda c: -np.linalg.slogdet(c)[1] / 2),
        ({"kind": "information", "of": ["b"]}, lambda c: -np.log(c[1, 1]) / 2),
        ({"kind": "variance", "of": ["a", "c"]}, lambda c: c[0, 0] + c[2, 2]),
        ({"kind": "logdet", "of": ["a", "b"]}, lambda c: np.linalg.slogdet(c[:2, :2])[1]),
    ],
)
def test_a_linear_model_is_exact_far_beyond_what_atoms_could_hold(objective, of_covariance):
    rows = np.vander(TIMES, 3, increasing=True) / 1e-4
    covariance = np.linalg.inv(np.eye(3) + rows.T @ rows)
    assert -np.linalg.slogdet(covariance)[1] / 2 > 25
    result = oedengine.evaluate(parabola(1e-4, objective=objective) | ENSEMBLE, readings(*TIMES))
    assert not result.warnings
    assert result.value == pytest.approx(of_covariance(covariance), rel=1e-3, abs=4 * result.standard_error)
    for name, found in result.precision.items():
        assert found.before == pytest.approx(1, rel=2e-3)
        assert found.after == pytest.approx(covariance.diagonal()["abc".index(name)] ** 0.5, rel=5e-3)


def brute_force(signal, log_likelihood, draw, samples=1024):
    """Information and the first unknown's variance, with standard errors, on a fine grid of two standard normals."""
    axis, generator = np.linspace(-5, 5, 101), np.random.default_rng(0)
    a, b = (values.ravel() for values in np.meshgrid(axis, axis + 0.013))
    prior, signals = special.log_softmax(-(a**2 + b**2) / 2), signal(a, b)
    truths, found = special.ndtri(stats.qmc.Sobol(2, rng=generator).random(samples)).T, []
    for data in draw(signal(*truths), generator):
        logs = special.log_softmax(prior + log_likelihood(data, signals).sum(axis=1))
        q = np.exp(logs)
        found.append([q @ (logs - prior - (a**2 + b**2) / 2) + 1, q @ a**2 - (q @ a) ** 2])
    return np.mean(found, axis=0), np.std(found, axis=0) / samples**0.5


def normal_noise(sd):
    return lambda y, g: ((y - g) / sd) ** 2 / -2, lambda g, generator: generator.normal(g, sd)


SHAPES = {
    "a bent ridge": (
        sensor("b + 0.5 * a^2 + 0.1 * a * t", 0.3),
        lambda a, b: (b + 0.5 * a**2)[:, None] + 0.1 * np.outer(a, TIMES),
        *normal_noise(0.3),
    ),
    "two modes": (
        sensor("a^2 * t + b", 0.7),
        lambda a, b: np.outer(a**2, TIMES) + b[:, None],
        *normal_noise(0.7),
    ),
    "a kink": (
        sensor("max(a - 2 + t, 0) + b", 0.2),
        lambda a, b: np.maximum(a[:, None] - 2 + TIMES, 0) + b[:, None],
        *normal_noise(0.2),
    ),
    "counts": (
        {"observes": "exp(2 + 0.5 * b + 0.2 * a * t)", "noise": {"distribution": "poisson"}},
        lambda a, b: np.exp(2 + 0.5 * b[:, None] + 0.2 * np.outer(a, TIMES)),
        lambda y, g: y * np.log(g) - g,
        lambda g, generator: generator.poisson(g),
    ),
}


@pytest.mark.parametrize("shape", SHAPES)
def test_posteriors_that_are_not_normal_agree_with_a_grid(shape):
    reading, *oracle = SHAPES[shape]
    problem = {"time": {"end": 4}, "parameters": {"a": normal(), "b": normal()}, "sensors": {"y": reading}}
    counts = np.ones((1, len(TIMES)))
    refined = refine(Ensemble(study_of(problem), TIMES).at_resolution(Resolution(modes=2)), counts)
    assert not refined.notices
    found = refined.method.estimate(counts, EstimateOptions(False, True, 1024, whole=True, paired=True))
    expected, errors = brute_force(*oracle)
    own = found.replicates[:, :2].std(axis=0) / len(found.replicates) ** 0.5
    assert (np.abs([found.value, found.variances[0]] - expected) < 3.5 * np.hypot(errors, own)).all()


def test_a_second_mode_that_no_point_finds_is_not_passed_over():
    """The sign of a stays unknown, so its variance stays 1."""
    problem = parabola(1e-4, objective={"kind": "variance", "of": ["a"]}) | ENSEMBLE
    problem["sensors"]["y"]["observes"] = "a^2 + b * t + c * t^2"
    counts = np.ones((1, len(TIMES)))
    refined = refine(Ensemble(study_of(problem), TIMES).at_resolution(Resolution(modes=2)), counts)
    assert refined.failure


def test_rivals_with_sharp_readings_have_their_closed_form():
    """Both models are linear, so the data are normal under each."""
    problem = parabola(0.002, objective={"kind": "information", "of": ["m"]})
    problem["parameters"]["m"] = {"distribution": "samples", "values": [0, 1]}
    problem["sensors"]["y"]["observes"] += " + 0.005 * m * t^3"
    result = oedengine.evaluate(problem, readings(*TIMES))
    rows = np.vander(TIMES, 3, increasing=True)
    shift = 0.005 * TIMES**3
    distance = (shift @ np.linalg.solve(rows @ rows.T + 0.002**2 * np.eye(4), shift)) ** 0.5
    nodes, weights = special.roots_hermitenorm(60)
    expected = np.log(2) - weights @ np.logaddexp(0, -(distance**2) / 2 - distance * nodes) / weights.sum()
    assert 0.1 < expected < 0.65
    assert (result.method, result.warnings) == ("ensemble", [])
    assert result.value == pytest.approx(expected, abs=4 * result.standard_error + result.discretisation_error)


def test_a_prior_that_failing_draws_cut_short_stays_on_atoms():
    problem = parabola(0.3) | ENSEMBLE
    method, counts = Ensemble(study_of(problem), TIMES), np.ones((1, len(TIMES)))
    assert method.shortcut(counts, precisions=True)
    problem["sensors"]["y"]["observes"] = "where(a > -2.2, a, sqrt(a)) + b * t + c * t^2"
    assert not Ensemble(study_of(problem), TIMES).shortcut(counts, precisions=True)


def test_a_search_that_the_linearised_model_guides_beats_acebayes():
    result = oedengine.optimise(example("pharmacokinetics"), compare_with=ACEBAYES, start="uniform")
    assert (result.method, codes(result)) == ("ensemble", set())
    assert result.comparison.advantage > 0.033 - 2 * result.comparison.standard_error
    assert result.comparison.standard_error < 0.002


def test_a_sharp_design_is_compared_with_a_vague_one():
    problem = {
        "time": {"end": 4},
        "parameters": {"a": lognormal(), "b": lognormal(), "c": lognormal()},
        "sensors": {"y": sensor("log(a) + log(b) * t + log(c) * t^2", 0.01)},
    }
    found = oedengine.compare(problem | ENSEMBLE, readings(*TIMES), readings(0))
    rows = np.vander(TIMES, 3, increasing=True) * 30
    assert found.value == pytest.approx(np.linalg.slogdet(np.eye(3) + rows.T @ rows)[1] / 2, abs=0.01)
    assert found.baseline == pytest.approx(np.log(901) / 2, abs=0.01)


def counted_solves(monkeypatch):
    """The number of draws in each call of the solver."""
    sizes, solve = [], Solver.solve

    def counting(self, start, *arguments, **options):
        sizes.append(start.x.shape[2])
        return solve(self, start, *arguments, **options)

    monkeypatch.setattr(Solver, "solve", counting)
    return sizes


def saturating(sd):
    return {
        "time": {"end": 4},
        "parameters": {name: lognormal() for name in "abc"},
        "states": {"x": {"initial": "c", "drift": "-a * x / (b + x)"}},
        "sensors": {"y": sensor("x", sd)},
    }


@pytest.mark.parametrize(("resolution", "draws"), [(Resolution(atoms=4), 2**15), (Resolution(modes=4), 2**16)])
def test_expected_designs_share_their_solves_and_change_no_digit(resolution, draws, monkeypatch):
    sizes, found = counted_solves(monkeypatch), []
    for expected in (TIMES, TIMES[:0]):
        method = Ensemble(study_of(saturating(0.05)), TIMES).at_resolution(resolution)
        method.expect(expected)
        sizes.clear()
        options = EstimateOptions(gain=False, samples=64)
        values = [method.estimate(np.array([row]), options).value for row in ([1.0, 1, 0, 0], [0.0, 1, 1, 1])]
        found.append((values, sum(sizes)))
    (shared, few), (separate, many) = found
    assert shared == separate
    assert few < 1.3 * draws < 1.9 * draws < many


def test_a_model_that_is_too_costly_to_sample_is_linearised_before_any_is_tried(monkeypatch):
    problem, design = saturating(0.004), readings(*TIMES)
    assert oedengine.evaluate(problem, design).method == "ensemble"
    monkeypatch.setattr(OdeSolver, "seconds", 1e-3)
    sizes = counted_solves(monkeypatch)
    result = oedengine.evaluate(problem, design)
    assert (result.method, "linearised" in codes(result)) == ("linearised", True)
    assert sum(sizes) < 10_000


def test_the_even_schedule_beside_a_narrow_optimum_has_its_own_value():
    problem = saturating(0.01) | {"budget": 8, "plan": False, "time": {"end": 4, "points": 81}}
    own = oedengine.evaluate(problem)
    assert oedengine.optimise(problem).uniform == pytest.approx(own.value, rel=0.01)
