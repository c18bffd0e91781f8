"""Newton's method on the few weights that a converged search has left free.

The value is so flat between neighbouring times that a small gap fixes the weights to two digits only. These steps fix
the rest, so that equivalent problems give the same schedule.
"""

import numpy as np

from oedengine.arrays import Array
from oedengine.optimisers.state import Point, SearchSpace

# The finite difference of a weight, and the most Newton steps.
_NUDGE, _ROUNDS = 1e-6, 6


def _best_move(curvature: Array, gain: Array, groups: Array, low: Array, high: Array) -> Array:
    """Maximise gain · move − ½ move · curvature · move, keeping each group's sum. An entry that meets a bound stays."""
    move, free = np.zeros(len(gain)), np.arange(len(gain))
    while len(free):
        sums = (groups[free] == np.unique(groups[free])[:, None]).astype(float)
        system = np.block([[curvature[np.ix_(free, free)], sums.T], [sums, np.zeros((len(sums), len(sums)))]])
        step = np.linalg.solve(system, np.append((gain - curvature @ move)[free], np.zeros(len(sums))))[: len(free)]
        room = np.where(step > 0, high[free], low[free]) - move[free]
        shares = np.divide(room, step, out=np.ones(len(free)), where=np.abs(step) > np.abs(room))
        move[free] += shares.min() * step
        if shares.min() >= 1:
            break
        free = np.delete(free, shares.argmin())
    return move


def _movable(space: SearchSpace, point: Point) -> Array:
    """The weights that lie between their bounds, or that a short step would take off one."""
    feasible = space.feasible
    ahead = feasible.project(
        point.weights + 1e-3 * feasible.metric / feasible.span * (point.gain / point.total_gain - 1)
    )
    middle = (point.weights + ahead) / 2
    return np.flatnonzero((middle > feasible.lower + 1e-15) & (middle < feasible.upper - 1e-15))


def polish(space: SearchSpace, start: Point, effort: int) -> Point | None:
    """A point with a smaller gap, if one is found by measuring the curvature along at most `effort` weights."""
    feasible, point, columns = space.feasible, start, dict[int, Array]()
    if feasible.candidates.permanent.any() or not start.total_gain > 0:
        return None
    best, least = None, feasible.gap(start.gain, start.weights)[1]
    for _ in range(_ROUNDS):
        index = _movable(space, point)
        if least < 1e-10 or len(index) < 2 or len(columns.keys() | index.tolist()) > effort:
            break
        for place in sorted(set(index.tolist()) - columns.keys()):
            if space.out_of_time():
                return best
            nudged = point.weights.copy()
            nudged.flat[place] += _NUDGE
            columns[place] = (point.gain - space.score(nudged, 1, 0).gain).ravel() / (_NUDGE * start.total_gain)
        curvature = np.array([columns[place][index] for place in index.tolist()])
        # With more weights than unknowns the Hessian is singular, and rounding can make it indefinite.
        sizes, axes = np.linalg.eigh((curvature + curvature.T) / 2)
        curvature = (axes * np.maximum(np.abs(sizes), 1e-9 * max(sizes[-1], 1))) @ axes.T
        weights, groups = point.weights.copy(), feasible.full_channels(point.weights)[index // point.weights.shape[1]]
        room = ((bound - weights).flat[index] for bound in (feasible.lower, feasible.upper))
        weights.flat[index] += _best_move(curvature, point.gain.flat[index] / start.total_gain - 1, groups, *room)
        point = space.score(feasible.project(weights), 1, 0)
        if not point.merit >= start.merit - 1e-12 * abs(start.merit):
            break
        if (gap := feasible.gap(point.gain, point.weights)[1]) < least:
            best, least = point, gap
    return best
