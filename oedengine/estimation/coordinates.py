"""The coordinates in which unknowns are estimated: one for each guess, and then the priors' standard normals.

A step of 1 is a large one in each. A guess moves by factors while it is far from 0, and can still cross it.
"""

from collections.abc import Iterator
from typing import cast

import numpy as np
from scipy import special

from oedengine.arrays import Array
from oedengine.estimation.quadrature import even_normals
from oedengine.model.prior import quantile, slope
from oedengine.model.system import System
from oedengine.problem.distributions import Law, Lognormal, Normal, Samples, Uniform
from oedengine.problem.noise import NOISE_ENTRIES
from oedengine.problem.sections import Guess

# Within this share of its guess from 0, a parameter moves evenly.
_EVEN_SHARE = 0.1
# How far a coordinate may go from its guess. For a guess, that is a factor of 10¹³.
_REACH = 30.0
_START_SPREAD = 1.2


def _sizes(system: System) -> Iterator[str]:
    """The names that stand alone for a variance or a scale, and so must stay above 0."""
    problem = system.problem
    written = [entry for effect in problem.random_effects.values() for entry in (effect.sd, effect.variance)]
    written += [entry for own in problem.sensors.values() for key, entry in own.noise if key in NOISE_ENTRIES]
    nodes = (system.scope.compile(entry) for entry in written if isinstance(entry, str))
    return (node.value for node in nodes if node.operation == "symbol")


def _penalty(guess: Guess) -> tuple[float, float, bool]:
    """A guess's own prior as a normal law: its mean, its precision, and whether that is of the logarithm."""
    law = guess.prior
    if not isinstance(law, Law) or isinstance(law, Uniform):
        return 0.0, 0.0, False
    if isinstance(law, Normal | Lognormal):
        logarithmic = isinstance(law, Lognormal)
        return float(np.log(law.median) if isinstance(law, Lognormal) else law.mean), law.spread**-2, logarithmic
    values = quantile(law, special.ndtri(np.arange(0.5, 4096) / 4096))
    values = np.log(np.maximum(values, 1e-300)) if guess.scale == "log" else values
    return float(values.mean()), 1 / max(float(values.var()), 1e-300), guess.scale == "log"


def _bounds(guess: Guess) -> tuple[float, float]:
    low, high = -np.inf if guess.min is None else guess.min, np.inf if guess.max is None else guess.max
    if isinstance(guess.prior, Uniform):
        return max(low, guess.prior.min), min(high, guess.prior.max)
    return low, high


class Coordinates:
    """Points are `[point, coordinate]`."""

    def __init__(self, system: System, shared: int) -> None:
        """For the first `shared` of the prior's unknowns."""
        prior = system.prior
        self.names, self._laws = prior.names[:shared], list(prior.laws.values())
        self.guessed, self.drawn = np.flatnonzero(prior.flat[:shared]), np.flatnonzero(~prior.flat[:shared])
        """Which unknowns are guesses, and which have priors."""
        self._mixing = prior.mixing[self.drawn][:, prior.mixing[self.drawn].any(axis=0)]
        self.guesses, self.size = len(self.guessed), len(self.guessed) + self._mixing.shape[1]
        self.discrete = any(isinstance(self._laws[row], Samples) for row in self.drawn)
        """Whether a prior is a list of values, along which nothing can climb."""
        written = [cast(Guess, system.problem.parameters[self.names[row]]) for row in self.guessed]
        centres, sizes = prior.medians[self.guessed], set(_sizes(system))
        self._means, self._precisions, logged = np.reshape(list(map(_penalty, written)), (-1, 3)).T
        self._logged = logged > 0
        positive = [
            own.scale == "log" or self.names[row] in sizes for own, row in zip(written, self.guessed, strict=True)
        ]
        self.positive = (np.array(positive, dtype=bool) | self._logged) & (centres > 0)
        self._units = np.where(self.positive, centres, np.where(centres != 0, _EVEN_SHARE * np.abs(centres), 1.0))
        self._bounds = np.reshape(list(map(_bounds, written)), (-1, 2)).T
        normals = np.zeros(self.size - self.guesses)
        self.origin = np.append(self._placed(centres), normals)
        """The guesses, and the priors' medians."""
        self.low = np.maximum(np.append(self._placed(self._bounds[0]), normals - np.inf), self.origin - _REACH)
        self.high = np.minimum(np.append(self._placed(self._bounds[1]), normals + np.inf), self.origin + _REACH)
        self.origin = self.origin.clip(self.low, self.high)

    def _placed(self, values: Array) -> Array:
        with np.errstate(all="ignore"):
            return np.where(
                self.positive, np.log(np.maximum(values, 0) / self._units), np.arcsinh(values / self._units)
            )

    def _guessed(self, points: Array) -> tuple[Array, Array]:
        """The guessed unknowns, and the slope of each in its own coordinate."""
        own = points[:, : self.guesses]
        values = self._units * np.where(self.positive, np.exp(own), np.sinh(own))
        slopes = np.where(self.positive, values, self._units * np.cosh(own))
        for bound in self._bounds:
            values = np.where(np.isclose(values, bound, rtol=1e-13, atol=0), bound, values)
        return values.clip(*self._bounds), slopes

    def values(self, points: Array) -> Array:
        """`[unknown, point]`"""
        values = np.empty((len(self.names), len(points)))
        values[self.guessed] = self._guessed(points)[0].T
        for row, scores in zip(self.drawn, self._mixing @ points[:, self.guesses :].T, strict=True):
            values[row] = quantile(self._laws[row], scores)
        return values

    def slopes(self, points: Array) -> Array:
        """`[point, unknown, coordinate]`"""
        slopes = np.zeros((len(points), len(self.names), self.size))
        slopes[:, self.guessed, np.arange(self.guesses)] = self._guessed(points)[1]
        for row, mixing in zip(self.drawn, self._mixing, strict=True):
            if isinstance(law := self._laws[row], Law) and not isinstance(law, Samples):
                slopes[:, row, self.guesses :] = slope(law, points[:, self.guesses :] @ mixing)[:, None] * mixing
        return np.nan_to_num(slopes, posinf=0, neginf=0)

    def log_prior(self, points: Array) -> tuple[Array, Array, Array]:
        """Up to a constant; with its gradient, and the diagonal of its information."""
        values, slopes = self._guessed(points)
        with np.errstate(all="ignore"):
            values, slopes = np.where(self._logged, [np.log(values), slopes / values], [values, slopes])
        root, normals = np.sqrt(self._precisions), points[:, self.guesses :]
        scores = np.hstack([np.where(root > 0, (values - self._means) * root, 0), normals])
        slopes = np.hstack([np.where(root > 0, slopes * root, 0), np.ones_like(normals)])
        return -np.square(scores).sum(axis=1) / 2, -scores * slopes, np.square(slopes)

    def scattered(self, count: int, generator: np.random.Generator) -> Array:
        """Points from which to start: round the guesses, between bounds where there are two, and across the priors."""
        normals = even_normals(generator, self.size, 2 ** int(np.ceil(np.log2(count))))[:count]
        spreads = np.where(np.arange(self.size) < self.guesses, _START_SPREAD, 1.0)
        points = (self.origin + spreads * normals).clip(self.low, self.high)
        (bounded,) = np.nonzero(np.isfinite(self._bounds).all(axis=0) & (self.high - self.low < _REACH)[: self.guesses])
        points[1::2, bounded] = (self.low + special.ndtr(normals[1::2]) * (self.high - self.low))[:, bounded]
        return points
