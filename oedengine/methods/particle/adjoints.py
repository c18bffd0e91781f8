"""The gain from a pair of filters: the covariance of later features with earlier signals, along each line of descent.

The square of one filter's covariance would be too large by its own noise, so the two filters' are multiplied.
Signals are `[row, particle]`, with the particles of all filters in one run. Gains are `[sample, time, row]`.
"""

from abc import ABC, abstractmethod

import numpy as np

from oedengine.arrays import Array

SWEEPS = 8
"""How many adjoints `Backward` carries side by side."""


class Adjoint(ABC):
    """Is told what happens, in order of time."""

    def __init__(self, samples: int, particles: int, times: int, rows: int) -> None:
        self.shape, self.times, self.rows = (samples, 2, particles), times, rows

    @abstractmethod
    def read(self, signals: Array) -> None:
        """The next of the method's times has come."""

    @abstractmethod
    def score(self, sources: Array, weight: float) -> None:
        """A term of the objective, with `sources[sample, 2, feature, particle]`."""

    @abstractmethod
    def descend(self, parents: Array) -> None: ...

    @abstractmethod
    def gain(self) -> Array: ...


class Carried(Adjoint):
    """Each particle carries its ancestors' signals. It needs no random signs, but is quadratic in the times."""

    def __init__(self, samples: int, particles: int, times: int, rows: int) -> None:
        super().__init__(samples, particles, times, rows)
        self._signals = np.empty((samples * 2 * particles, times * rows), dtype=np.float32)
        self._gain, self._filled = np.zeros((samples, times * rows)), 0

    def read(self, signals: Array) -> None:
        self._signals[:, self._filled : self._filled + self.rows] = signals.T
        self._filled += self.rows

    def score(self, sources: Array, weight: float) -> None:
        covariances = sources @ self._signals.reshape(*self.shape, -1)[..., : self._filled]
        self._gain[:, : self._filled] += weight * (covariances[:, 0] * covariances[:, 1]).sum(axis=1, dtype=float)

    def descend(self, parents: Array) -> None:
        (moved,) = np.nonzero(parents != np.arange(len(parents)))
        self._signals[moved, : self._filled] = self._signals[parents[moved], : self._filled]

    def gain(self) -> Array:
        return self._gain.reshape(-1, self.times, self.rows)


class Backward(Adjoint):
    """Records the run, and sweeps it backward with random signs that both filters share."""

    def __init__(self, samples: int, particles: int, times: int, rows: int, generator: np.random.Generator) -> None:
        super().__init__(samples, particles, times, rows)
        self._generator, self._features = generator, 0
        self._events: list[tuple[str, Array]] = []

    def read(self, signals: Array) -> None:
        self._events.append(("read", signals.astype(np.float32).reshape(-1, *self.shape).transpose(1, 2, 3, 0)))

    def score(self, sources: Array, weight: float) -> None:
        # Neighbouring features are the most alike, so they go to different sweeps.
        features = np.arange(sources.shape[2])
        signs = np.zeros((len(sources), 1, SWEEPS, len(features)), dtype=np.float32)
        drawn = self._generator.choice([-1, 1], (len(sources), len(features)))
        signs[:, 0, (self._features + features) % SWEEPS, features] = weight**0.5 * drawn
        self._features += len(features)
        self._events.append(("score", signs @ sources))

    def descend(self, parents: Array) -> None:
        self._events.append(("descend", parents))

    def gain(self) -> Array:
        adjoint, gains = np.zeros((*self.shape[:2], SWEEPS, self.shape[2]), dtype=np.float32), []
        for event, values in reversed(self._events):
            if event == "score":
                adjoint += values
            elif event == "descend":
                for sampler in range(SWEEPS):
                    adjoint[:, :, sampler] = to_parents(adjoint[:, :, sampler], values)
            else:
                covariances = adjoint @ values
                gains.append((covariances[:, 0] * covariances[:, 1]).sum(axis=1, dtype=float))
        return np.stack(gains[::-1], axis=1)

    def lineages(self, weights: Array) -> Array:
        """`[time]`: how many equally weighted ancestors a typical filter's last particles have."""
        counts = []
        for event, values in reversed(self._events):
            if event == "descend":
                weights = to_parents(weights, values)
            elif event == "read":
                counts.append(np.median(1 / np.vecdot(weights, weights)))
        return np.array(counts[::-1])


def to_parents(values: Array, parents: Array) -> Array:
    """Each parent's sum over its children."""
    return np.bincount(parents, values.ravel(), len(parents)).reshape(values.shape)
