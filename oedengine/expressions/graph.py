"""Expressions as a graph in which equal parts are one node.

Nothing is rewritten beyond folding numbers, so a value that goes wrong can be traced to what the user wrote.
"""

import hashlib
import math
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from typing import Any
from weakref import WeakValueDictionary

import numpy as np


def _special(name: str) -> Callable[..., Any]:
    def call(*values: Any) -> Any:
        import scipy.special

        return getattr(scipy.special, name)(*values)

    return call


def _truth(test: Callable[..., Any]) -> Callable[..., Any]:
    """A test as 1 or 0. NaN stays NaN: it must not pass for false."""
    return lambda *values: np.where(np.isnan(sum(values)), np.nan, test(*values))


def _where(test: Any, yes: Any, no: Any) -> Any:
    return np.where(np.isnan(test), np.nan, np.where(test != 0, yes, no))


def _power(base: Any, exponent: Any) -> Any:
    # NumPy's general power is fifty times slower than multiplying.
    if isinstance(exponent, float) and exponent in (3, 4):
        square = np.square(base)
        return square * (base if exponent == 3 else square)
    return np.power(base, exponent)


_SAME_NAME = "abs sqrt cbrt exp expm1 log log10 log2 log1p sin cos tan sinh cosh tanh sign floor ceil"
FUNCTIONS: dict[str, tuple[int, Callable[..., Any]]] = {
    **{name: (1, getattr(np, name)) for name in _SAME_NAME.split()},
    **{f"a{name}": (1, getattr(np, f"arc{name}")) for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")},
    **{name: (1, _special(name)) for name in ("erf", "erfc", "gamma")},
    "atan2": (2, np.arctan2),
    "hypot": (2, np.hypot),
    "min": (2, np.minimum),
    "max": (2, np.maximum),
    "mod": (2, np.mod),
    "where": (3, _where),
}
"""What users may call: name → (number of arguments, implementation)."""

TESTS: dict[str, Callable[..., Any]] = {
    "<": np.less,
    "<=": np.less_equal,
    "==": np.equal,
    "!=": np.not_equal,
    "and": np.logical_and,
    "or": np.logical_or,
}
OPERATIONS: dict[str, Callable[..., Any]] = {
    **{name: function for name, (_, function) in FUNCTIONS.items()},
    **{name: _truth(test) for name, test in TESTS.items()},
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "^": _power,
    "finite": lambda value: np.where(np.isfinite(value), value, 0.0),
    # A product that is 0 wherever its second factor is, even against an infinite slope.
    "chain": lambda slope, change: np.where(change == 0, 0.0, slope * change),
    "stack": lambda *values: np.stack(np.broadcast_arrays(*values), axis=-1),
}


class Curve(str):
    """The operation that looks its argument up in a table. Its text is a digest of the table, so equal ones are one."""

    times: Any
    values: Any
    linear: bool

    def __new__(cls, times: Sequence[float], values: Sequence[float], linear: bool) -> "Curve":
        table = np.array([times, values], dtype=float)
        curve = super().__new__(cls, f"curve {linear} {hashlib.sha256(table.tobytes()).hexdigest()}")
        (curve.times, curve.values), curve.linear = table, linear
        return curve

    def __call__(self, time: Any) -> Any:
        if self.linear:
            return np.interp(time, self.times, self.values)
        return self.values[np.maximum(np.searchsorted(self.times, time, "right") - 1, 0)]

    @property
    def slope(self) -> "Curve":
        slopes = self.linear * np.diff(self.values) / np.diff(self.times)
        return Curve([-np.inf, *self.times], [0, *slopes, 0], linear=False)


class Computed(str):
    """An operation that some other code works out, with its slope in each argument."""

    function: Callable[..., Any]
    slopes: Callable[..., Any] | None

    def __new__(cls, name: str, function: Callable[..., Any], slopes: Callable[..., Any] | None = None) -> "Computed":
        """The name must be that of no other. `slopes` gives `[argument, *batch]`."""
        operation = super().__new__(cls, name)
        operation.function, operation.slopes = function, slopes
        return operation

    def __call__(self, *values: Any) -> Any:
        return self.function(*values)

    def slope(self, argument: int) -> "Computed":
        if (slopes := self.slopes) is None:
            raise NotImplementedError(f"{self} has no derivative")
        return Computed(f"{self} slope {argument}", lambda *values: slopes(*values)[argument])


PATH_FUNCTIONS = {"at": (2, 2), "integral": (1, 3), "peak": (1, 3), "time_of_peak": (1, 3), "first_time": (1, 1)}
"""The least and most arguments of each. A call's node has a symbol such as `at()` first, and no value of its own."""
PATH_MARKS = frozenset(f"{name}()" for name in PATH_FUNCTIONS)


def _function(operation: str) -> Callable[..., Any]:
    return operation if isinstance(operation, Curve | Computed) else OPERATIONS[operation]


class Node:
    """A number, a symbol, or an operation on other nodes. Build them with the functions below."""

    __slots__ = ("__weakref__", "arguments", "operation", "size", "symbols", "value")

    def __init__(self, operation: str, arguments: tuple["Node", ...], value: Any) -> None:
        self.operation, self.arguments, self.value = operation, arguments, value
        own = [value] if operation == "symbol" else []
        self.symbols: frozenset[str] = frozenset(own).union(*(argument.symbols for argument in arguments))
        self.size: float = 1.0 + sum(argument.size for argument in arguments)

    @property
    def is_number(self) -> bool:
        return self.operation == "number"

    def __add__(self, other: "Node | float") -> "Node":
        return apply("+", self, other)

    def __sub__(self, other: "Node | float") -> "Node":
        return apply("-", self, other)

    def __mul__(self, other: "Node | float") -> "Node":
        return apply("*", self, other)

    def __truediv__(self, other: "Node | float") -> "Node":
        return apply("/", self, other)

    def __pow__(self, other: "Node | float") -> "Node":
        return apply("^", self, other)

    def __neg__(self) -> "Node":
        return apply("*", -1.0, self)


_NODES: WeakValueDictionary[tuple[Any, ...], Node] = WeakValueDictionary()


def _node(*key: Any) -> Node:
    return _NODES.get(key) or _NODES.setdefault(key, Node(*key))


def number(value: float) -> Node:
    return _node("number", (), float(value) + 0.0)


def symbol(name: str) -> Node:
    return _node("symbol", (), name)


ZERO, ONE, TIME = number(0), number(1), symbol("t")


def _shortcut(operation: str, arguments: tuple[Node, ...]) -> Node | None:
    first, last = arguments[0], arguments[-1]
    if operation == "where" and first.is_number:
        return arguments[1] if first.value else last
    if operation == "where" and arguments[1] is last:
        return last
    if operation in ("*", "chain") and ZERO in arguments:
        return ZERO
    if (operation, last) in _NEUTRAL or (operation, first) == ("/", ZERO):
        return first
    return last if (operation, first) in (("+", ZERO), ("*", ONE)) else None


_NEUTRAL = {("+", ZERO), ("-", ZERO), ("*", ONE), ("chain", ONE), ("/", ONE), ("^", ONE)}


def apply(operation: str, *operands: Node | float) -> Node:
    """An operation's node. Numbers are folded, unless the outcome is not finite."""
    arguments = tuple(item if isinstance(item, Node) else number(item) for item in operands)
    if all(argument.is_number for argument in arguments):
        with np.errstate(all="ignore"):
            value = float(_function(operation)(*(argument.value for argument in arguments)))
        if math.isfinite(value):
            return number(value)
        return _node(operation, arguments, None)
    return _shortcut(operation, arguments) or _node(operation, arguments, None)


def dot(coefficients: Sequence[float | Node], names: Sequence[str]) -> Node:
    """A row of a matrix times a list of symbols. Rows of numbers share one stack, so they stay cheap."""
    fixed = tuple(0.0 if isinstance(entry, Node) else float(entry) for entry in coefficients)
    total = _node("dot", (_node("stack", tuple(map(symbol, names)), None),), fixed) if any(fixed) else ZERO
    for entry, name in zip(coefficients, names, strict=True):
        if isinstance(entry, Node):
            total = total + entry * symbol(name)
    return total


def walk(roots: Iterable[Node]) -> list[Node]:
    """Every node under the roots, each once and after its arguments."""
    seen: dict[Node, None] = {}
    pending = [(root, False) for root in roots][::-1]
    while pending:
        node, ready = pending.pop()
        if ready:
            seen[node] = None
        elif node not in seen:
            pending.append((node, True))
            pending.extend((argument, False) for argument in reversed(node.arguments))
    return list(seen)


def implementation(node: Node) -> Callable[..., Any]:
    if node.operation == "dot":
        row = np.array(node.value)
        return lambda stack: stack @ row
    return _function(node.operation)


def rewrite(roots: Sequence[Node], rule: Callable[[Node], Node], names: Collection[str]) -> list[Node]:
    """The roots with `rule` applied to each part that holds one of the names, from the symbols up."""
    new: dict[Node, Node] = {}
    for node in walk(roots):
        if node.symbols.isdisjoint(names):
            new[node] = node
        elif node.operation == "dot":
            terms = zip(node.arguments[0].arguments, node.value, strict=True)
            new[node] = total([new[name] * entry for name, entry in terms if entry])
        elif node.operation != "stack":
            arguments = tuple(new[argument] for argument in node.arguments)
            changed = node if arguments == node.arguments else apply(node.operation, *arguments)
            new[node] = changed if changed.symbols.isdisjoint(names) else rule(changed)
    return [new[root] for root in roots]


def substitute(roots: Sequence[Node], values: Mapping[str, Node | float]) -> list[Node]:
    """The expressions with numbers, or other expressions, in the place of some symbols."""
    used = {name: values[name] for root in roots for name in root.symbols if name in values}
    nodes = {symbol(name): value if isinstance(value, Node) else number(value) for name, value in used.items()}
    return rewrite(roots, lambda node: nodes.get(node, node), values.keys())


def total(terms: Sequence[Node]) -> Node:
    """Their sum, in halves, so that a long one stays shallow."""
    if len(terms) < 2:
        return terms[0] if terms else ZERO
    return total(terms[: len(terms) // 2]) + total(terms[len(terms) // 2 :])


def explain(root: Node, values: Mapping[str, float]) -> str:
    """Why the expression has no finite value here, as the end of a sentence about it."""
    found: dict[Node, Any] = {}
    with np.errstate(all="ignore"):
        for node in walk([root]):
            if node.arguments:
                found[node] = implementation(node)(*(found[argument] for argument in node.arguments))
            else:
                found[node] = node.value if node.is_number else values.get(node.value, 1.0)
    node = root
    while True:
        arguments = node.arguments
        if node.operation == "where" and np.isfinite(found[arguments[0]]):
            arguments = (arguments[1 if found[arguments[0]] else 2],)
        culprit = next((argument for argument in arguments if not np.isfinite(found[argument]).all()), None)
        if culprit is None:
            return _blame(node.operation, [float(np.max(found[argument])) for argument in node.arguments])
        node = culprit


def _blame(operation: str, values: list[float]) -> str:
    if operation in ("/", "mod") and values[1] == 0:
        return "divides by zero"
    if operation in ("log", "log10", "log2", "sqrt"):
        what = "zero" if values[0] == 0 else f"a negative number ({values[0]:.3g})"
        return f"takes the {'square root' if operation == 'sqrt' else 'log'} of {what}"
    if operation == "^" and values[0] == 0:
        return "raises zero to a negative power"
    if operation == "^" and values[0] < 0 and values[1] % 1:
        return f"raises a negative number ({values[0]:.3g}) to a fractional power"
    if operation in ("asin", "acos", "acosh", "atanh", "log1p", "gamma"):
        return f"takes {operation} of {values[0]:.3g}, where it has no finite value"
    return "is too large to compute"
