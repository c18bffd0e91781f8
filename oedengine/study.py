"""A problem, ready for the methods."""

from functools import cached_property

import numpy as np

from oedengine.errors import ProblemError, quote
from oedengine.expressions.function import Function
from oedengine.expressions.graph import TIME, Curve, Node, apply, symbol
from oedengine.model.diffusions import SdeSolver
from oedengine.model.ode import OdeSolver
from oedengine.model.sensors import Observation
from oedengine.model.system import System
from oedengine.objectives import objective_class
from oedengine.objectives.base import Objective
from oedengine.problem.format import Problem
from oedengine.problem.individual import as_individual
from oedengine.problem.noise import NOISE_ENTRIES
from oedengine.problem.question import Quantity
from oedengine.problem.rivals import merged
from oedengine.problem.shapes import path_of
from oedengine.problem.study_checks import check_settings
from oedengine.runtime import Runtime


class Study:
    """A system, what has been read of it, and what is wanted of it. Each solver keeps its own state."""

    def __init__(
        self, problem: Problem, runtime: Runtime | None = None, free: bool = False, now: float | None = None
    ) -> None:
        """`free` is as for `System`. `now` may come before some data, if those are of other runs."""
        if not (problem := merged(problem)).sensors:
            raise ProblemError.at("sensors", "is required")
        problem = as_individual(problem, free) if problem.objective.individual else problem
        self.problem, self.runtime = problem, runtime or Runtime()
        self.system = system = _with_typical_path(System(problem, free), self.runtime)
        self.data = sorted(_observations(system), key=lambda observation: observation.time)
        last = self.data[-1].time if self.data else system.start
        stated = problem.now if now is None else now
        self.now = min(max(last if stated is None else stated, system.start), system.end)
        system.measures.obey(self.runtime)
        self.objective = _objective(system, self.now)
        system.notices += system.measures.notices(self.objective.quantities)
        self.ode = OdeSolver(
            system, self.runtime, self.objective.quantities, self.now if self.objective.running else system.end
        )

    @cached_property
    def sde(self) -> SdeSolver:
        return SdeSolver.of(self.system, self.runtime)


def _with_typical_path(system: System, runtime: Runtime) -> System:
    """Where noise depends on states, fractions of a reading take its size from the path at the medians."""
    laws = (law for _, law in system.sensors.laws if law.modelled)
    noises = (entry for law in laws for key, entry in law.sensor.noise if key in NOISE_ENTRIES)
    used = {name for entry in noises if isinstance(entry, str) for name in system.scope.compile(entry).symbols}
    if used.isdisjoint(system.states):
        return system
    times = np.sort(system.grid if system.runs else np.union1d(system.grid, np.linspace(system.start, system.end, 401)))
    if system.runs:
        path = np.median(system.runs.at(times, np.arange(len(system.runs))), axis=2)
    else:
        start = system.initial.finite(system.start, system.prior.medians[:, None])
        path = OdeSolver(system, runtime).solve(start, times, tolerance=1e-6).x[:, :, 0]
    # A state that is 0 on this path need not be so on others.
    path = np.where(path == 0, 1e-3 * np.abs(path).max(axis=1, keepdims=True) + 1e-12, path)
    curves = (apply(Curve(times.tolist(), row.tolist(), linear=True), TIME) for row in path)
    return System(system.problem, system.free, dict(zip(system.states, curves, strict=False)))


def _observations(system: System) -> list[Observation]:
    sensors, found = system.sensors, []
    for index, datum in enumerate(system.problem.data):
        time, channel = min(max(datum.time, system.start), system.end), sensors.names.find(datum, f"data[{index}]")
        span = sensors.channels[channel].likelihood.span(np.array(time), datum, f"data[{index}]")
        found.append(sensors.observation(time, channel, span))
    return found


def _labelled(system: System, quantity: str | Quantity, path: str) -> Node:
    if isinstance(quantity, str) or not quantity.controls:
        return system.scope.compile(quantity if isinstance(quantity, str) else quantity.of)
    if faults := list(check_settings(system.problem, quantity.controls, f"{path}.controls")):
        raise ProblemError(faults)
    settings = system.controls.typical(system.controls.settings(quantity.controls, f"{path}.controls"))
    return system.measures.under(quantity.of, settings)


def _objective(system: System, now: float) -> Objective:
    """The problem's objective, with its defaults filled in."""
    written, guessed = system.problem.objective, bool(system.prior.flat.any())
    if not system.prior.names and not system.noisy:
        message = "nothing is unknown, so no reading can help; give a parameter or an initial state a distribution"
        raise ProblemError.at("parameters", message)
    random_states = system.noisy or any(name in system.prior.laws for name in system.states)
    if written.of is None and system.parameters and random_states and not system.problem.is_population:
        example = ", ".join(map(quote, (system.parameters[0], system.states[0])))
        message = "is required, since both parameters and states are uncertain; list what you want to know"
        raise ProblemError.at("objective.of", f"{message}, such as [{example}]")
    names = list(written.of or system.parameters or system.states)
    if len(set(names)) < len(names):
        raise ProblemError.at("objective.of", "lists a quantity twice")
    if isinstance(written.of, dict):
        paths = [path_of(("objective", "of", label)) for label in names]
        nodes = [_labelled(system, *pair) for pair in zip(written.of.values(), paths, strict=True)]
    else:
        nodes = [system.scope.compile(name) if written.of else symbol(name) for name in names]
        paths = [f"objective.of[{index}]" for index in range(len(names))]
    for name, node, path in zip(names, nodes, paths, strict=True):
        if node.symbols <= {"t"}:
            raise ProblemError.at(path, f"{quote(name)} is known already; list unknown parameters or states")
    kind = objective_class(written.kind or ("logdet" if guessed else "information"))
    if guessed and kind.relative_to_prior:
        message = f'{kind.kind} is unbounded when a parameter is a guess; use "logdet", or give the guess a prior'
        raise ProblemError.at("objective.kind", message)
    final = float(not written.running) if written.final is None else written.final
    return kind(list(names), Function.of(nodes, system.variables, paths), final, written.running, (now, system.end))
