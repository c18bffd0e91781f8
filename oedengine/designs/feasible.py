"""The schedules that keep the limits: an exact projection onto them, and the best of them for a given gain."""

from functools import cached_property

import numpy as np

from oedengine.arrays import Array
from oedengine.designs.candidates import Candidates
from oedengine.errors import NothingToPlan, ProblemError


def fill(target: Array, metric: Array, lower: Array, upper: Array, total: float) -> Array:
    """clip(target − level · metric, lower, upper), at the level where it sums to `total`.

    The sum is piecewise linear in the level. Each pass solves it as if all free entries stayed free, and then pins
    those on the side that is violated more (Bitran and Hax), so it ends in finitely many passes.
    """
    out = np.array(lower, dtype=float).ravel()
    free = np.flatnonzero(upper > lower)
    target, metric, lower, upper = (part.ravel()[free] for part in (target, metric, lower, upper))
    total -= out.sum() - lower.sum()
    while len(free):
        trial = target - metric * ((target.sum() - total) / metric.sum())
        clipped = np.minimum(np.maximum(trial, lower), upper)
        pinned = trial < lower if (clipped - trial).sum() > 0 else trial > upper
        out[free] = clipped
        if not pinned.any():
            break
        total -= clipped[pinned].sum()
        kept = ~pinned
        free, target, metric, lower, upper = free[kept], target[kept], metric[kept], lower[kept], upper[kept]
    return out


def _onto_simplex(target: Array, metric: Array) -> Array:
    """Without other bounds, one sort finds the level."""
    order = np.argsort(-(target / metric), axis=None)
    level = ((np.cumsum(target.flat[order]) - 1) / np.cumsum(metric.flat[order])).max()
    weights = target - level * metric
    # Weights that are 0 must stay 0, despite rounding in the level.
    weights[weights < 1e-15] = 0
    if not weights.any():
        # The target is so far away that rounding has swallowed the total.
        weights.flat[order[0]] = 1
    return weights / weights.sum()


class FeasibleSet:
    """Weights `[channel, time]` that sum to 1, between bounds, with a cap on each channel's sum."""

    def __init__(self, candidates: Candidates, budget: float) -> None:
        if candidates.capacity <= 0:
            raise NothingToPlan.at("sensors", "max_readings and windows leave no sensor any reading")
        if candidates.committed > budget * (1 + 1e-9):
            message = f"these readings cost {candidates.committed:g}, which clashes with the budget of {budget:g}"
            raise ProblemError.at("plan.required", message)
        self.candidates = candidates
        self.budget = min(budget, candidates.capacity)
        """What is spent."""
        self.readings = self.budget / candidates.prices
        """`[channel, 1]`: the readings that a weight of 1 buys."""
        self.lower, self.upper = candidates.lower / self.readings, np.minimum(candidates.upper / self.readings, 1)
        self._caps = candidates.most_readings / self.readings[:, 0]
        self._capped = np.flatnonzero(self._caps < np.minimum(self.upper.sum(axis=1), 1))
        self._devices = np.flatnonzero(candidates.permanent & self.upper.any(axis=1))
        even = np.ones_like(candidates.widths) if candidates.listed else candidates.widths
        self.metric = np.tile(even * (self.span / even.sum()), (len(self.upper), 1))
        """The width of each time: steps and projections treat weight / width as a density."""
        # A device's weights keep their proportions if its widths have them, and its gain is constant.
        pattern = candidates.upper[self._devices]
        self._pattern = pattern / pattern.sum(axis=1, keepdims=True)
        self.metric[self._devices] = np.where(pattern > 0, self._pattern * self.span, self.span)
        self.upper[self._devices] = pattern / self.readings[self._devices]
        self._simplex = not len(self._capped) and not self.lower.any() and bool(np.isin(self.upper, (0, 1)).all())

    @property
    def span(self) -> float:
        return float(self.candidates.widths.sum())

    def per_weight(self, gain: Array) -> Array:
        """From the gain of a reading to that of a unit of weight. A device's is that of the whole device."""
        gain = gain * self.readings
        if len(self._devices):
            gain[self._devices] = (gain[self._devices] * self._pattern).sum(axis=1, keepdims=True)
        return gain

    def project(self, target: Array, metric: Array | None = None) -> Array:
        """The feasible weights that minimise Σ (weights − target)² / metric."""
        metric, upper = self.metric if metric is None else metric, self.upper
        if self._simplex and metric is self.metric:
            return _onto_simplex(np.where(upper > 0, target, -np.inf), metric)
        if len(self._capped):
            # A channel at its cap has a level of its own, and below that level nothing in it changes.
            upper = upper.copy()
            for row in self._capped:
                upper[row] = fill(target[row], metric[row], self.lower[row], upper[row], self._caps[row])
        return fill(target, metric, self.lower, upper, 1.0).reshape(target.shape)

    def full_channels(self, weights: Array) -> Array:
        """`[channel]`: its index if it is at its cap, or else −1."""
        labels = np.full(len(weights), -1)
        if len(self._capped):
            full = self._capped[weights[self._capped].sum(axis=1) >= self._caps[self._capped] * (1 - 1e-9)]
            labels[full] = full
        return labels

    def rescale(self, weights: Array) -> Array:
        """The feasible weights nearest in proportion: each is scaled by one factor until it meets a limit."""
        return self.project(np.zeros_like(weights), np.maximum(weights, 1e-100))

    def adopt(self, weights: Array) -> Array:
        """The feasible weights nearest to any that are not negative."""
        weights = weights * (self.upper > 0)
        weights[self._devices] = weights[self._devices].sum(axis=1, keepdims=True) * self._pattern
        return self.project(weights / weights.sum()) if weights.any() else self.uniform

    @cached_property
    def uniform(self) -> Array:
        return self.adopt(self.metric)

    def best(self, gain: Array) -> float:
        """The largest ⟨gain, s⟩ over feasible s: a knapsack, filled from the best gain down."""
        if self._simplex:
            return float(gain.max(where=self.upper > 0, initial=-np.inf))
        room = self.upper - self.lower
        for row in self._capped:
            room[row] = _greedy(gain[row], room[row], self._caps[row] - self.lower[row].sum())
        return float(
            np.vdot(gain, self.lower) + gain.ravel() @ _greedy(gain.ravel(), room.ravel(), 1 - self.lower.sum())
        )

    def gap(self, gain: Array, weights: Array, error: Array | float = 0.0) -> tuple[float, float]:
        """How much better any schedule could be to first order, absolutely and relatively."""
        total_gain = float(np.vdot(gain, weights))
        gap = max(self.best(gain - error) - total_gain, 0.0)
        return gap, min(gap / total_gain, 1e12) if total_gain > 0 else 1e12 * (gap > 0)


def _greedy(gain: Array, room: Array, total: float) -> Array:
    order, taken = np.argsort(-gain), np.empty_like(room)
    taken[order] = np.clip(total - (np.cumsum(room[order]) - room[order]), 0, room[order])
    return taken
