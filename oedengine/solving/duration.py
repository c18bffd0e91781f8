"""Roughly how long a job takes, from its sizes alone. `benchmarks/release.py` shows how far off that is."""

from oedengine.problem.distributions import Samples
from oedengine.problem.question import Reach
from oedengine.problem.request import Request
from oedengine.results import Description

# Loading the numerics, and the share of a whole search that scoring one design takes.
_START, _SCORING_SHARE = 1.0, 0.35
# Beyond this, a problem without process noise is too narrow for atoms, and is linearised.
_LONGEST_ENSEMBLE = 12.0
# The searches that finding a budget takes, and what a mode for each value of a discrete unknown multiplies a job by.
_BUDGETS_TRIED, _DISCRETE = 8, 3


def _search_seconds(description: Description, running: bool, discrete: bool) -> float:
    unknowns, states, times = len(description.unknowns), len(description.states), len(description.times)
    match description.method:
        case "kalman":
            return 0.5 + times * (1 + 2 * running) * (1e-4 * max(states, unknowns) + 1e-7 * states**3)
        case "ensemble":
            seconds = min(0.15 * unknowns**1.5 * (1 + states / 3), _LONGEST_ENSEMBLE) * (1 + 2 * running)
            return seconds * (_DISCRETE if discrete and unknowns > 3 and seconds < _LONGEST_ENSEMBLE else 1)
        case "zakai":
            return 4.0 * 6 ** (max(states, unknowns) - 1) * (0.5 + times / 200)
        case "particle":
            return (2 + states) * (0.5 + times / 100)
        case _:
            return 0.02 * (1 + unknowns) * (1 + states) * (1 + running) * (1 + states / 100)


def expected_seconds(request: Request, description: Description) -> float | None:
    """On one core of a recent machine, to within a factor of about three. None where the sizes do not tell."""
    if request.task == "verify":
        return None
    problem = request.problem
    discrete = bool(problem.models) or any(isinstance(law, Samples) for law in problem.parameters.values())
    seconds = _search_seconds(description, bool(problem.objective.running), discrete)
    seconds *= _BUDGETS_TRIED if isinstance(problem.budget, Reach) and request.task == "optimise" else 1
    if description.controls or description.groups or description.random_effects:
        seconds = (0.5 + seconds) * (1 + len(description.controls) + len(description.groups))
    seconds = _START + seconds * (1 if request.task in ("optimise", "fit") else _SCORING_SHARE)
    return float(f"{min(seconds, problem.solver.time_limit or seconds):.1g}")
