"""The objectives on weighted atoms: each one's value, the features of its Hessian, and the paper's end value.

Throughout, `q[sample, atom]` has rows that sum to 1. One more small reading of h improves the expected utility by
½ Σ_j (Σ_x source_j(x) h(x))², where source_j = q (φ_j − E_q φ_j) for the features φ_j. Features may be summed with
independent random signs, since the cross terms vanish in the mean.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator

import numpy as np

from oedengine.arrays import Array

# More features than this are combined by random signs into this many.
_SWEEPS = 3
_TINY = 1e-30


class Utility(ABC):
    """u at one time, for a batch of laws."""

    value: Array
    """`[sample]`"""

    @abstractmethod
    def sources(self, generator: np.random.Generator | None) -> Iterator[Array]:
        """Each `[sample, atom]`. Without a generator every feature comes on its own."""

    @abstractmethod
    def influence(self) -> Array:
        """The paper's λ at the end, signed so that more is better."""


def _signs(generator: np.random.Generator, shape: tuple[int, ...], like: Array) -> Array:
    return ((2 * generator.integers(2, size=shape) - 1) / np.sqrt(_SWEEPS)).astype(like.dtype)


def _centred(q: Array, feature: Array) -> Array:
    source = q * feature
    source -= q * source.sum(axis=1, keepdims=True)
    return source


def label_sums(q: Array, labels: Array, size: int) -> Array:
    """`[sample, label]` for `labels[1 or sample, atom]`."""
    cells = labels + size * np.arange(len(q))[:, None]
    return np.bincount(cells.ravel(), q.ravel(), size * len(q)).reshape(len(q), size)


class Information(Utility):
    """KL of the labels' law from `reference[1 or sample, label]`."""

    def __init__(self, q: Array, labels: Array, reference: Array) -> None:
        self._q, self._labels = q, labels
        self._law = np.maximum(label_sums(q, labels, reference.shape[1]), _TINY)
        self._log_ratio = np.log(self._law / np.maximum(reference, _TINY))
        self.value = (self._law * self._log_ratio).sum(axis=1)

    def _on_atoms(self, by_label: Array) -> Array:
        by_label = by_label.astype(self._q.dtype)
        if len(self._labels) == 1:
            return np.take(by_label, self._labels[0], axis=1)
        return np.take_along_axis(by_label, self._labels, axis=1)

    def sources(self, generator: np.random.Generator | None) -> Iterator[Array]:
        root = np.sqrt(self._law)
        alone = generator is None or root.shape[1] <= _SWEEPS
        for signs in (
            np.eye(root.shape[1]) if alone or not generator else _signs(generator, (_SWEEPS, *root.shape), root)
        ):
            yield self._q * self._on_atoms(signs / root - (signs * root).sum(axis=1, keepdims=True))

    def influence(self) -> Array:
        return self._q * self._on_atoms(self._log_ratio - self.value[:, None])


def deviations(q: Array, quantities: Array) -> Array:
    """`[sample, quantity, atom]`: `quantities[1 or sample, quantity, atom]` less their means."""
    means = (q @ quantities[0].T)[:, :, None] if len(quantities) == 1 else quantities @ q[:, :, None]
    return quantities - means


class Variance(Utility):
    """The trace of the covariance of `quantities[1 or sample, quantity, atom]`."""

    def __init__(self, q: Array, quantities: Array) -> None:
        self._q, self._deviations = q, deviations(q, quantities)
        self._weighted = self._deviations * q[:, None]
        self.variances = np.vecdot(self._weighted, self._deviations).astype(float)
        self.value = self.variances.sum(axis=1)

    def sources(self, generator: np.random.Generator | None) -> Iterator[Array]:
        weighted = self._weighted
        if generator is not None and weighted.shape[1] > _SWEEPS:
            weighted = _signs(generator, (len(weighted), _SWEEPS, weighted.shape[1]), weighted) @ weighted
        return (2**0.5 * source for source in weighted.transpose(1, 0, 2))

    def influence(self) -> Array:
        return -_centred(self._q, np.square(self._deviations).sum(axis=1))


class LogDeterminant(Utility):
    """Of the covariance of `quantities[1 or sample, quantity, atom]`, which should be of order 1."""

    def __init__(self, q: Array, quantities: Array) -> None:
        self._q, self._deviations = q, deviations(q, quantities)
        covariance = (self._deviations * q[:, None]) @ self._deviations.transpose(0, 2, 1)
        values, vectors = np.linalg.eigh(covariance.astype(float))
        # A law on a single atom has no spread; the methods' checks of their resolution report that.
        values = np.maximum(values, 1e-14)
        self._whitening = (vectors / np.sqrt(values)[:, None]) @ vectors.transpose(0, 2, 1)
        self.value = np.log(values).sum(axis=1)

    def _whitened(self) -> Array:
        return self._whitening.astype(self._q.dtype) @ self._deviations

    def sources(self, generator: np.random.Generator | None) -> Iterator[Array]:
        z = self._whitened()
        samples, size = z.shape[:2]
        if generator is None or size == 1:
            for first in range(size):
                yield 2**0.5 * self._q * z[:, first]
                yield from (_centred(self._q, z[:, first] * z[:, second]) for second in range(size))
            return
        for signs in _signs(generator, (_SWEEPS, samples, size, size + 1), z):
            factors = signs[:, :, :size] @ z + 2**0.5 * signs[:, :, size:]
            yield _centred(self._q, np.einsum("sfm,sfm->sm", factors, z))

    def influence(self) -> Array:
        return -_centred(self._q, np.square(self._whitened()).sum(axis=1))
