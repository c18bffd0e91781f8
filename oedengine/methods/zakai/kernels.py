"""The filter, its utilities and its adjoint, for 32 samples at a time.

The atoms of all nodes are numbered in one run: node k has those from `starts[k]` up to `starts[k + 1]`. Laws and
adjoints are `[atom, sample]`. The transitions are one sparse matrix, by rows: `pointers`, `targets` and `shares`.
A utility's `sources` are its features, each with its own random sign, scaled so that the gain is a squared covariance.
"""

import math
from typing import Any

import numpy as np
from numba import float32, int32, int64, njit, uint32, void

from oedengine.arrays import Array
from oedengine.jit import kernel
from oedengine.methods.lanes import WIDTH, below, exp, load, log, maximum, minimum, signed, splat, sqrt, store

_TABLE, _LIST, _INDEX, _WORDS = float32[:, ::1], float32[::1], int64[::1], uint32[::1]
_MATRIX = (_INDEX, int32[::1], _LIST)
# Smaller shares count as 0, so that no product is subnormal.
_TINY = 1e-18


def _kernel(*arguments: Any) -> Any:
    return kernel(void(*arguments), nogil=True, error_model="numpy")


_helper = njit(forceinline=True, error_model="numpy")


@_helper
def _clear(table: Array, first: int, last: int) -> None:
    for row in range(first, last):
        store(table, row, splat(0.0))


@_helper
def _spread(law: Array, first: int, last: int, pointers: Array, targets: Array, shares: Array, out: Array) -> None:
    for atom in range(first, last):
        mass = load(law, atom)
        for entry in range(np.uint64(pointers[atom]), np.uint64(pointers[atom + 1])):
            target = targets[entry]
            store(out, target, load(out, target) + mass * shares[entry])


@_helper
def _collect(values: Array, atom: int, pointers: Array, targets: Array, shares: Array) -> Any:
    total = splat(0.0)
    for entry in range(np.uint64(pointers[atom]), np.uint64(pointers[atom + 1])):
        total += load(values, targets[entry]) * shares[entry]
    return total


@_helper
def _normalise(law: Array, first: int, last: int) -> None:
    """Interpolation may leave small negative masses; they count as 0."""
    total = splat(_TINY)
    for atom in range(first, last):
        total += maximum(load(law, atom), 0.0)
    scale = 1.0 / total
    for atom in range(first, last):
        mass = load(law, atom) * scale
        store(law, atom, maximum(mass, 0.0) * below(_TINY, mass))


@_helper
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


@_helper
def _at_truth(values: Array, order: Array, work: Array) -> Any:
    for lane in range(WIDTH):
        work[2, lane] = values[order[int(work[0, lane])]]
    return load(work, 2)


@_kernel(_INDEX, *_MATRIX, _LIST, _INDEX, _INDEX, _LIST, _INDEX, _TABLE, _TABLE, _TABLE, _TABLE, _TABLE, _TABLE)
def forward(
    starts: Array,
    pointers: Array,
    targets: Array,
    shares: Array,
    initial: Array,
    firsts: Array,
    rows: Array,
    counts: Array,
    order: Array,
    signals: Array,
    sds: Array,
    normals: Array,
    scatter: Array,
    predicted: Array,
    filtered: Array,
) -> None:
    """Filter readings that are drawn as it goes, each from the law that the earlier ones leave.

    Node k has the readings from `firsts[k]` up to `firsts[k + 1]`: `counts` of them, on `rows` of `signals[row, atom]`.
    `order` sorts its atoms by the first of those signals. `normals` has two rows for each reading. If there are
    `sds[row, atom]`, the readings are whole ones with that noise, and `scatter` is their χ² about their own mean.
    """
    work = np.empty((3, WIDTH), dtype=np.float32)
    for node in range(len(starts) - 1):
        first, last = starts[node], starts[node + 1]
        for atom in range(first, last):
            store(predicted, atom, splat(0.0 if node else initial[atom]))
        if node:
            _spread(filtered, starts[node - 1], first, pointers, targets, shares, predicted)
        _normalise(predicted, first, last)
        leading, ranked = firsts[node], order[first:last]
        if leading == firsts[node + 1]:
            for atom in range(first, last):
                store(filtered, atom, load(predicted, atom))
            continue
        _draw_truth(predicted, ranked, signals[rows[leading]], counts[leading], normals[2 * leading :], work)
        _clear(filtered, first, last)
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
        _normalise(filtered, first, last)


@_kernel(_INDEX, *_MATRIX, _TABLE, _TABLE, _TABLE, _TABLE, _INDEX, _TABLE, _TABLE, _TABLE)
def backward(
    starts: Array,
    pointers: Array,
    targets: Array,
    shares: Array,
    predicted: Array,
    filtered: Array,
    before: Array,
    after: Array,
    index: Array,
    signals: Array,
    adjoint: Array,
    out: Array,
) -> None:
    """Carry the sources from `before` and `after` each node's readings back in time.

    `out[row · time]` is their covariance with `signals[row, atom]` at the nodes in `index`, which ascend.
    """
    weighted = np.empty((np.diff(starts).max(), WIDTH), dtype=np.float32)
    time = len(index) - 1
    for node in range(len(starts) - 2, -1, -1):
        first, last = starts[node], starts[node + 1]
        for atom in range(first, last):
            value = load(after, atom) + _collect(adjoint, atom, pointers, targets, shares)
            prior, product = load(predicted, atom), load(filtered, atom) * value
            store(weighted, atom - first, product)
            value = minimum(maximum(product / maximum(prior, _TINY) + load(before, atom), -1e18), 1e18)
            store(adjoint, atom, value * below(_TINY, maximum(value, 0.0 - value)) * below(0.0, prior))
        while time >= 0 and index[time] == node:
            for row in range(len(signals)):
                total = splat(0.0)
                for atom in range(first, last):
                    total += load(weighted, atom - first) * signals[row, atom]
                store(out, row * len(index) + time, total)
            time -= 1


@_helper
def _mean(law: Array, first: int, last: int, values: Array) -> Any:
    total = splat(0.0)
    for atom in range(first, last):
        total += load(law, atom) * values[atom]
    return total


@_helper
def _centre(law: Array, first: int, last: int, sources: Array) -> None:
    mean = splat(0.0)
    for atom in range(first, last):
        mean += load(law, atom) * load(sources, atom)
    for atom in range(first, last):
        store(sources, atom, load(sources, atom) - mean)


@_kernel(_INDEX, _LIST, _TABLE, _TABLE, _WORDS, _TABLE, _TABLE)
def variance(
    starts: Array, weights: Array, law: Array, quantities: Array, signs: Array, sources: Array, out: Array
) -> None:
    """`out[node · quantity]`: the variances at the nodes with a weight. Sources are made if there are signs."""
    for node in np.flatnonzero(weights):
        first, last = starts[node], starts[node + 1]
        for quantity, values in enumerate(quantities):
            feature = node * len(quantities) + quantity
            mean, total = _mean(law, first, last, values), splat(0.0)
            for atom in range(first, last):
                total += load(law, atom) * (values[atom] - mean) * (values[atom] - mean)
            store(out, feature, total)
            if len(signs):
                factor = signed(splat(math.sqrt(weights[node])), signs[feature])
                for atom in range(first, last):
                    earlier = load(sources, atom) if quantity else splat(0.0)
                    store(sources, atom, earlier + factor * (values[atom] - mean))


@_kernel(_INDEX, _LIST, _TABLE, _TABLE, _WORDS, _TABLE, _TABLE)
def log_determinant(
    starts: Array, weights: Array, law: Array, quantities: Array, signs: Array, sources: Array, out: Array
) -> None:
    """`out[node]`, for quantities of order 1. They are whitened one by one, by Gram and Schmidt."""
    size, most = len(quantities), np.diff(starts).max()
    white = np.empty((size, most, WIDTH), dtype=np.float32)
    for node in np.flatnonzero(weights):
        first, last = starts[node], starts[node + 1]
        own, total = law[first:last], splat(0.0)
        for quantity, values in enumerate(quantities):
            z, mean = white[quantity], _mean(law, first, last, values)
            for atom in range(last - first):
                store(z, atom, values[first + atom] - mean)
            for other in range(quantity + 1):
                earlier, product = white[other], splat(0.0)
                for atom in range(last - first):
                    product += load(own, atom) * load(z, atom) * load(earlier, atom)
                if other == quantity:
                    total += log(product + 1e-10)
                    scale = 1.0 / sqrt(product + 1e-10)
                    for atom in range(last - first):
                        store(z, atom, load(z, atom) * scale)
                else:
                    for atom in range(last - first):
                        store(z, atom, load(z, atom) - product * load(earlier, atom))
        store(out, node, total)
        if len(signs):
            _clear(sources, first, last)
            feature, root = node * size * (size + 3) // 2, math.sqrt(weights[node])
            for quantity in range(size):
                z = white[quantity]
                for other in range(-1, quantity + 1):
                    factor = signed(splat(root * 0.5**0.5 if other == quantity else root), signs[feature])
                    earlier, feature = white[max(other, 0)], feature + 1
                    for atom in range(last - first):
                        term = factor * load(z, atom) * (load(earlier, atom) if other >= 0 else splat(1.0))
                        store(sources, first + atom, load(sources, first + atom) + term)
            _centre(law, first, last, sources)


@_kernel(_INDEX, _LIST, _TABLE, _INDEX, *_MATRIX, _LIST, _LIST, _WORDS, _TABLE, _TABLE)
def information(
    starts: Array,
    weights: Array,
    law: Array,
    bin_starts: Array,
    pointers: Array,
    targets: Array,
    shares: Array,
    log_prior: Array,
    floors: Array,
    signs: Array,
    sources: Array,
    out: Array,
) -> None:
    """`out[node · 2]`, unless empty: Σ q log q and Σ q log prior over the bins, which without a matrix are the atoms.

    Masses below the node's floor, as a share of Σ q², are too uncertain to divide by.
    """
    binned = len(pointers) > 0
    masses = np.empty((bin_starts[-1], WIDTH), dtype=np.float32) if binned else law
    features = masses if binned else sources
    for node in np.flatnonzero(weights):
        first, last = bin_starts[node], bin_starts[node + 1]
        if binned:
            _clear(masses, first, last)
            _spread(law, starts[node], starts[node + 1], pointers, targets, shares, masses)
            _normalise(masses, first, last)
        if len(out):
            own, cross = splat(0.0), splat(0.0)
            for place in range(first, last):
                mass = load(masses, place)
                own, cross = own + mass * log(mass + _TINY), cross + mass * log_prior[place]
            store(out, 2 * node, own)
            store(out, 2 * node + 1, cross)
        if len(signs):
            peak = splat(0.0)
            for place in range(first, last):
                peak += load(masses, place) * load(masses, place)
            floor, root = peak * floors[node] + _TINY, math.sqrt(weights[node] / 2)
            for place in range(first, last):
                mass = load(masses, place)
                store(features, place, signed(root * sqrt(mass) / maximum(mass, floor), signs[place]))
            if binned:
                for atom in range(starts[node], starts[node + 1]):
                    store(sources, atom, _collect(features, atom, pointers, targets, shares))
            _centre(law, starts[node], starts[node + 1], sources)
