"""The filter and its adjoint, for 32 samples at a time. `objectives.kernels` describes the arrays."""

import math
from typing import Any

import numpy as np
from numba import types

from oedengine.arrays import Array
from oedengine.lanes import WIDTH, below, exp, load, log, maximum, minimum, splat, sqrt, store
from oedengine.objectives import kernels
from oedengine.objectives.kernels import INDEX, LIST, TABLE, TINY, compiled, inline

_PAIR = types.UniTuple(TABLE, 2)  # Before and after the readings.
_READINGS = types.Tuple((INDEX, INDEX, LIST, INDEX, TABLE, TABLE))
_PRODUCTS = types.Tuple((INDEX, types.int64[:, ::1], INDEX, types.int32[::1], LIST))
_SPAN, _FLAGS = types.UniTuple(types.int64, 2), types.boolean[::1]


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
def _multiply(products: Any, matrix: int, source: Array, start: int, out: Array, first: int) -> Any:
    """Rows of `out` from `first` on ← the matrix times rows of `source` from `start` on. Sums their positive parts."""
    (_, matrices, pointers, columns, shares), total = products, splat(TINY)
    pair, rows = matrices[matrix, 0], matrices[matrix, 1]
    for row in range(0, rows, 2):
        one, two = splat(0.0), splat(0.0)
        for entry in range(np.uint64(pointers[pair]), np.uint64(pointers[pair + 1])):
            value = load(source, start + columns[entry])
            one, two = one + value * shares[entry + entry], two + value * shares[entry + entry + np.uint64(1)]
        store(out, first + row, one)
        if row + 1 < rows:
            store(out, first + row + 1, two)
        total, pair = total + maximum(one, 0.0) + maximum(two, 0.0), pair + 1
    return total


@inline
def _carry(products: Any, step: int, source: Array, start: int, out: Array, first: int, between: Array) -> Any:
    """Likewise with all of a step's matrices."""
    total, matrix, last = splat(0.0), products[0][step], products[0][step + 1] - 1
    while matrix <= last:
        target, place = (out, first) if matrix == last else (between, 0)
        total = _multiply(products, matrix, source, start, target, place)
        source, start, matrix = between, 0, matrix + 1
    return total


@inline
def _rescale(law: Array, first: int, last: int, total: Any, out: Array) -> None:
    """Interpolation may leave small negative masses; they count as 0."""
    scale = 1.0 / total
    for atom in range(first, last):
        mass = load(law, atom) * scale
        store(out, atom, maximum(mass, 0.0) * below(TINY, mass))


@compiled(_SPAN, INDEX, _PRODUCTS, LIST, _READINGS, TABLE, TABLE, _FLAGS, _PAIR, TABLE)
def forward(
    span: tuple[int, int],
    starts: Array,
    products: Any,
    initial: Array,
    readings: Any,
    normals: Array,
    scatter: Array,
    both: Array,
    laws: Any,
    between: Array,
) -> None:
    """Filter readings that are drawn as it goes, each from the law that the earlier ones leave.

    Node k has the readings from `firsts[k]` up to `firsts[k + 1]`: `counts` of them, on `rows` of `signals[row, atom]`.
    `order` sorts its atoms by the first of those signals. `normals` has two rows for each reading. If there are
    `sds[row, atom]`, the readings are whole ones with that noise, and `scatter` is their χ² about their own mean.
    It covers the span of nodes. The law before a node's readings is kept only where `both` says so, which it must at
    a node that has some.
    """
    (firsts, rows, counts, order, signals, sds), (predicted, filtered) = readings, laws
    work = np.empty((3, WIDTH), dtype=np.float32)
    for node in range(span[0], span[1]):
        first, last = starts[node], starts[node + 1]
        if node:
            total = _carry(products, node - 1, filtered, starts[node - 1], filtered, first, between)
        else:
            total = splat(1.0)
            for atom in range(last):
                store(filtered, atom, splat(initial[atom]))
        if both[node]:
            _rescale(filtered, first, last, total, predicted)
        leading, ranked = firsts[node], order[first:last]
        if leading == firsts[node + 1]:
            _rescale(filtered, first, last, total, filtered)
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
        total = splat(TINY)
        for atom in range(first, last):
            mass = load(predicted, atom) * exp(minimum(maximum(load(filtered, atom), -40.0), 60.0))
            store(filtered, atom, mass)
            total += mass
        _rescale(filtered, first, last, total, filtered)


@compiled(INDEX, _PRODUCTS, _PAIR, _PAIR, types.UniTuple(_FLAGS, 2), INDEX, TABLE, types.UniTuple(TABLE, 3), TABLE)
def backward(
    starts: Array,
    products: Any,
    laws: Any,
    sources: Any,
    given: Any,
    index: Array,
    signals: Array,
    work: Any,
    out: Array,
) -> None:
    """Carry the sources from `before` and `after` each node's readings back in time, where they are `given`.

    `out[row · time]` is their covariance with `signals[row, atom]` at the nodes in `index`, which ascend.
    """
    (predicted, filtered), (before, after), (adjoint, weighted, between), time = laws, sources, work, len(index) - 1
    for node in range(len(starts) - 2, -1, -1):
        first, last = starts[node], starts[node + 1]
        if node == len(starts) - 2:
            kernels.clear(weighted, 0, last - first)
        else:
            _carry(products, node, adjoint, 0, weighted, 0, between)
        early, late = given[0][node], given[1][node]
        for atom in range(first, last):
            value = load(weighted, atom - first) + (load(after, atom) if late else splat(0.0))
            prior, product = load(predicted, atom), load(filtered, atom) * value
            store(weighted, atom - first, product)
            value = product / maximum(prior, TINY) + (load(before, atom) if early else splat(0.0))
            value = minimum(maximum(value, -1e18), 1e18)
            store(adjoint, atom - first, value * below(TINY, maximum(value, 0.0 - value)) * below(0.0, prior))
        while time >= 0 and index[time] == node:
            for row in range(len(signals)):
                total = splat(0.0)
                for atom in range(first, last):
                    total += load(weighted, atom - first) * signals[row, atom]
                store(out, row * len(index) + time, total)
            time -= 1
