"""The Riccati recursion and its adjoint on covariances: the fast form. `Sweeper` says what the arrays hold.

Both sweeps also return how much they magnify rounding errors, so that the caller can turn to square roots.
Each is compiled once for any size, and once for two variables, whose matrices then stay in registers.
"""

import math
from typing import Any

import numpy as np
from numba import carray, types

from oedengine.arrays import Array
from oedengine.jit import kernel
from oedengine.methods.gaussian.blocks import TEAM, Team, move_in_blocks, read_in_panels, undo_in_panels
from oedengine.methods.gaussian.kernels import INDICES, MATRIX, OPTIONS, STACK, VECTOR, dot, helper, inlined, on_stack

_MOTION = types.Tuple((STACK, STACK, STACK, INDICES))
_SENSING = types.Tuple((STACK, INDICES, INDICES))
_UTILITY = types.Tuple((STACK, INDICES, INDICES, VECTOR, types.boolean))
_MODEL = types.Tuple((_MOTION, _SENSING, _UTILITY))
_SHARED = (MATRIX, types.UniTuple(types.int64, 3), _MODEL, MATRIX, types.UniTuple(STACK, 4))
FORWARD = types.UniTuple(types.float64, 2)(*_SHARED, VECTOR, STACK, TEAM)
BACKWARD = types.UniTuple(types.float64, 2)(*_SHARED, MATRIX, VECTOR, TEAM)

Arrays = tuple[Any, ...]
Span = tuple[int, int, int]
"""The first node, the one after the last, and the node at which the tape begins."""

_TINY = 4  # Up to this many variables, plain loops beat a call to BLAS.
# From so many variables and readings at one time, the readings are taken together.
_PANEL_SIZE, _PANEL_READINGS = 24, 3


@inlined
def _assign(size: int, source: Array, target: Array) -> None:
    for i in range(size):
        for j in range(size):
            target[i, j] = source[i, j]


@inlined
def _move(size: int, matrix: Array, transition: Array, added: Array, step: int, work: Array, team: Team) -> None:
    """matrix ← F matrix Fᵀ + added[step], exactly symmetric. `added` may be empty."""
    if size > _TINY:
        if len(team[0]):
            move_in_blocks(matrix, transition, added, step, team)
        else:
            _move_large(matrix, transition, added, step, work)
        return
    for i in range(size):
        for j in range(size):
            total = transition[i, 0] * matrix[0, j]
            for k in range(1, size):
                total += transition[i, k] * matrix[k, j]
            work[i, j] = total
    for i in range(size):
        for j in range(size):
            total = added[step, i, j] if len(added) else 0.0
            for k in range(size):
                total += work[i, k] * transition[j, k]
            matrix[i, j] = total if j >= i else matrix[j, i]


@helper
def _move_large(matrix: Array, transition: Array, added: Array, step: int, work: Array) -> None:
    dot(transition, matrix, work)
    dot(work, transition.T, matrix)
    size = len(matrix)
    # Readings do not damp an antisymmetric error, so unstable dynamics would let it grow.
    for i in range(size):
        for j in range(i):
            matrix[i, j] = matrix[j, i]
    for i in range(size if len(added) else 0):
        for j in range(size):
            matrix[i, j] += added[step, i, j]


@inlined
def _apply(size: int, matrix: Array, vector: Array, out: Array) -> float:
    """out ← matrix · vector. Returns vectorᵀ out."""
    square = 0.0
    for i in range(size):
        total = 0.0
        for j in range(size):
            total += matrix[i, j] * vector[j]
        out[i] = total
        square += total * vector[i]
    return square


@inlined
def _apply_rows(size: int, matrix: Array, rows: Array, out: Array) -> None:
    """out ← rows · matrix, for a symmetric matrix."""
    if size > _TINY and len(rows) > 2:
        dot(rows, matrix, out)
    else:
        for row in range(len(rows)):
            _apply(size, matrix, rows[row], out[row])


@inlined
def _score(
    size: int, covariance: Array, projection: Array, logs: bool, weight: float, out: Arrays
) -> tuple[float, float]:
    """The weighted utility of G C Gᵀ, and its loss. For log det, `rows` becomes W with u′ = WᵀW."""
    (variances, rows, lower), count, value, loss = out, len(projection), 0.0, 1.0
    _apply_rows(size, covariance, projection, rows)
    if logs and size > _TINY and 2 < count == len(lower):
        dot(rows, projection.T, lower)
    elif logs:
        for i in range(count):
            for j in range(i):
                lower[i, j] = 0.0
                for k in range(size):
                    lower[i, j] += rows[i, k] * projection[j, k]
    for i in range(count):
        variance = uncancelled = 0.0
        for k in range(size):
            variance += rows[i, k] * projection[i, k]
            uncancelled += projection[i, k] ** 2 * covariance[k, k]
        if logs:
            variance = _eliminate(size, i, variance, projection, lower, rows)
            if not variance > 0:
                return 0.0, math.inf
            value += math.log(variance)
        else:
            value += variance
            variances[i] += weight * variance
        if uncancelled > loss * variance:
            loss = uncancelled / variance if variance > 0 else math.inf
    return weight * value, loss


@inlined
def _eliminate(size: int, i: int, variance: float, projection: Array, lower: Array, rows: Array) -> float:
    """Row i of the Cholesky factor, with its diagonal inverted, and of W. Returns the variance that is left."""
    for k in range(size):
        rows[i, k] = projection[i, k]
    for j in range(i):
        total = lower[i, j]
        for k in range(j):
            total -= lower[i, k] * lower[j, k]
        lower[i, j] = factor = total * lower[j, j]
        variance -= factor * factor
        for k in range(size):
            rows[i, k] -= factor * rows[j, k]
    lower[i, i] = factor = 1 / np.sqrt(variance)
    for k in range(size):
        rows[i, k] *= factor
    return variance


@inlined
def _list_readings(size: int, counts: Array, channels: Array, slot: int, backward: bool, out: Arrays) -> int:
    """Put the rows that are read, and their counts, in `out`. Returns how many, or 0 if too few for a panel."""
    (rows, taken), listed = out, 0
    for place in range(len(channels) if size >= _PANEL_SIZE else 0):
        row = len(channels) - 1 - place if backward else place
        if counts[channels[row], slot] > 0:
            rows[listed], taken[listed], listed = row, counts[channels[row], slot], listed + 1
    return listed if listed >= _PANEL_READINGS else 0


@inlined
def _forward(size: int, covariance: Array, work: Array, response: Array, given: Arrays) -> tuple[float, float]:
    (first, last, origin), (motion, sensing, utility), counts, tape, variances, sums, spare, lower, team, read = given
    transitions, noises, integrals, steps = motion
    sensors, slots, channels = sensing
    projections, projection_of, ranks, weights, logs = utility
    responses, updates, factors, _ = tape
    value, loss = 0.0, 1.0
    for node in range(first, last):
        step, slot, place = steps[node], slots[node], node - origin
        if step >= 0:
            if len(integrals):
                for i in range(size):
                    for j in range(size):
                        value += integrals[step, i, j] * covariance[i, j]
            for i in range(size if len(sums) else 0):
                for j in range(size):
                    sums[step, i, j] += covariance[i, j]
            _move(size, covariance, transitions[step], noises, step, work, team)
        if slot >= 0:
            seen = sensors[min(slot, len(sensors) - 1)]
            listed = _list_readings(size, counts, channels, slot, False, read)
            if listed:
                kept = updates[place] if len(updates) else spare[:0]
                loss = max(loss, read_in_panels(covariance, seen, read[0][:listed], read[1], kept, work))
            for row in range(0 if listed else len(channels)):
                count = counts[channels[row], slot]
                if count > 0:
                    signal = count * _apply(size, covariance, seen[row], response)
                    loss, share = max(loss, abs(signal)), count / (1 + signal)
                    for i in range(size):
                        for j in range(size):
                            covariance[i, j] -= share * response[i] * response[j]
                    for i in range(size if len(updates) else 0):
                        updates[place, row, i] = share * response[i]
            if len(responses):
                _apply_rows(size, covariance, seen, responses[place])
        if weights[node] > 0:
            projection = projections[projection_of[node], : ranks[projection_of[node]]]
            rows = (factors[place] if len(factors) else spare)[: len(projection)]
            part, lost = _score(size, covariance, projection, logs, weights[node], (variances, rows, lower))
            value, loss = value + part, max(loss, lost)
    return value, loss


@kernel(FORWARD, **OPTIONS)
def forward(
    covariance: Array, span: Span, model: Arrays, counts: Array, tape: Arrays, variances: Array, sums: Array, team: Team
) -> tuple[float, float]:
    """Advance the covariance in place over the span's nodes. Returns their share of the value, and the loss."""
    size, most = len(covariance), model[2][0].shape[1]
    read = np.empty(len(model[1][2]), np.int64), np.empty(len(model[1][2]))
    given = (span, model, counts, tape, variances, sums, np.empty((most, size)), np.empty((most, most)), team, read)
    if size == 2:
        local = carray(on_stack(), (2, 2))
        _assign(2, covariance, local)
        found = _forward(2, local, carray(on_stack(), (2, 2)), carray(on_stack(), 2), given)
        _assign(2, local, covariance)
        return found
    return _forward(size, covariance, np.empty((size, size)), np.empty(size), given)


@inlined
def _add_square(size: int, adjoint: Array, rows: Array, weight: float, work: Array) -> None:
    """Λ += weight · WᵀW."""
    if size > _TINY and len(rows) > 2:
        dot(rows.T, rows, work)
        for i in range(size):
            for j in range(size):
                adjoint[i, j] += weight * work[i, j]
    else:
        for row in range(len(rows)):
            for i in range(size):
                for j in range(size):
                    adjoint[i, j] += weight * rows[row, i] * rows[row, j]


@inlined
def _undo_reading(size: int, adjoint: Array, sensor: Array, update: Array, pull: Array) -> None:
    """Λ ← (I − k hᵀ)ᵀ Λ (I − k hᵀ), as a symmetric update of rank two."""
    half = _apply(size, adjoint, update, pull) / 2
    for i in range(size):
        pull[i] -= half * sensor[i]
    for i in range(size):
        entry, pulled = sensor[i], pull[i]
        for j in range(size):
            adjoint[i, j] -= entry * pull[j] + pulled * sensor[j]


@inlined
def _backward(size: int, adjoint: Array, work: Array, pull: Array, given: Arrays) -> tuple[float, float]:
    (first, last, origin), (motion, sensing, utility), counts, tape, gain, peaks, pulled, team, read = given
    transitions, _, integrals, steps = motion
    sensors, slots, channels = sensing
    projections, projection_of, ranks, weights, logs = utility
    responses, updates, factors, _ = tape
    rows, uncancelled, largest = len(channels), 0.0, 0.0
    for node in range(last - 1, first - 1, -1):
        step, slot, place = steps[node], slots[node], node - origin
        if weights[node] > 0:
            factor = factors[place] if logs else projections[projection_of[node]]
            _add_square(size, adjoint, factor[: ranks[projection_of[node]]], weights[node], work)
        if slot >= 0:
            for i in range(size):
                peaks[i] = max(peaks[i], adjoint[i, i])
            if size > _TINY:
                _apply_rows(size, adjoint, responses[place], pulled)
            for row in range(rows):
                response, total, bound = responses[place, row], 0.0, 0.0
                if size <= _TINY:
                    total = _apply(size, adjoint, response, pull)
                for i in range(size):
                    total += pulled[row, i] * response[i] if size > _TINY else 0.0
                    bound += peaks[i] * response[i] ** 2
                gain[channels[row], slot] += max(total, 0.0)
                uncancelled = max(uncancelled, bound)
                largest = max(largest, total) if total == total else math.inf
            listed = _list_readings(size, counts, channels, slot, True, read)
            if listed:
                undo_in_panels(adjoint, sensors[min(slot, len(sensors) - 1)], read[0][:listed], updates[place], work)
            for row in range(-1 if listed else rows - 1, -1, -1):
                if counts[channels[row], slot] > 0:
                    _undo_reading(size, adjoint, sensors[min(slot, len(sensors) - 1), row], updates[place, row], pull)
        if step >= 0:
            _move(size, adjoint, transitions[step].T, integrals, step, work, team)
    return uncancelled, largest


@kernel(BACKWARD, **OPTIONS)
def backward(
    adjoint: Array, span: Span, model: Arrays, counts: Array, tape: Arrays, gain: Array, peaks: Array, team: Team
) -> tuple[float, float]:
    """Carry Λ back in place, adding to `gain`. Returns the largest terms within a gain, and the largest gain."""
    size, rows = len(adjoint), len(model[1][2])
    read = np.empty(rows, np.int64), np.empty(rows)
    given = (span, model, counts, tape, gain, peaks, np.empty((rows, size)), team, read)
    if size == 2:
        local = carray(on_stack(), (2, 2))
        _assign(2, adjoint, local)
        found = _backward(2, local, carray(on_stack(), (2, 2)), carray(on_stack(), 2), given)
        _assign(2, local, adjoint)
        return found
    return _backward(size, adjoint, np.empty((size, size)), np.empty(size), given)
