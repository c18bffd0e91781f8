"""A problem's prior, dynamics and sensors, compiled."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from oedengine.arrays import Array
from oedengine.expressions.function import Function
from oedengine.expressions.graph import Node, substitute, symbol
from oedengine.model.controls import Controls
from oedengine.model.dynamics import Diffusion, Inputs, compile_drift, compile_events, curve_nodes
from oedengine.model.effects import Effects
from oedengine.model.measures import Measures, follows_paths
from oedengine.model.prior import Prior, median
from oedengine.model.runs import Runs
from oedengine.model.sensors import Sensors
from oedengine.problem.checks import state_names
from oedengine.problem.format import Problem
from oedengine.problem.names import Scope
from oedengine.problem.shapes import path_of


class System:
    """Functions of t and x, where x stacks the states and then the unknown parameters. It never changes.

    It is the typical subject: each control has its `value`, and each random effect is 0. In a `free` system both are
    further variables instead, after the parameters, so that one call solves any number of subjects and protocols.
    """

    def __init__(self, problem: Problem, free: bool = False, typical_path: Mapping[str, Node] = {}) -> None:
        self.problem, self.free = problem, free
        self.start, self.end = problem.time.start, problem.time.end
        self.slack = 1e-9 * (self.end - self.start)
        """Times this close together are the same instant."""
        self.controls, self.effects = Controls(problem), Effects(problem)
        bound = self.controls.nodes(None if free else self.controls.typical()) | self.effects.nodes(free)
        self._names = problem.model_dump(include=_NAMING, warnings=False) | _run_names(problem)
        self._bound = bound | curve_nodes(problem)
        self.scope = scope = Scope(self._names, bound=self._bound)
        if bound and not free:
            # With numbers in place of the controls, an expression may have lost its value.
            scope.refuse_faults(problem.document())
        self.runs = Runs.gather(problem.simulations, problem.time.at or []) if problem.simulations else None
        self.notices = tuple(self.runs.notices if self.runs else ())
        """Warnings about the system itself, such as simulator runs that were dropped."""
        self.prior = Prior(problem, self.runs.laws if self.runs else None)
        self.states = state_names(problem)
        self.parameters = [name for name in self.prior.names if scope.kinds.get(name) == "parameter"]
        """The unknown ones."""
        starts = [name for name in self.states if name in self.prior.laws] if follows_paths(problem) else []
        self.origins = {f"{name} at the start": name for name in starts}
        """Variables that keep the unknown initial states, from which the functions of a path follow."""
        self.variables = [*self.states, *self.parameters, *self.origins, *self._further]
        self.measures = Measures(self, lambda: Scope(self._names, bound=self._free_names()))
        scope.resolve = self.measures.resolve
        scope.kinds |= dict.fromkeys(self.origins, "initial state")
        scope.typical = {name: median(self.prior.laws[name]) for name in self.parameters} | self._further
        scope.typical_path = dict(typical_path)
        self.drift = compile_drift(problem, scope, self.states, self.variables)
        self.diffusion = Diffusion(problem, scope, self.states, self.variables)
        self.inputs = self.inputs_in(scope)
        self.events = compile_events(problem, scope, self.states)
        self.sensors = Sensors(problem, scope, self.states, self.variables, carry=not free)
        self.noisy = bool(self.diffusion.noisy.any())

    def _free_names(self) -> dict[str, Node]:
        return self.controls.nodes(None) | self.effects.nodes(True) | curve_nodes(self.problem)

    def inputs_in(self, scope: Scope) -> Inputs:
        return Inputs(self.problem, scope, self.states, self.variables)

    def scope_with(self, controls: Mapping[str, float | str]) -> Scope:
        """The same names, with some controls at other values."""
        return Scope(
            self._names, bound=self._bound | {name: self.scope.compile(value) for name, value in controls.items()}
        )

    @property
    def forgets(self) -> str | None:
        """What puts the states somewhere else than their drift would, as a clause."""
        causes = {
            "an input sets a state": self.inputs.resets,
            "the model has events": self.events,
            "the run starts from a steady state": self.problem.steady_state,
        }
        return next((clause for clause, present in causes.items() if present), None)

    @property
    def moves(self) -> bool:
        """Whether a state can change without noise."""
        return bool(self.drift.entries or self.inputs or self.events)

    @property
    def path_nodes(self) -> list[Node]:
        """Every expression that the states' path without noise depends on."""
        nodes = [node for row, node in self.initial_under.entries.items() if row < len(self.states)]
        nodes += [*self.drift.entries.values(), *self.inputs.function.entries.values()]
        for event in (*self.inputs.events, *self.events):
            nodes += [*event.values.values(), *filter(None, [event.test])]
        return nodes + list(map(self.scope.compile, getattr(self.problem.steady_state, "controls", {}).values()))

    def size_hints(self, x: Array) -> Array:
        """Sizes above zero that the states may reach from these starts, before anything has been solved."""
        span, doses = self.end - self.start, self.inputs.doses(x)
        parts = (x[: len(self.states)], doses.jump, doses.rate * span, self.drift(self.start, x) * span)
        hints = np.abs(np.concatenate([part.ravel() for part in parts]))
        hints = hints[(hints > 0) & np.isfinite(hints)]
        return hints if len(hints) else np.ones(1)

    @property
    def _further(self) -> dict[str, float]:
        """The variables after the parameters, and their typical values."""
        settings = dict(zip(self.controls.variables, self.controls.typical().tolist(), strict=True))
        return dict.fromkeys(self.effects.variables, 0.0) | settings if self.free else {}

    @cached_property
    def initial(self) -> Function:
        """x at the start, before any input, as a function of the prior's unknowns."""
        if not self._further:
            return self.initial_under
        whole = self.initial_under
        entries = dict(zip(whole.entries, substitute(list(whole.entries.values()), self._further), strict=True))
        return Function(entries, whole.shape, self.prior.names, whole.paths)

    @cached_property
    def initial_under(self) -> Function:
        """Likewise, of the prior's unknowns and then, in a free system, the random effects and the controls."""
        return self._initial_in(self.scope, [*self.prior.names, *self._further])

    def restart(self, scope: Scope) -> Function:
        """x at the start under another scope's controls, as a function of x at the start."""
        return self._initial_in(scope, self.variables)

    def _initial_in(self, scope: Scope, sources: list[str]) -> Function:
        linear, nodes = self.problem.linear, []
        for row, name in enumerate(self.variables):
            if name in self.prior.laws or row >= len(self.states):
                nodes.append(symbol(self.origins.get(name, name)))
            elif linear:
                nodes.append(scope.compile(linear.initial_mean[row] if linear.initial_mean else 0))
            else:
                written = self.problem.states[name].initial
                assert isinstance(written, float | str)
                nodes.append(scope.compile(written))
        paths = [path_of(("states", name, "initial")) for name in self.variables]
        return Function.of(nodes, sources, paths)

    def sources(self, unknowns: Array, settings: Array, effects: Array | float = 0.0) -> Array:
        """What `initial_under` takes, from `[unknown, *batch]`, `[setting, *batch]` and `[effect, *batch]`."""
        batch = np.broadcast_shapes(unknowns.shape[1:], settings.shape[1:], np.shape(effects)[1:])
        sources = np.empty((len(self.initial_under.variables), *batch))
        first, last = len(unknowns), len(sources) - len(settings)
        sources[:first], sources[first:last], sources[last:] = unknowns, effects, settings
        return sources

    def begin_under(self, unknowns: Array, settings: Array, effects: Array | float = 0.0) -> Array:
        """`x[variable, *batch]` at the start of a free system."""
        return self.initial_under.finite(self.start, self.sources(unknowns, settings, effects))

    def begin(self, z: Array) -> Array:
        """`x[variable, draw]` at the start, for the prior's coordinates `z[dimension, draw]`."""
        return self.initial.finite(self.start, self.prior.draw(z))

    def begin_tangents(self, z: Array, strict: bool = True) -> Array:
        """`[variable, coordinate, draw]` at the start, in the coordinates of `Prior.tangents`."""
        slopes = (self.initial.jacobian.finite if strict else self.initial.jacobian)(self.start, self.prior.draw(z))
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
    "controls": True,
    "curves": {"__all__": {"between"}},
    "random_effects": True,
    "states": {"__all__": {"drift"}},
    "linear": {"states"},
    "sensors": {"__all__": {"observes", "sites"}},
}


def _run_names(problem: Problem) -> dict[str, Any]:
    runs = problem.simulations
    return {"simulations": {"parameters": runs.parameters, "outputs": runs.outputs}} if runs else {}
