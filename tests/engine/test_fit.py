"""`fit`, against SciPy's distributions and optimisers, plain quadrature and closed forms."""

import numpy as np
import pytest
from scipy import integrate, optimize, special, stats

import oedengine
from oedengine import ProblemError

TIMES = np.array([0.5, 1, 2, 3, 4, 6, 8, 11, 15, 20] * 3)


def readings(times, values, sensor="y"):
    return [{"time": float(t), "sensor": sensor, "value": float(v)} for t, v in zip(times, values, strict=True)]


def guesses(**values):
    return {name: {"guess": value} for name, value in values.items()}


def codes(result):
    return {warning.code for warning in result.warnings}


def hessian(function, at):
    steps = 1e-3 * np.diag(np.abs(at))
    corner = lambda a, b: function(at + a + b) - function(at + a - b) - function(at - a + b) + function(at - a - b)  # noqa: E731
    return np.array([[corner(a, b) / (4 * a.sum() * b.sum()) for a in steps] for b in steps])


def best(log_likelihood, start):
    found = optimize.minimize(
        lambda x: -log_likelihood(x * start),
        np.ones(len(start)),
        method="Nelder-Mead",
        options={"xatol": 1e-7, "fatol": 1e-10, "maxfev": 4000},
    )
    return found.x * start, -found.fun


def assert_agrees(result, log_likelihood, start, expected=None, errors=0.02):
    """`expected(top)` is the log likelihood's mean over the data that `top` would give, if errors come from that."""
    top, height = best(log_likelihood, np.array(start, dtype=float))
    found, sds = (np.array(list(own.values())) for own in (result.estimates, result.standard_errors))
    assert result.converged
    assert result.log_likelihood == pytest.approx(height, abs=3e-3)
    assert np.abs((found - top) / sds).max() < 0.02
    curvature = -hessian(expected(top) if expected else log_likelihood, top)
    assert sds == pytest.approx(np.sqrt(np.linalg.inv(curvature).diagonal()), rel=errors)


def on_average(law, log=lambda law, values: log_of(law, values)):
    def given(top):
        values = law(top).ppf(np.arange(0.5, 8000)[:, None] / 8000)
        return lambda x: log(law(x), values).mean(axis=0).sum()

    return given


LAWS = {
    "normal": ({"sd": "s"}, 2, lambda g, s: stats.norm(g, s)),
    "relative": ({"sd": 0.3, "relative_sd": "s"}, 0.3, lambda g, s: stats.norm(g, np.hypot(0.3, s * g))),
    "lognormal": ({"distribution": "lognormal", "log_sd": "s"}, 0.3, lambda g, s: stats.lognorm(s, scale=g)),
    "laplace": ({"distribution": "laplace", "scale": "s"}, 2, lambda g, s: stats.laplace(g, s)),
    "student": ({"distribution": "student", "scale": "s", "dof": 4}, 2, lambda g, s: stats.t(4, g, s)),
    "negative_binomial": (
        {"distribution": "negative_binomial", "dispersion": "s"},
        3,
        lambda g, s: stats.nbinom(s, s / (s + g)),
    ),
}


def decay(noise, parameters, data, observes="x"):
    states = {"x": {"initial": "a", "drift": "-k * x"}}
    sensors = {"y": {"observes": observes, "noise": noise}}
    return {"time": {"end": 20}, "parameters": parameters, "states": states, "sensors": sensors, "data": data}


def log_of(law, values):
    return (law.logpmf if hasattr(law.dist, "pmf") else law.logpdf)(values)


@pytest.mark.parametrize("name", LAWS)
def test_each_law_with_an_unknown_size(name):
    noise, size, law = LAWS[name]
    values = law(40 * np.exp(-0.15 * TIMES), size).rvs(random_state=3)
    result = oedengine.fit(decay(noise, guesses(a=15, k=0.5, s=size * 2), readings(TIMES, values)))
    log_likelihood = lambda x: np.nan_to_num(log_of(law(x[0] * np.exp(-x[1] * TIMES), x[2]), values).sum(), nan=-1e9)  # noqa: E731
    assert_agrees(
        result, log_likelihood, [40, 0.15, size], on_average(lambda x: law(x[0] * np.exp(-x[1] * TIMES), x[2]))
    )


@pytest.mark.parametrize(
    ("noise", "observes", "law"),
    [
        ({"distribution": "poisson"}, "x", stats.poisson),
        ({"distribution": "binomial", "trials": 12}, "x / (10 + x)", lambda g: stats.binom(12, g / (10 + g))),
        ({"sd": 0.2, "relative_sd": 0.4}, "x", lambda g: stats.norm(g, np.hypot(0.2, 0.4 * g))),
    ],
)
def test_laws_without_unknowns(noise, observes, law):
    values = law(40 * np.exp(-0.15 * TIMES)).rvs(random_state=4)
    result = oedengine.fit(decay(noise, guesses(a=400, k=0.02), readings(TIMES, values), observes))
    assert_agrees(
        result,
        lambda x: log_of(law(x[0] * np.exp(-x[1] * TIMES)), values).sum(),
        [40, 0.15],
        on_average(lambda x: law(x[0] * np.exp(-x[1] * TIMES))),
    )


def test_readings_beyond_both_limits():
    values = stats.norm(40 * np.exp(-0.15 * TIMES), 3).rvs(random_state=5)
    low, high = values < 8, values > 33
    data = readings(TIMES[~low & ~high], values[~low & ~high])
    data += [{"time": t, "sensor": "y", "below": "limit"} for t in TIMES[low]]
    data += [{"time": t, "sensor": "y", "above": 33} for t in TIMES[high]]
    result = oedengine.fit(decay({"sd": "s", "lower_limit": 8, "upper_limit": 33}, guesses(a=20, k=0.1, s=1), data))

    def law(x):
        return stats.norm(x[0] * np.exp(-x[1] * TIMES), abs(x[2]))

    def log(law, values):
        return np.select([values < 8, values > 33], [law.logcdf(8), law.logsf(33)], law.logpdf(values))

    assert_agrees(result, lambda x: log(law(x), values).sum(), [40, 0.15, 3], on_average(law, log))
    beyond = [reading.beyond for reading in result.runs[0].readings]
    assert (beyond.count("below"), beyond.count("above")) == (low.sum(), high.sum())


def test_entries_of_a_list_with_a_covariance():
    covariance, times = np.array([[1, 0.8], [0.8, 2]]), TIMES[:10]
    signal = lambda x: np.column_stack([x[0] * np.exp(-x[1] * times), x[0] * (1 - np.exp(-x[1] * times))])  # noqa: E731
    values = signal([40, 0.15]) + stats.multivariate_normal(cov=covariance).rvs(10, random_state=1)
    data = [{"time": t, "value": list(v)} for t, v in zip(times, values, strict=True)]
    result = oedengine.fit(decay({"covariance": covariance.tolist()}, guesses(a=20, k=0.3), data, ["x", "a - x"]))
    assert_agrees(
        result, lambda x: stats.multivariate_normal(cov=covariance).logpdf(values - signal(x)).sum(), [40, 0.15]
    )
    assert list(result.runs[0].curves) == ["y.0", "y.1"]


def test_runs_with_their_own_doses_times_and_troughs():
    generator, runs, terms = np.random.default_rng(2), [], []
    for dose, again in ((10, 6.0), (20, 9.0), (35, 12.0), (15, 5.0), (12, 7.0), (30, 31.0)):
        times = np.append(np.sort(generator.uniform(0, 24, 4)), again)

        def level(x, dose=dose, again=again, times=times):
            return dose / x[0] * (np.exp(-x[1] * times) + (times > again) * np.exp(-x[1] * (times - again)))

        values = level([5, 0.2]) + 0.1 * generator.standard_normal(5)
        inputs = [{"state": "x", "amount": dose, "time": time} for time in (0, again)]
        runs.append({"inputs": inputs, "readings": readings(times, values)})
        terms.append((level, values))
    problem = {
        "time": {"end": 24},
        "parameters": guesses(V=2, k=0.1),
        "states": {"x": {"initial": 0, "drift": "-k * x"}},
        "sensors": {"y": {"observes": "x / V", "noise": {"sd": 0.1}, "before_inputs": True}},
        "earlier": runs,
    }
    result = oedengine.fit(problem)
    assert_agrees(
        result, lambda x: sum(stats.norm(level(x), 0.1).logpdf(values).sum() for level, values in terms), [5, 0.2]
    )
    assert result.log_likelihood == pytest.approx(oedengine.predict(result.problem).log_likelihood, abs=1e-6)
    assert oedengine.optimise(result.problem | {"inputs": runs[0]["inputs"]}).plan


def mixed(noise, observes, values, times, **parameters):
    return {
        "time": {"end": 20},
        "parameters": guesses(**parameters),
        "random_effects": {"eta": {"variance": "omega"}},
        "sensors": {"y": {"observes": observes, "noise": noise}},
        "earlier": [{"readings": readings(times, row)} for row in values],
    }


@pytest.mark.parametrize(
    ("noise", "observes", "law"),
    [
        (
            {"sd": 0.6},
            "10 * exp(-k * exp(eta) * t)",
            lambda k, eta, t: stats.norm(10 * np.exp(-k * np.exp(eta) * t), 0.6),
        ),
        ({"distribution": "poisson"}, "k * exp(eta) * t", lambda k, eta, t: stats.poisson(k * np.exp(eta) * t)),
        (
            {"distribution": "binomial"},
            "1 / (1 + exp(2 - 2 * eta - k * t))",
            lambda k, eta, t: stats.bernoulli(special.expit(2 * eta + k * t - 2)),
        ),
    ],
)
def test_the_marginal_likelihood_against_a_fine_grid(noise, observes, law):
    times, grid = np.array([1.0, 5, 9, 14]), np.linspace(-7, 7, 701)
    values = law(0.3, stats.norm(0, 0.9).rvs((30, 1), random_state=1), times).rvs(random_state=2)

    def log_likelihood(x):
        own = log_of(law(x[0], np.sqrt(abs(x[1])) * grid[:, None, None], times), values).sum(axis=2)
        return special.logsumexp(own + stats.norm.logpdf(grid)[:, None], axis=0, b=grid[1] - grid[0]).sum()

    result = oedengine.fit(mixed(noise, observes, values, times, k=0.1, omega=0.2))
    assert_agrees(result, log_likelihood, [0.3, 0.8])
    assert not codes(result) - {"weakly_identified"}


def test_correlated_effects_occasions_and_own_starts_in_a_linear_model():
    times, generator = np.array([0.0, 2, 4, 6, 8, 10]), np.random.default_rng(8)

    def law(x):
        loads = np.column_stack([np.ones(6), times])
        shared = loads @ np.array([[x[2], x[4]], [x[4], x[3]]]) @ loads.T
        by_occasion = 0.3 * ((times[:, None] < 5) == (times < 5))
        start = 0.25 * np.outer(*[np.exp(-0.3 * times)] * 2)
        return stats.multivariate_normal(
            x[0] + x[1] * times + 2 * np.exp(-0.3 * times), shared + by_occasion + start + 0.2 * np.eye(6)
        )

    truth = [5, 1, 2, 0.2, 0.3]
    values = law(truth).rvs(25, random_state=generator)
    problem = mixed(
        {"variance": 0.2}, "a + eta + w + (b + v) * t + x", values, times, a=3, b=2, omega=1, slopes=1, both=0.1
    )
    problem["random_effects"] |= {"v": {"variance": "slopes"}, "w": {"variance": 0.3, "occasions": [5]}}
    problem["correlations"] = [{"between": ["eta", "v"], "covariance": "both"}]
    problem["states"] = {"x": {"initial": {"distribution": "normal", "mean": 2, "sd": 0.5}, "drift": "-0.3 * x"}}
    result = oedengine.fit(problem)
    assert_agrees(result, lambda x: law(x).logpdf(values).sum(), truth)
    assert list(result.runs[0].effects) == ["x", "eta", "v", "w[0]", "w[1]"]


def test_process_noise_in_a_linear_model_is_exact():
    times = np.linspace(0.5, 20, 40)

    def law(x):
        near = np.exp(-x[0] * np.abs(times[:, None] - times)) - np.exp(-x[0] * (times[:, None] + times))
        return stats.multivariate_normal(5 * np.exp(-x[0] * times), x[1] ** 2 / (2 * x[0]) * near + 0.04 * np.eye(40))

    values = law([0.4, 0.8]).rvs(random_state=6)
    problem = decay({"sd": 0.2}, {"a": 5} | guesses(k=1, s=0.3), readings(times, values))
    problem["states"]["x"]["diffusion"] = "s"
    result = oedengine.fit(problem)

    def expected(top):
        return lambda x: law(x).logpdf(law(top).mean) - np.trace(np.linalg.solve(law(x).cov, law(top).cov)) / 2

    assert_agrees(result, lambda x: law(x).logpdf(values), [0.4, 0.8], expected)
    assert not result.warnings
    problem["states"]["x"]["drift"] = "-k * x / (1 + 0.01 * x^2)"
    problem["data"] = problem["data"][:8]
    assert "linearised" in codes(oedengine.fit(problem))


def test_a_conjugate_posterior():
    problem = {
        "time": {"end": 2},
        "parameters": {"rate": {"distribution": "gamma", "shape": 3, "rate": 2}},
        "sensors": {"y": {"observes": "rate * t", "noise": {"distribution": "poisson"}}},
        "data": readings([0.5, 2], [0, 7]),
    }
    result = oedengine.fit(problem)
    assert result.estimates["rate"] == pytest.approx(10 / 4.5, rel=2e-3)
    assert result.standard_errors["rate"] == pytest.approx(10**0.5 / 4.5, rel=5e-3)
    assert result.problem == oedengine.Problem(**problem).document()
    assert result.from_priors == ["rate"]


@pytest.mark.parametrize("sd", [0.5, 0.02])
def test_a_posterior_with_two_modes(sd):
    problem = {
        "parameters": {"a": {"distribution": "normal", "mean": 0.3, "sd": 2}},
        "sensors": {"y": {"observes": "a^2", "noise": {"sd": sd}}},
        "data": readings([0], [4]),
    }
    grid = np.linspace(-4, 4, 40_001)
    weights = special.softmax(stats.norm(0.3, 2).logpdf(grid) + stats.norm(grid**2, sd).logpdf(4))
    result, mean = oedengine.fit(problem), weights @ grid
    assert result.estimates["a"] == pytest.approx(mean, abs=0.02)
    assert result.standard_errors["a"] == pytest.approx(np.sqrt(weights @ (grid - mean) ** 2), rel=0.01)


def test_rival_models_get_their_probabilities():
    prior, times, values = (
        {"k": {"distribution": "lognormal", "median": 0.3, "log_sd": 0.5}},
        np.array([1.0, 4, 9]),
        [7.4, 3.6, 1.9],
    )
    shapes = {"first": "10 * exp(-k * t)", "second": "10 / (1 + k * t)"}
    models = {name: {"sensors": {"y": {"observes": shape, "noise": {"sd": 0.7}}}} for name, shape in shapes.items()}
    result = oedengine.fit(
        {"time": {"end": 10}, "parameters": prior, "models": models, "data": readings(times, values)}
    )
    evidence = [
        integrate.quad(
            lambda k, g=g: stats.lognorm(0.5, scale=0.3).pdf(k) * stats.norm(g(k), 0.7).pdf(values).prod(), 0, 3
        )[0]
        for g in (lambda k: 10 * np.exp(-k * times), lambda k: 10 / (1 + k * times))
    ]
    assert result.models["first"] == pytest.approx(evidence[0] / sum(evidence), abs=0.01)
    assert list(result.estimates) == ["k"]


def test_a_guess_beside_a_prior_and_a_guess_with_a_prior():
    times, values = np.array([1.0, 2, 3, 4]), np.array([3.1, 4.8, 7.4, 8.9])
    loads, law = np.column_stack([np.ones(4), times]), {"distribution": "normal", "mean": 1, "sd": 0.2}
    covariance = np.linalg.inv(loads.T @ loads / 0.25 + np.diag([0, 25]))
    for slope in (law, {"guess": 1, "prior": law}):
        sensors = {"y": {"observes": "a + b * t", "noise": {"sd": 0.5}}}
        problem = {"time": {"end": 4}, "parameters": guesses(a=0) | {"b": slope}, "sensors": sensors}
        result = oedengine.fit(problem | {"data": readings(times, values)})
        assert list(result.estimates.values()) == pytest.approx(
            covariance @ (loads.T @ values / 0.25 + [0, 25]), abs=2e-3
        )
        assert list(result.standard_errors.values()) == pytest.approx(np.sqrt(covariance.diagonal()), rel=5e-3)


def test_one_subjects_own_effect():
    problem = mixed({"sd": 0.5}, "2 + eta", [], []) | {"parameters": {"omega": 1}, "data": readings([1], [3.5])}
    with pytest.raises(ProblemError, match=r"objective\.individual"):
        oedengine.fit(problem)
    result = oedengine.fit(problem | {"objective": {"individual": True}})
    assert (result.estimates["eta"], result.standard_errors["eta"]) == pytest.approx((1.2, 0.2**0.5), rel=5e-3)
    assert "random_effects" in result.problem


def test_further_starts_find_a_frequency_that_the_guess_does_not_lead_to():
    times = np.sort(np.random.default_rng(1).uniform(0, 20, 25))
    values = np.sin(2.3 * times) + stats.norm(0, 0.1).rvs(25, random_state=1)
    result = oedengine.fit(decay({"sd": 0.1}, {"a": 1, "k": 0} | guesses(w=1), readings(times, values), "sin(w * t)"))
    assert result.estimates["w"] == pytest.approx(2.3, abs=0.01)
    assert result.agreed < result.starts


EXACT = readings(TIMES, 40 * np.exp(-0.15 * TIMES))


def test_what_the_data_cannot_identify_is_named():
    result = oedengine.fit(decay({"sd": 1}, guesses(a=20, k=0.1, V=2, idle=1), EXACT, "x / V + 0 * idle"))
    assert [name for name, error in result.standard_errors.items() if error is None] == ["a", "V", "idle"]
    assert result.estimates["a"] / result.estimates["V"] == pytest.approx(40, rel=1e-4)
    alone = oedengine.fit(decay({"sd": 1}, guesses(a=20, k=0.1), EXACT))
    assert result.standard_errors["k"] == pytest.approx(alone.standard_errors["k"], rel=1e-3)
    assert "not_identified" in codes(result)
    assert not alone.warnings


def test_bounds_mirror_images_outliers_and_a_poor_model_are_named():
    bounded = oedengine.fit(decay({"sd": 9}, guesses(a=20) | {"k": {"guess": 0.1, "max": 0.12}}, EXACT))
    assert (bounded.estimates["k"], codes(bounded)) == (0.12, {"at_bound"})
    assert oedengine.Problem(**bounded.problem)
    oral = "a * p * q * (exp(-p * t) - exp(-q * t)) / (q - p)"
    data = readings(TIMES, 40 * 0.4 * (np.exp(-0.4 * TIMES) - np.exp(-TIMES)) / 0.6)
    mirrored = oedengine.fit(decay({"sd": 0.05}, {"k": 0} | guesses(a=30, p=0.3, q=1.5), data, oral))
    assert (mirrored.estimates["p"], mirrored.estimates["q"]) == pytest.approx((0.4, 1), rel=1e-3)
    assert "several_modes" in codes(mirrored)
    assert codes(oedengine.fit(decay({"sd": 1}, guesses(a=20, k=0.1), [*EXACT, *readings([4], [28])]))) == {"outlier"}
    assert "poor_fit" in codes(oedengine.fit(decay({"sd": 1}, guesses(a=20, k=0.1), EXACT, "a - k * t")))


def test_a_variance_that_vanishes_is_named():
    times = np.array([1.0, 2, 3])
    values = 2 * times + np.array([[0.5, -1, 0.5], [-0.5, 1, -0.5]] * 4)
    result = oedengine.fit(mixed({"sd": 1}, "k * t + eta", values, times, k=1, omega=1))
    assert result.converged
    assert result.estimates["omega"] < 1e-3
    assert codes(result) == {"at_bound"}


@pytest.mark.parametrize(
    ("change", "path", "words"),
    [
        ({"data": []}, "data", "no readings with values"),
        ({"parameters": {"a": 1, "k": 1}}, "parameters", "nothing to fit"),
        ({"sensors": {"y": {"observes": "log(-x^2 - 1)", "noise": {"sd": 1}}}}, "data[0]", "no finite value"),
        ({"sensors": {"y": {"observes": "x * (t > 0.7)", "noise": {"relative_sd": 0.1}}}}, "data[0]", "without noise"),
    ],
)
def test_refusals_name_the_cause(change, path, words):
    with pytest.raises(ProblemError, match=words) as refusal:
        oedengine.fit(decay({"sd": 1}, guesses(a=20, k=0.1), EXACT) | change)
    assert refusal.value.errors[0].path == path
