"""The parts of a drift that can hide a smooth, narrow pulse or dip.

Far from a pulse the drift is flat, so the error estimate would let a step leap over it. The argument of its `exp` or
`tanh` is not flat, and limiting how far that moves makes the steps close in on the pulse.
"""

import math
from collections.abc import Collection, Sequence

from oedengine.expressions.graph import ONE, Node, apply, number, walk

_SATURATING = ("exp", "expm1", "tanh", "sinh", "cosh", "erf", "erfc", "atan")
_PERIODIC = ("sin", "cos", "tan")
# A parabola read at −3, −1, 1 and 3 changes ninefold, so a limit below log 9 cannot step over its bottom.
_LOG_OF_A_DIVISOR = 1.5
_RADIANS = 0.5


def _in_use(roots: Sequence[Node], moving: Collection[str]) -> dict[Node, Node]:
    """For each part, what is zero while it cannot matter: its branch is not taken, or its factor is zero."""
    used = dict.fromkeys(roots, ONE)
    for node in reversed(walk(roots)):
        uses = [used[node]] * len(node.arguments)
        if node.operation == "where":
            test = apply("finite", node.arguments[0])
            uses[1:] = (apply("where", test, used[node], 0), apply("where", test, 0, used[node]))
        elif node.operation == "*":
            gates = [ONE if not other.symbols.isdisjoint(moving) else other for other in node.arguments[::-1]]
            uses = [apply("where", gate, used[node], 0) for gate in gates]
        for argument, use in zip(node.arguments, uses, strict=True):
            other = used.setdefault(argument, use)
            used[argument] = ONE if ONE in (use, other) else use if use is other else use + other
    return used


def _watch(node: Node, moving: Collection[str]) -> tuple[Node, Node] | None:
    name, first, last = node.operation, node.arguments[0], node.arguments[-1]
    if name in _PERIODIC:
        return first, number(_RADIANS)
    if name in _SATURATING or (name == "^" and first.symbols.isdisjoint(moving)):
        exponent = last * apply("log", first) if name == "^" else first
        return exponent, apply("abs", exponent) / 3 + _RADIANS
    if (divisor := _divisor(node)) and "t" in divisor.symbols:
        return apply("log", apply("abs", divisor)), number(_LOG_OF_A_DIVISOR)
    return None


def _divisor(node: Node) -> Node | None:
    if node.operation == "^" and node.arguments[1].is_number and node.arguments[1].value < 0:
        return node.arguments[0]
    return node.arguments[1] if node.operation == "/" else None


def watched(roots: Sequence[Node], moving: Collection[str]) -> list[tuple[Node, Node]]:
    """Values, and how far each may move in a quarter of a step: any distance while it cannot matter."""
    parts = [node for node in walk(roots) if node.arguments and not node.symbols.isdisjoint(moving)]
    watches = {node: watch for node in parts if (watch := _watch(node, moving))}
    used = _in_use(roots, moving) if watches else {}
    found = ((value, apply("where", used[node], scope, math.inf)) for node, (value, scope) in watches.items())
    return list(dict.fromkeys(found))


def saturating(roots: Sequence[Node]) -> frozenset[str]:
    """The symbols in a divisor that is a sum, as x is in x / (K + x).

    With a tiny K such a rate is constant until x all but reaches zero, so a step could carry x straight through.
    """
    divisors = [divisor for node in walk(roots) if (divisor := _divisor(node))]
    return frozenset().union(*(node.symbols for node in walk(divisors) if node.operation in ("+", "hypot")))
