"""Covariance matrices that users give."""

import numpy as np

from oedengine.arrays import Array
from oedengine.errors import ProblemError


def square_root(covariance: Array, path: str, definite: bool = False) -> Array:
    """R with R Rᵀ = covariance, and a column for each direction that varies. Units do not affect the rank."""
    variances = np.diagonal(covariance)
    if (variances < 0).any():
        raise ProblemError.at(path, f"has a negative variance ({variances.min():g}) on its diagonal")
    scale = np.sqrt(np.where(variances > 0, variances, 1))
    correlation = covariance / scale / scale[:, None]
    if not np.allclose(correlation, correlation.T, rtol=0, atol=1e-8):
        raise ProblemError.at(path, "must be symmetric")
    if np.count_nonzero(correlation) == np.count_nonzero(variances):
        values, vectors = np.diagonal(correlation), np.eye(len(scale))
    else:
        values, vectors = np.linalg.eigh(correlation)
    if values.min() < (1e-12 if definite else -1e-8):
        kind = "positive definite" if definite else "positive semi-definite"
        raise ProblemError.at(
            path, f"must be {kind}, but a combination of its variables gets variance {values.min():.3g}"
        )
    kept = values > 1e-13 * len(values)
    return scale[:, None] * vectors[:, kept] * np.sqrt(values[kept])
