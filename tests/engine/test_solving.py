"""The equation solver as users meet it: its accuracy, draws that fail, and large models."""

import numpy as np
import pytest
from scipy import integrate, linalg, stats

import oedengine
from oedengine import ProblemError
from oedengine.methods.ensemble.method import Ensemble
from oedengine.model.ode import AS_NEEDED
from tests.engine.helpers import codes, lognormal, normal, readings, sensor, study_of

Z = np.random.default_rng(1).standard_normal((1, 500))


def one_state(drift, observes="x", sd=1, start=1, end=10, **keys):
    return {
        "time": {"end": end},
        "parameters": {"k": lognormal()},
        "states": {"x": {"initial": start, "drift": drift}},
        "sensors": {"y": sensor(observes, sd)},
    } | keys


@pytest.mark.parametrize(
    ("drift", "observes", "sd", "exact"),
    [
        ("-k * x^2", "x", 1e-8, lambda k, t: 1 / (1 + k * t)),
        ("-k * t * x", "log(x)", 0.01, lambda k, t: -k * t**2 / 2),
        ("-3 * k * (1 + 0 * t) * x^1.0", "1e6 + log10(x)", 0.01, lambda k, t: 1e6 - 3 * k * t / np.log(10)),
        # It sinks to e⁻⁷⁵ and comes back, so its smallest values matter though they are never read.
        ("6 * k * (t - 5) * x", "x", 1e-3, lambda k, t: np.exp(3 * k * t * (t - 10))),
        ("k * t * x", "min(x, 50)", 0.01, lambda k, t: np.minimum(np.exp(k * t**2 / 2), 50)),
    ],
)
def test_readings_are_right_to_a_fraction_of_their_noise(drift, observes, sd, exact):
    study = study_of(one_state(drift, observes, sd))
    paths = study.ode.prior_paths(Z, study.system.grid)
    right = exact(study.system.prior.draw(Z), study.system.grid[:, None])
    # The trial draws agree to 0.01, and the worst of these 500 may need a few times more steps than they did.
    assert np.abs(paths.signals(study.system)[0] - right).max() < 0.03 * sd
    assert not paths.notices


@pytest.mark.parametrize("unit", [1e-12, 1e15])
def test_units_change_nothing(unit):
    def information(unit):
        growth = one_state(f"k * x * (1 - x / {1e3 * unit})", f"x / {unit}", 20, unit, parameters={"k": {"guess": 1}})
        return oedengine.evaluate(growth, readings(3, 8)).value

    assert information(unit) == pytest.approx(information(1), abs=1e-7)


def test_chaos_is_admitted():
    states = {"x": "10 * (y - x)", "y": "x * (28 * k - z) - y", "z": "x * y - 8 / 3 * z"}
    lorenz = one_state(0, end=80, parameters={"k": {"guess": 1}})
    lorenz["states"] = {name: {"initial": 1, "drift": drift} for name, drift in states.items()}
    assert "rough_solution" in codes(oedengine.evaluate(lorenz, readings(1, 2)))


@pytest.mark.parametrize(
    ("drift", "start", "scheme"),
    [("-k * x", 1, "exponential"), ("-k * x^2", 1, "explicit"), ("1e6 * (cos(t) - k * x^3)", 1, "stiff")],
)
def test_the_scheme_suits_the_model(drift, start, scheme):
    assert study_of(one_state(drift, start=start)).ode._pilot.of_paths.settings.scheme == scheme


def test_a_stiff_draw_among_easy_ones_is_solved_too():
    study = study_of(one_state("k * (sin(t) - x)"))
    paths = study.ode.solve(np.array([[0, 0], [1, 1e8]]), np.array([10.0]), tolerance=AS_NEEDED)
    assert paths.x[0, 0, 1] == pytest.approx(np.sin(10), rel=1e-5)


def test_a_threshold_in_a_state_gives_the_closed_form():
    slowing = one_state("where(x > 30, -k * x, -0.25 * k * x)", start=80, parameters={"k": {"guess": 0.5}})
    # After the switch x = 30 (80 / 30)^¼ exp(−k t / 4).
    slope = 2 * 30 * (8 / 3) ** 0.25 * np.exp(-1)
    assert oedengine.evaluate(slowing, readings(8)).precision["k"].after == pytest.approx(1 / slope, rel=1e-7)


def test_the_time_to_a_peak_is_not_known_exactly():
    states = {"S": (990, "-R * S * I / 1000"), "I": (10, "R * S * I / 1000 - I"), "T": (0, "where(R * S > 1000, 1, 0)")}
    epidemic = one_state(0, "I", 10, parameters={"R": {"guess": 2}}, objective={"kind": "variance", "of": ["R", "T"]})
    epidemic["states"] = {name: {"initial": start, "drift": drift} for name, (start, drift) in states.items()}
    precision = oedengine.evaluate(epidemic, readings(3)).precision

    def peak(rate):
        """dS/dt = −R S I / 1000, with I = 1000 − S + 1000 log(S / 990) / R."""
        return integrate.quad(
            lambda s: 1000 / (rate * s * (1000 - s + 1000 * np.log(s / 990) / rate)), 1000 / rate, 990
        )[0]

    assert precision["T"].after / precision["R"].after == pytest.approx((peak(1.9999) - peak(2.0001)) / 2e-4, rel=1e-5)


def test_a_switch_with_process_noise_carries_the_variance_across():
    """At x = 5 the slope falls to a fifth, which narrows the spread gathered until then likewise."""
    walk = one_state(0, parameters={}, objective={"kind": "variance"}, solver={"method": "linearised"})
    walk["states"] = {"x": {"initial": 10, "drift": "where(x > 5, -1, -0.2)", "diffusion": 0.01}}
    assert oedengine.evaluate(walk, readings(0)).value == pytest.approx(1e-4 * (5 / 25 + 5), rel=1e-5)


def failing(share):
    """Ways to fail for k below 0, which is this share of the prior."""
    law = {"k": normal(stats.norm.isf(share), 1)}
    return {
        "states.x.drift": one_state("-k * x^2", end=1e4, parameters=law),
        "states.x.initial": one_state("-x", start="sqrt(k)", parameters=law),
        r"inputs\[0\].duration": one_state(
            "-x", parameters=law, inputs=[{"state": "x", "amount": 1, "time": 0, "duration": "k"}]
        ),
        "sensors.y.observes": one_state("-x", "x * log(k)", parameters=law),
        r"objective.of\[0\]": one_state(
            "-x", "x * k", parameters=law, objective={"kind": "variance", "of": ["log(k)"]}
        ),
    }


@pytest.mark.parametrize("method", ["ensemble", "linearised"])
@pytest.mark.parametrize("path", failing(0.5))
def test_a_few_failing_draws_are_left_out_and_many_are_refused(path, method):
    solver = {"solver": {"method": method}}
    result = oedengine.evaluate(failing(0.02)[path] | solver, readings(1))
    (warning,) = (warning for warning in result.warnings if warning.code == "failed_draws")
    assert 1 < float(warning.message.partition("%")[0].split()[-1]) < 3
    assert path.replace("\\", "") in warning.message
    with pytest.raises(ProblemError, match=rf"^{path}: .*\((1[5-9]|2\d)% of the draws fail"):
        oedengine.evaluate(failing(0.2)[path] | solver, readings(1))


def test_the_figures_are_those_of_the_prior_that_is_left():
    problem = failing(0.02)["sensors.y.observes"] | {"objective": {"kind": "variance"}}
    mean = problem["parameters"]["k"]["mean"]
    before = oedengine.evaluate(problem, readings(1)).precision["k"].before
    assert before == pytest.approx(stats.truncnorm(-mean, np.inf).std(), rel=0.01)


@pytest.mark.parametrize("task", ["optimise", "simulate"])
def test_whole_tasks_go_on_without_the_failing_draws(task):
    problem = failing(0.02)["states.x.drift"]
    assert "failed_draws" in codes(getattr(oedengine, task)(problem, *[readings(1)] * (task == "simulate")))


def test_auto_does_not_add_atoms_that_cannot_suffice(monkeypatch):
    monkeypatch.setattr(Ensemble, "inspect", lambda *_: pytest.fail("the ensemble was refined"))
    sharp = {
        "time": {"end": 10, "points": 21},
        "parameters": {name: lognormal() for name in "abcd"},
        "sensors": {"y": sensor("a * exp(-b * t) + c * sin(d * t / 3)", 1e-3)},
        "budget": 8,
        "plan": False,
    }
    result = oedengine.optimise(sharp)
    assert (result.method, "linearised" in codes(result)) == ("linearised", True)


def test_hundreds_of_stiff_states_with_dozens_of_unknowns():
    """Heat on a torus of 15 × 15 cells, with an unknown loss in each of 24 of them."""
    side, unknowns = 15, 24
    size = side * side
    shift = np.roll(np.eye(side), 1, axis=0) + np.roll(np.eye(side), -1, axis=0) - 2 * np.eye(side)
    matrix = 300 * (np.kron(shift, np.eye(side)) + np.kron(np.eye(side), shift))
    lossy, read, times = np.arange(unknowns) * 9, [0, 100, 207], [0.002, 0.02, 5]
    drifts = [" + ".join(f"{row[cell]} * u{cell}" for cell in np.flatnonzero(row)) for row in matrix]
    for number, cell in enumerate(lossy):
        drifts[cell] += f" - k{number} * u{cell}"
    problem = {
        "time": {"end": 5, "points": 11},
        "parameters": {f"k{number}": lognormal(2, 1e-3) for number in range(unknowns)},
        "states": {f"u{cell}": {"initial": 1 + cell % 7, "drift": drift} for cell, drift in enumerate(drifts)},
        "sensors": {f"y{cell}": sensor(f"u{cell}", 1e-5) for cell in read},
        "solver": {"method": "linearised", "atoms": 2},
    }
    found = oedengine.evaluate(problem, {"readings": [{"time": t, "sensor": f"y{c}"} for t in times for c in read]})
    matrix[lossy, lossy] -= 2
    rates, shapes = linalg.eigh(matrix)
    start, rows = shapes.T @ (1 + np.arange(size) % 7), []
    for t in times:
        gaps = rates[:, None] - rates
        close = np.abs(gaps) < 1e-7
        kernel = np.where(
            close, t * np.exp(rates * t), (np.exp(rates * t)[:, None] - np.exp(rates * t)) / (gaps + close)
        )
        rows += [[(shapes[c] * shapes[cell]) @ kernel @ (shapes[cell] * start) * 200 for cell in lossy] for c in read]
    information = np.linalg.slogdet(np.eye(len(rows)) + np.array(rows) @ np.transpose(rows))[1] / 2
    assert found.value == pytest.approx(information, rel=1e-3)


def test_a_damped_swing_may_come_to_rest_within_rounding():
    spring = one_state("v", "x + v", 0.01, end=300)
    spring["states"]["v"] = {"initial": 0, "drift": "-k * (x - 0.3) - v - (x - 0.3)^3"}
    assert not study_of(spring).ode.prior_paths(Z, np.array([300.0])).notices
