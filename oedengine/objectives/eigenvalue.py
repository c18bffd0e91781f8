"""The E criterion: the largest eigenvalue of the quantities' covariance.

At an optimum that eigenvalue is often repeated, and there it has no derivative. So gains are those of the eigenvalues'
p-norm plus a little of their sum, which is smooth and convex, and falls with every reading that tells anything.
"""

import numpy as np

from oedengine.arrays import Array
from oedengine.objectives.base import Objective

# A higher power is closer to the criterion, but the search's iterations grow as its root: here to a few thousand.
_POWER = 2000
# The share of the eigenvalues' mean that is added.
_TIE_BREAK = 1e-4


class Eigenvalue(Objective):
    kind, label = "eigenvalue", "Largest eigenvalue of the covariance"
    phrase = "the variance of the worst-known combination (the E criterion) of {}"

    @property
    def smoothing(self) -> float:
        return len(self.names) ** (1 / _POWER) - 1 + _TIE_BREAK

    def on_covariance(self, covariance: Array, smooth: bool = False) -> tuple[Array, Array]:
        values, vectors = np.linalg.eigh(covariance)
        largest = np.maximum(values[..., -1:], 1e-300)
        ratios = np.maximum(values / largest, 0)
        norm = (ratios**_POWER).sum(axis=-1, keepdims=True) ** (1 / _POWER)
        slopes = (ratios / norm) ** (_POWER - 1) + _TIE_BREAK / len(self.names)
        value = largest * (norm + _TIE_BREAK * ratios.mean(axis=-1, keepdims=True)) if smooth else largest
        return value[..., 0], (vectors * np.sqrt(slopes)[..., None, :]).mT
