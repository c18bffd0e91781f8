"""The scale on which the filters with process noise take a log-determinant."""

import numpy as np

from oedengine.arrays import Array
from oedengine.errors import ProblemError, quote
from oedengine.study import Study


def whiten(study: Study, covariance: Array, time: float) -> tuple[Array, float]:
    """W that makes the quantities' covariance I, and its log-determinant. A singular one is refused."""
    sd = np.sqrt(np.diagonal(covariance))
    scale = np.where(sd > 0, sd, 1)
    values, vectors = np.linalg.eigh(covariance / scale / scale[:, None])
    if values[0] > 1e-10:
        return (vectors / np.sqrt(values)).T / scale, float(np.log(values).sum() + 2 * np.log(sd).sum())
    known = sd == 0
    tied = np.abs(vectors[:, 0]) > 0.01
    names = ", ".join(quote(name) for name, counts in zip(study.objective.names, tied, strict=True) if counts)
    what = quote(study.objective.names[known.argmax()]) if known.any() else f"a combination of {names}"
    remedy = (
        'give the start some spread, use "final" alone' if time < study.system.end else "leave it out of objective.of"
    )
    message = f'logdet is unbounded, since {what} is known exactly at t = {time:.4g}; {remedy}, or use "variance"'
    raise ProblemError.at("objective.kind", message)
