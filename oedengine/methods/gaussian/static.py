"""Final objectives without process noise: C = (C₀⁻¹ + Σ n JᵀJ)⁻¹ for every draw at once, in NumPy alone."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from oedengine.arrays import NOTHING, Array
from oedengine.methods.gaussian.additions import improvement
from oedengine.methods.gaussian.algebra import MARGIN, norms, on_range, positive, ranks, transposed, triangular
from oedengine.methods.gaussian.diagnosis import known_combination, least_sensitivity, range_notices, sees_everything
from oedengine.results import Notice
from oedengine.study import Study

# The normal equations serve until collinearity inflates a variance this much, which leaves ten digits.
_MOST_INFLATION = 1e6
# A sensitivity below this, as long after a fast decay, counts as 0. The variance that it leaves would overflow.
_VANISHED = 1e-60
# In noise sds for each change of a guess by its own size: a sensitivity that shows nothing, and a large usual one.
_MISSED, _TYPICAL = 1e-6, 1e3
# With each guess measured by its largest sensitivity, a quantity may owe this share to one that no reading pins down.
_FADED = 5e-6
# Readings spend nothing on a guess whose sensitivity is below this share of its largest at all of them.
_GONE = 1e-9
# A sensitivity this many times the horizon's largest shows that its times missed a peak.
_MISSED_PEAK = 10


class Static:
    def __init__(
        self,
        study: Study,
        sensitivities: Array,
        projections: Array,
        known: Array,
        notices: Sequence[Notice] = (),
        peaks: Callable[[], Array] | None = None,
    ) -> None:
        """`sensitivities[draw, coordinate, row, time]` is J, and `projections[draw, quantity, coordinate]` is G.

        `known[draw, coordinate, coordinate]` is R, with Rᵀ R the precision before any new reading. `peaks`
        gives the largest sensitivities over the whole horizon, as `[draw, coordinate]`.
        """
        self._study, self._projections, self._known = study, projections, known
        self.notices, self._horizon_peaks = list(notices), peaks
        self._shape = sensitivities.shape[2:]
        kept = np.where(np.abs(sensitivities) < _VANISHED, 0, sensitivities)
        self._sensitivities = np.ascontiguousarray(kept).reshape(*kept.shape[:2], -1)
        self._precision = transposed(known) @ known
        self._wanted, self._offset = projections, 0.0
        self._varying: Array | bool = True
        if study.objective.logarithmic:
            self._prepare_logs()

    def _prepare_logs(self) -> None:
        """Make the quantities independent under the prior, which moves log det by a constant."""
        study, (draws, count, size) = self._study, self._projections.shape
        information = study.objective.relative_to_prior
        root = np.linalg.inv(self._known) if information else np.eye(size)
        whole = information and sees_everything(study)
        basis, spreads = on_range(np.eye(size) if whole else self._projections, root)
        rank = ranks(spreads)
        if information:
            self.notices += range_notices(spreads)
            self._wanted, self._varying = basis, np.arange(basis.shape[1]) < rank[:, None]
        elif (rank < count).any():
            raise known_combination(study.system.end)
        self._whole = bool((rank == size).all())
        if self._whole:
            self._offset = 2 * float(np.linalg.slogdet(self._wanted)[1].sum()) / draws

    def _root(self, counts: Array, wanted: bool = True) -> tuple[Array, Array, Array | None]:
        """Y with C = Y Yᵀ, log det C, and if the information is singular `[draw, quantity]`: which are unbounded.

        Y may be left empty unless it is `wanted`.
        """
        weights = (counts if len(counts) == self._shape[0] else counts[self._study.system.sensors.row_channel]).ravel()
        sensitivities = self._sensitivities
        if 2 * np.count_nonzero(weights) < len(weights):
            (used,) = weights.nonzero()
            sensitivities, weights = sensitivities.take(used, axis=2), weights[used]
        precision = (sensitivities * weights) @ transposed(sensitivities) + self._precision
        squares = precision.diagonal(0, 1, 2) / (weights.sum() or 1)
        if self._horizon_peaks and squares.min(initial=1) < _MISSED**2:
            gone = self._study.system.prior.flat & (squares < np.square(_GONE * self._largest))
            if gone.any():
                found = self._root_by_svd(sensitivities * np.sqrt(weights) * ~gone[:, :, None], weights.sum())
                if found[2] is None or not found[2].any():
                    return found
        try:
            lower = np.linalg.cholesky(precision)
            logdet = -2 * np.log(lower.diagonal(0, 1, 2)).sum(axis=1)
            # With priors no variance is above 1, which bounds the inflation.
            if not (wanted or self._study.system.prior.flat.any()) and precision.max() < _MOST_INFLATION:
                return lower[:, :0], logdet, None
            root = transposed(np.linalg.inv(lower))
        except np.linalg.LinAlgError:
            return self._root_by_svd(sensitivities * np.sqrt(weights), weights.sum())
        if not np.einsum("mii,mij,mij->mi", precision, root, root).max() < _MOST_INFLATION:
            return self._root_by_svd(sensitivities * np.sqrt(weights), weights.sum())
        return root, logdet, None

    @cached_property
    def _largest(self) -> Array:
        """Of the sensitivities over the horizon, so that nearly singular readings score alike on any times."""
        own = np.abs(self._sensitivities).max(axis=2, initial=0)
        if not (self._horizon_peaks and self._study.system.prior.flat.any()):
            return own
        return np.where(own > _MISSED_PEAK * (horizon := self._horizon_peaks()), own, horizon)

    @cached_property
    def _peaks(self) -> Array:
        """What each coordinate's sensitivities are measured against. One that all times miss borrows the others'."""
        peaks = self._largest
        return np.where(peaks < _MISSED, peaks.max(axis=1, keepdims=True, initial=0).clip(max=_TYPICAL), peaks)

    def _root_by_svd(self, sensitivities: Array, total: float) -> tuple[Array, Array, Array | None]:
        """The same from an SVD. What readings leave open gets a small ridge, or is dropped if nothing needs it."""
        system = self._study.system
        stacked = triangular(np.concatenate([transposed(sensitivities), self._known], axis=1))
        size = system.prior.flat * math.sqrt(total or 1)
        # A slope that is rounding error alone must not be scaled up into a real one.
        found = self._split(stacked, 1e-3 * self._peaks * size, MARGIN * least_sensitivity(system))
        if found[2] is not None and found[2].any() and self._horizon_peaks:
            # Nor must one that has faded to a trace of its peak, as a rate's has on a plateau.
            faded = self._split(stacked, self._peaks * size, _FADED)
            found = faded if faded[2] is not None and not faded[2].any() else found
        return found

    def _split(self, stacked: Array, floor: Array, leak: float) -> tuple[Array, Array, Array | None]:
        """A quantity is unbounded if over this share of it lies along the directions that the readings miss."""
        flat = self._study.system.prior.flat
        scale = positive(np.maximum(norms(stacked, axis=1), floor))
        _, strengths, directions = np.linalg.svd(stacked / scale[:, None])
        root = transposed(directions) / scale[:, :, None]
        lost = (strengths < least_sensitivity(self._study.system)) & (norms(directions * flat) > 1 / MARGIN)
        unbounded = None
        if lost.any():
            reach = self._projections @ root
            unbounded = norms(reach * lost[:, None]) > leak * norms(reach)
        ridge = np.where(lost, 1e-5, np.maximum(strengths, 1e-16))
        root /= ridge[:, None]
        if unbounded is not None:
            root *= ~(lost & ~unbounded.any(axis=1, keepdims=True))[:, None]
        return root, -2 * np.log(ridge * scale).sum(axis=1), unbounded

    def score(self, counts: Array, with_gain: bool) -> tuple[float, Array]:
        objective, draws = self._study.objective, len(self._projections)
        self._study.runtime.check()
        root, logdet, unbounded = self._root(counts, with_gain or not (objective.logarithmic and self._whole))
        value, pull = self._utility(root, logdet, with_gain)
        if unbounded is not None and unbounded.any():
            value = math.inf
        # For a normal law the divergence is half the fall of the log-determinant.
        share = objective.final * (0.5 if objective.relative_to_prior else 1.0)
        gain = self._gain(pull) * (share / draws) if with_gain else NOTHING
        return share * (max(-value, 0.0) if objective.relative_to_prior else value), gain

    def _utility(self, root: Array, logdet: Array, smooth: bool) -> tuple[float, Array]:
        """The mean of u, and P such that a reading's gain is |P J|²."""
        objective, draws = self._study.objective, len(self._projections)
        if not objective.logarithmic:
            reach = self._projections @ root
            values, factor = objective.on_covariance(reach @ transposed(reach), smooth)
            return float(values.sum()) / draws, factor @ reach @ transposed(root)
        if self._whole:
            return self._offset + float(logdet.sum()) / draws, transposed(root)
        basis, triangle = np.linalg.qr(transposed(self._wanted @ root))
        pivots = np.where(self._varying, np.abs(triangle.diagonal(0, 1, 2)), 1)
        value = 2 * float(np.log(np.maximum(pivots, 1e-300)).sum()) / draws
        return value, transposed(root @ basis) * np.asarray(self._varying)[..., None]

    def additions(self, counts: Array, count: float) -> Array | None:
        """None if the readings so far are singular, or so nearly that rounding would show."""
        study, size = self._study, self._sensitivities.shape[2]
        study.runtime.check()
        root, logdet, unbounded = self._root(counts)
        if unbounded is not None:
            return None
        pull, whole = self._utility(root, logdet, False)[1], study.objective.logarithmic and self._whole
        total, block = np.zeros(size), max(1, 30_000 // (1 + size * root.shape[1]))
        for first in range(0, len(root), block):
            part = slice(first, first + block)
            variances = _squares(transposed(root[part]) @ self._sensitivities[part])
            if not count * variances.max(initial=0) < _MOST_INFLATION:
                return None
            gains = variances if whole else _squares(pull[part] @ self._sensitivities[part])
            total += improvement(study, count, variances, gains).sum(axis=0)
        return total.reshape(self._shape) / len(root)

    def _gain(self, pull: Array) -> Array:
        """Σ over draws of |pull · J|², in blocks that fit the cache."""
        size = self._sensitivities.shape[2]
        total, block = np.zeros(size), max(1, 30_000 // (1 + size * pull.shape[1]))
        for first in range(0, len(pull), block):
            moved = (pull[first : first + block] @ self._sensitivities[first : first + block]).reshape(-1, size or 1)
            total += np.einsum("in,in->n", moved, moved)
        return self._study.system.sensors.by_channel(total.reshape(self._shape))

    def variances(self, counts: Array) -> Array:
        root, _, unbounded = self._root(counts)
        variances = np.square(self._projections @ root).sum(axis=2)
        return (variances if unbounded is None else np.where(unbounded, np.inf, variances)).mean(axis=0)

    def covariance(self, counts: Array) -> Array | None:
        root, _, unbounded = self._root(counts)
        reach = self._projections @ root
        return None if unbounded is not None and unbounded.any() else (reach @ transposed(reach)).mean(axis=0)


def _squares(moved: Array) -> Array:
    return np.einsum("din,din->dn", moved, moved)
