"""The model that the methods work on."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from oedengine.arrays import Array
from oedengine.errors import ProblemError, quote
from oedengine.expressions.function import Function
from oedengine.expressions.graph import symbol
from oedengine.model.dynamics import Diffusion, Inputs, compile_drift
from oedengine.model.prior import Prior
from oedengine.model.runs import Runs
from oedengine.model.sensors import Observation, Sensors
from oedengine.problem.checks import state_names
from oedengine.problem.format import Problem
from oedengine.problem.names import Scope
from oedengine.problem.parts import Kind
from oedengine.problem.shapes import path_of
from oedengine.results import Notice
from oedengine.runtime import Runtime

Kept = TypeVar("Kept")


@dataclass(frozen=True)
class Goal:
    """The objective, with its defaults filled in."""

    kind: Kind
    names: list[str]
    quantities: Function
    """f, as `[quantity]`."""
    final: float
    running: float

    @property
    def sense(self) -> int:
        """+1 if a larger value is better, −1 if a smaller one is."""
        return 1 if self.kind == "information" else -1


class Model:
    """A problem as functions of t and x, where x stacks the states and then the unknown parameters."""

    def __init__(self, problem: Problem, runtime: Runtime | None = None) -> None:
        self.problem, self.runtime = problem, runtime or Runtime()
        self.start, self.end = problem.time.start, problem.time.end
        self.slack = 1e-9 * (self.end - self.start)
        """Times this close together are the same instant."""
        self.scope = scope = Scope(problem.model_dump(include=_NAMING, warnings=False) | _run_names(problem))
        self.runs = Runs.gather(problem.simulations, problem.time.at or []) if problem.simulations else None
        self.notices: list[Notice] = list(self.runs.notices) if self.runs else []
        """What holds for the problem whatever the schedule."""
        self.prior = Prior(problem, self.runs.laws if self.runs else None)
        self.states = state_names(problem)
        self.parameters = [name for name in self.prior.names if scope.kinds.get(name) == "parameter"]
        """The unknown ones."""
        self.variables = [*self.states, *self.parameters]
        self.drift = compile_drift(problem, scope, self.states, self.variables)
        self.diffusion = Diffusion(problem, scope, self.states, self.variables)
        self.inputs = Inputs(problem, scope, self.states, self.variables)
        self.sensors = Sensors(problem, scope, self.states, self.variables)
        self.noisy = bool(self.diffusion.noisy.any())
        self.goal = self._goal()
        self.data = sorted(self._observations(), key=lambda observation: observation.time)
        last = self.data[-1].time if self.data else self.start
        self.now = min(max(last if problem.now is None else problem.now, self.start), self.end)
        self._kept: dict[Hashable, Any] = {}

    def _goal(self) -> Goal:
        objective, guessed = self.problem.objective, bool(self.prior.flat.any())
        if not self.prior.names and not self.noisy:
            message = "nothing is unknown, so no reading can help; give a parameter or an initial state a distribution"
            raise ProblemError.at("parameters", message)
        random_states = self.noisy or any(name in self.prior.laws for name in self.states)
        if objective.of is None and self.parameters and random_states:
            example = ", ".join(map(quote, (self.parameters[0], self.states[0])))
            message = (
                "is required, since both parameters and states are uncertain; list what you want to know, "
                f"such as [{example}]"
            )
            raise ProblemError.at("objective.of", message)
        names = objective.of or self.parameters or self.states
        if len(set(names)) < len(names):
            raise ProblemError.at("objective.of", "lists a quantity twice")
        nodes = [self.scope.compile(name) if objective.of else symbol(name) for name in names]
        paths = [f"objective.of[{index}]" for index in range(len(names))]
        for name, node, path in zip(names, nodes, paths, strict=True):
            if node.symbols <= {"t"}:
                raise ProblemError.at(path, f"{quote(name)} is known already; list unknown parameters or states")
        kind = objective.kind or ("logdet" if guessed else "information")
        if guessed and kind == "information":
            message = 'information is unbounded when a parameter is a guess; use "logdet", or give the guess a prior'
            raise ProblemError.at("objective.kind", message)
        final = float(not objective.running) if objective.final is None else objective.final
        return Goal(kind, list(names), Function.of(nodes, self.variables, paths), final, objective.running)

    def _observations(self) -> list[Observation]:
        return [
            self.sensors.observation(
                min(max(datum.time, self.start), self.end),
                self.sensors.names.find(datum, f"data[{index}]"),
                np.atleast_1d(datum.value),
                f"data[{index}].value",
            )
            for index, datum in enumerate(self.problem.data)
        ]

    @cached_property
    def initial(self) -> Function:
        """x at the start, before any input, as a function of the prior's unknowns."""
        linear, nodes = self.problem.linear, []
        for row, name in enumerate(self.variables):
            if name in self.prior.laws:
                nodes.append(symbol(name))
            elif linear:
                nodes.append(self.scope.compile(linear.initial_mean[row] if linear.initial_mean else 0))
            else:
                written = self.problem.states[name].initial
                assert isinstance(written, float | str)
                nodes.append(self.scope.compile(written))
        return Function.of(nodes, self.prior.names, [path_of(("states", name, "initial")) for name in self.variables])

    def begin(self, z: Array) -> Array:
        """`x[variable, draw]` at the start, for the prior's coordinates `z[dimension, draw]`."""
        return self.initial.finite(self.start, self.prior.draw(z))

    def begin_tangents(self, z: Array) -> Array:
        """`[variable, coordinate, draw]` at the start, in the coordinates of `Prior.tangents`."""
        slopes = self.initial.jacobian.finite(self.start, self.prior.draw(z))
        return np.moveaxis(np.moveaxis(slopes, -1, 0) @ np.moveaxis(self.prior.tangents(z), -1, 0), 0, -1)

    @cached_property
    def grid(self) -> Array:
        """The problem's own times, from start to end."""
        time = self.problem.time
        if time.at:
            return np.clip(np.sort(time.at), self.start, self.end)
        even = self.start + np.arange(time.size) * (self.end - self.start) / (time.size - 1)
        # Decimal times should be the numbers that users type: 0.3, not 0.30000000000000004.
        even = np.round(even, 14 - int(np.floor(np.log10(max(abs(self.start), abs(self.end))))))
        return np.concatenate([[self.start], even[1:-1], [self.end]])

    @cached_property
    def switches(self) -> Array:
        """The times inside the horizon at which the drift or the diffusion jumps, by a comparison in t."""
        functions = (self.drift, self.diffusion.function)
        return np.unique(np.concatenate([function.switches(self.start, self.end) for function in functions]))

    @cached_property
    def breaks(self) -> Array:
        """The known times that no step may cross: the switches, and where inputs begin or end."""
        if not self.inputs:
            return self.switches
        z = np.linspace(-1, 1, 2 * self.prior.dimension).reshape(2, self.prior.dimension).T
        times = self.inputs.edges(self.begin(z)).time[:, 0]
        known = times[(times[:, 0] == times[:, 1]) & (times[:, 0] <= self.end + self.slack), 0]
        return np.union1d(self.switches, np.clip(known, self.start, self.end))

    def keep(self, key: Hashable, make: Callable[[], Kept]) -> Kept:
        """Make something costly once for this model. It must not depend on when it is first asked for."""
        if key not in self._kept:
            self._kept[key] = make()
        return self._kept[key]

    def notice(self, code: str, message: str) -> None:
        if all(known.code != code for known in self.notices):
            self.notices.append(Notice(code=code, message=message))


_NAMING: Any = {
    "parameters": True,
    "definitions": True,
    "states": {"__all__": {"drift"}},
    "linear": {"states"},
    "sensors": {"__all__": {"observes", "sites"}},
}


def _run_names(problem: Problem) -> dict[str, Any]:
    runs = problem.simulations
    return {"simulations": {"parameters": runs.parameters, "outputs": runs.outputs}} if runs else {}
