"""From libSBML's trees to formulas, with the model's own functions written in."""

from collections.abc import Callable, Mapping
from functools import cache, reduce
from itertools import pairwise
from typing import Any

from oedengine.errors import quote
from oedengine.files.importing import formulas
from oedengine.files.importing.formulas import DEEPEST, PI, TIME, Formula, FormulaError, call
from oedengine.files.importing.libraries import library

RATE_OF = "rateOf"
_COMPARISONS = {"eq": "==", "neq": "!=", "lt": "<", "leq": "<=", "gt": ">", "geq": ">="}
# SBML level 3 fixes Avogadro's number at this value.
_CONSTANTS: dict[str, Formula] = {
    "time": TIME,
    "pi": PI,
    "e": call("exp", 1.0),
    "true": 1.0,
    "false": 0.0,
    "avogadro": 6.02214179e23,
}
_OF_ANY_NUMBER: dict[str, Callable[..., Formula]] = {
    "plus": formulas.add,
    "times": formulas.multiply,
    "and": formulas.every,
    "or": formulas.some,
    "xor": lambda *tests: reduce(lambda a, b: call("!=", a, b), map(formulas.truth, tests or [0.0])),
}
_MOST_VISITS = 2_000_000


@cache
def _kinds() -> dict[int, str]:
    """libSBML's codes, as the last word of their names: AST_FUNCTION_SIN is "sin"."""
    names = vars(library("libsbml"))
    return {code: name.rpartition("_")[2].lower() for name, code in names.items() if name.startswith("AST_")}


def _children(node: Any) -> list[Any]:
    return [node.getChild(index) for index in range(node.getNumChildren())]


def _terms(node: Any) -> list[Any]:
    """libSBML nests a long sum or product to the left."""
    later: list[Any] = []
    while (children := _children(node)) and children[0].getType() == node.getType():
        node, later = children[0], children[1:] + later
    return children + later


class MathReader:
    def __init__(self, model: Any) -> None:
        self._functions = {item.getId(): item for item in model.getListOfFunctionDefinitions()}
        self._calling: list[str] = []
        self._visits = 0
        self.open_ended = False
        """Whether a piecewise formula had no "otherwise"."""

    def read(self, node: Any, local: Mapping[str, Formula], depth: int = 0) -> Formula:
        self._visits += 1
        if depth > DEEPEST:
            raise FormulaError(f"is nested more than {DEEPEST} levels deep")
        if self._visits > _MOST_VISITS:
            raise FormulaError(f"takes the model over {_MOST_VISITS:,} operations with its functions written out")
        if node.isNumber():
            # Multiplying the mantissa by a power of ten would turn 3e-5 into 3.0000000000000004e-05.
            exponent = node.getExponent()
            return float(f"{node.getValue():.15g}") if exponent else float(node.getValue())
        kind = _kinds().get(node.getType(), "unknown")
        if kind == "name":
            if self._calling and node.getName() not in local:
                raise FormulaError(f"calls {quote(self._calling[-1])}, which has no argument {quote(node.getName())}")
            return local.get(node.getName(), node.getName() or "")
        if kind in _CONSTANTS:
            return _CONSTANTS[kind]
        if kind == "delay":
            raise FormulaError("uses a delay, which cannot be run; a chain of states can stand in for one")
        children = _terms(node) if kind in ("plus", "times") else _children(node)
        arguments = [self.read(child, local, depth + 1) for child in children]
        if kind == "function":
            return self._call(node.getName(), arguments, depth)
        return self._operation(kind, arguments)

    def _call(self, name: str, arguments: list[Formula], depth: int) -> Formula:
        definition = self._functions.get(name)
        if definition is None or definition.getBody() is None:
            raise FormulaError(f"calls {quote(name)}, which the model does not define")
        if name in self._calling:
            raise FormulaError(f"calls {quote(name)}, which calls itself")
        names = [definition.getArgument(index).getName() for index in range(definition.getNumArguments())]
        if len(names) != len(arguments):
            raise FormulaError(f"calls {quote(name)} with {len(arguments)} arguments, but it takes {len(names)}")
        self._calling.append(name)
        body = self.read(definition.getBody(), dict(zip(names, arguments, strict=True)), depth + 1)
        self._calling.pop()
        return body

    def _operation(self, kind: str, arguments: list[Formula]) -> Formula:
        if kind in _OF_ANY_NUMBER:
            return _OF_ANY_NUMBER[kind](*arguments)
        if kind in _COMPARISONS:
            return formulas.every(*(call(_COMPARISONS[kind], *pair) for pair in pairwise(arguments)))
        match kind, arguments:
            case "minus", [value]:
                return formulas.negative(value)
            case "minus", [first, second]:
                return formulas.add(first, formulas.negative(second))
            case "divide", [top, bottom]:
                return formulas.divide(top, bottom)
            case "power", _:
                return formulas.function("pow", arguments)
            case "log", [*base, value]:
                return formulas.function("log", [value, *(base or [10.0])])
            case "root", [value]:
                return call("sqrt", value)
            case "of", [str(name)]:
                return call(RATE_OF, name)
            case "of", [float()]:
                return 0.0
            case "piecewise", _:
                pieces = list(zip(arguments[1::2], arguments[::2], strict=False))
                self.open_ended |= len(arguments) % 2 == 0
                return formulas.piecewise(pieces, arguments[-1] if len(arguments) % 2 else 0.0)
        return formulas.function(RATE_OF if kind == "of" else kind, arguments)
