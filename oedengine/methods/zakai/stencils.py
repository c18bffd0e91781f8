"""Share weighted points out among the cells of a lattice, by Lagrange's weights.

A point's shares keep its moments up to the stencil's degree, so the lattice adds no diffusion of its own.
"""

import math

import numpy as np
from numba import float32, float64, int32, int64, njit, types

from oedengine.arrays import Array
from oedengine.jit import kernel


@njit(forceinline=True, error_model="numpy")
def _stencil(position: float, cells: int, reach: int, out: Array) -> tuple[int, int]:
    """Fill `out`, and return the first cell and how many there are. Near an edge it narrows, to stay centred."""
    if cells == 1:
        out[0] = 1.0
        return 0, 1
    position = min(max(position, 0.0), cells - 1.0)
    cell = min(math.floor(position), cells - 2)
    half, s = min(reach, cell + 1, cells - 1 - cell), position - cell
    if half == 1:
        out[0], out[1] = 1 - s, s
    elif half == 2:
        inner, outer = s * (s - 1) / 6, (s + 1) * (s - 2) / 2
        out[0], out[1], out[2], out[3] = inner * (2 - s), outer * (s - 1), -outer * s, inner * (s + 1)
    else:
        one, two, three = s * (s - 1), (s + 1) * (s - 2), (s + 2) * (s - 3)
        far, near, own = one * two / 120, one * three / 24, two * three / 12
        out[0], out[1], out[2] = far * (3 - s), near * (s - 2), own * (1 - s)
        out[3], out[4], out[5] = own * s, -near * (s + 1), far * (s + 2)
    return cell + 1 - half, 2 * half


@kernel(
    types.Tuple((int64[::1], int64[::1], float64[::1]))(
        float64[:, :, ::1], float64[:, ::1], int64[::1], int64, float64
    ),
    nogil=True,
    error_model="numpy",
)
def deposit(positions: Array, weights: Array, shape: Array, reach: int, least: float) -> tuple[Array, Array, Array]:
    """A sparse matrix by rows, from `positions[axis, row, point]` on three axes and `weights[row, point]`.

    `reach` is half the stencil's width, at most 3. Entries smaller than `least` are left out.
    """
    rows = weights.shape[0]
    sums, stencils = np.zeros(shape[0] * shape[1] * shape[2]), np.empty((3, 6))
    pointers, columns, values = np.zeros(rows + 1, np.int64), np.empty(0, np.int64), np.empty(0)
    low, high, used = np.empty(3, np.int64), np.empty(3, np.int64), 0
    one, two, three = stencils[0], stencils[1], stencils[2]
    for row in range(rows):
        for axis in range(3):
            low[axis], high[axis] = shape[axis], 0
        for point in range(weights.shape[1]):
            if weights[row, point] == 0:
                continue
            a, across = _stencil(positions[0, row, point], shape[0], reach, one)
            b, down = _stencil(positions[1, row, point], shape[1], reach, two)
            c, deep = _stencil(positions[2, row, point], shape[2], reach, three)
            low[0], low[1], low[2] = min(low[0], a), min(low[1], b), min(low[2], c)
            high[0], high[1], high[2] = max(high[0], a + across), max(high[1], b + down), max(high[2], c + deep)
            for i in range(across):
                for j in range(down):
                    share, line = weights[row, point] * one[i] * two[j], ((a + i) * shape[1] + b + j) * shape[2] + c
                    for k in range(deep):
                        sums[np.uint64(line + k)] += share * three[k]
        if used + len(sums) > len(values):
            room = 2 * used + len(sums) + 16 * rows
            columns = np.concatenate((columns[:used], np.empty(room - used, np.int64)))
            values = np.concatenate((values[:used], np.empty(room - used)))
        for i in range(low[0], high[0]):
            for j in range(low[1], high[1]):
                line = (i * shape[1] + j) * shape[2]
                for cell in range(line + low[2], line + high[2]):
                    if abs(sums[cell]) > least:
                        columns[used], values[used] = cell, sums[cell]
                        used += 1
                    sums[cell] = 0
        pointers[row + 1] = used
    return pointers, columns[:used], values[:used]


@kernel(
    types.Tuple((int64[::1], int32[::1], float32[:, ::1]))(int64[::1], int32[::1], float32[:, ::1], int64),
    nogil=True,
    error_model="numpy",
)
def transposed_in_pairs(pointers: Array, columns: Array, shares: Array, width: int) -> tuple[Array, Array, Array]:
    """The transpose of a sparse matrix with so many columns: each pair of rows' number of entries, and the entries.

    The given rows may go in groups too, with `shares[entry, row of the group]`.
    """
    pairs, group = (width + 1) // 2, shares.shape[1]
    sizes, latest, ends = np.zeros(pairs, np.int64), np.empty(pairs, np.int64), np.zeros(pairs, np.int64)
    rows, values = np.empty(0, np.int32), np.empty((0, 2), np.float32)
    # The first pass counts, and the second fills in.
    for filling in range(2):
        used = 0
        for each in range(pairs):
            sizes[each], latest[each], ends[each], used = ends[each], -1, used, used + ends[each]
        rows, values = np.empty(used, np.int32), np.zeros((used, 2), np.float32)
        for row in range(group * (len(pointers) - 1)):
            own, member = row // group, row % group
            for entry in range(pointers[own], pointers[own + 1]):
                share, pair = shares[entry, member], columns[entry] >> 1
                if share != 0:
                    ends[pair] += 1 if latest[pair] != row else 0
                    latest[pair] = row
                    if filling:
                        rows[ends[pair] - 1], values[ends[pair] - 1, columns[entry] & 1] = row, share
    return sizes, rows, values
