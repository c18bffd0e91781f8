"""The likelihood of each subject's readings, given the shared unknowns and all that is the subject's own.

Those together are the *sources*: the prior's unknowns, and then the random effects. Arrays end in `[subject, node]`,
where a node is one value of a subject's sources.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from enum import IntEnum
from functools import cache
from typing import NamedTuple

import numpy as np

from oedengine.arrays import Array
from oedengine.estimation.cohorts import Cohort, Series
from oedengine.expressions.function import Function
from oedengine.expressions.graph import ZERO
from oedengine.likelihoods.base import Likelihood, Span
from oedengine.model.ode import OdeSolver
from oedengine.model.paths import Paths
from oedengine.model.track import unpack

TOLERANCE = 1e-8
"""Of the solver. A climb ends on differences of about this size, so the readings' own needs would not do."""
# Subjects are solved in blocks of about this many numbers, which stay in the cache.
_BLOCK = 2**20
# Fewer draws than this leave lanes of the solver idle.
_LANES = 16


class Need(IntEnum):
    """Each includes those before it."""

    VALUE = 0
    SCORE = 1
    CURVATURE = 2
    """Which knows what lay beyond a limit."""
    FISHER = 3
    """The same, as expected before the readings."""


class Terms(NamedTuple):
    log: Array
    """`[subject, node]`; −∞ where the model has no value."""
    score: Array
    """`[subject, node, source]`"""
    information: Array
    """`[subject, node, source, source]`"""


@dataclass(frozen=True)
class Shown:
    """What one series would show. Arrays end in `[slot, subject, node]`."""

    law: Likelihood
    t: Array
    g: Array
    possible: Array
    """Whether the reading has a law."""
    values: Array
    """g, and then the law's entries."""
    x: Array
    tangents: Array | None
    """`[state, source that moves one, ...]`, for the states in x."""


class _Channel:
    """A channel's signal and its law's entries, in the few variables that they use."""

    def __init__(self, ode: OdeSolver, index: int) -> None:
        system = ode.system
        own = system.sensors.channels[index]
        self.law, self.width, self.early = own.likelihood, own.sensor.width, own.sensor.before_inputs
        signals = [system.sensors.signal.entries.get(row, ZERO) for row in range(own.rows.start, own.rows.stop)]
        entries = [self.law.entries(signal) for signal in signals]
        self.shapes = [name for name in self.law.shapes if name in entries[0]]
        self.entries = [*self.shapes, *(name for name in entries[0] if name not in self.shapes)]
        nodes = [*signals, *(found[name] for name in self.entries for found in entries)]
        used = frozenset[str]().union(*(node.symbols for node in nodes))
        self.variables = np.flatnonzero([name in used for name in system.variables])
        self.states = self.variables[self.variables < len(system.states)]
        names = [system.variables[row] for row in self.variables]
        self.function = Function.of(nodes, names, [own.path] * len(nodes))
        moving = self.width * (1 + len(self.shapes))
        self.slopes = Function.of(nodes[:moving], names, [own.path] * moving).jacobian


class Reader:
    """For a system without process noise."""

    def __init__(self, ode: OdeSolver, units: Array) -> None:
        """`units[source]` are typical sizes, by which the solver judges the sensitivities."""
        self.ode, self.system, self.units = ode, ode.system, units
        system, count = ode.system, len(units)
        names = system.initial_under.variables[:count]
        starts = (system.initial_under.row_symbols(int(row)) for row in np.flatnonzero(ode.driving))
        used = frozenset[str]().union(*starts)
        self._moving = np.flatnonzero([name in used for name in names])
        origins = (system.origins.get(name, name) for name in system.variables)
        self._source = np.array([names.index(name) if name in names else -1 for name in origins], dtype=int)
        """`[variable]`: the source that a constant one equals."""
        self._channel = cache(lambda index: _Channel(ode, index))

    def _solve(self, x: Array, tangents: Array | None, times: Array) -> Paths:
        if times.ndim == 1 or not self.system.moves:
            return self.ode.solve(x, times if times.ndim == 1 else times[:, 0], tangents, TOLERANCE, strict=False)
        track = self.ode.follow(x, tangents, TOLERANCE, stop=float(times.max()), strict=False)
        if track.solution is None:
            parts = np.array_split(np.arange(x.shape[1]), 2)
            halves = [
                self._solve(x[:, own], None if tangents is None else tangents[..., own], times[:, own]) for own in parts
            ]
            return _joined(*halves)
        before = bool(self.system.sensors.before_inputs.any())
        return unpack(times, track.solution.at(times, before), track.notices)

    def _paths(
        self, cohort: Cohort, subjects: Array, sources: Array, slopes: bool
    ) -> tuple[Array, Paths | None, Array]:
        """x at the start, the paths if there are states, and which draws have a start."""
        system, nodes = self.system, sources.shape[2]
        flat = with_settings(cohort, subjects, sources)
        x = system.initial_under(system.start, flat)
        sound = np.asarray(np.isfinite(x).all(axis=0))
        if system.inputs:
            sound &= ~system.inputs.impossible(x)
        if not system.states or not sound.any():
            return x, None, sound
        tangents = None
        if slopes and len(self._moving):
            tangents = system.initial_under.jacobian(system.start, flat)[:, self._moving]
            tangents = np.nan_to_num(tangents, posinf=0, neginf=0) * self.units[self._moving, None]
        if not sound.all():
            stand_in = np.where(sound, np.arange(len(sound)), sound.argmax())
            x, tangents = x[:, stand_in], None if tangents is None else tangents[..., stand_in]
        times = cohort.timetable[0]
        times = times if times.ndim == 1 else np.repeat(times[:, subjects], nodes, axis=1)
        return x, self._solve(x, tangents, times), sound

    def show(self, cohort: Cohort, subjects: Array, sources: Array, slopes: bool = False) -> Iterator[Shown]:
        """For each series in turn, at `sources[source, subject, node]`."""
        self.ode.runtime.check()
        batch, (start, paths, sound) = sources.shape[1:], self._paths(cohort, subjects, sources, slopes)
        for series, places in zip(cohort.series, cohort.timetable[1], strict=True):
            channel, times = self._channel(series.channel), _shared(series.times[:, subjects])
            t, known = np.minimum(times, self.system.end)[:, :, None], len(channel.states)
            x, tangents = np.full((len(channel.variables), len(t), *batch), np.nan), None
            x[known:] = start[channel.variables[known:]].reshape(-1, 1, *batch)
            if paths and known:
                side, own = paths.before if channel.early and paths.before else paths, _shared(places[:, subjects])
                x[:known] = _gathered(side.x[channel.states], own, batch)
                tangents = None if side.tangents is None else _gathered(side.tangents[channel.states], own, batch)
            values = channel.function(t, x).reshape(-1, channel.width, *x.shape[1:])
            possible = np.isfinite(values).all(axis=(0, 1)) & sound.reshape(batch)
            possible &= (values[1 : 1 + len(channel.shapes)] > 0).all(axis=(0, 1))
            law = channel.law.under(dict(zip(channel.entries, values[1:], strict=True)))
            if found := law.undefined(t, values[0]):
                possible &= ~found[0].any(axis=0)
            yield Shown(law, t, values[0], possible, values, x, tangents)

    def _block(self, cohort: Cohort, sources: Array, need: Need) -> int:
        """How many subjects to take at once."""
        each = len(self.system.variables) * (1 + len(self._moving) * (need > Need.VALUE)) * len(cohort.timetable[0])
        each += cohort.slots * (8 + 2 * len(sources) * (need > Need.SCORE))
        return max(_BLOCK // (each * sources.shape[2]), -(-_LANES // sources.shape[2]))

    def terms(self, cohort: Cohort, subjects: Array, sources: Array, need: Need) -> Terms:
        size = self._block(cohort, sources, need)
        with np.errstate(all="ignore"):
            parts = [
                self._terms(cohort, subjects[first : first + size], sources[:, first : first + size], need)
                for first in range(0, len(subjects), size)
            ]
        return parts[0] if len(parts) == 1 else Terms(*map(np.concatenate, zip(*parts, strict=True)))

    def _terms(self, cohort: Cohort, subjects: Array, sources: Array, need: Need) -> Terms:
        batch, count = sources.shape[1:], len(sources)
        log, score = np.zeros(batch), np.zeros((count * (need > Need.VALUE), *batch))
        information = np.zeros((*batch, *[count * (need > Need.SCORE)] * 2))
        for series, shown in zip(cohort.series, self.show(cohort, subjects, sources, need > Need.VALUE), strict=True):
            channel, (law, t, g) = self._channel(series.channel), (shown.law, shown.t, shown.g)
            real, span = (series.reading[:, subjects] >= 0)[..., None], span_of(series, subjects)
            own = np.where(shown.possible, law.log_probability(t, g, span).sum(axis=0), -np.inf)
            log += np.where(real, own, 0).sum(axis=0)
            if need == Need.VALUE:
                continue
            names = ["g", *channel.shapes]
            slopes = channel.slopes(t, shown.x).reshape(len(names), channel.width, *shown.x.shape)
            slopes[0] = law.decorrelate(t, slopes[0])
            slopes[1:] /= shown.values[1 : len(names), :, None]
            pulls = _finite(law.scores(t, g, span, names) * real)
            pulled = np.einsum("nrsmk,nrvsmk->vsmk", pulls, _finite(slopes))
            self._add_along(score, channel, pulled, shown.tangents)
            if need > Need.SCORE:
                root = _finite(law.curvature(t, g, None if need == Need.FISHER else span, names) * real)
                rooted = np.einsum("anrsmk,nrvsmk->varsmk", root, slopes)
                rows = np.zeros((count, *rooted.shape[1:]))
                self._add_along(rows, channel, rooted, shown.tangents)
                rows = np.moveaxis(rows.reshape(count, -1, *batch), (0, 1), (2, 3))
                information += rows @ rows.mT
        usable = np.isfinite(log) & np.isfinite(score).all(axis=0) & np.isfinite(information).all(axis=(2, 3))
        if not usable.all():
            log[~usable], score[:, ~usable], information[~usable] = -np.inf, 0, 0
        return Terms(log, np.moveaxis(score, 0, -1), information)

    def _add_along(self, total: Array, channel: _Channel, slopes: Array, tangents: Array | None) -> None:
        """Add slopes in a channel's variables as slopes in the sources, summed over slots if the total has none."""
        summed, known = total.ndim < slopes.ndim, len(channel.states)
        if tangents is not None:
            along = np.einsum(
                "vsmk,vcsmk->cmk" if summed else "varsmk,vcsmk->carsmk", slopes[:known], _finite(tangents)
            )
            total[self._moving] += (along.T / self.units[self._moving]).T
        for source, own in zip(self._source[channel.variables[known:]], slopes[known:], strict=True):
            if source >= 0:
                total[source] += own.sum(axis=0) if summed else own

    def draw(self, cohort: Cohort, sources: Array, generator: np.random.Generator) -> tuple[Cohort, Array]:
        """With a value for each reading that has none, at `sources[source, subject]`; and for whom that worked."""
        subjects, series = np.arange(sources.shape[1]), []
        works = np.ones(len(subjects), dtype=bool)
        with np.errstate(all="ignore"):
            for own, shown in zip(cohort.series, self.show(cohort, subjects, sources[:, :, None]), strict=True):
                works &= (shown.possible[..., 0] | (own.reading < 0)).all(axis=0)
                law, t = shown.law, shown.t
                if not shown.possible.all():
                    entries = np.where(shown.possible, shown.values[1:], 1.0)
                    law = law.under(dict(zip(self._channel(own.channel).entries, entries, strict=True)))
                drawn = law.recorded(t, law.draw(t, np.where(shown.possible, shown.g, 0.5), generator))
                series.append(filled(own, Span(drawn.low[..., 0], drawn.high[..., 0])))
        return replace(cohort, series=series), works


def with_settings(cohort: Cohort, subjects: Array, sources: Array) -> Array:
    """What `System.initial_under` takes, with the subjects' nodes in one axis."""
    settings = np.repeat(cohort.settings[:, subjects], sources.shape[2], axis=1)
    return np.vstack([sources.reshape(len(sources), settings.shape[1]), settings])


def span_of(series: Series, subjects: Array) -> Span:
    return Span(series.span.low[..., subjects, None], series.span.high[..., subjects, None])


def filled(series: Series, drawn: Span) -> Series:
    lacking = np.isnan(series.span.low)
    return replace(
        series, span=Span(*(np.where(lacking, new, old) for new, old in zip(drawn, series.span, strict=True)))
    )


def _finite(values: Array) -> Array:
    """In place. An infinite slope, as of a root at 0, belongs to something that stays put."""
    if not np.isfinite(values.sum()):
        values[~np.isfinite(values)] = 0
    return values


def _shared(table: Array) -> Array:
    """`[slot, subject]` with one column, if all are the same."""
    return table[:, :1] if (table == table[:, :1]).all() else table


def _gathered(values: Array, places: Array, batch: tuple[int, ...]) -> Array:
    """From `[..., time, draw]` to `[..., slot, subject, node]`."""
    values = values.reshape(*values.shape[:-1], *batch)
    return values[..., places[:, 0], :, :] if places.shape[1] == 1 else values[..., places, np.arange(batch[0]), :]


def _joined(first: Paths, second: Paths) -> Paths:
    both = [own.tangents for own in (first, second) if own.tangents is not None]
    tangents = np.concatenate(both, axis=-1) if both else None
    before = first.before and second.before and _joined(first.before, second.before)
    return Paths(first.times, np.concatenate([first.x, second.x], axis=-1), tangents, before, first.notices)
