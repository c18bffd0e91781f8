"""A plain Kalman filter for dX = L X dt + noise, with a stable L."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import linalg


class Reading(NamedTuple):
    time: float
    row: np.ndarray
    variance: float
    value: float = 0.0


@dataclass
class LinearSystem:
    drift: np.ndarray
    diffusion: np.ndarray
    """A covariance per unit of time."""
    mean: np.ndarray
    covariance: np.ndarray

    def __post_init__(self) -> None:
        self._stationary = linalg.solve_continuous_lyapunov(self.drift, -self.diffusion)
        self._rates, self._modes = np.linalg.eig(self.drift)
        self._inverse = np.linalg.inv(self._modes)

    def advance(self, mean: np.ndarray, covariance: np.ndarray, span: float) -> tuple[np.ndarray, np.ndarray]:
        step = ((self._modes * np.exp(self._rates * span)) @ self._inverse).real
        return step @ mean, self._stationary + step @ (covariance - self._stationary) @ step.T

    def filter(self, readings: Sequence[Reading], end: float) -> tuple[np.ndarray, np.ndarray]:
        """The mean and covariance at `end`, given the readings up to then."""
        mean, covariance, now = self.mean, self.covariance, 0.0
        for time, row, variance, value in sorted(readings, key=lambda reading: reading.time):
            if time > end:
                break
            mean, covariance = self.advance(mean, covariance, time - now)
            gain = covariance @ row / (row @ covariance @ row + variance)
            keep = np.eye(len(row)) - np.outer(gain, row)
            mean = mean + gain * (value - row @ mean)
            covariance, now = keep @ covariance @ keep.T + variance * np.outer(gain, gain), time
        return self.advance(mean, covariance, end - now)

    def utility(self, kind: str, of: Sequence[int], readings: Sequence[Reading], time: float) -> float:
        block = np.ix_(of, of)
        after = self.filter(readings, time)[1][block]
        if kind == "variance":
            return float(np.trace(after))
        if kind == "eigenvalue":
            return float(np.linalg.eigvalsh(after)[-1])
        logdet = np.linalg.slogdet(after)[1]
        return logdet if kind == "logdet" else 0.5 * (np.linalg.slogdet(self.filter([], time)[1][block])[1] - logdet)

    def running(self, kind: str, of: Sequence[int], readings: Sequence[Reading], end: float, order: int) -> float:
        """The utility's integral, by Gauss rules on panels that shrink towards each reading."""
        points, weights = np.polynomial.legendre.leggauss(order)
        total = 0.0
        for start, stop in pairwise(sorted({0.0, end, *(reading.time for reading in readings)})):
            shortest = min(0.01 / np.abs(self._rates).max(), (stop - start) / 100)
            for low, high in pairwise([0, *np.geomspace(shortest, stop - start, 12)]):
                times = start + low + (high - low) * (points + 1) / 2
                total += (high - low) / 2 * weights @ [self.utility(kind, of, readings, time) for time in times]
        return total
