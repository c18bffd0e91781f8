"""Compiled matrix products and exact steps of dX = L X dt + Σ^½ dW."""

import math
from typing import Any

import numpy as np
from numba import njit, types
from numba.core import cgutils
from numba.extending import intrinsic

from oedengine.arrays import Array
from oedengine.jit import kernel

VECTOR, MATRIX, STACK = (types.Array(types.float64, axes, "C") for axes in (1, 2, 3))
INDICES = types.Array(types.int64, 1, "C")
# Sums may be reordered, so that they vectorise. Infinities keep their meaning.
OPTIONS: dict[str, Any] = {"nogil": True, "fastmath": {"reassoc", "contract"}, "error_model": "numpy"}
_INNER: dict[str, Any] = OPTIONS | {"_nrt": True, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
# Helpers allocate nothing, so they can do without reference counts, which cost more than small products do.
_UNCOUNTED: dict[str, Any] = _INNER | {"_nrt": False}
helper, inlined = njit(**_UNCOUNTED), njit(forceinline=True, **_UNCOUNTED)
counted = njit(**_INNER)

# Below this many multiplications a call to BLAS costs more than it saves.
_WORTH_BLAS = 100
# With |L| h ≤ 1/4, the series' next term is below rounding.
_TERMS = 15


def _on_stack(typing: Any) -> Any:
    """A pointer to four numbers in the caller's frame, which the compiler may keep in registers."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        block = cgutils.alloca_once(builder, context.get_data_type(types.UniTuple(types.float64, 4)))
        return builder.bitcast(block, context.get_data_type(types.float64).as_pointer())

    return types.CPointer(types.float64)(), generate


on_stack: Any = intrinsic(_on_stack)


@counted
def dot(left: Array, right: Array, out: Array) -> None:
    np.dot(left, right, out)


@helper
def multiply(left: Array, right: Array, out: Array) -> None:
    rows, inner, columns = left.shape[0], left.shape[1], right.shape[1]
    if rows * inner * columns > _WORTH_BLAS:
        dot(left, right, out)
        return
    for i in range(rows):
        for j in range(columns):
            total = 0.0
            for k in range(inner):
                total += left[i, k] * right[k, j]
            out[i, j] = total


@helper
def _add_moved(transition: Array, matrix: Array, target: Array, work: Array) -> None:
    """target += F matrix Fᵀ, exactly symmetric. The two may be one array."""
    multiply(transition, matrix, work[0])
    multiply(work[0], transition.T, work[1])
    for i in range(len(target)):
        for j in range(len(target)):
            target[i, j] += 0.5 * (work[1, i, j] + work[1, j, i])


@helper
def _copy(source: Array, target: Array) -> None:
    for i in range(target.shape[0]):
        for j in range(target.shape[1]):
            target[i, j] = source[i, j]


@helper
def _halvings(drift: Array, length: float, weights: Array) -> int:
    """How often to halve the step. |L| is taken in the units that nearly minimise it, so the user's do not count."""
    size, norm = len(drift), 0.0
    for i in range(size):
        weights[0, i] = 1.0
    for _ in range(min(size, 8) + 1):
        norm = largest = 0.0
        for i in range(size):
            total = 0.0
            for j in range(size):
                total += abs(drift[i, j]) * weights[0, j]
            norm = max(norm, length * total / weights[0, i])
            weights[1, i] = weights[0, i] + length * total
            largest = max(largest, weights[1, i])
        for i in range(size):
            weights[0, i] = max(weights[1, i] / largest, 1e-200)
    # A long chain of states needs enough pieces for the series to reach its far end.
    pieces = max(4 * norm, size / 4) if norm > 0 else 1.0
    return math.ceil(math.log2(pieces)) if 1 < pieces < 1e300 else 0


@helper
def _series(drift: Array, diffusion: Array, length: float, step: Array, work: Array) -> None:
    """F, Q and ∫Q of a short step, by their Taylor series."""
    size = len(drift)
    for i in range(size):
        for j in range(size):
            step[0, i, j] = work[2, i, j] = 1.0 if i == j else 0.0
            step[1, i, j] = work[3, i, j] = length * diffusion[i, j]
            step[2, i, j] = length * length * diffusion[i, j] / 2
    for order in range(1, _TERMS):
        multiply(drift, work[2], work[0])
        multiply(drift, work[3], work[1])
        first, second, third = length / order, length / (order + 1), length / (order + 2)
        for i in range(size):
            for j in range(size):
                work[2, i, j] = first * work[0, i, j]
                work[3, i, j] = second * (work[1, i, j] + work[1, j, i])
                step[0, i, j] += work[2, i, j]
                step[1, i, j] += work[3, i, j]
                step[2, i, j] += third * work[3, i, j]


@kernel(types.void(STACK, STACK, VECTOR, STACK, STACK, STACK), **OPTIONS)
def exact_steps(
    drifts: Array, diffusions: Array, lengths: Array, transitions: Array, noises: Array, areas: Array
) -> None:
    """Fill in F, Q and, unless `areas` is empty, ∫Q dt for each length. One L or Σ may serve all.

    A short step is doubled up. Unlike Van Loan's block exponential this never forms exp(−L h), which
    overflows when L is stiff.
    """
    size = drifts.shape[1]
    step, work, weights = np.empty((3, size, size)), np.empty((4, size, size)), np.empty((2, size))
    for index in range(len(lengths)):
        drift, diffusion = drifts[min(index, len(drifts) - 1)], diffusions[min(index, len(diffusions) - 1)]
        halvings = _halvings(drift, lengths[index], weights)
        length = lengths[index] * 0.5**halvings
        _series(drift, diffusion, length, step, work)
        for _ in range(halvings):
            if len(areas):
                _add_moved(step[0], step[2], step[2], work)
                for i in range(size):
                    for j in range(size):
                        step[2, i, j] += length * step[1, i, j]
            _add_moved(step[0], step[1], step[1], work)
            multiply(step[0], step[0], work[0])
            for i in range(size):
                for j in range(size):
                    # Products of smaller numbers would be subnormal, and slow.
                    step[0, i, j] = 0.0 if abs(work[0, i, j]) < 1e-140 else work[0, i, j]
            length *= 2
        _copy(step[0], transitions[index])
        _copy(step[1], noises[index])
        if len(areas):
            _copy(step[2], areas[index])


@kernel(types.void(STACK, STACK, INDICES, INDICES, STACK, STACK), **OPTIONS)
def append_steps(
    transitions: Array, noises: Array, pieces: Array, owners: Array, joined: Array, joined_noises: Array
) -> None:
    """Follow the step `joined[owners[i]]` by the step `transitions[pieces[i]]`, for each i in turn."""
    size = transitions.shape[1]
    work = np.empty((3, size, size))
    for index in range(len(pieces)):
        piece, owner = pieces[index], owners[index]
        _copy(noises[piece], work[2])
        _add_moved(transitions[piece], joined_noises[owner], work[2], work)
        _copy(work[2], joined_noises[owner])
        multiply(transitions[piece], joined[owner], work[0])
        _copy(work[0], joined[owner])
