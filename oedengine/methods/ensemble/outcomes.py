"""Simulated data, in a form that makes a batch of log-likelihoods one matrix product: coefficients @ table."""

from abc import ABC, abstractmethod

import numpy as np
from scipy import special

from oedengine.arrays import Array
from oedengine.methods.ensemble.signals import Signals
from oedengine.model.system import System

STRATIFIED = 3
"""How many of the noise's leading components come from evenly spread uniforms."""


class Outcomes(ABC):
    table: Array
    """`[term, atom]`"""

    @abstractmethod
    def coefficients(self, truths: Array, seen: Array | None, uniforms: Array, generator: np.random.Generator) -> Array:
        """`[sample, term]` for data drawn at the atoms `truths`, on each sample's first `seen` times, or on all."""


class Whitened(Outcomes):
    """log ℓ = y·h − ½ n h², for any counts. The data matter only through their few components."""

    def __init__(self, system: System, signals: Signals, times: Array, counts: Array, running: bool) -> None:
        self._scores, self._times, counts = signals.scores, len(times), counts[system.sensors.row_channel].ravel()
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


class Whole(Outcomes):
    """Whole readings, by each sensor's own law."""

    def __init__(self, system: System, signals: Signals, times: Array, counts: Array, running: bool) -> None:
        self._parts, tables, constants = [], [], []
        for channel, row in zip(system.sensors.channels, counts, strict=True):
            if len(used := np.flatnonzero(row)):
                law, t = channel.likelihood, times[used, None]
                columns = np.arange(channel.rows.start, channel.rows.stop)[:, None] * len(times) + used
                mean = signals.mean[columns, None]
                g, origin = law.unwhiten(t, mean + signals.basis.T[columns] @ signals.scores.T), law.unwhiten(t, mean)
                factors = law.factors(t, g, origin)
                tables.append(factors[:-1].reshape(-1, g.shape[2]))
                constants.append(factors[-1].sum(axis=0) * row[used, None])
                self._parts.append((law, used, t, g, origin, row[used, None]))
        self.table = np.concatenate([*tables, *(constants if running else [np.vstack(constants).sum(axis=0)[None]])])

    def coefficients(self, truths: Array, seen: Array | None, uniforms: Array, generator: np.random.Generator) -> Array:
        statistics, taken = [], []
        for law, used, t, g, origin, counts in self._parts:
            taken.append(np.ones((1, len(truths))) if seen is None else used[:, None] < seen)
            drawn = law.statistics(t, g[:, :, truths], origin, counts, generator) * taken[-1]
            statistics.append(drawn.reshape(-1, len(truths)))
        return np.concatenate([*statistics, *(taken[:1] if seen is None else taken)]).T
