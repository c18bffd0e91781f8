"""The linear systems of a stiff step, (shift · I − J) k = r: by elimination written out for the model, or by SuperLU.

The written-out order never changes, so a pivot can be tiny. Such a step fails its error test, and a shorter one has a
larger shift and a safe diagonal.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from oedengine.arrays import Array
from oedengine.expressions.graph import ONE, ZERO, Node

Place = tuple[int, int]
# Beyond this many products, a written-out elimination takes longer to build than SuperLU takes to run.
_MOST_PRODUCTS = 5_000


def pivot_order(size: int, pattern: Collection[Place]) -> list[int] | None:
    """Markowitz's order, which keeps the fill small; None if the elimination is too long to write out."""
    rows: dict[int, set[int]] = {index: set() for index in range(size)}
    columns: dict[int, set[int]] = {index: set() for index in range(size)}
    for row, column in pattern:
        if row != column:
            rows[row].add(column)
            columns[column].add(row)
    order, products = [], 0
    while rows:
        order.append(pivot := min(rows, key=lambda index: len(rows[index]) * len(columns[index])))
        right, below = rows.pop(pivot), columns.pop(pivot)
        products += (len(right) + 1) * (len(below) + 1)
        if products > _MOST_PRODUCTS:
            return None
        for row in below:
            rows[row] = (rows[row] | right) - {row, pivot}
        for column in right:
            columns[column] = (columns[column] | below) - {column, pivot}
    return order


@dataclass(frozen=True)
class Elimination:
    """A solve is r[i] += factor · r[j] for each of `forward`, then k[i] += factor · k[j] for each of `backward`.

    There (i, i) starts k[i] as factor · r[i].
    """

    forward: dict[Place, Node]
    backward: dict[Place, Node]

    @classmethod
    def of(cls, jacobian: Mapping[Place, Node], shift: Node, order: Sequence[int]) -> "Elimination":
        diagonal = {index: shift - jacobian.get((index, index), ZERO) for index in order}
        # Off the diagonal the entries keep the sign of J, which saves negating them.
        rows: dict[int, dict[int, Node]] = {index: {} for index in order}
        for (row, column), entry in jacobian.items():
            if row != column:
                rows[row][column] = entry
        forward, backward = {}, list[dict[Place, Node]]()
        for pivot in order:
            inverse, right = ONE / diagonal[pivot], rows.pop(pivot)
            backward.append({(pivot, pivot): inverse} | {(pivot, at): entry * inverse for at, entry in right.items()})
            for row, entries in rows.items():
                if pivot in entries:
                    factor = forward[row, pivot] = entries.pop(pivot) * inverse
                    for column, entry in right.items():
                        if column == row:
                            diagonal[row] = diagonal[row] - factor * entry
                        else:
                            entries[column] = entries.get(column, ZERO) + factor * entry
        return cls(forward, {place: entry for row in reversed(backward) for place, entry in row.items()})

    def solution(self, right: Sequence[Node], factors: Sequence[Node]) -> list[Node]:
        """k, with `factors` standing for the stored entries of `forward` and then `backward`."""
        right, found, stored = list(right), [ZERO] * len(right), iter(factors)
        for row, column in self.forward:
            right[row] = right[row] + next(stored) * right[column]
        for row, column in self.backward:
            found[row] = found[row] + next(stored) * (right[row] if row == column else found[column])
        return found


class SparseFactors:
    """SuperLU on one draw's work space. Each method takes and fills views of it."""

    def __init__(self, size: int, pattern: Sequence[Place]) -> None:
        """The pattern is sorted by column, and holds the whole diagonal."""
        from scipy import sparse

        rows, columns = np.array(pattern).T
        self._diagonal = np.flatnonzero(rows == columns)
        starts = np.searchsorted(columns, np.arange(size + 1))
        self._matrix = sparse.csc_array((np.zeros(len(rows)), rows.astype(np.intc), starts.astype(np.intc)))

    def decompose(self, jacobian: Array, shift: float) -> None:
        from scipy.sparse.linalg import splu

        self._matrix.data[:] = -jacobian
        self._matrix.data[self._diagonal] += shift
        try:
            self._factors = splu(self._matrix, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.01)
        except RuntimeError:
            self._factors = None

    def solve(self, right: Array, found: Array) -> None:
        """A singular matrix gives NaN, which fails the step."""
        found[...] = self._factors.solve(right) if self._factors else np.nan
