"""What is known of a guess besides the readings: its own prior, and a weak one as wide as its bounds.

Precisions are those of a normal with the prior's variance, centred on the guess, in the parameter's own unit.
"""

import math
from collections.abc import Sequence

import numpy as np
from scipy import special

from oedengine.arrays import Array
from oedengine.errors import ProblemError, quote
from oedengine.model.controls import Controls
from oedengine.model.prior import quantile
from oedengine.problem.distributions import Law, Lognormal, Normal, Samples
from oedengine.problem.format import Problem
from oedengine.problem.sections import Guess
from oedengine.problem.shapes import path_of
from oedengine.protocols.protocol import Protocol
from oedengine.results import Notice
from oedengine.study import Study

# A direction is free if its standard error exceeds the bounds' width, whose square is this many weak variances.
_WIDTH = 12.0
# With a unit diagonal, a Fisher matrix shows nothing weaker than this.
_UNSEEN = 1e-10
_UNLIMITED = 1e6
# A plan beats an even spread of its budget, but seldom one of this many times as much.
_GENEROSITY = 20
_NAMED = 6


def _variance(law: Law, logarithmic: bool) -> float:
    if isinstance(law, Normal | Lognormal):
        return law.spread**2
    values = (
        np.array(law.values) if isinstance(law, Samples) else quantile(law, special.ndtri(np.arange(0.5, 4096) / 4096))
    )
    with np.errstate(all="ignore"):
        return float(np.var(np.log(values) if logarithmic else values))


def own_precision(name: str, guess: Guess) -> float:
    """A law of the logarithm has its variance there, a normal or uniform one has it as it is, and others on `scale`."""
    if not isinstance(law := guess.prior, Law) or not isinstance(guess.guess, float):
        return 0.0
    named = {"normal": False, "uniform": False, "lognormal": True, "loguniform": True}
    logarithmic = named.get(law.distribution, guess.scale == "log")
    variance = _variance(law, logarithmic) * (guess.guess**2 if logarithmic else 1)
    if not variance > 0 or (logarithmic and guess.guess < 0):
        needs = "a spread, and on a log scale it and the guess must be greater than 0"
        raise ProblemError.at(path_of(("parameters", name, "prior")), f"needs {needs}")
    return 1 / variance


def weak_precision(guess: Guess) -> float:
    """Of a uniform law between the bounds. One that is missing lies as far from the guess as the other."""
    if guess.prior is not None or not isinstance(guess.guess, float):
        return 0.0
    on_scale, unit = (math.log, guess.guess) if guess.scale == "log" else (float, 1.0)
    reaches = [abs(on_scale(bound) - on_scale(guess.guess)) for bound in (guess.min, guess.max) if bound is not None]
    width = unit * 2 * float(np.mean(reaches or [0]))
    return _WIDTH / width**2 if width > 1e-150 else 0.0


def precisions(problem: Problem, names: Sequence[str]) -> tuple[Array, Array]:
    """`[unknown]`: from the guesses' own priors, and from their weak ones."""
    own, weak = np.zeros((2, len(names)))
    for row, name in enumerate(names):
        if isinstance(guess := problem.parameters.get(name), Guess):
            own[row], weak[row] = own_precision(name, guess), weak_precision(guess)
    return own, weak


def most_readings(problem: Problem) -> float:
    """That any plan could hold."""
    spent = 0.0
    for group in problem.all_groups.values():
        free = problem.total_budget is not None and "budget" not in problem.model_fields_set
        size, budget = getattr(group.size, "max", group.size), group.budget or (None if free else problem.budget)
        spent += size * budget if isinstance(size, int) and isinstance(budget, float) else math.inf
    cheapest = min(0.0 if sensor.permanent else sensor.cost for sensor in problem.sensors.values())
    return min(min(spent, problem.total_budget or spent) / cheapest, _UNLIMITED) if cheapest else _UNLIMITED


def everything(study: Study, groups: Sequence[Controls]) -> list[Protocol]:
    """Stands for the best that plans can do: a larger budget, spread over all groups, settings, channels and times."""
    problem, system, protocols = study.problem, study.system, []
    times = system.grid[np.unique(np.linspace(0, len(system.grid) - 1, 200 if problem.time.at else 25).astype(int))]
    if not problem.time.at:
        times = np.union1d(times, study.now + (system.end - study.now) * np.geomspace(1e-4, 0.02, 5))
    generator = np.random.default_rng(0)
    for number, (group, controls) in enumerate(zip(problem.all_groups.values(), groups, strict=True)):
        channels = [row for row, name in enumerate(system.sensors.names.sensors) if name in (group.sensors or [name])]
        readings = [(channel, float(time), 1.0) for channel in channels for time in times[times >= study.now]]
        for _ in range(min(2 * len(system.parameters) + 2, 64) if controls.chosen.any() else 1):
            settings = controls.low + generator.random(len(controls.low)) * (controls.high - controls.low)
            for row, levels in controls.levels.items():
                settings[row] = generator.choice(levels)
            protocols.append(Protocol(number, 1, settings).reading(readings))
    count = _GENEROSITY * most_readings(problem) / max(sum(len(own.readings) for own in protocols), 1)
    return [own.reading((channel, time, count) for channel, time, _ in own.readings) for own in protocols]


def free_directions(precision: Array, weak: Array) -> Array:
    """As columns: the combinations that this precision leaves looser than their bounds, in units of the weak priors."""
    both = precision + np.diag(weak / _WIDTH)
    # An unknown without bounds that nothing sees must not make the matrix singular.
    scale = np.sqrt(np.maximum(both.diagonal(), 1e-300))
    slack = weak / _WIDTH / scale**2 + _UNSEEN * (weak > 0)
    strengths, directions = np.linalg.eigh(precision / np.outer(scale, scale) + np.diag(slack))
    reach = np.sqrt(slack)[:, None] * directions / np.sqrt(np.maximum(strengths, _UNSEEN / 100))
    # Each share is that of the bounds in all that is known along its direction.
    shares, directions = np.linalg.eigh(reach @ reach.T)
    return directions[:, shares > 0.5]


def weak_notice(names: Sequence[str], free: Array) -> Notice:
    parts = np.square(free).sum(axis=1)
    loosest = [quote(names[row]) for row in np.argsort(-parts, kind="stable") if parts[row] > 0.2 * parts.max()]
    shown = ", ".join(loosest[:_NAMED]) + (f" and {len(loosest) - _NAMED} more" if len(loosest) > _NAMED else "")
    message = (
        f"The earlier data and any affordable plan leave some parameters looser than their bounds: {shown}. So each "
        "guess that has bounds is given a weak prior as wide as they are, and the precisions include it. "
        "Fix those parameters, or give them priors of their own, if you know better."
    )
    return Notice(code="weak_priors", message=message)
