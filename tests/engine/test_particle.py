import numpy as np
import pytest

import oedengine
from benchmarks.particle import independent_scores
from oedengine import ProblemError
from oedengine.methods.base import EstimateOptions
from oedengine.methods.particle import sampler
from oedengine.methods.particle.filtering import systematic
from oedengine.methods.particle.method import Particle
from oedengine.methods.refinement import refine
from oedengine.methods.zakai.method import Zakai
from oedengine.runtime import Runtime
from oedengine.study import Study
from tests.engine.helpers import codes, example, normal, sensor, study_of, weights_of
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

PARTICLE = {"method": "particle"}
LINEAR = {
    "ornstein-uhlenbeck": example("ornstein-uhlenbeck"),
    "running logdet": noisy(SPRING, "logdet", 1),
    "inputs": DOSED,
    "a list": LISTED,
    "data": RESUMED,
    "huge": scaled(1e3, 1e9, 86_400),
    "tiny": scaled(1e-9, 0, 1e-3),
}


@pytest.mark.parametrize("name", LINEAR)
def test_agrees_with_kalman_in_value_and_gain(name):
    # Covariances from 256 particles are low by a few parts in their effective number.
    assert_agrees_with_kalman(Particle, study_of(LINEAR[name]), 128, 5e-3, 0.04)


def test_the_sweep_with_signs_agrees_too(monkeypatch):
    monkeypatch.setattr(sampler, "_MOST_CARRIED", 0)
    assert_agrees_with_kalman(Particle, study_of(noisy(SPRING, running=1)), 512, 5e-3, 0.04)


def test_agrees_with_zakai_on_the_double_well():
    study = study_of(example("double-well", objective={"kind": "variance", "running": 1}))
    times, counts = evenly(study)
    found = Particle(study, times).estimate(counts, EstimateOptions(samples=768))
    grid = Zakai(study, times).estimate(counts, EstimateOptions(samples=16_384))
    assert abs(found.value - grid.value) < 4 * found.standard_error + 5e-3 * grid.value
    assert found.gain_error.max() < 0.04 * grid.gain.max()
    allowed = 4 * np.hypot(found.gain_error, grid.gain_error) + 0.02 * grid.gain
    assert (np.abs(found.gain - grid.gain) <= allowed).all()


def test_the_repressilator_beats_uniform_in_an_independent_simulation():
    result = oedengine.optimise(example("repressilator", plan=False))
    assert (result.method, result.warnings) == ("particle", [])
    times, weights = weights_of(result)
    widths = np.r_[0.5, np.ones(len(times) - 2), 0.5]
    ours, _ = independent_scores(times, 6 * weights, 96)
    uniform, _ = independent_scores(times, np.tile(3 * widths / widths.sum(), (2, 1)), 96)
    gained = uniform - ours
    assert gained.mean() > 4 * gained.std() / np.sqrt(len(gained))
    # That simulation's Euler steps and plain filter are good to about 2%.
    allowed = 4 * np.hypot(ours.std() / np.sqrt(len(ours)), result.standard_error) + 0.02 * result.value
    assert abs(ours.mean() - result.value) < allowed


def test_systematic_resampling_rounds_each_share():
    generator = np.random.default_rng(0)
    weights = generator.dirichlet(np.full(16, 0.3))
    copies = systematic(np.tile(weights, (1000, 1)), (np.arange(1000) + 0.5) / 1000)
    assert (copies.sum(axis=1) == 16).all()
    assert np.abs(copies - 16 * weights).max() < 1
    np.testing.assert_allclose(copies.mean(axis=0), 16 * weights, atol=2e-3)


def test_whole_readings_have_the_exact_likelihood():
    problem, expected = one_reading_by_quadrature(2)
    study = study_of(problem)
    found = Particle(study, study.system.grid).estimate(
        np.array([[2.0]]), EstimateOptions(samples=2048, gain=False, whole=True)
    )
    assert abs(found.value - expected) < 4 * found.standard_error + 5e-3 * expected


def test_numbers_depend_on_neither_threads_nor_the_gain():
    problem = oedengine.Problem.model_validate(noisy(SPRING))
    alone, shared = Study(problem, Runtime(1)), Study(problem, Runtime(3))
    times, counts = evenly(alone)
    first = Particle(alone, times).estimate(counts, EstimateOptions(samples=130))
    assert first.value == Particle(shared, times).estimate(counts, EstimateOptions(samples=130, gain=False)).value


def test_filter_matches_kalman():
    found, exact = oedengine.filter(RESUMED | {"solver": PARTICLE}), oedengine.filter(RESUMED)
    # About 8,000 effective particles give a mean to 1.1% of the sd, and the sd to 0.8%.
    for name in ("x", "v"):
        np.testing.assert_allclose(found.mean[name], exact.mean[name], atol=0.05 * max(exact.sd[name]))
        np.testing.assert_allclose(found.sd[name], exact.sd[name], rtol=0.035)
        assert np.trapezoid(found.densities[name].posterior, found.densities[name].x) == pytest.approx(1, abs=0.01)
    wrong = RESUMED | {"solver": PARTICLE, "data": [{"time": 0.5, "value": 9}]}
    assert {"unexplained_data", "collapsed_posterior"} <= codes(oedengine.filter(wrong))


def refined(problem, factor=1):
    study = study_of(problem)
    times, counts = evenly(study)
    return refine(Particle(study, times), factor * counts)


def test_sharp_readings_bring_more_particles_or_a_warning():
    sharper = refined(noisy(RELAXING), 1000)
    assert (sharper.method.particles > 256, sharper.notices) == (True, [])
    fixed = noisy(RELAXING, solver={"atoms": 128})
    assert "collapsed_weights" in [notice.code for notice in refined(fixed, 500).notices]
    assert "a few particles" in refined(fixed, 1e6).failure


def test_collapsed_ancestry_is_reported():
    """Tracking x takes many resamplings, and the parameter is learnt from all the readings."""
    problem = noisy(
        {"x": state(0, "a - x", 1)},
        of=["a"],
        parameters={"a": normal(0, 0.5)},
        time={"end": 10, "points": 41},
        solver={"atoms": 128},
    )
    for factor in (10, 30, 100):
        assert "collapsed_ancestry" in [notice.code for notice in refined(problem, factor).notices]


def test_what_particles_cannot_do_is_refused_with_the_cause():
    with pytest.raises(ProblemError, match="cannot score information"):
        oedengine.evaluate(noisy(RELAXING, "information", solver=PARTICLE), "uniform")
    with pytest.raises(ProblemError, match='"x" is known exactly at t = 0'):
        refined(noisy({"x": state(1, "-x^3", 1)}, "logdet", 1))
    with pytest.raises(ProblemError, match="log of a negative number"):
        refined(noisy({"x": state(normal(2, 1), "2 - x", 1.4)}, sensors={"y": sensor("log(x)", 0.1)}))
