"""What weighted points say of a posterior, when the truth is one of them.

The truth cannot be told from the other points, so their mean of anything is unbiased. A variance or a divergence is
too small with the truth, and too large without it. While every weight is small, each figure here lies midway, where the
first-order errors cancel. Where the points miss part of a posterior, the truth takes nearly all the weight whenever it
lies there. The figure without it is then the right one, and how often that happens gives the error.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from oedengine.arrays import Array
from oedengine.methods.ensemble.modes.laplace import log_proposal

# The heaviest point outweighs the next by at most so many nats, which leaves the others some digits.
_MOST_LEAD = 18.0
# Of what heavy points add to a variance, about this share is wrong. Each also leaves at most so many nats wrong.
_WRONG_SHARE, _MOST_MISSED = 1 / 3, 1.5


@dataclass(frozen=True)
class Figure:
    """`[sample, ...]`"""

    value: Array
    error: Array


@dataclass(frozen=True)
class Posterior:
    """Arrays are `[sample, branch, point, ...]`, with a branch for each value of the discrete unknowns."""

    log_weights: Array
    log_density: Array
    quantities: Array
    round_mode: Array
    """How much of each point's weight it owes to the law round the mode, whose number of points is fixed."""
    drawn: int
    """That number."""

    @cached_property
    def _relative(self) -> tuple[Array, Array]:
        """The weights, and the logarithm of their unit."""
        unit = np.partition(self.log_weights.reshape(len(self.log_weights), -1), -2, axis=1)[:, -2]
        return np.exp(np.minimum(self.log_weights - unit[:, None, None], _MOST_LEAD)), unit

    @cached_property
    def _q(self) -> Array:
        return self._relative[0] / self._relative[0].sum(axis=(1, 2), keepdims=True)

    @cached_property
    def masses(self) -> Array:
        """`[sample, branch]`"""
        return self._q.sum(axis=2)

    @cached_property
    def _excess(self) -> Array:
        """`[sample, branch]`: the squared weights, beyond what equal ones round the mode would have."""
        return np.vecdot(self._q, self._q) - np.vecdot(self._q, self.round_mode) ** 2 / self.drawn

    @cached_property
    def _heavy(self) -> Array:
        """What leaving each point out takes from the log evidence, beyond the first order."""
        return -np.log1p(-self._q) - self._q

    @cached_property
    def _lost(self) -> Array:
        return (self._q * np.minimum(self._heavy, _MOST_MISSED)).sum(axis=(1, 2))

    def information(self, size: int) -> Figure:
        """About all unknowns, of which `size` are continuous. The prior's −log density is a control variate."""
        mean = (self._q * np.where(self._q > 0, self.log_density, 0)).sum(axis=(1, 2))
        weights, unit = self._relative
        added = self._excess.sum(axis=1) / 2 + (self._q * self._heavy).sum(axis=(1, 2))
        return Figure(mean + size / 2 - unit - np.log(weights.sum(axis=(1, 2))) + added, self._lost)

    def information_on(self, members: Array, chances: Array) -> Figure:
        """About the groups of branches that `members[branch, group]` mark."""
        law = self.masses @ members
        noise = (self._excess @ members * (1 - law) / np.maximum(law, 1e-300)).sum(axis=1) / 2
        return Figure(special.rel_entr(law, chances @ members).sum(axis=1) - noise, self._lost / 2)

    @cached_property
    def _deviations(self) -> tuple[Array, Array]:
        """The weights `[sample, point]`, and the quantities less their means."""
        q = self._q.reshape(len(self._q), -1)
        values = self.quantities.reshape(*q.shape, -1)
        return q, values - q[:, None] @ values

    def variances(self) -> Figure:
        q, deviations = self._deviations
        odds, squares = q / (1 - q), np.square(deviations)
        heavy = ((q * odds**2)[:, None] @ squares)[:, 0]
        return Figure((odds[:, None] @ squares)[:, 0] + heavy, _WRONG_SHARE * heavy)

    def log_determinant(self) -> Figure:
        q, deviations = self._deviations
        size, covariance = deviations.shape[2], (deviations * q[..., None]).mT @ deviations
        sd = np.sqrt(covariance.diagonal(0, 1, 2)) + 1e-150
        values, vectors = np.linalg.eigh(covariance / sd[:, None] / sd[..., None])
        values = np.maximum(values, 1e-14)
        leverage = q * (np.square(deviations / sd[:, None] @ vectors) / values[:, None]).sum(axis=2)
        bias = (leverage**2 / 2 + q * leverage - size * q**2 / 2).sum(axis=1)
        value = np.log(values).sum(axis=1) + 2 * np.log(sd).sum(axis=1) + bias
        return Figure(value, (leverage**3).sum(axis=1) / 2 + size * self._lost)


class Twins:
    """For each posterior and branch, one that is exactly normal, on the same scores.

    Its figures are known, so each method here gives what the scores get wrong. Taking that off leaves a linear model
    no noise.
    """

    def __init__(self, scores: Array, reach: Array, masses: Array, generator: np.random.Generator) -> None:
        """`scores[case, point, axis]`, and `reach[case, axis, quantity]` as in `Laplace`."""
        truths = generator.standard_normal((len(scores), 1, scores.shape[2]))
        scores, drawn = np.concatenate([truths, scores[:, 1:]], axis=1)[:, None], scores.shape[1]
        density = np.vecdot(scores, scores) / -2
        weights = density - log_proposal(scores) - np.log(drawn)
        self._posterior = Posterior(weights, density, scores @ reach[:, None], np.ones(drawn), drawn)
        self._reach, self._masses = reach, masses

    def information(self) -> Array:
        found = self._posterior.information(self._reach.shape[1]).value
        return np.vecdot(self._masses, found.reshape(self._masses.shape))

    def variances(self) -> Array:
        noise = self._posterior.variances().value - np.square(self._reach).sum(axis=1)
        return (self._masses[:, None] @ noise.reshape(*self._masses.shape, -1))[:, 0]

    def log_determinant(self) -> Figure:
        found, triangle = self._posterior.log_determinant(), np.asarray(np.linalg.qr(self._reach, mode="r"))
        pivots = triangle.diagonal(0, 1, 2)
        return Figure(found.value - 2 * np.log(np.abs(pivots) + 1e-150).sum(axis=1), found.error)
