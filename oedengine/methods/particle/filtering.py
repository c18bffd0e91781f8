"""Particle filters that advance together, and one large filter on readings that have been taken."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from oedengine.arrays import Array
from oedengine.methods.base import Belief
from oedengine.methods.beliefs import by_node, innovation_chi_square, marginals, moments, unexplained_data
from oedengine.methods.sampled import generator_for
from oedengine.methods.steps import steps_through
from oedengine.model.diffusions import advance
from oedengine.model.sensors import Observation
from oedengine.model.stepper import Stepper
from oedengine.results import Notice
from oedengine.study import Study

_STREAM = 7907
_MOST_NUMBERS = 2**21
FEW = 200
"""A posterior on fewer distinct particles than this is in doubt."""


def paired_normals(generator: np.random.Generator, rows: int, size: int) -> Array:
    """Neighbours get opposite values, so that the copies that resampling makes part evenly."""
    normals = np.empty((rows, size // 2, 2))
    normals[:, :, 0] = generator.standard_normal((rows, size // 2), dtype=np.float32)
    np.negative(normals[:, :, 0], out=normals[:, :, 1])
    return normals.reshape(rows, size)


def systematic(weights: Array, offsets: Array) -> Array:
    """How many copies each particle of `weights[filter, particle]` leaves, for uniform `offsets[filter]`."""
    reached = weights.cumsum(axis=1)
    reached *= weights.shape[1] / reached[:, -1:]
    marks = np.minimum(reached + offsets[:, None], weights.shape[1]).astype(np.intp)
    marks[:, -1] = weights.shape[1]
    return np.diff(marks, axis=1, prepend=0)


class Filters:
    def __init__(self, stepper: Stepper, x: Array, count: int, generator: np.random.Generator) -> None:
        """`count` filters, whose particles `x[variable, filter · particle]` start with equal weights."""
        self.stepper, self.x, self.generator = stepper, x, generator
        self.weights = np.full((count, x.shape[1] // count), count / x.shape[1])

    @property
    def effective(self) -> Array:
        """`[filter]`: how many equally weighted particles each is worth."""
        return 1 / np.vecdot(self.weights, self.weights)

    def weigh(self, log_likelihood: Array) -> None:
        logs = log_likelihood.reshape(self.weights.shape)
        weights = self.weights * np.exp(np.maximum(logs - logs.max(axis=1, keepdims=True), -300))
        self.weights = weights / weights.sum(axis=1, keepdims=True) + 1e-30

    def resample(self) -> Array | None:
        """Renew the filters whose effective size is below half. Returns each particle's parent, if any was."""
        depleted = self.effective < self.weights.shape[1] / 2
        offsets = self.generator.random(len(depleted))
        if not depleted.any():
            return None
        copies = np.ones_like(self.weights, dtype=np.intp)
        copies[depleted] = systematic(self.weights[depleted], offsets[depleted])
        parents = np.repeat(np.arange(copies.size), copies.ravel())
        self.x = np.take(self.x, parents, axis=1)
        self.weights = np.where(depleted[:, None], 1 / self.weights.shape[1], self.weights)
        return parents

    def move(self, first: float, last: float, turn: int) -> None:
        normals = paired_normals(self.generator, self.stepper.sources, self.x.shape[1])
        self.x = advance(self.stepper, self.x, first, last, normals, turn)


@dataclass(frozen=True)
class Posterior:
    x: Array
    """`[variable, particle]` at the last time, before its inputs."""
    weights: Array
    mean: Array
    sd: Array
    support: float
    """The fewest distinct particles that carried the posterior."""
    notices: list[Notice]


def follow(study: Study, observations: Sequence[Observation], times: Array) -> Posterior:
    """Filter from the start to the last of the times, with more particles if the readings leave few."""
    size = 2**14
    while True:
        posterior = _one_pass(study, observations, times, size)
        size *= 4
        if posterior.support >= 10 * FEW or size * len(study.system.variables) > _MOST_NUMBERS:
            return posterior


def _one_pass(study: Study, observations: Sequence[Observation], times: Array, size: int) -> Posterior:
    system = study.system
    generator, stepper = generator_for(study.problem.solver.seed, _STREAM), study.sde.stepper
    nodes = steps_through(study, times, [observation.time for observation in observations])
    filters = Filters(stepper, system.begin(paired_normals(generator, system.prior.dimension, size)), 1, generator)
    readings, founders = by_node(system, observations, nodes), np.arange(size)
    mean, sd = np.empty((2, len(system.variables), len(times)))
    misfit, numbers, support = 0.0, 0, float(size)
    for node, time in enumerate(nodes.tolist()):
        study.runtime.check()
        late = stepper.jump(filters.x, time)
        for observation in readings.get(node, []):
            x = filters.x if system.sensors.channels[observation.channel].sensor.before_inputs else late
            misfit += innovation_chi_square(system, observation, x, filters.weights[0])
            numbers += len(observation.whitened)
            filters.weigh(system.sensors.log_likelihood(observation, x))
            support = min(support, float(filters.effective[0]))
        mean[:, times == time], sd[:, times == time] = np.array(moments(late, filters.weights[0]))[:, :, None]
        if node + 1 < len(nodes):
            filters.x = late
            if (parents := filters.resample()) is not None:
                founders = founders[parents]
            filters.move(time, float(nodes[node + 1]), node)
    if system.parameters:
        # Parameters never move, so only the values of the surviving founders remain.
        support = min(support, 1 / float(np.square(np.bincount(founders, filters.weights[0])).sum()))
    notices = unexplained_data(misfit, numbers)
    if support < FEW:
        message = (
            f"The readings taken leave the posterior on about {support:.0f} of {size:,} particles, so it is "
            'inaccurate and probably too narrow; compare with solver.method "linearised".'
        )
        notices.append(Notice(code="collapsed_posterior", message=message))
    return Posterior(filters.x, filters.weights[0], mean, sd, support, notices)


class Present:
    """The law now, given the study's data."""

    def __init__(self, study: Study) -> None:
        self._study = study

    @cached_property
    def posterior(self) -> Posterior:
        return follow(self._study, self._study.data, np.array([self._study.now]))

    def draw(self, generator: np.random.Generator, size: int, paired: bool) -> Array:
        """`[variable, draw]`, before any input now."""
        system = self._study.system
        if self._study.now == system.start and not self._study.data:
            shape = system.prior.dimension, size
            return system.begin(paired_normals(generator, *shape) if paired else generator.standard_normal(shape))
        return self.posterior.x[:, generator.choice(len(self.posterior.weights), size, p=self.posterior.weights)]


def belief(study: Study, observations: Sequence[Observation], times: Array) -> Belief:
    prior, posterior = follow(study, [], times[-1:]), follow(study, observations, times)
    laws = ([(x, law.weights) for x in study.sde.stepper.jump(law.x, float(times[-1]))] for law in (prior, posterior))
    densities = marginals(study.system.variables, *laws)
    return Belief(posterior.mean, posterior.sd, densities, [*study.sde.notices, *posterior.notices])
