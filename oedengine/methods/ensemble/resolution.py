"""How far the atoms are from resolving the posteriors of a schedule.

Each half of the atoms is a rule of its own. Truths from a half's own atoms give a lower estimate of information; truths
from the other half are fresh to it, and give an upper one. With a the share of the posterior on one half, the two
differ by E[(2a − 1) log(a / (1 − a))], which has far less sampling noise than either.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from oedengine.arrays import Array
from oedengine.methods.base import EstimateOptions
from oedengine.methods.ensemble.sampler import EnsembleSampler
from oedengine.methods.sampled import generator_for
from oedengine.objectives.information import label_sums

if TYPE_CHECKING:
    from oedengine.methods.ensemble.method import Ensemble

_GROUP = 32
_REPLICATES = 16


@dataclass(frozen=True)
class AtomError:
    information: float
    """The lower estimate, roughly, in nats."""
    bracket: float
    """The distance to the upper estimate, for half the atoms."""
    binning: float
    """The information that grouping the quantities' values loses."""

    @property
    def error(self) -> float:
        """All atoms halve the bracket, and the truth lies near its middle."""
        return self.bracket / 4 + self.binning


def _bracket(first: Array, second: Array, reference: tuple[Array, Array]) -> Array:
    """From the posterior mass on each half, `[sample, label]`, and the same without readings."""
    first_ratio, second_ratio = (
        (mass + 1e-300) / (prior + 1e-300) for mass, prior in zip((first, second), reference, strict=True)
    )
    log_odds = np.log(first_ratio) - np.log(second_ratio)
    both = (reference[0] > 0) & (reference[1] > 0)
    return ((first + second) * np.tanh(log_odds / 2) * log_odds * both).sum(axis=1)


def measure(method: "Ensemble", counts: Array) -> AtomError:
    atoms, targets = method.atoms, method.targets
    sampler = EnsembleSampler(method, counts, EstimateOptions(gain=False), double=True)
    _, terms, coefficients = sampler.draw(generator_for(method.study.problem.solver.seed, 104), _REPLICATES, _GROUP)
    found = []
    for first in range(0, len(terms), _GROUP):
        method.study.runtime.check()
        q = sampler.posteriors(coefficients[first : first + _GROUP])
        if targets.labels is None or not method.study.objective.relative_to_prior:
            information = np.vecdot(q, np.log(np.maximum(q, 1e-300) / atoms.weights))
            found.append([information, _split(q, atoms.weights, atoms.half), 0 * information])
        else:
            found.append(_labelled(method, q, method.terms.frame[terms[first : first + _GROUP]]))
    return AtomError(*map(float, np.mean(found, axis=(0, 2))))


def _split(q: Array, weights: Array, half: Array) -> Array:
    sides = np.column_stack([half, ~half]).astype(float)
    masses, priors = q @ sides, weights @ sides
    if not priors.min() > 1e-3:
        return np.full(len(q), 600.0)
    # Halves that disagree before any reading are too coarse for the law that the data have left.
    return _bracket(masses[:, :1], masses[:, 1:], (np.array(0.5), np.array(0.5)))


def _labelled(method: "Ensemble", q: Array, frames: Array) -> list[Array]:
    atoms, targets = method.atoms, method.targets
    assert targets.labels is not None
    labels, size = targets.labels[frames], targets.reference.shape[1]
    prior = np.broadcast_to(atoms.weights, q.shape)
    first, second, *reference = (
        label_sums(law * side, labels, size) for law in (q, prior) for side in (atoms.half, ~atoms.half)
    )
    bracket = _bracket(first, second, (reference[0], reference[1]))
    if atoms.label_half is not None:
        bracket += _split(q, atoms.weights, atoms.label_half)
    # Bins of width Δ cost a normal law of sd σ about (Δ/σ)²/24 nats a dimension, and Σq² is Δ/(2√π σ).
    dimensions = min(targets.values.shape[1], len(atoms.z)) if not method.system.runs else targets.values.shape[1]
    posterior, before = (
        np.square(law).sum(axis=1) ** (2 / dimensions) for law in (first + second, reference[0] + reference[1])
    )
    binning = dimensions * np.pi / 6 * np.maximum(posterior - before, 0) * (not targets.exact_labels)
    return [targets.utility(q, frames)[0].value, bracket, binning]
