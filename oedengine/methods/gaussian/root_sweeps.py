"""The same sweeps on square roots, for readings that shrink a variance by many orders of magnitude.

The covariance is S Sᵀ, and the adjoint is kept as R with Sᵀ Λ S = R Rᵀ. That squares the range of scales that
double precision can hold, at several times the work. `motion` holds roots of Q and of the steps' integrals.
"""

import math

import numpy as np

from oedengine.arrays import Array
from oedengine.jit import kernel
from oedengine.methods.gaussian.covariance_sweeps import BACKWARD, FORWARD, Arrays, Span
from oedengine.methods.gaussian.kernels import OPTIONS, helper, multiply


@helper
def _orthonormalise(rows: Array, lower: Array) -> None:
    """Gram–Schmidt, twice over: the rows become O, and `lower` T, with rows = T O. A dependent row becomes 0."""
    count, width = rows.shape
    for i in range(count):
        before = after = 0.0
        for k in range(width):
            before += rows[i, k] ** 2
        for j in range(count):
            lower[i, j] = 0.0
        for _ in range(2):
            for j in range(i):
                along = 0.0
                for k in range(width):
                    along += rows[i, k] * rows[j, k]
                for k in range(width):
                    rows[i, k] -= along * rows[j, k]
                lower[i, j] += along
        for k in range(width):
            after += rows[i, k] ** 2
        dependent = after <= 1e-30 * before < math.inf
        lower[i, i] = 0.0 if dependent else math.sqrt(after)
        factor = 0.0 if dependent else 1 / lower[i, i]
        for k in range(width):
            rows[i, k] *= factor


@helper
def _join(left: Array, right: Array, weight: float, wide: Array, root: Array) -> None:
    """root ← a square root of left leftᵀ + weight · right rightᵀ. `wide` is left with the rotation."""
    size, factor = len(left), math.sqrt(weight)
    for i in range(size):
        for j in range(size):
            wide[i, j] = left[i, j]
        for j in range(wide.shape[1] - size):
            wide[i, size + j] = factor * right[i, j] if j < right.shape[1] else 0.0
    _orthonormalise(wide, root)


@helper
def _read(root: Array, sensor: Array, count: float, update: Array) -> None:
    """Potter's update S ← S (I − u uᵀ). `update` becomes u."""
    size, signal = len(root), 0.0
    for j in range(size):
        update[j] = 0.0
    for i in range(size):
        for j in range(size):
            update[j] += sensor[i] * root[i, j]
    for j in range(size):
        signal += update[j] ** 2
    spread = 1 + count * signal
    factor = math.sqrt(count / (spread + math.sqrt(spread)))
    for j in range(size):
        update[j] *= factor
    for i in range(size):
        along = 0.0
        for j in range(size):
            along += root[i, j] * update[j]
        for j in range(size):
            root[i, j] -= along * update[j]


@helper
def _score(factor_rows: Array, logs: bool, weight: float, variances: Array, lower: Array) -> float:
    """The utility from G S, which for log det is made orthonormal."""
    value = 0.0
    if logs:
        _orthonormalise(factor_rows, lower)
    for i in range(len(factor_rows)):
        if logs:
            value += 2 * np.log(lower[i, i])
        else:
            for entry in factor_rows[i]:
                value += entry * entry
                variances[i] += weight * entry * entry
    return weight * value


@kernel(FORWARD, **OPTIONS)
def forward(
    root: Array, span: Span, model: Arrays, counts: Array, tape: Arrays, variances: Array, sums: Array, _team: Arrays
) -> tuple[float, float]:
    (first, last, origin), (motion, sensing, utility) = span, model
    transitions, noises, integrals, steps = motion
    sensors, slots, channels = sensing
    projections, projection_of, ranks, weights, logs = utility
    responses, updates, factors, rotations = tape
    size, most, value = len(root), projections.shape[1], 0.0
    work, wide, update = np.empty((size, size)), np.empty((size, 2 * size)), np.empty(size)
    factor_rows, lower = np.empty((most, size)), np.empty((most, most))
    for node in range(first, last):
        step, slot, place = steps[node], slots[node], node - origin
        if step >= 0:
            if len(integrals):
                source = rotations[place, size:] if len(rotations) else work
                multiply(integrals[step].T, root, source)
                for entry in source.flat:
                    value += entry * entry
            if len(sums):
                multiply(root, root.T, work)
                for i in range(size):
                    for j in range(size):
                        sums[step, i, j] += work[i, j]
            multiply(transitions[step], root, work)
            _join(work, noises[step], 1.0, wide, root)
            for i in range(size if len(rotations) else 0):
                for j in range(size):
                    rotations[place, i, j] = wide[i, j]
        if slot >= 0:
            seen = sensors[min(slot, len(sensors) - 1)]
            for row in range(len(channels)):
                if counts[channels[row], slot] > 0:
                    kept = updates[place, row] if len(updates) else update
                    _read(root, seen[row], counts[channels[row], slot], kept)
            if len(responses):
                multiply(seen, root, responses[place])
        if weights[node] > 0 and ranks[projection_of[node]]:
            rank = ranks[projection_of[node]]
            target = factors[place, :rank] if len(factors) else factor_rows[:rank]
            multiply(projections[projection_of[node], :rank], root, target)
            value += _score(target, logs, weights[node], variances, lower)
    return value, 1.0


@helper
def _undo_reading(adjoint: Array, update: Array, along: Array) -> None:
    """R ← (I − u uᵀ) R."""
    size = len(adjoint)
    for j in range(size):
        along[j] = 0.0
    for i in range(size):
        for j in range(size):
            along[j] += update[i] * adjoint[i, j]
    for i in range(size):
        for j in range(size):
            adjoint[i, j] -= update[i] * along[j]


@kernel(BACKWARD, **OPTIONS)
def backward(
    adjoint: Array, span: Span, model: Arrays, counts: Array, tape: Arrays, gain: Array, peaks: Array, _team: Arrays
) -> tuple[float, float]:
    (first, last, origin), (motion, sensing, utility) = span, model
    _, _, integrals, steps = motion
    _, slots, channels = sensing
    projections, projection_of, ranks, weights, _ = utility
    responses, updates, factors, rotations = tape
    size, rows, total = len(adjoint), len(channels), 0.0
    work, wide = np.empty((size, size)), np.empty((size, size + max(size, projections.shape[1])))
    pulled, along = np.empty((rows, size)), np.empty(size)
    for node in range(last - 1, first - 1, -1):
        step, slot, place = steps[node], slots[node], node - origin
        if weights[node] > 0 and ranks[projection_of[node]]:
            _join(adjoint, factors[place, : ranks[projection_of[node]]].T, weights[node], wide, adjoint)
        if slot >= 0:
            multiply(responses[place], adjoint, pulled)
            for row in range(rows):
                for j in range(size):
                    gain[channels[row], slot] += pulled[row, j] ** 2
                    total += pulled[row, j] ** 2
            for row in range(rows - 1, -1, -1):
                if counts[channels[row], slot] > 0:
                    _undo_reading(adjoint, updates[place, row], along)
        if step >= 0:
            multiply(rotations[place, :size].T, adjoint, work)
            if len(integrals):
                _join(work, rotations[place, size:].T, 1.0, wide, adjoint)
            else:
                for i in range(size):
                    for j in range(size):
                        adjoint[i, j] = work[i, j]
    return 0.0, 0.0 if math.isfinite(total) else math.inf
