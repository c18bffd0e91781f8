"""The D criterion: the log-determinant of the quantities' covariance."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from oedengine.arrays import Array
from oedengine.errors import ProblemError, quote
from oedengine.objectives.atoms import SWEEPS, PairMoments, Utility, centred, deviations, random_signs
from oedengine.objectives.base import Objective, Scaling

# Standardised quantities whose correlation matrix has a smaller eigenvalue than this determine each other.
_SINGULAR = 1e-11
# The share of a pair's covariance that is added to each filter's own, which has no volume if it has collapsed.
_RIDGE = 1e-4


class LogDeterminant(Objective):
    kind, label = "logdet", "Log det of the covariance"
    phrase = "the log determinant of the covariance (the D criterion) of {}"
    forms = ("atoms", "grid", "particles")
    logarithmic = True

    def scale(self, value: float) -> float:
        """Its own size depends on the units, but an error of this much is a factor of e in each variance."""
        return self.weight * len(self.names)

    def sampling_scale(self, value: float) -> float:
        return 3 * self.weight

    def on_covariance(self, covariance: Array, smooth: bool = False) -> tuple[Array, Array]:
        return _log_determinant(covariance)

    def standardise(self, covariances: Array, times: Array) -> Scaling:
        """Whitens the quantities, and refuses those whose covariance is singular."""
        sd = np.sqrt(covariances.diagonal(0, 1, 2))
        scale = np.where(sd > 0, sd, 1)[:, None]
        values, vectors = np.linalg.eigh(covariances / scale / scale.mT)
        for index in np.flatnonzero(values[:, 0] <= _SINGULAR)[:1]:
            known, tied = sd[index] == 0, np.abs(vectors[index, :, 0]) > 0.01
            names = ", ".join(quote(self.names[row]) for row in np.flatnonzero(tied))
            what = quote(self.names[known.argmax()]) if known.any() else f"a combination of {names}"
            early = times[index] < self.span[1]
            remedy = 'give the start some spread, use "final" alone' if early else "leave it out of objective.of"
            message = f"logdet is unbounded, since {what} is known exactly at t = {times[index]:.4g}; {remedy}"
            raise ProblemError.at("objective.kind", f'{message}, or use "variance"')
        return Scaling((vectors / np.sqrt(values)[:, None]).mT / scale, 1.0, np.log(values * sd**2).sum(axis=1))

    def on_atoms(self, q: Array, *quantities: Array) -> Utility:
        return _OnAtoms(q, *quantities)

    def on_grid(self) -> tuple[Any, int]:
        from oedengine.objectives.kernels import log_determinant

        return log_determinant, len(self.names) * (len(self.names) + 3) // 2

    def on_particles(self, pair: PairMoments, features: bool) -> tuple[Array, Array | None]:
        size = pair.deviations.shape[2]
        own = (pair.weighted @ pair.deviations.swapaxes(2, 3)).astype(float)
        pooled = own.mean(axis=1) + pair.apart * pair.apart.swapaxes(1, 2)
        pooled += (_RIDGE / 100 * pooled.trace(0, 1, 2)[:, None, None] / size + 1e-21) * np.eye(size)
        whole, parts = np.linalg.slogdet(pooled)[1], np.linalg.slogdet(own + _RIDGE * pooled[:, None])[1]
        value = 2 * whole - parts.mean(axis=1) + _RIDGE * size
        if not features:
            return value, None
        z = np.linalg.inv(np.linalg.cholesky(pooled))[:, None].astype(np.float32) @ pair.deviations
        first, second = np.triu_indices(size)
        squares = z[:, :, first] * z[:, :, second] * np.where(first == second, 0.5**0.5, 1)[:, None].astype(z.dtype)
        squares -= np.vecdot(squares, pair.weights)[..., None]
        return value, np.concatenate([z, squares], axis=2) * pair.weights


def _log_determinant(covariance: Array) -> tuple[Array, Array]:
    values, vectors = np.linalg.eigh(covariance.astype(float))
    # A law on a single atom has no spread. Refinement reports that.
    values = np.maximum(values, 1e-14)
    return np.log(values).sum(axis=-1), (vectors / np.sqrt(values)[..., None, :]) @ vectors.mT


class _OnAtoms(Utility):
    def __init__(self, q: Array, quantities: Array) -> None:
        self._q, self._deviations = q, deviations(q, quantities)
        self.value, self._whitening = _log_determinant((self._deviations * q[:, None]) @ self._deviations.mT)

    def _whitened(self) -> Array:
        return self._whitening.astype(self._q.dtype) @ self._deviations

    def sources(self, generator: np.random.Generator | None) -> Iterator[Array]:
        z = self._whitened()
        samples, size = z.shape[:2]
        if generator is None or size == 1:
            for first in range(size):
                yield 2**0.5 * self._q * z[:, first]
                yield from (centred(self._q, z[:, first] * z[:, second]) for second in range(size))
            return
        for signs in random_signs(generator, (SWEEPS, samples, size, size + 1), z):
            factors = signs[:, :, :size] @ z + 2**0.5 * signs[:, :, size:]
            yield centred(self._q, np.einsum("sfm,sfm->sm", factors, z))

    def influence(self) -> Array:
        return self._deviations.shape[1] - np.square(self._whitened()).sum(axis=1)
