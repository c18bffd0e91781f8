"""What the tests of the Gaussian methods share, with a plain Riccati solver to check them against."""

import numpy as np
from scipy.integrate import solve_ivp

from oedengine import Problem
from oedengine.methods.base import EstimateOptions
from oedengine.study import Study


def normal(mean=0.0, sd=1.0):
    return {"distribution": "normal", "mean": mean, "sd": sd}


def build(kind, problem, times=None):
    study = Study(Problem.model_validate(problem))
    assert kind.obstacle(study) is None
    return kind(
        study, study.system.grid[study.system.grid >= study.now] if times is None else np.array(times, dtype=float)
    )


def some_counts(method, seed=0):
    """Uneven counts, a third of them 0."""
    generator, shape = np.random.default_rng(seed), (len(method.system.sensors.channels), len(method.times))
    return generator.exponential(0.4, shape) * (generator.random(shape) > 1 / 3)


def value(method, counts):
    return method.estimate(np.array(counts, dtype=float), EstimateOptions(gain=False)).value


def assert_gain_is_the_slope(method, counts, step=1e-5):
    """One-sided differences of second order, since a count may be 0; they are good to about 1e-7."""
    found, slopes = method.estimate(counts, EstimateOptions()), np.zeros(counts.shape)
    for place in np.ndindex(counts.shape):
        nudge = np.zeros(counts.shape)
        nudge[place] = step
        near, far = value(method, counts + nudge), value(method, counts + 2 * nudge)
        slopes[place] = method.study.objective.sense * (4 * near - far - 3 * found.value) / (2 * step)
    assert found.gain.max() > 0
    np.testing.assert_allclose(found.gain, slopes, rtol=1e-5, atol=1e-6 * found.gain.max())


def riccati(drift, diffusion, covariance, events, end, utility=lambda t, covariance: 0.0):
    """The last covariance and ∫ utility dt, from t = 0. `events` are (time, function of the covariance)."""
    size, now, total = len(covariance), 0.0, 0.0

    def slope(t, packed):
        current = packed[:-1].reshape(size, size)
        change = drift(t) @ current + current @ drift(t).T + diffusion(t)
        return np.append(change, utility(t, current))

    for time, event in [*sorted(events, key=lambda pair: pair[0]), (end, lambda same: same)]:
        if time > now:
            span = (np.nextafter(now, time), np.nextafter(time, now))
            packed = solve_ivp(slope, span, np.append(covariance, total), "DOP853", rtol=1e-11, atol=1e-14).y[:, -1]
            covariance, total, now = packed[:-1].reshape(size, size), packed[-1], time
        covariance = event(covariance)
    return covariance, total


def reading(sensor, noise, count=1.0):
    sensor, noise = np.atleast_2d(sensor), np.atleast_2d(noise)
    precision = count * sensor.T @ np.linalg.solve(noise, sensor)
    return lambda covariance: np.linalg.solve(np.eye(len(covariance)) + covariance @ precision, covariance)
