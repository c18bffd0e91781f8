"""Roots and ranks of stacks of matrices, whatever the units of their rows."""

import numpy as np

from oedengine.arrays import Array

# Directions whose spread is a smaller share than this of their terms' are rounding errors.
NEGLIGIBLE = 1e-8
MARGIN = 1e3  # A size must pass a threshold by this factor to be clearly beyond it.


def transposed(matrices: Array) -> Array:
    return matrices.swapaxes(-1, -2)


def norms(matrices: Array, axis: int = -1) -> Array:
    return np.sqrt(np.square(matrices).sum(axis=axis))


def positive(scales: Array) -> Array:
    """Scales that are safe to divide by."""
    return np.where(scales > 0, scales, 1.0)


def roots(covariances: Array) -> Array:
    """Square R with R Rᵀ = covariance."""
    if not covariances.size:
        return covariances
    sd = np.sqrt(np.maximum(np.diagonal(covariances, axis1=-2, axis2=-1), 0))
    scale = positive(sd)
    values, vectors = np.linalg.eigh(covariances / scale[..., None] / scale[..., None, :])
    values = np.where(values > 2e-15 * values.shape[-1], values, 0)
    return np.ascontiguousarray(sd[..., None] * vectors * np.sqrt(values)[..., None, :])


def triangular(rows: Array) -> Array:
    """The upper triangular R with Rᵀ R = rowsᵀ rows."""
    return np.asarray(np.linalg.qr(rows, mode="r"))


def square(root: Array) -> Array:
    """A square root of the same covariance, from one with any number of columns."""
    rows, columns = root.shape
    if columns > rows:
        return np.ascontiguousarray(triangular(root.T).T)
    return np.concatenate([root, np.zeros((rows, rows - columns))], axis=1)


def on_range(projections: Array, root: Array) -> tuple[Array, Array]:
    """Combinations of the quantities G that are uncorrelated with variance 1 under S Sᵀ, and their spreads.

    A spread is the share of the terms' sd that does not cancel. Rows with a negligible one come last, and are zero.
    """
    scaled = projections / positive(norms(projections * norms(root)[..., None, :]))[..., None]
    directions, spreads, _ = np.linalg.svd(scaled @ root, full_matrices=False)
    varies = spreads > NEGLIGIBLE
    return transposed(directions * (varies / positive(spreads))[..., None, :]) @ scaled, spreads


def ranks(spreads: Array) -> Array:
    return (spreads > NEGLIGIBLE).sum(axis=-1)
