"""How the states move: drift, process noise and inputs."""

from collections.abc import Iterator

import numpy as np

from oedengine.arrays import NOTHING, Array
from oedengine.expressions.function import Function
from oedengine.expressions.graph import TIME, ZERO, Curve, Node, apply, dot, substitute
from oedengine.model.matrices import square_root
from oedengine.ode.doses import Doses
from oedengine.ode.equations import Event
from oedengine.ode.kernel.frame import Action
from oedengine.problem.format import Problem
from oedengine.problem.names import Scope
from oedengine.problem.sections import Input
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


def compile_events(problem: Problem, scope: Scope, states: list[str]) -> list[Event]:
    return [
        Event(
            {states.index(name): scope.compile(value) for name, value in event.set.items()},
            scope.compile(event.when),
            event.at_start,
        )
        for event in problem.events
    ]


def curve_nodes(problem: Problem) -> dict[str, Node]:
    tables = {
        name: Curve(curve.times, curve.values, curve.between == "linear") for name, curve in problem.curves.items()
    }
    return {name: apply(table, TIME) for name, table in tables.items()}


def _alike(scope: Scope, dose: Input, amount: Node) -> Iterator[tuple[int, list[Node]]]:
    """Runs of equal repeats. A control with steps, or an effect with occasions, counts at the time of each repeat."""
    time, duration, every = (scope.compile(value or 0) for value in (dose.time, dose.duration, dose.every))
    if "t" not in amount.symbols | duration.symbols:
        yield dose.repeat or 1, [time, amount, duration, every]
        return
    for number in range(dose.repeat or 1):
        own = time + every * number
        # Rounding must not put a dose at a change just before it.
        yield 1, [own, *substitute([amount, duration], {"t": own + apply("abs", own) * 1e-12}), every]


class Inputs:
    """Doses, infusions, resets and their repeats."""

    def __init__(self, problem: Problem, scope: Scope, states: list[str], variables: list[str]) -> None:
        self._start, self._size = problem.time.start, len(states)
        self.events: list[Event] = []
        """The new values that use states. Their inputs fire them, by their numbers in this list."""
        listed, nodes, paths = [], [], []
        for index, dose in enumerate(problem.inputs):
            key, action = ("amount", Action.ADD) if dose.set is None else ("set", Action.SET)
            row, amount = states.index(dose.state), scope.compile(getattr(dose, key))
            if not amount.symbols.isdisjoint(states):
                self.events.append(Event({row: amount}))
                row, action, amount = len(self.events) - 1, Action.FIRE, ZERO
            for repeats, own in _alike(scope, dose, amount):
                listed.append((row, action, repeats, own[2] is not ZERO))
                nodes += own
                paths += [f"inputs[{index}].{name}" for name in ("time", key, "duration", "every")]
        self.function = Function.of(nodes, variables, paths)
        self._new_values = [Function(event.values, (len(states),), variables, states) for event in self.events]
        self._listed = np.array(listed, dtype=int).reshape(-1, 4)
        self._known_times = np.array([not node.symbols for node in nodes[::4]], dtype=bool)
        self.infused: list[int] = sorted({row for row, _, _, spread in listed if spread})
        """The states that an infusion may go into."""
        self.jumping = frozenset(dose.state for dose in problem.inputs if not dose.duration)
        """The states that an input changes in an instant."""
        self.symbols = self.function.symbols
        self.resets = any(dose.set is not None for dose in problem.inputs)
        """Whether an input sets a state, and so makes it forget where it was."""
        self.timed_by_unknowns = any(node.symbols for row, node in enumerate(nodes) if row % 4 != 1)
        self.affine = not self.timed_by_unknowns and self.function.affine
        """Whether the times are known, and the amounts linear in the unknowns."""

    def __bool__(self) -> bool:
        return bool(len(self._listed))

    def fire(self, event: int, time: Array, x: Array) -> Array:
        """`x[variable, draw]` after one of `events`."""
        new, rows = x.copy(), list(self.events[event].values)
        new[rows] = self._new_values[event](time, x)[rows]
        return new

    def _faults(self, values: Array) -> Iterator[tuple[Array, str | None]]:
        """Masks like `values[input, key, draw]`, each with its reason."""
        time, _, duration, every = np.eye(4, dtype=bool)[:, :, None]
        early = f"lies before time.start ({self._start:g}); start the horizon earlier"
        yield ~np.isfinite(values), None
        yield duration & (values < 0), "is negative"
        yield every & (values <= 0) & (self._listed[:, 2] > 1)[:, None, None], "must be greater than 0"
        yield time & (values < self._start) & self._known_times[:, None, None], early

    def _values(self, x: Array) -> Array:
        return self.function(self._start, x).reshape(len(self._listed), 4, x.shape[1])

    def impossible(self, x: Array) -> Array:
        """`[draw]`: whether `doses` would refuse it."""
        return np.any([bad.any(axis=(0, 1)) for bad, _ in self._faults(self._values(x))], axis=0)

    def doses(self, x: Array, tangents: Array | None = None, until: float = np.inf) -> Doses:
        """For the draws `x[variable, draw]`, and if given their `tangents[variable, coordinate, draw]`.

        Those after `until` may be left out.
        """
        x, columns = x if self.symbols else x[:, :1], 1 if tangents is None else 1 + tangents.shape[1]
        values = np.zeros((len(self._listed), 4, columns, x.shape[1]))
        values[:, :, 0] = self._values(x)
        for bad, reason in self._faults(values[:, :, 0]):
            self.function.refuse(bad.reshape(-1, x.shape[1]), self._start, x, reason)
        if tangents is not None and self.symbols:
            slopes = self.function.jacobian.finite(self._start, x)
            values[:, :, 1:] = np.einsum("ivm,vcm->icm", slopes, tangents).reshape(values[:, :, 1:].shape)
        return Doses.of_inputs(self._size, self._listed, values, self._start, until)
