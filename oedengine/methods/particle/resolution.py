"""Add particles until the value settles, and say what is still in doubt."""

from typing import TYPE_CHECKING

import numpy as np

from oedengine.arrays import Array
from oedengine.methods.base import EstimateOptions, Refinement
from oedengine.methods.particle.adjoints import Backward
from oedengine.methods.particle.filtering import FEW
from oedengine.methods.particle.sampler import FilterPairs, ParticleSampler
from oedengine.methods.steps import difference
from oedengine.model.system import System
from oedengine.results import Notice

if TYPE_CHECKING:
    from oedengine.methods.particle.method import Particle

_LAST_LEVEL = 4
_TOLERANCE, _QUADRATURE_TOLERANCE, _UNUSABLE = 5e-3, 3e-3, 0.1
# The effective particles, and the distinct ancestors, below which a filter is in doubt.
_FEW_PARTICLES, _FEW_ANCESTORS = 20, 6
_CHECK = EstimateOptions(gain=False, samples=32, stream=(7919,), paired=True)


def _trial(method: "Particle", counts: Array) -> FilterPairs:
    return ParticleSampler(method.stepping, method.particles, counts, EstimateOptions()).trial(8)


def _forgets_too_soon(system: System, pairs: FilterPairs) -> bool:
    """Whether readings still matter to the end at the time back to which its particles have few ancestors."""
    assert isinstance(pairs.adjoint, Backward)
    ancestors, gain = pairs.adjoint.lineages(pairs.filters.weights), pairs.adjoint.gain().mean(axis=0).sum(axis=1)
    lost = np.count_nonzero(ancestors < _FEW_ANCESTORS)
    # An unknown that never moves is never forgotten, and its lost values do not come back.
    if not lost or lost == len(gain) or _has_constant_unknowns(system):
        return bool(lost)
    return bool(gain[lost : lost + 3].mean() > 0.2 * gain.max())


def _has_constant_unknowns(system: System) -> bool:
    moving = system.diffusion.noisy | np.isin(np.arange(len(system.states)), list(system.drift.entries))
    return bool(system.parameters) or not moving.all()


def _change(method: "Particle", other: "Particle", counts: Array) -> tuple[float, float]:
    """How far their values differ as a share of its scale, and how much of that is beyond chance."""
    size, error = difference(method.study, method.estimate(counts, _CHECK), other.estimate(counts, _CHECK))
    return size, size - 2.5 * error


def _halvings(method: "Particle", counts: Array) -> int:
    """How often to halve the steps of a running objective, from the trapezoid's error on halved ones."""
    if not method.study.objective.running or method.resolution.steps:
        return 0
    halved = method.finer("steps")
    utilities = _trial(halved, counts).utilities.mean(axis=2)
    if len(utilities[0]) != 2 * len(method.stepping.nodes) - 1:
        return 0
    unit = halved.stepping.scaling.unit
    fine = unit * float((halved.stepping.weights * utilities).sum())
    error = abs(fine - unit * (method.stepping.weights * utilities[:, ::2]).sum()) / method.study.objective.scale(fine)
    return int(error > _QUADRATURE_TOLERANCE) + int(error > 10 * _QUADRATURE_TOLERANCE)


def refine(method: "Particle", counts: Array) -> Refinement:
    study, doubt = method.study, 0.0
    last = 0 if study.problem.solver.atoms else _LAST_LEVEL
    needed = _FEW_PARTICLES + 3 * len(study.objective.names) * (not study.objective.sums_variances)
    while True:
        pairs = _trial(method, counts)
        depleted, forgetful = pairs.effective < needed, _forgets_too_soon(study.system, pairs)
        final = method.resolution.atoms >= last or bool(study.runtime.out_of_time)
        if not (depleted or forgetful or study.runtime.out_of_time) or (final and not study.runtime.out_of_time):
            size, beyond_chance = _change(method, method.finer("atoms", -1 if final else 1), counts)
            doubt = size if beyond_chance > _TOLERANCE else 0.0
        if final or not (depleted or forgetful or doubt):
            break
        method = method.finer("atoms")
    failure = None
    if pairs.effective < needed / 4 or (study.data and method.shared.posterior.support < FEW / 20):
        failure = "the readings leave nearly all the weight on a few particles"
    elif doubt > _UNUSABLE:
        failure = "the value does not settle as particles are added"
    elif not study.runtime.out_of_time:
        method = method.finer("steps", _halvings(method, counts))
    return Refinement(method, _notices(method, pairs, depleted, forgetful, doubt), failure, doubt)


def _notices(method: "Particle", pairs: FilterPairs, depleted: bool, forgetful: bool, doubt: float) -> list[Notice]:
    findings = {
        "collapsed_weights": depleted
        and f"A reading leaves the weight on about {pairs.effective:.0f} of {method.particles:,} particles, so the "
        "value and the schedule may be inaccurate",
        "collapsed_ancestry": forgetful
        and f"The {method.particles:,} particles descend from very few early ones, so the worth of early readings "
        "is underestimated",
        "particles_unsettled": doubt and f"The value still moved by {doubt:.1%} when the particles were last doubled",
    }
    advice = 'raise solver.atoms, or compare with solver.method "linearised"'
    return [Notice(code=code, message=f"{text}; {advice}.") for code, text in findings.items() if text]
