"""The nodes that a filter steps through, and the weight of the utility at each."""

from dataclasses import dataclass

import numpy as np

from oedengine.arrays import Array, merge_times
from oedengine.study import Study


@dataclass(frozen=True)
class Timeline:
    nodes: Array
    """Ascending, from now to the end."""
    index: Array
    """The node of each of the method's times."""
    before: Array
    """`[node]`: the weight of the utility before the node's inputs and readings."""
    after: Array
    """`[node]`: the weight of the utility after them, `final` included."""


def _trapezoid(study: Study, nodes: Array, times: Array) -> Timeline:
    halves, final = study.objective.running * np.diff(nodes) / 2, study.objective.final
    return Timeline(nodes, np.searchsorted(nodes, times), np.append(0.0, halves), np.append(halves, final))


def timeline(study: Study, times: Array) -> Timeline:
    """Nodes at the times, now, the end and the model's breaks."""
    system = study.system
    wanted = np.concatenate([[study.now, system.end], system.breaks])
    inside = wanted[(wanted >= study.now) & (wanted <= system.end)]
    return _trapezoid(study, merge_times(times, inside, system.slack), times)


def steps_through(study: Study, times: Array, readings: list[float], halvings: int = 0) -> Array:
    """Nodes from the start to the last of the times, with one at each of them and at each reading."""
    wanted = np.concatenate([[study.system.start], study.system.breaks, readings])
    return study.sde.cuts(merge_times(times, wanted[wanted <= times[-1]], study.system.slack), 2**halvings)


def fine_timeline(study: Study, times: Array, halvings: int, fineness: float = 1.0) -> Timeline:
    """Nodes at every step. Halved steps are integrated by Simpson's rule, and crowd in after a possible reading."""
    coarse = timeline(study, times)
    steps = study.sde.cuts(coarse.nodes, fineness)
    if not halvings:
        return _trapezoid(study, steps, times)
    even = np.linspace(0, 1, 2**halvings + 1)
    simpson = np.r_[1, np.tile([4, 2], 2 ** (halvings - 1))[:-1], 1] / (3 * 2**halvings)
    crowded = (np.isin(steps[:-1], times) & (halvings > 1) & (study.objective.running > 0))[:, None]
    lengths = np.diff(steps)[:, None]
    nodes = np.append(steps[:-1, None] + lengths * np.where(crowded, even**2, even)[:, :-1], steps[-1])
    weights = study.objective.running * lengths * simpson * np.where(crowded, 2 * even, 1)
    before = np.zeros(len(nodes))
    before[2**halvings :: 2**halvings] = weights[:, -1]
    return Timeline(nodes, np.searchsorted(nodes, times), before, np.append(weights[:, :-1], study.objective.final))


def precision_weights(study: Study, weights: Array) -> Array:
    """`[side, node]`: for the variances at the end, or for their mean over time if the end has no weight."""
    at_end = np.zeros_like(weights)
    at_end[1, -1] = 1
    return at_end if study.objective.final else weights / weights.sum()
