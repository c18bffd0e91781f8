"""From simulated data to the weights of the atoms, and of groups of atoms that share their quantities."""

from collections.abc import Callable
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from oedengine.arrays import NOTHING, Array
from oedengine.runtime import Tally

FEWEST_MEMBERS = 16
"""With fewer atoms in a typical group, a product for each costs more than sweeping them all with random signs."""
# With fewer atoms, loading the compiled kernel takes longer than it saves.
_WORTH_A_KERNEL = 1024


class Weighed(NamedTuple):
    weights: Array
    """`[sample, atom]`, not normalised; empty unless they were asked for."""
    mass: Array
    """`[sample]`: their sum."""
    divergence: Array
    """`[sample]`: the posterior mean of its own logarithm less the offsets."""


class Weigher:
    """The log-weights are `coefficients @ table`, whose last two rows hold the prior's log-weights and ones."""

    def __init__(
        self,
        table: Array,
        offsets: Array,
        kind: type,
        direct: Callable[[Array], Array] | None = None,
        double: bool = True,
    ) -> None:
        """The product is taken in `kind`, and so is its exponential if `double`. `direct` is as in `Outcomes`."""
        self._direct, self.weights_kind = direct, kind if double else np.float32
        self._atoms, self._kind = len(offsets), kind
        # Subnormal numbers would slow every later product.
        self._bound = 60 if self.weights_kind is np.float32 else 600
        self._compiled = kind is np.float32 and self._atoms >= _WORTH_A_KERNEL
        self._given = table, offsets

    @cached_property
    def _arrays(self) -> tuple[Array, Array]:
        """The table and the offsets, as the product takes them. The kernel is loaded only if one is taken."""
        table, offsets = self._given
        if not self._compiled:
            return table.astype(self._kind), offsets.astype(self.weights_kind)
        from oedengine.methods.ensemble.kernels import tiled

        # The atoms that fill the last tile have no prior weight.
        return tiled(table, np.r_[np.zeros(len(table) - 2), -1e30, 0][:, None]), tiled(offsets[None], 0)

    def weights(self, coefficients: Array) -> tuple[Array, Array]:
        """With their sums, and without the divergence."""
        coefficients = np.ascontiguousarray(coefficients, dtype=self._kind)
        if self._compiled:
            return self._in_kernel(coefficients, True)[:2]
        weights = np.exp(logs := self._logs(coefficients), out=logs)
        return weights, np.vecdot(weights, np.ones(self._atoms, weights.dtype)).astype(float)

    def __call__(self, coefficients: Array, keep: bool) -> Weighed:
        coefficients = np.ascontiguousarray(coefficients, dtype=self._kind)
        weights, mass, total = self._in_kernel(coefficients, keep) if self._compiled else self._in_numpy(coefficients)
        return Weighed(weights if keep else NOTHING, mass, total / mass - np.log(mass))

    def _logs(self, coefficients: Array) -> Array:
        logs = coefficients @ self._arrays[0]
        if self._direct:
            logs += self._direct(coefficients)
        logs = logs.astype(self.weights_kind, copy=False)
        return np.clip(logs, -self._bound, self._bound, out=logs)

    def _in_numpy(self, coefficients: Array) -> tuple[Array, Array, Array]:
        logs, offsets = self._logs(coefficients), self._arrays[1]
        weights = np.exp(logs)
        logs -= offsets
        return weights, np.vecdot(weights, np.ones_like(offsets)).astype(float), np.vecdot(weights, logs)

    def _in_kernel(self, coefficients: Array, keep: bool) -> tuple[Array, Array, Array]:
        from oedengine.methods.ensemble.kernels import weigh

        table, offsets = self._arrays
        (tiles, width), samples = offsets.shape, len(coefficients)
        weights, sums = np.empty((keep * samples * tiles, width), dtype=np.float32), np.empty((samples, 2))
        weigh(coefficients, table, offsets, self._bound, weights, sums)
        return weights.reshape(-1, tiles * width)[:, : self._atoms], sums[:, 0], sums[:, 1]


class Groups:
    def __init__(self, labels: Array, prior: Array, scores: Array, basis: Array) -> None:
        """`labels[atom]` number the groups, whose law is `prior`. The signals are `scores @ basis`."""
        order = np.argsort(labels, kind="stable")
        self._order = None if (np.diff(labels) >= 0).all() else order
        used, self._starts = np.unique(labels[order], return_index=True)
        self._log_prior, self._scores, self._basis = np.log(prior[used]), scores[order], basis

    def score(self, weights: Array, gain: bool) -> Tally:
        """For posteriors `weights[sample, atom]`. The gain is half the variance, between groups, of h's mean."""
        weights = weights if self._order is None else weights.take(self._order, axis=1)
        masses = np.add.reduceat(weights, self._starts, axis=1).astype(float)
        law = masses / masses.sum(axis=1, keepdims=True)
        found = {"value": np.vecdot(law, np.log(np.maximum(law, 1e-300)) - self._log_prior)}
        if gain:
            spans = pairwise([*self._starts.tolist(), None])
            means = np.stack([weights[:, first:last] @ self._scores[first:last] for first, last in spans], axis=1)
            means = means / masses[:, :, None]
            means -= law[:, None] @ means
            covariance = (means.swapaxes(1, 2) * law[:, None]) @ means
            found["gain"] = np.maximum(np.einsum("sct,ct->st", covariance @ self._basis, self._basis), 0) / 2
        return found
