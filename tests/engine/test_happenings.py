"""Events, resets, steady states and curves, against closed forms."""

import numpy as np
import pytest

import oedengine
from oedengine import ProblemError
from tests.engine.helpers import assert_sampled, lognormal, normal, readings, sensor, study_of


def problem(states, observes="x", **keys):
    states = {name: {"initial": start, "drift": drift} for name, (start, drift) in states.items()}
    parameters = {"k": {"guess": 0.4}, "a": {"guess": 3}}
    return {"time": {"end": 12}, "parameters": parameters, "states": states, "sensors": {"y": sensor(observes)}} | keys


def assert_path(written, exact, times):
    """The state x and its sensitivities to k and a, against a closed form and its differences."""
    study, times = study_of(written), np.array(times, dtype=float)
    z = np.zeros((0, 1))
    paths = study.ode.solve(study.system.begin(z), times, study.system.begin_tangents(z))
    row = study.system.states.index("x")
    np.testing.assert_allclose(paths.x[row, :, 0], exact(0.4, 3, times), rtol=1e-7, atol=1e-9)
    slopes = [
        exact(0.4 * (1 + 1e-5 * dk), 3 * (1 + 1e-5 * da), times)
        - exact(0.4 * (1 - 1e-5 * dk), 3 * (1 - 1e-5 * da), times)
        for dk, da in np.eye(2)
    ]
    np.testing.assert_allclose(paths.tangents[row, :, :, 0], np.divide(slopes, 2e-5), rtol=1e-5, atol=1e-6)


def test_a_refill_moves_with_the_parameters():
    tank = problem({"x": ("a", "-k * x")}, events=[{"when": "x < 1", "set": {"x": "a"}}])
    assert_path(tank, lambda k, a, t: a * np.exp(-k * (t % (np.log(a) / k))), [1, 3, 7, 11.5])


def test_a_ball_bounces():
    def height(k, a, times):
        speed, landed = np.sqrt(2 * a), np.sqrt(2 * a)
        found = a - times**2 / 2
        for _ in range(3):
            speed *= 1 - k
            found = np.where(times > landed, speed * (times - landed) - (times - landed) ** 2 / 2, found)
            landed += 2 * speed
        return found

    ball = problem({"x": ("a", "v"), "v": (0, -1)}, events=[{"when": "x < 0", "set": {"v": "-(1 - k) * v"}}])
    assert_path(ball | {"time": {"end": 8}}, height, [1, 3, 6, 7.5])


@pytest.mark.parametrize("when", ["t >= a", "t > a", "t == a", "2 * t - a > a and x > 0"])
def test_an_event_uses_the_values_from_before_it(when):
    swap = problem({"x": (1, "-k * x"), "y": (0, "a")}, events=[{"when": when, "set": {"x": "y + t", "y": "x"}}])
    assert_path(swap, lambda k, a, t: np.where(t < a, np.exp(-k * t), (a * a + a) * np.exp(-k * (t - a))), [1, 4, 9])


@pytest.mark.parametrize(("at_start", "first"), [(False, 1), (True, 3)])
def test_a_test_that_holds_at_the_start(at_start, first):
    event = {"when": "x > 0.5", "set": {"x": "a * x"}, "at_start": at_start}
    found = oedengine.predict(problem({"x": (1, "-k * x")}, events=[event]), times=[0, 1]).values["x"]
    np.testing.assert_allclose(found, first * np.exp([0, -0.4]))


def test_a_dose_sets_off_an_event_which_sets_off_another():
    events = [{"when": "y > 1", "set": {"x": "y * a"}}, {"when": "z > 1", "set": {"y": "z"}}]
    chain = problem({"x": (0, "-k * x"), "y": (0, 0), "z": (0, 0)}, events=events)
    chain["inputs"] = [{"state": "z", "amount": 2, "time": "a"}]
    assert_path(chain, lambda k, a, t: (t > a) * 2 * a * np.exp(-k * (t - a)), [1, 4, 12])


def test_an_event_at_the_very_end_has_fired():
    last = problem({"x": (0, 0)}, events=[{"when": "t >= 12", "set": {"x": "a"}}])
    assert oedengine.predict(last, times=[11, 12]).values["x"] == [0, 3]


@pytest.mark.parametrize("drift", ["-k * x", "-k * x + 0 * sin(t)", "-k * x^2 / x"])
def test_inputs_that_set_a_state(drift):
    """A dilution by half at a guessed time, then a reset."""
    inputs = [{"state": "x", "set": "x / 2 + k", "time": "a"}, {"state": "x", "set": "a", "time": "2 * a"}]

    def exact(k, a, t):
        middle = (np.exp(-k * a) / 2 + k) * np.exp(-k * (t - a))
        return np.select([t < a, t < 2 * a], [np.exp(-k * t), middle], a * np.exp(-k * (t - 2 * a)))

    assert_path(problem({"x": (1, drift)}, inputs=inputs), exact, [1, 4, 9])


def test_a_rest_keeps_what_is_conserved_and_ignores_the_inputs():
    binding = problem({"x": ("a", "-1e4 * k * x^2 + 1e4 * y"), "y": (0, "1e4 * k * x^2 - 1e4 * y")}, steady_state=True)
    binding["inputs"] = [{"state": "x", "amount": 5, "time": 6}]
    assert_path(binding, lambda k, a, t: (np.sqrt(1 + 4 * k * (a + 5 * (t > 6))) - 1) / (2 * k), [0, 5, 7])


def test_a_rest_under_other_controls_starts_from_their_initial_states():
    shifted = problem({"x": (0, "u * total - k * x"), "total": ("a * u", 0)}, controls={"u": 1})
    shifted["steady_state"] = {"controls": {"u": 2}}
    assert_path(shifted, lambda k, a, t: 2 * a / k * (1 + np.exp(-k * t)), [0, 2, 9])


@pytest.mark.parametrize("drift", ["-k * x", "-k * x + 1e-30 * sin(t)"])
def test_the_cycle_of_an_infusion_that_outlasts_its_period(drift):
    """It runs from 3 to 6 of every 4, so at the start it has run for 1. Only the listed one is given afterwards."""
    inputs = [{"state": "x", "amount": 6, "time": "a", "duration": 3}]

    def exact(k, a, t):
        first = a - 4 * np.arange(200)[:, None]
        last = np.where(first > 0, np.minimum(first + 3, t), np.minimum(first + 3, 0))
        return (2 / k * (np.exp(-k * (t - last)) - np.exp(-k * (t - first))) * (last > first)).sum(axis=0)

    assert_path(problem({"x": (0, drift)}, inputs=inputs, steady_state={"every": 4}), exact, [0, 2, 5, 9])


def test_an_earlier_run_has_its_own_start_and_curves_and_may_be_read_at_rest():
    run = {"curves": {"u": {"times": [0], "values": [2]}}, "readings": [{"time": 0}, {"time": "steady"}]}
    fed = problem({"x": (1, "a * u - k * x")}, curves={"u": {"times": [0, 5], "values": [0, 1]}})
    fed["earlier"] = [run, run | {"steady_state": True, "curves": {}}]
    np.testing.assert_allclose(oedengine.predict(fed).earlier, [[1, 15], [0, 7.5]], atol=1e-6)
    assert oedengine.Problem.model_validate(fed).document()["earlier"][0]["readings"][1] == {"time": "steady"}


@pytest.mark.parametrize("between", ["linear", "hold"])
def test_a_long_curve_is_integrated_exactly(between):
    generator = np.random.default_rng(0)
    times, values = np.sort(generator.uniform(1, 11, 3000)), generator.normal(size=3000)
    curve = {"times": times.tolist(), "values": values.tolist(), "between": between}
    inside = np.diff(times) @ (values[:-1] if between == "hold" else (values[1:] + values[:-1]) / 2)
    area = values[0] * times[0] + inside + values[-1] * (12 - times[-1])
    assert_path(problem({"x": ("k", "a * u")}, curves={"u": curve}), lambda k, a, t: k + a * area + 0 * t, [12])


def test_a_curve_may_be_compared_and_read():
    curves = {"u": {"times": [0, 2, 4, 6], "values": [0.1, 0.3, 0, 0.2], "between": "hold"}}
    found = oedengine.predict(problem({"x": (0, "u > 0")}, "x + u", curves=curves), times=[2, 12]).values
    np.testing.assert_allclose([found["x"], found["y"]], [[2, 10], [2.3, 10.2]])


@pytest.mark.parametrize("method", ["linearised", "zakai", "particle"])
def test_a_reset_and_a_curve_with_process_noise(method):
    """The walk is set to half of itself at t = 2, so its variance at 4 is (1 + 2) / 4 + 2, and then it is read."""
    walk = {
        "time": {"end": 4, "points": 5},
        "curves": {"u": {"times": [0, 4], "values": [0, 2]}},
        "states": {"x": {"initial": normal(), "drift": "u", "diffusion": 1}},
        "inputs": [{"state": "x", "set": "x / 2", "time": 2}],
        "sensors": {"y": sensor("x")},
        "objective": {"kind": "variance"},
        "solver": {"method": method},
    }
    assert_sampled(oedengine.evaluate(walk, readings(4)), 2.75 / 3.75)


def test_the_ensemble_sees_that_a_reset_forgets():
    forgetful = problem({"x": ("a", "-0.3 * x")}, parameters={"a": lognormal()})
    forgetful["inputs"] = [{"state": "x", "set": 1, "time": 5}]
    assert oedengine.evaluate(forgetful, readings(6)).value < 1e-9 < oedengine.evaluate(forgetful, readings(1)).value


NOISY = {"x": {"initial": 1, "drift": "-k * x", "diffusion": 1}}


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"events": [{"when": "x < 1", "set": {"k": 1}}]}, r'events\[0\].set.k: "k" is not a state'),
        ({"events": [{"when": "z < 1", "set": {"x": 1}}]}, r'events\[0\].when: unknown name "z"'),
        ({"inputs": [{"state": "x", "set": 1, "amount": 1, "time": 1}]}, 'exactly one of "amount"'),
        ({"inputs": [{"state": "x", "set": 1, "duration": 1, "time": 1}]}, 'takes no "duration"'),
        ({"curves": {"u": {"times": [1, 1], "values": [1, 2]}}}, "curves.u: its times must ascend"),
        ({"curves": {"u": {"times": [1], "values": [1, 2]}}}, "has 1 times but 2 values"),
        ({"steady_state": {"controls": {"u": 1}}}, 'unknown control "u"'),
        ({"states": NOISY, "steady_state": True}, "steady_state: cannot be combined with process noise"),
        ({"states": NOISY, "events": [{"when": "x < 0", "set": {"x": 1}}]}, "events: cannot be combined with process"),
        ({"states": {"x": {"initial": 1, "drift": "a"}}, "steady_state": True}, 'steady state: "x" keeps changing'),
        ({"states": {"x": {"initial": 1, "drift": "k * x"}}, "steady_state": True}, '"x" grows without bound'),
        (
            {"states": {"x": {"initial": 1, "drift": "v"}, "v": {"initial": 0, "drift": "-x^3"}}, "steady_state": True},
            "keeps swinging",
        ),
        (
            {"events": [{"when": "x < 0.5", "set": {"x": 2}}, {"when": "x > 1.5", "set": {"x": 0}}]},
            "events: near t = 1.733.* set each other off without end",
        ),
    ],
)
def test_what_cannot_work_is_refused_by_name(keys, message):
    with pytest.raises(ProblemError, match=message):
        oedengine.predict(problem({"x": (1, "-k * x")}) | keys)
