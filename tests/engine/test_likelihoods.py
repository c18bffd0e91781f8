"""The contract of a noise law, against SciPy's distributions."""

import numpy as np
import pytest
from scipy import integrate, stats

from oedengine.likelihoods.base import Span
from oedengine.model.system import System
from oedengine.problem.format import Problem
from tests.engine.helpers import line, lognormal, study_of

NORMAL = [
    {"variance": "0.2 + t"},
    {"sd": 0.3, "relative_sd": "0.1 * t"},
    {"relative_sd": 0.2},
    {"covariance": [[1, "0.1 * t"], ["0.1 * t", 0.3]]},
]
# Each noise, with the entry s, and its law for a signal g.
LAWS = {
    "normal": ({"sd": "s"}, lambda g, s: stats.norm(g, s)),
    "lognormal": ({"log_sd": "s"}, lambda g, s: stats.lognorm(s, scale=g)),
    "laplace": ({"scale": "s"}, stats.laplace),
    "student": ({"scale": "s", "dof": 3}, lambda g, s: stats.t(3, g, s)),
    "student dof": ({"scale": 0.2, "dof": "10 * s"}, lambda g, s: stats.t(10 * s, g, 0.2)),
    "poisson": ({}, lambda g, s: stats.poisson(g)),
    "negative_binomial": ({"dispersion": "s"}, lambda g, s: stats.nbinom(s, s / (s + g))),
    "binomial": ({"trials": 7}, lambda g, s: stats.binom(7, g)),
}
LIMITS = [{"lower_limit": 0.5}, {"upper_limit": 0.7}, {"lower_limit": 0.4, "upper_limit": 0.8}]
CASES = [(name, {}) for name in LAWS] + [(name, limits) for name in list(LAWS)[:4] for limits in LIMITS]
T, G, S = np.array([0.5, 1.5]), np.array([[0.3, 0.6], [0.9, 0.5]]), 0.25


def problem_of(name, limits, s=S, observes=("a", "b")):
    noise = {"distribution": name.split()[0]} | LAWS[name][0] | limits
    problem = line(sensors={"y": {"observes": list(observes), "noise": noise}})
    return problem | {"parameters": problem["parameters"] | {"s": s}}


def law_of(noise):
    problem = (
        problem_of(*noise)
        if isinstance(noise, tuple)
        else line(sensors={"y": {"observes": ["a", "b"], "noise": noise}})
    )
    return study_of(problem).system.sensors.laws[0][1]


def fisher(name, limits, g):
    """In the signal and s, by differences of SciPy's law and a sum or an integral over its readings."""

    def products(log, mass):
        steps = 1e-6 * np.eye(2)
        scores = np.array([log(LAWS[name][1](g + a, S + b)) - log(LAWS[name][1](g - a, S - b)) for a, b in steps])
        return scores[:, None] * scores / 4e-12 * mass

    law = LAWS[name][1](g, S)
    if hasattr(law, "pmf"):
        counts = np.arange(8 if name == "binomial" else 120)
        return products(lambda law: law.logpmf(counts), law.pmf(counts)).sum(axis=2)
    low, high = law.cdf(limits.get("lower_limit", -np.inf)), law.cdf(limits.get("upper_limit", np.inf))
    total = np.zeros((2, 2))
    for first, last in ((low, np.clip(0.5, low, high)), (np.clip(0.5, low, high), high)):
        angle = (np.arange(2000) + 0.5) * np.pi / 2000
        y = law.ppf(first + (last - first) * np.sin(angle / 2) ** 2)
        mass = (last - first) * np.sin(angle) * np.pi / 4000
        total += products(lambda law, y=y: law.logpdf(y), mass).sum(axis=2)
    if "lower_limit" in limits:
        total += products(lambda law: law.logcdf(limits["lower_limit"]), low)
    if "upper_limit" in limits:
        total += products(lambda law: law.logsf(limits["upper_limit"]), 1 - high)
    return total


@pytest.mark.parametrize("noise", [*NORMAL, *(case for case in CASES if len(case[1]) < 2)], ids=str)
def test_whitening_is_the_integral_of_the_root_of_the_information(noise):
    law, step = law_of(noise), 1e-6 * np.array([[1.0], [-2.0]])
    slope = (law.whiten(T, G + step) - law.whiten(T, G - step)) / 2
    tabled = law.sensor.noise.limited
    np.testing.assert_allclose(slope, law.decorrelate(T, step / law.sd(T, G) + 0 * G), rtol=1e-2 if tabled else 1e-6)


@pytest.mark.parametrize("noise", [*NORMAL, *CASES], ids=str)
def test_whitening_can_be_undone(noise):
    law = law_of(noise)
    np.testing.assert_allclose(law.unwhiten(T, law.whiten(T, G)), G, rtol=1e-12)


@pytest.mark.parametrize("noise", [*NORMAL, *CASES], ids=str)
def test_the_statistics_give_the_log_probability_of_what_is_drawn(noise):
    law, origin, others, one = law_of(noise), G + 0.05, (1.1 * G, 0.8 * G), np.ones(2)
    for seed in range(5):
        span = law.recorded(T, law.draw(T, G, np.random.default_rng(seed)))
        statistics = law.statistics(T, G, origin, one, np.random.default_rng(seed))
        summed = [law.log_likelihood(T, g, origin, statistics, one) for g in others]
        direct = [law.log_probability(T, g, span) for g in others]
        np.testing.assert_allclose(np.subtract(*summed), np.subtract(*direct), rtol=1e-9)


@pytest.mark.parametrize(("name", "limits"), CASES, ids=str)
def test_replicates_have_the_score_of_so_many_readings(name, limits):
    law, g, t = law_of((name, limits)), np.full((2, 40_000), 0.6), np.array(1.0)
    statistics = law.statistics(t, g, g, np.array(3.0), np.random.default_rng(1))
    score = np.subtract(*(law.log_likelihood(t, g + d, g, statistics, np.array(3.0)) for d in (1e-6, -1e-6))) / 2e-6
    assert abs(score.mean()) < 4 * score.std() / np.sqrt(score.size)
    assert score.var() == pytest.approx(3 * fisher(name, limits, 0.6)[0, 0], rel=0.04)


@pytest.mark.parametrize(("name", "limits"), CASES, ids=str)
def test_the_log_probability_has_its_constants(name, limits):
    law, oracle, value, far = law_of((name, limits)), LAWS[name][1](G, S), np.array(2.0), np.array(np.inf)
    right = oracle.logpmf(2) if hasattr(oracle, "pmf") else oracle.logpdf(2)
    np.testing.assert_allclose(law.log_probability(T, G, Span(value, value)), right, rtol=1e-10)
    if limits:
        np.testing.assert_allclose(law.log_probability(T, G, Span(-far, value / 5)), oracle.logcdf(0.4), rtol=1e-10)
        np.testing.assert_allclose(law.log_probability(T, G, Span(value, far)), oracle.logsf(2), rtol=1e-10)
    if name != "normal" or limits:
        mildest = np.maximum(stats.norm.isf(oracle.sf(2 - 1e-12)), 0)
        np.testing.assert_allclose(np.maximum(law.surprise(T, G, Span(value, value)), 0), mildest, rtol=1e-8)


def test_a_covariance_has_its_constants():
    law, value = law_of(NORMAL[3]), np.array([1.0, -1.0])
    right = stats.multivariate_normal(G[:, 0], [[1, 0.2], [0.2, 0.3]]).logpdf(value)
    assert law.log_probability(np.array(2.0), G[:, 0], Span(value, value)).sum() == pytest.approx(right)


@pytest.mark.parametrize(("name", "limits"), CASES, ids=str)
@pytest.mark.parametrize("g", [0.2, 0.6])
def test_the_fisher_matrix_in_the_signal_and_the_noise(name, limits, g):
    problem, x = problem_of(name, limits, lognormal(S), ["a"]), np.array([g, 0, S])
    right, rows = fisher(name, limits, g), study_of(problem).system.sensors.whitened_jacobian(1.0, x)[:, [0, 2]]
    np.testing.assert_allclose(rows.T @ rows, right, rtol=3e-4, atol=1e-5 * right.max())
    free = System(Problem.model_validate(problem), free=True).sensors
    assert 1 / free.variance(1.0, x)[0] == pytest.approx(right[0, 0], rel=3e-4)


@pytest.mark.parametrize(("mean", "k"), [(1e-3, 2), (5e3, 0.3), (300, 500)])
def test_what_a_count_tells_of_its_dispersion(mean, k):
    sensors = study_of(problem_of("negative_binomial", {}, lognormal(k), ["a"])).system.sensors
    counts = np.arange(400_000)
    up, law, down = (stats.nbinom(size, size / (size + mean)) for size in k * np.exp([1e-3, 0, -1e-3]))
    right = law.pmf(counts) @ ((up.logpmf(counts) - down.logpmf(counts)) / 2e-3 / k) ** 2
    assert sensors.whitened_jacobian(1.0, np.array([mean, 0, k]))[1, 2] ** 2 == pytest.approx(right, rel=1e-4)


def test_a_law_follows_its_entries_in_a_free_system():
    problem = problem_of("laplace", {"lower_limit": "d"}, lognormal(S), ["a"]) | {
        "controls": {"d": {"min": 0, "max": 1}}
    }
    sensors, t = System(Problem.model_validate(problem), free=True).sensors, np.array(1.0)
    law = sensors.law_at(0, t, np.array([0.5, 0, 2.0, 0.1]))
    below = law.log_probability(t, np.array([0.5]), law.recorded(t, np.array([0.0])))
    assert np.exp(below[0]) == pytest.approx(integrate.quad(stats.laplace(0.5, 2).pdf, -np.inf, 0.1)[0])
