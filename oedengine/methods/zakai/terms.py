"""The objective on one side of every node, before or after its readings, for 32 samples at a time."""

from abc import ABC, abstractmethod

import numpy as np
from scipy import sparse

from oedengine.arrays import Array
from oedengine.lanes import WIDTH
from oedengine.methods.zakai.bins import bins
from oedengine.methods.zakai.chain import Chain, Matrix
from oedengine.objectives import kernels
from oedengine.objectives.base import Scaling

NO_SIGNS = np.empty(0, dtype=np.uint32)
_NO_VALUES = np.empty((0, WIDTH), dtype=np.float32)
# Where interpolation leaves masses that cancel, those this far below the peak are mostly error.
_FLOOR = 3e-4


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
    def evaluate(self, law: Array, signs: Array, sources: Array) -> Array:
        """`[2, sample]`: the weighted sum of u, and a control variate whose mean is the same for any readings."""

    def sign(self, law: Array, signs: Array, sources: Array) -> None:
        """Make the sources alone, with other signs."""
        self.evaluate(law, signs, sources)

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

    def evaluate(self, law: Array, signs: Array, sources: Array) -> Array:
        out = np.zeros((len(self.weights), len(self.quantities), WIDTH), dtype=np.float32)
        self.kernel(self.chain.starts, self.weights, law, self.quantities, signs, sources, out.reshape(-1, WIDTH))
        return np.outer([1.0, 0.0], self.weights @ out.sum(axis=1, dtype=float) + self.offset)

    def slope(self, node: int, law: Array) -> Array:
        return self.objective.on_atoms(law.T, self.quantities[None, :, self.chain.atoms(node)]).influence().T


class Variances:
    """Each quantity's variance, summed over the nodes on one side by `weights`."""

    def __init__(self, chain: Chain, side: int, weights: Array) -> None:
        self._starts, self._weights = chain.starts, weights.astype(np.float32)
        self._quantities = np.zeros((len(chain.study.objective.names), chain.size), dtype=np.float32)
        self._units = np.zeros((len(weights), len(self._quantities)))
        for node in np.flatnonzero(self._weights).tolist():
            values = _deviations(chain, side, node)
            self._units[node] = np.maximum(np.square(values) @ chain.grids[node].mass, 1e-300)
            self._quantities[:, chain.atoms(node)] = values / np.sqrt(self._units[node])[:, None]

    def __call__(self, law: Array) -> Array:
        """`[quantity, sample]`"""
        out = np.zeros((*self._units.shape, WIDTH), dtype=np.float32)
        kernels.variance(self._starts, self._weights, law, self._quantities, NO_SIGNS, law, out.reshape(-1, WIDTH))
        return np.einsum("nq,nqs->qs", self._weights[:, None] * self._units, out)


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
        self.floors = np.full(len(chain.nodes), _FLOOR if (chain.transitions.shares < 0).any() else 0, np.float32)

    def evaluate(self, law: Array, signs: Array, sources: Array) -> Array:
        out = np.zeros((2 * len(self.weights), WIDTH), dtype=np.float32)
        self.sign(law, signs, sources, out)
        return (self.weights @ out.reshape(len(self.weights), -1).astype(float)).reshape(2, WIDTH)

    def sign(self, law: Array, signs: Array, sources: Array, out: Array = _NO_VALUES) -> None:
        table = self.starts, *self.matrix.arrays, self.log_prior, self.floors
        self.kernel(self.chain.starts, self.weights, law, *table, signs, sources, out)

    def slope(self, node: int, law: Array) -> Array:
        block, log_prior = self.blocks[node], self.log_prior[self.starts[node] : self.starts[node + 1]]
        return block @ (np.log(np.maximum(block.T @ law, 1e-12)) - log_prior[:, None])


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
