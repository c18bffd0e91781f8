"""One design's readings: what any points of the prior predict for them, and how well that fits simulated data."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from oedengine.arrays import NOTHING, Array
from oedengine.likelihoods.base import Likelihood
from oedengine.methods.ensemble.posterior import FURTHEST
from oedengine.methods.ensemble.solved import Solved
from oedengine.study import Study


@dataclass(frozen=True)
class _Part:
    """One channel's readings. `t` and `counts` are `[time, 1, 1]`."""

    law: Likelihood
    rows: slice
    places: Array | slice
    t: Array
    counts: Array


@dataclass(frozen=True)
class Predicted:
    parts: list[_Part]
    signals: list[Array]
    """`[row, time, case, point]` for each part. NaN where the model fails."""
    quantities: Array
    """`[case, point, quantity]`"""

    @cached_property
    def whitened(self) -> Array:
        """`[case, point, column]`, on the scale where each column's noise is N(0, 1)."""
        pairs = zip(self.parts, self.signals, strict=True)
        columns = [(part.law.whiten(part.t, g) * np.sqrt(part.counts)).reshape(-1, *g.shape[2:]) for part, g in pairs]
        return np.moveaxis(np.concatenate(columns) if len(columns) > 1 else columns[0], 0, -1)


class Experiment:
    def __init__(self, study: Study, times: Array, counts: Array, rotation: Array) -> None:
        """`rotation` turns the coordinates of its points into the prior's."""
        self._study, self._rotation, system = study, rotation, study.system
        self._times = self._read_times = times[counts.any(axis=0)]
        self._parts = []
        for channel, row in zip(system.sensors.channels, counts[:, counts.any(axis=0)], strict=True):
            if len(used := np.flatnonzero(row)):
                places = slice(len(row)) if len(used) == len(row) else used
                t, own = self._times[used, None, None], row[used, None, None]
                self._parts.append(_Part(channel.likelihood, channel.rows, places, t, own))
        if self._times[-1] < system.end and not study.objective.quantities.symbols.isdisjoint(system.states):
            self._times = np.append(self._times, system.end)
        self.numbers = len(self._times) * len(system.variables)
        """That a point's path takes."""

    def __call__(self, points: Array) -> Predicted:
        """For `points[case, point, coordinate]`."""
        study, system, shape = self._study, self._study.system, points.shape[:2]
        study.runtime.check()
        z = self._rotation @ points.reshape(-1, points.shape[2]).T
        paths, works = study.ode.glimpse(z.clip(-FURTHEST, FURTHEST), self._times)
        g = paths.per_row(system, lambda side: system.sensors.signal(side.times[:, None], side.x))
        quantities = study.objective.quantities(system.end, paths.x[:, -1])
        works = (works & np.isfinite(quantities).all(axis=0)).reshape(shape)
        signals, works = self._by_part(g, works)
        return Predicted(self._parts, signals, np.where(works[..., None], quantities.T.reshape(*shape, -1), np.nan))

    def whitened(self, solved: Solved, draws: Array) -> Array:
        """`[draw, column]`, as in `Predicted`."""
        self._study.runtime.check()
        signals, _ = self._by_part(solved.signals(draws, self._read_times), np.ones((1, len(draws)), dtype=bool))
        return Predicted(self._parts, signals, NOTHING).whitened[0]

    def _by_part(self, g: Array, works: Array) -> tuple[list[Array], Array]:
        """The signals that are read, and which of the points in `works[case, point]` have them all."""
        signals = [g[part.rows, part.places].reshape(-1, len(part.t), *works.shape) for part in self._parts]
        for part, own in zip(self._parts, signals, strict=True):
            works &= np.isfinite(own.sum(axis=(0, 1)))
            if undefined := part.law.undefined(part.t, own):
                works &= ~undefined[0].any(axis=(0, 1))
        if not works.all():
            signals = [np.where(works, own, np.nan) for own in signals]
        return signals, works


class Data:
    """Simulated readings of each truth: whole ones by their own law if `exact`, or else normal on the scale of h."""

    def __init__(self, truths: Predicted, exact: bool, generator: np.random.Generator) -> None:
        self.truths, self._statistics = truths, list[Array]()
        if exact:
            pairs = zip(truths.parts, truths.signals, strict=True)
            self._statistics = [part.law.statistics(part.t, g, g, part.counts, generator) for part, g in pairs]
        else:
            h = np.moveaxis(truths.whitened, -1, 0)
            self._whitened = np.moveaxis(h + generator.standard_normal(h.shape), 0, -1)

    def log_likelihood(self, predicted: Predicted, outcomes: Array) -> Array:
        """`[case, point]`, for the truths that `outcomes[case]` name. −∞ where the model fails."""
        if self._statistics:
            every = zip(predicted.parts, predicted.signals, self.truths.signals, self._statistics, strict=True)
            total = sum(
                part.law.log_likelihood(part.t, g, origin[:, :, outcomes], drawn[..., outcomes, :], part.counts).sum(
                    axis=(0, 1)
                )
                for part, g, origin, drawn in every
            )
        else:
            misfits = predicted.whitened - self._whitened[outcomes]
            total = np.einsum("cpn,cpn->cp", misfits, misfits) / -2
        return np.where(np.isfinite(total), total, -np.inf)
