"""Counts that vary more than Poisson's: with the mean μ and the dispersion k, the variance is μ + μ²/k."""

from typing import ClassVar

import numpy as np
from scipy import special

from oedengine.arrays import Array
from oedengine.expressions.graph import Node
from oedengine.likelihoods.base import Likelihood, Span
from oedengine.likelihoods.poisson import Poisson, draw_counts, floored, log_chance
from oedengine.problem.names import Scope
from oedengine.problem.sections import Sensor, Time

_STEP = 1 / 3  # Of the trapezoid rule in the logarithm, which then has twelve digits.


def _dispersion_information(mean: Array, k: Array) -> Array:
    """About log k: k² (ψ′(k) − E ψ′(k + count)) − k μ / (k + μ).

    The trigamma function is an integral over exp(−s · count), whose mean has a closed form. So no counts are summed.
    """
    total = np.zeros(np.broadcast_shapes(mean.shape, k.shape))
    for place in np.exp(np.arange(-32, 4, _STEP)):
        fall = -np.expm1(-place / k)
        total -= place**2 * np.exp(-place) / fall * np.expm1(-k * np.log1p(mean * fall / k))
    return np.maximum(_STEP * total - k * mean / (k + mean), 0)


class NegativeBinomial(Poisson):
    shapes: ClassVar[dict[str, float]] = {"dispersion": 1e3}

    def __init__(self, sensor: Sensor, scope: Scope, path: str, time: Time) -> None:
        super().__init__(sensor, scope, path, time)
        self._add_written("dispersion")
        self.linear = not self.modelled

    def _spread(self, t: Array, g: Array) -> Array:
        return g + g * g / self.entry("dispersion", t)

    def _spread_node(self, signal: Node) -> Node:
        return signal + signal * signal / self.nodes["dispersion"]

    def information(self, t: Array, g: Array, limited: bool = True) -> dict[tuple[str, str], Array]:
        matrix = super().information(t, g)
        if self.modelled:
            matrix["dispersion", "dispersion"] = _dispersion_information(floored(g), self.entry("dispersion", t))
        return matrix

    def whiten(self, t: Array, g: Array) -> Array:
        width = 2 * np.sqrt(self.entry("dispersion", t))
        return width * np.arcsinh(super().whiten(t, g) / width)

    def unwhiten(self, t: Array, h: Array) -> Array:
        width = 2 * np.sqrt(self.entry("dispersion", t))
        return super().unwhiten(t, width * np.sinh(h / width))

    def _total(self, t: Array, g: Array, counts: Array | float, generator: np.random.Generator) -> Array:
        k = self.entry("dispersion", t)
        return draw_counts(g / k * generator.standard_gamma(counts * k, g.shape), generator)

    def draw(self, t: Array, g: Array, generator: np.random.Generator) -> Array:
        return self._total(t, g, 1, generator)

    def _terms(self, t: Array, g: Array) -> Array:
        k, mean = self.entry("dispersion", t), floored(g)
        return np.array([-np.log1p(k / mean), -k * np.log1p(mean / k)])

    def log_probability(self, t: Array, g: Array, span: Span) -> Array:
        k, count, (slope, rest) = self.entry("dispersion", t), span.low, self._terms(t, g)
        return count * slope + rest - special.betaln(count + 1, k) - np.log(count + k)

    def log_tails(self, t: Array, g: Array, span: Span) -> tuple[Array, Array]:
        k, count, mean = self.entry("dispersion", t), span.low, floored(g)
        above = np.where(count > 0, special.betainc(np.maximum(count, 1), k, mean / (k + mean)), 1)
        return log_chance(special.betainc(k, count + 1, k / (k + mean))), log_chance(above)

    def factors(self, t: Array, g: Array, origin: Array) -> Array:
        return self._terms(t, g) - self._terms(t, origin)

    def statistics(self, t: Array, g: Array, origin: Array, counts: Array, generator: np.random.Generator) -> Array:
        if not self.linear:
            return Likelihood.statistics(self, t, g, origin, counts, generator)
        return self._total(t, g, counts, generator)[None]
