"""A Numba type that holds one number for each of 32 samples, so that kernels advance them in the same instructions.

Numba's own vectoriser keeps such sums in memory, and leaves exp and log scalar.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import njit, types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

WIDTH = 32
_FLOATS, _INTEGERS = ir.VectorType(ir.FloatType(), WIDTH), ir.VectorType(ir.IntType(32), WIDTH)
_LOG_2 = float(np.log(2))


class Lanes(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Lanes")


_LANES = Lanes()


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Lanes) -> None:
        super().__init__(manager, kind, _FLOATS)


def _repeated(builder: Any, value: Any, kind: Any) -> Any:
    first = builder.insert_element(kind(ir.Undefined), value, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, _INTEGERS(0))


def _instruction(emit: Callable[..., Any]) -> Any:
    """A function of two lanes or numbers, from what `emit(builder, left, right)` builds."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        operands = [
            value if kind == _LANES else _repeated(builder, context.cast(builder, value, kind, types.float32), _FLOATS)
            for value, kind in zip(values, signature.args, strict=True)
        ]
        return emit(builder, *operands)

    return intrinsic(lambda context, left, right: (_LANES(left, right), generate))


def _arithmetic(name: str, *operators: Any) -> None:
    compute = _instruction(lambda builder, *pair: getattr(builder, name)(*pair, flags=("contract",)))
    for symbol in operators:
        overload(symbol)(lambda a, b: (lambda a, b: compute(a, b)) if _LANES in (a, b) else None)


_arithmetic("fadd", operator.add, operator.iadd)
_arithmetic("fsub", operator.sub, operator.isub)
_arithmetic("fmul", operator.mul, operator.imul)
_arithmetic("fdiv", operator.truediv)


def _root(builder: Any, value: Any, _: Any) -> Any:
    kind = ir.FunctionType(_FLOATS, [_FLOATS])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, f"llvm.sqrt.v{WIDTH}f32"), [value])


def _shifted_exponent(builder: Any, value: Any, by: Any) -> Any:
    shift = builder.shl(builder.fptosi(by, _INTEGERS), _INTEGERS(23))
    return builder.bitcast(builder.add(builder.bitcast(value, _INTEGERS), shift), _FLOATS)


def _exponent_over(builder: Any, value: Any, unit: Any) -> Any:
    difference = builder.sub(builder.bitcast(value, _INTEGERS), builder.bitcast(unit, _INTEGERS))
    return builder.sitofp(builder.ashr(difference, _INTEGERS(23)), _FLOATS)


maximum = _instruction(lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))
minimum = _instruction(lambda builder, a, b: builder.select(builder.fcmp_ordered("<", a, b), a, b))
below = _instruction(lambda builder, a, b: builder.select(builder.fcmp_ordered("<", a, b), _FLOATS(1), _FLOATS(0)))
"""1 where a < b, and else 0."""
_first = _instruction(lambda builder, a, b: a)
_square_root = _instruction(_root)
_times_power_of_two = _instruction(_shifted_exponent)
_doublings = _instruction(_exponent_over)


def _compiled(typing: Callable[..., Any]) -> Any:
    """Callers leave out the first argument, which a type checker cannot know."""
    return intrinsic(typing)


def _address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, values[0]).data
    row = context.cast(builder, values[1], signature.args[1], types.intp)
    return builder.bitcast(builder.gep(data, [builder.mul(row, row.type(WIDTH))]), _FLOATS.as_pointer())


@_compiled
def load(context: Any, array: Any, row: Any) -> Any:
    """A row of a contiguous float32 array `[row, WIDTH]`."""
    return _LANES(array, row), lambda *call: call[1].load(_address(*call), align=4, typ=_FLOATS)


@_compiled
def store(context: Any, array: Any, row: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.store(values[2], _address(context, builder, signature, values), align=4)

    return types.void(array, row, _LANES), generate


@_compiled
def signed(context: Any, value: Any, word: Any) -> Any:
    """Negated in the lanes whose bit is set in the word."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        bits = builder.lshr(_repeated(builder, values[1], _INTEGERS), _INTEGERS(list(range(WIDTH))))
        flipped = builder.xor(builder.bitcast(values[0], _INTEGERS), builder.shl(bits, _INTEGERS(31)))
        return builder.bitcast(flipped, _FLOATS)

    return _LANES(_LANES, types.uint32), generate


@njit(forceinline=True)
def splat(value: float) -> Any:
    return _first(value, value)


@njit(forceinline=True)
def sqrt(value: Any) -> Any:
    return _square_root(value, value)


@njit(forceinline=True)
def exp(value: Any) -> Any:
    """To single precision, for values between −80 and 80."""
    doublings = (value * (1 / _LOG_2) + 12582912.0) - 12582912.0  # Rounds to a whole number.
    rest = value - doublings * _LOG_2
    series = 1 / 6 + rest * (1 / 24 + rest * (1 / 120 + rest * (1 / 720)))
    return _times_power_of_two(1.0 + rest * (1.0 + rest * (0.5 + rest * series)), doublings)


@njit(forceinline=True)
def log(value: Any) -> Any:
    """To single precision, for values above 1e-37."""
    doublings = _doublings(value, 0.5**0.5)
    rest = _times_power_of_two(value, 0.0 - doublings)
    ratio = (rest - 1.0) / (rest + 1.0)
    square = ratio * ratio
    return doublings * _LOG_2 + ratio * (2.0 + square * (2 / 3 + square * (2 / 5 + square * (2 / 7))))
