"""Add particles until the value settles, and say what is still in doubt."""

from typing import TYPE_CHECKING

import numpy as np

from oedengine.arrays import Array
from oedengine.methods.base import Ask, Settled
from oedengine.methods.particle.adjoints import Backward
from oedengine.methods.particle.history import FEW, present
from oedengine.methods.particle.sweep import Run, Sweep
from oedengine.methods.steps import TIME_LEVEL, difference, value_scale
from oedengine.model.system import Model
from oedengine.results import Notice

if TYPE_CHECKING:
    from oedengine.methods.particle.method import Particle

_LAST_LEVEL = 4
_TOLERANCE, _QUADRATURE_TOLERANCE, _UNUSABLE = 5e-3, 3e-3, 0.1
# The effective particles, and the distinct ancestors, below which a filter is in doubt.
_FEW_PARTICLES, _FEW_ANCESTORS = 20, 6
_CHECK = Ask(gain=False, samples=32, stream=(7919,), paired=True)


def _at(method: "Particle", level: int) -> "Particle":
    return type(method)(method.model, method.times, level)


def _trial(method: "Particle", counts: Array) -> Run:
    return Sweep(method.route, method.particles, counts, Ask()).trial(8)


def _forgets_too_soon(model: Model, run: Run) -> bool:
    """Whether readings still matter to the end at the time back to which its particles have few ancestors."""
    assert isinstance(run.adjoint, Backward)
    ancestors, gain = run.adjoint.lineages(run.swarm.weights), run.adjoint.gain().mean(axis=0).sum(axis=1)
    lost = np.count_nonzero(ancestors < _FEW_ANCESTORS)
    # An unknown that never moves is never forgotten, and its lost values do not come back.
    if not lost or lost == len(gain) or _has_constant_unknowns(model):
        return bool(lost)
    return bool(gain[lost : lost + 3].mean() > 0.2 * gain.max())


def _has_constant_unknowns(model: Model) -> bool:
    moving = model.diffusion.noisy | np.isin(np.arange(len(model.states)), list(model.drift.entries))
    return bool(model.parameters) or not moving.all()


def _change(method: "Particle", other: "Particle", counts: Array) -> tuple[float, float]:
    """How far their values differ as a share of its scale, and how much of that is beyond chance."""
    size, error = difference(method.model, method.estimate(counts, _CHECK), other.estimate(counts, _CHECK))
    return size, size - 2.5 * error


def _halvings(method: "Particle", counts: Array) -> int:
    """How often to halve the steps of a running objective, from the trapezoid's error on halved ones."""
    if not method.model.goal.running or method.halvings:
        return 0
    halved = _at(method, method.level + TIME_LEVEL)
    utilities = _trial(halved, counts).utilities.mean(axis=2)
    if len(utilities[0]) != 2 * len(method.route.nodes) - 1:
        return 0
    unit = halved.route.unit**2 if method.model.goal.kind == "variance" else 1.0
    fine = unit * float((halved.route.weights * utilities).sum())
    error = abs(fine - unit * (method.route.weights * utilities[:, ::2]).sum()) / value_scale(method.model, fine)
    return int(error > _QUADRATURE_TOLERANCE) + int(error > 10 * _QUADRATURE_TOLERANCE)


def settle(method: "Particle", counts: Array) -> Settled:
    model, doubt = method.model, 0.0
    last = 0 if model.problem.solver.atoms else _LAST_LEVEL
    needed = _FEW_PARTICLES + 3 * len(model.goal.names) * (model.goal.kind == "logdet")
    while True:
        run = _trial(method, counts)
        worn, forgetful = run.effective < needed, _forgets_too_soon(model, run)
        final = method.particle_level >= last or bool(model.runtime.out_of_time)
        if not (worn or forgetful or model.runtime.out_of_time) or (final and not model.runtime.out_of_time):
            size, beyond_chance = _change(method, _at(method, method.level + (-1 if final else 1)), counts)
            doubt = size if beyond_chance > _TOLERANCE else 0.0
        if final or not (worn or forgetful or doubt):
            break
        method = _at(method, method.level + 1)
    failure = None
    if run.effective < needed / 4 or (model.data and present(model).support < FEW / 20):
        failure = "the readings leave nearly all the weight on a few particles"
    elif doubt > _UNUSABLE:
        failure = "the value does not settle as particles are added"
    elif not model.runtime.out_of_time:
        method = _at(method, method.level + TIME_LEVEL * _halvings(method, counts))
    return Settled(method, _notices(method, run, worn, forgetful, doubt), failure, doubt)


def _notices(method: "Particle", run: Run, worn: bool, forgetful: bool, doubt: float) -> list[Notice]:
    findings = {
        "collapsed_weights": worn
        and f"A reading leaves the weight on about {run.effective:.0f} of {method.particles:,} particles, so the "
        "value and the schedule may be inaccurate",
        "collapsed_ancestry": forgetful
        and f"The {method.particles:,} particles descend from very few early ones, so the worth of early readings "
        "is underestimated",
        "particles_unsettled": doubt and f"The value still moved by {doubt:.1%} when the particles were last doubled",
    }
    advice = 'raise solver.atoms, or compare with solver.method "linearised"'
    notices = [Notice(code=code, message=f"{text}; {advice}.") for code, text in findings.items() if text]
    return [*(present(method.model).notices if method.model.data else []), *notices]
