"""From text to a graph. Python's grammar reads the structure; only the forms listed here get through."""

import ast
import math
import re
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass
from functools import reduce

from oedengine.errors import quote, suggest
from oedengine.expressions.graph import FUNCTIONS, PATH_FUNCTIONS, TIME, Node, apply, number, symbol

RESERVED = ("t", "and", "or", "not")
_TOKEN = re.compile(
    r"\s*(?:(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)|(?P<name>[^\W\d]\w*)"
    r"|(?P<sign>\*\*|[<>=!]=|[-+*/^%<>(),])|(?P<other>\S))"
)
_TYPOGRAPHY = str.maketrans({"−": "-", "–": "-", "×": "*", "·": "*", "÷": "/", "≤": "<=", "≥": ">=", "≠": "!="})
_ALIASES = {"ln": "log", "pow": "^"} | {
    f"arc{name[1:]}": name for name in FUNCTIONS if name[1:4] in ["sin", "cos", "tan"]
}
_OPERATORS = {ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.Pow: "^", ast.Mod: "mod"}
_COMPARISONS: dict[type, str] = {ast.Lt: "<", ast.LtE: "<=", ast.Eq: "==", ast.NotEq: "!="}
_REVERSED: dict[type, str] = {ast.Gt: "<", ast.GtE: "<="}
_HINTS = {
    "=": '; write "==" to compare',
    "&": '; write "and"',
    "|": '; write "or"',
    "[": "; use round brackets",
}


class ExpressionError(ValueError):
    """The text is not an expression that can be used."""


def is_name(text: str) -> bool:
    return re.fullmatch(r"[^\W\d]\w*", text) is not None


def canonical(name: str) -> str:
    """One spelling for letters that look the same, such as the micro sign and Greek mu."""
    return unicodedata.normalize("NFKC", name)


@dataclass(frozen=True)
class Syntax:
    """A well-formed expression whose names have not been looked up."""

    tree: ast.expr
    words: list[str | float]
    """What the tree's placeholders `_0`, `_1`, … stand for."""

    @property
    def names(self) -> list[str]:
        called = {id(node.func) for node in ast.walk(self.tree) if isinstance(node, ast.Call)}
        used = (node for node in ast.walk(self.tree) if isinstance(node, ast.Name) and id(node) not in called)
        return [word for node in used if isinstance(word := self.words[int(node.id[1:])], str)]

    def build(self, scope: Mapping[str, Node]) -> Node:
        return _Builder(self.words, scope).visit(self.tree)


def _placeholders(text: str) -> tuple[str, list[str | float]]:
    """Hide names and numbers from Python, for which `lambda` is a keyword and `007` a mistake."""
    words: list[str | float] = []
    pieces: list[str] = []
    previous = ""
    for match in _TOKEN.finditer(text.translate(_TYPOGRAPHY).strip()):
        token = match.group().strip()
        if match.lastgroup == "other":
            raise ExpressionError(f"{quote(token)} cannot be used in an expression{_HINTS.get(token, '')}")
        if match.lastgroup == "sign" or (token.lower() in RESERVED[1:] and token in (token.lower(), token.upper())):
            pieces.append("**" if token == "^" else token.lower())
        elif pieces and (pieces[-1] == ")" or pieces[-1].startswith("_")):
            raise ExpressionError(f'an operator such as "*" is missing between {quote(previous)} and {quote(token)}')
        elif match.lastgroup == "number" and not math.isfinite(float(token)):
            raise ExpressionError(f"the number {quote(token)} is too large")
        else:
            pieces.append(f"_{len(words)}")
            words.append(float(token) if match.lastgroup == "number" else canonical(token))
        previous = token
    return " ".join(pieces), words


def _depth(tree: ast.AST) -> int:
    level, depth = [tree], 0
    while level:
        level = [child for node in level for child in ast.iter_child_nodes(node) if isinstance(child, ast.expr)]
        depth += 1
    return depth


def parse(text: str, max_length: int, max_depth: int) -> Syntax:
    if len(text) > max_length:
        raise ExpressionError(
            f"is {len(text):,} characters long, over the limit max_expression_length of {max_length:,}"
        )
    source, words = _placeholders(text)
    too_deep = f"is nested too deeply, over the limit max_expression_depth of {max_depth}"
    if not source:
        raise ExpressionError("is empty; write a number or a formula")
    if source.count("(") != source.count(")"):
        raise ExpressionError(f'has {source.count("(")} "(" but {source.count(")")} ")"')
    try:
        tree = ast.parse(source, mode="eval").body
    except (RecursionError, MemoryError):
        raise ExpressionError(too_deep) from None
    except SyntaxError as error:
        unreadable = f"{quote(text)} cannot be read: an operator or a value is missing or out of place"
        raise ExpressionError(too_deep if "too many" in error.msg else unreadable) from None
    if _depth(tree) > min(max_depth, 300):
        raise ExpressionError(too_deep)
    return Syntax(tree, words)


@dataclass
class _Builder:
    words: list[str | float]
    scope: Mapping[str, Node]

    def visit(self, tree: ast.expr) -> Node:
        match tree:
            case ast.Name():
                return self._lookup(self.words[int(tree.id[1:])])
            case ast.BinOp() if type(tree.op) in _OPERATORS:
                return apply(_OPERATORS[type(tree.op)], self.visit(tree.left), self.visit(tree.right))
            case ast.UnaryOp(op=ast.USub()):
                return -self.visit(tree.operand)
            case ast.UnaryOp(op=ast.UAdd()):
                return self.visit(tree.operand)
            case ast.UnaryOp(op=ast.Not()):
                return apply("==", self.visit(tree.operand), 0)
            case ast.BoolOp():
                return _chain("and" if isinstance(tree.op, ast.And) else "or", list(map(self.visit, tree.values)))
            case ast.Compare():
                return self._compare(tree)
            case ast.Call(func=ast.Name(id=name), keywords=[]) if isinstance(word := self.words[int(name[1:])], str):
                return self._call(word, list(map(self.visit, tree.args)))
            case ast.Call():
                raise ExpressionError('an operator such as "*" is missing before "("')
            case ast.Tuple():
                raise ExpressionError(
                    "a comma belongs only between a function's arguments; write decimals with a point"
                )
        raise ExpressionError("an operator is doubled or out of place")

    def _lookup(self, word: str | float) -> Node:
        if not isinstance(word, str):
            return number(word)
        if word in self.scope:
            return self.scope[word]
        if word == "t":
            return TIME
        if word in ("pi", "π"):
            return number(math.pi)
        hint = {"e": '; write "exp(x)" for e^x', "time": '; did you mean "t"?'}.get(word)
        raise ExpressionError(f"unknown name {quote(word)}{hint or suggest(word, [*self.scope, 't'])}")

    def _compare(self, tree: ast.Compare) -> Node:
        sides = [self.visit(side) for side in (tree.left, *tree.comparators)]
        tests = []
        for sign, left, right in zip(map(type, tree.ops), sides, sides[1:], strict=False):
            tests.append(
                apply(_REVERSED[sign], right, left) if sign in _REVERSED else apply(_COMPARISONS[sign], left, right)
            )
        return _chain("and", tests)

    def _call(self, word: str, arguments: list[Node]) -> Node:
        name = _ALIASES.get(word.lower(), word.lower())
        if name in PATH_FUNCTIONS:
            if not PATH_FUNCTIONS[name][0] <= len(arguments) <= PATH_FUNCTIONS[name][1]:
                form = {"at": "x, time", "first_time": "test"}.get(name, "x, from, to")
                hint = '; to multiply, put "*" before "("' if word in self.scope else ""
                raise ExpressionError(f"{word} is written {name}({form}){hint}")
            return apply(name, symbol(f"{name}()"), *arguments)
        if name not in FUNCTIONS and name != "^":
            if word in self.scope or word == "t":
                raise ExpressionError(f'{quote(word)} is not a function; to multiply, put "*" before "("')
            raise ExpressionError(f"unknown function {quote(word)}{suggest(word, [*FUNCTIONS, *PATH_FUNCTIONS])}")
        if name in ("min", "max") and len(arguments) > 2:
            return _chain(name, arguments)
        wanted = FUNCTIONS[name][0] if name in FUNCTIONS else 2
        if len(arguments) != wanted:
            raise ExpressionError(f"{word} takes {wanted} argument{'s' * (wanted > 1)}, not {len(arguments)}")
        return apply(name, *arguments)


def _chain(operation: str, nodes: list[Node]) -> Node:
    return reduce(lambda left, right: apply(operation, left, right), nodes)
