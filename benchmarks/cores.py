"""The exact methods on large problems, on two threads against one. The machine must be otherwise idle."""

from collections.abc import Iterator
from functools import partial

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.harness import duration, side_by_side, table
from benchmarks.linear_models import random_linear
from benchmarks.methods import evenly, method_for
from oedengine.methods.base import EstimateOptions


def chain(states: int, diffusion: float, points: int) -> dict:
    """Saturating steps in a row, every other one read. Without noise each has an unknown rate."""
    prior = {"distribution": "lognormal", "median": 1, "log_sd": 0.3}
    flows = [f"k{index} * x{index} / (1 + x{index}^2)" for index in range(states)]
    equations = {
        f"x{index}": {"initial": prior if diffusion else 1, "drift": f"{flows[index - 1] if index else 0.3} - {flow}"}
        | ({"diffusion": diffusion} if diffusion else {})
        for index, flow in enumerate(flows)
    }
    return {
        "time": {"end": 10, "points": points},
        "parameters": {f"k{index}": 1 if diffusion else prior for index in range(states)},
        "states": equations,
        "sensors": {f"s{index}": {"observes": f"x{index}", "noise": {"sd": 0.1}} for index in range(0, states, 2)},
        "budget": 20,
        "solver": {"method": "linearised"},
    }


def rows() -> Iterator[list]:
    running = {"objective": {"kind": "variance", "running": 1}}
    for name, problem in {
        "`kalman`, 100 states, 1,000 times": random_linear(100, 5, 1000) | running,
        "`kalman`, 200 states, 1,000 times": random_linear(200, 5, 1000) | running,
        "`kalman`, 400 states, 100 times": random_linear(400, 5, 100) | running,
        "`linearised`, 20 unknowns, 500 times": chain(20, 0, 500),
        "`linearised` with process noise, 20 states, 500 times": chain(20, 0.05, 500),
    }.items():
        method = method_for(problem, threads=2)
        runtime, counts, found = method.study.runtime, evenly(method), {}

        def estimate(threads: int) -> None:
            runtime.threads = threads  # noqa: B023
            found[threads] = method.estimate(counts, EstimateOptions())  # noqa: B023

        two, one = side_by_side(partial(estimate, 2), partial(estimate, 1))
        same = found[1].value == found[2].value and np.array_equal(found[1].gain, found[2].gain)
        yield [name, duration(one.warm), duration(two.warm), f"{one.warm / two.warm:.2f}×", "yes" if same else "no"]


def main() -> None:
    with threadpool_limits(1):
        table("One value and gain", ["Problem", "One thread", "Two", "Gain", "Same digits"], rows())


if __name__ == "__main__":
    main()
