"""Readings that are not normal, through each method and task."""

import numpy as np
import pytest
from scipy import optimize, special, stats

import oedengine
from oedengine.protocols.protocol import Protocol
from oedengine.protocols.setup import Setup
from oedengine.runtime import Runtime
from tests.engine.helpers import assert_sampled, codes, line, lognormal, normal, readings
from tests.engine.noisy import noisy, state

Z = np.linspace(-6, 6, 241)
X, PRIOR = 2 * np.exp(0.4 * Z), special.softmax(-(Z**2) / 2)
EDGES = np.sinh(np.linspace(-7, 7, 3001))
NOISES = {
    "poisson": ({"distribution": "poisson"}, stats.poisson(X)),
    "negative binomial": ({"distribution": "negative_binomial", "dispersion": 3}, stats.nbinom(3, 3 / (3 + X))),
    "laplace": ({"distribution": "laplace", "scale": 0.5}, stats.laplace(X, 0.5)),
    "student": ({"distribution": "student", "scale": 0.4, "dof": 2, "upper_limit": 2.5}, stats.t(2, X, 0.4)),
    "limited": ({"sd": 0.1, "relative_sd": 0.15, "lower_limit": 2.2}, stats.norm(X, np.hypot(0.1, 0.15 * X))),
    "of the state": ({"sd": "0.2 * x^2"}, stats.norm(X, 0.2 * X**2)),
}


def variance_left(name):
    """Of X after one reading, whose outcomes are counts or narrow bins."""
    noise, law = NOISES[name]
    if hasattr(law, "pmf"):
        joint = law.pmf(np.arange(200)[:, None]) * PRIOR
    else:
        edges = np.unique(EDGES.clip(noise.get("lower_limit"), noise.get("upper_limit")))
        joint = np.diff(law.cdf(np.r_[-np.inf, edges, np.inf][:, None]), axis=0) * PRIOR
    return (joint @ X**2 - (joint @ X) ** 2 / (joint.sum(axis=1) + 1e-300)).sum()


def hidden(name, method):
    states = {"x": state(lognormal(2, 0.4), 0, 0 if method == "ensemble" else "1e-3 * x")}
    sensors = {"y": {"observes": "x", "noise": NOISES[name][0]}}
    return noisy(states, time={"end": 1, "at": [0]}, sensors=sensors, solver={"method": method})


@pytest.mark.parametrize("method", ["ensemble", "zakai", "particle"])
@pytest.mark.parametrize("name", NOISES)
def test_a_whole_reading_is_scored_by_its_own_law(name, method):
    assert_sampled(oedengine.evaluate(hidden(name, method), readings(0)), variance_left(name))


def test_a_running_objective_counts_a_reading_from_its_time_on():
    problem = hidden("laplace", "ensemble") | {"time": {"end": 1}, "objective": {"kind": "variance", "running": 1}}
    before = PRIOR @ X**2 - (PRIOR @ X) ** 2
    assert_sampled(oedengine.evaluate(problem, readings(0.25)), 0.25 * before + 0.75 * variance_left("laplace"))


@pytest.mark.parametrize("method", ["ensemble", "zakai", "particle"])
@pytest.mark.parametrize(("name", "outcome"), [("poisson", {"value": 0}), ("limited", {"below": "limit"})])
def test_data_are_filtered_by_their_own_law(name, outcome, method):
    found = oedengine.filter(hidden(name, method) | {"data": [{"time": 0, **outcome}]})
    posterior = PRIOR * NOISES[name][1].cdf(2.2 * ("below" in outcome))
    assert found.mean["x"][-1] == pytest.approx(posterior @ X / posterior.sum(), rel=0.01)
    assert "unexplained_data" not in codes(found)


@pytest.mark.parametrize("method", ["ensemble", "zakai", "particle", "linearised"])
@pytest.mark.parametrize("name", ["poisson", "limited", "of the state"])
def test_a_simulation_finds_its_own_truth(name, method):
    for design in (readings(0, count=4), "uniform"):
        found = oedengine.simulate(hidden(name, method) | {"budget": 4.5}, design)
        assert abs(found.mean["x"][-1] - found.signal["x"][-1]) < 4 * found.sd["x"][-1]
        assert list(found.observations) == ["y"]
        assert "unexplained_data" not in codes(found)


@pytest.mark.parametrize(
    ("name", "outcomes"),
    [
        ("poisson", [{"value": 6}, {"value": 3}, {"value": 7}]),
        ("limited", [{"below": 2.2}, {"below": 2.2}]),
        ("student", [{"above": 2.5}] * 4),
        ("of the state", [{"value": 4.5}]),
    ],
)
def test_the_extended_filter_matches_the_moments_of_a_skewed_start(name, outcomes):
    """It is normal in the start's score Z, and reports the value and the slope at the mean of that."""
    law, posterior = NOISES[name][1], PRIOR
    for outcome in outcomes:
        ((key, value),) = outcome.items()
        density = getattr(law, "pmf", None) or law.pdf
        posterior = posterior * {"value": density, "below": law.cdf, "above": law.sf}[key](value)
    mean = posterior @ Z / posterior.sum()
    sd = np.sqrt(posterior @ (Z - mean) ** 2 / posterior.sum())
    found = oedengine.filter(hidden(name, "linearised") | {"data": [{"time": 0, **own} for own in outcomes]})
    # The filter's integral takes a thousand points.
    assert found.mean["x"][0] == pytest.approx(2 * np.exp(0.4 * mean), rel=2e-3)
    assert found.sd["x"][0] == pytest.approx(0.8 * np.exp(0.4 * mean) * sd, rel=5e-3)


def test_the_extended_filter_carries_a_skewed_start_through_time():
    """With next to no process noise it must find the mode that the fit without any finds."""
    sensors = {"y": {"observes": "x", "noise": {"sd": 0.5}}}
    problem = {"time": {"end": 2}, "sensors": sensors, "data": [{"time": 1, "value": 4}]}
    problem |= {"solver": {"method": "linearised"}}
    found, fitted = (
        oedengine.filter(problem | {"states": {"x": state(lognormal(2, 0.4), "-0.5 * x", own)}}) for own in (1e-4, 0)
    )
    assert found.mean["x"][-1] == pytest.approx(fitted.mean["x"][-1], rel=1e-4)
    assert found.sd["x"][-1] == pytest.approx(fitted.sd["x"][-1], rel=1e-4)


def test_the_extended_filter_warns_of_a_long_tail():
    sensors = {"y": {"observes": "x", "noise": {"distribution": "student", "scale": 0.02, "dof": 1}}}
    problem = hidden("student", "linearised") | {"sensors": sensors, "data": [{"time": 0, "value": 3.5}]}
    found = oedengine.filter(problem)
    assert "nonlinear" in codes(found)
    assert found.mean["x"][0] == pytest.approx(3.5, abs=0.5 * found.sd["x"][0])


def test_guesses_are_fitted_by_the_exact_likelihood():
    times, values = np.arange(6.0), [9.7, 6.9, 3.1, 2.6]
    data = [{"time": t, "value": y} for t, y in zip(times, values, strict=False)]
    data += [{"time": 4, "below": 2}, {"time": 5, "below": 1.5}]
    parameters = {"A": {"guess": 8}, "k": {"guess": 0.3}, "s": {"guess": 0.3}}
    noise = {"distribution": "lognormal", "log_sd": "s", "lower_limit": 2}
    problem = {"time": {"end": 6}, "parameters": parameters, "data": data}
    found = oedengine.filter(problem | {"sensors": {"y": {"observes": "A * exp(-k * t)", "noise": noise}}})

    def loss(point):
        law = stats.lognorm(point[2], scale=point[0] * np.exp(-point[1] * times))
        return -law.logpdf([*values, 1, 1])[:4].sum() - law.logcdf([1, 1, 1, 1, 2, 1.5])[4:].sum()

    best = optimize.minimize(loss, [8, 0.3, 0.3], method="Nelder-Mead", tol=1e-9).x
    assert [found.mean[name][-1] for name in parameters] == pytest.approx(best, rel=1e-3)


def test_an_outlier_is_no_alarm_under_student_noise_but_a_wild_count_is():
    student = {"observes": "a + b * t", "noise": {"distribution": "student", "scale": 0.1, "dof": 1}}
    data = [{"time": 0, "value": value} for value in (1.0, 1.1, 0.9, 4.0)]
    counts = {"observes": "exp(a)", "noise": {"distribution": "poisson"}}
    for method in ("ensemble", "linearised"):
        problem = line(solver={"method": method})
        found = oedengine.filter(problem | {"sensors": {"y": student}, "data": data})
        assert (found.mean["a"][-1], codes(found)) == (pytest.approx(1, abs=0.03), set())
        wild = [{"time": 0, "value": value} for value in (0, 60)]
        assert "unexplained_data" in codes(oedengine.filter(problem | {"sensors": {"y": counts}, "data": wild}))


@pytest.mark.parametrize("prior", [{"guess": 0.5}, lognormal(0.5)], ids=str)
@pytest.mark.parametrize(
    "noise",
    [{"distribution": "poisson"}, {"distribution": "binomial"}, {"distribution": "lognormal", "log_sd": 1}],
    ids=str,
)
def test_a_certain_outcome_tells_nothing(noise, prior):
    states = {"x": {"initial": 0, "drift": "k * (1 - x)"}}
    problem = line(parameters={"k": prior}, states=states, sensors={"y": {"observes": "x", "noise": noise}})
    alone, both = (oedengine.evaluate(problem, readings(*times)) for times in ([1], [0, 1]))
    assert both.value == pytest.approx(alone.value, abs=1e-9 + 6 * alone.standard_error)


@pytest.mark.parametrize(
    ("noise", "outcome", "words"),
    [
        ({"distribution": "binomial"}, None, "observes: at .* it is not between 0 and 1"),
        ({"distribution": "poisson"}, None, "observes: at .* it is negative, but an expected count"),
        ({"distribution": "lognormal", "log_sd": 1}, None, "observes: at .* it is negative, but the median"),
        ({"distribution": "laplace", "scale": "a"}, None, "noise: at .* it is not above 0"),
        ({"distribution": "laplace", "scale": "t - 1"}, None, "scale: at t = 0 it is not above 0"),
        ({"distribution": "poisson"}, {"value": 2.5}, r"data\[0\].value: is a count.* not 2.5"),
        ({"distribution": "poisson"}, {"below": 2}, "count has no limits"),
        ({"distribution": "binomial", "trials": 3}, {"value": 4}, "more successes than the sensor's 3 trials"),
        ({"distribution": "binomial", "trials": 2.5}, None, "trials: must be a whole number"),
        ({"distribution": "binomial", "trials": "a"}, None, 'trials: must be known.*not "a"'),
        ({"distribution": "poisson", "sd": 1}, None, 'poisson noise has no "sd"'),
        ({"scale": 1}, None, 'add "distribution": "laplace"'),
        ({"distribution": "student", "scale": 1}, None, 'needs "dof"'),
        ({"distribution": "lognormal", "log_sd": 1}, {"value": 0}, "must be greater than 0 for lognormal"),
        ({"sd": 1, "lower_limit": 2, "upper_limit": 1}, None, 'must be below "upper_limit"'),
        ({"sd": 1, "lower_limit": 2}, {"value": 0}, "write {below: 2}"),
        ({"sd": 1}, {"below": 0.2}, 'needs a "lower_limit"'),
        ({"sd": 1, "lower_limit": 2}, {"value": 3, "below": 2}, "only one of"),
        ({"sd": 1}, {}, r"data\[0\].value: is required"),
    ],
)
def test_what_is_impossible_is_named(noise, outcome, words):
    problem = line(parameters={"a": normal(0.5, 1)}, sensors={"y": {"observes": "a", "noise": noise}})
    with pytest.raises(oedengine.ProblemError, match=words):
        oedengine.evaluate(problem | {"data": [] if outcome is None else [{"time": 0, **outcome}]}, readings(1))


DECAY = {"time": {"end": 6}, "parameters": {"A": {"guess": 10}, "k": {"guess": 0.4}, "s": {"guess": 0.6}}}


@pytest.mark.parametrize(
    "noise",
    [
        {"distribution": "negative_binomial", "dispersion": "10 * s"},
        {"distribution": "laplace", "scale": "s", "upper_limit": 8},
        {"distribution": "student", "scale": 1, "dof": "5 * s"},
        {"distribution": "lognormal", "log_variance": "s", "lower_limit": 2},
        {"sd": 0.3, "relative_sd": "s / 3", "lower_limit": 2},
    ],
    ids=str,
)
def test_the_fisher_matrices_of_subjects_add(noise):
    problem = DECAY | {"sensors": {"y": {"observes": "A * exp(-k * t)", "noise": noise}}}
    alone = oedengine.evaluate(problem, readings(0.5, 2, 4.5, count=3))
    group = oedengine.evaluate(problem | {"groups": {"all": {"size": 3}}}, readings(0.5, 2, 4.5))
    assert group.value == pytest.approx(alone.value, abs=1e-6)
    assert group.precision["s"].after == pytest.approx(alone.precision["s"].after, rel=1e-6)


@pytest.mark.parametrize("fisher", ["reduced", "full"])
def test_a_lognormal_population_is_a_normal_one_on_the_logarithm(fisher):
    problem = DECAY | {"random_effects": {"eta": {"sd": 0.3}}, "groups": {"all": {"size": 9}}}
    problem |= {"definitions": {"c": "A * exp(-k * exp(eta) * t)"}, "solver": {"fisher": fisher}}
    sensors = [{"observes": "c", "noise": {"distribution": "lognormal", "log_sd": "s"}}]
    sensors.append({"observes": "log(c)", "noise": {"sd": "s"}})
    first, second = (oedengine.evaluate(problem | {"sensors": {"y": own}}, readings(0.5, 2, 5)) for own in sensors)
    assert first.value == pytest.approx(second.value, abs=1e-5)
    priors = {"parameters": {"A": lognormal(10), "k": lognormal(0.4), "s": 0.2}}
    found = []
    for own, scale in zip(sensors, (np.exp, float), strict=True):
        earlier = [{"readings": [{"time": 1, "value": scale(2.2)}, {"time": 4, "value": scale(1.5)}]}]
        found.append(oedengine.evaluate(problem | priors | {"sensors": {"y": own}, "earlier": earlier}, readings(5)))
    assert found[0].value == pytest.approx(found[1].value, abs=1e-3)


def test_earlier_readings_beyond_a_limit_update_the_prior():
    sensors = {"y": {"observes": "a", "noise": NOISES["limited"][0]}}
    problem = line(parameters={"a": lognormal(2, 0.4)}, sensors=sensors, objective={"kind": "variance"})
    found = oedengine.evaluate(problem | {"earlier": [{"readings": [{"time": 0, "below": "limit"}]}]}, readings(1))
    posterior = special.softmax(np.log(PRIOR) + NOISES["limited"][1].logcdf(2.2))
    assert found.precision["a"].before == pytest.approx(np.sqrt(posterior @ X**2 - (posterior @ X) ** 2), rel=0.01)


@pytest.mark.parametrize(
    ("observes", "noise", "weight"),
    [
        ("exp(b + eta)", {"distribution": "poisson"}, np.exp),
        ("1 / (1 + exp(-b - eta))", {"distribution": "binomial"}, stats.logistic.pdf),
        (
            "b + eta",
            {"sd": 1, "lower_limit": 2},
            lambda g: stats.norm.sf(z := 2 - g) + z * stats.norm.pdf(z) + stats.norm.pdf(z) ** 2 / stats.norm.cdf(z),
        ),
    ],
)
def test_a_populations_weights_are_averaged_over_its_effects(observes, noise, weight):
    """Three readings with the weight w tell of b as one with the variance 0.8² + 1 / 3w does."""
    problem = {"parameters": {"b": {"guess": 0.5}}, "random_effects": {"eta": {"sd": 0.8}}}
    problem |= {"sensors": {"y": {"observes": observes, "noise": noise}}, "groups": {"all": {"size": 1}}}
    setup = Setup(oedengine.Problem.model_validate(problem), Runtime())
    design = [Protocol(0, 1, np.empty(0), ((0, 0.0, 3.0),))]
    wanted = 0.64 + 1 / (3 * weight(0.5 + 0.8 * Z) @ PRIOR)
    # The average stops at four sds.
    assert np.exp(-setup.scorer(setup.space).merit(design)) == pytest.approx(wanted, rel=1e-3)


def test_counts_in_a_population_are_scored_exactly_or_carry_a_warning():
    problem = DECAY | {"random_effects": {"eta": {"sd": "s"}}, "groups": {"all": {"size": 9}}}
    problem |= {"sensors": {"y": {"observes": "A * exp(eta - k * t)", "noise": {"distribution": "poisson"}}}}
    whole = oedengine.evaluate(problem, readings(0, 3))
    assert whole.exact.reported
    assert "typical_weights" not in codes(whole) | codes(oedengine.check(problem | {"budget": 2}))
    assert "typical_weights" in codes(oedengine.evaluate(problem, "uniform"))


@pytest.mark.parametrize(
    ("noise", "law"),
    [
        ({"distribution": "poisson"}, stats.poisson(0.6)),
        ({"distribution": "negative_binomial", "dispersion": 0.5}, stats.nbinom(0.5, 0.5 / 1.1)),
        ({"distribution": "binomial", "trials": 50}, stats.binom(50, 0.6)),
    ],
    ids=["poisson", "negative binomial", "binomial"],
)
@pytest.mark.parametrize("more", [{}, {"groups": {"all": {"size": 2}}}], ids=str)
def test_the_band_of_a_count_is_in_counts(noise, law, more):
    problem = line(parameters={"a": {"guess": 0.6}}, sensors={"y": {"observes": "a", "noise": noise}}, **more)
    found = oedengine.evaluate(problem, readings(1))
    band = found.predicted["y"]
    assert (band.counts[0][0], band.median[0], band.counts[1][0]) == pytest.approx(
        (law.ppf(0.05), law.mean(), law.ppf(0.95))
    )
    assert "90% of counts" in found.report()


def test_limits_are_drawn_with_the_readings_beyond_them():
    sensors = {"y": {"observes": "a", "noise": {"sd": 1, "lower_limit": "1 + t"}}}
    data = [{"time": 0, "value": 2}, {"time": 1, "below": "limit"}]
    found = oedengine.evaluate(line(parameters={"a": {"guess": 2}}, sensors=sensors, data=data), readings(2))
    band = found.predicted["y"]
    assert (band.lower_limit[-1], band.upper_limit, band.beyond, band.readings) == (3, None, [(1, 2)], [(0, 2)])
    assert "Lower limit" in found.report()


def test_an_experiment_records_a_reading_beyond_a_limit(tmp_path):
    sensors = {"y": {"observes": "a", "noise": NOISES["limited"][0]}}
    experiment = oedengine.Experiment(line(parameters={"a": lognormal(2, 0.4)}, sensors=sensors))
    experiment.record(0.5, "y", {"below": "limit"})
    experiment.save(tmp_path / "saved.json")
    experiment = oedengine.Experiment.load(tmp_path / "saved.json")
    posterior = special.softmax(np.log(PRIOR) + NOISES["limited"][1].logcdf(2.2))
    assert experiment.posterior().mean["a"][-1] == pytest.approx(posterior @ X, rel=1e-3)
    assert experiment.budget_left == 2


@pytest.mark.parametrize("groups", [{}, {"all": {"size": 5}}])
@pytest.mark.parametrize("noise", [{"sd": "s"}, {"distribution": "lognormal", "log_sd": "s"}])
def test_a_reading_far_below_its_limit_tells_nothing_of_the_noise(noise, groups):
    problem = {"time": {"end": 60}, "parameters": {"k": {"guess": 0.5}, "s": {"guess": 0.05}}, "groups": groups}
    problem["sensors"] = {"y": {"observes": "100 * exp(-k * t)", "noise": noise | {"lower_limit": 5}}}
    values = [oedengine.evaluate(problem, readings(1, 2, *more)).value for more in ((), (60,))]
    assert values[1] == pytest.approx(values[0], abs=1e-9)
