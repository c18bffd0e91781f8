"""Posterior weights in one pass: the likelihood's matrix product, its exponential, and the sums that information needs.

NumPy makes four passes of it, and its exponential alone takes longer than all of this.
"""

from typing import Any

import numpy as np
from numba import float32, float64, njit, void

from oedengine.arrays import Array
from oedengine.jit import kernel
from oedengine.lanes import WIDTH, exp, load, maximum, minimum, splat, store

_TABLE = float32[:, ::1]
# Samples that pass over a tile of atoms while it is in the cache.
_RUN = 16


def tiled(rows: Array, padding: float | Array) -> Array:
    """`rows[row, atom]` as `[tile · row, atom of the tile]`, with each row's padding in the last tile."""
    tiles = -(-rows.shape[1] // WIDTH)
    whole = np.empty((len(rows), tiles * WIDTH), dtype=np.float32)
    whole[:, : rows.shape[1]], whole[:, rows.shape[1] :] = rows, padding
    return np.ascontiguousarray(whole.reshape(len(rows), tiles, WIDTH).swapaxes(0, 1)).reshape(-1, WIDTH)


@njit(forceinline=True)
def _finish(logs: Any, offset: Any, bound: float, totals: Array, place: int, weights: Array, row: int) -> None:
    logs = minimum(maximum(logs, -bound), bound)
    weight = exp(logs)
    store(totals, 2 * place, load(totals, 2 * place) + weight)
    store(totals, 2 * place + 1, load(totals, 2 * place + 1) + weight * (logs - offset))
    if len(weights):
        store(weights, row, weight)


@kernel(void(_TABLE, _TABLE, _TABLE, float32, _TABLE, float64[:, ::1]), nogil=True, error_model="numpy")
def weigh(coefficients: Array, table: Array, offsets: Array, bound: float, weights: Array, sums: Array) -> None:
    """For logs = `coefficients[sample, term]` @ the tiled table, kept within ±bound, and w = exp(logs):

    `sums[sample]` gets Σ w and Σ w (logs − offsets), and `weights[sample · tile]` gets w, unless it is empty.
    """
    (samples, terms), tiles = coefficients.shape, len(offsets)
    totals = np.empty((2 * _RUN, WIDTH), dtype=np.float32)
    for first in range(0, samples, _RUN):
        count = min(_RUN, samples - first)
        totals[:] = 0
        for tile in range(tiles):
            offset = load(offsets, tile)
            # Two samples share each load of the table. An odd one out is paired with itself.
            for place in range(0, count, 2):
                one, two = first + place, min(first + place + 1, samples - 1)
                logs, others = splat(0.0), splat(0.0)
                for term in range(terms):
                    entry = load(table, tile * terms + term)
                    logs, others = logs + entry * coefficients[one, term], others + entry * coefficients[two, term]
                _finish(logs, offset, bound, totals, place, weights, one * tiles + tile)
                _finish(others, offset, bound, totals, place + 1, weights, two * tiles + tile)
        for row in range(2 * count):
            total = 0.0
            for lane in range(WIDTH):
                total += totals[row, lane]
            sums[first + row // 2, row % 2] = total
