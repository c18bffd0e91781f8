"""How `information` about the wanted quantities can be read from atoms."""

from dataclasses import dataclass

import numpy as np

from oedengine.arrays import ROUNDING, Array
from oedengine.methods.sampled import generator_for
from oedengine.model.ode import AS_NEEDED, TIGHT
from oedengine.model.system import System
from oedengine.problem.distributions import Samples
from oedengine.study import Study

# Gradients come from differences, good to about 1e-6: a smaller slope is flat, a smaller squared one is no direction,
# and a smaller change, in sds of a quantity, is none.
_FLAT, _UNUSED, _UNMOVED = 1e-5, 1e-8, 1e-3


@dataclass(frozen=True)
class Focus:
    """With neither `leading` nor `binned`, the quantities tell every atom from every other."""

    rotation: Array
    """From the rule's coordinates to the prior's."""
    leading: int = 0
    """If not 0, the quantities and this many first coordinates determine each other: a product design serves."""
    binned: bool = False
    """Atoms must be grouped by their values of the quantities."""


def discrete_sizes(system: System) -> Array:
    """For each coordinate of the prior, the number of its values if it is discrete, or else 0."""
    sizes = np.zeros(system.prior.dimension, dtype=int)
    for law, row in zip(system.prior.laws.values(), system.prior.mixing, strict=True):
        if isinstance(law, Samples):
            sizes[row != 0] = len(law.values)
    return sizes


def quantities_at(study: Study, z: Array, tolerance: float = AS_NEEDED) -> Array:
    """`[time, quantity, *z.shape[1:]]`, at the times that the objective looks at; NaN where the model fails."""
    objective, end = study.objective, study.system.end
    times = np.linspace(study.now, end, 17)[1:] if quantities_move(study) else np.array([end])
    usable, track = study.ode.usable(study.ode.starts(z.reshape(len(z), -1)), None, tolerance)
    values = np.where(usable, objective.quantities(times[:, None], track.paths(times).x), np.nan)
    return values.swapaxes(0, 1).reshape(len(times), -1, *z.shape[1:])


def quantities_move(study: Study) -> bool:
    return bool(study.objective.running) and not study.objective.quantities.symbols <= set(study.system.parameters)


def _one_to_one(gradients: Array) -> bool:
    """Whether a Jacobian `[point, quantity, direction]` keeps its full rank and its orientation everywhere."""
    from scipy.linalg import qr

    size = gradients.shape[2]
    if not 0 < size <= gradients.shape[1]:
        return False
    determinants = np.linalg.det(gradients[:, qr(gradients[0].T, pivoting=True)[2][:size]])
    return bool(np.median(np.abs(determinants)) > _FLAT**size and (determinants * determinants[0] > 0).all())


def _along_gradients(study: Study) -> Focus:
    """Look for the few directions of the prior that the quantities follow, as a product of lognormals does."""
    size = study.system.prior.dimension
    centres, elsewhere = 1.5 * generator_for(0, 102).standard_normal((2, size, 128))
    nudges = 1e-4 * np.eye(size)[:, None, :, None] * [[[1]], [[-1]]]
    values = quantities_at(study, centres[:, None, None] + nudges, TIGHT)
    values = values[..., np.isfinite(values).all(axis=(0, 1, 2, 3))]
    if not values.size:
        return Focus(np.eye(size), binned=True)
    gradients = (values[:, :, 0] - values[:, :, 1]).transpose(0, 3, 1, 2)
    gradients /= np.maximum(np.linalg.norm(gradients, axis=3, keepdims=True), 1e-300)
    strengths, axes = np.linalg.eigh(gradients.reshape(-1, size).T @ gradients.reshape(-1, size))
    rotation, rank = axes[:, ::-1], int((strengths > _UNUSED * strengths[-1]).sum())
    # Slopes are blind to jumps, so check that nothing else matters over long distances either.
    others = rotation[:, rank:] @ rotation[:, rank:].T
    pair = quantities_at(study, np.stack([centres, centres + others @ (elsewhere - centres)], axis=1), TIGHT)
    pair = pair[..., np.isfinite(pair).all(axis=(0, 1, 2))]
    unmoved = (np.abs(pair[:, :, 0] - pair[:, :, 1]).mean(axis=2) <= _UNMOVED * pair[:, :, 0].std(axis=2)).all()
    if unmoved and not study.objective.quantities.steps and all(map(_one_to_one, gradients @ rotation[:, :rank])):
        return Focus(rotation, leading=rank) if rank < size else Focus(np.eye(size))
    return Focus(np.eye(size), binned=True)


def find_focus(study: Study) -> Focus:
    prior, objective = study.system.prior, study.objective
    if not objective.relative_to_prior:
        return Focus(np.eye(prior.dimension))
    if discrete_sizes(study.system).any():
        # Values may repeat in a list of samples, so atoms are told apart by their values alone.
        return Focus(np.eye(prior.dimension), binned=not _all_distinct(study))
    if set(prior.names) <= objective.variables & set(study.system.parameters):
        return Focus(np.eye(prior.dimension))
    return _along_gradients(study)


def _all_distinct(study: Study) -> bool:
    """Whether the quantities name all unknowns, and no two of a discrete prior's values are the same."""
    system = study.system
    if system.runs and not system.parameters:
        return set(system.states) <= study.objective.variables
    unknowns = system.parameters if system.runs else system.prior.names
    if not set(unknowns) <= study.objective.variables & set(system.parameters):
        return False
    groups: dict[tuple[bool, str], list[list[float]]] = {}
    for name in unknowns:
        if isinstance(law := system.prior.laws[name], Samples):
            groups.setdefault((bool(law.group), law.group or name), []).append(law.values)
    return all(len(set(zip(*columns, strict=True))) == len(columns[0]) for columns in groups.values())


def bin_labels(values: Array, cells: int) -> tuple[Array, bool]:
    """Group atoms by `values[quantity, atom]` into at most about `cells` groups; and whether none mixes values."""
    ranks = []
    for row in values:
        order = np.argsort(row)
        steps = np.diff(row[order], prepend=row[order[0]]) > ROUNDING * np.abs(row[order])
        rank = np.empty(len(row), dtype=np.intp)
        # Equal values share the rank of the first of them.
        rank[order] = np.maximum.accumulate(np.where(steps, np.arange(len(row)), 0))
        ranks.append(rank)
    bins = size = values.shape[1]
    while True:
        labels = np.zeros(size, dtype=np.intp)
        for rank in ranks:
            labels = np.unique(labels * bins + rank * bins // size, return_inverse=True)[1]
        if labels.max() < cells or bins <= 2:
            return labels, bins == size
        bins = max(2, min(cells, int(bins / max(1.25, (labels.max() / cells) ** (1 / len(ranks))))))
