"""The D-optimal design for `compartment`, beside CVXPY with its default conic solver."""

import json
import warnings

import numpy as np
from threadpoolctl import threadpool_limits

import oedengine
from benchmarks.harness import duration, side_by_side, table
from oedengine import examples

PROBLEM = json.loads(examples.path("compartment").read_text()) | {"plan": False}
# Both sides get the same times, so the search may add none.
TIMES = np.linspace(0, PROBLEM["time"]["end"], PROBLEM["time"].pop("points"))
PROBLEM["time"]["at"] = TIMES.tolist()


def sensitivities() -> np.ndarray:
    """`[time, parameter]`, times the root of the budget."""
    a, b, s = (PROBLEM["parameters"][name]["guess"] for name in "abs")
    t = TIMES
    slopes = [s * t * np.exp(-a * t), -s * t * np.exp(-b * t), np.exp(-b * t) - np.exp(-a * t)]
    return np.sqrt(PROBLEM["budget"]) * np.transpose(slopes)


def with_cvxpy() -> tuple[np.ndarray, str]:
    import cvxpy

    slopes = sensitivities()
    slopes = slopes / np.linalg.norm(slopes, axis=0)
    weights = cvxpy.Variable(len(slopes), nonneg=True)
    information = cvxpy.reshape(np.einsum("ti,tj->ijt", slopes, slopes).reshape(9, -1) @ weights, (3, 3), "C")
    problem = cvxpy.Problem(cvxpy.Maximize(cvxpy.log_det(information)), [cvxpy.sum(weights) == 1])
    with warnings.catch_warnings(action="ignore"):
        problem.solve()
    return weights.value, problem.solver_stats.solver_name


def judge(weights: np.ndarray) -> tuple[str, str]:
    """log det C and the relative gap, by the equivalence theorem."""
    slopes, weights = sensitivities(), np.maximum(weights, 0) / np.maximum(weights, 0).sum()
    covariance = np.linalg.inv((slopes.T * weights) @ slopes)
    gap = ((slopes @ covariance) * slopes).sum(axis=1).max() / 3 - 1
    return f"{np.linalg.slogdet(covariance)[1]:.6f}", f"{gap:.1e}"


def main() -> None:
    with threadpool_limits(1):
        ours, theirs = side_by_side(lambda: oedengine.optimise(PROBLEM), with_cvxpy, repeats=9)
    (weights, solver), found = with_cvxpy(), np.array(oedengine.optimise(PROBLEM).schedule.weights[0])
    table(
        "`compartment` to a relative gap of 1e-4, from the problem to the weights",
        ["", "time", "first call", "log det", "relative gap", "against oedengine"],
        [
            [name, duration(timing.warm), duration(timing.first), *judge(design), f"{timing.warm / ours.warm:.1f}×"]
            for name, timing, design in [("oedengine", ours, found), (f"CVXPY, {solver}", theirs, weights)]
        ],
    )


if __name__ == "__main__":
    main()
