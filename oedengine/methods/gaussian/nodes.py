"""The nodes that a filter steps through, with Gauss points between them for a running objective."""

from dataclasses import dataclass
from functools import cache

import numpy as np

from oedengine.arrays import Array, merge_times, nearest
from oedengine.study import Study

FINEST = 5
"""The last level of the quadrature."""
_DEEPEST = 12  # Graded panels then reach 6e-8 of a step.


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
def _rule(level: int, depth: int) -> tuple[Array, Array]:
    """Gauss points on [0, 1]. So many graded panels shrink towards 0, where a steep rise or fall begins."""
    points, weights = np.polynomial.legendre.leggauss(2 + (level + 1) // 2)
    bounds = np.append(0.0, 0.25 ** np.arange(depth, -1, -1))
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
        points, weights = _gauss_points(bounds, level, np.append(study.now, inside))
        order = np.argsort(np.concatenate([bounds, points]), kind="stable")
        nodes, widths = np.concatenate([bounds, points])[order], np.concatenate([widths, weights])[order]
        places = np.flatnonzero(order < len(bounds))
    slots = np.full(len(nodes), -1)
    # Equal times take successive nodes.
    repeats = np.arange(len(times)) - np.searchsorted(times, times)
    slots[places[np.searchsorted(bounds, times) + repeats]] = np.arange(len(times))
    return Nodes(nodes, slots, widths)


def _gauss_points(bounds: Array, level: int, breaks: Array) -> tuple[Array, Array]:
    lengths = np.diff(bounds)
    longest = (bounds[-1] - bounds[0]) / (32 << level)
    panels = np.maximum(np.ceil(lengths / longest - 1e-6), 1).astype(int)
    step = np.repeat(np.arange(len(lengths)), panels)
    within = np.arange(len(step)) - np.repeat(np.cumsum(panels) - panels, panels)
    width = (lengths / panels)[step]
    left = bounds[step] + within * width
    points, weights = [], []
    depths = np.where(within == 0, 2 * level, 0)
    # A transient after the start or an input may be over before a rule's first point, and yet be most of the integral.
    depths[np.searchsorted(step, nearest(bounds[:-1], breaks))] = _DEEPEST * (level > 0)
    for depth in np.unique(depths).tolist():
        chosen, (unit_points, unit_weights) = depths == depth, _rule(level, depth)
        points.append((left[chosen, None] + width[chosen, None] * unit_points).ravel())
        weights.append((width[chosen, None] * unit_weights).ravel())
    return np.concatenate(points), np.concatenate(weights)
