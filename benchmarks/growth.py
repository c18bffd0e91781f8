"""How the Kalman method's time and memory grow with the problem."""

import resource
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
from threadpoolctl import threadpool_limits

import oedengine
from benchmarks.harness import duration, side_by_side, table, timed
from benchmarks.linear_models import kalman_for, random_linear
from oedengine.methods.base import Ask

RUNNING = {"objective": {"kind": "variance", "running": 1}}


def sweep(states: int, sensors: int, points: int):
    method = kalman_for(random_linear(states, sensors, points) | RUNNING)
    counts = np.full((sensors, points), 10 / (sensors * points))
    return lambda: method.estimate(counts, Ask())


def ratios() -> Iterator[list]:
    for what, small, large in [
        ("times, 2 states", (2, 1, 10_000), (2, 1, 100_000)),
        ("times, 20 states", (20, 1, 1_000), (20, 1, 10_000)),
        ("channels, 2 states", (2, 20, 1_000), (2, 200, 1_000)),
        ("channels, 20 states", (20, 20, 1_000), (20, 200, 1_000)),
    ]:
        first, second = side_by_side(sweep(*small), sweep(*large), repeats=7)
        yield [what, duration(first.warm), duration(second.warm), f"{second.warm / first.warm:.1f}×"]


def large(states: int, sensors: int, points: int, kind: str) -> list:
    """In a process of its own, so that the peak is this problem's."""
    problem = random_linear(states, sensors, points) | {"objective": {"kind": kind, "running": 1}}
    method, counts = kalman_for(problem), np.full((sensors, points), 1 / (sensors * points))
    once = timed(lambda: method.estimate(counts, Ask()), repeats=1).warm
    started = time.perf_counter()
    oedengine.evaluate(problem, "uniform")
    whole, peak = time.perf_counter() - started, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return [states, sensors, f"{points:,}", kind, duration(once), duration(whole), f"{peak / 1024:.0f} MiB"]


def sizes() -> Iterator[list]:
    for size in [(2, 1, 100_000, "variance"), (2, 1, 100_000, "information"), (200, 5, 1_000, "variance")]:
        with ProcessPoolExecutor(1, get_context("spawn")) as pool:
            yield pool.submit(large, *size).result()


def main() -> None:
    with threadpool_limits(1):
        table("Kalman value and gradient, with ten times the …", ["", "before", "after", "ratio"], ratios())
    header = ["states", "sensors", "times", "running", "value and gradient", "all of evaluate", "peak memory"]
    table("Large linear problems", header, sizes())


if __name__ == "__main__":
    main()
