"""Laws that are normal on some axis. With or without limits, a few sums hold all that their readings say."""

import numpy as np
from scipy import special

from oedengine.arrays import Array
from oedengine.expressions.graph import ONE, Node
from oedengine.likelihoods.continuous import Continuous

# No chance counts as less than this, as a logarithm, so that single precision can hold the factors.
_LEAST = -1e12


class Bell(Continuous):
    linear = True

    def _log_density(self, t: Array, z: Array) -> Array:
        return -0.5 * (z * z + np.log(2 * np.pi))

    def _log_cdf(self, t: Array, z: Array) -> Array:
        return special.log_ndtr(z)

    def _pull(self, t: Array, z: Array) -> Array:
        return z

    def _standard(self, t: Array, shape: tuple[int, ...], generator: np.random.Generator) -> Array:
        return generator.standard_normal(shape)

    def _whole_information(self, t: Array) -> dict[tuple[str, str], Array]:
        return {("g", "g"): np.array(1.0), ("scale", "scale"): np.array(2.0)}

    def _centre_information(self) -> Node:
        return ONE

    def _reference(self, t: Array, origin: Array) -> tuple[Array, Array]:
        """The place and the unit from which factors and statistics are measured. Neither depends on the entries."""
        origin = np.clip(origin, *self.limits(t))
        return self.placed(origin), self.typical.scale(t, origin)

    def _relative(self, t: Array, g: Array, origin: Array) -> tuple[Array, Array]:
        centre, unit = self._reference(t, origin)
        mean, sd = np.broadcast_arrays((self.placed(g) - centre) / unit, self.scale(t, g) / unit)
        return mean, np.maximum(sd, 1e-6)

    def factors(self, t: Array, g: Array, origin: Array) -> Array:
        mean, sd = self._relative(t, g, origin)
        terms = [mean / sd**2, -0.5 / sd**2, -0.5 * (mean / sd) ** 2 - np.log(sd)]
        if self.limited:
            terms += [np.maximum(special.log_ndtr(depth), _LEAST) for depth in self._sided(self._depths(t, g))]
            terms.append(np.zeros(1))
        return np.array(np.broadcast_arrays(*terms))

    def _sided(self, pair: tuple[Array, Array]) -> list[Array]:
        return [part for key, part in zip(("lower_limit", "upper_limit"), pair, strict=True) if key in self.nodes]

    def statistics(self, t: Array, g: Array, origin: Array, counts: Array, generator: np.random.Generator) -> Array:
        """The sum of the readings and of their squares; with limits, also how many lay inside and beyond each."""
        mean, sd = self._relative(t, g, origin)
        if not self.limited:
            total = counts * mean + np.sqrt(counts) * sd * generator.standard_normal(mean.shape)
            scatter = 2 * generator.standard_gamma(np.maximum(counts - 1, 0) / 2, mean.shape)
            return np.array([total, total**2 / np.maximum(counts, 1) + sd**2 * scatter])
        lower, upper = self._depths(t, g)
        sums = np.zeros((3 + len(self._sided((lower, upper))), *mean.shape))
        for number in range(int(np.rint(np.max(counts)))):
            z = generator.standard_normal(mean.shape)
            inside = (z >= lower) & (z <= -upper)
            value = np.where(inside, mean + sd * z, 0)
            sums += (number + 0.5 < counts) * np.array([value, value**2, inside, *self._sided((z < lower, z > -upper))])
        return sums
