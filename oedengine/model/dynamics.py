"""How the states move: drift, process noise and inputs."""

from dataclasses import dataclass

import numpy as np

from oedengine.arrays import NOTHING, Array
from oedengine.expressions.function import Function
from oedengine.expressions.graph import ZERO, Node, dot
from oedengine.model.matrices import square_root
from oedengine.problem.format import Problem
from oedengine.problem.names import Scope
from oedengine.problem.shapes import path_of


def matrix_row(scope: Scope, row: list[float | str], states: list[str]) -> Node:
    entries = [scope.compile(entry) if isinstance(entry, str) else entry for entry in row]
    return dot([entry.value if isinstance(entry, Node) and entry.is_number else entry for entry in entries], states)


def matrix_of_time(scope: Scope, matrix: list[list[float | str]], path: str) -> Function:
    size = len(matrix)
    entries = {
        row * size + column: scope.compile(entry)
        for row, line in enumerate(matrix)
        for column, entry in enumerate(line)
        if entry
    }
    return Function(entries, (size, size), [], [path] * size)


def compile_drift(problem: Problem, scope: Scope, states: list[str], variables: list[str]) -> Function:
    if linear := problem.linear:
        rows = [matrix_row(scope, row, states) for row in linear.drift]
        return Function.of(rows, variables, [f"linear.drift[{row}]" for row in range(len(rows))])
    drifts = [scope.compile(problem.states[name].drift) if problem.states else ZERO for name in states]
    return Function.of(drifts, variables, [path_of(("states", name, "drift")) for name in states])


class Diffusion:
    """The process noise. `t` is one time; `x[variable, *batch]` gives the batch."""

    def __init__(self, problem: Problem, scope: Scope, states: list[str], variables: list[str]) -> None:
        given = problem.linear.diffusion_covariance if problem.linear else None
        self._is_covariance = given is not None
        if given is not None:
            self.function = matrix_of_time(scope, given, "linear.diffusion_covariance")
        else:
            self.function = _loadings(problem, scope, states, variables)
        self.noisy = np.zeros(len(states), dtype=bool)
        """Which states have noise of their own."""
        self.noisy[[index // self.function.shape[1] for index in self.function.entries]] = True
        self.symbols = self.function.symbols
        self._root = NOTHING
        if given is not None:
            times = np.linspace(problem.time.start, problem.time.end, 17 if self.symbols else 1)
            # All are taken, so that a covariance that goes wrong later is refused now.
            self._root, *_ = map(self._root_at, times.tolist())

    def _root_at(self, t: float) -> Array:
        root = square_root(self.function.finite(t), "linear.diffusion_covariance")
        return np.pad(root, ((0, 0), (0, len(root) - root.shape[1]))) if self.symbols else root

    def factor(self, t: float, x: Array) -> Array:
        """σ as `[state, source, *batch]`."""
        if not self._is_covariance:
            return self.function.finite(t, x)
        return _spread(self._root_at(t) if self.symbols else self._root, x)

    def covariance(self, t: float | Array, x: Array) -> Array:
        """Σ = σ σᵀ as `[state, state, *batch]`. Here `t` may also be an array with the batch's shape."""
        if self._is_covariance:
            return self.function.finite(t, x) if np.ndim(t) else _spread(self.function.finite(t), x)
        factor = self.function.finite(t, x)
        return np.einsum("is...,js...->ij...", factor, factor)


def _spread(matrix: Array, x: Array) -> Array:
    return np.broadcast_to(matrix.reshape(*matrix.shape, *[1] * (x.ndim - 1)), (*matrix.shape, *x.shape[1:]))


def _loadings(problem: Problem, scope: Scope, states: list[str], variables: list[str]) -> Function:
    sources: dict[str | int, int] = {}
    loadings = {}
    for row, state in enumerate(problem.states.values()):
        terms = state.diffusion.items() if isinstance(state.diffusion, dict) else [(row, state.diffusion)]
        for source, expression in terms:
            if (node := scope.compile(expression)) is not ZERO:
                loadings[row, sources.setdefault(source, len(sources))] = node
    entries = {row * len(sources) + column: node for (row, column), node in loadings.items()}
    paths = [path_of(("states", name, "diffusion")) for name in states]
    return Function(entries, (len(states), len(sources)), variables, paths)


@dataclass(frozen=True)
class Edges:
    """The instants at which inputs act, for each draw: a bolus has one, an infusion two."""

    state: Array
    """`[edge]`: the index of the state."""
    time: Array
    """`[edge, column, draw]`. Column 0 is the value; further ones are its tangents, if they were asked for."""
    jump: Array
    """Likewise: what is added to the state."""
    rate: Array
    """Likewise: what is added to the state's drift from then on."""


class Inputs:
    """Doses, infusions and their repeats."""

    def __init__(self, problem: Problem, scope: Scope, states: list[str], variables: list[str]) -> None:
        self._start = problem.time.start
        self._doses = []
        for index, dose in enumerate(problem.inputs):
            keys = ("time", "amount", "duration", "every")
            nodes = [scope.compile(getattr(dose, key) or 0) for key in keys]
            function = Function.of(nodes, variables, [f"inputs[{index}].{key}" for key in keys])
            self._doses.append((states.index(dose.state), dose.repeat or 1, function))
        functions = [function for _, _, function in self._doses]
        self.symbols: frozenset[str] = frozenset().union(*(function.symbols for function in functions))
        self.timed_by_unknowns = any(function.row_symbols(row) for function in functions for row in (0, 2, 3))
        self.affine = not self.timed_by_unknowns and all(function.affine for function in functions)
        """Whether the times are known, and the amounts linear in the unknowns."""

    def __bool__(self) -> bool:
        return bool(self._doses)

    def edges(self, x: Array, tangents: Array | None = None) -> Edges:
        """For the draws `x[variable, draw]`, and if given their `tangents[variable, coordinate, draw]`."""
        shape = (0, 1 if tangents is None else 1 + tangents.shape[1], x.shape[1])
        parts = [(np.empty(0, dtype=int), np.empty(shape), np.empty(shape), np.empty(shape))]
        for state, repeat, function in self._doses:
            values = self._values(function, repeat, x)[:, None]
            if tangents is not None:
                slopes = np.einsum("ivm,vdm->idm", function.jacobian.finite(self._start, x), tangents)
                values = np.concatenate([values, slopes], axis=1)
            first, amount, duration, every = values
            times = first + np.arange(repeat)[:, None, None] * every
            spread = duration[0] > 0
            length = np.where(spread, duration[0], 1)
            rate = spread * amount / length
            rate[1:] -= rate[0] * duration[1:] / length
            ones = np.ones_like(times)
            parts.append((np.full(repeat, state), times, ones * ~spread * amount, ones * rate))
            if spread.any():
                parts.append((np.full(repeat, state), times + duration, 0 * ones, -ones * rate))
        return Edges(*(np.concatenate(column) for column in zip(*parts, strict=True)))

    def _values(self, function: Function, repeat: int, x: Array) -> Array:
        values = function.finite(self._start, x)
        row = np.arange(4)[:, None]
        function.refuse((row == 2) & (values < 0), self._start, x, "is negative")
        function.refuse((row == 3) & (values <= 0) & (repeat > 1), self._start, x, "must be greater than 0")
        if not function.row_symbols(0):
            early = f"lies before time.start ({self._start:g}); start the horizon earlier"
            function.refuse((row == 0) & (values < self._start), self._start, x, early)
        return values
