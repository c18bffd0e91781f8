"""One large filter on readings that have been taken."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from oedengine.arrays import Array
from oedengine.methods.base import Belief
from oedengine.methods.beliefs import marginal, moments, unexplained_data
from oedengine.methods.particle.swarm import Swarm, paired_normals
from oedengine.methods.sampled import generator_for
from oedengine.methods.steps import steps_through
from oedengine.methods.surprise import by_node, surprise
from oedengine.model.diffusions import pace
from oedengine.model.sensors import Observation
from oedengine.model.system import Model
from oedengine.results import Notice

_STREAM = 7907
_MOST_NUMBERS = 2**21
FEW = 200
"""A posterior on fewer distinct particles than this is in doubt."""


@dataclass(frozen=True)
class History:
    x: Array
    """`[variable, particle]` at the last time, before its inputs."""
    weights: Array
    mean: Array
    sd: Array
    support: float
    """The fewest distinct particles that carried the posterior."""
    notices: list[Notice]


def follow(model: Model, observations: Sequence[Observation], times: Array) -> History:
    """Filter from the start to the last of the times, with more particles if the readings leave few."""
    size = 2**14
    while True:
        history = _one_pass(model, observations, times, size)
        size *= 4
        if history.support >= 10 * FEW or size * len(model.variables) > _MOST_NUMBERS:
            return history


def _one_pass(model: Model, observations: Sequence[Observation], times: Array, size: int) -> History:
    generator, stepper = generator_for(model.problem.solver.seed, _STREAM), pace(model).stepper
    nodes = steps_through(model, times, [observation.time for observation in observations])
    swarm = Swarm(stepper, model.begin(paired_normals(generator, model.prior.dimension, size)), 1, generator)
    readings, founders = by_node(model, observations, nodes), np.arange(size)
    mean, sd = np.empty((2, len(model.variables), len(times)))
    misfit, numbers, support = 0.0, 0, float(size)
    for node, time in enumerate(nodes.tolist()):
        late = stepper.jump(swarm.x, time)
        for observation in readings.get(node, []):
            x = swarm.x if model.sensors.channels[observation.channel].sensor.before_inputs else late
            misfit += surprise(model, observation, x, swarm.weights[0])
            numbers += len(observation.whitened)
            swarm.weigh(model.sensors.log_likelihood(observation, x))
            support = min(support, float(swarm.effective[0]))
        mean[:, times == time], sd[:, times == time] = np.array(moments(late, swarm.weights[0]))[:, :, None]
        if node + 1 < len(nodes):
            swarm.x = late
            if (parents := swarm.resample()) is not None:
                founders = founders[parents]
            swarm.move(time, float(nodes[node + 1]), node)
    if model.parameters:
        # Parameters never move, so only the values of the surviving founders remain.
        support = min(support, 1 / float(np.square(np.bincount(founders, swarm.weights[0])).sum()))
    notices = unexplained_data(misfit, numbers)
    if support < FEW:
        message = (
            f"The readings taken leave the posterior on about {support:.0f} of {size:,} particles, so it is "
            'inaccurate and probably too narrow; compare with solver.method "linearised".'
        )
        notices.append(Notice(code="collapsed_posterior", message=message))
    return History(swarm.x, swarm.weights[0], mean, sd, support, notices)


def present(model: Model) -> History:
    """The law now, given the model's data."""
    return model.keep("particles now", lambda: follow(model, model.data, np.array([model.now])))


def draw_present(model: Model, generator: np.random.Generator, size: int, paired: bool) -> Array:
    """`[variable, draw]` from the law now, before any input then."""
    if model.now == model.start and not model.data:
        shape = model.prior.dimension, size
        return model.begin(paired_normals(generator, *shape) if paired else generator.standard_normal(shape))
    history = present(model)
    return history.x[:, generator.choice(len(history.weights), size, p=history.weights)]


def belief(model: Model, observations: Sequence[Observation], times: Array) -> Belief:
    prior, posterior = follow(model, [], times[-1:]), follow(model, observations, times)
    before, after = (pace(model).stepper.jump(history.x, float(times[-1])) for history in (prior, posterior))
    densities = {
        name: density
        for row, name in enumerate(model.variables)
        if (density := marginal(before[row], prior.weights, after[row], posterior.weights))
    }
    return Belief(posterior.mean, posterior.sd, densities, posterior.notices)
