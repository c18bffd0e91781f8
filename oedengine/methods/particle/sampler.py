"""One schedule: draw true paths and their readings, and run two filters on each."""

from dataclasses import dataclass

import numpy as np

from oedengine.arrays import Array
from oedengine.methods.base import EstimateOptions
from oedengine.methods.particle.adjoints import SWEEPS, Adjoint, Backward, Carried
from oedengine.methods.particle.filters import Filters
from oedengine.methods.particle.stepping import Stepping
from oedengine.objectives.atoms import PairMoments
from oedengine.runtime import Tally

# Particles that advance together, and the bytes that their adjoint may hold.
_CHUNK, _MOST_BYTES = 16_384, 100e6
# The most signals, over all times and rows, that a particle carries.
_MOST_CARRIED = 256


@dataclass(frozen=True)
class _Reading:
    """What the true paths give at one time. Arrays are `[row, sample]`."""

    signal: Array
    noise: Array
    statistics: list[Array]
    """For whole readings: each sensor's, as `[term, row, sample]`."""


class ParticleSampler:
    def __init__(self, stepping: Stepping, particles: int, counts: Array, options: EstimateOptions) -> None:
        self.stepping, self.study, self.particles, self.options = stepping, stepping.study, particles, options
        sensors = self.study.system.sensors
        self.counts = counts[sensors.row_channel].T
        self.exact = options.whole and sensors.departure
        terms = np.count_nonzero(stepping.weights)
        self._carries = self.counts.size <= _MOST_CARRIED or terms == 1
        held = self.counts.size + (0 if self._carries else SWEEPS * terms + 2 * len(stepping.nodes))
        self._chunk = max(1, int(min(_CHUNK, _MOST_BYTES / (4 * held))) // (2 * particles))

    def __call__(self, generator: np.random.Generator, replicates: int, group: int) -> Tally:
        readings, parts = self._truths(generator, replicates), []
        for first in range(0, replicates, self._chunk):
            own, signs = generator.spawn(2)
            samples = slice(first, min(first + self._chunk, replicates))
            shape = samples.stop - first, self.particles, len(self.counts), self.counts.shape[1]
            adjoint = (Carried(*shape) if self._carries else Backward(*shape, signs)) if self.options.gain else None
            parts.append(FilterPairs(self, readings, samples, own, adjoint).tally())
        return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}

    def _truths(self, generator: np.random.Generator, samples: int) -> list[_Reading]:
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
        generator = np.random.default_rng(0)
        samples = max(
            1, min(samples, int(_MOST_BYTES / (4 * self.counts.size + 8 * len(self.stepping.nodes)) / self.particles))
        )
        adjoint = Backward(samples, self.particles, len(self.counts), self.counts.shape[1], generator)
        return FilterPairs(
            self, self._truths(generator, samples), slice(0, samples), generator, adjoint, last_only=True
        )


class FilterPairs:
    """Two filters for each of some samples, from now to the end."""

    def __init__(
        self,
        sampler: ParticleSampler,
        readings: list[_Reading],
        samples: slice,
        generator: np.random.Generator,
        adjoint: Adjoint | None,
        last_only: bool = False,
    ) -> None:
        self.sampler, self.adjoint, self._samples, self._last_only = sampler, adjoint, samples, last_only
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
            wanted = self.adjoint is not None and (node == len(stepping.nodes) - 1 or not self._last_only)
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
            parts = []
            for (own, law), statistics in zip(sensors.laws, reading.statistics, strict=True):
                *factors, last = law.factors(np.full((1, 1), time), g[own], truth[own])
                parts.append(
                    sum(map(np.multiply, factors, statistics[:, :, self._samples, None]))
                    + counts[own, None, None] * last
                )
            logs = np.concatenate(parts)[rows]
        else:
            logs = -0.5 * np.square(np.sqrt(counts[rows, None, None]) * h[rows] - noise[rows])
        self.filters.weigh(logs.sum(axis=0))
        if self._last_only:
            self.effective = min(self.effective, float(np.median(self.filters.effective)))

    def tally(self) -> Tally:
        stepping, unit = self.sampler.stepping, self.sampler.stepping.scaling.unit
        found = {"value": unit * np.tensordot(stepping.weights, self.utilities, 2)}
        if self.adjoint:
            by_row = unit * stepping.weights.sum() * self.adjoint.gain().swapaxes(1, 2)
            found["gain"] = stepping.study.system.sensors.by_channel(by_row, 1)
        return found | ({"variances": self.variances} if self.sampler.options.variances else {})
