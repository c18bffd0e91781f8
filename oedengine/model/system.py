"""A problem's prior, dynamics and sensors, compiled."""

from functools import cached_property
from typing import Any

import numpy as np

from oedengine.arrays import Array
from oedengine.expressions.function import Function
from oedengine.expressions.graph import symbol
from oedengine.model.dynamics import Diffusion, Inputs, compile_drift
from oedengine.model.prior import Prior
from oedengine.model.runs import Runs
from oedengine.model.sensors import Sensors
from oedengine.problem.checks import state_names
from oedengine.problem.format import Problem
from oedengine.problem.names import Scope
from oedengine.problem.shapes import path_of


class System:
    """Functions of t and x, where x stacks the states and then the unknown parameters. It never changes."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.start, self.end = problem.time.start, problem.time.end
        self.slack = 1e-9 * (self.end - self.start)
        """Times this close together are the same instant."""
        self.scope = scope = Scope(problem.model_dump(include=_NAMING, warnings=False) | _run_names(problem))
        self.runs = Runs.gather(problem.simulations, problem.time.at or []) if problem.simulations else None
        self.notices = tuple(self.runs.notices if self.runs else ())
        """Warnings about the system itself, such as simulator runs that were dropped."""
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
        times = self.inputs.doses(self.begin(z)).time[:, 0]
        known = times[(times[:, 0] == times[:, -1]) & (times[:, 0] <= self.end + self.slack), 0]
        return np.union1d(self.switches, np.clip(known, self.start, self.end))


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
