"""Many points climb a surface at once, each within a trust region of its own.

Far from the top the curvature is the Fisher information. Where that predicts badly, BFGS updates take over.
"""

from typing import NamedTuple

import numpy as np

from oedengine.arrays import Array
from oedengine.estimation.marginal import Quadrature
from oedengine.estimation.reader import Need
from oedengine.estimation.surface import Points, Surface

_MOST_STEPS = 200
_FIRST_RADIUS, _LARGEST_RADIUS, _SMALLEST_RADIUS = 1.0, 4.0, 1e-8
# Gains smaller than this are lost in the errors of the solver, or of a quadrature. The gradients then judge a step.
_BLUR, _QUADRATURE_BLUR = 1e-4, 0.3
# A climb that can go no further has still converged if it could expect no more than this: a seventh of an error.
_CLOSE = 0.01


class Climbers(NamedTuple):
    """Arrays are `[point, ...]`."""

    points: Points
    curvature: Array
    updated: Array
    """Whether the curvature has had a BFGS update."""
    converged: Array
    tilt: Array
    lift: Array
    """With `tilt`, a plane that is added to the surface: what a finer quadrature than the climb's was found to add."""

    @classmethod
    def at(cls, points: Points) -> "Climbers":
        flags = np.zeros((2, len(points.at)), dtype=bool)
        return cls(points, points.information.copy(), flags[0], flags[1], 0 * points.at, np.zeros(len(points.at)))

    def of(self, chosen: Array) -> "Climbers":
        return Climbers(self.points.of(chosen), *(own[chosen] for own in self[1:]))

    def put(self, places: Array, others: "Climbers") -> None:
        self.points.put(places, others.points)
        for own, new in zip(self[1:], others[1:], strict=True):
            own[places] = new

    def correct(self, finer: Points) -> None:
        """To agree with these, which are the same points under a finer quadrature."""
        points = self.points
        self.tilt[:] += (change := finer.gradient - points.gradient)
        self.lift[:] += finer.log - points.log - np.vecdot(change, points.at)
        points.log[:], points.gradient[:], points.doubt[:] = finer.log, finer.gradient, finer.doubt


def pinned(surface: Surface, points: Points) -> Array:
    """`[point, coordinate]`: whether it lies on a bound that it presses against."""
    low, high = surface.coordinates.low, surface.coordinates.high
    return ((points.at <= low) & (points.gradient <= 0)) | ((points.at >= high) & (points.gradient >= 0))


def _steps(surface: Surface, points: Points, curvature: Array, radius: Array) -> tuple[Array, Array, Array]:
    """The best step within the radius and the bounds, its expected gain, and the gain within the first radius."""
    free = ~pinned(surface, points)
    strengths, axes = np.linalg.eigh(curvature * free[:, None] * free[:, :, None])
    strengths = np.maximum(strengths, 0) + 1e-14 * strengths[:, -1:] + 1e-9
    pulls = ((points.gradient * free)[:, None] @ axes)[:, 0]

    def within(length: Array) -> Array:
        damping = np.zeros((len(pulls), 1))
        for _ in range(12):
            # Newton's method on the reciprocal of the length, which is nearly linear in the damping.
            parts = pulls / (strengths + damping)
            size = np.linalg.norm(parts, axis=1, keepdims=True)
            if not (long := size > 1.05 * length[:, None]).any():
                break
            slope = np.maximum((parts**2 / (strengths + damping)).sum(axis=1, keepdims=True), 1e-300)
            damping += long * (size / length[:, None] - 1) * size**2 / slope
        return pulls / (strengths + damping)

    wide = within(np.maximum(radius, _FIRST_RADIUS))
    ends = points.at + (axes @ within(radius)[..., None])[..., 0] * free
    step = ends.clip(surface.coordinates.low, surface.coordinates.high) - points.at
    gain = np.vecdot(step, points.gradient - (curvature @ step[..., None])[..., 0] / 2)
    return step, gain, np.vecdot(wide, pulls - strengths * wide / 2)


def _bfgs(curvature: Array, step: Array, change: Array) -> Array:
    """With Powell's damping, which keeps it positive."""
    pushed = (curvature @ step[..., None])[..., 0]
    expected, found = np.maximum(np.vecdot(step, pushed), 1e-300), np.vecdot(step, change)
    share = np.where(found < 0.2 * expected, 0.8 * expected / np.maximum(expected - found, 1e-300), 1)[:, None]
    change = share * change + (1 - share) * pushed
    added = change / np.sqrt(np.maximum(np.vecdot(step, change), 1e-300))[:, None]
    removed = pushed / np.sqrt(expected)[:, None]
    return curvature + added[:, None] * added[:, :, None] - removed[:, None] * removed[:, :, None]


def climb(surface: Surface, climbers: Climbers, how: Quadrature, tolerance: float) -> None:
    """In place, until the log likelihood could gain less than the tolerance."""
    points, curvature, updated = climbers.points, climbers.curvature, climbers.updated
    radius, renewed = np.full(len(points.at), _FIRST_RADIUS), points.log - np.inf
    active, blur = np.flatnonzero(np.isfinite(points.log)), _QUADRATURE_BLUR if surface.marginal.latents else _BLUR
    climbers.converged[:] = False
    for _ in range(_MOST_STEPS + 10 * surface.coordinates.size):
        step, gain, left = _steps(surface, points.of(active), curvature[active], radius[active])
        ended = (left < tolerance) | (radius[active] < _SMALLEST_RADIUS)
        climbers.converged[active] = ended & (left < max(tolerance, _CLOSE))
        # Updates across a kink can make the curvature far too large, so the information gets another try.
        doubted = active[ended & updated[active] & (points.log[active] > renewed[active] + _CLOSE / 100)]
        doubted = doubted[
            _steps(surface, points.of(doubted), points.information[doubted], radius[doubted])[2]
            > max(10 * tolerance, _CLOSE / 10)
        ]
        curvature[doubted], updated[doubted] = points.information[doubted], False
        radius[doubted], renewed[doubted] = _FIRST_RADIUS, points.log[doubted]
        active, step, gain = active[~ended], step[~ended], gain[~ended]
        if surface.runtime.out_of_time or not len(active) + len(doubted):
            return
        if len(active):
            old = points.of(active)
            new = surface.evaluate(old.study, old.at + step, Need.CURVATURE, how, old)
            new.log[:] += climbers.lift[active] + np.vecdot(climbers.tilt[active], new.at)
            new.gradient[:] += climbers.tilt[active]
            new.doubt[:] = old.doubt
            works, gained = np.isfinite(new.log), new.log - old.log
            by_slopes = np.vecdot(step, old.gradient + new.gradient) / 2
            ratio = np.where((gain < blur) & (gained > -blur), by_slopes, gained) / np.maximum(gain, 1e-300)
            taken = works & (ratio > 0.01) & (gain > 0)
            trusted = taken & ((gained > 2) | (~updated[active] & (np.abs(ratio - 1) < 0.15)))
            learnt = ~trusted & works & (gained > -2)
            curvature[active[learnt]] = _bfgs(
                curvature[active[learnt]], step[learnt], (old.gradient - new.gradient)[learnt]
            )
            curvature[active[trusted]] = new.information[trusted]
            updated[active] = ~trusted & (updated[active] | learnt)
            length = np.linalg.norm(step, axis=1)
            grown = np.where(ratio > 0.6, np.maximum(radius[active], 2 * length), radius[active])
            radius[active] = np.where(taken & (ratio > 0.2), np.minimum(grown, _LARGEST_RADIUS), length / 3)
            points.put(active[taken], new.of(taken))
        active = np.union1d(active, doubted)
