"""One subject with process noise, simulated and then followed by an exact filter."""

from collections.abc import Mapping
from functools import cached_property
from threading import Lock
from typing import Any

import numpy as np

from oedengine.errors import ProblemError, quote
from oedengine.estimation.noisy import nonlinearity
from oedengine.fitting.studies import HALF_WIDTH, Outcomes, SimulatedStudies
from oedengine.journal import Journal
from oedengine.methods.base import Method
from oedengine.model.diffusions import SdeSolver
from oedengine.model.paths import Paths
from oedengine.model.prior import quantile
from oedengine.model.system import System
from oedengine.problem.limits import Limits
from oedengine.problem.request import Request
from oedengine.protocols.routing import under_fixed_conditions
from oedengine.results import ScoredProtocol, ScoredReading
from oedengine.runtime import Runtime
from oedengine.solving.choice import choose_method, method_class
from oedengine.solving.context import Context
from oedengine.solving.tracking import simulated_readings, tracked_times, true_path
from oedengine.study import Study


def needs_a_filter(study: Study) -> bool:
    """Whether it is one subject with process noise and priors, which no likelihood of its parameters can serve."""
    system, problem = study.system, study.problem
    if not system.noisy or problem.is_population or system.prior.flat.any():
        return False
    normal = all(channel.likelihood.normal for channel in system.sensors.channels)
    return bool(nonlinearity(system)) or not normal or not study.objective.quantities.symbols.isdisjoint(system.states)


def _exact_method(study: Study) -> type[Method]:
    """The first that needs no linearisation."""
    automatic = study.problem.solver.model_copy(update={"method": "auto"})
    asked = Study(study.problem.model_copy(update={"solver": automatic}), study.runtime)
    for kind in (choose_method(study).method, choose_method(asked).method, method_class("particle")):
        if kind is not method_class("linearised") and not kind.obstacle(study):
            return kind
    cause = method_class("particle").obstacle(study)
    raise ProblemError.at("task", f'"verify" needs an exact filter, and not even "particle" can serve, since {cause}')


class Following(SimulatedStudies):
    def __init__(self, request: Request, truth: Mapping[str, Any], runtime: Runtime, limits: Limits) -> None:
        request = under_fixed_conditions(Request(request.problem, "simulate", request.schedule), limits)
        self._study = study = Study(request.problem, runtime)
        self._truth, system, self.names = truth, study.system, study.objective.names
        nodes = list(study.objective.quantities.entries.values())
        for name, node, path in zip(self.names, nodes, study.objective.quantities.paths, strict=True):
            if node.operation != "symbol":
                message = f'with process noise "verify" follows states and parameters, so make {quote(name)} a state'
                raise ProblemError.at(path, message)
        self._variables = [node.value for node in nodes]
        noises = (entry for sensor in study.problem.sensors.values() for _, entry in sensor.noise)
        written = " ".join(entry for entry in noises if isinstance(entry, str))
        if truth and (study.data or any(name in written for name in truth)):
            raise ProblemError.at("truth", "with process noise, it cannot go with data, or change a sensor's noise")
        self._design = Context(request, study, Journal(), choose_method(study), float).design(request.schedule)
        self._kind, self._lock = _exact_method(study), Lock()
        self._times = tracked_times(study, self._design.times)
        self.analysis, self.block = f"the posterior's means, from the filter {quote(self._kind.name)}", 4
        self.memory = limits.afford(self._kind.memory(study), "use fewer times, channels or atoms")
        self._rows = [system.variables.index(name) for name in self._variables]

    @property
    def protocols(self) -> list[ScoredProtocol]:
        design, channels = self._design, self._study.system.sensors.channels
        readings = [
            ScoredReading(time=design.times[place], sensor=channels[channel].name, count=design.counts[channel, place])
            for place, channel in np.argwhere(design.counts.T > 0)
        ]
        cost = sum(own.sensor.cost * counts.sum() for own, counts in zip(channels, design.counts, strict=True))
        return [ScoredProtocol(group="all", size=1, controls={}, readings=readings, cost=cost)]

    @cached_property
    def _method(self) -> Method:
        return self._kind(self._study, np.array([self._study.system.end]))

    @cached_property
    def _world(self) -> SdeSolver:
        problem = self._study.problem
        kept = [own for own in problem.correlations if self._truth.keys().isdisjoint(own.between)]
        changes = {"parameters": problem.parameters | dict(self._truth), "correlations": kept}
        return SdeSolver.of(System(problem.model_copy(update=changes)), self._study.runtime)

    def _path(self, generator: np.random.Generator) -> tuple[System, Paths]:
        if not self._truth:
            return self._study.system, true_path(self._method, self._times, generator)
        return self._world.stepper.system, self._world.sample_paths(self._times, 1, generator)

    def outcomes(self, count: int, generator: np.random.Generator) -> Outcomes:
        study, found = self._study, Outcomes.of(np.zeros((count, len(self.names))), np.ones(count, dtype=bool))
        places = np.searchsorted(self._times, self._design.times)
        for run in range(count):
            # A method's filter keeps its own state.
            with self._lock:
                world, path = self._path(generator)
                last = {name: quantile(law, np.zeros(1))[0] for name, law in self._truth.items()}
                last |= dict(zip(world.variables, path.x[:, -1, 0], strict=True))
                found.truths[run] = [last[name] for name in self._variables]
                signals = path.signals(world)[:, places, 0]
                observations = simulated_readings(study.system, self._design, signals, generator)[0]
                belief = self._method.filter([*study.data, *observations], self._times)
            found.estimates[run], sd = belief.mean[self._rows, -1], belief.sd[self._rows, -1]
            found.converged[run] = np.isfinite(found.estimates[run]).all()
            found.covered[run] = np.abs(found.estimates[run] - found.truths[run]) <= HALF_WIDTH * sd
        return found
