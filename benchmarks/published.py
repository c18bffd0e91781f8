"""The time to come within 1% of the optimum, beside the paper's algorithm at its best step."""

import math
import statistics
from collections.abc import Iterator

from threadpoolctl import threadpool_limits

import oedengine
from benchmarks.harness import clock, duration, table
from benchmarks.methods import method_for
from oedengine.designs.candidates import Candidates
from oedengine.designs.feasible import FeasibleSet
from oedengine.methods.base import EstimateOptions
from oedengine.optimisers.loop import Loop
from oedengine.solving.searching import search_space
from tests.engine.helpers import example, weights_of

SEEDS, STEPS, MOST_ITERATIONS = range(3), (0.1, 0.3, 1, 3, 10, 30, 100), 600
JUDGED = EstimateOptions(gain=False, samples=8192, stream=(99,))


class Race:
    """Every iterate is judged on the same random numbers as the optimum, outside the time that is counted."""

    def __init__(self, name: str) -> None:
        self.problem = example(name, plan=False)
        self._judge = method_for(self.problem)
        self._goal = 0.99 * self._value(weights_of(oedengine.optimise(self.problem))[1])

    def _value(self, weights) -> float:
        return self._judge.estimate(self.problem["budget"] * weights, JUDGED).value

    def _once(self, solver: dict) -> tuple[float, float]:
        method = method_for(self.problem | {"solver": solver | {"tolerance": 0, "max_iterations": 10**6}}, threads=1)
        feasible = FeasibleSet(Candidates(method.study), self.problem["budget"])
        loop = Loop(search_space(method, feasible), method.study.problem.solver)
        loop.begin(feasible.uniform)
        started = clock()
        state = loop.begin(feasible.uniform)
        seconds, samples, due = clock() - started, state.samples, 1
        while state.iteration < MOST_ITERATIONS:
            started = clock()
            loop.advance(state)
            seconds, samples = seconds + clock() - started, samples + state.samples
            if state.iteration >= due:
                if self._value(state.point.weights) >= self._goal:
                    return seconds, samples
                due = 1.25 * state.iteration
        return math.inf, math.inf

    def run(self, **solver: object) -> tuple[float, float]:
        """The median seconds and samples."""
        runs = [self._once(solver | {"seed": seed}) for seed in SEEDS]
        return tuple(map(statistics.median, zip(*runs, strict=True)))


def rows() -> Iterator[list]:
    for name in ("logistic", "double-well"):
        race = Race(name)
        ours = race.run()
        theirs, step = min((race.run(gradient="published", samples=1, step=step), step) for step in STEPS)
        found = [duration(theirs[0]), theirs[1], step, f"{theirs[0] / ours[0]:.1f}×"]
        never = [f"not in {MOST_ITERATIONS} steps", "", "", ""]
        yield [f"`{name}`", duration(ours[0]), ours[1], *(found if math.isfinite(theirs[0]) else never)]


def main() -> None:
    header = ["Problem", "oedengine", "Its samples", "The paper's", "Its samples", "Its best step", "Ratio of times"]
    with threadpool_limits(1):
        table("To within 1% of the optimum, one thread, median of three seeds", header, rows())


if __name__ == "__main__":
    main()
