"""Covariance matrices that users give."""

import numpy as np

from oedengine.arrays import Array
from oedengine.errors import ProblemError

_TYPED = 1e-8  # The error that is forgiven in a correlation which was written out in decimals.


def square_root(covariance: Array, path: str) -> Array:
    """R with R Rᵀ = covariance, and a column for each direction that varies. Units do not affect the rank."""
    variances = np.diagonal(covariance)
    if (variances < 0).any():
        raise ProblemError.at(path, f"has a negative variance ({variances.min():g}) on its diagonal")
    scale = np.sqrt(np.where(variances > 0, variances, 1))
    correlation = covariance / scale / scale[:, None]
    if not np.allclose(correlation, correlation.T, rtol=0, atol=_TYPED):
        raise ProblemError.at(path, "must be symmetric")
    if np.count_nonzero(correlation) == np.count_nonzero(variances):
        values, vectors = np.diagonal(correlation), np.eye(len(scale))
    else:
        values, vectors = np.linalg.eigh(correlation)
    if values.min() < -_TYPED:
        cause = f"a combination of its variables gets variance {values.min():.3g}"
        raise ProblemError.at(path, f"must be positive semi-definite, but {cause}")
    kept = values > 1e-13 * len(values)
    return scale[:, None] * vectors[:, kept] * np.sqrt(values[kept])
