"""The task `predict`: the model's paths without noise, at the guesses or the priors' medians."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from oedengine.arrays import Array
from oedengine.errors import ProblemError
from oedengine.expressions.function import Function
from oedengine.journal import Journal, Progress, Stage
from oedengine.likelihoods.base import Likelihood
from oedengine.model.ode import OdeSolver
from oedengine.model.paths import Paths
from oedengine.model.system import System
from oedengine.model.variants import longer
from oedengine.problem.format import Problem
from oedengine.problem.limits import Limits
from oedengine.problem.request import Request
from oedengine.protocols.earlier import PastRun, earlier_runs, own_data
from oedengine.protocols.given import given_settings
from oedengine.results import Description, Notice, Prediction
from oedengine.runtime import Runtime
from oedengine.solving.context import outcome_fields

_REASON = "the paths are solved once, without noise"
# What one predicted value takes, as an array and then in the result.
_BYTES_A_VALUE = 120


class Predictor:
    """Making one checks the request."""

    def __init__(self, request: Request, runtime: Runtime, limits: Limits) -> None:
        self._problem = problem = request.problem
        if problem.simulations:
            raise ProblemError.at("simulations", 'cannot be solved at new values, so "predict" needs equations')
        if request.start is not None:
            raise ProblemError.at("start", 'is only for the task "optimise"; give "schedule" instead')
        self._ode = OdeSolver(System(_reaching(problem, request.times or []), free=True), runtime)
        self._system = system = self._ode.system
        self._times = system.grid if request.times is None else np.array(request.times)
        self._settings = given_settings(problem, request.schedule)
        self._channels = [] if request.of else system.sensors.labels
        scope = system.scope.guarded()
        self._names = request.of or [*system.states, *filter(scope.has_a_path, problem.definitions)]
        nodes = [scope.of_anything(name, ("of", index)) for index, name in enumerate(self._names)]
        self._wanted = Function.of(nodes, system.variables, self._names)
        if len(self._times) > limits.max_times:
            raise ProblemError.at("times", f"{len(self._times):,} are over the limit max_times of {limits.max_times:,}")
        paths = (len(self._names) + len(self._channels) + len(system.variables)) * len(self._settings)
        self._memory = limits.afford(_BYTES_A_VALUE * paths * len(self._times), 'use fewer times, or list less in "of"')

    def describe(self) -> Description:
        system = self._system
        return Description(
            name=self._problem.name,
            unknowns=system.prior.names,
            states=system.states,
            channels=system.sensors.names.names,
            times=self._times.tolist(),
            time_unit=self._problem.time.unit,
            objective=None,
            of=[*self._names, *self._channels],
            method=None,
            method_reason=_REASON,
            memory_mib=self._memory,
            warnings=[],
        )

    def run(self, journal: Journal, seconds: Callable[[], float]) -> Stage[Prediction]:
        yield Progress("predicting")
        system, (times, order) = self._system, np.unique(self._times, return_inverse=True)
        paths = self._ode.solve(_typical_starts(system, self._settings), times)
        named = dict(zip(self._names, self._wanted(times[:, None], paths.x), strict=True))
        # A sensor may have the name of what it observes; the variable then keeps the key.
        read = dict(zip(self._channels, _signals(system, paths), strict=False))
        named |= {f"sensors.{name}" if _differs(named.get(name), g) else name: g for name, g in read.items()}
        values = [
            {name: _listed(path[order, protocol]) for name, path in named.items()}
            for protocol in range(len(self._settings))
        ]
        *earlier, own = _compare_all([*earlier_runs(self._ode), own_data(self._ode, self._settings[0])])
        terms = [term for _, found in (*earlier, own) for term in found]
        notices = [*paths.notices, *(_conditional(system) if terms else [])]
        return Prediction(
            times=self._times.tolist(),
            values=values[0],
            protocols=values if len(values) > 1 else [],
            earlier=[predicted for predicted, _ in earlier],
            log_likelihood=math.fsum(terms) if terms else None,
            **outcome_fields(self._problem, None, _REASON, notices, seconds()),
        )


def _reaching(problem: Problem, times: list[float]) -> Problem:
    """With a horizon that holds these times."""
    if problem.timeless and any(times):
        raise ProblemError.at("times", 'must be 0, since the problem has no "time"')
    if times and min(times) < problem.time.start:
        raise ProblemError.at("times", f"{min(times):g} lies before time.start ({problem.time.start:g})")
    beyond = times and max(times) > problem.time.end
    return problem.model_copy(update=longer(problem, max(times))) if beyond else problem


def _typical_starts(system: System, settings: list[Array]) -> Array:
    columns = np.array([system.controls.typical(setting) for setting in settings]).T
    return system.begin_under(system.prior.medians[:, None], columns)


def _signals(system: System, paths: Paths) -> Array:
    return paths.per_row(system, lambda side: system.sensors.signal(side.times[:, None], side.x))


def _differs(first: Array | None, second: Array) -> bool:
    return first is not None and not np.array_equal(first, second, equal_nan=True)


def _listed(values: Array) -> list[Any]:
    return [value if math.isfinite(value) else None for value in values.tolist()]


def _compare_all(runs: list[PastRun]) -> list[tuple[list[Any], list[float]]]:
    """Runs that differ only in what their sensors do share one solution."""
    alike: dict[tuple[OdeSolver, bytes], dict[int, Array]] = {}
    for index, run in enumerate(runs):
        if len(run.times):
            x = _typical_starts(run.ode.system, [run.settings])
            alike.setdefault((run.ode, x[run.ode.driving].tobytes()), {})[index] = x
    found = dict.fromkeys(range(len(runs)), (list[Any](), list[float]()))
    for (ode, _), starts in alike.items():
        times = np.unique(np.concatenate([runs[index].times for index in starts]))
        paths = ode.solve(next(iter(starts.values())), times)
        for index, x in starts.items():
            own = _with_constants(paths, x, len(ode.system.states))
            found[index] = _compared(runs[index], own, np.searchsorted(times, runs[index].times))
    return list(found.values())


def _with_constants(paths: Paths, start: Array, states: int) -> Paths:
    x = paths.x.copy()
    x[states:] = start[states:, None]
    return replace(paths, x=x, before=paths.before and _with_constants(paths.before, start, states))


def _compared(run: PastRun, paths: Paths, place: Array) -> tuple[list[Any], list[float]]:
    """The prediction for each reading, at its `place` among the paths' times, and the log likelihood of each value."""
    system, sensors = run.ode.system, run.ode.system.sensors
    times, g = paths.times, _signals(system, paths)[..., 0]
    predicted, terms = [], []
    for index, (channel, at, outcome) in enumerate(zip(run.channels, place, run.outcomes, strict=True)):
        rows, t, path = sensors.channels[channel].rows, np.array(times[at]), f"{run.path}[{index}]"
        mean = _listed(g[rows, at])
        predicted.append(mean if len(mean) > 1 else mean[0])
        if outcome.taken:
            x = (paths.before if paths.before and sensors.before_inputs[rows.start] else paths).x[:, at, 0]
            law = sensors.law_at(channel, t, x)
            if None in mean or not (sensors.variance(t, x)[rows] > 0).all():
                raise ProblemError.at(path, f"at t = {times[at]:g} the model's reading {_lack(law, t, g[rows, at])}")
            terms.append(run.size * float(law.log_probability(t, g[rows, at], law.span(t, outcome, path)).sum()))
    return predicted, terms


def _lack(law: Likelihood, t: Array, g: Array) -> str:
    if not np.isfinite(g).all():
        return "has no finite value"
    found = None if law.normal else law.undefined(t, g)
    return found[1] if found and found[0].any() else "has no noise"


def _conditional(system: System) -> list[Notice]:
    random = {
        "random effects": system.effects.variables,
        "process noise": system.noisy,
        "unknown initial states": len(system.prior.names) > len(system.parameters),
    }
    if not (left_out := [what for what, present in random.items() if present]):
        return []
    message = f"The log likelihood is that of the typical path: it takes no account of the {' or '.join(left_out)}."
    return [Notice(code="typical_path", message=message)]
