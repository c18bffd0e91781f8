"""The parts of a drift that can hide a smooth, narrow pulse or dip.

Far from a pulse the drift is flat, so the error estimate would let a step leap over it. The argument of its `exp` or
`tanh` is not flat, and limiting how far that moves makes the steps close in on the pulse.
"""

from collections.abc import Collection, Sequence

from oedengine.expressions.graph import Node, apply, number, walk

_SATURATING = ("exp", "expm1", "tanh", "sinh", "cosh", "erf", "erfc", "atan")
_PERIODIC = ("sin", "cos", "tan")
# A parabola read at −3, −1, 1 and 3 changes ninefold, so a limit below log 9 cannot step over its bottom.
_LOG_OF_A_DIVISOR = 1.5
_RADIANS = 0.5


def watched(roots: Sequence[Node], moving: Collection[str]) -> dict[Node, Node]:
    """Value → how far it may move in a quarter of a step."""
    found = {}
    for node in walk(roots):
        if not node.arguments or node.symbols.isdisjoint(moving):
            continue
        name, first, last = node.operation, node.arguments[0], node.arguments[-1]
        if name in _PERIODIC:
            found[first] = number(_RADIANS)
        elif name in _SATURATING or (name == "^" and first.symbols.isdisjoint(moving)):
            exponent = last * apply("log", first) if name == "^" else first
            found.setdefault(exponent, apply("abs", exponent) / 3 + _RADIANS)
        elif name == "/" or (name == "^" and last.is_number and last.value < 0):
            divisor = last if name == "/" else first
            if "t" in divisor.symbols:
                found[apply("log", apply("abs", divisor))] = number(_LOG_OF_A_DIVISOR)
    return found


def saturating(roots: Sequence[Node]) -> frozenset[str]:
    """The symbols in a divisor that is a sum, as x is in x / (K + x).

    With a tiny K such a rate is constant until x all but reaches zero, so a step could carry x straight through.
    """
    divisors = [
        node.arguments[node.operation == "/"]
        for node in walk(roots)
        if node.operation == "/"
        or (node.operation == "^" and node.arguments[1].is_number and node.arguments[1].value < 0)
    ]
    return frozenset().union(*(node.symbols for node in walk(divisors) if node.operation in ("+", "hypot")))
