from functools import cache

import numpy as np
import pytest
from scipy import special
from scipy.stats import qmc

import oedengine
from oedengine.methods.base import EstimateOptions
from oedengine.methods.ensemble.method import Ensemble
from oedengine.methods.ensemble.weigher import Groups, Weigher
from oedengine.methods.sobol import scrambled_sobol, sobol_net
from tests.engine.helpers import assert_sampled, codes, example, line, lognormal, normal, readings, sensor, study_of

NODES, MASSES = np.polynomial.hermite_e.hermegauss(60)
MASSES = MASSES / MASSES.sum()
ENSEMBLE = {"method": "ensemble"}


@cache
def objective(kind):
    return study_of(line(objective={"kind": kind})).objective


@pytest.mark.parametrize("counts", [(0.7, 0.4), (0.7, 0.0)])
@pytest.mark.parametrize("kind", ["information", "variance", "logdet"])
def test_the_gain_is_the_derivative_without_sampling_noise(kind, counts):
    generator = np.random.default_rng(3)
    prior, h, f = generator.dirichlet(np.full(5, 5)), generator.normal(size=(2, 5)), generator.normal(size=(1, 2, 5))
    labels = np.array([[0, 0, 1, 2, 2]])
    noise = np.stack(np.meshgrid(NODES, NODES), axis=-1).reshape(-1, 2)
    chance = np.outer(prior, np.outer(MASSES, MASSES)).ravel()

    def expected(counts):
        data = (counts * h.T[:, None] + np.sqrt(counts) * noise).reshape(-1, 2)
        q = special.softmax(np.log(prior) + data @ h - counts @ h**2 / 2, axis=1)
        read = (labels, np.bincount(labels[0], prior)[None]) if kind == "information" else (f,)
        utility = objective(kind).on_atoms(q, *read)
        gain = sum(chance @ (source @ h[1]) ** 2 for source in utility.sources(None)) / 2
        return (1 if kind == "information" else -1) * chance @ utility.value, gain

    values = [expected(np.array(counts) + np.array([0, step * 1e-4]))[0] for step in range(3)]
    assert expected(np.array(counts))[1] == pytest.approx(np.dot([-1.5, 2, -0.5], values) / 1e-4, rel=1e-6)


THREE = {"a": normal(1, 1), "b": normal(-1, 0.5), "c": normal(0, 0.3)}
CURVE = {"y": sensor("a + b * t + c * t^2", 0.8)}
PAIRED = {"y": {"observes": ["a", "b * t"], "noise": {"covariance": [[1, "0.1 * t"], ["0.1 * t", 0.3]]}}}
DOSED = {
    "states": {"x": {"initial": "a", "drift": "-x"}},
    "inputs": [{"state": "x", "amount": "b", "time": 1}],
    "sensors": {"y": sensor("x")},
}


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"objective": {"kind": "variance"}},
        {"objective": {"kind": "logdet"}},
        {"objective": {"of": ["b"]}, "correlations": [{"between": ["a", "b"], "value": 0.6}]},
        {"objective": {"of": ["a + 3 * b"]}},
        {"objective": {"running": 1, "final": 2}},
        {"objective": {"kind": "variance", "running": 1, "of": ["a + b * t"]}},
        {"objective": {"kind": "variance", "running": 1, "final": 1, "of": ["x"]}, **DOSED},
        {"sensors": PAIRED},
        {"parameters": THREE, "sensors": CURVE},
        {"parameters": THREE, "sensors": CURVE, "objective": {"kind": "logdet"}},
        {"parameters": THREE, "sensors": CURVE, "objective": {"of": ["a", "c"]}},
        {"data": [{"time": 0.25, "value": 2.0}, {"time": 0.6, "value": 0.3}]},
    ],
    ids=str,
)
def test_a_linear_model_agrees_with_kalman(changes):
    schedule = {"density": "where(t < 1.6, 1 + t, 0)"}
    exact = oedengine.evaluate(line(**changes), schedule)
    sampled = oedengine.evaluate(line(**changes, solver=ENSEMBLE), schedule)
    assert (exact.method, codes(sampled) - {"swamped"}) == ("kalman", set())
    assert_sampled(sampled, exact.value)
    # At least 8,192 samples of a squared normal leave 1.6% of noise; weights of zero are among these.
    np.testing.assert_allclose(
        sampled.schedule.gain, exact.schedule.gain, rtol=0.05, atol=0.01 * np.max(exact.schedule.gain)
    )
    for name, precision in exact.precision.items():
        assert sampled.precision[name].before == pytest.approx(precision.before, rel=0.01)
        assert sampled.precision[name].after == pytest.approx(precision.after, rel=0.01)


def test_the_published_gradient_has_its_bias():
    study = study_of(
        line(parameters={"a": normal(0, 2), "b": 0}, sensors={"y": sensor("a")}, time={"end": 1, "at": [1]})
    )
    found = Ensemble(study, study.system.grid).estimate(
        np.array([[0.5]]), EstimateOptions(samples=2**16, published=True)
    )
    posterior = 1 / (1 / 4 + 0.5)
    assert found.gain[0, 0] == pytest.approx(posterior / 2, rel=1e-3)
    assert found.published[0, 0] == pytest.approx(posterior / 2 * (1 - posterior / 4), rel=0.02)


def one_reading(values, weights, mean, sd):
    """Information from one reading by plain quadrature, as the entropy of the data less that of the noise."""
    y = np.linspace((mean - 7 * sd).min(), (mean + 7 * sd).max(), 6001)[:, None]
    density = np.exp(-0.5 * ((y - mean) / sd) ** 2) / (sd * np.sqrt(2 * np.pi))
    by_value = np.stack([density[:, values == value] @ weights[values == value] for value in np.unique(values)], axis=1)
    total = by_value.sum(axis=1, keepdims=True)
    return special.rel_entr(by_value, total * by_value.sum(axis=0) / by_value.sum()).sum() * (y[1, 0] - y[0, 0])


SCORES = np.linspace(-5, 5, 400)
PRIOR = special.softmax(-(SCORES**2) / 2)


@pytest.mark.parametrize("noise", [{"sd": 0.1, "relative_sd": 0.5}, {"relative_sd": 0.5}])
def test_whole_readings_use_the_exact_likelihood(noise):
    problem = line(parameters={"a": lognormal(1, 0.5)}, sensors={"y": {"observes": "a", "noise": noise}})
    a = np.exp(0.5 * SCORES)
    expected = one_reading(a, PRIOR, a, np.hypot(noise.get("sd", 0), 0.5 * a))
    assert_sampled(oedengine.evaluate(problem, readings(1)), expected)
    replicates, apart = (oedengine.evaluate(problem, plan) for plan in (readings(1, count=3), readings(0, 1, 2)))
    assert replicates.value == pytest.approx(
        apart.value, abs=4 * np.hypot(replicates.standard_error, apart.standard_error)
    )


@pytest.mark.parametrize(("of", "values"), [("a^2", np.round(SCORES**2, 9)), ("a > 0", SCORES > 0)])
def test_information_about_a_many_to_one_quantity(of, values):
    problem = line(parameters={"a": normal()}, sensors={"y": sensor("a", 0.5)}, objective={"of": of})
    assert_sampled(oedengine.evaluate(problem, readings(1)), one_reading(values, PRIOR, SCORES, 0.5))


def test_a_samples_prior_is_not_smoothed():
    values = np.array([0.0, 0.0, 1.0, 3.0])
    problem = line(
        parameters={"a": {"distribution": "samples", "values": values.tolist()}}, sensors={"y": sensor("a", 0.4)}
    )
    assert_sampled(oedengine.evaluate(problem, readings(1)), one_reading(values, np.full(4, 0.25), values, 0.4))


def test_too_few_atoms_give_a_warning_and_an_honest_error():
    problem = line(parameters=THREE, sensors=CURVE, budget=300)
    exact, coarse = oedengine.evaluate(problem), oedengine.evaluate(problem | {"solver": ENSEMBLE | {"atoms": 512}})
    assert "unresolved" in codes(coarse)
    assert 0.5 < (exact.value - coarse.value) / coarse.discretisation_error < 2


def test_auto_gives_way_to_linearised_and_says_so():
    problem = line(parameters={name: lognormal() for name in "abcd"}, sensors={"y": sensor(list("abcd"), 1e-3)})
    result = oedengine.evaluate(problem, readings(1))
    assert (result.method, "linearised" in codes(result)) == ("linearised", True)
    assert result.value == pytest.approx(4 * np.log(300), rel=0.005)


def test_standard_errors_are_honest():
    study = study_of(example("logistic"))
    method, counts = Ensemble(study, study.system.grid), np.full((1, 121), 1 / 121)
    truth = method.estimate(counts, EstimateOptions(gain=False, samples=2**20, stream=(1,))).value
    found = [
        method.estimate(counts, EstimateOptions(gain=False, samples=2048, stream=(2, seed))) for seed in range(400)
    ]
    covered = np.mean([abs(item.value - truth) < 1.96 * item.standard_error for item in found])
    assert covered == pytest.approx(0.95, abs=3 * np.sqrt(0.95 * 0.05 / 400))


def test_simulate_and_filter_agree_with_kalman():
    data = [{"time": time, "value": 2 - time} for time in (0.1, 0.5, 1.3, 2)]
    problem = line(data=data, sensors={"y": sensor("a + b * t", 0.003)})
    for task in (oedengine.filter, lambda problem: oedengine.simulate(problem | {"data": []}, seed=4)):
        exact, found = task(problem), task(problem | {"solver": ENSEMBLE})
        for name in "ab":
            last = exact.densities[name]
            assert np.trapezoid(found.densities[name].posterior, found.densities[name].x) == pytest.approx(1, abs=0.01)
            assert max(found.densities[name].posterior) == pytest.approx(max(last.posterior), rel=0.05)
            np.testing.assert_allclose(found.sd[name], exact.sd[name], rtol=0.03)
            if task is oedengine.filter:
                assert (np.abs(np.subtract(found.mean[name], exact.mean[name])) < 0.05 * np.array(exact.sd[name])).all()
            else:
                assert abs(found.mean[name][-1] - found.signal[name][-1]) < 4 * found.sd[name][-1]


@pytest.mark.parametrize(("samples", "atoms"), [(1, 256), (37, 301)])
def test_the_kernel_weighs_as_double_precision_does(samples, atoms):
    generator = np.random.default_rng(0)
    log_prior = np.log(generator.dirichlet(np.ones(atoms)))
    table = np.vstack([generator.normal(size=(5, atoms)), log_prior, np.ones(atoms)])
    coefficients = np.column_stack([2 * generator.normal(size=(samples, 5)), np.ones((samples, 2))])
    single, double = (Weigher(table, log_prior, kind) for kind in (np.float32, np.float64))
    # Logarithms of size 30 are rounded to 2e-6, a few times over.
    for found, expected in zip(single(coefficients, True), double(coefficients, True), strict=True):
        np.testing.assert_allclose(found, expected, rtol=2e-5)
    np.testing.assert_array_equal(single(coefficients, False).divergence, single(coefficients, True).divergence)


def test_groups_give_what_the_features_do():
    generator = np.random.default_rng(1)
    labels, q = generator.integers(4, size=40), generator.dirichlet(np.ones(40), 3)
    scores, basis, prior = generator.normal(size=(40, 2)), generator.normal(size=(2, 5)), np.full(4, 0.25)
    found, utility = (
        Groups(labels, prior, scores, basis).score(7 * q, True),
        objective("information").on_atoms(q, labels[None], prior[None]),
    )
    np.testing.assert_allclose(found["value"], utility.value)
    np.testing.assert_allclose(found["gain"], sum((part @ scores @ basis) ** 2 for part in utility.sources(None)) / 2)


@pytest.mark.parametrize(("dimension", "size"), [(5, 64), (2, 1), (6, 8), (32, 1024), (33, 4)])
def test_nets_are_sobols(dimension, size):
    np.testing.assert_array_equal(sobol_net(dimension, size) / 2**52, qmc.Sobol(dimension, scramble=False).random(size))
    theirs = qmc.Sobol(dimension, rng=np.random.default_rng(5)).random(size)
    np.testing.assert_array_equal(scrambled_sobol(dimension, size, np.random.default_rng(5)), theirs)
