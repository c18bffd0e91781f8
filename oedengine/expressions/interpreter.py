"""A drift's midpoint step, run by a small compiled interpreter.

NumPy takes the interpreter's lock back between operations, so threads that move particles only wait for each other.
This kernel holds no lock, and since the expressions are its data, no problem needs compiling.
"""

import math
from dataclasses import dataclass

import numpy as np
from numba import float64, int64, njit, void

from oedengine.expressions.function import Array, Function
from oedengine.expressions.graph import ZERO, walk
from oedengine.jit import kernel

_OPERATIONS = ("+", "-", "*", "/", "^", "sqrt", "exp", "log", "sin", "cos", "tanh", "abs")
_ADD, _SUBTRACT, _MULTIPLY, _DIVIDE, _POWER, _SQRT, _EXP, _LOG, _SIN, _COS, _TANH, _ABS = range(len(_OPERATIONS))
_DRAWS, _MOST_NODES = 256, 4096
_MATRIX = float64[:, ::1]


@njit(forceinline=True, error_model="numpy")
def _power(left: Array, right: Array, out: Array) -> None:
    for i in range(_DRAWS):
        square = left[i] * left[i]
        out[i] = square * (left[i] if right[i] == 3 else square if right[i] == 4 else 1.0)
    for i in range(_DRAWS):
        if right[i] != 2 and right[i] != 3 and right[i] != 4:
            out[i] = left[i] ** right[i]


@njit(error_model="numpy")
def _run(program: Array, slots: Array) -> None:
    for operation, target, first, second in program:
        out, left, right = slots[target], slots[first], slots[second]
        if operation == _ADD:
            for i in range(_DRAWS):
                out[i] = left[i] + right[i]
        elif operation == _SUBTRACT:
            for i in range(_DRAWS):
                out[i] = left[i] - right[i]
        elif operation == _MULTIPLY:
            for i in range(_DRAWS):
                out[i] = left[i] * right[i]
        elif operation == _DIVIDE:
            for i in range(_DRAWS):
                out[i] = left[i] / right[i]
        elif operation == _POWER:
            _power(left, right, out)
        else:
            for i in range(_DRAWS):
                out[i] = _elementary(operation, left[i])


@njit(forceinline=True, error_model="numpy")
def _elementary(operation: int, value: float) -> float:
    if operation == _SQRT:
        return np.sqrt(value)
    if operation == _EXP:
        return math.exp(value)
    if operation == _LOG:
        return np.log(value)
    if operation == _SIN:
        return math.sin(value)
    if operation == _COS:
        return math.cos(value)
    return math.tanh(value) if operation == _TANH else abs(value)


@kernel(
    void(int64[:, ::1], float64[::1], int64[::1], _MATRIX, float64, float64, float64, _MATRIX, _MATRIX),
    nogil=True,
    error_model="numpy",
)
def _midpoint(
    program: Array,
    numbers: Array,
    outputs: Array,
    x: Array,
    first: float,
    middle: float,
    length: float,
    out: Array,
    bends: Array,
) -> None:
    """The slots hold the variables, then t, then the other nodes."""
    (variables, draws), states = x.shape, len(outputs)
    slots, early = np.empty((len(numbers), _DRAWS)), np.empty((states, _DRAWS))
    for slot in range(len(numbers)):
        slots[slot] = numbers[slot]
    for begin in range(0, draws, _DRAWS):
        count = min(_DRAWS, draws - begin)
        for row in range(variables):
            given, slot, result = x[row, begin:], slots[row], out[row, begin:]
            for i in range(count):
                slot[i] = result[i] = given[i]
        slots[variables] = first
        _run(program, slots)
        for row in range(states):
            slope, kept = slots[outputs[row]], early[row]
            for i in range(count):
                kept[i] = slope[i]
        for row in range(states):
            slot, kept = slots[row], early[row]
            for i in range(count):
                slot[i] += length / 2 * kept[i]
        slots[variables] = middle
        _run(program, slots)
        for row in range(states):
            slope, kept, result, bend = slots[outputs[row]], early[row], out[row, begin:], bends[row]
            for i in range(count):
                result[i] += length * slope[i]
                change = abs(slope[i] - kept[i])
                bend[i] = max(bend[i], change) if change == change else math.inf


@dataclass(frozen=True)
class Interpreter:
    program: Array
    """`[step, (operation, target, left, right)]`"""
    numbers: Array
    outputs: Array

    @classmethod
    def of(cls, drift: Function) -> "Interpreter | None":
        """None if the drift is huge, or needs an operation that the interpreter lacks."""
        slopes = [drift.entries.get(row, ZERO) for row in range(drift.shape[0])]
        nodes, names = walk(slopes), {name: slot for slot, name in enumerate([*drift.variables, "t"])}
        if len(nodes) > _MOST_NODES or any(node.arguments and node.operation not in _OPERATIONS for node in nodes):
            return None
        slots = {
            node: names[node.value] if node.operation == "symbol" else slot
            for slot, node in enumerate(nodes, len(names))
        }
        program = [
            (_OPERATIONS.index(node.operation), slots[node], slots[node.arguments[0]], slots[node.arguments[-1]])
            for node in nodes
            if node.arguments
        ]
        numbers = [0.0] * len(names) + [node.value if node.is_number else 0.0 for node in nodes]
        outputs = np.array([slots[node] for node in slopes], dtype=np.int64)
        return cls(np.array(program, dtype=np.int64).reshape(-1, 4), np.array(numbers, dtype=float), outputs)

    def midpoint(self, x: Array, first: float, middle: float, length: float) -> tuple[Array, Array]:
        """`x[variable, draw]` a step later, and `[state]`: the most that any draw's slope changed on the way."""
        out, bends = np.empty(x.shape), np.zeros((len(self.outputs), _DRAWS))
        given = np.require(x, float, ["C", "W"])
        _midpoint(self.program, self.numbers, self.outputs, given, first, middle, length, out, bends)
        return out, bends.max(axis=1)
