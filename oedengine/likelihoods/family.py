"""What the laws share whose own numbers, such as a scale or a dispersion, are expressions."""

from abc import abstractmethod
from copy import copy
from typing import Any, Self

import numpy as np
from scipy import special

from oedengine.arrays import NOTHING, Array
from oedengine.errors import ProblemError, quote
from oedengine.expressions.function import Function
from oedengine.expressions.graph import Node, apply, number, substitute
from oedengine.likelihoods.base import Likelihood, Span
from oedengine.problem.names import Scope
from oedengine.problem.sections import Sensor, Time

CERTAIN = 1e200
"""The variance that stands for a reading whose outcome is certain, and so tells nothing."""
_STEP = 1e-5  # Of the differences that give a score, in units of the entry or of the noise.
# The subjects that an average covers, in sds. Even steps follow a limit's edge better than Gauss's rule does.
_SCORES = np.linspace(-4, 4, 25)


def scaled(g: Array, change: Array) -> tuple[Array, Array]:
    """`Likelihood.shifted` for a signal that stays above 0."""
    factor = np.exp(np.clip(change / np.maximum(g, 1e-100), -100, 100))
    return g * factor, factor


class Family(Likelihood):
    """The rows of a reading are independent. Subclasses read their entries with `entry`."""

    def __init__(self, sensor: Sensor, scope: Scope, path: str, time: Time) -> None:
        super().__init__(sensor, scope, path, time)
        self.departure = f"a sensor's noise is {sensor.noise.distribution.replace('_', ' ')}"
        self.path, self._scope = f"{path}.noise", scope
        self.nodes: dict[str, Node] = {}
        self._functions: dict[str, Function] = {}
        self._values: dict[str, Array] = {}
        self.typical: Any = self
        """The law before `under`."""

    def _add(self, name: str, node: Node, key: str | None = None) -> None:
        """An entry, which the user wrote under `key`."""
        scope, path = self._scope, f"{self.path}.{key or name}"
        for used in sorted(node.symbols) if name not in self.shapes else ():
            if scope.kinds[used] in ("parameter", "state", "random effect", "per-occasion effect"):
                raise ProblemError.at(path, f"must be known, so it may use t and controls, but not {quote(used)}")
        self.nodes[name] = node
        if node.symbols - {"t"}:
            self.modelled, (node,) = True, substitute([node], scope.typical | scope.typical_path)
            if name in self.shapes and not (node.value > 0 if node.is_number else node.symbols == {"t"}):
                node = number(self.shapes[name])
        self._functions[name] = Function.of([node], [], [path])
        self.steady = self.steady and not node.symbols
        if not node.symbols:
            self._values[name] = self._checked(name, np.array(0.0), np.array(True))

    def _add_written(self, *keys: str) -> None:
        for key in keys:
            if (written := getattr(self.sensor.noise, key)) is not None:
                self._add(key, self._scope.compile(written))

    def _fault(self, name: str, values: Array) -> tuple[Array, str]:
        """Which finite values an entry cannot have, and why."""
        return (values <= 0) & (name in self.shapes), "is not above 0, as it must be"

    def _checked(self, name: str, t: Array, matters: Array) -> Array:
        function = self._functions[name]
        values = function(t)
        bad, reason = self._fault(name, values)
        function.refuse(matters & ~np.isfinite(values), t, NOTHING)
        function.refuse(matters & bad, t, NOTHING, reason)
        return np.where(bad | ~np.isfinite(values), 1.0, values)[0]

    def entry(self, name: str, t: Array) -> Array:
        return self._values[name] if name in self._values else self._checked(name, t, self.open(t))

    def entries(self, signal: Node) -> dict[str, Node]:
        return {name: node for name, node in self.nodes.items() if node.symbols - {"t"}}

    def under(self, entries: dict[str, Array]) -> Self:
        law = copy(self)
        law._values = self._values | entries
        return law

    def _if_possible(self, variance: Node, *faults: Node) -> Node:
        """The variance, or −1 where an entry is not positive or one of the tests holds."""
        for test in (*(apply("<=", self.nodes[name], 0) for name in self.shapes), *faults):
            variance = apply("where", test, -1, variance)
        return variance

    @abstractmethod
    def information(self, t: Array, g: Array, limited: bool = True) -> dict[tuple[str, str], Array]:
        """One reading's Fisher matrix in "g" and the logarithms of `shapes`: the upper triangle, but for zeros."""

    @abstractmethod
    def log_tails(self, t: Array, g: Array, span: Span) -> tuple[Array, Array]:
        """The chances of a reading at or below the span's top, and at or above its bottom."""

    @abstractmethod
    def unit(self, t: Array, g: Array) -> Array:
        """A change in the signal over which the law changes smoothly."""

    def surprise(self, t: Array, g: Array, span: Span) -> Array:
        """An outcome that spans a range of scores counts by the mildest."""
        below, above = (special.ndtri_exp(np.clip(tail, -1e12, np.log(0.5))) for tail in self.log_tails(t, g, span))
        return below - above

    def _strayed(self, t: Array, g: Array, spread: Array, score: float) -> tuple[Array, Array]:
        """The signal of a subject who lies so many `spread`s from g, and how much further a change moves it."""
        return self.shifted(g, score * spread)

    def averaged(self, t: Array, g: Array, spread: Array) -> dict[tuple[str, str], Array]:
        """`information` about the typical signal g, averaged over subjects whose signals have the sd `spread`."""
        total: dict[tuple[str, str], Array] = {}
        for score, weight in zip(_SCORES, special.softmax(-(_SCORES**2) / 2), strict=True):
            own, stretch = self._strayed(t, g, spread, score)
            for pair, value in self.information(t, own).items():
                total[pair] = total.get(pair, 0) + weight * value * stretch ** pair.count("g")
        return total

    def root(self, t: Array, g: Array, names: list[str], limited: bool = True, spread: Array | None = None) -> Array:
        """`[name, name, row, *batch]`: the upper triangular R whose RᵀR is that part of `information`.

        With `spread` it is that of `averaged`.
        """
        matrix = self.information(t, g, limited) if spread is None else self.averaged(t, g, spread)
        root = np.zeros((len(names), len(names), *g.shape))
        for row, first in enumerate(names):
            for column in range(row, len(names)):
                rest = matrix.get((first, names[column]), 0) - (root[:row, row] * root[:row, column]).sum(axis=0)
                root[row, column] = np.sqrt(np.maximum(rest, 1 / CERTAIN)) if row == column else rest / root[row, row]
            root[row] *= root[row, row] > 2 * CERTAIN**-0.5
        return root

    def scores(self, t: Array, g: Array, span: Span, names: list[str]) -> Array:
        scores, step = [], _STEP * self.unit(t, g)
        for name in names:
            if name == "g":
                up, down = (self.log_probability(t, g + sign * step, span) for sign in (1, -1))
            else:
                laws = (self.under({name: self.entry(name, t) * np.exp(sign * _STEP)}) for sign in (1, -1))
                up, down = (law.log_probability(t, g, span) for law in laws)
            scores.append((up - down) / (2 * (step if name == "g" else _STEP)))
        return np.array(scores)

    def least_squares(self, t: Array, g: Array, span: Span, names: list[str]) -> tuple[Array, Array]:
        """Residuals `[name, row, *batch]`, and a root like that of `root`, whose product is the score.

        A plain value takes Fisher's scoring step. A reading beyond a limit has the root of its deviance as residual.
        """
        scores, root = self.scores(t, g, span, names), self.root(t, g, names, limited=False)
        residuals = np.zeros_like(scores)
        for row in range(len(names)):
            rest = scores[row] - (root[:row, row] * residuals[:row]).sum(axis=0)
            np.divide(rest, root[row, row], out=residuals[row], where=root[row, row] > 0)
        if (beyond := span.low != span.high).any():
            deviance = np.sqrt(np.maximum(-2 * self.log_probability(t, g, span), 1e-18))
            residuals, root = residuals * ~beyond, root * ~beyond
            residuals[0] += beyond * deviance
            root[0] += beyond * scores / deviance
        return residuals, root

    def curvature(self, t: Array, g: Array, span: Span | None, names: list[str]) -> Array:
        if span is not None and (span.low != span.high).any():
            return self.least_squares(t, g, span, names)[1]
        return self.root(t, g, names, limited=span is None)

    def fitted(self, t: Array, g: Array, span: Span, slopes: Array) -> tuple[Array, Array]:
        residuals, root = self.least_squares(t, g, span, ["g"])
        return residuals[0], root[0, 0][:, None] * slopes
