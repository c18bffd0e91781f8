"""One schedule: draw true paths and their readings, and run two filters on each."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from oedengine.arrays import NOTHING, Array
from oedengine.errors import ProblemError
from oedengine.expressions.function import Function
from oedengine.methods.base import EstimateOptions
from oedengine.methods.particle.adjoints import SWEEPS, Adjoint, Backward, Carried
from oedengine.methods.particle.filtering import Filters, Present
from oedengine.methods.steps import fine_timeline, precision_weights
from oedengine.model.diffusions import advance
from oedengine.objectives.atoms import PairMoments
from oedengine.runtime import Tally
from oedengine.study import Study

# Steps may be this much coarser than a grid's, since the particles' own error is larger.
_FINENESS = 0.75
_KEPT_BYTES = 2**24
_MOST_STRAYS = 3e-4  # The share of a normal law beyond about 3.5 sds.
# Particles that advance together, and the bytes that their adjoint may hold.
_CHUNK, _MOST_BYTES = 16_384, 100e6
# The most signals, over all times and rows, that a particle carries.
_MOST_CARRIED = 256


def without_strays(read: Callable[[float, Array], Array], function: Function, time: float, x: Array) -> Array:
    """`read(time, x)`, where a rare draw that has strayed outside the function's domain counts as another."""
    try:
        return read(time, x)
    except ProblemError:
        undefined = ~np.isfinite(function(time, x))
        strays = undefined[~undefined.all(axis=1)].any(axis=0)
        if not 0 < strays.sum() <= 1 + _MOST_STRAYS * strays.size:
            raise
        return read(time, np.where(strays, x[:, [strays.argmin()]], x))


class Stepping:
    """What all schedules on the same times share."""

    def __init__(self, study: Study, times: Array, halvings: int, present: Present) -> None:
        self.study, self.present, self.stepper = study, present, study.sde.stepper.lighter()
        line = fine_timeline(study, times, halvings, _FINENESS)
        self.nodes, self.index, self.weights = line.nodes.tolist(), line.index, np.array([line.before, line.after])
        self.precision, objective = precision_weights(study, self.weights), study.objective
        self._signals: dict[tuple[str, int], Array] = {}
        self._places: dict[tuple[int, int], int] = {}
        pilot, scored = list[Array](), []
        for node, sides in enumerate(self.paths(np.random.default_rng(0), 256 + 4 * len(objective.names))):
            for side in np.flatnonzero(self.weights[:, node]).tolist():
                self._places[side, node] = len(pilot)
                pilot.append(objective.quantities.finite(self.nodes[node], sides[side]))
                scored.append(self.nodes[node])
        self._centres = np.array(pilot)[:, :, :1]
        covariances = np.array([np.atleast_2d(np.cov(values)) for values in pilot - self._centres])
        self._variances = np.maximum(covariances.diagonal(0, 1, 2), 1e-300)
        self.scaling = objective.standardise(covariances, np.array(scored))

    def paths(self, generator: Generator, size: int) -> Iterator[tuple[Array, Array]]:
        """True paths from now on: at each node, before and after its inputs."""
        x = self.present.draw(generator, size, paired=False)
        for node, time in enumerate(self.nodes):
            if node:
                self.study.runtime.check()
                normals = generator.standard_normal((self.stepper.sources, size))
                x = advance(self.stepper, x, self.nodes[node - 1], time, normals, node)
            early, x = x, self.stepper.jump(x, time)
            yield early, x

    def read(self, time: float, early: Array, late: Array) -> Array:
        """g, each row from its own side of the inputs."""
        sensors = self.study.system.sensors
        g = without_strays(sensors.read, sensors.signal, time, late)
        if late is not early and sensors.before_inputs.any():
            g[sensors.before_inputs] = without_strays(sensors.read, sensors.signal, time, early)[sensors.before_inputs]
        return g

    def true_signals(self, generator: Generator, size: int) -> Array:
        """g as `[time, row, path]`, for a fresh generator. A plan's search asks for the same few again and again."""
        key = (str(generator.bit_generator.state), size)
        if (signals := self._signals.get(key)) is None:
            read = [
                self.read(self.nodes[node], *sides) if node in self.index else NOTHING
                for node, sides in enumerate(self.paths(generator, size))
            ]
            signals = np.array([read[node] for node in self.index])
            if len(self._signals) * signals.nbytes < _KEPT_BYTES:
                self._signals[key] = signals
        return signals

    def scaled(self, x: Array, side: int, node: int, alone: bool) -> tuple[Array, Array | float]:
        """The quantities on a scale of order 1, and what turns the results back.

        That is each one's squared unit if they are to be taken `alone`, and else what to add to u.
        """
        quantities, place = self.study.objective.quantities, self._places[side, node]
        values = without_strays(quantities.finite, quantities, self.nodes[node], x) - self._centres[place]
        if alone:
            return values / np.sqrt(self._variances[place, :, None]), self._variances[place]
        return self.scaling.apply(values, place), self.scaling.offsets[place]


@dataclass(frozen=True)
class _Reading:
    """What the true paths give at one time. Arrays are `[row, sample]`."""

    signal: Array
    noise: Array
    statistics: list[Array]
    """For whole readings: each sensor's, as `[term, row, sample]`."""


class ParticleSampler:
    is_trial = False

    def __init__(self, stepping: Stepping, particles: int, counts: Array, options: EstimateOptions) -> None:
        self.stepping, self.study, self.particles, self.options = stepping, stepping.study, particles, options
        sensors = self.study.system.sensors
        self.counts = counts[sensors.row_channel].T
        self.exact = options.whole and sensors.departure
        terms = np.count_nonzero(stepping.weights)
        self._carries = self.counts.size <= _MOST_CARRIED or terms == 1
        held = self.counts.size + (0 if self._carries else SWEEPS * terms + 2 * len(stepping.nodes))
        self._chunk = max(1, int(min(_CHUNK, _MOST_BYTES / (4 * held))) // (2 * particles))

    def __call__(self, generator: Generator, replicates: int, group: int) -> Tally:
        readings, parts = self._truths(generator, replicates), []
        for first in range(0, replicates, self._chunk):
            own, signs = generator.spawn(2)
            samples = slice(first, min(first + self._chunk, replicates))
            shape = samples.stop - first, self.particles, len(self.counts), self.counts.shape[1]
            adjoint = (Carried(*shape) if self._carries else Backward(*shape, signs)) if self.options.gain else None
            parts.append(FilterPairs(self, readings, samples, own, adjoint).tally())
        return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}

    def _truths(self, generator: Generator, samples: int) -> list[_Reading]:
        """For each of the method's times. The paths and the noise do not depend on the counts."""
        of_paths, of_noise = generator.spawn(2)
        signals, laws = self.stepping.true_signals(of_paths, samples), self.study.system.sensors.laws * bool(self.exact)
        t, g = np.take(self.stepping.nodes, self.stepping.index)[:, None], signals.swapaxes(0, 1)
        drawn = [
            law.statistics(t, g[rows], g[rows], self.counts.T[rows, :, None], own)
            for (rows, law), own in zip(laws, generator.spawn(len(laws)), strict=True)
        ]
        statistics = ([part[:, :, index] for part in drawn] for index in range(len(signals)))
        return list(map(_Reading, signals, of_noise.standard_normal(signals.shape), statistics))

    def trial(self, samples: int) -> "FilterPairs":
        """A run on fixed random numbers that keeps the last term's adjoint, to see how well the filters cope."""
        generator, self.is_trial = np.random.default_rng(0), True
        each = (4 * self.counts.size + 8 * len(self.stepping.nodes)) * self.particles
        samples = max(1, min(samples, int(_MOST_BYTES / each)))
        adjoint = Backward(samples, self.particles, len(self.counts), self.counts.shape[1], generator)
        return FilterPairs(self, self._truths(generator, samples), slice(0, samples), generator, adjoint)


class FilterPairs:
    """Two filters for each of some samples, from now to the end."""

    def __init__(
        self,
        sampler: ParticleSampler,
        readings: list[_Reading],
        samples: slice,
        generator: Generator,
        adjoint: Adjoint | None,
    ) -> None:
        self.sampler, self.adjoint, self._samples = sampler, adjoint, samples
        stepping, size = sampler.stepping, samples.stop - samples.start
        x = stepping.present.draw(generator, size * 2 * sampler.particles, paired=True)
        self.filters = filters = Filters(stepping.stepper, x, 2 * size, generator)
        self.utilities = np.zeros((*stepping.weights.shape, size))
        """`[side, node, sample]`"""
        self.variances = np.zeros((size, len(sampler.study.objective.names)))
        self.effective = float(sampler.particles)
        """The least effective size that a typical filter had."""
        for node, time in enumerate(stepping.nodes):
            stepping.study.runtime.check()
            if node:
                if (parents := filters.resample()) is not None and adjoint:
                    adjoint.descend(parents)
                filters.move(stepping.nodes[node - 1], time, node)
            self._score(0, node)
            early, filters.x = filters.x, stepping.stepper.jump(filters.x, time)
            for index in np.flatnonzero(stepping.index == node):
                if adjoint or sampler.counts[index].any():
                    self._read(time, stepping.read(time, early, filters.x), sampler.counts[index], readings[index])
            self._score(1, node)

    def _score(self, side: int, node: int) -> None:
        stepping, weights = self.sampler.stepping, self.filters.weights.reshape(-1, 2, self.sampler.particles)
        if weight := stepping.weights[side, node]:
            values, offset = stepping.scaled(self.filters.x, side, node, alone=False)
            wanted = self.adjoint is not None and (node == len(stepping.nodes) - 1 or not self.sampler.is_trial)
            pair = PairMoments(values.reshape(-1, *weights.shape), weights)
            value, sources = stepping.study.objective.on_particles(pair, wanted)
            self.utilities[side, node] = value + offset
            if self.adjoint and sources is not None:
                self.adjoint.score(sources, weight / stepping.weights.sum())
        if self.sampler.options.variances and (weight := stepping.precision[side, node]):
            values, units = stepping.scaled(self.filters.x, side, node, alone=True)
            self.variances += weight * units * PairMoments(values.reshape(-1, *weights.shape), weights).variances()

    def _read(self, time: float, g: Array, counts: Array, reading: _Reading) -> None:
        sensors, rows = self.sampler.study.system.sensors, counts > 0
        g = g.reshape(len(g), -1, 2 * self.sampler.particles)
        truth, noise = reading.signal[:, self._samples, None], reading.noise[:, self._samples, None]
        h = np.clip(sensors.whiten(time, g) - sensors.whiten(time, truth), -1e12, 1e12)
        if self.adjoint:
            self.adjoint.read(h.reshape(len(h), -1))
        if not rows.any():
            return
        if self.sampler.exact:
            t, by_row = np.full((1, 1), time), counts[:, None, None]
            parts = [
                law.log_likelihood(t, g[own], truth[own], statistics[:, :, self._samples, None], by_row[own])
                for (own, law), statistics in zip(sensors.laws, reading.statistics, strict=True)
            ]
            logs = np.concatenate(parts)[rows]
        else:
            logs = -0.5 * np.square(np.sqrt(counts[rows, None, None]) * h[rows] - noise[rows])
        self.filters.weigh(logs.sum(axis=0))
        if self.sampler.is_trial:
            self.effective = min(self.effective, float(np.median(self.filters.effective)))

    def tally(self) -> Tally:
        stepping, unit = self.sampler.stepping, self.sampler.stepping.scaling.unit
        found = {"value": unit * np.tensordot(stepping.weights, self.utilities, 2)}
        if self.adjoint:
            by_row = unit * stepping.weights.sum() * self.adjoint.gain().swapaxes(1, 2)
            found["gain"] = stepping.study.system.sensors.by_channel(by_row, 1)
        return found | ({"variances": self.variances} if self.sampler.options.variances else {})
