"""The steps that the filters with process noise take, and the weight of the utility at each."""

import numpy as np

from oedengine.arrays import Array, merge_times
from oedengine.methods.timeline import Timeline, timeline
from oedengine.study import Study


def steps_through(study: Study, times: Array, readings: list[float], halvings: int = 0) -> Array:
    """Nodes from the start to the last of the times, with one at each of them and at each reading."""
    wanted = np.concatenate([[study.system.start], study.system.breaks, readings])
    return study.sde.cuts(merge_times(times, wanted[wanted <= times[-1]], study.system.slack), 2**halvings)


def fine_timeline(study: Study, times: Array, halvings: int, fineness: float = 1.0) -> Timeline:
    """Nodes at every step. Halved steps are integrated by Simpson's rule, and crowd in after a possible reading."""
    coarse = timeline(study, times)
    steps = study.sde.cuts(coarse.nodes, fineness)
    if not halvings:
        nodes, lengths = steps, np.diff(steps) * study.objective.running / 2
        return Timeline(
            nodes, np.searchsorted(nodes, times), np.append(0, lengths), np.append(lengths, study.objective.final)
        )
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
