"""Expected information: the divergence of the quantities' posterior from their law without new readings."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from oedengine.arrays import Array
from oedengine.objectives.atoms import SWEEPS, Utility, random_signs
from oedengine.objectives.base import Objective

# Errors in less information than this, in nats, count as errors in this much.
_LEAST_SCALE = 0.2
_TINY = 1e-30


class Information(Objective):
    kind, label, unit, sense, least = "information", "Expected information", "nats", 1, 0.0
    phrase = "the expected information about {}"
    forms = ("atoms", "grid")
    logarithmic = relative_to_prior = True

    def scale(self, value: float) -> float:
        return max(abs(value), _LEAST_SCALE * self.weight)

    def on_atoms(self, q: Array, *quantities: Array) -> Utility:
        return _OnAtoms(q, *quantities)

    def on_grid(self) -> tuple[Any, int]:
        from oedengine.objectives.kernels import information

        return information, 0


def label_sums(q: Array, labels: Array, size: int) -> Array:
    """`[sample, label]` for `labels[1 or sample, atom]`."""
    cells = labels + size * np.arange(len(q))[:, None]
    return np.bincount(cells.ravel(), q.ravel(), size * len(q)).reshape(len(q), size)


class _OnAtoms(Utility):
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
        alone = generator is None or root.shape[1] <= SWEEPS
        sweeps = (
            random_signs(generator, (SWEEPS, *root.shape), root) if generator and not alone else np.eye(root.shape[1])
        )
        for signs in sweeps:
            yield self._q * self._on_atoms(signs / root - (signs * root).sum(axis=1, keepdims=True))

    def influence(self) -> Array:
        return self._on_atoms(self._log_ratio - self.value[:, None])
