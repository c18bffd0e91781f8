"""Problems with process noise, and how to hold a sampled filter against the Kalman filter."""

import numpy as np

from oedengine.methods.base import EstimateOptions
from oedengine.methods.gaussian.kalman import Kalman
from oedengine.methods.refinement import refine
from tests.engine.helpers import normal, sensor


def state(initial, drift, diffusion=0):
    return {"initial": initial, "drift": drift, "diffusion": diffusion}


def noisy(states, kind="variance", running=0, of=None, **changes):
    objective = {"kind": kind, "running": running} | ({"of": of} if of else {})
    problem = {"time": {"end": 2, "points": 11}, "states": states, "objective": objective, "budget": 2}
    return problem | {"sensors": {"probe": sensor("x", 0.4)}} | changes


RELAXING = {"x": state(normal(), "-0.5 * x", 0.8)}
SPRING = {"x": state(normal(1, 0.3), "v"), "v": state(normal(0, 0.3), "-x - 0.4 * v", 0.5)}
DOSED = noisy(
    {"gut": state(0, "-gut"), "x": state(0, "gut - 0.5 * x", 0.3)},
    running=1,
    of=["x"],
    parameters={"size": normal(1, 0.2)},
    inputs=[
        {"state": "gut", "amount": 100, "time": 0},
        {"state": "x", "amount": "3 * size", "time": 0.6},
        {"state": "x", "amount": "size", "time": 1.1, "duration": 0.45},
    ],
    sensors={"peak": sensor("x", 0.4), "trough": sensor("x", 0.4, before_inputs=True)},
)
LISTED = noisy(
    SPRING,
    "logdet",
    sensors={
        "both": {"observes": ["x", "v"], "noise": {"covariance": [[0.6, 0.2], [0.2, 0.4]]}},
        "fading": sensor("x - v", "0.5 + t"),
    },
)
RESUMED = noisy(SPRING, running=1, data=[{"time": 0, "value": 1.5}, {"time": 0.5, "value": 1.4}], now=0.7)


def scaled(size, offset, seconds):
    """RELAXING in other units."""
    moving = state(normal(offset, size), f"-0.5 / {seconds} * (x - {offset})", 0.8 * size / seconds**0.5)
    time = {"end": 2 * seconds, "points": 11}
    return noisy({"x": moving}, running=1, time=time, sensors={"probe": sensor("x", 0.4 * size)})


def evenly(study):
    """The times from now on, and the budget shared equally among them and the channels."""
    times = study.system.grid[study.system.grid >= study.now]
    shape = (len(study.system.sensors.channels), len(times))
    return times, np.full(shape, study.problem.budget / np.prod(shape))


def assert_agrees_with_kalman(method, study, samples, tolerance, gain_tolerance):
    """Within four standard errors, and a share of the value or of the largest gain for the discretisation."""
    times, counts = evenly(study)
    refined = refine(method(study, times), counts)
    assert (refined.notices, refined.failure) == ([], None)
    options = EstimateOptions(samples=samples, variances=True)
    found = refined.method.estimate(counts, options)
    exact = refine(Kalman(study, times), counts).method.estimate(counts, options)
    assert abs(found.value - exact.value) <= 4 * found.standard_error + tolerance * abs(exact.value)
    assert found.gain_error.max() < 0.06 * exact.gain.max()
    assert (np.abs(found.gain - exact.gain) <= 4 * found.gain_error + gain_tolerance * exact.gain.max()).all()
    np.testing.assert_allclose(found.variances, exact.variances, rtol=4 * tolerance)


def one_reading_by_quadrature(count):
    """A lognormal state that hardly moves, read with noise that grows: the problem, and its expected variance."""
    problem = noisy(
        {"x": state({"distribution": "lognormal", "median": 1, "log_sd": 0.4}, 0, "1e-4 * x")},
        time={"end": 1, "at": [0]},
        sensors={"probe": {"observes": "x", "noise": {"sd": 0.1, "relative_sd": 0.8}}},
    )
    z = np.linspace(-5, 5, 101)
    x, prior = np.exp(0.4 * z), np.exp(-(z**2) / 2) / np.exp(-(z**2) / 2).sum()
    sd, y = np.hypot(0.1, 0.8 * x), np.sinh(np.linspace(-4, 4, 241))
    each = np.exp(-0.5 * ((y[:, None] - x) / sd) ** 2) / (sd * np.sqrt(2 * np.pi)) * np.gradient(y)[:, None]
    joint = (each if count == 1 else (each[:, None] * each).reshape(-1, len(x))) * prior
    return problem, float((joint @ x**2 - (joint @ x) ** 2 / (joint.sum(axis=1) + 1e-300)).sum())
