"""A plan of 20 readings from 10 sensors on a linear model with 20 states, beside greedy selection."""

from collections.abc import Iterator

import numpy as np
import scipy.linalg
from threadpoolctl import threadpool_limits

import oedengine
from benchmarks.harness import clock, duration, side_by_side, table
from benchmarks.linear_models import random_linear
from benchmarks.methods import method_for
from oedengine.methods.base import EstimateOptions
from oedengine.problem.request import Request
from oedengine.run import Run
from oedengine.runtime import Runtime

READINGS = 20


def by_trial(problem: dict) -> float:
    """Try every reading, keep the best, and repeat. Each trial runs our own compiled filter."""
    method, options = method_for(problem), EstimateOptions(gain=False)
    counts = np.zeros((len(problem["sensors"]), len(method.times)))

    def value_with(place: tuple[int, ...]) -> float:
        trial = counts.copy()
        trial[place] += 1
        return method.estimate(trial, options).value

    for _ in range(READINGS):
        counts[min(np.ndindex(counts.shape), key=value_with)] += 1
    return method.estimate(counts, options).value


def by_updates(problem: dict) -> float:
    """The same choices for a final variance, from rank-one updates of the joint law of all possible readings."""
    linear, times = problem["linear"], problem["time"]["points"]
    drift, size = np.array(linear["drift"]), len(linear["states"])
    sensors = np.array([sensor["matrix"][0] for sensor in problem["sensors"].values()]) / 0.3
    transition = scipy.linalg.expm(drift * problem["time"]["end"] / (times - 1))
    steady = scipy.linalg.solve_continuous_lyapunov(drift, -np.array(linear["diffusion_covariance"]))
    covariance, width = np.array(linear["initial_covariance"]), len(sensors)
    joint, with_state = np.zeros((times * width,) * 2), np.zeros((size, times * width))
    for index in range(times):
        if index:
            covariance = steady + transition @ (covariance - steady) @ transition.T
            with_state = transition @ with_state
        rows = slice(index * width, (index + 1) * width)
        with_state[:, rows] = covariance @ sensors.T
        joint[rows] = sensors @ with_state
    joint, value = np.tril(joint) + np.tril(joint, -1).T, np.trace(covariance)
    for _ in range(READINGS):
        drops = np.square(with_state).sum(axis=0) / (1 + joint.diagonal())
        best = drops.argmax()
        shrink = joint[best] / (1 + joint[best, best])
        with_state -= np.outer(with_state[:, best], shrink)
        joint -= np.outer(joint[best], shrink)
        value -= drops[best]
    return value


def placing(problem: dict) -> float:
    """The seconds from the best schedule to the plan's times, without its scores, windows and predictions."""
    run, began = Run(Request.from_document(problem), Runtime(1)), {}
    run.runtime.on_stage = lambda stage: began.setdefault(stage, clock())
    for _ in run.steps():
        pass
    return began["scoring the design"] - began["placing whole readings"]


def rows() -> Iterator[list]:
    for weight in ("running", "final"):
        problem = random_linear(20, sensors=10, points=101)
        problem |= {"budget": READINGS, "objective": {"kind": "variance", weight: 1}}
        ways = {"oedengine": lambda given: oedengine.optimise(given).plan.value, "greedy": by_trial}
        ways |= {"greedy by rank-one updates": by_updates} if weight == "final" else {}
        values = {}
        timings = side_by_side(
            *(lambda way=way, given=problem, values=values: values.update({way: way(given)}) for way in ways.values()),
            repeats=1,
        )
        for (name, way), timing in zip(ways.items(), timings, strict=True):
            ratio = timing.warm / timings[0].warm
            yield [weight, name, f"{values[way]:.5f}", duration(timing.warm), f"{ratio:.2g}×"]
        seconds = placing(problem)
        yield [weight, "of ours, placing the readings", "", duration(seconds), f"{seconds / timings[0].warm:.2g}×"]


def main() -> None:
    header = ["variance", "", "value", "time", "against oedengine"]
    with threadpool_limits(1):
        table(f"{READINGS} readings from 10 sensors at 101 times, 20 states, one thread", header, rows())


if __name__ == "__main__":
    main()
