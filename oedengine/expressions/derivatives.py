"""Exact derivatives of expression graphs."""

import math
from collections.abc import Callable, Sequence

from oedengine.expressions.graph import ONE, TESTS, ZERO, Computed, Curve, Node, apply, number, total, walk

_HALF = number(0.5)
_ERF = number(2 / math.sqrt(math.pi))


def _digamma(x: Node) -> Node:
    """Stirling's series twelve places up, and the reflection formula below zero. It can be differentiated again."""
    negative = apply("<", x, 0)
    positive = apply("where", negative, ONE - x, x)
    far, series = positive + 12, ZERO
    for coefficient in (1 / 132, -1 / 240, 1 / 252, -1 / 120, 1 / 12):
        series = (series + coefficient) / (far * far)
    value = apply("log", far) - _HALF / far - series - total([ONE / (positive + place) for place in range(12)])
    return value - apply("where", negative, number(math.pi) / apply("tan", x * math.pi), 0)


# The slope of each operation y in each of its arguments.
_SLOPES: dict[str, Callable[..., tuple[Node, ...]]] = {
    "+": lambda y, a, b: (ONE, ONE),
    "-": lambda y, a, b: (ONE, -ONE),
    "*": lambda y, a, b: (b, a),
    "chain": lambda y, a, b: (b, a),
    "/": lambda y, a, b: (ONE / b, -y / b),
    "^": lambda y, a, b: (b * a ** (b - 1), apply("chain", apply("log", a), y)),
    "finite": lambda y, a: (ONE,),
    "abs": lambda y, a: (apply("sign", a),),
    "sqrt": lambda y, a: (_HALF / y,),
    "cbrt": lambda y, a: (ONE / (y * y * 3),),
    "exp": lambda y, a: (y,),
    "expm1": lambda y, a: (y + 1,),
    "log": lambda y, a: (ONE / a,),
    "log10": lambda y, a: (ONE / (a * math.log(10)),),
    "log2": lambda y, a: (ONE / (a * math.log(2)),),
    "log1p": lambda y, a: (ONE / (a + 1),),
    "sin": lambda y, a: (apply("cos", a),),
    "cos": lambda y, a: (-apply("sin", a),),
    "tan": lambda y, a: (y * y + 1,),
    "sinh": lambda y, a: (apply("cosh", a),),
    "cosh": lambda y, a: (apply("sinh", a),),
    "tanh": lambda y, a: (ONE - y * y,),
    "asin": lambda y, a: ((ONE - a * a) ** -0.5,),
    "acos": lambda y, a: (-((ONE - a * a) ** -0.5),),
    "atan": lambda y, a: (ONE / (a * a + 1),),
    "asinh": lambda y, a: ((a * a + 1) ** -0.5,),
    "acosh": lambda y, a: ((a * a - 1) ** -0.5,),
    "atanh": lambda y, a: (ONE / (ONE - a * a),),
    "erf": lambda y, a: (_ERF * apply("exp", -a * a),),
    "erfc": lambda y, a: (-_ERF * apply("exp", -a * a),),
    "gamma": lambda y, a: (y * _digamma(a),),
    "atan2": lambda y, a, b: (b / (a * a + b * b), -a / (a * a + b * b)),
    "hypot": lambda y, a, b: (a / y, b / y),
    "min": lambda y, a, b: (apply("<=", a, b), apply("<", b, a)),
    "max": lambda y, a, b: (apply("<=", b, a), apply("<", a, b)),
    "mod": lambda y, a, b: (ONE, -apply("floor", a / b)),
}
STEPS = frozenset({*TESTS, "sign", "floor", "ceil"})
"""Operations that are flat between jumps."""
_CAN_BE_STEEP = ("^", "sqrt", "cbrt", "hypot")
# Where these overflow or meet zero, a value can be finite while its derivative is 0 times infinity.
_CAN_OVERFLOW = (*_CAN_BE_STEEP, "/", "exp", "expm1", "log", "sinh", "cosh")

Gradient = dict[str, Node]


def _gradient(node: Node, known: dict[Node, Gradient]) -> Gradient:
    if node.operation == "symbol":
        return {node.value: ONE}
    if node.operation == "dot":
        entries = zip(node.arguments[0].arguments, node.value, strict=True)
        return {name.value: number(entry) for name, entry in entries if entry}
    if node.operation == "where":
        test, yes, no = node.arguments
        return {
            name: apply("where", test, known[yes].get(name, ZERO), known[no].get(name, ZERO))
            for name in {**known[yes], **known[no]}
        }
    if isinstance(node.operation, Curve):
        slope = apply(node.operation.slope, *node.arguments)
        return {name: slope * change for name, change in known[node.arguments[0]].items()}
    gradient: Gradient = {}
    product = "chain" if node.operation in _CAN_BE_STEEP else "*"
    if isinstance(node.operation, Computed):
        moving = [index for index, argument in enumerate(node.arguments) if known[argument]]
        pairs = [(node.arguments[index], apply(node.operation.slope(index), *node.arguments)) for index in moving]
    else:
        pairs = list(zip(node.arguments, _SLOPES[node.operation](node, *node.arguments), strict=True))
    for argument, slope in pairs:
        for name, change in known[argument].items():
            gradient[name] = gradient.get(name, ZERO) + apply(product, slope, change)
    return gradient


def gradients(roots: Sequence[Node], names: frozenset[str], finite: bool = False) -> list[Gradient]:
    """For each root, its derivatives in those of the names where they are not plainly zero.

    With `finite`, a part's derivative counts as 0 where it has no finite value, as that of a root at zero.
    """
    known: dict[Node, Gradient] = {}
    for node in walk(roots):
        flat = node.operation in STEPS or node.operation == "stack" or node.symbols.isdisjoint(names)
        known[node] = {} if flat else _gradient(node, known)
        if finite and node.operation in _CAN_OVERFLOW:
            known[node] = {name: apply("finite", slope) for name, slope in known[node].items()}
    return [{name: slope for name, slope in known[root].items() if slope is not ZERO} for root in roots]


def is_affine(roots: Sequence[Node], names: frozenset[str]) -> bool:
    """Whether every root has the form a(t) + Σ b(t) · name."""
    degree: dict[Node, int] = {}
    for node in walk(roots):
        inner = [degree[argument] for argument in node.arguments]
        if node.symbols.isdisjoint(names):
            degree[node] = 0
        elif node.operation in ("symbol", "+", "-", "stack", "dot"):
            degree[node] = max(inner, default=1)
        elif node.operation == "*":
            degree[node] = sum(inner)
        elif (node.operation == "/" and not inner[1]) or (node.operation == "where" and not inner[0]):
            degree[node] = max(inner)
        else:
            degree[node] = 2
    return all(degree[root] <= 1 for root in roots)
