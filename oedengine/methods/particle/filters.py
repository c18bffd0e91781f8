"""Many particle filters that advance together."""

import numpy as np

from oedengine.arrays import Array
from oedengine.model.diffusions import advance
from oedengine.model.stepper import Stepper


def paired_normals(generator: np.random.Generator, rows: int, size: int) -> Array:
    """Neighbours get opposite values, so that the copies that resampling makes part evenly."""
    normals = np.empty((rows, size // 2, 2))
    normals[:, :, 0] = generator.standard_normal((rows, size // 2), dtype=np.float32)
    np.negative(normals[:, :, 0], out=normals[:, :, 1])
    return normals.reshape(rows, size)


def systematic(weights: Array, offsets: Array) -> Array:
    """How many copies each particle of `weights[filter, particle]` leaves, for uniform `offsets[filter]`."""
    reached = weights.cumsum(axis=1)
    reached *= weights.shape[1] / reached[:, -1:]
    marks = np.minimum(reached + offsets[:, None], weights.shape[1]).astype(np.intp)
    marks[:, -1] = weights.shape[1]
    return np.diff(marks, axis=1, prepend=0)


class Filters:
    def __init__(self, stepper: Stepper, x: Array, count: int, generator: np.random.Generator) -> None:
        """`count` filters, whose particles `x[variable, filter · particle]` start with equal weights."""
        self.stepper, self.x, self.generator = stepper, x, generator
        self.weights = np.full((count, x.shape[1] // count), count / x.shape[1])

    @property
    def effective(self) -> Array:
        """`[filter]`: how many equally weighted particles each is worth."""
        return 1 / np.vecdot(self.weights, self.weights)

    def weigh(self, log_likelihood: Array) -> None:
        logs = log_likelihood.reshape(self.weights.shape)
        weights = self.weights * np.exp(np.maximum(logs - logs.max(axis=1, keepdims=True), -300))
        self.weights = weights / weights.sum(axis=1, keepdims=True) + 1e-30

    def resample(self) -> Array | None:
        """Renew the filters whose effective size is below half. Returns each particle's parent, if any was."""
        depleted = self.effective < self.weights.shape[1] / 2
        offsets = self.generator.random(len(depleted))
        if not depleted.any():
            return None
        copies = np.ones_like(self.weights, dtype=np.intp)
        copies[depleted] = systematic(self.weights[depleted], offsets[depleted])
        parents = np.repeat(np.arange(copies.size), copies.ravel())
        self.x = np.take(self.x, parents, axis=1)
        self.weights = np.where(depleted[:, None], 1 / self.weights.shape[1], self.weights)
        return parents

    def move(self, first: float, last: float, turn: int) -> None:
        normals = paired_normals(self.generator, self.stepper.sources, self.x.shape[1])
        self.x = advance(self.stepper, self.x, first, last, normals, turn)
