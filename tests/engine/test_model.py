import numpy as np
import pytest
from scipy import integrate, stats

import oedengine
from oedengine import ProblemError
from tests.engine.helpers import example, line, lognormal, normal, readings, sensor, study_of

SCORES = np.linspace(-4, 4, 17)


@pytest.mark.parametrize(
    ("law", "reference"),
    [
        ({"distribution": "normal", "mean": 1, "variance": 4}, stats.norm(1, 2)),
        ({"distribution": "lognormal", "median": 3, "log_variance": 0.25}, stats.lognorm(0.5, scale=3)),
        ({"distribution": "uniform", "min": -1, "max": 3}, stats.uniform(-1, 4)),
        ({"distribution": "loguniform", "min": 0.1, "max": 10}, stats.loguniform(0.1, 10)),
        ({"distribution": "gamma", "shape": 2, "rate": 4}, stats.gamma(2, scale=0.25)),
        ({"distribution": "gamma", "shape": 2, "scale": 4}, stats.gamma(2, scale=4)),
        ({"distribution": "beta", "a": 2, "b": 5}, stats.beta(2, 5)),
    ],
)
def test_distributions(law, reference):
    prior = study_of(line(parameters={"a": law, "b": 0})).system.prior
    values = prior.draw(SCORES[None])[0]
    np.testing.assert_allclose(values, reference.ppf(stats.norm.cdf(SCORES)), rtol=1e-9, atol=1e-15)
    np.testing.assert_allclose(
        prior.tangents(SCORES[None])[0, 0], stats.norm.pdf(SCORES) / reference.pdf(values), rtol=1e-5
    )


def test_the_copula_correlates_the_scores():
    problem = line(parameters={"a": lognormal(), "b": normal()}, correlations=[{"between": ["b", "a"], "value": 0.6}])
    a, b = study_of(problem).system.prior.draw(np.random.default_rng(0).standard_normal((2, 40_000)))
    assert np.corrcoef(np.log(a), b)[0, 1] == pytest.approx(0.6, abs=4 * 0.64 / 200)


def test_samples_of_a_group_stay_together():
    group = {
        name: {"distribution": "samples", "values": values, "group": "fit"}
        for name, values in (("a", [3, 1, 2]), ("b", [4, 9, 5]))
    }
    assert set(map(tuple, study_of(line(parameters=group)).system.prior.draw(SCORES[None]).T)) == {
        (3, 4),
        (1, 9),
        (2, 5),
    }


def decay(inputs, **parameters):
    return {
        "time": {"end": 10, "points": 21},
        "parameters": {"k": lognormal(0.5), **parameters},
        "states": {"x": {"initial": 0, "drift": "-k * x"}},
        "inputs": [{"state": "x", **dose} for dose in inputs],
        "sensors": {"y": sensor("x", 0.1)},
    }


def test_repeated_doses_and_a_brief_infusion():
    doses = [{"amount": 2, "time": 1, "every": 3, "repeat": 3}, {"amount": 5, "time": 5.2, "duration": 1e-3}]
    study = study_of(decay(doses))
    k, t = study.system.prior.draw(SCORES[None])[0], study.system.grid[:, None]
    expected = sum(2 * (t >= time) * np.exp(-k * (t - time)) for time in (1, 4, 7))
    expected += (t > 5.3) * 5e3 / k * np.expm1(k * 1e-3) * np.exp(-k * (t - 5.2))
    paths = study.ode.prior_paths(SCORES[None], study.system.grid)
    np.testing.assert_allclose(paths.x[0], expected, rtol=2e-5, atol=1e-9)
    np.testing.assert_allclose(paths.x[0, 8] - paths.before.x[0, 8], 2)


def test_an_unknown_lag_moves_each_draws_dose():
    lag = {"distribution": "uniform", "min": 0.2, "max": 3}
    study = study_of(
        decay([{"amount": "2 * k", "time": "lag"}, {"amount": 1, "time": "2 * lag", "duration": "lag"}], lag=lag)
    )
    z, t = np.random.default_rng(1).standard_normal((2, 4)), study.system.grid[:, None]

    def exact(z):
        k, lag = study.system.prior.draw(z)
        poured = np.clip(t - 2 * lag, 0, lag)
        return (t >= lag) * 2 * k * np.exp(-k * (t - lag)) + np.expm1(k * poured) / (k * lag) * np.exp(
            -k * (t - 2 * lag)
        )

    paths = study.ode.solve(study.system.begin(z), study.system.grid, study.system.begin_tangents(z))
    np.testing.assert_allclose(paths.x[0], exact(z), rtol=1e-6, atol=1e-9)
    differences = [(exact(z + 1e-6 * way[:, None]) - exact(z - 1e-6 * way[:, None])) / 2e-6 for way in np.eye(2)]
    np.testing.assert_allclose(paths.tangents[0], differences, rtol=1e-5, atol=1e-7)


def test_a_pulse_in_the_drift_is_not_stepped_over():
    study = study_of(decay([]) | {"states": {"x": {"initial": 0, "drift": "where(t > 7.1 and t < 7.1001, k, 0)"}}})
    assert study.ode.prior_paths(np.zeros((1, 1)), study.system.grid).x[0, -1, 0] == pytest.approx(0.5e-4, rel=1e-6)


def test_a_stiff_network_matches_radau():
    study = study_of(example("reaction-network"))
    z = np.array([[0.5, -2], [1, 2], [-1, 0]])
    for start, found in zip(
        study.system.begin(z).T, study.ode.prior_paths(z, study.system.grid).x.transpose(2, 0, 1), strict=True
    ):
        expected = integrate.solve_ivp(
            lambda t, y, start=start: study.system.drift(float(t), np.append(y, start[5:])),
            (0, 60),
            start[:5],
            "Radau",
            study.system.grid,
            rtol=1e-9,
            atol=1e-12,
        )
        np.testing.assert_allclose(found[:5], expected.y, rtol=1e-4, atol=1e-7)


def test_a_reading_may_come_before_the_dose():
    def information(**more):
        problem = decay([{"amount": "k", "time": 1}]) | {"sensors": {"y": sensor("x", 0.1, **more)}}
        return oedengine.evaluate(problem, readings(1)).value

    assert information(before_inputs=True) < 1e-6 < 0.5 < information()


@pytest.mark.parametrize(
    ("drift", "observes", "message"),
    [
        ("k * x^2", "x", r'states.x.drift: "x" blows up near t = \S+ for the draw k = '),
        ("-k", "log(x)", r"sensors.y.observes: at t = \S+, x = -\S+ k = \S+ it takes the log of a negative"),
        ("sqrt(x - 2)", "x + k", "states.x.drift: .* square root of a negative"),
        ("-k * x", "3 + t", "no sensor sees anything of k"),
    ],
)
def test_bad_models_are_diagnosed(drift, observes, message):
    problem = decay([]) | {"states": {"x": {"initial": 1, "drift": drift}}, "sensors": {"y": sensor(observes)}}
    with pytest.raises(ProblemError, match=message):
        oedengine.optimise(problem)


def test_a_state_that_decays_to_zero_may_be_rooted():
    study = study_of(
        decay([])
        | {"states": {"x": {"initial": 1, "drift": "-20 * k * x - x^1.5"}}, "sensors": {"y": sensor("sqrt(x)")}}
    )
    assert study.ode.prior_paths(SCORES[None], study.system.grid).signals(study.system)[0, -1].max() < 1e-4
