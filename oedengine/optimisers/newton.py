"""Newton's method on the few weights that a converged search has left free.

The value is so flat between neighbouring times that a small gap fixes the weights to two digits only. These steps fix
the rest, so that equivalent problems give the same schedule.
"""

import numpy as np

from oedengine.arrays import Array
from oedengine.optimisers.state import Landscape, Point

_NUDGE = 1e-6
_ROUNDS = 6


def _best_move(bends: Array, gain: Array, groups: Array, low: Array, high: Array) -> Array:
    """Maximise gain · move − ½ move · bends · move, keeping each group's sum. An entry that meets a bound stays."""
    move, free = np.zeros(len(gain)), np.arange(len(gain))
    while len(free):
        sums = (groups[free] == np.unique(groups[free])[:, None]).astype(float)
        system = np.block([[bends[np.ix_(free, free)], sums.T], [sums, np.zeros((len(sums), len(sums)))]])
        step = np.linalg.solve(system, np.append((gain - bends @ move)[free], np.zeros(len(sums))))[: len(free)]
        room = np.where(step > 0, high[free], low[free]) - move[free]
        shares = np.divide(room, step, out=np.ones(len(free)), where=np.abs(step) > np.abs(room))
        move[free] += shares.min() * step
        if shares.min() >= 1:
            break
        free = np.delete(free, shares.argmin())
    return move


def _movable(landscape: Landscape, point: Point) -> Array:
    """The weights that lie between their bounds, or that a short step would take off one."""
    feasible = landscape.feasible
    ahead = feasible.project(point.weights + 1e-3 * feasible.metric / feasible.span * (point.gain / point.earned - 1))
    middle = (point.weights + ahead) / 2
    return np.flatnonzero((middle > feasible.lower + 1e-15) & (middle < feasible.upper - 1e-15))


def polish(landscape: Landscape, start: Point, effort: int) -> Point | None:
    """A point with a smaller gap, if one is found by measuring the curvature along at most `effort` weights."""
    feasible, point, columns = landscape.feasible, start, dict[int, Array]()
    if feasible.candidates.permanent.any() or not start.earned > 0:
        return None
    best, least = None, feasible.gap(start.gain, start.weights)[1]
    for _ in range(_ROUNDS):
        index = _movable(landscape, point)
        if least < 1e-10 or len(index) < 2 or len(columns.keys() | index.tolist()) > effort:
            break
        for place in sorted(set(index.tolist()) - columns.keys()):
            if landscape.out_of_time():
                return best
            nudged = point.weights.copy()
            nudged.flat[place] += _NUDGE
            columns[place] = (point.gain - landscape.score(nudged, 1, 0).gain).ravel() / (_NUDGE * start.earned)
        bends = np.array([columns[place][index] for place in index.tolist()])
        # More weights than the model has directions leave some flat, and rounding may bend those the wrong way.
        sizes, axes = np.linalg.eigh((bends + bends.T) / 2)
        bends = (axes * np.maximum(np.abs(sizes), 1e-9 * max(sizes[-1], 1))) @ axes.T
        weights, groups = point.weights.copy(), feasible.full_channels(point.weights)[index // point.weights.shape[1]]
        room = ((bound - weights).flat[index] for bound in (feasible.lower, feasible.upper))
        weights.flat[index] += _best_move(bends, point.gain.flat[index] / start.earned - 1, groups, *room)
        point = landscape.score(feasible.project(weights), 1, 0)
        if not point.merit >= start.merit - 1e-12 * abs(start.merit):
            break
        if (gap := feasible.gap(point.gain, point.weights)[1]) < least:
            best, least = point, gap
    return best
