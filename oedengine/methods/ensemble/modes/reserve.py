"""Points across the whole prior, of which each posterior takes a few that fit it. They hold what a normal law misses.

They are thinned by priority sampling, so those that are taken have a known density, as the points round a mode do.
"""

import math

import numpy as np
from scipy import special

from oedengine.arrays import Array
from oedengine.methods.ensemble.modes.experiments import Experiment
from oedengine.methods.ensemble.posterior import FURTHEST
from oedengine.methods.ensemble.solved import Expected, Solved
from oedengine.methods.sampled import generator_for
from oedengine.methods.sobol import scrambled_sobol
from oedengine.study import Study

LARGEST = 2**17
# Points are ranked in this many principal components of their signals, by this power of a normal likelihood.
_COMPONENTS, _POWER = 12, 0.7
# Numbers in the paths that are solved at once, and the points from which the components are found.
_NUMBERS, _FITTED = 2**21, 1024
# Above this mean square of the signals, single precision would blur the ranks.
_SINGLE_PRECISION = 2e4
_STRIPE, _SEARCHED = 16, 2**14


class Pool:
    """The points of one branch, of which the reserves of all designs and levels take the first so many."""

    def __init__(
        self, study: Study, rotation: Array, origin: Array, free: Array, seed: int, expected: Expected
    ) -> None:
        """The coordinates that are not `free` stay as they are at the `origin`."""
        generator, self.variance = generator_for(study.problem.solver.seed, 112, seed), 1 + 2 / max(free.sum(), 2)
        uniforms = scrambled_sobol(int(free.sum()), LARGEST, generator) + 2.0**-31
        self.points = special.ndtri(uniforms) * math.sqrt(self.variance)
        """`[point, free coordinate]`"""
        z = rotation[:, free] @ self.points.T + (rotation[:, ~free] @ origin[~free])[:, None]
        self.solved = Solved(study, z.clip(-FURTHEST, FURTHEST), expected)


class Reserve:
    def __init__(self, experiment: Experiment, pool: Pool, size: int) -> None:
        self._size, self._variance, self.points = size, pool.variance, pool.points[:size]
        parts = np.array_split(np.arange(size), 1 + size * experiment.numbers // _NUMBERS)
        h = experiment.whitened(pool.solved, np.arange(_FITTED))
        h = h[np.isfinite(h).all(axis=1)]
        self._mean = h.mean(axis=0)
        self._basis = np.linalg.svd(h - self._mean, full_matrices=False)[2][:_COMPONENTS].T
        scores = np.concatenate([self._scores(experiment.whitened(pool.solved, part)) for part in parts])
        own = self._log_ratio(self.points) - _POWER / 2 * np.vecdot(scores, scores)
        self._table = np.vstack([_POWER * np.nan_to_num(scores).T, np.nan_to_num(own, nan=-1e30)])
        if np.nanmean(np.vecdot(scores, scores)) < _SINGLE_PRECISION:
            self._table = self._table.astype(np.float32)

    def _scores(self, h: Array) -> Array:
        return (h - self._mean) @ self._basis

    def _log_intensity(self, points: Array) -> Array:
        spread = points.shape[-1] * math.log(self._variance)
        return math.log(self._size) - (np.vecdot(points, points) / self._variance + spread) / 2

    def _log_ratio(self, points: Array) -> Array:
        return -np.vecdot(points, points) / 2 - self._log_intensity(points)

    def nearest(self, targets: Array) -> Array:
        """`[case, free coordinate]`: the point that best fits each of `targets[case, column]`, and the prior."""
        scores = np.column_stack([self._scores(targets), np.ones(len(targets))]).astype(self._table.dtype)
        return self.points[(scores @ self._table[:, :_SEARCHED]).argmax(axis=1)]

    def take(self, targets: Array, count: int, generator: np.random.Generator) -> tuple[Array, Array]:
        """Points `[case, point, free coordinate]` with signals near `targets[case, column]`, and `[case, 2]` bars.

        The first is the priority that each of these had to beat, and the second what any other point would have to.
        """
        scores, table = self._scores(targets), self._table.copy()
        table[-1] += generator.standard_exponential(self._size, table.dtype)
        keys = np.column_stack([scores, np.ones(len(scores))]).astype(table.dtype) @ table
        # The best keys lie in the stripes whose own best are highest, which is quicker than partitioning them all.
        stripes, cases = self._size // _STRIPE, np.arange(len(keys))[:, None]
        highest = np.argpartition(keys.reshape(len(keys), _STRIPE, stripes).max(axis=1), -count - 1)[:, -count - 1 :]
        places = (highest[:, :, None] + stripes * np.arange(_STRIPE)).reshape(len(keys), -1)
        best = places[cases, np.argpartition(keys[cases, places], -count - 1)[:, -count - 1 :]]
        passed = keys[cases, best] - _POWER / 2 * np.vecdot(scores, scores)[:, None]
        return self.points[best[:, 1:]], np.column_stack([passed[:, 0], passed[:, 1:].min(axis=1)])

    def log_density(self, points: Array, h: Array, targets: Array, bars: Array) -> Array:
        """`[case, point]`: how densely `take` lays its points here, without powers of 2π."""
        apart = (h - targets[:, None]) @ self._basis
        priority = self._log_ratio(points) - _POWER / 2 * np.vecdot(apart, apart)
        return self._log_intensity(points) + np.fmin(priority - bars, 0)
