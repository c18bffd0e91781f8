"""The `particle` method."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from oedengine.arrays import Array
from oedengine.methods.base import Ask, Belief, Settled
from oedengine.methods.particle.history import belief
from oedengine.methods.particle.resolution import settle
from oedengine.methods.particle.route import Route
from oedengine.methods.particle.sweep import Sweep
from oedengine.methods.sampled import SampledMethod, Sampler
from oedengine.methods.steps import split_level
from oedengine.model.sensors import Observation
from oedengine.model.system import Model

# How many steps of one variable of one particle an iteration may take.
_ITERATION_WORK = 1.5e7


class Particle(SampledMethod):
    name = "particle"
    convex = False
    block_size = 32

    def __init__(self, model: Model, times: Array, level: int = 0) -> None:
        super().__init__(model, times, level)
        self.halvings, self.particle_level = split_level(level)
        self.particles = _particles(model, self.particle_level)
        """In each of a sample's two filters."""

    @classmethod
    def obstacle(cls, model: Model) -> str | None:
        if model.runs:
            return "the model is given by simulations, not equations"
        if model.prior.flat.any():
            return "a parameter is a guess, and has no prior"
        if not model.noisy:
            return "there is no process noise"
        if model.goal.kind == "information":
            return 'particles cannot score information (they can score "logdet" and "variance")'
        if model.problem.solver.gradient == "published":
            return "it does not offer the published gradient"
        return None

    @classmethod
    def memory(cls, model: Model) -> float:
        particles, names = max(2 * _particles(model, 0), 16_384), len(model.goal.names)
        numbers = 12 * len(model.variables) + (names**2 if model.goal.kind == "logdet" else 0)
        history = 2 * _particles(model, 0) * len(model.grid) * (len(model.sensors.row_channel) + 20)
        return 2 * (8 * particles * numbers + max(4 * history, 1e8))

    @cached_property
    def route(self) -> Route:
        return Route(self.model, self.times, self.halvings)

    @cached_property
    def most_samples(self) -> int:  # type: ignore[override]
        work = 2 * self.particles * len(self.route.nodes) * (len(self.model.variables) + 2)
        return int(2 ** np.clip(np.round(np.log2(_ITERATION_WORK / work)), 6, 12))

    @cached_property
    def report_samples(self) -> int:  # type: ignore[override]
        return 2 * self.most_samples

    def sampler(self, counts: Array, ask: Ask) -> Sampler:
        return Sweep(self.route, self.particles, counts, ask)

    def settle(self, counts: Array) -> Settled:
        return settle(self, counts)

    def filter(self, observations: Sequence[Observation], times: Array) -> Belief:
        return belief(self.model, observations, times)


def _particles(model: Model, level: int) -> int:
    """An even number, since they move in pairs."""
    first = model.problem.solver.atoms or (256 if len(model.variables) <= 3 else 128)
    return 2 * max(1, round(first * 2.0**level / 2))
