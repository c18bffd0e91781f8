"""Information about quantities whose values many atoms share, from each group's sums alone."""

from itertools import pairwise

import numpy as np

from oedengine.arrays import Array
from oedengine.runtime import Tally

FEWEST_MEMBERS = 16
"""With fewer atoms in a typical group, a product for each costs more than sweeping them all with random signs."""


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
