"""Imported formulas as trees that keep their author's order, and their text with no needless brackets."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field

from oedengine.errors import quote
from oedengine.expressions.graph import FUNCTIONS
from oedengine.problem.limits import Limits
from oedengine.problem.shapes import LARGEST

DEEPEST = 120
# The parser nests a run of terms as deeply as it is long, so longer runs are bracketed in parts.
_LONGEST_RUN = 60


class FormulaError(ValueError):
    """The end of a sentence about a formula that cannot be used."""


@dataclass(frozen=True)
class Call:
    operation: str
    arguments: tuple["Formula", ...] = ()
    size: int = field(default=1, compare=False)
    depth: int = field(default=1, compare=False)


Formula = float | str | Call
"""A number, a name, or an operation."""
TIME, PI = Call("t"), Call("pi")
COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")


def call(operation: str, *arguments: Formula) -> Call:
    inner = [argument for argument in arguments if isinstance(argument, Call)]
    size = 1 + len(arguments) + sum(argument.size - 1 for argument in inner)
    depth = 1 + max((argument.depth for argument in inner), default=0)
    if size > Limits.max_expression_size:
        raise FormulaError(f"has over {Limits.max_expression_size:,} operations when it is written out")
    if depth > DEEPEST:
        raise FormulaError(f"is nested more than {DEEPEST} levels deep")
    return Call(operation, arguments, size, depth)


def _parts(formula: Formula, operation: str) -> tuple[Formula, ...]:
    return formula.arguments if isinstance(formula, Call) and formula.operation == operation else (formula,)


def _is(formula: Formula, *operations: str) -> bool:
    return isinstance(formula, Call) and formula.operation in operations


def _is_negative(formula: Formula) -> bool:
    return formula < 0 if isinstance(formula, float) else _is(formula, "-")


def _joined(operation: str, items: Iterable[Formula], neutral: float) -> Formula:
    parts = [part for item in items for part in _parts(item, operation) if part != neutral]
    return call(operation, *parts) if len(parts) > 1 else parts[0] if parts else neutral


def negative(formula: Formula) -> Formula:
    if isinstance(formula, float):
        return 0.0 - formula
    return _parts(formula, "-")[0] if _is(formula, "-") else call("-", formula)


def add(*terms: Formula) -> Formula:
    return _joined("+", terms, 0.0)


def multiply(*factors: Formula) -> Formula:
    if 0.0 in factors:
        return 0.0
    product = _joined("*", (negative(factor) if _is_negative(factor) else factor for factor in factors), 1.0)
    return negative(product) if sum(map(_is_negative, factors)) % 2 else product


def divide(top: Formula, bottom: Formula) -> Formula:
    if bottom == 1.0 or (top == 0.0 and bottom != 0.0):
        return top
    if _is_negative(top):
        return negative(divide(negative(top), bottom))
    if _is(top, "*") and bottom in (factors := list(_parts(top, "*"))):
        factors.remove(bottom)
        return multiply(*factors)
    return call("/", top, bottom)


def truth(formula: Formula) -> Formula:
    """As a test: any number but 0 is true."""
    if isinstance(formula, float):
        return float(formula != 0)
    return formula if _is(formula, *COMPARISONS, "and", "or", "not") else call("!=", formula, 0.0)


def every(*tests: Formula) -> Formula:
    return _joined("and", map(truth, tests), 1.0)


def some(*tests: Formula) -> Formula:
    return _joined("or", map(truth, tests), 0.0)


def piecewise(pieces: Sequence[tuple[Formula, Formula]], otherwise: Formula) -> Formula:
    """The value of the first (test, value) whose test holds."""
    for test, value in reversed(pieces):
        if isinstance(test, float):
            otherwise = value if test else otherwise
        else:
            otherwise = call("where", truth(test), value, otherwise)
    return otherwise


_RECIPROCALS = {"sec": "cos", "csc": "sin", "cot": "tan", "sech": "cosh", "csch": "sinh", "coth": "tanh"}


def _logarithm(value: Formula, base: Formula | None = None) -> Formula:
    if base is None or base in (2.0, 10.0):
        return call({None: "log", 2.0: "log2", 10.0: "log10"}[base], value)
    return divide(call("log", value), call("log", base))


def _root(degree: Formula, value: Formula) -> Formula:
    if degree in (2.0, 3.0):
        return call("sqrt" if degree == 2 else "cbrt", value)
    return call("^", value, divide(1.0, degree))


def _quotient(top: Formula, bottom: Formula) -> Formula:
    ratio = divide(top, bottom)
    return multiply(call("sign", ratio), call("floor", call("abs", ratio)))


_REWRITTEN: dict[tuple[str, int], Callable[..., Formula]] = {
    ("ln", 1): _logarithm,
    ("log", 2): _logarithm,
    ("root", 2): _root,
    ("pow", 2): lambda base, exponent: call("^", base, exponent),
    ("ceiling", 1): lambda value: call("ceil", value),
    ("factorial", 1): lambda value: call("gamma", add(value, 1.0)),
    ("quotient", 2): _quotient,
    ("rem", 2): lambda top, bottom: add(top, negative(multiply(bottom, _quotient(top, bottom)))),
    ("not", 1): lambda test: call("not", truth(test)),
    ("implies", 2): lambda first, second: some(call("not", truth(first)), second),
}


def function(name: str, arguments: Sequence[Formula]) -> Formula:
    """A function of MathML or PEtab in our terms. A base comes after the logarithm's argument."""
    if rewritten := _REWRITTEN.get((name, len(arguments))):
        return rewritten(*arguments)
    if name in ("min", "max") and arguments:
        return call(name, *arguments) if len(arguments) > 1 else arguments[0]
    if len(arguments) == 1:
        if name in _RECIPROCALS:
            return divide(1.0, call(_RECIPROCALS[name], *arguments))
        if name.startswith("arc") and name[3:] in _RECIPROCALS:
            return call(f"a{_RECIPROCALS[name[3:]]}", divide(1.0, *arguments))
        if FUNCTIONS.get(own := name.replace("arc", "a"), (0,))[0] == 1:
            return call(own, *arguments)
    raise FormulaError(f"calls {quote(name)} with {len(arguments)} arguments, and there is no such function")


def leaves(formula: Formula) -> Iterator[Formula]:
    if isinstance(formula, Call) and formula.arguments:
        for argument in formula.arguments:
            yield from leaves(argument)
    else:
        yield formula


def names_in(formula: Formula) -> list[str]:
    return [leaf for leaf in leaves(formula) if isinstance(leaf, str)]


_BUILDERS: dict[str, Callable[..., Formula]] = {"+": add, "-": negative, "*": multiply, "/": divide}


def replace(formula: Formula, rule: Callable[[Formula], Formula | None]) -> Formula:
    """With each part for which `rule` gives something replaced by that."""
    if (new := rule(formula)) is not None:
        return new
    if not isinstance(formula, Call) or not formula.arguments:
        return formula
    arguments = [replace(argument, rule) for argument in formula.arguments]
    builder = _BUILDERS.get(formula.operation)
    return builder(*arguments) if builder else call(formula.operation, *arguments)


def substitute(formula: Formula, values: Mapping[str, Formula]) -> Formula:
    return replace(formula, lambda part: values.get(part) if isinstance(part, str) else None)


_OR, _AND, _NOT, _COMPARISON, _SUM, _PRODUCT, _POWER, _ATOM = range(8)
_RUNS = {"or": _OR, "and": _AND, "+": _SUM, "*": _PRODUCT}


@dataclass(frozen=True)
class Writer:
    renamed: Mapping[str, str]
    """The names that a problem cannot use, and what stands for each."""
    pi: str = "pi"

    def __call__(self, formula: Formula) -> float | str:
        """A number stays a number."""
        text = self._text(formula)[0]
        return formula if isinstance(formula, float) else text

    def _inside(self, formula: Formula, level: int) -> str:
        text, own = self._text(formula)
        return text if own >= level else f"({text})"

    def _text(self, formula: Formula) -> tuple[str, int]:
        """With how tightly it binds."""
        if isinstance(formula, str):
            return self.renamed.get(formula, formula), _ATOM
        if not isinstance(formula, Call):
            if not abs(formula) <= LARGEST:
                shown = "an undefined number (NaN)" if math.isnan(formula) else f"the number {formula:g}"
                raise FormulaError(f"holds {shown}; a problem's numbers are at most {LARGEST:g} in size")
            return repr(formula).removesuffix(".0"), _SUM if formula < 0 else _ATOM
        operation, arguments = formula.operation, formula.arguments
        if not arguments:
            return self.pi if formula == PI else operation, _ATOM
        if operation in _RUNS:
            return self._run(operation, arguments), _RUNS[operation]
        first, last = arguments[0], arguments[-1]
        if operation in COMPARISONS:
            return f"{self._inside(first, _SUM)} {operation} {self._inside(last, _SUM)}", _COMPARISON
        match operation:
            case "-":
                return f"-{self._inside(first, _PRODUCT)}", _SUM
            case "/":
                return f"{self._inside(first, _PRODUCT)} / {self._inside(last, _POWER)}", _PRODUCT
            case "^":
                return f"{self._inside(first, _ATOM)}^{self._inside(last, _ATOM)}", _POWER
            case "not":
                return f"not {self._inside(first, _NOT)}", _NOT
        return f"{operation}({', '.join(self._text(argument)[0] for argument in arguments)})", _ATOM

    def _run(self, operation: str, items: tuple[Formula, ...]) -> str:
        if len(items) > _LONGEST_RUN:
            parts = (items[first : first + _LONGEST_RUN] for first in range(0, len(items), _LONGEST_RUN))
            return f" {operation} ".join(f"({self._run(operation, part)})" for part in parts)
        text = self._inside(items[0], _RUNS[operation])
        for item in items[1:]:
            if operation == "+" and _is_negative(item):
                text += f" - {self._inside(negative(item), _PRODUCT)}"
            else:
                text += f" {operation} {self._inside(item, _RUNS[operation])}"
        return text
