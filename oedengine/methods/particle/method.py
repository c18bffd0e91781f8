"""The `particle` method."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from oedengine.arrays import Array
from oedengine.methods.base import Axis, Belief, EstimateOptions, Inaccuracy
from oedengine.methods.particle.adjoints import Backward
from oedengine.methods.particle.filtering import FEW, Present, belief
from oedengine.methods.particle.sampler import FilterPairs, ParticleSampler, Stepping
from oedengine.methods.sampled import WIDEST_ERROR, SampledMethod, Sampler
from oedengine.model.sensors import Observation
from oedengine.model.system import System
from oedengine.results import Notice
from oedengine.study import Study

# How many steps of one variable of one particle an iteration may take.
_ITERATION_WORK = 1.5e7
_MOST_DOUBLINGS = 4
_STILL_MATTERS = 0.2  # Of the largest gain.
# The errors to leave in the particles, and in the integral over time.
_TOLERANCE, _QUADRATURE_TOLERANCE = 1e-2, 3e-3
# The effective particles, and the distinct ancestors, below which a filter is in doubt.
_FEW_PARTICLES, _FEW_ANCESTORS = 20, 6
_ADVICE = 'Raise solver.atoms, or compare with solver.method "linearised"'


class Particle(SampledMethod):
    name, form = "particle", "particles"
    convex = False
    block_size = check_samples = 32
    needs_warm_start = needs_process_noise = True
    shared: Present
    shared_class = Present

    @property
    def particles(self) -> int:
        """In each of a sample's two filters."""
        return _particles(self.study, self.resolution.atoms)

    @property
    def notices(self) -> list[Notice]:
        return [*self.study.sde.notices, *(self.shared.posterior.notices if self.study.data else [])]

    @classmethod
    def obstacle(cls, study: Study) -> str | None:
        if not study.system.noisy:
            return "there is no process noise"
        if study.problem.solver.gradient == "published":
            return "it does not offer the published gradient"
        return super().obstacle(study)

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

    def axes(self) -> list[Axis]:
        room = self.resolution.atoms < _MOST_DOUBLINGS and not self.study.problem.solver.atoms
        warning = ("particles_unsettled", f"{self.particles:,} particles", _ADVICE)
        particles = Axis("atoms", _TOLERANCE, WIDEST_ERROR, room, warning, ratio=0.5)
        steps = Axis("steps", _QUADRATURE_TOLERANCE, WIDEST_ERROR, not self.resolution.steps, warning)
        return [particles, steps] if self.study.objective.running else [particles]

    def _trial(self, counts: Array) -> FilterPairs:
        return ParticleSampler(self.stepping, self.particles, counts, EstimateOptions()).trial(8)

    def inspect(self, axis: Axis, counts: Array, precisions: bool) -> Inaccuracy | None:
        if axis.name == "steps":
            return self._quadrature_error(counts) if axis.can_refine else Inaccuracy()
        pairs, objective = self._trial(counts), self.study.objective
        needed = _FEW_PARTICLES + (0 if objective.sums_variances else 3 * len(objective.names))
        findings = {
            "collapsed_weights": pairs.effective < needed
            and f"A reading leaves the weight on about {pairs.effective:.0f} of {self.particles:,} particles, so the "
            "value and the schedule may be inaccurate",
            "collapsed_ancestry": _forgets_too_soon(self.system, pairs)
            and f"The {self.particles:,} particles descend from very few early ones, so the worth of early readings "
            "is underestimated",
        }
        faults = [Notice(code=code, message=f"{text}. {_ADVICE}.") for code, text in findings.items() if text]
        if pairs.effective < needed / 4 or (self.study.data and self.shared.posterior.support < FEW / 20):
            return Inaccuracy(faults=faults, failure="the readings leave nearly all the weight on a few particles")
        return Inaccuracy(faults=faults) if faults else None

    def _quadrature_error(self, counts: Array) -> Inaccuracy:
        """Both rules on one run with halved steps, since two runs would differ by far more through chance."""
        halved = self.finer("steps")
        utilities = halved.stepping.scaling.unit * halved._trial(counts).utilities.mean(axis=2)
        if len(utilities[0]) != 2 * len(self.stepping.nodes) - 1:
            return Inaccuracy()
        fine = float((halved.stepping.weights * utilities).sum())
        error, scale = abs(fine - (self.stepping.weights * utilities[:, ::2]).sum()), self.study.objective.scale(fine)
        return Inaccuracy(error, scale, levels=1 + int(error > 10 * _QUADRATURE_TOLERANCE * scale))

    def filter(self, observations: Sequence[Observation], times: Array) -> Belief:
        return belief(self.study, observations, times)


def _particles(study: Study, level: int) -> int:
    """An even number, since they move in pairs."""
    first = study.problem.solver.atoms or (256 if len(study.system.variables) <= 3 else 128)
    return 2 * max(1, round(first * 2.0**level / 2))


def _forgets_too_soon(system: System, pairs: FilterPairs) -> bool:
    """Whether readings still matter to the end at the time back to which its particles have few ancestors."""
    assert isinstance(pairs.adjoint, Backward)
    ancestors, gain = pairs.adjoint.lineages(pairs.filters.weights), pairs.adjoint.gain().mean(axis=0).sum(axis=1)
    lost = np.count_nonzero(ancestors < _FEW_ANCESTORS)
    # An unknown that never moves is never forgotten, and its lost values do not come back.
    if not lost or lost == len(gain) or _has_constant_unknowns(system):
        return bool(lost)
    return bool(gain[lost : lost + 3].mean() > _STILL_MATTERS * gain.max())


def _has_constant_unknowns(system: System) -> bool:
    moving = system.diffusion.noisy | np.isin(np.arange(len(system.states)), list(system.drift.entries))
    return bool(system.parameters) or not moving.all()
