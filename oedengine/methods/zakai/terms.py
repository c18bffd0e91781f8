"""The objective on one side of every node, before or after its readings, for 32 samples at a time."""

from abc import ABC, abstractmethod

import numpy as np
from scipy import sparse

from oedengine.arrays import Array
from oedengine.methods.lanes import WIDTH
from oedengine.methods.whitening import whiten
from oedengine.methods.zakai import kernels
from oedengine.methods.zakai.bins import bins
from oedengine.methods.zakai.chain import Chain, Matrix

NO_SIGNS = np.empty(0, dtype=np.uint32)
_NO_VALUES = np.empty((0, WIDTH), dtype=np.float32)
# Where interpolation leaves masses that cancel, those this far below the peak are mostly error.
_FLOOR = 3e-4


class GridUtility(ABC):
    features: int
    """How many signs it takes."""
    unit = 1.0
    """Values and gains come in multiples of this."""

    def __init__(self, chain: Chain, side: int, weights: Array) -> None:
        """`weights[node]` sum to at most 1."""
        self.chain, self.side, self.weights = chain, side, weights.astype(np.float32)
        self.nodes: list[int] = np.flatnonzero(self.weights).tolist()

    @abstractmethod
    def evaluate(self, law: Array, signs: Array, sources: Array) -> Array:
        """`[2, sample]`: the weighted sum of u, and a control variate whose mean is the same for any readings."""

    def sign(self, law: Array, signs: Array, sources: Array) -> None:
        """Make the sources alone, with other signs."""
        self.evaluate(law, signs, sources)

    @abstractmethod
    def slope(self, node: int, law: Array) -> Array:
        """The derivative of u in `law[atom, sample]`, signed so that more is better."""

    def _deviations(self, node: int) -> Array:
        chain = self.chain
        x = chain.late[node] if self.side else chain.grids[node].x
        values = chain.study.objective.quantities.finite(float(chain.nodes[node]), x)
        values -= values[:, [chain.grids[node].mass.argmax()]]
        return values - (values @ chain.grids[node].mass)[:, None]


class Variance(GridUtility):
    def __init__(self, chain: Chain, side: int, weights: Array, unit: float | None = None) -> None:
        """Without a `unit`, each quantity is scaled on its own, for `variances`."""
        super().__init__(chain, side, weights)
        self.quantities = np.zeros((len(chain.study.objective.names), chain.size), dtype=np.float32)
        self.scales = np.zeros((len(chain.nodes), len(self.quantities)))
        self.features, self.unit = self.scales.size, unit or 1.0
        for node in self.nodes:
            values = self._deviations(node)
            self.scales[node] = unit or np.maximum(np.square(values) @ chain.grids[node].mass, 1e-300)
            self.quantities[:, chain.atoms(node)] = values / np.sqrt(self.scales[node])[:, None]

    def _variances(self, law: Array, signs: Array, sources: Array) -> Array:
        out = np.zeros((self.features, WIDTH), dtype=np.float32)
        kernels.variance(self.chain.starts, self.weights, law, self.quantities, signs, sources, out)
        return out.reshape(*self.scales.shape, WIDTH)

    def variances(self, law: Array) -> Array:
        """`[quantity, sample]`"""
        return np.einsum("nq,nqs->qs", self.weights[:, None] * self.scales, self._variances(law, NO_SIGNS, law))

    def evaluate(self, law: Array, signs: Array, sources: Array) -> Array:
        return np.outer([1.0, 0.0], self.weights @ self._variances(law, signs, sources).sum(axis=1, dtype=float))

    def slope(self, node: int, law: Array) -> Array:
        values = self.quantities[:, self.chain.atoms(node)]
        return -np.square(values[:, :, None] - (values @ law)[:, None]).sum(axis=0)


class LogDeterminant(GridUtility):
    def __init__(self, chain: Chain, side: int, weights: Array) -> None:
        super().__init__(chain, side, weights)
        size = len(chain.study.objective.names)
        self.quantities = np.zeros((size, chain.size), dtype=np.float32)
        self.features, self.offset = len(chain.nodes) * size * (size + 3) // 2, 0.0
        for node in self.nodes:
            values = self._deviations(node)
            whitening, offset = whiten(chain.study, (values * chain.grids[node].mass) @ values.T, chain.nodes[node])
            self.quantities[:, chain.atoms(node)] = whitening @ values
            self.offset += weights[node] * offset

    def evaluate(self, law: Array, signs: Array, sources: Array) -> Array:
        out = np.zeros((len(self.weights), WIDTH), dtype=np.float32)
        kernels.log_determinant(self.chain.starts, self.weights, law, self.quantities, signs, sources, out)
        return np.outer([1.0, 0.0], self.weights @ out.astype(float) + self.offset)

    def slope(self, node: int, law: Array) -> Array:
        values = self.quantities[:, self.chain.atoms(node)].astype(float)
        deviations = values - (values @ law).T[:, :, None]
        covariance = (deviations * law.T[:, None]) @ deviations.transpose(0, 2, 1) + 1e-10 * np.eye(len(values))
        return -(deviations * np.linalg.solve(covariance, deviations)).sum(axis=1).T


class Information(GridUtility):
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
        kernels.information(self.chain.starts, self.weights, law, *table, signs, sources, out)

    def slope(self, node: int, law: Array) -> Array:
        block, log_prior = self.blocks[node], self.log_prior[self.starts[node] : self.starts[node + 1]]
        return block @ (np.log(np.maximum(block.T @ law, 1e-12)) - log_prior[:, None])


def objective_terms(chain: Chain) -> list[GridUtility]:
    """Before and after the readings, with weights that sum to 1."""
    weights, kind = chain.weights / chain.weights.sum(), chain.study.objective.kind
    same = ~chain.jumps
    same[chain.index] = False
    weights[1, same] += weights[0, same]
    weights[0, same] = 0
    if kind == "variance":
        unit = max(Variance(chain, side, weights[side]).scales.max() for side in (0, 1))
        return [Variance(chain, side, weights[side], unit) for side in (0, 1)]
    return [(Information if kind == "information" else LogDeterminant)(chain, side, weights[side]) for side in (0, 1)]


def precision_terms(chain: Chain) -> list[Variance]:
    """For each quantity's variance at the end, or its mean over time if the end has no weight."""
    weights = chain.weights / chain.weights.sum()
    if chain.study.objective.final:
        weights[:], weights[1, -1] = 0, 1
    return [Variance(chain, side, weights[side]) for side in (0, 1)]
