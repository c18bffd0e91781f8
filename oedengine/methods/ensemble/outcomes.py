"""Simulated data, in a form that makes a batch of log-likelihoods one matrix product: coefficients @ table."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from oedengine.arrays import Array
from oedengine.likelihoods.base import Likelihood
from oedengine.methods.ensemble.signals import Signals
from oedengine.model.system import System

STRATIFIED = 3
"""How many of the noise's leading components come from evenly spread uniforms."""
# To draw rare outcomes, so many directions of the noise get this much more of their sd. More directions get less.
_WIDENED, _WIDENING = 3, 0.4


class Outcomes(ABC):
    table: Array
    """`[term, atom]`"""
    direct: Callable[[Array], Array] | None = None
    """From the coefficients, `[sample, atom]`: the rest of the log-likelihood, for laws that are not linear."""

    @abstractmethod
    def coefficients(self, truths: Array, seen: Array | None, uniforms: Array, generator: np.random.Generator) -> Array:
        """`[sample, term]` for data drawn at the atoms `truths`, on each sample's first `seen` times, or on all."""

    def widened(self, truths: Array, data: Array) -> tuple[Array, Array]:
        """Those coefficients under wider noise, if it can give that, and the weights that make up for it."""
        return data, np.ones(len(data))


class Whitened(Outcomes):
    """log ℓ = y·h − ½ n h², for any counts. The data matter only through their few components."""

    def __init__(self, system: System, signals: Signals, times: Array, counts: Array, running: bool) -> None:
        self._scores, self._times, counts = signals.scores, len(times), counts[system.sensors.row_channel].ravel()
        self._active = np.flatnonzero(counts)
        self._counts, self._basis = counts[self._active], signals.basis[:, self._active]
        if running:
            left, right = signals.squares
            self._squares = right[:, self._active]
            self.table = np.concatenate([self._scores.T, left.T])
        else:
            # A few readings see only as many directions among the signals' components.
            self._axes, self._spreads, _ = np.linalg.svd(self._basis * np.sqrt(self._counts), full_matrices=False)
            self._seen = self._scores @ self._axes * self._spreads
            self.table = np.concatenate([self._seen.T, np.vecdot(self._seen, self._seen)[None]])

    def coefficients(self, truths: Array, seen: Array | None, uniforms: Array, generator: np.random.Generator) -> Array:
        if seen is None:
            # Noise is drawn for the components, which stay as the counts move, so common random numbers stay common.
            noise = generator.standard_normal((len(self._axes), len(truths))).T
            noise[:, :STRATIFIED] = special.ndtri(uniforms[:, : len(self._axes)])
            return np.column_stack([self._seen[truths] + noise @ self._axes, np.full(len(truths), -0.5)])
        counts = self._counts * (self._active % self._times < seen[:, None])
        noise = generator.standard_normal(counts.shape[::-1]).T
        data = counts * (self._scores[truths] @ self._basis) + np.sqrt(counts) * noise
        return np.column_stack([data @ self._basis.T, -0.5 * counts @ self._squares.T])

    def widened(self, truths: Array, data: Array) -> tuple[Array, Array]:
        # It moves smoothly with the counts, and leaves alone the directions that tell nothing.
        telling = self._spreads**2 / (1 + self._spreads**2)
        more = _WIDENING * telling * np.sqrt(_WIDENED / max(telling.sum(), _WIDENED))
        noise = data[:, :-1] - self._seen[truths]
        weights = np.exp(np.log1p(more).sum() - np.square(noise) @ (more * (1 + more / 2)))
        return np.column_stack([data[:, :-1] + noise * more, data[:, -1]]), weights


@dataclass(frozen=True)
class _Part:
    """One channel's readings. Signals are `[row, time, atom]`, and `t` and `counts` are `[time, 1]`."""

    law: Likelihood
    used: Array
    t: Array
    g: Array
    origin: Array
    counts: Array

    @property
    def size(self) -> int:
        """How many numbers its readings take, if each time has room for the largest count."""
        return round(self.counts.max()) * self.law.sensor.width * len(self.used)


class Whole(Outcomes):
    """Whole readings, by each sensor's own law.

    The readings of a law that is not linear lead the coefficients, against rows of zeros. After each channel's come
    the counts that were seen, and minus their log-likelihood at the truth.
    """

    def __init__(self, system: System, signals: Signals, times: Array, counts: Array, running: bool) -> None:
        parts, tables, constants, atoms = [], [], [], len(signals.scores)
        for channel, row in zip(system.sensors.channels, counts, strict=True):
            if len(used := np.flatnonzero(row)):
                law, t = channel.likelihood, times[used, None]
                columns = np.arange(channel.rows.start, channel.rows.stop)[:, None] * len(times) + used
                mean = signals.mean[columns, None]
                g, origin = law.unwhiten(t, mean + signals.basis.T[columns] @ signals.scores.T), law.unwhiten(t, mean)
                parts.append(_Part(law, used, t, g, origin, row[used, None]))
        self._linear, self._others = ([part for part in parts if part.law.linear == kind] for kind in (True, False))
        for part in self._others:
            tables += [np.zeros((part.size + len(part.used), atoms)), np.ones((1, atoms))]
        for part in self._linear:
            factors = part.law.factors(part.t, part.g, part.origin)
            tables.append(factors[:-1].reshape(-1, atoms))
            constants.append(factors[-1].sum(axis=0) * part.counts)
        if constants and not running:
            constants = [np.vstack(constants).sum(axis=0)[None]]
        self.table, self.direct = np.concatenate([*tables, *constants]), self._direct if self._others else None

    def coefficients(self, truths: Array, seen: Array | None, uniforms: Array, generator: np.random.Generator) -> Array:
        columns, taken = [], []
        for part in (*self._others, *self._linear):
            law, g = part.law, part.g[:, :, truths]
            counted = np.ones((1, len(truths))) if seen is None else part.used[:, None] < seen
            drawn = law.statistics(part.t, g, part.origin, part.counts, generator)
            if law.linear:
                columns.append((drawn * counted).reshape(-1, len(truths)))
                taken.append(counted)
            else:
                own = law.log_likelihood(part.t, g, part.origin, drawn, part.counts * counted).sum(axis=(0, 1))
                columns += [drawn.reshape(-1, len(truths)), part.counts * counted, -own[None]]
        return np.concatenate([*columns, *(taken[:1] if seen is None else taken)]).T

    def _direct(self, coefficients: Array) -> Array:
        total, rest, samples = np.zeros((len(coefficients), self.table.shape[1])), coefficients.T, len(coefficients)
        for part in self._others:
            drawn, counts, _, rest = np.split(rest, np.cumsum([part.size, len(part.used), 1]))
            drawn = drawn.reshape(-1, part.law.sensor.width, len(part.used), samples, 1)
            for index, t in enumerate(part.t):
                g, origin = part.g[:, index, None], part.origin[:, index, None]
                total += part.law.log_likelihood(t, g, origin, drawn[:, :, index], counts[index, :, None]).sum(axis=0)
        return total
