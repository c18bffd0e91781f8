"""From a schedule as the user wrote it to counts of readings at times."""

from dataclasses import dataclass, field

import numpy as np

from oedengine.arrays import NOTHING, Array, merge_times, nearest
from oedengine.designs.candidates import Candidates, check_simulated
from oedengine.designs.feasible import FeasibleSet
from oedengine.errors import ProblemError, quote
from oedengine.expressions.function import Function
from oedengine.model.system import System
from oedengine.problem.checks import outside_horizon
from oedengine.problem.names import Scope
from oedengine.problem.question import Placed
from oedengine.problem.schedules import Density, Readings, ScheduleInput, Weights
from oedengine.results import Notice
from oedengine.study import Study


@dataclass(frozen=True)
class Design:
    times: Array
    counts: Array
    """`[channel, time]`"""
    prices: Array
    """`[channel, 1]`: what one reading costs."""
    whole: bool = False
    notices: list[Notice] = field(default_factory=list)

    @classmethod
    def of_weights(cls, feasible: FeasibleSet, weights: Array, notices: list[Notice] | None = None) -> "Design":
        candidates = feasible.candidates
        return cls(candidates.times, weights * feasible.readings, candidates.prices, False, notices or [])

    @classmethod
    def of_readings(cls, candidates: Candidates, readings: list[tuple[int, float, float]]) -> "Design":
        """From (channel, time, count)."""
        system = candidates.study.system
        times = merge_times(NOTHING, np.array([time for _, time, _ in readings] or [system.end]), system.slack)
        counts = np.zeros((len(candidates.costs), len(times)))
        for channel, time, count in readings:
            counts[channel, nearest(times, time)] += count
        taken = counts.sum(axis=1)
        prices = np.where(
            candidates.permanent & (taken > 0),
            candidates.costs / np.where(taken > 0, taken, 1),
            candidates.prices[:, 0],
        )
        return cls(times, counts, prices[:, None], bool((counts % 1 == 0).all()))

    @property
    def cost(self) -> float:
        return float(f"{(self.counts * self.prices).sum():.13g}")

    def on_candidates(self, feasible: FeasibleSet) -> Array:
        """The feasible weights that are most like it."""
        weights = np.zeros_like(feasible.upper)
        np.add.at(weights.T, nearest(feasible.candidates.times, self.times), (self.counts * self.prices).T)
        return feasible.adopt(weights)


def design_of(schedule: ScheduleInput, candidates: Candidates, budget: float | None, path: str) -> Design:
    """`budget` is None if the problem only says what to reach."""
    study = candidates.study
    if isinstance(schedule, Readings):
        found = [
            (
                study.system.sensors.names.find(reading, where),
                _checked_time(study, reading.time, f"{where}.time"),
                reading.count,
            )
            for index, reading in enumerate(schedule.readings)
            for where in [f"{path}.readings[{index}]"]
        ]
        design = Design.of_readings(candidates, found)
        design.notices.extend(_outside_windows(study.system, design))
        return design
    budget = budget or (schedule.budget if isinstance(schedule, Weights) else None)
    if budget is None:
        raise ProblemError.at("budget", "must be a number here, since this schedule is scaled to it; or give readings")
    feasible = FeasibleSet(candidates, budget)
    if isinstance(schedule, Density):
        return _of_density(schedule, feasible, f"{path}.density")
    return (
        _of_weights(schedule, feasible, path)
        if isinstance(schedule, Weights)
        else Design.of_weights(feasible, feasible.uniform)
    )


def _checked_time(study: Study, time: float, path: str) -> float:
    if faults := list(outside_horizon(study.problem, path, time)):
        raise ProblemError(faults)
    if time < study.now - study.system.slack:
        raise ProblemError.at(path, f"{time:g} lies before now ({study.now:g}); list readings already taken under data")
    check_simulated(study.system, time, path)
    return min(max(time, study.now), study.system.end)


def _outside_windows(system: System, design: Design) -> list[Notice]:
    stray = np.argwhere((design.counts > 0) & ~system.sensors.open(design.times))
    if not len(stray):
        return []
    name, time = quote(system.sensors.channels[stray[0, 0]].name), design.times[stray[0, 1]]
    return [
        Notice(
            code="breaks_limits",
            message=f"{name} reads at {time:g}, outside its windows. The schedule is scored as it stands.",
        )
    ]


def _of_density(schedule: Density, feasible: FeasibleSet, path: str) -> Design:
    candidates = feasible.candidates
    scope: Scope = candidates.study.system.scope.guarded()
    function = Function.of([scope.of_time(schedule.density, path)], [], [path])
    used = candidates.allowed.any(axis=0)
    density = np.zeros(len(candidates.times))
    density[used] = function.finite(candidates.times[used])[0]
    function.refuse(density[None] < 0, candidates.times, NOTHING, "is negative")
    wanted = (feasible.upper > 0) * candidates.widths * (density / (density.max() or 1))
    if not wanted.any():
        raise ProblemError.at(path, "is 0 at every time when a sensor may read")
    weights = feasible.adopt(wanted)
    moved = np.abs(weights - wanted / wanted.sum()).sum() / 2
    message = f"{moved:.1%} of this density was moved to keep the sensors' limits."
    return Design.of_weights(
        feasible, weights, [Notice(code="density_limited", message=message)] if moved > 1e-6 else []
    )


def _of_weights(schedule: Weights, feasible: FeasibleSet, path: str) -> Design:
    candidates, study = feasible.candidates, feasible.candidates.study
    system = study.system
    rows = list(range(len(candidates.costs)))
    if schedule.channels is not None:
        rows = [
            system.sensors.names.find(Placed(time=0, sensor=name), f"{path}.channels") for name in schedule.channels
        ]
    times = candidates.times if len(schedule.weights[0]) != len(system.grid) else system.grid
    times = times if schedule.times is None else np.array(schedule.times)
    if len(schedule.weights) != len(rows) or any(len(row) != len(times) for row in schedule.weights):
        given = f"{len(schedule.weights)} × {len(schedule.weights[0])}"
        message = f"must be {len(rows)} × {len(times)} (channels × times), not {given}"
        if schedule.times is None and len(schedule.weights[0]) > len(times):
            message += '; a search may add times to the grid, so pass its whole schedule, or its "times" beside these'
        raise ProblemError.at(f"{path}.weights", message)
    given_weights = np.array(schedule.weights)
    if not given_weights.any():
        raise ProblemError.at(f"{path}.weights", "are all 0, so they cannot be scaled to the budget")
    used = given_weights.any(axis=0)
    if not np.array_equal(times, candidates.times):
        for time in times[used]:
            _checked_time(study, time, f"{path}.times")
    merged = merge_times(candidates.times, np.clip(times[used], study.now, system.end), system.slack)
    on_candidates = len(merged) == len(candidates.times)
    if not system.runs and len(times) >= len(candidates.times):
        # A search's own schedule keeps its times without weight, so that it is scored in the same steps as it was.
        merged = merge_times(merged, times[(times >= study.now) & (times <= system.end)], system.slack)
    weights = np.zeros((len(candidates.costs), len(merged)))
    np.add.at(weights, np.ix_(np.array(rows), nearest(merged, times[used])), given_weights[:, used])
    total = weights.sum()
    weights = weights if abs(total - 1) < 1e-12 else weights / total
    design = Design(merged, weights * feasible.readings, candidates.prices)
    design.notices.extend(_outside_windows(system, design))
    if (
        not design.notices
        and on_candidates
        and np.abs(feasible.adopt(own := weights[:, nearest(merged, candidates.times)]) - own).sum() > 1e-6
    ):
        message = (
            "These weights break the sensors' limits or leave out required readings. They are scored as they stand."
        )
        design.notices.append(Notice(code="breaks_limits", message=message))
    return design


def gathered(counts: Array, most: int) -> Array:
    """Nearly the same readings in at most so many places, spread over their running total.

    The places are uneven, since even ones could not tell a wave from its aliases.
    """
    if np.count_nonzero(counts) <= most:
        return counts
    marks = (np.arange(most) + 0.25 + np.arange(most) * 0.618 % 1 / 2) * (counts.sum() / most)
    places = np.bincount(np.cumsum(counts).searchsorted(marks), minlength=counts.size)
    return places.reshape(counts.shape) * (counts.sum() / most)
