"""Correcting a gradient step by the curvature that the last steps showed.

Neighbouring times tell nearly the same, so the value is far flatter in some directions than in others. Limited-memory
BFGS on the weights that are not at a bound takes four to ten times fewer iterations than the plain step.
"""

import numpy as np

from oedengine.arrays import Array
from oedengine.designs.feasible import FeasibleSet


class Face:
    """The weights that are free to move, in coordinates where the metric is Euclidean and the sums are kept."""

    def __init__(self, feasible: FeasibleSet, free: Array, weights: Array) -> None:
        self.index = np.flatnonzero(free)
        self.root = np.sqrt(feasible.metric.flat[self.index])
        # A channel at its cap keeps its own sum; the others keep theirs together.
        self._groups = np.unique(feasible.full_channels(weights)[self.index // weights.shape[1]], return_inverse=True)[
            1
        ]
        self._sizes = np.bincount(self._groups, self.root**2)

    def _within(self, vectors: Array) -> Array:
        if len(self._sizes) == 1:
            return vectors - np.outer(vectors @ self.root / self._sizes[0], self.root)
        levels = np.array([np.bincount(self._groups, row * self.root) for row in vectors]) / self._sizes
        return vectors - levels[:, self._groups] * self.root

    def steps(self, changes: Array) -> Array:
        return self._within(changes[:, self.index] / self.root)

    def gains(self, changes: Array) -> Array:
        return self._within(changes[:, self.index] * self.root)


def quasi_newton(moves: Array, turns: Array, gain: Array, length: float) -> Array:
    """The two-loop recursion. `turns` are the falls of the gain over `moves`, oldest first."""
    curvature = np.vecdot(moves, turns)
    usable = np.flatnonzero(curvature > 1e-10 * np.sqrt(np.vecdot(moves, moves) * np.vecdot(turns, turns))).tolist()
    step, shares = gain.copy(), {}
    for pair in reversed(usable):
        shares[pair] = moves[pair] @ step / curvature[pair]
        step -= shares[pair] * turns[pair]
    step *= length
    for pair in usable:
        step += moves[pair] * (shares[pair] - turns[pair] @ step / curvature[pair])
    return step
