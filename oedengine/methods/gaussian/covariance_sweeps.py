"""The Riccati recursion and its adjoint on covariances: the fast form. `Chain` says what the arrays hold.

Both sweeps also return how much they magnify rounding errors, so that the caller can turn to square roots.
"""

import math
from typing import Any

import numpy as np
from numba import njit, types

from oedengine.expressions.function import Array
from oedengine.methods.gaussian.kernels import INDICES, MATRIX, OPTIONS, STACK, VECTOR, multiply

_MOTION = types.Tuple((STACK, STACK, STACK, INDICES))
_SENSING = types.Tuple((STACK, INDICES, INDICES))
_UTILITY = types.Tuple((STACK, INDICES, INDICES, VECTOR, types.boolean))
_SHARED = (
    MATRIX,
    types.UniTuple(types.int64, 3),
    _MOTION,
    _SENSING,
    _UTILITY,
    MATRIX,
    types.UniTuple(STACK, 4),
)
FORWARD = types.UniTuple(types.float64, 2)(*_SHARED, VECTOR, STACK)
BACKWARD = types.float64(*_SHARED, MATRIX, VECTOR)

Arrays = tuple[Any, ...]


@njit(inline="always", **OPTIONS)
def _move(
    size: int, matrix: Array, transitions: Array, added: Array, step: int, back: bool, work: Array
) -> None:
    """matrix ← F matrix Fᵀ + added, or with Fᵀ for F on the way back. `added` may be empty."""
    if size <= 4:
        for i in range(size):
            for j in range(size):
                total = 0.0
                for k in range(size):
                    total += (transitions[step, k, i] if back else transitions[step, i, k]) * matrix[k, j]
                work[0, i, j] = total
        for i in range(size):
            for j in range(i + 1):
                total = added[step, i, j] if len(added) else 0.0
                for k in range(size):
                    total += work[0, i, k] * (transitions[step, k, j] if back else transitions[step, j, k])
                matrix[i, j] = matrix[j, i] = total
    else:
        _move_large(matrix, transitions, added, step, back, work)


@njit(**OPTIONS)
def _move_large(matrix: Array, transitions: Array, added: Array, step: int, back: bool, work: Array) -> None:
    if back:
        np.dot(matrix, transitions[step], work[0])
        np.dot(transitions[step].T, work[0], matrix)
    else:
        np.dot(transitions[step], matrix, work[0])
        np.dot(work[0], transitions[step].T, matrix)
    size = len(matrix)
    # Readings do not damp an antisymmetric error, so unstable dynamics would let it grow.
    for i in range(size):
        for j in range(i):
            matrix[i, j] = matrix[j, i]
    if len(added):
        for i in range(size):
            for j in range(size):
                matrix[i, j] += added[step, i, j]


@njit(**OPTIONS)
def _score(
    covariance: Array, view: Array, logs: bool, weight: float, spreads: Array, slope: Array, work: Array
) -> tuple[float, float]:
    """The utility of G C Gᵀ. For log det, `slope` becomes W with u′ = WᵀW."""
    count, size = view.shape
    multiply(view, covariance, slope)
    value, loss = 0.0, 1.0
    if logs:
        inner = work[: count * count].reshape(count, count)
        multiply(slope, view.T, inner)
    for i in range(count):
        variance = uncancelled = 0.0
        for k in range(size):
            variance += slope[i, k] * view[i, k]
            uncancelled += view[i, k] ** 2 * covariance[k, k]
        if logs:
            for k in range(size):
                slope[i, k] = view[i, k]
            for j in range(i):
                total = inner[i, j]
                for k in range(j):
                    total -= inner[i, k] * inner[j, k]
                inner[i, j] = factor = total * inner[j, j]
                variance -= factor * factor
                for k in range(size):
                    slope[i, k] -= factor * slope[j, k]
            if not variance > 0:
                return 0.0, math.inf
            inner[i, i] = factor = 1 / math.sqrt(variance)
            for k in range(size):
                slope[i, k] *= factor
            value += math.log(variance)
        else:
            value += variance
            spreads[i] += weight * variance
        if uncancelled > loss * variance:
            loss = uncancelled / variance if variance > 0 else math.inf
    return weight * value, loss


@njit(inline="always", **OPTIONS)
def _forward(
    size: int,
    covariance: Array,
    span: tuple[int, int, int],
    motion: Arrays,
    sensing: Arrays,
    utility: Arrays,
    counts: Array,
    tape: Arrays,
    spreads: Array,
    sums: Array,
) -> tuple[float, float]:
    first, last, origin = span
    transitions, noises, integrals, steps = motion
    sensors, slots, channels = sensing
    views, view_of, ranks, weights, logs = utility
    responses, updates, slopes, _ = tape
    work, response = np.empty((1, size, size)), np.empty(size)
    slope, inner = np.empty(views.shape[1:]), np.empty(views.shape[1] ** 2 if logs else 0)
    value, loss, rows = 0.0, 1.0, len(channels)
    for node in range(first, last):
        step, slot, place = steps[node], slots[node], node - origin
        if step >= 0:
            if len(integrals):
                for i in range(size):
                    for j in range(size):
                        value += integrals[step, i, j] * covariance[i, j]
            if len(sums):
                for i in range(size):
                    for j in range(size):
                        sums[step, i, j] += covariance[i, j]
            _move(size, covariance, transitions, noises, step, False, work)
        if slot >= 0:
            seen = min(slot, len(sensors) - 1)
            for row in range(rows):
                count = counts[channels[row], slot]
                if count <= 0:
                    continue
                signal = 0.0
                for i in range(size):
                    total = 0.0
                    for j in range(size):
                        total += covariance[i, j] * sensors[seen, row, j]
                    response[i] = total
                    signal += total * sensors[seen, row, i]
                loss, share = max(loss, count * abs(signal)), count / (1 + count * signal)
                for i in range(size):
                    factor = share * response[i]
                    for j in range(size):
                        covariance[i, j] -= factor * response[j]
                    if len(updates):
                        updates[place, row, i] = factor
            if len(responses) and rows * size > 32 and rows > 1:
                np.dot(sensors[seen], covariance, responses[place])
            elif len(responses):
                for row in range(rows):
                    for i in range(size):
                        total = 0.0
                        for j in range(size):
                            total += covariance[i, j] * sensors[seen, row, j]
                        responses[place, row, i] = total
        if weights[node] > 0 and ranks[view_of[node]]:
            rank = ranks[view_of[node]]
            target = slopes[place, :rank] if len(slopes) else slope[:rank]
            view = views[view_of[node], :rank]
            part, lost = _score(covariance, view, logs, weights[node], spreads, target, inner)
            value, loss = value + part, max(loss, lost)
    return value, loss


@njit(FORWARD, cache=True, **OPTIONS)
def forward(
    covariance: Array,
    span: tuple[int, int, int],
    motion: Arrays,
    sensing: Arrays,
    utility: Arrays,
    counts: Array,
    tape: Arrays,
    spreads: Array,
    sums: Array,
) -> tuple[float, float]:
    """Advance the covariance in place over the span's nodes. Returns their share of the value, and the loss."""
    size = len(covariance)
    # With a size that the compiler knows, the short loops unroll.
    if size == 2:
        return _forward(2, covariance, span, motion, sensing, utility, counts, tape, spreads, sums)
    return _forward(size, covariance, span, motion, sensing, utility, counts, tape, spreads, sums)


@njit(**OPTIONS)
def _add_square(adjoint: Array, slope: Array, weight: float, work: Array) -> None:
    multiply(slope.T, slope, work)
    for i in range(len(adjoint)):
        for j in range(len(adjoint)):
            adjoint[i, j] += weight * work[i, j]


@njit(inline="always", **OPTIONS)
def _backward(
    size: int,
    adjoint: Array,
    span: tuple[int, int, int],
    motion: Arrays,
    sensing: Arrays,
    utility: Arrays,
    counts: Array,
    tape: Arrays,
    gain: Array,
    peaks: Array,
) -> float:
    first, last, origin = span
    transitions, _, integrals, steps = motion
    sensors, slots, channels = sensing
    views, view_of, ranks, weights, logs = utility
    responses, updates, slopes, _ = tape
    rows, uncancelled = len(channels), 0.0
    work, pull, pulled = np.empty((1, size, size)), np.empty(size), np.empty((rows, size))
    for node in range(last - 1, first - 1, -1):
        step, slot, place = steps[node], slots[node], node - origin
        if weights[node] > 0 and ranks[view_of[node]]:
            rank = ranks[view_of[node]]
            slope = slopes[place, :rank] if logs else views[view_of[node], :rank]
            _add_square(adjoint, slope, weights[node], work[0])
        if slot >= 0:
            seen, together = min(slot, len(sensors) - 1), rows * size > 32 and rows > 1
            for i in range(size):
                peaks[i] = max(peaks[i], adjoint[i, i])
            if together:
                np.dot(responses[place], adjoint, pulled)
            for row in range(rows):
                total = bound = 0.0
                for i in range(size):
                    if not together:
                        part = 0.0
                        for j in range(size):
                            part += adjoint[i, j] * responses[place, row, j]
                        pulled[row, i] = part
                    total += pulled[row, i] * responses[place, row, i]
                    bound += peaks[i] * responses[place, row, i] ** 2
                gain[channels[row], slot] += max(total, 0.0)
                uncancelled = max(uncancelled, bound)
            for row in range(rows - 1, -1, -1):
                if counts[channels[row], slot] <= 0:
                    continue
                # Λ ← (I − k hᵀ)ᵀ Λ (I − k hᵀ), as a symmetric update of rank two.
                square = 0.0
                for i in range(size):
                    total = 0.0
                    for j in range(size):
                        total += adjoint[i, j] * updates[place, row, j]
                    pull[i] = total
                    square += total * updates[place, row, i]
                for i in range(size):
                    pull[i] -= 0.5 * square * sensors[seen, row, i]
                for i in range(size):
                    entry, pulled_entry = sensors[seen, row, i], pull[i]
                    for j in range(size):
                        adjoint[i, j] -= entry * pull[j] + pulled_entry * sensors[seen, row, j]
        if step >= 0:
            _move(size, adjoint, transitions, integrals, step, True, work)
    return uncancelled


@njit(BACKWARD, cache=True, **OPTIONS)
def backward(
    adjoint: Array,
    span: tuple[int, int, int],
    motion: Arrays,
    sensing: Arrays,
    utility: Arrays,
    counts: Array,
    tape: Arrays,
    gain: Array,
    peaks: Array,
) -> float:
    """Carry Λ back in place, adding to `gain`. Returns the size of the terms that cancelled in any gain."""
    size = len(adjoint)
    if size == 2:
        return _backward(2, adjoint, span, motion, sensing, utility, counts, tape, gain, peaks)
    return _backward(size, adjoint, span, motion, sensing, utility, counts, tape, gain, peaks)
