"""Simulated data, in a form that makes a batch of log-likelihoods one matrix product: coefficients @ table."""

from abc import ABC, abstractmethod

import numpy as np
from scipy import special

from oedengine.arrays import Array
from oedengine.methods.ensemble.signals import Signals
from oedengine.study import Study

STRATIFIED = 3
"""How many of the noise's leading components come from evenly spread uniforms."""


class Likelihood(ABC):
    table: Array
    """`[term, atom]`"""

    @abstractmethod
    def coefficients(self, truths: Array, seen: Array | None, uniforms: Array, generator: np.random.Generator) -> Array:
        """`[sample, term]` for data drawn at the atoms `truths`, on each sample's first `seen` times, or on all."""


class Stabilised(Likelihood):
    """log ℓ = y·h − ½ n h², for any counts. The data matter only through their few components."""

    def __init__(self, signals: Signals, counts: Array, running: bool) -> None:
        self._scores, self._times = signals.scores, signals.shape[1]
        self._active = np.flatnonzero(counts)
        self._counts, self._basis = counts[self._active], signals.basis[:, self._active]
        self._gram = (self._basis * self._counts) @ self._basis.T
        if running:
            left, right = signals.squares
            self._squares = right[:, self._active]
            self.table = np.concatenate([self._scores.T, left.T])
        else:
            values, vectors = np.linalg.eigh(self._gram)
            # The symmetric root moves smoothly with the counts, which keeps common random numbers common.
            self._root = (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T
            self.table = np.concatenate([self._scores.T, np.vecdot(self._scores @ self._gram, self._scores)[None]])

    def coefficients(self, truths: Array, seen: Array | None, uniforms: Array, generator: np.random.Generator) -> Array:
        if seen is None:
            noise = generator.standard_normal((len(self._gram), len(truths))).T
            noise[:, :STRATIFIED] = special.ndtri(uniforms[:, : len(self._gram)])
            return np.column_stack([self._scores[truths] @ self._gram + noise @ self._root, np.full(len(truths), -0.5)])
        counts = self._counts * (self._active % self._times < seen[:, None])
        noise = generator.standard_normal(counts.shape[::-1]).T
        data = counts * (self._scores[truths] @ self._basis) + np.sqrt(counts) * noise
        return np.column_stack([data @ self._basis.T, -0.5 * counts @ self._squares.T])


class Exact(Likelihood):
    """Whole readings whose noise grows with the signal, so that their scatter tells something too."""

    def __init__(self, study: Study, signals: Signals, times: Array, counts: Array, running: bool) -> None:
        active = np.flatnonzero(counts)
        self._time, self._counts, self._running = active % len(times), counts[active], running
        fixed, relative = (part.ravel()[active, None] for part in study.system.sensors.noise(times))
        # The last column is the mean signal, which serves as the origin and the unit.
        centred = np.pad(signals.basis[:, active].T @ signals.scores.T, ((0, 0), (0, 1)))
        growing = relative > 0
        with np.errstate(all="ignore"):
            # The signal in units of the fixed sd, or of its typical size if there is none.
            rising = np.exp(relative * (centred + (fixed > 0) * signals.mean[active, None]))
            falling = (fixed > 0) / rising
            g = np.where(growing, (rising - falling) / relative, centred)
        sd = np.where(growing, rising + falling, 1)
        self._g, self._sd = (g[:, :-1] - g[:, -1:]) / sd[:, -1:], sd[:, :-1] / sd[:, -1:]
        precision = self._sd**-2
        constants = -(0.5 * self._g**2 * precision + np.log(self._sd))
        constants = constants if running else (self._counts @ constants)[None]
        self.table = np.concatenate([self._g * precision, -0.5 * precision, constants])

    def coefficients(self, truths: Array, seen: Array | None, uniforms: Array, generator: np.random.Generator) -> Array:
        g, sd, counts = self._g[:, truths], self._sd[:, truths], self._counts[:, None]
        total = counts * g + np.sqrt(counts) * sd * generator.standard_normal(g.shape)
        squares = total**2 / counts + sd**2 * 2 * generator.standard_gamma((counts - 1) / 2, g.shape)
        if seen is None:
            return np.concatenate([total, squares, np.ones((1, len(truths)))]).T
        taken = self._time[:, None] < seen
        return np.concatenate([total * taken, squares * taken, counts * taken]).T
