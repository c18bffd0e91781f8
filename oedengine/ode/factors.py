"""The linear systems of a stiff step, (shift · I − J) k = r: by an elimination planned for the model, or by SuperLU.

The planned order never changes, so a pivot can be tiny. Such a step fails its error test, and a shorter one has a
larger shift and a safe diagonal.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from oedengine.arrays import Array
from oedengine.expressions.graph import ONE, ZERO, Node
from oedengine.ode.kernel.programs import Instruction

Place = tuple[int, int]
MOST_WRITTEN_OUT = 5_000
"""Beyond this many products, an elimination takes too long to build as expressions, and is interpreted in place."""
# Beyond this many, the factors are dense enough for SuperLU's blocks to be quicker than that.
_MOST_PRODUCTS = 200_000


def pivot_order(size: int, pattern: Collection[Place]) -> tuple[list[int], int] | None:
    """Markowitz's order, which keeps the fill small, and the products that it takes; None if they are too many."""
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
    return order, products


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

    @classmethod
    def unfactored(cls, jacobian: Mapping[Place, Node], shift: Node, order: Sequence[int]) -> "Elimination":
        """The same places, holding the matrix itself. `in_place` turns its stored entries into the factors."""
        rows: dict[int, set[int]] = {index: set() for index in order}
        for row, column in jacobian:
            rows[row].add(column)
        forward, backward = list[Place](), list[list[Place]]()
        for pivot in order:
            right = rows.pop(pivot) - {pivot}
            backward.append([(pivot, column) for column in (pivot, *sorted(right))])
            for row, columns in rows.items():
                if pivot in columns:
                    forward.append((row, pivot))
                    columns.remove(pivot)
                    columns |= right
        entries = dict(jacobian) | {(index, index): shift - jacobian.get((index, index), ZERO) for index in order}
        return cls(
            {place: entries.get(place, ZERO) for place in forward},
            {place: entries.get(place, ZERO) for row in reversed(backward) for place in row},
        )

    def in_place(self, slots: Sequence[int], one: int) -> list[Instruction]:
        """For entries that are stored in these slots, with the number 1 in the slot `one`."""
        slot = dict(zip([*self.forward, *self.backward], slots, strict=True))
        right: dict[int, list[int]] = {row: [] for row, _ in self.backward}
        below: dict[int, list[int]] = {row: [] for row in right}
        for row, column in self.backward:
            right[row] += [column] * (row != column)
        for row, column in self.forward:
            below[column].append(row)
        steps = list[Instruction]()
        for pivot in reversed(right):
            inverse = slot[pivot, pivot]
            steps.append(("/", inverse, (one, inverse)))
            for row in below[pivot]:
                steps.append(("*", factor := slot[row, pivot], (factor, inverse)))
                for column in right[pivot]:
                    operation = "subtract product" if column == row else "add product"
                    steps.append((operation, slot[row, column], (factor, slot[pivot, column], slot[row, column])))
            steps += [("*", slot[pivot, column], (slot[pivot, column], inverse)) for column in right[pivot]]
        return steps

    def substitution(self, slots: Sequence[int], right: Sequence[int], found: Sequence[int]) -> list[Instruction]:
        """As `solution`, from the slots `right`, which it spoils, to the slots `found`."""
        stored = iter(slots)
        steps: list[Instruction] = [
            ("add product", right[row], (next(stored), right[column], right[row])) for row, column in self.forward
        ]
        for (row, column), slot in zip(self.backward, stored, strict=True):
            first: Instruction = ("*", found[row], (slot, right[row]))
            steps.append(first if row == column else ("add product", found[row], (slot, found[column], found[row])))
        return steps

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
