"""The rest, or the dosing cycle, that a system settles into. Its sensitivities settle along with it."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from oedengine.arrays import Array
from oedengine.errors import ProblemError, quote
from oedengine.expressions.graph import ZERO, Node, substitute
from oedengine.model import failures
from oedengine.model.dynamics import compile_drift, compile_events
from oedengine.model.system import System
from oedengine.ode.kernel.driver import SchemeName
from oedengine.ode.kernel.frame import Status
from oedengine.ode.solver import Settings, Solution, Solver, Start
from oedengine.problem.happenings import SteadyState
from oedengine.problem.names import Scope
from oedengine.runtime import Runtime

_LOOSEST, _FLOOR = 1e-8, 1e-6
# A draw rests once a whole stretch has moved it by less than this many times the solver's tolerance.
_STILL = 100
# Stretches towards a rest, in horizons: the last outlasts any process that could matter within the horizon.
_STRETCHES = 10 * 4.0 ** np.arange(14)
# Stretches towards a cycle, in periods.
_CYCLES = 2 ** np.arange(2, 14)
_MOST_STEPS = 50_000


class Rest:
    """Follows draws for ever longer stretches, each until it no longer moves."""

    def __init__(self, system: System, runtime: Runtime, scope: Scope, time: float, period: float | None) -> None:
        """The expressions are those of `scope`. Without a `period` of inputs, t stands still at `time`."""
        self._system, self._runtime, self._time, self._period = system, runtime, time, period
        size = len(system.states)
        drift = compile_drift(system.problem, scope, system.states, system.variables).entries
        slopes = self._frozen([drift.get(row, ZERO) for row in range(size)])
        events = [*(system.inputs.events if period else ()), *compile_events(system.problem, scope, system.states)]
        events = [event.rewritten(self._frozen) for event in events]
        nodes = [*slopes, *(node for event in events for node in (*event.values.values(), event.test or ZERO))]
        self._uses_time = any("t" in node.symbols for node in nodes)
        self._solver = Solver(slopes, system.states, system.variables[size:], system.inputs.infused, events)

    def _frozen(self, nodes: list[Node]) -> list[Node]:
        return nodes if self._period else substitute(nodes, {"t": self._time})

    @cached_property
    def _settings(self) -> Settings:
        system = self._system
        hints, ones = (
            system.size_hints(system.begin(np.zeros((system.prior.dimension, 1)))),
            np.ones(len(system.states)),
        )
        scheme: SchemeName = "exponential" if self._solver.is_linear else "stiff"
        return Settings(scheme, _LOOSEST, hints.max() * ones, _FLOOR * hints.min() / hints.max() * ones)

    def _stretches(self, start: Start) -> Iterator[list[Start]]:
        """Each is solved in a row, and each but for its `x`."""
        system, period = self._system, self._period
        if not period:
            for length in _STRETCHES * (system.end - system.start):
                yield [replace(start, doses=start.doses.none(), first=0.0, last=length, slack=0.0)]
            return
        for count in _CYCLES.tolist():
            together = 1 if self._uses_time else count
            doses = start.doses.cycled(system.start, period, together, system.slack)
            some = replace(start, doses=doses, first=system.start, last=system.start + together * period)
            yield [some] * (count // together)

    def reach(self, start: Start, tolerance: float, strict: bool) -> Array:
        """`start.x` at rest. A draw that finds none is NaN, or with `strict` a ProblemError."""
        size, x, opens = len(self._system.states), start.x.copy(), start.opens
        settings = replace(self._settings, relative=min(tolerance, _LOOSEST))
        floor = (settings.floors * settings.sizes)[:, None, None]
        moving = np.flatnonzero(np.isfinite(x).all(axis=(0, 1)))
        for stretch in self._stretches(replace(start, resumes=False)):
            before = x[:size, :, moving]
            for part in stretch:
                limit = _MOST_STEPS + 1000 * len(part.doses.row)
                some = replace(part, x=x, opens=opens).of(moving)
                solution = self._solver.solve(
                    some, np.array([some.last]), replace(settings, most_steps=limit), self._runtime
                )
                x[:size, :, moving], opens = solution.values[0, :size, :, 0], False
                if strict and solution.failed.any():
                    raise self._failure(solution, some)
            after = x[:size, :, moving]
            change = np.abs(after - before) / (np.abs(after) + np.abs(after[:, :1]) + floor)
            if not len(moving := moving[(change > _STILL * settings.relative).any(axis=(0, 1))]):
                return x
        if strict:
            raise self._restless(int(np.nan_to_num(change).max(axis=(1, 2)).argmax()), "keeps changing")
        x[:size, :, moving] = np.nan
        return x

    def _failure(self, solution: Solution, start: Start) -> ProblemError:
        system, draw = self._system, int(solution.failed.argmax())
        states, sizes = solution.end(draw)[1], self._settings.sizes
        x = np.append(states, start.x[len(states) :, 0, draw])
        if solution.status[draw] == Status.UNDEFINED:
            return failures.unsolved(system, Status.UNDEFINED, self._time, x, sizes)
        if solution.status[draw] == Status.EXHAUSTED:
            pace = np.nan_to_num(np.abs(system.drift(self._time, x)) / (np.abs(states) + _FLOOR * sizes))
            return self._restless(int(pace.argmax()), "keeps swinging")
        return self._restless(int(np.nan_to_num(np.abs(states), nan=np.inf).argmax()), "grows without bound")

    def _restless(self, state: int, how: str) -> ProblemError:
        goal = f"a cycle of {self._period:g}" if self._period else "a steady state"
        message = f"the model never reaches {goal}: {quote(self._system.states[state])} {how}"
        return ProblemError.at("steady_state", f'{message}; check its drift, or give the start in "initial"')


class SteadyStart:
    """Moves a start from the initial states to the steady state that the problem asks for."""

    def __init__(self, system: System, runtime: Runtime) -> None:
        written = system.problem.steady_state
        written = written if isinstance(written, SteadyState) else SteadyState()
        self._system, self._own_controls = system, bool(written.controls)
        scope = system.scope_with(written.controls) if written.controls else system.scope
        self._initial, self._inputs = system.restart(scope), system.inputs_in(scope)
        self._rest = Rest(system, runtime, scope, system.start, written.every)

    def __call__(self, start: Start, tolerance: float, strict: bool) -> Start:
        earlier, time = start, self._system.start
        if self._own_controls:
            x, tangents = start.x[:, 0], start.x[:, 1:]
            slopes = np.einsum("ivm,vcm->icm", self._initial.jacobian(time, x), tangents) if tangents.size else tangents
            columns = np.concatenate([self._initial(time, x)[:, None], slopes], axis=1)
            earlier = replace(start, x=columns, doses=self._inputs.doses(x, tangents if tangents.size else None))
        return replace(start, x=self._rest.reach(earlier, tolerance, strict), opens=False)
