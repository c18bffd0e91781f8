"""What a user waits for: each bundled example with its defaults, and the command's start."""

import subprocess
import sys
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import oedengine
from benchmarks.harness import duration, in_own_process, peak_memory, side_by_side, table, timed
from tests.engine.helpers import ACEBAYES, example


def solve(name: str) -> list:
    started = time.perf_counter()
    result = oedengine.optimise(example(name))
    seconds, plan = time.perf_counter() - started, f"{result.plan.value:.6g}" if result.plan else ""
    return [f"`{name}`", result.method, f"{result.value:.6g}", plan, duration(seconds), peak_memory()]


def warm() -> Iterator[list]:
    fifteen = {"max_iterations": 15, "tolerance": 0}
    for name, how, solver in [
        ("logistic", "to its tolerance", {}),
        ("logistic", "15 iterations", fifteen),
        ("brownian-2d", "to its tolerance", {}),
        ("two-sensors", "to its tolerance", {}),
    ]:
        problem = example(name, plan=False, solver=solver)
        whole = timed(partial(oedengine.optimise, problem), repeats=9).warm
        searches = sorted(oedengine.optimise(problem).history[-1].seconds for _ in range(5))
        yield [f"`{name}`, {how}", duration(searches[2]), duration(whole)]


def against_acebayes() -> list:
    problem = example("pharmacokinetics")
    result = oedengine.optimise(problem, compare_with=ACEBAYES, start="uniform")
    found = result.comparison
    lead = f"{found.advantage:.4f} ± {found.standard_error:.4f}"
    return [f"{found.value:.3f}", f"{found.baseline:.3f}", lead, duration(result.seconds)]


def starts() -> Iterator[list]:
    commands, program = ("--help", "run logistic"), Path(sys.executable).with_name("oed")
    works = (partial(subprocess.run, [program, *words.split()], capture_output=True, check=True) for words in commands)
    for words, timing in zip(commands, side_by_side(*works), strict=True):
        yield [f"`oed {words}`", duration(timing.warm)]


def main() -> None:
    table(
        "The examples with their defaults, each in a new process",
        ["Example", "Method", "Schedule", "Plan", "Time", "Peak memory"],
        (in_own_process(solve, name) for name in oedengine.examples.names()),
    )
    table("Warm solves, without a plan", ["Problem", "To the last iterate", "With the final scores"], warm())
    header = ["Our plan", "acebayes", "Lead", "Time"]
    table("`pharmacokinetics` in nats, on common random numbers", header, [against_acebayes()])
    table("From a new process", ["Command", "Time"], starts())


if __name__ == "__main__":
    main()
