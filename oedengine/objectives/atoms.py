"""What the objectives share on weighted atoms.

Throughout, `q[sample, atom]` has rows that sum to 1. One more small reading of h improves the expected utility by
½ Σ_j (Σ_x source_j(x) h(x))², where source_j = q (φ_j − E_q φ_j) for the features φ_j. Features may be summed with
independent random signs, since the cross terms vanish in the mean.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator

import numpy as np

from oedengine.arrays import Array

# More features than this are combined by random signs into this many.
SWEEPS = 3


class Utility(ABC):
    """u at one time, for a batch of laws."""

    value: Array
    """`[sample]`"""

    @abstractmethod
    def sources(self, generator: np.random.Generator | None) -> Iterator[Array]:
        """Each `[sample, atom]`. Without a generator every feature comes on its own."""

    @abstractmethod
    def influence(self) -> Array:
        """`[sample, atom]`: the derivative of u in q, centred, and signed so that more is better."""


def random_signs(generator: np.random.Generator, shape: tuple[int, ...], like: Array) -> Array:
    return ((2 * generator.integers(2, size=shape) - 1) / np.sqrt(SWEEPS)).astype(like.dtype)


def centred(q: Array, feature: Array) -> Array:
    source = q * feature
    source -= q * source.sum(axis=1, keepdims=True)
    return source


def deviations(q: Array, quantities: Array) -> Array:
    """`[sample, quantity, atom]`: `quantities[1 or sample, quantity, atom]` less their means."""
    means = (q @ quantities[0].T)[:, :, None] if len(quantities) == 1 else quantities @ q[:, :, None]
    return quantities - means


class PairMoments:
    """Of two independent particle filters, from `values[quantity, sample, 2, particle]` and their `weights`.

    A filter's own covariance is too small by a term in 1 / particles. Twice the value for the pair as one filter,
    less the mean of their own values, is free of it.
    """

    def __init__(self, values: Array, weights: Array) -> None:
        values = np.moveaxis(values, 0, 2)
        means = values @ weights[..., None]
        self.deviations = (values - means).astype(np.float32)
        self.weights = weights[:, :, None].astype(np.float32)
        self.weighted = self.deviations * self.weights
        self.apart = (means[:, 0] - means[:, 1]) / 2

    def variances(self) -> Array:
        """`[sample, quantity]`"""
        return np.vecdot(self.weighted, self.deviations).mean(axis=1) + 2 * self.apart[..., 0] ** 2
