"""Five permanent devices among the 50 sites of `heat`, beside greedy placement."""

import json

import numpy as np

import oedengine
from benchmarks.harness import duration, side_by_side, table
from benchmarks.methods import method_for
from oedengine import examples
from oedengine.methods.base import EstimateOptions


def greedy_placement(problem: dict) -> tuple[float, list[int]]:
    """Install the device that helps most, until the budget is spent. Each trial runs our own compiled filter."""
    method, chosen = method_for(problem), []
    sites = range(len(method.system.sensors.channels))

    def value(installed: list[int]) -> float:
        return method.estimate(
            np.outer(np.isin(sites, installed), np.ones(len(method.times))), EstimateOptions(gain=False)
        ).value

    for _ in range(problem["budget"]):
        chosen.append(min((site for site in sites if site not in chosen), key=lambda site: value([*chosen, site])))
    return value(chosen), sorted(chosen)


def main() -> None:
    rows = []
    for devices in (5, 12):
        problem = json.loads(examples.path("heat").read_text()) | {"budget": devices}
        ours, theirs = side_by_side(
            lambda given=problem: oedengine.optimise(given), lambda given=problem: greedy_placement(given), repeats=1
        )
        result, (value, _) = oedengine.optimise(problem), greedy_placement(problem)
        bound = result.value - result.certificate.gap
        figures = (f"{figure:.4f}" for figure in (result.plan.value, value, bound))
        rows.append([devices, *figures, duration(ours.warm), duration(theirs.warm)])
    header = ["devices", "our plan", "greedy", "no plan beats", "our time", "greedy's time"]
    table("`heat`: running variance of 100 states, 50 sites", header, rows)


if __name__ == "__main__":
    main()
