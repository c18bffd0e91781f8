"""The operations of expressions, on all lanes at once. They treat NaN and infinity as NumPy does."""

import math
from collections.abc import Callable, Sequence
from functools import partial

from oedengine.ode.kernel.code import INTEGER, REAL, Value

# Adding this leaves a whole number in the last bits of a double.
_WHOLE = 2.0**52
# Constants in parts, of which the leading ones times a whole number are exact.
_LOG_TWO = (0.6931471803691238, 1.9082149292705877e-10)
_QUARTER_TURN = (1.5707963267341256, 6.077100506303966e-11, 2.0222662487959506e-21)


def _polynomial(x: Value, coefficients: Sequence[float]) -> Value:
    """Lowest power first. The even and the odd terms are summed apart, which halves the wait for each product."""
    code, square, halves = x.code, x * x, []
    for part in (coefficients[::2], coefficients[1::2]):
        total = code.multiply_add(square, part[-1], part[-2])
        for coefficient in part[-3::-1]:
            total = code.multiply_add(total, square, coefficient)
        halves.append(total)
    return code.multiply_add(halves[1], x, halves[0])


def _floor(x: Value) -> Value:
    return x.code.intrinsic("floor", x)


def _reduce(x: Value, unit: Sequence[float]) -> tuple[Value, Value]:
    """The nearest whole number of units, and what is left."""
    count = _floor(x.code.multiply_add(x, 1 / sum(unit), 0.5))
    for part in unit:
        x = x.code.multiply_add(count, -part, x)
    return count, x


def _two_to_the(power: Value) -> Value:
    return ((power + (_WHOLE + 1023)).cast("bitcast", INTEGER) << 52).cast("bitcast", REAL)


def exp(x: Value) -> Value:
    power, rest = _reduce(x.code.smaller(x.code.larger(x, -746.0), 710.0), _LOG_TWO)
    # Two factors reach the numbers that are too small or too large for one.
    half = _floor(power * 0.5)
    series = _polynomial(rest, [1 / math.factorial(order) for order in range(14)])
    return series * _two_to_the(half) * _two_to_the(power - half)


def log(x: Value) -> Value:
    code, tiny = x.code, x < 2.0**-1000
    bits = code.select(tiny, x * 2.0**100, x).cast("bitcast", INTEGER)
    power = ((bits >> 52) | (1075 << 52)).cast("bitcast", REAL) - code.select(tiny, _WHOLE + 1123, _WHOLE + 1023)
    mantissa = ((bits & (2**52 - 1)) | (1023 << 52)).cast("bitcast", REAL)
    large = mantissa > math.sqrt(2)
    mantissa, power = code.select(large, mantissa * 0.5, mantissa), code.select(large, power + 1, power)
    ratio = (mantissa - 1) / (mantissa + 1)
    series = ratio * _polynomial(ratio * ratio, [2 / order for order in range(1, 23, 2)])
    found = code.multiply_add(power, _LOG_TWO[0], code.multiply_add(power, _LOG_TWO[1], series))
    return code.select(x > 0, code.select(x < math.inf, found, x), code.select(x.equals(0), -math.inf, math.nan))


def _sine(quarters_ahead: int, x: Value) -> Value:
    quarters, rest = _reduce(x, _QUARTER_TURN)
    quarters = quarters + quarters_ahead
    quarters = quarters - _floor(quarters * 0.25) * 4
    cosine, sine = (
        _polynomial(rest * rest, [(-1) ** order / math.factorial(2 * order + odd) for order in range(9)])
        for odd in (0, 1)
    )
    found = x.code.select(quarters.equals(1) | quarters.equals(3), cosine, rest * sine)
    return x.code.select(quarters > 1.5, -found, found)


def _power(base: Value, exponent: Value, log_size: Value) -> Value:
    code, half = base.code, exponent * 0.5
    size = code.select(exponent.equals(0), 1.0, exp(exponent * log_size))
    signed = code.select(_floor(half).equals(half), size, -size)
    return code.select(base < 0, code.select(_floor(exponent).equals(exponent), signed, math.nan), size)


def _by_lane(name: str, *values: Value) -> Value:
    """The C library's function, for those that are too rare to deserve a vector form."""
    code, found = values[0].code, values[0]
    for lane in range(code.lanes):
        one = code.external(name, *(value.lane(lane) for value in values))
        found = code.write(REAL, True, f"insertelement {found}, {one}, i64 {lane}") if found.wide else one
    return found


def _unless_nan(first: Value, second: Value, value: Value) -> Value:
    return first.code.select(first.operate(second, "fcmp uno", "", "i1"), math.nan, value)


def _truth(test: Callable[[Value, Value], Value]) -> Callable[[Value, Value], Value]:
    return lambda a, b: _unless_nan(a, b, a.code.select(test(a, b), 1.0, 0.0))


def _mod(a: Value, b: Value) -> Value:
    rest = _by_lane("fmod", a, b)
    return a.code.select(rest * b < 0, rest + b, rest)


_FROM_C = "cbrt expm1 log10 log2 log1p tan sinh cosh tanh asin acos atan asinh acosh atanh erf erfc"
OPERATIONS: dict[str, tuple[int, Callable[..., Value]]] = {
    "copy": (1, lambda a: a),
    "+": (2, lambda a, b: a + b),
    "-": (2, lambda a, b: a - b),
    "*": (2, lambda a, b: a * b),
    "/": (2, lambda a, b: a / b),
    "add product": (3, lambda a, b, c: a.code.multiply_add(a, b, c)),
    "subtract product": (3, lambda a, b, c: a.code.multiply_add(-a, b, c)),
    "chain": (2, lambda a, b: a.code.select(b.equals(0), 0.0, a * b)),
    "finite": (1, lambda a: a.code.select(abs(a) < math.inf, a, 0.0)),
    "power": (3, _power),
    "exp": (1, exp),
    "log": (1, log),
    "sin": (1, partial(_sine, 0)),
    "cos": (1, partial(_sine, 1)),
    "abs": (1, abs),
    **{name: (1, lambda a, name=name: a.code.intrinsic(name, a)) for name in ("sqrt", "floor", "ceil")},
    "sign": (1, lambda a: a.code.select(a > 0, 1.0, a.code.select(a < 0, -1.0, a))),
    "min": (2, lambda a, b: _unless_nan(a, b, a.code.smaller(a, b))),
    "max": (2, lambda a, b: _unless_nan(a, b, a.code.larger(a, b))),
    "mod": (2, _mod),
    "where": (3, lambda test, a, b: _unless_nan(test, test, test.code.select(test.equals(0), b, a))),
    "<": (2, _truth(lambda a, b: a < b)),
    "<=": (2, _truth(lambda a, b: a <= b)),
    "==": (2, _truth(lambda a, b: a.equals(b))),
    "!=": (2, _truth(lambda a, b: ~a.equals(b))),
    "and": (2, _truth(lambda a, b: ~(a.equals(0) | b.equals(0)))),
    "or": (2, _truth(lambda a, b: ~(a.equals(0) & b.equals(0)))),
    **{name: (1, partial(_by_lane, name)) for name in _FROM_C.split()},
    **{name: (2, partial(_by_lane, name)) for name in ("atan2", "hypot")},
    "gamma": (1, partial(_by_lane, "tgamma")),
}
"""name → (number of arguments, what writes its code). No other name can reach the compiler."""
