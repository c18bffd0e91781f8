"""The contract of a noise law: it is checked on the normal one, and a law of the test's own is put through it."""

import numpy as np
import pytest
from scipy import special, stats

import oedengine
from oedengine.likelihoods.base import Likelihood
from oedengine.model import sensors
from tests.engine.helpers import assert_sampled, line, lognormal, readings, study_of
from tests.engine.noisy import noisy, state

NOISES = [
    {"variance": "0.2 + t"},
    {"sd": 0.3, "relative_sd": "0.1 * t"},
    {"relative_sd": 0.2},
    {"covariance": [[1, "0.1 * t"], ["0.1 * t", 0.3]]},
]
T, G = np.array([0.5, 1.5]), np.array([[1.0, 2.0], [3.0, 0.5]])


def law_of(noise):
    return study_of(line(sensors={"y": {"observes": ["a", "b"], "noise": noise}})).system.sensors.laws[0][1]


@pytest.mark.parametrize("noise", NOISES, ids=str)
def test_whitening_is_the_integral_of_the_root_of_the_information(noise):
    law, step = law_of(noise), 1e-6 * np.array([[1.0], [-2.0]])
    slope = (law.whiten(T, G + step) - law.whiten(T, G - step)) / 2
    np.testing.assert_allclose(slope, law.decorrelate(T, step / law.sd(T, G) + 0 * G), rtol=1e-6)
    np.testing.assert_allclose(law.unwhiten(T, law.whiten(T, G)), G, rtol=1e-12)


@pytest.mark.parametrize("noise", NOISES, ids=str)
def test_the_factors_give_the_log_density_of_what_is_drawn(noise):
    law, origin, others = law_of(noise), G + 0.3, (1.1 * G, 0.8 * G)
    value = law.draw(T, G, np.random.default_rng(0))
    statistics = np.append(law.statistics(T, G, origin, np.ones(2), np.random.default_rng(0)), [G**0], axis=0)
    factored = [(law.factors(T, g, origin) * statistics).sum(axis=0) for g in others]
    direct = [law.log_density(T, g, value) for g in others]
    np.testing.assert_allclose(np.subtract(*factored), np.subtract(*direct), rtol=1e-9)


class Poisson(Likelihood):
    def sd(self, t, g):
        return np.sqrt(g)

    def variance(self, signal):
        return signal

    def whiten(self, t, g):
        return 2 * np.sqrt(g)

    def unwhiten(self, t, h):
        return h**2 / 4

    def draw(self, t, g, generator):
        return generator.poisson(g).astype(float)

    def log_density(self, t, g, value):
        return value * np.log(g) - g

    def factors(self, t, g, origin):
        return np.array([np.log(g / origin), origin - g])

    def statistics(self, t, g, origin, counts, generator):
        return generator.poisson(counts * g)[None].astype(float)


@pytest.fixture
def counted(monkeypatch):
    """A rate with a gamma prior, whose posterior after n counts that sum to k is gamma(4 + k, 2 + n)."""
    monkeypatch.setattr(sensors, "likelihood_class", lambda noise: Poisson)
    prior = {"distribution": "gamma", "shape": 4, "rate": 2}
    return line(parameters={"a": prior}, sensors={"y": {"observes": "a", "noise": {"sd": 1}}})


def test_a_new_law_serves_the_ensemble(counted):
    assert_sampled(oedengine.evaluate(counted | {"objective": {"kind": "variance"}}, readings(1, count=3)), 2 / 5)
    k = np.arange(80)
    fall = (
        stats.gamma(4, scale=1 / 2).entropy()
        - stats.nbinom(4, 2 / 3).pmf(k) @ stats.gamma(4 + k, scale=1 / 3).entropy()
    )
    assert_sampled(oedengine.evaluate(counted, readings(1)), fall)
    found = oedengine.filter(counted | {"data": [{"time": 1, "value": 0}]})
    assert (found.mean["a"][-1], found.sd["a"][-1]) == pytest.approx((4 / 3, 2 / 3), rel=1e-3)
    assert oedengine.simulate(counted, readings(1, count=3)).observations["y"][-1] % 1 == 0


def test_a_new_law_serves_the_linearised_method(counted):
    found = oedengine.evaluate(counted | {"parameters": {"a": {"guess": 5}}}, readings(1, count=2))
    assert found.precision["a"].after == pytest.approx(np.sqrt(5 / 2), rel=1e-9)


def test_a_new_law_serves_particles_and_is_refused_by_the_grid(counted):
    problem = noisy({"x": state(lognormal(2, 0.4), 0, "1e-4 * x")}, time={"end": 1, "at": [0]})
    z = np.linspace(-6, 6, 201)
    x = 2 * np.exp(0.4 * z)
    joint = stats.poisson(x).pmf(np.arange(40)[:, None]) * special.softmax(-(z**2) / 2)
    found = oedengine.evaluate(problem, readings(0))
    assert (found.method, "only normal noise" in found.method_reason) == ("particle", True)
    assert_sampled(found, (joint @ x**2 - (joint @ x) ** 2 / joint.sum(axis=1)).sum())
