"""How time and memory grow with the problem."""

from collections.abc import Callable, Iterator
from functools import partial

from threadpoolctl import threadpool_limits

import oedengine
from benchmarks.harness import clock, duration, in_own_process, peak_memory, side_by_side, table, timed
from benchmarks.linear_models import random_linear
from benchmarks.methods import evenly, method_for
from oedengine.methods.base import EstimateOptions
from tests.engine.helpers import example

SAMPLES = 4096
GROWING = ("times", "channels", "atoms", "samples")


def linear(states: int, sensors: int, points: int, kind: str = "variance") -> dict:
    return random_linear(states, sensors, points) | {"objective": {"kind": kind, "running": 1}}


def at_ten_sites(name: str, observes: str) -> dict:
    (sensor,) = example(name)["sensors"].values()
    return example(
        name, sensors={"probe": sensor | {"observes": observes, "sites": {"s": [0.1 * i for i in range(10)]}}}
    )


def sweep(problem: dict, samples: int = SAMPLES) -> Callable[[], object]:
    method = method_for(problem, threads=1)
    return partial(method.estimate, evenly(method), EstimateOptions(samples=samples))


def ratios() -> Iterator[list]:
    blood, well = example("pharmacokinetics"), example("double-well")
    for name, base, larger in [
        ("kalman, 2 states", linear(2, 20, 1000), {"times": linear(2, 20, 10_000), "channels": linear(2, 200, 1000)}),
        (
            "kalman, 20 states",
            linear(20, 20, 1000),
            {"times": linear(20, 20, 10_000), "channels": linear(20, 200, 1000)},
        ),
        (
            "ensemble",
            blood,
            {
                "times": blood | {"time": {"end": 24, "points": 2401}},
                "channels": at_ten_sites("pharmacokinetics", "(body + s * gut) / V"),
                "atoms": blood | {"solver": {"atoms": 20_480}},
            },
        ),
        (
            "zakai",
            well,
            {
                "times": well | {"time": {"end": 4, "points": 401}},
                "channels": at_ten_sites("double-well", "x + s * x^2"),
                "atoms": well | {"solver": {"atoms": 400}},
            },
        ),
    ]:
        works = {what: sweep(problem) for what, problem in larger.items()}
        works |= {"samples": sweep(base, 10 * SAMPLES)} if "atoms" in larger else {}
        first, *others = side_by_side(sweep(base), *works.values())
        found = {what: f"{timing.warm / first.warm:.1f}×" for what, timing in zip(works, others, strict=True)}
        yield [name, duration(first.warm), *(found.get(what, "") for what in GROWING)]


def large(states: int, sensors: int, points: int, kind: str) -> list:
    problem = linear(states, sensors, points, kind)
    once = timed(sweep(problem), repeats=1).warm
    started = clock()
    oedengine.evaluate(problem, "uniform")
    return [states, f"{points:,}", kind, duration(once), duration(clock() - started), peak_memory()]


def memory(name: str, samples: int) -> str:
    sweep(example(name), samples)()
    return peak_memory()


def main() -> None:
    with threadpool_limits(1):
        table("Value and gain on one thread, with ten times the …", ["Method", "Before", *GROWING], ratios())
    table(
        "Large linear problems",
        ["States", "Times", "Running", "Value and gain", "All of `evaluate`", "Peak memory"],
        (
            in_own_process(large, *size)
            for size in [(2, 1, 100_000, "variance"), (2, 1, 100_000, "information"), (200, 5, 1_000, "variance")]
        ),
    )
    table(
        "Peak memory of one estimate",
        ["Problem", "4,096 samples", "409,600 samples"],
        (
            [f"`{name}`", *(in_own_process(memory, name, samples) for samples in (SAMPLES, 100 * SAMPLES))]
            for name in ("pharmacokinetics", "double-well")
        ),
    )


if __name__ == "__main__":
    main()
