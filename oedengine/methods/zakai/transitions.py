"""The transition matrices, laid out for the kernels, and factored where noise spans many cells."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from oedengine.arrays import Array
from oedengine.methods.zakai.grids import Grid
from oedengine.methods.zakai.stencils import transposed_in_pairs

# A row of the matrix spans about this many sds of the noise, and a stencil's width.
_SDS, _STENCIL = 9, 6
# Rows that are kept lie this many sds apart. Those between may then be off by about half of this much mass.
_SPACING, _ROW_ERROR = 0.5, 3e-3
_FEWEST_BETWEEN = 2
# The quadrature leaves a ripple a few cells long in every row. Up to this size it is blurred out before comparing.
_RIPPLE, _BLUR = 0.1, np.array([1, 4, 8, 10, 8, 4, 1]) / 36
_NO_SHARES = np.empty((0, 2), dtype=np.float32)


class _Rows(NamedTuple):
    """A sparse matrix, as `transposed_in_pairs` takes it."""

    arrays: tuple[Array, Array, Array]
    shape: tuple[int, int]

    @classmethod
    def of(cls, matrix: sparse.csr_array) -> "_Rows":
        columns, shares = matrix.indices.astype(np.int32, copy=False), matrix.data.astype(np.float32, copy=False)
        return cls((matrix.indptr.astype(np.int64), columns, shares.reshape(-1, 1)), matrix.shape)


def factored(grid: Grid, matrix: sparse.csr_array) -> list[sparse.csr_array]:
    """The matrix from this grid, or two whose product stands for it with fewer entries.

    Where a step's noise spans many cells, neighbouring rows differ little. So only some are kept, and the others are
    interpolated, which makes the cost linear in the cells. A row for which that is not accurate is kept too.
    """
    rows = matrix.shape[0]
    stride = int(_SPACING * (matrix.nnz / rows - _STENCIL) / _SDS)
    if stride < _FEWEST_BETWEEN or sum(cells > 1 for cells in grid.frame.shape) != 1:
        return [matrix]
    blend = _interpolation(grid, stride)
    errors = blend @ matrix - matrix
    blur = sparse.diags_array(_BLUR, offsets=np.arange(len(_BLUR)) - len(_BLUR) // 2, shape=(matrix.shape[1],) * 2)
    wrong = (abs(errors).sum(axis=1) > _RIPPLE) | (abs(errors @ blur).sum(axis=1) > _ROW_ERROR)
    blend = sparse.csr_array(sparse.diags_array(1.0 - wrong) @ blend + sparse.diags_array(1.0 * wrong))
    blend.eliminate_zeros()
    kept = np.unique(blend.indices)
    factors = [blend[:, kept], matrix[kept]]
    return factors if sum(factor.nnz for factor in factors) < matrix.nnz else [matrix]


def _interpolation(grid: Grid, stride: int) -> sparse.csr_array:
    """`[atom, atom]`: Lagrange's weights on about every `stride`th atom of each unbroken line of cells."""
    breaks = np.flatnonzero((np.diff(grid.cells) != 1) | (np.diff(grid.slices) != 0)) + 1
    firsts, lengths = np.append(0, breaks), np.diff(breaks, prepend=0, append=len(grid.cells))
    first, last = np.repeat(firsts, lengths)[:, None], np.repeat(lengths - 1, lengths)[:, None]
    atoms, spans = np.arange(len(first))[:, None], np.maximum(-(-last // stride), _STENCIL - 1)
    span = (atoms - first) * spans // np.maximum(last, 1)
    knots = first + (np.clip(span - 2, 0, spans - _STENCIL + 1) + np.arange(_STENCIL)) * last // spans
    gaps, weights = knots[:, :, None] - knots[:, None], np.ones(knots.shape)
    for other in range(_STENCIL):
        weights *= np.where(gaps[..., other], (atoms - knots[:, [other]]) / np.where(gaps, gaps, 1)[..., other], 1)
    # A line too short for the stencil keeps all its rows.
    short = last < _STENCIL
    knots, weights = np.where(short, atoms, knots), np.where(short, np.arange(_STENCIL) == 0, weights)
    return sparse.csr_array((weights.ravel(), knots.ravel(), _STENCIL * np.arange(len(atoms) + 1)), (len(atoms),) * 2)


@dataclass(frozen=True)
class Products:
    """For each step, one or two sparse matrices that multiply a column in turn.

    Their rows go in pairs, which share each load of the column. An odd last row has an empty partner.
    """

    steps: Array
    """`[step + 1]`: the first of its matrices."""
    matrices: Array
    """`[matrix, (first pair, rows, columns)]`"""
    pointers: Array
    columns: Array
    shares: Array
    """`[entry, row of the pair]`"""

    @classmethod
    def of_transposes(cls, steps: Sequence[Sequence[_Rows]]) -> "Products":
        blocks = [transposed_in_pairs(*matrix.arrays, matrix.shape[1]) for step in steps for matrix in step]
        shapes = np.array([matrix.shape[::-1] for step in steps for matrix in step], dtype=np.int64).reshape(-1, 2)
        pairs, nothing = (shapes[:, 0] + 1) // 2, (np.zeros(1, np.int64), np.empty(0, np.int32), _NO_SHARES)
        sizes, columns, shares = map(np.concatenate, zip(nothing, *blocks, strict=True))
        matrices = np.column_stack([np.cumsum(pairs) - pairs, shapes])
        return cls(np.cumsum([0, *map(len, steps)], dtype=np.int64), matrices, sizes.cumsum(), columns, shares)

    @property
    def arrays(self) -> tuple[Array, ...]:
        return self.steps, self.matrices, self.pointers, self.columns, self.shares.ravel()

    def of_step(self, step: int) -> list[_Rows]:
        return [
            _Rows((self.pointers[pair : pair + (rows + 3) // 2], self.columns, self.shares), (rows, columns))
            for pair, rows, columns in self.matrices[self.steps[step] : self.steps[step + 1]].tolist()
        ]


class Transitions:
    def __init__(self, steps: Sequence[Sequence[sparse.csr_array]]) -> None:
        """Each step has the factors of its matrix `[atom, next atom]`."""
        self.entries = sum(factor.nnz for step in steps for factor in step)
        self.forward = Products.of_transposes([list(map(_Rows.of, step)) for step in steps])

    @cached_property
    def backward(self) -> Products:
        return Products.of_transposes([self.forward.of_step(step)[::-1] for step in range(len(self.forward.steps) - 1)])
