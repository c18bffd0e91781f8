"""The values of the objective's quantities, as bins over a grid's atoms. Information is taken over these."""

from itertools import combinations

import numpy as np
from scipy import sparse, special

from oedengine.arrays import Array
from oedengine.methods.zakai.grids import Grid
from oedengine.methods.zakai.propagator import Propagator
from oedengine.study import Study

_WIDEST_SCORE = 4.2


def bins(propagator: Propagator, grid: Grid, time: float, late: bool) -> sparse.csr_array:
    """`[atom, bin]`, for the atoms before or after the inputs at this time."""

    def atoms(x: Array) -> Array:
        return propagator.stepper.jump(x, time) if late else x

    study = propagator.study
    labels = _labels(study, grid, time, atoms(grid.x))
    if labels is not None:
        return sparse.csr_array((np.ones(len(labels)), labels, np.arange(len(labels) + 1)))
    cloud, interpolation = grid.finer()
    values = study.objective.quantities(time, atoms(cloud.x))
    values = np.where(np.isfinite(values), values, 0)
    # A bin must hold several points, or it would tell apart what the quantities cannot.
    of_states = not study.objective.quantities.symbols.isdisjoint(study.system.states[row] for row in grid.frame.states)
    spacing = 10 / propagator.cells / (grid.subdivision if of_states else 1.2)
    width = spacing * max(min(len(values), 2), 2.5 if of_states and not study.objective.quantities.affine else 1)
    if (
        of_states
        and len(values) == 1
        and study.objective.quantities.affine
        and sum(n > 1 for n in grid.frame.shape) == 2
    ):
        # Such a bin is a strip across the whole grid, and holds many points however thin it is.
        width /= 3
    return interpolation @ _by_rank(values, cloud.mass, width)


def _labels(study: Study, grid: Grid, time: float, x: Array) -> Array | None:
    """Exact bins, if the quantities are one to one with some parameters, or with all and the first few axes."""
    quantities, frame = study.objective.quantities, grid.frame
    varies = np.ptp(x, axis=1) > 1e-12 * np.abs(x).max(axis=1)
    used = [row for row, name in enumerate(study.system.variables) if name in quantities.symbols and varies[row]]
    if not used:
        return np.zeros(len(grid.mass), dtype=int)
    if quantities.steps or not _invertible(quantities.jacobian(time, x)[:, used]):
        return None
    parameters = set(range(len(study.system.states), len(study.system.variables)))
    if parameters.issuperset(used):
        return np.unique(x[used], axis=1, return_inverse=True)[1].ravel()
    axes = [state for state in frame.states if state in used]
    later = [cells for state, cells in zip(frame.states, frame.shape, strict=True) if state not in used]
    if not parameters.issubset(used) or frame.states[: len(axes)] != axes:
        return None
    return np.unique(grid.cells // int(np.prod(later)), return_inverse=True)[1]


def _invertible(slopes: Array) -> bool:
    """Whether some of the rows of `slopes[quantity, variable, atom]` have a determinant of one sign."""
    if not np.isfinite(slopes).all():
        return False
    for axes in ((0, 2), (1, 2)):
        slopes = slopes / np.maximum(np.abs(slopes).max(axis=axes, keepdims=True), 1e-300)
    for _, rows in zip(range(50), combinations(slopes, slopes.shape[1]), strict=False):
        determinants = np.linalg.det(np.moveaxis(np.array(rows), -1, 0))
        if np.abs(determinants).max() > 1e-9 and determinants.min() * determinants.max() >= 0:
            return True
    return False


def _by_rank(values: Array, mass: Array, width: float) -> sparse.csr_array:
    """`[point, bin]`: each point shared between the nearest bins, which are even in each quantity's normal score."""
    side = int(2 * _WIDEST_SCORE / width) + 2
    labels, shares = np.zeros((len(mass), 1), dtype=np.int64), np.ones((len(mass), 1))
    for row in values[:6]:
        ranks = np.unique(row, return_inverse=True)[1]
        held = np.bincount(ranks, mass)
        score = special.ndtri(np.clip(held.cumsum() - held / 2, 1e-9, 1 - 1e-9))[ranks]
        cell, part = np.divmod((score.clip(-_WIDEST_SCORE, _WIDEST_SCORE) + _WIDEST_SCORE)[:, None] / width, 1)
        labels = side * labels + cell.astype(int)
        labels, shares = np.hstack([labels, labels + 1]), np.hstack([shares * (1 - part), shares * part])
    columns = np.unique(labels, return_inverse=True)[1].ravel()
    return sparse.csr_array((shares.ravel(), columns, labels.shape[1] * np.arange(len(mass) + 1)))
