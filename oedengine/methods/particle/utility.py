"""The objective under pairs of independent filters that have seen the same readings."""

import numpy as np

from oedengine.arrays import Array


class PairMoments:
    """The quantities' moments, from `values[quantity, sample, 2, particle]` and `weights[sample, 2, particle]`.

    A filter's own covariance is too small by a term in 1 / particles. Twice the value for the pair as one filter,
    less the mean of their own values, is free of it.
    """

    def __init__(self, values: Array, weights: Array) -> None:
        values = np.moveaxis(values, 0, 2)
        means = values @ weights[..., None]
        self._deviations = (values - means).astype(np.float32)
        self._weights = weights[:, :, None].astype(np.float32)
        self._weighted = self._deviations * self._weights
        self._apart = (means[:, 0] - means[:, 1]) / 2

    def variances(self) -> Array:
        """`[sample, quantity]`"""
        return np.vecdot(self._weighted, self._deviations).mean(axis=1) + 2 * self._apart[..., 0] ** 2

    def log_determinant(self, features: bool) -> tuple[Array, Array | None]:
        """`[sample]`, and the sources if asked for. The quantities should be of order 1."""
        size = self._deviations.shape[2]
        own = (self._weighted @ self._deviations.swapaxes(2, 3)).astype(float)
        pooled = own.mean(axis=1) + self._apart * self._apart.swapaxes(1, 2)
        # A filter that has collapsed has no volume; the check of the effective size reports that.
        pooled += (1e-5 * np.trace(pooled, axis1=1, axis2=2)[:, None, None] / size + 1e-20) * np.eye(size) / 10
        whole, parts = np.linalg.slogdet(pooled)[1], np.linalg.slogdet(own + 1e-4 * pooled[:, None])[1]
        value = 2 * whole - parts.mean(axis=1) + 1e-4 * size
        if not features:
            return value, None
        z = np.linalg.inv(np.linalg.cholesky(pooled))[:, None].astype(np.float32) @ self._deviations
        first, second = np.triu_indices(size)
        squares = z[:, :, first] * z[:, :, second] * np.where(first == second, 0.5**0.5, 1)[:, None].astype(z.dtype)
        squares -= np.vecdot(squares, self._weights)[..., None]
        return value, np.concatenate([z, squares], axis=2) * self._weights

    def utility(self, kind: str, features: bool) -> tuple[Array, Array | None]:
        """u as `[sample]`, and its `sources[sample, 2, feature, particle]`: weight times centred feature.

        They are scaled so that the gain is the sum of their squared covariances with h.
        """
        if kind == "logdet":
            return self.log_determinant(features)
        return self.variances().sum(axis=1), self._weighted if features else None
