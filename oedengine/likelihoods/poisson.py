"""Poisson counts: the signal is the expected count."""

import numpy as np
from scipy import special

from oedengine.arrays import Array
from oedengine.expressions.graph import Node, apply
from oedengine.likelihoods.base import Span
from oedengine.likelihoods.family import CERTAIN, Family, scaled

RARE = 1e-14
"""An outcome that is expected less often than this never happens."""
SLACK = 1e-5
"""By how much the solver's error may put an expected count below 0."""
# NumPy draws no larger counts. Their relative noise is then below 1e-8.
_LARGEST = 1e17
_WIDEST = 1.5  # The most sd of the logarithm of the mean, among subjects.


def floored(g: Array) -> Array:
    return np.maximum(g, RARE**2)


def log_chance(chance: Array) -> Array:
    return np.log(np.maximum(chance, 1e-300))


def draw_counts(mean: Array, generator: np.random.Generator) -> Array:
    return np.where(mean < _LARGEST, generator.poisson(np.clip(mean, 0, _LARGEST)), mean)


class Poisson(Family):
    discrete = True

    def _spread(self, t: Array, g: Array) -> Array:
        """The variance of a count."""
        return g

    def _spread_node(self, signal: Node) -> Node:
        return signal

    def sd(self, t: Array, g: Array) -> Array:
        return np.sqrt(np.where(g > RARE, self._spread(t, g), CERTAIN))

    def variance(self, signal: Node) -> Node:
        variance = apply("where", apply("<", RARE, signal), self._spread_node(signal), CERTAIN)
        return self._if_possible(variance, apply("<", signal, -SLACK))

    def information(self, t: Array, g: Array, limited: bool = True) -> dict[tuple[str, str], Array]:
        return {("g", "g"): self.sd(t, g) ** -2}

    def unit(self, t: Array, g: Array) -> Array:
        return floored(g)

    def whiten(self, t: Array, g: Array) -> Array:
        # It goes on below 0, so that the solver sees its errors there.
        return 2 * np.copysign(np.sqrt(np.abs(g)), g)

    def unwhiten(self, t: Array, h: Array) -> Array:
        return np.square(np.maximum(h, 0) / 2)

    def shifted(self, g: Array, change: Array) -> tuple[Array, Array]:
        return scaled(g, change)

    def _strayed(self, t: Array, g: Array, spread: Array, score: float) -> tuple[Array, Array]:
        # Beside a mean of almost 0 the logarithm's tangent is steep, and would promise some subjects vast counts.
        return self.shifted(g, score * np.minimum(spread, _WIDEST * floored(g)))

    def undefined(self, t: Array, g: Array) -> tuple[Array, str] | None:
        return g < -SLACK, "is negative, but an expected count cannot be"

    def draw(self, t: Array, g: Array, generator: np.random.Generator) -> Array:
        return draw_counts(g, generator)

    def log_probability(self, t: Array, g: Array, span: Span) -> Array:
        return span.low * np.log(floored(g)) - floored(g) - special.gammaln(span.low + 1)

    def log_tails(self, t: Array, g: Array, span: Span) -> tuple[Array, Array]:
        count, mean = span.low, floored(g)
        return log_chance(special.gammaincc(count + 1, mean)), log_chance(special.gammainc(count, mean))

    def factors(self, t: Array, g: Array, origin: Array) -> Array:
        return np.array([np.log(floored(g) / floored(origin)), origin - g])

    def statistics(self, t: Array, g: Array, origin: Array, counts: Array, generator: np.random.Generator) -> Array:
        return draw_counts(counts * g, generator)[None]
