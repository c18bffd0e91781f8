"""Exact Bayesian values, from the density of the outcomes: signals of prior points, binned and blurred by the noise."""

import itertools
import math
from dataclasses import dataclass

import numpy as np
from scipy import sparse, special

from audit.oracles import Unfit

# How far the blur reaches, in standard deviations of the noise.
REACH = 6
MOST_CELLS = 600_000
# A direction in which the signals vary by less than this, in units of the noise, holds under 5e-5 nats.
FAINT = 0.01


@dataclass(frozen=True)
class Noise:
    """A reading has the variance sd² + (relative × signal)²."""

    sd: float
    relative: float = 0.0

    @property
    def cell(self) -> float:
        """Sums of a normal density at this spacing are exact. Relative noise is skewed, and needs finer cells."""
        return 0.3 if self.relative else 0.6

    @property
    def margin(self) -> int:
        return round(REACH / self.cell)

    def variance(self, signal: np.ndarray) -> np.ndarray:
        return self.sd**2 + (self.relative * signal) ** 2

    def level(self, signal: np.ndarray) -> np.ndarray:
        """The signal on a scale where the noise is about 1 everywhere."""
        return np.arcsinh(self.relative * signal / self.sd) / self.relative if self.relative else signal / self.sd

    def signal(self, level: np.ndarray) -> np.ndarray:
        return np.sinh(self.relative * level) * self.sd / self.relative if self.relative else level * self.sd

    def likelihood(self, signals: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Of a row of values under each row of signals, up to a factor."""
        variance = self.variance(signals)
        logs = -0.5 * ((signals - values) ** 2 / variance + np.log(variance)).sum(axis=1)
        return np.exp(logs - logs.max())


class Outcomes:
    """The joint law of weighted points and their readings. `signals` has a column for each reading."""

    def __init__(self, signals: np.ndarray, weights: np.ndarray, noise: Noise) -> None:
        self._cell = noise.cell
        kept = weights > 1e-9 * weights.mean()
        self._kept, self._weights = kept, weights[kept] / weights[kept].sum()
        levels = noise.level(signals[kept])
        if not np.isfinite(levels).all():
            raise Unfit
        if not noise.relative:
            levels = self._principal(levels)
        lows = levels.min(axis=0) - (noise.margin + 2) * noise.cell
        places = (levels - lows) / noise.cell
        self._shape = tuple(int(top) + noise.margin + 3 for top in places.max(axis=0))
        if math.prod(self._shape) > MOST_CELLS:
            raise Unfit
        self._binning = _binning(places, self._shape)
        self._blurs = [_blur(low, size, noise) for low, size in zip(lows, self._shape, strict=True)]
        self._chances = self._spread(self._weights)

    def _principal(self, levels: np.ndarray) -> np.ndarray:
        """Noise of equal size is the same in every direction, so only those in which the signals vary matter."""
        centred = levels - self._weights @ levels
        variances, directions = np.linalg.eigh((centred.T * self._weights) @ centred)
        return centred @ directions[:, -max(1, int((variances > FAINT**2).sum())) :]

    def _spread(self, masses: np.ndarray) -> np.ndarray:
        grid = self._binning @ masses
        for blur in self._blurs:
            grid = (blur @ grid.reshape(blur.shape[1], -1)).T
        return grid.ravel()

    def information(self) -> float:
        """About everything that the signals depend on: the outcomes' entropy, less that of the noise."""
        noise = len(self._shape) * (0.5 * math.log(2 * math.pi * math.e) - math.log(self._cell))
        return float(special.entr(self._chances).sum()) - noise + self._skew()

    def _skew(self) -> float:
        """Relative noise is not quite normal on its level scale. This corrects its entropy."""
        masses = (self._binning @ self._weights).reshape(self._shape)
        total = 0.0
        for axis, blur in enumerate(self._blurs):
            entropies = np.bincount(blur.tocoo().col, special.entr(blur.tocoo().data))
            normal = 0.5 * math.log(2 * math.pi * math.e * (1 - self._cell**2 / 4)) - math.log(self._cell)
            total += np.moveaxis(masses, axis, 0).reshape(len(entropies), -1).sum(axis=1) @ (normal - entropies)
        return float(total)

    def covariances(self, quantities: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The chance of each outcome, and the posterior covariance after it. `quantities` has a column for each."""
        centred = quantities[self._kept] - self._weights @ quantities[self._kept]
        seen = self._chances > 1e-12
        chances = self._chances[seen]
        means = [self._spread(self._weights * column)[seen] / chances for column in centred.T]
        found = np.empty((len(chances), len(means), len(means)))
        for i, j in itertools.combinations_with_replacement(range(len(means)), 2):
            product = self._spread(self._weights * centred[:, i] * centred[:, j])[seen] / chances
            found[:, i, j] = found[:, j, i] = product - means[i] * means[j]
        return chances, found

    def summary(self, quantities: np.ndarray) -> tuple[np.ndarray, float]:
        """Each quantity's expected posterior variance, and the expected log determinant."""
        chances, covariances = self.covariances(quantities)
        variances = chances @ np.diagonal(covariances, axis1=1, axis2=2)
        # Outcomes far out in the tails rest on a point or two, and have next to no covariance.
        floor = np.diag(1e-8 * variances + 1e-300)
        return variances, float(chances @ np.linalg.slogdet(covariances + floor)[1])


def _binning(places: np.ndarray, shape: tuple[int, ...]) -> sparse.csc_array:
    """Shares each point among cells by a quadratic spline, which adds a variance of exactly a quarter of a cell²."""
    count = len(places)
    cells, shares = np.zeros((count, 1), np.int32), np.ones((count, 1))
    for place, size in zip(places.T, shape, strict=True):
        nearest = np.rint(place).astype(np.int32)
        off = place - nearest
        spline = np.stack([0.5 * (0.5 - off) ** 2, 0.75 - off**2, 0.5 * (0.5 + off) ** 2], axis=1)
        beside = nearest[:, None] + np.arange(-1, 2, dtype=np.int32)
        cells = (cells[:, :, None] * size + beside[:, None, :]).reshape(count, -1)
        shares = (shares[:, :, None] * spline[:, None, :]).reshape(count, -1)
    starts = np.arange(count + 1, dtype=np.int32) * cells.shape[1]
    return sparse.csc_array((shares.ravel(), cells.ravel(), starts), shape=(math.prod(shape), count))


def _blur(low: float, size: int, noise: Noise) -> sparse.csr_array:
    """The chance of an outcome in each cell, given a signal in each. It leaves out what the binning has added."""
    offsets = np.arange(-noise.margin, noise.margin + 1)
    source = np.arange(size)[:, None]
    signal, outcome = noise.signal(low + noise.cell * source), noise.signal(low + noise.cell * (source + offsets))
    distance = (outcome - signal) ** 2 / (noise.variance(signal) * (1 - noise.cell**2 / 4))
    chances = np.exp(-0.5 * distance) * np.sqrt(noise.variance(outcome))
    chances /= chances.sum(axis=1, keepdims=True)
    rows, columns = np.broadcast_arrays(np.clip(source + offsets, 0, size - 1), source)
    return sparse.csr_array((chances.ravel(), (rows.ravel(), columns.ravel())), shape=(size, size))
