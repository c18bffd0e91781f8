"""How `information` about the wanted quantities can be read from atoms."""

from dataclasses import dataclass

import numpy as np

from oedengine.expressions.function import Array
from oedengine.methods.sampled import generator_for
from oedengine.model.compiled import Model
from oedengine.model.paths import prior_paths
from oedengine.problem.distributions import Samples


@dataclass(frozen=True)
class Focus:
    """With neither `leading` nor `binned`, the quantities tell every atom from every other."""

    rotation: Array
    """From the rule's coordinates to the prior's."""
    leading: int = 0
    """If not 0, the quantities and this many first coordinates determine each other: a product design serves."""
    binned: bool = False
    """Atoms must be grouped by their values of the quantities."""


def discrete_sizes(model: Model) -> Array:
    """For each coordinate of the prior, the number of its values if it is discrete, or else 0."""
    sizes = np.zeros(model.prior.dimension, dtype=int)
    for law, row in zip(model.prior.laws.values(), model.prior.mixing, strict=True):
        if isinstance(law, Samples):
            sizes[row != 0] = len(law.values)
    return sizes


def _sources(model: Model) -> set[str]:
    """The prior's unknowns that the quantities depend on, through the dynamics too."""
    found, pending = set(), set(model.goal.quantities.symbols)
    dosed = {dose.state for dose in model.problem.inputs}
    while pending:
        name = pending.pop()
        found.add(name)
        if name in model.states:
            row = model.states.index(name)
            pending |= model.drift.row_symbols(row) | model.initial.row_symbols(row)
            pending |= model.inputs.symbols if name in dosed else set()
        pending -= found
    return found & set(model.prior.names)


def _one_to_one(model: Model, directions: Array) -> bool:
    """Whether the quantities' Jacobian along these directions keeps its rank and orientation over the prior."""
    from scipy.linalg import qr

    size, goal = directions.shape[1], model.goal
    if set(goal.names) <= set(model.parameters):
        return True
    if len(goal.names) < size:
        return False
    centres = 1.5 * generator_for(0, 102).standard_normal((len(directions), 1, 128))
    z = centres + 1e-3 * np.concatenate([directions, -directions], axis=1)[:, :, None]
    times = np.linspace(model.now, model.end, 17)[1:] if goal.running else np.array([model.end])
    paths = prior_paths(model, z.reshape(len(z), -1), times, tolerance=1e-9)
    values = goal.quantities.finite(times[:, None], paths.x).reshape(len(goal.names), len(times), 2, size, -1)
    for slopes in (values[:, :, 0] - values[:, :, 1]).transpose(1, 3, 0, 2):
        slopes = slopes / np.maximum(np.linalg.norm(slopes, axis=2, keepdims=True), 1e-300)
        determinants = np.linalg.det(slopes[:, qr(slopes[0].T, pivoting=True)[2][:size]])
        if np.median(np.abs(determinants)) < 1e-5**size or not (determinants * determinants[0] > 0).all():
            return False
    return True


def find_focus(model: Model) -> Focus:
    prior, identity = model.prior, np.eye(model.prior.dimension)
    if model.goal.kind != "information" or (
        set(prior.names) <= set(model.goal.names) & set(model.parameters) and not discrete_sizes(model).any()
    ):
        return Focus(identity)
    if discrete_sizes(model).any():
        # Values may repeat in a list of samples, so atoms are told apart by their values alone.
        return Focus(identity, binned=not _all_distinct(model))
    wanted = prior.mixing[[name in _sources(model) for name in prior.names]]
    rank = int(np.linalg.matrix_rank(wanted)) if len(wanted) else 0
    rotation = identity if rank in (0, prior.dimension) else np.linalg.svd(wanted)[2].T
    if not rank or not _one_to_one(model, rotation[:, :rank]):
        return Focus(identity, binned=True)
    return Focus(rotation, leading=rank % prior.dimension)


def _all_distinct(model: Model) -> bool:
    """Whether the quantities name all unknowns, and no two of a discrete prior's values are the same."""
    if model.runs and not model.parameters:
        return set(model.states) <= set(model.goal.names)
    unknowns = model.parameters if model.runs else model.prior.names
    if not set(unknowns) <= set(model.goal.names) & set(model.parameters):
        return False
    groups: dict[tuple[bool, str], list[list[float]]] = {}
    for name in unknowns:
        if isinstance(law := model.prior.laws[name], Samples):
            groups.setdefault((bool(law.group), law.group or name), []).append(law.values)
    return all(len(set(zip(*columns, strict=True))) == len(columns[0]) for columns in groups.values())


def bin_labels(values: Array, cells: int) -> tuple[Array, bool]:
    """Group atoms by `values[quantity, atom]` into at most about `cells` groups; and whether none mixes values."""
    ranks = []
    for row in values:
        order = np.argsort(row)
        steps = np.diff(row[order], prepend=row[order[0]]) > 1e-12 * np.abs(row[order])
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
        bins = max(2, min(cells, int(bins / 1.25)))
