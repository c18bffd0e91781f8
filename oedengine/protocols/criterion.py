"""From the Fisher matrix of a whole study to the objective's value and the quantities' covariance."""

import numpy as np

from oedengine.arrays import Array
from oedengine.methods.gaussian.algebra import on_range, positive, ranks, triangular
from oedengine.methods.gaussian.diagnosis import known_combination
from oedengine.protocols.quantities import Quantities, unlearnable
from oedengine.study import Study

# A search adds this share of a typical reading's information, so that it can rank designs that identify too little.
_RIDGE = 1e-10
# With a unit diagonal, a Fisher matrix keeps about eleven digits, and a weaker direction than this is not seen at all.
_UNSEEN = 1e-11
# A quantity is unbounded if more than this share of it lies along unseen directions.
_LEAK = 1e-5


class Criterion:
    """Fisher matrices are `[..., replicate, draw, unknown, unknown]`, and results are averaged over those two axes."""

    def __init__(
        self, study: Study, quantities: Quantities, projections: Array, known: Array, data: Array, usual: Array
    ) -> None:
        """`projections[draw, quantity, unknown]` are the quantities' slopes.

        `known` is the precision from the priors and earlier runs. `data` is what the subject's own data tell, which
        every design's matrix includes. `usual[draw, unknown]` is the diagonal of a typical reading's Fisher matrix.
        """
        self._objective, self._projections, self._known = study.objective, projections, known
        count, size = len(study.objective.names), known.shape[-1]
        for row in np.flatnonzero(~projections.any(axis=(0, 2)))[:1]:
            raise unlearnable(quantities.names[row], quantities.function.paths[row])
        self._floor = _RIDGE * positive(usual)
        self._wanted, self._padding = projections[:, :count], np.zeros((count, count))
        self._offset: Array | float = 0.0
        self._whole = False
        if self._objective.logarithmic:
            root = self._root(known + data, self._floor)[0] if self._objective.relative_to_prior else np.eye(size)
            basis, spreads = on_range(self._wanted, root)
            rank = ranks(spreads)
            if self._objective.relative_to_prior:
                # Combinations with variance 1 beforehand; those that do not vary count as 1 afterwards too.
                kept = np.arange(basis.shape[1])
                self._wanted, self._padding = basis, np.eye(len(kept)) * (kept >= rank[:, None])[:, None]
            elif (rank < count).any():
                raise known_combination(study.system.end)
            if (rank == size).all():
                self._whole, self._offset = True, 2 * np.linalg.slogdet(self._wanted)[1]
        self._data = data

    @property
    def before(self) -> Array:
        """The quantities' variances without new readings."""
        return self.exact(self._data[None])[1].diagonal().copy()

    def _value(self, logs_or_values: Array) -> Array:
        values = -logs_or_values / 2 if self._objective.relative_to_prior else logs_or_values
        return self._objective.final * values.mean(axis=(-2, -1))

    def _on(self, covariance: Array, smooth: bool = False) -> Array:
        if not self._objective.logarithmic:
            return self._objective.on_covariance(covariance, smooth)[0]
        return np.linalg.slogdet(covariance + self._padding)[1]

    def _precision(self, fisher: Array) -> Array:
        """With the ridge that keeps it regular."""
        precision = fisher + self._known
        diagonal = np.einsum("...ii->...i", precision)
        diagonal += self._floor + _UNSEEN * np.abs(diagonal)
        return precision

    def _at(self, precision: Array) -> Array:
        if self._whole:
            return self._offset - np.linalg.slogdet(precision)[1]
        return self._on(self._wanted @ np.linalg.solve(precision, self._wanted.mT), smooth=True)

    def of_each_draw(self, fisher: Array) -> Array:
        """`[..., draw]`: the values that a search would see, for `fisher[..., draw, unknown, unknown]`."""
        return self._value(self._at(self._precision(fisher))[..., None, None])

    def tangent(self, fisher: Array) -> tuple[float, Array]:
        """A plane that lies below the loss everywhere: its height at `fisher[draw]`, and how fast it falls.

        The loss is the value, with the sign that makes lower better. It is convex in the Fisher matrices.
        """
        precision, objective = self._precision(fisher), self._objective
        moved = np.linalg.solve(precision, self._wanted.mT)
        covariance = self._wanted @ moved
        if objective.logarithmic:
            values, slope = self._at(precision), moved @ np.linalg.solve(covariance + self._padding, moved.mT)
        else:
            weights = objective.on_covariance(covariance, True)[1]
            weights = weights / np.sqrt(1 + objective.smoothing)
            values = np.vecdot(weights @ covariance, weights).sum(axis=-1)
            slope = (moved @ weights.mT) @ (weights @ moved.mT)
        weight = objective.final / (2 if objective.relative_to_prior else 1)
        return weight * float(values.mean()), weight * slope / len(fisher)

    def searched(self, fisher: Array, variances: bool) -> tuple[Array, Array | None]:
        """The values, which are always finite; and if asked the variances, as `[..., quantity]`."""
        precision = self._precision(fisher)
        values = self._at(precision)
        if not variances:
            return self._value(values), None
        spreads = np.vecdot(self._projections, np.linalg.solve(precision, self._projections.mT).mT)
        return self._value(values), spreads.mean(axis=(-3, -2))

    def promise(self, fisher: Array, rows: Array) -> Array:
        """`[row]`: the gain from adding each a aᵀ to `fisher[draw]`, for `rows[draw, row, unknown]`.

        Sherman and Morrison's formula spares a solve for each. For `eigenvalue` it holds only to first order.
        """
        precision = self._precision(fisher)
        scale = np.sqrt(np.einsum("...ii->...i", precision))
        root = (
            np.linalg.inv(np.linalg.cholesky(precision / scale[..., None] / scale[..., None, :])).mT / scale[..., None]
        )
        whitened = rows @ root
        own = np.vecdot(whitened, whitened)
        weight = self._objective.final / (2 if self._objective.relative_to_prior else 1)
        if self._whole:
            return weight * np.log1p(own).mean(axis=0)
        wanted = self._wanted @ root
        covariance = wanted @ wanted.mT
        if self._objective.logarithmic:
            weights = np.linalg.inv(np.linalg.cholesky(covariance + self._padding))
        else:
            weights = self._objective.on_covariance(covariance, True)[1]
        moved = whitened @ (weights @ wanted).mT
        share = np.vecdot(moved, moved) / (1 + own)
        gains = -np.log1p(-np.minimum(share, 1 - 1e-16)) if self._objective.logarithmic else share
        return weight * gains.mean(axis=0)

    def _root(self, precision: Array, floor: Array) -> tuple[Array, Array]:
        """Y with Y Yᵀ the covariance along the directions that are seen, and `[..., quantity]`: which leave them."""
        scale = np.sqrt(np.maximum(np.einsum("...ii->...i", precision), floor))
        strengths, directions = np.linalg.eigh(precision / scale[..., None] / scale[..., None, :])
        seen, directions = (strengths > _UNSEEN)[..., None, :], directions / scale[..., None]
        leak = np.linalg.norm(self._projections @ (directions * ~seen), axis=-1)
        loose = leak > _LEAK * np.linalg.norm(self._projections / scale[..., None, :], axis=-1)
        return directions * seen / np.sqrt(np.maximum(strengths, _UNSEEN))[..., None, :], loose

    def exact(self, fisher: Array) -> tuple[Array, Array]:
        """The value of each `[replicate, draw]`, and the quantities' covariance. What is unbounded is infinite."""
        precision = fisher + self._known
        # A slope that is rounding error alone must not be scaled up into a real one.
        root, loose = self._root(precision, self._floor)
        if loose[..., : len(self._objective.names)].any():
            # Nor must one that has faded to a trace of its usual size, as a rate's has on a plateau.
            faded = self._root(precision, self._floor / _RIDGE)
            root, loose = (root, loose) if faded[1][..., : len(self._objective.names)].any() else faded
        reach, loose = self._projections @ root, np.asarray(loose.any(axis=(0, 1)))
        covariance = (reach @ reach.mT).mean(axis=(0, 1))
        covariance[loose, loose] = np.inf
        if loose[: len(self._objective.names)].any():
            return np.full(fisher.shape[:2], np.inf), covariance
        wanted = self._wanted @ root
        if self._objective.logarithmic and not self._padding.any():
            # From the root, which keeps the digits that its square would lose.
            values = 2 * np.log(np.abs(triangular(wanted.mT).diagonal(0, -2, -1))).sum(axis=-1)
        else:
            values = self._on(wanted @ wanted.mT)
        return self._value(values[..., None, None]), covariance
