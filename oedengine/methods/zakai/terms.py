"""The objective on one side of every node, before or after its readings, for 32 samples at a time."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy import sparse, special

from oedengine.arrays import ROUNDING, Array
from oedengine.lanes import WIDTH
from oedengine.methods.zakai.chain import Chain
from oedengine.methods.zakai.grids import Grid
from oedengine.methods.zakai.propagator import Propagator
from oedengine.objectives import kernels
from oedengine.objectives.base import Scaling
from oedengine.study import Study

_WIDEST_SCORE = 4.2  # Beyond it lies 1e-5 of the mass, which shares the outermost bin.
NO_SIGNS = np.empty(0, dtype=np.uint32)
_NO_VALUES = np.empty((0, WIDTH), dtype=np.float32)
# Where interpolation leaves masses that cancel, those this far below the peak are mostly error.
_FLOOR = 3e-4


@dataclass(frozen=True)
class Matrix:
    """Sparse, by rows."""

    pointers: Array
    targets: Array
    shares: Array

    @classmethod
    def stack(cls, blocks: Sequence[sparse.csr_array], offsets: Sequence[int] | Array) -> "Matrix":
        """The blocks one below another, each with its columns moved along by its offset."""
        sizes = np.concatenate([[0], *(np.diff(block.indptr) for block in blocks)])
        targets = [block.indices + offset for block, offset in zip(blocks, offsets, strict=True)]
        shares = np.concatenate([block.data for block in blocks], dtype=np.float32)
        return cls(sizes.cumsum(dtype=np.int64), np.concatenate(targets, dtype=np.int32), shares)

    @property
    def arrays(self) -> tuple[Array, Array, Array]:
        return self.pointers, self.targets, self.shares


class GridUtility(ABC):
    def __init__(self, chain: Chain, side: int, weights: Array) -> None:
        """`weights[node]` sum to at most 1."""
        self.chain, self.side, self.weights = chain, side, weights.astype(np.float32)
        self.nodes: list[int] = np.flatnonzero(self.weights).tolist()
        self.objective = chain.study.objective
        self.kernel, each = self.objective.on_grid()
        self.features = each * len(chain.nodes)
        """How many signs it takes."""

    @abstractmethod
    def evaluate(self, weights: Array, law: Array, signs: Array, sources: Array) -> Array:
        """`[2, sample]`: the weighted sum of u, and a control variate whose mean is the same for any readings.

        The weights are its own, or those of `pooled`.
        """

    def sign(self, law: Array, signs: Array, sources: Array) -> None:
        """Make the sources alone, with other signs."""
        self.evaluate(self.weights, law, signs, sources)

    @abstractmethod
    def slope(self, node: int, law: Array) -> Array:
        """The derivative of u in `law[atom, sample]`, signed so that more is better."""


def _deviations(chain: Chain, side: int, node: int) -> Array:
    x, mass = chain.late[node] if side else chain.grids[node].x, chain.grids[node].mass
    values = chain.study.objective.quantities.finite(float(chain.nodes[node]), x)
    values -= values[:, [mass.argmax()]]
    return values - (values @ mass)[:, None]


class OfMoments(GridUtility):
    def __init__(self, chain: Chain, side: int, weights: Array, scaling: Scaling, first: int) -> None:
        """`first` is the place of its first node in the scaling."""
        super().__init__(chain, side, weights)
        self.quantities = np.zeros((len(self.objective.names), chain.size), dtype=np.float32)
        self.offset = float(weights[self.nodes] @ scaling.offsets[first : first + len(self.nodes)])
        for place, node in enumerate(self.nodes, first):
            self.quantities[:, chain.atoms(node)] = scaling.apply(_deviations(chain, side, node), place)

    def evaluate(self, weights: Array, law: Array, signs: Array, sources: Array) -> Array:
        out = np.zeros((len(weights), len(self.quantities), WIDTH), dtype=np.float32)
        self.kernel(self.chain.starts, weights, law, self.quantities, signs, sources, out.reshape(-1, WIDTH))
        found = np.zeros((2, WIDTH))
        found[0] = weights @ out.sum(axis=1, dtype=float) + self.offset
        return found

    def slope(self, node: int, law: Array) -> Array:
        return self.objective.on_atoms(law.T, self.quantities[None, :, self.chain.atoms(node)]).influence().T


class Variances:
    """Each quantity's variance, summed over the nodes on one side by `weights`."""

    def __init__(self, chain: Chain, side: int, weights: Array) -> None:
        self._starts, self.weights = chain.starts, weights.astype(np.float32)
        self._quantities = np.zeros((len(chain.study.objective.names), chain.size), dtype=np.float32)
        self._units = np.zeros((len(weights), len(self._quantities)))
        for node in np.flatnonzero(self.weights).tolist():
            values = _deviations(chain, side, node)
            self._units[node] = np.maximum(np.square(values) @ chain.grids[node].mass, 1e-300)
            self._quantities[:, chain.atoms(node)] = values / np.sqrt(self._units[node])[:, None]

    def __call__(self, weights: Array, law: Array) -> Array:
        """`[quantity, sample]`"""
        out = np.zeros((*self._units.shape, WIDTH), dtype=np.float32)
        kernels.variance(self._starts, weights, law, self._quantities, NO_SIGNS, law, out.reshape(-1, WIDTH))
        return np.einsum("nq,nqs->qs", weights[:, None] * self._units, out)


class OfBins(GridUtility):
    """Its value is −entropy, which varies less than the divergence and differs by a constant in the mean."""

    def __init__(self, chain: Chain, side: int, weights: Array) -> None:
        super().__init__(chain, side, weights)
        self.blocks = [
            bins(chain.propagator, grid, float(time), bool(side)) if weight else sparse.csr_array((len(grid.mass), 1))
            for grid, time, weight in zip(chain.grids, chain.nodes, self.weights, strict=True)
        ]
        if all(self.blocks[node].nnz == min(self.blocks[node].shape) for node in self.nodes):
            self.blocks = [sparse.eye_array(len(grid.mass), format="csr") for grid in chain.grids]
            self.starts = chain.starts
            self.matrix = Matrix(np.empty(0, np.int64), np.empty(0, np.int32), np.empty(0, np.float32))
        else:
            self.starts = np.cumsum([0, *(block.shape[1] for block in self.blocks)], dtype=np.int64)
            self.matrix = Matrix.stack(self.blocks, self.starts[:-1])
        prior = np.concatenate([grid.mass @ block for grid, block in zip(chain.grids, self.blocks, strict=True)])
        self.log_prior = np.log(np.maximum(prior, 1e-9)).astype(np.float32)
        self.features = len(prior)
        floors = np.full(len(chain.nodes), _FLOOR if (chain.transitions.forward.shares < 0).any() else 0, np.float32)
        self._table = self.starts, self.matrix.arrays, self.log_prior, floors

    def evaluate(self, weights: Array, law: Array, signs: Array, sources: Array) -> Array:
        out = np.zeros((2 * len(weights), WIDTH), dtype=np.float32)
        self.kernel(self.chain.starts, weights, law, self._table, signs, sources, out)
        return (weights @ out.reshape(len(weights), -1).astype(float)).reshape(2, WIDTH)

    def sign(self, law: Array, signs: Array, sources: Array) -> None:
        self.kernel(self.chain.starts, self.weights, law, self._table, signs, sources, _NO_VALUES)

    def slope(self, node: int, law: Array) -> Array:
        block, log_prior = self.blocks[node], self.log_prior[self.starts[node] : self.starts[node + 1]]
        return block @ (np.log(np.maximum(block.T @ law, 1e-12)) - log_prior[:, None])


def pooled(before: Array, after: Array, alike: Array) -> list[Array]:
    """The two sides' weights, all on the later side at the nodes where the laws are `alike`."""
    return [before * ~alike, after + before * alike]


def objective_terms(chain: Chain) -> tuple[list[GridUtility], float]:
    """Before and after the readings, with weights that sum to 1; and the unit of their values."""
    weights, objective = chain.weights / chain.weights.sum(), chain.study.objective
    same = ~chain.jumps
    same[chain.index] = False
    weights[1, same] += weights[0, same]
    weights[0, same] = 0
    if objective.relative_to_prior:
        return [OfBins(chain, side, weights[side]) for side in (0, 1)], 1.0
    sides, nodes = np.nonzero(weights.astype(np.float32))
    places = zip(sides.tolist(), nodes.tolist(), strict=True)
    deviations = ((_deviations(chain, side, node), chain.grids[node].mass) for side, node in places)
    scaling = objective.standardise(np.array([(f * mass) @ f.T for f, mass in deviations]), chain.nodes[nodes])
    return [OfMoments(chain, side, weights[side], scaling, int((sides < side).sum())) for side in (0, 1)], scaling.unit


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
    in_a_plane = sum(cells > 1 for cells in grid.frame.shape) == 2
    if of_states and in_a_plane and len(values) == 1 and study.objective.quantities.affine:
        # Such a bin is a strip across the whole grid, and holds many points however thin it is.
        width /= 3
    return interpolation @ _by_rank(values, cloud.mass, width)


def _labels(study: Study, grid: Grid, time: float, x: Array) -> Array | None:
    """Exact bins, if the quantities are one to one with some parameters, or with all and the first few axes."""
    quantities, frame = study.objective.quantities, grid.frame
    varies = np.ptp(x, axis=1) > ROUNDING * np.abs(x).max(axis=1)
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
