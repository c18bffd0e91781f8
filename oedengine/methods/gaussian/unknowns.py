"""Fixed draws of the unknowns, and the coordinates in which data move them."""

import math

import numpy as np
from scipy import special

from oedengine.arrays import Array
from oedengine.methods.gaussian.algebra import norms, positive
from oedengine.methods.gaussian.beliefs import SCORES
from oedengine.model.prior import quantile, slope
from oedengine.problem.distributions import Law, Samples
from oedengine.results import Marginal
from oedengine.study import Study


def normal_points(study: Study, dimension: int, count: int) -> Array:
    """`[dimension, count]`, spread evenly over N(0, I). Each count has its own scramble; one point is the centre."""
    if count == 1 or dimension <= 1:
        return np.tile(special.ndtri((np.arange(count) + 0.5) / count), (dimension, 1))
    from scipy.stats import qmc

    sequence = qmc.Sobol(dimension, rng=np.random.default_rng([study.problem.solver.seed, count]))
    uniforms = sequence.random_base2(math.ceil(math.log2(count)))[:count]
    return special.ndtri(np.clip(uniforms.T, 1e-9, 1 - 1e-9))


class Unknowns:
    """Each unknown is a smooth function of its score, and the scores are `mixing @ u` with u ~ N(0, I).

    A `free` one has no distribution: it is its guess plus a multiple of its score.
    """

    def __init__(self, study: Study, spread_guesses: bool) -> None:
        """With `spread_guesses`, a guess that is a distribution keeps it, to say where the draws lie."""
        prior, origin = study.system.prior, np.zeros((study.system.prior.dimension, 1))
        self._study, self._laws = study, list(prior.laws.values())
        tangents = prior.tangents(origin)[:, :, 0]
        self._sizes, self._centres = norms(tangents), prior.draw(origin)[:, 0]
        self.mixing = tangents / positive(self._sizes)[:, None]
        self.free = prior.flat & np.array([not (spread_guesses and isinstance(law, Law)) for law in self._laws], bool)

    def at(self, scores: Array) -> tuple[Array, Array]:
        """Values and their slopes for the first unknowns' `scores[unknown, draw]`."""
        values, sensitivities = np.empty((2, *scores.shape))
        for row, (law, score) in enumerate(zip(self._laws, scores, strict=False)):
            if self.free[row] or not isinstance(law, Law):
                values[row], sensitivities[row] = self._centres[row] + self._sizes[row] * score, self._sizes[row]
            elif isinstance(law, Samples):
                sensitivities[row] = slope(law, score)
                values[row] = np.clip(
                    np.mean(law.values) + sensitivities[row] * score, min(law.values), max(law.values)
                )
            else:
                with np.errstate(over="ignore"):
                    values[row], sensitivities[row] = quantile(law, score), slope(law, score)
        return values, sensitivities

    def begin(self, u: Array) -> tuple[Array, Array]:
        """The variables at the start and their tangents, for `u[coordinate, draw]`."""
        initial, start = self._study.system.initial, self._study.system.start
        values, sensitivities = self.at(self.mixing @ u)
        tangents = np.einsum("vim,ic->vcm", initial.jacobian.finite(start, values) * sensitivities, self.mixing)
        return initial.finite(start, values), tangents

    def marginals(self, means: Array, sds: Array) -> dict[str, Marginal]:
        """Of the parameters that have smooth priors, given normal laws of their scores."""
        found = {}
        for row, name in enumerate(self._study.system.parameters):
            law, mean, sd = self._laws[row], means[row], sds[row]
            if isinstance(law, Law) and not (isinstance(law, Samples) or self._study.system.prior.flat[row]):
                scores = np.union1d(SCORES, mean + sd * SCORES)
                x, first = np.unique(quantile(law, scores), return_index=True)
                scores, stretch = scores[first], slope(law, scores[first]) * math.sqrt(2 * math.pi)
                prior, posterior = np.exp(-0.5 * scores**2), np.exp(-0.5 * ((scores - mean) / sd) ** 2) / sd
                prior, posterior = (
                    list(part / np.where(stretch > 1e-300, stretch, np.inf)) for part in (prior, posterior)
                )
                found[name] = Marginal(x=list(x), prior=prior, posterior=posterior)
        return found
