"""The filter and its adjoint, for 32 samples at a time. `objectives.kernels` describes the arrays."""

import math
from typing import Any

import numpy as np
from numba import types

from oedengine.arrays import Array
from oedengine.lanes import WIDTH, below, exp, load, log, maximum, minimum, splat, sqrt, store
from oedengine.objectives import kernels
from oedengine.objectives.kernels import INDEX, LIST, MATRIX, TABLE, TINY, compiled, inline

_PAIR = types.UniTuple(TABLE, 2)  # Before and after the readings.


@inline
def _draw_truth(law: Array, order: Array, h: Array, count: float, normals: Array, work: Array) -> None:
    """Put the rank of an atom drawn from the law in `work[0]`, and the leading reading's noise in `work[1]`.

    The two normals are turned so that the first alone decides how surprising the reading is.
    """
    total, mean, square = splat(0.0), splat(0.0), splat(0.0)
    for atom in order:
        mass = load(law, atom)
        total, mean, square = total + mass, mean + mass * h[atom], square + mass * (h[atom] * h[atom])
    signal = count * maximum(square / total - (mean / total) * (mean / total), 0.0)
    along, across = sqrt(signal / (1.0 + signal)), sqrt(1.0 / (1.0 + signal))
    store(work, 0, along * load(normals, 0) + across * load(normals, 1))
    store(work, 1, across * load(normals, 0) - along * load(normals, 1))
    for lane in range(WIDTH):
        work[0, lane] = min(max(0.5 * math.erfc(work[0, lane] * -(0.5**0.5)), 1e-7), 1 - 1e-7)
    level, reached, rank = load(work, 0) * total, splat(0.0), splat(0.0)
    for atom in order:
        reached += load(law, atom)
        rank += below(reached, level)
    store(work, 0, minimum(rank, len(order) - 1))


@inline
def _at_truth(values: Array, order: Array, work: Array) -> Any:
    for lane in range(WIDTH):
        work[2, lane] = values[order[int(work[0, lane])]]
    return load(work, 2)


@inline
def _predict(starts: Array, matrix: Any, initial: Array, node: int, predicted: Array, filtered: Array) -> None:
    first, last = starts[node], starts[node + 1]
    for atom in range(first, last):
        store(predicted, atom, splat(0.0 if node else initial[atom]))
    if node:
        kernels.spread(filtered, starts[node - 1], first, matrix, predicted)
    kernels.normalise(predicted, first, last)


@compiled(INDEX, MATRIX, LIST, types.Tuple((INDEX, INDEX, LIST, INDEX, TABLE, TABLE)), TABLE, TABLE, _PAIR)
def forward(
    starts: Array, matrix: Any, initial: Array, readings: Any, normals: Array, scatter: Array, laws: Any
) -> None:
    """Filter readings that are drawn as it goes, each from the law that the earlier ones leave.

    Node k has the readings from `firsts[k]` up to `firsts[k + 1]`: `counts` of them, on `rows` of `signals[row, atom]`.
    `order` sorts its atoms by the first of those signals. `normals` has two rows for each reading. If there are
    `sds[row, atom]`, the readings are whole ones with that noise, and `scatter` is their χ² about their own mean.
    """
    (firsts, rows, counts, order, signals, sds), (predicted, filtered) = readings, laws
    work = np.empty((3, WIDTH), dtype=np.float32)
    for node in range(len(starts) - 1):
        first, last = starts[node], starts[node + 1]
        _predict(starts, matrix, initial, node, predicted, filtered)
        leading, ranked = firsts[node], order[first:last]
        if leading == firsts[node + 1]:
            for atom in range(first, last):
                store(filtered, atom, load(predicted, atom))
            continue
        _draw_truth(predicted, ranked, signals[rows[leading]], counts[leading], normals[2 * leading :], work)
        kernels.clear(filtered, first, last)
        for reading in range(leading, firsts[node + 1]):
            signal, count = signals[rows[reading]], counts[reading]
            truth, root = _at_truth(signal, ranked, work), math.sqrt(count)
            noise = load(work, 1) if reading == leading else load(normals, 2 * reading)
            if len(sds):
                sd, squares = sds[rows[reading]], load(scatter, reading)
                true_sd = _at_truth(sd, ranked, work)
                for atom in range(first, last):
                    ratio = true_sd / sd[atom]
                    misfit = (truth - signal[atom]) * (root / sd[atom]) + ratio * noise
                    excess = misfit * misfit - noise * noise + (ratio * ratio - 1.0) * squares
                    store(filtered, atom, load(filtered, atom) + count * log(ratio) - 0.5 * excess)
            else:
                for atom in range(first, last):
                    shift = (signal[atom] - truth) * root
                    store(filtered, atom, load(filtered, atom) + shift * (noise - 0.5 * shift))
        for atom in range(first, last):
            likelihood = exp(minimum(maximum(load(filtered, atom), -40.0), 60.0))
            store(filtered, atom, load(predicted, atom) * likelihood)
        kernels.normalise(filtered, first, last)


@compiled(INDEX, MATRIX, LIST, INDEX, _PAIR)
def advance(starts: Array, matrix: Any, initial: Array, nodes: Array, laws: Any) -> None:
    """Carry the law to each of these nodes in turn, without readings."""
    predicted, filtered = laws
    for node in nodes:
        _predict(starts, matrix, initial, node, predicted, filtered)
        for atom in range(starts[node], starts[node + 1]):
            store(filtered, atom, load(predicted, atom))


@compiled(INDEX, MATRIX, _PAIR, _PAIR, INDEX, TABLE, TABLE, TABLE)
def backward(
    starts: Array, matrix: Any, laws: Any, sources: Any, index: Array, signals: Array, adjoint: Array, out: Array
) -> None:
    """Carry the sources from `before` and `after` each node's readings back in time.

    `out[row · time]` is their covariance with `signals[row, atom]` at the nodes in `index`, which ascend.
    """
    weighted = np.empty((np.diff(starts).max(), WIDTH), dtype=np.float32)
    (predicted, filtered), (before, after), time = laws, sources, len(index) - 1
    for node in range(len(starts) - 2, -1, -1):
        first, last = starts[node], starts[node + 1]
        for atom in range(first, last):
            value = load(after, atom) + kernels.collect(adjoint, atom, matrix)
            prior, product = load(predicted, atom), load(filtered, atom) * value
            store(weighted, atom - first, product)
            value = minimum(maximum(product / maximum(prior, TINY) + load(before, atom), -1e18), 1e18)
            store(adjoint, atom, value * below(TINY, maximum(value, 0.0 - value)) * below(0.0, prior))
        while time >= 0 and index[time] == node:
            for row in range(len(signals)):
                total = splat(0.0)
                for atom in range(first, last):
                    total += load(weighted, atom - first) * signals[row, atom]
                store(out, row * len(index) + time, total)
            time -= 1
