"""The steps that the filters with process noise take, and the weight of the utility at each."""

import numpy as np

from oedengine.arrays import Array, merge_times
from oedengine.methods.base import Estimate
from oedengine.methods.sampled import paired_error
from oedengine.methods.timeline import Timeline, timeline
from oedengine.model.diffusions import pace
from oedengine.model.system import Model

TIME_LEVEL = 100
"""A level counts refinements of the atoms in ones, and halvings of the steps in hundreds."""


def split_level(level: int) -> tuple[int, int]:
    """The halvings, and the level of the atoms, which is −1 for ones that only serve as a check."""
    halvings, atoms = divmod(level + 1, TIME_LEVEL)
    return halvings, atoms - 1


def steps_through(model: Model, times: Array, readings: list[float], halvings: int = 0) -> Array:
    """Nodes from the start to the last of the times, with one at each of them and at each reading."""
    wanted = np.concatenate([[model.start], model.breaks, readings])
    return pace(model).cuts(merge_times(times, wanted[wanted <= times[-1]], model.slack), 2**halvings)


def fine_timeline(model: Model, times: Array, halvings: int, fineness: float = 1.0) -> Timeline:
    """Nodes at every step. Halved steps are integrated by Simpson's rule, and crowd in after a possible reading."""
    coarse = timeline(model, times)
    steps = pace(model).cuts(coarse.nodes, fineness)
    if not halvings:
        nodes, lengths = steps, np.diff(steps) * model.goal.running / 2
        return Timeline(
            nodes, np.searchsorted(nodes, times), np.append(0, lengths), np.append(lengths, model.goal.final)
        )
    even = np.linspace(0, 1, 2**halvings + 1)
    simpson = np.r_[1, np.tile([4, 2], 2 ** (halvings - 1))[:-1], 1] / (3 * 2**halvings)
    crowded = (np.isin(steps[:-1], times) & (halvings > 1) & (model.goal.running > 0))[:, None]
    lengths = np.diff(steps)[:, None]
    nodes = np.append(steps[:-1, None] + lengths * np.where(crowded, even**2, even)[:, :-1], steps[-1])
    weights = model.goal.running * lengths * simpson * np.where(crowded, 2 * even, 1)
    before = np.zeros(len(nodes))
    before[2**halvings :: 2**halvings] = weights[:, -1]
    return Timeline(nodes, np.searchsorted(nodes, times), before, np.append(weights[:, :-1], model.goal.final))


def value_scale(model: Model, value: float) -> float:
    """What an error in the value is measured against."""
    goal = model.goal
    weight = goal.final + goal.running * (model.end - model.now)
    if goal.kind == "logdet":
        return weight * len(goal.names)
    return max(abs(value), 0.2 * weight if goal.kind == "information" else 1e-300)


def difference(model: Model, first: Estimate, second: Estimate) -> tuple[float, float]:
    """How far two estimates from one stream differ, and the standard error of that, on the value's scale."""
    shared, scale = min(len(first.replicates), len(second.replicates)), value_scale(model, first.value)
    size = abs(float(np.mean(first.replicates[:shared] - second.replicates[:shared])))
    return size / scale, paired_error(first, second) / scale
