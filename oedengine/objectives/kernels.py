"""The objectives on a grid, for 32 samples at a time, and what they share with the kernels of `zakai`.

The atoms of all nodes are numbered in one run: node k has those from `starts[k]` up to `starts[k + 1]`. Laws are
`[atom, sample]`. A sparse matrix is (pointers, targets, shares), by rows. A utility's `sources` are its
features, each with its own random sign, scaled so that the gain is a squared covariance.
"""

import math
from typing import Any

import numpy as np
from numba import float32, int32, int64, njit, types, uint32, void

from oedengine.arrays import Array
from oedengine.jit import kernel
from oedengine.lanes import WIDTH, below, load, log, maximum, signed, splat, sqrt, store

TABLE, LIST, INDEX, _WORDS = float32[:, ::1], float32[::1], int64[::1], uint32[::1]
MATRIX = types.Tuple((INDEX, int32[::1], LIST))
# Smaller shares count as 0, so that no product is subnormal.
TINY = 1e-18


def compiled(*arguments: Any) -> Any:
    return kernel(void(*arguments), nogil=True, error_model="numpy")


inline = njit(forceinline=True, error_model="numpy")


@inline
def clear(table: Array, first: int, last: int) -> None:
    for row in range(first, last):
        store(table, row, splat(0.0))


@inline
def spread(law: Array, first: int, last: int, matrix: Any, out: Array) -> None:
    pointers, targets, shares = matrix
    for atom in range(first, last):
        mass = load(law, atom)
        for entry in range(np.uint64(pointers[atom]), np.uint64(pointers[atom + 1])):
            target = targets[entry]
            store(out, target, load(out, target) + mass * shares[entry])


@inline
def collect(values: Array, atom: int, matrix: Any) -> Any:
    (pointers, targets, shares), total = matrix, splat(0.0)
    for entry in range(np.uint64(pointers[atom]), np.uint64(pointers[atom + 1])):
        total += load(values, targets[entry]) * shares[entry]
    return total


@inline
def normalise(law: Array, first: int, last: int) -> None:
    """Interpolation may leave small negative masses; they count as 0."""
    total = splat(TINY)
    for atom in range(first, last):
        total += maximum(load(law, atom), 0.0)
    scale = 1.0 / total
    for atom in range(first, last):
        mass = load(law, atom) * scale
        store(law, atom, maximum(mass, 0.0) * below(TINY, mass))


@inline
def _mean(law: Array, first: int, last: int, values: Array) -> Any:
    total = splat(0.0)
    for atom in range(first, last):
        total += load(law, atom) * values[atom]
    return total


@inline
def _centre(law: Array, first: int, last: int, sources: Array) -> None:
    mean = splat(0.0)
    for atom in range(first, last):
        mean += load(law, atom) * load(sources, atom)
    for atom in range(first, last):
        store(sources, atom, load(sources, atom) - mean)


@compiled(INDEX, LIST, TABLE, TABLE, _WORDS, TABLE, TABLE)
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


@compiled(INDEX, LIST, TABLE, TABLE, _WORDS, TABLE, TABLE)
def log_determinant(
    starts: Array, weights: Array, law: Array, quantities: Array, signs: Array, sources: Array, out: Array
) -> None:
    """`out[node · size]`, for quantities of order 1. They are whitened one by one, by Gram and Schmidt."""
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
        store(out, node * size, total)
        if len(signs):
            clear(sources, first, last)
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


@compiled(INDEX, LIST, TABLE, types.Tuple((INDEX, MATRIX, LIST, LIST)), _WORDS, TABLE, TABLE)
def information(starts: Array, weights: Array, law: Array, bins: Any, signs: Array, sources: Array, out: Array) -> None:
    """`out[node · 2]`, unless empty: Σ q log q and Σ q log prior over the bins, which without a matrix are the atoms.

    Masses below the node's floor, as a share of Σ q², are too uncertain to divide by.
    """
    bin_starts, matrix, log_prior, floors = bins
    binned = len(matrix[0]) > 0
    masses = np.empty((bin_starts[-1], WIDTH), dtype=np.float32) if binned else law
    features = masses if binned else sources
    for node in np.flatnonzero(weights):
        first, last = bin_starts[node], bin_starts[node + 1]
        if binned:
            clear(masses, first, last)
            spread(law, starts[node], starts[node + 1], matrix, masses)
            normalise(masses, first, last)
        if len(out):
            own, cross = splat(0.0), splat(0.0)
            for place in range(first, last):
                mass = load(masses, place)
                own, cross = own + mass * log(mass + TINY), cross + mass * log_prior[place]
            store(out, 2 * node, own)
            store(out, 2 * node + 1, cross)
        if len(signs):
            peak = splat(0.0)
            for place in range(first, last):
                peak += load(masses, place) * load(masses, place)
            floor, root = peak * floors[node] + TINY, math.sqrt(weights[node] / 2)
            for place in range(first, last):
                mass = load(masses, place)
                store(features, place, signed(root * sqrt(mass) / maximum(mass, floor), signs[place]))
            if binned:
                for atom in range(starts[node], starts[node + 1]):
                    store(sources, atom, collect(features, atom, matrix))
            _centre(law, starts[node], starts[node + 1], sources)
