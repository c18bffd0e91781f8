"""The normal law at each posterior's mode, and weighted points drawn from it.

Slopes come from differences along the posterior's own axes, so the model needs no derivatives. Densities leave
out their powers of 2π.
"""

import math

import numpy as np
from scipy import special

from oedengine.arrays import Array
from oedengine.methods.ensemble.modes.experiments import Data, Experiment, Predicted

# Differences span this many sds: at first of the prior, and then of the posterior.
_FIRST_SPAN, _SPAN = 2e-3, 0.1
# A search ends once its step is shorter than this, in sds of the posterior.
_SETTLED = 1.0
# A step along a bent ridge leaves it, and the next returns. So only a fall of more than this many nats halves it.
_FALL = 20
# In sds of the prior.
_LONGEST_STEP = 3.0
# Along axes on which the readings give this many times the prior's precision, points are moved back onto the ridge.
_STIFF = 16


class Laplace:
    """One posterior for each case, over the `free` coordinates. The others stay as they are at the start."""

    def __init__(
        self, experiment: Experiment, data: Data, outcomes: Array, starts: Array, free: Array, most_steps: int
    ) -> None:
        """`starts[case, coordinate]` begin Fisher's scoring, on the data of `outcomes[case]`."""
        self._experiment, self._data, self._outcomes, self._free = experiment, data, outcomes, np.flatnonzero(free)
        self._starts, cases, size = starts, len(starts), len(self._free)
        self.centres, self._anchors = starts[:, free], starts[:, free]
        """`[case, free coordinate]`: the modes, and where the slopes were last taken."""
        self._axes, self.precisions = np.tile(np.eye(size), (cases, 1, 1)), np.ones((cases, size))
        """`[case, axis, free coordinate]` and `[case, axis]`"""
        self.heights, self.settled = np.full(cases, -np.inf), np.zeros(cases, dtype=bool)
        self._lines: list[Array] = []
        active, spans = np.arange(cases), np.full((cases, size), _FIRST_SPAN)
        best, peaks = self.centres.copy(), self.heights.copy()
        for _ in range(most_steps):
            self._step(active, spans[active])
            higher = self.heights > peaks
            best[higher], peaks[higher] = self._anchors[higher], self.heights[higher]
            spans = _SPAN / np.sqrt(self.precisions)
            if not len(active := np.flatnonzero(~self.settled)):
                return
        # At a kink the steps go to and fro.
        self.centres[active] = best[active]
        self._step(active, spans[active])
        self.centres[active] = self._anchors[active]

    def _whole(self, points: Array, cases: Array | slice = slice(None)) -> Array:
        whole = np.repeat(self._starts[cases, None], points.shape[1], axis=1)
        whole[..., self._free] = points
        return whole

    def _step(self, cases: Array, spans: Array) -> None:
        here, axes = self.centres[cases], self._axes[cases]
        offsets = np.concatenate([0 * axes[:, :1], spans[:, :, None] * axes], axis=1)
        predicted = self._experiment(self._whole(here[:, None] + offsets, cases))
        logs, h, f = (
            self._data.log_likelihood(predicted, self._outcomes[cases]),
            predicted.whitened,
            predicted.quantities,
        )
        if not self._lines:
            size = len(self._free)
            self._lines = [np.zeros((len(cases), rows, x.shape[2])) for x, rows in ((h, 1), (h, size), (f, size))]
            self.quantities = f[:, 0].copy()
            """`[case, quantity]`, near the modes."""
        heights = logs[:, 0] - np.vecdot(here, here) / 2
        good = np.isfinite(logs).all(axis=1) & (heights > self.heights[cases] - _FALL)
        self.centres[cases[~good]] = (here[~good] + self._anchors[cases[~good]]) / 2
        cases, here, logs, h, f = (part[good] for part in (cases, here, logs, h, f))
        inverse, changes = axes[good].mT / spans[good, None], h[:, 1:] - h[:, :1]
        squares, slopes = np.vecdot(changes, changes), inverse @ changes
        # Adding half the squares takes the curvature out of a forward difference.
        gradient = (inverse @ (logs[:, 1:] - logs[:, :1] + squares / 2)[..., None])[..., 0] - here
        strengths, vectors = np.linalg.eigh(slopes @ slopes.mT)
        precisions = 1 + np.maximum(strengths, 0)
        pull = (gradient[:, None] @ vectors)[:, 0]
        step, length = (vectors @ (pull / precisions)[..., None])[..., 0], np.vecdot(pull, pull / precisions)
        # Differences that span several sds of the noise tell the scale, but not the way.
        trusted = squares.max(axis=1, initial=0) < 4
        step *= (trusted * _LONGEST_STEP / np.maximum(np.linalg.norm(step, axis=1), _LONGEST_STEP))[:, None]
        self._anchors[cases], self.centres[cases], self.heights[cases] = here, here + step, heights[good]
        self._axes[cases], self.precisions[cases] = vectors.mT, precisions
        self.settled[cases], self.quantities[cases] = trusted & (length < _SETTLED**2), f[:, 0]
        for kept, found in zip(self._lines, (h[:, :1], slopes, inverse @ (f[:, 1:] - f[:, :1])), strict=True):
            kept[cases] = found

    @property
    def log_mass(self) -> Array:
        return self.heights - np.log(self.precisions).sum(axis=1) / 2

    @property
    def reach(self) -> Array:
        """`[case, axis, quantity]`: how the quantities move with one sd along each axis."""
        return self._axes @ self._lines[2] / np.sqrt(self.precisions)[..., None]

    def scores(self, points: Array) -> Array:
        """Of `points[case, coordinate]` along the axes, in sds."""
        return (self._axes @ (points[:, self._free] - self.centres)[..., None])[..., 0] * np.sqrt(self.precisions)

    def _bend(self, scores: Array) -> Array:
        """Where the ridge lies along the stiff axes, given the other scores. Such a shear keeps every volume."""
        stiff, sd = self.precisions[:, None] > _STIFF, 1 / np.sqrt(self.precisions[:, None])
        points, (h, slopes, _) = self.centres[:, None] + (scores * ~stiff * sd) @ self._axes, self._lines
        excess = self._experiment(self._whole(points)).whitened - h - (points - self._anchors[:, None]) @ slopes
        return np.nan_to_num(excess @ (self._axes @ slopes).mT * (-sd * stiff), posinf=0, neginf=0)

    @property
    def signals(self) -> Array:
        """`[case, column]`: h at the modes."""
        h, slopes, _ = self._lines
        return (h + (self.centres - self._anchors)[:, None] @ slopes)[:, 0]

    def place(self, scores: Array, others: Array, bent: bool) -> tuple[Array, Array]:
        """The points at `scores[case, point, axis]` from `draw_scores`, then the `others`; and that law's density."""
        drawn, root = scores.shape[1], np.sqrt(self.precisions[:, None])
        scores = np.concatenate([scores, (others - self.centres[:, None]) @ self._axes.mT * root], axis=1)
        bend = self._bend(scores) if bent else np.zeros_like(scores)
        points = self.centres[:, None] + (scores[:, :drawn] + bend[:, :drawn]) / root @ self._axes
        scores[:, drawn:] -= bend[:, drawn:]
        return np.concatenate([points, others], axis=1), log_proposal(scores) + np.log(root).sum(axis=2)

    def weigh(self, points: Array) -> tuple[Predicted, Array]:
        """With the log density of the data and each of `points[case, point, free coordinate]` together."""
        predicted = self._experiment(self._whole(points))
        return predicted, self._data.log_likelihood(predicted, self._outcomes) - np.vecdot(points, points) / 2


def _freedom(size: int) -> float:
    """Student's law has tails for what the normal one misses. With these degrees they cost about a tenth."""
    return 4.0 + 2 * size


def draw_scores(generator: np.random.Generator, cases: int, points: int, size: int) -> Array:
    freedom = _freedom(size)
    widths = np.sqrt(freedom / generator.chisquare(freedom, (cases, points, 1)))
    return generator.standard_normal((cases, points, size)) * widths


def log_proposal(scores: Array) -> Array:
    size = scores.shape[-1]
    freedom = _freedom(size)
    constant = special.gammaln((freedom + size) / 2) - special.gammaln(freedom / 2) - size / 2 * math.log(freedom / 2)
    return constant - (freedom + size) / 2 * np.log1p(np.vecdot(scores, scores) / freedom)
