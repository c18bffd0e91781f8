import math
import subprocess
import sys

import numpy as np
import pytest
from scipy import optimize
from scipy.integrate import solve_ivp

import oedengine
from oedengine import ProblemError
from oedengine.methods.base import EstimateOptions
from oedengine.methods.gaussian.kalman import Kalman
from oedengine.methods.gaussian.linearised import Linearised
from oedengine.methods.refinement import refine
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
from tests.engine.test_kalman import KINDS, spring

ATKINSON = [0.2288, 1.3886, 18.417]


def curve(observes, parameters, sd=1.0, **more):
    return {
        "time": {"end": 4, "points": 9},
        "parameters": {name: law if isinstance(law, dict) else {"guess": law} for name, law in parameters.items()},
        "sensors": {"probe": {"observes": observes, "noise": {"sd": sd}}},
    } | more


def test_compartment():
    assert value(build(Linearised, example("compartment"), ATKINSON), [[1, 1, 1]]) == pytest.approx(
        -10.684529, rel=1e-6
    )
    found = oedengine.optimise(example("compartment", plan=False))
    assert (found.method, found.converged) == ("linearised", True)
    assert found.value == pytest.approx(-10.684529, abs=3e-4)


def test_lotka_volterra():
    found = oedengine.optimise(example("lotka-volterra"))
    assert (found.uniform, found.value) == pytest.approx((0.160594, 0.063980), rel=1e-3)
    always = example("lotka-volterra", budget=24)
    for sensor in always["sensors"].values():
        del sensor["max_readings"]
    assert oedengine.evaluate(always, "uniform").value == pytest.approx(0.053531, rel=1e-3)


@pytest.mark.parametrize("rate", [4.298, 4.298e5])
def test_equations_give_the_closed_forms_sensitivities_at_any_time(rate):
    """Also when stiff, with a dose that comes after an unknown lag."""
    parameters = {"a": rate, "b": 0.05884, "s": 21.8, "lag": 0.4}
    closed = curve("where(t > lag, s * a / (a - b) * (exp(-b * (t - lag)) - exp(-a * (t - lag))), 0)", parameters)
    closed["sensors"]["probe"]["observes"] = closed["sensors"]["probe"]["observes"].replace(
        "(t - lag)", "max(t - lag, 0)"
    )
    solved = curve("body", parameters, inputs=[{"state": "gut", "amount": "s", "time": "lag"}])
    solved["states"] = {
        "gut": {"initial": 0, "drift": "-a * gut"},
        "body": {"initial": 0, "drift": "a * gut - b * body"},
    }
    times, counts = np.append(0.4 + np.array([0.3, 1.1, 2.7]) / rate, [1.77, 3.9]), np.ones((1, 5))
    first, second = (
        build(Linearised, problem, times).estimate(counts, EstimateOptions()) for problem in (closed, solved)
    )
    assert second.value == pytest.approx(first.value, abs=1e-4)
    np.testing.assert_allclose(second.gain, first.gain, rtol=1e-4)


@pytest.mark.parametrize("weights", [{"final": 2}, {"final": 0.5, "running": 1}])
@pytest.mark.parametrize("of", [["a", "k"], ["a * exp(-k * t)"]])
@pytest.mark.parametrize("kind", KINDS)
def test_gain_is_the_slope_with_priors(kind, of, weights):
    parameters = {"a": normal(3, 0.5), "k": {"distribution": "lognormal", "median": 0.7, "log_sd": 0.3}}
    problem = curve("a * exp(-k * t)", parameters, objective={"kind": kind, "of": of, **weights})
    method = build(Linearised, problem | {"solver": {"method": "linearised", "atoms": 4}})
    assert_gain_is_the_slope(method, some_counts(method))


@pytest.mark.parametrize("noisy", [False, True])
@pytest.mark.parametrize("varying", [False, True])
@pytest.mark.parametrize("kind", KINDS)
def test_a_linear_model_gives_kalmans_numbers(kind, varying, noisy):
    problem = spring(kind, varying, final=1, running=float(kind == "information"))
    problem["data"] = [
        {"time": 0.5, "sensor": "pair", "value": [0.9, -1]},
        {"time": 1, "sensor": "early", "value": 2.5},
    ]
    if not noisy:
        del problem["states"]["v"]["diffusion"]
    exact, ours = build(Kalman, problem), build(Linearised, problem)
    first, second = (
        method.estimate(some_counts(exact) + 0.1, EstimateOptions(variances=True)) for method in (exact, ours)
    )
    assert (second.value, *second.variances) == pytest.approx((first.value, *first.variances), rel=1e-4)
    np.testing.assert_allclose(second.gain, first.gain, rtol=1e-4, atol=1e-9)
    if kind == "variance":
        first, second = (method.filter(exact.study.data, exact.study.system.grid) for method in (exact, ours))
        np.testing.assert_allclose([second.mean, second.sd], [first.mean, first.sd], atol=1e-4)


def test_pseudo_bayesian_average_and_its_draws():
    """For exp(−k t) with one reading at t = 2, log det is 4 k − 2 log 2, and the variance exp(4 k) / 4."""
    problem = curve("exp(-k * t)", {"k": {"guess": normal(1, 0.25)}})
    assert value(build(Linearised, problem, [2]), [[1]]) == pytest.approx(4 - 2 * math.log(2), rel=1e-12)
    problem["objective"], counts = {"kind": "variance"}, np.ones((1, 1))
    refined = refine(build(Linearised, problem, [2]), counts)
    assert not refined.notices
    assert value(refined.method, counts) == pytest.approx(math.exp(4.5) / 4, rel=2e-3)
    few = refine(build(Linearised, problem | {"solver": {"atoms": 4}}, [2]), counts)
    assert [notice.code for notice in few.notices] == ["few_draws"]


def test_draws_follow_the_seed():
    spread = {"guess": {"distribution": "uniform", "min": 0.5, "max": 2}}
    problem = curve("a * exp(-k * t)", {"a": spread, "k": spread})
    first, again, other = (
        value(build(Linearised, problem | {"solver": {"seed": seed}}, [0, 1]), [[1, 1]]) for seed in (0, 0, 1)
    )
    assert first == again != other
    # log det = 2 k − 2 log a, on average.
    assert first == pytest.approx(2.5 - 2 * (2.5 * math.log(2) - 1.5) / 1.5, abs=2e-3)


def test_too_few_readings_are_unbounded_but_still_have_a_gain():
    method = build(Linearised, curve("a + b * t", {"a": 1, "b": 1}))
    counts = np.zeros((1, 9))
    assert np.isinf(method.estimate(counts, EstimateOptions(variances=True)).variances).all()
    counts[0, 0] = 2
    found = method.estimate(counts, EstimateOptions(variances=True))
    assert (found.value, list(found.variances)) == (math.inf, [pytest.approx(0.5), math.inf])
    assert np.isfinite(found.gain).all()
    assert found.gain.argmax() == 8
    with pytest.raises(ProblemError, match='schedule: these readings tell nothing about "b"'):
        method.diagnose(counts)


@pytest.mark.parametrize(
    ("observes", "parameters", "of", "best"),
    [
        ("a + b * t + c * t^2", {"a": 1, "b": 1, "c": 1}, "a + b + c", 1.0),
        ("a + b * t + c * t^2", {"a": 1, "b": 1, "c": 1}, "b + 4 * c", 0.25),
        ("a * b * t", {"a": 2, "b": 3}, "a * b", 1 / 16),
    ],
)
def test_singular_optima(observes, parameters, of, best):
    """Fewer times than parameters, and the certificate says so."""
    problem = curve(observes, parameters, objective={"kind": "variance", "of": [of]}, plan=False)
    found = oedengine.optimise(problem | {"time": {"end": 4, "points": 41}})
    assert found.value == pytest.approx(best, rel=2e-4)
    assert found.converged


def test_a_badly_conditioned_design_keeps_its_accuracy():
    """With as many readings as coefficients, det J is Vandermonde's."""
    names, times = "abcdefg", np.linspace(100, 160, 7)
    polynomial = " + ".join(f"{name} * t^{power}" for power, name in enumerate(names))
    method = build(Linearised, curve(polynomial, dict.fromkeys(names, 1), time={"end": 160}), times)
    found = method.estimate(np.ones((1, 7)), EstimateOptions())
    expected = -2 * sum(math.log(late - early) for late in times for early in times if late > early)
    assert found.value == pytest.approx(expected, abs=1e-6)
    np.testing.assert_allclose(found.gain, 1, rtol=1e-6)


@pytest.mark.parametrize(("clock", "size"), [(86400, 1e-9), (1e-6, 1e9)])
def test_units_do_not_matter(clock, size):
    def gain(clock, size):
        parameters = {"rate": 1.5 / clock, "most": 5 * size, "offset": 0}
        problem = curve("x + offset", parameters, 0.1 * size, time={"end": 4 * clock, "points": 9})
        problem["states"] = {"x": {"initial": 0.1 * size, "drift": "rate * x * (1 - x / most)"}}
        method = build(Linearised, problem)
        return method.estimate(some_counts(method), EstimateOptions()).gain

    np.testing.assert_allclose(gain(clock, size), gain(1, 1), rtol=1e-5)


def drifting(of, kind="logdet", **objective):
    problem = curve("x + bias", {"k": 0.8, "bias": 0}, 0.2, objective={"kind": kind, "of": of, **objective})
    return problem | {"states": {"x": {"initial": 2, "drift": "-k * x^2", "diffusion": "0.1 * x"}}}


@pytest.mark.parametrize("kind", ["variance", "logdet"])
def test_guesses_with_process_noise(kind):
    method = build(Linearised, drifting(["k", "x"], kind))
    counts = some_counts(method)

    def path(t):
        return 2 / (1 + 1.6 * t)

    events = [(t, reading([1, 0, 1], 0.04, n)) for t, n in zip(method.times, counts[0], strict=True)]
    last, _ = riccati(
        lambda t: np.array([[-1.6 * path(t), -(path(t) ** 2), 0], [0, 0, 0], [0, 0, 0]]),
        lambda t: np.diag([(0.1 * path(t)) ** 2, 0, 0]),
        np.diag([0, 1e5, 1e5]),
        events,
        4,
    )
    expected = np.trace(last[:2, :2]) if kind == "variance" else np.linalg.slogdet(last[:2, :2])[1]
    assert value(method, counts) == pytest.approx(expected, rel=1e-4)
    assert_gain_is_the_slope(method, counts + 0.05, step=1e-4)
    one = np.eye(9)[3:4]
    assert value(method, one) == math.inf
    assert np.isinf(method.estimate(one, EstimateOptions(variances=True)).variances).all()


def test_an_unknown_input_time_acts_alike_with_faint_noise_and_with_none():
    problem = curve("x", {"lag": 0.7, "dose": 2, "span": 1.1}, 0.1)
    problem["inputs"] = [
        {"state": "x", "amount": "dose", "time": "lag"},
        {"state": "x", "amount": 1, "time": 1.2, "duration": "span"},
    ]
    problem["objective"] = {"of": ["lag", "dose", "span"]}
    still, faint = (
        build(Linearised, problem | {"states": {"x": {"initial": 1, "drift": "-0.3 * x^2", "diffusion": noise}}})
        for noise in (0, 1e-6)
    )
    assert value(faint, np.ones((1, 9))) == pytest.approx(value(still, np.ones((1, 9))), abs=1e-3)


def test_running_objectives_with_guesses():
    for problem in (drifting(["k"], running=1), drifting(["x"], "variance", running=1)):
        with pytest.raises(ProblemError, match=r'objective.running: is unbounded.*"final"'):
            oedengine.optimise(problem)
    # A sensor's unknown bias leaves the state itself bounded.
    problem = drifting(["x"], "variance", running=1)
    problem["parameters"] = {"k": 0.8, "bias": {"guess": 0}}
    flat = build(Linearised, problem)
    problem["parameters"]["bias"] = normal(0, 1e3)
    assert value(flat, np.ones((1, 9))) == pytest.approx(value(build(Linearised, problem), np.ones((1, 9))), rel=1e-5)


@pytest.mark.parametrize(
    ("observes", "parameters", "words"),
    [
        (
            "a * b^2 * exp(-k * t)",
            {"a": 2, "b": 3, "k": 1},
            '"a" and "b" apart.*raising "a" by 1% and lowering "b" by 0.5%',
        ),
        ("(a + 2 * b) * t + k", {"a": 2, "b": 7, "k": 1}, 'raising "a" by 1 and lowering "b" by 0.5 changes'),
        ("a * t", {"a": 2, "k": 1}, 'tell nothing about "k"'),
    ],
)
def test_parameters_that_cannot_be_told_apart(observes, parameters, words):
    with pytest.raises(ProblemError, match=f"parameters: these sensors.*{words}"):
        oedengine.optimise(curve(observes, parameters))
    priors = {name: normal(mean, 0.1) for name, mean in parameters.items()}
    method = build(Linearised, curve(observes, priors))
    (notice,) = method.diagnose(np.ones((1, 9)))
    assert notice.code == "unidentifiable"
    assert "prior" in notice.message


def test_a_dose_and_a_volume_cannot_be_told_apart_in_equations():
    problem = example("pharmacokinetics", objective={"kind": "logdet"})
    problem["parameters"] = {name: {"guess": guess} for name, guess in {"ke": 0.1, "ka": 1, "V": 20, "F": 0.7}.items()}
    problem["inputs"][0]["amount"] = "400 * F"
    with pytest.raises(ProblemError, match=r'"V" and "F" apart.*raising "V" by 1% and raising "F" by 1%'):
        oedengine.optimise(problem)
    problem["objective"]["of"] = ["ke", "V / F"]
    assert oedengine.evaluate(problem, "uniform").warnings == []


def test_dependent_quantities_are_refused():
    with pytest.raises(ProblemError, match=r"objective.of.*fewer quantities"):
        oedengine.optimise(curve("a + b * t", {"a": 1, "b": 2}, objective={"of": ["a * b", "log(a) + log(b)"]}))


def decay_data(values):
    return [{"time": time, "value": found} for time, found in zip((0, 0.5, 1, 2), values, strict=True)]


def test_guesses_move_to_the_least_squares_fit():
    data = decay_data([5.1, 1.9, 0.6, 0.1])
    method = build(Linearised, curve("a * exp(-k * t)", {"a": 1, "k": 0.3}, 0.1, data=data))
    times, seen = (np.array([datum[key] for datum in data]) for key in ("time", "value"))
    fitted, covariance = optimize.curve_fit(
        lambda t, a, k: a * np.exp(-k * t), times, seen, [5, 2], np.full(4, 0.1), absolute_sigma=True
    )
    assert value(method, np.zeros((1, 5))) == pytest.approx(np.linalg.slogdet(covariance)[1], rel=1e-5)
    belief = method.filter(method.study.data, method.system.grid)
    np.testing.assert_allclose([belief.mean[:, -1], belief.sd[:, -1]], [fitted, np.diag(covariance) ** 0.5], rtol=1e-5)
    # The first reading tells the height alone.
    assert (belief.mean[0, 0], *belief.sd[:, 0]) == pytest.approx((5.1, 0.1, math.inf), rel=1e-5)
    assert not belief.notices + method.notices


def test_draws_come_from_the_posterior():
    wide = {"distribution": "lognormal", "median": 0.3, "log_sd": 1}
    problem = curve("5 * exp(-k * t)", {"k": wide}, 0.02, data=decay_data(5 * np.exp(-2 * np.array([0, 0.5, 1, 2]))))
    method = build(Linearised, problem | {"objective": {"kind": "variance"}}, [2.5])
    slopes = 5 * np.array([0.5, 1, 2, 2.5]) * np.exp(-2 * np.array([0.5, 1, 2, 2.5])) / 0.02
    assert value(method, [[100]]) == pytest.approx(1 / (slopes**2 @ [1, 1, 1, 100]), rel=1e-2)
    marginal = method.filter(method.study.data, method.system.grid).densities["k"]
    assert marginal.x[np.argmax(marginal.posterior)] == pytest.approx(2, rel=1e-2)
    assert np.trapezoid([marginal.prior, marginal.posterior], marginal.x) == pytest.approx(1, abs=5e-3)


@pytest.mark.parametrize("noise", [0, 0.01])
def test_data_that_no_parameters_explain(noise):
    problem = curve("x", {"k": normal(1, 0.3)}, 0.1, data=decay_data([5, 1, 4, 0]), objective={"of": ["k"]})
    method = build(Linearised, problem | {"states": {"x": {"initial": 5, "drift": "-k * x", "diffusion": noise}}})
    assert math.isfinite(value(method, np.ones((1, 5))))
    assert [notice.code for notice in method.notices] == ["unexplained_data"]


def test_the_extended_filter_follows_the_data_into_a_well():
    """Near x = −1 the drift's slope is −2, so the variance settles at σ² / 4."""
    problem = example("double-well", data=[{"time": 0.5, "value": -1}], objective={"kind": "variance"})
    problem["states"]["x"]["diffusion"], problem["sensors"]["probe"] = 0.1, {"observes": "x", "noise": {"sd": 0.01}}
    method = build(Linearised, problem, [1])
    assert value(method, [[0]]) == pytest.approx(0.0025, rel=1e-3)
    belief = method.filter(method.study.data, method.system.grid)
    assert (belief.mean[0, -1], belief.sd[0, -1]) == pytest.approx((-1, 0.05), rel=1e-3)


@pytest.mark.parametrize(("sd", "codes"), [(0.01, []), (1.5, ["nonlinear"])])
def test_a_notice_only_where_the_line_bends(sd, codes):
    problem = curve("exp(a) * exp(b)", {"a": normal(0, sd), "b": normal(0, sd)}, 0.1, solver={"method": "linearised"})
    problem["sensors"]["probe"]["observes"] = "(1 + a) * (1 + b)"
    notices = refine(build(Linearised, problem), np.full((1, 9), 0.1)).notices
    assert [notice.code for notice in notices] == codes


def test_the_static_case_loads_no_compiler():
    script = (
        "import sys, oedengine; from tests.engine.helpers import example, line\n"
        "for problem in (example('compartment'), line()): oedengine.evaluate(problem, 'uniform')\n"
        "assert 'numba' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", script], check=True)


def test_robertsons_stiff_reaction_has_the_sensitivities_of_radau():
    """Newton's iteration needs the tangents' coupling here, and LSODA must see that the system is stiff."""
    rates, times = np.array([0.04, 3e7, 1e4]), [1e-3, 1, 100, 1e4]

    def signals(k1, k2, k3):
        def drift(_, x):
            return [k3 * x[1] * x[2] - k1 * x[0], k1 * x[0] - k3 * x[1] * x[2] - k2 * x[1] ** 2, k2 * x[1] ** 2]

        found = solve_ivp(drift, (0, 1e4), [1, 0, 0], "Radau", times, rtol=1e-9, atol=1e-16).y
        return np.concatenate([found[0] / 0.03, found[1] / 3e-6])

    slopes = np.array([(signals(*rates + step) - signals(*rates - step)) / 2e-4 for step in np.diag(1e-4 * rates)])
    problem = {
        "time": {"end": 1e4, "at": times},
        "parameters": {f"k{index}": {"guess": rate} for index, rate in enumerate(rates, 1)},
        "states": {
            "a": {"initial": 1, "drift": "k3 * b * c - k1 * a"},
            "b": {"initial": 0, "drift": "k1 * a - k3 * b * c - k2 * b^2"},
            "c": {"initial": 0, "drift": "k2 * b^2"},
        },
        "sensors": {"a": {"observes": "a", "noise": {"sd": 0.03}}, "b": {"observes": "b", "noise": {"sd": 3e-6}}},
        "budget": 8,
        "objective": {"of": ["log(k1)", "log(k2)", "log(k3)"]},
    }
    # The differences divide Radau's error by their step.
    assert oedengine.evaluate(problem).value == pytest.approx(-np.linalg.slogdet(slopes @ slopes.T)[1], abs=1e-4)
