"""The values of the discrete unknowns. A posterior has a mode for each."""

import math
from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy import special

from oedengine.arrays import Array
from oedengine.methods.ensemble.focus import Focus, discrete_sizes
from oedengine.problem.rivals import probabilities
from oedengine.study import Study

_MOST_BRANCHES = 8


@dataclass(frozen=True)
class Branches:
    free: Array
    """`[coordinate]`: which are continuous."""
    points: Array
    """`[branch, coordinate]`, with 0 in those."""
    chances: Array
    members: Array | None
    """`[branch, group]`: which branches share their quantities, if nothing else moves those."""

    @classmethod
    def of(cls, study: Study, focus: Focus) -> "Branches | None":
        """None if the unknowns or the quantities do not suit points round modes."""
        sizes, prior, quantities = discrete_sizes(study.system), study.system.prior, study.objective.quantities
        objective, discrete = study.objective, sizes > 0
        if discrete.all() or math.prod(sizes[discrete].tolist()) > _MOST_BRANCHES or quantities.steps:
            return None
        determinant = objective.logarithmic and not objective.relative_to_prior
        if discrete.any() and (determinant or ((prior.mixing != 0).sum(axis=1) > 1).any()):
            return None
        if determinant and len(objective.names) > len(sizes):
            return None
        laws = [np.full(size, 1 / size) for size in sizes[discrete]]
        if study.problem.models:
            laws[0] = np.array(probabilities(study.problem))
        points = np.zeros((math.prod(map(len, laws)), len(sizes)))
        points[:, discrete] = list(product(*(special.ndtri(np.cumsum(law) - law / 2) for law in laws)))
        listed = {name for name, row in zip(prior.names, prior.mixing, strict=True) if row[discrete].any()}
        members = None
        if quantities.symbols - {"t"} <= listed & set(study.system.parameters):
            values = quantities(study.system.end, study.ode.starts(points.T))
            labels = np.unique(values, axis=1, return_inverse=True)[1].ravel()
            members = (labels[:, None] == np.arange(labels.max() + 1)).astype(float)
        elif focus.binned:
            return None
        return cls(~discrete, points, np.array([math.prod(each) for each in product(*laws)]), members)
