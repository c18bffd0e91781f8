"""The weighted draws of the unknowns on which every posterior is held."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np

from oedengine.arrays import Array
from oedengine.methods.ensemble import rules
from oedengine.methods.ensemble.focus import Focus, discrete_sizes
from oedengine.methods.ensemble.posterior import FURTHEST, Proposal, fit_proposal, log_likelihood, normalised
from oedengine.methods.sampled import generator_for
from oedengine.model.sensors import Observation
from oedengine.study import Study

MOST_ATOMS = 2**16
_MOST_LISTED = 256  # Discrete values that each get a whole rule for the continuous unknowns.
_DROPPED = 1e-9  # The most weight that the lightest atoms may take with them.


@dataclass(frozen=True)
class Atoms:
    z: Array
    """`[coordinate, atom]`, in the prior's coordinates."""
    weights: Array
    half: Array
    labels: Array | None
    """In a product design, which value of the wanted unknowns each atom has."""
    label_half: Array | None
    """Likewise, `[atom]`: which of two independent replicas that value belongs to."""
    complete: bool
    """The prior is discrete and every value is here, so there is no error to estimate."""

    def __len__(self) -> int:
        return len(self.weights)

    @cached_property
    def _strata(self) -> tuple[Array, Array]:
        order = rules.neighbour_order(self.z)
        return order, np.cumsum(self.weights[order])

    def choose(self, uniforms: Array) -> Array:
        """Atoms drawn by weight. Evenly spread uniforms give evenly spread atoms."""
        order, cumulative = self._strata
        return order[np.searchsorted(cumulative, uniforms * cumulative[-1])]


class AtomPlacer:
    """Lays atoms of any fineness over the posterior of some observations."""

    def __init__(self, study: Study, focus: Focus, observations: Sequence[Observation]) -> None:
        self._study, self._focus, self._observations = study, focus, observations
        self._sizes = discrete_sizes(study.system)
        self.discrete = self._sizes > 0
        self._proposal: Proposal = fit_proposal(study, observations, focus.rotation, self.discrete)
        self._free = int((~self.discrete).sum())
        self._values = math.prod(int(size) for size in self._sizes[self.discrete])
        independent = not self.discrete.any() or ((study.system.prior.mixing != 0).sum(axis=1) <= 1).all()
        few = self._values <= (_MOST_LISTED if self._free else MOST_ATOMS)
        self._lists = bool(independent and (few or study.system.runs))

    def size(self, level: int) -> int:
        """Roughly how many atoms that level has."""
        if self._lists and not self._free:
            return self._values
        if self._study.problem.solver.atoms:
            return self._study.problem.solver.atoms
        first = {1: 64, 2: 512}.get(self._free, 2048) if self._lists else 2048
        first = max(first, 2048) if self._focus.binned else first
        return min(first * (self._values if self._lists else 1) << level, MOST_ATOMS)

    def _rule(self, size: int) -> tuple[rules.Rule, Array | None, Array | None]:
        generator = generator_for(self._study.problem.solver.seed, 100)
        if wanted := self._focus.leading:
            # A few values of the wanted unknowns resolve their margin; the rest needs more atoms for each.
            count = 2 ** round(math.log2(size) * min(max(wanted / self._free, 0.4), 0.6))
            outer = rules.replicated(np.ones(wanted, bool), max(count, 2), generator)
            inner = rules.replicated(np.ones(self._free - wanted, bool), max(size // count, 2), generator)
            labels = np.repeat(np.arange(len(outer.half)), len(inner.half))
            return rules.product(outer, inner), labels, outer.half[labels]
        if not self._lists or (self._focus.binned and self._free > 1):
            return rules.replicated(~self.discrete, size, generator), None, None
        parts = [rules.listed(int(count)) for count in self._sizes[self.discrete]]
        if self._free:
            parts.append(rules.replicated(np.ones(self._free, bool), max(size // self._values, 2), generator))
        rule = reduce(rules.product, parts)
        back = np.argsort(np.argsort(~self.discrete, kind="stable"))
        return rules.Rule(rule.points[back], rule.log_weights, rule.half), None, None

    def atoms(self, level: int) -> Atoms:
        rule, labels, label_half = self._rule(self.size(level))
        points, log_weights = self._proposal.place(rule.points, rule.log_weights)
        kept = np.flatnonzero(np.abs(points).max(axis=0) <= FURTHEST)
        z = self._focus.rotation @ points[:, kept]
        weights = normalised(log_weights[kept] + log_likelihood(self._study, self._observations, z))
        heavy = weights >= min(_DROPPED / len(weights), np.sort(weights)[-2])
        kept = kept[heavy]
        complete = self._lists and not (self._free or self._study.system.runs)
        weights = weights[heavy] / weights[heavy].sum()
        labels, label_half = (None if part is None else part[kept] for part in (labels, label_half))
        return Atoms(z[:, heavy], np.maximum(weights, 1e-25), rule.half[kept], labels, label_half, complete)
