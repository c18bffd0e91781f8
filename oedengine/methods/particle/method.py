"""The `particle` method."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from oedengine.arrays import Array
from oedengine.methods.base import Belief, EstimateOptions, Refinement
from oedengine.methods.particle.filtering import Present, belief
from oedengine.methods.particle.resolution import refine
from oedengine.methods.particle.sampler import ParticleSampler
from oedengine.methods.particle.stepping import Stepping
from oedengine.methods.sampled import SampledMethod, Sampler
from oedengine.model.sensors import Observation
from oedengine.results import Notice
from oedengine.study import Study

# How many steps of one variable of one particle an iteration may take.
_ITERATION_WORK = 1.5e7


class Particle(SampledMethod):
    name = "particle"
    convex = False
    block_size = 32
    needs_warm_start = True
    shared: Present

    @classmethod
    def share(cls, study: Study) -> Present:
        return Present(study)

    @property
    def particles(self) -> int:
        """In each of a sample's two filters."""
        return _particles(self.study, self.resolution.atoms)

    @property
    def notices(self) -> list[Notice]:
        return [*self.study.sde.notices, *(self.shared.posterior.notices if self.study.data else [])]

    @classmethod
    def obstacle(cls, study: Study) -> str | None:
        if study.system.runs:
            return "the model is given by simulations, not equations"
        if study.system.prior.flat.any():
            return "a parameter is a guess, and has no prior"
        if not study.system.noisy:
            return "there is no process noise"
        if study.problem.solver.gradient == "published":
            return "it does not offer the published gradient"
        return study.objective.obstacle("particles")

    @classmethod
    def memory(cls, study: Study) -> float:
        particles, names = max(2 * _particles(study, 0), 16_384), len(study.objective.names)
        numbers = 12 * len(study.system.variables) + (0 if study.objective.sums_variances else names**2)
        tape = 2 * _particles(study, 0) * len(study.system.grid) * (len(study.system.sensors.row_channel) + 20)
        return 2 * (8 * particles * numbers + max(4 * tape, 1e8))

    @cached_property
    def stepping(self) -> Stepping:
        return Stepping(self.study, self.times, self.resolution.steps, self.shared)

    @cached_property
    def most_samples(self) -> int:  # type: ignore[override]
        work = 2 * self.particles * len(self.stepping.nodes) * (len(self.system.variables) + 2)
        return int(2 ** np.clip(np.round(np.log2(_ITERATION_WORK / work)), 6, 12))

    @cached_property
    def report_samples(self) -> int:  # type: ignore[override]
        return 2 * self.most_samples

    def sampler(self, counts: Array, options: EstimateOptions) -> Sampler:
        return ParticleSampler(self.stepping, self.particles, counts, options)

    def refine(self, counts: Array) -> Refinement:
        return refine(self, counts)

    def filter(self, observations: Sequence[Observation], times: Array) -> Belief:
        return belief(self.study, observations, times)


def _particles(study: Study, level: int) -> int:
    """An even number, since they move in pairs."""
    first = study.problem.solver.atoms or (256 if len(study.system.variables) <= 3 else 128)
    return 2 * max(1, round(first * 2.0**level / 2))
