"""The A criterion: the sum of the quantities' variances."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from oedengine.arrays import Array
from oedengine.objectives.atoms import SWEEPS, PairMoments, Utility, deviations, random_signs
from oedengine.objectives.base import Objective


class Variance(Objective):
    kind, label = "variance", "Expected variance"
    phrase = "the summed variance (the A criterion) of {}"
    forms = ("atoms", "grid", "particles")
    sums_variances = True

    def on_covariance(self, covariance: Array, smooth: bool = False) -> tuple[Array, Array]:
        return covariance.trace(0, -2, -1), np.eye(len(self.names))

    def on_atoms(self, q: Array, *quantities: Array) -> Utility:
        return _OnAtoms(q, *quantities)

    def on_grid(self) -> tuple[Any, int]:
        from oedengine.objectives.kernels import variance

        return variance, len(self.names)

    def on_particles(self, pair: PairMoments, features: bool) -> tuple[Array, Array | None]:
        return pair.variances().sum(axis=1), pair.weighted if features else None


class _OnAtoms(Utility):
    def __init__(self, q: Array, quantities: Array) -> None:
        self._deviations = deviations(q, quantities)
        self._weighted = self._deviations * q[:, None]
        self.value = np.vecdot(self._weighted, self._deviations).sum(axis=1, dtype=float)

    def sources(self, generator: np.random.Generator | None) -> Iterator[Array]:
        weighted = self._weighted
        if generator is not None and weighted.shape[1] > SWEEPS:
            weighted = random_signs(generator, (len(weighted), SWEEPS, weighted.shape[1]), weighted) @ weighted
        return (2**0.5 * source for source in weighted.transpose(1, 0, 2))

    def influence(self) -> Array:
        return self.value[:, None] - np.square(self._deviations).sum(axis=1)
