"""PEtab's formulas, read by the petab library's grammar alone.

The library would hand the tree to SymPy, which works out `9^9^9^9`, reorders terms and rounds numbers to 15 digits.
"""

import re
from itertools import accumulate
from typing import Any

from oedengine.errors import quote
from oedengine.files.importing import formulas
from oedengine.files.importing.formulas import COMPARISONS, Formula, FormulaError, call
from oedengine.files.importing.libraries import library
from oedengine.problem.limits import Limits

_NUMBER = re.compile(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?")
_NAME = re.compile(r"[A-Za-z_][A-Za-z0-9_]*")
_WORDS = {"true": 1.0, "false": 0.0, "inf": float("inf"), "nan": float("nan")}
_MOST_BRACKETS = 50


class _Listener:
    """ANTLR's own prints a fault and carries on."""

    def syntaxError(self, _parser: Any, _symbol: Any, _line: int, column: int, *_: Any) -> None:
        raise FormulaError(f"is not a PEtab formula: it goes wrong at character {column + 1}")

    def __getattr__(self, _report: str) -> Any:
        return lambda *_: None


def is_id(text: str) -> bool:
    return _NAME.fullmatch(text) is not None


def _word(text: str) -> Formula:
    return float(text) if _NUMBER.fullmatch(text) else _WORDS.get(text.lower(), text)


def _binary(sign: str, left: Formula, right: Formula) -> Formula:
    if sign in (*COMPARISONS, "^"):
        return call(sign, left, right)
    joins = {"*": formulas.multiply, "/": formulas.divide, "&&": formulas.every, "||": formulas.some}
    return joins.get(sign, formulas.add)(left, formulas.negative(right) if sign == "-" else right)  # type: ignore[operator]


def _call(name: str, arguments: list[Formula]) -> Formula:
    if name == "piecewise" and len(arguments) % 2:
        return formulas.piecewise(list(zip(arguments[1::2], arguments[::2], strict=False)), arguments[-1])
    return formulas.function(name, arguments)


def _is_binary(node: Any) -> bool:
    return bool(node.getChildCount() == 3 and node.getChild(0).getChildCount())


def _formula(node: Any) -> Formula:
    later = []
    while _is_binary(node):  # A long sum is nested to the left.
        later.append(node)
        node = node.getChild(0)
    formula = _operand(node)
    for parent in reversed(later):
        formula = _binary(parent.getChild(1).getText(), formula, _formula(parent.getChild(2)))
    return formula


def _operand(node: Any) -> Formula:
    match [node.getChild(index) for index in range(node.getChildCount())]:
        case []:
            return _word(node.getText())
        case [inner] | [_, inner, _]:
            return _formula(inner)
        case [sign, inner] if sign.getText() == "!":
            return formulas.function("not", [_formula(inner)])
        case [sign, inner]:
            return formulas.negative(_formula(inner)) if sign.getText() == "-" else _formula(inner)
    return _call(node.getChild(0).getText(), list(map(_formula, node.getChild(2).children[::2])))


def read_formula(text: str) -> Formula:
    if _NUMBER.fullmatch(text) or is_id(text):
        return _word(text)
    if len(text) > Limits.max_expression_length:
        raise FormulaError(f"is over the limit max_expression_length of {Limits.max_expression_length:,}")
    if max(accumulate((letter == "(") - (letter == ")") for letter in text), default=0) > _MOST_BRACKETS:
        raise FormulaError(f"is nested more than {_MOST_BRACKETS} brackets deep")
    antlr, grammar = library("antlr4"), "petab.v1.math._generated.PetabMathExpr"
    # Version 1 had no grammar, and its files often write powers as Python does.
    lexer = library(f"{grammar}Lexer").PetabMathExprLexer(antlr.InputStream(text.replace("**", "^ ")))
    parser = library(f"{grammar}Parser").PetabMathExprParser(antlr.CommonTokenStream(lexer))
    for stage in (lexer, parser):
        stage.removeErrorListeners()
        stage.addErrorListener(_Listener())
    # The full prediction takes time that grows steeply with a formula's length, and this grammar does not need it.
    parser._interp.predictionMode = antlr.PredictionMode.SLL
    try:
        return _formula(parser.petabExpression().getChild(0))
    except RecursionError:
        raise FormulaError(f"is nested too deeply: {quote(text)}") from None
