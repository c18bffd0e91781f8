"""A large covariance's step in blocks of rows that threads share out, and its readings as matrix products.

A step is over in less than a millisecond, so the threads meet on a board of counters and not in Python. The blocks
depend on the size alone, and so do the digits. The sweep takes any block that no other thread has begun.
"""

from typing import Any

import numpy as np
from numba import njit, types
from numba.extending import intrinsic, register_jitable

from oedengine.arrays import Array
from oedengine.jit import kernel
from oedengine.methods.gaussian.kernels import INDICES, MATRIX, OPTIONS, STACK, counted, dot

Team = tuple[Array, Array]
"""The board, and two matrices: the step's F, and F times the covariance. Both are empty for a small model."""
TEAM = types.Tuple((INDICES, STACK))
NO_TEAM = np.empty(0, dtype=np.int64), np.empty((0, 0, 0))
FEWEST_IN_BLOCKS = 96
# On the board: how many blocks have been offered, begun and finished; the step; and whether the sweep has ended.
_OFFERED, _BEGUN, _FINISHED, _STEP, ENDED = range(5)
# A thread that finds no block in so many looks, some milliseconds, gives its core back.
_PATIENCE = 4_000_000
# Readings that are taken together. Each costs a product with all the earlier ones of its panel.
_PANEL = 16


def new_team(size: int) -> Team:
    return np.array([0, 0, 0, -1, 0], dtype=np.int64), np.empty((2, size, size))


def _counter(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return builder.gep(context.make_array(signature.args[0])(context, builder, values[0]).data, [values[1]])


def _read_atomically(typing: Any, board: Any, place: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load_atomic(_counter(context, builder, signature, values), "acquire", 8, typ=values[1].type)

    return types.int64(board, types.int64), generate


def _replace_atomically(typing: Any, board: Any, place: Any, old: Any, new: Any) -> Any:
    """Whether the counter still was `old`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        found = builder.cmpxchg(_counter(context, builder, signature, values), values[2], values[3], "seq_cst")
        return builder.extract_value(found, 1)

    return types.boolean(board, types.int64, types.int64, types.int64), generate


_read: Any = intrinsic(_read_atomically)
_replace: Any = intrinsic(_replace_atomically)


@counted
def _add(board: Array, place: int, amount: int) -> None:
    old = _read(board, place)
    while not _replace(board, place, old, old + amount):
        old = _read(board, place)


@register_jitable
def block_count(size: int) -> int:
    return 2 * (1 + (size - 1) // 128)


@counted
def _take_block(matrix: Array, added: Array, team: Team) -> bool:
    """Work on the next block, if one is on offer. Rounds of the first product and of the second take turns."""
    board, matrices = team
    ticket = _read(board, _BEGUN)
    if ticket >= _read(board, _OFFERED) or not _replace(board, _BEGUN, ticket, ticket + 1):
        return False
    transition, moved, size, count = matrices[0], matrices[1], len(matrix), block_count(len(matrix))
    first, last = ticket % count * size // count, (ticket % count + 1) * size // count
    if ticket // count % 2 == 0:
        dot(transition[first:last], matrix, moved[first:last])
    else:
        upper = np.empty((last - first, size - first))
        dot(moved[first:last], transition[first:].T, upper)
        for i in range(last - first):
            own, row = upper[i], matrix[first + i, first:]
            if len(added):
                more = added[board[_STEP], first + i, first:]
                for j in range(len(own)):
                    own[j] += more[j]
            for j in range(len(own)):
                row[j] = own[j]
        for j in range(size - first):
            row = matrix[first + j, first:]
            for i in range(min(j, last - first)):
                row[i] = upper[i, j]
    _add(board, _FINISHED, 1)
    return True


@counted
def move_in_blocks(matrix: Array, transition: Array, added: Array, step: int, team: Team) -> None:
    """matrix ← F matrix Fᵀ + added[step], exactly symmetric."""
    board, matrices = team
    if board[_STEP] != step:
        board[_STEP] = step
        for i in range(len(matrix)):
            for j in range(len(matrix)):
                matrices[0, i, j] = transition[i, j]
    for _ in range(2):
        _add(board, _OFFERED, block_count(len(matrix)))
        while _read(board, _FINISHED) < _read(board, _OFFERED):
            _take_block(matrix, added, team)


@kernel(types.void(MATRIX, STACK, TEAM), **OPTIONS)
def assist(matrix: Array, added: Array, team: Team) -> None:
    """Take blocks of another thread's sweep over this matrix."""
    board, idle = team[0], 0
    while idle < _PATIENCE and not _read(board, ENDED):
        offered = _read(board, _BEGUN) < _read(board, _OFFERED)
        idle = 0 if offered and _take_block(matrix, added, team) else idle + 1


@njit(forceinline=True, **OPTIONS)
def _inner(left: Array, right: Array) -> float:
    total = 0.0
    for i in range(len(left)):
        total += left[i] * right[i]
    return total


@njit(forceinline=True, **OPTIONS)
def _subtract(target: Array, factor: float, source: Array) -> None:
    for i in range(len(target)):
        target[i] -= factor * source[i]


@counted
def _subtract_product(matrix: Array, left: Array, right: Array, work: Array) -> None:
    dot(left.T, right, work)
    for i in range(len(matrix)):
        _subtract(matrix[i], 1.0, work[i])


@counted
def _picked(table: Array, rows: Array) -> Array:
    found = np.empty((len(rows), table.shape[1]))
    for place in range(len(rows)):
        for i in range(table.shape[1]):
            found[place, i] = table[rows[place], i]
    return found


@counted
def read_in_panels(covariance: Array, sensors: Array, rows: Array, counts: Array, updates: Array, work: Array) -> float:
    """Take `counts[place]` readings of each of the rows, and fill in any `updates`. Returns the largest signal."""
    loss = 0.0
    for first in range(0, len(rows), _PANEL):
        seen = _picked(sensors, rows[first : first + _PANEL])
        responses, gains = np.empty(seen.shape), np.empty(seen.shape)
        dot(seen, covariance, responses)
        for k in range(len(seen)):
            for j in range(k):
                _subtract(responses[k], _inner(gains[j], seen[k]), responses[j])
            signal = counts[first + k] * _inner(responses[k], seen[k])
            loss, share = max(loss, abs(signal)), counts[first + k] / (1 + signal)
            for i in range(len(covariance)):
                gains[k, i] = share * responses[k, i]
            for i in range(len(covariance) if len(updates) else 0):
                updates[rows[first + k], i] = gains[k, i]
        _subtract_product(covariance, gains, responses, work)
    return loss


@counted
def undo_in_panels(adjoint: Array, sensors: Array, rows: Array, updates: Array, work: Array) -> None:
    """Λ ← (I − k hᵀ)ᵀ Λ (I − k hᵀ) for each of the rows in turn, which is Λ − h pᵀ − p hᵀ for a pull p."""
    for first in range(0, len(rows), _PANEL):
        seen, gains = _picked(sensors, rows[first : first + _PANEL]), _picked(updates, rows[first : first + _PANEL])
        count = len(seen)
        stacked = np.empty((3 * count, len(adjoint)))
        pulls = stacked[count : 2 * count]
        dot(gains, adjoint, pulls)
        for k in range(count):
            for j in range(k):
                _subtract(pulls[k], _inner(pulls[j], gains[k]), seen[j])
                _subtract(pulls[k], _inner(seen[j], gains[k]), pulls[j])
            _subtract(pulls[k], _inner(pulls[k], gains[k]) / 2, seen[k])
            for i in range(len(adjoint)):
                stacked[k, i] = stacked[2 * count + k, i] = seen[k, i]
        _subtract_product(adjoint, stacked[: 2 * count], stacked[count:], work)
