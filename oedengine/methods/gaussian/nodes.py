"""The nodes that a filter steps through, with Gauss points between them for a running objective."""

from dataclasses import dataclass
from functools import cache

import numpy as np

from oedengine.arrays import Array, merge_times
from oedengine.study import Study

FINEST = 5
"""The last level of the quadrature."""


@dataclass(frozen=True)
class Nodes:
    times: Array
    """Ascending, from now to the end."""
    slots: Array
    """`[node]`: its place among the method's times, or −1."""
    widths: Array
    """`[node]`: its weight in an integral over time."""

    @property
    def scored(self) -> Array:
        """The nodes at which the quantities are needed: those with a width, and the last."""
        return np.append(np.flatnonzero(self.widths[:-1]), len(self.times) - 1)


@cache
def _rule(level: int, graded: bool) -> tuple[Array, Array]:
    """Gauss points on [0, 1]. Graded panels shrink towards 0, where a reading has just left a steep rise."""
    points, weights = np.polynomial.legendre.leggauss(2 + (level + 1) // 2)
    bounds = np.append(0.0, 0.25 ** np.arange(2 * level * graded, -1, -1))
    halves = np.diff(bounds)[:, None] / 2
    return (bounds[:-1, None] + halves * (points + 1)).ravel(), (halves * weights).ravel()


def place_nodes(study: Study, times: Array, breaks: Array, level: int | None) -> Nodes:
    """Nodes at the times, now, the end and the breaks; with a `level`, also where u jumps and at Gauss points."""
    system = study.system
    if level is not None:
        breaks = np.concatenate([breaks, system.breaks, study.objective.switches])
    inside = breaks[(breaks > study.now) & (breaks < system.end)]
    if len(inside) or not len(times) or times[0] != study.now or times[-1] != system.end:
        bounds = merge_times(times, np.concatenate([[study.now, system.end], inside]), system.slack)
    else:
        bounds = times
    nodes, widths, places = bounds, np.zeros(len(bounds)), np.arange(len(bounds))
    if level is not None and len(bounds) > 1:
        points, weights = _gauss_points(bounds, level)
        order = np.argsort(np.concatenate([bounds, points]), kind="stable")
        nodes, widths = np.concatenate([bounds, points])[order], np.concatenate([widths, weights])[order]
        places = np.flatnonzero(order < len(bounds))
    slots = np.full(len(nodes), -1)
    # Equal times take successive nodes.
    repeats = np.arange(len(times)) - np.searchsorted(times, times)
    slots[places[np.searchsorted(bounds, times) + repeats]] = np.arange(len(times))
    return Nodes(nodes, slots, widths)


def _gauss_points(bounds: Array, level: int) -> tuple[Array, Array]:
    lengths = np.diff(bounds)
    longest = (bounds[-1] - bounds[0]) / (32 << level)
    panels = np.maximum(np.ceil(lengths / longest - 1e-6), 1).astype(int)
    step = np.repeat(np.arange(len(lengths)), panels)
    within = np.arange(len(step)) - np.repeat(np.cumsum(panels) - panels, panels)
    width = (lengths / panels)[step]
    left = bounds[step] + within * width
    points, weights = [], []
    for graded in (True, False):
        chosen, (unit_points, unit_weights) = (within == 0) == graded, _rule(level, graded)
        points.append((left[chosen, None] + width[chosen, None] * unit_points).ravel())
        weights.append((width[chosen, None] * unit_weights).ravel())
    return np.concatenate(points), np.concatenate(weights)
